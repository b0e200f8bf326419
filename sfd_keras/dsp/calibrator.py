"""Finding a calibrator's tone in each channel of a recording.

The calibrator sits on one microphone at a time. While it does, that channel holds a pure tone of a
steady level. The other channels may pick up a little of the tone, and all channels pick up handling
noise. Thresholds that cite no standard are empirical.

In shapes, M counts channels, T frames, and n the samples of one block.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sfd_keras.dsp.stft import Framer, Stft

#: A frame's length in seconds.
_FRAME_S = 0.05
#: The range in Hz in which a calibrator's tone is sought (IEC 60942 has 160 to 1250).
_LOWEST_TONE_HZ = 100.0
_HIGHEST_TONE_HZ = 2100.0
#: A tone's power is summed over this many bins to each side of its peak.
_TONE_BINS = 2
#: The least share of a frame's power that the tone must have. Even a square wave's fundamental has
#: more, 8 / π².
_MIN_TONE_SHARE = 0.75
#: The number of successive frames whose powers must agree for the tone to count as steady.
_STEADY_FRAMES = 5
#: The tolerance of that agreement, as a ratio of powers (0.2 dB).
_STEADY_RATIO = 1.05
#: The calibrator counts as *seated* on a microphone where the steady power is within this factor of
#: its highest (0.5 dB).
_SEATED_RATIO = 1.12
#: The threshold of clipping on the third harmonic's power over the tone's, which is 4 % in
#: amplitude. IEC 60942 allows a calibrator 3 % of distortion.
_CLIPPED_THIRD = 0.04**2
#: The threshold of clipping on the largest sample, as a share of the full scale.
_CLIPPED_PEAK = 0.999


class Tones(NamedTuple):
    """The calibrator's tone in each of M channels."""

    rms: np.ndarray  #: (M,) in recorded units. It is 0 where there is no steady tone.
    is_clipped: np.ndarray  #: (M,) whether the tone overloads the channel


def _measure_frames(stft: Stft, frames: np.ndarray) -> np.ndarray:
    """Return three figures for each of (M, T, size) frames, as a (3, T, M) array.

    They are the tone's power, or 0 if the tone is not pure; the power of its third harmonic; and
    the largest magnitude of a sample.
    """
    # Take the strongest bin in a calibrator's range for the tone. The spectra are peak amplitudes,
    # so a mean square is half their square.
    centred = frames - frames.mean(axis=2, keepdims=True)
    powers = np.abs(stft.spectra(centred)) ** 2 / 2
    hertz = stft.frequencies[:, None, None]
    is_sought = (hertz >= _LOWEST_TONE_HZ) & (hertz <= _HIGHEST_TONE_HZ)
    peak_rows = (powers * is_sought).argmax(axis=0)

    # The tone may be half a bin from its peak, and the third harmonic three times as far from its
    # expected bin. So the harmonic gets one more bin on each side.
    rows = np.arange(len(powers))[:, None, None]
    is_tone = np.abs(rows - peak_rows) <= _TONE_BINS
    is_third = np.abs(rows - 3 * peak_rows) <= _TONE_BINS + 1
    tone_power = (powers * is_tone).sum(axis=0)
    third_power = (powers * is_third).sum(axis=0)

    # What lies under half of the tone's frequency is rumble, and does not make the tone impure.
    power_without_rumble = (powers * (rows > peak_rows / 2)).sum(axis=0)
    is_pure = tone_power > _MIN_TONE_SHARE * power_without_rumble
    largest_sample = np.abs(frames).max(axis=2).T
    return np.stack([tone_power * is_pure, third_power, largest_sample])


def _seated_frames(powers: np.ndarray) -> np.ndarray:
    """Return the indices of the frames in which one channel's (T,) tone is loudest and steady."""
    if len(powers) < _STEADY_FRAMES:
        return np.zeros(0, int)
    runs = np.lib.stride_tricks.sliding_window_view(powers, _STEADY_FRAMES)
    is_steady = runs.max(axis=1) < _STEADY_RATIO * runs.min(axis=1)
    steady_frames = np.flatnonzero(is_steady) + _STEADY_FRAMES // 2
    steady_powers = powers[steady_frames]
    return steady_frames[steady_powers * _SEATED_RATIO > steady_powers.max(initial=0)]


def tones_in(
    blocks: Iterable[np.ndarray], channels: int, rate: float, full_scale: float | None
) -> Tones:
    """Return the calibrator's tone in each channel.

    Args:
        blocks: The recording's (M, n) samples, in their order.
        channels: The number of channels, M.
        rate: The sample rate in Hz.
        full_scale: The value at which the samples clip, if that is known.
    """
    # Measure every frame that lies wholly inside the recording.
    stft = Stft(max(round(_FRAME_S * rate), 2), rate)
    framer = Framer(stft)
    figures_by_block = [np.zeros((3, 0, channels))]
    for block in blocks:
        frames = framer.push(np.nan_to_num(block, posinf=0, neginf=0))
        if frames.is_whole.any():
            figures_by_block.append(_measure_frames(stft, frames.samples[:, frames.is_whole]))

    # Judge each channel by the frames in which the calibrator sits on it.
    tones = Tones(np.zeros(channels), np.zeros(channels, bool))
    figures_by_channel = np.concatenate(figures_by_block, axis=1).transpose(2, 0, 1)
    for channel, figures in enumerate(figures_by_channel):
        tone_powers = figures[0]
        seated = _seated_frames(tone_powers)
        if seated.size:
            tone_power, third_power, largest_sample = np.median(figures[:, seated], axis=1)
            is_at_limit = largest_sample >= _CLIPPED_PEAK * (full_scale or np.inf)
            tones.rms[channel] = np.sqrt(tone_power)
            tones.is_clipped[channel] = is_at_limit or third_power > _CLIPPED_THIRD * tone_power
    return tones
