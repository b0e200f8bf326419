"""The whole field of impulse responses or of a recording, at points where no microphone stood.

The *whole field* is the sources' direct sound together with the room's reflections. *Fixed kernels*
are the interpolation kernels of ``kernels``, one for each half octave, which stay the same over
time. The *weighted kernel* is that of ``directional``, which changes from frame to frame, and is
used for the start of a response only. It uses a *neighbourhood*: the microphones nearest to a
centre, called a *hub*. An *arrival* is a direct sound or an early reflection, modelled by point
sources. A *miss* is the prediction error at a microphone that is left out.

In shapes, M counts microphones, N points, L samples, F frequencies, T frames and S sources.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.harmonics import sn3d
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.stft import Stft
from sfd_keras.models import directional
from sfd_keras.models.arrivals import Arrival
from sfd_keras.models.kernels import Kernel, best_kernel, spacing

#: The approximate lower limit on an STFT frame's length, in samples.
_MIN_FRAME_SAMPLES = 64
#: The approximate upper limit on that length. Both limits overrule the durations below.
_MAX_FRAME_SAMPLES = 4096
#: The half octaves reach down over this many octaves from the highest frequency.
_OCTAVE_COUNT = 9
#: The lowest band has at least this many frequencies.
_MIN_LOWEST_BAND = 3
#: A frame of the fixed kernels lasts as long as sound takes to cross the array this many times.
_FIXED_CROSSINGS = 6
#: With point sources, that frame lasts at least as long as sound takes over this many metres.
_MIN_FRAME_M_WITH_SOURCES = 4

#: A frame of the weighted kernel lasts for this many crossings of its neighbourhood.
_WEIGHTED_CROSSINGS = 4
#: The weighted kernel's highest frequency, over the one for which its directions are spaced.
_WEIGHTED_BANDWIDTH = 1.6
#: The limit on the weighted kernel's work, in frames × frequencies × neighbourhoods × the squared
#: size of a neighbourhood. It sets how many of the first frames use that kernel.
_WORK_BUDGET = 6e7
#: In that work, learning a frame's weights counts as this many more frequencies.
_LEARNING_WORK = 280
#: The weighted kernel is not used for fewer frames than this.
_MIN_WEIGHTED_FRAMES = 4
#: The weighted kernel is not used with fewer microphones than this.
_MIN_WEIGHTED_MICROPHONES = 5
#: The points are rebuilt from the neighbourhoods of at most this many hubs. A line array has a hub
#: between each two neighbouring microphones instead, however many that makes.
_MAX_HUBS = 64
#: Where the weighted kernel is used, the models are tested at up to this many microphones left out.
_HELD_OUT_MICROPHONES = 12
#: The diagonal loading of the Gram matrix of the models' errors, relative to the best model's
#: error.
_STACKING_LOAD = 1e-6

#: A source this many metres away stands for a plane wave.
_PLANE_WAVE_RANGE = 1e3
#: Ambisonics are encoded from at least this many plane waves.
_MIN_PLANE_WAVES = 300
#: There are also at least this many plane waves for each ambisonic channel.
_WAVES_PER_CHANNEL = 4
#: There are also at least this many plane waves for each microphone.
_WAVES_PER_MICROPHONE = 3
#: The encoder's ridge is at least this, relative to the microphones' mean power.
_MIN_ENCODER_RIDGE = 1e-3

#: The threshold for a point to count as far from the array, in widest microphone spacings.
_FAR_SPACINGS = 1.5
#: The same threshold for coincident channels, in m.
_FAR_FROM_COINCIDENT = 0.05


def _stft(metres: float, site: ArrayModel, rate: float, overlap: int = 4) -> Stft:
    """Return an invertible STFT whose frames last about as long as sound takes over ``metres``.

    The frames' length stays between about ``_MIN_FRAME_SAMPLES`` and ``_MAX_FRAME_SAMPLES``.
    """
    from scipy.fft import next_fast_len

    hop = metres / site.speed_of_sound * rate / overlap
    hop = np.clip(hop, _MIN_FRAME_SAMPLES // overlap, _MAX_FRAME_SAMPLES // overlap)
    size = overlap * next_fast_len(int(hop), real=True)
    return Stft(size, rate, overlap=overlap, invertible=True)


def _spectra(stft: Stft, values: np.ndarray) -> np.ndarray:
    """Return the (F, T, M) spectra of (M, L) samples."""
    # The STFT repeats the first and last samples beyond the ends, where there is to be silence.
    padded = np.pad(values, ((0, 0), (1, 1)))
    return np.hstack(list(stft.forward([padded])))


def _samples(stft: Stft, spectra: np.ndarray, length: int) -> np.ndarray:
    """Return the first (M, length) samples of (F, T, M) spectra. This undoes ``_spectra``."""
    padded = np.hstack(list(stft.inverse([spectra], length + 1)))
    return padded[:, 1:]


def _half_octaves(count: int) -> list[slice]:
    """Return the half octaves of ``count`` evenly spaced frequencies from 0 Hz on, as slices."""
    octaves_down = np.arange(0, _OCTAVE_COUNT, 0.5)
    upper_edges = np.ceil(count / 2**octaves_down).astype(int).clip(_MIN_LOWEST_BAND)
    edges = np.unique([0, *upper_edges]).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _wavenumbers(site: ArrayModel, stft: Stft) -> np.ndarray:
    """Return an STFT's (F,) wavenumbers in rad/m, with 0 Hz moved up by a quarter of a bin."""
    lowest = stft.frequencies[1] / 4
    return site.wavenumbers(stft.frequencies.clip(lowest))


