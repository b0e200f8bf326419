"""Fitting all the sources together to the whole take's cross-spectra, by least squares.

Steady sources share all of their bins, so none has a field of its own. But microphones to spare can
fit them all in every bin. That also shows what the networks cannot: a source that is far under the
others, or that the array only just tells from its neighbour.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.choice import filled_by
from sfd_keras.models.backgrounds import BACKGROUNDS, DEFAULT, Background
from sfd_keras.models.cacg import cacg_at
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.directivity import (
    Multipoles,
    choose_orders,
    directional_solution,
    with_dipoles,
)
from sfd_keras.solvers.solution import FEW, Solution, complete
from sfd_keras.solvers.spectrum import beside_patterns, completed

#: A source's five real unknowns take up so many microphones.
_MICROPHONES_EACH = 2.5
#: Sources are placed by so many bins in each octave.
_BINS_IN_AN_OCTAVE = 24
#: A bin with less than this share of the sound is empty.
_EMPTY = 1e-9
#: A bin's sources are taken to fill so many patterns, and to be missed by this share of its energy.
_PATTERNS, _MODEL_ERROR = 4, 0.03
#: An echo has under this share of its parent's energy, and this squared coherence with it, which
#: is told from so many snapshots on.
_ECHO_LEVEL, _ECHO_COHERENCE, _LEAST_SNAPSHOTS = 0.5, 0.35, 8


class Bins(NamedTuple):
    """The bins of a take's spectrum that place its sources."""

    rows: np.ndarray  #: (F,) their indices in the spectrum.
    shares: np.ndarray  #: (F,) of the sound, with that of the bins which were passed over.
    sizes: np.ndarray  #: (F,) the factors by which they were divided, for an equal noise in each.
    problem: Problem  #: In white noise.


def has_microphones_to_spare(site: ArrayModel, count: int) -> bool:
    """Return whether so many sources leave a fit enough of the microphones to be tested by."""
    return len(site.array) - _MICROPHONES_EACH * count >= FEW


def telling_bins(site: ArrayModel, spectrum: Request) -> Bins:
    """Return the strongest bin in each small step of a spectrum's frequencies."""
    measurement = spectrum.measurement
    power = energy(measurement.data, (1, 2))
    power[filled_by(spectrum.choice.electrical, measurement.frequencies, power)] *= _EMPTY**2
    power /= power.sum() + 1e-300
    heard = np.flatnonzero(power > _EMPTY)
    steps = np.floor(_BINS_IN_AN_OCTAVE * np.log2(measurement.frequencies[heard]))
    groups = np.split(heard, np.unique(steps, return_index=True)[1][1:])
    rows = np.array([group[power[group].argmax()] for group in groups])

    # A bin's noise is what its strongest patterns leave, and the model's own error.
    by_pattern = energy(measurement.data[rows])
    patterns = min(_PATTERNS, len(site.array) // 4)
    sizes = np.sqrt(by_pattern[:, patterns:].sum(axis=1) + _MODEL_ERROR * by_pattern.sum(axis=1))
    data = spectrum.data[:, rows] / sizes[:, None, None]
    wavenumbers = site.wavenumbers(measurement.frequencies[rows])
    problem = Problem.create(site, wavenumbers, data, snapshots=measurement.snapshots)
    return Bins(rows, np.array([power[group].sum() for group in groups]), sizes, problem)


def _likeliest_background(spectrum: Request, bins: Bins, positions: np.ndarray) -> Background:
    """Return the background that was asked for, or any that is clearly likelier than white."""
    given = spectrum.background
    if isinstance(given, Background):
        return given.at(bins.rows, bins.sizes)
    observed = bins.problem.observed(positions[None])
    if given is not None:
        return given.fitted(observed)
    for kind in sorted(BACKGROUNDS.values(), key=lambda kind: kind.is_sound):
        if kind.evidence(observed) > 1:
            return kind.fitted(observed)
    return DEFAULT


def fit_together(spectrum: Request, bins: Bins, start: np.ndarray) -> Solution:
    """Return the fit from (S, 3) places, with any others that the residual shows.

    Each takes the multipole order that suits it, and some may join. A stated count is made up.
    """
    site = bins.problem.site
    cacg = cacg_at(site, tuple(bins.problem.wavenumbers))
    count = spectrum.sources and max(spectrum.sources, len(start))

    # A source that is still missing may pass for a background, so that is chosen again.
    positions = start
    for _ in range(2):
        known = len(positions)
        background = _likeliest_background(spectrum, bins, positions)
        problem = bins.problem.in_background(background)
        positions = completed(problem.leading(known), cacg, bins.shares, positions, None)
        if len(positions) == known or background.is_default:
            break
    is_made_up = count is not None and count > len(positions)
    if is_made_up:
        positions = completed(problem.leading(known), cacg, bins.shares, positions, count)

    # Give each source its order.
    most = spectrum.highest_order
    kept_count = count and len(positions)
    better = positions.size and choose_orders(problem, positions, most, kept_count, False)
    solution = (
        directional_solution(problem, better) if better else complete(problem, positions[None])
    )
    if count or not most:
        return solution
    solution = with_dipoles(solution)
    if not solution.problem.site.patterns:
        return solution

    # A directional source's misfit may have hidden another until now.
    positions = solution.positions[0]
    hidden = beside_patterns(solution.problem, cacg, bins.shares, positions)
    orders = (*solution.problem.site.orders(positions).tolist(), *[0] * len(hidden))
    everything = Multipoles(np.vstack([positions, hidden]), orders, 0.0, 0.0)
    return directional_solution(problem, everything) if hidden.size else solution


def echo_parents(solution: Solution, bins: Bins) -> dict[int, int]:
    """Return the index of each echo's parent, by the echo's own index.

    An echo's signal is its parent's, and where it is heard the parent is far louder.
    """
    problem = solution.problem
    if problem.snapshots < _LEAST_SNAPSHOTS or not solution.positions.size:
        return {}
    received = energy(solution.amplitudes[0], 1) * energy(solution.green[0])
    received = np.minimum(received / (energy(problem.data[0], (1, 2))[:, None] + 1e-300), 1)
    received *= bins.shares[:, None]

    # Low bins mix the signals, and so count for less.
    signals = unit(solution.amplitudes[0].mT)
    coherence = np.abs(signals @ signals.conj().mT) ** 2
    is_weaker = received[:, :, None] < _ECHO_LEVEL * received[:, None]
    weights = received * problem.wavenumbers[:, None] ** 2
    scores = np.einsum("fc,fcp->cp", weights, coherence * is_weaker)
    scores /= weights.sum(axis=0)[:, None] + 1e-300

    is_echo = scores.sum(axis=1) > _ECHO_COHERENCE
    if is_echo.all():
        return {}
    parents = np.where(is_echo, -1, scores).argmax(axis=1)
    return {int(child): int(parents[child]) for child in np.flatnonzero(is_echo)}
