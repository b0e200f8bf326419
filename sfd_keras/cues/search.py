"""Proposing places: more of them than there are sources, and with no judgement.

Each bin votes for a place with a power of its likeness to it. Places are picked greedily from a
coarse grid, so that a bin counts only for what it adds to the places before. Each then climbs to
its peak. The sound's own bins and a spread array's envelopes vote in the same search.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from sfd_keras.cues.ops import Tensor
from sfd_keras.cues.sampling import Drawn
from sfd_keras.cues.site import Site
from sfd_keras.cues.voting import Ballot, Voters

#: So many places are proposed, of so many that are picked from the grid, so many of those first.
PROPOSALS, _PICKS, _FIRST_PICKS = 8, 11, 3
#: The grid has so many places for each square radian of the array's radius, within these limits.
_GRID_DENSITY, _SMALLEST_GRID, _LARGEST_GRID = 2.0, 400, 4000
#: A line tells fewer places apart, and has this share of them.
_LINE_SHARE = 0.2
#: The grid is searched at as many frequencies as make so many steering vectors.
_GRID_BUDGET = 110_000
#: A cell of the grid is about this many radii wide, over the cube root of the number of places.
_CELL = 0.8
#: Places are picked among so many of the grid's best.
_SHORTLIST = 300
#: A place is a bin's favourite if it gets this share of the bin's highest vote.
_NEARLY = 0.8
#: Two proposals differ by this share of the radius, or by so many units of resolution if less.
_APART_RADII, _APART_UNITS = 0.09, 2.0
#: Another search hears what these bins do not, so its places get this share of the votes more.
_FAVOUR = 0.01
#: A place climbs in so many rounds, the last of which takes steps of so many units of resolution.
_FEWEST_ROUNDS, _MOST_ROUNDS, _LAST_STEP = 3, 5, 0.6
#: A slope of less than this share of a place's votes hardly moves it.
_FLAT = 1e-3
#: The unit of resolution is a radian at the highest frequency, within these shares of the radius.
_FINEST, _COARSEST = 1 / 135, 1 / 20
#: The factors on the geometry that are tried. The first is the stated one.
SCALES = (1.0, 0.87, 1.14, 1.3)
#: Scales and sites are compared by the votes that so many places win.
_FEW_PICKS = 3
#: Those are picked at the heaviest one in so many frequencies, and climb at one in so many.
_PICKING_STEP, _CLIMBING_STEP = 4, 2
#: A factor must win more by this share of its distance from 1, and by more than chance would give.
_CLEARLY_MORE, _SCALE_NOISE = 0.33, 0.05
#: They are tried where the array's radius is at most so many radians, which a small grid resolves.
_WIDEST_RESCALED = 22.0


def resolution(site: Site, top: Tensor) -> Tensor:
    """Return the length in m by which patterns are measured, for sound up to ``top`` Hz."""
    return site.ops.clip(1 / site.wavenumbers(top), _FINEST * site.radius, _COARSEST * site.radius)


class Proposals(NamedTuple):
    """P places, in the order in which they were picked."""

    places: Tensor  #: (P, 3) in m from the array's centre.
    votes: Tensor  #: (P,) the share of the votes that each wins alone.
    gains: Tensor  #: (P,) the share that each adds to those before it.


class _Picked(NamedTuple):
    """The state of a greedy choice among a ballot's N places."""

    indices: Tensor
    gains: Tensor  #: What each pick has added to those before it.
    won: Tensor  #: (R, K, 1) each bin's highest vote for any pick but the last.
    penalties: Tensor  #: (N,) how many of those picks each place is close to.


def _pick(
    voters: Voters,
    ballot: Ballot,
    count: int,
    apart: Tensor,
    settled: int = 0,
    favour: Tensor = 0.0,
) -> tuple[Tensor, Tensor]:
    """Return the indices of so many of a ballot's places, picked greedily, and what each gains.

    Args:
        voters: Those that have voted.
        ballot: Their votes.
        count: How many places are picked.
        apart: A place whose pattern is closer than this in m to a pick's comes last.
        settled: So many of the ballot's first places are picked in any case.
        favour: (N,) votes that each place is given for the choice alone.
    """
    ops = voters.site.ops
    patterns = voters.site.pattern(ballot.places)
    tallies = voters.tally(ballot.votes)

    def pick_next(so_far: _Picked, index: Tensor) -> _Picked:
        # The last pick takes its bins, and its neighbours come last from now on.
        last = so_far.indices[-1]
        won = ops.maximum(so_far.won, ops.take(ballot.votes, last, 2)[..., None])
        gaps = patterns - ops.take(patterns, last, 0)
        penalties = so_far.penalties + ops.single(ops.total(gaps * gaps)[:, 0] < apart * apart)

        rivals = ops.take(ballot.steering, so_far.indices, 1)
        gains = voters.gains(ballot, won, rivals, ops.single(1))
        best = ops.where(index + 1 < settled, index + 1, ops.argmax(gains - penalties))[None]
        indices = ops.concatenate([so_far.indices, best], 0)
        return _Picked(
            indices, ops.concatenate([so_far.gains, ops.take(gains, best, 0)], 0), won, penalties
        )

    first = (ops.argmax(tallies) * (0 if settled else 1))[None]
    start = _Picked(
        first, ops.take(tallies, first, 0), 0 * ballot.votes[..., :1], 0 * tallies - favour
    )
    picked = ops.fold(pick_next, start, count - 1)
    return ops.reshape(picked.indices, [count]), ops.reshape(picked.gains, [count])


