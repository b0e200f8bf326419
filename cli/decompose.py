"""``sfd decompose``."""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from sfd_keras import InputError, Measurement, decompose
from sfd_keras.cli import options, own_layers
from sfd_keras.cli.help import Grouped
from sfd_keras.cli.options import PATH
from sfd_keras.common import files, progress
from sfd_keras.models.backgrounds import BACKGROUNDS
from sfd_keras.output import reports, takes
from sfd_keras.output.drawing import FORMATS, draw, draw_takes
from sfd_keras.output.maps import Plane
from sfd_keras.output.photo import read_photo
from sfd_keras.pipeline.background import AUTO
from sfd_keras.pipeline.calibrator import read_calibrator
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


def _analyse_each(
    found: takes.TakeSummaries, paths: tuple[Path, ...], analyse: Callable[..., reports.Report]
) -> None:
    """Add each take to those ``found``. One that cannot be used is named, and stops no other."""
    with progress.bar("analysing", len(paths), " takes", delay=0) as bar, progress.hushed():
        for path in paths:
            try:
                found.add(replace(analyse(path), held_out=False))
            except InputError as error:
                found.fail(path, str(error))
            except MemoryError:
                found.fail(path, "out of memory; analyse it alone, with --band or --region")
            bar.update()


def _report_each(
    paths: tuple[Path, ...],
    analyse: Callable[..., reports.Report],
    as_json: bool,
    verbose: bool,
    out: Path | None,
    plot: Path | None,
) -> None:
    """Print and save many takes. After Ctrl-C, those that were finished still are."""
    found = takes.TakeSummaries()
    is_interrupted = False
    try:
        _analyse_each(found, paths, analyse)
    except KeyboardInterrupt:
        if not found.documents:
            raise
        is_interrupted = True
        for path in paths[len(found.documents) + len(found.failures) :]:
            found.fail(path, "interrupted before it was analysed")

    # Save and print what there is, and only then give the exit status.
    answer = files.to_json(found.document()) if as_json else found.text(verbose)
    with options.printed_last(answer) as wrote:
        if out is not None:
            found.save(out)
            wrote.append(out)
        if plot is not None and found.documents:
            draw_takes(found, plot)
            wrote.append(plot)
    if is_interrupted:
        raise KeyboardInterrupt
    for failure in found.failed if as_json else ():
        options.say(f"failed: {failure}")
    if found.failures:
        sys.exit(1 if found.documents else 2)


@click.command(
    "decompose",
    cls=Grouped,
    groups={
        **options.GROUPS,
        "The method": "--method --models --server --timeout",
        "Output": f"--each {options.OUTPUT_FLAGS}",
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
@own_layers.option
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
@click.option(
    "--photo", type=PATH, metavar="FILE", help="A picture of the source plane, for --plot."
)
@click.option(
    "--photo-area", type=options.AREA, help="Its left, right, bottom and top edges, in m."
)
@click.option(
    "--each", is_flag=True, help="Each FILE is a take of its own; one table and plot for all."
)
@options.verbose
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
    photo: Path | None,
    photo_area: Any,
    each: bool,
    verbose: bool,
    force: bool,
    **others: Any,
) -> None:
    """Find the sources in a recording.

    FILE is WAV, RF64 or FLAC (one, or one a channel), HDF5, MAT, NPZ, NPY, SOFA or CSV. A geometry
    is CSV, TXT, Acoular's XML, JSON, MAT or NPY, unless the recording holds it.
    """
    if plot is None and (photo or photo_area):
        raise InputError("a photograph is drawn only under a map; add --plot report.html")
    if each and photo is not None:
        raise InputError("a comparison of takes has no map; drop --photo, or --each")
    read = [*options.inputs(paths, others), Path(background), photo]
    for path, suffixes in (
        (plot, FORMATS),
        (out, takes.SUFFIXES if each else tuple(reports.WRITERS)),
    ):
        if path is not None:
            files.check_writable(path, force, suffixes, read)
    picture = read_photo(photo, photo_area)

    def analyse(*take: Path) -> reports.Report:
        measurement, search = options.read(take, others)
        search["background"] = _background(background, measurement, others)
        result = decompose(
            measurement, method=method, models=models, server=server, timeout=timeout, **search
        )
        return reports.Report(
            result, tuple(map(str, take)), measurement.notes, result._turns is None
        )

    if each:
        # A calibrator that cannot be used is one fault, and not one of each take.
        read_calibrator(others["calibrator"], others["calibrator_level"], others["sample_rate"])
        _report_each(paths, analyse, as_json, verbose, out, plot)
        return
    report = analyse(*paths)
    with options.printed_last(
        files.to_json(report.document()) if as_json else report.table(verbose)
    ) as wrote:
        if out is not None:
            report.save(out)
            wrote.append(out)
        if plot is not None:
            draw(report.result, plot, photo=picture)
            wrote.append(plot)
    if picture is not None:
        for warning in Plane.of(report.result, picture).warnings(report.result, picture):
            options.say(f"warning: {warning}")
