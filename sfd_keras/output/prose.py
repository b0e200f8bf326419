"""The sentences about one scene's result: its headline, units, notes, assumptions and details.

The tables, the still plots and the page all take their wording from here. The *reading notes* are
those that were made while the recording was read, such as on the band that was chosen. The
*held-out SDR* is the signal-to-distortion ratio with which the whole field predicts microphones
that were left out of its fit. The *whole field* includes any reverberant part. A *direct* source is
one that is no reflection.

In shapes, F counts frequencies.
"""

import textwrap
from collections.abc import Iterable

import numpy as np

from sfd_keras.common.text import WIDTH
from sfd_keras.io.tables.units import ASSUMED_METRES, ASSUMED_PASCALS
from sfd_keras.output import ranking
from sfd_keras.output.layout import VERBOSE_HINT, capitalised, counted
from sfd_keras.pipeline.diagnostics.bands import unshared_note
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.result import Result

#: The threshold above which the explained share is given to a tenth of a percent, not a whole one.
_WELL_EXPLAINED = 0.9
#: The limit on how many distinct assumed distances of sources are named.
_MAX_RANGES_NAMED = 3


def frequency_text(frequencies: np.ndarray) -> str:
    """Return a text such as "500 Hz" or "3562 to 4488 Hz (75 bins)".

    Args:
        frequencies: The frequencies that were analysed, (F,) in Hz.
    """
    if len(frequencies) == 1:
        return f"{frequencies[0]:g} Hz"
    return f"{frequencies.min():.0f} to {frequencies.max():.0f} Hz ({len(frequencies)} bins)"


def headline(result: Result) -> str:
    """Return a line such as "2 sources by gridless: 99.1% of the energy explained".

    Args:
        result: One scene's sources. Its reflections are counted apart from the direct sources.
    """
    reflection_count = sum(map(bool, result.reflection_of or []))
    direct_count = len(result.positions) - reflection_count
    if not direct_count:
        return "No source found"

    sources = counted(direct_count, "source")
    if reflection_count:
        sources += f" and {counted(reflection_count, 'reflection')}"
    decimals = 1 if result.explained > _WELL_EXPLAINED else 0
    share = f"{result.explained:.{decimals}%}"
    left_out = result._fit.apart_from
    exception = f", apart from {left_out}" if left_out else ""
    return f"{sources} by {result.method}: {share} of the energy explained{exception}"


def _assumes_pascals(result: Result) -> bool:
    """Return whether the file names no unit, and its values were taken to be in Pa."""
    return ASSUMED_PASCALS in result._measurement.notes


def pressure_unit(result: Result) -> str:
    """Return the unit of a result's pressures: "Pa", "Pa, assumed" or "uncalibrated".

    Args:
        result: The result whose field is shown.
    """
    if not result.calibrated:
        return "uncalibrated"
    return "Pa, assumed" if _assumes_pascals(result) else "Pa"


def level_unit(result: Result) -> str:
    """Return what a result's levels are relative to, such as "re 20 µPa".

    Args:
        result: The result whose levels are shown.
    """
    if not result.calibrated:
        return "uncalibrated: a sample of 1 counts as 1 Pa"
    assumption = ", assuming that the file is in Pa" if _assumes_pascals(result) else ""
    return "re 20 µPa" + assumption


def unshared_line(result: Result) -> list[str]:
    """Return a sentence on the shown bands whose sound cannot be divided among the sources.

    Args:
        result: One scene's sources, with their third octaves.

    Returns:
        A list of that one sentence, or an empty list if there is no such band.
    """
    bands = ranking.heard_bands(result)
    notes = unshared_note(result.third_octaves_hz[bands], result._bands.are_shared[bands])
    return [f"{note}." for note in capitalised(notes)]


def held_out_line(result: Result) -> str:
    """Return a sentence on how well the whole field predicts microphones that were left out.

    Args:
        result: One scene's sources. Its held-out SDR is worked out if it is not yet known.
    """
    return (
        "The whole field predicts microphones left out with a held-out SDR of "
        f"{result.held_out_db:z.1f} dB."
    )


