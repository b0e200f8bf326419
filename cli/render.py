"""``sfd render``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import render
from sfd_keras.cli import options
from sfd_keras.cli.help import Grouped
from sfd_keras.cli.options import PATH
from sfd_keras.output.table import table

_OWN = ("at", "hrtf", "facing", "mute", "force")


@click.command(
    "render",
    cls=Grouped,
    groups={
        "The listener": "--at --hrtf --facing --mute",
        **options.GROUPS,
        "Output": options.OUTPUT_FLAGS,
    },
)
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=PATH)
@click.argument("out", metavar="OUT.wav", type=PATH)
@click.option("--at", type=options.POINT, required=True, help="Where to listen, in m.")
@click.option("--hrtf", type=PATH, metavar="FILE.sofa", help="Hear it with this head's two ears.")
@click.option("--facing", type=float, default=0.0, metavar="DEG", help="The head's azimuth.")
@click.option(
    "--mute",
    type=options.WHOLE_NUMBERS,
    default=(),
    show_default=False,
    help="Sources to leave out, as 1,3.",
)
@options.reading
@options.frequency
@options.search
@options.force
def command(paths: tuple[Path, ...], out: Path, **others: Any) -> None:
    """Write what a microphone or a head would hear at any point."""
    own = {key: others.pop(key) for key in _OWN}
    measurement, search = options.read(paths, others)
    click.echo(table(render(measurement, out, **own, **search), measurement.notes), nl=False)
    options.say(f"Wrote {out}")
