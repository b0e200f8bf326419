"""The method ``broadband``: talkers, claps and other sound over many frequencies, as a result."""

import numpy as np

from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, energy
from sfd_keras.models.powers import Powers, cross_spectra, powers
from sfd_keras.pipeline.diagnostics.fit import CAUSES, place_warnings, poor_fit
from sfd_keras.pipeline.diagnostics.geometry import limits_of, sorted_out
from sfd_keras.pipeline.findings import Findings, Source
from sfd_keras.pipeline.following import turns_of
from sfd_keras.pipeline.front_end import StftFrontEnd, model_at, thinned
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.result import BroadbandFit, Result
from sfd_keras.tracking import turns

#: A fit is poor if its sources predict less than this share of the phases that they were fitted to.
POOR = 0.2
#: So is one that explains less than this share of the energy.
_LEAST_EXPLAINED = 0.03
#: A turn's sound is taken to last so much longer, in seconds.
_BEFORE_S, _AFTER_S = 0.05, 0.15
_COLUMNS = 1024


def _activity(front: StftFrontEnd, sources: list[Source]) -> list[np.ndarray]:
    """An echo sounds with its parent, and a steady source throughout."""
    heads = [each for each in sources if not each.parent]
    indices = [heads.index(s.parent or s) for s in sources for _ in s.stations]
    # A steady source takes its bins, but sets no bar for the others.
    owners = np.where([heads[index].is_steady for index in indices], -1, indices)
    found = (
        turns_of(front, np.vstack([s.stations for s in sources]), owners)
        if owners.max() >= 0
        else []
    )
    found += [np.zeros((0, 2))] * len(heads)
    whole = np.array([front.sketch.span])
    return [
        whole if (s.parent or s).is_steady else found[heads.index(s.parent or s)] for s in sources
    ]


def _places(source: Source, times: np.ndarray) -> np.ndarray:
    """(T,) the index of the station that a source is at."""
    if not source.path:
        return np.zeros(len(times), int)
    nearest = np.abs(times[:, None] - source.path.times).argmin(axis=1)
    return np.linalg.norm(source.path.positions[:, None] - source.stations, axis=2).argmin(axis=1)[
        nearest
    ]


