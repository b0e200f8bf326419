"""Finding stationary sources over a whole spectrum, by least squares.

All sources are fitted to all frequencies together, each frequency with the same weight, so a source
that is found in one band need not be sought in the others. A further source is proposed at the
position that best fits the residual's strongest patterns, and is counted if it stands out in any
third octave. A bin's *patterns* are the principal components of its columns (snapshots or scaled
eigenvectors), and are not directivity patterns. A source's *gain* is the energy by which it lowers
the residual. An array's width *in radians* is its aperture times the wavenumber.

Shapes: F frequency bins, K columns, M microphones, S sources, N points.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.bins import Bins
from sfd_keras.models.cacg import CacgModel
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.models.mixture import TfObservations, mixture_at
from sfd_keras.solvers.cloud_fit import DEPTH_FACTORS
from sfd_keras.solvers.proposals import proposer
from sfd_keras.solvers.refine import MEDIUM_TOLERANCE, ROUGH_TOLERANCE, refine


@dataclass(frozen=True)
class SpectrumTuning:
    """What a further source must do in some third octave, and how far the search goes."""

    #: With no stated count, the search stops at this many sources.
    max_sources: int = 12
    #: The search also stops after this many sources in a row that do not count.
    max_failures: int = 2
    #: A source must gain more than this share of a band's energy.
    min_energy_share: float = 0.02
    #: A source must gain more than this share of what the other sources leave in that band.
    min_residual_share: float = 0.2
    #: A source must gain over this many times the share that a fixed field takes of white noise,
    #: but need not exceed ``_MAX_REQUIRED_SHARE``.
    over_chance: float = 8.0
    #: Beside other sources, gain counts only in bins where the array is at least this many radians
    #: wide.
    resolving_radians: float = 6.0
    #: A band has at least this many bins.
    min_bins: int = 3
    #: A band counts only if it has more than this share of all the sound.
    min_band_share: float = 1e-4
    #: The limit on the share of a source's gain in two channels. Above it, it only fits their
    #: faults.
    max_two_channel_share: float = 0.6
    #: The limit on the squared correlation between a source's steering vector and any other
    #: source's. Gain counts only in the bins where the correlation is below it.
    max_likeness: float = 0.6


TUNING = SpectrumTuning()

#: The upper limit on the required share of what the other sources leave, however few the channels.
_MAX_REQUIRED_SHARE = 0.7
#: The test for a gain that lies in two channels is applied only with more channels than this.
_FEW_CHANNELS_FOR_FAULTS = 8
#: With no stated count, the search needs this many channels for each source.
_CHANNELS_PER_SOURCE = 2
#: Beside directional sources, the search needs this many channels for each source.
_CHANNELS_PER_SOURCE_IF_DIRECTIONAL = 4
#: The last fit's tolerance, on a step's predicted gain as a share of the residual.
_FINAL_TOLERANCE = ROUGH_TOLERANCE / 100

#: The plane of the known sources is scanned too if a flat array is over this many radians wide at
#: the top of the octave that is searched.
_HIGH_RADIANS = 60.0
#: That plane is scanned out to this sine of the angle from the array's axis.
_WIDEST_SINE = 0.75
#: The number of beams across that plane is the array's width in radians divided by this.
_RADIANS_PER_BEAM = 1.8
#: The limit on the number of beams across that plane.
_MAX_BEAMS = 90
#: The plane is scanned in this many of the octave's bins, those with the most weight.
_SCANNED_BINS = 10


def _band_starts(k: np.ndarray) -> np.ndarray:
    """Return the first bin of each band, which is a third octave or else a run of enough bins."""
    starts = [0]
    for row in range(len(k) - TUNING.min_bins + 1):
        has_enough_bins = row - starts[-1] >= TUNING.min_bins
        if has_enough_bins and k[row] >= 2 ** (1 / 3) * k[starts[-1]]:
            starts.append(row)
    return np.array(starts)


def _residual(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Return the whitened (F, K, M) residual that (S, 3) sources leave of a single scene."""
    if not len(positions):
        return problem.data[0]
    _, residual = solve_amplitudes(problem.green(positions[None]), problem.data)
    return residual[0]


