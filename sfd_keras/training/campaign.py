"""Training a list of jobs for snapshots, in the order that their dependencies need.

Each localizer is trained before the models that build on it. Jobs that are finished are skipped. A
job's ``layers`` name its *family*, which is the design of its networks. The *chief* is the one
worker of a cluster that writes files and reports.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from sfd_keras.graph.runtime import tf
from sfd_keras.store.catalogue import Model
from sfd_keras.training import devices, lineage, run
from sfd_keras.training.job import Job, with_prerequisites
from sfd_keras.training.report import TrainingLog

#: This family stands in where the usual one cannot be built, as for a region that is too large to
#: steer over.
_FALLBACK_LAYERS = "beams"
#: Steps are timed in seconds, and a whole training's time is shown in hours.
_SECONDS_PER_HOUR = 3600


def _obstacle(job: Job) -> str | None:
    """Return why a job's family cannot be built, or None if it can or if it has no fallback."""
    if job.needs_steered_layers:
        return None
    return job.family.obstacle(job.setup)


def _announce_choices(jobs: list[Job], reasons: list[str], log: TrainingLog) -> None:
    """Say which layers and regions the jobs have, and the reasons for any fallback, each once."""
    choices = [f"Layers: {job.layers}. Sources: in the {job.setup.region}." for job in jobs]
    for line in dict.fromkeys([*choices, *reasons]):
        log.say(line)


def _announce_hours(jobs: list[Job], strategy: tf.distribute.Strategy, log: TrainingLog) -> None:
    """Say how long the jobs with the paper's preset will take, since that may be days."""
    slow_jobs = [job for job in jobs if job.preset == "paper"]
    if not slow_jobs:
        return

    # Jobs of one kind and count are taken to last equally long, so one of each sort is timed.
    job_by_sort = {(job.kind, job.sources): job for job in slow_jobs}
    seconds_by_sort = {
        sort: run.expected_seconds(job, strategy) for sort, job in job_by_sort.items()
    }
    seconds = sum(seconds_by_sort[job.kind, job.sources] for job in slow_jobs)
    hours = seconds / _SECONDS_PER_HOUR
    log.say(f"Expected time on this hardware, from the start: {hours:,.1f} hours")


def train_all(
    jobs: list[Job], folder: Path, tensorboard: Path | None = None, may_choose_layers: bool = False
) -> Iterator[tuple[Model, bool]]:
    """Train some jobs, and the localizers that they build on, one after another.

    Args:
        jobs: The jobs that were asked for.
        folder: The folder of models, which all workers of a cluster share.
        tensorboard: A folder for TensorBoard's logs, if they are wanted.
        may_choose_layers: Whether the user named no family, so that another may take the place of
            the usual one.

    Yields:
        Each job's model as it is finished, and whether it is new. Only the chief yields any.
    """
    strategy = devices.default_strategy()
    is_chief = devices.is_chief(strategy)
    replicas = strategy.num_replicas_in_sync
    log = TrainingLog(quiet=not is_chief, tensorboard=tensorboard)

    # Settle each job's family. It may fall back, or be the one that an earlier release began with.
    reasons = []
    settled_jobs = []
    for job in jobs:
        obstacle = _obstacle(job) if may_choose_layers else None
        if obstacle:
            reasons.append(f"They are not steered, since {obstacle}. A smaller --region would be.")
            job = replace(job, layers=_FALLBACK_LAYERS)
        settled_jobs.append(lineage.as_begun(job, folder, replicas, may_choose_layers))

    # Order the jobs, and say what is still to do. Of those that start from a stored model's
    # weights, the nearest in wavenumber to such a model comes first.
    ordered_jobs = with_prerequisites(lineage.nearest_to_donor_first(settled_jobs, folder))
    finished_models = [lineage.finished_model(job, folder) for job in ordered_jobs]
    jobs_with_models = list(zip(ordered_jobs, finished_models, strict=True))
    unfinished_jobs = [job for job, model in jobs_with_models if model is None]
    if unfinished_jobs:
        log.say(f"Training on {devices.description(strategy)}")
        _announce_hours(unfinished_jobs, strategy, log)
        _announce_choices(unfinished_jobs, reasons, log)

    for job, model in jobs_with_models:
        is_new = model is None
        if model is None:
            with devices.explaining_failures():
                model = run.train(job, folder, log, strategy)
        if is_chief:
            yield model, is_new
