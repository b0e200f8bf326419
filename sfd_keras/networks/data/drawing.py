"""The sources of simulated scenes (the paper's Sec. 3.2), as a seeded and endless pipeline.

All draws are stateless functions of the seed, the stream, the step and the replica. So a resumed
run sees the scenes that it would have seen.
"""

import math

import numpy as np

from sfd_keras.acoustics.regions import Ball, Region, extent
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.data import conditions
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.store.stage import Stage

Batch = dict[str, tf.Tensor]

#: The paper's data sets have so many positions, and so many combinations of them.
PAPER_SETS = {SeedStream.TRAINING: (9_000, 45_000), SeedStream.VALIDATION: (1_000, 5_000)}
#: A band's batch has so many frequencies, since the networks form their maps once for each.
BATCH_FREQUENCIES = 3


def fixed_set(region: Region, sources: int, seed: int, stream: SeedStream) -> np.ndarray:
    """Return the positions of the paper's fixed set of scenes, (scenes, S, 3) in m."""
    count, combinations = PAPER_SETS[stream]
    rng = np.random.default_rng([stream, seed])
    points = region.sample(rng, (count,))
    if sources == 1:
        return points[:, None]
    return points[[rng.choice(count, sources, replace=False) for _ in range(combinations)]]


def _uniform_in(region: Region, shape: tuple[int, int], seed: tf.Tensor) -> tf.Tensor:
    """Return (*shape, 3) points that are uniform in a region."""
    shares = tf.random.stateless_uniform((*shape, 3), seed)
    if not isinstance(region, Ball):
        low, high = region.bounds.astype(np.float32)
        return low + shares * (high - low)
    height = 2 * shares[..., 0] - 1
    azimuth = 2 * math.pi * shares[..., 1]
    radius = shares[..., 2:] ** (1 / 3)
    ring = tf.sqrt(1 - height * height)
    direction = tf.stack([ring * tf.cos(azimuth), ring * tf.sin(azimuth), height], axis=-1)
    return region.radius * radius * direction + region.centre


def _from_fixed_set(pool: np.ndarray, size: int, number: tf.Tensor, key: tf.Tensor) -> tf.Tensor:
    """Return a batch of a fixed set's positions, which come in a new order in each epoch."""
    first = number * size
    epoch = first // len(pool)
    order = tf.argsort(tf.random.stateless_uniform((len(pool),), tf.stack([key, -1 - epoch])))
    rows = tf.gather(order, (first + tf.range(size, dtype=tf.int64)) % len(pool))
    return tf.gather(tf.constant(pool, tf.float32), rows)


def _amplitudes(size: int, sources: int, seed: tf.Tensor) -> tf.Tensor:
    """Return (B, S, 2) amplitudes. A lone source has size 1, and others have parts within ±1."""
    parts = tf.random.stateless_uniform((size, sources, 2), seed, -1, 1)
    if sources > 1:
        return parts
    phases = math.pi * parts[..., 0]
    return tf.stack([tf.cos(phases), tf.sin(phases)], axis=-1)


def _frequencies(band: tuple[float, float], size: int, seed: tf.Tensor) -> tf.Tensor:
    """Return (B,) frequencies in Hz, of which one is from each of a few equal parts of a band."""
    low, high = band
    parts = tf.range(BATCH_FREQUENCIES, dtype=tf.float32)
    parts += tf.random.stateless_uniform((BATCH_FREQUENCIES,), seed)
    hertz = low + (high - low) / BATCH_FREQUENCIES * parts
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
    """Return endless batches for ``render``.

    A batch holds ``positions`` (B, S, 3) in m, ``amplitudes`` (B, S, 2) in Pa·m, ``snr_db`` (B,)
    and ``noise_seed`` (1, 2). Reverberant scenes also have ``direct_db`` (B,).

    Args:
        region: Where the sources are.
        stage: It gives the batch size and the conditions.
        sources: S.
        seed, stream: Together they fix every scene.
        start: The number of the first batch.
        shard: This pipeline's index, and the number of pipelines. No two share a batch.
        band: The lowest and highest frequency in Hz. A batch then has ``frequency`` (B,).
    """
    size = stage.batch
    state = np.random.SeedSequence([stream, seed, sources, *stage.name.encode()])
    key = tf.constant(int(state.generate_state(1, np.uint64)[0] >> np.uint64(1)), tf.int64)
    pool = fixed_set(region, sources, seed, stream) if stage.fixed_set else None

    def draw(number: tf.Tensor) -> Batch:
        seeds = tf.random.experimental.stateless_split(tf.stack([key, number]), 4)
        place_seed, amplitude_seed, other_seed, noise_seed = tf.unstack(seeds)
        batch = {
            "amplitudes": _amplitudes(size, sources, amplitude_seed),
            "snr_db": tf.random.stateless_uniform((size,), other_seed, *stage.snr_db),
            "noise_seed": noise_seed[None],
        }
        if pool is None:
            batch["positions"] = _uniform_in(region, (size, sources), place_seed)
        else:
            batch["positions"] = _from_fixed_set(pool, size, number, key)
        if stage.direct_db:
            low, high = stage.direct_db
            batch["direct_db"] = tf.random.stateless_uniform((size,), other_seed + 1, low, high)
        if band:
            batch["frequency"] = _frequencies(band, size, other_seed + 2)
        if stage.open_count:
            width = float(extent(region).max())
            return conditions.with_open_count(batch, width, conditions.Draws(other_seed))
        return batch

    index, shards = shard
    return tf.data.Dataset.counter(start * shards + index, shards).map(draw).prefetch(4)
