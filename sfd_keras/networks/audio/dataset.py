"""The tf.data pipeline of training examples. Each is simulated from its index, with no download.

An *example* is a scene's *cues*, which are the networks' inputs, with its targets. The scene is one
*take*, or recording, which is cut into *windows* of 128 STFT frames. ``sfd_keras.simulation.audio``
draws the scenes, with no recorded sound. The scenes and their cues are made in NumPy on the CPU,
also where a GPU trains.

Simulating an example takes longer than training on it. So each example has several *showings*,
shuffled among the others, which Choi and co-workers (2019) call data echoing.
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

#: The number of times that each training scene is shown.
SHOWINGS_PER_SCENE = 4
#: The most showings that wait in the buffer from which they are shuffled.
_SHUFFLE_BUFFER = 360
#: The buffer's size is also limited to about a training's showings divided by this number.
_SHOWINGS_PER_BUFFERED = 4
#: The number of simulated examples that are kept ready.
_PREFETCHED_EXAMPLES = 4
#: The number of batches that are kept ready.
_PREFETCHED_BATCHES = 2
#: A batch has takes with equally many windows, and about this many windows in all.
BATCH_WINDOWS = 6
#: Half of the cores simulate the scenes, which leaves the networks the rest.
SCENE_THREADS = max((os.cpu_count() or 1) // 2, 1)
#: The arrays that have an axis of windows are buffered in half precision, which halves the memory
#: that shuffling takes.
_STORED_TYPES = {
    name: "float16" if shape[0] is None else "float32" for name, shape in EXAMPLE_SHAPES.items()
}


def scene_examples(seed: int, stream: SeedStream, first: int = 0, step: int = 1) -> tf.data.Dataset:
    """Return endless examples, each simulated from its index.

    Args:
        seed: The training's seed.
        stream: What the scenes are for. No two streams share a scene.
        first: The index of the first scene.
        step: The step from one index to the next, by which several pipelines share the scenes out.
    """

    def simulated(index: np.ndarray) -> list[np.ndarray]:
        """Return the arrays of the example with that index, in the order of their shapes."""
        rng = np.random.default_rng([stream, seed, int(index)])
        scene = draw_scene(rng)
        example = example_of(scene, pooled_places(rng, scene))
        return [example[name].astype(dtype) for name, dtype in _STORED_TYPES.items()]

    def example_at(index: tf.Tensor) -> Tensors:
        """Return the example with that index as tensors of known shapes."""
        values = tf.numpy_function(simulated, [index], list(_STORED_TYPES.values()))
        named = zip(EXAMPLE_SHAPES.items(), values, strict=True)
        return {name: tf.ensure_shape(value, shape) for (name, shape), value in named}

    # The simulation is NumPy code, which runs in several threads.
    indices = tf.data.Dataset.counter(first, step)
    simulate = tf.autograph.experimental.do_not_convert(example_at)
    examples = indices.map(simulate, num_parallel_calls=SCENE_THREADS)
    return examples.prefetch(_PREFETCHED_EXAMPLES)


def in_batches(examples: tf.data.Dataset) -> tf.data.Dataset:
    """Return the examples in batches that need no padding. Give each to ``in_float32`` before use.

    Args:
        examples: Those of ``scene_examples``, whose takes have unequal numbers of windows.
    """
    # A take's length is its number of windows. The batch sizes are indexed by that, from 0 on.
    lengths = range(1, JUDGED_WINDOWS + 1)
    takes_in_batch = [round(BATCH_WINDOWS / length) for length in lengths]
    sizes = tf.constant([0, *takes_in_batch], tf.int64)
    return examples.group_by_window(
        key_func=lambda example: tf.shape(example["level"], tf.int64)[0],
        reduce_func=lambda length, group: group.batch(sizes[length]),
        window_size_func=lambda length: sizes[length],
    )


def training_batches(seed: int, shown: int, first: int = 0, step: int = 1) -> tf.data.Dataset:
    """Return endless batches for training, in which each scene comes ``SHOWINGS_PER_SCENE`` times.

    Args:
        seed: The training's seed, for the scenes and for their shuffling.
        shown: About how many showings the training will take.
        first: The index of the first scene.
        step: The step from one index to the next, by which several pipelines share the scenes out.
    """
    examples = scene_examples(seed, SeedStream.TRAINING, first, step)
    echoed = examples.flat_map(
        lambda example: tf.data.Dataset.from_tensors(example).repeat(SHOWINGS_PER_SCENE)
    )

    # A short training does not wait for scenes that it would never show.
    buffer_size = min(_SHUFFLE_BUFFER, shown // _SHOWINGS_PER_BUFFERED + 1)
    shuffled = echoed.shuffle(buffer_size, seed)
    return in_batches(shuffled).prefetch(_PREFETCHED_BATCHES)


def in_float32(batch: Tensors) -> Tensors:
    """Return a batch in single precision, as the model takes it.

    Args:
        batch: A batch of the pipeline, whose arrays by window are in half precision.
    """
    return {name: tf.cast(values, tf.float32) for name, values in batch.items()}
