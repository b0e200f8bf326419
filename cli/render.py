"""This module is the command ``sfd render``, which calls ``sfd.render``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import render
from sfd_keras.cli import options, parsing
from sfd_keras.cli.help import GroupedCommand
from sfd_keras.cli.parsing import PATH
from sfd_keras.common import files
from sfd_keras.output.table import table

#: The keywords that ``render`` takes itself. The others say how to read and search the recording.
_RENDER_KEYWORDS = ("at", "hrtf", "facing", "mute", "reverberation", "ambisonics", "force")


@click.command(
    "render",
    cls=GroupedCommand,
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
    "--at",
    type=parsing.PLACES,
    required=True,
    help="Where to listen, in m: a point, or a file of points that each get a channel.",
)
@click.option(
    "--reverberation/--no-reverberation",
    default=None,
    help="Render the whole field with the room's part, or the sources alone.  "
    "[default: the whole field for impulse responses]",
)
@click.option("--ambisonics", type=int, metavar="N", help="Write AmbiX (ACN, SN3D) of this order.")
@click.option(
    "--hrtf",
    type=PATH,
    metavar="FILE.sofa",
    help="Write the two ears of a head with these head-related responses.",
)
@click.option(
    "--facing",
    type=float,
    default=0.0,
    metavar="DEG",
    help="The azimuth that the head or the Ambisonic microphone faces.",
)
@click.option(
    "--mute",
    type=parsing.WHOLE_NUMBERS,
    default=(),
    show_default=False,
    help="The numbers of sources to leave out, as 1,3.",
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
    rendering = {key: others.pop(key) for key in _RENDER_KEYWORDS}
    files.check_writable(out, rendering["force"], (".wav",), options.input_files(paths, others))
    measurement, search = options.read_measurement(paths, others)
    result = render(measurement, out, **rendering, **search)

    # The held-out SDR says how well the field predicts left-out microphones. It is printed for
    # impulse responses, and wherever the rendering has left it in the cache of ``held_out_db``.
    has_held_out = "held_out_db" in vars(result) or bool(result._response_field)
    answer = table(result, measurement.notes, held_out=has_held_out, is_verbose=verbose)
    click.echo(answer, nl=False)
    options.say(f"Wrote {out}")
