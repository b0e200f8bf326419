"""The single-frequency scenes of ``scenes.py``, each in a random room of its own.

In shapes, B counts the scenes and N the points at which the field is wanted.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.simulation.imperfections import NO_IMPERFECTIONS, Imperfections
from sfd_keras.simulation.rooms import Room
from sfd_keras.simulation.scenes import (
    IMPERFECTIONS_SEED_TAG,
    Scenes,
    SeedStream,
    draw_scenes,
    in_white_noise,
)

#: Image sources are summed up to this order.
_IMAGE_ORDER = 20
#: This is appended to the seed of the rooms, so that their draws are independent of the sources'.
_ROOM_SEED_TAG = 60
#: This is appended to the seed of the noise, for the same reason.
_NOISE_SEED_TAG = 61


@dataclass(frozen=True, eq=False)
class RoomScenes:
    """Scenes in rooms, with the true field at some further points."""

    #: The sources, and their reverberant pressures at the microphones.
    scenes: Scenes
    #: The complex pressure with the room's reflections at the points asked for, (B, N) in Pa.
    field_at_points: np.ndarray


def draw_in_rooms(
    setup: TrainingSetup,
    sources: int,
    count: int,
    t60: float,
    points: np.ndarray,
    seed: int = 0,
    stream: SeedStream = SeedStream.TEST,
    wanted: Imperfections = NO_IMPERFECTIONS,
) -> RoomScenes:
    """Return the scenes of ``draw_scenes``, each in a random room, and without noise.

    Args:
        setup: The array, the frequency, the region and the propagation.
        sources: The number of sources in each scene.
        count: The number of scenes, B.
        t60: The rooms' reverberation time in seconds.
        points: Where the true field is wanted besides the microphones, (N, 3) in m.
        seed: Picks the sources, the rooms and the mismatches.
        stream: What the scenes are for. It is a part of the seed.
        wanted: How large each scene's mismatch is. The sources stay monopoles.
    """
    # Only the sources of the free-field scenes are used, so their SNR does not matter.
    free_field = draw_scenes(setup, sources, count, 0, seed, stream)
    room_rng = np.random.default_rng([stream, seed, _ROOM_SEED_TAG])
    mismatch_rng = np.random.default_rng([stream, seed, IMPERFECTIONS_SEED_TAG])
    site = setup.site
    channels = len(setup.microphones)

    # The field is computed at once at the microphones, which come first, and at the points.
    receivers = np.vstack([setup.microphones, points])
    fields = np.empty((count, len(receivers)), complex)
    sources_by_scene = zip(free_field.positions, free_field.amplitudes, strict=True)
    for row, (positions, amplitudes) in enumerate(sources_by_scene):
        room = Room.draw(np.vstack([setup.microphones, positions]), t60, room_rng, _IMAGE_ORDER)
        mismatch = wanted.mismatch(channels, setup.frequency, mismatch_rng)
        receivers[:channels] = setup.microphones + mismatch.shifts
        transfer = [
            room.pressure(site, position, receivers, setup.wavenumber) for position in positions
        ]
        fields[row] = amplitudes @ transfer
        fields[row, :channels] *= mismatch.factors(np.array([setup.frequency]))[0]

    at_microphones, at_points = np.split(fields, [channels], axis=1)
    noise_variance = np.zeros(count)
    scenes = Scenes(free_field.positions, free_field.amplitudes, at_microphones, noise_variance)
    return RoomScenes(scenes, at_points)


def with_noise(scenes: Scenes, snr_db: float, seed: int) -> Scenes:
    """Return scenes in rooms with white noise added.

    Args:
        scenes: Scenes without noise, as ``draw_in_rooms`` gives them.
        snr_db: How far the noise is below the reverberant pressure, in dB.
        seed: Picks the noise.
    """
    rng = np.random.default_rng([seed, _NOISE_SEED_TAG])
    pressure, noise_variance = in_white_noise(scenes.pressure, snr_db, rng)
    return Scenes(scenes.positions, scenes.amplitudes, pressure, noise_variance)
