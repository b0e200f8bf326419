"""The field between the microphones by kernel ridge regression, chosen by leaving one out.

With a covariance K, the field at points is K(points, microphones) (K + ρI)⁻¹ x, and what the others
fail to predict at microphone m is [(K + ρI)⁻¹x]ₘ / [(K + ρI)⁻¹]ₘₘ (Rasmussen and Williams, 2006,
5.4.2). The kernels are a diffuse field's, sin(kd) / kd (Ueno, Koyama and Saruwatari, IWAENC 2018),
and Gaussians, which suit the evanescent field near a vibrating surface. Point sources join either
as a part of K.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.propagation.base import offsets
from sfd_keras.acoustics.units import energy


@dataclass(frozen=True)
class KernelTuning:
    """What is tried."""

    ridges: tuple[float, ...] = tuple(10 ** np.arange(-7.0, 1.1, 0.5))
    widths: tuple[float, ...] = (0.7, 1, 1.4, 2, 3)  #: of a Gaussian, in microphone spacings
    probed: int = 6  #: frequencies of a band, at which its kernel is chosen
    in_volume: float = 2.0  #: the factor on a Gaussian's error, if the array is not flat
    if_close: float = 2.0  #: the same with a source that is close to a flat array
    sharpness: float = 6.0  #: in a blend, a weight goes as the error to minus this power
    clear: float = 0.95  #: the share of the error that another than the diffuse kernel must reach


TUNING = KernelTuning()
_VALUES = 2**21
#: A source is close within so many microphone spacings.
_CLOSE_SPACINGS = 1.5
#: Channels are predicted if the error has less than this share of their energy.
_PREDICTED = 0.6


def spacing(points: np.ndarray, microphones: np.ndarray | None = None) -> np.ndarray:
    """(N,) distances in m to the nearest microphone; without any, to the nearest other point."""
    if microphones is not None:
        return offsets(points, microphones)[1].min(axis=1)
    return np.sort(offsets(points, points)[1], axis=1)[:, 1]


@dataclass(frozen=True, eq=False)
class Kernel:
    """``width`` is a Gaussian's, in m, or 0 for a diffuse field. ``sources`` are (S, 3) in m."""

    site: ArrayModel
    width: float = 0.0
    ridge: float = 0.01
    sources: np.ndarray | None = None

    @property
    def handicap(self) -> float:
        """The factor on its error at microphones left out, where that flatters it."""
        # A Gaussian is no wave: that it holds on a sphere says nothing of the inside.
        if self.site.array.dimensions == 3:
            return TUNING.in_volume if self.width else 1.0

        # Few microphones fix a source that is close to them, so leaving one out hardly tests it.
        microphones = self.site.microphones
        nearest = np.inf if self.sources is None else spacing(self.sources, microphones).min()
        is_close = nearest < _CLOSE_SPACINGS * np.median(spacing(microphones))
        return TUNING.if_close if is_close else 1.0

    def _crossed(self, points: np.ndarray, k: np.ndarray) -> np.ndarray:
        if not self.width:
            return self.site.propagation.coherence(points, self.site.microphones, k)
        return np.exp(-0.5 * (offsets(points, self.site.microphones)[1] / self.width) ** 2)[None]

    def _modes(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenvalues (F, M), at a mean of 1, their (F,) scale, and the (F, M, M) vectors."""
        values, vectors = np.linalg.eigh(self._crossed(self.site.microphones, k))
        scale = values.mean(axis=1)
        return np.maximum(values, 0) / scale[:, None], scale, vectors

    def _inverse(
        self, k: np.ndarray, modes: tuple[np.ndarray, ...], ridge: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """(F, M, M) (K + ρI)⁻¹ with the sources projected out, and their (F, S, M) estimator."""
        inverse = modes[2] / (modes[0] + ridge)[:, None] @ modes[2].conj().mT
        if self.sources is None:
            return inverse, inverse[:, :0]
        green = self.site.waves_at(self.sources, self.site.microphones, k)
        weighted = green.conj() @ inverse
        gram = weighted @ green.mT
        unmix = np.linalg.solve(gram * (1 + 1e-6 * np.eye(green.shape[1])), weighted)
        return inverse - weighted.conj().mT @ unmix, unmix

    def misses(self, k: np.ndarray, data: np.ndarray, ridges: Sequence[float] = ()) -> np.ndarray:
        """(ridges, F, K, M) what is left of (F, K, M) data at each microphone that is left out."""
        modes, found = self._modes(k), []
        for ridge in ridges or [self.ridge]:
            inverse = self._inverse(k, modes, ridge)[0]
            found.append(data @ inverse.mT / (inverse.diagonal(0, 1, 2).real[:, None] + 1e-30))
        # The positions were fitted to all microphones, which flatters the sources.
        spent = 0 if self.sources is None else 1.5 * len(self.sources) / (data.size / len(data[0]))
        return np.array(found) / max(1 - spent, 0.05)

    def field(self, k: np.ndarray, data: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(F, K, N) at (N, 3) points."""
        size = max(_VALUES // (len(points) * len(self.site.array)), 1)
        if len(k) > size:
            parts = [slice(first, first + size) for first in range(0, len(k), size)]
            return np.concatenate([self.field(k[f], data[f], points) for f in parts])
        modes = self._modes(k)
        ridge = TUNING.ridges[0] if self.site.propagation.is_coincident else self.ridge
        inverse, unmix = self._inverse(k, modes, ridge)
        field = data @ inverse.mT @ self._crossed(points, k).mT / modes[1][:, None, None]
        if self.sources is not None:
            field = field + data @ unmix.mT @ self.site.waves_at(self.sources, points, k)
        return field


def _tried(
    site: ArrayModel, k: np.ndarray, data: np.ndarray, sources: np.ndarray | None
) -> Iterator[tuple[Kernel, float]]:
    """Each kernel at its best ridge, and the share of the energy that it fails to predict."""
    rows = np.unique(np.linspace(0, len(k) - 1, TUNING.probed).astype(int))
    k, data = k[rows], data[rows]
    if data.shape[1] > data.shape[2]:
        data = np.asarray(np.linalg.qr(data, "r"))
    gap, total = float(np.median(spacing(site.microphones))), energy(data, None) + 1e-300
    widths = [0.0, *(gap * n for n in TUNING.widths if site.propagation.is_default)]
    is_useful = sources is not None and 0 < 2 * len(sources) < len(site.array)
    for own, width in itertools.product([sources] * is_useful + [None], widths):
        errors = energy(Kernel(site, width, 0, own).misses(k, data, TUNING.ridges), (1, 2, 3))
        yield Kernel(site, width, TUNING.ridges[errors.argmin()], own), float(errors.min() / total)


def best_kernel(
    site: ArrayModel, k: np.ndarray, data: np.ndarray, sources: np.ndarray | None = None
) -> Kernel:
    """For (F, K, M) data in one band."""
    best, least = Kernel(site), np.inf
    for kernel, error in _tried(site, k, data, sources):
        if error * kernel.handicap < TUNING.clear * least:
            best, least = kernel, error * kernel.handicap
    return best


def are_predicted(site: ArrayModel, k: np.ndarray, data: np.ndarray, rows: np.ndarray) -> bool:
    """Return whether a plain kernel predicts some channels of (F, K, M) data from the others.

    A peak of a near field, which point sources miss, is predicted. A faulty channel is not.
    """
    misses = best_kernel(site, k, data).misses(k, data)[0]
    return bool(energy(misses[..., rows], None) < _PREDICTED * energy(data[..., rows], None))


def blended_kernels(
    site: ArrayModel, k: np.ndarray, data: np.ndarray, sources: np.ndarray
) -> tuple[list[tuple[Kernel, float]], float]:
    """The good kernels with their weights, and the share that the best fails to predict.

    One frequency is too little to tell close rivals apart, so they are averaged, unless none is
    clearly better than the first.
    """
    kernels, errors = zip(*_tried(site, k, data, sources), strict=True)
    scores = np.array(errors) * [each.handicap for each in kernels] + 1e-30
    if TUNING.clear * scores[0] <= scores.min():
        return [(kernels[0], 1.0)], errors[0]
    weights = (scores.min() / scores) ** TUNING.sharpness
    weights *= weights > 0.05
    pairs = zip(kernels, weights / weights.sum(), strict=True)
    return [(kernel, weight) for kernel, weight in pairs if weight], errors[scores.argmin()]
