"""The STFT front end of ``broadband``, ``track`` and ``live``: channels, frequencies and model."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.propagation import BODIES
from sfd_keras.acoustics.regions import Ball, Region, among, anywhere, contains, is_everywhere
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp import bins as binning
from sfd_keras.dsp.bins import Bins
from sfd_keras.dsp.channels import against_neighbours, far_from_its_place, name_channels
from sfd_keras.dsp.choice import filled_by
from sfd_keras.dsp.onsets import SPREAD, Band, Weighed, fading, reweighed
from sfd_keras.dsp.sketch import Sketch
from sfd_keras.dsp.stft import Stft
from sfd_keras.models.cacg import CacgModel, cacg_at
from sfd_keras.models.mixture import TfObservations
from sfd_keras.models.steady_noise import SteadyNoise
from sfd_keras.pipeline.candidates import broadband_candidates, likeliest_site
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.mixture_count import find

_MOST_FREQUENCIES = 512
#: A steady source keeps this share of its power in the floor.
_STEADY = 0.33
#: Directional capsules explain the channels' levels if they miss them by less, in dB.
_CAPSULES_DB = 4.0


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
    stated: Request  #: the same with the region, the body and the channel order that were chosen
    sketch: Sketch
    is_steady: bool  #: whether the steady sound leads, and not the onsets
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    left_out: tuple[int, ...] = ()  #: the numbers of the channels that were found faulty
    noise: SteadyNoise | None = None
    is_spread: bool = False  #: whether sources are sought by envelopes, and not by phases
    keeps_tones: bool = False  #: whether the tones' bins are fitted with the others

    @classmethod
    def checked(cls, request: Request, is_steady: bool, by_phases: bool = False) -> "StftFrontEnd":
        """At the usual site, for a request whose measurement holds time signals."""
        sketch, channels = request.recording.sketch, request.measurement.channels
        sketch = sketch.keeping(np.flatnonzero(np.isin(sketch.channels, channels)))
        wavenumbers = 2 * np.pi * sketch.stft.frequencies / request.speed_of_sound
        points, warnings = (
            request.array.positions[np.isin(channels, sketch.channels)],
            tuple[str, ...](),
        )
        if (row := far_from_its_place(points, wavenumbers, sketch.drawn)) is not None:
            warnings = (
                f"left out channel {sketch.channels[row]}: it hears what the others hear, though "
                "its position is far from theirs; check the geometry",
            )
            request = request.keeping(np.flatnonzero(channels != sketch.channels[row]))
            sketch = sketch.keeping(np.delete(np.arange(len(points)), row))
        is_spread = wavenumbers[-1] * request.array.aperture > SPREAD and not by_phases
        if is_spread:
            usual = replace(request, region=request.region or anywhere(request.array))
        else:
            usual = next(iter(broadband_candidates(request, sketch).values()))
        return cls(request, usual, sketch, is_steady, warnings, is_spread=is_spread)._checked()

    def as_stated(self, stated: Request, notes: tuple[str, ...] = ()) -> "StftFrontEnd":
        """This front end with another request's region, body and channel order."""
        whole = self.request.measurement
        if not np.array_equal(stated.measurement.channels, whole.channels):
            stated = replace(self.request, region=stated.region, propagation=stated.propagation)
        measurement = replace(whole, microphones=stated.measurement.microphones)
        stated = replace(
            self.request,
            measurement=measurement,
            array=stated.array,
            region=stated.region,
            propagation=stated.propagation,
        )
        return replace(self, stated=stated, notes=(*self.notes, *notes))

    def at_likeliest_site(self) -> "StftFrontEnd":
        """This front end at the candidate site that best predicts bins left out."""
        candidates = {} if self.is_spread else broadband_candidates(self.request, self.sketch)
        if len(candidates) < 2:
            return self
        fronts = {name: self.as_stated(each) for name, each in candidates.items()}
        name, notes = likeliest_site({name: each.cacg for name, each in fronts.items()}, self.bins)
        return self.as_stated(candidates[name], notes)

    def narrowed(self, positions: np.ndarray) -> "StftFrontEnd":
        """This front end in a usual region that holds (S, 3) places, if it searched all space."""
        if not is_everywhere(self.stated.region) or self.request.region:
            return self
        array = self.request.array
        regions: list[Region] = [among(array)]
        if type(usual := self.request.propagation.default_region(array)) is Ball:
            regions.insert(0, usual)
        for region in regions:
            is_held = contains(region, positions) & ~region.pins(positions)
            if is_held.all():
                return self.as_stated(replace(self.stated, region=region))
        return self

    def parts(self, *wanted: float | Band) -> list[Request]:
        """Requests for some tones or bands in Hz, at this site and without the faulty channels."""
        channels = self.request.measurement.channels
        gains = np.ones(len(channels))
        gains[np.isin(channels, self.sketch.channels)] = self.sketch.gains
        rows = np.flatnonzero(~np.isin(channels, self.left_out))
        return [each.keeping(rows, gains[rows]) for each in self.stated.parts(*wanted)]

    @functools.cached_property
    def site(self) -> ArrayModel:
        """With the sketch's microphones."""
        rows = (self.sketch.channels[:, None] == self.request.measurement.channels).argmax(axis=1)
        return self.stated.site().keeping(rows)

    @property
    def rows(self) -> slice:
        """The sketch's frequencies that a mixture is fitted at."""
        return thinned(self.sketch.stft)

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        """(F,) in Hz."""
        return self.sketch.stft.frequencies[self.rows]

    @functools.cached_property
    def cacg(self) -> CacgModel:
        """At those frequencies."""
        return self.noise.cacg if self.noise else model_at(self.site, self.frequencies)

    def weighed(self, frames: Weighed, pool: int) -> Weighed:
        """Frames, each of which stands for a ``pool``, at those frequencies and over the noise."""
        frames = frames.part(self.rows, slice(None))
        return self.noise.weighed(frames, fading(self.sketch.stft, pool)) if self.noise else frames

    @functools.cached_property
    def frames(self) -> Weighed:
        """The sketch's clearest bins."""
        return self.weighed(self.sketch.onsets, self.sketch.pool)

    def in_noise(self) -> "StftFrontEnd":
        """This front end, with the steady sources whitened away."""
        return replace(self, noise=SteadyNoise.of(self.cacg, self._frame_floor))

    def without_common(self, warning: str) -> "StftFrontEnd":
        """This front end, with whatever is the same in all channels projected out."""
        noise = SteadyNoise.common(self.cacg, self._frame_floor)
        return replace(self, noise=noise, warnings=(*self.warnings, warning))

    @property
    def drawn(self) -> np.ndarray:
        """(F, T, M) whose outer products add up to the recording's."""
        return self.sketch.drawn[self.rows]

    @functools.cached_property
    def _heard(self) -> np.ndarray:
        """The mean column's power, at each of the sketch's frequencies."""
        return energy(self.sketch.drawn).mean(axis=1, dtype=float)

    @functools.cached_property
    def _power(self) -> np.ndarray:
        """The same without the electrical tones."""
        hum = filled_by(self.request.choice.electrical, self.sketch.stft.frequencies, self._heard)
        return np.where(hum, 0, self._heard)

    @functools.cached_property
    def is_tonal(self) -> np.ndarray:
        """Whether each of the sketch's frequencies is left to the tones."""
        choice = self.request.choice
        tones = choice.electrical if self.keeps_tones else choice.tones + choice.electrical
        return filled_by(tones, self.sketch.stft.frequencies, self._heard)

    @functools.cached_property
    def quiet(self) -> np.ndarray:
        """(F, n) the columns in which little but the steady sound is heard."""
        if not self.request.choice.changes and self.is_steady:
            return np.broadcast_to(np.arange(self.drawn.shape[1]), self.drawn.shape[:2])
        return binning.floor_of(self.drawn)

    @functools.cached_property
    def quiet_spectra(self) -> np.ndarray:
        """(F, n, M) at those columns."""
        if self.quiet.shape == self.drawn.shape[:2]:
            return self.drawn
        return self.drawn[np.arange(len(self.quiet))[:, None], self.quiet]

    @property
    def _frame_floor(self) -> np.ndarray:
        """The same, as loud as single frames are, and not their pools."""
        return self.quiet_spectra / np.float32(self.sketch.pool**0.5)

    @functools.cached_property
    def floor_power(self) -> np.ndarray:
        """(F,) the mean quiet column's, or 0 where a tone is."""
        return np.where(self.is_tonal[self.rows], 0, energy(self.quiet_spectra).mean(axis=1))

    @property
    def floor_share(self) -> float:
        """The floor's share of the sketch's energy."""
        return min(float(self.floor_power.sum() / (self._power[self.rows].sum() + 1e-300)), 1)

    @property
    def tonal_share(self) -> float:
        """The tones' share of it."""
        return float(self._power[self.is_tonal].sum() / (self._power.sum() + 1e-300))

    @property
    def event_share(self) -> float:
        """The share of what rises above both."""
        return max(1 - self.floor_share - self.tonal_share, 1e-6)

    @property
    def is_led_by_tones(self) -> bool:
        """Whether most of the sound is steady, and most of that is tones."""
        return self.is_steady and self.tonal_share > self.floor_share

    def _without_tones(self, bins: Bins) -> Bins:
        return bins._replace(weights=bins.weights * ~self.is_tonal[self.rows, None])

    @functools.cached_property
    def onsets(self) -> Bins:
        """The best bins for sound that comes and goes."""
        sketch = self.sketch
        bins = binning.onset_bins(self.frames, sketch.stft, self.frequencies, sketch.pool)
        return self._without_tones(bins)

    @functools.cached_property
    def steady(self) -> Bins:
        """The bins for steady sound: of all the time if that leads, and else of the quiet."""
        spectra, times = self.quiet_spectra, self.sketch.centres[self.quiet]
        if self.is_steady:
            spectra, times = self.drawn, np.broadcast_to(self.sketch.centres, self.drawn.shape[:2])
        bins = binning.steady_bins(spectra, times, self.frequencies, self.cacg.whitening)
        return self._without_tones(bins)

    @property
    def bins(self) -> Bins:
        """Those of the sound that leads."""
        return self.steady if self.is_steady else self.onsets

    def stays(self, steering: np.ndarray, weights: np.ndarray, briefly: bool = False) -> np.ndarray:
        """(S,) whether (F, S, M) beams keep their power in the quiet, at bins of (F, S, K) weights.

        A talker is heard then too, by their reverberation, but far weaker than at other times.
        Those are most times, unless a beam that is loud only ``briefly`` is to fail too.
        """
        beams = np.abs(steering @ (self.drawn @ self.cacg.whitening).mT) ** 2
        mass = weights.sum(axis=2) + 1e-30
        kept = np.take_along_axis(beams, self.quiet[:, None], 2).mean(axis=2)
        kept /= (beams.mean(axis=2) if briefly else np.percentile(beams, 70, axis=2)) + 1e-37
        return np.asarray((kept * mass).sum(axis=0) / mass.sum(axis=0) > _STEADY)

    def without(self, rows: np.ndarray) -> "StftFrontEnd":
        """This front end without the faulty channels that have those indices."""
        rest, faulty = np.delete(np.arange(len(self.site.array)), rows), self.sketch.channels[rows]
        warning = (
            f"left out {name_channels(faulty)}: misfit with the other channels (a wrong position, "
            "a dead microphone, reversed polarity, or a board's processed or loopback channel)"
        )
        sketch = self.sketch.keeping(rest)
        # The faulty channels had a say in the onsets.
        floor = np.percentile(energy(sketch.onsets.spectra), 20, axis=1)
        fade = fading(sketch.stft, sketch.pool)
        onsets = reweighed(sketch.onsets, np.eye(len(rest), dtype="f"), floor, fade)
        return replace(
            self,
            sketch=replace(sketch, onsets=onsets),
            warnings=(*self.warnings, warning),
            left_out=(*self.left_out, *faulty.tolist()),
        )

    def _as_capsules(self, bins: Bins) -> "StftFrontEnd | None":
        """This front end with directional capsules, if they explain the unequal levels."""
        request = self.request
        if not request.propagation.is_default or not (body := BODIES[-1].suggested(request.array)):
            return None
        place = find(TfObservations.create(self.cacg, bins), 1).mixture.positions
        stated = replace(request, propagation=body)
        front = replace(self, request=stated, stated=replace(self.stated, propagation=body))
        gains = np.abs(front.site.green(place, self.cacg.k[:1])[0, 0]) ** 2
        power = np.einsum("fk,fkm->m", bins.weights, np.abs(unit(bins.spectra)) ** 2)
        # A room and the noise fill a capsule's null.
        misses = 10 * np.log10((power / power.max() + 0.1) / (gains / gains.max() + 0.1))
        if np.ptp(misses) > _CAPSULES_DB:
            return None
        return replace(front, notes=(*self.notes, f"the channels' levels show an {body}"))

    def _checked(self) -> "StftFrontEnd":
        """This front end without the plainly faulty channels, and with the weak ones raised."""
        if self.site.propagation.is_coincident:
            return self
        points, sketch = self.site.microphones, self.sketch
        bins = binning.onset_bins(self.frames, sketch.stft, self.frequencies, sketch.pool)
        gaps = np.linalg.norm(points[:, None] - points, axis=-1)
        gaps = self.site.wavenumbers(self.frequencies)[:, None, None] * gaps
        weights = bins.weights ** (0 if self.is_steady else 1)
        odd, gains = against_neighbours(gaps, bins.spectra, weights)
        gains[odd], front = 1, self
        if (gains != 1).any() and (capsules := self._as_capsules(bins)):
            return capsules
        if (off := np.flatnonzero(gains != 1)).size:
            warnings = tuple(
                f"channel {self.sketch.channels[row]} is {abs(step):.0f} dB "
                f"{'weaker' if step < 0 else 'stronger'} than its neighbours, so its gain was "
                "matched to theirs; check it, or give --calibration"
                for row, step in zip(off, 20 * np.log10(gains[off]), strict=True)
            )
            sketch = self.sketch.keeping(np.arange(len(gains)), 1 / gains)
            front = replace(self, sketch=sketch, warnings=(*self.warnings, *warnings))
        return front.without(odd) if odd.size else front
