"""A source's early echoes, as the localizer sees them.

An echo that falls into its source's own frame adds to it at some frequencies and cancels it at
others. A small array then hears one place between the two, and the bins' pulls swing with the
frequency. Their cosine transform has a peak at the echo's delay, which points to the echo's side.
Daniel and Kitić (ICASSP 2020) read a B-format's velocity vector in the same way.
"""

import itertools

import numpy as np

from sfd_keras.cues.framing import BINS, FIRST_BIN
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.layers import Float32Layer, register

#: A usual frame is so many steps of delay long. The strongest echo is sought between these steps.
_STEPS_IN_FRAME = 512
_SPANS = (3, 10, 30, 70, 128)
_DELAYS = _SPANS[-1]
#: A place has a sum of weights, and one for each delay along each axis.
ECHO_SUMS = 1 + 3 * _DELAYS
#: A frequency counts half at these shares of the mean frequency's weight and squared slope.
_FAINT_SHARE, _FLAT_SHARE = 0.1, 0.3
#: A delay counts within its span with this power of its strength, so that the strongest prevails.
_PEAKING = 4
#: This factor brings a strong echo's pull to about 1.
_GAIN = 8.0
_TINY = 1e-4


def _cosines() -> np.ndarray:
    """Return the (F, delays) matrix of the cosine transform."""
    cycles = np.outer(FIRST_BIN + np.arange(BINS), np.arange(_DELAYS)) / _STEPS_IN_FRAME
    return (np.cos(2 * np.pi * cycles) / BINS).astype(np.float32)


@register
class PullsByDelay(Float32Layer):
    """Gives a window's (N, P, ECHO_SUMS) from its mask logits, its pulls and their slopes."""

    def call(self, logits: tf.Tensor, pulls: tf.Tensor, slopes: tf.Tensor) -> tf.Tensor:
        masks = tf.sigmoid(tf.stop_gradient(logits))[:, :, None]

        # All frequencies count alike, also those that the echo has nearly cancelled.
        weights = tf.reduce_sum(masks, axis=4)
        mean_weight = tf.reduce_mean(weights, axis=3, keepdims=True)
        mean_pulls = tf.reduce_sum(masks * pulls, axis=4)
        mean_pulls /= weights + _FAINT_SHARE * mean_weight + _TINY

        # A pull over its slope is a move.
        steepness = slopes * slopes
        mean_steepness = tf.reduce_mean(steepness, axis=3, keepdims=True)
        moves = mean_pulls * slopes / (steepness + _FLAT_SHARE * mean_steepness + _TINY)

        # A window counts by how much of it the place owns.
        by_delay = tf.reshape(moves, (-1, BINS)) @ _cosines()
        by_delay = tf.reshape(by_delay, (-1, PROPOSALS, 3 * _DELAYS))
        weight = mean_weight[:, :, 0]
        return tf.concat([weight, weight * by_delay], -1)


@register
class ReadEchoes(Float32Layer):
    """Turns a take's (B, P, ECHO_SUMS) into features of each axis, each (B, P, 3, C).

    The first change sign with the axis: the pull at no delay, and each span's strongest echo. The
    second do not: how much the pulls scatter, and how far each echo stands out from that.
    """

    def call(self, sums: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        by_delay = _GAIN * sums[..., 1:] / (sums[..., :1] + _TINY)
        by_delay = tf.reshape(by_delay, (-1, PROPOSALS, 3, _DELAYS))
        strengths = tf.reduce_sum(by_delay * by_delay, axis=2, keepdims=True) + _TINY
        log_scatter = tf.reduce_mean(tf.math.log(strengths), axis=3, keepdims=True)

        signed = [by_delay[..., :1]]
        unsigned = [log_scatter / 2 + 1]
        for first, end in itertools.pairwise(_SPANS):
            logs = tf.math.log(strengths[..., first:end])
            shares = tf.nn.softmax(_PEAKING * logs)
            signed.append(tf.reduce_sum(shares * by_delay[..., first:end], axis=3, keepdims=True))
            unsigned.append((tf.reduce_max(logs, axis=3, keepdims=True) - log_scatter) / 2 - 1)
        return tf.concat(signed, -1), tf.tile(tf.concat(unsigned, -1), (1, 1, 3, 1))
