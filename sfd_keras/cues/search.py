"""Proposing *places*: candidate source positions, among which the networks later choose.

Each time-frequency bin that ``sampling.py`` has drawn *votes* for the places whose steering vectors
it matches, as ``voting.py`` describes. Places are picked greedily from a coarse grid, each for its
*gain*: the votes that it adds to those of the earlier picks. Each pick then *climbs*, by a local
ascent, to a peak of its gain. Eight are kept. For a very wide array, the spectra of the onset
envelopes vote in the same search.

Before that, a small array that is no line is tried at four sizes, from 0.87 to 1.3 times the stated
one.

A place's *pattern* is its path lengths to the M microphones, less their mean and over √M. The
distance between two places is that between their patterns, which is the RMS path difference in m.
It is often counted in *units of resolution*. That unit is a radian of phase at the highest
frequency, but is kept between 1/135 and 1/20 of the array's radius. The constants are empirical.

In shapes, P counts the places that are picked, N those that they are picked from, R the
frequencies that vote and K the bins at each.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from sfd_keras.cues.ops import Tensor
from sfd_keras.cues.sampling import WeightedBins
from sfd_keras.cues.site import Site
from sfd_keras.cues.voting import Ballot, Voters

#: The number of places that are proposed.
PROPOSALS = 8
#: The number of places that are picked from the grid. It is larger, since some climb to one peak.
_GRID_PICKS = 11
#: The number of those picks that climb before the others are picked.
_FIRST_PICKS = 3
#: The bonus, as a share of all votes, for a place that another search has found. That search has
#: evidence which these bins lack.
_OTHER_SEARCH_BONUS = 0.01

#: The lower limit on the unit of resolution, as a share of the array's radius.
_FINEST_RESOLUTION = 1 / 135
#: The upper limit on the unit of resolution, as a share of the array's radius.
_COARSEST_RESOLUTION = 1 / 20
#: The least distance between two picks, in radii of the array. The smaller of this and the next is
#: used. A closer place is picked only if no other is left, or if it was settled in advance.
_APART_RADII = 0.09
#: The least distance between two picks, in units of resolution.
_APART_UNITS = 2.0

#: The grid has this times (kR)² places, for the highest wavenumber k and the array's radius R.
_GRID_DENSITY = 2.0
#: A line array resolves fewer places, and its grid has this share of them.
_LINE_SHARE = 0.2
#: The grid has at least this many places.
_SMALLEST_GRID = 400
#: The grid has at most this many places.
_LARGEST_GRID = 4000
#: The budget of steering vectors, places times frequencies, which limits the grid's frequencies.
_GRID_BUDGET = 110_000
#: A cell of the grid is about this many radii wide, over the cube root of the number of places.
_CELL_RADII = 0.8
#: A place is a bin's *favourite* if it gets more than this share of the bin's highest vote.
_FAVOURITE_SHARE = 0.8
#: The number of grid places, those that are most often favourites, among which picks are made.
_SHORTLIST = 300

#: A place climbs in at least this many rounds.
_FEWEST_ROUNDS = 3
#: A place climbs in at most this many rounds.
_MOST_ROUNDS = 5
#: A proposal's last round takes steps of this many units of resolution.
_LAST_STEP_UNITS = 0.6
#: The points of the finite-difference *stencil*: a place, and a step either way along its three
#: axes.
_STENCIL_POINTS = 7
#: The damping of a climb: this share of a place's gain is added to the gain's curvature.
_FLAT_SLOPE_SHARE = 1e-3
#: This is added to the curvature of a place's gain, so that a place without votes stays put.
_CURVATURE_FLOOR = 1e-9

#: The factors on the array's size that are tried. The first is the stated size.
SCALES = (1.0, 0.87, 1.14, 1.3)
#: The limit on kR, in radians, under which the factors are tried. The smallest grid resolves such
#: an array.
_WIDEST_RESCALED = 22.0
#: The number of places that a *rough* search picks. It serves to compare sizes and propagations.
_ROUGH_PICKS = 3
#: The rough search picks with one frequency, the most heavily weighted, of each group of this many.
_PICKING_THINNING = 4
#: The size of those groups for the rough search's climbs.
_CLIMBING_THINNING = 2
#: The relative margin by which a factor must win more votes than the stated size, for each unit
#: that the factor differs from 1.
_HANDICAP_PER_SCALE = 0.33
#: The lower limit on that margin, since chance alone gives about this much.
_LEAST_HANDICAP = 0.05


def resolution(site: Site, top: Tensor) -> Tensor:
    """Return the unit of resolution in m, by which differences between patterns are measured.

    Args:
        site: The array. Its radius bounds the unit.
        top: The highest frequency that is analysed, in Hz.
    """
    radian = 1 / site.wavenumbers(top)
    finest = _FINEST_RESOLUTION * site.radius
    coarsest = _COARSEST_RESOLUTION * site.radius
    return site.ops.clip(radian, finest, coarsest)


def _least_distance(site: Site, top: Tensor) -> Tensor:
    """Return how far apart two picks' patterns should be in m, for sound up to ``top`` Hz."""
    return site.ops.minimum(_APART_RADII * site.radius, _APART_UNITS * resolution(site, top))


