"""``sfd decompose``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import decompose, read_recording
from sfd_keras.acoustics.regions import Region
from sfd_keras.analysis.methods import METHODS
from sfd_keras.cli import options
from sfd_keras.cli.options import INTERVAL, PATH, WHOLE_NUMBERS
from sfd_keras.common import files
from sfd_keras.output import reports
from sfd_keras.output.plots import FORMATS


@click.command("decompose")
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=PATH)
@click.option("--mics", "microphones", type=PATH, metavar="FILE", help="The geometry.")
@click.option("--freq", "frequency", type=float, metavar="HZ", help="A tone's frequency.")
@click.option("--band", type=INTERVAL, help="A band in Hz, fitted with one set of positions.")
@click.option("--sources", type=options.COUNT, default="auto", help="How many to find.")
@options.region
@click.option("--speed-of-sound", type=float, help="In m/s.  [default: the file's, or 343]")
@click.option("--calibration", type=PATH, metavar="FILE", help="A factor for each channel.")
@click.option("--sensitivity", type=float, help="Recorded units (V, or full scale) per Pa.")
@click.option("--channels", type=WHOLE_NUMBERS, help="Those that the geometry lists, as 1-64.")
@click.option("--exclude", type=WHOLE_NUMBERS, help="Channels to leave out, from 1, as 2,8.")
@click.option("--time", type=INTERVAL, help="The part to use, in seconds.")
@click.option("--sample-rate", type=float, metavar="HZ", help="If the file does not state it.")
@options.mic_unit
@click.option("--variable", metavar="NAME", help="The data, in a file with several candidates.")
@click.option("--mic-variable", metavar="NAME", help="The geometry, likewise.")
@click.option("--take", type=int, metavar="N", help="Which measurement of a SOFA file.")
@click.option("--conjugate", is_flag=True, help="The spectra use exp(-jωt).")
@click.option("--method", type=click.Choice(["auto", *METHODS]), default="auto")
@options.models
@click.option("--server", metavar="URL", help="Let this TF Serving instance find the positions.")
@click.option("--timeout", type=float, default=30.0, help="Seconds to wait for the server.")
@options.as_json
@click.option("--plot", type=PATH, metavar="FILE", help="Draw the result as PNG, PDF or SVG.")
@click.option("--out", type=PATH, metavar="FILE", help="Save the result as JSON, CSV or NPZ.")
@options.force
def command(
    paths: tuple[Path, ...],
    sources: int | None,
    region: Region | None,
    speed_of_sound: float | None,
    method: str,
    models: Path | None,
    server: str | None,
    timeout: float,
    as_json: bool,
    plot: Path | None,
    out: Path | None,
    force: bool,
    exclude: list[int] | None,
    **reading: Any,
) -> None:
    """Find the sources in a recording.

    FILE is WAV, RF64 or FLAC (one, or one a channel), HDF5, MAT, NPZ, NPY, SOFA or CSV. A geometry
    is CSV, TXT, Acoular's XML, JSON, MAT or NPY, unless the recording holds it.
    """
    inputs = [*paths, reading["microphones"], reading["calibration"]]
    for path, suffixes in ((plot, FORMATS), (out, tuple(reports.WRITERS))):
        if path is not None:
            files.check_writable(path, force, suffixes, inputs)
    measurement = read_recording(paths, exclude=exclude or (), progress=True, **reading)
    result = decompose(
        measurement,
        sources=sources,
        region=region,
        speed_of_sound=speed_of_sound,
        method=method,
        models=models,
        server=server,
        timeout=timeout,
    )
    report = reports.Report(result, tuple(map(str, paths)), measurement.notes)
    click.echo(files.to_json(report.document()) if as_json else report.table(), nl=False)
    if out is not None:
        report.save(out)
        options.say(f"Wrote {out}")
    if plot is not None:
        from sfd_keras.output.plots.decomposition import plot_decomposition

        plot_decomposition(result, measurement, plot)
        options.say(f"Wrote {plot}")
