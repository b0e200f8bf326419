"""This module is the command ``sfd evaluate``, which runs the studies of ``sfd.evaluate``."""

from typing import Any

import click

from sfd_keras.api.evaluate import run_audio_study, run_study
from sfd_keras.cli import options, own_layers, parsing
from sfd_keras.cli.parsing import PATH
from sfd_keras.common import files, limits
from sfd_keras.evaluation import tables
from sfd_keras.evaluation.audio_study import METHODS as AUDIO_METHODS
from sfd_keras.evaluation.scores import BOUND
from sfd_keras.pipeline.methods import METHODS


def _evaluate_recordings(keywords: dict[str, Any], as_json: bool) -> None:
    """Run and print the study for recordings, which refuses any typed option that is not for it."""
    study, rows = run_audio_study(**options.typed_by_user(keywords), progress=True)
    answer = files.to_json(study.document(rows)) if as_json else study.text(rows)
    click.echo(answer, nl=False)


def _evaluate_snapshots(keywords: dict[str, Any], as_json: bool) -> None:
    """Run and print the study for snapshots."""
    study, rows = run_study(**options.with_geometry(keywords), progress=True)
    answer = files.to_json(tables.document(study, rows)) if as_json else tables.text(study, rows)
    click.echo(answer, nl=False)
    if keywords["plot"] is not None:
        options.say(f"Wrote the figures and their numbers to {keywords['plot']}")


@click.command("evaluate")
@click.option(
    "--audio", is_flag=True, help="Score the methods for recordings, on talkers in simulated rooms."
)
@click.option(
    "--speech",
    type=PATH,
    metavar="DIR",
    help="With --audio, a folder of dry speech in place of synthetic voices.",
)
@options.frequencies
@options.data
@click.option(
    "--sources",
    type=parsing.COUNTS,
    help="Source counts. auto has 1 to 4 sources, which the methods must count.  "
    "[default: 1,2, or the set's]",
)
@click.option("--snr", type=parsing.NUMBERS, help="Signal-to-noise ratios in dB.  [default: 20,40]")
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="NAME,...",
    help=f"The methods to score, of {', '.join(METHODS)}, {BOUND}; or with --audio of "
    f"{', '.join(AUDIO_METHODS)}.  [default: all that are available]",
)
@click.option(
    "--scenes",
    type=click.IntRange(1, limits.SCENES),
    metavar="N",
    help="How many scenes to score on.  [default: 1000, or 100 in rooms, or 60 with --audio]",
)
@click.option(
    "--t60", type=float, metavar="S", help="Put the scenes in rooms with this reverberation time."
)
@options.seed
@options.setup
@options.transfer
@options.imperfections
@options.models
@own_layers.option
@options.as_json
@click.option(
    "--plot",
    type=PATH,
    metavar="DIR",
    help="Write the figures in this folder, with their numbers as CSV files.",
)
@options.force
def command(audio: bool, as_json: bool, **others: Any) -> None:
    """Compare the methods, your own models and the bound on the same scenes."""
    if audio:
        _evaluate_recordings(others, as_json)
    else:
        _evaluate_snapshots(others, as_json)