def _in_step_with_reflections(
    residual_problem: Problem, direct_site: ArrayModel, start: np.ndarray
) -> np.ndarray:
    """Return the (1, 3) position in m, near a start, whose reflections suit a residual best.

    The reflections fit at many distances, a cycle apart, and a refinement would stop at the
    nearest. So the direct sound gives the direction, and distances in that direction are tried,
    from half to twice the fitted one.

    Args:
        residual_problem: The residual as data, at the site that has the reflections.
        direct_site: The same site with only the direct sound.
        start: The (1, 3) proposed position in m.
    """
    direct_problem = replace(residual_problem, site=direct_site)
    place = direct_site.to_front(refine(direct_problem, start[None], ROUGH_TOLERANCE).positions[0])

    centre = direct_site.array.centre
    candidates = residual_problem.site.project(centre + DEPTH_FACTORS[:, None] * (place - centre))
    fields = unit(residual_problem.green(candidates[None])[0])
    gains = energy(residual_problem.data[0] @ fields.conj().mT, (0, 1))
    return candidates[gains.argmax(), None]


def _points_at_same_depth(site: ArrayModel, positions: np.ndarray, wavenumber: float) -> np.ndarray:
    """Return (N, 3) points, one for each beam, at the median depth of (S, 3) sources.

    The depth is the distance from a flat array. A machine's parts are assumed to lie at about one
    depth. A search of all space can miss a high-frequency source there, whose peak is narrow and
    whose side lobes are many.
    """
    array = site.array
    depth = np.median(np.abs((positions - array.centre) @ site.front))

    # Beams are evenly spaced in the sine of their angle from the array's axis.
    beam_count = min(int(wavenumber * array.aperture / _RADIANS_PER_BEAM) + 2, _MAX_BEAMS)
    steps = np.linspace(-_WIDEST_SINE, _WIDEST_SINE, beam_count)
    sines = np.stack(np.meshgrid(steps, steps), axis=2)
    sines = sines[energy(sines) <= _WIDEST_SINE**2]

    # Follow each beam to the plane at that depth.
    tangents = sines / np.sqrt(1 - energy(sines))[:, None]
    points = array.centre + depth * (site.front + tangents @ array.axes[:2])
    # Keep the points that are in the region and clear of any wall or body.
    return points[site.holds(points)]


def _best_match(
    site: ArrayModel, wavenumbers: np.ndarray, patterns: Bins, points: np.ndarray
) -> np.ndarray:
    """Return the one of (N, 3) points, as (1, 3), whose field is most like some bins' patterns."""
    rows = np.argsort(-patterns.weights[:, 0])[:_SCANNED_BINS]
    fields = unit(site.green(points, wavenumbers[rows], np.complex64))
    likeness = np.abs(fields @ patterns.spectra[rows].conj().mT)[..., 0] ** 2
    scores = patterns.weights[rows, 0] @ likeness
    return points[scores.argmax(), None]


def _strongest_patterns(problem: Problem, positions: np.ndarray) -> tuple[Bins, np.ndarray]:
    """Return the strongest pattern that (S, 3) sources leave in each bin, and where to search.

    Returns:
        The patterns as one time-frequency bin at each frequency, with weights of at most 1, and
        the indices of the frequencies in the octave that has the most weight.
    """
    k = problem.wavenumbers
    residual = problem.background.colour(_residual(problem, positions))
    powers, vectors = np.linalg.eigh(residual @ residual.conj().mT)
    strongest = powers[:, -1]
    patterns = unit(vectors[:, None, :, -1].conj() @ residual).astype(np.complex64)  # (F, 1, M)

    # A pattern gets much weight if it is far stronger than the next one, if the array resolves its
    # frequency, and if it is a large part of its bin.
    lead = 1 - powers[:, :-1].max(axis=1, initial=0) / (strongest + 1e-300)
    resolution = np.minimum(k * problem.site.array.aperture / TUNING.resolving_radians, 1)
    data_energy = energy(problem.background.colour(problem.data[0]), (1, 2))
    bin_energy = np.maximum(data_energy, powers.sum(axis=1)) + 1e-300
    weights = lead * resolution * strongest / bin_energy

    # A source may sound in one band only, so it is sought in the octave with the most weight.
    is_in_octave = np.abs(np.log2(k[:, None] / k)) <= 0.5
    best_octave = (is_in_octave @ weights**2).argmax()
    octave_rows = np.flatnonzero(is_in_octave[best_octave])

    weights /= weights.max() + 1e-300
    hertz = k * problem.site.speed_of_sound / (2 * np.pi)
    times = np.zeros((len(hertz), 1))
    return Bins(hertz, patterns, weights[:, None].astype(np.float32), times), octave_rows


