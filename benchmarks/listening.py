"""Separating and rendering, beside pyroomacoustics' AuxIVA and ILRMA, on one thread.

The SDR is the plain ratio of a talker's own sound at the first microphone, echoes and all, to the
estimate's error; nothing is rescaled or filtered. sfd gets the recording and the geometry, and a
talker that it misses counts as 0 dB. The others get the count, and the set-up that did best on
other scenes: each frequency's two principal components, 256 ms frames that overlap by three
quarters, 50 rounds, AuxIVA's Gaussian model, and projection back on the first microphone.
"""

import functools
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import soundfile
from scipy.optimize import linear_sum_assignment

import sfd_keras as sfd
from benchmarks import rooms
from benchmarks.common import show, timed
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.simulation.recordings import Scene

SAMPLES, FRAME = 6 * rooms.RATE, 4096


def sdr(estimates: np.ndarray, true: np.ndarray) -> np.ndarray:
    """(S,) in dB for (S, samples) true signals, each against its own of (N, samples) estimates."""
    estimates = np.vstack(
        [estimates, np.zeros((max(len(true) - len(estimates), 0), true.shape[1]))]
    )
    errors = ((true[:, None] - estimates) ** 2).sum(axis=2)
    ratios = 10 * np.log10((true**2).sum(axis=1, keepdims=True) / errors)
    return ratios[linear_sum_assignment(-ratios)]


def talk(array: str, seed: int, order: int = rooms.ORDER) -> tuple[Scene, np.ndarray, np.ndarray]:
    """Two talkers in a room: the scene, (samples, M) signals, and each at the first microphone."""
    scene, rng = rooms.scene(array, 2, seed, (0.3, 0.5), order), np.random.default_rng(seed)
    observed = scene.observed(rooms.voices(2, SAMPLES, rng), rooms.RATE)[..., :SAMPLES]
    return scene, rooms.noisy(observed.sum(axis=0), rng), observed[:, 0]


def _ours(signals: np.ndarray, microphones: np.ndarray, folder: Path) -> np.ndarray:
    measurement = sfd.Measurement.from_signals(signals, microphones, rooms.RATE)
    count = sfd.separate(measurement, folder, force=True).reflection_of.count(None)
    return np.array([soundfile.read(folder / f"source{n + 1}.wav")[0] for n in range(count)])


def _peer(name: str, signals: np.ndarray, rounds: int) -> np.ndarray:
    import pyroomacoustics as pra
    from scipy.signal import ShortTimeFFT

    transform = ShortTimeFFT.from_window("hann", rooms.RATE, FRAME, 3 * FRAME // 4)
    spectra = transform.stft(signals.T).T
    by_bin = spectra.swapaxes(0, 1)
    leading = np.linalg.eigh(by_bin.mT @ by_bin.conj())[1][..., -2:]
    np.random.seed(0)  # noqa: NPY002 - ILRMA's start is drawn from the global generator
    method = functools.partial(pra.bss.auxiva, model="gauss") if name == "AuxIVA" else pra.bss.ilrma
    parts = method((by_bin @ leading.conj()).swapaxes(0, 1), n_iter=rounds, proj_back=False)
    parts *= pra.bss.projection_back(parts, spectra[..., 0]).conj()
    return transform.istft(parts.T, k1=len(signals))


def _separating(folder: Path, scenes: int, order: int, rounds: int) -> None:
    rows = []
    for array in ("ring of 6", "20 cm cube"):
        runs: dict[str, list] = {"sfd separate": [], "AuxIVA": [], "ILRMA": []}
        for seed in range(scenes):
            _, signals, true = talk(array, seed, order)
            for name, kept in runs.items():
                work = (
                    (_peer, name, signals, rounds)
                    if name[0] != "s"
                    else (_ours, signals, rooms.ARRAYS[array], folder)
                )
                parts, seconds = timed(functools.partial(*work))
                kept.append([sdr(parts, true).mean(), SAMPLES / rooms.RATE / seconds])
        rows += [[array, name, *np.mean(kept, axis=0)] for name, kept in runs.items()]
    title = f"Two talkers, {scenes} rooms, T60 0.3 to 0.5 s, {rooms.SNR_DB} dB, 6 s"
    show(title, ["array", "method", "mean SDR (dB)", "times real time"], rows)


def _rendering(folder: Path, scenes: int) -> None:
    setup, ratios = TrainingSetup.create(500, fibonacci_spiral(32), sfd.Ball((0, 0, 0), 0.7)), []
    for seed in range(scenes):
        rng = np.random.default_rng(seed)
        observed = Scene.draw(setup, 2, 40, seed).observed(
            rooms.voices(2, SAMPLES // 2, rng), rooms.RATE
        )
        clean, out = observed.sum(axis=0)[:, : SAMPLES // 2], seed % 32
        signals, rest = (
            np.delete(rooms.noisy(clean, rng, 40), out, 1),
            np.delete(setup.microphones, out, 0),
        )
        measurement = sfd.Measurement.from_signals(signals, rest, rooms.RATE)
        sfd.render(measurement, folder / "at.wav", at=setup.microphones[out], force=True)
        ratios.append(sdr(soundfile.read(folder / "at.wav")[0][None], clean[[out]])[0])
    title = f"A microphone left out of 32 on a sphere of 1 m: two talkers, 40 dB, {scenes} scenes"
    show(
        title, ["method", "mean SDR (dB)", "worst"], [["sfd render", np.mean(ratios), min(ratios)]]
    )


def _lengths(folder: Path, repeats: tuple[int, ...], order: int) -> None:
    signals, rows, microphones = talk("20 cm cube", 0, order)[1], [], rooms.ARRAYS["20 cm cube"]
    for count in repeats:
        soundfile.write(
            path := folder / "long.wav", np.tile(signals, (count, 1)), rooms.RATE, "FLOAT"
        )
        for work, out, own in (
            (sfd.separate, "parts", {}),
            (sfd.render, "at.wav", {"at": (0.3, 0, 0)}),
        ):
            tracemalloc.start()
            seconds = timed(
                functools.partial(work, path, folder / out, microphones, force=True, **own)
            )[1]
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            rows.append([f"sfd {work.__name__}", 6 * count, 6 * count / seconds, peak])
    show("8 channels at 16 kHz", ["method", "seconds", "times real time", "peak (MiB)"], rows)


def run(small: bool) -> None:
    """Print the tables."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch:
        _rendering(Path(scratch), 1 if small else 20)
        if not small:
            _lengths(Path(scratch), (5, 50), rooms.ORDER)
            _separating(Path(scratch), 30, rooms.ORDER, 50)
