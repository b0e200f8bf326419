"""Training one model for snapshots, from the start or from its checkpoint, into the store.

The model is a folder with the network, its loss history and its *card*, a JSON description. No
model is ever replaced: another recipe for the same problem gets a suffix such as "-2". A *warm
start* takes its initial weights from a stored model, the *donor*. The *chief* is the one worker of
a cluster that writes files.
"""

import shlex
import time
from pathlib import Path

from sfd_keras.common import files
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks import inference
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.stages import SEPARATOR, build_two_stage
from sfd_keras.networks.storing import unused_folder, write_model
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

#: The most rows of the loss history in a stage, for each preset. The paper's recipe gets one for
#: each of the localizer's epochs, and for each ten of the separator's.
_HISTORY_ROWS = {"quick": 15, "standard": 30, "paper": 1000}
#: The number of steps that are timed to estimate how long a stage will take.
_TIMED_STEPS = 10


def build_network(
    job: Job, localizer: Model | None = None, donor: Model | None = None
) -> keras.Model:
    """Return the job's network as its training begins.

    Args:
        job: What is to be trained. Its seed fixes the random initial weights.
        localizer: The trained one-source model that a two-stage job builds on. Without it, the
            localizer starts from random weights.
        donor: The model that a warm start takes its weights from.
    """
    keras.utils.set_random_seed(job.seed)
    family = job.family
    is_localizer_alone = job.sources == 1 or job.kind == "baseline"

    # A family that is not steered has no layers that depend on the frequency, so the donor itself
    # can be trained further.
    if donor and not family.is_steered and (is_localizer_alone or family.is_tuned_whole):
        return inference.load(donor)

    # Otherwise the layers are built for this frequency, and a donor gives only its weights.
    if is_localizer_alone:
        network = family.localizer(Blueprint.of(job.setup, job.count))
        if donor:
            network.set_weights(inference.load(donor).get_weights())
        return network
    separator = family.separator(Blueprint.of(job.setup, job.sources))
    if donor:
        donor_separator = inference.load(donor).get_layer(SEPARATOR)
        separator.set_weights(donor_separator.get_weights())
    if localizer:
        return build_two_stage(separator, inference.load(localizer))
    return build_two_stage(separator, family.localizer(Blueprint.of(job.setup, 1)))


def expected_seconds(job: Job, strategy: tf.distribute.Strategy | None = None) -> float:
    """Return how many seconds a whole job would take here, from a few steps of each stage.

    Args:
        job: The job, which is timed on a network that is then thrown away.
        strategy: The devices that train. By default they are all that there are.
    """
    strategy = strategy or devices.default_strategy()
    with strategy.scope():
        network = build_network(job)
    total_seconds = 0.0
    for stage in job.stages:
        # The first step traces the graph, and so is not timed.
        trainer = StageTrainer(network, stage, job, strategy)
        trainer.advance()

        began = time.perf_counter()
        for _ in range(_TIMED_STEPS):
            trainer.advance()
        step_seconds = (time.perf_counter() - began) / _TIMED_STEPS
        total_seconds += step_seconds * trainer.steps
    return total_seconds


def train(
    job: Job, folder: Path, log: TrainingLog, strategy: tf.distribute.Strategy | None = None
) -> Model:
    """Train a job, from its checkpoint if it has one, and return its newly stored model.

    In a cluster every worker calls this, and only the chief writes.

    Args:
        job: What is to be trained.
        folder: The folder of models, which all workers share. The localizer that the job builds on
            must be there already.
        log: Where the progress is shown.
        strategy: The devices that train. By default they are all that there are.
    """
    strategy = strategy or devices.default_strategy()
    is_chief = devices.is_chief(strategy)
    replicas = strategy.num_replicas_in_sync

    # Build the network on what the folder has for it.
    localizer = lineage.localizer_for(job, folder)
    donor = lineage.donor_for(job, folder)
    checkpoint = lineage.checkpoint_path(job, folder, replicas)
    with strategy.scope():
        network = build_network(job, localizer, donor)

    def trainer_for(stage: Stage, step: int) -> Trainer:
        return StageTrainer(network, stage, job, strategy, step)

    course = Course(job.name, job.stages, trainer_for, _HISTORY_ROWS[job.preset])
    progress = run_course(course, network, checkpoint, log, is_chief)

    # The checkpoint is deleted only after the model is stored, so that a kill loses nothing.
    if is_chief:
        training = {
            **job.recipe,
            **progress.totals,
            "replicas": replicas,
            "parameters": network.count_params(),
            "localizer": localizer.folder.name if localizer else None,
            "started_from": donor.folder.name if donor else None,
        }
        _store_model(job, network, training, progress, folder, donor)
        checkpoint.unlink(missing_ok=True)

    # The other workers wait for the chief, since their next job may build on this model.
    devices.barrier(strategy)
    return lineage.await_finished_model(job, folder)


def _store_model(
    job: Job,
    network: keras.Model,
    training: dict,
    progress: Progress,
    folder: Path,
    donor: Model | None,
) -> None:
    """Write a model under a name that nothing else has. Its folder appears whole, or not at all.

    Args:
        job: The job that was trained.
        network: The trained network.
        training: What the card is to say of the training, but for its command.
        progress: The finished training's progress, with the loss history.
        folder: The folder of models.
        donor: The model that a warm start began with.
    """
    target = unused_folder(folder, job.name)
    with files.atomic(target) as draft:
        draft.mkdir()

        # An array that was given as numbers gets a file in the model's folder, for the command.
        array_file = str(target / ARRAY_FILE)
        command = command_of(job, shlex.quote(array_file), donor)
        if array_file in command:
            header = ["x (m)", "y (m)", "z (m)"]
            files.write_csv(draft / ARRAY_FILE, header, job.setup.microphones.tolist())

        # A model that has learned from a set also gets figures from the part that was held out.
        held_out = None
        if job.data is not None:
            _, held_out = job.data.split()
        training = {**training, "command": command}
        write_model(draft, network, job.kind, job.setup, training, held_out)
        progress.write_history(draft / HISTORY_FILE)
