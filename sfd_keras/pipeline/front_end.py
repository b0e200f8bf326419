"""The frames in which sources are followed through a recording: its sketch, at a known site."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.dsp.bins import floor_of
from sfd_keras.dsp.onsets import WeightedFrames, fading
from sfd_keras.dsp.sketch import Sketch
from sfd_keras.dsp.stft import Stft
from sfd_keras.models.cacg import CacgModel, cacg_at
from sfd_keras.models.steady_noise import SteadyNoise, directed_floor
from sfd_keras.pipeline.request import Request

_MOST_FREQUENCIES = 512


def thinned(stft: Stft) -> slice:
    """Return the rows of the frequencies at which sources are followed."""
    return slice(None, None, (len(stft.frequencies) - 1) // _MOST_FREQUENCIES + 1)


def model_at(site: ArrayModel, frequencies: np.ndarray) -> CacgModel:
    """Return the model of a site's first arrivals, at (F,) frequencies in Hz."""
    wavenumbers = site.wavenumbers(frequencies)
    return cacg_at(site.at_onset().at(wavenumbers), tuple(wavenumbers))


@dataclass(frozen=True, eq=False)
class StftFrontEnd:
    """A recording's sketch at the channels that are used."""

    request: Request
    site: ArrayModel  #: With the sketch's microphones.
    sketch: Sketch
    noise: SteadyNoise | None = None  #: A steady sound that is whitened away.

    @classmethod
    def of(cls, request: Request, site: ArrayModel, gains: np.ndarray) -> "StftFrontEnd":
        """Return the front end for a request's M channels, with their site and (M,) gains."""
        sketch = request.recording.sketch
        channels = request.measurement.channels
        is_sketched = np.isin(channels, sketch.channels)
        rows = np.flatnonzero(np.isin(sketch.channels, channels))
        sketch = sketch.keeping(rows, gains[is_sketched] if (gains != 1).any() else None)
        return cls(request, site.keeping(np.flatnonzero(is_sketched)), sketch)

    @property
    def rows(self) -> slice:
        """The sketch's frequencies at which sources are followed."""
        return thinned(self.sketch.stft)

    @functools.cached_property
    def cacg(self) -> CacgModel:
        """The model at those frequencies."""
        frequencies = self.sketch.stft.frequencies[self.rows]
        return self.noise.cacg if self.noise else model_at(self.site, frequencies)

    def weighed(self, frames: WeightedFrames, pool: int) -> WeightedFrames:
        """Return frames, each of which stands for a ``pool``, at those frequencies."""
        frames = frames.part(self.rows, slice(None))
        return self.noise.weighed(frames, fading(self.sketch.stft, pool)) if self.noise else frames

    @property
    def _quiet_spectra(self) -> np.ndarray:
        """The (F, n, M) spectra of single frames in which little but steady sound is heard."""
        drawn = self.sketch.drawn[self.rows]
        quiet = drawn[np.arange(len(drawn))[:, None], floor_of(drawn)]
        return quiet / np.float32(self.sketch.pool**0.5)

    @property
    def has_directed_floor(self) -> bool:
        """Whether a steady sound from one direction lies under all the rest."""
        return directed_floor(self.cacg, self.sketch.drawn[self.rows]) is not None

    def in_noise(self) -> "StftFrontEnd":
        """Return this front end with the steady sources whitened away."""
        return replace(self, noise=SteadyNoise.of(self.cacg, self._quiet_spectra))

    def without_common(self) -> "StftFrontEnd":
        """Return this front end with whatever is the same in all channels projected out."""
        return replace(self, noise=SteadyNoise.common(self.cacg, self._quiet_spectra))
