"""Finding a recording's tones, and recognising those that are electrical.

The tones are the peaks of a *survey*, which is a fine spectrum from a few long frames all along the
recording. A tone is *electrical* if it is in phase in all channels, and is either at a frequency of
the mains or more closely in phase than any sound could be. The thresholds are empirical.

In shapes, M counts channels, F frequencies, and n the samples of one block.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import energy, wavenumber
from sfd_keras.dsp.cross_spectra import TONE_SECONDS
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.stft import Stft

#: A survey takes at most this many frames.
_MAX_FRAMES = 24
#: A survey's frame has at least this many samples, unless the recording is shorter.
_MIN_FRAME_SIZE = 1024
#: A survey's frame has at most this many samples.
_MAX_FRAME_SIZE = 2**16
#: A recording of fewer samples than this has no survey.
_MIN_SAMPLES = 64

#: A bin's *floor* is the median power over this many bins on each side of it.
_FLOOR_BINS = 24
#: The least ratio of a tone's peak power to its floor (15 dB).
_PROMINENCE = 30.0
#: The least share of the power at the searched frequencies that a tone's peak bin must have.
_MIN_SHARE = 0.01
#: The lowest frequency in Hz at which tones are sought. Lower peaks are taken for wind or rumble.
_LOWEST_TONE_HZ = 30.0
#: No tone is sought below the bin with this index.
_LOWEST_TONE_BIN = 5
#: A tone's power is summed over this many bins to each side of its peak.
_TONE_BINS = 4
#: At most this many peaks are examined.
_MAX_PEAKS = 40

#: The frequencies of the mains, in Hz.
_MAINS_HZ = (50.0, 60.0)
#: The number of harmonics of the mains that are tested for hum.
_HUM_HARMONICS = 3
#: A tone is hum if its frequency is within this share of such a harmonic's.
_HUM_TOLERANCE = 0.01
#: The tolerance on the channels' RMS phase difference, in radians, for a tone to count as in phase.
#: It is widened for a noisy tone.
_IN_PHASE_RADIANS = 0.004
#: A channel's phase counts if it has more than this share of the strongest channel's amplitude.
_MIN_CHANNEL_SHARE = 1e-3
#: An in-phase tone cannot be acoustic if any source's phases would differ by this many times the
#: tolerance.
_IMPOSSIBLE_MARGIN = 1.5
#: A source before a flat array is taken to be no farther away than this, in m.
_FARTHEST_SOURCE_M = 10.0


class Survey(NamedTuple):
    """Spectra that are summed over frames from all along a recording."""

    frequencies: np.ndarray  #: (F,) in Hz, evenly spaced from 0
    power: np.ndarray  #: (F,) the median channel's power
    cross_spectra: np.ndarray  #: (M, F) each channel's cross-spectrum with the mean of all
    frame_count: int  #: the number of frames in the sums
    #: (F,) the median channel's power after the mean of all channels is subtracted
    uncommon_power: np.ndarray


class Surveyor:
    """Gathers the ``Survey`` of a recording from its blocks. Its work is bounded at any length.

    Args:
        sample_count: The recording's length in samples.
        rate: The sample rate in Hz.
        channels: The number of channels.
    """

    def __init__(self, sample_count: int, rate: float, channels: int) -> None:
        wanted_size = max(2 * TONE_SECONDS * rate, _MIN_FRAME_SIZE)
        size = int(min(wanted_size, sample_count, _MAX_FRAME_SIZE))
        self._stft = Stft(size, rate)

        # The frames are spaced evenly, and overlap by at most half.
        self._frame_count = min(2 * sample_count // size - 1, _MAX_FRAMES)
        starts = np.linspace(0, sample_count - size, self._frame_count)
        self._pending_starts = starts.astype(int).tolist()

        self._power = np.zeros((channels, size // 2 + 1))
        self._cross_spectra = self._power.astype(complex)
        self._uncommon_power = self._power.copy()
        # The held blocks are the samples from ``_held_start`` up to ``_held_stop``.
        self._held: list[np.ndarray] = []
        self._held_start = 0
        self._held_stop = 0

    def push(self, block: np.ndarray) -> None:
        """Take in the next samples.

        Args:
            block: (M, n) samples in Pa.
        """
        self._held.append(block)
        self._held_stop += block.shape[1]

        # Add each frame whose last sample has come.
        size = self._stft.size
        while self._pending_starts and self._pending_starts[0] + size <= self._held_stop:
            if len(self._held) > 1:
                self._held = [np.hstack(self._held)]
            column = self._pending_starts.pop(0) - self._held_start
            self._add(self._held[0][:, column:][:, :size])

        self._drop_before(self._pending_starts[0] if self._pending_starts else self._held_stop)

    def _add(self, frame: np.ndarray) -> None:
        """Add the spectra of one frame's (M, size) samples to the sums."""
        centred = frame - frame.mean(axis=1, keepdims=True)
        spectra = self._stft.spectra(centred[:, None])[:, 0].T
        self._power += np.abs(spectra) ** 2
        self._uncommon_power += np.abs(spectra - spectra.mean(axis=0)) ** 2
        self._cross_spectra += spectra * spectra.mean(axis=0).conj()

    def _drop_before(self, sample: int) -> None:
        """Let go of the held samples before the one with that index, which no frame needs."""
        while self._held and self._held_start + self._held[0].shape[1] <= sample:
            self._held_start += self._held.pop(0).shape[1]
        if self._held and self._held_start < sample:
            self._held[0] = self._held[0][:, sample - self._held_start :]
            self._held_start = sample

    def finish(self) -> Survey | None:
        """Return the survey of all that was pushed, or None if that is too short."""
        if self._stft.size < _MIN_SAMPLES:
            return None
        power = np.median(self._power, axis=0)
        uncommon_power = np.median(self._uncommon_power, axis=0)
        return Survey(
            self._stft.frequencies, power, self._cross_spectra, self._frame_count, uncommon_power
        )


