"""Training a list of jobs, in the order that their dependencies need."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from sfd_keras.common.errors import InputError
from sfd_keras.networks.one_pass import layout_of
from sfd_keras.store.catalogue import Model
from sfd_keras.training import devices, lineage, run
from sfd_keras.training.recipes import Job, with_prerequisites
from sfd_keras.training.report import Report


def _within_reach(job: Job) -> Job:
    """The job with learned beams, if its region is too large for the steered networks' map."""
    if job.family.is_steered and job.sources and not job.setup.lowest:
        try:
            layout_of(job.setup, is_fine=True)
        except InputError:
            return replace(job, layers="beams")
    return job


def train_all(
    jobs: list[Job], folder: Path, tensorboard: Path | None = None, open_layers: bool = False
) -> Iterator[tuple[Model, bool]]:
    """Each job's model as it is finished, and whether it is new. Only the chief yields any.

    ``open_layers`` says that the user chose no kind of layers.
    """
    strategy = devices.default_strategy()
    chief = devices.is_chief(strategy)
    report = Report(quiet=not chief, tensorboard=tensorboard)
    if open_layers:
        jobs = [_within_reach(job) for job in jobs]
    replicas = strategy.num_replicas_in_sync
    jobs = [lineage.as_begun(job, folder, replicas, open_layers) for job in jobs]
    ordered = with_prerequisites(lineage.outward(jobs, folder))
    done = [lineage.finished(job, folder) for job in ordered]
    if not all(done):
        report.say(f"Training on {devices.described(strategy)}")
    slow = [
        job for job, model in zip(ordered, done, strict=True) if not model and job.preset == "paper"
    ]
    if slow:
        each = {(job.kind, job.sources): job for job in slow}
        seconds = {key: run.expected_seconds(job, strategy) for key, job in each.items()}
        hours = sum(seconds[job.kind, job.sources] for job in slow) / 3600
        report.say(f"Expected time on this hardware, from the start: {hours:,.1f} hours")
    for job, model in zip(ordered, done, strict=True):
        with devices.explaining_failures():
            trained = model or run.train(job, folder, report, strategy)
        if chief:
            yield trained, model is None
