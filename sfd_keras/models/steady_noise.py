"""A stationary noise that is whitened away, so that it does not mask non-stationary sounds.

The noise is either a sound from one direction, such as a fan, or a signal that is common to all
channels. It is estimated from a recording's noise *floor*: the quietest frames at each frequency.

In shapes, F counts frequencies, T frames, n the floor's frames and M microphones.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp import bins
from sfd_keras.dsp.onsets import WeightedFrames, reweighed
from sfd_keras.models import backgrounds
from sfd_keras.models.cacg import CacgModel, NoiseWhitening


@dataclass(frozen=True)
class FloorTuning:
    """The thresholds that say whether a recording's noise floor contains a source."""

    #: The floor's mean power must be within this many dB of the whole recording's.
    within_db: float = 22.0
    #: The threshold on the mean squared weight of the floor's bins, averaged over the half of the
    #: frequencies where that is highest. A bin's weight is high if the floor has one direction
    #: there.
    min_directedness: float = 0.08
    #: The floor's power must exceed this share of the median frame's, at the median frequency.
    min_relative_power: float = 0.4
    #: The floor must have at least this many frames.
    min_frames: int = 8


TUNING = FloorTuning()
#: A null lets this share of the amplitude through, which keeps its matrix invertible.
_LEAK = 1e-3


def directed_floor(cacg: CacgModel, spectra: np.ndarray) -> np.ndarray | None:
    """Return a recording's floor, if it contains a steady sound from one direction.

    Such a sound is worth whitening away, even if it is not loud enough to be listed as a source.

    Args:
        cacg: The model at the spectra's frequencies, which whitens the reverberation away.
        spectra: The recording's complex spectra, (F, T, M).

    Returns:
        The floor's (F, n, M) spectra, or None if they contain no such sound. A floor that is too
        faint or too short also gives None.
    """
    # A faint floor masks nothing, and a short one gives too poor an estimate.
    columns = bins.floor_frames(spectra)
    floor = np.take_along_axis(spectra, columns[..., None], 1)
    floor_power = energy(floor)
    power = energy(spectra)
    min_share = 10 ** (-TUNING.within_db / 10)
    is_loud = floor_power.mean() > min_share * power.mean()
    if not is_loud or floor.shape[1] < TUNING.min_frames:
        return None

    # In a talker's pauses the power is far below the median, whereas a fan's power stays near it.
    usual_power = np.median(power, axis=1)
    relative_power = floor_power.mean(axis=1) / (usual_power + 1e-37)
    if np.median(relative_power) <= TUNING.min_relative_power:
        return None

    # The floor's bins must agree on a direction, at the frequencies that show that best.
    # ``steady_bins`` cuts the floor into stretches, and gives each a weight that is high if one
    # eigenvector dominates its covariance.
    steady = bins.steady_bins(floor, columns, cacg.k, cacg.whitening)
    directedness = np.sort((steady.weights**2).mean(axis=1))
    better_half = directedness[len(floor) // 2 :]
    return floor if better_half.mean() > TUNING.min_directedness else None


@dataclass(frozen=True, eq=False)
class SteadyNoise:
    """A steady noise, given by the model that whitens it away."""

    #: The model whose whitening suppresses the noise.
    cacg: CacgModel
    #: The noise's power after that whitening, (F,).
    residual_power: np.ndarray

    @classmethod
    def _from_whitening(
        cls, before: CacgModel, noise: NoiseWhitening, floor: np.ndarray
    ) -> "SteadyNoise":
        """Return the noise for a new whitening, and measure what that leaves of the floor."""
        cacg = CacgModel(before.site, before.wavenumbers, noise)
        residual_power = energy(floor @ cacg.whitening).mean(axis=1) + np.float32(1e-37)
        return cls(cacg, residual_power)

    @classmethod
    def of(cls, before: CacgModel, floor: np.ndarray) -> "SteadyNoise":
        """Return the noise in a floor, which is whitened away by its own covariance.

        Args:
            before: The model so far. A noise that it suppresses stays suppressed.
            floor: The noise's complex spectra, (F, n, M).
        """
        _, frame_count, microphone_count = floor.shape
        earlier = before.noise or NoiseWhitening(np.eye(microphone_count))
        recorded = backgrounds.recording(floor @ earlier.whitening, frame_count)
        whitening = earlier.whitening @ recorded.whitening
        return cls._from_whitening(before, NoiseWhitening(whitening, earlier.nulls), floor)

    @classmethod
    def common(cls, before: CacgModel, floor: np.ndarray) -> "SteadyNoise":
        """Return a noise that is the same in all channels, and is projected out.

        Args:
            before: The model so far, whose whitening is applied before the projection.
            floor: The noise's complex spectra, (F, n, M).
        """
        # The whitening turns a vector of ones into the sum of its rows.
        direction = unit(before.whitening.sum(axis=1))
        removed = (1 - _LEAK) * direction.conj()[..., None] * direction[:, None]
        projector = np.eye(floor.shape[2]) - removed
        return cls._from_whitening(
            before, NoiseWhitening(before.whitening @ projector, nulls=1), floor
        )

    def reweighted(self, frames: WeightedFrames, fade: float) -> WeightedFrames:
        """Return frames whose bins are weighted by how far they rise above the suppressed noise.

        Args:
            frames: The frames, with the weights that they have while the noise is in them.
            fade: The factor by which an echo's power falls from one frame to the next.
        """
        return reweighed(frames, self.cacg.whitening, self.residual_power, fade)
