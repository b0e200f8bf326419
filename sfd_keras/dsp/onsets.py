"""How likely each time-frequency bin is to hold direct sound.

Most bins of speech belong to one source (Yilmaz and Rickard, IEEE Trans. SP 52, 2004), and a bin
that rises over the ones before holds no echo yet, which is the precedence effect. So a bin's weight
has two factors: how *audible* it is over the noise floor, and its *rising* share, which is the part
of its power that no echo of earlier sound explains. The tuning values and thresholds are empirical.

In shapes, F counts frequencies, T frames, M microphones, and n the samples of one block.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import MS_PER_S, SPEED_OF_SOUND, energy
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.stft import Framer, Frames, Stft

#: A band's lowest and highest frequency, in Hz.
Band = tuple[float, float]
#: The ends of the band of speech, in Hz.
SPEECH_LOW_HZ = 100.0
SPEECH_HIGH_HZ = 7600.0
#: The band of speech. The times and rates in ``OnsetTuning`` are meant for it. They are scaled for
#: a band that ends higher, and the rates also for one that ends below ``_SLOW_BELOW_HZ``.
SPEECH: Band = (SPEECH_LOW_HZ, SPEECH_HIGH_HZ)
#: The threshold on the wavenumber times the aperture from which an array is *spread*, which is 1.8
#: m for speech. Such an array's positions are assumed too inexact for its phases to be used.
SPREAD_RADIANS = 250.0


@dataclass(frozen=True)
class OnsetTuning:
    """The length of the frames, and the weight of a bin."""

    #: A frame lasts at least this many seconds, or less in proportion for a band above speech's.
    frame_s: float = 0.016
    #: A frame also lasts this many times as long as sound takes to cross the array, as far as
    #: ``_MAX_FRAME_SHARE`` and ``_MAX_FRAME_S`` allow.
    crossings: float = 3
    #: A frame is also long enough for this many bins below the band's top.
    min_bins: int = 40
    #: Bins are skipped evenly if a band has more than this.
    max_frequencies: int = 8192
    #: The assumed decay rate of the echo of earlier bins, in dB a second.
    fade_db: float = 80.0
    #: The assumed echo is lowered where two recent frames had less than this share of its power,
    #: since the room must then be drier than assumed.
    dry_share: float = 0.03
    #: The lower limit on that lowered echo, as a share of the assumed one.
    dry_echo_share: float = 0.1
    #: A frame that overhangs an end counts if it has this many times the power of a whole one.
    loud_edge: float = 2.0
    #: The exponent of a bin's rising share in its weight.
    power: int = 6
    #: That exponent in the long frames of a wide array, which blur onsets.
    power_if_long: int = 2
    #: The power at which a bin's audibility is one half, as a multiple of the noise floor.
    audible: float = 6.0
    #: The over-subtraction factor in ``reweighed``, on the power that is left of a nulled steady
    #: sound.
    noise_subtraction: float = 5.0
    #: The counterpart of ``audible`` after that subtraction, as a multiple of the power that is
    #: left.
    audible_in_noise: float = 5.0
    #: The limit on the factor by which the noise floor's power may rise in a second.
    floor_rise: float = 1.3
    #: The noise floor is taken from at least this many frames, once there are as many.
    floor_frames: int = 256
    #: The length of a run of zeros in all channels that is taken for a dropout.
    dropout_samples: int = 8


TUNING = OnsetTuning()

#: The highest frequency that is used, as a share of the sample rate.
_HIGHEST_OF_RATE = 0.475
#: A wide array lengthens a frame to at most this share of the sound's length.
_MAX_FRAME_SHARE = 0.6
#: A wide array lengthens a frame to at most this many seconds.
_MAX_FRAME_S = 2
#: Frames start at least this many samples apart.
_MIN_HOP = 8
#: The first bin that is used. A DC offset leaks into those below it.
_FIRST_ROW = 2
#: The number of frequencies from which frames count as long, for ``power_if_long``.
_LONG_FRAME_FREQUENCIES = 240
#: Sound in a band that ends below this many Hz is assumed to vary more slowly than speech.
_SLOW_BELOW_HZ = 1000
#: The noise floor is the quantile of the recent frames' powers at 1 over this.
_FLOOR_QUANTILE_DIVISOR = 8
#: The noise floor is averaged over this many frequencies.
_FLOOR_SMOOTHING_BINS = 5
#: The noise floor is at least this share of the power of a block's strongest bin.
_MIN_FLOOR_SHARE = 1e-9
#: This is added to each bin's power, so that none is zero.
_TINY_POWER = 1e-60
#: A frame is silent if none of its bins has this power.
_SILENT_POWER = 1e-59
#: The least jump of the weakest channel at a dropout, as a share of the frame's peak.
_MIN_JUMP_SHARE = 0.002
#: After the subtraction of a nulled sound, a bin keeps at least this share of that sound's power.
_MIN_EXCESS_SHARE = 0.1
#: The number of columns in the history that ``_rising`` carries between blocks.
_HISTORY_COLUMNS = 4


def onset_stft(rate: float, aperture: float, band: Band, frames: float = np.inf) -> Stft:
    """Return the transform in whose frames onsets are found.

    Args:
        rate: The sample rate in Hz.
        aperture: The array's width in m.
        band: The frequencies to keep, in Hz.
        frames: The sound's length in samples, or infinity for a live stream.

    Raises:
        InputError: If the sound is shorter than a frame, or the band holds no usable bin.
    """
    from scipy.fft import next_fast_len

    # A frame is as short as the sound's rate of change, the band and the array's width allow.
    low, high = band
    top = min(high, _HIGHEST_OF_RATE * rate)
    for_pace_s = TUNING.frame_s * min(SPEECH_HIGH_HZ / high, 1)
    for_bins_s = TUNING.min_bins / top
    crossings_s = TUNING.crossings * aperture / SPEED_OF_SOUND
    for_array_s = min(crossings_s, _MAX_FRAME_SHARE * frames / rate, _MAX_FRAME_S)
    frame_s = max(for_pace_s, for_bins_s, for_array_s)
    hop = next_fast_len(max(math.ceil(frame_s * rate / 2), _MIN_HOP), real=True)
    size = 2 * hop
    if frames < size:
        raise InputError(
            f"the recording lasts {frames / rate * MS_PER_S:.3g} ms, which is shorter than a frame "
            f"of {size / rate * MS_PER_S:.3g} ms; give a longer one, or widen --time"
        )

    first_row = max(math.ceil(low * size / rate), _FIRST_ROW)
    last_row = math.floor(top * size / rate)
    if last_row < first_row:
        raise InputError(
            f"no frequency of {low:g}:{high:g} Hz can be used at {rate:g} samples "
            "a second; widen --band, or check --sample-rate"
        )
    step = (last_row - first_row) // TUNING.max_frequencies + 1
    return Stft(size, rate, range(first_row, last_row + 1, step))


def _rising_exponent(stft: Stft) -> int:
    """Return the exponent of a bin's rising share in its weight."""
    is_short = len(stft.frequencies) < _LONG_FRAME_FREQUENCIES
    return TUNING.power if is_short else TUNING.power_if_long


