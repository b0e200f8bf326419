"""This module is the command ``sfd export``, which does the work of ``sfd.export``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras.api.export import METHODS, run_exports
from sfd_keras.cli import options, own_layers, parsing
from sfd_keras.cli.help import GroupedCommand
from sfd_keras.serving.layout import DEFAULT_FOLDER

#: The headings in the help, each with the flags under it.
_GROUPS = {
    "What to export": "--audio --method --sources --band",
    "For hybrid": "--freq --models --import",
    "For gridless": "--mics --mic-unit --region --speed-of-sound",
    "Refused: an export covers the free field in white noise": "--rigid-sphere --wall --flow "
    "--background",
}


@click.command("export", cls=GroupedCommand, groups=_GROUPS)
@click.argument("out", type=parsing.PATH, default=DEFAULT_FOLDER)
@click.option(
    "--audio", is_flag=True, help="Export the networks for recordings, which serve any array."
)
@click.option(
    "--method",
    type=click.Choice(METHODS),
    default="hybrid",
    help="hybrid exports trained models, and gridless the search, which needs no training.",
)
@click.option(
    "--sources",
    type=parsing.COUNTS,
    help="Source counts, or auto for the model that counts.  "
    "[default: all that are trained, or 2 for gridless]",
)
@click.option(
    "--freq",
    type=parsing.NUMBERS,
    help="The trained models' frequencies in Hz, as 500 or 100:900:100.  [default: 500]",
)
@options.models
@own_layers.option
@options.mics
@options.mic_unit
@click.option(
    "--band",
    type=parsing.INTERVAL,
    help="A band in Hz, within which each row of a request has its own frequency.",
)
@options.region
@click.option("--speed-of-sound", type=float, help="The speed of sound in m/s.  [default: 343]")
@options.propagation
@click.option(
    "--background",
    default="white",
    metavar="KIND",
    help="What is heard besides the sources. Only white noise can be exported.",
)
def command(out: Path, **others: Any) -> None:
    """Write SavedModels and their configuration for TF Serving.

    Each becomes the next version under OUT, which is saved_models/export by default. Only --method
    gridless takes an array, a region and a speed of sound. An export covers the free field, so
    --rigid-sphere, --wall and --flow are refused.
    """
    for message in run_exports(out, **options.with_geometry(others)):
        if message.folder is None:
            click.echo(f"warning: {message.text}", err=True)
        else:
            click.echo(f"Exported {message.text} to {message.folder}")
    options.say(f"Start it with: sfd serve {out}")
