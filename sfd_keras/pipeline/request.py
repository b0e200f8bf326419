"""The arguments of ``decompose``, checked once for all methods.

A *site* is the array with its search region, its propagation and the speed of sound. The
*background* is all the sound and noise that is no source, and a *table* is a propagation that is
given as transfer functions.

In shapes, B counts scenes, F frequency bins, K the columns of a bin's data and M microphones.
"""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import Array, array_of, as_microphones, checked_count
from sfd_keras.acoustics.multipoles import HIGHEST_ORDER
from sfd_keras.acoustics.propagation import Propagation
from sfd_keras.acoustics.regions import Region, as_region
from sfd_keras.acoustics.setup import check_scale
from sfd_keras.acoustics.units import SPEED_OF_SOUND, energy
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, checked_array, checked_integer, checked_positive
from sfd_keras.dsp.choice import Choice
from sfd_keras.dsp.factors import LARGEST_PRESSURE, SMALLEST_PRESSURE
from sfd_keras.dsp.statistics import Statistics, Wanted
from sfd_keras.io.raw import Responses
from sfd_keras.io.transfer import stated_propagation
from sfd_keras.io.wiring import check_channel_count
from sfd_keras.models.backgrounds import Background
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline.background import AUTO, BackgroundKind, as_background
from sfd_keras.pipeline.directivity import as_directivity
from sfd_keras.pipeline.measurement import Measurement, assemble, parts_of
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.reading import read_recording


