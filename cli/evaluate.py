"""``sfd evaluate``."""

from typing import Any

import click

from sfd_keras.api.evaluate import run_audio_study, run_study
from sfd_keras.cli import options, own_layers
from sfd_keras.common import files, limits
from sfd_keras.evaluation import tables
from sfd_keras.evaluation.audio_study import METHODS as AUDIO_METHODS
from sfd_keras.evaluation.scores import BOUND
from sfd_keras.pipeline.methods import METHODS


@click.command("evaluate")
@click.option("--audio", is_flag=True, help="Score the methods for recordings, on talkers.")
@click.option("--speech", type=options.PATH, metavar="DIR", help="With --audio: dry voices to use.")
@options.frequencies
@options.data
@click.option(
    "--sources",
    type=options.COUNTS,
    help="Counts, or auto: 1 to 4, with none given.  [default: 1,2, or the set's]",
)
@click.option("--snr", type=options.NUMBERS, help="In dB.  [default: 20,40]")
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="NAME,...",
    help=f"Of {', '.join(METHODS)}, {BOUND}; with --audio of {', '.join(AUDIO_METHODS)}.  "
    "[default: all that are available]",
)
@click.option(
    "--scenes",
    type=click.IntRange(1, limits.SCENES),
    metavar="N",
    help="[default: 1000, or 100 in rooms, or 60 with --audio]",
)
@click.option("--t60", type=float, metavar="S", help="In rooms with this reverberation time.")
@options.seed
@options.setup
@options.transfer
@options.imperfections
@options.models
@own_layers.option
@options.as_json
@click.option("--plot", type=options.PATH, metavar="DIR", help="Write the figures, and CSV files.")
@options.force
def command(audio: bool, as_json: bool, **others: Any) -> None:
    """Compare the methods, your own models and the bound on the same scenes."""
    if audio:
        talks, scores = run_audio_study(**options.stated(others), progress=True)
        click.echo(
            files.to_json(talks.document(scores)) if as_json else talks.text(scores), nl=False
        )
        return
    study, rows = run_study(**options.with_geometry(others), progress=True)
    click.echo(
        files.to_json(tables.document(study, rows)) if as_json else tables.text(study, rows),
        nl=False,
    )
    if others["plot"] is not None:
        options.say(f"Wrote the figures and their numbers to {others['plot']}")
