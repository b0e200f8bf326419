"""Which stored models a job has already produced, builds on, or starts from.

A *warm start* begins with the weights of a *donor*: the stored model with the same layers and for
the same problem whose wavenumber is nearest. A warm start needs far fewer scenes than a start from
random weights. The *problem* is the array, the region, the number of sources, the kind of model,
any band and any table of transfer functions.

A command has not meant the same *family*, or design of networks, in every release. So this module
also finds out whether a folder's checkpoints and models stem from an earlier meaning of a command.
Release N is version 0.N.
"""

import time
from dataclasses import replace
from pathlib import Path

from sfd_keras.common.errors import InputError
from sfd_keras.networks.families import EARLIER_FAMILIES
from sfd_keras.simulation.imperfections import NO_IMPERFECTIONS
from sfd_keras.store import catalogue
from sfd_keras.store.card import Card
from sfd_keras.store.catalogue import Model
from sfd_keras.training.checkpoint import CHECKPOINT_FOLDER
from sfd_keras.training.job import Job

#: The time limit in seconds for the chief worker's model to appear on a network file system.
_SHARED_FOLDER_SECONDS = 90


def _models_for_problem(job: Job, folder: Path, wavenumber: float | None) -> list[Model]:
    """Return a folder's models for the job's problem, at a wavenumber in rad/m or at any."""

    def is_for_problem(card: Card) -> bool:
        has_same_count = card.sources == job.count and card.counts == (job.sources is None)
        has_same_setup = card.setup.fits(job.setup.microphones, wavenumber, job.setup.region)
        either_has_band = card.setup.is_band or job.setup.is_band
        return (
            card.kind == job.kind
            and card.table == job.table
            and has_same_count
            and has_same_setup
            and (not either_has_band or card.setup.band == job.setup.band)
        )

    return [model for model in catalogue.models_in(folder) if is_for_problem(model.card)]


def finished_model(job: Job, folder: Path) -> Model | None:
    """Return the model that a job has already made, or None if it is still to be trained.

    Args:
        job: The job. For a warm start, any model for the same problem, wavenumber, background and
            data set will do. Otherwise the model must also have the job's recipe, and must not have
            had a donor.
        folder: The folder of models that is searched.
    """
    recipe = job.recipe
    for model in _models_for_problem(job, folder, job.setup.wavenumber):
        card = model.card
        has_same_scenes = card.background == job.background and card.data == recipe.get("data")
        if not has_same_scenes:
            continue
        has_same_recipe = all(card.training.get(key) == value for key, value in recipe.items())
        had_donor = bool(card.training.get("started_from"))
        if job.warm_start or (has_same_recipe and not had_donor):
            return model
    return None


def await_finished_model(job: Job, folder: Path) -> Model:
    """Return the model that the chief has just written, and wait if it does not show at once.

    Args:
        job: The job that has been trained.
        folder: The folder of models, which all workers share.

    Raises:
        InputError: If the model does not show in time.
    """
    for _ in range(_SHARED_FOLDER_SECONDS):
        model = finished_model(job, folder)
        if model:
            return model
        time.sleep(1)
    raise InputError(f"{job.name} did not appear in {folder}; give all workers one shared --models")


def localizer_for(job: Job, folder: Path) -> Model | None:
    """Return the trained localizer that a job builds on, or None if it builds on none.

    Args:
        job: The job that is about to be trained.
        folder: The folder of models that is searched.

    Raises:
        InputError: If the job needs a localizer that the folder lacks.
    """
    if job.localizer is None:
        return None
    model = finished_model(job.localizer, folder)
    if model is None:
        raise InputError(f"{folder} has no {job.localizer.name}; train it first (--sources 1)")
    return model


def donor_for(job: Job, folder: Path) -> Model | None:
    """Return the model that a warm start begins with, or None if there is no such model.

    Args:
        job: The job that is about to be trained. It has no donor unless it is a warm start.
        folder: The folder of models that is searched.
    """
    if not job.warm_start:
        return None
    recipe = job.recipe
    wavenumber = job.setup.wavenumber

    def has_same_layers(model: Model) -> bool:
        training = model.card.training
        return all(training.get(key) == recipe.get(key) for key in ("layers", "design"))

    def wavenumber_gap(model: Model) -> float:
        return abs(model.card.setup.wavenumber - wavenumber)

    donors = [model for model in _models_for_problem(job, folder, None) if has_same_layers(model)]
    return min(donors, key=wavenumber_gap, default=None)


def nearest_to_donor_first(jobs: list[Job], folder: Path) -> list[Job]:
    """Return jobs sorted outwards from the stored models, so that each warm start has a near donor.

    Args:
        jobs: The jobs. Those without a donor come first, and keep their order.
        folder: The folder of models that is searched.
    """

    def wavenumber_gap(job: Job) -> float:
        donor = donor_for(job, folder)
        return abs(donor.card.setup.wavenumber - job.setup.wavenumber) if donor else 0.0

    return sorted(jobs, key=wavenumber_gap)


def checkpoint_path(job: Job, folder: Path, replicas: int) -> Path:
    """Return the file in which a job's unfinished training is kept.

    Args:
        job: The job, whose fingerprint is in the file's name.
        folder: The folder of models.
        replicas: The number of devices that train. Another number gives other steps, and so
            another file.
    """
    fingerprint = job.fingerprint(job.warm_start, replicas)
    return folder / CHECKPOINT_FOLDER / f"{job.name}-{fingerprint}.npz"


def _meanings_up_to_release_3(job: Job, may_choose_layers: bool) -> list[Job]:
    """Return the jobs that the same command meant up to release 3, the latest first."""
    # A job with any of these options had no other meaning then.
    if job.sources is None or job.table or job.imperfections != NO_IMPERFECTIONS:
        return []

    # A band, or a family that the user named, has another meaning only if that family has been
    # redesigned. Only a band was steered then.
    if job.setup.is_band or not may_choose_layers:
        has_changed = job.layers in EARLIER_FAMILIES[3]
        was_possible = job.setup.is_band == job.family.is_steered
        return [replace(job, release=3)] if has_changed and was_possible else []

    # One frequency had learned beams by default, and before those complex layers.
    if job.preset == "paper" or job.background != "white":
        return []
    return [replace(job, layers="beams"), replace(job, layers="complex", release=3)]


def _earlier_meanings(job: Job, may_choose_layers: bool) -> list[Job]:
    """Return the jobs that the same command meant in earlier releases, the latest first."""
    if job.data is not None:
        return []
    in_release_4 = [replace(job, release=4)] if job.layers in EARLIER_FAMILIES[4] else []
    return in_release_4 + _meanings_up_to_release_3(job, may_choose_layers)


def as_begun(job: Job, folder: Path, replicas: int, may_choose_layers: bool) -> Job:
    """Return the job as an earlier release read its command, if the folder has work from that job.

    The same command then resumes or skips what it began, rather than starting afresh.

    Args:
        job: The job as this release reads the command. It is returned if no other was begun.
        folder: The folder of models, with its checkpoints.
        replicas: The number of devices that train.
        may_choose_layers: Whether the user named no family.
    """
    stored_model = donor_for if job.warm_start else finished_model
    for earlier in _earlier_meanings(job, may_choose_layers):
        # The earlier job, or the localizer that it builds on, may have been interrupted.
        for part in (earlier, earlier.localizer):
            if part and checkpoint_path(part, folder, replicas).exists():
                return earlier

        # The folder may also have a model or a donor for the earlier job, and none for this one.
        if stored_model(earlier, folder) and not stored_model(job, folder):
            return earlier
    return job
