"""What a report on a machine shows: its parts in rank, and their third octaves.

A machine's *parts* are its direct sources, without their reflections. They are *ranked* by their
level in dB(A) at 1 m, the loudest first.

In shapes, S counts sources and N counts third octaves.
"""

import numpy as np

from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.output import views
from sfd_keras.pipeline.result import Result
from sfd_keras.solvers.count import FEW_CHANNELS

#: The threshold in dB(A) below the loudest band, under which the bands at either end are not shown.
_FAINT_BAND_DB = 30.0
#: The threshold in dB below a source's overall level, under which its level in a band is taken for
#: leakage from other sources.
_LEAKAGE_DB = 35.0
#: The least number of third octaves with which sources are ranked.
_MIN_BANDS = 4
#: The hertz in a kilohertz. Frequencies from this one upwards are named in kHz.
_HZ_PER_KHZ = 1000
#: A chart of the third octaves reaches this many dB under its peak.
SPECTRUM_RANGE_DB = 45
#: A chart of the levels against time reaches at most this many dB under its peak.
HISTORY_RANGE_DB = 40
#: This note goes with every ranking.
POWER_ASSUMES = (
    "Power is re 1 pW, and assumes a monopole: that a part radiates all round as it does towards "
    "the array."
)


def is_ranked(result: Result) -> bool:
    """Return whether a result is shown as a machine's, with its parts in rank.

    That needs at least ``FEW_CHANNELS`` microphones, ``_MIN_BANDS`` third octaves, and sources that
    are shown by position and not only by direction. It also needs a planar array or a source that
    is active throughout.

    Args:
        result: One scene's sources. Those of impulse responses are never ranked.
    """
    if not result.positions.size or result.delay_s is not None:
        return False
    is_placed = not views.by_direction(result, result._is_direct)
    is_spectrum = len(result.third_octaves_hz) >= _MIN_BANDS
    is_machine = result._is_steady.any() or result._site.array.dimensions == 2
    has_many_channels = len(result.channels) >= FEW_CHANNELS
    return bool(is_placed and is_spectrum and is_machine and has_many_channels)


def ranks(result: Result) -> np.ndarray:
    """Return the direct sources' indices, the loudest in dB(A) first.

    Args:
        result: One scene's sources. Its reflections have no rank, and are left out.
    """
    loudest_first = np.argsort(-result.level_dba, kind="stable")
    return loudest_first[result._is_direct[loudest_first]]


def total_power_dba(result: Result) -> float:
    """Return the direct sources' A-weighted sound power together, in dB re 1 pW.

    Args:
        result: One scene's sources. If any direct one's power is unknown, the total is NaN.
    """
    # The 1e-300 keeps the logarithm finite if there is no direct source.
    picowatts = 10 ** (result.sound_power_dba[result._is_direct] / 10)
    return float(10 * np.log10(picowatts.sum() + 1e-300))


def power_text(power_db: float) -> str:
    """Return a table's cell for a sound power.

    Args:
        power_db: The power in dB re 1 pW, weighted or not. NaN gives "unknown".
    """
    return "unknown" if np.isnan(power_db) else f"{power_db:z.1f}"


def caption(result: Result, index: int) -> str:
    """Return a part's caption, such as "70.2 dB(A), 4%, power 81.1, 0.31 m long".

    Args:
        result: One scene's sources.
        index: Which of them, counted from 0.
    """
    length = result.extent_m[index]
    size = "" if np.isnan(length) else f", {length:.2f} m long"
    power = power_text(result.sound_power_dba[index])
    return f"{result.level_dba[index]:.1f} dB(A), {result.share[index]:.0%}, power {power}{size}"


def total_caption(result: Result) -> str:
    """Return a sentence on the level and the sound power of all the parts together.

    Args:
        result: One scene's sources, of which at least one is direct.
    """
    power_dba = total_power_dba(result)
    if np.isnan(power_dba):
        power = "an unknown sound power"
    else:
        power = f"a sound power of {power_dba:.1f} dB(A)"
    return f"The total is {result.total_dba:.1f} dB(A) at 1 m, with {power}."


def shown_bands_db(result: Result) -> np.ndarray:
    """Return the third octaves' levels as tables and charts show them.

    Args:
        result: One scene's sources.

    Returns:
        (S, N) levels in dB at 1 m. They are NaN where a source is more than ``_LEAKAGE_DB`` under
        its overall level, and where it cannot be separated from the others.
    """
    levels = result.third_octaves_db
    is_above_leakage = levels > result.levels_db[:, None] - _LEAKAGE_DB
    return np.where(is_above_leakage, levels, np.nan)


def total_db(result: Result) -> np.ndarray:
    """Return the third octaves' levels of all the direct sources together, (N,) in dB at 1 m.

    Args:
        result: One scene's sources. The total is NaN in a band in which none of them has a level.
    """
    powers = 10 ** (result.third_octaves_db[result._is_direct] / 10)
    total = np.nansum(powers, axis=0)
    return 10 * np.log10(np.where(total > 0, total, np.nan))


def weighted_bands(result: Result) -> np.ndarray:
    """Return the third octaves' A-weighted levels, (S, N) in dB(A) at 1 m.

    Args:
        result: One scene's sources. Where one has no level it gets -inf, which is never the peak.
    """
    # ``a_weights`` gives factors on power, and not on amplitude.
    weighting_db = 10 * np.log10(a_weights(result.third_octaves_hz))
    weighted = result.third_octaves_db + weighting_db
    return np.where(np.isnan(weighted), -np.inf, weighted)


def heard_bands(result: Result) -> np.ndarray:
    """Return the indices of the third octaves from the first to the last that is not faint.

    A band is faint if its A-weighted energy is ``_FAINT_BAND_DB`` or more under the loudest band's.

    Args:
        result: One scene's result. All the sound at its microphones counts, explained or not.
    """
    weighted = result._bands.total_energy * a_weights(result.third_octaves_hz)
    threshold = weighted.max(initial=0) * 10 ** (-_FAINT_BAND_DB / 10)
    loud_bands = np.flatnonzero(weighted > threshold)
    if not loud_bands.size:
        return loud_bands
    return np.arange(loud_bands[0], loud_bands[-1] + 1)


def band_name(hertz: float) -> str:
    """Return a band's short name, such as "800" or "1.25k".

    Args:
        hertz: The band's nominal frequency in Hz.
    """
    return f"{hertz:g}" if hertz < _HZ_PER_KHZ else f"{hertz / _HZ_PER_KHZ:g}k"