@dataclass(frozen=True, eq=False)
class FixedKernels:
    """The best kernel in each half octave, as a filter from the microphones to any points."""

    #: The array and its propagation.
    site: ArrayModel
    #: The transform whose spectra are filtered.
    stft: Stft
    #: The kernel of each half octave, from the lowest up.
    kernels: tuple[Kernel, ...]

    @classmethod
    def fitted(
        cls, site: ArrayModel, rate: float, values: np.ndarray, sources: np.ndarray | None = None
    ) -> "FixedKernels":
        """Return the kernels that best predict microphones left out of some signals.

        Args:
            site: The array and its propagation.
            rate: The sample rate in Hz.
            values: The microphones' signals, (M, L).
            sources: The positions in m of point sources that the kernels may include, (S, 3).
        """
        frame_m = _FIXED_CROSSINGS * site.array.aperture
        if sources is not None:
            frame_m = max(frame_m, _MIN_FRAME_M_WITH_SOURCES)
        stft = _stft(frame_m, site, rate)
        spectra = _spectra(stft, values)
        k = _wavenumbers(site, stft)
        bands = _half_octaves(len(k))
        kernels = tuple(best_kernel(site, k[band], spectra[band], sources) for band in bands)
        return cls(site, stft, kernels)

    def _bands(self) -> Iterator[tuple[Kernel, slice, np.ndarray]]:
        """Yield each half octave's kernel, its slice of the frequencies, and its wavenumbers."""
        k = _wavenumbers(self.site, self.stft)
        for kernel, band in zip(self.kernels, _half_octaves(len(k)), strict=True):
            yield kernel, band, k[band]

    def held_out(self, values: np.ndarray) -> np.ndarray:
        """Return each microphone's signal as the other microphones predict it, (M, L).

        Args:
            values: The microphones' signals, (M, L).
        """
        spectra = _spectra(self.stft, values)
        misses = np.concatenate(
            [kernel.misses(k, spectra[band])[0] for kernel, band, k in self._bands()]
        )
        return values - _samples(self.stft, misses, values.shape[1])

    def filtered(self, spectra: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the (F, T, N) spectra at some points, in single precision.

        Args:
            spectra: The microphones' spectra in this ``stft``, (F, T, M).
            points: Where the field is wanted, in m, (N, 3).
        """
        fields = [
            kernel.field(k, spectra[band], points).astype(np.complex64)
            for kernel, band, k in self._bands()
        ]
        return np.concatenate(fields)

    def at(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the (N, L) signals at some points.

        Args:
            values: The microphones' signals, (M, L).
            points: Where the field is wanted, in m, (N, 3).
        """
        spectra = self.filtered(_spectra(self.stft, values), points)
        return _samples(self.stft, spectra, values.shape[1])

    def ambisonic(
        self, spectra: np.ndarray, point: np.ndarray, order: int, turn: np.ndarray
    ) -> np.ndarray:
        """Return the (F, T, channels) AmbiX spectra of the plane waves that the microphones imply.

        The plane waves are estimated as a diffuse field, with the ridge of each band's kernel.

        Args:
            spectra: The microphones' spectra in this ``stft``, (F, T, M).
            point: Where the listener is, in m, (3,).
            order: The ambisonic order, which gives (order + 1)² channels.
            turn: The listener's axes, as columns, (3, 3).
        """
        site = self.site
        for_channels = _WAVES_PER_CHANNEL * (order + 1) ** 2
        for_microphones = _WAVES_PER_MICROPHONE * len(site.array)
        rays = fibonacci_spiral(max(for_channels, for_microphones, _MIN_PLANE_WAVES))
        # ``sn3d`` gives each AmbiX channel's gain for each direction.
        channel_gains = sn3d(rays @ turn, order)
        far_sources = point + _PLANE_WAVE_RANGE * rays

        encoded = []
        for kernel, band, wavenumbers in self._bands():
            # Coincident channels cannot predict each other, so leaving one out gives too large a
            # ridge.
            ridge = 0.0 if site.propagation.is_coincident else kernel.ridge
            ridge = max(ridge, _MIN_ENCODER_RIDGE)
            for index, k in zip(range(band.start, band.stop), wavenumbers[:, None], strict=True):
                # Undo each far source's spreading and delay, so that its wave is 1 at the listener.
                to_unit = 4 * np.pi * _PLANE_WAVE_RANGE * np.exp(1j * k * _PLANE_WAVE_RANGE)
                waves = site.green(far_sources, k)[0] * to_unit

                # Regress the ambisonic channels on the microphones, over all the plane waves.
                gram = waves.T @ waves.conj() / len(rays)
                gram += ridge * gram.diagonal().mean() * np.eye(len(gram))
                encoder = np.linalg.solve(gram.T, waves.conj().T @ channel_gains)
                encoded.append(spectra[index] @ encoder / len(rays))
        return np.array(encoded)


class _FittedArrivals(NamedTuple):
    """Impulse responses, split into their arrivals and the rest."""

    #: Each arrival's (F, S) signals, at the frequencies of its gate.
    signals: list[np.ndarray]
    #: The responses without the arrivals, (M, L).
    residual: np.ndarray
    #: The arrivals at each microphone, as the other microphones predict them, (M, L).
    held_out: np.ndarray


class _WeightedPlan(NamedTuple):
    """The times and frequencies at which the weighted kernel is used."""

    #: The transform that makes its short frames.
    stft: Stft
    #: The wavenumbers in rad/m at which the kernel is used: the transform's lowest ones.
    wavenumbers: np.ndarray
    #: For how many of the first samples the kernel is used. It is not used at all if this is 0.
    length: int


class _PointGroup(NamedTuple):
    """Points that the weighted kernel rebuilds from the same microphones."""

    #: The indices of the points.
    points: np.ndarray
    #: The indices of the microphones.
    microphones: np.ndarray


class _ResponsePart(NamedTuple):
    """Signals to interpolate: either the responses, or what their arrivals leave of them."""

    #: The signals at the microphones, (M, L).
    values: np.ndarray
    #: The kernels that were chosen for those signals.
    kernels: FixedKernels
    #: Whether the arrivals were taken out, and so have to be added at the points.
    is_residual: bool


class _ModelBlend(NamedTuple):
    """How much each model of the field counts, and how good the blend is."""

    #: The (models, F) weights, at the frequencies of a transform of the whole responses. The models
    #: are ordered by ``_ResponsePart``: its fixed kernels, then its weighted kernel if that is
    #: used.
    weights: np.ndarray
    #: The SDR in dB with which the blend predicts microphones left out.
    held_out_db: float


def _stacking_weights(misses: np.ndarray) -> np.ndarray:
    """Return the models' non-negative weights that add up to 1 and leave the least error.

    Args:
        misses: Each model's complex errors in one band, (models, microphones, F).
    """
    from scipy.optimize import nnls

    # The blend's error is wᵀ(gram)w, which is the squared length of rootᵀw.
    model_count = len(misses)
    errors = misses.reshape(model_count, -1)
    gram = (errors.conj() @ errors.T).real
    relative_gram = gram / (gram.diagonal().min() + 1e-300)
    root = np.linalg.cholesky(relative_gram + _STACKING_LOAD * np.eye(model_count))

    # Solve for zero error, with one more equation that makes the weights add up to 1.
    equations = np.vstack([root.T, np.ones(model_count)])
    targets = np.append(np.zeros(model_count), 1.0)
    weights, _ = nnls(equations, targets)
    return weights / weights.sum()


def _point_groups(site: ArrayModel, points: np.ndarray) -> list[_PointGroup]:
    """Group (N, 3) points by their nearest hub, whose neighbourhood they are then rebuilt from."""
    if site.array.dimensions == 1:
        # On a line the hubs lie midway between microphones, so that a neighbourhood is symmetric.
        ordered = site.microphones[np.argsort(site.microphones @ site.array.axes[0])]
        hubs = (ordered[1:] + ordered[:-1]) / 2
    else:
        stride = (len(site.array) - 1) // _MAX_HUBS + 1
        hubs = site.microphones[::stride]
    nearest_hub = np.linalg.norm(points[:, None] - hubs, axis=2).argmin(axis=1)
    return [
        _PointGroup(np.flatnonzero(nearest_hub == hub), directional.neighbours(site, hubs[hub]))
        for hub in np.unique(nearest_hub)
    ]


@dataclass(frozen=True, eq=False)
class ResponseField:
    """The field of impulse responses: point sources for their arrivals, and kernels for the rest.

    There are up to four models: fixed or weighted kernels, each with or without the arrivals. Each
    predicts microphones left out, and the models are blended in each half octave with the weights
    that predict those best (stacking: Breiman, Machine Learning 24, 1996).
    """

    #: The array and its propagation.
    site: ArrayModel
    #: The sample rate in Hz.
    rate: float
    #: The impulse responses, (M, L).
    values: np.ndarray
    #: The direct sounds and reflections that were found in them, with S sources in all.
    arrivals: tuple[Arrival, ...]

    @functools.cached_property
    def _fitted_arrivals(self) -> _FittedArrivals:
        """The arrivals' signals, each fitted to what those before it leave of the responses."""
        residual = self.values.astype(float)
        held_out = np.zeros(self.values.shape)
        signals = []
        for arrival in self.arrivals:
            arrival_signals, predicted = arrival.subtract(self.site, self.rate, residual)
            arrival.gate(self.site, self.rate).add(held_out, predicted)
            signals.append(arrival_signals)
        return _FittedArrivals(signals, residual, held_out)

    def lengthened_for(self, points: np.ndarray) -> "ResponseField":
        """Return the field padded with silence, if an arrival would be cut off at some points.

        Args:
            points: Where the field will be wanted, in m, (N, 3).
        """
        length = self.values.shape[1]
        added_samples = 0
        for arrival in self.arrivals:
            at_microphones = arrival.gate(self.site, self.rate).starts.max()
            at_points = arrival.gate(self.site, self.rate, points).starts.max()

            # Pad by the arrival's extra delay, so that as much follows it as at the microphones.
            if at_points > at_microphones and at_points + arrival.size > length:
                added_samples = max(added_samples, int(at_points - at_microphones))
        if not added_samples:
            return self
        return replace(self, values=np.pad(self.values, ((0, 0), (0, added_samples))))

    def sources_at(self, points: np.ndarray, gains: np.ndarray | None = None) -> np.ndarray:
        """Return the (N, L) responses of the arrivals alone at some points.

        Args:
            points: Where the field is wanted, in m, (N, 3).
            gains: A factor on each source's sound at each point, (S, N) or (S, 1), if any.
        """
        total = np.zeros((len(points), self.values.shape[1]))
        first_source = 0
        for arrival, signals in zip(self.arrivals, self._fitted_arrivals.signals, strict=True):
            gate = arrival.gate(self.site, self.rate, points)
            k = self.site.wavenumbers(gate.frequencies)
            green = self.site.green_at(arrival.positions, points, k)
            source_count = len(arrival.positions)
            if gains is not None:
                green = green * gains[first_source : first_source + source_count]
            gate.add(total, (signals[:, None] @ green)[:, 0])
            first_source += source_count
        return total

    @functools.cached_property
    def _weighted_plan(self) -> _WeightedPlan:
        """The times and frequencies at which the weighted kernel is used."""
        # The frames and the bandwidth suit the neighbourhood at the array's centre.
        site = self.site
        rows = directional.neighbours(site, site.array.centre)
        width = float(np.linalg.norm(np.ptp(site.microphones[rows], axis=0)))
        stft = _stft(_WEIGHTED_CROSSINGS * width, site, self.rate, overlap=2)
        k = site.wavenumbers(stft.frequencies)
        k = k[k * width < _WEIGHTED_BANDWIDTH * directional.TUNING.widest]

        # Each frame is worked out once for each hub, and once for each microphone left out.
        neighbourhood_count = min(len(site.array), _MAX_HUBS) + _HELD_OUT_MICROPHONES
        work_per_frame = (len(k) + _LEARNING_WORK) * len(rows) ** 2 * neighbourhood_count
        frame_count = int(_WORK_BUDGET / work_per_frame)

        # The kernel is made of plane waves, so it is valid only in a free field.
        suits_array = site.propagation.is_default and len(site.array) >= _MIN_WEIGHTED_MICROPHONES
        if not suits_array or frame_count < _MIN_WEIGHTED_FRAMES:
            return _WeightedPlan(stft, k, length=0)
        return _WeightedPlan(stft, k, length=min(frame_count * stft.hop, self.values.shape[1]))

    def _with_weighted_start(
        self, values: np.ndarray, fixed: np.ndarray, groups: list[_PointGroup], points: np.ndarray
    ) -> np.ndarray:
        """Return the fixed kernels' (N, L) signals, with their start from the weighted kernel.

        Args:
            values: The signals at the microphones, (M, L).
            fixed: What the fixed kernels make of those at the points, (N, L).
            groups: Which of the points are rebuilt from which microphones.
            points: The points in m, (N, 3).
        """
        stft, k, length = self._weighted_plan
        spectra = _spectra(stft, values[:, : length + stft.size])
        field = _spectra(stft, fixed[:, : length + stft.size])

        # Above the weighted kernel's highest frequency, the fixed kernels' field stays.
        for group in groups:
            field[: len(k), :, group.points] = directional.directional_field(
                self.site, group.microphones, k, spectra[: len(k)], points[group.points]
            )
        return np.hstack([_samples(stft, field, length), fixed[:, length:]])

    @functools.cached_property
    def _parts(self) -> list[_ResponsePart]:
        """The responses with their kernels, and then their residual if there are any arrivals."""
        kernels = FixedKernels.fitted(self.site, self.rate, self.values)
        parts = [_ResponsePart(self.values, kernels, is_residual=False)]
        if self.arrivals:
            residual = self._fitted_arrivals.residual
            kernels = FixedKernels.fitted(self.site, self.rate, residual)
            parts.append(_ResponsePart(residual, kernels, is_residual=True))
        return parts

    def _held_out_rows(self) -> np.ndarray:
        """Return the indices of the microphones at which the models are tested."""
        microphone_count = len(self.values)
        if not self._weighted_plan.length:
            return np.arange(microphone_count)

        # The weighted kernel is slow, so take a few microphones at evenly spaced indices. The first
        # and the last are skipped, unless the microphones are so few that rounding brings them
        # back.
        spaced = np.linspace(0, microphone_count - 1, _HELD_OUT_MICROPHONES + 2)
        return np.unique(spaced.round().astype(int)[1:-1])

    def _held_out_predictions(self, rows: np.ndarray) -> np.ndarray:
        """Return each model's responses at microphones left out in turn, (models, rows, L)."""
        points = self.site.microphones[rows]
        groups = []
        for index, row in enumerate(rows):
            others = directional.neighbours(self.site, points[index], without=int(row))
            groups.append(_PointGroup(np.array([index]), others))

        predictions = []
        for part in self._parts:
            arrivals = self._fitted_arrivals.held_out[rows] if part.is_residual else 0
            fixed = part.kernels.held_out(part.values)[rows]
            predictions.append(arrivals + fixed)
            if self._weighted_plan.length:
                weighted = self._with_weighted_start(part.values, fixed, groups, points)
                predictions.append(arrivals + weighted)
        return np.array(predictions)

    @functools.cached_property
    def _blend(self) -> _ModelBlend:
        """The blend of the models that best predicts microphones left out."""
        rows = self._held_out_rows()
        measured = self.values[rows]
        misses = np.fft.rfft(self._held_out_predictions(rows) - measured)
        model_count, _, frequency_count = misses.shape
        weights = np.zeros((model_count, frequency_count))
        for band in _half_octaves(frequency_count):
            weights[:, band] = _stacking_weights(misses[..., band])[:, None]

        # The weights add up to 1, so the blend's error is the blend of the models' errors.
        missed_energy = energy(np.einsum("nf,nmf->mf", weights, misses), None)
        measured_energy = energy(np.fft.rfft(measured), None)
        held_out_db = 10 * np.log10(measured_energy / (missed_energy + 1e-300))
        return _ModelBlend(weights, float(held_out_db))

    @property
    def held_out_db(self) -> float:
        """The SDR in dB with which the whole field predicts microphones left out."""
        return self._blend.held_out_db

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the whole field's (N, L) responses at some points.

        Args:
            points: Where the field is wanted, in m, (N, 3).
        """
        weights_by_part = np.split(self._blend.weights, len(self._parts))
        groups = _point_groups(self.site, points)

        # Sum the models' weighted spectra. A model without any weight is not worked out.
        total = np.zeros(())
        for part, weights in zip(self._parts, weights_by_part, strict=True):
            if not weights.any():
                continue
            fixed = part.kernels.at(part.values, points)
            arrivals = self.sources_at(points) if part.is_residual else 0
            total = total + weights[0] * np.fft.rfft(arrivals + fixed)

            # The part's second model, if it has one, is the weighted kernel.
            if weights[1:].any():
                responses = arrivals + self._with_weighted_start(part.values, fixed, groups, points)
                total = total + weights[1] * np.fft.rfft(responses)
        return np.fft.irfft(total, self.values.shape[1])

    def ambisonic(
        self, point: np.ndarray, order: int, turn: np.ndarray, whole: bool, observed: np.ndarray
    ) -> np.ndarray:
        """Return the (channels, L) AmbiX responses at a point.

        Args:
            point: Where the listener is, in m, (3,).
            order: The ambisonic order, which gives (order + 1)² channels.
            turn: The listener's axes, as columns, (3, 3).
            whole: Whether to add the sound that the arrivals leave.
            observed: Whether each source is included, as opposed to muted, (S,).
        """
        # Each channel is the arrivals' sound at the point, weighted by their directions.
        positions = [arrival.positions for arrival in self.arrivals]
        rays = np.vstack([np.zeros((0, 3)), *positions]) - point
        gains = sn3d(rays @ turn, order) * observed[:, None]
        channel_count = gains.shape[1]
        total = self.sources_at(np.tile(point, (channel_count, 1)), gains)

        # The last part is what the arrivals leave, which is all of the sound if there are none.
        if whole:
            values, kernels, _ = self._parts[-1]
            encoded = kernels.ambisonic(_spectra(kernels.stft, values), point, order, turn)
            total += _samples(kernels.stft, encoded, values.shape[1])
        return total


def count_far_points(site: ArrayModel, points: np.ndarray) -> int:
    """Return how many points lie much farther from the array than its microphones' spacing.

    The error at microphones left out says nothing about the field at such points.

    Args:
        site: The array and its propagation.
        points: Where the field is wanted, in m, (N, 3).
    """
    if site.propagation.is_coincident:
        is_far = np.linalg.norm(points, axis=1) > _FAR_FROM_COINCIDENT
    else:
        widest_spacing = spacing(site.microphones).max()
        is_far = spacing(points, site.microphones) > _FAR_SPACINGS * widest_spacing
    return int(is_far.sum())
