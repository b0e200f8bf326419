"""Choosing what to analyse in a sound, where the user has not said so.

A sound has up to three kinds of *part*: its tones, the *floor* of steady noise that they leave, and
whatever is non-stationary. There is one function for each kind of input: ``choose_for_signals``,
``choose_for_responses``, and ``select_bins`` for stored spectra.

The *survey* is a fine spectrum in which tones are sought (``tones.py``). The *sketch* is the
recording's STFT, thinned out to bounded memory (``sketch.py``). An *electrical* tone is hum or
interference that is the same in all channels. The thresholds are empirical.

In shapes, F counts frequencies.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import MS_PER_S, SPEED_OF_SOUND
from sfd_keras.acoustics.weighting import a_weights, upper_edge
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.onsets import SPEECH, SPEECH_LOW_HZ, Band
from sfd_keras.dsp.steadiness import Steadiness
from sfd_keras.dsp.tones import Survey, Tone, find_tones
from sfd_keras.io.raw import Responses, Spectra

#: Octaves and their parts are counted from this frequency, in Hz.
_REFERENCE_HZ = 1000
#: A third octave is chosen among this many on each side of the reference.
_THIRDS_EACH_WAY = 30
#: The limits on the array's width in wavelengths, at the centre of a chosen third octave. The
#: lower limit gives way if the sample rate is low for the array.
_MIN_WAVELENGTHS = 2.0
_MAX_WAVELENGTHS = 16.0
#: The centre of a chosen third octave is at most this share of the highest frequency.
_MAX_CENTRE_SHARE = 0.8
#: A band's ends are rounded to a grid with this many steps in an octave.
_STEPS_PER_OCTAVE = 6
#: The factor on the number of steps from the reference, before that number is rounded. It keeps
#: rounding errors from moving a frequency on the grid one step away from the reference.
_STEP_SHRINKAGE = 0.999
#: The band reaches beyond the lowest and the highest tone by this factor on the frequency.
_TONE_MARGIN = 1.1
#: The whole spectrum starts here, in Hz, unless the sound lies lower.
_LOWEST_HZ = 20.0
#: The share of the energy that the whole spectrum's band must contain, both unweighted and
#: A-weighted. The band ends with the third octave that reaches this share.
_NEARLY_ALL = 0.999
#: The threshold under which the sound besides the tones is ignored, as a share of the energy.
_FAINT_SHARE = 0.01
#: At most this many tones are analysed.
_MAX_TONES = 8
#: A warning lists at most this many electrical tones.
_MAX_LISTED_TONES = 6
#: A Hann window's main lobe reaches this many bins to each side.
_MAIN_LOBE_BINS = 2
#: A bin counts as filled by a tone if the tone's leakage may exceed this share of the bin's power.
_LEAKAGE_SHARE = 0.05
#: A frequency outside a file's range is refused if it is over this share from the nearest bin.
_FREQUENCY_TOLERANCE = 0.01
#: This ends a note on a choice that the user can make instead.
_OVERRIDE = "--freq or --band overrides"


@dataclass(frozen=True)
class Choice:
    """What to analyse, and what to tell the user of it. Frequencies are in Hz."""

    #: The tone, or else the band, that a ``Measurement``'s data hold.
    leading: float | Band
    notes: tuple[str, ...] = ()  #: what the user is told of the choice
    warnings: tuple[str, ...] = ()  #: what the user should check
    band: Band = SPEECH  #: the band in which the sketch is made
    spectrum: Band = SPEECH  #: the band that the whole sound fills
    tones: tuple[float, ...] = ()  #: the steady tones, strongest first
    electrical: tuple[float, ...] = ()  #: the tones that are electrical, not acoustic
    has_floor: bool = False  #: whether there is notable sound besides the tones
    nonstationary: bool = False  #: whether the sound as a whole is non-stationary
    changes: bool = False  #: whether any part of it may be non-stationary
    stated: bool = False  #: whether the user gave the frequency or the band

    @staticmethod
    def is_narrow(band: Band) -> bool:
        """Return whether a band is within an octave, and so is fitted as a single part.

        Args:
            band: The band's two ends in Hz.
        """
        low, high = band
        return high <= 2 * low

    @property
    def leads_with_tone(self) -> bool:
        """Whether ``leading`` is a tone."""
        return isinstance(self.leading, float)

    @property
    def is_one_part(self) -> bool:
        """Whether ``leading`` is all that there is to analyse."""
        if self.stated and isinstance(self.leading, tuple):
            return self.is_narrow(self.leading) and not self.nonstationary
        has_other_parts = len(self.tones) > 1 or self.has_floor or self.changes
        return self.stated or not has_other_parts


def filled_by(tones: tuple[float, ...], frequencies: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return whether each bin of a spectrum, (F,), holds one of the tones or its leakage.

    Args:
        tones: The tones' frequencies in Hz. Those outside the spectrum are passed over.
        frequencies: The bins' (F,) evenly spaced frequencies in Hz.
        power: The bins' (F,) powers, from Hann frames.
    """
    is_filled = np.zeros(len(frequencies), bool)
    if len(frequencies) <= 1:
        return is_filled
    bin_width = frequencies[1] - frequencies[0]
    for tone in tones:
        bins_away = np.abs(frequencies - tone) / bin_width
        if bins_away.min() < 1:
            # A Hann window's leakage falls as 1 / (πδ(δ² - 1)) in amplitude, δ bins away.
            delta = np.maximum(bins_away, _MAIN_LOBE_BINS)
            leakage = power[bins_away.argmin()] / (np.pi * delta * (delta**2 - 1)) ** 2
            is_filled |= (bins_away <= _MAIN_LOBE_BINS) | (leakage > _LEAKAGE_SHARE * power)
    return is_filled


