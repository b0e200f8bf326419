"""The field between the microphones by kernel ridge regression, chosen by cross-validation.

With a covariance C, the pressures x at the microphones and a ridge ρ, the field at points is
C(points, microphones) (C + ρI)⁻¹ x. The error of predicting microphone m from the others is its
*miss*, [(C + ρI)⁻¹x]ₘ / [(C + ρI)⁻¹]ₘₘ (Rasmussen and Williams, 2006, 5.4.2). The kernels are a
diffuse field's, sin(kd) / kd (Ueno, Koyama and Saruwatari, IWAENC 2018), and Gaussians, which suit
the evanescent field near a vibrating surface. Point sources can be fitted together with either kind
of kernel.

In shapes, F counts frequencies, K snapshots or frames, M microphones, S sources and N points.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.propagation.base import offsets
from sfd_keras.acoustics.units import energy


@dataclass(frozen=True)
class KernelTuning:
    """Which kernels are tried, and how they are compared."""

    #: The ridges ρ, relative to the kernel's mean eigenvalue, rising.
    ridges: tuple[float, ...] = tuple(10 ** np.arange(-7.0, 1.1, 0.5))
    #: The Gaussians' widths, in microphone spacings.
    widths: tuple[float, ...] = (0.7, 1, 1.4, 2, 3)
    #: A band's kernel is chosen at up to this many of its frequencies.
    probed_frequencies: int = 6
    #: The factor on a Gaussian's error, if the array is not flat.
    volume_handicap: float = 2.0
    #: The factor on the error of a kernel with a source that is close to a flat array.
    close_source_handicap: float = 2.0
    #: In a blend, a kernel's weight is proportional to its error to the power of minus this.
    sharpness: float = 6.0
    #: A kernel is clearly better than one tried before it, if it has under this share of its error.
    clearly_better: float = 0.95


TUNING = KernelTuning()
#: The field is worked out in blocks of frequencies whose kernels have about this many values.
_BLOCK_VALUES = 2**21
#: The threshold for a source to count as close to the array, in microphone spacings.
_CLOSE_SPACINGS = 1.5
#: The limit on the error's share of some channels' energy, for them to count as predicted.
_MAX_PREDICTION_ERROR = 0.6
#: The relative load on the diagonal of the sources' normal equations.
_SOURCE_LOAD = 1e-6
#: A source's three real coordinates use up as much of the data as this many complex values.
_VALUES_PER_POSITION = 1.5
#: The lower limit on the share of the degrees of freedom that the sources' positions leave.
_MIN_UNUSED_SHARE = 0.05
#: A kernel joins a blend only with more than this share of the best one's weight.
_MIN_BLEND_WEIGHT = 0.05


def spacing(points: np.ndarray, microphones: np.ndarray | None = None) -> np.ndarray:
    """Return each point's distance in m to the nearest microphone, (N,).

    Args:
        points: The points in m, (N, 3).
        microphones: The microphones in m, (M, 3). Without them, the distance is to the nearest of
            the other points.
    """
    if microphones is not None:
        _, distances = offsets(points, microphones)
        return distances.min(axis=1)

    # Each point is nearest to itself, so its neighbour comes second.
    _, distances = offsets(points, points)
    return np.sort(distances, axis=1)[:, 1]


class _KernelModes(NamedTuple):
    """A kernel's eigendecomposition at the microphones. For a Gaussian kernel, F is 1."""

    #: The eigenvalues, scaled to a mean of 1, (F, M).
    values: np.ndarray
    #: The mean that they were divided by, (F,).
    scale: np.ndarray
    #: The eigenvectors, as columns, (F, M, M).
    vectors: np.ndarray


