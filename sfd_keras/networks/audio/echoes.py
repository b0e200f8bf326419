"""A source's early echoes, as the localizer sees them.

An echo that arrives within the same STFT frame as the direct sound acts as a comb filter. A small
array then sees one apparent position between the source and its image, which oscillates with the
frequency, and so do the bins' pulls. The pulls' cosine transform over frequency has a peak at the
echo's delay. The peak's sign along each axis gives the echo's side. Daniel and Kitić (ICASSP 2020)
read a B-format's velocity vector in the same way.

A bin's *pull* points from a *place*, a proposed position, towards the bin's apparent origin.
``conv_mlp.py`` explains the pulls and their slopes. A *take* is one recording, and a *window* is a
block of 128 frames. In the shapes, B counts the takes, N the windows, P the places, F the
frequencies, T the frames and C the features. A 3 counts the axes.
"""

import itertools

import numpy as np

from sfd_keras.cues.framing import BINS, FIRST_BIN
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.layers import Float32Layer, register

#: Delays are counted in steps, and an STFT frame of the usual length has this many steps.
_STEPS_IN_FRAME = 512
#: The edges of the spans of delay, in steps. The strongest echo is sought in each span.
_SPAN_EDGES = (3, 10, 30, 70, 128)
#: The number of delays in the cosine transform.
_DELAYS = _SPAN_EDGES[-1]
#: The number of a place's sums: one of weights, and one for each delay along each axis.
ECHO_SUMS = 1 + 3 * _DELAYS
#: The regulariser of a frequency's weight, as a share of the mean weight over the frequencies.
_FAINT_SHARE = 0.1
#: The regulariser of a frequency's squared slope, as a share of its mean over the frequencies.
_FLAT_SHARE = 0.3
#: The exponent on a delay's strength in its span's soft maximum, so that the strongest prevails.
_SOFT_MAXIMUM_EXPONENT = 4
#: This factor brings a strong echo's pull to about 1.
_PULL_GAIN = 8.0
#: The regulariser of denominators and logarithms, which keeps silence finite.
_REGULARISER = 1e-4


def _cosines() -> np.ndarray:
    """Return the (F, delays) matrix of the cosine transform."""
    bin_numbers = FIRST_BIN + np.arange(BINS)
    cycles = np.outer(bin_numbers, np.arange(_DELAYS)) / _STEPS_IN_FRAME
    return (np.cos(2 * np.pi * cycles) / BINS).astype(np.float32)


@register
class PullsByDelay(Float32Layer):
    """A layer that transforms each place's pulls from the frequency to the delay of an echo."""

    def call(self, logits: tf.Tensor, pulls: tf.Tensor, slopes: tf.Tensor) -> tf.Tensor:
        """Return what each window adds to the sums of its take, (N, P, ECHO_SUMS).

        Args:
            logits: The masks' logits, (N, P, F, T).
            pulls: Each bin's pull on each place along each axis, (N, P, 3, F, T).
            slopes: The pull that a move of one unit makes at each frequency, (N, P, 3, F).
        """
        masks = tf.sigmoid(tf.stop_gradient(logits))[:, :, None]

        # Average the pulls over the frames under the mask, (N, P, 3, F). The bins' power plays no
        # part, so the frequencies that the echo has nearly cancelled count too.
        weights = tf.reduce_sum(masks, axis=4)
        mean_weight = tf.reduce_mean(weights, axis=3, keepdims=True)
        mean_pulls = tf.reduce_sum(masks * pulls, axis=4)
        mean_pulls /= weights + _FAINT_SHARE * mean_weight + _REGULARISER

        # A pull over its slope is a move.
        steepness = slopes * slopes
        mean_steepness = tf.reduce_mean(steepness, axis=3, keepdims=True)
        moves = mean_pulls * slopes / (steepness + _FLAT_SHARE * mean_steepness + _REGULARISER)

        # The transform runs over the frequencies, for each axis.
        by_delay = tf.reshape(moves, (-1, BINS)) @ _cosines()
        by_delay = tf.reshape(by_delay, (-1, PROPOSALS, 3 * _DELAYS))

        # A window is weighted by the place's mask, summed over frames and averaged over
        # frequencies.
        weight = mean_weight[:, :, 0]
        return tf.concat([weight, weight * by_delay], -1)


@register
class ReadEchoes(Float32Layer):
    """A layer that turns a take's sums by delay into features of each place's early echoes."""

    def call(self, sums: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return two sets of features for each axis, each (B, P, 3, C).

        Args:
            sums: The outputs of ``PullsByDelay``, summed over the windows, (B, P, ECHO_SUMS).

        Returns:
            The features that change sign with the axis: the pull at no delay, and each span's
            strongest echo. Then those that do not: how much the pulls scatter, and how far each
            echo stands out from that.
        """
        weighted_pulls = sums[..., 1:]
        weight = sums[..., :1]
        by_delay = _PULL_GAIN * weighted_pulls / (weight + _REGULARISER)
        by_delay = tf.reshape(by_delay, (-1, PROPOSALS, 3, _DELAYS))

        # Most delays have no echo, so the mean over all of them measures the scatter.
        strengths = tf.reduce_sum(by_delay * by_delay, axis=2, keepdims=True) + _REGULARISER
        log_scatter = tf.reduce_mean(tf.math.log(strengths), axis=3, keepdims=True)

        # A soft maximum picks each span's strongest echo. The bare factors bring features near ±1.
        signed = [by_delay[..., :1]]
        unsigned = [log_scatter / 2 + 1]
        for first, end in itertools.pairwise(_SPAN_EDGES):
            log_strengths = tf.math.log(strengths[..., first:end])
            shares = tf.nn.softmax(_SOFT_MAXIMUM_EXPONENT * log_strengths)
            echo = tf.reduce_sum(shares * by_delay[..., first:end], axis=3, keepdims=True)
            prominence = tf.reduce_max(log_strengths, axis=3, keepdims=True) - log_scatter
            signed.append(echo)
            unsigned.append(prominence / 2 - 1)

        # The unsigned features are the same for all three axes.
        signed_features = tf.concat(signed, -1)
        unsigned_features = tf.tile(tf.concat(unsigned, -1), (1, 1, 3, 1))
        return signed_features, unsigned_features
