"""``sfd decompose``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import InputError, Measurement, decompose
from sfd_keras.cli import options
from sfd_keras.cli.help import Grouped
from sfd_keras.cli.options import PATH
from sfd_keras.common import files
from sfd_keras.models.backgrounds import BACKGROUNDS
from sfd_keras.output import reports
from sfd_keras.output.drawing import FORMATS, draw
from sfd_keras.pipeline.background import AUTO
from sfd_keras.pipeline.methods import SUMMARIES


def _background(given: str, measurement: Measurement, others: dict[str, Any]) -> str | Measurement:
    """A kind's name, or the recording in that file, read as the measurement was."""
    if given in (AUTO, *BACKGROUNDS):
        return given
    if not Path(given).is_file():
        kinds = ", ".join([AUTO, *BACKGROUNDS])
        raise InputError(f"--background {given} is no file; give a recording, or one of {kinds}")
    hertz = measurement.frequencies
    wanted: dict[str, Any] = {"frequency": hertz[0], "band": None}
    if len(hertz) > 1:
        wanted = {"band": others["band"] or measurement._choice.leading}
    return options.read((Path(given),), {**others, **wanted, "time": None})[0]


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
@options.frequency
@options.take
@click.option("--conjugate", is_flag=True, help="The spectra use exp(-jωt).")
@options.search
@options.directivity
@options.transfer
@click.option(
    "--background",
    default=AUTO,
    metavar="KIND|FILE",
    help=f"What else is heard: {', '.join(BACKGROUNDS)} (diagonal removal), or a recording of it.",
)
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
@click.option(
    "--out",
    type=PATH,
    metavar="FILE",
    help="Save the result as JSON, CSV or NPZ, or the turns as RTTM.",
)
@options.force
def command(
    paths: tuple[Path, ...],
    background: str,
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
            files.check_writable(
                path, force, suffixes, [*options.inputs(paths, others), Path(background)]
            )
    measurement, search = options.read(paths, others)
    search["background"] = _background(background, measurement, others)
    result = decompose(
        measurement, method=method, models=models, server=server, timeout=timeout, **search
    )
    report = reports.Report(
        result, tuple(map(str, paths)), measurement.notes, result.activity_s is None
    )
    click.echo(files.to_json(report.document()) if as_json else report.table(), nl=False)
    if out is not None:
        report.save(out)
        options.say(f"Wrote {out}")
    if plot is not None:
        draw(result, plot)
        options.say(f"Wrote {plot}")
