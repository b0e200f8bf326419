"""A simulated workshop's recording as a WAV file, with its geometry and its truth."""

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
from sfd_keras.common.errors import InputError, checked_seed, positive, whole
from sfd_keras.common.wav import wav_writer
from sfd_keras.simulation.recordings import FORMAT_VERSION, companions
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.simulation.workshops import PART_NAMES, RATE, SECONDS, Workshop, draw_workshop

#: A take lasts between so many seconds, and has between so many samples a second.
_SECONDS, _RATES = (0.25, 30.0), (16_000, 96_000)
#: The array is at most so many metres wide, so that it stays clear of the floor.
_WIDEST = 1.5
#: The hall's reverberation time is at most so many seconds.
_LONGEST_T60 = 3.0


def _check(microphones: np.ndarray, seconds: float, t60: float | None) -> None:
    """Refuse (M, 3) microphones, a duration or a reverberation time that no workshop has."""
    aperture = array_of(microphones).aperture
    if np.ptp(microphones[:, 2]) > aperture / 10 or aperture > _WIDEST:
        raise InputError(
            f"a workshop needs a flat array in x and y, up to {_WIDEST:g} m wide; give one as "
            "--mics"
        )
    if not _SECONDS[0] <= positive(seconds, "the duration", "seconds") <= _SECONDS[1]:
        raise InputError(f"--duration is {seconds:g}; give {_SECONDS[0]:g} to {_SECONDS[1]:g} s")
    if t60 is not None and positive(t60, "the reverberation time", "seconds") > _LONGEST_T60:
        raise InputError(f"--t60 is {t60:g}; give at most {_LONGEST_T60:g}, in seconds")


def _truth(workshop: Workshop, emitted: np.ndarray) -> dict[str, Any]:
    """Return a workshop's truth, from its parts' (4, N) sounds at 1 m in Pa."""
    rays = workshop.positions - workshop.microphones.mean(axis=0)
    sources = [
        {
            "name": PART_NAMES[index],
            "position_m": workshop.positions[index].tolist(),
            "azimuth_deg": float(azimuth_deg(rays[index])),
            "elevation_deg": float(elevation_deg(rays[index])),
            "range_m": float(np.linalg.norm(rays[index])),
            "level_db": float(20 * np.log10(emitted[index].std() / REFERENCE_PRESSURE)),
            "level_dba": float(workshop.levels_dba[index]),
        }
        for index in np.argsort(-workshop.levels_dba)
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
    """Write a random workshop before (M, 3) microphones, in Pa, and return its truth.

    The reverberation time and the duration are in seconds, and the sample rate is in Hz. Each may
    be None for the usual one.
    """
    seconds = SECONDS if seconds is None else seconds
    rate = RATE if rate is None else whole(rate, "a workshop's sample rate", *_RATES)
    _check(microphones, seconds, t60)
    rng = np.random.default_rng([SeedStream.TEST, checked_seed(seed)])
    workshop = draw_workshop(rng, microphones, t60)
    signals, emitted = workshop.record(seconds, rate)

    frames, channels = signals.shape
    with files.atomic(path) as temporary, wav_writer(temporary, rate, channels, frames) as write:
        write(signals.astype(np.float32))
    geometry_path, truth_path = companions(path)
    files.write_csv(geometry_path, ["x (m)", "y (m)", "z (m)"], microphones.tolist())
    truth = _truth(workshop, emitted)
    files.write_text(truth_path, files.to_json(truth))
    return truth
