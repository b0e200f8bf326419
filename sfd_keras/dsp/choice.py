"""The parts of a sound: its tones, the band that the rest fills, and whether any comes and goes."""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.acoustics.weighting import a_weights, upper_edge
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.onsets import SPEECH, Band
from sfd_keras.dsp.steadiness import Steadiness
from sfd_keras.dsp.tones import Survey, Tone, tones
from sfd_keras.io.raw import Responses, Spectra

#: A third octave is chosen where the array is this many wavelengths wide.
_WAVELENGTHS = (2.0, 16.0)
#: The whole spectrum starts here, in Hz, unless the sound lies lower.
_LOWEST = 20.0
#: It ends with the third octave where it holds this share of the energy, and of that in dB(A).
_NEARLY_ALL = 0.999
#: What a lone tone leaves is passed over if it is less than this share of the energy.
_FAINT = 0.01
_MOST_TONES = 8
#: A bin is a tone's if its leakage may be this share of the bin's power.
_LEAKAGE = 0.05
_OVERRIDE = "--freq or --band overrides"


@dataclass(frozen=True)
class Choice:
    """What to analyse, and what to tell the user of it. Frequencies are in Hz."""

    #: The tone, or else the band, that a ``Measurement``'s data hold.
    leading: float | Band
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    band: Band = SPEECH  #: in which the sketch is made
    spectrum: Band = SPEECH  #: that the whole sound fills
    tones: tuple[float, ...] = ()  #: the steady ones, strongest first
    electrical: tuple[float, ...] = ()  #: tones that are no sound
    has_floor: bool = False  #: whether they leave more than a faint rest
    nonstationary: bool = False  #: whether most of the sound comes and goes
    changes: bool = False  #: whether any of it may
    stated: bool = False  #: whether the user gave the frequency or the band

    @staticmethod
    def is_narrow(band: Band) -> bool:
        """Whether a band is within an octave, and so is fitted as one."""
        return band[1] <= 2 * band[0]

    @property
    def leads_with_tone(self) -> bool:
        """Whether ``leading`` is a tone."""
        return isinstance(self.leading, float)

    @property
    def is_one_part(self) -> bool:
        """Whether ``leading`` is all that there is to analyse."""
        if self.stated and isinstance(self.leading, tuple):
            return self.is_narrow(self.leading) and not self.nonstationary
        return self.stated or not (len(self.tones) > 1 or self.has_floor or self.changes)


def filled_by(tones: tuple[float, ...], frequencies: np.ndarray, power: np.ndarray) -> np.ndarray:
    """(F,) whether any of some tones fills each of a spectrum's evenly spaced bins of that power.

    A Hann window's leakage falls as 1 / (πδ(δ² - 1)) in amplitude, δ bins away.
    """
    is_filled = np.zeros(len(frequencies), bool)
    for tone in tones if len(frequencies) > 1 else ():
        gaps = np.abs(frequencies - tone) / (frequencies[1] - frequencies[0])
        if gaps.min() < 1:
            beyond = np.maximum(gaps, 2)
            leakage = power[gaps.argmin()] / (np.pi * beyond * (beyond**2 - 1)) ** 2
            is_filled |= (gaps <= 2) | (leakage > _LEAKAGE * power)
    return is_filled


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


def _standard(hertz: float, rounding: np.ufunc) -> float:
    """The next sixth of an octave, so that a recording's head and its whole mostly agree."""
    return float(f"{1000 * 2 ** (rounding(6 * np.log2(hertz / 1000) * 0.999) / 6):.3g}")


def _widened(band: Band, low: float, high: float) -> Band:
    """The band, with room for frequencies from ``low`` to ``high``."""
    return (
        band[0] if low >= band[0] else _standard(low, np.floor),
        band[1] if high <= band[1] else _standard(high, np.ceil),
    )


def _passed_over(electrical: list[Tone]) -> list[str]:
    if not electrical:
        return []
    listed = ", ".join(f"{each.hertz:.0f}" for each in electrical[:6])
    return [
        f"passed over the tone at {listed} Hz: it is the same in all channels, so it is "
        "electrical and no sound; --freq takes it all the same"
    ]


