"""Writing a simulated workshop's recording as a WAV file, with its geometry and its truth.

A *workshop* is a machine with four sounding parts in a hall (see ``workshops.py``).

In shapes, M counts the microphones and N the samples.
"""

from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.units import (
    REFERENCE_PRESSURE,
    SPEED_OF_SOUND,
    azimuth_deg,
    elevation_deg,
)
from sfd_keras.common import files
from sfd_keras.common.errors import InputError, checked_integer, checked_positive, checked_seed
from sfd_keras.common.wav import wav_writer
from sfd_keras.simulation.recordings import FORMAT_VERSION, companion_paths
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.simulation.workshops import PART_NAMES, RATE, SECONDS, Workshop, draw_workshop

#: The shortest recording that a user may ask for, in seconds.
_SHORTEST_SECONDS = 0.25
#: The longest recording that a user may ask for, in seconds.
_LONGEST_SECONDS = 30.0
#: The lowest and the highest sample rate that a user may ask for, in Hz.
_RATE_LIMITS = (16_000, 96_000)
#: The longest reverberation time that a user may ask for, in seconds.
_LONGEST_T60 = 3.0
#: The limit on the array's width in m. The floor is at least 0.8 m under the array's centre, so a
#: symmetrical array of this width is clear of it.
_MAX_APERTURE_M = 1.5
#: The array counts as flat if its aperture is at least this many times its depth along z.
_MIN_APERTURE_OVER_DEPTH = 10


def _check(microphones: np.ndarray, seconds: float, t60: float | None) -> None:
    """Refuse (M, 3) microphones, a duration or a reverberation time that no workshop has."""
    aperture = array_of(microphones).aperture
    depth = np.ptp(microphones[:, 2])
    if depth > aperture / _MIN_APERTURE_OVER_DEPTH or aperture > _MAX_APERTURE_M:
        raise InputError(
            f"a workshop needs a flat array in x and y, up to {_MAX_APERTURE_M:g} m wide; give one "
            "as --mics"
        )
    if (
        not _SHORTEST_SECONDS
        <= checked_positive(seconds, "the duration", "seconds")
        <= _LONGEST_SECONDS
    ):
        raise InputError(
            f"--duration is {seconds:g}; give {_SHORTEST_SECONDS:g} to {_LONGEST_SECONDS:g} s"
        )
    if (
        t60 is not None
        and checked_positive(t60, "the reverberation time", "seconds") > _LONGEST_T60
    ):
        raise InputError(f"--t60 is {t60:g}; give at most {_LONGEST_T60:g}, in seconds")


def _truth(workshop: Workshop, emitted: np.ndarray) -> dict[str, Any]:
    """Return a workshop's truth as a JSON object, from its parts' (4, N) sounds at 1 m in Pa."""
    loudest_first = np.argsort(-workshop.levels_dba)
    # Directions and ranges are seen from the array's centre.
    rays = workshop.positions - workshop.microphones.mean(axis=0)
    sources = [
        {
            "name": PART_NAMES[part],
            "position_m": workshop.positions[part].tolist(),
            "azimuth_deg": float(azimuth_deg(rays[part])),
            "elevation_deg": float(elevation_deg(rays[part])),
            "range_m": float(np.linalg.norm(rays[part])),
            "level_db": float(20 * np.log10(emitted[part].std() / REFERENCE_PRESSURE)),
            "level_dba": float(workshop.levels_dba[part]),
        }
        for part in loudest_first
    ]
    return {
        "format_version": FORMAT_VERSION,
        "speed_of_sound_m_s": SPEED_OF_SOUND,
        "t60_s": workshop.hall.t60,
        "floor_y_m": workshop.floor_y,
        "background_dba": workshop.background_dba,
        "sources": sources,
    }


def write_workshop(
    path: Path,
    microphones: np.ndarray,
    seed: int,
    t60: float | None,
    seconds: float | None,
    rate: int | None,
) -> dict[str, Any]:
    """Write a recording of a random workshop and its ``companion_paths``, and return its truth.

    Args:
        path: The WAV file to write. Its samples are floats in Pa.
        microphones: The positions of a flat array in x and y, (M, 3) in m.
        seed: Picks the workshop.
        t60: The hall's reverberation time in seconds, or None for a random one.
        seconds: The recording's duration, or None for ``workshops.SECONDS``.
        rate: The sample rate in Hz, or None for ``workshops.RATE``.
    """
    seconds = SECONDS if seconds is None else seconds
    rate = (
        RATE if rate is None else checked_integer(rate, "a workshop's sample rate", *_RATE_LIMITS)
    )
    _check(microphones, seconds, t60)
    rng = np.random.default_rng([SeedStream.TEST, checked_seed(seed)])
    workshop = draw_workshop(rng, microphones, t60)
    take = workshop.record(seconds, rate)

    # Write the recording, and beside it the stated geometry and the truth.
    frames, channels = take.signals.shape
    with files.atomic(path) as temporary, wav_writer(temporary, rate, channels, frames) as write:
        write(take.signals.astype(np.float32))
    geometry_path, truth_path = companion_paths(path)
    files.write_csv(geometry_path, ["x (m)", "y (m)", "z (m)"], microphones.tolist())
    truth = _truth(workshop, take.emitted)
    files.write_text(truth_path, files.to_json(truth))
    return truth
