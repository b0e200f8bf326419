"""Keeping positions in their region, in TensorFlow ops: the twin of ``acoustics.regions``.

A region is a box, a ball, or a ``DoaRegion``, which is a hollow ball around a small array.

In shapes, B counts scenes and S sources. Positions are float64.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import Ball, DoaRegion, Region, extent
from sfd_keras.graph.runtime import tf

#: The tolerance within which a position is on a ball's surface, as a share of the radius.
_SURFACE_TOLERANCE = 1e-8
#: The tolerance within which a position is in a region, as a share of the region's width.
_INSIDE_TOLERANCE = 1e-9


def dot(first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    """Return the dot products of vectors, (..., 1).

    Args:
        first: (..., 3) vectors.
        second: (..., 3) vectors that broadcast with the first.
    """
    return tf.reduce_sum(first * second, -1, keepdims=True)


def polar(rays: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the directions of vectors as (..., 3) unit vectors, and their (..., 1) lengths.

    Args:
        rays: (..., 3) vectors. One that is zero gets a direction of zero.
    """
    length = tf.sqrt(dot(rays, rays)) + 1e-300
    return rays / length, length


def _inner_radius(region: Ball) -> float:
    """Return the radius in m of a ball's hollow, which is 0 if it has none."""
    return region.inner if isinstance(region, DoaRegion) else 0.0


def project(region: Region, positions: tf.Tensor) -> tf.Tensor:
    """Return the points of the region that are nearest to the positions, (..., 3) in m.

    Args:
        region: Where sources may lie.
        positions: (..., 3) positions in m, inside or outside of it. A ball's exact centre has no
            direction, and stays where it is even if the ball is hollow.
    """
    if not isinstance(region, Ball):
        return tf.clip_by_value(positions, *region.bounds)
    heading, distance = polar(positions - region.centre)
    distance = tf.clip_by_value(distance, _inner_radius(region), region.radius)
    return heading * distance + region.centre


def moved(region: Region, positions: tf.Tensor, step: tf.Tensor) -> tf.Tensor:
    """Return where a step ends, held inside the region, (B, S, 3) in m.

    Args:
        region: Where sources may lie.
        positions: The (B, S, 3) positions before the step, in m.
        step: The (B, S, 3) step in m.
    """
    if not isinstance(region, DoaRegion):
        return project(region, positions + step)

    # Around a small array, the step is taken in inverse range and in direction.
    heading, distance = polar(positions - region.centre)
    outward = dot(step, heading)
    inverse_range = 1 / distance - outward / distance**2
    inverse_range = tf.clip_by_value(inverse_range, 1 / region.radius, 1 / region.inner)
    sideways = step - outward * heading
    new_heading, _ = polar(heading + sideways / distance)
    return new_heading / inverse_range + region.centre


def blocked(region: Region, positions: tf.Tensor, heading: tf.Tensor) -> tf.Tensor:
    """Return (B, S, 3, 3) projectors on the directions in which a move would leave the region.

    Args:
        region: Where sources may lie.
        positions: The sources' (B, S, 3) positions in m.
        heading: The (B, S, 3) directions in which they are to move, at any length.
    """
    # In a box, each axis is blocked or free by itself.
    if not isinstance(region, Ball):
        low, high = region.bounds
        leaves_below = (positions <= low) & (heading <= 0)
        leaves_above = (positions >= high) & (heading >= 0)
        return tf.linalg.diag(tf.cast(leaves_below | leaves_above, tf.float64))

    # In a ball, only the radial direction can be blocked.
    normal, distance = polar(positions - region.centre)
    heads_outward = dot(normal, heading) > 0
    is_on_outer_surface = distance >= region.radius * (1 - _SURFACE_TOLERANCE)
    is_on_inner_surface = distance <= _inner_radius(region) * (1 + _SURFACE_TOLERANCE)
    is_leaving = tf.where(heads_outward, is_on_outer_surface, is_on_inner_surface)
    return (tf.cast(is_leaving, tf.float64) * normal)[..., None] * normal[..., None, :]


def to_front(site: ArrayModel, positions: tf.Tensor) -> tf.Tensor:
    """Return the positions, with those behind a flat array mirrored to its front.

    A flat array receives the same field from a point as from its mirror image. A position stays
    behind the array if its mirror image lies outside the region.

    Args:
        site: The array and its region. Nothing changes unless it ``has_mirror_ambiguity``.
        positions: (..., 3) positions in m.
    """
    if not site.has_mirror_ambiguity:
        return positions
    height = dot(positions - site.array.centre, site.front)
    in_front = positions - 2 * tf.minimum(height, np.float64(0)) * site.front

    # A mirror image is taken only if it lies in the region.
    projected = project(site.region, in_front)
    _, to_region = polar(projected - in_front)
    is_inside = to_region <= _INSIDE_TOLERANCE * extent(site.region).max()
    return tf.where(is_inside, projected, positions)
