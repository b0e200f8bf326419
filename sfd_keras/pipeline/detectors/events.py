"""Events: talkers, claps and whatever else rises above the floor."""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.models.mixture import TfObservations
from sfd_keras.pipeline.detection import Detection, Findings, Part, positions_of
from sfd_keras.pipeline.detectors import mixture
from sfd_keras.pipeline.detectors.arrivals import by_arrivals
from sfd_keras.pipeline.detectors.tracks import with_tracks
from sfd_keras.pipeline.front_end import StftFrontEnd


@dataclass(frozen=True)
class EventTuning:
    """What tells an event from steady noise, which also rises now and then."""

    onsets: float = 0.02  #: its bins weigh so much on average


TUNING = EventTuning()


def _rise(front: StftFrontEnd, fit: mixture.Fitted, has_floor: bool) -> np.ndarray:
    """(S,) whether each source's sound comes and goes."""
    weights = fit.weights + 1e-30
    if front.noise:
        mean = np.einsum("fsk,fk->s", weights, fit.observations.weights) / weights.sum(axis=(0, 2))
        return mean > TUNING.onsets
    if front.is_steady or has_floor:
        return ~front.stays(front.cacg.steering(fit.mixture.positions), weights, briefly=True)
    return np.ones(len(fit.detections), bool)


def detect_events(
    front: StftFrontEnd, steady: list[Detection], wanted: int | None = None
) -> Findings:
    """The ``wanted`` number of sources, or all that count, beside those that are ``steady``."""
    if front.is_spread:
        frames = front.sketch.onsets
        weights = frames.weights(front.sketch.stft) * ~front.is_tonal[:, None]
        return by_arrivals(front, Part.EVENTS, frames.spectra, weights, front.event_share, wanted)
    bins = TfObservations.create(front.cacg, front.onsets)
    bins = bins.beside(front.cacg.steering(positions_of(steady)))
    fit, rivals = mixture.search(front, Part.EVENTS, bins, wanted)
    is_own = np.ones(len(fit.detections), bool)
    if fit.detections and not wanted:
        is_own = _rise(front, fit, bool(steady))
    found = mixture.findings(front, fit, is_own, rivals)
    if wanted:
        return found
    return replace(found, detections=with_tracks(front, fit, found.detections))
