"""``sfd.train``."""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sfd_keras.api.settings import changed_arguments, check_audio_options, counts_of, stored_scenes
from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.io.setups import training_setups
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.store.audio_models import AudioModel
from sfd_keras.store.catalogue import DEFAULT_FOLDER, ONLY_SHIPPED, Model


def _check_folder(models: str | Path) -> None:
    if str(models) == ONLY_SHIPPED:
        raise InputError(
            f"--models {ONLY_SHIPPED} means those that come with sfd; name another folder"
        )


def audio_trainings(
    *, models: str | Path = DEFAULT_FOLDER, tensorboard: str | Path | None = None, **recipe: Any
) -> list[tuple[AudioModel, bool]]:
    """Return the trained networks for recordings, and whether they are new. See ``train``."""
    check_audio_options(recipe, ("preset", "seed", "effort"))
    _check_folder(models)
    from sfd_keras.training.audio_job import AudioJob  # imports TensorFlow
    from sfd_keras.training.audio_run import train_audio

    job = AudioJob(**recipe)
    files.make_folder(Path(models))
    return train_audio(job, Path(models), None if tensorboard is None else Path(tensorboard))


def trainings(
    *,
    freq: Any = None,
    band: tuple[float, float] | None = None,
    data: str | Path | None = None,
    sources: Any = None,
    method: str = "network",
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    transfer: str | Path | None = None,
    directivity: int = 0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    position_error: float = 0.0,
    models: str | Path = DEFAULT_FOLDER,
    tensorboard: str | Path | None = None,
    **recipe: Any,
) -> Iterator[tuple[Model, bool]]:
    """Yield each model as it is finished, and whether it is new. See ``train``."""
    _check_folder(models)
    imperfections = Imperfections.create(gain_error, phase_error, position_error, directivity)
    if data is None:
        stored = None
        setups = training_setups(freq, band, microphones, region, speed_of_sound, transfer)
        usual_count: int | None = 2
    else:
        stored = stored_scenes(
            data,
            region,
            speed_of_sound,
            freq=freq,
            band=band,
            microphones=microphones,
            transfer=transfer,
            directivity=directivity,
            gain_error=gain_error,
            phase_error=phase_error,
            position_error=position_error,
        )
        setups = [stored.setup]
        usual_count = stored.common_count
    counts = [usual_count] if sources is None else counts_of(sources)

    # A card's command names the user's files as the user did.
    named = {"--mics": microphones, "--transfer": transfer, "--data": data}
    file_options = {
        flag: shlex.quote(str(value))
        for flag, value in named.items()
        if isinstance(value, str | os.PathLike)
    }
    from sfd_keras.training.campaign import train_all  # imports TensorFlow
    from sfd_keras.training.job import Job

    shared = {"imperfections": imperfections, "data": stored, "files": file_options, **recipe}
    jobs = [Job(setup, count, method, **shared) for setup in setups for count in counts]
    files.make_folder(Path(models))
    logs = None if tensorboard is None else Path(tensorboard)
    return train_all(jobs, Path(models), logs, has_open_layers=recipe.get("layers") is None)


@claims.run()
def train(
    *,
    audio: bool = False,
    freq: Any = None,
    band: tuple[float, float] | None = None,
    data: str | Path | None = None,
    sources: Any = None,
    preset: str = "standard",
    method: str = "network",
    layers: str | None = None,
    background: str = "white",
    effort: float = 1.0,
    warm_start: bool = False,
    seed: int = 0,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    transfer: str | Path | None = None,
    directivity: int = 0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    position_error: float = 0.0,
    models: str | Path = DEFAULT_FOLDER,
    tensorboard: str | Path | None = None,
) -> list[Path]:
    """Train the localizer, and then the separator. Return the models' folders.

    The same call resumes an interrupted training and skips a finished one. No model is replaced.

    Args:
        audio: Whether to train the networks for recordings, which hold for any array. They take
            only ``preset``, ``effort``, ``seed``, ``models`` and ``tensorboard``.
        freq: One frequency or several, in Hz. By default 500, or a table's only one.
        band: (low, high) in Hz, in place of ``freq``: one pair of networks for all between.
        data: A stored set, in place of fresh scenes. It brings its array and its frequency, and its
            last tenth is held out.
        sources: One count or several. By default 2, or the set's. The count "auto" makes one model
            for 0 to 4 sources, on ideal scenes and in real conditions.
        preset: "quick", "standard" or "paper".
        method: "network", or the paper's rivals "baseline" and "position-loss".
        layers: The family: "steered", "beams", "paper" or "complex". By default it is the paper's
            for its preset, and else "steered" where that can do the job, or "beams".
        background: "white", or "diffuse" for rooms.
        effort: It multiplies the preset's sample counts.
        warm_start: Whether to start from the model of the nearest frequency in ``models``.
        seed: The same seed gives the same scenes.
        microphones: A geometry file, or (M, 3) positions in m. By default the paper's array.
        region, speed_of_sound: As for ``decompose``.
        transfer: A table of transfer functions, whose room or rig is learned. A tenth of its rows
            is left out, for ``evaluate``.
        directivity, gain_error, phase_error, position_error: As for ``evaluate``.
        models: Where to save. By default ``./saved_models``.
        tensorboard: A folder for TensorBoard's logs.
    """
    options = changed_arguments(train, locals())
    options.pop("audio", None)
    trained = audio_trainings(**options) if audio else trainings(**options)
    return [model.folder for model, _ in trained]
