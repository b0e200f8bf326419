"""An array in its surroundings, as the networks' preprocessing needs it.

A *site* is the array together with its propagation model and the region in which sources are
sought. A *place* is a candidate source position. The *chart* is a set of coordinates that maps all
of space into the unit ball (see ``chart.py``), and lengths in *radii* are in the array's radius.

``Site`` is the free field with sources anywhere, and runs in NumPy and in TensorFlow.
``stated_site.py`` adds the other propagations and a user's region.

A point's *lags* are the lengths of its paths to the microphones, less their mean. Its *pattern* is
its lags over √M, so that the distance between two patterns is the RMS difference of the lags.

In shapes, M counts microphones, N points, P places and F frequencies.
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

#: The networks use at most this many of an array's microphones.
MOST_MICROPHONES = 32
#: A fixed random number for each channel. The channels with the lowest numbers are used, and the
#: first channel is always among them.
_CHANNEL_PRIORITIES = np.append(0, np.random.default_rng(0).random(limits.CHANNELS - 1))
#: Sources are sought at least this many radii from the centre of a small array.
_NEAREST_RADII_IF_SMALL = 4.0
#: That least distance in radii for any other array, whose very centre has no direction.
_NEAREST_RADII_IF_WIDE = 1e-3
#: Sources are sought up to this many radii from the centre, or up to ``REACH`` if that is farther.
_FARTHEST_RADII = 40.0
#: The lower limit on the distance in the Green's function's 1 / r, in radii.
_TOUCHING_RADII = 0.02
#: This is added to the phase x in radians, so that sin(x) / x is 1 where x is 0.
_PHASE_FLOOR = 1e-9
#: The increments of a low-discrepancy sequence in the unit cube (Roberts's R3).
_CUBE_STEPS = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)
#: The limit on the step of the finite differences, in the chart's coordinates.
_LONGEST_PROBE = 0.02
#: The limit on a local axis's length in the chart, however poorly the array resolves along it.
_LONGEST_AXIS = 0.5


def used_channels(ops: Ops, count: Tensor) -> Tensor:
    """Return the indices of the channels that the networks use, in rising order.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        count: How many channels the array has. Up to ``MOST_MICROPHONES``, all are used.
    """
    # A regular choice could make a grid array alias, or keep only one side of a spiral array.
    priorities = ops.double(_CHANNEL_PRIORITIES)[:count]
    chosen = ops.largest(-priorities, MOST_MICROPHONES)
    rising_order = ops.largest(-chosen, MOST_MICROPHONES)
    return ops.take(chosen, rising_order, 0)


class LocalAxes(NamedTuple):
    """Three directions at each of P places, along which the pattern changes orthogonally.

    A step of 1 along any of them changes the pattern by the same length, the ``step`` of
    ``Site.local_axes``, unless the pattern hardly changes that way. The direction that the array
    resolves worst comes first.
    """

    #: Each axis as a row, in the chart's coordinates, (P, 3, 3).
    steps: Tensor
    #: The change of the pattern along each axis, in units of that length, (P, 3, M).
    patterns: Tensor
    #: The *probes*: a point on either side of each place along each of the chart's coordinates,
    #: (P, 3, 2, 3) in m from the array's centre.
    probes: Tensor
    #: The weights, (P, 3, 3), that turn the differences across the three pairs of probes into
    #: differences along the three axes.
    mixing: Tensor


@dataclass(frozen=True, eq=False)
class Site:
    """Microphones in a free field. Points are in m from the array's centre, in float64."""

    ops: Ops  #: The array operations, NumPy's or TensorFlow's.
    microphones: Tensor  #: Their positions in m from the array's centre, (M, 3).
    speed: Tensor  #: The speed of sound in m/s.
    chart: Chart  #: The coordinates in which places are sought and moved.

    @staticmethod
    def free(ops: Ops, microphones: Tensor, speed: Tensor) -> "Site":
        """Return the site of an array in a free field, with sources anywhere.

        Args:
            ops: The array operations, NumPy's or TensorFlow's.
            microphones: Positions in m from the array's centre, (M, 3) in float64.
            speed: The speed of sound in m/s.
        """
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
        """Whether sources are sought at any range, rather than in a stated region."""
        return True

    @property
    def ranges(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest distance of a source from the centre, in m."""
        is_small = 2 * self.radius < SMALL_APERTURE
        nearest = self.ops.where(
            is_small, _NEAREST_RADII_IF_SMALL * self.radius, _NEAREST_RADII_IF_WIDE * self.radius
        )
        farthest = self.ops.maximum(_FARTHEST_RADII * self.radius, REACH)
        return nearest, farthest

    def wavenumbers(self, frequencies: Tensor) -> Tensor:
        """Return the wavenumber of each frequency, in rad/m.

        Args:
            frequencies: One frequency in Hz, or an array of them.
        """
        return 2 * math.pi * frequencies / self.speed

    def paths(self, points: Tensor) -> Tensor:
        """Return how far sound travels from each point to each microphone, (N, M) in m.

        Args:
            points: Positions in m from the array's centre, (N, 3).
        """
        return length(self.ops, points[:, None] - self.microphones)[..., 0]

    def lags(self, points: Tensor) -> Tensor:
        """Return each point's paths less their mean, (N, M) in m.

        Args:
            points: Positions in m from the array's centre, (N, 3).
        """
        paths = self.paths(points)
        return paths - self.ops.mean(paths, axis=1, keepdims=True)

    def delay_pattern(self, points: Tensor) -> Tensor:
        """Return each point's pattern, (N, M) in m.

        The distance between two patterns says how well the array can distinguish the two points.

        Args:
            points: Positions in m from the array's centre, (N, 3).
        """
        channels = self.ops.double(self.ops.size(self.microphones))
        return self.lags(points) / self.ops.sqrt(channels)

    def green(self, points: Tensor, wavenumbers: Tensor) -> Tensor:
        """Return the Green's function from each point, (F, N, M) in 1/m, in complex64.

        The time convention is exp(+jωt), so the function is exp(-jkr) / 4πr. The phase that all
        microphones share is arbitrary, for each point and each wavenumber.

        Args:
            points: Positions in m from the array's centre, (N, 3).
            wavenumbers: Wavenumbers in rad/m, (F,).
        """
        ops = self.ops
        phase = -ops.single(wavenumbers)[:, None, None] * ops.single(self.lags(points))

        # A source that is proposed right on a microphone must not dwarf the other channels.
        distance = ops.maximum(self.paths(points), _TOUCHING_RADII * self.radius)
        magnitude = ops.single(1 / (4 * math.pi * distance))
        return ops.scaled(ops.phasor(phase), magnitude)

    def coherence(self, wavenumbers: Tensor) -> Tensor:
        """Return a diffuse field's coherence between the microphones, (F, M, M) in complex64.

        Args:
            wavenumbers: Wavenumbers in rad/m, (F,).
        """
        ops = self.ops
        spacings = length(ops, self.microphones[:, None] - self.microphones)[..., 0]
        phase = ops.single(wavenumbers[:, None, None] * spacings) + _PHASE_FLOOR
        return ops.complex(ops.sin(phase) / phase, 0 * phase)

    def project(self, points: Tensor) -> Tensor:
        """Return the nearest place to each point at which sources are sought, (N, 3) in m.

        Args:
            points: Positions in m from the array's centre, (N, 3).
        """
        distance = length(self.ops, points)
        nearest, farthest = self.ranges
        return points / distance * self.ops.clip(distance, nearest, farthest)

    def at(self, coordinates: Tensor) -> Tensor:
        """Return the places at some of the chart's coordinates, (N, 3) in m from the centre.

        Args:
            coordinates: The chart's coordinates, (N, 3). A point outside the search region is moved
                to the nearest point inside it.
        """
        return self.project(self.chart.points(coordinates))

    def grid(self, count: Tensor) -> Tensor:
        """Return places all over the site, (N, 3) in m from the array's centre.

        Args:
            count: The number of places, N.
        """
        ops = self.ops

        # Fill the unit cube evenly. Two of its axes give the direction, and the third the range.
        index = ops.double(ops.arange(count))[:, None]
        in_cube = (0.5 + index * ops.double(_CUBE_STEPS)) % 1
        angle = 2 * math.pi * in_cube[:, 0]
        height = 2 * in_cube[:, 1] - 1

        # In the chart's coordinates, the directions cover a sphere for a solid array, a disc for a
        # flat one, and an interval for a line. The third coordinate of the last two is a length.
        is_solid = self.chart.dimensions > 2
        is_line = self.chart.dimensions < 2
        off_axis = ops.sqrt(ops.where(is_solid, 1 - height * height, in_cube[:, 1]))
        first = ops.where(is_line, height, off_axis * ops.cos(angle))
        second = off_axis * ops.sin(angle)
        third = ops.where(is_solid, height, 1 + 0 * height)
        directions = ops.stack([first, second, third], 1)

        # The ranges are even in the compact coordinates.
        nearest, farthest = self.ranges
        shortest = nearest / (nearest + self.radius)
        longest = farthest / (farthest + self.radius)
        compact_lengths = shortest + (longest - shortest) * in_cube[:, 2:]
        return self.at(directions * compact_lengths)

    def local_axes(self, places: Tensor, step: Tensor, probe: Tensor) -> LocalAxes:
        """Return three directions at each place along which the pattern changes orthogonally.

        Args:
            places: Positions in m from the array's centre, (P, 3).
            step: The change of the pattern in m that a step of 1 along an axis makes.
            probe: About the change of the pattern in m over which differences are taken.
        """
        ops = self.ops
        count = ops.size(places)

        # Put a probe on either side of each place, along each of the chart's coordinates.
        spacing = ops.minimum(probe / self.radius, _LONGEST_PROBE)
        offsets = spacing * ops.eye(3)[:, None] * ops.double([[1], [-1]])
        wanted_coordinates = self.chart.coordinates(places)[:, None, None] + offsets
        probes = self.at(ops.reshape(wanted_coordinates, (-1, 3)))

        # Take differences across each pair. A probe may have been moved back into the site, so
        # its coordinates are found afresh.
        coordinates = ops.reshape(self.chart.coordinates(probes), (count, 3, 2, 3))
        patterns = ops.reshape(self.delay_pattern(probes), (count, 3, 2, -1))
        moves = coordinates[:, :, 0] - coordinates[:, :, 1]
        pattern_changes = (patterns[:, :, 0] - patterns[:, :, 1]) / step

        # Mix the pairs so that their changes of the pattern are orthonormal. The regulariser limits
        # the length of an axis along which the pattern hardly changes. A pair's probes are up to
        # 2 · spacing apart, so such an axis is at most about ``_LONGEST_AXIS`` long.
        eigenvalues, eigenvectors = ops.eigh(
            pattern_changes @ ops.matrix_transpose(pattern_changes)
        )
        regulariser = (2 * spacing / _LONGEST_AXIS) ** 2
        mixing = (
            ops.matrix_transpose(eigenvectors)
            / ops.sqrt(ops.abs(eigenvalues) + regulariser)[..., None]
        )
        return LocalAxes(
            steps=mixing @ moves,
            patterns=mixing @ pattern_changes,
            probes=ops.reshape(probes, (count, 3, 2, 3)),
            mixing=mixing,
        )
