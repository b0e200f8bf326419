"""``sfd export``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras.api.export import METHODS, exports
from sfd_keras.cli import options, own_layers
from sfd_keras.cli.help import Grouped
from sfd_keras.serving.layout import DEFAULT_FOLDER

_GROUPS = {
    "What to export": "--audio --method --sources --band",
    "For hybrid": "--freq --models --import",
    "For gridless": "--mics --mic-unit --region --speed-of-sound",
    "Refused: an export covers the free field in white noise": "--rigid-sphere --wall --flow "
    "--background",
}


@click.command("export", cls=Grouped, groups=_GROUPS)
@click.argument("out", type=options.PATH, default=DEFAULT_FOLDER)
@click.option("--audio", is_flag=True, help="The networks for recordings, on any array.")
@click.option(
    "--method",
    type=click.Choice(METHODS),
    default="hybrid",
    help="Trained models, or the search, which serves any array.",
)
@click.option(
    "--sources", type=options.COUNTS, help="Counts, or auto.  [default: all that are trained, or 2]"
)
@click.option("--freq", type=options.NUMBERS, help="In Hz, as 100:900:100.  [default: 500]")
@options.models
@own_layers.option
@options.mics
@options.mic_unit
@click.option(
    "--band", type=options.INTERVAL, help="In Hz, for a model that takes each row's frequency."
)
@options.region
@click.option("--speed-of-sound", type=float, help="In m/s.  [default: 343]")
@options.propagation
@click.option("--background", default="white", metavar="KIND")
def command(out: Path, **others: Any) -> None:
    """Write SavedModels and their configuration for TF Serving.

    Each becomes the next version under OUT, which is saved_models/export by default.
    """
    for text, path in exports(out, **options.with_geometry(others)):
        click.echo(f"Exported {text} to {path}" if path else f"warning: {text}", err=not path)
    options.say(f"Start it with: sfd serve {out}")
