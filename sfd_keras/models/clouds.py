"""Sources with an extent, and the cross-spectra that they give.

An incoherent cloud of monopoles, Gaussian with covariance Σ about r, gives microphones m and n

    Cₘₙ = P gₘ gₙ* exp(-k² (uₘ - uₙ)ᵀ Σ (uₘ - uₙ) / 2)

where g is a point's field and u are the directions from the microphones (Valaee, Champagne and
Kabal, IEEE Trans. SP 43, 1995). Over a floor, each microphone is reached by two paths, and the same
holds for each pair of paths.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import unit

#: A delay of d frames leaves a coherence of exp(-this · d²) under a Hann window.
_OVERHANG = 2 * np.pi**2 / 3
#: No coherence falls by more than so many nepers, which keeps it clear of denormal numbers.
_MOST_NEPERS = 30

Pairs = tuple[np.ndarray, np.ndarray]


class Clouds(NamedTuple):
    """S sources. A point has a spread of zero."""

    centres: np.ndarray  #: (S, 3) in m.
    spreads: np.ndarray  #: (S, 3, 3) covariances in m².

    @classmethod
    def of_points(cls, centres: np.ndarray) -> "Clouds":
        """Return points at (S, 3) places."""
        return cls(centres, np.zeros((len(centres), 3, 3)))

    def part(self, rows: np.ndarray | list[int]) -> "Clouds":
        """Return some of the sources."""
        return Clouds(self.centres[rows], self.spreads[rows])

    def pooled(self, weights: np.ndarray) -> "Clouds":
        """Return one cloud with the centre and the spread of them all, by (S,) weights."""
        weights = (weights + 1e-300) / (weights + 1e-300).sum()
        centre = weights @ self.centres
        offsets = self.centres - centre
        spread = np.tensordot(weights, self.spreads + offsets[:, :, None] * offsets[:, None], 1)
        return Clouds(centre[None], spread[None])


class Crossing(NamedTuple):
    """What one pair of paths adds to the cross-spectra of Q pairs of microphones."""

    values: np.ndarray  #: Complex (F, S, Q), for sources of unit power.
    turns: np.ndarray  #: (S, Q, 3) uₘ - uₙ.


def crossings(
    site: ArrayModel, wavenumbers: np.ndarray, clouds: Clouds, pairs: Pairs, frame_m: float
) -> Iterator[Crossing]:
    """Yield the parts of some clouds' cross-spectra, one for each pair of paths.

    Args:
        site: The array, with the patterns of any directional sources.
        wavenumbers: (F,) in rad/m.
        clouds: The S sources, of which there is at least one.
        pairs: The (Q,) indices of the first and of the second microphones.
        frame_m: How far sound travels in one of the frames from which the spectra were made.
    """
    centres, spreads = clouds
    first, second = pairs

    # Each path has its own field, directions and lengths.
    greens = []
    rays = []
    lengths = []
    for propagation, receivers, factor in site.propagation.unfolded(site.microphones):
        along = replace(site, propagation=propagation)
        greens.append(factor * along.green_at(centres, receivers, wavenumbers, np.complex64))
        rays.append(unit(centres[:, None] - receivers))
        lengths.append(propagation.paths(centres, receivers))

    # Coherence is lost by a source's extent, and by delays within a frame.
    squared_wavenumbers = (wavenumbers**2).astype(np.float32)[:, None, None]
    for one, other in itertools.product(range(len(greens)), repeat=2):
        turns = rays[one][:, first] - rays[other][:, second]
        delays = (lengths[one][:, first] - lengths[other][:, second]) / frame_m
        nepers = (_OVERHANG * delays**2).astype(np.float32)
        if spreads.any():
            blur = np.vecdot(turns @ spreads, turns).astype(np.float32) / 2
            nepers = nepers + squared_wavenumbers * blur
        values = greens[one].take(first, 2) * greens[other].conj().take(second, 2)
        values *= np.exp(-np.minimum(nepers, _MOST_NEPERS))
        yield Crossing(values, turns)


def cross_spectra_of(
    site: ArrayModel, wavenumbers: np.ndarray, clouds: Clouds, pairs: Pairs, frame_m: float
) -> np.ndarray:
    """Return the complex (F, S, Q) sum of the ``crossings``, in 1/m²."""
    total = np.zeros((len(wavenumbers), len(clouds.centres), len(pairs[0])), np.complex64)
    for each in crossings(site, wavenumbers, clouds, pairs, frame_m) if total.size else ():
        total += each.values
    return total


def diffuse_cross_spectra(site: ArrayModel, wavenumbers: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Return a diffuse field's complex (F, Q) cross-spectra, with a mean auto-spectrum of 1."""
    coherence = site.propagation.coherence(site.microphones, site.microphones, wavenumbers)
    mean_power = coherence.diagonal(0, 1, 2).real.mean(axis=1)
    return (coherence[:, pairs[0], pairs[1]] / mean_power[:, None]).astype(np.complex64)