def _to_three_digits(hertz: float) -> float:
    """Return a frequency rounded to three significant digits."""
    return float(f"{hertz:.3g}")


def _strongest_band(frequencies: np.ndarray, power: np.ndarray, aperture: float) -> Band:
    """Return the third octave with the most power, among those at which the array resolves well.

    Args:
        frequencies: A spectrum's (F,) frequencies in Hz.
        power: Its (F,) powers. A third octave in which one is NaN is avoided.
        aperture: The array's width in m.
    """
    # The candidates span at least an octave, even if the sample rate is low for the array.
    centres = _REFERENCE_HZ * 2 ** (np.arange(-_THIRDS_EACH_WAY, _THIRDS_EACH_WAY + 1) / 3)
    highest = min(
        _MAX_WAVELENGTHS * SPEED_OF_SOUND / aperture, _MAX_CENTRE_SHARE * frequencies.max()
    )
    lowest = min(_MIN_WAVELENGTHS * SPEED_OF_SOUND / aperture, highest / 2)
    bands = [
        (centre * 2 ** (-1 / 6), centre * 2 ** (1 / 6))
        for centre in centres
        if lowest <= centre <= highest
    ]
    if not bands:
        raise InputError("no usual band suits this array and sample rate; give --freq or --band")

    powers = [power[(frequencies >= low) & (frequencies < high)].sum() for low, high in bands]
    low, high = bands[int(np.argmax(np.nan_to_num(powers, nan=-1)))]
    return _to_three_digits(low), _to_three_digits(high)


def choose_for_responses(responses: Responses, array: Array, wanted: float | Band | None) -> Choice:
    """Return what to analyse in impulse responses: their direct sound, unless a tone is wanted.

    Methods that fit only one band get the user's band, or else a third octave that suits the array.

    Args:
        responses: The impulse responses.
        array: The microphones that recorded them.
        wanted: The tone or the band that the user gave, in Hz, or None.
    """
    if isinstance(wanted, float):
        return Choice(wanted, stated=True)
    notes = ("these are impulse responses, so sought the direct sound and early reflections",)
    if wanted:
        return Choice(wanted, notes, band=wanted, stated=True)
    frequencies = np.fft.rfftfreq(responses.values.shape[1], 1 / responses.rate)
    power = np.median(np.abs(np.fft.rfft(responses.values)) ** 2, axis=0)
    return Choice(_strongest_band(frequencies, power, array.aperture), notes)


def _to_sixth_octave(hertz: float, rounding: np.ufunc) -> float:
    """Return a frequency in Hz rounded to a sixth of an octave, by ``np.floor`` or ``np.ceil``.

    With such coarse steps, a recording's first seconds and the whole of it mostly give the same
    band.
    """
    steps = rounding(_STEPS_PER_OCTAVE * np.log2(hertz / _REFERENCE_HZ) * _STEP_SHRINKAGE)
    return _to_three_digits(_REFERENCE_HZ * 2 ** (steps / _STEPS_PER_OCTAVE))


def _widened(band: Band, low: float, high: float) -> Band:
    """Return the band, widened where it has no room for frequencies from ``low`` to ``high`` Hz."""
    band_low, band_high = band
    new_low = band_low if low >= band_low else _to_sixth_octave(low, np.floor)
    new_high = band_high if high <= band_high else _to_sixth_octave(high, np.ceil)
    return new_low, new_high


