"""The sources of ``broadband``: those at the onsets, the steady ones, and those that move."""

from dataclasses import dataclass, field, replace

import numpy as np

from sfd_keras.acoustics.regions import DoaRegion, around
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.bins import Bins
from sfd_keras.dsp.onsets import onset_power
from sfd_keras.models import explanations
from sfd_keras.models.cacg import nominal_range
from sfd_keras.models.mixture import Mixture, TfObservations, mixture_at
from sfd_keras.models.steady_noise import is_directed
from sfd_keras.models.strangers import unlike_the_sources
from sfd_keras.pipeline.following import follow, stations
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.solvers import arrival_times
from sfd_keras.solvers.mixture_count import find, merits
from sfd_keras.solvers.mixture_errors import finish
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart
from sfd_keras.tracking.paths import Path


@dataclass(frozen=True)
class SourceTuning:
    """When the other searches are worth their time, and what they may add."""

    long_s: float = 8.0  #: a longer recording is followed window by window too
    window_s: float = 0.7
    least_credit: float = 1.5  #: of a track that the whole recording's mixture missed
    steady: float = 0.33  #: a steady source keeps this share of its power in the floor
    faint_db: float = 10.0  #: one is listed if the floor is within this of the whole sound
    clear: float = 0.6  #: a bin that weighs so much is a clear onset,
    clear_share: float = 0.2  #: of which a steady source has less than this share
    steady_gain: float = 0.25  #: and gains so many nats a bin
    second: float = 0.3  #: and this share of what the first gains
    onsets: float = 0.02  #: beside it, a source's bins must weigh so much on average
    lobe: float = 0.12  #: a sparse array's sources are one if their paths differ by less, in widths
    sparse: float = 300.0  #: arrival times are tried from this k times the array's width on
    unsurveyed: float = 2000.0  #: from this on, no array's positions are known to a wavelength
    coherent: float = 0.15  #: phases hold if the sources predict this share of them


TUNING = SourceTuning()
_COMMON = (
    "a signal common to all channels (electrical hum, hiss or buzz) is no "
    "source, and was passed over"
)
_PERHAPS_COMMON = (
    "a source is the same in all channels and shows no room, so it may be a signal common to all "
    "channels (electrical), and no sound from the array's axis"
)


@dataclass(frozen=True, eq=False)
class Source:
    """One source of a mixture."""

    position: np.ndarray  #: (3,) in m
    covariance: np.ndarray  #: (3, 3) in m²
    is_steady: bool = False
    is_real: bool = True  #: False if it is there only because so many were asked for
    parent: "Source | None" = None  #: whose echo it is
    path: Path | None = None  #: if it moves

    @property
    def stations(self) -> np.ndarray:
        """(n, 3) the places from which it sounds."""
        return stations(self.path) if self.path else self.position[None]


@dataclass
class Findings:
    """The sources so far, and what is to be said of them."""

    front: StftFrontEnd
    sources: list[Source] = field(default_factory=list)
    coherence: float = 0.0  #: the share of the leading bins' phases that they predict
    by_arrival: bool = False
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def is_new(self, position: np.ndarray, gates: float = 1.0) -> bool:
        """Whether a (3,) position is away from all sources."""
        known = np.vstack([np.zeros((0, 3)), *(each.stations for each in self.sources)])
        gaps = np.linalg.norm(
            chart(self.front.site, known) - chart(self.front.site, position), axis=1
        )
        is_alike = self.nearest_in_path(position) < 0.04 * gates
        return bool(gaps.min(initial=np.inf) > gates * association.TUNING.gate and not is_alike)

    def nearest_in_path(self, position: np.ndarray) -> float:
        """By how many widths of the array a (3,) position's path differences miss any source's."""
        site = self.front.site
        if site.propagation.is_coincident or not self.sources:
            return np.inf
        paths = arrival_times.differences(
            site, np.array([position, *(s.position for s in self.sources)])
        )
        return float(np.abs(paths[1:] - paths[0]).max(axis=1).min() / site.array.aperture)