@dataclass(frozen=True, eq=False)
class Request:
    """The data that are to be decomposed, with the checked options. Make one with ``create``."""

    #: The data as they were read. For a batch, it only describes the array and the frequency that
    #: all scenes share.
    measurement: Measurement
    data: np.ndarray  #: (B, F, K, M) complex peak pressures in Pa. B is 1 for a single scene.
    is_batch: bool  #: Whether the user gave (B, M) pressures of independent scenes.
    sources: int | None  #: How many sources to find, or None to count them.
    region: Region | None  #: Where to look, or None if the user did not say.
    speed_of_sound: float  #: In m/s.
    wavenumbers: np.ndarray  #: (F,) in rad/m.
    array: Array  #: The geometry of the usable microphones.
    propagation: Propagation  #: The one that the user stated, or else the measurement's.
    #: Whether the method is ``broadband``, or is "auto" for a non-stationary sound.
    is_broadband: bool
    method: str  #: The method's name as the user gave it, which may be "auto".
    #: A kind of background that is to be fitted, or a recorded one. None leaves the choice open.
    background: BackgroundKind | Background | None
    background_recording: Measurement | None  #: The recording of the background alone, if any.
    #: The squared peak pressure in Pa², averaged over the channels, in the stated band or else in
    #: the whole recording.
    total_power: float
    directivity: int | None = None  #: The highest multipole order of a source, if one was stated.

    @classmethod
    def create(
        cls,
        pressure: Any,
        microphones: Any,
        frequency: float | None,
        sources: int | None,
        region: Any,
        speed_of_sound: float | None,
        propagation: Any = None,
        method: str = "auto",
        background: Any = AUTO,
        directivity: Any = AUTO,
        transfer: Any = None,
    ) -> "Request":
        """Check the arguments of ``sfd.decompose``, and return them as a request.

        Args:
            pressure: A ``Measurement``, or complex peak pressures in Pa, (M,) or (B, M).
            microphones: The microphones' positions in m, (M, 3). None with a ``Measurement``.
            frequency: The pressures' frequency in Hz. None with a ``Measurement``.
            sources: How many sources to find, or None to count them.
            region: Where to look, as ``as_region`` takes it, or None to leave that open.
            speed_of_sound: In m/s. None takes the measurement's, the table's, or else the usual.
            propagation: How sound travels. None takes what the measurement says of the array.
            method: The name of a method, or "auto". It is checked when a plan is chosen.
            background: The name of a background, "auto", or a ``Measurement`` of it alone.
            directivity: The highest multipole order that a source may have, or "auto".
            transfer: A file of transfer functions, which is then the propagation, or None.
        """
        # Bring the data to one form.
        if isinstance(pressure, Measurement):
            if microphones is not None or frequency is not None:
                raise InputError("a Measurement has its own array and frequency; leave them out")
            measurement = pressure
            batch = None
        else:
            measurement, batch = _from_arrays(pressure, microphones, frequency)
        data = measurement.data[None] if batch is None else batch[:, None, None]

        # How many sources may be asked for depends on the method.
        is_broadband = _is_broadband(method, measurement)
        if sources is not None:
            sources = _checked_sources(sources, measurement, method, is_broadband)
        elif batch is not None:
            raise InputError(
                "a (B, M) batch needs a source count; give sources, or pass snapshots of one scene "
                "as Measurement.from_snapshots"
            )

        # Settle how sound travels. What the user states wins over what the files say.
        stated = stated_propagation(propagation, transfer, measurement.frequencies)
        if speed_of_sound is None:
            known_speed = measurement.speed_of_sound or stated.own_speed_of_sound
            speed_of_sound = known_speed or SPEED_OF_SOUND
        speed = checked_positive(speed_of_sound, "the speed of sound", "m/s")
        wavenumbers = 2 * np.pi * measurement.frequencies / speed
        array = array_of(measurement.microphones)
        check_scale(array.aperture, wavenumbers.max())
        if measurement._propagation.is_coincident and not stated.is_default:
            raise InputError(f"a B-format recording cannot be combined with {stated}; drop that")

        return cls(
            measurement=measurement,
            data=data,
            is_batch=batch is not None,
            sources=sources,
            region=None if region is None else as_region(region),
            speed_of_sound=speed,
            wavenumbers=wavenumbers,
            array=array,
            propagation=measurement._propagation if stated.is_default else stated,
            is_broadband=is_broadband,
            method=method,
            background=_checked_background(background, measurement, is_broadband),
            background_recording=background if isinstance(background, Measurement) else None,
            total_power=_power_of_all_sound(measurement),
            directivity=as_directivity(directivity),
        )

    def site(self, fallback: Region | None = None) -> ArrayModel:
        """Return the site at which the sources are sought, ready for the request's wavenumbers.

        Args:
            fallback: The region to use if the user stated none. None takes the array's default.
        """
        region = self.region or fallback
        site = array_model_of(self.array, region, self.propagation, self.speed_of_sound)
        return site.at(self.wavenumbers)

    @property
    def highest_order(self) -> int:
        """The highest multipole order that a source may have. By default it is 0 for a batch."""
        if self.directivity is not None:
            return self.directivity
        return 0 if self.is_batch else HIGHEST_ORDER

    @property
    def choice(self) -> Choice:
        """What kind of sound this is, and which tone or band of it the data hold."""
        return self.measurement._choice

    @property
    def responses(self) -> Responses | None:
        """The impulse responses if the data come from such, and otherwise None."""
        return self.measurement._responses

    @property
    def has_diagonal(self) -> bool:
        """Whether the diagonal of the cross-spectra is the measured one."""
        return self.measurement._has_diagonal

    @property
    def channel_orders(self) -> dict[str, np.ndarray]:
        """The (M, 3) positions under each other channel order that the file's format allows."""
        return self.measurement._orders

    @property
    def has_recording(self) -> bool:
        """Whether the data come from time signals."""
        return self.measurement._recording is not None

    @property
    def has_samples(self) -> bool:
        """Whether the data come from time signals or from impulse responses."""
        return _has_samples(self.measurement)

    @property
    def share_of_all(self) -> float:
        """The data's share of all the sound in the stated band, or else in the whole recording."""
        if not self.has_recording or self.responses:
            return 1.0
        mean_power = energy(self.data, None) / len(self.array)
        return float(min(mean_power / (self.total_power + 1e-300), 1))

    def _with_measurement(self, measurement: Measurement) -> "Request":
        """Return this request for other bins or channels of the same sound."""
        # A recorded background has to be taken at those bins and channels too.
        background = self.background
        if self.background_recording is not None:
            background = as_background(self.background_recording, measurement)
        return replace(
            self,
            measurement=measurement,
            data=measurement.data[None],
            wavenumbers=2 * np.pi * measurement.frequencies / self.speed_of_sound,
            array=array_of(measurement.microphones),
            background=background,
        )

    def parts(self, *wanted: Wanted) -> list["Request"]:
        """Return this request for each of some tones or bands of its recording.

        Args:
            *wanted: The frequencies or the bands, in Hz.
        """
        return [self._with_measurement(part) for part in parts_of(self.measurement, *wanted)]

    def with_channels(self, rows: np.ndarray, gains: np.ndarray | float = 1.0) -> "Request":
        """Return this request for some of its channels.

        Args:
            rows: The indices of the n channels that are kept, (n,).
            gains: The factors by which their data are multiplied, (n,).
        """
        measurement = self.measurement
        kept = replace(
            measurement,
            microphones=measurement.microphones[rows],
            channels=measurement.channels[rows],
            data=measurement.data[..., rows] * gains,
        )
        return self._with_measurement(kept)

    @property
    def recording(self) -> Statistics:
        """The statistics of the time signals. Without any, this raises ``InputError``."""
        if self.measurement._recording is None:
            raise InputError(
                "this needs time signals, and the data are spectra or impulse responses; give the "
                "recording itself, or decompose these with --method gridless"
            )
        return self.measurement._recording

    def problem(self, fallback: Region | None = None) -> Problem:
        """Return the problem of fitting sources to the data, in white noise.

        Args:
            fallback: The region to use if the user stated none. None takes the array's default.
        """
        snapshots = self.measurement.snapshots
        return Problem.create(self.site(fallback), self.wavenumbers, self.data, snapshots=snapshots)


