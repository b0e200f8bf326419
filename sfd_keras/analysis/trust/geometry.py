"""What a flat or straight array cannot tell apart."""

import numpy as np

from sfd_keras.acoustics.arrays import Shape
from sfd_keras.acoustics.regions import Region, contains, extent


def _heights(shape: Shape, region: Region) -> np.ndarray:
    """The region's lowest and highest reach along a planar array's normal, in m."""
    middle = (region.bounds.mean(axis=0) - shape.centre) @ shape.axes[2]
    return middle + np.array([-1, 1]) * (extent(region) @ np.abs(shape.axes[2])) / 2


def _front(shape: Shape, region: Region) -> np.ndarray:
    """A planar array's normal, towards the larger part of the region."""
    return shape.axes[2] * (1 if _heights(shape, region).sum() > -1e-6 * shape.aperture else -1)


def to_front(positions: np.ndarray, shape: Shape, region: Region) -> np.ndarray:
    """(..., 3) positions, mirrored to a planar array's front where the region allows."""
    if shape.dimensions != 2:
        return positions
    normal = _front(shape, region)
    depth = np.minimum((positions - shape.centre) @ normal, 0)
    mirrored = positions - 2 * depth[..., None] * normal
    return np.where(contains(region, mirrored)[..., None], region.project(mirrored), positions)


def ambiguities(shape: Shape, region: Region, region_given: bool) -> list[str]:
    """Warnings that hold for any source heard by this array."""
    if shape.dimensions == 1:
        return [
            "the microphones lie on a line, so each source is ambiguous: it may be anywhere on a "
            "circle about that line; give a half-plane through the line as --region"
        ]
    low, high = _heights(shape, region) / shape.aperture
    if shape.dimensions == 3 or (region_given and not (low < -1e-3 and high > 1e-3)):
        return []
    normal = _front(shape, region)
    axis = int(np.abs(normal).argmax())
    side = f"{'+' if normal[axis] > 0 else '-'}{'xyz'[axis]}"
    return [
        "the array is planar, so a source and its mirror image behind the array are ambiguous; "
        f"sources are sought on the {side} side, and a one-sided --region settles it"
    ]
