"""This module is the command ``sfd train``, which does the work of ``sfd.train``.

For each model it prints the validation metrics from the model's card, its JSON description.
"""

from collections.abc import Iterable
from typing import Any

import click

from sfd_keras.acoustics.units import MM_PER_M
from sfd_keras.api.train import train_for_recordings, train_for_snapshots
from sfd_keras.cli import options, parsing
from sfd_keras.cli.parsing import PATH
from sfd_keras.store.audio_models import AudioModel
from sfd_keras.store.card import KINDS
from sfd_keras.store.catalogue import DEFAULT_FOLDER, Model
from sfd_keras.store.stage import BACKGROUNDS, PRESETS


def _position_errors(metrics: dict[str, Any]) -> str:
    """Return the mean and the median RMSE of the positions, in words."""
    mean_mm = metrics["rmse_m"] * MM_PER_M
    median_mm = metrics["median_rmse_m"] * MM_PER_M
    return f"RMSE {mean_mm:.1f} mm (median {median_mm:.1f})"


def _optional_metrics(metrics: dict[str, Any]) -> str:
    """Return any errors in angle and range, and any rate of right counts, each after a comma."""
    words = ""
    if "angle_error_deg" in metrics:
        angle_deg = metrics["angle_error_deg"]
        range_mm = metrics["range_error_m"] * MM_PER_M
        words += f", {angle_deg:.2f}° in angle and {range_mm:.0f} mm in range"
    if "count_right" in metrics:
        count = metrics["sources"]
        share_right = metrics["count_right"]
        words += f", with {count} sources, counted right in {share_right:.0%}"
    return words


def _snapshot_scores(metrics: dict[str, Any]) -> str:
    """Return how a model for snapshots did, as the end of a sentence about its networks."""
    # A model that learned from a stored set is scored on the part that it did not see.
    held_out = metrics.get("held_out")
    if held_out:
        return (
            f"give {_position_errors(held_out)} on {held_out['scenes']:,} scenes from the set's "
            "held-out tenth"
        )
    return (
        f"give {_position_errors(metrics)} and SDR {metrics['sdr_db']:.1f} dB on "
        f"{metrics['scenes']} validation scenes at {metrics['snr_db']:g} dB"
        f"{_optional_metrics(metrics)}"
    )


def _recording_scores(metrics: dict[str, Any]) -> str:
    """Return how a model for recordings did, as the end of a sentence about its networks."""
    return (
        f"find {metrics['sources_found']:.0%} of the sources in {metrics['scenes']} hard simulated "
        f"scenes, and list just the sources in {metrics['scenes_right']:.0%}; 'sfd evaluate "
        "--audio' scores them on talkers in rooms"
    )


@click.command("train")
@click.option(
    "--audio", is_flag=True, help="Train the networks for recordings, which serve any array."
)
@options.frequencies
@click.option(
    "--band", type=parsing.INTERVAL, help="Train one model for a whole band in Hz, as 100:900."
)
@options.data
@click.option(
    "--sources",
    type=parsing.COUNTS,
    help="Source counts, or auto for one model that counts 0 to 4.  [default: 2, or the set's]",
)
@click.option(
    "--preset",
    type=click.Choice(PRESETS),
    default="standard",
    help="The recipe. On two cores, quick takes about 2 minutes, standard 20, and paper days.",
)
@click.option(
    "--method",
    type=click.Choice(KINDS),
    default="network",
    help="What to train: the two networks, or one of the paper's two rivals.",
)
@click.option(
    "--layers",
    metavar="FAMILY",
    help="The family of the networks: steered, beams, paper or complex.  "
    "[default: steered, where they can do the job]",
)
@click.option(
    "--background",
    type=click.Choice(BACKGROUNDS),
    default="white",
    help="What the scenes hold besides the sources. diffuse is for rooms.",
)
@click.option(
    "--effort", type=float, default=1.0, help="A factor on the preset's numbers of samples."
)
@click.option(
    "--warm-start", is_flag=True, help="Start from the saved model of the nearest frequency."
)
@options.seed
@options.setup
@options.transfer
@options.imperfections
@click.option(
    "--models",
    type=PATH,
    default=DEFAULT_FOLDER,
    metavar="DIR",
    help="The folder to save the models in.",
)
@click.option(
    "--tensorboard", type=PATH, metavar="DIR", help="Write TensorBoard's logs in this folder."
)
def command(audio: bool, **others: Any) -> None:
    """Train the localizer, then the separator, on simulated scenes or on a stored set.

    The same command resumes an interrupted training, and skips a finished one. No model is ever
    replaced. All local GPUs are used, or the cluster that TF_CONFIG names.
    """
    models: Iterable[tuple[Model | AudioModel, bool]]
    try:
        # With --audio, any typed option that does not apply to it is refused.
        if audio:
            models = train_for_recordings(**options.typed_by_user(others))
        else:
            models = train_for_snapshots(**options.with_geometry(others))

        # Each model is reported as soon as it is finished.
        for model, is_new in models:
            metrics = model.card.validation
            scores = _recording_scores(metrics) if audio else _snapshot_scores(metrics)
            status = "Saved" if is_new else "Already trained:"
            click.echo(f"{status} {model.folder}: the networks alone {scores}")
    except KeyboardInterrupt:
        options.say("The same command resumes from the last checkpoint.")
        raise