def _has_samples(measurement: Measurement) -> bool:
    """Return whether a measurement comes from time signals or from impulse responses."""
    return measurement._recording is not None or measurement._responses is not None


def _is_broadband(method: str, measurement: Measurement) -> bool:
    """Return whether the method is ``broadband``, or is "auto" for a non-stationary sound."""
    if method != "auto":
        return bool(method == BROADBAND)
    return bool(measurement._choice.nonstationary)


def _checked_sources(
    sources: int, measurement: Measurement, method: str, is_broadband: bool
) -> int:
    """Return the stated number of sources, or refuse more than the method can determine."""
    # The networks for recordings separate sources by time-frequency masks, so the number of
    # microphones sets no limit.
    is_whole_sound = method in ("auto", "gridless") and not measurement._choice.is_one_part
    is_by_masks = method == NETWORK and _has_samples(measurement) and not measurement.has_phase
    if is_broadband or is_by_masks or (is_whole_sound and not measurement._responses):
        return checked_integer(sources, "the source count", 1, limits.SOURCES)
    bins, columns = measurement.data.shape[:2]
    return checked_count(sources, len(measurement.microphones), bins, columns)


def _power_of_all_sound(measurement: Measurement) -> float:
    """Return the mean channel's squared peak in Pa², in the stated band or the whole recording."""
    recording = measurement._recording
    if recording is None or measurement._choice.stated:
        return float(energy(measurement.data, None)) / len(measurement.channels)
    # The data are peak values, whose square is twice the mean square.
    mean_squares = recording.power[recording.rows(measurement.channels)]
    return 2 * float(mean_squares.mean())


def _checked_background(
    given: Any, measurement: Measurement, is_broadband: bool
) -> BackgroundKind | Background | None:
    """Return the background that the user gave, or refuse one that ``broadband`` cannot take."""
    background = as_background(given, measurement)
    if is_broadband and background and not (background.is_sound or isinstance(given, Measurement)):
        raise InputError(
            f"broadband always allows for a room, and takes no {background.name} background; drop "
            "--background, or give --freq or --band for steady sound"
        )
    return background


def as_measurement(recording: Any, microphones: Any) -> Measurement:
    """Return a measurement as it is, or read one from files.

    Args:
        recording: A ``Measurement``, a file, or a list of files.
        microphones: With files, the geometry as ``read_recording`` takes it. Otherwise None.
    """
    if isinstance(recording, Measurement):
        if microphones is not None:
            raise InputError("a Measurement has its own array; leave the microphones out")
        return recording

    paths = recording if isinstance(recording, list | tuple) else [recording]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            "the recording is no file name and no Measurement; give arrays as "
            "sfd.Measurement.from_signals(signals, microphones, sample_rate)"
        )
    return read_recording(recording, microphones)


def _check_pressure_values(values: np.ndarray) -> None:
    """Refuse (M,) or (B, M) pressures of which a scene is NaN, huge or next to zero."""
    peaks = np.abs(values).max(axis=-1)
    faults = (
        (~(peaks < LARGEST_PRESSURE), "holds NaN or infinite values; drop those microphones"),
        (peaks < SMALLEST_PRESSURE, "is all zero; check the recording"),
    )
    for is_faulty, cause in faults:
        if is_faulty.any():
            scene = f" of scene {is_faulty.argmax()}" if values.ndim == 2 else ""
            raise InputError(f"the pressure{scene} {cause}")


def _from_arrays(
    pressure: Any, microphones: Any, frequency: Any
) -> tuple[Measurement, np.ndarray | None]:
    """Return the measurement of the user's pressures, and those (B, M) if they are a batch."""
    if microphones is None or frequency is None:
        raise InputError("pressures need their microphones and frequency; give both")
    points = as_microphones(microphones)
    values = checked_array(pressure, "the pressure", complex)
    if values.ndim not in (1, 2) or not values.size or len(values) > limits.SCENES:
        raise InputError(
            f"the pressure has shape {values.shape}; give ({len(points)},), or "
            f"(scenes, {len(points)}) for 1 to {limits.SCENES:,} scenes"
        )
    is_transposed = values.ndim == 2 and values.shape[1] != len(points) == len(values)
    if is_transposed:
        raise InputError(f"the pressure has shape {values.shape}; put the microphones last")
    check_channel_count(values.shape[-1], len(points))
    _check_pressure_values(values)
    if values.ndim == 1:
        return assemble(values[None], points, frequency), None

    # A batch's measurement only carries the array and the frequency, so any data will do.
    placeholder = np.ones((1, len(points)))
    return assemble(placeholder, points, frequency), values
