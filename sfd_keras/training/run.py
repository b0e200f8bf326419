"""Training one model from start, or from its checkpoint, to a folder in the store."""

import csv
import math
import shlex
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks import inference
from sfd_keras.networks.stages import build_two_stage
from sfd_keras.networks.storing import free_folder, write_model
from sfd_keras.store.card import ARRAY_FILE, HISTORY_FILE
from sfd_keras.store.catalogue import Model
from sfd_keras.training import devices, lineage
from sfd_keras.training.checkpoint import Checkpoint, Progress
from sfd_keras.training.loop import StageTrainer
from sfd_keras.training.recipes import Job
from sfd_keras.training.report import Report

CHECKPOINT_SECONDS = 20.0
#: Rows of the loss history in a stage; the paper's recipe gets one for each epoch or ten.
_HISTORY_ROWS = {"quick": 15, "standard": 30, "paper": 1000}


def build_network(
    job: Job, localizer: Model | None = None, donor: Model | None = None
) -> keras.Model:
    """The job's untrained network, with the weights of ``localizer`` and ``donor`` where given."""
    keras.utils.set_random_seed(job.seed)
    family, setup = job.family, job.setup
    if donor and not family.is_steered and (job.localizer is None or job.layers == "beams"):
        return inference.load(donor)  # whole, since the two stages of beams are tuned to each other
    if job.sources == 1 or job.kind == "baseline":
        return _with_weights_of(donor and inference.load(donor), family.localizer(setup, job.count))
    separator = family.separator(setup, job.sources)
    _with_weights_of(donor and inference.load(donor).get_layer("separator"), separator)
    return build_two_stage(
        separator, inference.load(localizer) if localizer else family.localizer(setup, 1)
    )


def _with_weights_of(donor: keras.Model | None, network: keras.Model) -> keras.Model:
    if donor is not None:
        network.set_weights(donor.get_weights())
    return network


def expected_seconds(job: Job, strategy: tf.distribute.Strategy | None = None) -> float:
    """How long the job would take here from its start, by timing a few steps of each stage."""
    strategy = strategy or devices.default_strategy()
    with strategy.scope():
        network = build_network(job)
    total = 0.0
    for stage in job.stages:
        trainer = StageTrainer(network, stage, job, strategy)
        trainer.advance()
        began = time.perf_counter()
        for _ in range(10):
            trainer.advance()
        total += (time.perf_counter() - began) / 10 * trainer.steps
    return total


def train(
    job: Job, folder: Path, report: Report, strategy: tf.distribute.Strategy | None = None
) -> Model:
    """Train ``job`` into a new model under ``folder``, resuming its checkpoint if there is one.

    The localizer that it builds on must be in ``folder`` already. In a cluster every worker calls
    this with the same, shared ``folder``, and only the chief writes to it.
    """
    strategy = strategy or devices.default_strategy()
    chief, replicas = devices.is_chief(strategy), strategy.num_replicas_in_sync
    localizer, donor = lineage.localizer_for(job, folder), lineage.donor_for(job, folder)
    path = lineage.checkpoint_path(job, folder, replicas)
    saved = Checkpoint.read(path) if path.exists() else Checkpoint(Progress(), [], [])
    progress = saved.progress
    with strategy.scope():
        network = build_network(job, localizer, donor)
    if saved.weights:
        network.set_weights(saved.weights)
        report.say(f"Resuming {job.name} after {progress.samples:,} samples")
    if chief:
        files.make_folder(path.parent)
        claims.claim(path)

    def save(optimizer: list[keras.Variable]) -> None:
        if chief:
            Checkpoint(progress, network.get_weights(), [v.numpy() for v in optimizer]).write(path)

    for stage in job.stages[progress.stage :]:
        trainer = StageTrainer(network, stage, job, strategy, progress.step)
        if progress.step:
            trainer.optimizer.set_weights(saved.optimizer)
        with report.stage(job.name, stage, progress.step * trainer.samples_per_step):
            _run_stage(trainer, stage.name, _HISTORY_ROWS[job.preset], progress, report, save)
        progress.stage, progress.step = progress.stage + 1, 0
        save([])

    if chief:
        training = {
            **job.recipe,
            "samples": progress.samples,
            "seconds": round(progress.seconds, 1),
            "cpu_seconds": round(progress.cpu_seconds, 1),
            "replicas": replicas,
            "parameters": network.count_params(),
            "localizer": localizer and localizer.folder.name,
            "started_from": donor and donor.folder.name,
        }
        _publish(job, network, training, progress, folder)
        path.unlink(missing_ok=True)
    devices.barrier(strategy)
    return lineage.await_finished(job, folder)


def _run_stage(
    trainer: StageTrainer,
    name: str,
    rows: int,
    progress: Progress,
    report: Report,
    save: Callable[[list[keras.Variable]], None],
) -> None:
    every = max(math.ceil(trainer.steps / rows), min(trainer.steps, 10))
    losses = []
    wall, cpu = time.perf_counter(), time.process_time()
    saved_at = wall
    while trainer.step < trainer.steps:
        losses.append(trainer.advance())
        if not math.isfinite(losses[-1]):
            raise InputError(f"the {name} stage diverged; check the region, or try another --seed")
        report.advance(trainer.samples_per_step)
        if trainer.step % every == 0 or trainer.step == trainer.steps:
            row = {
                "stage": name,
                "samples": trainer.step * trainer.samples_per_step,
                "training_loss": float(f"{np.mean(losses):.6g}"),
                "validation_loss": float(f"{trainer.validate():.6g}"),
            }
            progress.history.append(row)
            report.record(row)
            losses.clear()
        now, now_cpu = time.perf_counter(), time.process_time()
        progress.step = trainer.step
        progress.samples += trainer.samples_per_step
        progress.seconds += now - wall
        progress.cpu_seconds += now_cpu - cpu
        wall, cpu = now, now_cpu
        if now - saved_at > CHECKPOINT_SECONDS:
            save(trainer.optimizer.variables)
            saved_at = now


def _publish(
    job: Job, network: keras.Model, training: dict, progress: Progress, folder: Path
) -> None:
    """Write the model under a name that nothing else has."""
    target = free_folder(folder, job.name)
    with files.atomic(target) as draft:
        draft.mkdir()
        command = job.command(shlex.quote(str(target / ARRAY_FILE)))
        if str(target / ARRAY_FILE) in command:
            header = ["x (m)", "y (m)", "z (m)"]
            files.write_csv(draft / ARRAY_FILE, header, job.setup.microphones.tolist())
        write_model(draft, network, job.kind, job.setup, {**training, "command": command})
        with (draft / HISTORY_FILE).open("w", newline="") as file:
            writer = csv.DictWriter(file, list(progress.history[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(progress.history)