def _finished(
    front: StftFrontEnd, observations: TfObservations, start: np.ndarray, is_steady: bool
) -> tuple[list[Source], Mixture]:
    """The final fit from (S, 3) positions, with each source's other explanations."""
    if not len(start):
        return [], mixture_at(observations, start)
    site = front.site
    mixture, covariance = finish(observations, site.to_front(start))
    if not np.allclose(moved := site.to_front(mixture.positions), mixture.positions):
        mixture, covariance = finish(observations, moved, np.inf)
    sources = [
        Source(position, spread, is_steady, bool(real))
        for position, spread, real in zip(
            mixture.positions, covariance, merits(observations, mixture).real, strict=True
        )
    ]
    frame_m = 2 * front.sketch.stft.hop_seconds * site.speed_of_sound
    for index, parent in enumerate(explanations.parents(observations, mixture, frame_m)):
        if parent >= 0:
            sources[index] = replace(sources[index], parent=sources[parent])
    return sources, mixture


def _in_turn(observations: TfObservations, mixture: Mixture) -> bool:
    """Whether two sources sound one after the other, as the pieces of one that moves do."""
    weights = mixture.posterior**2 * observations.weights[:, None] + 1e-30
    weights /= weights.sum(axis=(0, 2), keepdims=True)
    times = observations.bins.times[:, None].astype(float)
    mean = (weights * times).sum(axis=(0, 2))
    spread = np.sqrt((weights * (times - mean[:, None]) ** 2).sum(axis=(0, 2)))
    return bool((np.abs(mean[:, None] - mean) > 0.8 * (spread[:, None] + spread)).any())


def _moving(front: StftFrontEnd, path: Path) -> Source:
    site, points = front.site, path.positions
    if isinstance(site.region, DoaRegion) and front.cacg.is_compact:
        points = site.array.centre + nominal_range(site) * unit(points - site.array.centre)
    middle = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    spread, ray = (points - middle).T @ (points - middle) / len(points), middle - site.array.centre
    spread += np.outer(ray, ray) * isinstance(site.region, DoaRegion) + 1e-4 * energy(ray) * np.eye(
        3
    )
    return Source(middle, spread, path=path._replace(positions=points))


