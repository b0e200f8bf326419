"""A single scene's result for people: the sources, then any warnings, then the details."""

import textwrap
from collections.abc import Iterable

import numpy as np

from sfd_keras.common.text import WIDTH, columns, printable, wrapped
from sfd_keras.io.tables.units import ASSUMED_METRES, ASSUMED_PASCALS
from sfd_keras.output import ranking
from sfd_keras.pipeline.diagnostics.bands import unshared_note
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.result import Result

Columns = dict[str, list[str]]
#: A machine's ranking has these columns, and a table of its own.
_RANKING = ("dB(A)", "share", "power dB(A)", "level (dB)", "active (s)", "reflection of")
MORE = "--verbose tells more."


def frequency_text(frequencies: np.ndarray) -> str:
    """Such as "500 Hz" or "3562 to 4488 Hz (75 bins)"."""
    if len(frequencies) == 1:
        return f"{frequencies[0]:g} Hz"
    return f"{frequencies.min():.0f} to {frequencies.max():.0f} Hz ({len(frequencies)} bins)"


def _digits(errors: np.ndarray, most: int) -> int:
    """Enough decimals to show the first digit of the smallest error."""
    least = min(errors[errors > 0], default=1.0)
    return int(np.clip(np.ceil(-np.log10(least / 1.5)), 0, most))


def _with_errors(values: np.ndarray, errors: np.ndarray, digits: int) -> list[str]:
    errors = np.where(errors > 0, np.maximum(errors, 10.0**-digits), 0)
    return [f"{v:z.{digits}f} ± {e:.{digits}f}" for v, e in zip(values, errors, strict=True)]


def _by_position(result: Result) -> Columns:
    std, digits = result.position_std, _digits(result.position_std, 5)
    return {
        f"{name} (m)": _with_errors(result.positions[:, axis], std[:, axis], digits)
        for axis, name in enumerate("xyz")
    }


def _by_direction(result: Result) -> Columns:
    (around, up), site = result.direction_std_deg.T, result._site
    digits = _digits(around, 2)
    cells = {"azimuth (deg)": _with_errors(result.azimuth_deg.round(digits) % 360, around, digits)}
    if not site.circular or abs(site.array.axes[0, 2]) > 0.01:
        cells["elevation (deg)"] = _with_errors(result.elevation_deg, up, _digits(up, 2))
    return {
        **cells,
        "range (m)": ["undetermined" if np.isnan(r) else f"{r:.3g}" for r in result.range_m],
    }


def _phase(amplitude: complex, std_deg: float) -> str:
    """Rounded to a step that is no finer than its error."""
    step = next((step for step in (0.1, 1, 2, 5, 10, 30) if step >= std_deg), None)
    if step is None:
        return "unknown"
    return f"{round(np.angle(amplitude, deg=True) / step) * step:z.{int(step < 1)}f}"


def activity_text(intervals: np.ndarray) -> str:
    """Of (n, 2) times in seconds."""
    if len(intervals) != 1:
        return f"{np.ptp(intervals, axis=1).sum():.1f} in {len(intervals)} turns"
    return f"{intervals[0, 0]:.1f} to {intervals[0, 1]:.1f}"


def cells(result: Result, is_weighted: bool = False) -> Columns:
    """The table, by column. It gives directions where a range is undetermined.

    A machine's sources come by their rank in dB(A). ``is_weighted`` gives others that level too.
    """
    found = {"source": [str(index + 1) for index in range(len(result.positions))]}
    if not result.positions.size:
        return {}
    is_vague = np.isnan(result.range_m).any() or result._site.circular
    found |= (_by_direction if is_vague else _by_position)(result)
    is_rough = result.direct_to_reverberant_db is not None
    found["level (dB)"] = [f"{value:z.{1 - is_rough}f}" for value in result.levels_db]
    is_ranked = ranking.is_ranked(result)
    if is_ranked or is_weighted:
        found["dB(A)"] = [f"{value:z.1f}" for value in result.level_dba]
        shares = zip(result.share, result._is_direct, strict=True)
        found["share"] = [f"{share:.0%}" if is_direct else "" for share, is_direct in shares]
    if is_ranked:
        powers = zip(result.sound_power_dba, result._is_direct, strict=True)
        found["power dB(A)"] = [
            ranking.power_text(power) if is_direct else "" for power, is_direct in powers
        ]
    if np.isfinite(result.extent_m).any():
        found["extent (m)"] = ["" if np.isnan(each) else f"{each:.2f}" for each in result.extent_m]
    if result.order.any():
        found["order"] = [str(order) for order in result.order]
    if result.order.any() and not is_ranked:
        found["power (dB)"] = list(map(ranking.power_text, result.sound_power_db))
    if result.presence is not None:
        found["presence"] = ["" if np.isnan(each) else f"{each:.2f}" for each in result.presence]
    if result._turns is not None:
        pairs = zip(result._turns, result._is_steady, strict=True)
        found["active (s)"] = ["steady" if steady else activity_text(own) for own, steady in pairs]
    if result.delay_s is not None:
        found["delay (ms)"] = [f"{1e3 * value:.2f}" for value in result.delay_s]
    if result.has_phase:
        found["phase (deg)"] = list(map(_phase, result.amplitudes, result._phase_std_deg))
    if result.reflection_of and any(result.reflection_of):
        found["reflection of"] = [str(parent or "") for parent in result.reflection_of]
    if is_ranked:
        order = [*ranking.ranks(result), *np.flatnonzero(~result._is_direct)]
        return {name: [own[index] for index in order] for name, own in found.items()}
    return found


