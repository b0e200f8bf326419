"""Training the networks for recordings, from start or from a checkpoint, to a stored model."""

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
from sfd_keras.networks.storing import free_folder
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.store.audio_models import AudioModel, audio_models_in, checksum_of
from sfd_keras.store.card import AUDIO_NAME, HISTORY_FILE, NETWORK_FILE, AudioCard
from sfd_keras.training import devices
from sfd_keras.training.audio_job import AudioJob
from sfd_keras.training.checkpoint import Progress
from sfd_keras.training.course import Course, run_course
from sfd_keras.training.loop import Trainer
from sfd_keras.training.report import TrainingLog


class _AudioTrainer(Trainer):
    """Trains both stages at once."""

    def __init__(
        self, network: keras.Model, job: AudioJob, strategy: tf.distribute.Strategy, start: int
    ) -> None:
        self._job = job
        with strategy.scope():
            self._objective = job.family.objective(network, job.stage)
        clip = job.family.gradient_clip
        super().__init__(network.trainable_variables, job.stage, strategy, start, clip)
        examples = dataset.scene_examples(job.seed, SeedStream.VALIDATION)
        self._held_out = dataset.in_batches(examples.take(job.validation_scenes)).cache()
        signature = [self._held_out.element_spec]
        self._held_out_loss = tf.function(self._loss, input_signature=signature, autograph=False)

    def _pipeline(self, context: tf.distribute.InputContext) -> tf.data.Dataset:
        first = self.step * self.samples_per_step // dataset.ECHOES + context.input_pipeline_id
        showings = self._job.stage.samples
        return dataset.training_batches(
            self._job.seed, showings, first, context.num_input_pipelines
        )

    def _loss(self, batch: Batch) -> tf.Tensor:
        # Each scene weighs the same, whether its batch is large or small.
        return tf.reduce_sum(self._objective(dataset.in_single(batch))) / self._job.stage.batch

    def validate(self) -> float:
        total = np.sum([self._held_out_loss(batch) for batch in self._held_out])
        return float(total) * self._job.stage.batch / self._job.validation_scenes


def _finished(job: AudioJob, folder: Path) -> AudioModel | None:
    """Return the model in a folder that this job made, if there is one."""
    models = audio_models_in(folder)
    return next((each for each in models if job.recipe.items() <= each.card.training.items()), None)


def _publish(
    job: AudioJob, network: keras.Model, progress: Progress, replicas: int, folder: Path
) -> AudioModel:
    """Write the model with its figures, under a name that nothing else has."""
    training = {
        **job.recipe,
        **progress.totals,
        "replicas": replicas,
        "parameters": network.count_params(),
        "command": job.command,
    }
    figures = validation_figures(network, job.validation_scenes)
    created = datetime.now(UTC).isoformat(timespec="milliseconds")

    # The folder appears whole, or not at all.
    target = free_folder(folder, AUDIO_NAME)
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
    """Return the job's model under a folder, and whether it is new. Only the chief returns it."""
    # Threads that wait for a core which is simulating slow a step down by a third.
    with contextlib.suppress(RuntimeError):  # TensorFlow has started, and its threads are fixed
        tf.config.threading.set_intra_op_parallelism_threads(dataset.SCENE_THREADS)
    strategy = devices.default_strategy()
    is_chief = devices.is_chief(strategy)
    replicas = strategy.num_replicas_in_sync
    if model := _finished(job, folder):
        return [(model, False)] if is_chief else []

    report = TrainingLog(quiet=not is_chief, tensorboard=tensorboard)
    report.say(f"Training on {devices.described(strategy)}")
    keras.utils.set_random_seed(job.seed)
    with strategy.scope():
        network = job.family.build()
    course = Course(
        AUDIO_NAME,
        [job.stage],
        lambda _, step: _AudioTrainer(network, job, strategy, step),
        job.history_rows,
    )
    name = f"{AUDIO_NAME}-{job.preset}-{job.effort:g}-{job.seed}-{replicas}.npz"
    checkpoint = folder / ".checkpoints" / name

    # The scenes' matrices are small, and NumPy's waiting threads would take the networks' cores.
    published = []
    with threadpool_limits(1, "blas"), devices.explaining_failures():
        progress = run_course(course, network, checkpoint, report, is_chief)
        if is_chief:
            published.append((_publish(job, network, progress, replicas, folder), True))
            checkpoint.unlink(missing_ok=True)
    devices.barrier(strategy)
    return published
