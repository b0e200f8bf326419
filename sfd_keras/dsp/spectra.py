"""From time signals or impulse responses to spectra, at one exact frequency or over a band."""

import math

import numpy as np

from sfd_keras.acoustics.units import SPEED_OF_SOUND, energy
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.blocks import Excerpt, hann, walk
from sfd_keras.io.raw import Responses, Spectra

Band = tuple[float, float]

#: A tone's blocks last this long, or this many periods if that is longer.
TONE_SECONDS, _TONE_PERIODS = 0.17, 16
_LEAST_PERIODS = 4
_LONGEST_BLOCK = 2**18
#: A tone whose mean phasor holds this share of its power is steady, and keeps its phase.
_STEADY = 0.995
#: A band's blocks last this many times as long as sound takes to cross the array, so that all
#: microphones hear nearly the same stretch of it.
_CROSSINGS = 16
_LEAST_BINS, _MOST_BINS, _CSM_BYTES = 4, 512, 2**27


def check_below_nyquist(frequency: float, rate: float, option: str) -> None:
    """Refuse a frequency that ``rate`` samples a second cannot hold."""
    if frequency > rate / 2 or (frequency == rate / 2 and option == "--freq"):
        raise InputError(
            f"{frequency:g} Hz is not below the Nyquist frequency, {rate / 2:g} Hz; lower {option}"
        )


def _check_length(excerpt: Excerpt, frequency: float) -> None:
    if min(excerpt.frames, _LONGEST_BLOCK) * frequency < _LEAST_PERIODS * excerpt.rate:
        raise InputError(
            f"{min(excerpt.frames, _LONGEST_BLOCK) / excerpt.rate:.3g} s hold under "
            f"{_LEAST_PERIODS} periods of {frequency:g} Hz; give a longer recording or --time, "
            "or a higher frequency"
        )


def tone(excerpt: Excerpt, frequency: float) -> Spectra:
    """Hann-windowed phasors at exactly ``frequency``, scaled so that a tone keeps its amplitude.

    A steady tone gives one snapshot, with its phase at the start of the excerpt. Anything else
    gives the blocks' cross-spectral matrix.
    """
    check_below_nyquist(frequency, excerpt.rate, "--freq")
    _check_length(excerpt, frequency)
    seconds = max(TONE_SECONDS, _TONE_PERIODS / frequency)
    size = min(math.ceil(seconds * excerpt.rate), excerpt.frames, _LONGEST_BLOCK)
    turn = -2j * np.pi * frequency / excerpt.rate
    kernel = hann(size) * np.exp(turn * np.arange(size)) * 4 / size
    pairs = np.stack([kernel.real, kernel.imag], axis=1)
    channels, count = len(excerpt.columns), 0
    total, csm = np.zeros(channels, complex), np.zeros((channels, channels), complex)
    faults: dict[int, str] = {}
    for first, blocks in walk(excerpt, size, faults):
        starts = first + size // 2 * np.arange(blocks.shape[1])
        weights = pairs.astype(blocks.dtype)
        parts = np.stack([blocks[:, index] @ weights for index in range(len(starts))], axis=1)
        phasors = parts @ [1, 1j] * np.exp(turn * starts)
        total += phasors.sum(axis=1)
        csm += phasors @ phasors.conj().T
        count += len(starts)
    mean, power = total / count, csm.diagonal().real / count
    steady = np.median(np.abs(mean) ** 2 - _STEADY * power) >= 0
    values = mean[None] if steady else csm / (2 * count)
    return Spectra(values[None], np.array([frequency]), not steady, faults, count)


def _band_bins(edges: Band, rate: float, size: int) -> np.ndarray:
    bins = np.arange(max(math.ceil(edges[0] / rate * size), 1), math.ceil(edges[1] / rate * size))
    if not bins.size:
        raise InputError(
            f"the band {edges[0]:g}:{edges[1]:g} Hz holds none of the bins, which are "
            f"{rate / size:.3g} Hz apart; widen --band, or use --freq"
        )
    return bins


def band(excerpt: Excerpt, edges: Band, aperture: float) -> Spectra:
    """Welch's cross-spectra with a Hann window, scaled so that the bins' powers add up.

    ``aperture`` is the array's width in m.
    """
    from scipy.fft import rfft

    check_below_nyquist(edges[1], excerpt.rate, "--band")
    _check_length(excerpt, edges[1])
    channels, width = len(excerpt.columns), edges[1] - edges[0]
    seconds = max(_CROSSINGS * aperture / SPEED_OF_SOUND, _LEAST_BINS / width, 0.02)
    most = min(_MOST_BINS, _CSM_BYTES // (16 * channels**2))
    longest = max(min(most / width * excerpt.rate, excerpt.frames, _LONGEST_BLOCK), 4)
    size = 2 ** max(min(math.ceil(math.log2(seconds * excerpt.rate)), int(math.log2(longest))), 2)
    bins, window = _band_bins(edges, excerpt.rate, size), hann(size)
    csm, count = np.zeros((len(bins), channels, channels), complex), 0
    faults: dict[int, str] = {}
    for _, blocks in walk(excerpt, size, faults):
        spectra = rfft(blocks * window.astype(blocks.dtype))[..., bins]
        spectra = np.ascontiguousarray(spectra.transpose(2, 0, 1), complex)
        csm += spectra @ spectra.conj().mT
        count += blocks.shape[1]
    csm *= 2 / (count * size * energy(window))
    return Spectra(csm, bins * excerpt.rate / size, True, faults, count)


def transfer(responses: Responses, wanted: float | Band) -> Spectra:
    """The responses' Fourier transform, without a window, at a frequency or over a band."""
    length = responses.values.shape[1]
    if isinstance(wanted, tuple):
        check_below_nyquist(wanted[1], responses.rate, "--band")
        frequencies = np.linspace(*wanted, 129)[1::2]
    else:
        check_below_nyquist(wanted, responses.rate, "--freq")
        frequencies = np.array([wanted])
    turns = -2j * np.pi * frequencies / responses.rate
    values = [
        responses.values @ np.exp(turn * np.arange(length)) * np.exp(turn * responses.delays)
        for turn in turns
    ]
    return Spectra(np.array(values)[:, None], frequencies)
