"""The sources of simulated scenes (the paper's Sec. 3.2), as a seeded and endless pipeline.

All draws are stateless functions of the seed, the stream, the step and the replica. So a resumed
run sees the scenes that it would have seen.

In the shapes, B counts the scenes and S the sources. A last axis of 2 is (real, imaginary).
"""

import math

import numpy as np

from sfd_keras.acoustics.regions import Ball, Region, extent
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.data import conditions
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.store.stage import Stage

#: The tensors of a batch of scenes, by their names.
Batch = dict[str, tf.Tensor]

#: The number of positions in each of the paper's data sets, and the number of their combinations.
PAPER_SETS = {SeedStream.TRAINING: (9_000, 45_000), SeedStream.VALIDATION: (1_000, 5_000)}
#: The number of frequencies in a band's batch. They are few, since the steered networks form their
#: maps of beams once for each frequency.
BATCH_FREQUENCIES = 3
#: The number of batches that a pipeline keeps ready.
PREFETCHED_BATCHES = 4


def fixed_set(region: Region, sources: int, seed: int, stream: SeedStream) -> np.ndarray:
    """Return the positions of the paper's fixed set of scenes, (scenes, S, 3) in m.

    Args:
        region: Where the sources are.
        sources: The number of sources in each scene. A scene with several combines positions from
            the set for one source.
        seed: The training's seed.
        stream: Whether the set is for training or for validation, which sets its size.
    """
    point_count, scene_count = PAPER_SETS[stream]
    rng = np.random.default_rng([stream, seed])
    points = region.sample(rng, (point_count,))
    if sources == 1:
        return points[:, None]
    combinations = [rng.choice(point_count, sources, replace=False) for _ in range(scene_count)]
    return points[combinations]


def _uniform_in(region: Region, shape: tuple[int, int], seed: tf.Tensor) -> tf.Tensor:
    """Return (*shape, 3) points that are uniform in a region."""
    shares = tf.random.stateless_uniform((*shape, 3), seed)
    if not isinstance(region, Ball):
        low, high = region.bounds.astype(np.float32)
        return low + shares * (high - low)

    # A uniform height gives uniform directions, and the cube root fills the volume evenly.
    height = 2 * shares[..., 0] - 1
    azimuth = 2 * math.pi * shares[..., 1]
    relative_radius = shares[..., 2:] ** (1 / 3)
    horizontal = tf.sqrt(1 - height * height)
    direction = tf.stack(
        [horizontal * tf.cos(azimuth), horizontal * tf.sin(azimuth), height], axis=-1
    )
    return region.radius * relative_radius * direction + region.centre


def _from_fixed_set(pool: np.ndarray, size: int, number: tf.Tensor, key: tf.Tensor) -> tf.Tensor:
    """Return a batch of a fixed set's positions, which come in a new order in each epoch."""
    first = number * size
    epoch = first // len(pool)

    # An epoch's seed is negative, so that it differs from that of every batch.
    epoch_seed = tf.stack([key, -1 - epoch])
    order = tf.argsort(tf.random.stateless_uniform((len(pool),), epoch_seed))
    indices_in_epoch = (first + tf.range(size, dtype=tf.int64)) % len(pool)
    rows = tf.gather(order, indices_in_epoch)
    return tf.gather(tf.constant(pool, tf.float32), rows)


def _amplitudes(size: int, sources: int, seed: tf.Tensor) -> tf.Tensor:
    """Return random amplitudes in Pa·m, (B, S, 2).

    A lone source has a magnitude of 1. Several have real and imaginary parts within ±1.
    """
    parts = tf.random.stateless_uniform((size, sources, 2), seed, -1, 1)
    if sources > 1:
        return parts
    phases = math.pi * parts[..., 0]
    return tf.stack([tf.cos(phases), tf.sin(phases)], axis=-1)


def _frequencies(band: tuple[float, float], size: int, seed: tf.Tensor) -> tf.Tensor:
    """Return (B,) frequencies in Hz, of which one is from each of a few equal parts of a band."""
    low, high = band
    part_width = (high - low) / BATCH_FREQUENCIES
    parts = tf.range(BATCH_FREQUENCIES, dtype=tf.float32)
    within_parts = tf.random.stateless_uniform((BATCH_FREQUENCIES,), seed)
    hertz = low + part_width * (parts + within_parts)

    # The scenes take those frequencies in turns.
    return tf.gather(hertz, np.arange(size) % BATCH_FREQUENCIES)


def scene_dataset(
    region: Region,
    stage: Stage,
    sources: int,
    seed: int,
    stream: SeedStream = SeedStream.TRAINING,
    start: int = 0,
    shard: tuple[int, int] = (0, 1),
    band: tuple[float, float] | None = None,
) -> tf.data.Dataset:
    """Return endless batches of drawn scenes, for ``render``.

    Args:
        region: Where the sources are.
        stage: The stage of training, which gives the batch size and the conditions.
        sources: The number of sources in each scene, or the maximum if the stage leaves the count
            open, so that it varies between scenes.
        seed: The training's seed.
        stream: What the scenes are for. No two streams share a scene, whatever their seeds.
        start: The number of batches of this pipeline that are skipped, as when a training resumes.
        shard: This pipeline's index, and the number of pipelines. No two share a batch.
        band: The lowest and the highest frequency in Hz, for a model that serves a band.

    Returns:
        Batches of ``positions`` (B, S, 3) in m, ``amplitudes`` (B, S, 2) in Pa·m, ``snr_db`` (B,)
        and ``noise_seed`` (1, 2). Reverberant scenes also have ``direct_db`` (B,), and a band's
        have ``frequency`` (B,) in Hz. An open count adds ``present`` (B, S) and ``is_real`` (B,).
    """
    size = stage.batch

    # One key is hashed from the stream, the seed, the count and the stage's name. Its lowest bit is
    # dropped, to fit a signed integer.
    sequence = np.random.SeedSequence([stream, seed, sources, *stage.name.encode()])
    unsigned_key = sequence.generate_state(1, np.uint64)[0]
    key = tf.constant(int(unsigned_key >> np.uint64(1)), tf.int64)
    pool = fixed_set(region, sources, seed, stream) if stage.fixed_set else None

    def draw(number: tf.Tensor) -> Batch:
        """Return the batch with that number."""
        seeds = tf.random.experimental.stateless_split(tf.stack([key, number]), 4)
        position_seed, amplitude_seed, other_seed, noise_seed = tf.unstack(seeds)
        batch = {
            "amplitudes": _amplitudes(size, sources, amplitude_seed),
            "snr_db": tf.random.stateless_uniform((size,), other_seed, *stage.snr_db),
            "noise_seed": noise_seed[None],
        }
        if pool is None:
            batch["positions"] = _uniform_in(region, (size, sources), position_seed)
        else:
            batch["positions"] = _from_fixed_set(pool, size, number, key)

        # Each further condition has a seed of its own, so it changes none of the other draws.
        if stage.direct_db:
            low, high = stage.direct_db
            batch["direct_db"] = tf.random.stateless_uniform((size,), other_seed + 1, low, high)
        if band:
            batch["frequency"] = _frequencies(band, size, other_seed + 2)
        if stage.open_count:
            width = float(extent(region).max())
            return conditions.with_open_count(batch, width, conditions.StatelessDraws(other_seed))
        return batch

    # The pipelines take the batches' numbers in turns.
    index, shards = shard
    numbers = tf.data.Dataset.counter(start * shards + index, shards)
    return numbers.map(draw).prefetch(PREFETCHED_BATCHES)
