"""Choosing the background in which a steady sound is fitted: the stated one, or the likeliest.

The *background* is all the sound that is no source. A *kind* of background is a class, such as the
diffuse field, whose parameters are yet to be fitted. A kind's *evidence* says how strongly the
residual of some fitted sources favours that kind over white noise. A kind ``is_sound`` if it is
sound in the room, as opposed to noise in the channels. Sources are *counted* if the user did not
state their number.

The thresholds are heuristic choices, not derived values.

In shapes, B counts scenes and S sources.
"""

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

#: The value of an option that leaves the choice open.
AUTO = "auto"
#: The evidence above which a kind of background is clearly likelier than white noise.
CLEAR_EVIDENCE = 1
#: The evidence above which the sources are fitted in a kind, to see whether it then becomes clear.
_EVIDENCE_WORTH_TRYING = 0.5
#: The most sources in a quick fit. A higher count may only be compensating for a wrong background.
_FEW_SOURCES = 3
#: How many of a batch's first scenes are screened together for a background other than white noise.
_SCREENED_SCENES = 32
#: How many scenes, from all over the batch, then vote on that background.
_VOTING_SCENES = 5
#: The relative tolerance within which a recorded background's frequencies must match the data's.
_FREQUENCY_TOLERANCE = 2e-3
#: A position's three real unknowns, counted as complex ones.
_UNKNOWNS_PER_POSITION = 1.5

BackgroundKind = type[Background]
#: A function that gives a problem's (B, S, 3) positions in m.
Locate = Callable[[Problem], np.ndarray]


def as_background(given: Any, measurement: Measurement) -> BackgroundKind | Background | None:
    """Return the background that the user's option means.

    Args:
        given: "auto", the name of a kind, or a ``Measurement`` of the background alone.
        measurement: The data that the background is for.

    Returns:
        None for "auto", the kind for a name, or the recorded background at the data's bins and
        channels.
    """
    if isinstance(given, Measurement):
        return _recorded_background(given, measurement)
    if not isinstance(given, str) or given not in (AUTO, *BACKGROUNDS):
        raise InputError(
            f"there is no background {given!s:.40}; choose from {', '.join([AUTO, *BACKGROUNDS])}, "
            "or give a Measurement of the background alone"
        )
    return BACKGROUNDS.get(given)


def _at_bins_of(alone: Measurement, measurement: Measurement) -> Measurement:
    """Return the recording of a background ``alone``, analysed at a measurement's tone or band."""
    frequencies = measurement.frequencies
    if np.array_equal(alone.frequencies, frequencies):
        return alone

    # A single bin has no spacing, and is a tone.
    bin_spacing = np.diff(frequencies[:2]).sum()
    if isinstance(measurement._part, LowBands):
        (part,) = parts_of(alone, measurement._part)
    elif bin_spacing:
        lowest = float(frequencies[0] - bin_spacing / 2)
        highest = float(frequencies[-1] + bin_spacing / 2)
        (part,) = parts_of(alone, (lowest, highest))
    else:
        (part,) = parts_of(alone, float(frequencies[0]))
    return part


def _recorded_background(alone: Measurement, measurement: Measurement) -> Background:
    """Return a background that was recorded alone, at a measurement's bins and channels."""
    if alone._recording is not None and measurement._recording is not None:
        alone = _at_bins_of(alone, measurement)

    # Find the background's bin for each of the data's.
    bins = np.abs(alone.frequencies - measurement.frequencies[:, None]).argmin(axis=1)
    if not np.allclose(alone.frequencies[bins], measurement.frequencies, rtol=_FREQUENCY_TOLERANCE):
        raise InputError(
            "the background's recording has other frequencies than the data; give one that is as "
            "long and has the same sample rate, with the same --freq or --band"
        )

    # Find the background's channel for each of the data's.
    is_same_channel = alone.channels == measurement.channels[:, None]
    has_channel = is_same_channel.any(axis=1)
    if not has_channel.all():
        lacking = measurement.channels[~has_channel][0]
        raise InputError(
            f"the background's recording has no usable channel {lacking}; --exclude it"
        )
    channel_indices = is_same_channel.argmax(axis=1)
    return recording(alone.data[bins][..., channel_indices], alone.snapshots)


