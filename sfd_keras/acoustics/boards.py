"""The commercial arrays, or *boards*, that a user can give by name, as ``--mics respeaker-usb``.

The figures are from makers' drawings and drivers, and from the tables of Acoular and the Spatial
Audio Framework. None was tried on the hardware: check each against its documents.

In shapes, M counts microphones.
"""

import csv
import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.units import MM_PER_M, direction
from sfd_keras.common.errors import InputError

#: The number of decimals kept of positions in mm. The rounding makes cos 90° exactly zero.
_MILLIMETRE_DECIMALS = 6
#: The channel count up to which an error message blames firmware that gives only processed sound.
_MOST_PROCESSED_CHANNELS = 2


@dataclass(frozen=True, eq=False)
class Board:
    """A device with microphones at known positions, which may send other channels beside theirs."""

    title: str  #: The device's name for people.
    millimetres: np.ndarray  #: The microphones' positions in mm, in channel order, (M, 3).
    first: int = 1  #: The first microphone's channel, counted from 1. The others follow it.
    total: int = 0  #: The number of channels that it sends, or 0 if they are just the microphones.
    is_rigid: bool = False  #: Whether the microphones are set into a rigid sphere.
    rotates: bool = False  #: Whether its driver may shift the order of the channels cyclically.

    @property
    def positions(self) -> np.ndarray:
        """The microphones' positions in m, (M, 3)."""
        return self.millimetres.round(_MILLIMETRE_DECIMALS) / MM_PER_M

    def channels(self, name: str, total: int) -> np.ndarray:
        """Return the microphones' channel numbers in a recording, counted from 1, (M,).

        Args:
            name: What a message calls the board.
            total: The number of channels in the recording.

        Raises:
            InputError: Unless the recording has all the device's channels, or just the microphones.
        """
        count = len(self.millimetres)
        if total == count:
            return np.arange(count) + 1
        if total == self.total:
            return np.arange(count) + self.first

        # Name the likeliest cause. Channels before the first microphone carry processed sound.
        if total <= _MOST_PROCESSED_CHANNELS and self.first > 1:
            cause = "its firmware gives only processed sound; install the 6-channel firmware"
        elif total < count:
            cause = "it was mixed down, or recorded with too few channels; record them all"
        else:
            cause = "it is another device, or pick the microphones with --channels"
        raise InputError(
            f"{name} has {self.total or count} channels and the recording has {total}; "
            f"probably {cause}"
        )


def _ring(
    radius_mm: float, start_deg: float, step_deg: float, count: int, has_centre: bool = False
) -> np.ndarray:
    """Return the positions of a ring of microphones in the xy plane, (M, 3) in mm.

    Args:
        radius_mm: The ring's radius.
        start_deg: The azimuth of the first microphone on the ring.
        step_deg: The angle to the next one, which is negative for a clockwise order.
        count: The number of microphones on the ring.
        has_centre: Whether one more is at the centre, as the first channel.
    """
    azimuths = np.radians(start_deg + step_deg * np.arange(count))
    ring = radius_mm * direction(azimuths, np.zeros(count))
    centre = np.zeros((int(has_centre), 3))
    return np.vstack([centre, ring])


def _flat(x: list[float], y: list[float] | float = 0) -> np.ndarray:
    """Return the (M, 3) positions in the xy plane that have these coordinates, in mm."""
    return np.column_stack(np.broadcast_arrays(x, y, 0.0))


def _sphere(name: str, title: str, radius_mm: float) -> Board:
    """Return the rigid sphere whose capsules ``capsules.csv`` lists under a name."""
    # Each row has a sphere's name, and a capsule's azimuth and elevation in degrees.
    lines = Path(__file__).with_name("capsules.csv").read_text().splitlines()
    angles_deg = [list(map(float, row[1:])) for row in csv.reader(lines) if row[0] == name]
    azimuths, elevations = np.radians(angles_deg).T
    return Board(title, radius_mm * direction(azimuths, elevations), is_rigid=True)


@functools.cache
def boards() -> dict[str, Board]:
    """Return all the known boards, by the name that ``--mics`` takes."""
    uma_x = [21, 63, 21, 63, 21, 63, 21, 63, -63, -21, -63, -21, -63, -21, -63, -21]
    uma_y = [-63, -63, -21, -21, 21, 21, 63, 63, 63, 63, 21, 21, -21, -21, -63, -63]
    creator_x = [20.09, -20.09, -48.5, -48.5, -20.09, 20.09, 48.5, 48.5]
    creator_y = [-48.5, -48.5, -20.09, 20.09, 48.5, 48.5, 20.09, -20.09]
    voice_x = [0, -38.13, -20.98, 11.97, 35.91, 32.81, 5.0, -26.57]
    voice_y = [0, 3.58, 32.04, 36.38, 13.32, -19.77, -37.97, -27.58]

    # All coordinates are in mm, and in the order of the channels.
    return {
        "respeaker-usb": Board(
            "ReSpeaker Mic Array v2",
            _ring(radius_mm=32, start_deg=180, step_deg=90, count=4),
            first=2,
            total=6,
        ),
        "respeaker-4": Board(
            "ReSpeaker 4-Mic for Raspberry Pi",
            _ring(radius_mm=40.5, start_deg=180, step_deg=-90, count=4),
        ),
        "respeaker-6": Board(
            "ReSpeaker 6-Mic ring",
            _ring(radius_mm=46.3, start_deg=120, step_deg=60, count=6),
            total=8,
            rotates=True,
        ),
        "respeaker-2": Board("ReSpeaker 2-Mic HAT", _flat([-29, 29])),
        "xvf3800": Board(
            "XVF3800; the order is inferred",
            _flat([33, 33, -33, -33], [-33, 33, 33, -33]),
            first=3,
            total=6,
        ),
        "uma-8": Board(
            "miniDSP UMA-8",
            _ring(radius_mm=43, start_deg=90, step_deg=-60, count=6, has_centre=True),
            total=8,
        ),
        "uma-16": Board("miniDSP UMA-16", _flat([*uma_x], [*uma_y])),
        "matrix-creator": Board("MATRIX Creator", _flat(creator_x, creator_y)),
        "matrix-voice": Board("MATRIX Voice", _flat(voice_x, voice_y)),
        "ps3-eye": Board("PlayStation Eye", _flat([-30, 10, -10, 30])),
        "em32": _sphere("em32", "Eigenmike em32", radius_mm=42),
        "em64": _sphere("em64", "Eigenmike em64", radius_mm=42),
        "zylia": _sphere("zylia", "Zylia ZM-1", radius_mm=49),
    }
