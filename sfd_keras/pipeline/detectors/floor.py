"""The floor: steady sound between the tones, which stays when all else falls silent."""

from dataclasses import dataclass

import numpy as np

from sfd_keras.dsp.bins import floor_of
from sfd_keras.dsp.onsets import onset_power
from sfd_keras.models.mixture import TfObservations, mixture_at
from sfd_keras.models.steady_noise import is_directed
from sfd_keras.pipeline.detection import Findings, Part
from sfd_keras.pipeline.detectors import mixture
from sfd_keras.pipeline.detectors.arrivals import by_arrivals
from sfd_keras.pipeline.front_end import StftFrontEnd


@dataclass(frozen=True)
class FloorTuning:
    """What tells a steady source from the sound that comes and goes, which leaks into the floor."""

    clear: float = 0.6  #: a bin that weighs so much is a clear onset,
    clear_share: float = 0.2  #: of which a steady source has less than this share
    chance: float = 0.001  #: beyond this share of all bins, which noise has by chance
    gain: float = 0.25  #: under louder events it also gains so many nats a bin,
    of_first: float = 0.3  #: and this share of what the first gains
    directed: float = 0.3  #: beside tones alone, a few frequencies' bins must weigh so much
    loud: float = 0.1  #: spread microphones search a floor with this share of the energy


TUNING = FloorTuning()


def is_worth_searching(front: StftFrontEnd) -> bool:
    """Whether the floor may hold a source. It is a quick test, and one that leads is spared it."""
    choice = front.request.choice
    if front.is_steady and not choice.tones:
        return True
    if not choice.has_floor:
        return False
    if front.is_steady:
        return bool((front.steady.weights.mean(axis=1) > TUNING.directed).sum() >= 3)
    if front.is_spread:
        return front.floor_share > TUNING.loud
    spectra, floor = front.drawn, front.quiet_spectra
    if front.noise:
        spectra, floor = spectra @ front.cacg.whitening, floor @ front.cacg.whitening
    return is_directed(spectra, floor, lambda: front.steady)


def _are_steady(front: StftFrontEnd, fit: mixture.Fitted) -> np.ndarray:
    """(S,). Whoever talks without a pause is in the floor too, but has onsets."""
    positions, gains = fit.mixture.positions, fit.merits.gain
    is_steady = front.stays(front.cacg.steering(positions), fit.weights)
    onsets = TfObservations.create(front.cacg, front.onsets)
    clear = onsets.weights > TUNING.clear ** (onset_power(front.sketch.stft) / 6)
    owned = (mixture_at(onsets, positions).posterior * clear[:, None]).sum(axis=(0, 2))
    if not front.is_steady:
        by_chance = TUNING.chance * front.frames.audible.size * front.sketch.pool
        is_steady &= owned < TUNING.clear_share * clear.sum() + by_chance
        is_steady &= gains > max(TUNING.gain, TUNING.of_first * gains.max())
    return is_steady


def detect_floor(front: StftFrontEnd, wanted: int | None = None) -> Findings:
    """The ``wanted`` number of steady sources, or all that count."""
    if not (wanted or is_worth_searching(front)):
        return Findings()
    if front.is_spread:
        spectra = front.sketch.drawn
        weights = np.ones(spectra.shape[:2], np.float32)
        if not front.is_steady:
            weights[:] = 0
            np.put_along_axis(weights, floor_of(spectra), 1, axis=1)
        weights[front.is_tonal] = 0
        return by_arrivals(front, Part.FLOOR, spectra, weights, front.floor_share, wanted)
    bins = TfObservations.create(front.cacg, front.steady)
    fit, rivals = mixture.search(front, Part.FLOOR, bins, wanted)
    is_own = np.ones(len(fit.detections), bool)
    if fit.detections and front.request.choice.changes and not wanted:
        is_own = _are_steady(front, fit)
    return mixture.findings(front, fit, is_own, rivals if front.is_steady else [])
