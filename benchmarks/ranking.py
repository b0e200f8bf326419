"""Ranking a machine's parts, beside Acoular's CLEAN-SC with an area given for each.

A whine, a fan, a leak, a dipole and a panel sound for 2 s, about 1 m before a flat spiral of 56.
The truth is made of monopoles by the closed form, and weighted by the standard's own table. sfd
gets the samples and the geometry; Acoular also gets the plane, and the areas to sum over.
"""

import importlib.util
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import sfd_keras as sfd
from benchmarks.common import show, timed
from benchmarks.machine import HEIGHT, MICROPHONES, RATE, SECONDS, clean_sc, heard
from benchmarks.real_world import band_noise

PARTS = ("whine", "fan", "leak", "dipole", "panel")
#: IEC 61672-1's A-weighting in dB, at the third octaves from 100 Hz to 12.5 kHz.
A_TABLE = [-19.1, -16.1, -13.4, -10.9, -8.6, -6.6, -4.8, -3.2, -1.9, -0.8, 0, 0.6, 1, 1.2, 1.3]
A_TABLE += [1.2, 1, 0.5, -0.1, -1.1, -2.5, -4.3]


class Machine(NamedTuple):
    """In the order of ``PARTS``."""

    signals: np.ndarray  #: (samples, M) in Pa
    places: np.ndarray  #: (5, 3) in m
    levels_dba: np.ndarray  #: (5,) at 1 m, as a mean over the microphones' directions
    sides: np.ndarray  #: (2,) of the panel, in m


def _weights(hertz: np.ndarray) -> np.ndarray:
    steps = 10 * np.log10(np.maximum(hertz, 1) / 100)
    return 10 ** (np.interp(steps, np.arange(len(A_TABLE)), A_TABLE) / 10)


def _level_dba(signals: np.ndarray, place: np.ndarray) -> float:
    at_a_metre = signals * np.linalg.norm(MICROPHONES - place, axis=1)
    power = 2 * np.abs(np.fft.rfft(at_a_metre, axis=0) / len(signals)) ** 2
    weights = _weights(np.fft.rfftfreq(len(signals), 1 / RATE))
    return float(10 * np.log10((weights @ power).mean() / 4e-10))


def _places(rng: np.random.Generator) -> np.ndarray:
    """At least 25 cm apart, and 35 cm from the panel's middle."""
    least = np.full((5, 5), 0.25) - np.eye(5)
    least[4, :4] = 0.35
    while True:
        places = np.c_[rng.uniform(-0.45, 0.45, (5, 2)), np.full(5, HEIGHT)]
        if (np.linalg.norm(places[:, None] - places, axis=2) >= least).all():
            return places


def draw(seed: int, stream: int = 1) -> Machine:
    """The parts lie within 10 dB(A), and white noise is 30 dB below them all."""
    rng, count = np.random.default_rng([stream, seed, 8]), RATE * SECONDS
    places, sides = _places(rng), rng.uniform([0.2, 0.1], [0.35, 0.2])

    def noise(low: float, high: float) -> np.ndarray:
        return band_noise(rng, count, RATE, (low, high))

    phase = 2 * np.pi * round(rng.uniform(900, 1800)) * np.arange(count) / RATE
    whine = np.sin(phase) + 0.5 * np.sin(2 * phase) + 0.3 * np.sin(3 * phase)
    axis, rush = rng.normal(size=3), noise(1500, 5000)
    poles = places[3] + 0.003 * np.outer([1, -1], axis / np.linalg.norm(axis))
    grid = np.stack(np.meshgrid(*((np.arange(n) + 0.5) / n - 0.5 for n in (8, 5))), 2).reshape(
        -1, 2
    )
    patches = places[4] + np.c_[rng.permuted(sides) * grid, np.zeros(len(grid))]
    emitted = [
        ([whine], places[:1]),
        ([noise(300, 2000)], places[1:2]),
        ([noise(5000, 10_000)], places[2:3]),
        ([rush, -rush], poles),
        ([noise(800, 4000) for _ in patches], patches),
    ]
    levels, signals = rng.uniform(70, 80, 5), 0
    for (sounds, origins), place, level in zip(emitted, places, levels, strict=True):
        own = heard(np.array(sounds), origins, MICROPHONES)
        signals = signals + own * 10 ** ((level - _level_dba(own, place)) / 20)
    signals = signals + 0.03 * np.std(signals) * rng.normal(size=np.shape(signals))
    return Machine(signals, places, levels, sides)


def decomposed(machine: Machine) -> sfd.Decomposition:
    """With no options."""
    return sfd.decompose(sfd.Measurement.from_signals(machine.signals, MICROPHONES, RATE))


def errors(machine: Machine, result: sfd.Decomposition) -> np.ndarray:
    """(5, 2) for each part: how far its source is off across, in m, and in dB(A)."""
    gaps = np.linalg.norm(machine.places[:, None, :2] - result.positions[:, :2], axis=2)
    parts, sources = linear_sum_assignment(gaps)
    found = np.full((5, 2), np.inf)
    found[parts] = np.c_[
        gaps[parts, sources], result.level_dba[sources] - machine.levels_dba[parts]
    ]
    return found