class Tone(NamedTuple):
    """A peak of a survey."""

    hertz: float  #: its frequency
    #: its share of the power at the searched frequencies, not counting stronger electrical tones
    share: float
    bins: slice  #: the survey's bins that it fills
    is_in_phase: bool  #: whether it has one phase in all channels
    is_electrical: bool  #: whether it is in phase, and is hum or cannot be acoustic


def _least_spread(array: Array) -> float:
    """Return about the least standard deviation, in m, of a source's paths to the microphones."""
    # The paths are most alike from the centre of the sphere that fits the microphones best, or from
    # a flat array's axis through that centre. The radii are their distances from the centre.
    _, radii = array.nearest_sphere
    if array.dimensions == 3:
        return float(radii.std())

    # On a flat array's axis, at a distance d, a path is longer than d by r² / 2d.
    return float((radii**2).std() / (2 * _FARTHEST_SOURCE_M))


def _floor_of(power: np.ndarray) -> np.ndarray:
    """Return the median of the bins around each of (F,) powers."""
    padded = np.pad(power, _FLOOR_BINS, mode="reflect")
    surroundings = np.lib.stride_tricks.sliding_window_view(padded, 2 * _FLOOR_BINS + 1)
    return np.median(surroundings, axis=1)


def _strongest_peaks(power: np.ndarray, floor: np.ndarray, is_sought: np.ndarray) -> list[int]:
    """Return the sought bins that are prominent local maxima of (F,) powers, strongest first."""
    is_peak = power > _PROMINENCE * floor
    is_peak[1:-1] &= (power[1:-1] >= power[:-2]) & (power[1:-1] >= power[2:])
    is_peak &= is_sought
    is_peak[-2:] = False
    strongest_first = np.argsort(-np.where(is_peak, power, 0))
    return strongest_first[: min(is_peak.sum(), _MAX_PEAKS)].tolist()


def _exact_frequency(survey: Survey, peak: int) -> float:
    """Return the frequency in Hz of the tone whose strongest bin has the index ``peak``."""
    # Under a Hann window, three magnitudes give a tone's offset from the middle bin exactly.
    below, middle, above = np.sqrt(survey.power[peak - 1 : peak + 2])
    offset = 2 * (above - below) / (below + 2 * middle + above)
    bin_width = survey.frequencies[1]
    return float((peak + offset) * bin_width)


def _is_in_phase(cross_spectra: np.ndarray, tolerance: float) -> bool:
    """Return whether the RMS phase of (M,) cross-spectra is under a tolerance in radians."""
    is_heard = np.abs(cross_spectra) > _MIN_CHANNEL_SHARE * np.abs(cross_spectra).max()
    phases = np.angle(cross_spectra[is_heard])
    return bool(phases.size > 1 and np.sqrt(energy(phases) / phases.size) < tolerance)


def _is_hum(hertz: float) -> bool:
    """Return whether a frequency is one of the first harmonics of the mains."""
    harmonics = np.outer(_MAINS_HZ, np.arange(1, _HUM_HARMONICS + 1))
    return bool((np.abs(hertz / harmonics - 1) < _HUM_TOLERANCE).any())


def find_tones(survey: Survey, array: Array, band: Band = (0, np.inf)) -> Iterator[Tone]:
    """Yield a recording's tones, strongest first.

    Args:
        survey: The recording's survey.
        array: The microphones, whose geometry limits how closely in phase a sound can be.
        band: The frequencies to search, in Hz.
    """
    frequencies = survey.frequencies
    power = survey.power
    floor = _floor_of(power)
    # Sound at a low frequency is nearly the same in all channels, and hardly disturbs their phases.
    uncommon_floor = _floor_of(survey.uncommon_power)

    low, high = band
    bin_width = frequencies[1]
    lowest = max(low, _LOWEST_TONE_HZ, _LOWEST_TONE_BIN * bin_width)
    is_sought = (frequencies >= lowest) & (frequencies <= high)
    total_power = power[is_sought].sum()
    for peak in _strongest_peaks(power, floor, is_sought):
        if power[peak] <= _MIN_SHARE * total_power:
            return
        hertz = _exact_frequency(survey, peak)

        # Noise scatters the phases, so a weak tone's tolerance is widened to twice that scatter.
        # Frames may overlap by half, so only half of them count as independent.
        independent_frames = max(survey.frame_count / 2, 1)
        phase_noise = np.sqrt(uncommon_floor[peak] / power[peak] / independent_frames)
        tolerance = max(_IN_PHASE_RADIANS, 2 * phase_noise)
        is_in_phase = _is_in_phase(survey.cross_spectra[:, peak], tolerance)

        # A source that is equally far from all microphones is in phase too. The geometry decides
        # whether such a position exists.
        least_phase_spread = wavenumber(hertz) * _least_spread(array)
        is_impossible = least_phase_spread > _IMPOSSIBLE_MARGIN * tolerance
        is_electrical = bool(is_in_phase and (_is_hum(hertz) or is_impossible))

        bins = slice(peak - _TONE_BINS, peak + _TONE_BINS + 1)
        share = float(power[bins].sum() / total_power)
        yield Tone(hertz, share, bins, is_in_phase, is_electrical)

        # An electrical tone is left out of the total that the weaker tones are compared with.
        if is_electrical:
            total_power -= (power[bins] - floor[bins]).sum()