def _climbed(voters: Voters, places: Tensor, step: Tensor) -> Tensor:
    """Return (P, 3) places after one move towards their peaks, of about a step in m at most."""
    site = voters.site
    ops = site.ops
    count = ops.size(places)

    # Count the votes at each place, and a step to either side along each of its axes.
    axes = site.local_axes(places, step, step).steps
    start = site.chart.coordinates(places)
    offsets = ops.transpose(ops.concatenate([0 * axes[:, :1], axes, -axes], 1), (1, 0, 2))
    ballot = voters.ballot(site.at(ops.reshape(start + offsets, (-1, 3))))

    # A place gains only what it adds to the places before it.
    order = ops.arange(count)
    is_earlier = ops.single(order < order[:, None])
    votes = ops.transpose(ballot.votes[..., :count], (2, 0, 1))
    won = ops.max(votes[:, None] * ops.flipped(is_earlier)[..., None, None], axis=0)
    won = ops.concatenate(7 * [ops.transpose(won, (1, 2, 0))], 2)
    rivals = ballot.steering[:, :count]
    gains = voters.blurred(step).gains(ballot, won, rivals, ops.concatenate(7 * [is_earlier], 0))
    tallies = ops.flipped(ops.reshape(ops.double(gains), (7, count)))

    # Move to the top of the parabola along each axis, or a whole step uphill if there is none.
    slope = (tallies[:, 1:4] - tallies[:, 4:]) / 2
    bend = 2 * tallies[:, :1] - tallies[:, 1:4] - tallies[:, 4:]
    moves = slope / (ops.maximum(bend, ops.abs(slope)) + _FLAT * tallies[:, :1] + 1e-9)
    return site.at(start + (moves[:, None] @ axes)[:, 0])


def at_peaks(voters: Voters, places: Tensor, first_step: Tensor, last_step: Tensor) -> Tensor:
    """Return (P, 3) places after they have climbed, with steps in m that shrink evenly."""
    ops = voters.site.ops
    halvings = ops.log(first_step / last_step) / math.log(2)
    rounds = ops.clip(ops.round(halvings) + 1, _FEWEST_ROUNDS, _MOST_ROUNDS)
    shrinking = 0.5 ** (halvings / (rounds - 1))

    def climb(places: Tensor, index: Tensor) -> Tensor:
        return _climbed(voters, places, first_step * shrinking ** ops.double(index))

    return ops.fold(climb, places, ops.whole(rounds))


def _apart(site: Site, top: Tensor) -> Tensor:
    return site.ops.minimum(_APART_RADII * site.radius, _APART_UNITS * resolution(site, top))


