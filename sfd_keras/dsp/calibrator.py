"""Finding a calibrator's tone in each channel of a recording.

The calibrator sits on one microphone at a time. While it does, that channel holds a pure tone of a
steady level. The other channels may hear a little of it, and all of them hear it being moved.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sfd_keras.dsp.stft import Framer, Stft

#: Frames last so many seconds.
_FRAME_S = 0.05
#: Calibrators and pistonphones sound between these frequencies in Hz (IEC 60942 has 160 to 1250).
_TONE_HZ = (100.0, 2100.0)
#: A tone lies within so many bins of its peak. What lies under half of its frequency is rumble.
_TONE_BINS = 2
#: A frame holds the tone if that is this share of it. Even a square wave's fundamental is more.
_PURE = 0.75
#: The tone is steady if so many frames in a row agree to this factor on its power, or 0.2 dB.
_STEADY_FRAMES, _STEADY_RATIO = 5, 1.05
#: The calibrator is seated where the steady power is within this factor of its most, or 0.5 dB.
_SEATED_RATIO = 1.12
#: A tone is clipped if its third harmonic has this share of its power, which is 4 % in amplitude.
#: IEC 60942 allows a calibrator 3 % of distortion.
_CLIPPED_THIRD = 0.04**2
#: So is one that reaches this share of the full scale.
_CLIPPED_PEAK = 0.999


class Tones(NamedTuple):
    """What each of M channels holds of a calibrator."""

    rms: np.ndarray  #: (M,) in recorded units. It is 0 where there is no steady tone.
    is_clipped: np.ndarray  #: (M,)


def _measured(stft: Stft, frames: np.ndarray) -> np.ndarray:
    """Return (3, T, M) of (M, T, size) frames: a pure tone's power, its third's, and the peak."""
    centred = frames - frames.mean(axis=2, keepdims=True)
    powers = np.abs(stft.spectra(centred)) ** 2 / 2
    hertz = stft.frequencies[:, None, None]
    is_sought = (hertz >= _TONE_HZ[0]) & (hertz <= _TONE_HZ[1])
    peaks = (powers * is_sought).argmax(axis=0)

    # The third harmonic's bin is three times as uncertain as the tone's.
    rows = np.arange(len(powers))[:, None, None]
    tone = (powers * (np.abs(rows - peaks) <= _TONE_BINS)).sum(axis=0)
    third = (powers * (np.abs(rows - 3 * peaks) <= _TONE_BINS + 1)).sum(axis=0)
    is_pure = tone > _PURE * (powers * (rows > peaks / 2)).sum(axis=0)
    return np.stack([tone * is_pure, third, np.abs(frames).max(axis=2).T])


def _seated_frames(powers: np.ndarray) -> np.ndarray:
    """Return the indices of the frames in which one channel's (T,) tone is loudest and steady."""
    if len(powers) < _STEADY_FRAMES:
        return np.zeros(0, int)
    runs = np.lib.stride_tricks.sliding_window_view(powers, _STEADY_FRAMES)
    is_steady = runs.max(axis=1) < _STEADY_RATIO * runs.min(axis=1)
    steady = np.flatnonzero(is_steady) + _STEADY_FRAMES // 2
    return steady[powers[steady] * _SEATED_RATIO > powers[steady].max(initial=0)]


def tones_in(
    blocks: Iterable[np.ndarray], channels: int, rate: float, full_scale: float | None
) -> Tones:
    """Return the calibrator's tone in each channel.

    Args:
        blocks: The recording's (M, n) samples, in their order.
        channels: M.
        rate: The sample rate in Hz.
        full_scale: Where the samples clip, if that is known.
    """
    stft = Stft(max(round(_FRAME_S * rate), 2), rate)
    framer = Framer(stft)
    parts = [np.zeros((3, 0, channels))]
    for block in blocks:
        frames = framer.push(np.nan_to_num(block, posinf=0, neginf=0))
        if frames.whole.any():
            parts.append(_measured(stft, frames.samples[:, frames.whole]))

    # Judge each channel by the frames in which the calibrator sits on it.
    found = Tones(np.zeros(channels), np.zeros(channels, bool))
    for channel, measured in enumerate(np.concatenate(parts, axis=1).transpose(2, 0, 1)):
        seated = _seated_frames(measured[0])
        if seated.size:
            tone, third, peak = np.median(measured[:, seated], axis=1)
            is_at_limit = peak >= _CLIPPED_PEAK * (full_scale or np.inf)
            found.rms[channel] = np.sqrt(tone)
            found.is_clipped[channel] = is_at_limit or third > _CLIPPED_THIRD * tone
    return found