def _with_tracks(found: Findings) -> None:
    """Add whoever says too little to show in the whole, and make one source of one that moves."""
    front, gate = found.front, association.TUNING.gate
    seconds = min(TUNING.window_s, np.ptp(front.sketch.span) / 8)
    paths = follow(front, max(seconds, 8 * front.sketch.stft.hop_seconds), hop=1.0)
    walks, seats = [p for p in paths if p.moves], [p for p in paths if not p.moves]

    def is_passed(source: Source) -> bool:
        place = chart(front.site, source.position)
        on_walk = any(np.linalg.norm(p.places - place, axis=1).min() < 1.5 * gate for p in walks)
        return on_walk and all(np.linalg.norm(p.seat - place) > gate for p in seats)

    found.sources = [each for each in found.sources if not is_passed(each.parent or each)]
    for path in seats:
        position = np.median(path.positions, axis=0)
        if (
            path.credits.sum() > TUNING.least_credit
            and not path.is_steady
            and found.is_new(position, 1.3)
        ):
            # It is fitted to the frames in which it was detected, beside the others.
            lags = np.abs(front.sketch.centres[:, None] - path.times).min(axis=1)
            frames = front.frames.part(
                slice(None), np.flatnonzero(lags <= max(seconds, lags.min()))
            )
            bins = Bins(
                front.frequencies, frames.spectra, frames.weights(front.sketch.stft), frames.times
            )
            own = TfObservations.create(front.cacg, bins.best(max(bins.weights.shape[1] // 8, 6)))
            new = _finished(front, own, position[None], False)[0][0]
            found.sources += [replace(new, is_real=True)] * found.is_new(new.position)
    found.sources += [_moving(front, path) for path in walks]


def _fitted(
    front: StftFrontEnd, observations: TfObservations, count: int | None, is_steady: bool
) -> tuple[list[Source], Mixture]:
    return _finished(front, observations, find(observations, count)[0].positions, is_steady)


def _is_dry(
    front: StftFrontEnd, observations: TfObservations, green: np.ndarray, posterior: np.ndarray
) -> bool:
    """Whether the leading bins of an (F, M) field show no room."""
    own = observations, green, posterior
    if front.is_steady:
        return explanations.is_dry(*own)
    is_clear = explanations.scatter(*own) < 2 * explanations.TUNING.scatter
    return is_clear and not explanations.rings(*own, front.drawn, front.sketch.centres)


def without_common(front: StftFrontEnd) -> tuple[StftFrontEnd, list[str]]:
    """The front end with any signal that is common to all channels nulled, and a warning.

    Where no sound shows a room, a source on a flat array's axis is just as dry, and is kept.
    """
    leading, equal, is_behind = (
        TfObservations.create(front.cacg, front.bins),
        np.ones(front.drawn[:, 0].shape),
        False,
    )
    if not front.is_steady and is_directed(front.drawn, front.floor_spectra, front.steady):
        floor = TfObservations.create(front.cacg, front.steady)
        if (own := explanations.common_bins(floor)) is not None and explanations.is_dry(
            floor, equal, own
        ):
            is_behind = _keeps(
                front, explanations.equal_channels(floor), (own * floor.weights)[:, None]
            )[0]
    if not is_behind and (
        (own := explanations.common_bins(leading)) is None
        or not _is_dry(front, leading, equal, own)
    ):
        return front, []
    if len(front.site.array) > 2:
        nulled = front.without_common()
        if front.site.array.dimensions == 3:
            return nulled, [_COMMON]
        rest = TfObservations.create(nulled.cacg, nulled.bins)
        mixture = find(rest, None)[0]
        green = front.site.green(mixture.positions, front.cacg.k).swapaxes(0, 1)
        pairs = zip(green, mixture.posterior.swapaxes(0, 1), strict=True)
        in_room = not all(_is_dry(front, rest, *each) for each in pairs)
        is_counted = (front.request.sources or 0) <= len(green)
        if len(green) and is_counted and (in_room or is_behind or front.is_steady):
            return nulled, [_COMMON]
    return front, [_PERHAPS_COMMON]


def steady_sources(front: StftFrontEnd) -> list[Source]:
    """Those that stay when all else falls silent."""
    both = front.drawn, front.floor_spectra
    spectra, floor = (each @ front.cacg.whitening for each in both) if front.noise else both
    if not is_directed(spectra, floor, front.steady):
        return []
    observations = TfObservations.create(front.cacg, front.steady)
    sources, mixture = _fitted(front, observations, None, True)
    if not sources:
        return []
    gains = merits(observations, mixture).gain
    is_kept = _keeps(
        front,
        front.cacg.steering(mixture.positions),
        mixture.posterior * observations.weights[:, None],
    )
    # Whoever talks without a pause is in the floor too, but has onsets.
    onsets = TfObservations.create(front.cacg, front.onsets)
    clear = onsets.weights > TUNING.clear ** (onset_power(front.sketch.stft) / 6)
    owned = (mixture_at(onsets, mixture.positions).posterior * clear[:, None]).sum(axis=(0, 2))
    is_kept &= owned < TUNING.clear_share * clear.sum() + 10
    is_kept &= gains > max(TUNING.steady_gain, TUNING.second * gains.max())
    return [s for s, kept in zip(sources, is_kept, strict=True) if kept and not s.parent]


def _keeps(front: StftFrontEnd, steering: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(S,) whether (F, S, M) beams keep their power in the floor, at bins of (F, S, K) weights.

    A talker is in the floor too, by their reverberation, but far weaker than at other times.
    """
    beams, mass = (
        np.abs(steering @ (front.drawn @ front.cacg.whitening).mT) ** 2,
        weights.sum(axis=2) + 1e-30,
    )
    kept = np.take_along_axis(beams, front.floor[:, None], 2).mean(axis=2)
    kept /= np.percentile(beams, 70, axis=2) + 1e-37
    return (kept * mass).sum(axis=0) / mass.sum(axis=0) > TUNING.steady


def _have_onsets(observations: TfObservations, mixture: Mixture) -> np.ndarray:
    """(S,) False for a source whose bins hardly rise, as those of steady noise do by chance."""
    weights = mixture.posterior * observations.weights[:, None] + 1e-30
    mean = np.einsum("fsk,fk->s", weights, observations.weights) / weights.sum(axis=(0, 2))
    return mean > TUNING.onsets


def _by_arrival(found: Findings) -> None:
    """Replace what the phases show by what the arrival times do, where the phases do not hold."""
    front, request = found.front, found.front.request
    site, sketch = front.site, front.sketch
    site = replace(site, region=request.region or replace(around(site.array), inner=1e-3))
    weights = np.ones(len(sketch.drawn))
    if not front.is_steady:
        from scipy.ndimage import uniform_filter1d

        heard = (sketch.onsets.audible**4 * sketch.onsets.rising).sum(axis=1)
        weights = np.maximum(uniform_filter1d(heard, len(heard) // 100 + 1), 0) ** 2
    k = site.wavenumbers(sketch.stft.frequencies)
    if not (arrival := arrival_times.by_arrival_times(site, sketch.drawn, weights, k)):
        return
    theirs = arrival_times.differences(site, arrival.position[None])
    gaps = [
        np.abs(arrival_times.differences(site, s.position[None]) - theirs).max()
        for s in found.sources
    ]
    near = [
        s
        for s, gap in zip(found.sources, gaps, strict=True)
        if gap < arrival_times.TUNING.tolerance * site.array.aperture
    ]
    is_among = np.linalg.norm(arrival.position - site.array.centre) < 2 * site.array.aperture
    if (
        len(near) == 1
        and is_among
        and min(gaps) < 4 * np.pi / k[-1]
        and found.coherence > TUNING.coherent
        and k[-1] * site.array.aperture < TUNING.unsurveyed
    ):
        return
    found.front, found.by_arrival = replace(front, site=site, notes=()), True
    found.sources = [Source(arrival.position, arrival.covariance, front.is_steady)]
    found.notes.append(
        "the microphones are too far apart for phases, so took the strongest source's arrival "
        f"times (GCC-PHAT), which agree to {arrival.error:.2g} m"
    )


def find_sources(front: StftFrontEnd) -> Findings:
    """All that a recording shows."""
    count, choice = front.request.sources, front.request.measurement._choice
    plain, (front, common) = front, without_common(front)
    steady = [] if front.is_steady else steady_sources(front)
    is_loud = (
        energy(front.floor_spectra).mean()
        > 10 ** (-TUNING.faint_db / 10) * energy(front.drawn).mean()
    )
    steady = steady[: count - 1] if count and is_loud else steady
    wanted = count and count - len(steady) * is_loud
    front = front.in_noise() if steady else front
    for is_last in (False, True):
        known = front.cacg.steering(np.reshape([s.position for s in steady], (-1, 3)))
        observations = TfObservations.create(front.cacg, front.bins).beside(known)
        sources, mixture = _fitted(front, observations, wanted, front.is_steady)
        if (
            is_last
            or front.noise
            or not sources
            or not (odd := unlike_the_sources(observations, mixture)).size
        ):
            break
        plain = front = front.without(odd)
    is_mixed = not front.is_steady and (
        front.noise or not (choice.nonstationary or front.request.is_broadband)
    )
    if count is None and sources:
        is_real = np.array([each.is_real for each in sources])
        is_kept = (is_real | ~is_real.any()) & (
            _have_onsets(observations, mixture) | (not front.noise or front.is_steady)
        )
        if is_mixed and not front.noise:
            keep = _keeps(
                front,
                front.cacg.steering(mixture.positions),
                mixture.posterior * observations.weights[:, None],
            )
            is_kept &= ~keep
        sources = [
            s for s in sources if all(is_kept[sources.index(each)] for each in (s, s.parent or s))
        ]
    found = Findings(
        front, sources, plain.cacg.coherence_with(mixture.positions, front.bins), warnings=common
    )
    is_sparse = front.cacg.k[-1] * front.site.array.aperture > TUNING.sparse
    if is_sparse and count is None and len(sources) > 1:
        found.sources = []
        for each in sources:
            is_far = (
                np.linalg.norm(each.position - front.site.array.centre)
                > 0.7 * front.site.array.aperture
            )
            found.sources += [each] * (
                not is_far or found.nearest_in_path(each.position) > TUNING.lobe
            )
    if is_sparse and len(front.site.array) <= 32 and count in (None, 1):
        _by_arrival(found)
    if count is None and not found.by_arrival:
        seconds = np.ptp(front.sketch.span)
        is_eventful = seconds > TUNING.long_s or (seconds > 1.5 and _in_turn(observations, mixture))
        if is_eventful and not front.is_steady and choice.changes:
            _with_tracks(found)
    if not found.by_arrival:
        steady = [s for s in steady if count or found.is_new(s.position, 0.5)]
        if is_loud or not found.sources:
            found.sources += steady
        elif steady:
            found.notes.append("a faint steady sound, such as a fan, was nulled and is not listed")
    if explanations.is_b_format(observations):
        found.warnings.insert(
            0,
            "the channels are in or out of phase at all frequencies, as in Ambisonics, "
            "so these directions are wrong; give --mics ambix, ambix-n3d or fuma",
        )
    return found
