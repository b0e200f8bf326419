"""Each source's level against time, which is found by reading the recording once more.

The recording is cut into frames that do not overlap. A *step* is the few frames over which one
level is averaged.

In shapes, S counts sources, T steps, F frequency bins and M microphones.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.dsp.channels import finite_blocks
from sfd_keras.io.source import SampleSource
from sfd_keras.pipeline.result import Result

#: The shortest step in seconds, before rounding to frames. It is IEC 61672's "fast" time constant.
_MIN_STEP_S = 0.125
#: The fewest frames in a step.
_MIN_FRAMES_PER_STEP = 4
#: A recording with fewer steps than this has no history.
_MIN_STEPS = 4
#: The limit on the number of steps. A longer recording gets longer steps.
_MAX_STEPS = 240
#: The two percentiles of a source's levels that are compared to decide whether its level changes.
_COMPARED_PERCENTILES = [10, 90]
#: The difference between those percentiles, in dB, above which a level counts as changing.
_CHANGE_DB = 3.0
#: The Wiener filters' diagonal loading, as a share of the sources' energy at the microphones.
_NOISE_SHARE = 0.01
#: The floor on a step's power, as a share of its source's mean. It is 50 dB down.
_POWER_FLOOR = 1e-5


class History(NamedTuple):
    """The sources' levels in each step of time."""

    times_s: np.ndarray  #: (T,) the middle of each step, in seconds.
    #: (S, T) the levels at 1 m in dB(A). Each source's mean power is that of its ``level_dba``.
    levels_dba: np.ndarray

    @property
    def changes(self) -> np.ndarray:
        """Whether each source's level changes with time, (S,)."""
        low, high = np.percentile(self.levels_dba, _COMPARED_PERCENTILES, axis=1)
        return np.asarray(high - low > _CHANGE_DB)


def _wiener_filters(result: Result) -> np.ndarray:
    """Return the filters that give each source's signal from the microphones', (F, S, M).

    The filters use the sources' mean spectra, and so give a source nothing in the bins in which it
    is silent throughout.
    """
    wavenumbers = result._site.wavenumbers(result.frequencies)
    green = result._site.green(result.positions, wavenumbers)
    powers = energy(result._fit.signals, 1)
    noise = _NOISE_SHARE * (powers * energy(green)).sum(axis=1) + 1e-300

    # Solve (P GᴴG + σ²I) W = P Gᴴ in each bin, with the sources' powers P on a diagonal.
    gram = green.conj() @ green.mT
    loading = noise[:, None, None] * np.eye(powers.shape[1])
    system = powers[..., None] * gram + loading
    return np.linalg.solve(system, powers[..., None] * green.conj()).astype(np.complex64)


def _frame_powers(result: Result, sound: SampleSource, frame_length: int) -> np.ndarray:
    """Return each source's A-weighted power in each frame, on a scale of its own, (S, frames)."""
    bins = np.round(result.frequencies * frame_length / sound.rate).astype(int)
    bins = np.minimum(bins, frame_length // 2)
    filters = _wiener_filters(result)
    weights = a_weights(result.frequencies)
    window = np.hanning(frame_length).astype("f")

    powers = []
    pending = np.zeros((len(result.channels), 0), "f")
    for block in finite_blocks(sound.blocks("following the levels")):
        # Cut whole frames from the samples, and keep the rest for the next block.
        pending = np.concatenate([pending, block], axis=1)
        used_length = pending.shape[1] // frame_length * frame_length
        frames = pending[:, :used_length].reshape(len(pending), -1, frame_length)
        pending = pending[:, used_length:]

        # The (M, frames, F) spectra are filtered to (F, S, frames), and summed over the bins.
        spectra = np.fft.rfft(frames * window)[..., bins]
        source_powers = np.abs(filters @ spectra.transpose(2, 0, 1)) ** 2
        powers.append(np.tensordot(weights, source_powers, 1))
    return np.hstack(powers)


def history_of(result: Result) -> History | None:
    """Return the levels of a result's sources against time.

    Args:
        result: The result for one scene.

    Returns:
        The history. It is None if the result has no source, only one bin or no recording, or if its
        recording is too short.
    """
    frequencies = result.frequencies
    if result._measurement._recording is None or len(frequencies) < 2 or not result.positions.size:
        return None

    # Frames of this length have the result's own bins.
    sound = result._sound
    frame_length = round(sound.rate / np.diff(frequencies).min())
    frame_count = sound.frames // frame_length
    frames_in_min_step = round(_MIN_STEP_S * sound.rate / frame_length)
    frames_for_max_steps = -(-frame_count // _MAX_STEPS)  # This division rounds up.
    frames_per_step = max(frames_in_min_step, _MIN_FRAMES_PER_STEP, frames_for_max_steps)
    if frame_count < _MIN_STEPS * frames_per_step:
        return None

    # Average the frames' powers over each step.
    step_count = frame_count // frames_per_step
    powers = _frame_powers(result, sound, frame_length)[:, : step_count * frames_per_step]
    by_step = powers.reshape(len(result.positions), -1, frames_per_step)
    mean_powers = by_step.mean(axis=(1, 2))
    relative_powers = by_step.mean(axis=2) / (mean_powers[:, None] + 1e-300)

    # The filters give only each level's variation. The mean level is taken from the result.
    relative_db = 10 * np.log10(np.maximum(relative_powers, _POWER_FLOOR))
    step_middles = np.arange(relative_powers.shape[1]) + 0.5
    times_s = sound.offset + step_middles * frames_per_step * frame_length / sound.rate
    return History(times_s, result.level_dba[:, None] + relative_db)