def _cell_width(site: Site, grid_size: Tensor) -> Tensor:
    """Return about how wide a cell is in m, in a grid of ``grid_size`` places."""
    return _CELL_RADII * site.radius / grid_size ** (1 / 3)


class Proposals(NamedTuple):
    """P places, in the order in which they were picked."""

    places: Tensor  #: Their positions in m from the array's centre, (P, 3).
    votes: Tensor  #: The share of the votes that each wins alone, (P,).
    gains: Tensor  #: The share that each adds to those before it, (P,).


class _GreedyChoice(NamedTuple):
    """The state of a greedy choice among a ballot's N places."""

    indices: Tensor  #: The places that have been picked so far.
    gains: Tensor  #: What each of them has added to those before it.
    best_votes: Tensor  #: Each bin's highest vote for any pick but the last, (R, K, 1).
    #: The number of those picks that each place is close to, less its bonus, (N,).
    penalties: Tensor


def _pick(
    voters: Voters,
    ballot: Ballot,
    count: int,
    least_distance: Tensor,
    settled: int = 0,
    bonus: Tensor = 0.0,
) -> tuple[Tensor, Tensor]:
    """Pick some of a ballot's places greedily, each for what it adds to those before it.

    Args:
        voters: The bins that have voted.
        ballot: Their votes for N places.
        count: How many places are picked, P.
        least_distance: A place comes last if its pattern is closer than this to a pick's, in m.
        settled: How many places at the ballot's start are picked first, whatever they gain.
        bonus: Votes that each place is given for the choice alone, (N,). They do not count for
            the first pick.

    Returns:
        The picks' indices in the ballot, (P,), and their gains, (P,).
    """
    ops = voters.site.ops
    patterns = voters.site.delay_pattern(ballot.places)
    tallies = voters.tally(ballot.votes)

    def pick_next(so_far: _GreedyChoice, index: Tensor) -> _GreedyChoice:
        # Update each bin's highest vote with its vote for the latest pick.
        last = so_far.indices[-1]
        votes_for_last = ops.take(ballot.votes, last, 2)[..., None]
        best_votes = ops.maximum(so_far.best_votes, votes_for_last)

        # That pick's neighbours now come last, since a penalty of 1 outweighs all the votes.
        offsets = patterns - ops.take(patterns, last, 0)
        squared_distances = ops.total(offsets * offsets)[:, 0]
        is_neighbour = squared_distances < least_distance * least_distance
        penalties = so_far.penalties + ops.single(is_neighbour)

        # Pick the next settled place if there is one, and otherwise the place that gains most.
        rivals = ops.take(ballot.steering, so_far.indices, 1)
        gains = voters.gains(ballot, best_votes, rivals, ops.single(1))
        number = index + 1
        picked = ops.where(number < settled, number, ops.argmax(gains - penalties))[None]
        return _GreedyChoice(
            indices=ops.concatenate([so_far.indices, picked], 0),
            gains=ops.concatenate([so_far.gains, ops.take(gains, picked, 0)], 0),
            best_votes=best_votes,
            penalties=penalties,
        )

    # The first pick is the ballot's first place if that is settled, or else that with most votes.
    is_free = 0 if settled else 1
    first = (ops.argmax(tallies) * is_free)[None]
    start = _GreedyChoice(
        indices=first,
        gains=ops.take(tallies, first, 0),
        best_votes=0 * ballot.votes[..., :1],
        penalties=0 * tallies - bonus,
    )
    choice = ops.fold(pick_next, start, count - 1)

    # A traced loop forgets the lengths of its arrays, so they are stated again.
    return ops.reshape(choice.indices, [count]), ops.reshape(choice.gains, [count])