def _has_floor(tones: list[Tone]) -> bool:
    """Return whether the sound besides the tones is more than faint."""
    return sum(tone.share for tone in tones) < 1 - _FAINT_SHARE


def _electrical_warnings(electrical: list[Tone]) -> list[str]:
    """Return a warning that the electrical tones were passed over, if there are any."""
    if not electrical:
        return []
    listed = ", ".join(f"{tone.hertz:.0f}" for tone in electrical[:_MAX_LISTED_TONES])
    return [
        f"passed over the tone at {listed} Hz: it is the same in all channels, so it is "
        "electrical and no sound; --freq takes it all the same"
    ]


def _with_changes(choice: Choice, steadiness: Steadiness, tones: list[Tone]) -> Choice:
    """Return the choice, updated with whether the sound besides its tones is non-stationary."""
    strongest_hz = tones[0].hertz if tones else None
    if not steadiness.is_nonstationary(strongest_hz):
        return replace(choice, changes=steadiness.changes_beside(strongest_hz))

    # In non-stationary sound only a steady peak is a tone. Other peaks may be a voice's harmonics.
    note = "the sound comes and goes, so chose the method broadband"
    return replace(
        choice,
        notes=(note if choice.stated else f"{note}; {_OVERRIDE}",),
        tones=tuple(filter(steadiness.is_steady_at, choice.tones)),
        nonstationary=True,
        changes=True,
    )


def _choose_in_band(
    band: Band, survey: Survey | None, steadiness: Steadiness | None, array: Array
) -> Choice:
    """Return the choice within the user's band, which narrows the frequencies and nothing else."""
    peaks = find_tones(survey, array, band) if survey else ()
    tones = [tone for tone in peaks if not tone.is_electrical]
    choice = Choice(
        band,
        band=band,
        spectrum=band,
        tones=tuple(tone.hertz for tone in tones[:_MAX_TONES]),
        has_floor=_has_floor(tones),
        stated=True,
    )
    if not steadiness:
        return choice
    return _with_changes(choice, steadiness.within(band), tones)


def _band_of_sound(steadiness: Steadiness, nonstationary: bool, aperture: float) -> Band:
    """Return the band in Hz that the steadiness suggests, rounded outwards unless it is speech."""
    low, high = steadiness.band(nonstationary, aperture)
    if (low, high) == SPEECH:
        return SPEECH
    if low != SPEECH_LOW_HZ:
        low = _to_sixth_octave(low, np.floor)
    return low, _to_sixth_octave(high, np.ceil)


def _whole_spectrum(band: Band, frequencies: np.ndarray, power: np.ndarray) -> Band:
    """Return the band in Hz that covers both a given band and nearly all of the sound.

    Args:
        band: The sketch's band, in Hz.
        frequencies: The survey's (F,) frequencies in Hz, from 0.
        power: Its (F,) powers. Those that are NaN do not count.
    """
    hertz = frequencies[1:]
    running_sums = np.nancumsum([power[1:], a_weights(hertz) * power[1:]], axis=1)
    top = max(hertz[np.searchsorted(sums, _NEARLY_ALL * sums[-1])] for sums in running_sums)
    low, high = _widened(band, _LOWEST_HZ, top)
    return low, min(upper_edge(high), float(frequencies[-1]))


