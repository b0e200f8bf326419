"""Training a list of jobs, in the order that their dependencies need."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from sfd_keras.graph.runtime import tf
from sfd_keras.store.catalogue import Model
from sfd_keras.training import devices, lineage, run
from sfd_keras.training.job import Job, with_prerequisites
from sfd_keras.training.report import TrainingLog

#: This family stands in where the usual one cannot be built.
_FOR_ANY_REGION = "beams"


def _obstacle(job: Job) -> str | None:
    """Return why a job's family cannot be built, if another family could do the job."""
    needs_family = job.sources is None or job.setup.is_band
    return None if needs_family else job.family.obstacle(job.setup)


def _announce(jobs: list[Job], reasons: list[str], report: TrainingLog) -> None:
    """Say what was chosen for the jobs that are still to do."""
    choices = (f"Layers: {job.layers}. Sources: in the {job.setup.region}." for job in jobs)
    for line in dict.fromkeys([*choices, *reasons]):
        report.say(line)


def _announce_hours(jobs: list[Job], strategy: tf.distribute.Strategy, report: TrainingLog) -> None:
    """Say how long the jobs with the paper's preset will take, since that may be days."""
    slow = [job for job in jobs if job.preset == "paper"]
    if not slow:
        return
    examples = {(job.kind, job.sources): job for job in slow}
    seconds = {key: run.expected_seconds(job, strategy) for key, job in examples.items()}
    hours = sum(seconds[job.kind, job.sources] for job in slow) / 3600
    report.say(f"Expected time on this hardware, from the start: {hours:,.1f} hours")


def train_all(
    jobs: list[Job], folder: Path, tensorboard: Path | None = None, has_open_layers: bool = False
) -> Iterator[tuple[Model, bool]]:
    """Yield each job's model as it is finished, and whether it is new. Only the chief yields any.

    ``has_open_layers`` says that the user named no family.
    """
    strategy = devices.default_strategy()
    is_chief = devices.is_chief(strategy)
    report = TrainingLog(quiet=not is_chief, tensorboard=tensorboard)

    # Settle each job's family.
    reasons = []
    settled = []
    for job in jobs:
        if has_open_layers and (obstacle := _obstacle(job)):
            reasons.append(f"They are not steered, since {obstacle}. A smaller --region would be.")
            job = replace(job, layers=_FOR_ANY_REGION)
        settled.append(
            lineage.as_begun(job, folder, strategy.num_replicas_in_sync, has_open_layers)
        )

    ordered = with_prerequisites(lineage.outward(settled, folder))
    finished = [lineage.finished(job, folder) for job in ordered]
    if left := [job for job, model in zip(ordered, finished, strict=True) if model is None]:
        report.say(f"Training on {devices.described(strategy)}")
        _announce_hours(left, strategy, report)
        _announce(left, reasons, report)
    for job, model in zip(ordered, finished, strict=True):
        with devices.explaining_failures():
            trained = model or run.train(job, folder, report, strategy)
        if is_chief:
            yield trained, model is None
