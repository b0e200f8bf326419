"""``sfd.train``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.api.settings import listed, settings
from sfd_keras.common import files
from sfd_keras.common.errors import InputError
from sfd_keras.io.layout import geometry
from sfd_keras.store.catalogue import DEFAULT_FOLDER, Model
from sfd_keras.training.recipes import Job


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
    speed_of_sound: float = SPEED_OF_SOUND,
    models: str | Path = DEFAULT_FOLDER,
    tensorboard: str | Path | None = None,
) -> Iterator[tuple[Model, bool]]:
    """Each model as it is finished, and whether it is new. See ``train``."""
    if band is None:
        cases = settings(500.0 if freq is None else freq, microphones, region, speed_of_sound)
    elif freq is None:
        cases = [TrainingSetup.for_band(band, geometry(microphones), region, speed_of_sound)]
    else:
        raise InputError("--freq and --band exclude each other; give one")
    jobs = [
        Job(setup, count, method, preset, seed, effort, warm_start, layers, background)
        for setup in cases
        for count in listed(sources)
    ]
    files.make_folder(Path(models))
    from sfd_keras.training.campaign import train_all

    logs = None if tensorboard is None else Path(tensorboard)
    return train_all(jobs, Path(models), logs, layers is None)


def train(**options: Any) -> list[Path]:
    """Train the localizer, then the separator, on simulated scenes. Returns the models' folders.

    The same call resumes an interrupted training and skips a finished one. No model is replaced.

    Keyword Args:
        freq, sources: One value or several: in Hz (500), and counts (2).
        band: (low, high) in Hz, in place of ``freq``: one pair of networks for all between.
        preset: "quick", "standard" or "paper".
        method: "network", or the paper's rivals "baseline" and "position-loss".
        layers: "beams", "complex" or "paper". By default the paper's for its preset, else "beams".
        background: "white", or "diffuse" for rooms.
        effort: Multiplies the preset's sample counts.
        warm_start: Whether to start from the model of the nearest frequency.
        seed: The same seed gives the same scenes.
        microphones: A geometry file, or (M, 3) positions in m. By default the paper's array.
        region, speed_of_sound: As for ``decompose``.
        models: Where to save. By default ``./saved_models``.
        tensorboard: A folder for TensorBoard's logs.
    """
    return [model.folder for model, _ in trainings(**options)]
