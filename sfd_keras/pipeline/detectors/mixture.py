"""The sources of ``broadband``: those at the onsets, the steady ones, and those that move."""

from dataclasses import dataclass, replace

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
from sfd_keras.pipeline.common_signal import without_common
from sfd_keras.pipeline.findings import Findings, Source
from sfd_keras.pipeline.following import follow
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
    judged = merits(observations, mixture)
    flags = np.transpose([judged.real, judged.is_clear, judged.is_possible]).tolist()
    own = zip(mixture.positions, covariance, flags, strict=True)
    sources = [Source(at, spread, is_steady, *each) for at, spread, each in own]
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
            found.sources += [replace(new, is_real=True, is_clear=True)] * found.is_new(
                new.position
            )
    found.sources += [_moving(front, path) for path in walks]


def steady_sources(front: StftFrontEnd) -> list[Source]:
    """Those that stay when all else falls silent."""
    both = front.drawn, front.floor_spectra
    spectra, floor = (each @ front.cacg.whitening for each in both) if front.noise else both
    if not is_directed(spectra, floor, lambda: front.steady):
        return []
    observations = TfObservations.create(front.cacg, front.steady)
    sources, mixture = _finished(
        front, observations, find(observations, None).mixture.positions, True
    )
    if not sources:
        return []
    gains = merits(observations, mixture).gain
    is_kept = front.keeps(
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


def find_sources(front: StftFrontEnd, steady: list[Source] | None = None) -> Findings:
    """All that a recording shows, beside any ``steady`` sources that are known."""
    count, choice = front.request.sources, front.request.measurement._choice
    plain, (front, common) = front, without_common(front)
    steady = steady or ([] if front.is_steady else steady_sources(front))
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
        rough = find(observations, wanted)
        sources, mixture = _finished(front, observations, rough.mixture.positions, front.is_steady)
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
    rivals = list(front.site.to_front(rough.rivals))
    if count is None and sources:
        is_real = np.array([each.is_real for each in sources])
        is_kept = (is_real | ~is_real.any()) & (
            _have_onsets(observations, mixture) | (not front.noise or front.is_steady)
        )
        is_possible = np.array([each.is_possible for each in sources])
        rivals += list(mixture.positions[~is_kept & ~is_real & is_possible])
        if is_mixed and not front.noise:
            keep = front.keeps(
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
        found.rivals = rivals
    if not found.by_arrival:
        steady = [s for s in steady if count or found.is_apart(s)]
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
