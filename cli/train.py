"""``sfd train``."""

from collections.abc import Iterable
from typing import Any

import click

from sfd_keras.api.train import audio_trainings, trainings
from sfd_keras.cli import options
from sfd_keras.store.audio_models import AudioModel
from sfd_keras.store.card import KINDS
from sfd_keras.store.catalogue import DEFAULT_FOLDER, Model
from sfd_keras.store.stage import BACKGROUNDS, PRESETS

_MM_IN_M = 1e3


def _further(figures: dict[str, Any]) -> str:
    """What a card says of a flat array, and of a model that counts."""
    words = ""
    if "angle_error_deg" in figures:
        angle = figures["angle_error_deg"]
        distance = figures["range_error_m"] * _MM_IN_M
        words += f", {angle:.2f}° in angle and {distance:.0f} mm in range"
    if "count_right" in figures:
        count, share = figures["sources"], figures["count_right"]
        words += f", with {count} sources, counted right in {share:.0%}"
    return words


def _position_errors(figures: dict[str, Any]) -> str:
    mean_mm = figures["rmse_m"] * _MM_IN_M
    median_mm = figures["median_rmse_m"] * _MM_IN_M
    return f"RMSE {mean_mm:.1f} mm (median {median_mm:.1f})"


def _of_snapshots(figures: dict[str, Any]) -> str:
    if held_out := figures.get("held_out"):
        return (
            f"give {_position_errors(held_out)} on {held_out['scenes']:,} scenes from the set's "
            "held-out tenth"
        )
    return (
        f"give {_position_errors(figures)} and SDR {figures['sdr_db']:.1f} dB on "
        f"{figures['scenes']} validation scenes at {figures['snr_db']:g} dB{_further(figures)}"
    )


def _of_recordings(figures: dict[str, Any]) -> str:
    return (
        f"find {figures['sources_found']:.0%} of the sources in {figures['scenes']} hard simulated "
        f"scenes, and list just the sources in {figures['scenes_right']:.0%}; 'sfd evaluate "
        "--audio' scores them on talkers in rooms"
    )


@click.command("train")
@click.option("--audio", is_flag=True, help="The networks for recordings, on any array.")
@options.frequencies
@click.option("--band", type=options.INTERVAL, help="One model for a whole band, as 100:900.")
@options.data
@click.option(
    "--sources", type=options.COUNTS, help="Counts, or auto for 0 to 4.  [default: 2, or the set's]"
)
@click.option(
    "--preset",
    type=click.Choice(PRESETS),
    default="standard",
    help="On two cores: about 2 minutes, about 20, or days.",
)
@click.option("--method", type=click.Choice(KINDS), default="network")
@click.option(
    "--layers",
    metavar="FAMILY",
    help="steered, beams, paper or complex.  [default: steered, where they can do the job]",
)
@click.option(
    "--background", type=click.Choice(BACKGROUNDS), default="white", help="Diffuse is for rooms."
)
@click.option("--effort", type=float, default=1.0, help="Multiplies the preset's sample counts.")
@click.option("--warm-start", is_flag=True, help="Start from the nearest frequency's model.")
@options.seed
@options.setup
@options.transfer
@options.imperfections
@click.option(
    "--models", type=options.PATH, default=DEFAULT_FOLDER, metavar="DIR", help="Save here."
)
@click.option("--tensorboard", type=options.PATH, metavar="DIR", help="Write TensorBoard logs.")
def command(audio: bool, **given: Any) -> None:
    """Train the localizer, then the separator, on simulated scenes or on a stored set.

    The same command resumes an interrupted training, and skips a finished one. No model is ever
    replaced. All local GPUs are used, or the cluster that TF_CONFIG names.
    """
    models: Iterable[tuple[Model | AudioModel, bool]]
    try:
        if audio:
            models = audio_trainings(**options.stated(given))
        else:
            models = trainings(**options.with_geometry(given))
        for model, is_new in models:
            figures = (_of_recordings if audio else _of_snapshots)(model.card.validation)
            status = "Saved" if is_new else "Already trained:"
            click.echo(f"{status} {model.folder}: the networks alone {figures}")
    except KeyboardInterrupt:
        options.say("The same command resumes from the last checkpoint.")
        raise
