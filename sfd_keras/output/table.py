"""A single scene's result as text for people."""

from collections.abc import Iterable

import numpy as np

from sfd_keras.common.text import columns
from sfd_keras.pipeline.result import Decomposition

Columns = dict[str, list[str]]


def frequency_text(frequencies: np.ndarray) -> str:
    """Such as "500 Hz" or "3562 to 4488 Hz (75 bins)"."""
    if len(frequencies) == 1:
        return f"{frequencies[0]:g} Hz"
    return f"{frequencies.min():.5g} to {frequencies.max():.5g} Hz ({len(frequencies)} bins)"


def _with_errors(values: np.ndarray, errors: np.ndarray, digits: int) -> list[str]:
    return [f"{v:z.{digits}f} ± {e:.{digits}f}" for v, e in zip(values, errors, strict=True)]


def _by_position(result: Decomposition) -> Columns:
    std = result.position_std
    digits = int(np.clip(np.ceil(-np.log10(std[std > 0].min(initial=1))), 4, 6))
    cells = {
        f"{name} (m)": _with_errors(result.positions[:, axis], std[:, axis], digits)
        for axis, name in enumerate("xyz")
    }
    return {
        **cells,
        "azimuth": [f"{angle:.1f}°" for angle in result.azimuth_deg],
        "elevation": [f"{angle:z.1f}°" for angle in result.elevation_deg],
        "range (m)": [f"{distance:.3f}" for distance in result.range_m],
    }


def _by_direction(result: Decomposition) -> Columns:
    std = result.direction_std_deg
    digits = 1 + int(std.min() < 0.1)
    return {
        "azimuth (deg)": _with_errors(result.azimuth_deg, std[:, 0], digits),
        "elevation (deg)": _with_errors(result.elevation_deg, std[:, 1], digits),
        "range (m)": ["undetermined" if np.isnan(r) else f"{r:.2f}" for r in result.range_m],
    }


def _phase(amplitude: complex, std_deg: float) -> str:
    """Rounded to a step that is no finer than its error."""
    step = next((step for step in (0.1, 1, 2, 5, 10, 30) if step >= std_deg), None)
    if step is None:
        return "unknown"
    return f"{round(np.angle(amplitude, deg=True) / step) * step:z.{int(step < 1)}f}"


def _activity(intervals: np.ndarray) -> str:
    if len(intervals) > 2:
        total = np.ptp(intervals, axis=1).sum()
        return f"{total:.1f} in all, from {intervals[0, 0]:.1f} to {intervals[-1, 1]:.1f}"
    return ", ".join(f"{start:.2f} to {end:.2f}" for start, end in intervals)


def _background(result: Decomposition) -> str:
    ratio = result.direct_to_reverberant_db
    return f"{result.background} background" + (
        "" if ratio is None else f", direct-to-reverberant ratio {ratio:z.1f} dB"
    )


def _sources(result: Decomposition) -> str:
    cells = {"source": [str(index + 1) for index in range(len(result.positions))]}
    cells |= (_by_direction if np.isnan(result.range_m).any() else _by_position)(result)
    level = "level (dB)" if result.calibrated else "relative level (dB)"
    cells[level] = [f"{value:.1f}" for value in result.levels_db]
    if result.activity_s is not None:
        cells["active (s)"] = list(map(_activity, result.activity_s))
    if result.has_phase:
        cells["phase (deg)"] = list(map(_phase, result.amplitudes, result._phase_std_deg))
    if result.reflection_of and any(result.reflection_of):
        cells["reflection of"] = [str(parent or "") for parent in result.reflection_of]
    return columns(list(cells), [list(row) for row in zip(*cells.values(), strict=True)])


def sentences(notes: Iterable[str]) -> list[str]:
    """The reader's notes, capitalised."""
    return [note[0].upper() + note[1:] for note in notes]


def table(result: Decomposition, notes: Iterable[str] = ()) -> str:
    """It leads with the directions where a range is undetermined."""
    lines = [
        *sentences(notes),
        f"Method: {result.method}" + (f", with {result.model}" if result.model else ""),
        f"Data:   {len(result.channels)} microphones, {frequency_text(result.frequencies)}, "
        f"c = {result.speed_of_sound:.5g} m/s",
        f"Model:  {result.propagation}; {_background(result)}",
        f"Region: {result.region}",
        "",
    ]
    if result.positions.size:
        apart = "" if result._apart_from is None else f", apart from {result._apart_from}"
        reference = "re 20 µPa" if result.calibrated else "uncalibrated: a sample of 1 as 1 Pa"
        lines += [
            _sources(result),
            "",
            f"The sources explain {result.explained:.1%} of the energy{apart}.",
            f"± is one standard deviation. Levels are RMS at 1 m, {reference}.",
        ]
        if (vague := np.isnan(result.range_m)).any():
            ranges = np.linalg.norm(result.positions[vague] - result._site.array.centre, axis=1)
            listed = ", ".join(dict.fromkeys(f"{each:.2g}" for each in ranges))
            lines.append(f"Where the range is undetermined, the level assumes {listed} m.")
    else:
        lines.append("No source found.")
    return "\n".join([*lines, *(f"warning: {each}" for each in result.warnings), ""])
