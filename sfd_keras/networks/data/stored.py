"""The scenes of a data set, as an endless pipeline of batches that need no rendering."""

import numpy as np

from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.data.drawing import PREFETCHED_BATCHES, Batch
from sfd_keras.store.stage import Stage


def stored_dataset(
    data: DataSet, stage: Stage, seed: int, start: int = 0, shard: tuple[int, int] = (0, 1)
) -> tf.data.Dataset:
    """Return endless batches of a data set's scenes, in the form that ``render`` gives.

    Each batch is a random choice of scenes that depends only on its number, the seed and the
    stage's name. As in the paper, a scene gets a new overall phase each time.

    Args:
        data: The scenes to choose from, each with S sources and M microphones.
        stage: The stage of training, which gives the batch size B.
        seed: The training's seed.
        start: The number of batches of this pipeline that are skipped, as when a training resumes.
        shard: This pipeline's index, and the number of pipelines. No two share a batch.

    Returns:
        Batches of ``pressure`` (B, M, 2) and ``fields`` (B, S, M, 2) in Pa, ``positions``
        (B, S, 3) in m, and whether each source is ``present``, (B, S).
    """
    size = stage.batch
    fields = data.own_fields
    _, sources, channels = fields.shape
    shapes = {
        "pressure": (size, channels, 2),
        "fields": (size, sources, channels, 2),
        "positions": (size, sources, 3),
        "present": (size, sources),
    }

    def choose_scenes(number: np.ndarray) -> list[np.ndarray]:
        """Return the arrays of the batch with that number, in the order of ``shapes``."""
        rng = np.random.default_rng([seed, int(number), *stage.name.encode()])
        rows = rng.integers(len(data), size=size)
        phasors = np.exp(2j * np.pi * rng.random((size, 1))).astype(np.complex64)
        arrays = [
            to_pairs(phasors * data.pressure[rows]),
            to_pairs(phasors[:, None] * fields[rows]),
            data.positions[rows],
            data.amplitudes[rows] != 0,
        ]
        return [values.astype(np.float32) for values in arrays]

    def batch_at(number: tf.Tensor) -> Batch:
        """Return the batch with that number as tensors of known shapes."""
        arrays = tf.numpy_function(choose_scenes, [number], [tf.float32] * len(shapes))
        named = zip(shapes.items(), arrays, strict=True)
        return {name: tf.ensure_shape(values, shape) for (name, shape), values in named}

    # The pipelines take the batches' numbers in turns.
    index, shards = shard
    numbers = tf.data.Dataset.counter(start * shards + index, shards)
    batches = numbers.map(tf.autograph.experimental.do_not_convert(batch_at))
    return batches.prefetch(PREFETCHED_BATCHES)
