"""The complex angular central Gaussian (cACG) of a point source.

The model gives the likelihood ratio of a time-frequency bin: from a given point, against from
anywhere (Tyler, Biometrika 74, 1987; Ito, Araki and Nakatani, EUSIPCO 2016). Each bin is assumed to
be dominated by one source. By default only a bin's phases are kept (PHAT), and they are then
whitened by a diffuse field's coherence.

Let z be the bin's vector over the microphones and g the point's steering vector, both whitened and
of unit length, and let c = |gᴴz|². Then a source's bins have a density proportional to (1 - λc)⁻ᵖ.

In shapes, F counts frequencies, K the bins at each, M microphones, S sources and N points.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.stft import phat
from sfd_keras.models import backgrounds

#: The diagonal loading of the diffuse field's coherence, relative to its mean eigenvalue.
LOAD = 0.15
#: λ. The nearer it is to 1, the more closely a source's bins must match its steering vector.
SHARPNESS = 0.9
#: The largest exponent p. Up to this limit, p is the number of dimensions (M, less any that are
#: projected out), which gives the exact cACG.
MAX_EXPONENT = 8
#: The range in m that is assumed for a source when the array resolves only its direction.
NOMINAL_RANGE = 1.5
#: A wide array assumes this many apertures instead, if that is farther. Either range is limited to
#: half of the radius of a ``DoaRegion``.
_NOMINAL_APERTURES = 2
#: The threshold on k times the aperture, in radians, up to which an array counts as compact.
COMPACT = 70.0

#: The limit on k times the aperture below which a bin of reverberation is modelled as one
#: reflection from an unknown direction.
_MAX_REFLECTION_RADIANS = 16.0
#: The frequencies below that limit are cut into three bands, with edges at these shares of it.
_REFLECTION_BAND_EDGES = (0, 0.25, 0.5, 1)
#: The number of candidate directions for a reflection in each of those bands.
_REFLECTION_DIRECTIONS = (40, 100, 260)
#: The assumed range of reflections, as a multiple of the nominal range.
_REFLECTION_RANGES = 4
#: The number of channels in first-order B-format. Coincident sensors up to this number use the
#: middle band's directions, and more use the top band's.
_FIRST_ORDER_CHANNELS = 4
#: The prior probability that a bin without a source contains noise.
_NOISE_PRIOR = 0.2
#: The prior probability that a bin without a source contains a reflection.
_REFLECTION_PRIOR = 0.8


def _unit(rows: np.ndarray) -> np.ndarray:
    """Return complex (..., M) rows at unit length, in their own precision."""
    lengths = np.sqrt(energy(rows)) + np.float32(1e-30)
    return rows * (1 / lengths)[..., None]


def nominal_range(site: ArrayModel) -> float:
    """Return the range in m that is assumed when the array resolves only a source's direction.

    Args:
        site: An array whose sources are around it. If its region is a ``DoaRegion``, the range is
            at most half of that region's radius.
    """
    max_range = site.region.radius / 2 if isinstance(site.region, DoaRegion) else np.inf
    usual_range = max(NOMINAL_RANGE, _NOMINAL_APERTURES * site.array.aperture)
    return float(min(usual_range, max_range))


@dataclass(frozen=True, eq=False)
class NoiseWhitening:
    """The whitening of a steady noise, which a model uses in place of the reverberation's."""

    #: The matrices by which rows of spectra are multiplied, (F, M, M).
    whitening: np.ndarray
    #: How many of the M dimensions the matrices project out.
    nulls: int = 0


