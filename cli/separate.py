"""This module is the command ``sfd separate``, which calls ``sfd.separate``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import separate
from sfd_keras.api.listen import SUMMARY, source_paths
from sfd_keras.cli import options, parsing
from sfd_keras.cli.help import GroupedCommand
from sfd_keras.cli.parsing import PATH
from sfd_keras.common import files
from sfd_keras.output.drawing import FORMATS, draw
from sfd_keras.output.table import table


@click.command(
    "separate",
    cls=GroupedCommand,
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
    type=parsing.DIRECTION,
    multiple=True,
    help="Write only the sound from this azimuth, with any elevation, in degrees. Repeatable.",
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
    toward: tuple[tuple[float, ...], ...],
    plot: Path | None,
    verbose: bool,
    force: bool,
    **others: Any,
) -> None:
    """Write each source as its own WAV file.

    The folder OUT gets source1.wav, source2.wav and so on, as the first microphone heard them, and
    sources.json. With --plot view.html, the page has a player for each source.
    """
    # A plot may go in the folder that is yet to be made. ``check_writable`` would refuse a missing
    # folder, so it is skipped for such a plot if the plot's suffix is known.
    files.check_reachable(out)
    if plot is not None:
        is_in_new_folder = not out.exists() and plot.parent == out
        if not is_in_new_folder or plot.suffix not in FORMATS:
            files.check_writable(plot, force, FORMATS, options.input_files(paths, others))

    directions = list(toward) or None
    measurement, search = options.read_measurement(paths, others)
    result = separate(measurement, out, toward=directions, force=force, **search)

    # An HTML page gets the sources' files, so that it can play them.
    wav_paths = source_paths(out, result, directions)
    with options.printed_last(table(result, measurement.notes, is_verbose=verbose)) as saved:
        if plot is not None:
            draw(result, plot, wav_paths)
            saved.append(plot)
    names = ", ".join(path.name for path in wav_paths)
    options.say(f"Wrote {names} and {SUMMARY} in {out}")