def _machine_tables(result: Result) -> list[Columns]:
    """Return a machine's ranking with its total, and then where its parts are."""
    every = cells(result)
    total = {
        "source": "total",
        "dB(A)": f"{result.total_dba:z.1f}",
        "power dB(A)": ranking.power_text(ranking.total_power_dba(result)),
    }
    names = ["source", *(name for name in _RANKING if name in every)]
    ranked = {name: [*every[name], total.get(name, "")] for name in names}
    return [ranked, {name: own for name, own in every.items() if name not in _RANKING}]


def band_cells(result: Result) -> Columns:
    """Return the third octaves' levels in dB, and the share that no source explains, by column.

    A "-" stands where a source is not heard, and a "?" where the sources cannot be told apart.
    """
    order = ranking.ranks(result)
    levels = ranking.shown_bands_db(result)[order]
    found = {"dB at Hz": [*(f"source {index + 1}" for index in order), "unexplained"]}
    for band in ranking.heard_bands(result):
        blank = "-" if result._bands.are_shared[band] else "?"
        own = [blank if np.isnan(level) else f"{level:z.0f}" for level in levels[:, band]]
        name = ranking.band_name(result.third_octaves_hz[band])
        found[name] = [*own, f"{result.third_octaves_unexplained[band]:.0%}"]
    return found


def unshared_line(result: Result) -> list[str]:
    """Return a sentence on the bands that are shown but not shared out, if there are any."""
    bands = ranking.heard_bands(result)
    unshared = unshared_note(result.third_octaves_hz[bands], result._bands.are_shared[bands])
    return [f"{each}." for each in sentences(unshared)]


def _assumes(result: Result, note: str) -> bool:
    return note in result._measurement.notes


def pressure_unit(result: Result) -> str:
    """Pa, and whether that is known."""
    if not result.calibrated:
        return "uncalibrated"
    return "Pa, assumed" if _assumes(result, ASSUMED_PASCALS) else "Pa"


def level_unit(result: Result) -> str:
    """What the levels are relative to."""
    if not result.calibrated:
        return "uncalibrated: a sample of 1 counts as 1 Pa"
    return "re 20 µPa" + (
        ", assuming that the file is in Pa" if _assumes(result, ASSUMED_PASCALS) else ""
    )


def headline(result: Result) -> str:
    """Such as "2 sources by gridless, which explain 99% of the energy"."""
    echoes = sum(map(bool, result.reflection_of or []))
    count = len(result.positions) - echoes
    if not count:
        return "No source found"
    share = f"{result.explained:.{int(result.explained > 0.9)}%}"
    apart = f", apart from {name}" if (name := result._fit.apart_from) else ""
    also = f" and {echoes} reflection{'s' * (echoes != 1)}" * bool(echoes)
    return (
        f"{count} source{'s' * (count != 1)}{also} by {result.method}: {share} of "
        f"the energy explained{apart}"
    )


def sentences(notes: Iterable[str]) -> list[str]:
    """The notes, capitalised."""
    return [note[0].upper() + note[1:] for note in notes]


def all_notes(result: Result, notes: Iterable[str]) -> list[str]:
    """The reader's ``notes``, less those on a method that did not run, and the result's own."""
    choice = result._measurement._choice
    if result.presence is not None and result.method == NETWORK:  # they choose their own band
        is_foreseen = False
    elif result._measurement._responses:
        is_foreseen = bool(result._fit.arrivals)
    elif choice.nonstationary:
        is_foreseen = not result._fit.is_coherent
    else:
        is_foreseen = np.array_equal(result.frequencies, result._measurement.frequencies)
    return [*(note for note in notes if is_foreseen or note not in choice.notes), *result.notes]


