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
from sfd_keras.models.extended import CrossSpectra
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_loaded
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.directivity import (
    Multipoles,
    choose_orders,
    directional_solution,
    with_dipoles,
)
from sfd_keras.solvers.refine import ROUGH, refine_one
from sfd_keras.solvers.solution import Solution, complete
from sfd_keras.solvers.spectrum import beside_patterns, completed

#: A fit can be tested if so many microphones are left, once each source's amplitude has taken one.
_SPARE_MICROPHONES = 12
#: Sources are placed by so many bins in each octave.
_BINS_IN_AN_OCTAVE = 24
#: A bin with less than this share of the sound is empty.
_EMPTY = 1e-9
#: Only bins at which the array is so many radians wide are taken, if they hold this share.
_PLACING_RADIANS, _LEAST_RESOLVED = 4.0, 0.05
#: A bin's sources are taken to fill so many patterns, and to be missed by this share of its energy.
_PATTERNS, _MODEL_ERROR = 4, 0.03
#: An echo has under this share of its parent's energy, and this squared coherence with it, which
#: is told from so many snapshots on.
_ECHO_LEVEL, _ECHO_COHERENCE, _LEAST_SNAPSHOTS = 0.5, 0.35, 8
#: A source's own bins have this share of its largest share. It is narrow if they are this few.
_OWN_SHARE, _NARROW = 0.5, 0.5
#: Extents are told by so many microphones or more, at about so many bins,
_EXTENT_CHANNELS, _EXTENT_BINS = 16, 36
#: where the array is at least so many radians wide.
_EXTENT_RADIANS = 14.0


class PlacingBins(NamedTuple):
    """The bins of a take's spectrum that place its sources."""

    rows: np.ndarray  #: (F,) their indices in the spectrum.
    shares: np.ndarray  #: (F,) of the sound, with that of the bins which were passed over.
    sizes: np.ndarray  #: (F,) the factors by which they were divided, for an equal noise in each.
    problem: Problem  #: In white noise.


def has_microphones_to_spare(site: ArrayModel, count: int) -> bool:
    """Return whether so many sources leave a fit enough of the microphones to be tested by."""
    return len(site.array) - count >= _SPARE_MICROPHONES


