"""The frames in which sources are followed through a recording.

A *front end* is a recording's sketch, with a statistical model of a source's bins at a known
*site*: the array with its search region and its propagation. The *sketch* is an STFT that pools its
frames as the recording grows, so that its size is bounded. The model is a complex angular central
Gaussian (cACG) of each bin's phases.

In shapes, F counts frequencies and M microphones.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.dsp.bins import floor_frames
from sfd_keras.dsp.onsets import WeightedFrames, echo_fade
from sfd_keras.dsp.sketch import Sketch
from sfd_keras.dsp.stft import Stft
from sfd_keras.models.cacg import CacgModel, cacg_at
from sfd_keras.models.steady_noise import SteadyNoise, directed_floor
from sfd_keras.pipeline.request import Request

#: The limit on the number of frequencies at which sources are followed.
_MAX_FREQUENCIES = 512


def followed_rows(stft: Stft) -> slice:
    """Return the rows of the frequencies at which sources are followed, which are evenly spaced.

    Args:
        stft: The transform whose frequencies are thinned out.
    """
    stride = (len(stft.frequencies) - 1) // _MAX_FREQUENCIES + 1
    return slice(None, None, stride)


def onset_model_at(site: ArrayModel, frequencies: np.ndarray) -> CacgModel:
    """Return the model of the first sound to reach the array from each position.

    Args:
        site: The site. Its paths that arrive well after the first are left out.
        frequencies: The frequencies in Hz at which the model is wanted, (F,).
    """
    wavenumbers = site.wavenumbers(frequencies)
    onset_site = site.at_onset().at(wavenumbers)
    return cacg_at(onset_site, tuple(wavenumbers))


@dataclass(frozen=True, eq=False)
class StftFrontEnd:
    """A recording's sketch at the channels that are used. Make one with ``of``."""

    request: Request  #: The request whose recording it is.
    site: ArrayModel  #: The site, with only the sketch's microphones.
    sketch: Sketch  #: The recording's pooled frames.
    noise: SteadyNoise | None = None  #: A steady sound that is whitened away, if there is one.

    @classmethod
    def of(cls, request: Request, site: ArrayModel, gains: np.ndarray) -> "StftFrontEnd":
        """Return the front end for a request's recording.

        Args:
            request: The request, with the M channels that are used.
            site: The site of those channels.
            gains: The factors that match those channels to each other, (M,).
        """
        # The sketch may lack some of those channels, and may have others that were left out since.
        sketch = request.recording.sketch
        channels = request.measurement.channels
        is_sketched = np.isin(channels, sketch.channels)
        sketch_rows = np.flatnonzero(np.isin(sketch.channels, channels))
        sketch_gains = gains[is_sketched] if (gains != 1).any() else None
        sketch = sketch.with_channels(sketch_rows, sketch_gains)
        return cls(request, site.with_channels(np.flatnonzero(is_sketched)), sketch)

    @property
    def rows(self) -> slice:
        """The rows of the sketch's frequencies at which sources are followed."""
        return followed_rows(self.sketch.stft)

    @functools.cached_property
    def cacg(self) -> CacgModel:
        """The model of a source at the frequencies that are followed, with any noise whitened."""
        if self.noise:
            return self.noise.cacg
        return onset_model_at(self.site, self.sketch.stft.frequencies[self.rows])

    def followed_frames(self, frames: WeightedFrames, pool: int) -> WeightedFrames:
        """Return some frames at the frequencies that are followed, weighted anew for any noise.

        Args:
            frames: The frames at all of the sketch's frequencies.
            pool: How many frames of the STFT each of them stands for.
        """
        frames = frames.part(self.rows, slice(None))
        if not self.noise:
            return frames
        return self.noise.reweighted(frames, echo_fade(self.sketch.stft, pool))

    @property
    def _quiet_spectra(self) -> np.ndarray:
        """The spectra of the n frames that contain little but steady sound, (F, n, M)."""
        # ``drawn`` has one bin for each pool of frames, and ``floor_frames`` picks the quietest
        # pools.
        spectra = self.sketch.drawn[self.rows]
        frequency_rows = np.arange(len(spectra))[:, None]
        quiet = spectra[frequency_rows, floor_frames(spectra)]
        # A pool holds the energy of all its frames, so it is scaled down to that of one.
        return quiet / np.float32(self.sketch.pool**0.5)

    @property
    def has_directed_floor(self) -> bool:
        """Whether a steady sound from one direction dominates the quietest frames."""
        return directed_floor(self.cacg, self.sketch.drawn[self.rows]) is not None

    def with_steady_sound_whitened(self) -> "StftFrontEnd":
        """Return this front end with the steady sources whitened away."""
        return replace(self, noise=SteadyNoise.of(self.cacg, self._quiet_spectra))

    def without_common(self) -> "StftFrontEnd":
        """Return this front end with whatever is the same in all channels projected out."""
        return replace(self, noise=SteadyNoise.common(self.cacg, self._quiet_spectra))