def choose_for_signals(
    band: Band | None,
    survey: Survey | None,
    steadiness: Steadiness | None,
    seconds: float,
    array: Array,
) -> Choice:
    """Return what to analyse in a recording.

    Args:
        band: The band that the user gave, in Hz, or None.
        survey: The recording's survey, or None if it is too short or the band is narrow.
        steadiness: The recording's steadiness, or None if it is too short to tell.
        seconds: The recording's length.
        array: The microphones that recorded it.

    Raises:
        InputError: If the user gave no band and none can be chosen.
    """
    if band:
        return _choose_in_band(band, survey, steadiness, array)
    if survey is None:
        raise InputError("the samples are too few to find a tone in; widen --time, or give --freq")

    # Sort the peaks into tones and electrical signals, and blank the latter in the spectrum.
    peaks = list(find_tones(survey, array))
    tones = [tone for tone in peaks if not tone.is_electrical][:_MAX_TONES]
    electrical = [tone for tone in peaks if tone.is_electrical]
    power = survey.power.copy()
    for tone in electrical:
        power[tone.bins] = np.nan

    # The strongest tone leads, or else the strongest third octave.
    leading: float | Band
    if tones:
        leading = tones[0].hertz
        note = f"chose the strongest tone, {leading:.6g} Hz; {_OVERRIDE}"
    else:
        leading = _strongest_band(survey.frequencies, power, array.aperture)
        low, high = leading
        note = f"found steady noise, strongest in the third octave {low:g}:{high:g} Hz"
    choice = Choice(
        leading,
        (note,),
        tones=tuple(tone.hertz for tone in tones),
        electrical=tuple(tone.hertz for tone in electrical),
        has_floor=_has_floor(tones),
    )

    # The sketch's band follows the sound, and has room for all of its tones.
    sketch_band = SPEECH
    if steadiness:
        steadiness = steadiness.without([tone.hertz for tone in electrical])
        choice = _with_changes(choice, steadiness, tones)
        sketch_band = _band_of_sound(steadiness, choice.nonstationary, array.aperture)
    if choice.tones:
        below_tones = min(choice.tones) / _TONE_MARGIN
        above_tones = _TONE_MARGIN * max(choice.tones)
        sketch_band = _widened(sketch_band, below_tones, above_tones)

    # Tell the user where the choice may be wrong.
    warnings = _electrical_warnings(electrical)
    if tones and tones[0].is_in_phase and not choice.nonstationary:
        warnings.append(
            f"the tone at {leading:.5g} Hz is the same in all channels, so it comes from the "
            "array's axis or is electrical; if it is electrical, give a --band without it"
        )
    if not steadiness and not tones:
        warnings.append(
            f"{seconds * MS_PER_S:.3g} ms are too short to tell speech or a clap from steady "
            "noise; give a longer recording"
        )

    spectrum = _whole_spectrum(sketch_band, survey.frequencies, power)
    return replace(choice, warnings=tuple(warnings), band=sketch_band, spectrum=spectrum)


def _strongest_bin(values: np.ndarray, is_csm: bool) -> np.intp:
    """Return the index of the frequency at which the median channel of spectra is strongest."""
    strength = np.abs(values.diagonal(0, 1, 2)) if is_csm else np.abs(values).mean(axis=1)
    finite_strength = np.where(np.isfinite(strength), strength, 0)
    return np.median(finite_strength, axis=1).argmax()


def select_bins(spectra: Spectra, wanted: float | Band | None) -> tuple[Spectra, list[str]]:
    """Return the stored bins that were asked for, or else the strongest, and notes for the user.

    Spectra that state no frequency are taken to be at the wanted one.

    Args:
        spectra: The spectra that a file holds.
        wanted: The frequency or the band that the user gave, in Hz, or None.

    Raises:
        InputError: If the file does not hold what is wanted.
    """
    stored_hz = spectra.frequencies
    if stored_hz is None:
        if not isinstance(wanted, float):
            raise InputError("the file does not state its frequency; give --freq")
        return replace(spectra, frequencies=np.array([wanted])), []
    if len(stored_hz) == 1 and wanted is None:
        return spectra, []

    usable_rows = np.flatnonzero((stored_hz > 0) & (stored_hz < np.inf))
    if not usable_rows.size:
        raise InputError("the file has no frequency above 0 Hz; save the right one in it")
    hertz = stored_hz[usable_rows]
    range_text = f"{hertz.min():g} to {hertz.max():g}" if len(hertz) > 1 else f"{hertz[0]:g}"

    notes = []
    if isinstance(wanted, tuple):
        # A band takes all the bins in it.
        low, high = wanted
        rows = usable_rows[(hertz >= low) & (hertz <= high)]
        if not 1 <= len(rows) <= limits.BINS:
            raise InputError(
                f"--band takes in {len(rows)} of the file's bins ({range_text} Hz); "
                f"choose it to take 1 to {limits.BINS}"
            )
    elif wanted is None:
        rows = usable_rows[[_strongest_bin(spectra.values[usable_rows], spectra.is_csm)]]
        notes = [f"chose the strongest bin, {stored_hz[rows[0]]:g} Hz; {_OVERRIDE}"]
    else:
        # A frequency takes the nearest bin, unless it lies well outside the file's range.
        rows = usable_rows[[np.abs(hertz - wanted).argmin()]]
        nearest_hz = stored_hz[rows[0]]
        miss_hz = abs(nearest_hz - wanted)
        is_in_range = hertz.min() < wanted < hertz.max()
        if miss_hz > _FREQUENCY_TOLERANCE * wanted and not is_in_range:
            raise InputError(
                f"the file holds {range_text} Hz, not {wanted:g}; change or drop --freq"
            )
        if miss_hz:
            notes = [f"took the nearest stored bin, {nearest_hz:g} Hz"]
    return replace(spectra, values=spectra.values[rows], frequencies=stored_hz[rows]), notes