def _ran_as_chosen(result: Result) -> bool:
    """Return whether the analysis was the one that was chosen while the recording was read."""
    measurement = result._measurement

    # A presence comes from the networks that analyse time signals, which choose their own band.
    if result.presence is not None and result.method == NETWORK:
        return False

    # For impulse responses, the choice was to split them into arrivals.
    if measurement._responses:
        return bool(result._fit.arrivals)

    # For non-stationary sound, the choice was an analysis without phases. For stationary sound, it
    # was an analysis at the frequencies that were read.
    if measurement._choice.nonstationary:
        return not result._fit.is_coherent
    return np.array_equal(result.frequencies, measurement.frequencies)


def all_notes(result: Result, notes: Iterable[str]) -> list[str]:
    """Return the reading notes that still apply, and then the result's own notes.

    Args:
        result: One scene's sources.
        notes: The reading notes. Those on an analysis that did not run are left out.
    """
    outdated = () if _ran_as_chosen(result) else result._measurement._choice.notes
    still_true = [note for note in notes if note not in outdated]
    return [*still_true, *result.notes]


def _units_line(result: Result) -> str:
    """Return the sentences that say what the table's errors and levels are."""
    return f"± is one standard deviation. Levels are RMS at 1 m, {level_unit(result)}."


def _assumed_ranges(result: Result) -> str:
    """Return the ranges in m that the levels assume where the range is undetermined, or ""."""
    # In impulse responses a range is known from the delay.
    if result.delay_s is not None:
        return ""
    without_range = result.positions[np.isnan(result.range_m)]
    ranges = np.linalg.norm(without_range - result._site.array.centre, axis=1)
    distinct = list(dict.fromkeys(f"{distance:.2g}" for distance in ranges))
    return ", ".join(distinct[:_MAX_RANGES_NAMED])


def assumptions(result: Result, notes: Iterable[str] = (), held_out: bool = False) -> list[str]:
    """Return the two or three lines that close the short form of a report.

    A line that is wider than the terminal is cut short.

    Args:
        result: One scene's sources. Without any, there is no line on the units.
        notes: The reading notes, which show whether the geometry's unit was assumed.
        held_out: Whether to give the held-out SDR.
    """
    lines = [_units_line(result)] if result.positions.size else []

    # One line lists all that was assumed.
    assumed = ["geometry in metres"] if ASSUMED_METRES in notes else []
    assumed += [f"{result.speed_of_sound:.4g} m/s", str(result.propagation)]
    if result._site.has_mirror_ambiguity:
        assumed.append("sources in front")
    ranges = _assumed_ranges(result)
    if ranges:
        assumed.append(f"levels for a range of {ranges} m")
    lines.append(f"Assumed: {'; '.join(assumed)}.")

    # The last line names any trained model, and points to the long form.
    closing = [f"Model: {result.model}."] if result.model else []
    if held_out:
        closing.append(f"The field's held-out SDR is {result.held_out_db:z.1f} dB.")
    lines.append(" ".join([*closing, VERBOSE_HINT]))
    return [textwrap.shorten(line, WIDTH) for line in lines]


def _level_details(result: Result) -> list[str]:
    """Return the lines that say how the sources' levels are to be read."""
    if not result.positions.size:
        return []
    lines = [_units_line(result)]
    if result.order.any():
        lines.append(
            "A directional source's level is the mean over the microphones' directions. Power "
            "is re 1 pW."
        )
    ranges = _assumed_ranges(result)
    if ranges:
        lines.append(f"Where the range is undetermined, the level assumes {ranges} m.")
    return lines


def details(result: Result, notes: Iterable[str] = ()) -> list[str]:
    """Return the lines that close the long form of a report: what was read, chosen and assumed.

    Args:
        result: One scene's sources.
        notes: The reading notes.
    """
    with_model = f", with {result.model}" if result.model else ""
    ratio_db = result.direct_to_reverberant_db
    with_ratio = "" if ratio_db is None else f", direct-to-reverberant ratio {ratio_db:z.0f} dB"
    data = f"{len(result.channels)} microphones, {frequency_text(result.frequencies)}"
    return [
        *_level_details(result),
        f"Method: {result.method}{with_model}",
        f"Data:   {data}, c = {result.speed_of_sound:.4g} m/s",
        f"Model:  {result.propagation}; {result.background} background{with_ratio}",
        f"Region: {result.region}",
        *capitalised(all_notes(result, notes)),
    ]
