"""``sfd evaluate``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras.analysis.methods import METHODS
from sfd_keras.cli import options
from sfd_keras.common import files, limits
from sfd_keras.evaluation import tables
from sfd_keras.evaluation.study import BOUND, Study


@click.command("evaluate")
@click.option("--freq", type=options.NUMBERS, default="500", help="In Hz: 500, or 100:900:100.")
@click.option("--sources", type=options.WHOLE_NUMBERS, default="1,2", help="Source counts.")
@click.option("--snr", type=options.NUMBERS, default="20,40", help="In dB.")
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="NAME,...",
    help=f"Of {', '.join(METHODS)}, {BOUND}.  [default: all that are available]",
)
@click.option("--scenes", type=click.IntRange(1, limits.SCENES), default=1000, metavar="N")
@options.seed
@options.setting
@options.models
@options.as_json
@click.option("--plot", type=options.PATH, metavar="DIR", help="Write the figures, and CSV files.")
@options.force
def command(
    freq: list[float],
    sources: list[int],
    snr: list[float],
    methods: tuple[str, ...],
    scenes: int,
    seed: int,
    models: Path | None,
    as_json: bool,
    plot: Path | None,
    force: bool,
    **setting: Any,
) -> None:
    """Compare the methods and the bound on the same simulated scenes."""
    names = [name.strip() for listed in methods for name in listed.split(",")]
    study = Study.plan(options.settings(freq, **setting), sources, snr, names, scenes, seed, models)
    if plot is not None:
        from sfd_keras.evaluation.figures import check_folder, plot_study

        check_folder(plot, force)
    rows = study.run(progress=True)
    document = tables.document(study, rows)
    click.echo(files.to_json(document) if as_json else tables.text(study, rows), nl=False)
    if plot is not None:
        plot_study(study, rows, plot)
        options.say(f"Wrote the figures and their numbers to {plot}")
