"""The tf.data pipeline of training examples. Each is simulated from its index, with no download.

A scene and its cues cost more than a step on them does. So each is shown several times, shuffled
among the others, which Choi and co-workers (2019) call data echoing.
"""

import os

import numpy as np

from sfd_keras.cues.analysis import JUDGED_WINDOWS, Tensors
from sfd_keras.cues.examples import example_of
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.audio.objective import EXAMPLE_SHAPES
from sfd_keras.networks.audio.pooling import pooled_places
from sfd_keras.simulation.audio.scenes import draw_scene
from sfd_keras.simulation.scenes import SeedStream

#: Each training scene is shown so many times, among up to so many others.
ECHOES, _SHUFFLED = 4, 360
#: A batch has takes with equally many windows, and about so many windows in all.
BATCH_WINDOWS = 6
#: Half of the cores simulate the scenes, which leaves the networks the rest.
SCENE_THREADS = max((os.cpu_count() or 1) // 2, 1)
#: The windows' planes wait in half precision, which halves the memory that shuffling takes.
_STORED_TYPES = {
    name: "float16" if shape[0] is None else "float32" for name, shape in EXAMPLE_SHAPES.items()
}


def scene_examples(seed: int, stream: SeedStream, first: int = 0, step: int = 1) -> tf.data.Dataset:
    """Return the endless examples of a seed's stream, from the ``first`` on in steps."""

    def simulated(index: np.ndarray) -> list[np.ndarray]:
        rng = np.random.default_rng([stream, seed, int(index)])
        scene = draw_scene(rng)
        example = example_of(scene, pooled_places(rng, scene))
        return [example[name].astype(dtype) for name, dtype in _STORED_TYPES.items()]

    def example_at(index: tf.Tensor) -> Tensors:
        values = tf.numpy_function(simulated, [index], list(_STORED_TYPES.values()))
        named = zip(EXAMPLE_SHAPES.items(), values, strict=True)
        return {name: tf.ensure_shape(value, shape) for (name, shape), value in named}

    indices = tf.data.Dataset.counter(first, step)
    return indices.map(
        tf.autograph.experimental.do_not_convert(example_at), SCENE_THREADS
    ).prefetch(4)


def in_batches(examples: tf.data.Dataset) -> tf.data.Dataset:
    """Return the examples in batches that need no padding. A model takes them ``in_single``."""
    lengths = range(1, JUDGED_WINDOWS + 1)
    sizes = tf.constant([0, *(round(BATCH_WINDOWS / length) for length in lengths)], tf.int64)
    return examples.group_by_window(
        key_func=lambda example: tf.shape(example["level"], tf.int64)[0],
        reduce_func=lambda length, group: group.batch(sizes[length]),
        window_size_func=lambda length: sizes[length],
    )


def training_batches(seed: int, shown: int, first: int = 0, step: int = 1) -> tf.data.Dataset:
    """Return batches from the ``first`` scene on in steps. About so many will be ``shown``."""
    examples = scene_examples(seed, SeedStream.TRAINING, first, step)
    echoed = examples.flat_map(lambda each: tf.data.Dataset.from_tensors(each).repeat(ECHOES))
    # A short training does not wait for scenes that it would never show.
    shuffled = echoed.shuffle(min(_SHUFFLED, shown // 4 + 1), seed)
    return in_batches(shuffled).prefetch(2)


def in_single(batch: Tensors) -> Tensors:
    """Return a batch in float32."""
    return {name: tf.cast(values, tf.float32) for name, values in batch.items()}
