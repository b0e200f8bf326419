"""The arguments of ``decompose``, checked once for all methods."""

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
from sfd_keras.common.errors import InputError, numeric, positive, whole
from sfd_keras.dsp.choice import Choice
from sfd_keras.dsp.factors import LARGEST, SMALLEST
from sfd_keras.dsp.statistics import Statistics, Wanted
from sfd_keras.io.raw import Responses
from sfd_keras.io.transfer import with_transfer
from sfd_keras.io.wiring import check_channel_count
from sfd_keras.models.backgrounds import Background
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline.background import AUTO, Kind, as_background
from sfd_keras.pipeline.directivity import as_directivity
from sfd_keras.pipeline.measurement import Measurement, assemble, parts_of
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.reading import read_recording


@dataclass(frozen=True, eq=False)
class Request:
    """For a batch, ``measurement`` describes the array and frequency that all scenes share."""

    measurement: Measurement
    data: np.ndarray  #: (B, F, K, M) in Pa
    is_batch: bool
    sources: int | None
    region: Region | None
    speed_of_sound: float
    wavenumbers: np.ndarray  #: (F,) in rad/m
    array: Array
    propagation: Propagation
    is_broadband: bool
    method: str
    background: Kind | Background | None  #: None leaves the choice open
    alone: Measurement | None  #: the background's own recording, if one was given
    #: The mean channel's squared peak in Pa², in the stated band or else in the whole recording.
    all_sound: float
    directivity: int | None = None  #: the highest order of a source, if one was stated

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
        """See ``decompose``."""
        if isinstance(pressure, Measurement):
            if microphones is not None or frequency is not None:
                raise InputError("a Measurement has its own array and frequency; leave them out")
            measurement, scenes = pressure, None
        else:
            measurement, scenes = _from_arrays(pressure, microphones, frequency)
        by_bins = method == BROADBAND if method != "auto" else measurement._choice.nonstationary
        is_whole = method in ("auto", "gridless") and not measurement._choice.is_one_part
        by_masks = method == NETWORK and _has_samples(measurement) and not measurement.has_phase
        is_unbounded = by_bins or by_masks or (is_whole and not measurement._responses)
        if sources is not None and is_unbounded:
            sources = whole(sources, "the source count", 1, limits.SOURCES)
        elif sources is not None:
            sources = checked_count(
                sources, len(measurement.microphones), *measurement.data.shape[:2]
            )
        elif scenes is not None:
            raise InputError(
                "a (B, M) batch needs a source count; give sources, or pass snapshots of one scene "
                "as Measurement.from_snapshots"
            )
        stated = with_transfer(propagation, transfer, measurement.frequencies)
        if speed_of_sound is None:
            known_speed = measurement.speed_of_sound or stated.own_speed_of_sound
            speed_of_sound = known_speed or SPEED_OF_SOUND
        speed = positive(speed_of_sound, "the speed of sound", "m/s")
        wavenumbers = 2 * np.pi * measurement.frequencies / speed
        array = array_of(measurement.microphones)
        check_scale(array.aperture, wavenumbers.max())
        if measurement._propagation.is_coincident and not stated.is_default:
            raise InputError(f"a B-format recording cannot be combined with {stated}; drop that")
        return cls(
            measurement,
            measurement.data[None] if scenes is None else scenes[:, None, None],
            scenes is not None,
            sources,
            None if region is None else as_region(region),
            speed,
            wavenumbers,
            array,
            measurement._propagation if stated.is_default else stated,
            bool(by_bins),
            method,
            _background(background, measurement, bool(by_bins)),
            background if isinstance(background, Measurement) else None,
            _all_sound(measurement),
            as_directivity(directivity),
        )

    def site(self, fallback: Region | None = None) -> ArrayModel:
        """The site with the region asked for, else with ``fallback``, else with the default."""
        site = array_model_of(
            self.array, self.region or fallback, self.propagation, self.speed_of_sound
        )
        return site.at(self.wavenumbers)

    @property
    def highest_order(self) -> int:
        """That a source may have. A batch has monopoles unless it is told otherwise."""
        if self.directivity is not None:
            return self.directivity
        return 0 if self.is_batch else HIGHEST_ORDER

    @property
    def choice(self) -> Choice:
        """The parts of the sound."""
        return self.measurement._choice

    @property
    def responses(self) -> Responses | None:
        """The impulse responses, if the data are that."""
        return self.measurement._responses

    @property
    def has_diagonal(self) -> bool:
        """False if the cross-spectra's diagonal is not the measured one."""
        return self.measurement._has_diagonal

    @property
    def channel_orders(self) -> dict[str, np.ndarray]:
        """Other (M, 3) positions that a format's channel orders allow, by their description."""
        return self.measurement._orders

    @property
    def has_recording(self) -> bool:
        """Whether the data are time signals."""
        return self.measurement._recording is not None

    @property
    def has_samples(self) -> bool:
        """Whether the data are time signals or impulse responses."""
        return _has_samples(self.measurement)

    @property
    def share_of_all(self) -> float:
        """The data's share of all the sound in the stated band, or else in the whole recording."""
        if not self.has_recording or self.responses:
            return 1.0
        own = energy(self.data, None) / len(self.array)
        return float(min(own / (self.all_sound + 1e-300), 1))

    def _of(self, measurement: Measurement) -> "Request":
        background = self.background
        if self.alone is not None:
            background = as_background(self.alone, measurement)
        return replace(
            self,
            measurement=measurement,
            data=measurement.data[None],
            wavenumbers=2 * np.pi * measurement.frequencies / self.speed_of_sound,
            array=array_of(measurement.microphones),
            background=background,
        )

    def parts(self, *wanted: Wanted) -> list["Request"]:
        """The same for each of some tones or bands of the recording, in Hz."""
        return [self._of(each) for each in parts_of(self.measurement, *wanted)]

    def keeping(self, rows: np.ndarray, gains: np.ndarray | float = 1.0) -> "Request":
        """The same at the channels with those indices, which may be given (n,) gains."""
        whole = self.measurement
        points, data = whole.microphones[rows], whole.data[..., rows] * gains
        return self._of(
            replace(whole, microphones=points, channels=whole.channels[rows], data=data)
        )

    @property
    def recording(self) -> Statistics:
        """What was gathered of the time signals."""
        if self.measurement._recording is None:
            raise InputError(
                "this needs time signals, and the data are spectra or impulse responses; give the "
                "recording itself, or decompose these with --method gridless"
            )
        return self.measurement._recording

    def problem(self, fallback: Region | None = None) -> Problem:
        """The problem at that site, in white noise."""
        snapshots = self.measurement.snapshots
        return Problem.create(self.site(fallback), self.wavenumbers, self.data, snapshots=snapshots)


