"""Turns and powers of sources that share a sketch's bins, as talkers and claps do."""

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.powers import Powers, cross_spectra, powers
from sfd_keras.pipeline.detection import Detection, covariances_of, parents_of, positions_of
from sfd_keras.pipeline.following import turns_of
from sfd_keras.pipeline.front_end import StftFrontEnd, model_at
from sfd_keras.pipeline.measuring.arrivals import by_patches
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.result import Fit, Measured
from sfd_keras.tracking import turns

#: A turn's sound is taken to last so much longer, in seconds.
_BEFORE_S, _AFTER_S = 0.05, 0.15
_COLUMNS = 1024


def _activity(front: StftFrontEnd, sources: list[Detection]) -> list[np.ndarray]:
    """An echo sounds with its parent, and a steady source throughout."""
    heads = [own if head is None else head for own, head in enumerate(parents_of(sources))]
    # A steady source takes its bins, but sets no bar for the others.
    owners = [-1 if sources[head].is_steady else head for head in heads]
    stations = [each.stations for each in sources]
    found = []
    if max(owners) >= 0:
        found = turns_of(front, np.vstack(stations), np.repeat(owners, list(map(len, stations))))
    return [found[owner] if owner >= 0 else np.array([front.sketch.span]) for owner in owners]


def _places(source: Detection, times: np.ndarray) -> np.ndarray:
    """(T,) the index of the station that a source is at."""
    if not source.path:
        return np.zeros(len(times), int)
    nearest = np.abs(times[:, None] - source.path.times).argmin(axis=1)
    return np.linalg.norm(source.path.positions[:, None] - source.stations, axis=2).argmin(axis=1)[
        nearest
    ]


def _powers(front: StftFrontEnd, sources: list[Detection], activity: list[np.ndarray]) -> Powers:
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


def measure_powers(
    front: StftFrontEnd, sources: list[Detection], leading: int = 0
) -> tuple[Measured, list[Detection], float]:
    """Also the sources in their new order, and the share of the sketch that they explain.

    So many ``leading`` sources keep their places. The others go by level, echoes last.
    """
    request, sketch, bins = front.request, front.sketch, front.bins
    observed, ratio = energy(front.drawn, (0, 1)).astype(float), None
    if not sources:
        parts, activity = Powers(np.zeros((len(front.drawn), 0)), 0 * observed, 0.0), []
    elif all(each.in_phase for each in sources):
        activity = _activity(front, sources)
        parts = _powers(front, sources, activity)
        ratio = np.clip(parts.direct.mean() / (parts.reverberant + 1e-300), 1e-4, 1e4)
    else:
        parts, activity = by_patches(front, sources)
    order = np.lexsort((-parts.sources.sum(axis=0), [each.is_echo for each in sources]))
    order = np.append(np.arange(leading), order[order >= leading])
    sources = [sources[index] for index in order]
    # From sums over the columns, at some of the frequencies, to means over time at all of them.
    scale = front.rows.step * sketch.stft.hop_seconds / np.ptp(sketch.span)
    in_band = explained = float(min(parts.direct.sum() / (observed.sum() + 1e-300), 1))
    if not (request.choice.stated or request.responses):
        explained *= min(scale * float(observed.mean()) / (request.all_sound + 1e-300), 1)
    measured = Measured(
        positions=positions_of(sources),
        position_covariance=covariances_of(sources),
        explained=explained,
        method=BROADBAND,
        frequencies=front.frequencies,
        channels=sketch.channels,
        misfit=np.abs(observed - parts.direct) / (observed.mean() + 1e-300),
        background=model_at(front.site, front.frequencies).background.name,
        direct_to_reverberant_db=None if ratio is None else float(10 * np.log10(ratio)),
        reflection_of=[None if index is None else index + 1 for index in parents_of(sources)],
        activity_s=[activity[index] for index in order],
        _fit=Fit(
            np.sqrt(scale * parts.sources[:, None, order]),
            front.cacg.shaped(bins.spectra) * np.sqrt(bins.weights)[..., None],
            is_coherent=False,
            is_steady=np.array([each.is_steady for each in sources], bool),
            gains=sketch.gains,
            heard=np.sqrt(scale, dtype=np.float32) * front.drawn,
        ),
        _site=front.site,
    )
    return measured, sources, in_band
