"""Keeping (B, S, 3) float64 positions in their region: the twin of ``acoustics.regions``."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import Ball, DoaRegion, Region, extent
from sfd_keras.graph.runtime import tf


def along(first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    """The dot product over the last axis, which is kept."""
    return tf.reduce_sum(first * second, -1, keepdims=True)


def polar(rays: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Unit vectors, (..., 3), and lengths, (..., 1)."""
    length = tf.sqrt(along(rays, rays)) + 1e-300
    return rays / length, length


def _inner(region: Ball) -> float:
    return region.inner if isinstance(region, DoaRegion) else 0.0


def project(region: Region, positions: tf.Tensor) -> tf.Tensor:
    """The nearest points of the region."""
    if not isinstance(region, Ball):
        return tf.clip_by_value(positions, *region.bounds)
    heading, distance = polar(positions - region.centre)
    return heading * tf.clip_by_value(distance, _inner(region), region.radius) + region.centre


def moved(region: Region, positions: tf.Tensor, step: tf.Tensor) -> tf.Tensor:
    """Where a step ends. Around a small array it is taken in direction and inverse range."""
    if not isinstance(region, DoaRegion):
        return project(region, positions + step)
    heading, distance = polar(positions - region.centre)
    outward = along(step, heading)
    inverse = 1 / distance - outward / distance**2
    inverse = tf.clip_by_value(inverse, 1 / region.radius, 1 / region.inner)
    return polar(heading + (step - outward * heading) / distance)[0] / inverse + region.centre


def blocked(region: Region, positions: tf.Tensor, heading: tf.Tensor) -> tf.Tensor:
    """(B, S, 3, 3) projectors on the directions in which ``heading`` would leave the region."""
    if not isinstance(region, Ball):
        low, high = region.bounds
        leaving = (positions <= low) & (heading <= 0) | (positions >= high) & (heading >= 0)
        return tf.linalg.diag(tf.cast(leaving, tf.float64))
    normal, distance = polar(positions - region.centre)
    leaving = tf.where(
        along(normal, heading) > 0,
        distance >= region.radius * (1 - 1e-8),
        distance <= _inner(region) * (1 + 1e-8),
    )
    return (tf.cast(leaving, tf.float64) * normal)[..., None] * normal[..., None, :]


def to_front(site: ArrayModel, positions: tf.Tensor) -> tf.Tensor:
    """Of a point and its mirror image, which a flat array cannot tell apart, the one in front."""
    if not site.mirrored:
        return positions
    height = along(positions - site.array.centre, site.front)
    image = positions - 2 * tf.minimum(height, np.float64(0)) * site.front
    inside = project(site.region, image)
    return tf.where(polar(inside - image)[1] <= 1e-9 * extent(site.region).max(), inside, positions)
