"""The whole field between the microphones, beside kernel ridge regression and spherical harmonics.

The rivals work frequency by frequency, and choose their ridge and width in each octave by leaving
one microphone out. The measured responses are used where SFD_TEST_DATA has them.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

import sfd_keras as sfd
from benchmarks import rooms, world
from benchmarks.common import show, timed
from sfd_keras.acoustics.harmonics import sn3d
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.simulation.rooms import Room

_RIDGES = 10.0 ** np.arange(-6, 1.1)
#: A name, (samples, N) responses at (N, 3) places, which of those are microphones, and the rate.
Case = tuple[str, np.ndarray, np.ndarray, np.ndarray, float]


def _sdr(estimate: np.ndarray, true: np.ndarray) -> float:
    return float(10 * np.log10(np.sum(np.abs(true) ** 2) / np.sum(np.abs(estimate - true) ** 2)))


def _regressed(kernels: list[np.ndarray], data: np.ndarray, used: np.ndarray) -> np.ndarray:
    """(F, others) from (F, M) data, by the best of some (F or 1, N, N) kernels."""
    best, least = None, np.inf
    for kernel in kernels:
        values, vectors = np.linalg.eigh(kernel[:, used][..., used])
        for ridge in _RIDGES:
            inverse = vectors / (values.clip(0) + ridge)[:, None] @ vectors.mT
            weights = inverse @ data[..., None]
            error = np.sum(np.abs(weights[..., 0] / inverse.diagonal(0, 1, 2)) ** 2)
            if error < least:
                best, least = (kernel[:, ~used][..., used] @ weights)[..., 0], error
    return best


def _rivals(spectra: np.ndarray, k: np.ndarray, points: np.ndarray, used: np.ndarray) -> list:
    """The SDRs of the Helmholtz and Gaussian kernels, and on a sphere of its harmonics."""
    gaps = np.linalg.norm(points[:, None] - points, axis=2)
    spacing = np.median(np.sort(gaps[used][:, used], axis=1)[:, 1])
    octaves = np.split(np.arange(len(k)), [len(k) // 2**n for n in range(6, 0, -1) if len(k) >> n])
    ways = [
        lambda f: [np.sinc(k[f, None, None] * gaps / np.pi)],
        lambda f: [np.exp(-0.5 * (gaps / (n * spacing)) ** 2)[None] for n in (0.5, 1, 1.5, 2, 3)],
    ]
    if np.ptp(np.linalg.norm(points, axis=1)) < 1e-6:
        bases = [sn3d(points, order) for order in range(1, int(np.sqrt(used.sum())))]
        ways.append(lambda f: [(each @ each.T)[None] for each in bases])
    found = (
        np.vstack([_regressed(way(f), spectra[f][:, used], used) for f in octaves]) for way in ways
    )
    return [*(_sdr(each, spectra[:, ~used]) for each in found), ""][:3]


def simulated(seed: int) -> Iterator[Case]:
    """Yield a line, a grid and a rigid sphere, each in a room of its own."""
    rng, steps = np.random.default_rng([1, 9, seed]), np.arange(2400) - 60
    pulse = np.sinc(0.4 * steps) * np.cos(np.pi * (steps / 40).clip(-0.5, 0.5)) ** 2
    grid = np.array([[x, y, 0] for x in range(11) for y in range(11)]) * 0.04 - [0.2, 0.2, 0]
    arrays = {
        "line, 12 cm": (
            np.outer(np.arange(61) * 0.03 - 0.9, [1, 0, 0]),
            np.arange(61) % 4 == 0,
            None,
        ),
        "grid, 8 cm": (
            grid,
            (np.arange(121) // 11 % 2 == 0) & (np.arange(121) % 11 % 2 == 0),
            None,
        ),
        "rigid sphere": (0.0875 * fibonacci_spiral(66), np.arange(66) % 3 > 0, sfd.RigidSphere()),
    }
    for name, (points, used, body) in arrays.items():
        place = rng.uniform([-1.2, 1, 0.1], [1.2, 1.8, 0.6])
        room = Room.draw(np.vstack([points, place]), rng.uniform(0.3, 0.6), rng, 14)
        yield (
            name,
            rooms.noisy(world.heard(room, points, place, pulse, body), rng, 45),
            points,
            used,
            rooms.RATE,
        )


def _measured(folder: Path) -> Iterator[Case]:
    from scipy.io import loadmat

    values = loadmat(folder / "BalderRIR.mat", simplify_cells=True)["out"]["image"][:, :96]
    yield (
        "Balder, 15 cm",
        values,
        np.outer(np.arange(96) * 0.03, [1, 0, 0]),
        np.arange(96) % 5 == 0,
        11250,
    )
    for name in ("A2", "A4"):
        read = sfd.read_recording(folder / f"SOFiA_{name}_struct.mat")
        values, points = read._responses.values.T, read.microphones
        yield f"SOFiA {name}", values, points, np.arange(len(points)) % 4 > 0, read._responses.rate


def _row(case: Case, out: Path) -> list:
    _, values, points, used, rate = case
    recording = sfd.Measurement.from_signals(values[:, used], points[used], rate)
    result = sfd.render(recording, out, at=points[~used], force=True)
    spectra = np.fft.rfft(values, axis=0)
    k = 2 * np.pi * np.fft.rfftfreq(len(values), 1 / rate) / 343
    return [
        _sdr(soundfile.read(out)[0], values[:, ~used]),
        result.held_out_db,
        *_rivals(spectra, k, points, used),
    ]


def _plate(seed: int) -> list:
    rng, side, k = (
        np.random.default_rng([1, 10, seed]),
        np.linspace(-0.25, 0.25, 30),
        2 * np.pi * 400 / 343,
    )
    plate = np.array([[x, y, -0.03] for x in side for y in side])
    points, used = rng.uniform(-0.25, 0.25, (264, 3)) * [1, 1, 0], np.arange(264) < 64
    velocity = np.prod(np.sin(rng.uniform(12, 32, 2) * (plate[:, :2] + 0.25)), axis=1)
    distance = np.linalg.norm(points[:, None] - plate, axis=2)
    field = np.exp(-1j * k * distance) / distance @ velocity
    field[used] += rng.normal(size=(64, 2)) @ [1, 1j] * field.std() / 45
    result = sfd.decompose(field[used], points[used], 400)
    ours = _sdr(result.field(points[~used], reverberation=True), field[~used])
    return [ours, result.held_out_db, *_rivals(field[None], np.array([k]), points, used)]


def run(small: bool) -> None:
    """Print the tables."""
    folder, runs = Path(os.environ.get("SFD_TEST_DATA", ""), "responses"), dict[str, list]()
    with tempfile.TemporaryDirectory() as scratch:
        out, is_there = Path(scratch, "at.wav"), folder.is_dir() and not small
        cases = [case for seed in range(1 if small else 4) for case in simulated(seed)]
        for case in cases[:1] if small else [*cases, *(_measured(folder) if is_there else ())]:
            runs.setdefault(case[0], []).append(_row(case, out))
        runs["plate, 400 Hz"] = [_plate(seed) for seed in range(1 if small else 12)]
        rows = [
            [
                name,
                len(own),
                *("" if "" in each else np.mean(each) for each in zip(*own, strict=True)),
                min(row[0] - max(filter(None, row[2:])) for row in own),
            ]
            for name, own in runs.items()
        ]
        header = [
            "array",
            "scenes",
            "sfd",
            "held_out_db",
            "Helmholtz",
            "Gaussian",
            "harmonics",
            "least lead",
        ]
        show("SDR between the microphones (dB)", header, rows)
        if is_there:
            path, points = (
                folder / "SOFiA_A2_struct.mat",
                fibonacci_spiral(700) * np.linspace(0.09, 0.2, 700)[:, None],
            )
            works = (
                lambda: sfd.decompose(sfd.read_recording(path)),
                lambda: sfd.render(path, out, at=points, force=True),
            )
            show(
                "110 responses",
                ["decompose (s)", "render at 700 points (s)"],
                [[timed(each)[1] for each in works]],
            )
