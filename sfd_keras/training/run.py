"""Training one model from start, or from its checkpoint, to a folder in the store."""

import shlex
import time
from pathlib import Path

from sfd_keras.common import files
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks import inference
from sfd_keras.networks.stages import build_two_stage
from sfd_keras.networks.storing import free_folder, write_model
from sfd_keras.store.card import ARRAY_FILE, HISTORY_FILE
from sfd_keras.store.catalogue import Model
from sfd_keras.store.stage import Stage
from sfd_keras.training import devices, lineage
from sfd_keras.training.checkpoint import Progress
from sfd_keras.training.course import Course, run_course
from sfd_keras.training.loop import StageTrainer, Trainer
from sfd_keras.training.recipes import Job
from sfd_keras.training.report import Report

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
    with strategy.scope():
        network = build_network(job, localizer, donor)

    def trainer_for(stage: Stage, step: int) -> Trainer:
        return StageTrainer(network, stage, job, strategy, step)

    course = Course(job.name, job.stages, trainer_for, _HISTORY_ROWS[job.preset])
    progress = run_course(course, network, path, report, chief)
    if chief:
        training = {
            **job.recipe,
            **progress.totals,
            "replicas": replicas,
            "parameters": network.count_params(),
            "localizer": localizer and localizer.folder.name,
            "started_from": donor and donor.folder.name,
        }
        _publish(job, network, training, progress, folder)
        path.unlink(missing_ok=True)
    devices.barrier(strategy)
    return lineage.await_finished(job, folder)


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
        progress.write_history(draft / HISTORY_FILE)
