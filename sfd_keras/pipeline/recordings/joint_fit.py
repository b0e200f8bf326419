"""Fitting all the sources together to the whole take's cross-spectra, by least squares.

Steady sources share all of their bins, so the networks' masks hardly reveal a weak source or a
close neighbour. But with twelve microphones more than there are sources, all can be fitted in every
bin.

The fit takes 24 bins an octave, each scaled to its own noise. These are the *placing bins*. Bins at
which the array is under four radians wide (width times wavenumber) are left out, unless nearly all
the sound lies in them. A tone has one bin, at its own frequency. The fit can add a source to the
networks' list (``sfd_keras.solvers.spectrum`` proposes and tests it), and such a source has no
*presence*, which is the networks' probability that it is real. Afterwards, a source that sounds in
few bins is placed by those alone, and one whose signal is coherent with a far louder one's is that
one's echo.

A bin's cross-spectral matrix is held as columns whose outer products add up to it, the strongest
first. A *take* is one recording, and its *site* is the array with its search region and its
propagation. The thresholds are heuristic choices, not derived values.

In shapes, S counts sources and F bins.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.choice import filled_by
from sfd_keras.models.backgrounds import BACKGROUNDS, DEFAULT, Background
from sfd_keras.models.cacg import CacgModel, cacg_at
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
from sfd_keras.solvers.refine import ROUGH_TOLERANCE, refine_one
from sfd_keras.solvers.solution import Solution, solution_at
from sfd_keras.solvers.spectrum import hidden_sources, with_further_sources

#: By how many the microphones must outnumber the sources for the fit to be tested.
_SPARE_MICROPHONES = 12
#: The background is chosen, and further sources are sought in it, at most this many times.
_BACKGROUND_ROUNDS = 2

#: The number of placing bins in each octave.
_BINS_PER_OCTAVE = 24
#: A bin with no more than this share of the sound is empty.
_EMPTY_SHARE = 1e-9
#: A bin places sources if the array is over this many radians wide at its frequency.
_PLACING_WIDTH_RAD = 4.0
#: Lower bins are taken too, unless those that the array resolves hold over this share of the sound.
_MIN_RESOLVED_SHARE = 0.05
#: A bin's sources are taken to fill at most this many of its columns. The other columns are noise.
_MAX_SIGNAL_COLUMNS = 4
#: The number of microphones for each signal column, which gives a small array fewer of them.
_MICROPHONES_PER_SIGNAL_COLUMN = 4
#: The model is taken to miss this share of each bin's energy, which also counts as noise.
_MODEL_ERROR_SHARE = 0.03

#: The fewest snapshots from which echoes and extents are estimated.
_MIN_SNAPSHOTS = 8
#: The upper limit on an echo's energy, as a share of that of its parent, the source that it
#: reflects.
_MAX_ECHO_SHARE = 0.5
#: The threshold on an echo's mean squared coherence, summed over its possible parents.
_MIN_ECHO_COHERENCE = 0.35

#: A source counts as sounding in a bin if its share of the bin is over this fraction of its largest
#: share of any bin.
_SOUNDING_FRACTION = 0.5
#: A source is narrow if it sounds in under this share of the bins.
_NARROW_SHARE = 0.5
#: The tolerance to which a narrow source is fitted again in its bins.
_NARROW_FIT_TOLERANCE = ROUGH_TOLERANCE / 100

#: The fewest microphones with which a source's extent is estimated.
_MIN_EXTENT_CHANNELS = 16
#: The most bins at which a source's extent is estimated.
_MAX_EXTENT_BINS = 36
#: The array's width in radians above which a bin is used for a source's extent.
_EXTENT_WIDTH_RAD = 14.0


class PlacingBins(NamedTuple):
    """The bins of a take's spectrum that place its sources. Each stands for a few neighbours."""

    rows: np.ndarray  #: (F,) the bins' indices in the spectrum.
    shares: np.ndarray  #: (F,) each bin's share of the sound, with that of those neighbours.
    noise_scales: np.ndarray  #: (F,) in Pa: each bin was divided by this, for equal noise in all.
    problem: Problem  #: The least-squares problem of the scaled bins, in white noise.


class ExtentSpectra(NamedTuple):
    """A take's cross-spectra at bins in which the array resolves a source's extent."""

    cross_spectra: CrossSpectra  #: The cross-spectra of pairs of microphones in those bins.
    weights: np.ndarray  #: (F,) the share of the sound that each bin stands for.


def has_microphones_to_spare(site: ArrayModel, count: int) -> bool:
    """Return whether an array has enough microphones to fit some sources and to test that fit.

    Args:
        site: The site, whose microphones are counted.
        count: The number of sources.
    """
    return len(site.array) - count >= _SPARE_MICROPHONES


