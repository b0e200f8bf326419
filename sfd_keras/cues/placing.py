"""Turning the localizer's moves along the local axes into positions and their errors in metres.

The *localizer* is the network that moves each *place* (a candidate source position) towards its
source. It states each move along three local axes, which ``Site.local_axes`` defines.

The errors go from the chart's coordinates to the compact ones, and from those to metres. Both kinds
of coordinates are explained in ``chart.py``. In shapes, P counts places.
"""

from sfd_keras.cues.chart import length, unit
from sfd_keras.cues.features import ProposalBeams
from sfd_keras.cues.ops import Tensor
from sfd_keras.cues.site import Site

#: The range in m that is assumed for a source whose range the array cannot resolve.
NOMINAL_RANGE = 1.5
#: That range in radii of the array. The larger of the two is used.
_NOMINAL_RADII = 4.0
#: The number of standard deviations at which errors are mapped out of the chart, which is
#: non-linear. It is the end of a 95 % Gaussian interval.
_SIGMAS = 1.96


def _compact_covariance(site: Site, places: Tensor, errors: Tensor) -> Tensor:
    """Return the places' covariances in compact coordinates, (P, 3, 3).

    Args:
        site: The array in its surroundings.
        places: Positions in m from the array's centre, (P, 3).
        errors: One standard deviation along each axis, as a row in the chart's coordinates,
            (P, 3, 3).
    """
    ops = site.ops
    start = site.chart.coordinates(places)[:, None]

    def to_interval_ends(sign: float) -> Tensor:
        """Return the compact steps from each place to one end of each interval, (P, 3, 3)."""
        ends = site.at(ops.reshape(start + sign * _SIGMAS * errors, (-1, 3)))
        compact_ends = ops.reshape(site.chart.compact(ends), (-1, 3, 3))
        return compact_ends - site.chart.compact(places)[:, None]

    # Near the chart's edge or a flat array's plane the two ends differ, and the farther one counts.
    ahead = to_interval_ends(1)
    behind = to_interval_ends(-1)
    is_ahead_longer = length(ops, ahead) > length(ops, behind)
    compact_errors = ops.where(is_ahead_longer, ahead, behind) / _SIGMAS
    return ops.matrix_transpose(compact_errors) @ compact_errors


def _towards_nominal_range(site: Site, places: Tensor, covariance: Tensor) -> Tensor:
    """Return places moved towards the nominal range, as far as their own range is unknown.

    Args:
        site: The array in its surroundings.
        places: Positions in m from the array's centre, (P, 3).
        covariance: Their covariances in compact coordinates, (P, 3, 3).
    """
    ops = site.ops
    nominal_range = ops.maximum(_NOMINAL_RADII * site.radius, NOMINAL_RANGE)
    nominal_length = nominal_range / (nominal_range + site.radius)

    # The weight of the nominal range nears 1 as the radial error exceeds a tolerance. That is half
    # the compact distance from the nominal range to infinity, whose compact length is 1.
    directions = unit(ops, places)
    radial_variance = (directions[:, None] @ covariance @ directions[..., None])[:, 0]
    tolerated_variance = ((1 - nominal_length) / 2) ** 2
    nominal_weight = (radial_variance / (radial_variance + tolerated_variance)) ** 2

    # Blend the two ranges in the compact coordinates.
    estimated_length = length(ops, site.chart.compact(places))
    blended_length = (1 - nominal_weight) * estimated_length + nominal_weight * nominal_length
    return site.project(site.chart.expanded(blended_length * directions))


def _covariance_in_metres(site: Site, places: Tensor, compact_covariance: Tensor) -> Tensor:
    """Return (P, 3, 3) covariances in m², from compact ones at (P, 3) places in m."""
    ops = site.ops

    # A compact step is longer in metres the farther out it is, and most so along the ray. The
    # Jacobian is that of the map from compact coordinates c to metres, R c / (1 - |c|), where R is
    # the array's radius.
    distance = length(ops, places)[..., None]
    directions = unit(ops, places)
    along_ray = directions[..., None] * directions[:, None]
    jacobian = (distance + site.radius) * (ops.eye(3) + along_ray * distance / site.radius)
    covariance = jacobian @ compact_covariance @ jacobian

    # A source may be anywhere on a circle about a line array. So its error along the circle's
    # tangent is the circle's radius.
    is_line = site.chart.dimensions < 2
    tangent = ops.cross(site.chart.along[0], site.chart.front)
    circle_radius = (places @ site.chart.front[:, None])[..., None]
    circle_covariance = circle_radius**2 * tangent[:, None] * tangent
    return covariance + circle_covariance * ops.double(is_line)


def place_sources(beams: ProposalBeams, moves: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """Return where the localizer's moves lead, and how uncertain those positions are.

    Args:
        beams: The proposals with their local axes.
        moves: How far each source is from its proposal, in steps along each axis, (P, 3).
        deviations: The standard deviations of those moves, (P, 3).

    Returns:
        The positions in m from the array's centre, (P, 3), and their covariances in m², (P, 3, 3).
    """
    site = beams.site
    ops = site.ops
    axes = beams.axes.steps

    # The moves and their errors are linear in the chart's coordinates. ``site.at`` turns those into
    # positions in m, which it keeps within the search region.
    start = site.chart.coordinates(beams.proposals.places)
    offsets = (ops.double(moves)[:, None] @ axes)[:, 0]
    places = site.at(start + offsets)
    errors = ops.double(deviations)[..., None] * axes
    compact_covariance = _compact_covariance(site, places, errors)

    # A stated region bounds the range. Without one, an unknown range tends to the nominal one.
    if site.is_open:
        places = _towards_nominal_range(site, places, compact_covariance)
    return places, _covariance_in_metres(site, places, compact_covariance)
