"""Training's rate, the share of a step that simulation takes, and the share of peak arithmetic."""

import math

import numpy as np

from benchmarks.common import show, timed
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.beams.complex_layers import ComplexConv1D
from sfd_keras.networks.beams.layers import ComplexDense
from sfd_keras.networks.data.drawing import scene_dataset
from sfd_keras.networks.data.rendering import render
from sfd_keras.store.stage import Stage
from sfd_keras.training.job import Job
from sfd_keras.training.loop import StageTrainer
from sfd_keras.training.run import build_network

SETTING = TrainingSetup.create(500)


def _multiplications(model: keras.Model) -> int:
    """In one sample's forward pass through the convolutions and dense layers."""
    total = 0
    for layer in model.layers:
        if hasattr(layer, "kernel"):
            is_complex = isinstance(layer, ComplexConv1D)
            places = (layer.input if is_complex else layer.output).shape[1:-1]
            doubled = is_complex or isinstance(layer, ComplexDense)
            total += math.prod(layer.kernel.shape) * math.prod(places) * (1 + doubled)
    return total


def _simulation_seconds(stage: Stage, sources: int, steps: int) -> float:
    batches = iter(scene_dataset(SETTING.region, stage, sources, 0))
    step = tf.function(lambda: render(next(batches), SETTING))
    step()
    return timed(lambda: [step() for _ in range(steps)])[1] / steps


def run(small: bool) -> None:
    """Print the table."""
    steps, rows = 1 if small else 40, []
    matrix = np.ones((2048 if steps > 1 else 64,) * 2, np.float32)
    peak = 2 * len(matrix) ** 3 / timed(lambda: matrix @ matrix, 7)[1]
    for job in [Job(SETTING, count, layers="beams") for count in ((1,) if small else (1, 2))]:
        network, stage = build_network(job), job.stages[0]
        trainer = StageTrainer(network, stage, job, tf.distribute.get_strategy())
        for _ in range(2):  # the first round warms up
            seconds = timed(lambda t=trainer: [t.advance() for _ in range(steps)])[1] / steps
        rate = stage.batch / seconds
        # A multiplication and an addition each, forward, to the inputs and to the weights.
        flops = (
            6 * rate * _multiplications(network.get_layer(stage.part) if stage.part else network)
        )
        share = _simulation_seconds(stage, job.sources, steps) / seconds
        rows.append([stage.name, rate, 100 * share, flops / 1e9, 100 * flops / peak])
    header = ["stage", "samples/s", "simulation (% of a step)", "GFLOP/s", "% of matrix multiply"]
    show(
        f"Training learned beams; this machine multiplies matrices at {peak / 1e9:.0f} GFLOP/s",
        header,
        rows,
    )
