"""What ``--mics`` names: a geometry, a calibration, a board, or an Ambisonic format."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.boards import Board, boards
from sfd_keras.acoustics.harmonics import degrees_of
from sfd_keras.acoustics.propagation import DEFAULT, Ambisonic, Propagation, RigidSphere
from sfd_keras.acoustics.units import energy
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.io.rig import Rig, read_rig
from sfd_keras.io.tables.geometry import in_metres, read_with_notes

B_FORMATS = {
    "ambix": "Ambisonics: ACN order, SN3D",
    "ambix-n3d": "Ambisonics: ACN order, N3D",
    "fuma": "Ambisonics: Furse-Malham, to order 3",
}
#: For each ACN channel: its index among FuMa's, and the square of the factor from that to SN3D.
_FUMA_INDEX = np.array([0, 2, 3, 1, 8, 6, 4, 5, 7, 15, 13, 11, 9, 10, 12, 14])
_FUMA_POWER = np.r_[
    2, 1, 1, 1, np.r_[3, 3, 4, 3, 3] / 4, np.r_[225, 200, 256, 360, 256, 200, 225] / 360
]


@dataclass(frozen=True, eq=False)
class Layout:
    """Microphones, and what their name or file says of the channels and the array's body."""

    points: np.ndarray | None  #: (M, 3) in m; None until a B-format's channel count is known
    notes: tuple[str, ...] = ()
    channels: np.ndarray | None = None  #: (M,) each one's channel, from 1; None if in order
    gains: np.ndarray | float = 1.0  #: (M,) factors that undo a mismatch, or bring B-format to N3D
    propagation: Propagation = DEFAULT
    name: str | None = None
    board: Board | None = None
    delays: np.ndarray | float = 0.0  #: (M,) by which each microphone is late, in seconds
    speed_of_sound: float | None = None  #: in m/s, if it was found with them

    def _b_format(self, total: int) -> "Layout":
        order, most = math.isqrt(total) - 1, 3 if self.name == "fuma" else limits.AMBISONIC_ORDER
        if (order + 1) ** 2 != total or not 1 <= order <= most:
            raise InputError(
                f"{total} channels are no Ambisonic order from 1 to {most}, which have 4, 9, 16 "
                "and so on; pick them with --channels, or give the capsules' geometry as --mics"
            )
        sensors, is_fuma = Ambisonic(order), self.name == "fuma"
        powers = np.ones(total) if self.name == "ambix-n3d" else 2.0 * degrees_of(order) + 1
        gains = np.sqrt(powers * (_FUMA_POWER[:total] if is_fuma else 1))
        channels = 1 + (_FUMA_INDEX[:total] if is_fuma else np.arange(total))
        return Layout(sensors.labels, (), channels, gains, sensors, self.name)

    def wired(self, total: int, picked: Any = None, head: np.ndarray | None = None) -> "Layout":
        """For a recording of ``total`` channels, of which the user may have ``picked`` some.

        ``head`` is its first (samples, total), which show whether a driver has shifted them.
        """
        if picked is not None:
            picked = np.ravel(list(picked) if np.iterable(picked) else picked)
        if self.name in B_FORMATS:
            own = self._b_format(total if picked is None else len(picked))
            assert own.channels is not None
            return own if picked is None else replace(own, channels=picked[own.channels - 1])
        if picked is not None or not (self.board and self.name):
            if picked is None and self.channels is not None and self.channels.max() > total:
                raise InputError(
                    f"the geometry maps a microphone to channel {self.channels.max()}, and the "
                    f"recording has {total}; record them all, or pick them with --channels"
                )
            return self if picked is None else replace(self, channels=picked)
        channels, notes = self.board.channels(self.name, total), self.notes
        if self.board.rotates and head is not None and total > len(channels):
            power = energy(head.T.astype(float))
            pairs = np.roll(power, 1) + np.roll(power, 2)  # the two before each channel
            if (shift := int(pairs.argmin())) and pairs.min() < 1e-4 * np.median(power):
                channels = (channels - 1 + shift) % total + 1
                notes += (f"the silent channels show that the driver shifted all by {shift}",)
        return replace(self, channels=channels, notes=notes)


def _of_rig(rig: Rig, path: Path) -> Layout:
    board = boards().get(rig.board or "")
    return Layout(
        rig.positions,
        (f"took the gains, delays and speed of sound from {path.name}",),
        rig.channels,
        10 ** (-rig.gains_db / 20),
        RigidSphere() if board and board.is_rigid else DEFAULT,
        rig.board if board else None,
        board,
        rig.delays,
        rig.speed_of_sound,
    )


def layout_of(microphones: Any, unit: str | None = None, variable: str | None = None) -> Layout:
    """A file wins over a board of its name. None leaves the geometry to the recording."""
    if not isinstance(microphones, str | os.PathLike):
        given = microphones is not None
        return Layout(in_metres(microphones, "m", unit, "the geometry") if given else None)
    path, name = Path(microphones), str(microphones).lower()
    if not path.is_file():
        if name in B_FORMATS:
            return Layout(None, name=name)
        if board := boards().get(name):
            body = RigidSphere() if board.is_rigid else DEFAULT
            return Layout(board.positions, propagation=body, name=name, board=board)
        if not path.suffix and not path.exists():
            raise InputError(f"{path} does not exist, and is no board; sfd arrays lists the names")
    if rig := read_rig(path):
        return _of_rig(rig, path)
    return Layout(*read_with_notes(path, unit, variable))


def geometry(microphones: Any, unit: str | None = None, on_body: bool = False) -> np.ndarray | None:
    """(M, 3) positions in m, from a file, a board's name or numbers. None stays None.

    They are in the open, unless ``on_body`` allows a board that is a solid sphere.
    """
    layout = layout_of(microphones, unit)
    if layout.points is None and microphones is not None:
        raise InputError(f"{microphones} has no microphone positions; give a geometry as --mics")
    if not (on_body or layout.propagation.is_default):
        raise InputError(
            f"{microphones} is a {layout.propagation}, and networks and exports cover the free "
            "field; decompose takes it with no model"
        )
    return layout.points