@dataclass(frozen=True, eq=False)
class Kernel:
    """One model of the field's covariance, by which the microphones are interpolated."""

    #: The array and its propagation.
    site: ArrayModel
    #: A Gaussian kernel's width in m, or 0 for a diffuse field.
    width: float = 0.0
    #: ρ, relative to the kernel's mean eigenvalue.
    ridge: float = 0.01
    #: The positions in m of point sources that are fitted along with the kernel, (S, 3).
    sources: np.ndarray | None = None

    @property
    def handicap(self) -> float:
        """A penalty factor on the kernel's leave-one-out error, where that is too optimistic."""
        # A Gaussian does not obey the wave equation, so it may fit on a sphere and fail inside.
        if self.site.array.dimensions == 3:
            return TUNING.volume_handicap if self.width else 1.0
        if self.sources is None:
            return 1.0

        # A close source is determined by few microphones, so leaving one out hardly tests it.
        microphones = self.site.microphones
        nearest = spacing(self.sources, microphones).min()
        is_close = nearest < _CLOSE_SPACINGS * np.median(spacing(microphones))
        return TUNING.close_source_handicap if is_close else 1.0

    def _covariance(self, points: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return C(points, microphones), (F, N, M). A Gaussian's is (1, N, M), for all k."""
        if not self.width:
            return self.site.propagation.coherence(points, self.site.microphones, k)
        distances = offsets(points, self.site.microphones)[1]
        return np.exp(-0.5 * (distances / self.width) ** 2)[None]

    def _modes(self, k: np.ndarray) -> _KernelModes:
        """Return the eigendecomposition of C at (F,) wavenumbers, which serves for every ridge."""
        values, vectors = np.linalg.eigh(self._covariance(self.site.microphones, k))
        scale = values.mean(axis=1)
        return _KernelModes(np.maximum(values, 0) / scale[:, None], scale, vectors)

    def _inverse(
        self, k: np.ndarray, modes: _KernelModes, ridge: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that give the kernel's and the sources' parts of some data.

        Returns:
            (C + ρI)⁻¹ with the sources projected out, (F, M, M), and the matrices that turn data
            into the amplitudes of the sources' waves, (F, waves, M).
        """
        inverse = modes.vectors / (modes.values + ridge)[:, None] @ modes.vectors.conj().mT
        if self.sources is None:
            return inverse, inverse[:, :0]

        # The sources are fitted by generalised least squares, with the kernel as the noise.
        waves = self.site.waves_at(self.sources, self.site.microphones, k)
        weighted_waves = waves.conj() @ inverse
        gram = weighted_waves @ waves.mT
        loaded_gram = gram * (1 + _SOURCE_LOAD * np.eye(waves.shape[1]))
        unmixing = np.linalg.solve(loaded_gram, weighted_waves)
        return inverse - weighted_waves.conj().mT @ unmixing, unmixing

    def misses(self, k: np.ndarray, data: np.ndarray, ridges: Sequence[float] = ()) -> np.ndarray:
        """Return what the other microphones fail to predict at each microphone.

        Args:
            k: The wavenumbers in rad/m, (F,).
            data: The complex pressures, (F, K, M).
            ridges: The ridges to try. By default the kernel's own is the only one.

        Returns:
            The complex errors for each ridge, (ridges, F, K, M).
        """
        modes = self._modes(k)
        misses = []
        for ridge in ridges or [self.ridge]:
            inverse, _ = self._inverse(k, modes, ridge)
            diagonal = inverse.diagonal(0, 1, 2).real[:, None]
            misses.append(data @ inverse.mT / (diagonal + 1e-30))

        # The positions were fitted to all microphones, so the errors are too small. Scale them up.
        used_share = 0.0
        if self.sources is not None:
            values_per_snapshot = data.size / len(data[0])
            used_share = _VALUES_PER_POSITION * len(self.sources) / values_per_snapshot
        return np.array(misses) / max(1 - used_share, _MIN_UNUSED_SHARE)

    def field(self, k: np.ndarray, data: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the complex pressures at some points, on the data's scale, (F, K, N).

        Args:
            k: The wavenumbers in rad/m, (F,).
            data: The complex pressures at the microphones, (F, K, M).
            points: Where the field is wanted, in m, (N, 3).
        """
        # Take many frequencies in blocks, to bound the memory.
        step = max(_BLOCK_VALUES // (len(points) * len(self.site.array)), 1)
        if len(k) > step:
            blocks = [slice(first, first + step) for first in range(0, len(k), step)]
            return np.concatenate([self.field(k[block], data[block], points) for block in blocks])

        # Coincident channels cannot predict each other, so leaving one out gives too large a ridge.
        ridge = TUNING.ridges[0] if self.site.propagation.is_coincident else self.ridge
        modes = self._modes(k)
        inverse, unmixing = self._inverse(k, modes, ridge)
        field = data @ inverse.mT @ self._covariance(points, k).mT / modes.scale[:, None, None]
        if self.sources is not None:
            amplitudes = data @ unmixing.mT
            field = field + amplitudes @ self.site.waves_at(self.sources, points, k)
        return field


def _candidates(
    site: ArrayModel, k: np.ndarray, data: np.ndarray, sources: np.ndarray | None
) -> Iterator[tuple[Kernel, float]]:
    """Yield each kernel at its best ridge, with the share of the energy that it fails to predict.

    The kernels with sources come first, and the diffuse field comes before the Gaussians.
    """
    # A few frequencies stand for the band. The M rows of a QR decomposition's R have the same
    # covariance as many frames, and replace them.
    probed = np.unique(np.linspace(0, len(k) - 1, TUNING.probed_frequencies).astype(int))
    k = k[probed]
    data = data[probed]
    if data.shape[1] > data.shape[2]:
        data = np.asarray(np.linalg.qr(data, "r"))
    total_energy = energy(data, None) + 1e-300

    # Gaussians are tried only in a free field.
    usual_spacing = float(np.median(spacing(site.microphones)))
    widths = [0.0]
    if site.propagation.is_default:
        widths += [usual_spacing * spacings for spacings in TUNING.widths]

    # Sources are tried only if there are more than two microphones for each.
    are_sources_useful = sources is not None and 0 < 2 * len(sources) < len(site.array)
    source_choices = [sources, None] if are_sources_useful else [None]

    for chosen_sources, width in itertools.product(source_choices, widths):
        trial = Kernel(site, width, 0, chosen_sources)
        errors = energy(trial.misses(k, data, TUNING.ridges), (1, 2, 3))
        best_ridge = TUNING.ridges[errors.argmin()]
        yield Kernel(site, width, best_ridge, chosen_sources), float(errors.min() / total_energy)


def best_kernel(
    site: ArrayModel, k: np.ndarray, data: np.ndarray, sources: np.ndarray | None = None
) -> Kernel:
    """Return the kernel that best predicts microphones left out, in one band.

    Each kernel's error is multiplied by its ``handicap``, and a kernel replaces one that was tried
    before it only if it is clearly better.

    Args:
        site: The array and its propagation.
        k: The band's wavenumbers in rad/m, (F,).
        data: The complex pressures, (F, K, M).
        sources: The positions in m of point sources that the kernel may include, (S, 3).
    """
    best = Kernel(site)
    best_score = np.inf
    for kernel, error in _candidates(site, k, data, sources):
        score = error * kernel.handicap
        if score < TUNING.clearly_better * best_score:
            best = kernel
            best_score = score
    return best


def are_predicted(site: ArrayModel, k: np.ndarray, data: np.ndarray, rows: np.ndarray) -> bool:
    """Return whether a kernel without sources predicts some channels from the others.

    A peak of a near field is predicted, even if point sources do not fit it. A faulty channel is
    not predicted.

    Args:
        site: The array and its propagation.
        k: The wavenumbers in rad/m, (F,).
        data: The complex pressures at all microphones, (F, K, M).
        rows: An index into the M microphones, which picks the channels in question.
    """
    misses = best_kernel(site, k, data).misses(k, data)[0]
    missed_energy = energy(misses[..., rows], None)
    return bool(missed_energy < _MAX_PREDICTION_ERROR * energy(data[..., rows], None))


def blended_kernels(
    site: ArrayModel, k: np.ndarray, data: np.ndarray, sources: np.ndarray
) -> tuple[list[tuple[Kernel, float]], float]:
    """Return the good kernels with the weights by which their fields are to be averaged.

    One frequency gives too little evidence to choose between kernels with similar errors, so they
    are averaged, unless none is clearly better than the first candidate.

    Args:
        site: The array and its propagation.
        k: The wavenumbers in rad/m, (F,).
        data: The complex pressures, (F, K, M).
        sources: The positions in m of point sources that the kernels may include, (S, 3).

    Returns:
        The pairs of a kernel and its weight, where the weights add up to 1, and the share of the
        energy that the best of those kernels fails to predict.
    """
    kernels, errors = zip(*_candidates(site, k, data, sources), strict=True)
    handicaps = [kernel.handicap for kernel in kernels]
    scores = np.array(errors) * handicaps + 1e-30
    if TUNING.clearly_better * scores[0] <= scores.min():
        return [(kernels[0], 1.0)], errors[0]

    # A kernel's weight falls steeply with its error, and those with little weight are dropped.
    weights = (scores.min() / scores) ** TUNING.sharpness
    weights *= weights > _MIN_BLEND_WEIGHT
    weights = weights / weights.sum()
    blend = [(kernel, weight) for kernel, weight in zip(kernels, weights, strict=True) if weight]
    return blend, errors[scores.argmin()]
