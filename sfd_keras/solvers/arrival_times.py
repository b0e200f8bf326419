"""One source from time differences of arrival, for an array too sparse for phases.

Each pair's delay is the peak of the envelope of its GCC-PHAT (Knapp and Carter, IEEE Trans. ASSP
24, 1976), which needs the positions to a fraction of the array only, and not of a wavelength. The
source is where the hyperboloids meet, under Cauchy's loss so that a few wrong peaks do no harm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import stretched
from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.stft import phat


@dataclass(frozen=True)
class ArrivalTuning:
    """Lengths are shares of the array's width."""

    tolerance: float = 0.015  #: a pair agrees with a position within this
    least_error: float = 0.001  #: of a microphone's position
    agreeing: float = 0.65  #: the share of the pairs that must agree
    prominence: float = 4.0  #: of their peaks, over their envelopes' mean
    most_channels: int = 16


TUNING = ArrivalTuning()


class Located(NamedTuple):
    """A source, and each pair's difference in path from it."""

    position: np.ndarray  #: (3,) in m
    covariance: np.ndarray  #: (3, 3) in m²
    error: float  #: of a microphone's path, in m


def _pairs(site: ArrayModel) -> np.ndarray:
    return np.array(np.triu_indices(min(len(site.array), TUNING.most_channels), 1))


def differences(site: ArrayModel, points: np.ndarray) -> np.ndarray:
    """(N, P) each pair's difference in path from (N, 3) points, in m."""
    paths, (first, second) = site.propagation.paths(points, site.microphones), _pairs(site)
    return paths[:, first] - paths[:, second]


def _envelopes(
    site: ArrayModel, spectra: np.ndarray, weights: np.ndarray, k: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(L,) differences in path in m, and (P, L) envelopes over their means."""
    from scipy.fft import ifft, next_fast_len

    first, second = _pairs(site)
    crossed = spectra[..., : second[-1] + 1].mT @ spectra[..., : second[-1] + 1].conj()
    size = next_fast_len(4 * len(k))
    envelopes = np.abs(ifft(phat(crossed[:, first, second]).T * weights, size))
    lags = 2 * np.pi * np.fft.fftfreq(size, k[1] - k[0])
    gaps = np.linalg.norm(site.microphones[first] - site.microphones[second], axis=1)
    possible = np.abs(lags) < gaps[:, None] + 3 * TUNING.tolerance * site.array.aperture
    return lags, envelopes * possible / (envelopes.mean(axis=1, keepdims=True) + 1e-30)


def _slopes(site: ArrayModel, points: np.ndarray) -> np.ndarray:
    rays, (first, second) = unit(points[:, None] - site.microphones), _pairs(site)
    return (rays[:, first] - rays[:, second]) * (extent(site.region) > 0)


def _meeting(site: ArrayModel, points: np.ndarray, delays: np.ndarray, scale: float) -> np.ndarray:
    """The best of the (3,) points to which iteratively reweighted least squares leads."""
    for width in np.geomspace(site.array.aperture / 3, scale, 30):
        left, slopes = delays - differences(site, points), _slopes(site, points)
        weighted = slopes.mT / (1 + (left / width) ** 2)[:, None]
        step = np.linalg.solve(weighted @ slopes + 1e-9 * np.eye(3), weighted @ left[..., None])[
            ..., 0
        ]
        reach = np.linalg.norm(points - site.array.centre, axis=1) / 2 + site.array.aperture / 4
        step *= np.minimum(reach / (np.linalg.norm(step, axis=1) + 1e-30), 1)[:, None]
        points = site.project(points + step)
    return points[
        np.log1p(((delays - differences(site, points)) / scale) ** 2).sum(axis=1).argmin()
    ]


def by_arrival_times(
    site: ArrayModel, spectra: np.ndarray, weights: np.ndarray, k: np.ndarray
) -> Located | None:
    """For (F, T, M) spectra with (F,) weights at even wavenumbers; None if no place suits."""
    array, scale = site.array, TUNING.tolerance * site.array.aperture
    if len(array) < 4 or len(k) < 16:
        return None
    lags, envelopes = _envelopes(site, spectra, weights, k)
    rays = np.concatenate([n * fibonacci_spiral(16) for n in (0.2, 0.7, 3)])
    point = site.project(array.centre + array.aperture * rays)
    for near in (np.inf, 2 * scale):  # the second round takes each pair's peak near the first's
        sought = envelopes * (np.abs(lags - differences(site, point[:1]).T) < near)
        delays = lags[sought.argmax(axis=1)]
        point = site.to_front(_meeting(site, point, delays, scale)[None])
    left = delays - differences(site, point)[0]
    agree = (np.abs(left) < scale) & (sought.max(axis=1) > 0.7 * envelopes.max(axis=1))
    agree &= sought.max(axis=1) > TUNING.prominence
    if agree.mean() < TUNING.agreeing:
        return None
    # A microphone's error is in all of its pairs, and the fit hides three of the M errors.
    count = int(_pairs(site).max()) + 1
    variance = energy(left[agree]) / agree.sum() / 2 * (count - 1) / max(count - 4, 0.5)
    variance = variance * (1 + 4 / max(count - 4, 0.5)) + (TUNING.least_error * array.aperture) ** 2
    slopes, widths = _slopes(site, point)[0, agree], extent(site.region)
    prior = np.diag(1 / np.maximum(widths, 1e-9) ** 2)
    covariance = np.linalg.inv(slopes.T @ slopes / (count * variance) + prior)
    return Located(point[0], stretched(site, point, covariance[None])[0], float(np.sqrt(variance)))
