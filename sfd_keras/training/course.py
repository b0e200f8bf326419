"""Running a model's stages one after another, from their checkpoint if there is one.

A *course* is all the stages of one model. Its checkpoint is written about every 20 s and after
each stage, with the weights, the optimiser's state and the progress.
"""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras
from sfd_keras.store.stage import Stage
from sfd_keras.training.checkpoint import Checkpoint, Progress
from sfd_keras.training.loop import Trainer
from sfd_keras.training.report import TrainingLog

#: Within a stage, the least interval between checkpoints, in seconds.
CHECKPOINT_SECONDS = 20.0
#: The least number of steps between rows of the loss history, but for a stage's last row.
_LEAST_STEPS_PER_ROW = 10


class Course(NamedTuple):
    """One model's stages of training, and what is needed to run them."""

    name: str  #: The model's name, for the messages and the logs.
    stages: list[Stage]  #: The stages, in the order in which they run.
    #: A function that makes the trainer for a stage, given the number of steps already done.
    trainer_for: Callable[[Stage, int], Trainer]
    history_rows: int  #: How many times at most the losses are recorded in each stage.


def _history_row(trainer: Trainer, stage_name: str, losses: list[float]) -> dict[str, Any]:
    """Validate, and return a row of the history for the steps that had these training losses."""
    # The losses are rounded to six significant digits.
    return {
        "stage": stage_name,
        "samples": trainer.step * trainer.samples_per_step,
        "training_loss": float(f"{np.mean(losses):.6g}"),
        "validation_loss": float(f"{trainer.validate():.6g}"),
    }


def _run_stage(
    trainer: Trainer,
    stage_name: str,
    history_rows: int,
    progress: Progress,
    log: TrainingLog,
    save: Callable[[list[keras.Variable]], None],
) -> None:
    """Take a stage's remaining steps, with a row of the history and a checkpoint now and then.

    Args:
        trainer: The stage's trainer, at the step from which it goes on.
        stage_name: The stage's name, for the history.
        history_rows: How many rows the whole stage adds to the history at most.
        progress: The training's progress, which is brought up to date after each step.
        log: Where the progress is shown.
        save: A function that writes a checkpoint with the optimiser's variables.
    """
    least_steps = min(trainer.steps, _LEAST_STEPS_PER_ROW)
    steps_per_row = max(math.ceil(trainer.steps / history_rows), least_steps)
    losses = []
    last_time = time.perf_counter()
    last_cpu_time = time.process_time()
    saved_time = last_time
    while trainer.step < trainer.steps:
        loss = trainer.advance()
        if not math.isfinite(loss):
            raise InputError(
                f"the {stage_name} stage diverged; check the region, or try another --seed"
            )
        losses.append(loss)
        log.advance(trainer.samples_per_step)

        # Record the losses since the last row.
        if trainer.step % steps_per_row == 0 or trainer.step == trainer.steps:
            row = _history_row(trainer, stage_name, losses)
            progress.history.append(row)
            log.record(row)
            losses.clear()

        # Count the step and its time, so that a checkpoint holds them.
        now = time.perf_counter()
        cpu_now = time.process_time()
        progress.step = trainer.step
        progress.samples += trainer.samples_per_step
        progress.seconds += now - last_time
        progress.cpu_seconds += cpu_now - last_cpu_time
        last_time = now
        last_cpu_time = cpu_now
        if now - saved_time > CHECKPOINT_SECONDS:
            save(trainer.optimizer.variables)
            saved_time = now


def run_course(
    course: Course, network: keras.Model, checkpoint: Path, log: TrainingLog, is_chief: bool
) -> Progress:
    """Train a network to the end of its course, and return the progress of all its runs.

    Args:
        course: The stages, and their trainers for this network.
        network: The network, whose weights are changed in place.
        checkpoint: The checkpoint's file. If it exists, the training resumes from it. It is left
            for the caller to delete, once the model is stored.
        log: Where the progress is shown.
        is_chief: Whether this process writes the checkpoints. Every worker reads them.

    Raises:
        InputError: If a stage diverges, or if the checkpoint is damaged or in use by another run.
    """
    if checkpoint.exists():
        saved = Checkpoint.read(checkpoint)
    else:
        saved = Checkpoint(Progress(), weights=[], optimizer=[])
    progress = saved.progress
    if saved.weights:
        network.set_weights(saved.weights)
        log.say(f"Resuming {course.name} after {progress.samples:,} samples")

    # The claim is a lock that keeps a second run of the same job from writing the same checkpoint.
    # It lasts until the caller's ``claims.run`` block ends, and does nothing outside such a block.
    if is_chief:
        files.make_folder(checkpoint.parent)
        claims.claim(checkpoint)

    def save(optimizer_variables: list[keras.Variable]) -> None:
        if is_chief:
            optimizer_state = [variable.numpy() for variable in optimizer_variables]
            Checkpoint(progress, network.get_weights(), optimizer_state).write(checkpoint)

    for stage in course.stages[progress.stage :]:
        # Only a stage that was interrupted has an optimiser's state to go on from.
        trainer = course.trainer_for(stage, progress.step)
        if progress.step:
            trainer.optimizer.set_weights(saved.optimizer)

        samples_done = progress.step * trainer.samples_per_step
        with log.stage(course.name, stage, samples_done):
            _run_stage(trainer, stage.name, course.history_rows, progress, log, save)

        # The next stage starts with a new optimiser.
        progress.stage += 1
        progress.step = 0
        save([])
    return progress
