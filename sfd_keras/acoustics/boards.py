"""Boards and spheres by name. None was tried on the hardware: check each against its documents.

The figures are from makers' drawings and drivers, and from the tables of Acoular and the Spatial
Audio Framework.
"""

import csv
import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.units import direction
from sfd_keras.common.errors import InputError


@dataclass(frozen=True, eq=False)
class Board:
    """The microphones are the device's channels from ``first`` on, counted from 1."""

    title: str
    millimetres: np.ndarray  #: (M, 3)
    first: int = 1
    total: int = 0  #: the device's channels; 0 if they are just the microphones
    is_rigid: bool = False
    rotates: bool = False  #: whether its driver may shift the channels round

    @property
    def positions(self) -> np.ndarray:
        """(M, 3) in m."""
        return self.millimetres.round(6) / 1000

    def channels(self, name: str, total: int) -> np.ndarray:
        """The microphones' (M,) numbers among a recording's ``total`` channels."""
        count = len(self.millimetres)
        if total in (count, self.total):
            return np.arange(count) + (1 if total == count else self.first)
        cause = "it is another device, or pick the microphones with --channels"
        if total < count:
            cause = "it was mixed down, or recorded with too few channels; record them all"
        if total <= 2 < self.first + 1:
            cause = "its firmware gives only processed sound; install the 6-channel firmware"
        raise InputError(
            f"{name} has {self.total or count} channels and the recording has {total}; "
            f"probably {cause}"
        )


def _ring(radius: float, start: float, step: float, count: int, centre: bool = False) -> np.ndarray:
    ring = radius * direction(np.radians(start + step * np.arange(count)), np.zeros(count))
    return np.vstack([np.zeros((int(centre), 3)), ring])


def _flat(x: list[float], y: list[float] | float = 0) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(x, y, 0.0))


def _sphere(name: str, title: str, radius: float) -> Board:
    rows = csv.reader(Path(__file__).with_name("capsules.csv").read_text().splitlines())
    angles = np.radians([list(map(float, row[1:])) for row in rows if row[0] == name])
    return Board(title, radius * direction(*angles.T), is_rigid=True)


@functools.cache
def boards() -> dict[str, Board]:
    """By the name that ``--mics`` takes."""
    uma_x = [21, 63, 21, 63, 21, 63, 21, 63, -63, -21, -63, -21, -63, -21, -63, -21]
    uma_y = [-63, -63, -21, -21, 21, 21, 63, 63, 63, 63, 21, 21, -21, -21, -63, -63]
    creator_x = [20.09, -20.09, -48.5, -48.5, -20.09, 20.09, 48.5, 48.5]
    creator_y = [-48.5, -48.5, -20.09, 20.09, 48.5, 48.5, 20.09, -20.09]
    voice_x = [0, -38.13, -20.98, 11.97, 35.91, 32.81, 5.0, -26.57]
    voice_y = [0, 3.58, 32.04, 36.38, 13.32, -19.77, -37.97, -27.58]
    return {
        "respeaker-usb": Board("ReSpeaker Mic Array v2", _ring(32, 180, 90, 4), 2, 6),
        "respeaker-4": Board("ReSpeaker 4-Mic for Raspberry Pi", _ring(40.5, 180, -90, 4)),
        "respeaker-6": Board("ReSpeaker 6-Mic ring", _ring(46.3, 120, 60, 6), 1, 8, rotates=True),
        "respeaker-2": Board("ReSpeaker 2-Mic HAT", _flat([-29, 29])),
        "xvf3800": Board(
            "XVF3800; the order is inferred", _flat([33, 33, -33, -33], [-33, 33, 33, -33]), 3, 6
        ),
        "uma-8": Board("miniDSP UMA-8", _ring(43, 90, -60, 6, centre=True), 1, 8),
        "uma-16": Board("miniDSP UMA-16", _flat([*uma_x], [*uma_y])),
        "matrix-creator": Board("MATRIX Creator", _flat(creator_x, creator_y)),
        "matrix-voice": Board("MATRIX Voice", _flat(voice_x, voice_y)),
        "ps3-eye": Board("PlayStation Eye", _flat([-30, 10, -10, 30])),
        "em32": _sphere("em32", "Eigenmike em32", 42),
        "em64": _sphere("em64", "Eigenmike em64", 42),
        "zylia": _sphere("zylia", "Zylia ZM-1", 49),
    }
