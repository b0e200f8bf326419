"""Simulated training scenes: a seeded, endless ``tf.data`` pipeline.

``tf.data`` runs on the host, so the pipeline only draws each scene's few random numbers. ``render``
turns them into fields and noise inside the training step, on the device that trains. All draws are
stateless functions of (seed, stream, step, replica), so a resumed run sees the scenes it would
have seen.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sfd_keras.acoustics.regions import Ball, Region, extent
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.graph import green as graph_green
from sfd_keras.graph.runtime import tf
from sfd_keras.networks import conditions
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.simulation.scenes import Stream, diffuse_mixing
from sfd_keras.store.stage import Stage

Batch = dict[str, tf.Tensor]

#: The paper's data sets: (positions, combinations drawn from them).
PAPER_SETS = {Stream.TRAINING: (9_000, 45_000), Stream.VALIDATION: (1_000, 5_000)}
#: A batch has so many frequencies. The band networks form their maps once for each.
_PARTS = 3


def fixed_set(region: Region, sources: int, seed: int, stream: Stream) -> np.ndarray:
    """The paper's fixed set of scenes' positions, (scenes, S, 3) in m."""
    count, combinations = PAPER_SETS[stream]
    rng = np.random.default_rng([stream, seed])
    points = region.sample(rng, (count,))
    if sources == 1:
        return points[:, None]
    return points[[rng.choice(count, sources, replace=False) for _ in range(combinations)]]


def _uniform_in(region: Region, shape: tuple[int, int], seed: tf.Tensor) -> tf.Tensor:
    u = tf.random.stateless_uniform((*shape, 3), seed)
    if not isinstance(region, Ball):
        low, high = region.bounds.astype(np.float32)
        return low + u * (high - low)
    z, azimuth, radius = 2 * u[..., 0] - 1, 2 * math.pi * u[..., 1], u[..., 2:] ** (1 / 3)
    ring = tf.sqrt(1 - z * z)
    direction = tf.stack([ring * tf.cos(azimuth), ring * tf.sin(azimuth), z], axis=-1)
    return region.radius * radius * direction + region.centre


def scene_dataset(
    region: Region,
    stage: Stage,
    sources: int,
    seed: int,
    stream: Stream = Stream.TRAINING,
    start: int = 0,
    shard: tuple[int, int] = (0, 1),
    band: tuple[float, float] | None = None,
) -> tf.data.Dataset:
    """Endless batches for ``render``, from batch number ``start`` on.

    ``shard`` is (this pipeline's index, the number of pipelines); no two shards share a batch. A
    batch holds ``positions`` (B, S, 3) in m, ``amplitudes`` (B, S, 2) in Pa·m, ``snr_db`` (B,) and
    ``noise_seed`` (1, 2); and for reverberant scenes ``direct_db`` (B,). With a ``band`` in Hz it
    holds ``frequency`` (B,): one from each of a few equal parts of the band.
    """
    size = stage.batch
    state = np.random.SeedSequence([stream, seed, sources, *stage.name.encode()])
    key = tf.constant(int(state.generate_state(1, np.uint64)[0] >> np.uint64(1)), tf.int64)
    pool = fixed_set(region, sources, seed, stream) if stage.fixed_set else None

    def positions(number: tf.Tensor, draw: tf.Tensor) -> tf.Tensor:
        if pool is None:
            return _uniform_in(region, (size, sources), draw)
        first = number * size
        shuffle = tf.stack([key, -1 - first // len(pool)])  # a new order in each epoch
        order = tf.argsort(tf.random.stateless_uniform((len(pool),), shuffle))
        rows = tf.gather(order, (first + tf.range(size, dtype=tf.int64)) % len(pool))
        return tf.gather(tf.constant(pool, tf.float32), rows)

    def draw(number: tf.Tensor) -> Batch:
        seeds = tf.random.experimental.stateless_split(tf.stack([key, number]), 4)
        amplitudes = tf.random.stateless_uniform((size, sources, 2), seeds[1], -1, 1)
        if sources == 1:
            phase = math.pi * amplitudes[..., 0]
            amplitudes = tf.stack([tf.cos(phase), tf.sin(phase)], axis=-1)
        room = {}
        if stage.direct_db:
            room["direct_db"] = tf.random.stateless_uniform((size,), seeds[2] + 1, *stage.direct_db)
        if band:
            parts = tf.range(_PARTS, dtype=tf.float32)
            parts += tf.random.stateless_uniform((_PARTS,), seeds[2] + 2)
            hertz = band[0] + (band[1] - band[0]) / _PARTS * parts
            room["frequency"] = tf.gather(hertz, np.arange(size) % _PARTS)
        batch = {
            **room,
            "positions": positions(number, seeds[0]),
            "amplitudes": amplitudes,
            "snr_db": tf.random.stateless_uniform((size,), seeds[2], *stage.snr_db),
            "noise_seed": seeds[3:],
        }
        if stage.open_count:
            width = float(extent(region).max())
            return conditions.with_open_count(batch, width, conditions.Draws(seeds[2]))
        return batch

    index, shards = shard
    return tf.data.Dataset.counter(start * shards + index, shards).map(draw).prefetch(4)


def _reverberation(batch: Batch, setup: TrainingSetup, clean: tf.Tensor) -> tf.Tensor:
    """(B, M, 2) in Pa: a Gaussian diffuse field, ``direct_db`` below the ``clean`` pressure."""
    power = tf.reduce_mean(tf.square(clean), axis=(1, 2)) * 10 ** (-batch["direct_db"] / 10)
    white = tf.random.stateless_normal(tf.shape(clean), batch["noise_seed"][0] + 1)
    mixing = tf.constant(diffuse_mixing(setup), tf.float32)
    return tf.sqrt(power)[:, None, None] * tf.einsum("mn,bnc->bmc", mixing, white)


def _fields(batch: Batch, setup: TrainingSetup, microphones: Any, k: Any) -> tf.Tensor:
    """(B, S, M) complex, in Pa, of monopoles at microphones (M, 3) or (B, M, 3) in m."""
    green = graph_green.green(batch["positions"], microphones, k)
    if not setup.propagation.is_default:
        green += graph_green.beyond_direct(setup.site, batch["positions"])
    return graph_green.from_pairs(batch["amplitudes"])[..., None] * green


def observed(
    batch: Batch, setup: TrainingSetup, k: Any, noise: Callable[[tf.Tensor], tf.Tensor]
) -> tuple[tf.Tensor, tf.Tensor]:
    """Noisy pressures (B, M, 2) and clean fields (B, S, M, 2).

    ``noise`` draws a shape's normals.
    """
    microphones = tf.constant(setup.microphones, tf.float32)
    fields = graph_green.to_pairs(_fields(batch, setup, microphones, k))
    clean = tf.reduce_sum(fields, axis=1)
    variance = tf.reduce_mean(tf.square(clean), axis=(1, 2)) * 10 ** (-batch["snr_db"] / 10)
    return clean + tf.sqrt(variance)[:, None, None] * noise(tf.shape(clean)), fields


def _in_real_conditions(batch: Batch, setup: TrainingSetup, k: Any, stage: Stage) -> Batch:
    """``render`` with the stage's imperfections.

    With an open count there is also a diffuse field, and some channels are dead.
    """
    wanted, draws = (
        Imperfections(*stage.imperfections or ()),
        conditions.Draws(batch["noise_seed"][0]),
    )
    size, count = stage.batch, len(setup.microphones)
    positions = tf.ensure_shape(batch["positions"], (size, None, 3))
    is_real = tf.ensure_shape(batch.get("is_real", tf.ones(size, tf.bool)), (size,))
    k = k * tf.ones((size, 1, 1))
    shifts = wanted.position_m * tf.cast(is_real, tf.float32)[:, None, None]
    microphones = setup.microphones.astype(np.float32) + shifts * draws.normal((size, count, 3))
    fields = _fields(batch, setup, microphones, k)
    if wanted.order:
        offsets = positions[..., None] - tf.linalg.matrix_transpose(microphones)[:, None]
        fields *= conditions.pattern_gains(offsets, k, wanted.order, is_real, draws)
    pressure = tf.reduce_sum(fields, axis=1)
    level = tf.complex(tf.sqrt(tf.reduce_mean(tf.abs(pressure) ** 2, 1, True)) + 1e-6, 0.0)
    if stage.open_count:
        pressure += level * conditions.diffuse_field(setup.microphones, k, is_real, draws)
    pressure *= conditions.channel_gains(count, wanted, is_real, draws)
    noise = tf.complex(10 ** (-batch["snr_db"][:, None] / 20), 0.0) * draws.complex((size, count))
    pressure = graph_green.to_pairs(pressure + level * noise)
    if stage.open_count:
        pressure *= conditions.live_channels(size, count, draws)[..., None]
    return {**batch, "pressure": pressure, "fields": graph_green.to_pairs(fields)}


def render(batch: Batch, setup: TrainingSetup, stage: Stage | None = None) -> Batch:
    """Noisy ``pressure`` (B, M, 2) and clean ``fields`` (B, S, M, 2) in Pa, and ``positions``."""
    k = setup.wavenumber
    if "frequency" in batch:
        k = batch["frequency"][:, None, None] * (math.tau / setup.speed_of_sound)
    if stage and (stage.imperfections or stage.open_count):
        real = _in_real_conditions(batch, setup, k, stage)
        pressure, fields = real["pressure"], real["fields"]
    else:
        noise = functools.partial(tf.random.stateless_normal, seed=batch["noise_seed"][0])
        pressure, fields = observed(batch, setup, k, noise)
    if "direct_db" in batch:
        # The separator's fields add up to its input, so each gets a share of the reverberation.
        reverberation = _reverberation(batch, setup, tf.reduce_sum(fields, axis=1))
        pressure, fields = (
            pressure + reverberation,
            fields + reverberation[:, None] / fields.shape[1],
        )
    present = batch.get("present", tf.ones_like(batch["amplitudes"][..., 0]))
    return {**batch, "pressure": pressure, "fields": fields, "present": present}
