"""Choosing the region, the array's body and the channel order, where the user did not state them.

A *body* is a solid that carries the microphones, or their directional capsules. A *candidate* is
the request with one such choice stated. Each candidate gets a quick fit to some of the microphones,
and is scored on the others (hold-out validation: Stone, JRSS B 36, 1974). The *usual* candidate is
the default, which stays unless another is clearly better.

A *site* is the array with its search region and its propagation. The thresholds are heuristic
choices, not derived values.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import Array, array_of, most_sources
from sfd_keras.acoustics.propagation import BODIES, Propagation
from sfd_keras.acoustics.regions import (
    Ball,
    DoaRegion,
    Region,
    box_among,
    contains,
    inside_or_ahead,
    room_around,
    space_around,
)
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.models.gaussian import Fit, Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.cells import cell_count
from sfd_keras.solvers.gridless import grow


@dataclass(frozen=True)
class CandidateTuning:
    """How candidates are screened. A score is in dB, and rises with how well a fit predicts."""

    clear_lead_db: float = 1.0  #: Another candidate must beat the usual one by this many dB.
    close_rival_db: float = 0.25  #: A candidate within this many dB of the chosen one is a rival.
    #: A quick fit has up to this many sources, unless a count is stated.
    quick_fit_sources: int = 3
    #: A solid body is tried only for an array that is less than this many wavelengths wide.
    max_body_wavelengths: float = 24.0
    #: A candidate whose search takes more points than this is passed over, unless
    #: ``max_cost_ratio`` admits it.
    max_search_points: float = 1.5e5
    #: A candidate is always tried if its search points are at most this multiple of the fewest.
    max_cost_ratio: float = 1.5
    #: The relative cost of a search point beside a body, whose Green's function is a series.
    body_point_cost: float = 8.0
    #: The fewest microphones of which some are held out. With fewer, the fit's own residual is
    #: scored.
    min_channels_to_hold_out: int = 12
    one_held_out_in: int = 4  #: One in this many microphones is held out.
    #: This share of the energy is added to each error, so that no score exceeds 60 dB.
    error_floor: float = 1e-6


TUNING = CandidateTuning()


def _region_in_words(site: ArrayModel) -> str:
    """Return where a site's region lies, such as "ahead of the array"."""
    if type(site.region) is Ball:
        return "inside the array"
    if isinstance(site.region, DoaRegion):
        return "around the array"
    if contains(site.region, site.array.centre):
        return "among the microphones"
    return "ahead of the array"


def suited_bodies(request: Request, wavelengths: float) -> list[Propagation]:
    """Return the bodies that the microphones may be mounted on, and that are worth trying.

    Args:
        request: The request. If it states a propagation, no body is tried.
        wavelengths: The array's width, in wavelengths of the highest frequency.
    """
    # A large array cannot be on a solid if the user seeks sources at its centre.
    array = request.array
    is_hollow = request.region is not None and contains(request.region, array.centre)
    may_be_solid = request.propagation.is_default and (array.is_small or not is_hollow)
    if not (may_be_solid and wavelengths < TUNING.max_body_wavelengths):
        return []
    suggestions = [body.suggested(array) for body in BODIES]
    return [body for body in suggestions if body]


def _other_regions(array: Array) -> list[Region]:
    """Return the regions that suit an array's size and shape, to be tried beside its default."""
    regions: list[Region] = []
    inside = inside_or_ahead(array)
    surrounds_a_volume = type(inside) is Ball
    if not (array.is_small or array.dimensions == 1):
        regions += [space_around(array), inside]
    elif surrounds_a_volume:
        regions.append(inside)
    if array.dimensions == 3 and not array.is_small and not surrounds_a_volume:
        regions.append(room_around(array))
    if array.dimensions > 1 and (not surrounds_a_volume or not array.is_small):
        regions.append(box_among(array))
    return regions


def _candidates(request: Request, regions: list[Region | None]) -> dict[str, Request]:
    """Return the candidates by their descriptions, with the usual one first.

    Args:
        request: The request as the user made it.
        regions: The regions to try if the user stated none. None stands for the default.
    """
    if request.region:
        regions = [request.region]
    by_region = [replace(request, region=region) for region in regions]
    highest_frequency = request.measurement.frequencies.max()
    wavelengths = highest_frequency / request.speed_of_sound * request.array.aperture
    by_body = [replace(request, propagation=body) for body in suited_bodies(request, wavelengths)]

    # Of several candidates with one description, only the first is tried.
    candidates: dict[str, Request] = {}
    for candidate in by_region + by_body:
        try:
            site = candidate.site()
            name = f"sources {_region_in_words(site)} ({site.propagation})"
            candidates.setdefault(name, candidate)
        except InputError:
            # The usual candidate must be valid, but another's region may not suit its body.
            if not candidates:
                raise

    # Other channel orders are tried in the usual region.
    for order, points in request.channel_orders.items():
        measurement = replace(request.measurement, microphones=points)
        reordered = replace(by_region[0], measurement=measurement, array=array_of(points))
        candidates[f"the channel order {order}"] = reordered
    return candidates


