"""``sfd arrays``."""

import click

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.boards import boards
from sfd_keras.common.text import columns
from sfd_keras.io.b_format import B_FORMATS


@click.command("arrays")
def command() -> None:
    """List the boards, spheres and Ambisonic formats that --mics knows by name."""
    rows = []
    for name, board in boards().items():
        count, array = len(board.positions), array_of(board.positions)
        shape = "rigid sphere" if board.is_rigid else ("line", "flat")[array.dimensions - 1]
        used = f"{board.first}-{board.first + count - 1} of {board.total or count}"
        rows.append([name, board.title, used, f"{shape}, {1e3 * array.aperture:.0f} mm"])
    rows += [[name, title, "4, 9, 16 ...", ""] for name, title in B_FORMATS.items()]
    click.echo(columns(["name", "what it is", "channels", "shape and width"], rows, left=4))
    click.echo("\nNone was tried on the hardware: check yours with a talker at a known angle.")
