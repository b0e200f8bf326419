"""Which stored models a job has already produced, builds on, or starts from."""

import time
from dataclasses import replace
from pathlib import Path

from sfd_keras.common.errors import InputError
from sfd_keras.networks.families import EARLIER_FAMILIES
from sfd_keras.simulation.imperfections import NONE
from sfd_keras.store import catalogue
from sfd_keras.store.card import Card
from sfd_keras.store.catalogue import Model
from sfd_keras.training.job import Job

#: How long a worker waits for the chief's model to show on a network file system.
_SHARED_FOLDER_SECONDS = 90


def _relatives(job: Job, folder: Path, k: float | None) -> list[Model]:
    """Return a folder's models for the job's problem, at a wavenumber in rad/m or at any."""

    def is_relative(card: Card) -> bool:
        has_same_ends = card.sources == job.count and card.counts == (job.sources is None)
        has_same_setting = card.setup.fits(job.setup.microphones, k, job.setup.region)
        is_for_band = card.setup.is_band or job.setup.is_band
        return (
            card.kind == job.kind
            and card.table == job.table
            and has_same_ends
            and has_same_setting
            and (not is_for_band or card.setup.band == job.setup.band)
        )

    return [model for model in catalogue.models_in(folder) if is_relative(model.card)]


def finished(job: Job, folder: Path) -> Model | None:
    """Return the model in a folder that this job made. A warm start takes any for its scenes."""
    recipe = job.recipe
    for model in _relatives(job, folder, job.setup.wavenumber):
        card = model.card
        if card.background != job.background or card.data != recipe.get("data"):
            continue
        has_same_recipe = all(card.training.get(key) == value for key, value in recipe.items())
        if job.warm_start or (has_same_recipe and not card.training.get("started_from")):
            return model
    return None


def await_finished(job: Job, folder: Path) -> Model:
    """``finished``, for a job that the chief has just written."""
    for _ in range(_SHARED_FOLDER_SECONDS):
        if model := finished(job, folder):
            return model
        time.sleep(1)
    raise InputError(f"{job.name} did not appear in {folder}; give all workers one shared --models")


def localizer_for(job: Job, folder: Path) -> Model | None:
    """The trained localizer that a two-stage job builds on."""
    if job.localizer is None:
        return None
    model = finished(job.localizer, folder)
    if model is None:
        raise InputError(f"{folder} has no {job.localizer.name}; train it first (--sources 1)")
    return model


def donor_for(job: Job, folder: Path) -> Model | None:
    """For a warm start, the model in ``folder`` of the same kind with the nearest wavenumber."""
    if not job.warm_start:
        return None
    recipe = job.recipe
    models = [
        model
        for model in _relatives(job, folder, None)
        if all(model.card.training.get(key) == recipe.get(key) for key in ("layers", "design"))
    ]
    k = job.setup.wavenumber
    return min(models, key=lambda model: abs(model.card.setup.wavenumber - k), default=None)


def outward(jobs: list[Job], folder: Path) -> list[Job]:
    """``jobs`` nearest first to a stored model, so that each warm start has a close neighbour."""

    def gap(job: Job) -> float:
        donor = donor_for(job, folder)
        return abs(donor.card.setup.wavenumber - job.setup.wavenumber) if donor else 0.0

    return sorted(jobs, key=gap)


def checkpoint_path(job: Job, folder: Path, replicas: int) -> Path:
    """Where the job's unfinished training is kept."""
    return folder / ".checkpoints" / f"{job.name}-{job.fingerprint(job.warm_start, replicas)}.npz"


def _up_to_release_3(job: Job, has_open_layers: bool) -> list[Job]:
    """Return what the job's command meant up to release 3, the latest first."""
    if job.sources is None or job.table or job.imperfections != NONE:
        return []

    # Only a band was steered then.
    if job.setup.is_band or not has_open_layers:
        has_changed = job.layers in EARLIER_FAMILIES[3]
        was_possible = job.setup.is_band == job.family.is_steered
        return [replace(job, release=3)] if has_changed and was_possible else []

    # One frequency had learned beams by default, and before those complex layers.
    if job.preset == "paper" or job.background != "white":
        return []
    return [replace(job, layers="beams"), replace(job, layers="complex", release=3)]


def _as_before(job: Job, has_open_layers: bool) -> list[Job]:
    """Return what the job's command meant in earlier releases, the latest first."""
    if job.data is not None:
        return []
    in_release_4 = [replace(job, release=4)] if job.layers in EARLIER_FAMILIES[4] else []
    return in_release_4 + _up_to_release_3(job, has_open_layers)


def as_begun(job: Job, folder: Path, replicas: int, has_open_layers: bool) -> Job:
    """The job as an earlier release took its command, if ``folder`` has begun it so.

    The same command then resumes or skips what it began, rather than starting afresh.
    """
    for earlier in _as_before(job, has_open_layers):
        steps = [each for each in (earlier, earlier.localizer) if each]
        if any(checkpoint_path(each, folder, replicas).exists() for each in steps):
            return earlier
        stored = donor_for if job.warm_start else finished
        if stored(earlier, folder) and not stored(job, folder):
            return earlier
    return job
