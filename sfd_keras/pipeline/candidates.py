"""A default is a hypothesis: the regions, bodies and channel orders that the user did not state.

Each candidate gets a quick fit to a part of the data, and is scored on the rest (hold-out
validation: Stone, JRSS B 36, 1974). The usual one stays unless another is clearly better.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import array_of, most_sources
from sfd_keras.acoustics.propagation import BODIES, Propagation
from sfd_keras.acoustics.regions import (
    Ball,
    DoaRegion,
    Region,
    among,
    around,
    contains,
    inside_or_ahead,
    room_around,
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
    """How candidates are screened. Scores are in dB, and rise with what a fit predicts."""

    clear_db: float = 1.0  #: by which a candidate must beat the usual one
    rival_db: float = 0.25  #: another answer that comes so close is named
    sources: int = 3  #: in a quick fit
    largest_body: float = 24.0  #: in wavelengths across, up to which a solid sphere is tried
    most_points: float = 1.5e5  #: in the search of a candidate, unless all need more
    body_cost: float = 8.0  #: a point beside a body counts as so many, since its field is a series
    least_channels: int = 12  #: from here on, a quarter of the microphones is held out


TUNING = CandidateTuning()


def _name(site: ArrayModel) -> str:
    where = "around the array" if isinstance(site.region, DoaRegion) else "among the microphones"
    if type(site.region) is Ball:
        where = "inside the array"
    elif not isinstance(site.region, DoaRegion) and not contains(site.region, site.array.centre):
        where = "ahead of the array"
    return f"sources {where} ({site.propagation})"


def suited_bodies(request: Request, wavelengths: float) -> list[Propagation]:
    """Return the bodies that are worth trying for an array that is so many wavelengths wide."""
    array = request.array
    is_hollow = request.region is not None and contains(request.region, array.centre)
    may_be_solid = request.propagation.is_default and (array.is_small or not is_hollow)
    if not (may_be_solid and wavelengths < TUNING.largest_body):
        return []
    return list(filter(None, (each.suggested(array) for each in BODIES)))


def _variants(request: Request, regions: list[Region | None], hertz: float) -> dict[str, Request]:
    """The request with each candidate for sound up to ``hertz`` stated. The first is the usual."""
    plain = [
        replace(request, region=each) for each in ([request.region] if request.region else regions)
    ]
    wavelengths = hertz / request.speed_of_sound * request.array.aperture
    bodies = suited_bodies(request, wavelengths)
    others = plain + [replace(request, propagation=body) for body in bodies]
    found: dict[str, Request] = {}
    for each in others:
        try:
            found.setdefault(_name(each.site()), each)
        except InputError:  # another candidate's region may not suit its body
            if not found:
                raise
    for order, points in request.channel_orders.items():
        measurement = replace(request.measurement, microphones=points)
        each = replace(plain[0], measurement=measurement, array=array_of(points))
        found[f"the channel order {order}"] = each
    return found


def _chosen(scores: dict[str, float], what: str) -> tuple[str, tuple[str, ...]]:
    usual, (best, second, *_) = next(iter(scores)), [*sorted(scores, key=lambda n: -scores[n]), ""]
    if scores[best] < scores[usual] + TUNING.clear_db and best != usual:
        best, second = usual, best
    if not second or not np.isfinite(scores[second]):
        return best, ()
    lead = scores[best] - scores[second]
    how = (
        f"a close rival is {second}"
        if lead < TUNING.rival_db
        else (f"{lead:.1f} dB better on {what} than {second}")
    )
    return best, (f"took {best}: {how}",)


def _gaussian_score(problem: Problem, count: int | None) -> float:
    rows = np.arange(problem.channels)
    held = np.random.default_rng(0).permutation(rows)[: len(rows) // 4]
    used = np.setdiff1d(rows, held)
    if problem.channels < TUNING.least_channels:  # all candidates have as many unknowns
        used, held, count = rows, rows, count or 1
    problem = problem.leading(TUNING.sources)
    part, fit, best = problem.keeping(used), Fit.empty(1), np.inf
    for _ in range(min(count or TUNING.sources, most_sources(len(used)))):
        fit = grow(part, fit.positions)
        green = problem.green(fit.positions)
        predicted = solve_amplitudes(green[..., used], problem.data[..., used])[0] @ green
        best = min(best, float(energy((problem.data - predicted)[..., held], None)))
    return float(-10 * np.log10(best / energy(problem.data[..., held], None) + 1e-6))


def likeliest_request(
    request: Request, only_bodies: bool = False
) -> tuple[Request, tuple[str, ...]]:
    """For steady sound: the request that best predicts microphones left out, and a note."""
    array = request.array
    regions: list[Region | None] = [None]
    if request.propagation.is_default and not only_bodies:
        inside = inside_or_ahead(array)
        if not (array.is_small or array.dimensions == 1):
            regions += [around(array), inside]
        elif type(inside) is Ball:
            regions.append(inside)
        if array.dimensions == 3 and not array.is_small and type(inside) is not Ball:
            regions.append(room_around(array))
        if array.dimensions > 1 and (type(inside) is not Ball or not array.is_small):
            regions.append(among(array))
    variants = _variants(request, regions, request.measurement.frequencies.max())
    if len(variants) == 1:
        return request, ()
    k = float(request.wavenumbers.max())
    points = {name: cell_count(each.site(), k) for name, each in variants.items()}
    for name, each in variants.items():
        if each.propagation != request.propagation:
            points[name] *= TUNING.body_cost
    most, scores = max(TUNING.most_points, 1.5 * min(points.values())), {}
    for name, each in variants.items():
        try:
            is_affordable = points[name] <= most
            scores[name] = (
                _gaussian_score(each.problem(), request.sources) if is_affordable else -np.inf
            )
        except InputError:  # its search takes too many points after all
            scores[name] = -np.inf
    scored = np.isfinite(list(scores.values())).sum()
    if not scored:
        return request, ()
    what = "microphones left out" if len(array) >= TUNING.least_channels else "the microphones"
    name, notes = _chosen(scores, what)
    chosen = request if name == next(iter(scores)) else variants[name]
    return chosen, notes if scored > 1 else ()