def _powers(front: StftFrontEnd, sources: list[Source], activity: list[np.ndarray]) -> Powers:
    """Each stretch in which the same sources sound is fitted with those alone.

    A wide array needs no such help, and would lose what a turn misses.
    """
    sketch, frames, drawn = front.sketch, front.frames, front.drawn
    times, step = sketch.centres, sketch.pool * sketch.stft.hop_seconds
    cacg = model_at(front.site, front.frequencies)
    slack = step if cacg.is_compact else np.ptp(sketch.span)
    states = [
        turns.within(own, times, _BEFORE_S + slack, _AFTER_S + slack) * (1 + _places(source, times))
        for source, own in zip(sources, activity, strict=True)
    ]
    kinds, which = np.unique(np.transpose(states), axis=0, return_inverse=True)
    total, direct, rest = np.zeros((len(drawn), len(sources))), np.zeros(drawn.shape[2]), 0.0
    for index, kind in enumerate(kinds):
        columns, active = np.flatnonzero(which.ravel() == index), np.flatnonzero(kind)
        if not active.size:
            continue
        positions = np.array([sources[s].stations[kind[s] - 1] for s in active])
        shares = np.ones((len(drawn), len(active))) * (len(active) == 1)
        for part in (
            np.array_split(columns, len(columns) // _COLUMNS + 1) if len(active) > 1 else ()
        ):
            weights = frames.audible[:, part] ** 2 * (0.3 + frames.rising[:, part])
            posterior = turns.posteriors(cacg, positions, drawn[:, part], weights)
            shares += np.einsum("fst,ft->fs", posterior, energy(drawn[:, part]))
        own = powers(cacg, positions, cross_spectra(drawn[:, columns]), shares, sketch.stft)
        total[:, active] += own.sources
        direct, rest = direct + own.direct, rest + own.reverberant
    return Powers(total, direct, rest)


def _incoherent_powers(front: StftFrontEnd, position: np.ndarray) -> Powers:
    """Of a lone source whose phases do not hold: all that exceeds the floor counts as its own."""
    power, rows = np.abs(front.drawn) ** 2, np.arange(len(front.drawn))[:, None]
    floor = 0 if front.is_steady else power[rows, front.floor].mean(axis=1) * power.shape[1]
    gains = np.abs(front.site.green(position[None], front.cacg.k)[:, 0]) ** 2
    own = np.maximum((power.sum(axis=1) - floor).sum(axis=1), 1e-4 * power.sum(axis=(1, 2)))
    own = own / gains.sum(axis=1)
    return Powers(own[:, None], own @ gains, 0.0)


def _warnings(found: Findings, sources: list[Source]) -> list[str]:
    if not sources:
        return [f"no source found above the noise and the reverberation; likely causes: {CAUSES}"]
    said = []
    for number, each in enumerate(sources, 1):
        if each.path:
            said.append(
                f"source {number} moves, so its position is the middle of its "
                "way; sfd track follows it"
            )
        elif each.parent:
            said.append(
                f"source {number} is a reflection of source {sources.index(each.parent) + 1}: the "
                "same sound, a little later, as from a wall near the array"
            )
        elif not (each.is_real and each.is_clear):
            said.append(
                f"source {number} hardly stands out from the rest and may not be real; try fewer"
            )
    if rivals := [each for each in found.rivals if found.is_new(each)]:
        ray = rivals[-1] - found.front.site.array.centre
        said.append(
            f"another source or a reflection may be at azimuth {azimuth_deg(ray):.0f}°, elevation "
            f"{elevation_deg(ray):z.0f}°; --sources {len(sources) + 1} looks for it"
        )
    return said


def broadband_result(found: Findings, leading: int = 0) -> Result:
    """Measure each source over the whole recording: when it sounds, and how loud.

    So many ``leading`` sources keep their places. The others go by level, echoes last.
    """
    front, sources = found.front, found.sources
    request, site, sketch = front.request, front.site, front.sketch
    measurement, observed = request.measurement, energy(front.drawn, (0, 1)).astype(float)
    activity = _activity(front, sources) if sources else []
    parts = Powers(np.zeros((len(front.drawn), 0)), 0 * observed, 0.0)
    if found.by_arrival:
        parts = _incoherent_powers(front, sources[0].position)
    elif sources:
        parts = _powers(front, sources, activity)
    order = np.lexsort((-parts.sources.sum(axis=0), [bool(each.parent) for each in sources]))
    order = np.append(np.arange(leading), order[order >= leading])
    sources = [sources[index] for index in order]
    positions = np.reshape([each.position for each in sources], (-1, 3))
    covariance = np.reshape([each.covariance for each in sources], (-1, 3, 3))
    explained = float(min(parts.direct.sum() / (observed.sum() + 1e-300), 1))
    ratio = np.clip(parts.direct.mean() / (parts.reverberant + 1e-300), 1e-4, 1e4)
    by_phases = not found.by_arrival and any(
        each.is_steady == front.is_steady and not each.path for each in sources
    )
    is_poor = by_phases and (
        explained < _LEAST_EXPLAINED or (found.coherence < POOR and not front.noise)
    )
    scale = thinned(sketch.stft).step * sketch.stft.hop_seconds / np.ptp(sketch.span)
    bins = front.bins
    limits, notes = sorted_out(
        site, limits_of(site, request.region is not None, positions, covariance)
    )
    return Result(
        positions=positions,
        position_covariance=covariance,
        explained=explained,
        warnings=[
            *[poor_fit(explained)] * bool(is_poor),
            *measurement.warnings,
            *front.warnings,
            *found.warnings,
            *_warnings(found, sources),
            *place_warnings(
                site, front.cacg.k.mean(), positions, covariance, [bool(s.path) for s in sources]
            ),
            *limits,
        ],
        notes=[*front.notes, *found.notes, *notes],
        method=BROADBAND,
        model=None,
        region=site.region,
        frequencies=front.frequencies,
        speed_of_sound=request.speed_of_sound,
        has_phase=False,
        calibrated=measurement.calibrated,
        microphones=site.microphones,
        channels=sketch.channels,
        misfit=np.abs(observed - parts.direct) / (observed.mean() + 1e-300),
        background=model_at(site, front.frequencies).background.name,
        direct_to_reverberant_db=float(10 * np.log10(ratio))
        if sources and not found.by_arrival
        else None,
        reflection_of=[sources.index(each.parent) + 1 if each.parent else None for each in sources],
        activity_s=[activity[index] for index in order],
        _fit=BroadbandFit(
            np.sqrt(scale * parts.sources[:, None, order]),
            front.cacg.shaped(bins.spectra) * np.sqrt(bins.weights)[..., None],
            np.array([each.is_steady for each in sources], bool),
            sketch.gains,
        ),
        _site=site,
        _measurement=measurement,
    )