def _proposed(problem: Problem, cacg: CacgModel, positions: np.ndarray) -> np.ndarray:
    """Return the (1, 3) position in m that best fits the residual of (S, 3) sources."""
    # Search for the patterns as for the first source of a mixture.
    patterns, rows = _strongest_patterns(problem, positions)
    octave_patterns = patterns.rows(rows)
    observations = TfObservations.create(cacg.part(rows), octave_patterns)
    no_sources = mixture_at(observations, positions[:0])
    start = proposer(observations)(no_sources)

    # At a high frequency, that start competes with the plane of the known sources.
    array = problem.site.array
    wavenumbers = problem.wavenumbers[rows]
    highest_k = wavenumbers.max()
    is_high = highest_k * array.aperture > _HIGH_RADIANS
    if len(positions) and is_high and array.dimensions == 2:
        plane = _points_at_same_depth(problem.site, positions, highest_k)
        start = _best_match(cacg.site, wavenumbers, octave_patterns, np.vstack([start, plane]))

    # The search used only the direct sound. If the site has reflections too, they give the range.
    if cacg.site.propagation == problem.site.propagation:
        return start
    residual_problem = problem.with_data(_residual(problem, positions)[None])
    octave_problem = residual_problem.at_bins(rows, problem.data.shape[2])
    return _in_step_with_reflections(octave_problem, cacg.site, start)


def _mends_only_two_channels(gain_by_channel: np.ndarray) -> bool:
    """Return whether most of a source's (M,) gain lies in two channels, of many."""
    ascending = np.sort(gain_by_channel)
    is_local = ascending[-2:].sum() > TUNING.max_two_channel_share * ascending.sum()
    return is_local and len(gain_by_channel) > _FEW_CHANNELS_FOR_FAULTS


def _stands_out_in_a_band(
    problem: Problem, power: np.ndarray, positions: np.ndarray, index: int
) -> bool:
    """Return whether one source gains enough, in some third octave, to count.

    Args:
        problem: One scene's data, and its site.
        power: The (F,) power of each bin before it was scaled, in any unit.
        positions: All (S, 3) sources in m.
        index: Which of them is judged.
    """
    k = problem.wavenumbers
    others = np.delete(positions, index, axis=0)
    fields = unit(problem.green(positions[None])[0])
    other_fields = np.delete(fields, index, axis=1)
    likeness = np.abs(other_fields.conj() @ fields[:, index, :, None])[..., 0] ** 2

    # Compare the residual's (F, M) energy without the source and with it.
    energy_without = energy(_residual(problem, others), 1)
    energy_with = energy(_residual(problem, positions), 1)
    if _mends_only_two_channels((energy_without - energy_with).sum(axis=0)):
        return False
    unexplained = energy_without.sum(axis=1)
    gain = unexplained - energy_with.sum(axis=1)

    # The gain counts only in the bins in which the array can resolve the source from the others.
    is_wide_enough = k * problem.site.array.aperture >= TUNING.resolving_radians
    is_resolved = is_wide_enough | (len(positions) == 1)
    is_distinct = likeness.max(axis=1, initial=0) < TUNING.max_likeness
    gain = gain * is_resolved * is_distinct

    # Add the bins up in bands.
    bin_energy = energy(problem.data[0], (1, 2))
    by_band = np.add.reduceat([gain, unexplained, bin_energy, power], _band_starts(k), axis=1)
    band_gain, band_unexplained, band_energy, band_power = by_band

    # The fewer channels are spare, the more of the residual any field takes by chance.
    spare_channels = max(problem.channels - len(others), 1)
    required_share = max(TUNING.min_residual_share, TUNING.over_chance / spare_channels)
    required_share = min(required_share, _MAX_REQUIRED_SHARE)
    is_strong = band_gain > TUNING.min_energy_share * band_energy
    beats_chance = band_gain > required_share * band_unexplained
    is_audible = band_power > TUNING.min_band_share * power.sum()
    return bool((is_strong & beats_chance & is_audible).any())


