"""The steps of one training stage, on any ``tf.distribute`` strategy.

This is a ``strategy.run`` loop because Keras 3's ``fit`` fails on more than one worker. A *replica*
is one device's copy of the network, and a *worker* is one process of a cluster.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.data.drawing import BATCH_FREQUENCIES, PAPER_SETS, Batch, scene_dataset
from sfd_keras.networks.data.rendering import render
from sfd_keras.networks.data.stored import stored_dataset
from sfd_keras.networks.soap import Soap
from sfd_keras.networks.stages import learning_part
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.store.stage import Stage
from sfd_keras.training.job import Job

#: The number of steps in which the learning rate rises to its peak.
_WARM_UP_STEPS = 40
#: The final share of a stage's steps, over which the learning rate falls to zero.
_DECAY_SHARE = 0.8
#: The least number of validation scenes of a model for one frequency.
_VALIDATION_SCENES = 256
#: The optimisers, by the names that a stage gives them.
_OPTIMIZERS = {"soap": Soap, "adam": keras.optimizers.Adam}


class _TrapezoidSchedule(keras.optimizers.schedules.LearningRateSchedule):
    """A learning rate with a short warm-up, a plateau, and then a straight line to zero.

    With fewer than about 200 steps, the fall begins before the warm-up ends, so the rate stays
    below its peak.

    Args:
        peak: The rate on the plateau.
        steps: The number of steps after which the rate is zero.
    """

    def __init__(self, peak: float, steps: int) -> None:
        self.peak = peak
        self.steps = steps

    def __call__(self, step: tf.Tensor) -> tf.Tensor:
        """Return the learning rate for the step with that index."""
        step = tf.cast(step, tf.float32)
        rise = tf.minimum((step + 1) / _WARM_UP_STEPS, 1.0)
        remaining_share = 1 - step / self.steps
        fall = tf.minimum(remaining_share / _DECAY_SHARE, 1.0)
        return self.peak * rise * fall


class Trainer(ABC):
    """Runs a stage's optimiser on some variables. A subclass gives the batches and the loss.

    Each replica takes a batch of ``stage.batch`` scenes of its own. So n replicas take 1/n of the
    steps for the same number of samples, and need ``--effort n`` for as many steps.

    Args:
        variables: The weights that learn.
        stage: The optimiser, the learning rate, the batch size and the number of samples.
        strategy: The devices that train.
        start: How many of the stage's steps are done already.
        clip: The limit at which the gradient's global norm is clipped, or None for no limit.

    Attributes:
        samples_per_step: The number of scenes that all replicas together take in a step.
        steps: The number of steps that the whole stage has.
        step: The number of steps that are done.
        optimizer: The Keras optimiser, whose variables a checkpoint keeps.
    """

    def __init__(
        self,
        variables: list[keras.Variable],
        stage: Stage,
        strategy: tf.distribute.Strategy,
        start: int,
        clip: float | None,
    ) -> None:
        self.samples_per_step = stage.batch * strategy.num_replicas_in_sync
        self.steps = math.ceil(stage.samples / self.samples_per_step)
        self.step = start
        self._variables = variables
        self._strategy = strategy

        # The optimiser is built at once, so that a checkpoint can be loaded before the first step.
        with strategy.scope():
            peak = stage.learning_rate
            learning_rate = _TrapezoidSchedule(peak, self.steps) if stage.decay else peak
            optimizer_class = _OPTIMIZERS[stage.optimizer]
            self.optimizer = optimizer_class(learning_rate, global_clipnorm=clip)
            self.optimizer.build(variables)

        self._batches = iter(strategy.distribute_datasets_from_function(self._pipeline))
        self._train_step = tf.function(self._distributed_step, autograph=False)

    @abstractmethod
    def _pipeline(self, context: tf.distribute.InputContext) -> tf.data.Dataset:
        """Return one worker's batches, from the present step on."""

    @abstractmethod
    def _loss(self, batch: Batch) -> tf.Tensor:
        """Return a batch's loss, as one number."""

    @abstractmethod
    def validate(self) -> float:
        """Return the mean loss on scenes that are never trained on."""

    def _replica_step(self, batch: Batch) -> tf.Tensor:
        """Learn from one replica's batch, and return that replica's share of the mean loss."""
        # The optimiser adds up the replicas' gradients, so each loss is divided by their number.
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([variable.value for variable in self._variables])
            loss_share = self._loss(batch) / self._strategy.num_replicas_in_sync
        gradients = tape.gradient(loss_share, self._variables)
        self.optimizer.apply(gradients, self._variables)
        return loss_share

    def _distributed_step(self, batches: tf.data.Iterator) -> tf.Tensor:
        """Learn from the next batch on every replica, and return their mean loss."""
        loss_shares = self._strategy.run(self._replica_step, (next(batches),))
        return self._strategy.reduce("SUM", loss_shares, axis=None)

    def advance(self) -> float:
        """Take one step, and return its loss."""
        loss = float(self._train_step(self._batches))
        self.step += 1
        return loss