def fit_background_and_sources(
    white_problem: Problem,
    kind: BackgroundKind,
    start: np.ndarray,
    locate: Locate,
    has_diagonal: bool,
) -> tuple[Problem, np.ndarray]:
    """Estimate a background and the sources' positions alternately.

    Args:
        white_problem: The problem in white noise.
        kind: The kind of background to fit.
        start: The sources' positions in m with which the background is first fitted, (B, S, 3). S
            may be 0.
        locate: Gives the positions for the problem in a background.
        has_diagonal: Whether the diagonal of the cross-spectra is the measured one.

    Returns:
        The problem in the fitted background, and its positions in m, (B, S, 3).
    """
    # A background that depends on the sources is fitted again, once those are better known.
    rounds = 2 if kind.follows_sources else 1
    problem = None
    positions = start
    for _ in range(rounds):
        background = kind.fitted(white_problem.observed(positions, has_diagonal))
        if problem is None or background != problem.background:
            problem = white_problem.in_background(background)
            positions = locate(problem)
    assert problem is not None
    return problem, positions


def _quick_fits(white_problem: Problem) -> list[np.ndarray]:
    """Return the (1, S, 3) positions of two quick fits, with one source and with a few."""
    rough_problem = white_problem.with_leading_columns(_FEW_SOURCES)
    count = min(_FEW_SOURCES, most_sources(white_problem.channels // 2))
    fits_by_count = [np.zeros((1, 0, 3))]
    for _ in range(count):
        fits_by_count.append(grow(rough_problem, fits_by_count[-1]).positions)
    return [fits_by_count[1], fits_by_count[-1]]


def _look_like_sources(white_problem: Problem, positions: np.ndarray) -> bool:
    """Return whether counted (1, S, 3) positions are a few, and all inside the region.

    Any other count is likelier to be compensating for a background that is not white.
    """
    are_few = 0 < positions.shape[1] <= _FEW_SOURCES
    return are_few and not white_problem.site.region.pins(positions).any()


def _best_evidence(
    kind: BackgroundKind, white_problem: Problem, fits: list[np.ndarray], has_diagonal: bool
) -> float:
    """Return the highest evidence for a kind in the residual of any of the fits.

    Each fit is (1, S, 3) positions, and the first is the scene's own fit in white noise.
    """
    if kind.is_sound and not fits[0].size:
        # Sources fitted to mere noise leave a residual that can pass for a room's. So only the fit
        # without sources is used. The factor makes its evidence reach the threshold for trying only
        # where that evidence is already clear.
        observed = white_problem.observed(fits[0], has_diagonal)
        return kind.evidence(observed) * _EVIDENCE_WORTH_TRYING
    return max(kind.evidence(white_problem.observed(fit, has_diagonal)) for fit in fits)


def likeliest_background(
    white_problem: Problem, white_positions: np.ndarray, is_counted: bool, has_diagonal: bool
) -> tuple[Problem, np.ndarray] | None:
    """Look for a background of one scene that is clearly likelier than white noise.

    Args:
        white_problem: The scene's problem in white noise.
        white_positions: The positions in m that were fitted to that problem, (1, S, 3).
        is_counted: Whether their number was estimated, and not stated by the user.
        has_diagonal: Whether the diagonal of the cross-spectra is the measured one.

    Returns:
        The problem in that background, and the positions in m of the sources that are counted in
        it, (1, S, 3). It is None if white noise stays.
    """
    # A count in the wrong background finds no source, or far too many. Quick fits then stand in.
    fits = [white_positions]
    start = white_positions
    if is_counted and not _look_like_sources(white_problem, white_positions):
        one_source, few_sources = _quick_fits(white_problem)
        fits += [one_source, few_sources]
        start = one_source

    # Noise in the channels is tried before sound in the room, and then more evidence before less.
    evidence = {}
    for kind in BACKGROUNDS.values():
        evidence[kind] = _best_evidence(kind, white_problem, fits, has_diagonal)
    ranked_kinds = sorted(evidence, key=lambda kind: (kind.is_sound, -evidence[kind]))

    for kind in ranked_kinds:
        if not evidence[kind] > _EVIDENCE_WORTH_TRYING:
            continue

        # A source that a fit lacks can pass for reverberation. So the evidence is weighed again,
        # with all the sources that can be counted.
        problem, positions = fit_background_and_sources(
            white_problem, kind, start, count_and_fit, has_diagonal
        )

        # With few microphones, counting after whitening is weak, so count in white noise too.
        found_no_more = positions.shape[1] <= white_positions.shape[1]
        if not is_counted and found_no_more and white_problem.channels <= FEW_CHANNELS:
            counted_in_white = count_and_fit(white_problem)
            if _look_like_sources(white_problem, counted_in_white):
                positions = counted_in_white
        if kind.evidence(white_problem.observed(positions, has_diagonal)) > CLEAR_EVIDENCE:
            return problem, positions
    return None


def _wave_count(solution: Solution) -> int:
    """Return how many spherical waves one scene's sources have. Order n has (n + 1)² of them."""
    orders = solution.problem.site.orders(solution.positions[0])
    return int(((orders + 1) ** 2).sum())


def may_mimic_a_room(solution: Solution) -> bool:
    """Return whether directional sources have at least half as many waves as a room's field.

    Over an array of radius R, that field has about (kR + 1)² waves. So at a low frequency one
    multipole can pass for all of it.

    Args:
        solution: One scene's sources. Only a fit in white noise can mimic a room.
    """
    problem = solution.problem
    if not (problem.site.patterns and problem.background.is_default):
        return False
    kr = problem.wavenumbers.max() * problem.site.array.aperture / 2
    room_waves = (kr + 1) ** 2
    return bool(2 * _wave_count(solution) >= room_waves)


def _negative_log_likelihood(solution: Solution) -> float:
    """Return one scene's negative log-likelihood in nats per channel, up to a constant.

    The weights of the sources' waves are taken to be Gaussian, which gives each unknown a penalty.
    """
    problem = solution.problem
    cost = float(solution.cost[0])
    unknowns = _wave_count(solution) + _UNKNOWNS_PER_POSITION * solution.positions.shape[1]
    noise_variance = (cost + 1e-12) / max(problem.channels - unknowns, 1)

    # The penalty grows with the ratio of each unknown's explained energy to the noise.
    explained = max(1 - cost, 0)
    snr_per_unknown = explained / (max(unknowns, 1) * noise_variance)
    nats = unknowns * np.log1p(snr_per_unknown)

    # Undo the whitening and the data's scale, so that two backgrounds can be compared. Whitening by
    # W stands for a noise covariance whose determinant is |det W|⁻², which gives the factor 2.
    whitening = problem.background.whitening
    if whitening is not None:
        _, log_determinants = np.linalg.slogdet(whitening)
        nats -= 2 * log_determinants.mean()
    return float(np.log(noise_variance * problem.scene_norms[0] ** 2) + nats / problem.channels)


def room_is_likelier(monopoles: Solution, multipoles: Solution) -> bool:
    """Return whether monopoles in a room explain a scene better than directional sources do.

    Args:
        monopoles: The fit of monopoles in their likeliest background, which need not be a room.
        multipoles: The fit of directional sources to the same scene.
    """
    if not monopoles.problem.background.is_sound:
        return False
    return _negative_log_likelihood(monopoles) < _negative_log_likelihood(multipoles)


def likeliest_kind(white_problem: Problem, white_positions: np.ndarray) -> BackgroundKind | None:
    """Return the one kind of background for a whole batch, or None if white noise stays.

    Another kind is taken only if most of the scenes that vote are clearly not in white noise. It is
    then the kind that the first of those scenes chose.

    Args:
        white_problem: The batch's problem in white noise.
        white_positions: The positions in m that were fitted to that problem, (B, S, 3).
    """
    # A cheap look at the first scenes spares most batches the vote.
    screened = slice(_SCREENED_SCENES)
    observed = white_problem.scenes(screened).observed(white_positions[screened])
    if max(kind.evidence(observed) for kind in BACKGROUNDS.values()) <= CLEAR_EVIDENCE:
        return None

    # Each of a few scenes chooses its own background, and a majority must give up white noise.
    voters = np.unique(np.linspace(0, len(white_positions) - 1, _VOTING_SCENES).astype(int))
    votes = []
    for voter in voters:
        row = np.array([voter])
        likeliest = likeliest_background(
            white_problem.scenes(row), white_positions[row], is_counted=False, has_diagonal=True
        )
        if likeliest:
            problem, _ = likeliest
            votes.append(type(problem.background))
    return votes[0] if 2 * len(votes) > len(voters) else None
