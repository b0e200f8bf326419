"""``sfd calibrate``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import calibrate
from sfd_keras.cli import options
from sfd_keras.cli.help import Grouped
from sfd_keras.common import files
from sfd_keras.output.calibration import table


@click.command(
    "calibrate",
    cls=Grouped,
    groups={**options.GROUPS, "The source": "--at", "Output": options.OUTPUT_FLAGS},
)
@click.argument("takes", metavar="TAKE...", nargs=-1, required=True, type=options.PATH)
@options.reading
@options.frequency
@click.option("--speed-of-sound", type=float, help="What it is thought to be, in m/s.")
@click.option("--at", type=options.PATH, metavar="FILE", help="Its place in each take, if known.")
@click.option("--out", type=options.PATH, metavar="FILE", help="A JSON file, for --mics.")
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
    options.say(f"Wrote {given['out']}" if "out" in given else "Nothing was saved; give --out")
