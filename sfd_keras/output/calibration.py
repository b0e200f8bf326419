"""An array's calibration for the terminal: the changes, their uncertainty, and the fit gained.

A *take* is one of the recordings that the calibration was fitted to. The array *as drawn* is the
nominal geometry that it started from.
"""

from typing import Any

import numpy as np

from sfd_keras.acoustics.units import MM_PER_M
from sfd_keras.output.layout import Columns, layout

#: Delays are shown in microseconds.
_MICROSECONDS_PER_S = 1e6
#: A change under this, in its row's unit, is shown as 0.00, and so no microphone is named for it.
_SMALLEST_SHOWN_CHANGE = 0.005
#: What a warning calls each parameter that the takes may leave undetermined.
_UNDETERMINED = {
    "x": "the microphones' x",
    "y": "the microphones' y",
    "z": "the microphones' z",
    "delays": "the delays",
    "speed": "the speed of sound",
}


def _rms(values: Any) -> float:
    """Return the root of the values' mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def _magnitudes(values: Any, microphone_count: int) -> np.ndarray:
    """Return the magnitude of each microphone's value, which is a number or a vector."""
    return np.linalg.norm(np.reshape(values, (microphone_count, -1)), axis=1)


def _change_cells(document: dict[str, Any]) -> Columns:
    """Return the table of how much the gains, the delays and the positions changed, by column."""
    changes = document["changes"]
    microphone_count = len(document["gains_db"])

    # Each row has its changes, their standard deviations, and the factor to the row's unit.
    rows = {
        "gains (dB)": (changes["gains_db"], document["gains_std_db"], 1),
        "delays (µs)": (changes["delays_s"], document["delays_std_s"], _MICROSECONDS_PER_S),
        "positions (mm)": (changes["microphones_m"], document["microphones_std_m"], MM_PER_M),
    }
    cells: Columns = {"changed": list(rows), "RMS": [], "most": [], "±": [], "at microphone": []}
    for change, std, to_unit in rows.values():
        sizes = _magnitudes(change, microphone_count) * to_unit
        errors = _magnitudes(std, microphone_count) * to_unit
        cells["RMS"].append(f"{_rms(sizes):.2f}")
        cells["most"].append(f"{sizes.max():.2f}")
        cells["±"].append(f"{_rms(errors):.2f}")
        has_changed = sizes.max() >= _SMALLEST_SHOWN_CHANGE
        cells["at microphone"].append(str(sizes.argmax() + 1) if has_changed else "")
    return cells


def _warnings(document: dict[str, Any]) -> list[str]:
    """Return a warning on what the takes leave undetermined, if they leave anything."""
    undetermined = [_UNDETERMINED[name] for name in document["undetermined"]]
    if not undetermined:
        return []
    return [
        f"these takes cannot determine {', '.join(undetermined)}, which stay as they were; add "
        "takes from other sides and distances, or give the places with --at"
    ]


def _speed_line(document: dict[str, Any]) -> str:
    """Return a sentence on the speed of sound that was found, and on the one that was assumed."""
    speed = document["speed_of_sound_m_s"]
    std = document["speed_of_sound_std_m_s"]
    change = document["changes"]["speed_of_sound_m_s"]
    against_assumed = f"not {speed - change:.1f}" if change else "as assumed"
    return f"The speed of sound is {speed:.1f} ± {std:.1f} m/s, {against_assumed}."


def table(document: dict[str, Any]) -> str:
    """Return the whole text that the terminal shows of a calibration.

    Args:
        document: What ``sfd.calibrate`` returns.
    """
    microphone_count = len(document["gains_db"])
    take_count = len(document["places_m"])
    title = f"{microphone_count} microphones calibrated from {take_count} takes"

    # The calibration is judged by cross-validation, on a take that it was not fitted to.
    before = document["explained_as_drawn"]
    after = document["explained_left_out"]
    remarks = [
        _speed_line(document),
        f"A point source explains {after:.2%} of the direct sound in a take left out, and "
        f"{before:.2%} with the array as drawn.",
        "± is one standard deviation. No takes can tell the array's own place, turn or size, or a "
        "gain or delay that all microphones share; those are the drawing's.",
    ]
    return layout(title, [_change_cells(document)], _warnings(document), remarks)
