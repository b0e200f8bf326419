"""A directional source: outgoing spherical waves about its acoustic centre.

Far away in a free field, the wave of degree n is Yₙᵐ(u) exp(-jkd) / (4πd), with real harmonics of
unit mean square in ACN order. It is a weighted mean of monopoles on a tiny sphere of radius ρ
(Williams, Fourier Acoustics, 1999, ch. 6):

    Wₙᵐ = mean over q of Yₙᵐ(q) G(r + ρq) / (jⁿ jₙ(kρ))

So it holds for any propagation that is smooth at the source, and walls mirror its pattern.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.harmonics import degrees_of, sn3d
from sfd_keras.acoustics.propagation import Propagation
from sfd_keras.acoustics.units import energy

HIGHEST_ORDER = 3
#: The tiny sphere's radius is at most this, in m, and this over the highest wavenumber.
_RADIUS, _RADIANS = 2e-3, 0.1
#: Microphones see a combination of harmonics if its mean square over their directions reaches this.
_SEEN = 0.02


def n3d(rays: np.ndarray, order: int) -> np.ndarray:
    """(..., (order + 1)²) harmonics of (..., 3) directions, each with a mean square of 1."""
    return sn3d(rays, order) * np.sqrt(2 * degrees_of(order) + 1)


@functools.cache
def _quadrature(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Lebedev's (Q, 3) directions, and the (L, Q) weights that give each harmonic's mean."""
    from scipy.integrate import lebedev_rule

    points, weights = lebedev_rule(2 * order + 1)
    return points.T, (n3d(points.T, order) * weights[:, None] / weights.sum()).T


def _cloud(order: int, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The monopoles' (Q, 3) offsets in m, and their (F, 1, L, Q) amplitudes in each wave."""
    radius, n = min(_RADIUS, _RADIANS / k.max()), degrees_of(order)
    rays, weights = _quadrature(order)
    x = radius * k[:, None]
    bessel = x**n / np.array([1, 3, 15, 105])[n] * (1 - x**2 / (4 * n + 6))  # jₙ(x), for small x
    return radius * rays, (weights / (1j**n * bessel)[..., None])[:, None]


def waves(
    propagation: Propagation, sources: np.ndarray, receivers: np.ndarray, k: np.ndarray, order: int
) -> np.ndarray:
    """(F, S, L, M) in 1/m, from (S, 3) centres to (M, 3) receivers, at (F,) wavenumbers."""
    if not order:
        return propagation.green(sources, receivers, k)[:, :, None]
    offsets, amplitudes = _cloud(order, k)
    return amplitudes @ propagation.green(sources[:, None] + offsets, receivers, k).swapaxes(0, 1)


def waves_and_jacobian(
    propagation: Propagation, sources: np.ndarray, receivers: np.ndarray, k: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ``waves``, and their derivative by each centre, (F, S, L, 3, M)."""
    if not order:
        green, jacobian = propagation.green_and_jacobian(sources, receivers, k)
        return green[:, :, None], jacobian[:, :, None]
    offsets, amplitudes = _cloud(order, k)
    green, jacobian = propagation.green_and_jacobian(sources[:, None] + offsets, receivers, k)
    slopes = amplitudes @ jacobian.reshape(*green.shape[:3], -1).swapaxes(0, 1)
    return amplitudes @ green.swapaxes(0, 1), slopes.reshape(*slopes.shape[:3], 3, -1)


def seen_harmonics(centre: np.ndarray, microphones: np.ndarray, order: int) -> np.ndarray:
    """(order + 1,) how many independent patterns up to each order the microphones can tell."""
    harmonics = n3d(microphones - centre, order)
    gram = harmonics.T @ harmonics / len(microphones)
    sizes = (np.arange(order + 1) + 1) ** 2
    return np.array([(np.linalg.eigvalsh(gram[:n, :n]) > _SEEN).sum() for n in sizes])


def highest_order(centre: np.ndarray, microphones: np.ndarray, most: int = HIGHEST_ORDER) -> int:
    """Up to which order, of at ``most`` that, (M, 3) microphones can tell a source's pattern.

    Each order must show two more patterns, and leave two thirds of the microphones spare.
    """
    seen = seen_harmonics(centre, microphones, most)
    is_told = (np.diff(seen) >= 2) & (3 * (np.arange(1, most + 1) + 1) ** 2 <= len(microphones))
    return int(np.cumprod(is_told).sum())


@dataclass(frozen=True, eq=False)
class Pattern:
    """One source's weights on the ``waves``, against frequency.

    Its mean square over the microphones' directions is 1. Below the lowest wavenumber the source
    is compact, so degree n falls as kⁿ.
    """

    k: np.ndarray  #: (F,) rising, in rad/m
    weights: np.ndarray  #: (F, L) complex

    @classmethod
    def normalised(cls, k: np.ndarray, weights: np.ndarray, rays: np.ndarray) -> "Pattern":
        """From weights of any scale and phase, for microphones in (M, 3) directions."""
        gains = weights @ n3d(rays, round(weights.shape[1] ** 0.5) - 1).T
        weights = weights / np.sqrt(energy(gains) / len(rays) + 1e-300)[:, None]
        # Each frequency's phase follows the last one's, so that they can be interpolated.
        steps = np.angle(np.vecdot(weights[:-1], weights[1:]))
        first = np.angle(weights[0, np.abs(weights[0]).argmax()])
        return cls(k, weights * np.exp(-1j * np.cumsum([first, *steps]))[:, None])

    @property
    def order(self) -> int:
        """Its highest degree."""
        return round(self.weights.shape[1] ** 0.5) - 1

    def at(self, k: np.ndarray) -> np.ndarray:
        """(F, L) weights at (F,) wavenumbers in rad/m."""
        weights = np.transpose([np.interp(k, self.k, each) for each in self.weights.T])
        return weights * np.minimum(k / self.k[0], 1)[:, None] ** degrees_of(self.order)

    def gains(self, rays: np.ndarray, k: np.ndarray) -> np.ndarray:
        """(F, N) far away in (N, 3) directions, relative to a monopole's."""
        return self.at(k) @ n3d(rays, self.order).T


#: The patterns of directional sources, by the bytes of their (3,) centres.
Patterns = dict[bytes, Pattern]