def _stencil_gains(voters: Voters, ballot: Ballot, count: Tensor, step: Tensor) -> Tensor:
    """Return what each point of each place's stencil adds to the places before it, (P, 7).

    Args:
        voters: The bins that have voted.
        ballot: Their votes for 7·P points: the P places, and then the same in six shifts.
        count: The number of places, P.
        step: The length of a shift in m.
    """
    ops = voters.site.ops

    # The rivals of a place are the places before it.
    order = ops.arange(count)
    is_earlier = ops.single(order < order[:, None])
    rivals = ballot.steering[:, :count]

    # Find each bin's highest vote for any rival of each place, (R, K, P). The product's axes are
    # (rival, place, R, K).
    votes_by_place = ops.transpose(ballot.votes[..., :count], (2, 0, 1))
    is_rival_of = ops.matrix_transpose(is_earlier)[..., None, None]
    rival_votes = ops.max(votes_by_place[:, None] * is_rival_of, axis=0)
    rival_votes = ops.transpose(rival_votes, (1, 2, 0))

    # All points of a stencil have the rivals of its place. ``blurred`` takes weight from the waves
    # that are too short for the step.
    rival_votes = ops.concatenate(_STENCIL_POINTS * [rival_votes], 2)
    is_rival = ops.concatenate(_STENCIL_POINTS * [is_earlier], 0)
    gains = voters.blurred(step).gains(ballot, rival_votes, rivals, is_rival)
    return ops.matrix_transpose(ops.reshape(ops.double(gains), (_STENCIL_POINTS, count)))


def _climbed(voters: Voters, places: Tensor, step: Tensor) -> Tensor:
    """Return (P, 3) places moved towards their peaks, by at most ``step`` m along each axis."""
    site = voters.site
    ops = site.ops

    # Count the votes at each place, and a step to either side along each of its axes. The steps are
    # in the coordinates of ``chart.py``, which ``site.at`` turns into positions within the region.
    axes = site.local_axes(places, step, step).steps
    start = site.chart.coordinates(places)
    no_shift = 0 * axes[:, :1]
    shifts = ops.transpose(ops.concatenate([no_shift, axes, -axes], 1), (1, 0, 2))
    stencils = site.at(ops.reshape(start + shifts, (-1, 3)))
    gains = _stencil_gains(voters, voters.ballot(stencils), ops.size(places), step)
    at_place = gains[:, :1]
    ahead = gains[:, 1:4]
    behind = gains[:, 4:]

    # Move to the top of the parabola along each axis, or one step uphill if the top is farther.
    slope = (ahead - behind) / 2
    curvature = 2 * at_place - ahead - behind
    curvature = ops.maximum(curvature, ops.abs(slope))
    moves = slope / (curvature + _FLAT_SLOPE_SHARE * at_place + _CURVATURE_FLOOR)
    return site.at(start + (moves[:, None] @ axes)[:, 0])