def _with_changes(choice: Choice, steadiness: Steadiness, found: list[Tone]) -> Choice:
    """Beside sound that comes and goes, only a steady peak is a tone. The others may be a voice."""
    strongest = found[0].hertz if found else None
    nonstationary = steadiness.passes(strongest)
    if not nonstationary:
        return replace(choice, changes=steadiness.changes_beside(strongest))
    note = "the sound comes and goes, so chose the method broadband"
    return replace(
        choice,
        notes=(note if choice.stated else f"{note}; {_OVERRIDE}",),
        tones=tuple(filter(steadiness.is_steady_at, choice.tones)),
        nonstationary=True,
        changes=True,
    )


def _in_band(
    band: Band, survey: Survey | None, steadiness: Steadiness | None, array: Array
) -> Choice:
    """A band that the user gave narrows the frequencies, and settles nothing else."""
    found = [each for each in tones(survey, array, band) if not each.electrical] if survey else []
    choice = Choice(
        band,
        band=band,
        spectrum=band,
        tones=tuple(each.hertz for each in found[:_MOST_TONES]),
        has_floor=sum(each.share for each in found) < 1 - _FAINT,
        stated=True,
    )
    return _with_changes(choice, steadiness.within(band), found) if steadiness else choice


def choose_for_signals(
    band: Band | None,
    survey: Survey | None,
    steadiness: Steadiness | None,
    seconds: float,
    array: Array,
) -> Choice:
    """For so many ``seconds`` of sound, in the ``band`` if the user gave one."""
    if band:
        return _in_band(band, survey, steadiness, array)
    if survey is None:
        raise InputError("the samples are too few to find a tone in; widen --time, or give --freq")
    peaks, power = list(tones(survey, array)), survey.power.copy()
    found = [each for each in peaks if not each.electrical][:_MOST_TONES]
    electrical = [each for each in peaks if each.electrical]
    for each in electrical:
        power[each.bins] = np.nan
    leading: float | Band
    if found:
        leading = found[0].hertz
        note = f"chose the strongest tone, {leading:.6g} Hz; {_OVERRIDE}"
    else:
        leading = _strongest_band(survey.frequencies, power, array.aperture)
        note = f"found steady noise, strongest in the third octave {leading[0]:g}:{leading[1]:g} Hz"
    choice = Choice(
        leading,
        (note,),
        tones=tuple(each.hertz for each in found),
        electrical=tuple(each.hertz for each in electrical),
        has_floor=sum(each.share for each in found) < 1 - _FAINT,
    )
    if steadiness:
        steadiness = steadiness.without([each.hertz for each in electrical])
        choice = _with_changes(choice, steadiness, found)
        low, high = steadiness.band(choice.nonstationary, array.aperture)
        if (low, high) != SPEECH:
            low = low if low == SPEECH[0] else _standard(low, np.floor)
            choice = replace(choice, band=(low, _standard(high, np.ceil)))
    warnings = _passed_over(electrical)
    if found and found[0].in_phase and not choice.nonstationary:
        warnings.append(
            f"the tone at {leading:.5g} Hz is the same in all channels, so it comes from the "
            "array's axis or is electrical; if it is electrical, give a --band without it"
        )
    if not steadiness and not found:
        warnings.append(
            f"{seconds * 1e3:.3g} ms are too short to tell speech or a clap from steady "
            "noise; give a longer recording"
        )
    band = choice.band
    if choice.tones:
        band = _widened(band, min(choice.tones) / 1.1, 1.1 * max(choice.tones))
    hertz = survey.frequencies[1:]
    below = np.nancumsum([power[1:], a_weights(hertz) * power[1:]], axis=1)
    top = max(hertz[np.searchsorted(each, _NEARLY_ALL * each[-1])] for each in below)
    low, high = _widened(band, _LOWEST, top)
    high = upper_edge(high)
    spectrum = (low, min(high, float(survey.frequencies[-1])))
    return replace(choice, warnings=tuple(warnings), band=band, spectrum=spectrum)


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
    held = f"{hertz.min():g} to {hertz.max():g}" if len(hertz) > 1 else f"{hertz[0]:g}"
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
        if gap:
            notes = [f"took the nearest stored bin, {stored[rows[0]]:g} Hz"]
    return replace(spectra, values=spectra.values[rows], frequencies=stored[rows]), notes
