"""``sfd track``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import track
from sfd_keras.cli import options
from sfd_keras.cli.help import Grouped
from sfd_keras.cli.options import PATH
from sfd_keras.common import files
from sfd_keras.output import tracks
from sfd_keras.output.drawing import FORMATS, draw_tracks


@click.command(
    "track",
    cls=Grouped,
    groups={**options.GROUPS, **options.METHOD_GROUP, "Output": options.OUTPUT_FLAGS},
)
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=PATH)
@options.reading
@click.option("--window", type=float, default=0.5, metavar="S", help="Seconds for each position.")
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

    --sources is the most that sound at once.
    """
    for path, suffixes in ((plot, FORMATS), (out, tuple(tracks.WRITERS))):
        if path is not None:
            files.check_writable(path, force, suffixes, options.inputs(paths, others))
    measurement, search = options.read(paths, others)
    tracking = track(measurement, window=window, **search)
    notes = [note for note in measurement.notes if note not in measurement._choice.notes]
    answer = (
        files.to_json(tracks.document(tracking))
        if as_json
        else tracks.table(tracking, notes, verbose)
    )
    with options.printed_last(answer) as wrote:
        if out is not None:
            tracks.WRITERS[out.suffix.lower()](tracking, out)
            wrote.append(out)
        if plot is not None:
            draw_tracks(tracking, plot)
            wrote.append(plot)
