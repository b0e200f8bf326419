"""The microphones' pressures for drawn scenes: the paper's Eqs. (14) and (15), in TensorFlow ops.

The count is *open* where the number of sources varies from scene to scene. Such a batch mixes ideal
scenes with imperfect ones, which it marks as ``is_real``.

In the shapes, B counts the scenes, S the sources and M the microphones. A last axis of 2 is
(real, imaginary). The wavenumber k is in rad/m, and is one number or has the shape (B, 1, 1).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.graph import green as graph_green
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.data import conditions
from sfd_keras.networks.data.drawing import Batch
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.simulation.scenes import diffuse_mixing
from sfd_keras.store.stage import Stage

#: The floor under the RMS pressure to which the SNR refers, in Pa. It gives an empty scene noise.
_RMS_FLOOR = 1e-6


def _reverberation(batch: Batch, setup: TrainingSetup, clean: tf.Tensor) -> tf.Tensor:
    """Return a Gaussian diffuse field, (B, M, 2) in Pa, ``direct_db`` below the clean pressure."""
    clean_power = tf.reduce_mean(tf.square(clean), axis=(1, 2))
    power = clean_power * 10 ** (-batch["direct_db"] / 10)

    # Mixing white noise between the channels gives it a diffuse field's coherence.
    white = tf.random.stateless_normal(tf.shape(clean), batch["noise_seed"][0] + 1)
    mixing = tf.constant(diffuse_mixing(setup), tf.float32)
    return tf.sqrt(power)[:, None, None] * tf.einsum("mn,bnc->bmc", mixing, white)


def _monopole_fields(batch: Batch, setup: TrainingSetup, microphones: Any, k: Any) -> tf.Tensor:
    """Return the sources' complex (B, S, M) pressures in Pa at (M, 3) or (B, M, 3) microphones."""
    # The default propagation is the free field. A table of transfer functions adds the difference
    # between its own Green's function and the free field's.
    green = graph_green.green(batch["positions"], microphones, k)
    if not setup.propagation.is_default:
        green += graph_green.beyond_direct(setup.site, batch["positions"])
    amplitudes = graph_green.from_pairs(batch["amplitudes"])
    return amplitudes[..., None] * green


def observed(
    batch: Batch, setup: TrainingSetup, k: Any, noise: Callable[[tf.Tensor], tf.Tensor]
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the paper's noisy pressures, (B, M, 2), and clean fields, (B, S, M, 2), in Pa.

    Args:
        batch: The scenes' ``positions``, ``amplitudes`` and ``snr_db``.
        setup: The array and its propagation.
        k: The wavenumber in rad/m, as one number or for each scene, (B, 1, 1).
        noise: A function that draws standard normal numbers of a given shape.
    """
    microphones = tf.constant(setup.microphones, tf.float32)
    fields = graph_green.to_pairs(_monopole_fields(batch, setup, microphones, k))
    clean = tf.reduce_sum(fields, axis=1)
    clean_power = tf.reduce_mean(tf.square(clean), axis=(1, 2))
    noise_variance = clean_power * 10 ** (-batch["snr_db"] / 10)
    noise_rms = tf.sqrt(noise_variance)[:, None, None]
    pressure = clean + noise_rms * noise(tf.shape(clean))
    return pressure, fields


def _in_rough_conditions(
    batch: Batch, setup: TrainingSetup, k: Any, stage: Stage
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return noisy pressures (B, M, 2) and clean fields (B, S, M, 2), with imperfections.

    With an open count there is also a diffuse field, and some channels are dead.
    """
    imperfections = Imperfections(*(stage.imperfections or ()))
    draws = conditions.StatelessDraws(batch["noise_seed"][0])
    size = stage.batch
    channels = len(setup.microphones)
    positions = tf.ensure_shape(batch["positions"], (size, None, 3))

    # Only a batch with an open count has ideal scenes among the imperfect ones.
    is_real = batch.get("is_real", tf.ones(size, tf.bool))
    is_real = tf.ensure_shape(is_real, (size,))
    k = k * tf.ones((size, 1, 1))

    # The sources have patterns, and the microphones are displaced from their nominal positions.
    deviations = imperfections.position_m * tf.cast(is_real, tf.float32)[:, None, None]
    shifts = deviations * draws.normal((size, channels, 3))
    microphones = setup.microphones.astype(np.float32) + shifts
    fields = _monopole_fields(batch, setup, microphones, k)
    if imperfections.order:
        offsets = positions[..., None] - tf.linalg.matrix_transpose(microphones)[:, None]
        fields *= conditions.pattern_gains(offsets, k, imperfections.order, is_real, draws)

    # The channels' gains act on the sources and the diffuse field, but not on the sensor noise.
    pressure = tf.reduce_sum(fields, axis=1)
    rms = tf.sqrt(tf.reduce_mean(tf.abs(pressure) ** 2, axis=1, keepdims=True))
    level = tf.complex(rms + _RMS_FLOOR, 0.0)
    if stage.open_count:
        pressure += level * conditions.diffuse_field(setup.microphones, k, is_real, draws)
    pressure *= conditions.channel_gains(channels, imperfections, is_real, draws)
    noise_share = tf.complex(10 ** (-batch["snr_db"][:, None] / 20), 0.0)
    noise = noise_share * draws.complex((size, channels))
    pressure = graph_green.to_pairs(pressure + level * noise)
    if stage.open_count:
        pressure *= conditions.live_channels(size, channels, draws)[..., None]
    return pressure, graph_green.to_pairs(fields)


def render(batch: Batch, setup: TrainingSetup, stage: Stage | None = None) -> Batch:
    """Return a drawn batch together with its pressures at the microphones.

    Args:
        batch: A batch of ``drawing.scene_dataset``.
        setup: The array, its propagation and, unless the batch has its own, the frequency.
        stage: The stage of training that it was drawn for, which gives the imperfections. With
            None, the sources and the array are ideal.

    Returns:
        The batch, with the noisy ``pressure`` (B, M, 2) and the clean ``fields`` (B, S, M, 2), both
        in Pa, and with whether each source is ``present``, (B, S) of ones and zeros. If the batch
        is reverberant, each field also has an equal share of the reverberation.
    """
    # In a band, each scene has a wavenumber of its own.
    k = setup.wavenumber
    if "frequency" in batch:
        k = batch["frequency"][:, None, None] * (math.tau / setup.speed_of_sound)
    if stage and (stage.imperfections or stage.open_count):
        pressure, fields = _in_rough_conditions(batch, setup, k, stage)
    else:
        noise = functools.partial(tf.random.stateless_normal, seed=batch["noise_seed"][0])
        pressure, fields = observed(batch, setup, k, noise)

    # The separator's fields add up to its input, so each gets a share of the reverberation.
    if "direct_db" in batch:
        reverberation = _reverberation(batch, setup, tf.reduce_sum(fields, axis=1))
        pressure += reverberation
        fields += reverberation[:, None] / fields.shape[1]

    # Unless the count is open, every source is present.
    present = batch.get("present", tf.ones_like(batch["amplitudes"][..., 0]))
    return {**batch, "pressure": pressure, "fields": fields, "present": present}
