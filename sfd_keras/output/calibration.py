"""A calibration for people: what changed, how sure that is, and what it is worth."""

from typing import Any

import numpy as np

from sfd_keras.output.table import layout

_UNDETERMINED = {
    "x": "the microphones' x",
    "y": "the microphones' y",
    "z": "the microphones' z",
    "delays": "the delays",
    "speed": "the speed of sound",
}


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def table(document: dict[str, Any]) -> str:
    """Of what ``sfd.calibrate`` returns."""
    changes, count = document["changes"], len(document["gains_db"])
    kinds = {
        "gains (dB)": (changes["gains_db"], document["gains_std_db"], 1),
        "delays (µs)": (changes["delays_s"], document["delays_std_s"], 1e6),
        "positions (mm)": (changes["microphones_m"], document["microphones_std_m"], 1e3),
    }
    cells: dict[str, list[str]] = {"changed": list(kinds), "RMS": [], "most": [], "±": []}
    cells["at microphone"] = []
    for change, std, unit in kinds.values():
        sizes = np.linalg.norm(np.reshape(change, (count, -1)), axis=1) * unit
        errors = np.linalg.norm(np.reshape(std, (count, -1)), axis=1) * unit
        for name, value in (("RMS", _rms(sizes)), ("most", sizes.max()), ("±", _rms(errors))):
            cells[name].append(f"{value:.2f}")
        cells["at microphone"].append(str(sizes.argmax() + 1) if sizes.max() >= 0.005 else "")
    before, after = document["explained_as_drawn"], document["explained_left_out"]
    speed, std = document["speed_of_sound_m_s"], document["speed_of_sound_std_m_s"]
    was = f"not {speed - changes['speed_of_sound_m_s']:.1f}"
    warnings = []
    if unknown := [_UNDETERMINED[name] for name in document["undetermined"]]:
        warnings.append(
            f"these takes cannot determine {', '.join(unknown)}, which stay as they were; add "
            "takes from other sides and distances, or give the places with --at"
        )
    rest = [
        f"The speed of sound is {speed:.1f} ± {std:.1f} m/s, "
        f"{was if changes['speed_of_sound_m_s'] else 'as assumed'}.",
        f"A point source explains {after:.2%} of the direct sound in a take left out, and "
        f"{before:.2%} with the array as drawn.",
        "± is one standard deviation. No takes can tell the array's own place, turn or size, or a "
        "gain or delay that all microphones share; those are the drawing's.",
    ]
    title = f"{count} microphones calibrated from {len(document['places_m'])} takes"
    return layout(title, [cells], warnings, rest)
