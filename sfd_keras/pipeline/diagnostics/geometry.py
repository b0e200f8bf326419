"""What a flat or straight array cannot tell apart."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import unit


def _named(axis: np.ndarray) -> str:
    largest = int(np.abs(axis).argmax())
    return f"{'+' if axis[largest] > 0 else '-'}{'xyz'[largest]}"


def ambiguities(
    site: ArrayModel, region_given: bool, positions: np.ndarray | None = None
) -> list[str]:
    """Warnings that hold for any source at this site. ``positions`` are one scene's, (S, 3)."""
    if site.circular:
        axis, angles = site.array.axes[0], ""
        if positions is not None and positions.size:
            degrees = np.degrees(
                np.arccos((unit(positions - site.array.centre) @ axis).clip(-1, 1))
            )
            listed = ", ".join(f"{angle:.1f}°" for angle in degrees)
            angles = f", and only its angle from the line's {_named(axis)} end holds ({listed})"
        return [
            "the microphones lie on a line, so each source is ambiguous: it may be anywhere on a "
            f"circle about that line{angles}; give a half-plane through the line as --region"
        ]
    if site.mirrored or (site.mirrored is None and not region_given):
        return [
            "the array is planar, so a source and its mirror image behind the array are ambiguous; "
            f"sources are sought on the {_named(site.front)} side, and a one-sided --region "
            "settles it"
        ]
    return []
