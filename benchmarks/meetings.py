"""Meetings of a minute round a table: turns, tracks, the live stream, and separation."""

import tempfile
import tracemalloc
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

import sfd_keras as sfd
from benchmarks import rooms, world
from benchmarks.common import show, timed
from benchmarks.rooms import RATE
from sfd_keras.acoustics.units import azimuth_deg, direction
from sfd_keras.output.reports import Report
from sfd_keras.simulation.rooms import Room


class Meeting(NamedTuple):
    """A recording with its truth."""

    signals: np.ndarray  #: (samples, M)
    microphones: np.ndarray
    azimuths: np.ndarray  #: (S,) in degrees
    turns: list[tuple[int, float, float]]  #: a talker's index, and seconds
    images: np.ndarray  #: (S, samples) each talker at the first microphone


def draw(seed: int, stream: int = 1, seconds: float = 60, count: int | None = None) -> Meeting:
    """3 to 6 talkers, some overlap, T60 0.3 to 0.6 s; a fan in every third; even seeds on six."""
    rng, samples = np.random.default_rng([stream, 7, seed]), int(seconds * RATE)
    microphones, count = (
        rooms.ARRAYS["ring of 4" if seed % 2 else "ring of 6"],
        count or int(rng.integers(3, 7)),
    )
    around = rng.uniform(0, 360) + 360 / count * (
        np.arange(count + 1) + rng.uniform(-0.17, 0.17, count + 1)
    )
    around[-1] += 180 / count
    places = direction(
        np.radians(around), np.radians(rng.uniform(10, 30, count + 1))
    ) * rng.uniform(0.9, 1.7, (count + 1, 1))
    room = Room.draw(np.vstack([microphones, places]), rng.uniform(0.3, 0.6), rng, 30)
    dry, turns, now, order = np.zeros((count, samples)), [], 0.5, list(rng.permutation(count))
    voices = rooms.voices(count, samples, rng)
    while now < seconds - 2:
        who = order.pop() if order else rng.choice([s for s in range(count) if s != turns[-1][0]])
        first, last = int(now * RATE), int(min(now + rng.uniform(2, 6), seconds - 0.3) * RATE)
        dry[who, first:last] = voices[who][first:last] / voices[who].std()
        loud = np.convolve(dry[who, first:last] ** 2, np.ones(320) / 320, "same") > 0.01
        at = first + np.flatnonzero(loud)
        for run in np.split(at, np.flatnonzero(np.diff(at) > 0.6 * RATE) + 1):
            turns.append((int(who), run[0] / RATE, run[-1] / RATE))
        now = last / RATE + rng.uniform(-0.7, 0.9)
    dry *= 10 ** (rng.uniform(-3, 3, (count, 1)) / 20)
    parts = np.array(
        [world.heard(room, microphones, *each) for each in zip(places, dry, strict=False)]
    )
    clean = parts.sum(axis=0)
    if seed % 3 == 2:
        noise = world.heard(room, microphones, places[-1], world.fan(rng, samples))
        clean += noise / noise.std() * clean.std() * 10 ** (-rng.uniform(8, 15) / 20)
    return Meeting(
        rooms.noisy(clean, rng, 25).astype("f"),
        microphones,
        azimuth_deg(places[:-1]),
        turns,
        parts[:, 0],
    )


def _apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs((np.subtract.outer(first, second) + 180) % 360 - 180)


def _diarization_error(meeting: Meeting, rttm: Path) -> tuple[float, int]:
    from pyannote.core import Annotation, Segment, Timeline
    from pyannote.database.util import load_rttm
    from pyannote.metrics.diarization import DiarizationErrorRate

    truth, (found,) = Annotation(), load_rttm(rttm).values()
    for number, (who, start, end) in enumerate(meeting.turns):
        truth[Segment(start, end), number] = who
    whole = Timeline([Segment(0, len(meeting.signals) / RATE)])
    # Its collar is the width in all: 0.25 s on each side.
    return DiarizationErrorRate(collar=0.5)(truth, found, uem=whole), len(found.labels())


def _live(meeting: Meeting) -> tuple[float, bool]:
    """The share of the speech that is located within 10°, and whether each talker has one id."""
    steps = list(sfd.live([meeting.signals], meeting.microphones, RATE))
    hits = [
        any(_apart(source["azimuth_deg"], meeting.azimuths[who]) < 10 for source in step["sources"])
        for who, start, end in meeting.turns
        for step in steps[round(10 * start) : round(10 * end)]
    ]
    return float(np.mean(hits)), len({s["id"] for step in steps for s in step["sources"]}) == len(
        meeting.azimuths
    )


def diarized(meeting: Meeting) -> tuple[float, int]:
    """The diarization error of ``decompose``'s RTTM, and how many talkers that has."""
    result = sfd.decompose(sfd.Measurement.from_signals(meeting.signals, meeting.microphones, RATE))
    with tempfile.TemporaryDirectory() as folder:
        Report(result, ("talk",), ()).save(rttm := Path(folder, "talk.rttm"))
        return _diarization_error(meeting, rttm)


