"""``sfd separate``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import separate
from sfd_keras.api.listen import SUMMARY, source_paths
from sfd_keras.cli import options
from sfd_keras.cli.help import Grouped
from sfd_keras.cli.options import PATH
from sfd_keras.common import files
from sfd_keras.output.drawing import FORMATS, draw
from sfd_keras.output.table import table


@click.command(
    "separate",
    cls=Grouped,
    groups={
        "The listener": "--toward",
        **options.GROUPS,
        **options.METHOD_GROUP,
        "Output": options.OUTPUT_FLAGS,
    },
)
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=PATH)
@click.argument("out", type=PATH)
@click.option(
    "--toward",
    type=options.DIRECTION,
    multiple=True,
    help="Listen only there, in degrees. Repeatable.",
)
@options.reading
@options.frequency
@options.search
@options.recording_method
@options.models
@options.directivity
@options.plot
@options.verbose
@options.force
def command(
    paths: tuple[Path, ...],
    out: Path,
    toward: tuple,
    plot: Path | None,
    verbose: bool,
    force: bool,
    **others: Any,
) -> None:
    """Write each source as its own WAV file.

    The folder OUT gets source1.wav, source2.wav and so on, as the first microphone heard them, and
    sources.json. With --plot view.html, the page has a player for each source.
    """
    files.check_reachable(out)
    if plot is not None and (out.exists() or plot.parent != out or plot.suffix not in FORMATS):
        files.check_writable(plot, force, FORMATS, options.inputs(paths, others))
    directions = list(toward) or None
    measurement, search = options.read(paths, others)
    result = separate(measurement, out, toward=directions, force=force, **search)
    written = source_paths(out, result, directions)
    with options.printed_last(table(result, measurement.notes, is_verbose=verbose)) as wrote:
        if plot is not None:
            draw(result, plot, written)
            wrote.append(plot)
    options.say(f"Wrote {', '.join(path.name for path in written)} and {SUMMARY} in {out}")
