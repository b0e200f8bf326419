"""Which frequencies to analyse: those asked for, else the strongest tone, else a band."""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.formats.raw import Responses, Spectra
from sfd_keras.signals.blocks import Excerpt, hann, zero_broken
from sfd_keras.signals.spectra import TONE_SECONDS, Band

#: A tone stands this far above the median of the bins around it (15 dB),
_PROMINENCE, _AROUND = 30.0, 24
#: and holds at least this share of the power.
_LEAST_SHARE = 0.01
#: Below this, in Hz, a peak is wind or rumble.
_LOWEST_TONE = 40.0
#: A band is chosen where the array is this many wavelengths wide.
_WAVELENGTHS = (2.0, 16.0)
_SURVEYED_BLOCKS = 24


def _survey(excerpt: Excerpt) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the median channel's power there, from blocks all along."""
    size = int(min(2 * TONE_SECONDS * excerpt.rate, excerpt.frames, 2**16))
    if size < 64:
        raise InputError(
            f"{size} samples are too few to find a tone in; widen --time, or give --freq"
        )
    count = min(2 * excerpt.frames // size - 1, _SURVEYED_BLOCKS)
    power = np.zeros((len(excerpt.columns), size // 2 + 1))
    for first in np.linspace(0, excerpt.frames - size, count).astype(int).tolist():
        rows = excerpt.read(first, size)
        zero_broken(rows)
        power += np.abs(np.fft.rfft((rows - rows.mean(axis=1, keepdims=True)) * hann(size))) ** 2
    return np.fft.rfftfreq(size, 1 / excerpt.rate), np.median(power, axis=0)


def _strongest_tone(frequencies: np.ndarray, power: np.ndarray) -> float | None:
    padded = np.pad(power, _AROUND, mode="reflect")
    floor = np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * _AROUND + 1), axis=1)
    first = max(int(np.searchsorted(frequencies, _LOWEST_TONE)), 5)
    tonal = (power > _PROMINENCE * floor) & (power > _LEAST_SHARE * power[first:].sum())
    tonal[1:-1] &= (power[1:-1] >= power[:-2]) & (power[1:-1] >= power[2:])
    tonal[:first] = tonal[-2:] = False
    if not tonal.any():
        return None
    peak = int(np.where(tonal, power, 0).argmax())
    # Under a Hann window, three magnitudes give a tone's offset from the middle bin exactly.
    below, at, above = np.sqrt(power[peak - 1 : peak + 2])
    return float((peak + 2 * (above - below) / (below + 2 * at + above)) * frequencies[1])


def _strongest_band(frequencies: np.ndarray, power: np.ndarray, aperture: float) -> Band:
    """The third octave with the most power, among those at which the array resolves well."""
    centres = 1000 * 2 ** (np.arange(-30, 31) / 3)
    highest = min(_WAVELENGTHS[1] * SPEED_OF_SOUND / aperture, 0.8 * frequencies.max())
    lowest = min(_WAVELENGTHS[0] * SPEED_OF_SOUND / aperture, highest / 2)
    bands = [(c * 2 ** (-1 / 6), c * 2 ** (1 / 6)) for c in centres if lowest <= c <= highest]
    if not bands:
        raise InputError("no usual band suits this array and sample rate; give --freq or --band")
    low, high = max(bands, key=lambda b: power[(frequencies >= b[0]) & (frequencies < b[1])].sum())
    return float(f"{low:.3g}"), float(f"{high:.3g}")


def choose_for(content: Excerpt | Responses, aperture: float) -> tuple[float | Band, str]:
    """A frequency or band in Hz for an array ``aperture`` m wide, and a note that says which."""
    if isinstance(content, Excerpt):
        frequencies, power = _survey(content)
        if found := _strongest_tone(frequencies, power):
            return found, f"chose the strongest tone, {found:.6g} Hz; --freq or --band overrides"
    else:
        frequencies = np.fft.rfftfreq(content.values.shape[1], 1 / content.rate)
        power = np.median(np.abs(np.fft.rfft(content.values)) ** 2, axis=0)
    low, high = _strongest_band(frequencies, power, aperture)
    note = (
        f"found no tone, so chose the third octave {low:g}:{high:g} Hz; --freq or --band overrides"
    )
    return (low, high), note


def select_bins(spectra: Spectra, wanted: float | Band | None) -> tuple[Spectra, list[str]]:
    """The stored bins that were asked for, or else the strongest, and notes."""
    stored = spectra.frequencies
    if stored is None:
        if not isinstance(wanted, float):
            raise InputError("the file does not state its frequency; give --freq")
        return replace(spectra, frequencies=np.array([wanted])), []
    if len(stored) == 1 and wanted is None:
        return spectra, []
    usable = np.flatnonzero((stored > 0) & (stored < np.inf))
    if not usable.size:
        raise InputError("the file has no frequency above 0 Hz; save the right one in it")
    hertz, notes = stored[usable], []
    held = f"{hertz.min():g}" + f" to {hertz.max():g}" * (len(hertz) > 1)
    if isinstance(wanted, tuple):
        rows = usable[(hertz >= wanted[0]) & (hertz <= wanted[1])]
        if not 1 <= len(rows) <= limits.BINS:
            raise InputError(
                f"--band takes in {len(rows)} of the file's bins ({held} Hz); "
                f"choose it to take 1 to {limits.BINS}"
            )
    elif wanted is None:
        values = spectra.values[usable]
        size = np.abs(values.diagonal(0, 1, 2)) if spectra.is_csm else np.abs(values).mean(axis=1)
        rows = usable[[np.median(np.where(np.isfinite(size), size, 0), axis=1).argmax()]]
        notes = [f"chose the strongest bin, {stored[rows[0]]:g} Hz; --freq or --band overrides"]
    else:
        rows = usable[[np.abs(hertz - wanted).argmin()]]
        gap = abs(stored[rows[0]] - wanted)
        if gap > 0.01 * wanted and not hertz.min() < wanted < hertz.max():
            raise InputError(f"the file holds {held} Hz, not {wanted:g}; change or drop --freq")
        notes = [f"took the nearest stored bin, {stored[rows[0]]:g} Hz"] * bool(gap)
    return replace(spectra, values=spectra.values[rows], frequencies=stored[rows]), notes
