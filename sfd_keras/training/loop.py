"""One training stage, on any ``tf.distribute`` strategy.

This is a ``strategy.run`` loop because Keras 3's ``fit`` fails on more than one worker.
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

_WARM_UP_STEPS = 40
_DECAY_SHARE = 0.8
_VALIDATION_SCENES = 256


class _Trapezoid(keras.optimizers.schedules.LearningRateSchedule):
    """A short warm-up, a plateau, then a straight line to zero."""

    def __init__(self, peak: float, steps: int) -> None:
        self.peak = peak
        self.steps = steps

    def __call__(self, step: tf.Tensor) -> tf.Tensor:
        step = tf.cast(step, tf.float32)
        rise = tf.minimum((step + 1) / _WARM_UP_STEPS, 1.0)
        return self.peak * rise * tf.minimum((1 - step / self.steps) / _DECAY_SHARE, 1.0)


class Trainer(ABC):
    """Runs a stage's optimiser on some variables, from step ``start`` on.

    Each replica takes a batch of ``stage.batch`` scenes of its own, so more replicas take fewer
    steps for the same number of samples.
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
        with strategy.scope():
            peak = stage.learning_rate
            rate = _Trapezoid(peak, self.steps) if stage.decay else peak
            optimizer = {"soap": Soap, "adam": keras.optimizers.Adam}[stage.optimizer]
            self.optimizer = optimizer(rate, global_clipnorm=clip)
            self.optimizer.build(variables)
        self._batches = iter(strategy.distribute_datasets_from_function(self._pipeline))
        self._train_step = tf.function(self._distributed_step, autograph=False)

    @abstractmethod
    def _pipeline(self, context: tf.distribute.InputContext) -> tf.data.Dataset:
        """Return one worker's batches, from the present step on."""

    @abstractmethod
    def _loss(self, batch: Batch) -> tf.Tensor:
        """Return a batch's loss."""

    @abstractmethod
    def validate(self) -> float:
        """Return the mean loss on scenes that are never trained on."""

    def _replica_step(self, batch: Batch) -> tf.Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([variable.value for variable in self._variables])
            share = self._loss(batch) / self._strategy.num_replicas_in_sync
        self.optimizer.apply(tape.gradient(share, self._variables), self._variables)
        return share

    def _distributed_step(self, batches: tf.data.Iterator) -> tf.Tensor:
        shares = self._strategy.run(self._replica_step, (next(batches),))
        return self._strategy.reduce("SUM", shares, axis=None)

    def advance(self) -> float:
        """Take one step, and return its loss."""
        loss = float(self._train_step(self._batches))
        self.step += 1
        return loss


class StageTrainer(Trainer):
    """Trains one part of a ``network`` for snapshots."""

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
        truth = self._objective.input
        self._sources = truth["fields" if "fields" in truth else "positions"].shape[1]
        variables = learning_part(network, stage).trainable_variables
        super().__init__(variables, stage, strategy, start, job.family.gradient_clip)

        # Draw the held-out scenes once. A band has more, to cover its frequencies.
        scenes = _VALIDATION_SCENES
        if stage.fixed_set:
            positions, combinations = PAPER_SETS[SeedStream.VALIDATION]
            scenes = positions if self._sources == 1 else combinations
        if job.setup.is_band:
            scenes *= BATCH_FREQUENCIES
        self._held_out = list(
            self._scenes(SeedStream.VALIDATION).take(math.ceil(scenes / stage.batch))
        )
        self._held_out_loss = tf.function(self._loss, autograph=False)

    def _scenes(
        self, stream: SeedStream, first: int = 0, shard: tuple[int, int] = (0, 1)
    ) -> tf.data.Dataset:
        """Return a stream's batches from the ``first`` on: fresh scenes, or those of a set."""
        job = self._job
        if job.data is None:
            band = job.setup.band if job.setup.is_band else None
            return scene_dataset(
                job.setup.region, self._stage, self._sources, job.seed, stream, first, shard, band
            )
        learned, held_out = job.data.split()
        part = learned if stream is SeedStream.TRAINING else held_out
        counts = job.sources is None and self._sources > 1
        scenes = part.for_model(self._sources, counts)
        return stored_dataset(scenes, self._stage, job.seed, first, shard)

    def _pipeline(self, context: tf.distribute.InputContext) -> tf.data.Dataset:
        shards = context.num_input_pipelines
        first = self.step * context.num_replicas_in_sync // shards
        return self._scenes(SeedStream.TRAINING, first, (context.input_pipeline_id, shards))

    def _loss(self, batch: Batch) -> tf.Tensor:
        if self._job.data is None:
            batch = render(batch, self._job.setup, self._stage)
        return tf.reduce_mean(self._objective({key: batch[key] for key in self._objective.input}))

    def validate(self) -> float:
        return float(np.mean([self._held_out_loss(batch) for batch in self._held_out]))
