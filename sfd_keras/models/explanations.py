"""What else a source of a mixture may be: a signal common to all channels, or another's echo."""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.stft import phat
from sfd_keras.models.mixture import Mixture, TfObservations, mixed


@dataclass(frozen=True)
class ExplanationTuning:
    """When another explanation wins."""

    common_gain: float = 0.03  #: in nats a bin, from which equal channels are a sound of their own
    dry: float = 0.001  #: in a room the phases stray from the direct sound's by more, in rad²
    scatter: float = 0.1  #: of single bins, in rad², beyond which they are noise
    ringing: float = 2.6  #: a room raises the rest of the sound by this factor after an onset
    echo: float = 0.33  #: the coherence of an echo with its parent, at the best delay
    echo_sigmas: float = 4.0  #: the same in standard errors
    least_delay: float = 1.2  #: in widths of the array, below which crosstalk looks the same


TUNING = ExplanationTuning()


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    mass = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(mass, mass[-1] / 2)])


def equal_channels(observations: TfObservations) -> np.ndarray:
    """(F, 1, M) the steering vectors of a signal that is the same in all channels."""
    return observations.cacg.whitened(np.ones_like(observations.vectors[:, :1])).conj()


def scatter(observations: TfObservations, green: np.ndarray, posterior: np.ndarray) -> float:
    """The usual variance in rad² of those bins' phases about an (F, M) field's, where it tells."""
    widths = observations.cacg.k * observations.cacg.site.array.aperture
    aligned = (phat(observations.bins.spectra) * phat(green).conj()[:, None]).mean(axis=2)
    weights = posterior * observations.weights * (widths > min(2.5, widths[-1] / 2))[:, None]
    return _weighted_median(1 - np.abs(aligned.ravel()) ** 2, weights.ravel() + 1e-30)


def is_dry(observations: TfObservations, green: np.ndarray, posterior: np.ndarray) -> bool:
    """Whether the bins with that (F, K) ``posterior`` follow an (F, M) field with no trace of a
    room.

    A real source's reflections, and the microphones' tolerances, bend each frequency by an amount
    that no averaging removes.
    """
    cacg = observations.cacg
    aligned = phat(observations.bins.spectra) * phat(green).conj()[:, None]
    mean = aligned.mean(axis=2, keepdims=True)
    weights = posterior * observations.weights * np.abs(mean[..., 0]) ** 24 + 1e-30
    strays = (aligned * mean.conj()).imag * (weights / weights.sum(axis=1, keepdims=True))[
        ..., None
    ]
    # The square of their mean, less what their scatter alone would leave of it.
    bias = (energy(strays.sum(axis=1)) - energy(strays, (1, 2))) / strays.shape[2]
    bias /= np.maximum(1 - energy(weights / weights.sum(axis=1, keepdims=True)), 0.2)
    telling = np.minimum(cacg.k * cacg.site.array.aperture, 3) ** 4 * (
        posterior * observations.weights
    ).sum(axis=1)
    is_in_phase = scatter(observations, green, posterior) < TUNING.scatter
    return is_in_phase and _weighted_median(bias, telling + 1e-30) < TUNING.dry


def rings(
    observations: TfObservations,
    green: np.ndarray,
    posterior: np.ndarray,
    spectra: np.ndarray,
    centres: np.ndarray,
) -> bool:
    """Whether a room answers the onsets with that (F, K) ``posterior`` and (F, M) field.

    If it does, what the field cannot account for in (F, T, M) spectra at (T,) times is louder
    after them than before.
    """
    cacg, heading = observations.cacg, unit(green).astype("F")
    rest = np.maximum(
        energy(spectra) - np.abs(spectra @ heading.conj()[..., None])[..., 0] ** 2, 1e-37
    )
    columns = np.searchsorted(centres, observations.bins.times)[..., None]
    after, before = (
        rest[
            np.arange(len(rest))[:, None, None],
            (columns + sign * np.arange(2, 7)).clip(0, len(centres) - 1),
        ].mean(axis=2)
        for sign in (1, -1)
    )
    weights = (
        posterior**2
        * observations.weights
        * np.minimum(cacg.k * cacg.site.array.aperture, 3)[:, None] ** 2
    )
    return _weighted_median((after / before).ravel(), weights.ravel() + 1e-30) > TUNING.ringing