def hidden_sources(
    problem: Problem, cacg: CacgModel, power: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Return the (N, 3) further sources in m that the misfit of directional ones had hidden.

    Args:
        problem: One scene's data, whose array model includes each source's directivity.
        cacg: The mixture's model of the direct sound, at the problem's frequencies.
        power: The (F,) power of each bin before it was scaled, in any unit.
        known: The (S, 3) sources so far in m, which do not move.
    """
    max_sources = min(TUNING.max_sources, problem.channels // _CHANNELS_PER_SOURCE_IF_DIRECTIONAL)
    positions = known
    while len(positions) < max_sources:
        # A directional source's pattern is keyed by its exact centre, so refine only the new
        # source.
        residual = problem.background.colour(_residual(problem, positions))
        residual_problem = problem.with_data(residual[None])
        start = _proposed(problem, cacg, positions)
        new_source = refine(
            residual_problem.with_leading_columns(1), start[None], ROUGH_TOLERANCE
        ).positions[0]

        trial = np.vstack([positions, new_source])
        if not _stands_out_in_a_band(problem, power, trial, len(positions)):
            break
        positions = trial
    return problem.site.to_front(positions[len(known) :])


def _has_failed_too_often(does_count: list[bool]) -> bool:
    """Return whether the last few sources that were tried have all failed to count."""
    # The leading True keeps the search going until ``max_failures`` sources have been tried.
    recent = [True, *does_count][-TUNING.max_failures :]
    return not any(recent)


def with_further_sources(
    problem: Problem, cacg: CacgModel, power: np.ndarray, known: np.ndarray, wanted: int | None
) -> np.ndarray:
    """Return the known sources and then any further ones, all refined together, as (S, 3) in m.

    Args:
        problem: One scene's data, and its site.
        cacg: The mixture's model of the direct sound, at the problem's frequencies.
        power: The (F,) power of each bin before it was scaled, in any unit.
        known: The (N, 3) sources so far in m, which are all kept. N may be 0.
        wanted: The stated number of sources in all, or None to add only those that stand out.
    """
    positions = known
    if len(known):
        positions = refine(problem, known[None], MEDIUM_TOLERANCE).positions[0]
    does_count = [True] * len(known)

    max_sources = wanted or min(TUNING.max_sources, problem.channels // _CHANNELS_PER_SOURCE)
    while len(positions) < max_sources and (wanted or not _has_failed_too_often(does_count)):
        start = np.vstack([positions, _proposed(problem, cacg, positions)])
        trial = refine(problem, start[None], ROUGH_TOLERANCE).positions[0]
        if wanted or _stands_out_in_a_band(problem, power, trial, len(positions)):
            positions = trial
            does_count.append(True)
        else:
            # The source stays where it was proposed for now, so that the next search looks
            # elsewhere.
            positions = start
            does_count.append(False)

    # Drop the sources that did not count, and refine the others without them.
    positions = positions[np.array(does_count, bool)]
    if not len(positions):
        return positions
    fit = refine(problem, positions[None], _FINAL_TOLERANCE)
    return problem.site.to_front(fit.positions[0])
