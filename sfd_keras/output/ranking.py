"""What a report on a machine shows: its parts in rank, and their third octaves."""

import numpy as np

from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.output import views
from sfd_keras.pipeline.result import Result
from sfd_keras.solvers.count import FEW_CHANNELS

#: A band is left out of tables and plots if it is this far below the loudest, in dB(A).
_FAINT_DB = 30.0
#: A band this far below its source's whole level, in dB, holds only what leaks from others.
_DEEPEST_DB = 35.0
#: A ranking needs so many bands.
_FEWEST_BANDS = 4
POWER_ASSUMES = (
    "Power is re 1 pW, and assumes a monopole: that a part radiates all round as it does towards "
    "the array."
)


def is_ranked(result: Result) -> bool:
    """Return whether many microphones have placed sources over a spectrum, as before a machine."""
    if not result.positions.size or result.delay_s is not None:
        return False
    is_placed = not views.by_direction(result, result._is_direct)
    is_spectrum = len(result.third_octaves_hz) >= _FEWEST_BANDS
    is_machine = result._is_steady.any() or result._site.array.dimensions == 2
    return bool(is_placed and is_spectrum and is_machine and len(result.channels) >= FEW_CHANNELS)


def ranks(result: Result) -> np.ndarray:
    """Return the direct sources' indices, the loudest in dB(A) first. Reflections have no rank."""
    order = np.argsort(-result.level_dba, kind="stable")
    return order[result._is_direct[order]]


def total_power_dba(result: Result) -> float:
    """Return the direct sources' A-weighted sound power in dB re 1 pW, or NaN if any is unknown."""
    watts = 10 ** (result.sound_power_dba[result._is_direct] / 10)
    return float(10 * np.log10(watts.sum() + 1e-300))


def power_text(power_dba: float) -> str:
    """Return a sound power for a table."""
    return "unknown" if np.isnan(power_dba) else f"{power_dba:z.1f}"


def caption(result: Result, index: int) -> str:
    """Return a text such as "70.2 dB(A), 4%, power 81.1, 0.31 m long"."""
    length = result.extent_m[index]
    size = "" if np.isnan(length) else f", {length:.2f} m long"
    power = power_text(result.sound_power_dba[index])
    return f"{result.level_dba[index]:.1f} dB(A), {result.share[index]:.0%}, power {power}{size}"


def total_caption(result: Result) -> str:
    """Return a sentence on all the parts together."""
    power = total_power_dba(result)
    known = "an unknown sound power" if np.isnan(power) else f"a sound power of {power:.1f} dB(A)"
    return f"The total is {result.total_dba:.1f} dB(A) at 1 m, with {known}."


def shown_bands_db(result: Result) -> np.ndarray:
    """Return the (S, N) third octaves' levels, with NaN where a source is not heard or not told."""
    levels = result.third_octaves_db
    return np.where(levels > result.levels_db[:, None] - _DEEPEST_DB, levels, np.nan)


def total_db(result: Result) -> np.ndarray:
    """Return the direct sources' (N,) third octaves together, with NaN where none is told."""
    powers = np.nansum(10 ** (result.third_octaves_db[result._is_direct] / 10), axis=0)
    return 10 * np.log10(np.where(powers > 0, powers, np.nan))


def weighted_bands(result: Result) -> np.ndarray:
    """Return the (S, N) third octaves' levels in dB(A), with -inf where they are not told."""
    weighted = result.third_octaves_db + 10 * np.log10(a_weights(result.third_octaves_hz))
    return np.where(np.isnan(weighted), -np.inf, weighted)


def heard_bands(result: Result) -> np.ndarray:
    """Return the indices of the third octaves from the first to the last that matters in dB(A)."""
    weighted = result._bands.heard * a_weights(result.third_octaves_hz)
    loud = np.flatnonzero(weighted > weighted.max(initial=0) * 10 ** (-_FAINT_DB / 10))
    return np.arange(loud[0], loud[-1] + 1) if loud.size else loud


def band_name(hertz: float) -> str:
    """Return a name such as "800" or "1.25k"."""
    return f"{hertz:g}" if hertz < 1000 else f"{hertz / 1000:g}k"
