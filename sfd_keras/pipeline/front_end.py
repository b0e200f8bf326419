"""The STFT front end of ``broadband``, ``track`` and ``live``: channels, frequencies and model."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.dsp import bins as binning
from sfd_keras.dsp.bins import Bins
from sfd_keras.dsp.channels import against_neighbours, name_channels
from sfd_keras.dsp.onsets import Weighed, fading, reweighed
from sfd_keras.dsp.sketch import Sketch
from sfd_keras.dsp.stft import Stft
from sfd_keras.models.cacg import CacgModel, cacg_at
from sfd_keras.models.steady_noise import SteadyNoise
from sfd_keras.pipeline.candidates import broadband_sites, likeliest_site
from sfd_keras.pipeline.request import Request

_MOST_FREQUENCIES = 512
#: A steady source keeps this share of its power in the floor.
_STEADY = 0.33


def thinned(stft: Stft) -> slice:
    """The frequencies that a mixture is fitted at."""
    return slice(None, None, (len(stft.frequencies) - 1) // _MOST_FREQUENCIES + 1)


def model_at(site: ArrayModel, frequencies: np.ndarray) -> CacgModel:
    """For the first arrivals at (F,) frequencies in Hz."""
    k = site.wavenumbers(frequencies)
    return cacg_at(replace(site, propagation=site.propagation.at_onset(site.array)).at(k), tuple(k))


@dataclass(frozen=True, eq=False)
class StftFrontEnd:
    """A recording's sketch at the channels that are used, and the site that suits it best."""

    request: Request
    site: ArrayModel
    sketch: Sketch
    is_steady: bool  #: whether the steady sound leads, and not the onsets
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    noise: SteadyNoise | None = None

    @classmethod
    def create(cls, request: Request, is_steady: bool = False) -> "StftFrontEnd":
        """For a request whose measurement holds time signals."""
        sketch, channels = request.recording.sketch, request.measurement.channels
        sketch = sketch.keeping(np.flatnonzero(np.isin(sketch.channels, channels)))
        rows = (sketch.channels[:, None] == channels).argmax(axis=1)
        sites = {
            name: site.keeping(rows) for name, site in broadband_sites(request, sketch).items()
        }
        front = cls(request, next(iter(sites.values())), sketch, is_steady)._checked()
        if len(sites) == 1:
            return front
        rows = np.flatnonzero(np.isin(sketch.channels, front.sketch.channels))
        models = {n: model_at(site.keeping(rows), front.frequencies) for n, site in sites.items()}
        name, notes = likeliest_site(models, front.bins)
        chosen = replace(front, site=sites[name].keeping(rows), notes=notes)
        vars(chosen).update({key: vars(front)[key] for key in ("onsets",) if key in vars(front)})
        return chosen

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        """(F,) in Hz."""
        return self.sketch.stft.frequencies[thinned(self.sketch.stft)]

    @functools.cached_property
    def cacg(self) -> CacgModel:
        """At those frequencies."""
        return self.noise.cacg if self.noise else model_at(self.site, self.frequencies)

    def weighed(self, frames: Weighed, pool: int) -> Weighed:
        """Frames, each of which stands for a ``pool``, at those frequencies and over the noise."""
        frames = frames.part(thinned(self.sketch.stft), slice(None))
        return self.noise.weighed(frames, fading(self.sketch.stft, pool)) if self.noise else frames

    @functools.cached_property
    def frames(self) -> Weighed:
        """The sketch's clearest bins."""
        return self.weighed(self.sketch.onsets, self.sketch.pool)

    def in_noise(self) -> "StftFrontEnd":
        """Itself with the floor nulled."""
        return replace(self, noise=SteadyNoise.of(self.cacg, self._frame_floor))

    def without_common(self) -> "StftFrontEnd":
        """Itself with whatever is the same in all channels nulled."""
        return replace(self, noise=SteadyNoise.common(self.cacg, self._frame_floor))

    @property
    def floor_spectra(self) -> np.ndarray:
        """(F, n, M)."""
        return self.drawn[np.arange(len(self.floor))[:, None], self.floor]

    @property
    def _frame_floor(self) -> np.ndarray:
        """The same, as loud as single frames are, and not their pools."""
        return self.floor_spectra / np.float32(self.sketch.pool**0.5)

    @property
    def drawn(self) -> np.ndarray:
        """(F, T, M) whose outer products add up to the recording's."""
        return self.sketch.drawn[thinned(self.sketch.stft)]

    @functools.cached_property
    def onsets(self) -> Bins:
        """The best bins for sound that comes and goes."""
        return binning.onset_bins(self.frames, self.sketch.stft, self.frequencies, self.sketch.pool)

    @functools.cached_property
    def floor(self) -> np.ndarray:
        """(F, n) the columns in which little but the steady sound is heard."""
        if self.is_steady:
            return np.broadcast_to(np.arange(self.drawn.shape[1]), self.drawn.shape[:2])
        return binning.floor_of(self.drawn)

    @functools.cached_property
    def steady(self) -> Bins:
        """The bins for steady sound."""
        times = self.sketch.centres[self.floor]
        return binning.steady_bins(self.floor_spectra, times, self.frequencies, self.cacg.whitening)

    @property
    def bins(self) -> Bins:
        """Those of the sound that leads."""
        return self.steady if self.is_steady else self.onsets

    def keeps(self, steering: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(S,) whether (F, S, M) beams keep their power in the floor, at bins of (F, S, K) weights.

        A talker is in the floor too, by their reverberation, but far weaker than at other times.
        """
        beams, mass = (
            np.abs(steering @ (self.drawn @ self.cacg.whitening).mT) ** 2,
            weights.sum(axis=2) + 1e-30,
        )
        kept = np.take_along_axis(beams, self.floor[:, None], 2).mean(axis=2)
        kept /= np.percentile(beams, 70, axis=2) + 1e-37
        return (kept * mass).sum(axis=0) / mass.sum(axis=0) > _STEADY

    def without(self, rows: np.ndarray) -> "StftFrontEnd":
        """Itself less the faulty channels with those indices."""
        rest = np.delete(np.arange(len(self.site.array)), rows)
        warning = (
            f"left out {name_channels(self.sketch.channels[rows])}: misfit with the other channels "
            "(a dead microphone, reversed polarity, or a board's processed or loopback channel)"
        )
        site, sketch = self.site.keeping(rest), self.sketch.keeping(rest)
        # The faulty channels had a say in the onsets.
        floor, fade = (
            np.percentile(energy(sketch.onsets.spectra), 20, axis=1),
            fading(sketch.stft, sketch.pool),
        )
        sketch = replace(
            sketch, onsets=reweighed(sketch.onsets, np.eye(len(rest), dtype="f"), floor, fade)
        )
        return replace(self, site=site, sketch=sketch, warnings=(*self.warnings, warning))

    def _checked(self) -> "StftFrontEnd":
        """Itself without the channels that are plainly faulty, and with the weak ones raised."""
        if self.site.propagation.is_coincident:
            return self
        points, bins = self.site.microphones, self.onsets
        gaps = np.linalg.norm(points[:, None] - points, axis=-1)
        gaps = self.site.wavenumbers(self.frequencies)[:, None, None] * gaps
        weights = bins.weights ** (0 if self.is_steady else 1)
        odd, gains = against_neighbours(gaps, bins.spectra, weights)
        gains[odd], front = 1, self
        if (off := np.flatnonzero(gains != 1)).size:
            warnings = tuple(
                f"channel {self.sketch.channels[row]} is {abs(step):.0f} dB "
                f"{'weaker' if step < 0 else 'stronger'} than its neighbours, so its gain was "
                "matched to theirs; check it, or give --calibration"
                for row, step in zip(off, 20 * np.log10(gains[off]), strict=True)
            )
            sketch = self.sketch.keeping(np.arange(len(gains)), 1 / gains)
            front = replace(self, sketch=sketch, warnings=warnings)
        return front.without(odd) if odd.size else front
