"""This module finds where the sound of each take in a SOFA file was emitted.

A source carries its emitters as a listener carries its receivers: their positions are in its own
frame, which ``SourcePosition``, ``SourceView`` and ``SourceUp`` place in the room. A "take" is one
emitter in one measurement.
"""

from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io import sofa
from sfd_keras.io.variables import Contents, Variable


def _offsets(path: Path, stored: Variable | None, measurements: int, emitters: int) -> np.ndarray:
    """Return the emitters' positions in their source's frame, (measurements, emitters, 3) in m."""
    values = np.zeros((1, 3)) if stored is None else np.atleast_2d(stored.load())

    # They are stored as (emitters, 3, 1 or measurements), as (measurements, 3) for a lone emitter,
    # or as (emitters, 3). Put an axis for the measurements first.
    if values.ndim == 3:
        values = np.moveaxis(values, 2, 0)
    elif emitters == 1 and len(values) == measurements:
        values = values[:, None]
    else:
        values = values[None]
    fits_measurements = values.ndim == 3 and len(values) in (1, measurements)
    if not fits_measurements or values.shape[2] != 3 or emitters not in (1, values.shape[1]):
        raise InputError(
            f"EmitterPosition in {path} does not fit its data, which have {emitters} emitters in "
            f"{measurements} measurements; give it a row of three coordinates for each emitter"
        )
    if stored is not None and "Type" in stored.attributes:
        values = sofa.cartesian(values, stored)

    # Emitters that share one response have sounded together, as a loudspeaker's drivers do.
    if emitters == 1:
        values = values.mean(axis=1, keepdims=True)
    return np.broadcast_to(values, (measurements, emitters, 3))


def emitter_places(path: Path, contents: Contents) -> np.ndarray:
    """Return the emitters' (takes, 3) positions in the room, in m, in the order of ``--take``.

    Args:
        path: The SOFA file, for messages.
        contents: Its variables and attributes.
    """
    variables = contents.variables
    if "SourcePosition" not in variables:
        raise InputError(f"{path} has no SourcePosition; give one for each measurement")
    measurements, emitters = sofa.counts(path, contents)
    for name in ("SourcePosition", "SourceView", "SourceUp"):
        if name in variables and variables[name].load().size not in (3, 3 * measurements):
            raise InputError(
                f"{name} in {path} does not fit its {measurements} measurements; give it one row "
                "of three coordinates, or one for each"
            )

    # In each measurement, turn the emitters' offsets with the source, and add its position. The
    # offsets are (measurements, emitters, 3), and the axes are (measurements, 3, 3).
    stored_sources = variables["SourcePosition"]
    sources = sofa.cartesian(stored_sources.load().reshape(-1, 3), stored_sources)
    offsets = _offsets(path, variables.get("EmitterPosition"), measurements, emitters)
    source_axes = []
    for measurement in range(measurements):
        axes, _ = sofa.axes_of(variables, "Source", measurement)
        source_axes.append(axes)
    places = sources[:, None] + offsets @ np.array(source_axes)
    return places.reshape(-1, 3)