class StageTrainer(Trainer):
    """Trains one stage of a network for snapshots.

    A seeded ``tf.data`` pipeline draws the positions and amplitudes. The fields and the noise are
    computed inside the training step, and so on the GPU where there is one. Training and validation
    scenes come from separate random streams. A job with a stored set takes its scenes from that,
    and validates on the set's last tenth.

    Each batch follows from the seed and its number, so a resumed stage sees the batches that an
    uninterrupted one would. It ends on the same weights, but for the rounding in which any two runs
    of TensorFlow may differ.

    Args:
        network: The whole network. Only the part that the stage names learns.
        stage: One of the job's stages.
        job: The job, which gives the set-up, the family, the seed and perhaps a stored set.
        strategy: The devices that train.
        start: How many of the stage's steps are done already.
    """

    def __init__(
        self,
        network: keras.Model,
        stage: Stage,
        job: Job,
        strategy: tf.distribute.Strategy,
        start: int = 0,
    ) -> None:
        self._job = job
        self._stage = stage
        with strategy.scope():
            self._objective = job.family.objective(network, stage)

        # The shape of the objective's target gives the number of sources in this stage's scenes.
        inputs = self._objective.input
        truth = inputs["fields"] if "fields" in inputs else inputs["positions"]
        self._sources = truth.shape[1]
        variables = learning_part(network, stage).trainable_variables
        super().__init__(variables, stage, strategy, start, job.family.gradient_clip)

        # The held-out scenes are drawn once, so that the rows of the history can be compared.
        batches = math.ceil(self._validation_scenes() / stage.batch)
        self._held_out = list(self._scenes(SeedStream.VALIDATION).take(batches))
        self._held_out_loss = tf.function(self._loss, autograph=False)

    def _validation_scenes(self) -> int:
        """Return how many scenes are held out. A band has more, to cover its frequencies."""
        scenes = _VALIDATION_SCENES
        if self._stage.fixed_set:
            positions, combinations = PAPER_SETS[SeedStream.VALIDATION]
            scenes = positions if self._sources == 1 else combinations
        if self._job.setup.is_band:
            scenes *= BATCH_FREQUENCIES
        return scenes

    def _scenes(
        self, stream: SeedStream, first: int = 0, shard: tuple[int, int] = (0, 1)
    ) -> tf.data.Dataset:
        """Return endless batches of fresh scenes, or of those of the job's stored set.

        Args:
            stream: Whether the scenes are for training or for validation.
            first: How many of this worker's batches are skipped.
            shard: This worker's index, and the number of workers. No two share a batch.
        """
        job = self._job
        if job.data is None:
            band = job.setup.band if job.setup.is_band else None
            return scene_dataset(
                job.setup.region, self._stage, self._sources, job.seed, stream, first, shard, band
            )

        # ``for_model`` keeps the scenes with this stage's count, or all if the count is to be
        # found. For a localizer it gives each source alone.
        training_part, held_out_part = job.data.split()
        part = training_part if stream is SeedStream.TRAINING else held_out_part
        finds_count = job.sources is None and self._sources > 1
        scenes = part.for_model(self._sources, finds_count)
        return stored_dataset(scenes, self._stage, job.seed, first, shard)

    def _pipeline(self, context: tf.distribute.InputContext) -> tf.data.Dataset:
        # In each step, a worker takes a batch for each of its replicas.
        workers = context.num_input_pipelines
        batches_done = self.step * context.num_replicas_in_sync // workers
        return self._scenes(SeedStream.TRAINING, batches_done, (context.input_pipeline_id, workers))

    def _loss(self, batch: Batch) -> tf.Tensor:
        # A stored set has its pressures already, and fresh scenes get theirs here.
        if self._job.data is None:
            batch = render(batch, self._job.setup, self._stage)
        inputs = {name: batch[name] for name in self._objective.input}
        return tf.reduce_mean(self._objective(inputs))

    def validate(self) -> float:
        losses = [self._held_out_loss(batch) for batch in self._held_out]
        return float(np.mean(losses))
