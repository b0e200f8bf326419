"""The *remainder*: what is left of a window without its strongest place's sound and its echoes.

Each channel is predicted from that place's beam, in the same frame and in those just before, which
for speech reach 72 ms back. The prediction holds all that follows from that source: its early
reflections, its directivity, and any error of the array. So its side lobes and echoes vanish, while
another source stays. This is the weighted prediction of Nakatani and co-workers (IEEE Trans. ASLP
18, 2010), from one beam.

In shapes, F counts frequencies, T frames, M microphones and P places.
"""

from typing import NamedTuple

from sfd_keras.cues import likeness
from sfd_keras.cues.framing import FRAMES
from sfd_keras.cues.ops import POWER_FLOOR, Ops, Tensor

#: The prediction goes by so many frames, counting the one that is predicted.
_TAPS = 7
#: A bin that is below this share of its frequency's mean power counts for less.
_FAINT_SHARE = 0.1
#: The normal equations are loaded with so many bins of noise, so that silence can be solved too.
_NORMAL_LOAD = 0.05
#: A steering vector counts for less if the strongest place leaves less than this share of it.
_RESIDUAL_FLOOR = 0.02


class Remainder(NamedTuple):
    """The remainder of F frequencies in T frames, as P places hear it."""

    likeness: Tensor  #: Its likeness to each place, from 0 to 1, (F, P, T).
    share: Tensor  #: Its power over that of the whole bin, (F, T).


def _unpredicted(ops: Ops, bins: Tensor, beam: Tensor) -> Tensor:
    """Return complex (F, T, M) bins, less their prediction from a complex (F, T) beam."""
    # Set the beam's latest frames beside each frame, with zeros before the window's start.
    padded = ops.concatenate([0 * beam[:, :_TAPS], beam], 1)
    delayed_beams = [padded[:, _TAPS - lag : _TAPS - lag + FRAMES] for lag in range(_TAPS)]
    past = ops.stack(delayed_beams, -1)

    # Each frame is weighted by its inverse power, so that loud and quiet moments count alike.
    power = ops.total(ops.power(bins))
    past_power = ops.total(ops.power(past)) / _TAPS
    floor = _FAINT_SHARE * ops.mean(power, axis=1, keepdims=True) + POWER_FLOOR
    weights = 1 / (power + past_power + floor)

    # Solve the weighted least squares for each frequency's filters, (F, taps, M).
    weighted_past = ops.matrix_transpose(ops.conj(ops.scaled(past, weights)))
    load = ops.cast(_NORMAL_LOAD * ops.eye(_TAPS), "complex64")
    normal_matrix = weighted_past @ past + load
    filters = ops.inv(normal_matrix) @ (weighted_past @ bins)
    return bins - past @ filters


def remainder_of(ops: Ops, bins: Tensor, steering: Tensor) -> Remainder:
    """Return how much of each bin is in the remainder, and how like each place that is.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        bins: A window's bins, complex (F, T, M). They are whitened but not evened, since the
            prediction is linear.
        steering: Whitened unit steering vectors, complex (F, P, M), the strongest place's first.
    """
    strongest = steering[:, :1]
    strongest_beam = likeness.beams(ops, strongest, bins)[:, 0]
    remainder = _unpredicted(ops, bins, strongest_beam)
    remainder_power = ops.total(ops.power(remainder))[..., 0] + POWER_FLOOR

    # The remainder has nothing along the strongest place, so the others lose that part too.
    overlaps = steering @ ops.matrix_transpose(ops.conj(strongest))
    orthogonal = steering - overlaps * strongest
    lengths = ops.sqrt(ops.total(ops.power(orthogonal)) + _RESIDUAL_FLOOR)
    orthogonal = ops.scaled(orthogonal, 1 / lengths)

    beam_power = ops.power(likeness.beams(ops, orthogonal, remainder))
    bin_power = ops.total(ops.power(bins))[..., 0] + POWER_FLOOR
    return Remainder(
        likeness=beam_power / remainder_power[:, None], share=remainder_power / bin_power
    )
