"""Which frequencies to analyse: those asked for, else a tone, a band, or all that come and go."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.onsets import SPEECH, Band
from sfd_keras.dsp.steadiness import Steadiness
from sfd_keras.dsp.tones import Survey, tones
from sfd_keras.io.raw import Responses, Spectra

#: A band is chosen where the array is this many wavelengths wide.
_WAVELENGTHS = (2.0, 16.0)
_OVERRIDE = "--freq or --band overrides"


class Choice(NamedTuple):
    """What to analyse, and what to tell the user of it."""

    steady: float | Band  #: in Hz: what the methods for steady sound get
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    band: Band = SPEECH  #: in Hz: what ``broadband`` gets
    nonstationary: bool = False  #: whether most of the sound comes and goes
    changes: bool = False  #: whether any of it may
    stated: bool = False  #: whether the user gave the frequency or the band


def _strongest_band(frequencies: np.ndarray, power: np.ndarray, aperture: float) -> Band:
    """The third octave with the most power, among those at which the array resolves well.

    One in which a ``power`` is NaN is avoided.
    """
    centres = 1000 * 2 ** (np.arange(-30, 31) / 3)
    highest = min(_WAVELENGTHS[1] * SPEED_OF_SOUND / aperture, 0.8 * frequencies.max())
    lowest = min(_WAVELENGTHS[0] * SPEED_OF_SOUND / aperture, highest / 2)
    bands = [(c * 2 ** (-1 / 6), c * 2 ** (1 / 6)) for c in centres if lowest <= c <= highest]
    if not bands:
        raise InputError("no usual band suits this array and sample rate; give --freq or --band")
    powers = [power[(frequencies >= low) & (frequencies < high)].sum() for low, high in bands]
    low, high = bands[int(np.argmax(np.nan_to_num(powers, nan=-1)))]
    return float(f"{low:.3g}"), float(f"{high:.3g}")


def _third_octave(frequencies: np.ndarray, power: np.ndarray, aperture: float, why: str) -> Choice:
    low, high = _strongest_band(frequencies, power, aperture)
    return Choice(
        (low, high), (f"{why}, so chose the third octave {low:g}:{high:g} Hz; {_OVERRIDE}",)
    )


def choose_for_responses(responses: Responses, array: Array, wanted: float | Band | None) -> Choice:
    """Their direct sound, unless a tone is wanted. Other methods get a third octave that suits."""
    if isinstance(wanted, float):
        return Choice(wanted, stated=True)
    notes = ("these are impulse responses, so sought the direct sound and early reflections",)
    if wanted:
        return Choice(wanted, notes, band=wanted, stated=True)
    frequencies = np.fft.rfftfreq(responses.values.shape[1], 1 / responses.rate)
    power = np.median(np.abs(np.fft.rfft(responses.values)) ** 2, axis=0)
    return Choice(_strongest_band(frequencies, power, array.aperture), notes)


def choose_in_band(band: Band, changing: Steadiness | None) -> Choice:
    """A band that the user gave narrows the frequencies, and settles nothing else."""
    if changing is None:
        return Choice(band, band=band, stated=True)
    nonstationary = changing.within(band).passes(None)
    notes = ("the sound comes and goes, so chose the method broadband",) * nonstationary
    return Choice(band, notes, (), band, nonstationary, changing.within(band).changes, True)


def choose_for_signals(
    seen: Survey, changing: Steadiness | None, seconds: float, array: Array
) -> Choice:
    """The strongest tone, else a third octave of steady noise; and whether sound comes and goes."""
    found, warnings = None, []
    power, electrical = seen.power.copy(), []
    for tone in tones(seen, array):
        if not tone.electrical:
            found = tone
            break
        electrical.append(f"{tone.hertz:.0f}")
        power[tone.bins] = np.nan
    if electrical:
        warnings.append(
            f"passed over the tone at {', '.join(electrical[:6])} Hz: it is the same in all "
            "channels, so it is electrical and no sound; --freq takes it all the same"
        )
    if found:
        choice = Choice(
            found.hertz, (f"chose the strongest tone, {found.hertz:.6g} Hz; {_OVERRIDE}",)
        )
    else:
        choice = _third_octave(
            seen.frequencies, power, array.aperture, "found steady noise and no tone"
        )
    if changing:
        changing = changing.without([float(hertz) for hertz in electrical])
        nonstationary = changing.passes(found.hertz if found else None)
        choice = choice._replace(
            band=changing.band(nonstationary, array.aperture),
            changes=changing.changes_beside(found.hertz if found else None),
        )
        if nonstationary:
            note = f"the sound comes and goes, so chose the method broadband; {_OVERRIDE}"
            return choice._replace(notes=(note,), warnings=tuple(warnings), nonstationary=True)
    if found and found.in_phase:
        warnings.append(
            f"the tone at {found.hertz:.5g} Hz is the same in all channels, so it comes from the "
            "array's axis or is electrical; if it is electrical, give a --band without it"
        )
    if not changing and not found:
        warnings.append(
            f"{seconds * 1e3:.3g} ms are too short to tell speech or a clap from steady "
            "noise; give a longer recording"
        )
    return choice._replace(warnings=tuple(warnings))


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
