"""From the localizer's moves along the local axes to positions and their errors in metres."""

from sfd_keras.cues.chart import length, unit
from sfd_keras.cues.features import Lookout
from sfd_keras.cues.ops import Tensor
from sfd_keras.cues.site import Site

#: A source whose range the array cannot tell is put so far away in m, or so many radii if more.
NOMINAL_RANGE, _NOMINAL_RADII = 1.5, 4.0
#: Errors are carried into metres at so many standard deviations, where 95 % intervals end.
_SIGMAS = 1.96


def _compact_covariance(site: Site, places: Tensor, errors: Tensor) -> Tensor:
    """Return (P, 3, 3) covariances in compact coordinates, from (P, 3, 3) errors in the chart."""
    ops = site.ops
    start = site.chart.coordinates(places)[:, None]

    def reach(sign: float) -> Tensor:
        ends = site.at(ops.reshape(start + sign * _SIGMAS * errors, (-1, 3)))
        ends = ops.reshape(site.chart.compact(ends), (-1, 3, 3))
        return ends - site.chart.compact(places)[:, None]

    # At a rim or a fold of the chart the two sides differ, and the longer one counts.
    ahead = reach(1)
    behind = reach(-1)
    longer = ops.where(length(ops, ahead) > length(ops, behind), ahead, behind) / _SIGMAS
    return ops.flipped(longer) @ longer


def _at_known_range(site: Site, places: Tensor, covariance: Tensor) -> Tensor:
    """Return (P, 3) places, drawn to the nominal range as far as their own is unknown."""
    ops = site.ops
    nominal = ops.maximum(_NOMINAL_RADII * site.radius, NOMINAL_RANGE)
    nominal_size = nominal / (nominal + site.radius)
    directions = unit(ops, places)
    variance = (directions[:, None] @ covariance @ directions[..., None])[:, 0]
    doubt = (variance / (variance + ((1 - nominal_size) / 2) ** 2)) ** 2
    size = (1 - doubt) * length(ops, site.chart.compact(places)) + doubt * nominal_size
    return site.project(site.chart.expanded(size * directions))


def place(lookout: Lookout, moves: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """Return (P, 3) positions in m from the array's centre, and (P, 3, 3) covariances in m².

    Args:
        lookout: The proposals with their local axes.
        moves: (P, 3) how far each source is from its proposal, along each axis.
        deviations: (P, 3) the standard deviations of those.
    """
    site = lookout.site
    ops = site.ops
    steps = lookout.axes.steps
    start = site.chart.coordinates(lookout.proposals.places)
    places = site.at(start + (ops.double(moves)[:, None] @ steps)[:, 0])
    compact = _compact_covariance(site, places, ops.double(deviations)[..., None] * steps)
    if site.is_open:
        places = _at_known_range(site, places, compact)

    # A compact step is longer in metres the farther out it is, and most so along the ray.
    distance = length(ops, places)[..., None]
    directions = unit(ops, places)
    along_ray = directions[..., None] * directions[:, None]
    stretch = (distance + site.radius) * (ops.eye(3) + along_ray * distance / site.radius)
    covariance = stretch @ compact @ stretch

    # About a line, a source may be anywhere on a circle.
    around = ops.cross(site.chart.along[0], site.chart.front)
    circle = (places @ site.chart.front[:, None])[..., None] ** 2 * around[:, None] * around
    return places, covariance + circle * ops.double(site.chart.dimensions < 2)
