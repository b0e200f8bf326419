"""The file that ``sfd calibrate`` writes, and ``--mics`` takes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import as_microphones
from sfd_keras.common.errors import InputError, numeric, positive
from sfd_keras.io.opening import format_of
from sfd_keras.io.tables.text import parse_json, read_text

FORMAT, FORMAT_VERSION = "sfd calibration", 1
#: A file with one of these keys is more than a geometry, whatever it calls itself.
_CORRECTION_KEYS = ("gains_db", "delays_s")


@dataclass(frozen=True, eq=False)
class Rig:
    """An array of M microphones as it really is."""

    positions: np.ndarray  #: (M, 3) in m
    gains_db: np.ndarray  #: (M,) by which each is too loud
    delays: np.ndarray  #: (M,) by which each is late, in seconds
    speed_of_sound: float  #: in m/s
    channels: np.ndarray | None = None  #: (M,) each one's channel, from 1; None if in order
    board: str | None = None  #: the name that gives its wiring and its body

    def to_dict(self) -> dict[str, Any]:
        """The JSON form."""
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
    """None if the file is some other geometry."""
    if format_of(path) != "text":
        return None
    text = read_text(path).lstrip()
    if not text.startswith("{") or not any(word in text for word in (FORMAT, *_CORRECTION_KEYS)):
        return None
    stored = parse_json(path, text)

    # Reading it as a bare geometry would drop its corrections without a word.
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

    def column(key: str, most: float) -> np.ndarray:
        values = numeric(stored.get(key), f"{key} in {path}")
        if values.shape != (len(points),) or not (np.abs(values) <= most).all():
            raise InputError(
                f"{key} in {path} is not {len(points)} numbers within ±{most:g}; calibrate again"
            )
        return values

    speed = positive(stored.get("speed_of_sound_m_s"), f"the speed of sound in {path}", "m/s")
    channels = column("channels", 1e4).astype(int) if stored.get("channels") else None
    board = str(stored["board"]) if stored.get("board") else None
    return Rig(points, column("gains_db", 100), column("delays_s", 1), speed, channels, board)