def at_peaks(voters: Voters, places: Tensor, first_step: Tensor, last_step: Tensor) -> Tensor:
    """Return places after they have climbed to peaks of the votes, (P, 3) in m from the centre.

    Args:
        voters: The bins that vote.
        places: Where the climbs start, (P, 3) in m from the array's centre. Each place climbs on
            what it adds to those before it.
        first_step: The change of the pattern in m by which the first round steps.
        last_step: The same for the last round.
    """
    ops = voters.site.ops

    # The step shrinks by one factor in each round, which is near a half if the rounds allow it.
    halvings = ops.log(first_step / last_step) / math.log(2)
    rounds = ops.clip(ops.round(halvings) + 1, _FEWEST_ROUNDS, _MOST_ROUNDS)
    shrinking = 0.5 ** (halvings / (rounds - 1))

    def climb(places: Tensor, index: Tensor) -> Tensor:
        step = first_step * shrinking ** ops.double(index)
        return _climbed(voters, places, step)

    return ops.fold(climb, places, ops.nearest_int(rounds))


def _grid_size(site: Site, top: Tensor) -> Tensor:
    """Return how many places the grid has for sound up to ``top`` Hz, in float64."""
    ops = site.ops
    size = _GRID_DENSITY * (site.wavenumbers(top) * site.radius) ** 2
    is_line = site.chart.dimensions < 2
    size = size * ops.where(is_line, ops.double(_LINE_SHARE), ops.double(1))
    return ops.clip(size, _SMALLEST_GRID, _LARGEST_GRID)


def _shortlist(voters: Voters, grid: Ballot) -> Ballot:
    """Return the ballot for those places of a grid that are most often some bin's favourites."""
    ops = voters.site.ops
    highest_votes = ops.max(grid.votes, axis=2, keepdims=True)
    favour = voters.tally(ops.maximum(grid.votes - _FAVOURITE_SHARE * highest_votes, 0.0))
    return grid.with_places(ops, ops.largest(favour, _SHORTLIST))


def propose(site: Site, drawn: WeightedBins, top: Tensor, others: Tensor = None) -> Proposals:
    """Return the ``PROPOSALS`` places that the networks are to judge.

    Args:
        site: The array in its surroundings.
        drawn: The bins that vote.
        top: The highest frequency that is analysed, in Hz.
        others: Places that other searches have found, (N, 3) in m from the array's centre. They
            compete with this search's places in the last choice.
    """
    ops = site.ops
    voters = Voters.of(site, drawn)
    least_distance = _least_distance(site, top)

    # Count votes on a grid, at the frequencies that weigh most among those that it resolves.
    grid_size = _grid_size(site, top)
    cell = _cell_width(site, grid_size)
    coarse_voters = voters.blurred(cell).heaviest(ops.nearest_int(_GRID_BUDGET / grid_size))
    grid = coarse_voters.ballot(site.grid(ops.nearest_int(grid_size)))
    grid = _shortlist(coarse_voters, grid)

    # The strongest places climb first, so that points on the flanks of their peaks gain little.
    last_step = _LAST_STEP_UNITS * resolution(site, top)
    picks, _ = _pick(coarse_voters, grid, _FIRST_PICKS, least_distance)
    first_peaks = at_peaks(voters, ops.take(grid.places, picks, 0), cell, last_step)

    # Pick the rest with those peaks as the first picks, and let them all climb.
    grid = coarse_voters.ballot(first_peaks).joined(ops, grid)
    picks, _ = _pick(coarse_voters, grid, _GRID_PICKS, least_distance, settled=_FIRST_PICKS)
    places = at_peaks(voters, ops.take(grid.places, picks, 0), cell, last_step)

    # The other searches' places join them.
    bonus = 0.0
    if others is not None:
        places = ops.concatenate([places, others], 0)
        is_other = ops.arange(ops.size(places)) >= _GRID_PICKS
        bonus = _OTHER_SEARCH_BONUS * ops.single(is_other)

    # Some have climbed to the same peak, so pick again, with all the voters.
    ballot = voters.ballot(places)
    picks, gains = _pick(voters, ballot, PROPOSALS, least_distance, bonus=bonus)
    tallies = voters.tally(ballot.votes)
    return Proposals(ops.take(places, picks, 0), ops.take(tallies, picks, 0), gains)


