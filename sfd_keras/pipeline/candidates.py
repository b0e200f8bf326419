"""A default is a hypothesis: the regions, bodies and channel orders that the user did not state.

Each candidate gets a quick fit to a part of the data, and is scored on the rest (hold-out
validation: Stone, JRSS B 36, 1974). The usual one stays unless another is clearly better.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import array_of, most_sources
from sfd_keras.acoustics.propagation import BODIES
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
from sfd_keras.dsp.bins import Bins
from sfd_keras.dsp.sketch import Sketch
from sfd_keras.models.cacg import COMPACT, CacgModel
from sfd_keras.models.gaussian import Fit, Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.models.mixture import TfObservations, mixture_at
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.cells import cell_count
from sfd_keras.solvers.gridless import grow
from sfd_keras.solvers.proposals import proposer
from sfd_keras.solvers.refine import roughly


@dataclass(frozen=True)
class CandidateTuning:
    """How candidates are screened. Scores are in dB, and rise with what a fit predicts."""

    clear_db: float = 0.45  #: by which a mixture's candidate must beat the usual one
    clear_db_steady: float = 1.0  #: the same for the Gaussian model
    rival_db: float = 0.25  #: another answer that comes so close is named
    sources: int = 3  #: in a quick fit
    bins: int = 12  #: at each frequency, of which half are held out
    largest_body: float = 24.0  #: in wavelengths across, up to which a solid sphere is tried
    most_points: float = 1.5e5  #: in the search of a candidate, unless all need more
    body_cost: float = 8.0  #: a point beside a body counts as so many, since its field is a series
    #: Inside a small array, sound whose paths agree to this share of its width is electrical.
    central: float = 0.035
    #: The handicap of that region, where a near source can mimic a far one that moves.
    inside_small_db: float = 2.0
    least_channels: int = 12  #: from here on, a quarter of the microphones is held out


TUNING = CandidateTuning()


def _name(site: ArrayModel) -> str:
    where = "around the array" if isinstance(site.region, DoaRegion) else "among the microphones"
    if type(site.region) is Ball:
        where = "inside the array"
    elif not isinstance(site.region, DoaRegion) and not contains(site.region, site.array.centre):
        where = "ahead of the array"
    return f"sources {where} ({site.propagation})"


def _variants(
    request: Request, regions: list[Region | None], hertz: float, bodies: int | None = None
) -> dict[str, Request]:
    """The request with each candidate for sound up to ``hertz`` stated. The first is the usual."""
    plain = [
        replace(request, region=each) for each in ([request.region] if request.region else regions)
    ]
    others = list(plain)
    wavelengths = hertz / request.speed_of_sound * request.array.aperture
    is_hollow = request.region is not None and contains(request.region, request.array.centre)
    if (
        request.propagation.is_default
        and wavelengths < TUNING.largest_body
        and (request.array.is_small or not is_hollow)
    ):
        suited = filter(None, (each.suggested(request.array) for each in BODIES[:bodies]))
        others += [replace(request, propagation=body) for body in suited]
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


def broadband_candidates(request: Request, sketch: Sketch) -> dict[str, Request]:
    """The candidates for a mixture, the usual one first."""
    array, top = request.array, sketch.stft.frequencies[-1]
    is_compact = 2 * np.pi * top / request.speed_of_sound * array.aperture <= COMPACT
    regions: list[Region | None] = [around(array), room_around(array)]
    if array.dimensions == 1 or (array.is_small and not request.propagation.is_default):
        regions = [around(array)]
    elif not is_compact and not isinstance(request.propagation.default_region(array), DoaRegion):
        regions.reverse()
    elif array.is_small and is_compact:
        regions = [around(array), among(array)]
    # Phases alone cannot tell a capsule's directivity, so only the first body is tried.
    return _variants(request, regions, top, 1)


def _chosen(scores: dict[str, float], clear: float, what: str) -> tuple[str, tuple[str, ...]]:
    usual, (best, second, *_) = next(iter(scores)), [*sorted(scores, key=lambda n: -scores[n]), ""]
    if scores[best] < scores[usual] + clear and best != usual:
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


def _mixture_score(cacg: CacgModel, fitted: Bins, held: Bins) -> float:
    observations = TfObservations.create(cacg, fitted)
    propose, mixture = proposer(observations), mixture_at(observations, np.zeros((0, 3)))
    for _ in range(TUNING.sources - 1):
        mixture = roughly(observations, np.vstack([mixture.positions, propose(mixture)]))
    site, strongest = cacg.site, mixture.positions[[mixture.mixture_weights.argmax()]]
    if not site.looks_outward and site.region.pins(strongest).any():  # it is outside
        return -np.inf
    is_central = np.linalg.norm(site.pattern(strongest)) < TUNING.central * site.array.aperture
    is_inside_small = not site.looks_outward and site.array.is_small
    if is_inside_small and is_central:
        return -np.inf
    coherence = max(cacg.coherence_with(mixture.positions, held), 0)
    score = float(10 * np.log10((coherence + 0.02) / (1.02 - coherence)))
    return score - TUNING.inside_small_db if is_inside_small else score


def likeliest_site(models: dict[str, CacgModel], bins: Bins) -> tuple[str, tuple[str, ...]]:
    """The name of the model that best predicts bins left out, and a note."""
    bins = bins.best(TUNING.bins)
    fitted, held = (Bins(bins[0], *(part[:, n::2] for part in bins[1:])) for n in (0, 1))
    if not held.weights.size:
        held = fitted
    usual, scores = next(iter(models)), {}
    for name, cacg in models.items():
        try:
            scores[name] = _mixture_score(cacg, fitted, held)
        except InputError:  # another candidate's search may take too many points
            if name == usual:
                raise
    return _chosen(scores, TUNING.clear_db, "frames left out")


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
    name, notes = _chosen(scores, TUNING.clear_db_steady, what)
    chosen = request if name == next(iter(scores)) else variants[name]
    return chosen, notes if scored > 1 else ()
