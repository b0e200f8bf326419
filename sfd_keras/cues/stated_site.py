"""A site with any propagation and any region. It runs in NumPy only."""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import unit
from sfd_keras.cues.chart import Chart
from sfd_keras.cues.ops import NUMPY, Tensor
from sfd_keras.cues.site import Site, used_channels


@dataclass(frozen=True, eq=False)
class StatedSite(Site):
    """The cues' view of an ``ArrayModel``. Points are in m from the ``centre``."""

    model: ArrayModel  #: With the microphones that are used.
    centre: np.ndarray  #: (3,) that of the whole array, in m.
    has_region: bool  #: Whether the model's region was stated. If not, sources may be anywhere.

    @property
    def is_open(self) -> bool:
        return not self.has_region

    def paths(self, points: Tensor) -> Tensor:
        return self.model.paths(points + self.centre)

    def pattern(self, points: Tensor) -> Tensor:
        return self.model.pattern(points + self.centre)

    def green(self, points: Tensor, wavenumbers: Tensor) -> Tensor:
        if self.model.propagation.is_default:
            return super().green(points, wavenumbers)
        # Far away, single precision would lose the small differences between the paths.
        precision = np.complex64 if len(points) > 200 else np.complex128
        green = self.model.green(points + self.centre, wavenumbers, precision)
        return green.astype(np.complex64, copy=False)

    def coherence(self, wavenumbers: Tensor) -> Tensor:
        microphones = self.model.microphones
        covariance = self.model.propagation.coherence(microphones, microphones, wavenumbers)
        power = covariance.diagonal(0, 1, 2).real.mean(axis=1)
        return (covariance / power[:, None, None]).astype(np.complex64)

    def project(self, points: Tensor) -> Tensor:
        if self.has_region:
            return self.model.project(points + self.centre) - self.centre
        return self.model.propagation.confine(super().project(points) + self.centre) - self.centre

    def grid(self, count: Tensor) -> Tensor:
        if not self.has_region:
            return super().grid(count)
        # Half of the places are even in metres, and half are denser near the array.
        even = self.model.sample(np.random.default_rng(0), (int(count) // 2,)) - self.centre
        return np.vstack([even, super().grid(count - len(even))])


def _chart_of(model: ArrayModel, microphones: np.ndarray, has_region: bool) -> Chart:
    """Return the array's chart, unless the surroundings or the region call for another."""
    chart = Chart.of(NUMPY, microphones)
    solid = replace(chart, dimensions=np.float64(3))
    if model.propagation.is_coincident:
        # A B-format without Z is like a flat array.
        flat = replace(chart, dimensions=np.float64(2), along=np.eye(3)[:2], front=np.eye(3)[2])
        return flat if model.mirrored else solid
    if chart.dimensions == 2 and (model.array.dimensions == 3 or model.mirrored is not False):
        toward_region = model.region.bounds.mean(axis=0) - model.array.centre
        is_behind = has_region and toward_region @ chart.front < -1e-6 * chart.radius
        return replace(chart, front=-chart.front) if is_behind else chart
    if chart.dimensions == 1 and not has_region and model.circular:
        return chart
    return replace(solid, front=unit(chart.front))


def site_of(model: ArrayModel, has_region: bool) -> Site:
    """Return the site of a model's ``used_channels``. Its region counts only if it was stated."""
    centre = model.array.centre
    used = model.keeping(used_channels(NUMPY, len(model.array)))
    microphones = used.microphones - centre
    speed = np.float64(model.speed_of_sound)
    if model.propagation.is_default and not has_region:
        return Site.free(NUMPY, microphones, speed)
    chart = _chart_of(model, microphones, has_region)
    return StatedSite(NUMPY, microphones, speed, chart, used, centre, has_region)
