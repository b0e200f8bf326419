"""A directional source, as a sum of outgoing spherical waves about its acoustic centre.

Far away in a free field, the wave of degree n is Yₙᵐ(u) exp(-jkd) / (4πd), with real harmonics of
unit mean square in ACN order (see ``harmonics.py``). It is a weighted mean of monopoles on a tiny
sphere of radius ρ (Williams, Fourier Acoustics, 1999, ch. 6):

    Wₙᵐ = mean over directions q of Yₙᵐ(q) G(r + ρq) / (iⁿ jₙ(kρ))

Here G is the Green's function of a source at r + ρq, i is √-1, and jₙ is the spherical Bessel
function. The formula is valid for any propagation that is smooth at the source, and reflections
mirror the directivity as they should. A source's *pattern* is its weights on these waves, and its
*order* is their highest degree.

In shapes, S counts sources, M receivers, N directions, F frequencies, L the (order + 1)² waves and
Q the monopoles on the tiny sphere.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.harmonics import degrees_of, sn3d
from sfd_keras.acoustics.propagation import Propagation
from sfd_keras.acoustics.units import energy

#: The highest order that a source's pattern may have.
HIGHEST_ORDER = 3
#: The double factorial (2n + 1)!! for each degree n up to that order.
_DOUBLE_FACTORIALS = (1, 3, 15, 105)
#: The limit on the tiny sphere's radius ρ, in m.
_LARGEST_RADIUS = 2e-3
#: The limit on the tiny sphere's kρ, so that a short series gives jₙ(kρ).
_LARGEST_KR = 0.1
#: The threshold on a pattern's mean square over the microphones' directions, above which the
#: pattern is observable. For this test it is scaled to a mean square of 1 over all directions.
_VISIBLE_MEAN_SQUARE = 0.02
#: The least number of observable patterns that an order must add, to be worth fitting.
_FEWEST_NEW_PATTERNS = 2
#: The least number of microphones for each wave that is fitted.
_MICROPHONES_PER_WAVE = 3


def n3d(rays: np.ndarray, order: int) -> np.ndarray:
    """Return the real harmonics in some directions, each with a mean square of 1, (..., L).

    Args:
        rays: The directions, as vectors of any length, (..., 3).
        order: The highest degree.
    """
    return sn3d(rays, order) * np.sqrt(2 * degrees_of(order) + 1)


@functools.cache
def _quadrature(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Lebedev's (Q, 3) directions, and the (L, Q) weights that pick out each harmonic.

    A row of weights, applied to a function's values, gives its mean product with that harmonic.
    """
    from scipy.integrate import lebedev_rule

    # A product of two harmonics has up to twice their degree, and the rules come in odd degrees.
    points, areas = lebedev_rule(2 * order + 1)
    directions = points.T
    weights = n3d(directions, order) * areas[:, None] / areas.sum()
    return directions, weights.T


