"""Training the networks for recordings, from the start or from a checkpoint, to a stored model.

A ``tf.data`` pipeline simulates each scene from its index, with no download and no recorded sound.
The scenes and their cues, which are the networks' inputs, are made in NumPy on half of the CPU's
cores, also where a GPU trains the networks. Each scene is shown four times. A resumed training
shuffles its scenes anew, so it does not end on the very same weights as an uninterrupted one.

A *card* is a stored model's JSON description. The *chief* is the one worker that writes files.
"""

import contextlib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from sfd_keras.common import files
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio import dataset
from sfd_keras.networks.audio.lite_export import write_lite
from sfd_keras.networks.audio.validation import validation_figures
from sfd_keras.networks.data.drawing import Batch
from sfd_keras.networks.storing import unused_folder
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.store.audio_models import AudioModel, audio_models_in, checksum_of
from sfd_keras.store.card import AUDIO_NAME, HISTORY_FILE, NETWORK_FILE, AudioCard
from sfd_keras.store.stage import Stage
from sfd_keras.training import devices
from sfd_keras.training.audio_job import AudioJob
from sfd_keras.training.checkpoint import CHECKPOINT_FOLDER, Progress
from sfd_keras.training.course import Course, run_course
from sfd_keras.training.loop import Trainer
from sfd_keras.training.report import TrainingLog


class _AudioTrainer(Trainer):
    """Trains the separator and the localizer for recordings at once.

    Args:
        network: The model that holds both.
        job: The job, which gives the stage and the seed.
        strategy: The devices that train.
        start: How many steps are done already.
    """

    def __init__(
        self, network: keras.Model, job: AudioJob, strategy: tf.distribute.Strategy, start: int
    ) -> None:
        self._job = job
        with strategy.scope():
            self._objective = job.family.objective(network, job.stage)
        clip = job.family.gradient_clip
        super().__init__(network.trainable_variables, job.stage, strategy, start, clip)

        # The held-out scenes are simulated once. Their batches differ in shape, so the loss gets a
        # signature, and is traced only once for all of them.
        examples = dataset.scene_examples(job.seed, SeedStream.VALIDATION)
        self._held_out = dataset.in_batches(examples.take(job.validation_scenes)).cache()
        signature = [self._held_out.element_spec]
        self._held_out_loss = tf.function(self._loss, input_signature=signature, autograph=False)

    def _pipeline(self, context: tf.distribute.InputContext) -> tf.data.Dataset:
        # The workers take the scenes' indices in turn, from about the first scene not yet shown.
        scenes_done = self.step * self.samples_per_step // dataset.SHOWINGS_PER_SCENE
        first_scene = scenes_done + context.input_pipeline_id
        workers = context.num_input_pipelines
        showings = self._job.stage.samples
        return dataset.training_batches(self._job.seed, showings, first_scene, workers)

    def _loss(self, batch: Batch) -> tf.Tensor:
        # Each scene weighs the same, whether its batch is large or small.
        scene_losses = self._objective(dataset.in_float32(batch))
        return tf.reduce_sum(scene_losses) / self._job.stage.batch

    def validate(self) -> float:
        # Each batch's loss has been divided by the nominal size of a batch, which is undone here.
        total = np.sum([self._held_out_loss(batch) for batch in self._held_out])
        return float(total) * self._job.stage.batch / self._job.validation_scenes


def _finished_model(job: AudioJob, folder: Path) -> AudioModel | None:
    """Return the model in a folder whose card has all of the job's recipe, if there is one."""
    for model in audio_models_in(folder):
        if job.recipe.items() <= model.card.training.items():
            return model
    return None


def _store_model(
    job: AudioJob, network: keras.Model, progress: Progress, replicas: int, folder: Path
) -> AudioModel:
    """Write a model with its figures, under a name that nothing else has, and return it.

    Args:
        job: The job that was trained.
        network: The trained network.
        progress: The finished training's progress, with the loss history.
        replicas: The number of devices that trained.
        folder: The folder of models.
    """
    training = {
        **job.recipe,
        **progress.totals,
        "replicas": replicas,
        "parameters": network.count_params(),
        "command": job.command,
    }
    figures = validation_figures(network, job.validation_scenes)
    created = datetime.now(UTC).isoformat(timespec="milliseconds")

    # The folder appears whole, or not at all. It has the same weights for Keras and for LiteRT,
    # and the card holds a checksum of both files.
    target = unused_folder(folder, AUDIO_NAME)
    with files.atomic(target) as draft:
        draft.mkdir()
        network.save(draft / NETWORK_FILE)
        write_lite(network, draft)
        progress.write_history(draft / HISTORY_FILE)
        card = AudioCard(created, training, figures, checksum_of(draft) or "")
        card.write(draft)
    return AudioModel(target, card)


def train_audio(
    job: AudioJob, folder: Path, tensorboard: Path | None = None
) -> list[tuple[AudioModel, bool]]:
    """Train the networks for recordings, unless the folder has this job's model already.

    Args:
        job: What is to be trained.
        folder: The folder of models, which all workers of a cluster share.
        tensorboard: A folder for TensorBoard's logs, if they are wanted.

    Returns:
        A list with one pair: the model, and whether it is new. On a worker that is not the chief,
        the list is empty.
    """
    # TensorFlow gets only half of the cores, since a step is a third slower if its threads wait for
    # cores that are simulating. If TensorFlow has started already, it refuses this setting.
    with contextlib.suppress(RuntimeError):
        tf.config.threading.set_intra_op_parallelism_threads(dataset.SCENE_THREADS)
    strategy = devices.default_strategy()
    is_chief = devices.is_chief(strategy)
    replicas = strategy.num_replicas_in_sync

    finished = _finished_model(job, folder)
    if finished:
        return [(finished, False)] if is_chief else []

    log = TrainingLog(quiet=not is_chief, tensorboard=tensorboard)
    log.say(f"Training on {devices.description(strategy)}")
    keras.utils.set_random_seed(job.seed)
    with strategy.scope():
        network = job.family.build()

    def trainer_for(_stage: Stage, step: int) -> Trainer:
        return _AudioTrainer(network, job, strategy, step)

    # Only the same job on as many replicas resumes the checkpoint.
    course = Course(AUDIO_NAME, [job.stage], trainer_for, job.history_rows)
    checkpoint_name = f"{AUDIO_NAME}-{job.preset}-{job.effort:g}-{job.seed}-{replicas}.npz"
    checkpoint = folder / CHECKPOINT_FOLDER / checkpoint_name

    # The scenes' matrices are small, and NumPy's waiting threads would take the networks' cores.
    stored = []
    with threadpool_limits(1, "blas"), devices.explaining_failures():
        progress = run_course(course, network, checkpoint, log, is_chief)
        if is_chief:
            model = _store_model(job, network, progress, replicas, folder)
            stored.append((model, True))
            checkpoint.unlink(missing_ok=True)
    devices.barrier(strategy)
    return stored
