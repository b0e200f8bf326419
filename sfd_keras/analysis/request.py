"""The arguments of ``decompose``, checked once for all methods."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics import green
from sfd_keras.acoustics.arrays import Shape, as_microphones, checked_count, shape_of
from sfd_keras.acoustics.regions import Region, as_region, default_region
from sfd_keras.acoustics.setting import check_scale
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric, positive
from sfd_keras.signals.measurement import LARGEST, SMALLEST, Measurement, check_channel_count
from sfd_keras.solvers.problem import Problem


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
    shape: Shape

    @classmethod
    def create(
        cls,
        pressure: Any,
        microphones: Any,
        frequency: float | None,
        sources: int | None,
        region: Any,
        speed_of_sound: float | None,
    ) -> "Request":
        """See ``decompose``."""
        if isinstance(pressure, Measurement):
            if microphones is not None or frequency is not None:
                raise InputError("a Measurement has its own array and frequency; leave them out")
            measurement, scenes = pressure, None
        else:
            measurement, scenes = _from_arrays(pressure, microphones, frequency)
        if sources is not None:
            sources = checked_count(sources, len(measurement.microphones))
        elif scenes is not None:
            raise InputError(
                "a (B, M) batch needs a source count; give sources, or pass snapshots of one scene "
                "as Measurement.from_snapshots"
            )
        if speed_of_sound is None:
            speed_of_sound = measurement.speed_of_sound or green.SPEED_OF_SOUND
        speed = positive(speed_of_sound, "the speed of sound", "m/s")
        wavenumbers = np.array(
            [green.wavenumber(f, speed) for f in measurement.frequencies.tolist()]
        )
        shape = shape_of(measurement.microphones)
        check_scale(shape.aperture, wavenumbers.max())
        return cls(
            measurement,
            measurement.data[None] if scenes is None else scenes[:, None, None],
            scenes is not None,
            sources,
            None if region is None else as_region(region),
            speed,
            wavenumbers,
            shape,
        )

    def problem(self, fallback: Region | None = None) -> Problem:
        """The problem in the region asked for, else in ``fallback``, else in the default."""
        microphones = self.measurement.microphones
        region = self.region or fallback or default_region(microphones)
        return Problem.create(microphones, self.wavenumbers, region, self.data)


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
        return Measurement.from_pressure(values, points, frequency), None
    return Measurement.from_pressure(np.ones(len(points)), points, frequency), values
