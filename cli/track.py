"""This module is the command ``sfd track``, which calls ``sfd.track``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import track
from sfd_keras.cli import options
from sfd_keras.cli.help import GroupedCommand
from sfd_keras.cli.parsing import PATH
from sfd_keras.common import files
from sfd_keras.output import tracks
from sfd_keras.output.drawing import FORMATS, draw_tracks


@click.command(
    "track",
    cls=GroupedCommand,
    groups={**options.GROUPS, **options.METHOD_GROUP, "Output": options.OUTPUT_FLAGS},
)
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=PATH)
@options.reading
@click.option(
    "--window",
    type=float,
    default=0.5,
    metavar="S",
    help="The seconds of sound from which each point of a track comes.",
)
@options.search
@options.recording_method
@options.models
@options.as_json
@options.plot
@click.option(
    "--out", type=PATH, metavar="FILE", help="Save the tracks as JSON or CSV, or the turns as RTTM."
)
@options.verbose
@options.force
def command(
    paths: tuple[Path, ...],
    window: float,
    as_json: bool,
    plot: Path | None,
    out: Path | None,
    verbose: bool,
    force: bool,
    **others: Any,
) -> None:
    """Follow talkers and other passing sounds through a recording.

    --sources is the most sources that sound at once.
    """
    # Refuse an output that cannot be written before the slow work begins.
    inputs = options.input_files(paths, others)
    if plot is not None:
        files.check_writable(plot, force, FORMATS, inputs)
    if out is not None:
        files.check_writable(out, force, tuple(tracks.WRITERS), inputs)

    measurement, search = options.read_measurement(paths, others)
    tracking = track(measurement, window=window, **search)

    # The reader's notes on which tone or band it chose do not concern the tracks.
    notes = [note for note in measurement.notes if note not in measurement._choice.notes]
    if as_json:
        answer = files.to_json(tracks.document(tracking))
    else:
        answer = tracks.table(tracking, notes, verbose)
    with options.printed_last(answer) as saved:
        if out is not None:
            write = tracks.WRITERS[out.suffix.lower()]
            write(tracking, out)
            saved.append(out)
        if plot is not None:
            draw_tracks(tracking, plot)
            saved.append(plot)