def _has_samples(measurement: Measurement) -> bool:
    return measurement._recording is not None or measurement._responses is not None


def _all_sound(measurement: Measurement) -> float:
    recording = measurement._recording
    if recording is None or measurement._choice.stated:
        return float(energy(measurement.data, None)) / len(measurement.channels)
    return 2 * float(recording.power[recording.rows(measurement.channels)].mean())


def _background(given: Any, measurement: Measurement, by_bins: bool) -> Kind | Background | None:
    background = as_background(given, measurement)
    if by_bins and background and not (background.is_sound or isinstance(given, Measurement)):
        raise InputError(
            f"broadband always allows for a room, and takes no {background.name} background; drop "
            "--background, or give --freq or --band for steady sound"
        )
    return background


def as_measurement(recording: Any, microphones: Any) -> Measurement:
    """A measurement as it is, or read from files with their geometry."""
    if not isinstance(recording, Measurement):
        listed = recording if isinstance(recording, list | tuple) else [recording]
        if not all(isinstance(each, str | os.PathLike) for each in listed):
            raise InputError(
                "the recording is no file name and no Measurement; give arrays as "
                "sfd.Measurement.from_signals(signals, microphones, sample_rate)"
            )
        return read_recording(recording, microphones)
    if microphones is not None:
        raise InputError("a Measurement has its own array; leave the microphones out")
    return recording


def _from_arrays(
    pressure: Any, microphones: Any, frequency: Any
) -> tuple[Measurement, np.ndarray | None]:
    """The measurement, and the (B, M) pressures if they are a batch."""
    if microphones is None or frequency is None:
        raise InputError("pressures need their microphones and frequency; give both")
    points, values = as_microphones(microphones), numeric(pressure, "the pressure", complex)
    if values.ndim not in (1, 2) or not values.size or len(values) > limits.SCENES:
        raise InputError(
            f"the pressure has shape {values.shape}; give ({len(points)},), or "
            f"(scenes, {len(points)}) for 1 to {limits.SCENES:,} scenes"
        )
    if values.ndim == 2 and values.shape[1] != len(points) == len(values):
        raise InputError(f"the pressure has shape {values.shape}; put the microphones last")
    check_channel_count(values.shape[-1], len(points))
    peak = np.abs(values).max(axis=-1)
    for bad, cause in (
        (~(peak < LARGEST), "holds NaN or infinite values; drop those microphones"),
        (peak < SMALLEST, "is all zero; check the recording"),
    ):
        if bad.any():
            scene = f" of scene {bad.argmax()}" if values.ndim == 2 else ""
            raise InputError(f"the pressure{scene} {cause}")
    if values.ndim == 1:
        return assemble(values[None], points, frequency), None
    return assemble(np.ones((1, len(points))), points, frequency), values
