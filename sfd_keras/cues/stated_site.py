"""A site with any propagation and any region, as a user has stated them. It runs in NumPy only.

A *site* is the array together with its propagation model and the region in which sources are
sought. ``site.py`` describes the methods, and says what the letters in shapes count.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import unit
from sfd_keras.cues.chart import Chart
from sfd_keras.cues.ops import NUMPY, Tensor
from sfd_keras.cues.site import Site, used_channels

#: The Green's function of up to this many points is computed in double precision. A whole grid has
#: more, and is computed in single precision.
_MOST_POINTS_IN_DOUBLE = 200
#: The tolerance, in radii of the array, beyond which a region's centre lies behind a planar array.
_BEHIND_RADII = 1e-6


@dataclass(frozen=True, eq=False)
class StatedSite(Site):
    """A ``Site`` that wraps an ``ArrayModel``. Points are in m from the ``centre``."""

    model: ArrayModel  #: The model, with only the microphones that are used.
    centre: np.ndarray  #: The centre of the whole array, (3,) in m.
    has_region: bool  #: Whether the model's region was stated. If not, sources may be anywhere.

    @property
    def is_open(self) -> bool:
        return not self.has_region

    def paths(self, points: Tensor) -> Tensor:
        return self.model.paths(points + self.centre)

    def delay_pattern(self, points: Tensor) -> Tensor:
        return self.model.delay_pattern(points + self.centre)

    def green(self, points: Tensor, wavenumbers: Tensor) -> Tensor:
        if self.model.propagation.is_default:
            return super().green(points, wavenumbers)

        # Far away, single precision would lose the small differences between the paths.
        precision = np.complex64 if len(points) > _MOST_POINTS_IN_DOUBLE else np.complex128
        green = self.model.green(points + self.centre, wavenumbers, precision)
        return green.astype(np.complex64, copy=False)

    def coherence(self, wavenumbers: Tensor) -> Tensor:
        microphones = self.model.microphones
        covariance = self.model.propagation.coherence(microphones, microphones, wavenumbers)
        mean_power = covariance.diagonal(0, 1, 2).real.mean(axis=1)
        return (covariance / mean_power[:, None, None]).astype(np.complex64)

    def project(self, points: Tensor) -> Tensor:
        if self.has_region:
            return self.model.project(points + self.centre) - self.centre

        # Without a region, only the range and the surroundings limit where a source can be.
        # ``confine`` moves a point to the nearest position that the surroundings allow.
        in_range = super().project(points) + self.centre
        return self.model.propagation.confine(in_range) - self.centre

    def grid(self, count: Tensor) -> Tensor:
        if not self.has_region:
            return super().grid(count)

        # Half of the points are drawn at random from the region, which in a box or a ball is evenly
        # in metres. The others are even in the chart, and so are denser near the array.
        rng = np.random.default_rng(0)
        even_in_metres = self.model.sample(rng, (int(count) // 2,)) - self.centre
        even_in_chart = super().grid(count - len(even_in_metres))
        return np.vstack([even_in_metres, even_in_chart])


def _chart_of(model: ArrayModel, microphones: np.ndarray, has_region: bool) -> Chart:
    """Return the search's coordinates (``chart.py``) that suit the array and its ambiguities.

    Args:
        model: The whole array in its surroundings.
        microphones: The microphones that are used, (M, 3) in m from the array's centre.
        has_region: Whether the model's region was stated.
    """
    chart = Chart.of(NUMPY, microphones)
    solid = replace(chart, dimensions=np.float64(3))

    # Coincident sensors resolve all directions, but a B-format without Z is like a planar array.
    if model.propagation.is_coincident:
        axes = np.eye(3)
        flat = replace(chart, dimensions=np.float64(2), along=axes[:2], front=axes[2])
        return flat if model.has_mirror_ambiguity else solid

    # Microphones in a plane keep their chart, unless the surroundings resolve a planar array's
    # front-back ambiguity. ``has_mirror_ambiguity`` is then False, whereas it is None if only the
    # front is sought. The chart faces the region.
    if chart.dimensions == 2 and (
        model.array.dimensions == 3 or model.has_mirror_ambiguity is not False
    ):
        toward_region = model.region.bounds.mean(axis=0) - model.array.centre
        is_behind = has_region and toward_region @ chart.front < -_BEHIND_RADII * chart.radius
        return replace(chart, front=-chart.front) if is_behind else chart

    # A line keeps its chart only if the points of a circle about it cannot be distinguished.
    if chart.dimensions == 1 and not has_region and model.has_ring_ambiguity:
        return chart
    return replace(solid, front=unit(chart.front))


def site_of(model: ArrayModel, has_region: bool) -> Site:
    """Return the site of those of a model's microphones that ``used_channels`` picks.

    Args:
        model: The whole array in its surroundings.
        has_region: Whether the model's region was stated. If not, sources are sought anywhere.
    """
    centre = model.array.centre
    used_model = model.with_channels(used_channels(NUMPY, len(model.array)))
    microphones = used_model.microphones - centre
    speed = np.float64(model.speed_of_sound)
    if model.propagation.is_default and not has_region:
        return Site.free(NUMPY, microphones, speed)
    chart = _chart_of(model, microphones, has_region)
    return StatedSite(NUMPY, microphones, speed, chart, used_model, centre, has_region)