def propose(site: Site, drawn: Drawn, top: Tensor, others: Tensor = None) -> Proposals:
    """Return the proposals for some drawn bins, of a sound that is heard up to ``top`` Hz.

    They are pooled with the (N, 3) places that ``others`` of the searches have found, if any.
    """
    ops = site.ops
    voters = Voters.of(site, drawn)
    apart = _apart(site, top)

    # Count votes on a grid, at the frequencies that weigh most among those that it resolves.
    size = _GRID_DENSITY * (site.wavenumbers(top) * site.radius) ** 2
    size = size * ops.where(site.chart.dimensions < 2, ops.double(_LINE_SHARE), ops.double(1))
    size = ops.clip(size, _SMALLEST_GRID, _LARGEST_GRID)
    cell = _CELL * site.radius / size ** (1 / 3)
    coarse = voters.blurred(cell).strongest(ops.whole(_GRID_BUDGET / size))
    grid = coarse.ballot(site.grid(ops.whole(size)))

    # Keep the places that are some bins' favourites.
    favourite = ops.max(grid.votes, axis=2, keepdims=True)
    favour = coarse.tally(ops.maximum(grid.votes - _NEARLY * favourite, 0.0))
    grid = grid.keeping(ops, ops.largest(favour, _SHORTLIST))

    # The strongest climb first. At their peaks they leave no votes to their own flanks.
    last_step = _LAST_STEP * resolution(site, top)
    picks, _ = _pick(coarse, grid, _FIRST_PICKS, apart)
    first = at_peaks(voters, ops.take(grid.places, picks, 0), cell, last_step)
    grid = coarse.ballot(first).joined(ops, grid)
    picks, _ = _pick(coarse, grid, _PICKS, apart, settled=_FIRST_PICKS)
    places = at_peaks(voters, ops.take(grid.places, picks, 0), cell, last_step)

    # Some have climbed to the same peak, so pick again.
    favour = 0.0
    if others is not None:
        places = ops.concatenate([places, others], 0)
        favour = _FAVOUR * ops.single(ops.arange(ops.size(places)) >= _PICKS)
    ballot = voters.ballot(places)
    picks, gains = _pick(voters, ballot, PROPOSALS, apart, favour=favour)
    votes = voters.tally(ballot.votes)
    return Proposals(ops.take(places, picks, 0), ops.take(votes, picks, 0), gains)


def _rough_cell(site: Site) -> Tensor:
    """Return the width in m of a cell of the smallest grid."""
    return _CELL * site.radius / _SMALLEST_GRID ** (1 / 3)


def _few_places(voters: Voters, top: Tensor) -> Tensor:
    """Return the best few (N, 3) places of the smallest grid, for sound up to ``top`` Hz."""
    site = voters.site
    coarse = voters.thinned(_PICKING_STEP).blurred(_rough_cell(site))
    grid = coarse.ballot(site.grid(_SMALLEST_GRID))
    picks, _ = _pick(coarse, grid, _FEW_PICKS, _apart(site, top))
    return site.ops.take(grid.places, picks, 0)


def _won_from(voters: Voters, starts: Tensor, top: Tensor) -> dict[str, Tensor]:
    """Return the ``places`` to which a few climb, and the share of the votes that they ``won``.

    A grid alone would favour whichever site happens to have a point at the peak.
    """
    site = voters.site
    finer = voters.thinned(_CLIMBING_STEP)
    places = at_peaks(finer, starts, _rough_cell(site), resolution(site, top))
    _, gains = _pick(finer, finer.ballot(places), _FEW_PICKS, _apart(site, top))
    return {"places": places, "won": site.ops.double(site.ops.sum(gains))}


def rough_votes(site: Site, drawn: Drawn, top: Tensor) -> Tensor:
    """Return the share of the votes that a few places win, by which sites can be compared."""
    voters = Voters.of(site, drawn)
    return _won_from(voters, _few_places(voters, top), top)["won"]


def likeliest_scale(site: Site, drawn: Drawn, top: Tensor) -> Tensor:
    """Return the factor on the geometry under which a few places win clearly most votes.

    A drawing may be too small, and a solid body lengthens the paths around it. A line's scale
    cannot be told from a source's angle, so it keeps its own.
    """
    ops = site.ops
    scales = ops.double(SCALES)

    def best_of_all() -> Tensor:
        voters = Voters.of(site, drawn)

        def votes_won(index: Tensor) -> dict[str, Tensor]:
            scaled = replace(voters, wavenumbers=voters.wavenumbers * ops.take(scales, index, 0))
            return _won_from(scaled, _few_places(scaled, top), top)

        # The farther a factor is from 1, the more clearly it has to win.
        tried = ops.each(votes_won, len(SCALES))
        handicaps = ops.maximum(_CLEARLY_MORE * ops.abs(scales - 1), _SCALE_NOISE)
        scores = tried["won"] / (1 + handicaps * ops.double(scales != 1))
        best = ops.argmax(scores)

        # It may only have been lucky in its places, so the stated scale gets to try those too.
        def after_rematch() -> Tensor:
            stated = _won_from(voters, ops.take(tried["places"], best, 0), top)["won"]
            is_clear = ops.take(scores, best, 0) > stated
            return ops.where(is_clear, ops.take(scales, best, 0), ops.double(1))

        return ops.choose(best > 0, after_rematch, lambda: ops.double(1))

    is_compact = site.wavenumbers(top) * site.radius < _WIDEST_RESCALED
    return ops.choose(is_compact & (site.chart.dimensions > 1), best_of_all, lambda: ops.double(1))