def _monopoles(order: int, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the monopoles' (Q, 3) offsets in m, and their (F, 1, L, Q) amplitudes in each wave."""
    radius = min(_LARGEST_RADIUS, _LARGEST_KR / k.max())
    directions, weights = _quadrature(order)

    # For a small argument, two terms of its series give the spherical Bessel function jₙ(kρ).
    n = degrees_of(order)
    kr = radius * k[:, None]
    bessel = kr**n / np.array(_DOUBLE_FACTORIALS)[n] * (1 - kr**2 / (4 * n + 6))

    amplitudes = weights / (1j**n * bessel)[..., None]
    return radius * directions, amplitudes[:, None]


def waves(
    propagation: Propagation, sources: np.ndarray, receivers: np.ndarray, k: np.ndarray, order: int
) -> np.ndarray:
    """Return each source's spherical waves at the receivers, (F, S, L, M) in 1/m.

    Args:
        propagation: How sound travels. Above order 0, it must be smooth at the sources.
        sources: The sources' acoustic centres in m, (S, 3).
        receivers: The receivers' positions in m, (M, 3).
        k: The wavenumbers in rad/m, (F,).
        order: The highest degree, which is 0 for a monopole.
    """
    if not order:
        return propagation.green(sources, receivers, k)[:, :, None]

    # Each source's monopoles have the fields (S, F, Q, M), which the amplitudes sum into waves.
    offsets, amplitudes = _monopoles(order, k)
    green = propagation.green(sources[:, None] + offsets, receivers, k)
    return amplitudes @ green.swapaxes(0, 1)


def waves_and_jacobian(
    propagation: Propagation, sources: np.ndarray, receivers: np.ndarray, k: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's spherical waves at the receivers, and their derivative by its centre.

    Args:
        propagation: How sound travels. Above order 0, it must be smooth at the sources.
        sources: The sources' acoustic centres in m, (S, 3).
        receivers: The receivers' positions in m, (M, 3).
        k: The wavenumbers in rad/m, (F,).
        order: The highest degree, which is 0 for a monopole.

    Returns:
        The waves in 1/m, (F, S, L, M), and their derivatives in 1/m², (F, S, L, 3, M).
    """
    if not order:
        green, jacobian = propagation.green_and_jacobian(sources, receivers, k)
        return green[:, :, None], jacobian[:, :, None]
    offsets, amplitudes = _monopoles(order, k)
    green, jacobian = propagation.green_and_jacobian(sources[:, None] + offsets, receivers, k)

    # With its last two axes joined, the Jacobian is summed over the monopoles just as G is.
    flat_jacobian = jacobian.reshape(*green.shape[:3], -1)
    flat_slopes = amplitudes @ flat_jacobian.swapaxes(0, 1)
    slopes = flat_slopes.reshape(*flat_slopes.shape[:3], 3, -1)
    return amplitudes @ green.swapaxes(0, 1), slopes


def seen_harmonics(centre: np.ndarray, microphones: np.ndarray, order: int) -> np.ndarray:
    """Return how many independent patterns are observable up to each order, (order + 1,).

    Args:
        centre: The source's acoustic centre in m, (3,).
        microphones: The microphones' positions in m, (M, 3).
        order: The highest order that is counted for.
    """
    # An eigenvalue of this matrix is the mean square of one pattern over the microphones.
    harmonics = n3d(microphones - centre, order)
    gram = harmonics.T @ harmonics / len(microphones)
    wave_counts = (np.arange(order + 1) + 1) ** 2
    pattern_counts = []
    for size in wave_counts:
        mean_squares = np.linalg.eigvalsh(gram[:size, :size])
        pattern_counts.append((mean_squares > _VISIBLE_MEAN_SQUARE).sum())
    return np.array(pattern_counts)


def highest_order(
    centre: np.ndarray, microphones: np.ndarray, max_order: int = HIGHEST_ORDER
) -> int:
    """Return the highest order to which the microphones can determine a source's pattern.

    Each order must add two observable patterns, and have three microphones for each of its waves.

    Args:
        centre: The source's acoustic centre in m, (3,).
        microphones: The microphones' positions in m, (M, 3).
        max_order: The highest order that is considered.
    """
    pattern_counts = seen_harmonics(centre, microphones, max_order)
    shows_more = np.diff(pattern_counts) >= _FEWEST_NEW_PATTERNS
    wave_counts = (np.arange(1, max_order + 1) + 1) ** 2
    has_microphones = _MICROPHONES_PER_WAVE * wave_counts <= len(microphones)

    # Count the orders from 1 on, up to the first that fails.
    return int(np.cumprod(shows_more & has_microphones).sum())


def _order_of(weights: np.ndarray) -> int:
    """Return the order of (F, L) weights, from L = (order + 1)²."""
    return round(weights.shape[1] ** 0.5) - 1


@dataclass(frozen=True, eq=False)
class Pattern:
    """One source's directivity: its weights on the spherical ``waves``, against frequency.

    At each wavenumber in ``k``, its mean square over the microphones' directions is 1. Below the
    lowest of them the source is taken to be compact, so degree n falls as kⁿ.
    """

    k: np.ndarray  #: The rising wavenumbers at which it is known, in rad/m, (F,).
    weights: np.ndarray  #: The complex weight on each wave, (F, L).

    @classmethod
    def normalised(cls, k: np.ndarray, weights: np.ndarray, rays: np.ndarray) -> "Pattern":
        """Return the pattern that has some weights, apart from their scale and phase.

        Args:
            k: The rising wavenumbers in rad/m, (F,).
            weights: Complex weights on the waves, with any factor at each frequency, (F, L).
            rays: The vectors from the source to the microphones, (M, 3).
        """
        # Scale each frequency to a mean square of 1 over the microphones' directions. The addend
        # prevents a division by zero where all the weights are zero.
        gains = weights @ n3d(rays, _order_of(weights)).T
        rms_gains = np.sqrt(energy(gains) / len(rays) + 1e-300)
        weights = weights / rms_gains[:, None]

        # The first frequency's largest weight becomes real. Each further frequency's phase is
        # aligned with that of the one before, so that the weights can be interpolated.
        first_phase = np.angle(weights[0, np.abs(weights[0]).argmax()])
        phase_steps = np.angle(np.vecdot(weights[:-1], weights[1:]))
        phases = np.cumsum([first_phase, *phase_steps])
        return cls(k, weights * np.exp(-1j * phases)[:, None])

    @property
    def order(self) -> int:
        """The highest degree among its waves."""
        return _order_of(self.weights)

    def at(self, k: np.ndarray) -> np.ndarray:
        """Return the weights at any wavenumbers, by linear interpolation, (F, L).

        Args:
            k: The wavenumbers in rad/m, (F,). Above the highest known one, its weights are used.
        """
        weights = np.transpose([np.interp(k, self.k, column) for column in self.weights.T])

        # Below the lowest known wavenumber, degree n falls as kⁿ.
        share_of_lowest = np.minimum(k / self.k[0], 1)
        return weights * share_of_lowest[:, None] ** degrees_of(self.order)

    def gains(self, rays: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return the complex pressure far away, relative to that of a monopole, (F, N).

        Args:
            rays: The directions from the source, as vectors of any length, (N, 3).
            k: The wavenumbers in rad/m, (F,).
        """
        return self.at(k) @ n3d(rays, self.order).T


#: The patterns of directional sources, by the bytes of their (3,) centres.
Patterns = dict[bytes, Pattern]
