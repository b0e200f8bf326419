"""Running a model's stages one after another, from their checkpoint if there is one."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras
from sfd_keras.store.stage import Stage
from sfd_keras.training.checkpoint import Checkpoint, Progress
from sfd_keras.training.loop import Trainer
from sfd_keras.training.report import TrainingLog

CHECKPOINT_SECONDS = 20.0


class Course(NamedTuple):
    """All that one model is taught."""

    name: str
    stages: list[Stage]
    trainer_for: Callable[[Stage, int], Trainer]  #: Gives a stage's trainer from a step on.
    history_rows: int  #: How often the validation loss is recorded in each stage.


def _run_stage(
    trainer: Trainer,
    name: str,
    rows: int,
    progress: Progress,
    report: TrainingLog,
    save: Callable[[list[keras.Variable]], None],
) -> None:
    """Take a stage's remaining steps, with a row of the history and a checkpoint now and then."""
    steps_per_row = max(math.ceil(trainer.steps / rows), min(trainer.steps, 10))
    losses = []
    wall = time.perf_counter()
    cpu = time.process_time()
    saved_at = wall
    while trainer.step < trainer.steps:
        losses.append(trainer.advance())
        if not math.isfinite(losses[-1]):
            raise InputError(f"the {name} stage diverged; check the region, or try another --seed")
        report.advance(trainer.samples_per_step)

        # Record the losses since the last row.
        if trainer.step % steps_per_row == 0 or trainer.step == trainer.steps:
            row = {
                "stage": name,
                "samples": trainer.step * trainer.samples_per_step,
                "training_loss": float(f"{np.mean(losses):.6g}"),
                "validation_loss": float(f"{trainer.validate():.6g}"),
            }
            progress.history.append(row)
            report.record(row)
            losses.clear()

        # Count the step and its time, so that a checkpoint holds them.
        now = time.perf_counter()
        now_cpu = time.process_time()
        progress.step = trainer.step
        progress.samples += trainer.samples_per_step
        progress.seconds += now - wall
        progress.cpu_seconds += now_cpu - cpu
        wall = now
        cpu = now_cpu
        if now - saved_at > CHECKPOINT_SECONDS:
            save(trainer.optimizer.variables)
            saved_at = now


def run_course(
    course: Course, network: keras.Model, checkpoint: Path, report: TrainingLog, is_chief: bool
) -> Progress:
    """Train a network to the end of its course. Only the chief of a cluster writes checkpoints."""
    saved = Checkpoint.read(checkpoint) if checkpoint.exists() else Checkpoint(Progress(), [], [])
    progress = saved.progress
    if saved.weights:
        network.set_weights(saved.weights)
        report.say(f"Resuming {course.name} after {progress.samples:,} samples")
    if is_chief:
        files.make_folder(checkpoint.parent)
        claims.claim(checkpoint)

    def save(optimizer: list[keras.Variable]) -> None:
        if is_chief:
            state = [variable.numpy() for variable in optimizer]
            Checkpoint(progress, network.get_weights(), state).write(checkpoint)

    # Only a stage that was interrupted has an optimiser's state to go on from.
    for stage in course.stages[progress.stage :]:
        trainer = course.trainer_for(stage, progress.step)
        if progress.step:
            trainer.optimizer.set_weights(saved.optimizer)
        with report.stage(course.name, stage, progress.step * trainer.samples_per_step):
            _run_stage(trainer, stage.name, course.history_rows, progress, report, save)
        progress.stage += 1
        progress.step = 0
        save([])
    return progress
