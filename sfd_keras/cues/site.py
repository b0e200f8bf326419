"""An array in its surroundings, as the cues need it.

``Site`` is the free field with sources anywhere, and runs in NumPy and in TensorFlow.
``stated_site.py`` adds the other propagations and a user's region.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import SMALL_APERTURE
from sfd_keras.acoustics.regions import REACH
from sfd_keras.common import limits
from sfd_keras.cues.chart import Chart, length
from sfd_keras.cues.ops import Ops, Tensor

#: Of a larger array, so many microphones are used.
MOST_MICROPHONES = 32
#: They are those with the lowest of these fixed lots. The first channel is always one.
_CHANNEL_LOTS = np.append(0, np.random.default_rng(0).random(limits.CHANNELS - 1))
#: Sources are at least so many radii from a small array.
NEAREST_RADII = 4.0
#: A wide array looks from so many radii to so many. Its very centre has no direction.
_CORE_RADII, FARTHEST_RADII = 1e-3, 40.0
#: A source grows no louder within so many radii of a microphone.
_TOUCHING_RADII = 0.02
#: Differences are taken over at most this step in the chart.
_LONGEST_PROBE = 0.02
#: The steps of a sequence that fills a cube evenly (Roberts's R3).
_CUBE_STEPS = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)
#: No local axis is longer than this in the chart, however little the array hears along it.
_LONGEST_AXIS = 0.5


def used_channels(ops: Ops, count: Tensor) -> Tensor:
    """Return the rising indices of the channels that are used, of an array with so many."""
    # A random choice keeps a grid from aliasing, and a spiral from losing all but one side.
    lots = ops.double(_CHANNEL_LOTS)[:count]
    chosen = ops.largest(-lots, MOST_MICROPHONES)
    return ops.take(chosen, ops.largest(-chosen, MOST_MICROPHONES), 0)


class LocalAxes(NamedTuple):
    """Three directions at each of P places, which the array hears independently of each other.

    A step of 1 along each changes the pattern by one length, unless the array hears too little
    that way. The direction that it hears least comes first.
    """

    steps: Tensor  #: (P, 3, 3) each axis as a row, in the chart's coordinates.
    patterns: Tensor  #: (P, 3, M) the change of the pattern along each, over that length.
    probes: Tensor  #: (P, 3, 2, 3) pairs of points on either side of each place, in m.
    mixing: Tensor  #: (P, 3, 3) each axis as a sum of the pairs' differences.


@dataclass(frozen=True, eq=False)
class Site:
    """Microphones in a free field. Points are in m from the array's centre, in float64."""

    ops: Ops
    microphones: Tensor  #: (M, 3)
    speed: Tensor  #: The speed of sound in m/s.
    chart: Chart

    @staticmethod
    def free(ops: Ops, microphones: Tensor, speed: Tensor) -> "Site":
        """Return the site of (M, 3) microphones in m, of an array about the origin."""
        return Site(ops, microphones, ops.double(speed), Chart.of(ops, microphones))

    @property
    def radius(self) -> Tensor:
        """The largest distance of a microphone from the centre, in m."""
        return self.chart.radius

    @property
    def crossing(self) -> Tensor:
        """The time in seconds that sound takes to cross the array."""
        return 2 * self.radius / self.speed

    @property
    def is_open(self) -> bool:
        """Whether sources are sought at any range."""
        return True

    @property
    def ranges(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest distance of a source from the centre, in m."""
        is_small = 2 * self.radius < SMALL_APERTURE
        nearest = self.ops.where(is_small, NEAREST_RADII * self.radius, _CORE_RADII * self.radius)
        return nearest, self.ops.maximum(FARTHEST_RADII * self.radius, REACH)

    def wavenumbers(self, frequencies: Tensor) -> Tensor:
        """Return the wavenumbers in rad/m of frequencies in Hz."""
        return 2 * math.pi * frequencies / self.speed

    def paths(self, points: Tensor) -> Tensor:
        """Return the (N, M) distances in m that sound travels from (N, 3) points."""
        return length(self.ops, points[:, None] - self.microphones)[..., 0]

    def lags(self, points: Tensor) -> Tensor:
        """Return the (N, M) paths in m from (N, 3) points, less their mean."""
        paths = self.paths(points)
        return paths - self.ops.mean(paths, axis=1, keepdims=True)

    def pattern(self, points: Tensor) -> Tensor:
        """Return (N, M) vectors in m, whose distance is how differently two points sound.

        That distance is the RMS difference of the lags of the (N, 3) points.
        """
        return self.lags(points) / self.ops.sqrt(self.ops.double(self.ops.size(self.microphones)))

    def green(self, points: Tensor, wavenumbers: Tensor) -> Tensor:
        """Return G in 1/m, complex (F, N, M), from (N, 3) points at (F,) wavenumbers in rad/m.

        Each point's phase at each wavenumber is arbitrary.
        """
        ops = self.ops
        phase = -ops.single(wavenumbers)[:, None, None] * ops.single(self.lags(points))
        # A source that is proposed right on a microphone must not silence the others.
        distance = ops.maximum(self.paths(points), _TOUCHING_RADII * self.radius)
        return ops.scaled(ops.phasor(phase), ops.single(1 / (4 * math.pi * distance)))

    def coherence(self, wavenumbers: Tensor) -> Tensor:
        """Return a diffuse field's coherence, complex (F, M, M), at (F,) wavenumbers in rad/m."""
        ops = self.ops
        gaps = length(ops, self.microphones[:, None] - self.microphones)[..., 0]
        phase = ops.single(wavenumbers[:, None, None] * gaps) + 1e-9
        return ops.complex(ops.sin(phase) / phase, 0 * phase)

    def project(self, points: Tensor) -> Tensor:
        """Return the nearest place where a source is sought to each of (N, 3) points."""
        distance = length(self.ops, points)
        return points / distance * self.ops.clip(distance, *self.ranges)

    def at(self, coordinates: Tensor) -> Tensor:
        """Return the (N, 3) places that are nearest to (N, 3) coordinates of the chart."""
        return self.project(self.chart.points(coordinates))

    def grid(self, count: Tensor) -> Tensor:
        """Return so many places, (N, 3), all over the site."""
        ops = self.ops
        index = ops.double(ops.arange(count))[:, None]
        lots = (0.5 + index * ops.double(_CUBE_STEPS)) % 1
        turn = 2 * math.pi * lots[:, 0]
        height = 2 * lots[:, 1] - 1

        # The directions cover a sphere, a disc or a stretch, as the array can tell them.
        is_solid = self.chart.dimensions > 2
        across = ops.sqrt(ops.where(is_solid, 1 - height * height, lots[:, 1]))
        first = ops.where(self.chart.dimensions < 2, height, across * ops.cos(turn))
        last = ops.where(is_solid, height, 1 + 0 * height)
        directions = ops.stack([first, across * ops.sin(turn), last], 1)

        # The ranges are even in the compact coordinates.
        nearest, farthest = (each / (each + self.radius) for each in self.ranges)
        return self.at(directions * (nearest + (farthest - nearest) * lots[:, 2:]))

    def local_axes(self, places: Tensor, step: Tensor, probe: Tensor) -> LocalAxes:
        """Return the axes at (P, 3) places.

        Args:
            places: In m.
            step: The change of the pattern in m that a step of 1 along an axis makes.
            probe: About the change of the pattern in m over which differences are taken.
        """
        ops = self.ops
        count = ops.size(places)

        # Probe on either side of each place, along each of the chart's coordinates.
        spacing = ops.minimum(probe / self.radius, _LONGEST_PROBE)
        offsets = spacing * ops.eye(3)[:, None] * ops.double([[1], [-1]])
        around = self.chart.coordinates(places)[:, None, None] + offsets
        probes = self.at(ops.reshape(around, (-1, 3)))
        coordinates = ops.reshape(self.chart.coordinates(probes), (count, 3, 2, 3))
        patterns = ops.reshape(self.pattern(probes), (count, 3, 2, -1))
        moves = coordinates[:, :, 0] - coordinates[:, :, 1]
        changes = (patterns[:, :, 0] - patterns[:, :, 1]) / step

        # Mix the pairs so that their changes of the pattern are orthonormal.
        strengths, turns = ops.eigh(changes @ ops.flipped(changes))
        weakest = (2 * spacing / _LONGEST_AXIS) ** 2
        mixing = ops.flipped(turns) / ops.sqrt(ops.abs(strengths) + weakest)[..., None]
        return LocalAxes(
            mixing @ moves, mixing @ changes, ops.reshape(probes, (count, 3, 2, 3)), mixing
        )
