"""Which stored models a job has already produced, builds on, or starts from."""

import time
from dataclasses import replace
from pathlib import Path

from sfd_keras.common.errors import InputError
from sfd_keras.simulation.imperfections import NONE
from sfd_keras.store import catalogue
from sfd_keras.store.catalogue import Model
from sfd_keras.training.families import EARLIER
from sfd_keras.training.recipes import Job

#: How long a worker waits for the chief's model to show on a network file system.
_SHARED_FOLDER_SECONDS = 90


def _relatives(job: Job, models: list[Model], k: float | None) -> list[Model]:
    return [
        model
        for model in models
        if (model.card.kind, model.card.sources) == (job.kind, job.count)
        and (model.card.counts, model.card.table) == (job.sources is None, job.table)
        and model.card.setup.fits(job.setup.microphones, k, job.setup.region)
        and model.card.setup.lowest == job.setup.lowest
        and (not job.setup.lowest or model.card.setup.frequency == job.setup.frequency)
    ]


def finished(job: Job, folder: Path) -> Model | None:
    """The model in ``folder`` that this job made. A warm start takes any for its setting."""
    for model in _relatives(job, catalogue.models_in(folder), job.setup.wavenumber):
        training = model.card.training
        same = all(training.get(key) == value for key, value in job.recipe.items())
        if model.card.background != job.background:
            continue
        if job.warm_start or (same and not training.get("started_from")):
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
    models = _relatives(job, catalogue.models_in(folder), None) if job.warm_start else []
    built = ("layers", "design")
    models = [m for m in models if all(m.card.training.get(n) == job.recipe.get(n) for n in built)]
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


def _as_before(job: Job, has_open_layers: bool) -> list[Job]:
    """What the job's command meant in earlier releases, the latest first."""
    if job.sources is None or job.table or job.imperfections != NONE:
        return []
    if job.setup.lowest or not has_open_layers:
        was_another = job.layers in EARLIER and bool(job.setup.lowest) == job.family.is_steered
        return [replace(job, is_earlier=True)] if was_another else []
    if job.preset == "paper" or job.background != "white":
        return []
    return [replace(job, layers="beams"), replace(job, layers="complex", is_earlier=True)]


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
