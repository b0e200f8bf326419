"""What ``--mics`` names: a geometry, a calibration, a board, or an Ambisonic format."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.boards import Board, boards
from sfd_keras.acoustics.propagation import DEFAULT, Ambisonic, Propagation, RigidSphere
from sfd_keras.common.errors import InputError
from sfd_keras.io.b_format import B_FORMATS, channels_of, doubts
from sfd_keras.io.rig import Rig, read_rig
from sfd_keras.io.tables.geometry import in_metres, read_with_notes
from sfd_keras.io.tables.positions import RawSamples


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
    raw: RawSamples | None = None  #: what its file says of a stream of raw samples

    def _b_format(self, total: int) -> "Layout":
        order, numbers, indices, gains = channels_of(str(self.name), total)
        sensors, notes = Ambisonic(order), self.notes
        if len(numbers) < total:
            notes += (
                f"took the first {len(numbers)} of {total} channels, which make a whole order",
            )
        elif total == 3:
            notes += (f"took the 3 channels for {'W, X, Y' if self.name == 'fuma' else 'W, Y, X'}",)
        return Layout(sensors.labels[numbers], notes, 1 + indices, gains, sensors, self.name)

    def doubts(self, labels: np.ndarray, blocks: Iterable[np.ndarray], rate: float) -> list[str]:
        """Warnings on a B-format's (M, samples) blocks, whose channels have those (M, 3) labels."""
        assert isinstance(self.propagation, Ambisonic)
        return doubts(str(self.name), self.propagation.numbers_of(labels), blocks, rate)

    def may_be_shifted(self, total: int, picked: Any = None) -> bool:
        """Whether a recording of so many channels must show which of them are the microphones."""
        return bool(
            self.board and self.board.rotates and picked is None and total == self.board.total
        )

    def wired(self, total: int, picked: Any = None, shift: int = 0) -> "Layout":
        """For a recording of ``total`` channels, of which the user may have ``picked`` some.

        ``shift`` is by how many places a board's driver has moved them round.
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
        if shift:
            channels = (channels - 1 + shift) % total + 1
            notes += (f"the spare channels show that the driver shifted all by {shift}",)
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
    found = read_with_notes(path, unit, variable)
    return Layout(found.values, found.notes, found.channels, raw=found.raw)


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
