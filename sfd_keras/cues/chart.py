"""Coordinates in which all of space is a ball, and in which an array hears evenly.

A point at the ray r from the array's centre has the *compact* coordinates r / (|r| + R), where R is
the array's radius. Among the microphones these are nearly metres over R. Far away they are the
direction, and their length follows the inverse range. The delays are close to linear in both.

A flat array cannot tell front from back, and a line cannot tell the points of a circle apart. Their
*chart* keeps the compact coordinates along the array, and has the length in place of the others.
"""

from dataclasses import dataclass

from sfd_keras.acoustics.arrays import FLAT_SHARE, FLAT_SHARE_IF_SMALL, SURVEY_ERROR
from sfd_keras.cues.ops import Ops, Tensor

#: A direction that lies in no usual array's plane or normal.
_ASKEW = (0.86, 0.43, 0.27)
#: A line is upright if its direction has a larger z than this.
_UPRIGHT = 0.99
#: The length of compact coordinates stays below this, so that every point is finite.
_FARTHEST = 1 - 1e-5


def length(ops: Ops, vectors: Tensor) -> Tensor:
    """Return the lengths, (..., 1), of real (..., N) vectors. None is quite zero."""
    return ops.sqrt(ops.total(vectors * vectors) + 1e-30)


def unit(ops: Ops, vectors: Tensor) -> Tensor:
    """Return real (..., N) vectors at unit length."""
    return vectors / length(ops, vectors)


def _positive(ops: Ops, axis: Tensor) -> Tensor:
    """Return the (3,) axis with the sign that makes its largest component positive."""
    largest = ops.take(axis, ops.argmax(ops.abs(axis)), 0)
    return axis * largest / ops.abs(largest)


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates that suit one array. Points are in m from the array's centre."""

    ops: Ops
    radius: Tensor  #: The largest distance of a microphone from the centre, in m.
    dimensions: Tensor  #: 1.0 for a line, 2.0 for a plane and 3.0 otherwise.
    along: Tensor  #: (2, 3) unit vectors along a flat array. A line's second one is zero.
    front: Tensor  #: (3,) the side of a plane or a line on which sources are put.

    @classmethod
    def of(cls, ops: Ops, microphones: Tensor) -> "Chart":
        """Return the chart for (M, 3) microphones in m, of an array about the origin."""
        # The principal axes, the thinnest first, tell a line from a plane and from a solid.
        scatter = ops.flipped(microphones) @ microphones / ops.double(ops.size(microphones))
        variances, axes = ops.eigh(scatter)
        widths = ops.sqrt(ops.abs(variances))
        thinnest = ops.clip(
            ops.double(SURVEY_ERROR), FLAT_SHARE * widths[2], FLAT_SHARE_IF_SMALL * widths[2]
        )
        dimensions = ops.sum(ops.double(widths > thinnest))
        is_line = dimensions < 2

        # A ring has no widest axis, so the axes in a plane follow from its normal alone.
        normal = _positive(ops, axes[:, 0])
        first = unit(ops, ops.cross(normal, ops.double(_ASKEW)))
        in_plane = ops.stack([first, ops.cross(normal, first)])

        # A line's sources are put level with it, on its left. An upright line faces +x.
        line = _positive(ops, axes[:, 2])
        up = ops.where(ops.abs(line[2]) < _UPRIGHT, ops.double((0, 0, 1)), ops.double((0, 1, 0)))
        left = unit(ops, ops.cross(up, line))

        along = ops.where(is_line, ops.stack([line, 0 * line]), in_plane)
        front = ops.where(is_line, left, normal)
        return cls(ops, ops.max(length(ops, microphones)), dimensions, along, front)

    def compact(self, points: Tensor) -> Tensor:
        """Return the compact coordinates, (N, 3), of (N, 3) points."""
        return points / (length(self.ops, points) + self.radius)

    def expanded(self, compact: Tensor) -> Tensor:
        """Return the (N, 3) points that have these (N, 3) compact coordinates."""
        size = length(self.ops, compact)
        kept_size = self.ops.minimum(size, _FARTHEST)
        return compact / size * self.radius * kept_size / (1 - kept_size)

    def coordinates(self, points: Tensor) -> Tensor:
        """Return the chart's coordinates, (N, 3), of (N, 3) points."""
        ops = self.ops
        compact = self.compact(points)
        folded = ops.concatenate([compact @ ops.flipped(self.along), length(ops, compact)], -1)
        return ops.where(self.dimensions < 3, folded, compact)

    def points(self, coordinates: Tensor) -> Tensor:
        """Return the (N, 3) points at the chart's (N, 3) coordinates, or else the nearest."""
        ops = self.ops
        size = ops.maximum(coordinates[:, 2:], 1e-6)
        along = coordinates[:, :2] @ self.along
        along = along * ops.minimum(size / length(ops, along), 1.0)
        height = ops.sqrt(ops.maximum(size * size - ops.total(along * along), 0.0))
        return self.expanded(
            ops.where(self.dimensions < 3, along + height * self.front, coordinates)
        )