def _by_clean_sc(machine: Machine, hertz: np.ndarray, step: float) -> np.ndarray:
    """The same errors, of the centroid and the sum of the map in each part's area."""
    points, maps = clean_sc(machine.signals, hertz, step)
    power = _weights(hertz) @ maps * np.linalg.norm(points, axis=1) ** 2
    gaps = np.linalg.norm(points - machine.places[:, None], axis=2)
    gaps[4] -= 0.1
    areas = (gaps == gaps.min(axis=0)) & (gaps < 0.125)
    sums = areas @ power + 1e-30
    across = np.linalg.norm((areas * power) @ points / sums[:, None] - machine.places, axis=1)
    return np.c_[across, 10 * np.log10(sums / 4e-10) - machine.levels_dba]


def run(small: bool) -> None:
    """Print the tables, for the test seeds. CLEAN-SC, which is slow, takes the first few."""
    if not importlib.util.find_spec("acoular"):
        raise SystemExit("Acoular is not installed; run: pip install '.[benchmark]'")
    from threadpoolctl import threadpool_limits

    ours, theirs = [], []
    with threadpool_limits(1):
        for seed in range(1 if small else 20):
            machine = draw(seed)
            result, seconds = timed(lambda own=machine: decomposed(own))
            ours.append((errors(machine, result), len(result.positions) == 5, seconds))
            if seed < 2:
                hertz, step = (result.frequencies[:2], 0.3) if small else (result.frequencies, 0.02)
                clean_sc(machine.signals, hertz[:2], 0.3)
                off, seconds = timed(lambda m=machine, f=hertz, s=step: _by_clean_sc(m, f, s))
                theirs.append((off, True, seconds))
    rows = []
    for name, runs in (("sfd decompose", ours), ("CLEAN-SC, areas given", theirs)):
        off, has_five, seconds = (np.abs(each) for each in zip(*runs, strict=True))
        is_right = has_five & (off < [0.06, 1.5]).all(axis=(1, 2))
        worst = np.median(off.max(axis=1), axis=0) * [100, 1]
        rows.append([name, len(runs), 100 * is_right.mean(), *worst, np.median(seconds)])
    header = ["method", "machines", "right (%)", "worst part: cm across", "dB(A)", "seconds"]
    show(
        "Right is five sources, each within 6 cm and 1.5 dB(A); the rest are medians", header, rows
    )
    if not small and (data := os.environ.get("SFD_TEST_DATA")):
        _airfoil(Path(data, "airfoil"))


def airfoil_by_clean_sc(folder: Path, bands_hz: np.ndarray) -> np.ndarray:
    """(N,) the trailing edge's levels in dB at 1 m, as Acoular's own example sets it up."""
    import acoular as ac

    ac.config.global_caching = "none"
    dead = [1, 7]
    samples = ac.MaskedTimeSamples(file=str(folder / "example_data.h5"), invalid_channels=dead)
    calibrated = ac.Calib(
        source=samples, file=str(folder / "example_calib.xml"), invalid_channels=dead
    )
    microphones = ac.MicGeom(file=str(folder / "array_56.xml"), invalid_channels=dead)
    grid = ac.RectGrid(x_min=-0.6, x_max=0, y_min=-0.3, y_max=0.3, z=-0.68, increment=0.02)
    steer = ac.SteeringVector(grid=grid, mics=microphones, env=ac.Environment(c=346.04))
    spectra = ac.PowerSpectra(source=calibrated, window="Hanning", overlap="50%", block_size=256)
    maps = ac.BeamformerCleansc(freq_data=spectra, steer=steer, r_diag=True)
    hertz, (x, y, _) = spectra.fftfreq(), grid.pos
    on_edge = (np.abs(x + 0.25) < 0.051) & (np.abs(y) < 0.201)
    edges, step = bands_hz[:, None] * 10.0 ** np.array([-0.05, 0.05]), hertz[1]
    shares = (
        np.clip(
            np.minimum(hertz + step / 2, edges[:, 1:]) - np.maximum(hertz - step / 2, edges[:, :1]),
            0,
            None,
        )
        / step
    )
    distances = np.linalg.norm(grid.pos.T - steer.ref, axis=1)
    sums = [
        (maps.result[row] * distances**2)[on_edge].sum() if used else 0
        for row, used in enumerate(shares.any(axis=0))
    ]
    return np.asarray(10 * np.log10(shares @ sums / 4e-10))


def _airfoil(folder: Path) -> None:
    files = folder / "example_data.h5", folder / "array_56.xml"
    result = sfd.decompose(sfd.read_recording(*files, calibration=folder / "example_calib.xml"))
    edge = np.abs(result.positions[:, 0] + 0.25).argmin()
    bands = (result.third_octaves_hz >= 2000) & (result.third_octaves_hz <= 8000)
    hertz = result.third_octaves_hz[bands]
    rows = [
        ["sfd decompose", *result.third_octaves_db[edge, bands]],
        ["CLEAN-SC", *airfoil_by_clean_sc(folder, hertz)],
    ]
    title = f"The airfoil's trailing edge, {result.extent_m[edge]:.2f} m long, in dB at 1 m"
    show(title, ["method", *(f"{each:g}" for each in hertz)], rows)