def _rough_picks(voters: Voters, top: Tensor) -> Tensor:
    """Return the best few places of the smallest grid, (P, 3) in m, for sound up to ``top`` Hz."""
    site = voters.site
    coarse_voters = voters.thinned(_PICKING_THINNING).blurred(_cell_width(site, _SMALLEST_GRID))
    grid = coarse_voters.ballot(site.grid(_SMALLEST_GRID))
    picks, _ = _pick(coarse_voters, grid, _ROUGH_PICKS, _least_distance(site, top))
    return site.ops.take(grid.places, picks, 0)


def _rough_climb(voters: Voters, starts: Tensor, top: Tensor) -> dict[str, Tensor]:
    """Return the ``places`` to which a few climb, and the share of the ``votes`` that they win.

    A grid alone would favour whichever site happens to have a point at the peak.
    """
    site = voters.site
    ops = site.ops
    climbers = voters.thinned(_CLIMBING_THINNING)
    places = at_peaks(climbers, starts, _cell_width(site, _SMALLEST_GRID), resolution(site, top))
    _, gains = _pick(climbers, climbers.ballot(places), _ROUGH_PICKS, _least_distance(site, top))
    return {"places": places, "votes": ops.double(ops.sum(gains))}


def rough_votes(site: Site, drawn: WeightedBins, top: Tensor) -> Tensor:
    """Return the share of the votes that a few places win, by which sites can be compared.

    Args:
        site: The array with the propagation that is being tested.
        drawn: The bins that vote.
        top: The highest frequency that is analysed, in Hz.
    """
    voters = Voters.of(site, drawn)
    starts = _rough_picks(voters, top)
    return _rough_climb(voters, starts, top)["votes"]


def likeliest_scale(site: Site, drawn: WeightedBins, top: Tensor) -> Tensor:
    """Return the factor on the geometry under which a few places win clearly most votes.

    The stated geometry may be too small, and a solid body that carries the microphones lengthens
    the paths around it. The factor is 1 for an array that is many wavelengths wide. It is also 1
    for a line array, for which a change of scale looks like a change of the source's angle.

    Args:
        site: The array at its stated size.
        drawn: The bins that vote.
        top: The highest frequency that is analysed, in Hz.
    """
    ops = site.ops
    scales = ops.double(SCALES)

    def stated_scale() -> Tensor:
        return ops.double(1)

    def best_scale() -> Tensor:
        voters = Voters.of(site, drawn)

        # Enlarging the array changes the phases as raising the wavenumbers would.
        def try_scale(index: Tensor) -> dict[str, Tensor]:
            wavenumbers = voters.wavenumbers * ops.take(scales, index, 0)
            scaled_voters = replace(voters, wavenumbers=wavenumbers)
            return _rough_climb(scaled_voters, _rough_picks(scaled_voters, top), top)

        trials = ops.stack_results(try_scale, len(SCALES))

        # The farther a factor is from 1, the more clearly it has to win.
        handicaps = ops.maximum(_HANDICAP_PER_SCALE * ops.abs(scales - 1), _LEAST_HANDICAP)
        scores = trials["votes"] / (1 + handicaps * ops.double(scales != 1))
        best = ops.argmax(scores)

        # The best factor may only have found better places, so try those at the stated size too.
        def after_second_trial() -> Tensor:
            best_places = ops.take(trials["places"], best, 0)
            stated_votes = _rough_climb(voters, best_places, top)["votes"]
            is_clear = ops.take(scores, best, 0) > stated_votes
            return ops.where(is_clear, ops.take(scales, best, 0), ops.double(1))

        return ops.choose(best > 0, after_second_trial, stated_scale)

    is_small = site.wavenumbers(top) * site.radius < _WIDEST_RESCALED
    is_no_line = site.chart.dimensions > 1
    return ops.choose(is_small & is_no_line, best_scale, stated_scale)
