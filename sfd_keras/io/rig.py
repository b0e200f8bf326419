"""This module defines the JSON file that ``sfd calibrate`` writes, and that ``--mics`` takes.

A "rig" is an array of M microphones as a calibration found it: with its true positions, and with
each microphone's gain and delay.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import as_microphones
from sfd_keras.common.errors import InputError, checked_array, checked_positive
from sfd_keras.io.opening import format_of
from sfd_keras.io.tables.text import parse_json, read_text

#: The value of the key "format", which identifies such a file.
FORMAT = "sfd calibration"
#: The version of the file's format. No other is read.
FORMAT_VERSION = 1
#: A file with one of these keys is never read as a bare geometry, whatever its "format" is.
_CORRECTION_KEYS = ("gains_db", "delays_s")
#: A stored channel number beyond this is refused.
_MAX_CHANNEL_NUMBER = 1e4
#: A stored gain beyond this many dB, up or down, is refused.
_MAX_GAIN_DB = 100
#: A stored delay beyond this many seconds, early or late, is refused.
_MAX_DELAY_S = 1


@dataclass(frozen=True, eq=False)
class Rig:
    """This is an array of M microphones as a calibration found it."""

    positions: np.ndarray  #: (M, 3) in m.
    gains_db: np.ndarray  #: (M,) by how many dB each microphone is too loud.
    delays: np.ndarray  #: (M,) by how many seconds each microphone is late.
    speed_of_sound: float  #: In m/s.
    channels: np.ndarray | None = None  #: (M,) each one's channel, from 1. None means in order.
    board: str | None = None  #: The name of the commercial array, if the rig is a known one.

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the rig's file, as JSON values."""
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "microphones_m": self.positions.tolist(),
            "gains_db": self.gains_db.tolist(),
            "delays_s": self.delays.tolist(),
            "speed_of_sound_m_s": self.speed_of_sound,
            "channels": None if self.channels is None else self.channels.tolist(),
            "board": self.board,
        }


def read_rig(path: Path) -> Rig | None:
    """Return the checked rig in a file, or None if the file is some other kind of geometry.

    Args:
        path: The file that was given as ``--mics``.
    """
    if format_of(path) != "text":
        return None
    text = read_text(path).lstrip()
    if not text.startswith("{") or not any(word in text for word in (FORMAT, *_CORRECTION_KEYS)):
        return None
    stored = parse_json(path, text)

    # Reading an altered rig as a bare geometry would drop its corrections without a word.
    if stored.get("format") != FORMAT:
        if not stored.keys() & _CORRECTION_KEYS:
            return None
        raise InputError(
            f"{path} holds gains or delays, but its format is altered or missing; restore "
            f'"format": "{FORMAT}", or remove {" and ".join(_CORRECTION_KEYS)} to use the '
            "positions alone"
        )
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} is a calibration of version {stored.get('format_version')!s:.20}, which this "
            "sfd does not know; update sfd, or calibrate again"
        )
    points = as_microphones(stored.get("microphones_m"))

    def per_microphone(key: str, limit: float) -> np.ndarray:
        """Return the (M,) numbers under a key, which must lie within ±``limit``."""
        values = checked_array(stored.get(key), f"{key} in {path}")
        if values.shape != (len(points),) or not (np.abs(values) <= limit).all():
            raise InputError(
                f"{key} in {path} is not {len(points)} numbers within ±{limit:g}; calibrate again"
            )
        return values

    speed = checked_positive(
        stored.get("speed_of_sound_m_s"), f"the speed of sound in {path}", "m/s"
    )
    channels = None
    if stored.get("channels"):
        channels = per_microphone("channels", _MAX_CHANNEL_NUMBER).astype(int)
    board = str(stored["board"]) if stored.get("board") else None
    gains_db = per_microphone("gains_db", _MAX_GAIN_DB)
    delays = per_microphone("delays_s", _MAX_DELAY_S)
    return Rig(points, gains_db, delays, speed, channels, board)
