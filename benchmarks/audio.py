"""The networks for recordings: talkers in simulated rooms, real takes, speed and memory.

``SFD_TEST_DATA`` names the folder with the real takes, and with dry sentences in ``speech``.
"""

import os
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import soundfile
from threadpoolctl import threadpool_limits

import sfd_keras as sfd
from benchmarks import corpus
from benchmarks.common import show
from sfd_keras.evaluation.audio_scenes import RATE, Talk, read_voices, small_array_talk
from sfd_keras.evaluation.audio_study import METHODS, AudioStudy
from tests import cpp_session

#: The scene with this index has three talkers at the ring of six.
_TIMED_SCENE = 6
_TIMED_SECONDS = 5


def voices() -> list[np.ndarray]:
    """Return the recorded sentences, or none if their folder is not named."""
    folder = Path(os.environ.get("SFD_TEST_DATA", ""), "speech")
    return read_voices(folder) if folder.is_dir() else []


def _lengthened(talk: Talk, seconds: float) -> np.ndarray:
    return np.resize(talk.samples, (round(seconds * RATE), len(talk.microphones)))


def _speed(talk: Talk, folder: Path, repeats: int, with_export: bool) -> None:
    """Print the time that one take needs, once the networks are loaded."""
    samples = _lengthened(talk, _TIMED_SECONDS)
    seconds = []
    for _ in range(repeats + 1):
        began = time.process_time()
        measurement = sfd.Measurement.from_signals(samples, talk.microphones, RATE)
        read = time.process_time()
        result = sfd.decompose(measurement, method="network")
        seconds.append([read - began, time.process_time() - read])
    reading, analysis = np.median(seconds[1:], axis=0)
    rows = [["reading the samples, CPU", reading, ""], ["sfd.decompose, CPU", analysis, ""]]

    if with_export:
        (version,) = sfd.export(folder / "served", audio=True)
        inputs = {"audio": [samples], "sample_rate": [RATE], "microphones": [talk.microphones]}
        ((outputs, wall),) = cpp_session.run(version, [("serving_default", inputs)], repeats)
        served = outputs["azimuth_deg"][0, outputs["presence"][0] > 0.5]
        gap = np.abs(np.sort(served) - np.sort(result.azimuth_deg)).max()
        rows.append(["the export in the C++ session, wall clock", wall, float(gap)])
    title = f"{_TIMED_SECONDS} s of {len(talk.microphones)} channels"
    show(title, ["what", "seconds", "off the library (°)"], rows)


def _memory(talk: Talk, folder: Path, lengths_s: tuple[float, ...]) -> None:
    """Print the most memory that the analysis of a file takes, beyond its reading."""
    rows = []
    for seconds in lengths_s:
        soundfile.write(folder / "long.wav", _lengthened(talk, seconds), RATE, "FLOAT")
        measurement = sfd.read_recording(folder / "long.wav", talk.microphones)
        tracemalloc.start()
        began = time.process_time()
        sfd.decompose(measurement, method="network")
        rows.append(
            [seconds, tracemalloc.get_traced_memory()[1] / 1e6, time.process_time() - began]
        )
        tracemalloc.stop()
    show("Longer takes", ["length (s)", "NumPy's peak memory (MB)", "CPU (s)"], rows)


def run(small: bool) -> None:
    """Print the tables."""
    study = AudioStudy(METHODS, 1 if small else 300, 0, voices())
    print(study.text(study.run()))
    corpus.run(small, "network")
    talk = small_array_talk(_TIMED_SCENE, voices())
    # Threads of the BLAS that wait for work would count as CPU time.
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        _speed(talk, Path(folder), 1 if small else 9, with_export=not small)
        _memory(talk, Path(folder), (2,) if small else (60, 600))
