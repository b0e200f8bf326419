"""Sources with an extent, and the cross-spectra that they give.

A *cloud* is an incoherent set of monopoles, Gaussian with the covariance Σ about a centre. That
covariance is its *spread*. The cloud gives microphones m and n the cross-spectrum

    Cₘₙ = P gₘ gₙ* exp(-k² (uₘ - uₙ)ᵀ Σ (uₘ - uₙ) / 2) exp(-2π²d² / 3)

where P is the cloud's power, g the Green's function from its centre, and u the unit vectors from
the microphones to that centre (Valaee, Champagne and Kabal, IEEE Trans. SP 43, 1995). The last
factor comes from the STFT: d is the delay between the two microphones, in frame lengths. The
formula assumes that the cloud is small beside its distance. Over a floor, each microphone is
reached by two paths, and the formula applies to each pair of paths.

In shapes, F counts frequencies, S sources and Q pairs of microphones.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import unit

#: A delay of d frame lengths leaves a coherence of about exp(-this · d²) under a Hann window. That
#: Gaussian matches the window's normalised autocorrelation for small d, which is 1 - 2π²d² / 3.
_HANN_DECAY = 2 * np.pi**2 / 3
#: The limit on a coherence's decay, in nepers, which avoids slow denormal numbers.
MAX_NEPERS = 30

#: The (Q,) indices of the pairs' first microphones, and those of their second microphones.
Pairs = tuple[np.ndarray, np.ndarray]


class Clouds(NamedTuple):
    """S sources, each with an extent. A point has a spread of zero."""

    #: The centres in m, (S, 3).
    centres: np.ndarray
    #: The covariances in m², (S, 3, 3).
    spreads: np.ndarray

    @classmethod
    def of_points(cls, centres: np.ndarray) -> "Clouds":
        """Return point sources, as clouds without a spread.

        Args:
            centres: The points in m, (S, 3).
        """
        return cls(centres, np.zeros((len(centres), 3, 3)))

    def part(self, rows: np.ndarray | list[int]) -> "Clouds":
        """Return some of the sources.

        Args:
            rows: An index into the S sources, which picks those to keep.
        """
        return Clouds(self.centres[rows], self.spreads[rows])

    def pooled(self, weights: np.ndarray) -> "Clouds":
        """Return one cloud with the centre and the spread of all the clouds together.

        Args:
            weights: How much each cloud counts, on any scale, (S,).
        """
        # If all weights are zero, the tiny term makes the clouds count alike.
        weights = weights + 1e-300
        weights = weights / weights.sum()
        centre = weights @ self.centres

        # Each cloud adds its own spread, and its offset from the common centre.
        offsets = self.centres - centre
        second_moments = self.spreads + offsets[:, :, None] * offsets[:, None]
        spread = np.tensordot(weights, second_moments, 1)
        return Clouds(centre[None], spread[None])


class PathPairTerm(NamedTuple):
    """What one pair of paths adds to the cross-spectra of Q pairs of microphones."""

    #: The complex cross-spectra of sources of unit power, in 1/m², (F, S, Q).
    values: np.ndarray
    #: The differences uₘ - uₙ between the two paths' directions, (S, Q, 3).
    ray_differences: np.ndarray


def path_pair_terms(
    site: ArrayModel, wavenumbers: np.ndarray, clouds: Clouds, pairs: Pairs, frame_m: float
) -> Iterator[PathPairTerm]:
    """Yield the parts of some clouds' cross-spectra, one for each pair of paths.

    Args:
        site: The array, with the patterns of any directional sources.
        wavenumbers: The bins' wavenumbers in rad/m, (F,).
        clouds: The S sources, of which there is at least one.
        pairs: The (Q,) indices of the first and of the second microphones.
        frame_m: How far sound travels, in m, in one of the frames that the spectra were made from.
    """
    centres, spreads = clouds
    first, second = pairs

    # Each path has its own field, directions and lengths. ``unfolded`` gives the direct path, and
    # each reflection as a straight path to the microphones' mirror images, with its reflection
    # factor. The sources are not mirrored, so the same Σ serves every path.
    greens = []
    rays = []
    lengths = []
    for propagation, receivers, factor in site.propagation.unfolded(site.microphones):
        path_site = replace(site, propagation=propagation)
        greens.append(factor * path_site.green_at(centres, receivers, wavenumbers, np.complex64))
        rays.append(unit(centres[:, None] - receivers))
        lengths.append(propagation.paths(centres, receivers))

    squared_wavenumbers = (wavenumbers**2).astype(np.float32)[:, None, None]
    for first_path, second_path in itertools.product(range(len(greens)), repeat=2):
        # Coherence is lost when a delay makes the two microphones' frames contain different sound.
        delays = (lengths[first_path][:, first] - lengths[second_path][:, second]) / frame_m
        nepers = (_HANN_DECAY * delays**2).astype(np.float32)

        # More is lost when the difference between the paths varies over the source's extent.
        ray_differences = rays[first_path][:, first] - rays[second_path][:, second]
        if spreads.any():
            path_variances = np.vecdot(ray_differences @ spreads, ray_differences)
            nepers = nepers + squared_wavenumbers * (path_variances.astype(np.float32) / 2)

        values = greens[first_path].take(first, 2) * greens[second_path].conj().take(second, 2)
        values *= np.exp(-np.minimum(nepers, MAX_NEPERS))
        yield PathPairTerm(values, ray_differences)


def cross_spectra_of(
    site: ArrayModel, wavenumbers: np.ndarray, clouds: Clouds, pairs: Pairs, frame_m: float
) -> np.ndarray:
    """Return the complex (F, S, Q) cross-spectra of clouds of unit power, in 1/m².

    Args:
        site: The array, with the patterns of any directional sources.
        wavenumbers: The bins' wavenumbers in rad/m, (F,).
        clouds: The S sources. There may be none.
        pairs: The (Q,) indices of the first and of the second microphones.
        frame_m: How far sound travels, in m, in one of the frames that the spectra were made from.
    """
    first, _ = pairs
    total = np.zeros((len(wavenumbers), len(clouds.centres), len(first)), np.complex64)
    if not total.size:
        return total
    for term in path_pair_terms(site, wavenumbers, clouds, pairs, frame_m):
        total += term.values
    return total


def diffuse_cross_spectra(site: ArrayModel, wavenumbers: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Return a diffuse field's complex (F, Q) cross-spectra, with a mean auto-spectrum of 1.

    Args:
        site: The array and its propagation.
        wavenumbers: The bins' wavenumbers in rad/m, (F,).
        pairs: The (Q,) indices of the first and of the second microphones.
    """
    first, second = pairs
    coherence = site.propagation.coherence(site.microphones, site.microphones, wavenumbers)
    mean_power = coherence.diagonal(0, 1, 2).real.mean(axis=1)
    return (coherence[:, first, second] / mean_power[:, None]).astype(np.complex64)
