"""The scenes of a data set, as an endless pipeline of batches that need no rendering."""

import numpy as np

from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.data.drawing import Batch
from sfd_keras.store.stage import Stage


def stored_dataset(
    data: DataSet, stage: Stage, seed: int, start: int = 0, shard: tuple[int, int] = (0, 1)
) -> tf.data.Dataset:
    """Return endless batches of a set's scenes, with the keys that ``render`` gives.

    Each batch is a random choice of scenes that depends only on its number and the seed. As in the
    paper, a scene gets a new overall phase each time. ``start`` and ``shard`` are as for
    ``scene_dataset``.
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

    def chosen(number: np.ndarray) -> list[np.ndarray]:
        rng = np.random.default_rng([seed, int(number), *stage.name.encode()])
        rows = rng.integers(len(data), size=size)
        turns = np.exp(2j * np.pi * rng.random((size, 1))).astype(np.complex64)
        arrays = [
            to_pairs(turns * data.pressure[rows]),
            to_pairs(turns[:, None] * fields[rows]),
            data.positions[rows],
            data.amplitudes[rows] != 0,
        ]
        return [values.astype(np.float32) for values in arrays]

    def batch_at(number: tf.Tensor) -> Batch:
        arrays = tf.numpy_function(chosen, [number], [tf.float32] * len(shapes))
        named = zip(shapes.items(), arrays, strict=True)
        return {name: tf.ensure_shape(values, shape) for (name, shape), values in named}

    index, shards = shard
    numbers = tf.data.Dataset.counter(start * shards + index, shards)
    return numbers.map(tf.autograph.experimental.do_not_convert(batch_at)).prefetch(4)
