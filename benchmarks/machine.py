"""A machine's whole spectrum, beside Acoular's CLEAN-SC over the same bins, on one thread.

A whine with harmonics, a fan and a leak sound for 2 s before a flat spiral of 56. sfd gets the
samples and the geometry. Acoular also gets the source plane, as a grid of 2 cm, and a warm-up.
"""

import importlib.util

import numpy as np

import sfd_keras as sfd
from benchmarks.common import show, timed
from benchmarks.real_world import band_noise, spiral

RATE, SECONDS, HEIGHT = 25_600, 2, 1.0
PLACES = np.array([[0.3, 0.1, HEIGHT], [-0.26, 0.2, HEIGHT], [0.0, -0.3, HEIGHT]])
MICROPHONES = 0.35 * spiral(56)


def heard(emitted: np.ndarray, places: np.ndarray, microphones: np.ndarray) -> np.ndarray:
    """(samples, M) of (S, samples) sounds from (S, 3) places, with exact delays that wrap round."""
    k = 2 * np.pi * np.fft.rfftfreq(emitted.shape[1], 1 / RATE) / 343
    distance = np.linalg.norm(places[:, None] - microphones, axis=2)
    spectra = np.zeros((len(k), len(microphones)), complex)
    for spectrum, metres in zip(np.fft.rfft(emitted), distance, strict=True):
        green = np.exp(-1j * k[:, None] * metres) / (4 * np.pi * metres)
        spectra += spectrum[:, None] * green
    return np.fft.irfft(spectra, axis=0)


def _signals(seed: int) -> np.ndarray:
    rng, count = np.random.default_rng(seed), RATE * SECONDS
    phase = 2 * np.pi * 1240 * np.arange(count) / RATE
    whine = np.sin(phase) + 0.5 * np.sin(2 * phase) + 0.3 * np.sin(3 * phase)
    fan, leak = (band_noise(rng, count, RATE, band) for band in ((300, 2000), (5000, 10_000)))
    clean = heard(np.array([whine, fan, leak]), PLACES, MICROPHONES)
    return clean + 0.03 * clean.std() * rng.normal(size=clean.shape)


def clean_sc(
    signals: np.ndarray,
    hertz: np.ndarray,
    step: float,
    microphones: np.ndarray = MICROPHONES,
    rate: float = RATE,
    depth: float = HEIGHT,
) -> tuple[np.ndarray, np.ndarray]:
    """Acoular's (N, 3) grid and its (F, N) mean squares at the array's centre, at (F,) bins."""
    import acoular as ac
    import numba

    numba.set_num_threads(1)
    ac.config.global_caching = "none"
    grid = ac.RectGrid(x_min=-0.6, x_max=0.6, y_min=-0.6, y_max=0.6, z=depth, increment=step)
    spacing = hertz[1] - hertz[0]
    spectra = ac.PowerSpectra(
        source=ac.TimeSamples(data=signals, sample_freq=rate),
        block_size=round(rate / spacing),
        window="Hanning",
        overlap="50%",
    )
    steer = ac.SteeringVector(grid=grid, mics=ac.MicGeom(pos_total=microphones.T))
    maps = ac.BeamformerCleansc(freq_data=spectra, steer=steer).result
    return grid.pos.T, np.array([maps[round(each / spacing)] for each in hertz])


def run(small: bool) -> None:
    """Print the table."""
    if not importlib.util.find_spec("acoular"):
        raise SystemExit("Acoular is not installed; run: pip install '.[benchmark]'")
    from threadpoolctl import threadpool_limits

    signals = _signals(0)
    with threadpool_limits(1):
        result, ours = timed(
            lambda: sfd.decompose(sfd.Measurement.from_signals(signals, MICROPHONES, RATE))
        )
        hertz = result.frequencies[: 2 if small else None]
        clean_sc(signals, hertz[:2], 0.3)
        (points, maps), theirs = timed(lambda: clean_sc(signals, hertz, 0.3 if small else 0.02))
    near = np.linalg.norm(points - PLACES[:, None], axis=2) < 0.15
    peaks = points[(near * maps.sum(axis=0)).argmax(axis=1)]
    rows = [
        [name, len(found), 1e3 * np.linalg.norm(found[:, None] - PLACES, axis=2).min(0).max(), time]
        for name, found, time in (
            ("sfd decompose", result.positions, ours),
            ("CLEAN-SC, the peak near each source", peaks, theirs),
        )
    ]
    title = f"Three sources in {len(hertz)} bins; sfd is {theirs / ours:.0f} times as fast"
    show(title, ["method", "sources", "worst error (mm)", "seconds"], rows)
