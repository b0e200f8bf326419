"""Events, window by window: whoever says too little to show in the whole, and whoever moves."""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.bins import Bins
from sfd_keras.models.cacg import nominal_range
from sfd_keras.models.mixture import TfObservations
from sfd_keras.pipeline.detection import Detection, Part
from sfd_keras.pipeline.detectors import mixture
from sfd_keras.pipeline.following import follow
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart
from sfd_keras.tracking.paths import Path


@dataclass(frozen=True)
class TrackTuning:
    """When windows are worth their time, and what they may add."""

    long_s: float = 8.0  #: a longer recording is always followed,
    short_s: float = 1.5  #: and a shorter one never
    window_s: float = 0.7
    least_credit: float = 1.5  #: of a track that the whole recording's mixture missed


TUNING = TrackTuning()


def _sound_in_turn(fit: mixture.Fitted) -> bool:
    """Whether two sources sound one after the other, as the pieces of one that moves do."""
    weights = fit.mixture.posterior * fit.weights + 1e-30
    weights /= weights.sum(axis=(0, 2), keepdims=True)
    times = fit.observations.bins.times[:, None].astype(float)
    mean = (weights * times).sum(axis=(0, 2))
    spread = np.sqrt((weights * (times - mean[:, None]) ** 2).sum(axis=(0, 2)))
    return bool((np.abs(mean[:, None] - mean) > 0.8 * (spread[:, None] + spread)).any())


def gates_from(site: ArrayModel, known: list[Detection], position: np.ndarray) -> float:
    """How many of the tracker's gates a (3,) position is from the nearest known source."""
    stations = np.vstack([np.zeros((0, 3)), *(each.stations for each in known)])
    gaps = np.linalg.norm(chart(site, stations) - chart(site, position), axis=1)
    return float(gaps.min(initial=np.inf) / association.TUNING.gate)


def _walker(front: StftFrontEnd, path: Path, share: float) -> Detection:
    """At the middle of its way, with that way's spread as its covariance."""
    site, points = front.site, path.positions
    if site.looks_outward and front.cacg.is_compact:
        points = site.array.centre + nominal_range(site) * unit(points - site.array.centre)
    middle = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    ray = middle - site.array.centre
    spread = (points - middle).T @ (points - middle) / len(points) + 1e-4 * energy(ray) * np.eye(3)
    if site.looks_outward:
        spread += np.outer(ray, ray)
    walk = path._replace(positions=points)
    return Detection(middle, spread, Part.EVENTS, share, float(front.cacg.k.mean()), path=walk)


def _seated(front: StftFrontEnd, path: Path, window_s: float, share: float) -> Detection:
    """A track's source, fitted to the frames in which it was heard."""
    lags = np.abs(front.sketch.centres[:, None] - path.times).min(axis=1)
    frames = front.frames.part(slice(None), np.flatnonzero(lags <= max(window_s, lags.min())))
    bins = Bins(front.frequencies, frames.spectra, frames.weights(front.sketch.stft), frames.times)
    own = TfObservations.create(front.cacg, bins.best(max(bins.weights.shape[1] // 8, 6)))
    start = np.median(path.positions, axis=0)[None]
    return replace(mixture.fitted(front, Part.EVENTS, own, start).detections[0], share=share)


def with_tracks(
    front: StftFrontEnd, fit: mixture.Fitted, detections: list[Detection]
) -> list[Detection]:
    """The ``detections`` of a fit to the whole, with those on one walk as one, and any others."""
    site, seconds = front.site, np.ptp(front.sketch.span)
    if seconds <= TUNING.long_s and not (seconds > TUNING.short_s and _sound_in_turn(fit)):
        return detections
    window_s, gate = min(TUNING.window_s, seconds / 8), association.TUNING.gate
    paths = follow(front, max(window_s, 8 * front.sketch.stft.hop_seconds), hop=1.0)
    walks = [path for path in paths if path.moves]
    seats = [path for path in paths if not path.moves]

    def is_on_a_walk(source: Detection) -> bool:
        place = chart(site, source.position if source.echo_of is None else source.echo_of)
        is_near = any(np.linalg.norm(p.places - place, axis=1).min() < 1.5 * gate for p in walks)
        return is_near and all(np.linalg.norm(p.seat - place) > gate for p in seats)

    def share(path: Path) -> float:
        total = sum(each.powers.sum() for each in paths) + 1e-300
        return float(path.powers.sum() / total * front.event_share)

    sources = [each for each in detections if not is_on_a_walk(each)]
    for path in seats:
        is_sure = path.credits.sum() > TUNING.least_credit and not path.is_steady
        counted = [each for each in sources if each.counts]
        if is_sure and gates_from(site, counted, np.median(path.positions, axis=0)) > 1.3:
            new = _seated(front, path, window_s, share(path))
            if new.counts and gates_from(site, counted, new.position) > 1:
                sources = [each for each in sources if gates_from(site, [new], each.position) > 1]
                sources.append(new)
    return sources + [_walker(front, path, share(path)) for path in walks]