def common_bins(observations: TfObservations) -> np.ndarray | None:
    """(F, K) the probability that each bin is the same in all channels; None if hardly any is."""
    cacg = observations.cacg
    if cacg.site.propagation.is_coincident:
        return None
    odds = (
        cacg.ratio(equal_channels(observations) @ observations.vectors.mT)
        / observations.anywhere[:, None]
    )
    mixture = mixed(observations.weights, np.zeros((1, 3)), odds, np.array([0.2]), 4)
    gains = (observations.weights * np.log(mixture.total)).sum(axis=1)
    is_there = gains.sum() > max(
        TUNING.common_gain * observations.weights.sum(), 2 * np.sqrt(energy(gains))
    )
    return mixture.posterior[:, 0] if is_there else None


def parents(observations: TfObservations, mixture: Mixture, frame_m: float) -> np.ndarray:
    """(S,) the index of the source whose echo each is, or -1. A frame is ``frame_m`` long, in m.

    Two sources' signals are solved for in each bin. An echo's is the other's, delayed: their
    generalised cross-correlation (Knapp and Carter, IEEE Trans. ASSP 24, 1976) peaks at that lag.
    """
    cacg, count = observations.cacg, len(mixture.positions)
    found, site = np.full(count, -1), cacg.site
    least = TUNING.least_delay * max(site.array.aperture, 2 * np.pi / cacg.k[-1])
    if count < 2 or not cacg.is_compact or 0.45 * frame_m < least:
        return found
    paths = site.propagation.paths(mixture.positions, site.microphones).mean(axis=1)
    green = site.green(mixture.positions, cacg.k) * np.exp(1j * np.outer(cacg.k, paths))[..., None]
    green = green @ cacg.whitening
    green /= np.sqrt(energy(green))[..., None]
    beams = green.conj() @ (observations.bins.spectra @ cacg.whitening).mT
    gram, posterior = green.conj() @ green.mT, mixture.posterior
    lags = np.arange(-0.45 * frame_m, 0.45 * frame_m, 0.5 / cacg.k[-1])
    lags = lags[np.abs(lags) > least]
    turns, best = np.exp(1j * np.outer(lags, cacg.k)), np.zeros(count)
    for first, second in zip(*np.triu_indices(count, 1), strict=True):
        pair = [first, second]
        own = np.linalg.solve(gram[:, pair][..., pair] + 0.02 * np.eye(2), beams[:, pair])
        crossed = phat(own[:, 1] * own[:, 0].conj()) * (
            1 - np.abs(gram[:, first, second, None]) ** 2
        )
        for child, parent, sign in ((second, first, 1), (first, second, -1)):
            weights = observations.weights * posterior[:, child]
            summed = (weights * crossed).sum(axis=1)
            peak = np.abs(turns[sign * lags > 0] @ summed).max()
            score = peak / ((weights * np.abs(crossed)).sum() + 1e-30)
            is_sure = peak > TUNING.echo_sigmas * np.sqrt(energy(summed))
            if is_sure and score > max(TUNING.echo, best[child]):
                found[child], best[child] = parent, score
    for _ in range(count):  # an echo's echo is the first source's, and none is its own
        found = np.where((found >= 0) & (found[found] >= 0), found[found], found)
        found[found == np.arange(count)] = -1
    return found


def is_b_format(observations: TfObservations) -> bool:
    """Whether channels that are said to lie apart differ in sign only, as coincident sensors do."""
    cacg, bins = observations.cacg, observations.bins
    if cacg.site.propagation.is_coincident or len(cacg.site.array) not in (4, 9, 16, 25):
        return False
    weights = bins.weights * (cacg.k * cacg.site.array.aperture > 2)[:, None]
    turns = phat(bins.spectra[..., 1:] * bins.spectra[..., :1].conj())
    real, alike = (
        np.tensordot(weights, (turns**n).real, 2) / (weights.sum() + 1e-30) for n in (2, 1)
    )
    return bool(real.min() > 0.05 and real.mean() > 0.3 and alike.min() < 0.8 * real.min())
