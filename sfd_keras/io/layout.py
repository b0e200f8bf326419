"""This module interprets ``--mics``: a geometry, a calibration, a board or an Ambisonic format.

A "board" is a known commercial array, and a "body" is a solid that carries the microphones. Each
kind of ``--mics`` gives a "layout", which is M microphones with all that is known of their
channels. Ambisonic channels have no positions, so they get "labels": dummy positions that only
identify the channels.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.boards import Board, boards
from sfd_keras.acoustics.propagation import DEFAULT, Ambisonic, Propagation, RigidSphere
from sfd_keras.common.errors import InputError
from sfd_keras.io.b_format import B_FORMATS, channels_of, format_warnings
from sfd_keras.io.rig import Rig, read_rig
from sfd_keras.io.tables.geometry import geometry_in_metres, read_geometry_with_notes
from sfd_keras.io.tables.positions import RawStreamFormat


@dataclass(frozen=True, eq=False)
class Layout:
    """These are microphones, with what their name or file says of their channels and mounting."""

    #: (M, 3) positions in m. It is None if the recording must give the geometry, and for B-format
    #: until the number of channels is known.
    points: np.ndarray | None
    notes: tuple[str, ...] = ()  #: Lines that tell the user what was taken or assumed.
    channels: np.ndarray | None = None  #: (M,) each one's channel, from 1. None means in order.
    gains: np.ndarray | float = 1.0  #: (M,) factors that undo a mismatch, or bring B-format to N3D.
    propagation: Propagation = DEFAULT  #: The array's body, or its Ambisonic sensors.
    name: str | None = None  #: The name of the board or of the Ambisonic format, if any.
    board: Board | None = None  #: The board that the microphones are on, if any.
    delays: np.ndarray | float = 0.0  #: (M,) by how many seconds each microphone is late.
    speed_of_sound: float | None = None  #: In m/s, if a calibration found it.
    raw: RawStreamFormat | None = None  #: What an ODAS file says of a stream of raw samples.

    def _wired_as_b_format(self, total: int) -> "Layout":
        """Return the layout of ``total`` channels in the Ambisonic format that ``name`` gives."""
        used = channels_of(str(self.name), total)
        sensors = Ambisonic(used.order)
        count = len(used.acn_numbers)
        notes = self.notes
        if count < total:
            notes += (f"took the first {count} of {total} channels, which make a whole order",)
        elif total == 3:
            names = "W, X, Y" if self.name == "fuma" else "W, Y, X"
            notes += (f"took the 3 channels for {names}",)
        labels = sensors.labels[used.acn_numbers]
        return Layout(labels, notes, 1 + used.indices, used.gains, sensors, self.name)

    def b_format_warnings(
        self, labels: np.ndarray, blocks: Iterable[np.ndarray], rate: float
    ) -> list[str]:
        """Return warnings if a recording's sound does not fit this layout's Ambisonic format.

        Args:
            labels: The (M, 3) labels of the channels that are used.
            blocks: Their (M, samples) blocks, with the layout's gains applied.
            rate: The sample rate in Hz.
        """
        assert isinstance(self.propagation, Ambisonic)
        acn_numbers = self.propagation.numbers_of(labels)
        return format_warnings(str(self.name), acn_numbers, blocks, rate)

    def may_be_shifted(self, total: int, picked: Any = None) -> bool:
        """Return whether a board's driver may have shifted a recording's channels cyclically.

        Args:
            total: The number of channels in the recording.
            picked: The channels that the user picked, if any. Those are trusted as they are.
        """
        if not self.board or not self.board.rotates:
            return False
        return bool(picked is None and total == self.board.total)

    def wired(self, total: int, picked: Any = None, shift: int = 0) -> "Layout":
        """Return the layout with each microphone's channel in a given recording.

        Args:
            total: The number of channels in the recording.
            picked: The numbers from 1 of the channels that the user picked, if any.
            shift: By how many places a board's driver has shifted the channels cyclically. It is
                ignored if the user picked channels.
        """
        if picked is not None:
            picked = np.ravel(list(picked) if np.iterable(picked) else picked)

        # An Ambisonic format applies to the picked channels, as if the file had no others.
        if self.name in B_FORMATS:
            if picked is None:
                return self._wired_as_b_format(total)
            layout = self._wired_as_b_format(len(picked))
            assert layout.channels is not None
            return replace(layout, channels=picked[layout.channels - 1])

        # The user's choice overrides any that a file or a board makes.
        if picked is not None:
            return replace(self, channels=picked)
        if self.board and self.name:
            channels = self.board.channels(self.name, total)
            notes = self.notes
            if shift:
                channels = (channels - 1 + shift) % total + 1
                notes += (f"the spare channels show that the driver shifted all by {shift}",)
            return replace(self, channels=channels, notes=notes)
        if self.channels is not None and self.channels.max() > total:
            raise InputError(
                f"the geometry maps a microphone to channel {self.channels.max()}, and the "
                f"recording has {total}; record them all, or pick them with --channels"
            )
        return self


def _body_of(board: Board | None) -> Propagation:
    """Return the propagation of a rigid sphere if the board is such a sphere, or the free field."""
    return RigidSphere() if board and board.is_rigid else DEFAULT


def _layout_of_rig(rig: Rig, path: Path) -> Layout:
    """Return the layout of a calibrated array, which was read from ``path``."""
    board = boards().get(rig.board or "")
    return Layout(
        points=rig.positions,
        notes=(f"took the gains, delays and speed of sound from {path.name}",),
        channels=rig.channels,
        gains=10 ** (-rig.gains_db / 20),
        propagation=_body_of(board),
        name=rig.board if board else None,
        board=board,
        delays=rig.delays,
        speed_of_sound=rig.speed_of_sound,
    )


def layout_of(microphones: Any, unit: str | None = None, variable: str | None = None) -> Layout:
    """Return the layout that ``--mics`` gives.

    Args:
        microphones: A file, the name of a board or of an Ambisonic format, or (M, 3) positions.
            A file is preferred to a board of the same name. None leaves the geometry to the
            recording.
        unit: The unit of the positions, such as "mm". It overrides a geometry file's own, and is
            ignored for a board, a calibration or an Ambisonic format.
        variable: The name of the geometry's variable, in a file of arrays.
    """
    if microphones is None:
        return Layout(None)
    if not isinstance(microphones, str | os.PathLike):
        return Layout(geometry_in_metres(microphones, "m", unit, "the geometry"))

    # If no such file exists, the text may name an Ambisonic format or a board.
    path = Path(microphones)
    name = str(microphones).lower()
    if not path.is_file():
        if name in B_FORMATS:
            return Layout(None, name=name)
        board = boards().get(name)
        if board:
            return Layout(board.positions, propagation=_body_of(board), name=name, board=board)
        if not path.suffix and not path.exists():
            raise InputError(f"{path} does not exist, and is no board; sfd arrays lists the names")

    # A file holds either a calibration or a bare geometry.
    rig = read_rig(path)
    if rig:
        return _layout_of_rig(rig, path)
    positions = read_geometry_with_notes(path, unit, variable)
    return Layout(positions.values, positions.notes, positions.channels, raw=positions.raw)


def microphone_positions(
    microphones: Any, unit: str | None = None, on_body: bool = False
) -> np.ndarray | None:
    """Return the (M, 3) positions in m that ``--mics`` gives, or None if it is None.

    Args:
        microphones: A file, a board's name, or (M, 3) positions.
        unit: The unit of the positions, such as "mm". It overrides a geometry file's own.
        on_body: Whether to accept a board that is a rigid sphere. Otherwise the microphones must
            be in the free field.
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
