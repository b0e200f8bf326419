"""A steady sound from one direction, such as a fan, or a common signal, as the background of what
comes and goes.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp import bins
from sfd_keras.dsp.onsets import WeightedFrames, reweighed
from sfd_keras.models import backgrounds
from sfd_keras.models.cacg import CacgModel, Nulled


@dataclass(frozen=True)
class FloorTuning:
    """When a recording's floor holds a source."""

    within_db: float = 22.0  #: of the whole's power
    directed: float = 0.08  #: the mean weight of its bins at the upper half of the frequencies
    level: float = 0.4  #: its share of the usual power, at the median frequency
    least_frames: int = 8


TUNING = FloorTuning()
#: A null lets so much through, which keeps its matrix invertible.
_LEAK = 1e-3


def directed_floor(cacg: CacgModel, spectra: np.ndarray) -> np.ndarray | None:
    """Return the quiet (F, n, M) frames of (F, T, M) spectra, if they are worth whitening away.

    They are if they hold a steady sound from one direction. That need not be loud enough to list.
    """
    columns = bins.floor_of(spectra)
    floor = np.take_along_axis(spectra, columns[..., None], 1)
    is_loud = energy(floor).mean() > 10 ** (-TUNING.within_db / 10) * energy(spectra).mean()
    if not is_loud or floor.shape[1] < TUNING.least_frames:
        return None

    # A talker's floor lies far under the usual power, and a fan's does not.
    usual = np.median(energy(spectra), axis=1)
    if np.median(energy(floor).mean(axis=1) / (usual + 1e-37)) <= TUNING.level:
        return None

    # Its bins must agree on a direction, at the frequencies that show that best.
    steady = bins.steady_bins(floor, columns, cacg.k, cacg.whitening)
    weights = np.sort((steady.weights**2).mean(axis=1))
    return floor if weights[len(floor) // 2 :].mean() > TUNING.directed else None


@dataclass(frozen=True, eq=False)
class SteadyNoise:
    """The model in which it is nulled, and the (F,) power that is then left of it."""

    cacg: CacgModel
    left: np.ndarray

    @classmethod
    def _with(cls, before: CacgModel, nulled: Nulled, floor: np.ndarray) -> "SteadyNoise":
        cacg = CacgModel(before.site, before.wavenumbers, nulled)
        return cls(cacg, energy(floor @ cacg.whitening).mean(axis=1) + np.float32(1e-37))

    @classmethod
    def of(cls, before: CacgModel, floor: np.ndarray) -> "SteadyNoise":
        """From its (F, n, M) spectra. What was nulled ``before`` stays so."""
        first = before.noise or Nulled(np.eye(floor.shape[2]))
        second = backgrounds.recording(floor @ first.whitening, floor.shape[1]).whitening
        return cls._with(before, Nulled(first.whitening @ second, first.nulls), floor)

    @classmethod
    def common(cls, before: CacgModel, floor: np.ndarray) -> "SteadyNoise":
        """For a signal that is the same in all channels, which is projected out."""
        equal = unit(before.whitening.sum(axis=1))
        projector = np.eye(floor.shape[2]) - (1 - _LEAK) * equal.conj()[..., None] * equal[:, None]
        return cls._with(before, Nulled(before.whitening @ projector, 1), floor)

    def weighed(self, frames: WeightedFrames, fade: float) -> WeightedFrames:
        """See ``reweighed``."""
        return reweighed(frames, self.cacg.whitening, self.left, fade)
