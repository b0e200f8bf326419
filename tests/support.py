"""Scenes from the closed form, written without the package's own physics."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import sfd_keras as sfd

ROOT = Path(__file__).resolve().parents[1]
SFD = [sys.executable, "-c", "from sfd_keras.cli.main import main; main()"]
#: This starts a program in a fresh process that builds graphs.
QUICKLY = f"""
import sys; sys.path.append({str(ROOT / "tests")!r})
import quick_graphs; quick_graphs.build_graphs_quickly()
"""
SPHERE = sfd.paper_array()
BALL = sfd.Ball((0, 0, 0), 0.8)
PLACES = np.array([[0.31, -0.22, 0.13], [-0.42, 0.27, -0.35]])
AMPLITUDES = np.array([1.0, 0.6j])
LEVELS = 20 * np.log10(np.abs(AMPLITUDES) / (4 * np.pi * np.sqrt(2) * 2e-5))
#: For a right answer that sfd does not give yet. Once it does, the test fails until this goes.
KNOWN_MISS = pytest.mark.xfail(reason="docs/results/recordings.md lists this miss", strict=True)


def spiral(count=32, radius=0.5):
    """A planar array in z = 0."""
    index = np.arange(count) + 0.5
    ring = radius * np.sqrt(index / count) * np.exp(2.39996j * index)
    return np.column_stack([ring.real, ring.imag, np.zeros(count)])


def ball(count, radius):
    """Points all over a sphere about the origin."""
    z = 1 - (2 * np.arange(count) + 1) / count
    around = np.sqrt(1 - z * z) * np.exp(2.39996323j * np.arange(count))
    return radius * np.column_stack([around.real, around.imag, z])


def ring(count, radius):
    around = radius * np.exp(2j * np.pi * np.arange(count) / count)
    return np.column_stack([around.real, around.imag, np.zeros(count)])


def green(places, microphones=SPHERE, hertz=500.0, speed=343.0):
    distance = np.linalg.norm(np.asarray(places)[..., None, :] - microphones, axis=-1)
    return np.exp(-2j * np.pi * hertz / speed * distance) / (4 * np.pi * distance)


def pressure(places=PLACES, amplitudes=AMPLITUDES, microphones=SPHERE, hertz=500.0, speed=343.0):
    return (np.asarray(amplitudes)[..., None] * green(places, microphones, hertz, speed)).sum(-2)


def gaussian(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def noisy(values, snr_db, seed=0):
    power = np.mean(np.abs(values) ** 2, axis=-1, keepdims=True)
    return values + gaussian(values.shape, seed) * np.sqrt(power * 10 ** (-snr_db / 10))


def tone(hertz=500.0, rate=8000, seconds=0.5, microphones=SPHERE):
    """(samples, channels) in Pa."""
    time = np.arange(round(rate * seconds)) / rate
    phasors = pressure(microphones=microphones, hertz=hertz)
    return np.abs(phasors) * np.cos(2 * np.pi * hertz * time[:, None] + np.angle(phasors))


def miss(found, true):
    """The largest distance between paired sources."""
    assert len(found) == len(true)
    distance = np.linalg.norm(np.asarray(found)[:, None] - true, axis=-1)
    return distance[linear_sum_assignment(distance)].max()


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def noted(result, *words):
    return any(all(word in note for word in words) for note in result.notes)


def strict_json(text):
    def refuse(token):
        raise AssertionError(f"{token} is not JSON")

    return json.loads(text, parse_constant=refuse)


def assert_refused(run, *words):
    assert (run.code, run.out) == (2, ""), run
    assert run.err.count("\n") == 1, run.err
    assert all(word in run.err for word in words), run.err


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
