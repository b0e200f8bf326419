"""Training one model from start, or from its checkpoint, to a folder in the store."""

import shlex
import time
from pathlib import Path

from sfd_keras.common import files
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks import inference
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.stages import SEPARATOR, build_two_stage
from sfd_keras.networks.storing import free_folder, write_model
from sfd_keras.store.card import ARRAY_FILE, HISTORY_FILE
from sfd_keras.store.catalogue import Model
from sfd_keras.store.stage import Stage
from sfd_keras.training import devices, lineage
from sfd_keras.training.checkpoint import Progress
from sfd_keras.training.command import command_of
from sfd_keras.training.course import Course, run_course
from sfd_keras.training.job import Job
from sfd_keras.training.loop import StageTrainer, Trainer
from sfd_keras.training.report import TrainingLog

#: Rows of the loss history in a stage; the paper's recipe gets one for each epoch or ten.
_HISTORY_ROWS = {"quick": 15, "standard": 30, "paper": 1000}
#: So many steps are timed to tell how long a stage will take.
_TIMED_STEPS = 10


def build_network(
    job: Job, localizer: Model | None = None, donor: Model | None = None
) -> keras.Model:
    """Return the job's network as its training begins.

    Args:
        job: What is to be trained.
        localizer: The trained one-source model that a two-stage job builds on.
        donor: The model that a warm start takes its weights from.
    """
    keras.utils.set_random_seed(job.seed)
    family = job.family
    has_one_stage = job.sources == 1 or job.kind == "baseline"

    # Without fixed layers for one frequency, a donor can serve just as it is.
    if donor and not family.is_steered and (has_one_stage or family.is_tuned_whole):
        return inference.load(donor)
    if has_one_stage:
        network = family.localizer(Blueprint.of(job.setup, job.count))
        if donor:
            network.set_weights(inference.load(donor).get_weights())
        return network

    separator = family.separator(Blueprint.of(job.setup, job.sources))
    if donor:
        separator.set_weights(inference.load(donor).get_layer(SEPARATOR).get_weights())
    if localizer:
        return build_two_stage(separator, inference.load(localizer))
    return build_two_stage(separator, family.localizer(Blueprint.of(job.setup, 1)))


def expected_seconds(job: Job, strategy: tf.distribute.Strategy | None = None) -> float:
    """Return the seconds that the whole job would take here, from a few steps of each stage."""
    strategy = strategy or devices.default_strategy()
    with strategy.scope():
        network = build_network(job)
    total = 0.0
    for stage in job.stages:
        trainer = StageTrainer(network, stage, job, strategy)
        trainer.advance()
        began = time.perf_counter()
        for _ in range(_TIMED_STEPS):
            trainer.advance()
        total += (time.perf_counter() - began) / _TIMED_STEPS * trainer.steps
    return total


def train(
    job: Job, folder: Path, report: TrainingLog, strategy: tf.distribute.Strategy | None = None
) -> Model:
    """Train ``job`` into a new model under ``folder``, resuming its checkpoint if there is one.

    The localizer that it builds on must be in ``folder`` already. In a cluster every worker calls
    this with the same, shared ``folder``, and only the chief writes to it.
    """
    strategy = strategy or devices.default_strategy()
    is_chief = devices.is_chief(strategy)
    replicas = strategy.num_replicas_in_sync
    localizer = lineage.localizer_for(job, folder)
    donor = lineage.donor_for(job, folder)
    path = lineage.checkpoint_path(job, folder, replicas)
    with strategy.scope():
        network = build_network(job, localizer, donor)

    def trainer_for(stage: Stage, step: int) -> Trainer:
        return StageTrainer(network, stage, job, strategy, step)

    course = Course(job.name, job.stages, trainer_for, _HISTORY_ROWS[job.preset])
    progress = run_course(course, network, path, report, is_chief)
    if is_chief:
        training = {
            **job.recipe,
            **progress.totals,
            "replicas": replicas,
            "parameters": network.count_params(),
            "localizer": localizer and localizer.folder.name,
            "started_from": donor and donor.folder.name,
        }
        _publish(job, network, training, progress, folder, donor)
        path.unlink(missing_ok=True)
    devices.barrier(strategy)
    return lineage.await_finished(job, folder)


def _publish(
    job: Job,
    network: keras.Model,
    training: dict,
    progress: Progress,
    folder: Path,
    donor: Model | None,
) -> None:
    """Write the model under a name that nothing else has."""
    target = free_folder(folder, job.name)
    with files.atomic(target) as draft:
        draft.mkdir()
        command = command_of(job, shlex.quote(str(target / ARRAY_FILE)), donor)
        if str(target / ARRAY_FILE) in command:
            header = ["x (m)", "y (m)", "z (m)"]
            files.write_csv(draft / ARRAY_FILE, header, job.setup.microphones.tolist())
        held_out = None if job.data is None else job.data.split()[1]
        training = {**training, "command": command}
        write_model(draft, network, job.kind, job.setup, training, held_out)
        progress.write_history(draft / HISTORY_FILE)
