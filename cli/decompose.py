"""This module is the command ``sfd decompose``, which calls ``sfd.decompose``.

Its files are usually one recording. With ``--each``, every file is a separate recording, or "take",
and the takes are compared in one table.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from sfd_keras import InputError, Measurement, decompose
from sfd_keras.cli import options, own_layers, parsing
from sfd_keras.cli.help import GroupedCommand
from sfd_keras.cli.parsing import PATH
from sfd_keras.common import files, progress
from sfd_keras.models.backgrounds import BACKGROUNDS
from sfd_keras.output import reports, takes
from sfd_keras.output.drawing import FORMATS, draw, draw_takes
from sfd_keras.output.maps import Plane
from sfd_keras.output.photo import Photo, read_photo
from sfd_keras.pipeline.background import AUTO
from sfd_keras.pipeline.calibrator import read_calibrator
from sfd_keras.pipeline.methods import SUMMARIES

#: The exit status if some takes failed, and others did not.
_SOME_FAILED_STATUS = 1
#: The exit status if every take failed, which is the same as for any bad input.
_ALL_FAILED_STATUS = 2

#: A function that reads and decomposes the recording in some files.
_Analyse = Callable[[tuple[Path, ...]], reports.Report]


def _background(text: str, measurement: Measurement, keywords: dict[str, Any]) -> str | Measurement:
    """Return what ``--background`` stands for: the name of a kind, or the recording in a file.

    Args:
        text: The option's value.
        measurement: The sound that is to be decomposed.
        keywords: The command's keywords, with which that sound was read.
    """
    if text in (AUTO, *BACKGROUNDS):
        return text
    if not Path(text).is_file():
        kinds = ", ".join([AUTO, *BACKGROUNDS])
        raise InputError(f"--background {text} is no file; give a recording, or one of {kinds}")

    # The background is read at the measurement's own tone or band, but over all of its length.
    overrides: dict[str, Any] = {"time": None}
    if len(measurement.frequencies) > 1:
        overrides["band"] = keywords["band"] or measurement._choice.leading
    else:
        overrides["frequency"] = measurement.frequencies[0]
        overrides["band"] = None
    background, _ = options.read_measurement((Path(text),), {**keywords, **overrides})
    return background


def _report_one(
    report: reports.Report,
    as_json: bool,
    verbose: bool,
    out: Path | None,
    plot: Path | None,
    photo: Photo | None,
) -> None:
    """Save, draw and print the result of one recording."""
    answer = files.to_json(report.document()) if as_json else report.table(verbose)
    with options.printed_last(answer) as saved:
        if out is not None:
            report.save(out)
            saved.append(out)
        if plot is not None:
            draw(report.result, plot, photo=photo)
            saved.append(plot)
    if photo is not None:
        plane = Plane.of(report.result, photo)
        for warning in plane.warnings(report.result, photo):
            options.say(f"warning: {warning}")


def _analyse_each(
    summaries: takes.TakeSummaries, paths: tuple[Path, ...], analyse: _Analyse
) -> None:
    """Add each take to the summaries. One that cannot be used is noted, and stops no other."""
    with progress.bar("analysing", len(paths), " takes", delay=0) as bar, progress.hushed():
        for path in paths:
            try:
                report = analyse((path,))
                summaries.add(replace(report, held_out=False))
            except InputError as error:
                summaries.fail(path, str(error))
            except MemoryError:
                summaries.fail(path, "out of memory; analyse it alone, with --band or --region")
            bar.update()


def _report_each(
    paths: tuple[Path, ...],
    analyse: _Analyse,
    as_json: bool,
    verbose: bool,
    out: Path | None,
    plot: Path | None,
) -> None:
    """Analyse many takes, and save, draw and print them together."""
    # After Ctrl-C, the takes that were finished are still reported.
    summaries = takes.TakeSummaries()
    is_interrupted = False
    try:
        _analyse_each(summaries, paths, analyse)
    except KeyboardInterrupt:
        if not summaries.documents:
            raise
        is_interrupted = True
        done_count = len(summaries.documents) + len(summaries.failures)
        for path in paths[done_count:]:
            summaries.fail(path, "interrupted before it was analysed")

    # Save and print what there is, and only then give the exit status.
    answer = files.to_json(summaries.document()) if as_json else summaries.text(verbose)
    with options.printed_last(answer) as saved:
        if out is not None:
            summaries.save(out)
            saved.append(out)
        if plot is not None and summaries.documents:
            draw_takes(summaries, plot)
            saved.append(plot)
    if is_interrupted:
        raise KeyboardInterrupt

    # The table names the failures itself, but JSON may go unseen into a file.
    if as_json:
        for failure in summaries.failure_lines:
            options.say(f"failed: {failure}")
    if summaries.failures:
        sys.exit(_SOME_FAILED_STATUS if summaries.documents else _ALL_FAILED_STATUS)


@click.command(
    "decompose",
    cls=GroupedCommand,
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
@click.option(
    "--conjugate", is_flag=True, help="The file's spectra were made with time going as exp(-jωt)."
)
@options.search
@options.directivity
@options.transfer
@click.option(
    "--background",
    default=AUTO,
    metavar="KIND|FILE",
    help=f"What is heard besides the sources: {', '.join(BACKGROUNDS)} (diagonal removal), or a "
    "recording of it alone.",
)
@click.option(
    "--method",
    type=click.Choice(["auto", *SUMMARIES]),
    default="auto",
    metavar="NAME",
    help=f"How the sources are found: auto, which suits the data, or {', '.join(SUMMARIES)}.",
)
@options.models
@own_layers.option
@click.option("--server", metavar="URL", help="Let this TF Serving instance find the positions.")
@click.option(
    "--timeout", type=float, default=30.0, help="Seconds to wait for each answer from --server."
)
@options.as_json
@options.plot
@click.option(
    "--out",
    type=PATH,
    metavar="FILE",
    help="Save the result as JSON, CSV or NPZ, or the turns as RTTM.",
)
@click.option(
    "--photo",
    type=PATH,
    metavar="FILE",
    help="A photograph of the source plane, to go under the maps of --plot.",
)
@click.option(
    "--photo-area",
    type=parsing.AREA,
    help="The photograph's left, right, bottom and top edges, in m.",
)
@click.option(
    "--each",
    is_flag=True,
    help="Treat each FILE as a take of its own, and compare them in one table and plot.",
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

    FILE is WAV, RF64 or FLAC (one file, or one for each channel), HDF5, MAT, NPZ, NPY, SOFA or CSV.
    The geometry is CSV, TXT, Acoular's XML, JSON, MAT or NPY, unless the recording holds it.
    """
    # Refuse what can be refused before the slow work begins.
    if plot is None and (photo or photo_area):
        raise InputError("a photograph is drawn only under a map; add --plot report.html")
    if each and photo is not None:
        raise InputError("a comparison of takes has no map; drop --photo, or --each")
    inputs = [*options.input_files(paths, others), Path(background), photo]
    if plot is not None:
        files.check_writable(plot, force, FORMATS, inputs)
    if out is not None:
        suffixes = takes.SUFFIXES if each else tuple(reports.WRITERS)
        files.check_writable(out, force, suffixes, inputs)
    picture = read_photo(photo, photo_area)

    def analyse(take: tuple[Path, ...]) -> reports.Report:
        """Return the report on the recording in some files."""
        measurement, search = options.read_measurement(take, others)
        search["background"] = _background(background, measurement, others)
        result = decompose(
            measurement, method=method, models=models, server=server, timeout=timeout, **search
        )
        # The held-out SDR says how well the fitted field predicts left-out microphones. It needs a
        # phase-coherent fit, which is what ``_turns`` being None means.
        has_held_out = result._turns is None
        names = tuple(map(str, take))
        return reports.Report(result, names, measurement.notes, held_out=has_held_out)

    if each:
        # A calibrator that cannot be used is reported once, and not once for each take.
        read_calibrator(others["calibrator"], others["calibrator_level"], others["sample_rate"])
        _report_each(paths, analyse, as_json, verbose, out, plot)
    else:
        _report_one(analyse(paths), as_json, verbose, out, plot, picture)
