"""``sfd.train``."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.api.settings import (
    check_audio_options,
    counts_of,
    settings,
    speed_or_default,
    with_table,
    without_rows_left_out,
)
from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.io.layout import geometry
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.store.audio_models import AudioModel
from sfd_keras.store.catalogue import DEFAULT_FOLDER, ONLY_SHIPPED, Model
from sfd_keras.training.audio_recipe import AudioJob
from sfd_keras.training.recipes import Job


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
    job = AudioJob(**recipe)
    _check_folder(models)
    files.make_folder(Path(models))
    from sfd_keras.training.audio_run import train_audio

    return train_audio(job, Path(models), None if tensorboard is None else Path(tensorboard))


def trainings(
    *,
    freq: Any = None,
    band: tuple[float, float] | None = None,
    sources: Any = 2,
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
) -> Iterator[tuple[Model, bool]]:
    """Each model as it is finished, and whether it is new. See ``train``."""
    if band is not None and (freq is not None or transfer is not None):
        raise InputError("--band excludes --freq and --transfer; give one")
    setting, hertz = (microphones, region, speed_of_sound), 500.0 if freq is None else freq
    if band is not None:
        speed = speed_or_default(speed_of_sound)
        cases = [TrainingSetup.for_band(band, geometry(microphones), region, speed)]
    elif transfer is not None:
        cases = [without_rows_left_out(each) for each in with_table(hertz, *setting, transfer)]
    else:
        cases = settings(hertz, *setting)
    _check_folder(models)
    wanted = Imperfections.create(gain_error, phase_error, position_error, directivity)
    given = {"--mics": microphones, "--transfer": transfer}
    named = tuple(
        (flag, shlex.quote(str(each)))
        for flag, each in given.items()
        if isinstance(each, str | Path)
    )
    recipe = method, preset, seed, effort, warm_start, layers, background, wanted
    jobs = [
        Job(setup, count, *recipe, files=named) for setup in cases for count in counts_of(sources)
    ]
    files.make_folder(Path(models))
    from sfd_keras.training.campaign import train_all

    logs = None if tensorboard is None else Path(tensorboard)
    return train_all(jobs, Path(models), logs, layers is None)


@claims.run()
def train(*, audio: bool = False, **options: Any) -> list[Path]:
    """Train the localizer, then the separator, on simulated scenes. Returns the models' folders.

    The same call resumes an interrupted training and skips a finished one. No model is replaced.

    Keyword Args:
        audio: Whether to train the networks for recordings, which hold for any array. They take
            only ``preset``, ``effort``, ``seed``, ``models`` and ``tensorboard``.
        freq, sources: One value or several: in Hz (500), and counts (2). The count "auto" makes
            one model for 0 to 4 sources, on ideal scenes and in real conditions.
        band: (low, high) in Hz, in place of ``freq``: one pair of networks for all between.
        preset: "quick", "standard" or "paper".
        method: "network", or the paper's rivals "baseline" and "position-loss".
        layers: "steered", "beams", "complex" or "paper". By default the paper's for its preset,
            and else "steered" where they can do the job, or "beams".
        background: "white", or "diffuse" for rooms.
        effort: Multiplies the preset's sample counts.
        warm_start: Whether to start from the model of the nearest frequency.
        seed: The same seed gives the same scenes.
        microphones: A geometry file, or (M, 3) positions in m. By default the paper's array.
        region, speed_of_sound: As for ``decompose``.
        transfer: A table of transfer functions, whose room or rig is learned. A tenth of its rows
            is left out, for ``evaluate``.
        directivity, gain_error, phase_error, position_error: As for ``evaluate``.
        models: Where to save. By default ``./saved_models``.
        tensorboard: A folder for TensorBoard's logs.
    """
    if audio:
        return [model.folder for model, _ in audio_trainings(**options)]
    return [model.folder for model, _ in trainings(**options)]
