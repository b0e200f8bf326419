"""The option ``directivity``: how high an order a source may have."""

from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.multipoles import HIGHEST_ORDER, highest_order
from sfd_keras.common.errors import InputError, whole


def as_directivity(given: Any) -> int | None:
    """The checked order, or None for "auto"."""
    if isinstance(given, str) and given == "auto":
        return None
    return whole(given, "the directivity, unless it is auto,", 0, HIGHEST_ORDER)


def check_order(order: int, site: ArrayModel, positions: np.ndarray) -> None:
    """Refuse a stated order that the array can tell at none of (..., 3) sources."""
    if not site.propagation.is_smooth:
        raise InputError(f"sources are monopoles with {site.propagation}; drop --directivity")
    centres = positions.reshape(-1, 3)[:32]
    told = max((highest_order(each, site.microphones) for each in centres), default=order)
    if told < order:
        raise InputError(
            f"this array cannot determine a directivity of order {order}: that takes "
            f"{3 * (order + 1) ** 2} microphones, on enough sides of the source; give "
            f"--directivity {told} or auto"
        )