@dataclass(frozen=True)
class CacgModel:
    """The cACG for one array model and one set of frequencies. Make one with ``cacg_at``."""

    #: The array, and the region that contains the sources.
    site: ArrayModel
    #: The F wavenumbers in rad/m, rising. They are a tuple so that the model can be hashed.
    wavenumbers: tuple[float, ...]
    #: The whitening of a steady noise, or None to whiten the reverberation.
    noise: NoiseWhitening | None = None

    @functools.cached_property
    def k(self) -> np.ndarray:
        """The wavenumbers in rad/m as an array, (F,)."""
        return np.array(self.wavenumbers)

    @functools.cached_property
    def background(self) -> backgrounds.Background:
        """The reverberation, which is whitened away unless the model has a ``noise``."""
        return backgrounds.reverberation(self.site, self.wavenumbers, LOAD)

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        """The matrices that whiten the noise, or else the reverberation, (F, M, M)."""
        return np.asarray((self.noise or self.background).whitening, np.complex64)

    def part(self, rows: np.ndarray) -> "CacgModel":
        """Return the model at some of its frequencies, without working its whitening out again.

        Args:
            rows: The indices of the frequencies to keep.
        """
        part = CacgModel(self.site, tuple(self.k[rows]), self.noise)

        # Cached properties are kept in the instance's dictionary, so this copies them.
        vars(part).update(whitening=self.whitening[rows], _scale=self._scale)
        return part

    @property
    def is_compact(self) -> bool:
        """Whether the array is few enough wavelengths wide to search directions before ranges."""
        return bool(self.k[-1] * self.site.array.aperture <= COMPACT)

    @property
    def _dimensions(self) -> int:
        """How many dimensions a whitened bin has: M, less those that are nulled."""
        nulls = self.noise.nulls if self.noise else 0
        return len(self.site.array) - nulls

    @property
    def exponent(self) -> int:
        """The exponent p of the density."""
        return min(self._dimensions, MAX_EXPONENT)

    @functools.cached_property
    def _scale(self) -> np.float32:
        """The factor that gives (1 - λc)⁻ᵖ a mean of 1 over all unit vectors."""
        from scipy.special import hyp2f1

        # Over the unit vectors in D dimensions, c has the distribution Beta(1, D - 1). So by
        # Euler's integral the mean is the hypergeometric function ₂F₁(p, 1; D; λ).
        return np.float32(1 / hyp2f1(self.exponent, 1, self._dimensions, SHARPNESS))

    @property
    def _by_phase(self) -> bool:
        """Whether only phases are compared.

        Magnitudes are compared too for coincident directional sensors, and when a steady noise is
        whitened away.
        """
        return not (self.site.propagation.is_coincident or self.noise)

    def whitened(self, spectra: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return spectra as the whitened unit vectors z that the model compares, (F, K, M).

        Args:
            spectra: Complex spectra, (F, K, M).
            rows: Which of the model's frequencies the spectra are at. By default they are at all.
        """
        normalise = phat if self._by_phase else _unit
        return _unit(normalise(spectra) @ self.whitening[rows])

    def steering(self, points: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return the conjugates g* of some points' whitened unit vectors, (F, N, M).

        Args:
            points: The points in m, (N, 3).
            rows: Which of the model's frequencies to use. By default all are used.
        """
        green = self.site.green(points, self.k[rows], np.complex64)
        return self.whitened(green, rows).conj()

    def with_jacobian(self, points: np.ndarray) -> np.ndarray:
        """Return the steering vectors g* of some points, together with their gradients.

        Args:
            points: The points in m, (S, 3).

        Returns:
            Complex (F, S, 4, M) rows. The first of the four is g*. The others are the parts of its
            derivatives along x, y and z that are orthogonal to it, in 1/m.
        """
        green, jacobian = self.site.green_and_jacobian(points, self.k)
        green = green.astype(np.complex64)[:, :, None]
        jacobian = jacobian.astype(np.complex64)

        # A phasor exp(jφ) has the derivative j exp(jφ) ∇φ, and ∇φ is the imaginary part of ∇G / G.
        if self._by_phase:
            inverse_magnitude = 1 / (np.abs(green) + np.float32(1e-15))
            phasors = green * inverse_magnitude
            phase_gradient = (jacobian * phasors.conj()).imag * inverse_magnitude
            rows = np.concatenate([phasors, 1j * phasors * phase_gradient], axis=2)
        else:
            rows = np.concatenate([green, jacobian], axis=2)

        # Whiten all the rows of a frequency in one product.
        stacked = rows.reshape(len(rows), -1, rows.shape[-1])
        rows = (stacked @ self.whitening).reshape(rows.shape)

        # A change along the vector itself is lost when it is normalised, so take that part out.
        vectors = rows[:, :, :1]
        products = np.vecdot(vectors, rows)[..., None]
        squared_lengths = products[:, :, :1].real + np.float32(1e-30)
        rows[:, :, 1:] -= products[:, :, 1:] / squared_lengths * vectors
        return rows.conj() * (1 / np.sqrt(squared_lengths))

    def ratio(self, products: np.ndarray) -> np.ndarray:
        """Return bins' density under a source, over that of a bin with random phases.

        Args:
            products: The inner products gᴴz, in any shape. The result has the same shape.
        """
        # Form 1 / (1 - λc) in place, since the array is large.
        base = np.abs(products)
        base *= base
        base *= np.float32(-SHARPNESS)
        base += 1
        np.reciprocal(base, out=base)

        # Raise that to the power p, in place too.
        density = self._scale * base
        for _ in range(self.exponent - 1):
            density *= base
        return density

    def ratios(self, points: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Return the ``ratio`` of each bin for a source at each of some points, (F, S, K).

        Args:
            points: The points in m, (S, 3).
            bins: The bins as ``whitened`` gives them, (F, K, M).
        """
        return self.ratio(self.steering(points) @ bins.mT)

    def _reflection_band_edges(self) -> np.ndarray:
        """Return the (4,) indices of frequencies that bound the three bands of reflections."""
        array = self.site.array
        if not self.site.propagation.is_coincident:
            edge_radians = _MAX_REFLECTION_RADIANS * np.array(_REFLECTION_BAND_EDGES)
            return np.searchsorted(self.k * array.aperture, edge_radians)

        # Coincident channels resolve directions alike at all frequencies, so all are in one band.
        count = len(self.k)
        if len(array) > _FIRST_ORDER_CHANNELS:
            return np.array([0, 0, 0, count])
        return np.array([0, 0, count, count])

    @functools.cached_property
    def _reflection_steering(self) -> list[tuple[slice, np.ndarray]]:
        """Each band's frequencies, with the (F, N, M) steering vectors of points all around."""
        array = self.site.array
        edges = self._reflection_band_edges()
        bands = []
        for first, last, count in zip(edges[:-1], edges[1:], _REFLECTION_DIRECTIONS, strict=True):
            rays = fibonacci_spiral(count)

            # An array that has a front-back ambiguity needs only half of the directions. The
            # spiral's first half has z > 0, and ``array.axes`` turns z into the array's normal.
            if self.site.has_mirror_ambiguity:
                rays = rays[: count // 2] @ array.axes
            distance = _REFLECTION_RANGES * nominal_range(self.site)
            points = self.site.propagation.confine(array.centre + distance * rays)
            if first < last:
                band = slice(first, last)
                bands.append((band, self.steering(points, band)))
        return bands

    def no_source_density(self, bins: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the bins' density if they contain no source, but only noise or a reflection.

        Without the reflections, a source at any point would explain the low frequencies better than
        no source does.

        Args:
            bins: The bins as ``whitened`` gives them, (F, K, M).
            rows: The rising indices of the bins' frequencies among the model's, (F,).

        Returns:
            The (F, K) densities, over that of a bin with random phases.
        """
        density = np.ones(bins.shape[:2], np.float32)
        for band, steering in self._reflection_steering:
            # Find the given frequencies that lie in this band, and their steering vectors.
            in_band = slice(*np.searchsorted(rows, [band.start, band.stop]))
            if len(rows) < len(self.k):
                steering = steering[rows[in_band] - band.start]

            # A reflection is as likely to come from one direction as from another.
            if_reflected = self.ratio(steering @ bins[in_band].mT).mean(axis=1)
            density[in_band] = _NOISE_PRIOR + _REFLECTION_PRIOR * if_reflected
        return density


@functools.lru_cache(maxsize=2)
def cacg_at(site: ArrayModel, wavenumbers: tuple[float, ...]) -> CacgModel:
    """Return the cACG model. The last two are kept for reuse, with what they have cached.

    Args:
        site: The array, and the region that contains the sources.
        wavenumbers: The F wavenumbers in rad/m, rising.
    """
    return CacgModel(site, wavenumbers)
