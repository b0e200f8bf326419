"""Which background a steady sound is fitted in: the one asked for, or by ``auto`` the likeliest."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import most_sources
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.low_bands import LowBands
from sfd_keras.models.backgrounds import BACKGROUNDS, Background, recording
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline.measurement import Measurement, parts_of
from sfd_keras.solvers.count import FEW_CHANNELS, count_and_fit
from sfd_keras.solvers.gridless import grow
from sfd_keras.solvers.solution import Solution

AUTO = "auto"
#: A fit that leaves less than this share of the energy needs no other background.
SETTLED = 0.02
#: A kind is tried from this much evidence on, and taken from 1.
_WORTH_TRYING = 0.5
_PROBED_SOURCES, _PROBED_SCENES = 3, 5

Kind = type[Background]
Locate = Callable[[Problem], np.ndarray]


def as_background(given: Any, measurement: Measurement) -> Kind | Background | None:
    """None for "auto", a kind to be fitted, or the background of a recording without sources."""
    if isinstance(given, Measurement):
        return _recorded(given, measurement)
    if not isinstance(given, str) or given not in (AUTO, *BACKGROUNDS):
        raise InputError(
            f"there is no background {given!s:.40}; choose from {', '.join([AUTO, *BACKGROUNDS])}, "
            "or give a Measurement of the background alone"
        )
    return BACKGROUNDS.get(given)


def _recorded(alone: Measurement, measurement: Measurement) -> Background:
    if alone._recording is not None and measurement._recording is not None:
        hertz, step = measurement.frequencies, np.diff(measurement.frequencies[:2]).sum()
        band = float(hertz[0] - step / 2), float(hertz[-1] + step / 2)
        low_bands = measurement._part if isinstance(measurement._part, LowBands) else None
        if not np.array_equal(alone.frequencies, hertz):
            (alone,) = parts_of(alone, low_bands or (band if step else float(hertz[0])))
    rows = np.abs(alone.frequencies - measurement.frequencies[:, None]).argmin(axis=1)
    if not np.allclose(alone.frequencies[rows], measurement.frequencies, rtol=2e-3):
        raise InputError(
            "the background's recording has other frequencies than the data; give one that is as "
            "long and has the same sample rate, with the same --freq or --band"
        )
    same = alone.channels == measurement.channels[:, None]
    if not same.any(axis=1).all():
        lacking = measurement.channels[~same.any(axis=1)][0]
        raise InputError(
            f"the background's recording has no usable channel {lacking}; --exclude it"
        )
    return recording(alone.data[rows][..., same.argmax(axis=1)], alone.snapshots)


def settle(
    plain: Problem, kind: Kind, start: np.ndarray, locate: Locate, has_diagonal: bool
) -> tuple[Problem, np.ndarray]:
    """Estimate the background and (B, S, 3) positions by turns, from a problem in white noise."""
    problem, found = None, start
    for _ in range(2 if kind.follows_sources else 1):
        background = kind.fitted(plain.observed(found, has_diagonal))
        if problem is None or background != problem.background:
            problem = plain.in_background(background)
            found = locate(problem)
    assert problem is not None
    return problem, found


def _probes(plain: Problem) -> list[np.ndarray]:
    """Fits of a few sources. A count in the wrong background finds none, or far too many."""
    fits, rough = [np.zeros((1, 0, 3))], plain.leading(_PROBED_SOURCES)
    for _ in range(min(_PROBED_SOURCES, most_sources(plain.channels // 2))):
        fits.append(grow(rough, fits[-1]).positions)
    return [fits[1], fits[-1]]


def _is_plain(plain: Problem, found: np.ndarray) -> bool:
    """Whether counted sources look like sources, and not like patches on another background."""
    return 0 < found.shape[1] <= _PROBED_SOURCES and not plain.site.region.pins(found).any()


def _evidence(kind: Kind, plain: Problem, fits: list[np.ndarray], has_diagonal: bool) -> float:
    """The most that any of the fits leaves for a kind. The first is the one that was counted."""
    if kind.is_sound and not fits[0].size:
        # Sources fitted to mere noise leave a residual that can pass for a room's, so the room
        # must be clear without any.
        return kind.evidence(plain.observed(fits[0], has_diagonal)) * _WORTH_TRYING
    return max(kind.evidence(plain.observed(each, has_diagonal)) for each in fits)


def likeliest(
    plain: Problem, found: np.ndarray, counted: bool, has_diagonal: bool
) -> tuple[Problem, np.ndarray] | None:
    """A single scene in a background that is clearly likelier than white, and the sources in it.

    ``found`` is its fit in white noise. A source that is missing from a fit can pass for
    reverberation, so the evidence is weighed again with all the sources that can be counted.
    """
    fits = [found, *_probes(plain)] if counted and not _is_plain(plain, found) else [found]

    trials = [(_evidence(kind, plain, fits, has_diagonal), kind) for kind in BACKGROUNDS.values()]
    for evidence, kind in sorted(trials, key=lambda trial: (trial[1].is_sound, -trial[0])):
        if evidence > _WORTH_TRYING:
            problem, there = settle(plain, kind, fits[len(fits) > 1], count_and_fit, has_diagonal)
            if not counted and there.shape[1] <= found.shape[1] and plain.channels <= FEW_CHANNELS:
                whitely = count_and_fit(plain)  # whitening leaves few microphones little
                there = whitely if _is_plain(plain, whitely) else there
            if kind.evidence(plain.observed(there, has_diagonal)) > 1:
                return problem, there
    return None


def _waves(solution: Solution) -> int:
    return int(((solution.problem.site.orders(solution.positions[0]) + 1) ** 2).sum())


def may_mimic_a_room(solution: Solution) -> bool:
    """Whether one scene's patterns have half as many waves as a room's field has over the array.

    That is about (kR + 1)² for a radius R, so at a low frequency one multipole can pass for it all.
    """
    problem = solution.problem
    if not (problem.site.patterns and problem.background.is_default):
        return False
    modes = (problem.wavenumbers.max() * problem.site.array.aperture / 2 + 1) ** 2
    return bool(2 * _waves(solution) >= modes)


def _surprise(solution: Solution) -> float:
    """The negative log-likelihood in nats a channel, with Gaussian weights on the waves."""
    problem, cost = solution.problem, float(solution.cost[0])
    unknowns = _waves(solution) + 1.5 * solution.positions.shape[1]
    noise = (cost + 1e-12) / max(problem.channels - unknowns, 1)
    nats = unknowns * np.log1p(max(1 - cost, 0) / (max(unknowns, 1) * noise))
    if (whitening := problem.background.whitening) is not None:
        nats -= 2 * np.linalg.slogdet(whitening)[1].mean()
    return float(np.log(noise * problem.size[0] ** 2) + nats / problem.channels)


def room_is_likelier(monopoles: Solution, multipoles: Solution) -> bool:
    """Whether the first found a room, and explains the scene better than the second does."""
    return monopoles.problem.background.is_sound and _surprise(monopoles) < _surprise(multipoles)


def likeliest_kind(plain: Problem, found: np.ndarray) -> Kind | None:
    """The one background of a batch, if it is clearly likelier than white in most of its scenes."""
    observed = plain.scenes(slice(32)).observed(found[:32])
    if max(kind.evidence(observed) for kind in BACKGROUNDS.values()) <= 1:
        return None
    rows = np.unique(np.linspace(0, len(found) - 1, _PROBED_SCENES).astype(int))
    chosen = (
        likeliest(plain.scenes(rows[[n]]), found[rows[[n]]], False, True) for n in range(len(rows))
    )
    kinds = [type(each[0].background) for each in chosen if each]
    return kinds[0] if 2 * len(kinds) > len(rows) else None
