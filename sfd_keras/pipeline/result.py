"""What every method returns, as plain data. ``sfd.Decomposition`` is this, and can be drawn."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.bearings import Bearings, bearings, variance_along
from sfd_keras.acoustics.propagation import DEFAULT
from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.units import energy, level_db, wavenumber
from sfd_keras.acoustics.weighting import ThirdOctaves, a_weights
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.dsp.channels import finite
from sfd_keras.io.source import SampleSource
from sfd_keras.models.arrivals import Arrival
from sfd_keras.models.backgrounds import Observed
from sfd_keras.models.kernels import Kernel, are_predicted, blended_kernels
from sfd_keras.models.reverberation import reverberant_field
from sfd_keras.models.whole_field import FixedKernels, ResponseField
from sfd_keras.pipeline import radiation
from sfd_keras.pipeline.bands import Bands
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, about
from sfd_keras.pipeline.diagnostics.geometry import array_limits
from sfd_keras.pipeline.directivity import check_order
from sfd_keras.pipeline.measurement import Measurement
from sfd_keras.pipeline.request import Request

_BLOCK_VALUES = 2**16
#: The whole field fades to the sources' own over this share of the array's radius.
_FADE = 0.5


@dataclass(frozen=True, eq=False)
class FittedSignals:
    """The sources' signals, and the data that they were fitted to."""

    #: (F, K, S) amplitudes in Pa·m for each bin and column of the data. Without phases, K is 1.
    signals: np.ndarray
    observed: np.ndarray  #: (F, K, M) those data in Pa.
    is_coherent: bool = True  #: False if only the signals' powers are known
    is_steady: np.ndarray | bool = True  #: (S,)
    apart_from: str = ""  #: what ``explained`` leaves out, for people
    gains: np.ndarray | float = 1.0  #: (M,) the factors that matched the channels' gains
    #: In impulse responses: the direct sounds together, then each reflection.
    arrivals: tuple[Arrival, ...] = ()
    spreads: np.ndarray | None = None  #: (S, 3, 3) in m², of each source's sound about its place
    #: (F,) the data's energy that no source explains, if it is known.
    left: np.ndarray | None = None
    bands: Bands | None = None  #: A recording's third octaves, which its bins alone do not give.


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured:
    """The part of a result that is measured."""

    positions: np.ndarray  #: (S, 3) in m
    position_covariance: np.ndarray  #: (S, 3, 3) in m²
    #: The sources' share of all the sound in the stated band, or else in the whole recording: a
    #: float, or (B,).
    explained: Any
    method: str  #: the one that ran; never "auto"
    model: str | None = None  #: the trained model that it used
    frequencies: np.ndarray  #: (F,) in Hz
    has_phase: bool = False  #: False for snapshots, cross-spectra and bands
    channels: np.ndarray  #: (M,) the numbers of those that were used, from 1
    misfit: np.ndarray  #: (M,) each channel's residual energy, over the mean channel's energy
    background: str  #: the one that was used; never "auto"
    #: The sources' power at the microphones over the reverberation's; None if there is none.
    direct_to_reverberant_db: Any = None
    #: For ``broadband``: each source's (n, 2) times from and until which it sounds, in seconds.
    activity_s: list[np.ndarray] | None = None
    #: For one scene: each source's parent, counted from 1, if it is a reflection; else None.
    reflection_of: list[int | None] | None = None
    #: For impulse responses: (S,) when each sound reaches the array's centre, in seconds.
    delay_s: np.ndarray | None = None
    #: From the networks for recordings: (S,) how likely each is to be a real source, from 0 to 1.
    #: It is NaN for one that only the refinement found, such as a reflection.
    presence: np.ndarray | None = None
    _fit: FittedSignals
    _site: ArrayModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Measured):
    """Point sources, strongest first. For B scenes, per-scene values gain a leading axis B."""

    warnings: list[str]
    #: What was chosen, and what holds for every recording of this array.
    notes: list[str] = dataclasses.field(default_factory=list)
    region: Region
    speed_of_sound: float  #: in m/s
    calibrated: bool  #: False if levels are relative to a file's full scale
    microphones: np.ndarray  #: (M, 3) in m: those that were used
    _measurement: Measurement

    @property
    def propagation(self) -> Any:
        """The one that was used, completed for this array. It has a ``name`` and a ``transfer``."""
        return self._site.propagation

    @property
    def _turns(self) -> list[np.ndarray] | None:
        """The ``activity_s`` of sound that comes and goes. It is None if the phases hold."""
        return None if self._fit.is_coherent else self.activity_s

    @property
    def position_std(self) -> np.ndarray:
        """(S, 3) standard deviations in m."""
        return np.sqrt(self.position_covariance.diagonal(0, -2, -1))

    @functools.cached_property
    def _bearings(self) -> Bearings:
        return bearings(self._site, self.positions, self.position_covariance)

    @property
    def azimuth_deg(self) -> np.ndarray:
        """(S,) from +x towards +y, in [0, 360), seen from the microphones' centroid."""
        return self._bearings.azimuth_deg

    @property
    def elevation_deg(self) -> np.ndarray:
        """(S,) up from the xy plane."""
        return self._bearings.elevation_deg

    @property
    def range_m(self) -> np.ndarray:
        """(S,) distance from the microphones' centroid; NaN where it is undetermined."""
        return self._bearings.range_m

    @property
    def direction_std_deg(self) -> np.ndarray:
        """(S, 2) standard deviations of the azimuth and the elevation."""
        return self._bearings.std_deg

    @property
    def amplitudes(self) -> np.ndarray:
        """(S,) complex peak amplitudes in Pa·m.

        Without ``has_phase``, each magnitude holds the source's whole power, and the phases are
        only relative, those of the strongest coherent component. ``broadband`` knows no phases, and
        gives real magnitudes.
        """
        if not self._fit.is_coherent:
            return np.sqrt(energy(self._fit.signals, (0, 1)))
        if self.has_phase:
            return self._fit.signals[..., 0, 0, :]
        phase = np.angle(self._fit.signals[self._strongest_bin, 0])
        return np.sqrt(energy(self._fit.signals, (0, 1))) * np.exp(1j * (phase - phase[:1]))

    @property
    def levels_db(self) -> np.ndarray:
        """(S,) RMS pressure at 1 m in dB re 20 µPa, summed over the band.

        A directional source's is the mean over the directions of the microphones.
        """
        return level_db(self.amplitudes)

    @property
    def spectra_db(self) -> np.ndarray:
        """(S, F) the same level in each bin."""
        return level_db(np.sqrt(energy(self._fit.signals, -2))).mT

    @property
    def level_dba(self) -> np.ndarray:
        """(S,) ``levels_db`` with the A-weighting of IEC 61672."""
        return level_db(np.sqrt(a_weights(self.frequencies) @ energy(self._fit.signals, -2)))

    @property
    def _is_direct(self) -> np.ndarray:
        """(S,) whether each source is no reflection."""
        parents = self.reflection_of or [None] * self.positions.shape[-2]
        return np.array([parent is None for parent in parents], bool)

    @property
    def total_dba(self) -> Any:
        """The level of all direct sources together at 1 m, in dB(A): a float, or (B,).

        Their powers are added. It is NaN if there are none.
        """
        total = (10 ** (self.level_dba / 10) * self._is_direct).sum(axis=-1)
        return 10 * np.log10(np.where(total > 0, total, np.nan))

    @property
    def share(self) -> np.ndarray:
        """(S,) each source's part of the direct sources' A-weighted sound; 0 for a reflection."""
        powers = 10 ** (self.level_dba / 10) * self._is_direct
        return np.asarray(powers / (powers.sum(axis=-1, keepdims=True) + 1e-300))

    @functools.cached_property
    def _thirds(self) -> ThirdOctaves:
        """The bands of its bins. Nothing is known between the frequencies of stored spectra."""
        measurement = self._measurement
        is_continuous = measurement._recording or measurement._responses
        return (ThirdOctaves.of if is_continuous else ThirdOctaves.of_tones)(self.frequencies)

    @functools.cached_property
    def _bands(self) -> Bands:
        """Its sound by third octaves."""
        fit = self._fit
        if fit.bands is not None:
            return fit.bands
        heard = energy(fit.observed, (-2, -1))
        left = heard if fit.left is None else fit.left
        return Bands.of(self._thirds, energy(fit.signals, -2), heard, left)

    @property
    def third_octaves_hz(self) -> np.ndarray:
        """(N,) the nominal frequencies of those third octaves of IEC 61260 that were analysed.

        A band of which only a part was analysed is left out.
        """
        return self._bands.nominal_hz

    @property
    def third_octaves_db(self) -> np.ndarray:
        """(S, N) each source's level in them, unweighted. None is over 100 dB below its whole.

        It is NaN where the array cannot tell the source's sound from the other steady sources'.
        """
        return level_db(np.sqrt(self._bands.powers))

    @property
    def third_octaves_unexplained(self) -> np.ndarray:
        """(N,) the share of the sound at the microphones in each that no source explains."""
        return self._bands.unexplained

    @property
    def extent_m(self) -> np.ndarray:
        """(S,) the length of an even strip that spreads as far as the source; NaN for a point."""
        if self._fit.spreads is None:
            return np.full(self.positions.shape[:-1], np.nan)
        variances = np.linalg.eigvalsh(self._fit.spreads)[:, -1]
        return np.sqrt(12 * np.where(variances > 0, variances, np.nan))

    @property
    def order(self) -> np.ndarray:
        """(S,) each source's multipole order: 0 for a monopole."""
        return self._site.orders(self.positions)

    @property
    def sound_power_db(self) -> np.ndarray:
        """(S,) re 1 pW, summed over the band; NaN where the array sees too little of a pattern."""
        k, squared = self._site.wavenumbers(self.frequencies), energy(self._fit.signals, -2)
        return radiation.sound_power_db(self._site, self.positions, k, squared)

    @property
    def sound_power_dba(self) -> np.ndarray:
        """(S,) ``sound_power_db`` with the A-weighting.

        A source of order 0 is taken to radiate evenly in all directions, as a monopole does.
        """
        weighted = a_weights(self.frequencies)[:, None] * energy(self._fit.signals, -2)
        wavenumbers = self._site.wavenumbers(self.frequencies)
        return radiation.sound_power_db(self._site, self.positions, wavenumbers, weighted)

    def intensity(self, points: Any) -> np.ndarray:
        """The sources' active intensity in W/m², (N, 3), at (N, 3) points in m, over the band.

        ``broadband`` knows no phases, and takes its sources for incoherent.
        """
        where, site, signals = as_points(points), self._site, self._fit.signals
        if not self._fit.is_coherent:
            signals = signals * np.eye(len(self.positions))
        total, rows = (
            np.zeros((*self.positions.shape[:-2], len(where), 3)),
            ~site.propagation.solid(where),
        )
        for scene in np.ndindex(self.positions.shape[:-2]) if self.positions.size else ():
            own = self.positions[scene], site.wavenumbers(self.frequencies), signals[scene]
            total[scene][rows] = radiation.intensity(site, *own, where[rows])
        return total

    @property
    def _phase_std_deg(self) -> np.ndarray:
        """(S,) for one snapshot. Most of it follows from the error in the distance."""
        k = 2 * np.pi * self.frequencies / self.speed_of_sound
        green, jacobian = (each[0] for each in self._site.green_and_jacobian(self.positions, k))
        power = energy(green)
        turning = (jacobian @ green.conj()[..., None])[..., 0].imag / power[:, None]
        noise = energy(self._fit.observed[0, 0] - self.amplitudes @ green) / len(self.channels)
        direct = noise / (2 * power * np.abs(self.amplitudes) ** 2 + 1e-300)
        return np.degrees(np.sqrt(variance_along(self.position_covariance, turning) + direct))

    @property
    def _is_steady(self) -> np.ndarray:
        """(S,) whether each of one scene's sources sounds throughout."""
        return np.broadcast_to(self._fit.is_steady, len(self.positions))

    @property
    def _strongest_bin(self) -> int:
        return 0 if self.has_phase else int(energy(self._fit.signals, (1, 2)).argmax())

    @property
    def _sound(self) -> SampleSource:
        """The samples of its channels."""
        assert self._measurement._recording is not None
        sound = self._measurement._recording.sound(self.channels)
        return dataclasses.replace(sound, gains=sound.gains * self._fit.gains)

    @functools.cached_property
    def _response_field(self) -> ResponseField | None:
        responses = self._measurement._responses
        if responses is None or not self._fit.arrivals:
            return None
        return ResponseField(self._site, responses.rate, responses.values, self._fit.arrivals)

    @functools.cached_property
    def _recorded_field(self) -> tuple[FixedKernels, float]:
        """The whole field's filters, fitted to its loudest samples, and their held-out SDR."""
        blocks = (each.astype(float) for each in finite(self._sound.blocks("fitting the field")))
        values = max(blocks, key=lambda block: energy(block, None))
        values = values - values.mean(axis=1, keepdims=True)
        kernels = FixedKernels.fitted(self._site, self._sound.rate, values, self.positions)
        left = energy(values - kernels.held_out(values), None)
        return kernels, float(10 * np.log10(energy(values, None) / (left + 1e-300)))

    @functools.cached_property
    def _kernel_data(self) -> tuple[ArrayModel, np.ndarray]:
        """The site and the strongest bin's (..., 1, K, M) data, from which the field is rebuilt.

        They include the channels that only point sources could not explain.
        """
        index = self._strongest_bin
        measurement = self._measurement
        left_out = np.flatnonzero(~np.isin(measurement.channels, self.channels))
        if left_out.size and np.array_equal(measurement.frequencies, self.frequencies):
            site = dataclasses.replace(self._site, array=array_of(measurement.microphones))
            data = measurement.data[[index]]
            if are_predicted(site, site.wavenumbers(self.frequencies[[index]]), data, left_out):
                return site, data
        return self._site, self._fit.observed[..., [index], :, :]

    @functools.cached_property
    def _kernels(self) -> list[tuple[list[tuple[Kernel, float]], float]]:
        """For each scene, what ``blended_kernels`` gives."""
        site, data = self._kernel_data
        positions = self.positions
        k = site.wavenumbers(self.frequencies[[self._strongest_bin]])
        scenes = zip(data, positions, strict=True) if positions.ndim == 3 else [(data, positions)]
        return [blended_kernels(site, k, *scene) for scene in scenes]

    @functools.cached_property
    def _in_the_open(self) -> "Result":
        """The same sources in a free field. A table knows the room at the microphones alone, so
        the whole field takes the room for reverberation."""
        return dataclasses.replace(self, _site=dataclasses.replace(self._site, propagation=DEFAULT))

    @functools.cached_property
    @one_blas_thread()
    def held_out_db(self) -> Any:
        """The SDR in dB with which the whole field predicts microphones left out: a float, or (B,).

        It is worked out when it is first asked for. Between the microphones the field is at least
        about as good, and far from them it does not hold.
        """
        if not self._site.propagation.has_any_frequency:
            return self._in_the_open.held_out_db
        if self._response_field:
            return self._response_field.held_out_db
        if not self._fit.is_coherent:
            return self._recorded_field[1]
        values = -10 * np.log10([max(left, 1e-30) for _, left in self._kernels])
        return values if self.positions.ndim == 3 else float(values[0])

    def field(self, points: Any, reverberation: bool = False) -> np.ndarray:
        """Complex peak pressure in Pa, (N,), at (N, 3) points in m.

        Without ``has_phase``, it is the strongest coherent component in the strongest bin, and its
        overall phase is arbitrary. It is zero inside a rigid sphere and behind a wall.
        ``broadband`` knows no phases: its field is real, the root of the sources' summed powers.

        With ``reverberation`` it is the whole field: the sources with the room's part, or a plain
        kernel where that predicts better. It holds among the microphones, as ``held_out_db`` says,
        and outside them it fades to the sources' own field.
        """
        where, site, index = as_points(points), self._site, self._strongest_bin
        if reverberation and not site.propagation.has_any_frequency:
            return self._in_the_open.field(where, reverberation)
        if not self._fit.is_coherent:
            if reverberation:
                raise InputError(
                    "only a steady sound has a reverberant field; give --freq, or use render"
                )
            return self._magnitude(where)
        k = wavenumber(self.frequencies[index], self.speed_of_sound)
        amplitudes = self._fit.signals[..., index, 0, :]
        field = np.zeros((*amplitudes.shape[:-1], len(where)), complex)
        rows = np.flatnonzero(~site.propagation.solid(where))
        size = max(_BLOCK_VALUES // max(amplitudes.size, 1), 1)
        for block in (rows[first : first + size] for first in range(0, len(rows), size)):
            field[..., block] = site.field(self.positions, amplitudes, where[block], k)
        if reverberation:
            field[..., rows] = self._whole(where[rows], field[..., rows])
        return field

    @one_blas_thread()
    def _whole(self, points: np.ndarray, direct: np.ndarray) -> np.ndarray:
        index = self._strongest_bin
        if responses := self._response_field:
            values = responses.at(points)
            times = np.arange(values.shape[1]) / responses.rate
            return values @ np.exp(-2j * np.pi * self.frequencies[index] * times)
        whole = np.atleast_2d(direct + self._reverberant(points))
        data = self._kernel_data[1][..., :1, :].reshape(len(whole), 1, 1, -1)
        k = self._site.wavenumbers(self.frequencies[[index]])
        for row, (blend, _) in enumerate(self._kernels):
            # The sources in a diffuse field are rebuilt with the first reflections too.
            whole[row] = sum(
                weight * own.field(k, data[row], points)[0, 0]
                if own.width or own.sources is None
                else weight * whole[row]
                for own, weight in blend
            )
        # Outside the array the microphones say little of the rest, so it fades.
        array = self._site.array
        radius = np.linalg.norm(array.positions - array.centre, axis=1).max()
        beyond = np.maximum(np.linalg.norm(points - array.centre, axis=1) / radius - 1, 0)
        # Sources that explain nothing would only spoil it there.
        far = direct * (np.asarray(self.explained)[..., None] > 0)
        return far + np.exp(-((beyond / _FADE) ** 2)) * (whole.reshape(direct.shape) - far)

    def _magnitude(self, points: np.ndarray) -> np.ndarray:
        site, total = self._site, np.zeros(len(points))
        rows, powers = ~site.propagation.solid(points), self._fit.signals[:, 0] ** 2
        for part in np.array_split(np.arange(len(powers)), min(len(powers), 8)):
            k = site.wavenumbers(self.frequencies[part]).mean(keepdims=True)
            green = site.green_at(self.positions, points[rows], k)[0]
            total[rows] += powers[part].sum(axis=0) @ np.abs(green) ** 2
        return np.sqrt(total)

    def _reverberant(self, points: np.ndarray) -> np.ndarray:
        bins = slice(self._strongest_bin, self._strongest_bin + 1)
        k = 2 * np.pi * self.frequencies[bins] / self.speed_of_sound
        data, signals, green = (
            each if self.positions.ndim == 3 else each[None]
            for each in (
                self._fit.observed[..., bins, :, :],
                self._fit.signals[..., bins, :1, :],
                self._site.green(self.positions, k),
            )
        )
        observed = Observed(self._site, k, data, green, self._measurement.snapshots, True)
        field = reverberant_field(
            observed,
            self.positions.reshape(len(data), -1, 3),
            (data[:, :, :1] - signals @ green)[:, 0, 0],
            points,
        )
        return field if self.positions.ndim == 3 else field[0]


def result_of(
    request: Request, measured: Measured, caveats: list[Caveat], notes: Iterable[str] = ()
) -> Result:
    """The one place where a result is made. It adds what the reader and the array have to say."""
    measurement, site = request.measurement, measured._site
    if request.directivity:
        check_order(request.directivity, site, measured.positions)
    sources = None if request.is_batch else (measured.positions, measured.position_covariance)
    if sources and measured.delay_s is not None:  # a reflection's range is known from its delay
        count = (measured.reflection_of or []).count(None)
        sources = sources[0][:count], sources[1][:count]
    limits, general = array_limits(site, request.region is not None, sources)
    doubts, remarks = site.propagation.remarks(site.wavenumbers(measured.frequencies))
    caveats = [*about(Topic.INPUT, [*measurement.warnings, *doubts]), *caveats]
    caveats += about(Topic.ARRAY, limits)
    return Result(
        **vars(measured),
        warnings=[each.text for each in sorted(caveats, key=lambda each: each.topic)],
        notes=[*notes, *remarks, *general],
        region=site.region,
        speed_of_sound=request.speed_of_sound,
        calibrated=measurement.calibrated,
        microphones=site.microphones,
        _measurement=measurement,
    )


def as_points(points: Any) -> np.ndarray:
    """Checked (N, 3) positions."""
    where = np.atleast_2d(numeric(points, "points"))
    if where.ndim != 2 or where.shape[1] != 3 or not np.isfinite(where).all():
        raise InputError(f"points has shape {where.shape}; give finite (N, 3) positions in metres")
    return where