def _held_out_score(problem: Problem, count: int | None) -> float:
    """Return how well a quick fit predicts the microphones that it did not use, in dB.

    Args:
        problem: One candidate's problem.
        count: The number of sources that the user stated, if any.
    """
    # Every candidate holds out the same microphones.
    rows = np.arange(problem.channels)
    held_out = np.random.default_rng(0).permutation(rows)[: len(rows) // TUNING.one_held_out_in]
    used = np.setdiff1d(rows, held_out)

    # Few microphones have none to spare. The fit itself is then a fair score, since all candidates
    # have the same number of unknowns.
    if problem.channels < TUNING.min_channels_to_hold_out:
        used = rows
        held_out = rows
        count = count or 1

    # Add one source at a time (``grow``), and keep the smallest error of any of those fits.
    problem = problem.with_leading_columns(TUNING.quick_fit_sources)
    used_problem = problem.with_channels(used)
    fit = Fit.empty(1)
    smallest_error = np.inf
    for _ in range(min(count or TUNING.quick_fit_sources, most_sources(len(used)))):
        fit = grow(used_problem, fit.positions)
        green = problem.green(fit.positions)
        amplitudes, _ = solve_amplitudes(green[..., used], problem.data[..., used])
        residual = problem.data - amplitudes @ green
        smallest_error = min(smallest_error, float(energy(residual[..., held_out], None)))
    error_share = smallest_error / energy(problem.data[..., held_out], None)
    return float(-10 * np.log10(error_share + TUNING.error_floor))


def _scores(request: Request, candidates: dict[str, Request]) -> dict[str, float]:
    """Return each candidate's score in dB. It is minus infinity if its search costs too much."""
    highest_k = float(request.wavenumbers.max())
    search_points = {}
    for name, candidate in candidates.items():
        search_points[name] = cell_count(candidate.site(), highest_k)
        if candidate.propagation != request.propagation:
            search_points[name] *= TUNING.body_point_cost
    fewest_points = min(search_points.values())
    affordable_points = max(TUNING.max_search_points, TUNING.max_cost_ratio * fewest_points)

    scores = {}
    for name, candidate in candidates.items():
        scores[name] = -np.inf
        if search_points[name] <= affordable_points:
            # A search that takes too many points after all is refused.
            with suppress(InputError):
                scores[name] = _held_out_score(candidate.problem(), request.sources)
    return scores


def _choose(scores: dict[str, float], scored_on: str) -> tuple[str, tuple[str, ...]]:
    """Return the description of the chosen candidate, and a note if there was a runner-up.

    Args:
        scores: The scores in dB of two or more candidates, with the usual one first.
        scored_on: The microphones that gave the scores, in words.
    """
    usual = next(iter(scores))
    chosen, runner_up, *_ = sorted(scores, key=lambda name: -scores[name])

    # The usual candidate stays unless the best one is clearly better.
    if scores[chosen] < scores[usual] + TUNING.clear_lead_db and chosen != usual:
        runner_up = chosen
        chosen = usual
    if not np.isfinite(scores[runner_up]):
        return chosen, ()

    lead_db = scores[chosen] - scores[runner_up]
    if lead_db < TUNING.close_rival_db:
        comparison = f"a close rival is {runner_up}"
    else:
        comparison = f"{lead_db:.1f} dB better on {scored_on} than {runner_up}"
    return chosen, (f"took {chosen}: {comparison}",)


def likeliest_request(
    request: Request, only_bodies: bool = False
) -> tuple[Request, tuple[str, ...]]:
    """Return the usual candidate for a steady sound, or the best one if that scores clearly higher.

    Args:
        request: The request as the user made it.
        only_bodies: Whether the usual region is kept, so that no other is tried.

    Returns:
        The chosen request, which is ``request`` itself if the usual candidate stays, and at most
        one note on the choice.
    """
    regions: list[Region | None] = [None]
    if request.propagation.is_default and not only_bodies:
        regions += _other_regions(request.array)
    candidates = _candidates(request, regions)
    if len(candidates) == 1:
        return request, ()

    scores = _scores(request, candidates)
    scored_count = np.isfinite(list(scores.values())).sum()
    if not scored_count:
        return request, ()

    # The note compares two candidates, so it needs two scores.
    has_held_out = len(request.array) >= TUNING.min_channels_to_hold_out
    name, notes = _choose(scores, "microphones left out" if has_held_out else "the microphones")
    usual_name = next(iter(scores))
    chosen = request if name == usual_name else candidates[name]
    return chosen, notes if scored_count > 1 else ()
