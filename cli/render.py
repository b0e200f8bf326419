"""``sfd render``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import render
from sfd_keras.cli import options
from sfd_keras.cli.help import Grouped
from sfd_keras.cli.options import PATH
from sfd_keras.common import files
from sfd_keras.output.table import table

_OWN = ("at", "hrtf", "facing", "mute", "reverberation", "ambisonics", "force")


@click.command(
    "render",
    cls=Grouped,
    groups={
        "The listener": (
            "--at --reverberation --no-reverberation --ambisonics --hrtf --facing --mute"
        ),
        **options.GROUPS,
        **options.METHOD_GROUP,
        "Output": options.OUTPUT_FLAGS,
    },
)
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=PATH)
@click.argument("out", metavar="OUT.wav", type=PATH)
@click.option(
    "--at", type=options.PLACES, required=True, help="Where to listen, in m; a channel a point."
)
@click.option(
    "--reverberation/--no-reverberation",
    default=None,
    help="The whole field, not the sources alone.  [default: on for responses]",
)
@click.option("--ambisonics", type=int, metavar="N", help="Write AmbiX of this order.")
@click.option("--hrtf", type=PATH, metavar="FILE.sofa", help="Hear it with this head's two ears.")
@click.option("--facing", type=float, default=0.0, metavar="DEG", help="The listener's azimuth.")
@click.option(
    "--mute",
    type=options.WHOLE_NUMBERS,
    default=(),
    show_default=False,
    help="Sources to leave out, as 1,3.",
)
@options.reading
@options.frequency
@options.take
@options.search
@options.recording_method
@options.models
@options.directivity
@options.verbose
@options.force
def command(paths: tuple[Path, ...], out: Path, verbose: bool, **others: Any) -> None:
    """Write what microphones or a head would hear at any points, or the responses there."""
    own = {key: others.pop(key) for key in _OWN}
    files.check_writable(out, own["force"], (".wav",), options.inputs(paths, others))
    measurement, search = options.read(paths, others)
    result = render(measurement, out, **own, **search)
    click.echo(
        table(
            result,
            measurement.notes,
            held_out="held_out_db" in vars(result) or bool(result._response_field),
            is_verbose=verbose,
        ),
        nl=False,
    )
    options.say(f"Wrote {out}")
