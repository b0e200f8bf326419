"""Events: talkers, claps and whatever else rises above the floor."""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.regions import is_everywhere
from sfd_keras.models.mixture import TfObservations
from sfd_keras.pipeline.detection import Detection, Findings, Part, positions_of
from sfd_keras.pipeline.detectors import mixture
from sfd_keras.pipeline.detectors.arrivals import by_arrivals
from sfd_keras.pipeline.detectors.tracks import with_tracks
from sfd_keras.pipeline.front_end import StftFrontEnd


@dataclass(frozen=True)
class EventTuning:
    """What tells an event from steady noise, which also rises now and then."""

    onsets: float = 0.02  #: its bins weigh so much on average,
    #: and so much more if the floor was learned from no more frames than there are microphones.
    by_chance: float = 0.2
    #: Events that lead gain so many nats a bin, unless whitening has spoiled them.
    gain: float = 0.15
    #: Phases can be mixed bin by bin if a path's error turns them by less than this, in radians.
    firm: float = 0.35


TUNING = EventTuning()


def _rise(front: StftFrontEnd, fit: mixture.Fitted, has_floor: bool) -> np.ndarray:
    """(S,) whether each source's sound comes and goes."""
    weights = fit.weights + 1e-30
    if front.noise:
        mean = np.einsum("fsk,fk->s", weights, fit.observations.weights) / weights.sum(axis=(0, 2))
        ignorance = min(len(front.site.array) / front.quiet.shape[1], 1) ** 2
        return mean > TUNING.onsets + TUNING.by_chance * ignorance
    if front.is_steady or has_floor:
        return ~front.stays(front.cacg.steering(fit.mixture.positions), weights, briefly=True)
    return np.ones(len(fit.detections), bool)


def _search(
    front: StftFrontEnd, steady: np.ndarray, wanted: int | None
) -> tuple[mixture.Fitted, list[np.ndarray]]:
    bins = TfObservations.create(front.cacg, front.onsets).beside(front.cacg.steering(steady))
    return mixture.search(front, Part.EVENTS, bins, wanted)


def _at_spread_microphones(front: StftFrontEnd, wanted: int | None) -> Findings:
    """By envelopes. If the phases prove to hold, the mixture takes over in a region about them.

    It has each bin for evidence, where they have a patch, and so hears a talker under two others.
    """
    frames, share = front.sketch.onsets, front.event_share
    weights = frames.weights(front.sketch.stft) * ~front.is_tonal[:, None]
    found = by_arrivals(front, Part.EVENTS, frames.spectra, weights, share, wanted)
    heard = [each for each in found.detections if each.counts]
    near = front.narrowed(positions_of(heard))
    firm = [
        each
        for each in heard
        if each.in_phase and each.wavenumber * (each.path_error or 0) < TUNING.firm
    ]
    if not firm or is_everywhere(near.site.region):
        return found
    fit, rivals = _search(near, np.zeros((0, 3)), wanted)
    if sum(each.counts and each.echo_of is None for each in fit.detections) < len(heard):
        return found
    # The mixture knows nothing of the survey's errors, which the arrivals have measured.
    widened = [replace(s, covariance=s.covariance + firm[0].covariance) for s in fit.detections]
    is_own = np.ones(len(widened), bool)
    by_phases = mixture.findings(near, fit._replace(detections=widened), is_own, rivals)
    return replace(by_phases, has_common_signal=found.has_common_signal)


def detect_events(
    front: StftFrontEnd, floor: list[Detection], wanted: int | None = None
) -> tuple[StftFrontEnd, Findings]:
    """The ``wanted`` number of sources, or all that count, above those of the ``floor``.

    It also returns the front end in which they were found, which has those whitened away.
    """
    if front.is_spread:
        return front, _at_spread_microphones(front, wanted)
    steady = positions_of([each for each in floor if each.counts])
    above = front.in_noise() if len(steady) else front
    fit, rivals = _search(above, steady, wanted)
    if len(steady) and not front.is_steady and fit.gain < TUNING.gain:
        # Whitening costs a dimension and trusts the channels' levels, which a few may not bear.
        above, (fit, rivals) = front, _search(front, steady, wanted)
    is_own = np.ones(len(fit.detections), bool)
    if fit.detections and not wanted:
        is_own = _rise(above, fit, bool(len(steady)))
    found = mixture.findings(above, fit, is_own, rivals)
    if not wanted:
        found = replace(found, detections=with_tracks(above, fit, found.detections))
    return above, found
