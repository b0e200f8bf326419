"""This module is the command ``sfd arrays``, which lists the arrays that are known by name.

A "board" is such a commercial array.
"""

import click

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.boards import Board, boards
from sfd_keras.acoustics.units import MM_PER_M
from sfd_keras.common.text import aligned_table
from sfd_keras.io.b_format import B_FORMATS

_HEADER = ["name", "what it is", "channels", "shape and width"]
#: The shape of a board that is not a rigid sphere, by the number of dimensions that it spans.
_OPEN_SHAPES = {1: "line", 2: "flat"}


def _board_row(name: str, board: Board) -> list[str]:
    """Return a board's cells under the ``_HEADER``."""
    count = len(board.positions)
    last_channel = board.first + count - 1
    channels = f"{board.first}-{last_channel} of {board.total or count}"
    array = array_of(board.positions)
    shape = "rigid sphere" if board.is_rigid else _OPEN_SHAPES[array.dimensions]
    width_mm = MM_PER_M * array.aperture
    return [name, board.title, channels, f"{shape}, {width_mm:.0f} mm"]


@click.command("arrays")
def command() -> None:
    """List the boards, spheres and Ambisonic formats that --mics knows by name."""
    rows = [_board_row(name, board) for name, board in boards().items()]
    rows += [[name, title, "4, 9, 16 ...", ""] for name, title in B_FORMATS.items()]
    click.echo(aligned_table(_HEADER, rows, left=len(_HEADER)))
    click.echo("\nNone was tried on the hardware: check yours with a talker at a known angle.")
