"""Following a take window by window: for whoever says too little to show in the whole, or moves."""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.cues.analysis import Findings
from sfd_keras.models.cacg import nominal_range
from sfd_keras.models.clouds import Clouds
from sfd_keras.pipeline.following import follow, stations
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.turns import by_source
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart
from sfd_keras.tracking.paths import Trajectory

#: A take that lasts longer in seconds is always followed, and one that lasts less never is.
LONG_S, _SHORT_S = 8.0, 1.5
#: A window lasts so many seconds, or this share of the take if that is less, or so many frames.
_WINDOW_S, _WINDOW_SHARE, _FEWEST_FRAMES = 0.7, 1 / 8, 8
#: Two sources sound in turn if their mean times differ by this share of their spreads in time.
_IN_TURN = 0.8
#: A source is on a way if it is within so many of the tracker's gates of it.
_ON_WAY = 1.5
#: A walker's direction is never surer than this, in radians.
_LEAST_SPREAD = 0.01


def paths_in(front: StftFrontEnd) -> list[Trajectory]:
    """Return the tracks in a take."""
    window_s = min(_WINDOW_S, _WINDOW_SHARE * np.ptp(front.sketch.span))
    return follow(front, max(window_s, _FEWEST_FRAMES * front.sketch.stft.hop_seconds), hop=1.0)


def seats_of(paths: list[Trajectory]) -> np.ndarray:
    """Return the (N, 3) positions of those tracks that stay where they are."""
    seats = [np.median(each.positions, axis=0) for each in paths if not each.moves]
    return np.reshape(seats, (-1, 3))


def may_be_on_a_way(findings: Findings, sources: list[Source]) -> bool:
    """Return whether two sources sound one after the other, as the pieces of a walker do."""
    weights = by_source(findings.activity, sources) + 1e-30
    weights /= weights.sum(axis=1, keepdims=True)
    times = findings.hop_seconds * np.arange(weights.shape[1])
    means = weights @ times
    spreads = np.sqrt(np.abs(weights @ times**2 - means**2))
    are_apart = np.abs(means[:, None] - means) > _IN_TURN * (spreads[:, None] + spreads)
    return bool(times[-1] > _SHORT_S and are_apart.any())


def _walker(site: ArrayModel, path: Trajectory, pieces: list[Source]) -> Source:
    """Return one source at the middle of a way, with the way's spread as its covariance."""
    centre = site.array.centre
    # A small array tells only directions, so its way lies at the nominal range.
    if site.array.is_small:
        path = path._replace(positions=centre + nominal_range(site) * unit(path.positions - centre))
    points = path.positions
    middle = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]

    # Widen the way's own spread by the least error in direction, and by an unknown range.
    ray = middle - centre
    covariance = (points - middle).T @ (points - middle) / len(points)
    covariance += _LEAST_SPREAD**2 * energy(ray) * np.eye(3)
    if site.looks_outward:
        covariance += np.outer(ray, ray)
    return replace(
        max(pieces, key=lambda each: each.presence),
        position=middle,
        covariance=covariance,
        rows=tuple(row for each in pieces for row in each.rows),
        clouds=Clouds.of_points(stations(path)),
        moves=True,
    )


def with_walkers(site: ArrayModel, paths: list[Trajectory], sources: list[Source]) -> list[Source]:
    """Return the sources with all those along one way as one."""
    gate = association.TUNING.gate
    seats = [each.seat for each in paths if not each.moves]

    def is_on(source: Source, way: Trajectory) -> bool:
        place = chart(site, source.position)
        is_near = np.linalg.norm(way.places - place, axis=1).min() < _ON_WAY * gate
        is_seated = any(np.linalg.norm(seat - place) <= gate for seat in seats)
        return is_near and not (is_seated or source.moves)

    for way in (each for each in paths if each.moves):
        pieces = [each for each in sources if is_on(each, way)]
        if pieces:
            sources = [each for each in sources if each not in pieces]
            sources.append(_walker(site, way, pieces))
    return sources
