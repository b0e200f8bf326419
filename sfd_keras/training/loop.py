"""One training stage, on any ``tf.distribute`` strategy.

This is a ``strategy.run`` loop because Keras 3's ``fit`` fails on more than one worker.
"""

import math

import numpy as np

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.objectives import build_objective
from sfd_keras.networks.scenes import PAPER_SETS, Batch, render, scene_dataset
from sfd_keras.networks.soap import Soap
from sfd_keras.simulation.scenes import Stream
from sfd_keras.store.stage import Stage
from sfd_keras.training.recipes import Job

_WARM_UP_STEPS = 40
_DECAY_SHARE = 0.8
_VALIDATION_SCENES = 256
#: A focus that passes from one lobe to another has a steep gradient, which is cut to this norm.
_STEERED_CLIP = 5.0


class _Trapezoid(keras.optimizers.schedules.LearningRateSchedule):
    """A short warm-up, a plateau, then a straight line to zero."""

    def __init__(self, peak: float, steps: int) -> None:
        self.peak, self.steps = peak, steps

    def __call__(self, step: tf.Tensor) -> tf.Tensor:
        step = tf.cast(step, tf.float32)
        rise = tf.minimum((step + 1) / _WARM_UP_STEPS, 1.0)
        return self.peak * rise * tf.minimum((1 - step / self.steps) / _DECAY_SHARE, 1.0)


class StageTrainer:
    """Trains one part of ``network`` from step ``start`` on.

    Each replica takes a batch of ``stage.batch`` scenes of its own, so more replicas take fewer
    steps for the same number of samples.
    """

    def __init__(
        self,
        network: keras.Model,
        stage: Stage,
        job: Job,
        strategy: tf.distribute.Strategy,
        start: int = 0,
    ) -> None:
        setup, seed = job.setup, job.seed
        self.samples_per_step = stage.batch * strategy.num_replicas_in_sync
        self.steps = math.ceil(stage.samples / self.samples_per_step)
        self.step = start
        self._setting, self._stage, self._strategy = setup, stage, strategy
        with strategy.scope():
            self._objective, part = build_objective(job.family.objective, network, stage)
            self._variables = part.trainable_variables
            peak = stage.learning_rate
            rate = _Trapezoid(peak, self.steps) if stage.decay else peak
            self.optimizer = {"soap": Soap, "adam": keras.optimizers.Adam}[stage.optimizer](
                rate, global_clipnorm=_STEERED_CLIP if job.family.is_steered else None
            )
            self.optimizer.build(self._variables)
        truth = self._objective.input
        region, sources = (
            setup.region,
            truth["fields" if "fields" in truth else "positions"].shape[1],
        )
        band = setup.band if setup.lowest else None

        def pipeline(context: tf.distribute.InputContext) -> tf.data.Dataset:
            shards = context.num_input_pipelines
            first = start * context.num_replicas_in_sync // shards
            shard = (context.input_pipeline_id, shards)
            return scene_dataset(region, stage, sources, seed, Stream.TRAINING, first, shard, band)

        self._batches = iter(strategy.distribute_datasets_from_function(pipeline))
        scenes = (
            PAPER_SETS[Stream.VALIDATION][sources > 1] if stage.fixed_set else _VALIDATION_SCENES
        )
        held_out = scene_dataset(region, stage, sources, seed, Stream.VALIDATION, band=band)
        self._held_out = list(held_out.take(math.ceil(scenes * (3 if band else 1) / stage.batch)))
        self._train_step = tf.function(self._distributed_step, autograph=False)
        self._held_out_loss = tf.function(self._loss, autograph=False)

    def _loss(self, batch: Batch) -> tf.Tensor:
        scenes = render(batch, self._setting, self._stage)
        return tf.reduce_mean(self._objective({key: scenes[key] for key in self._objective.input}))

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

    def validate(self) -> float:
        """The mean loss on scenes that are never trained on."""
        return float(np.mean([self._held_out_loss(batch) for batch in self._held_out]))
