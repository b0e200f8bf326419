"""The paper's scenes, each in a room of its own."""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.simulation.imperfections import NONE, Imperfections
from sfd_keras.simulation.rooms import Room
from sfd_keras.simulation.scenes import Scenes, SeedStream, draw_scenes, in_white_noise

#: Image sources are summed up to this order.
ORDER = 20


@dataclass(frozen=True, eq=False)
class RoomScenes:
    """``scenes`` hold the reverberant pressures."""

    scenes: Scenes
    whole: np.ndarray  #: (B, N) the field in Pa, with the room's part, at the points asked for


def draw_in_rooms(
    setup: TrainingSetup,
    sources: int,
    count: int,
    t60: float,
    points: np.ndarray,
    seed: int = 0,
    stream: SeedStream = SeedStream.TEST,
    wanted: Imperfections = NONE,
) -> RoomScenes:
    """The sources of ``draw_scenes`` in rooms of that T60 in seconds, without noise."""
    free, rng = (
        draw_scenes(setup, sources, count, 0, seed, stream),
        np.random.default_rng([stream, seed, 60]),
    )
    site, where = setup.site, np.vstack([setup.microphones, points])
    channels, arrays = len(setup.microphones), np.random.default_rng([stream, seed, 62])
    fields = np.empty((count, len(where)), complex)
    for field, places, amplitudes in zip(fields, free.positions, free.amplitudes, strict=True):
        room = Room.draw(np.vstack([setup.microphones, places]), t60, rng, ORDER)
        mismatch = wanted.mismatch(channels, setup.frequency, arrays)
        where[:channels] = setup.microphones + mismatch.shifts
        field[:] = amplitudes @ [room.pressure(site, at, where, setup.wavenumber) for at in places]
        field[:channels] *= mismatch.factors(np.array([setup.frequency]))[0]
    observed, whole = np.split(fields, [len(setup.microphones)], axis=1)
    return RoomScenes(Scenes(free.positions, free.amplitudes, observed, np.zeros(count)), whole)


def with_noise(scenes: Scenes, snr_db: float, seed: int) -> Scenes:
    """The same in white noise, that far below the reverberant pressure."""
    observed, variance = in_white_noise(scenes.pressure, snr_db, np.random.default_rng([seed, 61]))
    return Scenes(scenes.positions, scenes.amplitudes, observed, variance)
