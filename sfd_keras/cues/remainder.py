"""The *remainder*: the STFT bins with the strongest source and its early echoes subtracted.

A *place* is a candidate source position, a *bin* is one time-frequency cell, and a *window* is a
block of 128 STFT frames. A beam is steered at the strongest place. In each window and at each
frequency, every channel is predicted linearly from that beam's current frame and the six frames
before it. For speech the hop is 12 ms, so those frames reach 72 ms back.

The prediction captures what is linearly related to the strongest source: its direct sound, even if
the steering vector is somewhat wrong, and its early reflections. Subtracting the prediction reduces
that source's leakage into the beams on other places, and largely keeps the other sources.

The method is adapted from weighted prediction error dereverberation (Nakatani et al., IEEE Trans.
ASLP 18, 2010). That method skips the latest frames, in order to keep the direct sound. Here the
current frame is a predictor, so the direct sound is removed too. The constants are empirical.

In shapes, F counts frequencies, T frames, M microphones and P places.
"""

from typing import NamedTuple

from sfd_keras.cues import likeness
from sfd_keras.cues.framing import FRAMES
from sfd_keras.cues.ops import POWER_FLOOR, Ops, Tensor

#: The length of the prediction filters in frames, including the current frame.
_TAPS = 7
#: The floor on the power by which a frame is weighted, as a share of its frequency's mean power. It
#: keeps near-silent frames from dominating the least squares.
_FAINT_SHARE = 0.1
#: The diagonal loading of the normal equations, which keeps them solvable in silence.
_DIAGONAL_LOADING = 0.05
#: A regulariser that is added to a steering vector's squared length, after its component along the
#: strongest place is removed. It keeps a nearly parallel vector from being magnified.
_SQUARED_LENGTH_FLOOR = 0.02


class Remainder(NamedTuple):
    """Two measures of the remainder in each of a window's F by T bins."""

    #: The squared normalised inner product of the remainder with each place's steering vector, from
    #: 0 to 1, (F, P, T).
    likeness: Tensor
    share: Tensor  #: The remainder's power over the original bin's, (F, T). It can exceed 1.


def _unpredicted(ops: Ops, bins: Tensor, beam: Tensor) -> Tensor:
    """Return complex (F, T, M) bins, less their prediction from a complex (F, T) beam."""
    # The predictors are the beam at lags of 0 to ``_TAPS - 1`` frames, (F, T, taps). ``0 * beam``
    # supplies the zeros before the window's start.
    padded = ops.concatenate([0 * beam[:, :_TAPS], beam], 1)
    delayed_beams = [padded[:, _TAPS - lag : _TAPS - lag + FRAMES] for lag in range(_TAPS)]
    predictors = ops.stack(delayed_beams, -1)

    # Each frame is weighted by its inverse power, (F, T, 1), so that loud and quiet frames count
    # alike. The predictors' power is included, so a quiet frame just after a loud one does not
    # dominate. ``ops.total`` sums over the last axis and keeps it.
    power = ops.total(ops.power(bins))
    predictor_power = ops.total(ops.power(predictors)) / _TAPS
    floor = _FAINT_SHARE * ops.mean(power, axis=1, keepdims=True) + POWER_FLOOR
    weights = 1 / (power + predictor_power + floor)

    # Solve the weighted least squares for each frequency's filters, (F, taps, M).
    weighted_predictors = ops.matrix_transpose(ops.conj(ops.scaled(predictors, weights)))
    loading = ops.cast(_DIAGONAL_LOADING * ops.eye(_TAPS), "complex64")
    normal_matrix = weighted_predictors @ predictors + loading
    filters = ops.inv(normal_matrix) @ (weighted_predictors @ bins)
    return bins - predictors @ filters


def remainder_of(ops: Ops, bins: Tensor, steering: Tensor) -> Remainder:
    """Return the remainder's share of each bin's power, and how well it matches each place.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        bins: A window's bins, complex (F, T, M). They are whitened for a diffuse field. The
            prediction is linear, so they must not come from ``likeness.whitened``, which also
            compresses the channels' magnitudes.
        steering: Whitened unit steering vectors, complex (F, P, M), the strongest place's first.
    """
    strongest = steering[:, :1]
    strongest_beam = likeness.beams(ops, strongest, bins)[:, 0]
    remainder = _unpredicted(ops, bins, strongest_beam)
    remainder_power = ops.total(ops.power(remainder))[..., 0] + POWER_FLOOR

    # The beam at lag 0 is a predictor, so the remainder is nearly orthogonal to the strongest
    # place's steering vector. Remove that direction from every steering vector too, (F, P, M).
    overlaps = steering @ ops.matrix_transpose(ops.conj(strongest))
    orthogonal = steering - overlaps * strongest
    lengths = ops.sqrt(ops.total(ops.power(orthogonal)) + _SQUARED_LENGTH_FLOOR)
    orthogonal = ops.scaled(orthogonal, 1 / lengths)

    beam_power = ops.power(likeness.beams(ops, orthogonal, remainder))
    bin_power = ops.total(ops.power(bins))[..., 0] + POWER_FLOOR
    return Remainder(
        likeness=beam_power / remainder_power[:, None], share=remainder_power / bin_power
    )