def telling_bins(site: ArrayModel, spectrum: Request) -> PlacingBins:
    """Return the strongest bin in each small step of a spectrum's frequencies."""
    measurement = spectrum.measurement
    power = energy(measurement.data, (1, 2))
    power[filled_by(spectrum.choice.electrical, measurement.frequencies, power)] *= _EMPTY**2
    power /= power.sum() + 1e-300

    # A tone has one bin, at its own frequency. The bins that it leaks into would misplace it.
    hertz = measurement.frequencies.copy()
    tones = tuple(each for each in spectrum.choice.tones if hertz[0] <= each <= hertz[-1])
    is_tonal = filled_by(tones, hertz, power)
    peaks = np.abs(hertz - np.reshape(tones, (-1, 1))).argmin(axis=1)
    hertz[peaks] = tones

    # Rumble and wind at frequencies that the array cannot resolve only draw the sources together.
    is_resolved = site.wavenumbers(hertz) * site.array.aperture > _PLACING_RADIANS
    has_enough = power[is_resolved].sum() > _LEAST_RESOLVED
    is_taken = (power > _EMPTY) & ~is_tonal & (is_resolved | ~has_enough)
    is_taken[peaks] = True

    heard = np.flatnonzero(is_taken)
    steps = np.floor(_BINS_IN_AN_OCTAVE * np.log2(hertz[heard]))
    groups = np.split(heard, np.unique(steps, return_index=True)[1][1:])
    rows = np.array([group[power[group].argmax()] for group in groups])

    # A bin's noise is what its strongest patterns leave, and the model's own error.
    by_pattern = energy(measurement.data[rows])
    patterns = min(_PATTERNS, len(site.array) // 4)
    sizes = np.sqrt(by_pattern[:, patterns:].sum(axis=1) + _MODEL_ERROR * by_pattern.sum(axis=1))
    data = spectrum.data[:, rows] / sizes[:, None, None]
    problem = Problem.create(
        site, site.wavenumbers(hertz[rows]), data, snapshots=measurement.snapshots
    )
    return PlacingBins(rows, np.array([power[group].sum() for group in groups]), sizes, problem)


def extent_spectra(
    site: ArrayModel, spectrum: Request, bins: PlacingBins
) -> tuple[CrossSpectra, np.ndarray] | None:
    """Return the cross-spectra that can show a source's extent, with each bin's (F,) weight.

    It is None if the microphones, the snapshots or the resolution are too few for that.
    """
    measurement = spectrum.measurement
    has_enough = len(site.array) >= _EXTENT_CHANNELS and measurement.snapshots >= _LEAST_SNAPSHOTS
    radians = bins.problem.wavenumbers * site.array.aperture
    resolved = np.flatnonzero(radians > _EXTENT_RADIANS)
    is_open = site.propagation.unfolded(site.microphones)[0].propagation.is_default
    if not (has_enough and is_open and resolved.size):
        return None

    # Fewer bins will do, the strongest of each few.
    groups = np.array_split(resolved, min(_EXTENT_BINS, len(resolved)))
    kept = [group[bins.shares[group].argmax()] for group in groups]
    weights = np.array([bins.shares[group].sum() for group in groups])
    data = measurement.data[bins.rows[kept]]
    frame_m = site.speed_of_sound / np.diff(measurement.frequencies).min(initial=np.inf)
    return CrossSpectra.of(site, bins.problem.wavenumbers[kept], data, frame_m or np.inf), weights


def _likeliest_background(
    spectrum: Request, bins: PlacingBins, positions: np.ndarray
) -> Background:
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


def fit_together(spectrum: Request, bins: PlacingBins, start: np.ndarray) -> Solution:
    """Return the fit from (S, 3) places, with any others that the residual shows.

    Each takes the multipole order that suits it, and some may join. A stated count is made up.
    """
    site = bins.problem.site
    cacg = cacg_at(site.at_onset(), tuple(bins.problem.wavenumbers))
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


def _received(solution: Solution) -> np.ndarray:
    """Return each source's (F, S) share of each bin."""
    received = energy(solution.amplitudes[0], 1) * energy(solution.green[0])
    total = energy(solution.problem.data[0], (1, 2))
    return np.minimum(received / (total[:, None] + 1e-300), 1)


def _own_shares(solution: Solution) -> np.ndarray:
    """Return the (F, S) share of each bin that each source explains and no others could."""
    green = solution.green[0]
    gram = green.conj() @ green.mT
    inverse = solve_loaded(gram, np.broadcast_to(np.eye(len(green[0])), gram.shape))
    own = energy(solution.amplitudes[0], 1) / np.abs(inverse.diagonal(0, 1, 2))
    return np.asarray(own / (energy(solution.problem.data[0], (1, 2))[:, None] + 1e-300))


def in_own_bins(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the (S, 3) places in m and their (S, 3, 3) covariances, each from its own bins.

    In a bin where a source is silent, the fit only uses it to mend the others. That draws a tone,
    or a narrow band, away from its place.
    """
    problem = solution.problem
    positions = solution.positions[0].copy()
    covariance = solution.covariance[0].copy()
    if problem.site.patterns:  # those belong to the places as they are
        return positions, covariance
    for index, shares in enumerate(_own_shares(solution).T):
        own = np.flatnonzero(shares > _OWN_SHARE * shares.max())
        if not 0 < len(own) < _NARROW * len(shares):
            continue
        narrowed = problem.at(own, problem.data.shape[2])
        fit = complete(
            narrowed, refine_one(narrowed, solution.positions, index, ROUGH / 100).positions
        )
        row = np.linalg.norm(fit.positions[0] - positions[index], axis=1).argmin()
        positions[index] = problem.site.to_front(fit.positions[0, row])
        covariance[index] = fit.covariance[0, row]
    return positions, covariance


def echo_parents(solution: Solution, bins: PlacingBins) -> dict[int, int]:
    """Return the index of each echo's parent, by the echo's own index.

    An echo's signal is its parent's. The parent is far louder on the whole, and is never far
    weaker where the echo is heard.
    """
    problem = solution.problem
    if problem.snapshots < _LEAST_SNAPSHOTS or not solution.positions.size:
        return {}
    received = _received(solution) * bins.shares[:, None]

    # A source that is far weaker in a bin may only hold a leak of the other's signal there.
    overall = received.sum(axis=0)
    is_weaker = overall[:, None] < _ECHO_LEVEL * overall
    may_be_parent = is_weaker & (received[:, None] > _ECHO_LEVEL * received[:, :, None])

    # Low bins mix the signals, and so count for less.
    signals = unit(solution.amplitudes[0].mT)
    coherence = np.abs(signals @ signals.conj().mT) ** 2
    weights = received * problem.wavenumbers[:, None] ** 2
    scores = np.einsum("fc,fcp->cp", weights, coherence * may_be_parent)
    scores /= weights.sum(axis=0)[:, None] + 1e-300

    is_echo = scores.sum(axis=1) > _ECHO_COHERENCE
    if is_echo.all():
        return {}
    parents = np.where(is_echo, -1, scores).argmax(axis=1)
    return {int(child): int(parents[child]) for child in np.flatnonzero(is_echo)}
