"""The result that every method returns. ``sfd.Decomposition`` is this, and can also be drawn.

A method fills in a ``Measured``. ``result_of`` adds the warnings and the settings, which makes it a
``Result``. All other quantities are worked out from those when they are asked for.

A *site* is the array with its search region and its propagation. The *whole field* is the sources'
direct field plus the room's part, which ``rebuilding.py`` interpolates with kernels.

In shapes, B counts scenes, S sources, M microphones, F frequency bins and K the columns of a bin's
data, as in ``Measurement.data``. N counts points or third octaves.
"""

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
from sfd_keras.common.errors import InputError, checked_array
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.io.source import SampleSource
from sfd_keras.models.arrivals import Arrival
from sfd_keras.models.kernels import are_predicted, blended_kernels
from sfd_keras.models.whole_field import ResponseField
from sfd_keras.pipeline import radiation, rebuilding
from sfd_keras.pipeline.bands import Bands
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, caveats_about
from sfd_keras.pipeline.diagnostics.geometry import array_limits
from sfd_keras.pipeline.directivity import check_order
from sfd_keras.pipeline.measurement import Measurement
from sfd_keras.pipeline.rebuilding import Blend, KernelData, RecordedField
from sfd_keras.pipeline.request import Request


@dataclass(frozen=True, eq=False)
class FittedSignals:
    """The sources' signals, and the data that they were fitted to.

    For a batch, ``signals``, ``observed`` and ``residual_energy`` have a leading axis B.
    """

    #: (F, K, S) peak amplitudes in Pa·m, for each bin and column of the data. If they are not
    #: coherent, they are real and K is 1.
    signals: np.ndarray
    observed: np.ndarray  #: (F, K, M) the data in Pa.
    is_coherent: bool = True  #: False if only the signals' powers are known, and not their phases.
    is_steady: np.ndarray | bool = True  #: (S,) whether each source sounds throughout.
    apart_from: str = ""  #: What ``explained`` leaves out, in words for the user.
    gains: np.ndarray | float = 1.0  #: (M,) the factors that matched the channels' gains.
    #: For impulse responses: the direct sounds together, and then each reflection.
    arrivals: tuple[Arrival, ...] = ()
    #: (S, 3, 3) the covariance in m² of where each source's sound comes from. None means points.
    spreads: np.ndarray | None = None
    #: (F,) the data's energy in Pa² that no source explains, if it is known.
    residual_energy: np.ndarray | None = None
    bands: Bands | None = None  #: A recording's third octaves, which its bins alone do not give.


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured:
    """The part of a result that a method measures. ``Result`` describes the public fields."""

    positions: np.ndarray
    position_covariance: np.ndarray
    explained: Any
    method: str
    model: str | None = None
    frequencies: np.ndarray
    has_phase: bool = False
    channels: np.ndarray
    misfit: np.ndarray
    background: str
    direct_to_reverberant_db: Any = None
    activity_s: list[np.ndarray] | None = None
    reflection_of: list[int | None] | None = None
    delay_s: np.ndarray | None = None
    presence: np.ndarray | None = None
    _fit: FittedSignals  #: The signals from which all levels and fields follow.
    _site: ArrayModel  #: The site that was used, with the patterns of any directional sources.


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Measured):
    """The sources that were found, with their positions, their levels and how well they fit.

    Sources come strongest first. For a whole recording or impulse responses, reflections come last.
    Printed, or in a notebook, a ``Decomposition`` shows as the table of ``sfd decompose``. Units
    are SI, and degrees where the name says so.

    In shapes, S counts sources, M the microphones that were used, and F frequency bins. For a batch
    of B scenes, each value that belongs to a scene gains a leading axis B. So ``positions`` is then
    (B, S, 3), and ``explained`` is (B,).

    Attributes:
        positions: The sources' positions in m, (S, 3).
        position_covariance: The covariance of each position's error in m², (S, 3, 3).
        activity_s: When each source sounds. This is a list with an (n, 2) array for each source,
            whose rows are the starts and ends of its n turns in seconds. A steady source has one
            turn. ``broadband`` and the networks for recordings give it, except for impulse
            responses. Otherwise it is None.
        presence: How likely each source is to be real, from 0 to 1, (S,). The networks give it for
            a recording, and otherwise it is None. It is NaN for a source that only a fit found,
            such as a reflection.
        reflection_of: A list with an entry for each source. For a reflection it is the number of
            its parent, counted from 1, and for any other source it is None. A batch has None in
            place of the list.
        delay_s: For impulse responses, the time in seconds at which each source's sound arrives at
            the array's centre, (S,). It is None for other data.
        explained: The share of the sound's energy that the sources explain, from 0 to 1. It is a
            share of all the sound in the stated band, or else in the whole recording. For impulse
            responses it is a share of their direct sound.
        misfit: The energy that the sources leave unexplained in each channel, over the energy of
            the mean channel, (M,).
        direct_to_reverberant_db: The sources' power at the microphones over that of the
            reverberation, in dB. It is None if no reverberation was fitted.
        warnings: The reasons to doubt this result, as a list of sentences.
            docs/reference/warnings.md explains them.
        notes: What was chosen for you, and what holds for every recording of this array, as a list
            of sentences.
        method: The name of the method that ran. It is never "auto".
        model: The name of the trained model that was used, or None if there was none.
        background: The name of the background that was used. It is never "auto".
        region: The region in which the sources were sought.
        frequencies: The frequencies of the bins that were analysed, in Hz, (F,).
        speed_of_sound: The speed of sound that was used, in m/s.
        microphones: The positions of the microphones that were used, in m, (M, 3).
        channels: Those microphones' channels in the recording, counted from 1, (M,).
        has_phase: Whether the data were one snapshot at one frequency, so that ``amplitudes`` have
            absolute phases. It is False for several snapshots, cross-spectra and bands.
        calibrated: Whether the data were in pascals. If not, levels are relative to the file's full
            scale, with a sample of 1 taken as 1 Pa.
    """

    warnings: list[str]
    notes: list[str] = dataclasses.field(default_factory=list)
    region: Region
    speed_of_sound: float
    calibrated: bool
    microphones: np.ndarray
    _measurement: Measurement  #: The data that were decomposed, with any samples behind them.

    @property
    def propagation(self) -> Any:
        """The propagation that was used, completed for this array.

        It has a ``name``, and a method ``transfer(sources, receivers, wavenumber)``. The name is
        "floor" if a hard floor was found by its reflections, at any tilt. Those reflections are
        then not listed as sources, and the levels leave them out.
        """
        return self._site.propagation

    @property
    def _turns(self) -> list[np.ndarray] | None:
        """The ``activity_s`` if only the sources' powers are known, and otherwise None."""
        return None if self._fit.is_coherent else self.activity_s

    @property
    def position_std(self) -> np.ndarray:
        """The standard deviations of each position's x, y and z, in m, (S, 3).

        For one snapshot at few microphones they are widened by Student's factor. For one tone or
        band, a method that does not refine gets those of the nearest best fit, widened by its
        distance from that fit.
        """
        return np.sqrt(self.position_covariance.diagonal(0, -2, -1))

    @functools.cached_property
    def _bearings(self) -> Bearings:
        """The sources' directions and ranges, seen from the microphones' centroid."""
        return bearings(self._site, self.positions, self.position_covariance)

    @property
    def azimuth_deg(self) -> np.ndarray:
        """Each source's azimuth in degrees, (S,).

        It is seen from the microphones' centroid, runs from +x towards +y, and lies in [0, 360).
        """
        return self._bearings.azimuth_deg

    @property
    def elevation_deg(self) -> np.ndarray:
        """Each source's elevation in degrees, (S,).

        It is seen from the microphones' centroid, and runs up from the xy plane.
        """
        return self._bearings.elevation_deg

    @property
    def range_m(self) -> np.ndarray:
        """Each source's distance from the microphones' centroid in m, (S,).

        It is NaN where the range is undetermined.
        """
        return self._bearings.range_m

    @property
    def direction_std_deg(self) -> np.ndarray:
        """The standard deviations of each source's azimuth and elevation in degrees, (S, 2)."""
        return self._bearings.std_deg

    @property
    def amplitudes(self) -> np.ndarray:
        """Each source's complex peak amplitude in Pa·m, (S,).

        Without ``has_phase``, each magnitude accounts for the source's whole power. The phases are
        then those of the strongest coherent component, relative to the first source's.

        The amplitudes are real where only the sources' powers are known. That is the usual case for
        ``broadband`` and the networks for recordings. The exceptions are impulse responses, and a
        steady sound whose sources ``broadband`` fits together.
        """
        signals = self._fit.signals
        if not self._fit.is_coherent:
            return np.sqrt(energy(signals, (0, 1)))
        if self.has_phase:
            return signals[..., 0, 0, :]
        phases = np.angle(signals[self._strongest_bin, 0])
        magnitudes = np.sqrt(energy(signals, (0, 1)))
        return magnitudes * np.exp(1j * (phases - phases[:1]))

    @property
    def _bin_powers(self) -> np.ndarray:
        """The sources' squared peak amplitudes in each bin, in Pa²·m², (F, S)."""
        return energy(self._fit.signals, -2)

    @property
    def levels_db(self) -> np.ndarray:
        """Each source's RMS pressure at 1 m, in dB re 20 µPa, summed over all bins, (S,).

        A directional source's level is the mean over the directions of the microphones.
        """
        return level_db(self.amplitudes)

    @property
    def spectra_db(self) -> np.ndarray:
        """Each source's RMS pressure at 1 m in each bin, in dB re 20 µPa, (S, F)."""
        return level_db(np.sqrt(self._bin_powers)).mT

    @property
    def level_dba(self) -> np.ndarray:
        """Each source's level at 1 m in dB(A), with the A-weighting of IEC 61672, (S,)."""
        weighted_powers = a_weights(self.frequencies) @ self._bin_powers
        return level_db(np.sqrt(weighted_powers))

    @property
    def _is_direct(self) -> np.ndarray:
        """Whether each source is a direct sound, and no reflection, (S,)."""
        parents = self.reflection_of or [None] * self.positions.shape[-2]
        return np.array([parent is None for parent in parents], bool)

    @property
    def _direct_powers_a(self) -> np.ndarray:
        """Each source's A-weighted mean square at 1 m over (20 µPa)², or 0 for a reflection."""
        return 10 ** (self.level_dba / 10) * self._is_direct

    @property
    def total_dba(self) -> Any:
        """The level of all direct sources together at 1 m, in dB(A), as one number.

        Their powers are added, and reflections are left out. It is NaN if there are no sources.
        """
        total = self._direct_powers_a.sum(axis=-1)
        return 10 * np.log10(np.where(total > 0, total, np.nan))

    @property
    def share(self) -> np.ndarray:
        """Each source's part of all direct sources' A-weighted sound at 1 m, from 0 to 1, (S,).

        A reflection has 0.
        """
        powers = self._direct_powers_a
        total = powers.sum(axis=-1, keepdims=True)
        return np.asarray(powers / (total + 1e-300))

    @functools.cached_property
    def _thirds(self) -> ThirdOctaves:
        """The third octaves in which the bins lie."""
        if self._measurement._recording or self._measurement._responses:
            return ThirdOctaves.of(self.frequencies)
        # Nothing is known between the frequencies of stored spectra, so each counts as a tone.
        return ThirdOctaves.of_tones(self.frequencies)

    @functools.cached_property
    def _bands(self) -> Bands:
        """The sources' sound and the microphones', by third octaves."""
        fit = self._fit
        if fit.bands is not None:
            return fit.bands
        total_energy = energy(fit.observed, (-2, -1))
        residual_energy = total_energy if fit.residual_energy is None else fit.residual_energy
        return Bands.of(self._thirds, self._bin_powers, total_energy, residual_energy)

    @property
    def third_octaves_hz(self) -> np.ndarray:
        """The nominal frequencies in Hz of the N third octaves that were analysed, (N,).

        The bands are those of IEC 61260. A band of which only a part was analysed is left out.
        Stored spectra fill only the bands that their frequencies lie in.
        """
        return self._bands.nominal_hz

    @property
    def third_octaves_db(self) -> np.ndarray:
        """Each source's unweighted level at 1 m in each third octave, in dB re 20 µPa, (S, N).

        A level is NaN where the array cannot separate the source's sound from that of the other
        steady sources and the room. ``levels_db`` and ``level_dba`` still include the fit's best
        guess for such a band. No level is more than 100 dB below the source's whole level.

        From 50 Hz up the levels agree with a filter bank's to 1 dB, and the band at 50 Hz meets the
        class 1 limits of IEC 61260-1 on attenuation. That needs a recording of at least 0.5 s.
        """
        return level_db(np.sqrt(self._bands.powers))

    @property
    def third_octaves_unexplained(self) -> np.ndarray:
        """The share of each third octave's sound at the microphones that no source explains, (N,).

        It runs from 0 to 1. Weighted by each band's sound, these shares average to about what
        ``explained`` leaves, provided that the bands contain most of the sound.
        """
        return self._bands.unexplained

    @property
    def extent_m(self) -> np.ndarray:
        """The size of each extended source in m, or NaN for a point source, (S,).

        It is the length of an evenly radiating strip whose sound spreads as far as the source's.
        """
        if self._fit.spreads is None:
            return np.full(self.positions.shape[:-1], np.nan)
        # An even strip of length L has a variance of L² / 12 along itself.
        largest_variances = np.linalg.eigvalsh(self._fit.spreads)[:, -1]
        return np.sqrt(12 * np.where(largest_variances > 0, largest_variances, np.nan))

    @property
    def order(self) -> np.ndarray:
        """Each source's multipole order, which is 0 for a monopole, (S,)."""
        return self._site.orders(self.positions)

    @property
    def sound_power_db(self) -> np.ndarray:
        """Each source's sound power in dB re 1 pW, as in a free field, summed over all bins, (S,).

        A source of order 0 is taken to radiate evenly in all directions. The power is NaN for a
        directional source whose pattern the microphones sample only in part. Here and in
        ``intensity``, the medium is taken to be air at 1 atm, or water if the speed of sound is
        1,000 m/s or more.
        """
        wavenumbers = self._site.wavenumbers(self.frequencies)
        return radiation.sound_power_db(self._site, self.positions, wavenumbers, self._bin_powers)

    @property
    def sound_power_dba(self) -> np.ndarray:
        """Each source's A-weighted sound power in dB(A) re 1 pW, (S,).

        Apart from the weighting it is ``sound_power_db``, and rests on the same assumptions.
        """
        weighted = a_weights(self.frequencies)[:, None] * self._bin_powers
        wavenumbers = self._site.wavenumbers(self.frequencies)
        return radiation.sound_power_db(self._site, self.positions, wavenumbers, weighted)

    def intensity(self, points: Any) -> np.ndarray:
        """Return the active intensity of the sources' field, summed over all bins.

        Where ``amplitudes`` are real, as they usually are for ``broadband``, the sources are taken
        to be incoherent. No account is taken of a flow.

        Args:
            points: Where the intensity is wanted, in m, (N, 3).

        Returns:
            The intensity vectors in W/m², (N, 3). They are zero inside a rigid sphere and behind a
            wall.
        """
        points = as_points(points)
        site = self._site
        signals = self._fit.signals
        if not self._fit.is_coherent:
            # Each source gets a column of its own, so that no two interfere.
            signals = signals * np.eye(len(self.positions))

        batch_shape = self.positions.shape[:-2]
        intensities = np.zeros((*batch_shape, len(points), 3))
        is_open = ~site.propagation.solid(points)
        if not self.positions.size:
            return intensities
        for scene in np.ndindex(batch_shape):
            wavenumbers = site.wavenumbers(self.frequencies)
            intensities[scene][is_open] = radiation.intensity(
                site, self.positions[scene], wavenumbers, signals[scene], points[is_open]
            )
        return intensities

    @property
    def _phase_std_deg(self) -> np.ndarray:
        """The standard deviation of each source's phase in degrees, (S,), for one snapshot."""
        k = 2 * np.pi * self.frequencies / self.speed_of_sound
        green_by_bin, jacobian_by_bin = self._site.green_and_jacobian(self.positions, k)
        green = green_by_bin[0]
        jacobian = jacobian_by_bin[0]
        green_energy = energy(green)

        # Most of the error follows from that of the position, which shifts the phase. ``crossed``
        # is the inner product of each source's Jacobian with its Green's function, (S, 3).
        crossed = (jacobian @ green.conj()[..., None])[..., 0]
        phase_gradient = crossed.imag / green_energy[:, None]
        from_position = variance_along(self.position_covariance, phase_gradient)

        # The noise would shift the phase even if the position were known. Only the half of the
        # noise's power that is in quadrature with the source does so.
        residual = self._fit.observed[0, 0] - self.amplitudes @ green
        noise_variance = energy(residual) / len(self.channels)
        from_noise = noise_variance / (2 * green_energy * np.abs(self.amplitudes) ** 2 + 1e-300)
        return np.degrees(np.sqrt(from_position + from_noise))

    @property
    def _is_steady(self) -> np.ndarray:
        """Whether each of one scene's sources sounds throughout, (S,)."""
        return np.broadcast_to(self._fit.is_steady, len(self.positions))

    @property
    def _strongest_bin(self) -> int:
        """The index of the bin in which the sources together are strongest."""
        if self.has_phase:
            return 0
        return int(energy(self._fit.signals, (1, 2)).argmax())

    @property
    def _sound(self) -> SampleSource:
        """The recording's samples in the channels that were used, with their gains matched."""
        assert self._measurement._recording is not None
        sound = self._measurement._recording.sound(self.channels)
        return dataclasses.replace(sound, gains=sound.gains * self._fit.gains)

    @functools.cached_property
    def _response_field(self) -> ResponseField | None:
        """The whole field of impulse responses, or None unless their arrivals were fitted."""
        responses = self._measurement._responses
        if responses is None or not self._fit.arrivals:
            return None
        return ResponseField(self._site, responses.rate, responses.values, self._fit.arrivals)

    @functools.cached_property
    def _recorded_field(self) -> RecordedField:
        """The whole field of a recording, as filters, and its held-out SDR."""
        return rebuilding.fit_recorded_field(self._site, self._sound, self.positions)

    @functools.cached_property
    def _kernel_data(self) -> KernelData:
        """The strongest bin's data, from which the whole field is rebuilt."""
        index = self._strongest_bin
        measurement = self._measurement

        # A channel may have been left out only because point sources could not explain it. Such
        # channels take part if a plain kernel predicts them, which it does not for a faulty one.
        left_out = np.flatnonzero(~np.isin(measurement.channels, self.channels))
        if left_out.size and np.array_equal(measurement.frequencies, self.frequencies):
            full_site = dataclasses.replace(self._site, array=array_of(measurement.microphones))
            data = measurement.data[[index]]
            k = full_site.wavenumbers(self.frequencies[[index]])
            if are_predicted(full_site, k, data, left_out):
                return KernelData(full_site, data)
        return KernelData(self._site, self._fit.observed[..., [index], :, :])

    @functools.cached_property
    def _blends(self) -> list[tuple[Blend, float]]:
        """Each scene's kernels, and the share of the energy that the best one fails to predict."""
        site, data = self._kernel_data
        k = site.wavenumbers(self.frequencies[[self._strongest_bin]])
        if self.positions.ndim != 3:
            return [blended_kernels(site, k, data, self.positions)]
        return [
            blended_kernels(site, k, scene_data, positions)
            for scene_data, positions in zip(data, self.positions, strict=True)
        ]

    @functools.cached_property
    def _in_free_field(self) -> "Result":
        """This result with its sources in a free field.

        A table of transfer functions describes the room only at the microphones. So its whole field
        is rebuilt from this result, which takes the room for reverberation.
        """
        site = dataclasses.replace(self._site, propagation=DEFAULT)
        return dataclasses.replace(self, _site=site)

    @functools.cached_property
    @one_blas_thread()
    def held_out_db(self) -> Any:
        """How good the whole field is, as one signal-to-distortion ratio in dB.

        It is the ratio with which ``field(points, reverberation=True)`` predicts microphones that
        are left out. Between the microphones the field is at least about as good, and far from them
        the ratio does not apply. The ratio is worked out when it is first asked for.
        """
        if not self._site.propagation.has_any_frequency:
            return self._in_free_field.held_out_db
        if self._response_field:
            return self._response_field.held_out_db
        if not self._fit.is_coherent:
            return self._recorded_field.held_out_db
        missed_shares = [max(missed, 1e-30) for _, missed in self._blends]
        ratios_db = -10 * np.log10(missed_shares)
        return ratios_db if self.positions.ndim == 3 else float(ratios_db[0])

    def field(self, points: Any, reverberation: bool = False) -> np.ndarray:
        """Return the sound pressure at any points, at one frequency.

        Without ``has_phase``, this is the field of the strongest coherent component in the
        strongest bin, and its overall phase is arbitrary. Where ``amplitudes`` are real, as they
        usually are for ``broadband``, the field is real too. It is then the root of the sources'
        squared pressures, summed over all sources and bins.

        Args:
            points: Where the pressure is wanted, in m, (N, 3).
            reverberation: Whether to give the whole field, and not only the sources' own. That is
                the sources with the room's part, or a plain interpolation where this predicts
                better. Among the microphones it is about as accurate as ``held_out_db`` says.
                Outside them it fades to the sources' own field.

        Returns:
            The complex peak pressures in Pa, (N,). They are zero inside a rigid sphere and behind a
            wall.

        Raises:
            InputError: If ``reverberation`` is asked of a result whose ``amplitudes`` are real.
        """
        points = as_points(points)
        site = self._site
        index = self._strongest_bin
        if reverberation and not site.propagation.has_any_frequency:
            return self._in_free_field.field(points, reverberation)

        # Without phases, only the field's magnitude is known.
        if not self._fit.is_coherent:
            if reverberation:
                raise InputError(
                    "only a steady sound has a reverberant field; give --freq, or use render"
                )
            powers = self._fit.signals[:, 0] ** 2
            return rebuilding.incoherent_field(
                site, self.positions, self.frequencies, powers, points
            )

        # The first column of the strongest bin is the strongest coherent component.
        k = wavenumber(self.frequencies[index], self.speed_of_sound)
        amplitudes = self._fit.signals[..., index, 0, :]
        field = rebuilding.direct_field(site, self.positions, amplitudes, points, k)
        if reverberation:
            open_rows = np.flatnonzero(~site.propagation.solid(points))
            field[..., open_rows] = self._whole_field(points[open_rows], field[..., open_rows])
        return field

    @one_blas_thread()
    def _whole_field(self, points: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """Return the whole field in Pa at (N, 3) points, given the (..., N) direct field there."""
        index = self._strongest_bin
        response_field = self._response_field
        if response_field:
            return rebuilding.transfer_function_at(response_field, points, self.frequencies[index])

        # Add the room's part, and blend that field with the other kernels', a scene at a time.
        whole = np.atleast_2d(direct + self._reverberant_part(points))
        first_column = self._kernel_data.data[..., :1, :].reshape(len(whole), 1, 1, -1)
        k = self._site.wavenumbers(self.frequencies[[index]])
        for scene, (blend, _) in enumerate(self._blends):
            whole[scene] = rebuilding.blended_field(
                blend, k, first_column[scene], points, whole[scene]
            )

        # Outside the array the microphones hardly determine the room's part, so it fades. Sources
        # that explain nothing would only spoil the field there.
        explains_any = np.asarray(self.explained)[..., None] > 0
        outer_field = direct * explains_any
        inner_field = whole.reshape(direct.shape)
        return rebuilding.faded_outside(self._site.array, points, inner_field, outer_field)

    def _reverberant_part(self, points: np.ndarray) -> np.ndarray:
        """Return the room's part of the strongest bin in Pa, (..., N), at (N, 3) points."""
        bins = slice(self._strongest_bin, self._strongest_bin + 1)
        k = 2 * np.pi * self.frequencies[bins] / self.speed_of_sound
        data = self._fit.observed[..., bins, :, :]
        signals = self._fit.signals[..., bins, :1, :]
        return rebuilding.reverberant_part(
            self._site, self.positions, k, data, signals, self._measurement.snapshots, points
        )


def _sources_placed_by_array(measured: Measured) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and covariances of the sources whose ranges rest on the array alone."""
    if measured.delay_s is None:
        return measured.positions, measured.position_covariance
    # In impulse responses a reflection's range is known from its delay. Reflections come last.
    direct_count = (measured.reflection_of or []).count(None)
    return measured.positions[:direct_count], measured.position_covariance[:direct_count]


def result_of(
    request: Request, measured: Measured, caveats: list[Caveat], notes: Iterable[str] = ()
) -> Result:
    """Return the result for what a method has measured. Every result is made here.

    Args:
        request: The request that was answered.
        measured: What the method found.
        caveats: The method's warnings. Those about the input and the array are added to them.
        notes: The method's notes. Those about the propagation and the array are added to them.

    Raises:
        InputError: If a directivity was stated that this array cannot determine.
    """
    measurement = request.measurement
    site = measured._site
    if request.directivity:
        check_order(request.directivity, site, measured.positions)

    # Gather what is to be said of the array and the propagation, whatever the method was.
    sources = None if request.is_batch else _sources_placed_by_array(measured)
    array_warnings, array_notes = array_limits(site, request.region is not None, sources)
    wavenumbers = site.wavenumbers(measured.frequencies)
    propagation_warnings, propagation_notes = site.propagation.remarks(wavenumbers)

    # The warnings are listed by topic, the gravest first.
    input_caveats = caveats_about(Topic.INPUT, [*measurement.warnings, *propagation_warnings])
    all_caveats = [*input_caveats, *caveats, *caveats_about(Topic.ARRAY, array_warnings)]
    by_topic = sorted(all_caveats, key=lambda caveat: caveat.topic)
    return Result(
        **vars(measured),
        warnings=[caveat.text for caveat in by_topic],
        notes=[*notes, *propagation_notes, *array_notes],
        region=site.region,
        speed_of_sound=request.speed_of_sound,
        calibrated=measurement.calibrated,
        microphones=site.microphones,
        _measurement=measurement,
    )


def as_points(points: Any) -> np.ndarray:
    """Return the user's points as checked positions in m, (N, 3).

    Args:
        points: Finite coordinates in m, (N, 3), or (3,) for one point.
    """
    checked = np.atleast_2d(checked_array(points, "points"))
    if checked.ndim != 2 or checked.shape[1] != 3 or not np.isfinite(checked).all():
        raise InputError(
            f"points has shape {checked.shape}; give finite (N, 3) positions in metres"
        )
    return checked
