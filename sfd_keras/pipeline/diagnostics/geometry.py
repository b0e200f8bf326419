"""Warnings and notes on what an array cannot determine of a source: its range, or its side.

A *site* is the array with its search region and its propagation.

In shapes, S counts sources.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import open_range
from sfd_keras.acoustics.units import unit


def _nearest_axis_name(heading: np.ndarray) -> str:
    """Return the signed axis that is nearest to a (3,) direction, such as "+z"."""
    axis = int(np.abs(heading).argmax())
    sign = "+" if heading[axis] > 0 else "-"
    return f"{sign}{'xyz'[axis]}"


def _open_range_warnings(
    site: ArrayModel, positions: np.ndarray, covariance: np.ndarray
) -> list[str]:
    """Return a warning that names those of (S, 3) sources whose range is undetermined, if any."""
    indices = np.flatnonzero(open_range(site, positions, covariance))
    numbers = [str(index + 1) for index in indices]
    if not numbers:
        return []
    noun = "sources" if len(numbers) > 1 else "source"
    return [
        f"the range of {noun} {', '.join(numbers)} is "
        "undetermined, and so is the level: the array is too small for that distance; trust only "
        "the direction, or give a plane as --region"
    ]


def array_limits(
    site: ArrayModel, is_region_stated: bool, sources: tuple[np.ndarray, np.ndarray] | None
) -> tuple[list[str], list[str]]:
    """Return what the array cannot determine of a result's sources, as warnings and as notes.

    Args:
        site: The site at which the sources were found.
        is_region_stated: Whether the user chose the region.
        sources: One scene's positions in m, (S, 3), and their covariances in m², (S, 3, 3). It is
            None for a batch.

    Returns:
        The warnings, and the notes. One of the two lists is empty.
    """
    if sources is None:
        limits = ambiguities(site, is_region_stated)
    else:
        positions, covariance = sources
        limits = _open_range_warnings(site, positions, covariance)
        limits += ambiguities(site, is_region_stated, positions)

    # An array that is small beside its sources' distances has these limits whatever it records, so
    # there they are only notes.
    if site.array.is_small or (site.looks_outward and not site.has_ring_ambiguity):
        return [], limits
    return limits, []


def _line_ambiguity(site: ArrayModel, positions: np.ndarray | None) -> str:
    """Return the sentence on a line array's ambiguity, with the angles of any (S, 3) sources."""
    axis = site.array.axes[0]
    angles_clause = ""
    if positions is not None and positions.size:
        cosines = unit(positions - site.array.centre) @ axis
        angles_deg = np.degrees(np.arccos(cosines.clip(-1, 1)))
        listed = ", ".join(f"{angle:.1f}°" for angle in angles_deg)
        end = _nearest_axis_name(axis)
        angles_clause = f", and only its angle from the line's {end} end holds ({listed})"
    return (
        "the microphones lie on a line, so each source is ambiguous: it may be anywhere on a "
        f"circle about that line{angles_clause}; give a half-plane through the line as --region"
    )


def ambiguities(
    site: ArrayModel, is_region_stated: bool, positions: np.ndarray | None = None
) -> list[str]:
    """Return a sentence on the ambiguity of a line array or a flat array, and none for others.

    Args:
        site: The site at which sources are sought.
        is_region_stated: Whether the user chose the region.
        positions: One scene's positions in m, (S, 3), whose angles from a line are then given.
    """
    if site.has_ring_ambiguity:
        return [_line_ambiguity(site, positions)]

    # If only one side of a flat array is searched, the side is settled only if the user chose it.
    is_side_assumed = site.has_mirror_ambiguity is None and not is_region_stated
    if site.has_mirror_ambiguity or is_side_assumed:
        return [
            "the array is planar, so a source and its mirror image behind the array are ambiguous; "
            f"sources are sought on the {_nearest_axis_name(site.front)} side, and a one-sided "
            "--region settles it"
        ]
    return []
