"""What is left of a window once its strongest place's sound has been taken out, with its echoes.

Each channel is predicted from that place's beam, in the same frame and in those just before. The
prediction holds all that follows from that source: its early reflections, its directivity, and any
error of the array. So its side lobes and echoes vanish, while another source stays. This is the
weighted prediction of Nakatani and co-workers (IEEE Trans. ASLP 18, 2010), from one beam.
"""

from typing import NamedTuple

from sfd_keras.cues import likeness
from sfd_keras.cues.framing import FRAMES
from sfd_keras.cues.ops import Ops, Tensor

#: The prediction goes by so many frames, which reach 72 ms back for speech.
_TAPS = 7
#: A bin that is below this share of its frequency's mean power counts for less.
_FAINT_SHARE = 0.1
#: The normal equations are loaded with so many bins of noise, so that silence can be solved too.
_LOAD = 0.05
#: A steering vector of which less than this share is left counts for less.
_LEAST_LEFT = 0.02


class Remainder(NamedTuple):
    """The remainder of F frequencies in T frames, as P places hear it."""

    likeness: Tensor  #: (F, P, T) its likeness to each place, from 0 to 1.
    share: Tensor  #: (F, T) its power over that of the whole bin.


def _unpredicted(ops: Ops, bins: Tensor, beam: Tensor) -> Tensor:
    """Return complex (F, T, M) bins, less their prediction from a complex (F, T) beam."""
    padded = ops.concatenate([0 * beam[:, :_TAPS], beam], 1)
    past = ops.stack([padded[:, _TAPS - lag : _TAPS - lag + FRAMES] for lag in range(_TAPS)], -1)

    # Loud and quiet moments count alike.
    power = ops.total(ops.power(bins))
    floor = _FAINT_SHARE * ops.mean(power, axis=1, keepdims=True) + 1e-20
    weights = 1 / (power + ops.total(ops.power(past)) / _TAPS + floor)

    # Solve the weighted least squares for each frequency's filter.
    weighted = ops.flipped(ops.conj(ops.scaled(past, weights)))
    normal = weighted @ past + ops.cast(_LOAD * ops.eye(_TAPS), "complex64")
    return bins - past @ (ops.inv(normal) @ (weighted @ bins))


def remainder_of(ops: Ops, bins: Tensor, steering: Tensor) -> Remainder:
    """Return the remainder of whitened bins.

    Args:
        ops: The array operations.
        bins: Complex (F, T, M), whitened but not evened, since the prediction is linear.
        steering: Complex (F, P, M) whitened unit steering vectors, the strongest place's first.
    """
    strongest = steering[:, :1]
    left = _unpredicted(ops, bins, likeness.beams(ops, strongest, bins)[:, 0])
    left_power = ops.total(ops.power(left))[..., 0] + 1e-20

    # The remainder has nothing along the strongest place, so the others lose that part too.
    beside = steering - (steering @ ops.flipped(ops.conj(strongest))) * strongest
    beside = ops.scaled(beside, 1 / ops.sqrt(ops.total(ops.power(beside)) + _LEAST_LEFT))
    alike = ops.power(likeness.beams(ops, beside, left)) / left_power[:, None]
    return Remainder(alike, left_power / (ops.total(ops.power(bins))[..., 0] + 1e-20))
