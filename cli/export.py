"""``sfd export``."""

from pathlib import Path

import click

from sfd_keras.cli import options
from sfd_keras.networks import store
from sfd_keras.serving.layout import DEFAULT_FOLDER


@click.command("export")
@click.argument("out", type=options.PATH, default=DEFAULT_FOLDER)
@click.option("--freq", type=options.NUMBERS, default="500", help="In Hz: 500, or 100:900:100.")
@click.option("--sources", type=options.WHOLE_NUMBERS, help="[default: all that are trained]")
@options.models
def command(out: Path, freq: list[float], sources: list[int] | None, models: Path | None) -> None:
    """Write SavedModels and their configuration for TF Serving.

    Each becomes the next version under OUT, which is saved_models/export by default.
    """
    chosen = [model for hertz in freq for model in store.at_frequency(hertz, sources, models)]
    from sfd_keras.serving.export import export

    for model in chosen:
        click.echo(f"Exported {model} to {export(model, out)}")
    options.say(f"Start it with: sfd serve {out}")
