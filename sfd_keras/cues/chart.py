"""Coordinates that map all of space into a ball, and in which an array resolves about evenly.

A point at the vector r from the array's centre has the *compact* coordinates r / (|r| + R), where R
is the array's radius. Near the centre these are about r / R. Far away they are the direction times
about 1 - R / |r|. In both cases the delays between the microphones are nearly linear in them.

A *chart* is the set of three coordinates that is used for one array. For a three-dimensional array
it is the compact coordinates. A planar array cannot distinguish front from back, and a line array
cannot distinguish the points of a circle about its axis. For these *flat* arrays, the chart has the
two compact coordinates along the array (the second is zero for a line) and the length of the whole
compact vector.

In shapes, N counts points and M microphones.
"""

from dataclasses import dataclass

from sfd_keras.acoustics.arrays import FLAT_SHARE, FLAT_SHARE_IF_SMALL, SURVEY_ERROR
from sfd_keras.cues.ops import SQUARE_FLOOR, Ops, Tensor

#: A direction that lies in no usual array's plane, and along no usual array's normal.
_OBLIQUE_DIRECTION = (0.86, 0.43, 0.27)
#: The threshold on the z component of a line's direction, from which the line counts as upright.
_UPRIGHT_COSINE = 0.99
#: The upper limit on the length of compact coordinates, which keeps every point finite.
_LONGEST_COMPACT = 1 - 1e-5
#: The lower limit on a flat array's third coordinate, which keeps that length positive.
_SHORTEST_COMPACT = 1e-6


def length(ops: Ops, vectors: Tensor) -> Tensor:
    """Return the length of each vector, (..., 1). No length is quite zero.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        vectors: Real vectors along the last axis, with any number of components.
    """
    return ops.sqrt(ops.total(vectors * vectors) + SQUARE_FLOOR)


def unit(ops: Ops, vectors: Tensor) -> Tensor:
    """Return vectors scaled to unit length, in the same shape. A zero vector stays zero.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        vectors: Real vectors along the last axis, with any number of components.
    """
    return vectors / length(ops, vectors)


def _with_fixed_sign(ops: Ops, axis: Tensor) -> Tensor:
    """Return a (3,) axis with the sign that makes its largest component positive."""
    largest = ops.take(axis, ops.argmax(ops.abs(axis)), 0)
    return axis * largest / ops.abs(largest)


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates that suit one array. Points are in m from the array's centre."""

    ops: Ops  #: The array operations, NumPy's or TensorFlow's.
    radius: Tensor  #: The largest distance of a microphone from the centre, in m.
    dimensions: Tensor  #: 1.0 for a line, 2.0 for a plane and 3.0 otherwise.
    along: Tensor  #: Unit vectors along a flat array, (2, 3). A line's second one is zero.
    front: Tensor  #: The unit vector, (3,), to the side of a plane or line where sources are put.

    @classmethod
    def of(cls, ops: Ops, microphones: Tensor) -> "Chart":
        """Return the chart that suits an array.

        Args:
            ops: The array operations, NumPy's or TensorFlow's.
            microphones: Positions in m from the array's centre, (M, 3) in float64.
        """
        # Find the array's principal axes, and its RMS width along each. The thinnest comes first.
        scatter = (
            ops.matrix_transpose(microphones) @ microphones / ops.double(ops.size(microphones))
        )
        variances, axes = ops.eigh(scatter)
        widths = ops.sqrt(ops.abs(variances))

        # The array is flat along an axis if its width there is within the error of measured
        # positions. That tolerance is kept between two shares of the greatest width. The number of
        # the other axes is 1 for a line and 2 for a plane.
        flat_width = ops.clip(
            ops.double(SURVEY_ERROR), FLAT_SHARE * widths[2], FLAT_SHARE_IF_SMALL * widths[2]
        )
        dimensions = ops.sum(ops.double(widths > flat_width))
        is_line = dimensions < 2

        # A ring has no widest axis, so the axes in a plane follow from its normal alone.
        normal = _with_fixed_sign(ops, axes[:, 0])
        first_in_plane = unit(ops, ops.cross(normal, ops.double(_OBLIQUE_DIRECTION)))
        second_in_plane = ops.cross(normal, first_in_plane)
        along_plane = ops.stack([first_in_plane, second_in_plane])

        # Sources are put level with a line, on the left as one looks along the vector ``line``.
        # An upright line faces +x.
        line = _with_fixed_sign(ops, axes[:, 2])
        is_not_upright = ops.abs(line[2]) < _UPRIGHT_COSINE
        up = ops.where(is_not_upright, ops.double((0, 0, 1)), ops.double((0, 1, 0)))
        left_of_line = unit(ops, ops.cross(up, line))
        along_line = ops.stack([line, 0 * line])

        along = ops.where(is_line, along_line, along_plane)
        front = ops.where(is_line, left_of_line, normal)
        radius = ops.max(length(ops, microphones))
        return cls(ops, radius, dimensions, along, front)

    def compact(self, points: Tensor) -> Tensor:
        """Return the compact coordinates of some points, (N, 3).

        Args:
            points: Positions in m from the array's centre, (N, 3).
        """
        return points / (length(self.ops, points) + self.radius)

    def expanded(self, compact: Tensor) -> Tensor:
        """Return the points that have some compact coordinates, (N, 3) in m from the centre.

        Args:
            compact: The coordinates, (N, 3). A length of 1 or more gives a very distant point.
        """
        compact_length = length(self.ops, compact)
        directions = compact / compact_length
        kept_length = self.ops.minimum(compact_length, _LONGEST_COMPACT)
        return directions * self.radius * kept_length / (1 - kept_length)

    def coordinates(self, points: Tensor) -> Tensor:
        """Return the chart's coordinates of some points, (N, 3).

        Args:
            points: Positions in m from the array's centre, (N, 3).
        """
        ops = self.ops
        compact = self.compact(points)
        along_array = compact @ ops.matrix_transpose(self.along)
        if_flat = ops.concatenate([along_array, length(ops, compact)], -1)
        return ops.where(self.dimensions < 3, if_flat, compact)

    def points(self, coordinates: Tensor) -> Tensor:
        """Return the points at some of the chart's coordinates, (N, 3) in m from the centre.

        Those of a flat array or a line lie on its ``front`` side.

        Args:
            coordinates: The chart's coordinates, (N, 3). Where no point has them, they are first
                cut back to coordinates that a point can have.
        """
        ops = self.ops

        # For a flat array, the part along the array cannot be longer than the whole.
        compact_length = ops.maximum(coordinates[:, 2:], _SHORTEST_COMPACT)
        along_array = coordinates[:, :2] @ self.along
        shortening = ops.minimum(compact_length / length(ops, along_array), 1.0)
        along_array = along_array * shortening

        # The rest of the length is the height in front of the array.
        squared_height = compact_length * compact_length - ops.total(along_array * along_array)
        height = ops.sqrt(ops.maximum(squared_height, 0.0))
        if_flat = along_array + height * self.front
        return self.expanded(ops.where(self.dimensions < 3, if_flat, coordinates))
