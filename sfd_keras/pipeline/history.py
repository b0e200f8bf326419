"""Each source's level against time, by listening to the recording once more."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.dsp.channels import finite
from sfd_keras.pipeline.result import Result

#: A level is a mean over at least so many seconds, as the "fast" time weighting is,
_LEAST_STEP_S = 0.125
#: and over so many frames. There are at most so many levels.
_LEAST_FRAMES, _MOST_STEPS = 4, 240
#: A level changes if its 10th and 90th percentiles are so many dB apart.
_CHANGE_DB = 3.0
#: What a beam is loaded with, as a share of the sound.
_LOAD = 0.01


class History(NamedTuple):
    """T steps of S sources."""

    times_s: np.ndarray  #: (T,) their middles
    levels_dba: np.ndarray  #: (S, T) at 1 m. Each source's mean power is that of its ``level_dba``.

    @property
    def changes(self) -> np.ndarray:
        """(S,) whether each source's level is not steady."""
        low, high = np.percentile(self.levels_dba, [10, 90], axis=1)
        return np.asarray(high - low > _CHANGE_DB)


def _filters(result: Result) -> np.ndarray:
    """(F, S, M) Wiener filters, which shut a source out of the bins in which it is silent."""
    green = result._site.green(result.positions, result._site.wavenumbers(result.frequencies))
    powers = energy(result._fit.signals, 1)
    load = _LOAD * (powers * energy(green)).sum(axis=1) + 1e-300
    system = powers[..., None] * (green.conj() @ green.mT) + load[:, None, None] * np.eye(
        powers.shape[1]
    )
    return np.linalg.solve(system, powers[..., None] * green.conj()).astype(np.complex64)


def history_of(result: Result) -> History | None:
    """None without a source, a spectrum or a recording, or if that is too short."""
    hertz = result.frequencies
    if result._measurement._recording is None or len(hertz) < 2 or not result.positions.size:
        return None
    sound = result._sound
    length = round(sound.rate / np.diff(hertz).min())
    rows, count = np.round(hertz * length / sound.rate).astype(int), sound.frames // length
    step = max(round(_LEAST_STEP_S * sound.rate / length), _LEAST_FRAMES, -(-count // _MOST_STEPS))
    if count < 4 * step:
        return None
    filters, weights, window = _filters(result), a_weights(hertz), np.hanning(length).astype("f")
    powers, rest = [], np.zeros((len(result.channels), 0), "f")
    for block in finite(sound.blocks("following the levels")):
        rest = np.concatenate([rest, block], axis=1)
        whole = rest.shape[1] // length * length
        frames, rest = rest[:, :whole].reshape(len(rest), -1, length), rest[:, whole:]
        spectra = np.fft.rfft(frames * window)[..., np.minimum(rows, length // 2)]
        powers.append(np.tensordot(weights, np.abs(filters @ spectra.transpose(2, 0, 1)) ** 2, 1))
    steps = np.hstack(powers)[:, : count // step * step].reshape(len(result.positions), -1, step)
    shares = steps.mean(axis=2) / (steps.mean(axis=(1, 2))[:, None] + 1e-300)
    times = sound.offset + (np.arange(shares.shape[1]) + 0.5) * step * length / sound.rate
    return History(times, result.level_dba[:, None] + 10 * np.log10(np.maximum(shares, 1e-5)))
