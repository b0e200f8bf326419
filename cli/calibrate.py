"""This module is the command ``sfd calibrate``, which calls ``sfd.calibrate``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import calibrate
from sfd_keras.cli import options
from sfd_keras.cli.help import GroupedCommand
from sfd_keras.cli.parsing import PATH
from sfd_keras.common import files
from sfd_keras.output.calibration import table


@click.command(
    "calibrate",
    cls=GroupedCommand,
    groups={**options.GROUPS, "The source": "--at", "Output": options.OUTPUT_FLAGS},
)
@click.argument("takes", metavar="TAKE...", nargs=-1, required=True, type=PATH)
@options.reading
@options.frequency
@click.option(
    "--speed-of-sound", type=float, help="What the speed of sound is thought to be, in m/s."
)
@click.option(
    "--at", type=PATH, metavar="FILE", help="A file with the source's place in each take, if known."
)
@click.option(
    "--out",
    type=PATH,
    metavar="FILE",
    help="Save the calibration as a JSON file, which any command takes as --mics.",
)
@options.as_json
@options.force
def command(takes: tuple[Path, ...], as_json: bool, **others: Any) -> None:
    """Find an array's gains, delays and positions, and the speed of sound.

    Each TAKE is a file of one small source, such as a loudspeaker that plays noise, held still
    somewhere else. Eight from all sides of the microphones are enough, in a room too.
    """
    given = {key: value for key, value in others.items() if value is not None}
    document = calibrate(takes, progress=True, **given)
    click.echo(files.to_json(document) if as_json else table(document), nl=False)
    if "out" in given:
        options.say(f"Wrote {given['out']}")
    else:
        options.say("Nothing was saved; give --out")