def scored(meeting: Meeting) -> list[float]:
    """A row of the first table."""
    recording, count = (
        sfd.Measurement.from_signals(meeting.signals, meeting.microphones, RATE),
        len(meeting.azimuths),
    )
    (error, found), seconds = timed(lambda: diarized(meeting))
    tracks = sfd.track(recording).tracks
    seats = [_apart(each.azimuth_deg, meeting.azimuths).argmin(axis=1) for each in tracks]
    astray = max(1 - np.bincount(each).max() / len(each) for each in seats)
    shares = error, found == count, len(tracks) == count, astray, *_live(meeting)
    return [*(100.0 * each for each in shares), seconds]


def _sdrs(images: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each talker's, in the part that suits it best."""
    errors = ((images[:, None] - parts) ** 2).sum(axis=2).min(axis=1)
    return 10 * np.log10((images**2).sum(axis=1) / errors)


def separated(meeting: Meeting, **options: object) -> np.ndarray:
    """(S, samples) by ``sfd.separate``."""
    with tempfile.TemporaryDirectory() as folder:
        sfd.separate(
            sfd.Measurement.from_signals(meeting.signals, meeting.microphones, RATE),
            folder,
            **options,
        )
        return np.array([soundfile.read(path)[0] for path in sorted(Path(folder).glob("*.wav"))])


def _peer(name: str, meeting: Meeting, rounds: int) -> np.ndarray:
    import pyroomacoustics as pra
    from scipy.signal import istft, stft

    spectra = stft(meeting.signals.astype(float), nperseg=2048, axis=0)[2].transpose(2, 0, 1)
    count = {"n_src": len(meeting.azimuths)} if name == "fastmnmf2" else {}
    parts = getattr(pra.bss, name)(spectra, n_iter=rounds, **count)
    return istft(parts.transpose(2, 1, 0))[1][:, : len(meeting.signals)]


def _separation(small: bool) -> None:
    rows, meetings = (
        [],
        [
            draw(seed, seconds=12 if small else 60, count=4)
            for seed in ((0,) if small else (0, 4, 6))
        ],
    )
    ways = {
        "sfd separate": separated,
        "ILRMA": lambda each: _peer("ilrma", each, 1 if small else 30),
        "FastMNMF2": lambda each: _peer("fastmnmf2", each, 1 if small else 30),
    }
    for name, way in ways.items():
        runs = [timed(lambda w=way, m=each: _sdrs(m.images, w(m))) for each in meetings]
        sdrs = np.array([each[0] for each in runs])
        rows.append([name, sdrs.mean(), sdrs.min(), np.mean([each[1] for each in runs])])
    pairs = [draw(seed, seconds=12, count=2) for seed in ((0,) if small else (0, 4, 6, 10))]
    sdrs = np.array([_sdrs(m.images[:1], separated(m, toward=m.azimuths[0] + 6)) for m in pairs])
    rows.append(["--toward, 6° off one of two", sdrs.mean(), sdrs.min(), ""])
    show("Four talkers on the ring of six", ["method", "mean SDR (dB)", "least", "seconds"], rows)


def _pace(small: bool) -> None:
    rng, microphones = np.random.default_rng(0), rooms.ring(8, 0.05)
    room = Room.draw(2 * rooms.ring(4, 1), 0.4, rng, 20)
    voices = rooms.voices(2, 10 * RATE, rng)
    voices[0][5 * RATE :] = voices[1][: 4 * RATE] = 0
    clean = sum(
        world.heard(room, microphones, *each)
        for each in zip(rooms.ring(2, 1.5), voices, strict=True)
    )
    block, rows = rooms.noisy(clean, rng).astype("f"), []

    def follow(repeats: int) -> int:
        return sum(1 for _ in sfd.live((block for _ in range(repeats)), microphones, RATE))

    follow(1)
    for minutes in (1,) if small else (1, 60):
        tracemalloc.start()
        follow(1 if small else 6 * minutes)
        rows.append([minutes, tracemalloc.get_traced_memory()[1] / 2**20])
        tracemalloc.stop()
    speed = 60 / timed(lambda: follow(6))[1]
    show(
        f"Live, 8 channels at 16 kHz, one core: {speed:.0f} times real time",
        ["minutes", "peak MB"],
        rows,
    )


HEADER = [
    "DER (%)",
    "count right (%)",
    "a track each (%)",
    "astray (%)",
    "live within 10° (%)",
    "an id each (%)",
    "decompose (s)",
]


def run(small: bool) -> None:
    """Print the tables, for the test seeds."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        rows = np.array(
            [scored(draw(seed, seconds=20 if small else 60)) for seed in range(1 if small else 24)]
        )
        both = [["mean", *rows.mean(axis=0)], ["most", *rows.max(axis=0)]]
        show(f"{len(rows)} meetings, no options", ["", *HEADER], both)
        _separation(small)
        _pace(small)