def _noise_scales(site: ArrayModel, data: np.ndarray) -> np.ndarray:
    """Return the amplitude of the noise in each bin, (F,) in Pa, from the bins' columns.

    A bin's noise is what its strongest columns leave, and the model's own error.
    """
    column_energy = energy(data)
    signal_columns = min(_MAX_SIGNAL_COLUMNS, len(site.array) // _MICROPHONES_PER_SIGNAL_COLUMN)
    noise_energy = column_energy[:, signal_columns:].sum(axis=1)
    model_error = _MODEL_ERROR_SHARE * column_energy.sum(axis=1)
    return np.sqrt(noise_energy + model_error)


def placing_bins(site: ArrayModel, spectrum: Request) -> PlacingBins:
    """Return the bins that place a take's sources: the strongest in each 24th of an octave.

    Args:
        site: The site at which the sources are to be fitted.
        spectrum: The whole take's cross-spectra.
    """
    # Find each bin's share of the sound. Bins that an electrical tone fills count as empty, and the
    # square puts them far below the threshold for that.
    measurement = spectrum.measurement
    shares = energy(measurement.data, (1, 2))
    is_electrical = filled_by(spectrum.choice.electrical, measurement.frequencies, shares)
    shares[is_electrical] *= _EMPTY_SHARE**2
    shares /= shares.sum() + 1e-300

    # A tone has one bin, at its own frequency. The bins that it leaks into would misplace it.
    frequencies = measurement.frequencies.copy()
    tones = tuple(
        tone for tone in spectrum.choice.tones if frequencies[0] <= tone <= frequencies[-1]
    )
    is_tonal = filled_by(tones, frequencies, shares)
    tone_rows = np.abs(frequencies - np.reshape(tones, (-1, 1))).argmin(axis=1)
    frequencies[tone_rows] = tones

    # Rumble and wind at frequencies that the array cannot resolve only draw the sources together.
    is_resolved = site.wavenumbers(frequencies) * site.array.aperture > _PLACING_WIDTH_RAD
    has_resolved_sound = shares[is_resolved].sum() > _MIN_RESOLVED_SHARE
    is_usable = (shares > _EMPTY_SHARE) & ~is_tonal & (is_resolved | ~has_resolved_sound)
    is_usable[tone_rows] = True

    # Group the usable bins by fractions of an octave. The strongest of each group stands for it.
    usable_rows = np.flatnonzero(is_usable)
    octave_steps = np.floor(_BINS_PER_OCTAVE * np.log2(frequencies[usable_rows]))
    _, group_starts = np.unique(octave_steps, return_index=True)
    groups = np.split(usable_rows, group_starts[1:])
    rows = np.array([group[shares[group].argmax()] for group in groups])
    group_shares = np.array([shares[group].sum() for group in groups])

    # Scale each bin to its own noise, so that the noise is white over the frequencies.
    noise_scales = _noise_scales(site, measurement.data[rows])
    data = spectrum.data[:, rows] / noise_scales[:, None, None]
    wavenumbers = site.wavenumbers(frequencies[rows])
    problem = Problem.create(site, wavenumbers, data, snapshots=measurement.snapshots)
    return PlacingBins(rows, group_shares, noise_scales, problem)


def extent_spectra(site: ArrayModel, spectrum: Request, bins: PlacingBins) -> ExtentSpectra | None:
    """Return the cross-spectra that can show a source's extent, or None if the take has none.

    They need 16 microphones, eight snapshots, bins at which the array is 14 radians wide, and a
    direct sound that travels as in a free field.

    Args:
        site: The take's site.
        spectrum: The whole take's cross-spectra.
        bins: The placing bins of that spectrum, from which a few are chosen.
    """
    measurement = spectrum.measurement
    has_enough_data = (
        len(site.array) >= _MIN_EXTENT_CHANNELS and measurement.snapshots >= _MIN_SNAPSHOTS
    )
    widths_rad = bins.problem.wavenumbers * site.array.aperture
    resolved = np.flatnonzero(widths_rad > _EXTENT_WIDTH_RAD)
    # ``unfolded`` lists the paths by which sound reaches the microphones, the direct one first.
    direct_path = site.propagation.unfolded(site.microphones)[0]
    if not (has_enough_data and direct_path.propagation.is_default and resolved.size):
        return None

    # Fewer bins will do, so the strongest of each few neighbours stands for them.
    groups = np.array_split(resolved, min(_MAX_EXTENT_BINS, len(resolved)))
    kept = [group[bins.shares[group].argmax()] for group in groups]
    weights = np.array([bins.shares[group].sum() for group in groups])
    data = measurement.data[bins.rows[kept]]

    # The bins' spacing gives how far sound travels in one frame. A lone bin sets no limit.
    spacing_hz = np.diff(measurement.frequencies).min(initial=np.inf)
    frame_m = (site.speed_of_sound / spacing_hz) or np.inf
    cross_spectra = CrossSpectra.of(site, bins.problem.wavenumbers[kept], data, frame_m)
    return ExtentSpectra(cross_spectra, weights)


def _likeliest_background(
    spectrum: Request, bins: PlacingBins, positions: np.ndarray
) -> Background:
    """Return the background that was asked for, or any that is clearly likelier than white noise.

    Unless it was recorded, it is estimated from what sources at the (S, 3) positions leave.
    """
    stated = spectrum.background
    if isinstance(stated, Background):
        return stated.at(bins.rows, bins.noise_scales)
    observed = bins.problem.observed(positions[None])
    if stated is not None:
        return stated.fitted(observed)

    # The channels' own noise is tried before a diffuse field. An evidence over 1 is clear.
    for kind in sorted(BACKGROUNDS.values(), key=lambda kind: kind.is_sound):
        if kind.evidence(observed) > 1:
            return kind.fitted(observed)
    return DEFAULT


def _with_further_sources(
    spectrum: Request, bins: PlacingBins, cacg: CacgModel, start: np.ndarray, count: int | None
) -> tuple[Problem, np.ndarray]:
    """Return the problem in its likeliest background, and all the monopoles that it shows.

    Args:
        spectrum: The whole take's cross-spectra.
        bins: The placing bins of that spectrum.
        cacg: The model by which further places are proposed, at those bins.
        start: The positions of the sources that are known, (S, 3) in m.
        count: The least number of sources to return, or None.
    """
    # A source that is still missing may pass for a background, so that is chosen again.
    positions = start
    for _ in range(_BACKGROUND_ROUNDS):
        known_count = len(positions)
        background = _likeliest_background(spectrum, bins, positions)
        problem = bins.problem.in_background(background)
        positions = with_further_sources(
            problem.with_leading_columns(known_count), cacg, bins.shares, positions, None
        )
        if len(positions) == known_count or background.is_default:
            break

    # Make up a stated count, even with places that do not stand out.
    if count is not None and count > len(positions):
        positions = with_further_sources(
            problem.with_leading_columns(known_count), cacg, bins.shares, positions, count
        )
    return problem, positions


def _with_orders(
    problem: Problem, positions: np.ndarray, highest_order: int, keeps_count: bool
) -> Solution:
    """Return the solution at (S, 3) positions, with multipoles if they fit clearly better.

    Neighbouring sources may join into one multipole, unless the fit ``keeps_count``.
    """
    if positions.size:
        count = len(positions) if keeps_count else None
        multipoles = choose_orders(problem, positions, highest_order, count, may_search=False)
        if multipoles:
            return directional_solution(problem, multipoles)
    return solution_at(problem, positions[None])


def fit_together(spectrum: Request, bins: PlacingBins, start: np.ndarray) -> Solution:
    """Return the joint fit of the known sources, and of any others that the residual shows.

    Each source takes the multipole order that suits it, and some may join into one. If the user
    has stated a count, the fit has at least that many sources, and none are joined.

    Args:
        spectrum: The whole take's cross-spectra, with any stated count, background and order.
        bins: The placing bins of that spectrum.
        start: The positions of the known sources, (S, 3) in m. There may be none.
    """
    site = bins.problem.site
    # Further places are proposed by a statistical model of the direct sound's phases, the cACG.
    cacg = cacg_at(site.at_onset(), tuple(bins.problem.wavenumbers))
    count = max(spectrum.sources, len(start)) if spectrum.sources else None
    problem, positions = _with_further_sources(spectrum, bins, cacg, start, count)

    # Give each source its order, and join any two monopoles that are really one dipole.
    highest_order = spectrum.highest_order
    solution = _with_orders(problem, positions, highest_order, keeps_count=count is not None)
    if count or not highest_order:
        return solution
    solution = with_dipoles(solution)
    if not solution.problem.site.patterns:
        return solution

    # The misfit of a directional source may have hidden another source, which joins as a monopole.
    positions = solution.positions[0]
    hidden = hidden_sources(solution.problem, cacg, bins.shares, positions)
    if not hidden.size:
        return solution
    known_orders = solution.problem.site.orders(positions).tolist()
    hidden_orders = [0] * len(hidden)
    all_positions = np.vstack([positions, hidden])
    # These multipoles are compared with no others, so their score and misfit are left at zero.
    all_sources = Multipoles(all_positions, (*known_orders, *hidden_orders), 0.0, 0.0)
    return directional_solution(problem, all_sources)


def _received_shares(solution: Solution) -> np.ndarray:
    """Return each source's share of each bin's energy at the microphones, (F, S)."""
    received = energy(solution.amplitudes[0], 1) * energy(solution.green[0])
    total = energy(solution.problem.data[0], (1, 2))
    return np.minimum(received / (total[:, None] + 1e-300), 1)


def _exclusive_shares(solution: Solution) -> np.ndarray:
    """Return the share of each bin that each source explains and no other could, (F, S)."""
    green = solution.green[0]
    gram = green.conj() @ green.mT
    source_count = len(green[0])
    inverse_gram = solve_loaded(gram, np.broadcast_to(np.eye(source_count), gram.shape))

    # Without source s, the residual's energy would grow by |aₛ|² over entry (s, s) of that inverse.
    exclusive = energy(solution.amplitudes[0], 1) / np.abs(inverse_gram.diagonal(0, 1, 2))
    total = energy(solution.problem.data[0], (1, 2))
    return np.asarray(exclusive / (total[:, None] + 1e-300))


def placed_by_sounding_bins(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return a joint fit's places, with each narrow source fitted again in the bins that it fills.

    In a bin where a source is silent, the joint fit only uses it to absorb the others' errors. That
    draws a tone, or a narrow band, away from its place. If any source is directional, none is
    fitted again.

    Args:
        solution: The joint fit, of one scene.

    Returns:
        The positions, (S, 3) in m, and their covariances, (S, 3, 3) in m², in the fit's order.
    """
    problem = solution.problem
    positions = solution.positions[0].copy()
    covariance = solution.covariance[0].copy()
    # Directivity patterns belong to the places exactly as they are, so then no source may move.
    if problem.site.patterns:
        return positions, covariance

    for index, shares in enumerate(_exclusive_shares(solution).T):
        sounding_bins = np.flatnonzero(shares > _SOUNDING_FRACTION * shares.max())
        is_narrow = 0 < len(sounding_bins) < _NARROW_SHARE * len(shares)
        if not is_narrow:
            continue

        # Move this source alone, in its bins with all of their columns.
        column_count = problem.data.shape[2]
        narrow_problem = problem.at_bins(sounding_bins, column_count)
        moved = refine_one(narrow_problem, solution.positions, index, _NARROW_FIT_TOLERANCE)
        fit = solution_at(narrow_problem, moved.positions)

        # That fit sorts its sources by strength, so find this one again.
        row = np.linalg.norm(fit.positions[0] - positions[index], axis=1).argmin()
        positions[index] = problem.site.to_front(fit.positions[0, row])
        covariance[index] = fit.covariance[0, row]
    return positions, covariance


def echo_parents(solution: Solution, bins: PlacingBins) -> dict[int, int]:
    """Return the index of each echo's parent, keyed by the echo's own index in a joint fit.

    An echo's signal is coherent with its parent's. The parent is far louder on the whole, and is
    never far weaker in the bins in which the echo sounds. With too few snapshots, no source is
    taken for an echo.

    Args:
        solution: The joint fit, of one scene.
        bins: The placing bins to which it was fitted.
    """
    problem = solution.problem
    if problem.snapshots < _MIN_SNAPSHOTS or not solution.positions.size:
        return {}
    received = _received_shares(solution) * bins.shares[:, None]

    # Flag the possible parents as (F, S, S), with the axes bin, echo and parent. A source that is
    # far weaker in a bin cannot be the parent there, since it may hold only a leak of the other's
    # signal.
    overall = received.sum(axis=0)
    is_parent_louder = overall[:, None] < _MAX_ECHO_SHARE * overall
    is_parent_heard = received[:, None] > _MAX_ECHO_SHARE * received[:, :, None]
    may_be_parent = is_parent_louder & is_parent_heard

    # Average each such pair's coherence over the echo's bins. Low bins mix the signals, and so
    # count for less.
    signals = unit(solution.amplitudes[0].mT)
    coherence = np.abs(signals @ signals.conj().mT) ** 2
    weights = received * problem.wavenumbers[:, None] ** 2
    mean_coherence = np.einsum("fc,fcp->cp", weights, coherence * may_be_parent)
    mean_coherence /= weights.sum(axis=0)[:, None] + 1e-300

    # An echo's parent is the most coherent of the sources that are not echoes themselves.
    is_echo = mean_coherence.sum(axis=1) > _MIN_ECHO_COHERENCE
    if is_echo.all():
        return {}
    parents = np.where(is_echo, -1, mean_coherence).argmax(axis=1)
    return {int(echo): int(parents[echo]) for echo in np.flatnonzero(is_echo)}
