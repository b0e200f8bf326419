"""What an array cannot tell of any source: its range, or its side."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import open_range
from sfd_keras.acoustics.units import unit


def _named(axis: np.ndarray) -> str:
    largest = int(np.abs(axis).argmax())
    return f"{'+' if axis[largest] > 0 else '-'}{'xyz'[largest]}"


def _open_ranges(site: ArrayModel, positions: np.ndarray, covariance: np.ndarray) -> list[str]:
    numbers = [str(index + 1) for index in np.flatnonzero(open_range(site, positions, covariance))]
    if not numbers:
        return []
    return [
        f"the range of {'sources' if len(numbers) > 1 else 'source'} {', '.join(numbers)} is "
        "undetermined, and so is the level: the array is too small for that distance; trust only "
        "the direction, or give a plane as --region"
    ]


def array_limits(
    site: ArrayModel, region_given: bool, sources: tuple[np.ndarray, np.ndarray] | None
) -> tuple[list[str], list[str]]:
    """Warnings and notes, for one scene's (S, 3) positions and their covariances, or for a batch.

    A small array has its limits whatever it records, so there they are notes.
    """
    if sources is None:
        limits = ambiguities(site, region_given)
    else:
        limits = _open_ranges(site, *sources) + ambiguities(site, region_given, sources[0])
    if site.array.is_small or (site.looks_outward and not site.circular):
        return [], limits
    return limits, []


def ambiguities(
    site: ArrayModel, region_given: bool, positions: np.ndarray | None = None
) -> list[str]:
    """What holds for any source at this site. ``positions`` are one scene's, (S, 3)."""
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
