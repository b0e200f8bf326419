"""``sfd decompose``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import decompose
from sfd_keras.analysis.methods import SUMMARIES
from sfd_keras.cli import options
from sfd_keras.cli.help import Grouped
from sfd_keras.cli.options import PATH
from sfd_keras.common import files
from sfd_keras.output import reports
from sfd_keras.output.drawing import FORMATS, draw


@click.command(
    "decompose",
    cls=Grouped,
    groups={
        **options.GROUPS,
        "The method": "--method --models --server --timeout",
        "Output": options.OUTPUT_FLAGS,
    },
    tables={
        "Methods": {
            "auto": "The best of those below for the data. Leave it so",
            **SUMMARIES,
        }
    },
)
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=PATH)
@options.reading
@click.option("--freq", "frequency", type=float, metavar="HZ", help="A tone's frequency.")
@click.option("--take", type=int, metavar="N", help="Which measurement of a SOFA file.")
@click.option("--conjugate", is_flag=True, help="The spectra use exp(-jωt).")
@options.search
@click.option(
    "--method",
    type=click.Choice(["auto", *SUMMARIES]),
    default="auto",
    metavar="NAME",
    help="See below.",
)
@options.models
@click.option("--server", metavar="URL", help="Let this TF Serving instance find the positions.")
@click.option("--timeout", type=float, default=30.0, help="Seconds to wait for the server.")
@options.as_json
@options.plot
@click.option("--out", type=PATH, metavar="FILE", help="Save the result as JSON, CSV or NPZ.")
@options.force
def command(
    paths: tuple[Path, ...],
    method: str,
    models: Path | None,
    server: str | None,
    timeout: float,
    as_json: bool,
    plot: Path | None,
    out: Path | None,
    force: bool,
    **others: Any,
) -> None:
    """Find the sources in a recording.

    FILE is WAV, RF64 or FLAC (one, or one a channel), HDF5, MAT, NPZ, NPY, SOFA or CSV. A geometry
    is CSV, TXT, Acoular's XML, JSON, MAT or NPY, unless the recording holds it.
    """
    for path, suffixes in ((plot, FORMATS), (out, tuple(reports.WRITERS))):
        if path is not None:
            files.check_writable(path, force, suffixes, options.inputs(paths, others))
    measurement, search = options.read(paths, others)
    result = decompose(
        measurement, method=method, models=models, server=server, timeout=timeout, **search
    )
    report = reports.Report(result, tuple(map(str, paths)), measurement.notes)
    click.echo(files.to_json(report.document()) if as_json else report.table(), nl=False)
    if out is not None:
        report.save(out)
        options.say(f"Wrote {out}")
    if plot is not None:
        draw(result, plot)
        options.say(f"Wrote {plot}")
