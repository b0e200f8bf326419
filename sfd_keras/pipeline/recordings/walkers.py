"""Using the follower's tracks in ``decompose``, for talkers who say little or who move.

The *follower* is the tracker in ``sfd_keras.tracking``, which needs no networks. A *take* is one
recording, and its *site* is the array with its search region and its propagation. ``analysis.py``
decides when the follower runs, and uses its tracks in two ways.

A talker who says too little to show in the whole take still has a track. If that track stays where
it is, its median position, or *seat*, becomes one of the candidate positions that the networks
judge.

The networks find a moving talker as several sources, one after the other. So the sources along a
track that moves are joined into one, a *walker*. The follower is not run for microphones that are
too many wavelengths apart to rely on phases, so a moving source among those may be listed as a few
sources along its path.

Distances are measured in the follower's *chart*, whose coordinates have no unit, and in which the
array resolves equal steps about equally well. They are scaled directions if sources are sought
around the array, and otherwise scaled positions. The *gate* is the distance in the chart within
which a detection joins a track. The thresholds are heuristic choices, not derived values.

In shapes, N counts seats.
"""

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
from sfd_keras.pipeline.recordings.turns import summed_by_source
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart
from sfd_keras.tracking.paths import Trajectory

#: The length in seconds above which ``analysis.py`` tracks a take before the networks analyse it.
#: Any other take is tracked afterwards, and only if it ``may_hold_walker``.
LONG_TAKE_S = 8.0
#: ``may_hold_walker`` is False for a take that lasts no more than this many seconds.
_SHORT_TAKE_S = 1.5
#: The follower's windows usually last this many seconds.
_WINDOW_S = 0.7
#: A window is shortened to this share of the take, if it would be longer.
_MAX_WINDOW_SHARE = 1 / 8
#: A window has at least this many frames in any case.
_MIN_WINDOW_FRAMES = 8
#: Two sources sound in turn if their mean times differ by over this share of the sum of their
#: standard deviations in time.
_IN_TURN_SHARE = 0.8
#: A source is on a track if it is within this many gates of that track.
_ON_TRACK_GATES = 1.5
#: The floor on the standard deviation of a walker's direction, in radians.
_MIN_DIRECTION_ERROR = 0.01


def tracks_in(front: StftFrontEnd) -> list[Trajectory]:
    """Return the follower's tracks in a take, from windows that do not overlap.

    Args:
        front: The take's frames, at the site where sources are sought.
    """
    # The ``sketch`` is the take's STFT, and its ``span`` is the start and end of the sound in
    # seconds. ``hop`` is the step from one window to the next, as a share of a window's length.
    take_s = np.ptp(front.sketch.span)
    wanted_s = min(_WINDOW_S, _MAX_WINDOW_SHARE * take_s)
    window_s = max(wanted_s, _MIN_WINDOW_FRAMES * front.sketch.stft.hop_seconds)
    return follow(front, window_s, hop=1.0)


def seats_of(tracks: list[Trajectory]) -> np.ndarray:
    """Return the median position of each track that stays where it is, (N, 3) in m.

    Args:
        tracks: The follower's tracks, of which those that move are passed over.
    """
    seats = [np.median(track.positions, axis=0) for track in tracks if not track.moves]
    return np.reshape(seats, (-1, 3))


def may_hold_walker(findings: Findings, sources: list[Source]) -> bool:
    """Return whether any two sources sound one after the other, as the pieces of a walker do.

    The answer is always False for a take of up to ``_SHORT_TAKE_S``.

    Args:
        findings: What the networks found in the take.
        sources: The sources. The findings have a row for each candidate position, and each source
            names the rows that are its own.
    """
    # Find the mean and the standard deviation of the times at which each source sounds.
    # ``activity`` is about how many time-frequency bins a row dominates in each frame.
    weights = summed_by_source(findings.activity, sources) + 1e-30
    weights /= weights.sum(axis=1, keepdims=True)
    times = findings.hop_seconds * np.arange(weights.shape[1])
    mean_times = weights @ times
    spreads = np.sqrt(np.abs(weights @ times**2 - mean_times**2))

    time_gaps = np.abs(mean_times[:, None] - mean_times)
    are_in_turn = time_gaps > _IN_TURN_SHARE * (spreads[:, None] + spreads)
    return bool(times[-1] > _SHORT_TAKE_S and are_in_turn.any())


def _walker(site: ArrayModel, track: Trajectory, pieces: list[Source]) -> Source:
    """Return the sources along a track as one at its middle, with its spread as the covariance."""
    # An array under 0.5 m wide resolves only directions, so the track is put at the range that is
    # assumed for such an array's sources.
    centre = site.array.centre
    if site.array.is_small:
        directions = unit(track.positions - centre)
        track = track._replace(positions=centre + nominal_range(site) * directions)

    # The middle is that point of the track which is nearest to the mean of them all.
    points = track.positions
    distances_from_mean = np.linalg.norm(points - points.mean(axis=0), axis=1)
    middle = points[distances_from_mean.argmin()]

    # Widen the track's own spread by the least error in direction. Where sources are sought around
    # the array, whatever its size, add an error in range that equals the range.
    ray = middle - centre
    covariance = (points - middle).T @ (points - middle) / len(points)
    covariance += _MIN_DIRECTION_ERROR**2 * energy(ray) * np.eye(3)
    if site.looks_outward:
        covariance += np.outer(ray, ray)

    # The walker takes the other fields of the piece that is likeliest to be real. Its sound comes
    # from the track's ``stations``, a few positions that sample the path.
    likeliest_piece = max(pieces, key=lambda piece: piece.presence)
    return replace(
        likeliest_piece,
        position=middle,
        covariance=covariance,
        rows=tuple(row for piece in pieces for row in piece.rows),
        clouds=Clouds.of_points(stations(track)),
        moves=True,
    )


def with_walkers(site: ArrayModel, tracks: list[Trajectory], sources: list[Source]) -> list[Source]:
    """Return the sources, with all those along each moving track joined into one walker.

    Args:
        site: The site in whose chart the tracks' places are given.
        tracks: The follower's tracks in the take, which may be none.
        sources: The take's sources. Those that are not joined come back first, and the walkers
            last.
    """
    # These seats are in the chart, whereas ``seats_of`` gives them in m.
    gate = association.TUNING.gate
    seats = [track.seat for track in tracks if not track.moves]

    def is_piece_of(source: Source, track: Trajectory) -> bool:
        """Return whether a source lies on a track, and is neither seated nor a walker already."""
        place = chart(site, source.position)
        gap_to_track = np.linalg.norm(track.places - place, axis=1).min()
        is_near = gap_to_track < _ON_TRACK_GATES * gate
        is_seated = any(np.linalg.norm(seat - place) <= gate for seat in seats)
        return is_near and not (is_seated or source.moves)

    # Each track that moves replaces the sources along it by one.
    for track in tracks:
        if not track.moves:
            continue
        pieces = [source for source in sources if is_piece_of(source, track)]
        if pieces:
            sources = [source for source in sources if source not in pieces]
            sources.append(_walker(site, track, pieces))
    return sources
