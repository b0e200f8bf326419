"""The option ``directivity``, which is the highest multipole order that a source may have."""

from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.multipoles import HIGHEST_ORDER, highest_order
from sfd_keras.common.errors import InputError, checked_integer

#: The most sources at which a stated order is checked, since a batch may have very many.
_CHECKED_SOURCES = 32


def as_directivity(given: Any) -> int | None:
    """Return the checked order, or None if the choice is left open.

    Args:
        given: The user's option, which is a whole number or "auto".
    """
    if isinstance(given, str) and given == "auto":
        return None
    return checked_integer(given, "the directivity, unless it is auto,", 0, HIGHEST_ORDER)


def check_order(order: int, site: ArrayModel, positions: np.ndarray) -> None:
    """Refuse a stated order that the array can determine at none of the first few sources.

    Any order is refused with a propagation that allows only monopoles.

    Args:
        order: The highest order that the user allowed.
        site: The array and the propagation with which the sources were found.
        positions: The sources' positions in m, (..., 3).
    """
    if not site.propagation.is_smooth:
        raise InputError(f"sources are monopoles with {site.propagation}; drop --directivity")
    centres = positions.reshape(-1, 3)[:_CHECKED_SOURCES]
    orders = [highest_order(centre, site.microphones) for centre in centres]
    determinable = max(orders, default=order)
    # Order n has (n + 1)² spherical waves, and each takes three microphones.
    if determinable < order:
        raise InputError(
            f"this array cannot determine a directivity of order {order}: that takes "
            f"{3 * (order + 1) ** 2} microphones, on enough sides of the source; give "
            f"--directivity {determinable} or auto"
        )
