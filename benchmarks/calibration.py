"""What a calibration wins back, and what a table of transfer functions is worth in a room."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import sfd_keras as sfd
from benchmarks.common import show, timed
from benchmarks.real_world import spiral
from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.simulation.imperfections import Imperfections, Mismatch
from sfd_keras.simulation.recordings import Scene
from sfd_keras.simulation.rooms import Room
from sfd_keras.simulation.scenes import draw_scenes

#: 1 dB, 5° at 500 Hz and 5 mm along each axis, in air at this many m/s.
OFF, SPEED = Imperfections(1.0, 5.0, 0.005), 349.0
RATE, ORDER, ARRAYS = 16_000, 12, 3


def noisy(clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    size = np.sqrt(energy(clean)[..., None] / clean.shape[-1] / 2) * 10 ** (-30 / 20)
    return clean + size * (rng.normal(size=(*clean.shape, 2)) @ [1, 1j])


def _takes(setup: TrainingSetup, mismatch: Mismatch, room: Room | None, count: int) -> list:
    """Half a second of white noise from each of so many places, at 30 dB SNR."""
    takes = []
    for seed in range(count):
        scene = replace(Scene.draw(setup, 1, 30, seed), mismatch=mismatch, room=room)
        rng = np.random.default_rng([1, seed])
        clean = scene.observed([rng.normal(size=3 * RATE // 4)], RATE)[0, :, RATE // 4 :][
            :, : RATE // 2
        ]
        signals = clean.T + clean.std() * 10 ** (-30 / 20) * rng.normal(size=clean.T.shape)
        takes.append(sfd.Measurement.from_signals(signals, setup.microphones, RATE))
    return takes


def _scores(setup: TrainingSetup, mismatch: Mismatch, rig: dict | None, count: int) -> list[float]:
    """The RMSE in mm and the SDR of two sources, with the array as drawn or as found."""
    scenes, hertz = draw_scenes(setup, 2, count, 30), np.array([setup.frequency])
    where = setup.microphones + mismatch.shifts, setup.wavenumber
    clean = setup.site.field(scenes.positions, scenes.amplitudes, *where) * mismatch.factors(hertz)
    observed, points, speed = noisy(clean, np.random.default_rng(2)), setup.microphones, 343.0
    if rig:
        found = Mismatch(10 ** (np.array(rig["gains_db"]) / 20), np.array(rig["delays_s"]), points)
        observed = observed / found.factors(hertz)
        points, speed = np.array(rig["microphones_m"]), rig["speed_of_sound_m_s"]
    result = sfd.decompose(observed, points, setup.frequency, 2, setup.region, speed, "gridless")
    cells = metrics.sdr_points(setup.region)[::7]
    true = setup.site.field(scenes.positions, scenes.amplitudes, cells, setup.wavenumber)
    sdr = 10 * np.log10(energy(true) / energy(result.field(cells) - true))
    return [1e3 * metrics.rmse(result.positions, scenes.positions).mean(), sdr.mean()]


def _calibrating(small: bool) -> None:
    paper = TrainingSetup.create(500, speed_of_sound=SPEED)
    flat = TrainingSetup.create(
        2000, 0.4 * spiral(32), ((-0.8, 0.8), (-0.8, 0.8), (0.4, 1.2)), SPEED
    )
    cases = {
        "flat spiral of 32, 2 kHz": (flat, OFF, False),
        "the paper's, 500 Hz": (paper, OFF, False),
        "the same, takes in a room": (paper, OFF, True),
        "the same, perfect": (replace(paper, speed_of_sound=343.0), Imperfections(), False),
    }
    rows = []
    for name, (setup, off, in_room) in list(cases.items())[: 1 if small else None]:
        runs, scenes = [], 2 if small else 100
        for seed in range(1 if small else ARRAYS):
            rng = np.random.default_rng([1, 5, seed])
            mismatch = off.mismatch(len(setup.microphones), 500, rng)
            room = Room.draw(setup.microphones, 0.4, rng, ORDER) if in_room else None
            takes = _takes(setup, mismatch, room, 4 if small else 8)
            rig, seconds = timed(lambda own=takes: sfd.calibrate(own))
            scores = [x for each in (None, rig) for x in _scores(setup, mismatch, each, scenes)]
            runs.append([*scores, abs(rig["speed_of_sound_m_s"] - setup.speed_of_sound), seconds])
        rows.append([name, *np.mean(runs, axis=0)])
    header = [
        "array",
        "as drawn (mm)",
        "(dB)",
        "calibrated (mm)",
        "(dB)",
        "speed off by (m/s)",
        "seconds",
    ]
    show(f"Two sources after 8 takes, over {ARRAYS} draws of {OFF}, at {SPEED:g} m/s", header, rows)


def _tables(folder: Path, small: bool) -> None:
    setup, rng, rows = TrainingSetup.create(300), np.random.default_rng([1, 6]), []
    room = Room.draw(setup.microphones, 0.4, rng, 2 if small else ORDER)

    def heard(places: np.ndarray) -> np.ndarray:
        each = [room.pressure(setup.site, at, setup.microphones, setup.wavenumber) for at in places]
        return np.array(each)

    scenes = draw_scenes(setup, 2, 2 if small else 100, 30)
    clean = np.array(
        [a @ heard(at) for at, a in zip(scenes.positions, scenes.amplitudes, strict=True)]
    )
    places = setup.site.sample(rng, (40 if small else 200,))
    values = noisy(heard(places), rng) * np.exp(rng.normal(size=(len(places), 1, 2)) @ [0.5, 3j])
    surveyed = places + 0.005 * rng.normal(size=places.shape) / np.sqrt(3)
    for count in (0, 40) if small else (0, 40, 100, 200):
        table = {"transfer": values[:count], "positions": surveyed[:count], "frequency": 300}
        np.savez(path := folder / f"{count}.npz", microphones=setup.microphones, **table)
        where = setup.microphones, 300, 2, setup.region
        result = sfd.decompose(
            noisy(clean, rng), *where, method="gridless", transfer=path if count else None
        )
        errors = 1e3 * metrics.rmse(result.positions, scenes.positions)
        rows.append([count, np.median(errors), errors.mean()])
    title = "Two sources at 300 Hz, T60 0.4 s; rows at 30 dB, of unknown gain, surveyed to 5 mm"
    show(title, ["rows", "median RMSE (mm)", "mean"], rows)


def run(small: bool) -> None:
    """Print the tables."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch:
        _calibrating(small)
        _tables(Path(scratch), small)