def _on_levels(result: Result) -> str:
    return f"± is one standard deviation. Levels are RMS at 1 m, {level_unit(result)}."


def _assumed_ranges(result: Result) -> str:
    """Those for the levels of sources whose range is undetermined, in m."""
    if result.delay_s is not None:
        return ""
    ranges = np.linalg.norm(
        result.positions[np.isnan(result.range_m)] - result._site.array.centre, axis=1
    )
    return ", ".join(list(dict.fromkeys(f"{each:.2g}" for each in ranges))[:3])


def assumptions(result: Result, notes: Iterable[str] = (), held_out: bool = False) -> list[str]:
    """At most three lines. ``notes`` are the reader's."""
    assumed = ["geometry in metres"] if ASSUMED_METRES in notes else []
    assumed += [f"{result.speed_of_sound:.4g} m/s", str(result.propagation)]
    if result._site.mirrored:
        assumed.append("sources in front")
    if ranges := _assumed_ranges(result):
        assumed.append(f"levels for a range of {ranges} m")
    last = [f"Model: {result.model}."] if result.model else []
    if held_out:
        last.append(f"The field's held-out SDR is {result.held_out_db:z.1f} dB.")
    lines = [f"Assumed: {'; '.join(assumed)}.", " ".join([*last, MORE])]
    return [
        textwrap.shorten(line, WIDTH)
        for line in ([_on_levels(result)] if result.positions.size else []) + lines
    ]


def details(result: Result, notes: Iterable[str] = ()) -> list[str]:
    """What was read, chosen and assumed. ``notes`` are the reader's."""
    ratio, lines = result.direct_to_reverberant_db, []
    if result.positions.size:
        lines.append(_on_levels(result))
        if result.order.any():
            lines.append(
                "A directional source's level is the mean over the microphones' directions. Power "
                "is re 1 pW."
            )
        if listed := _assumed_ranges(result):
            lines.append(f"Where the range is undetermined, the level assumes {listed} m.")
    return [
        *lines,
        f"Method: {result.method}" + (f", with {result.model}" if result.model else ""),
        f"Data:   {len(result.channels)} microphones, {frequency_text(result.frequencies)}, "
        f"c = {result.speed_of_sound:.4g} m/s",
        f"Model:  {result.propagation}; {result.background} background"
        + ("" if ratio is None else f", direct-to-reverberant ratio {ratio:z.0f} dB"),
        f"Region: {result.region}",
        *sentences(all_notes(result, notes)),
    ]


def held_out_line(result: Result) -> str:
    """How good the whole field is."""
    return (
        "The whole field predicts microphones left out with a held-out SDR of "
        f"{result.held_out_db:z.1f} dB."
    )


def folded(table: Columns) -> list[str]:
    """A table that is too wide goes on below."""
    parts, names = [], list(table)
    while len(names) > 1:
        widths = np.cumsum([max(map(len, [name, *table[name]])) + 2 for name in names])
        own = names[: max(int(np.searchsorted(widths, WIDTH + 2, "right")), 2)]
        parts.append(columns(own, np.transpose([table[name] for name in own]).tolist()))
        names = names[:1] + names[len(own) :]
    return parts


def layout(title: str, tables: list[Columns | str], warnings: list[str], rest: list[str]) -> str:
    """Return the parts in their order, within the terminal's width. A text is a table's note."""
    parts = [wrapped(title)]
    for each in tables:
        parts += [wrapped(each)] if isinstance(each, str) else folded(each)
    parts.append("\n".join(wrapped(printable(f"warning: {each}")) for each in warnings))
    parts.append("\n".join(wrapped(printable(line)) for line in rest))
    return "\n\n".join(filter(None, parts)) + "\n"


def table(
    result: Result, notes: Iterable[str] = (), held_out: bool = False, is_verbose: bool = False
) -> str:
    """For the terminal. ``held_out`` is for where a field is given."""
    is_ranked = ranking.is_ranked(result)
    tables: list[Columns | str] = [cells(result, is_verbose)]
    if is_ranked:
        ranked, placed = _machine_tables(result)
        tables = [ranked, ranking.POWER_ASSUMES, placed]
    has_bands = result.positions.size and len(result.third_octaves_hz) > 1
    if is_ranked or (is_verbose and has_bands):
        tables += [band_cells(result), *unshared_line(result)]
    if is_verbose:
        rest = ([held_out_line(result)] if held_out else []) + details(result, notes)
    else:
        rest = assumptions(result, notes, held_out)
    return layout(headline(result), tables, result.warnings, rest)