def _hop_in_speech_seconds(stft: Stft) -> float:
    """Return the seconds in which speech changes as much as the band's sound does in a hop.

    Sound in a higher band is assumed to vary faster, and sound in a low band more slowly.
    """
    top = stft.frequencies[-1]
    slowing = min(top / _SLOW_BELOW_HZ, 1)
    quickening = max(top / SPEECH_HIGH_HZ, 1)
    return float(stft.hop_seconds * slowing * quickening)


def echo_fade(stft: Stft, pool: int = 1) -> float:
    """Return the factor by which an echo's power falls over some frames.

    Args:
        stft: The transform that makes the frames.
        pool: The number of frames.
    """
    change_db = -TUNING.fade_db * pool * _hop_in_speech_seconds(stft)
    return 10 ** (change_db / 10)


def _rising(power: np.ndarray, history: np.ndarray, fade: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the (F, T) share of each bin's power that is new, and the history for the next frames.

    Args:
        power: The bins' (F, T) powers, all positive.
        history: (F, 4) what came before them. The first column is the power of the echo that the
            sound so far may leave, and the others are the powers of the last three frames.
        fade: The factor on an echo's power from one frame to the next.
    """
    # The echo in a frame is that of the loudest frame before it, faded by the time since.
    echo = np.empty_like(power)
    next_echo = history[:, 0]
    for frame, frame_power in enumerate(power.T):
        echo[:, frame] = next_echo
        next_echo = np.maximum(frame_power, fade * next_echo)

    # The frame just before overlaps the new one, so only the two before it show how dry the room
    # is. If those two were far quieter than the echo should be, the echo is lowered.
    with_history = np.hstack([history[:, 1:], power])
    three_before = with_history[:, :-3]
    two_before = with_history[:, 1:-2]
    one_before = with_history[:, 2:-1]
    implied_echo = np.maximum(three_before, two_before) / TUNING.dry_share
    echo = np.clip(implied_echo, TUNING.dry_echo_share * echo, echo)

    # However dry the room, the power of the frame just before is not new.
    echo = np.maximum(echo, one_before)
    rising = np.maximum(1 - echo / power, 0)
    return rising, np.column_stack([next_echo, with_history[:, -3:]])


class WeightedFrames(NamedTuple):
    """The bins of T frames, with the two factors of each bin's weight."""

    spectra: np.ndarray  #: (F, T, M) complex64 peak phasors
    audible: np.ndarray  #: (F, T) from near 0 at the noise floor to 1 far above it
    rising: np.ndarray  #: (F, T) the share of the power that is new
    times: np.ndarray  #: (F, T) the centre of each bin's frame, in seconds

    def part(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "WeightedFrames":
        """Return the bins at a NumPy index into the (F, T) plane.

        Args:
            rows: The index into the frequencies.
            columns: The index into the frames.
        """
        return WeightedFrames(*(values[rows, columns] for values in self))

    def joined(self, later: "WeightedFrames") -> "WeightedFrames":
        """Return these frames followed by others.

        Args:
            later: The frames to append, at the same frequencies.
        """
        return WeightedFrames(*(np.hstack(pair) for pair in zip(self, later, strict=True)))

    def weights(self, stft: Stft) -> np.ndarray:
        """Return how likely each bin is to hold direct sound, (F, T) from 0 to 1.

        Args:
            stft: The transform that made the frames.
        """
        return self.audible * self.rising ** _rising_exponent(stft)


class Onsets:
    """Cuts blocks into frames, and weighs their bins.

    It is causal, so that it can follow a live stream.

    Args:
        stft: The transform, from ``onset_stft``.
        offset: The time of the first sample, in seconds.
    """

    def __init__(self, stft: Stft, offset: float = 0.0) -> None:
        self.stft = stft
        self._framer = Framer(stft)
        self._offset = offset
        self._speech_hop_s = _hop_in_speech_seconds(stft)
        self._recent_power = np.zeros((len(stft.frequencies), 0))
        self._floor = np.full(len(stft.frequencies), np.inf)
        # This is what ``_rising`` keeps of earlier frames. It is empty before the first.
        self._history = np.zeros(0)

    def push(self, block: np.ndarray) -> WeightedFrames:
        """Return the frames that the next block completes, which may be none.

        Args:
            block: The next (M, n) samples, in Pa.
        """
        frames = self._framer.push(block.astype(np.float32, copy=False))
        return self._weighed(frames)

    def finish(self) -> WeightedFrames:
        """Return the frames that overhang the sound's end."""
        return self._weighed(self._framer.finish())

    def _has_dropout(self, frames: Frames) -> np.ndarray:
        """Return whether the sound breaks off in each frame, (T,), as when a driver adds zeros."""
        # Cut the frames into short runs. The suspects are those in which some, but not all, of the
        # first channel's runs are zero.
        run_size = TUNING.dropout_samples
        samples = frames.samples[..., : self.stft.size // run_size * run_size]
        is_zero_in_first = ~samples[0].reshape(len(frames.starts), -1, run_size).any(axis=2)
        suspects = np.flatnonzero(is_zero_in_first.any(axis=1) & ~is_zero_in_first.all(axis=1))

        # In a dropout, a run is zero in all channels.
        run_count = is_zero_in_first.shape[1]
        largest = np.abs(samples[:, suspects]).max(axis=0)
        is_zero_in_all = ~largest.reshape(len(largest), run_count, run_size).any(axis=2)

        # A dropout also cuts all channels at once. Sound that fades in or out reaches the
        # microphones one by one, so the weakest channel makes no jump.
        smallest = np.abs(samples[:, suspects]).min(axis=0)
        is_edge = np.diff((largest > 0).astype(np.int8), axis=1) != 0
        jumps = is_edge * np.maximum(smallest[:, 1:], smallest[:, :-1])
        is_sudden = jumps.max(axis=1, initial=0) > _MIN_JUMP_SHARE * largest.max(axis=1)

        has_dropout = np.zeros(len(is_zero_in_first), bool)
        has_dropout[suspects] = is_zero_in_all.any(axis=1) & is_sudden
        return has_dropout

    @staticmethod
    def _is_cut_off(frames: Frames, power: np.ndarray, previous_power: float) -> np.ndarray:
        """Return whether each frame, (T,), overhangs an end of the recording and is not loud.

        Args:
            frames: The frames to judge.
            power: Their (T,) powers, over all frequencies.
            previous_power: The power of the frame before them, which serves if none is whole.
        """
        whole_power = power[frames.is_whole][0] if frames.is_whole.any() else previous_power
        return ~frames.is_whole & (power < TUNING.loud_edge * whole_power)

    def _update_floor(self, power: np.ndarray, has_dropout: np.ndarray) -> None:
        """Renew the noise floor with new frames' (F, T) powers and their (T,) dropout flags."""
        from scipy.ndimage import uniform_filter1d

        # Dropouts would pull the floor down, so they and their silence are left out, unless no
        # other frame is left.
        is_silent = power.max(axis=0) < _SILENT_POWER
        counted = power[:, ~has_dropout & ~is_silent] if has_dropout.any() else power
        recent = np.hstack([self._recent_power, counted if counted.size else power])
        recent = recent[:, -max(power.shape[1], TUNING.floor_frames) :]
        self._recent_power = recent

        # At each frequency, the floor is a low quantile of the recent powers.
        rank = recent.shape[1] // _FLOOR_QUANTILE_DIVISOR
        quantile = np.partition(recent, rank, axis=1)[:, rank]
        smoothed = uniform_filter1d(quantile, _FLOOR_SMOOTHING_BINS, mode="nearest")

        # Once it rests on enough frames, the floor may fall at once but rise only slowly.
        elapsed_s = power.shape[1] * self._speech_hop_s
        highest_floor = self._floor * TUNING.floor_rise**elapsed_s
        if recent.shape[1] < TUNING.floor_frames:
            highest_floor[:] = np.inf
        floor = np.minimum(smoothed, highest_floor)
        self._floor = np.maximum(floor, _MIN_FLOOR_SHARE * power.max())

    def _weighed(self, frames: Frames) -> WeightedFrames:
        """Return the frames' bins with their weights, and remember them for the frames to come."""
        stft = self.stft
        spectra = stft.spectra(frames.samples)
        power = energy(spectra).astype(float) + _TINY_POWER
        centres_s = self._offset + (frames.starts + stft.size / 2) / stft.rate
        times = np.broadcast_to(centres_s, power.shape)
        if not power.size:
            return WeightedFrames(
                spectra, power.astype(np.float32), power.astype(np.float32), times
            )

        has_dropout = self._has_dropout(frames)
        self._update_floor(power, has_dropout)
        floor = self._floor[:, None]

        # Before the first frame, there is taken to have been only the noise floor.
        history = self._history if self._history.size else np.tile(floor, _HISTORY_COLUMNS)
        is_cut_off = self._is_cut_off(frames, power.sum(axis=0), history[:, -1].sum())
        rising, self._history = _rising(power, history, echo_fade(stft))

        # A cut in the samples looks like an onset, so its frame gets no weight.
        is_intact = ~(has_dropout | is_cut_off)
        audible = power / (power + TUNING.audible * floor) * is_intact
        return WeightedFrames(spectra, audible.astype(np.float32), rising.astype(np.float32), times)


def reweighed(
    frames: WeightedFrames, whitening: np.ndarray, floor: np.ndarray, fade: float
) -> WeightedFrames:
    """Return the frames, weighed anew by the power that they have once a steady sound is nulled.

    Args:
        frames: The frames with their first weights. Their spectra stay as they are.
        whitening: (F, M, M) matrices that null the steady sound, from the right.
        floor: The (F,) power that remains of the steady sound after that.
        fade: The factor on an echo's power from one frame to the next, from ``echo_fade``.
    """
    # ``_rising`` divides by the excess, which the 1e-37 keeps positive even in single precision.
    floor = floor[:, None]
    power = energy(frames.spectra @ whitening)
    excess = np.maximum(power - TUNING.noise_subtraction * floor, _MIN_EXCESS_SHARE * floor) + 1e-37
    rising, _ = _rising(excess, np.tile(floor, _HISTORY_COLUMNS), fade)

    # A frame that had no weight, as for a dropout, gets none.
    audible = excess / (excess + TUNING.audible_in_noise * floor) * (frames.audible > 0)
    return frames._replace(audible=audible.astype(np.float32), rising=rising.astype(np.float32))
