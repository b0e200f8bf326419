"""A set-up in which scenes are simulated and models are trained."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import array_of, as_microphones, paper_array, same_array
from sfd_keras.acoustics.propagation import DEFAULT, Propagation
from sfd_keras.acoustics.regions import (
    PAPER_REGION,
    Ball,
    Region,
    as_region,
    inside_or_ahead,
    room_of,
    same_region,
)
from sfd_keras.acoustics.units import SPEED_OF_SOUND, wavenumber
from sfd_keras.common.errors import InputError, numeric, positive


def check_scale(aperture: float, k: float) -> None:
    """Refuse an array ``aperture`` metres wide that is absurdly many wavelengths, or few."""
    wavelengths = aperture * k / (2 * math.pi)
    if not 1e-4 < wavelengths < 1e4:
        raise InputError(
            f"the array is {wavelengths:.3g} wavelengths wide; check the frequency (Hz), the speed "
            "of sound (m/s) and the geometry's unit (m)"
        )


def _usual_region(microphones: np.ndarray) -> Region:
    """Return where the sources of (M, 3) microphones are, if the user does not say."""
    if same_array(paper_array(), microphones):
        return PAPER_REGION
    array = array_of(microphones)
    region = inside_or_ahead(array)
    return room_of(array) if array.fills_room and not isinstance(region, Ball) else region


@dataclass(frozen=True, eq=False)
class TrainingSetup:
    """An array (M, 3) in m, a frequency in Hz, a speed of sound in m/s and the sources' region."""

    microphones: np.ndarray
    frequency: float
    speed_of_sound: float
    region: Region
    #: It is no part of the JSON form. A model's table is stored beside its card.
    propagation: Propagation = DEFAULT
    #: In Hz. With it, this is the band from there up to ``frequency``.
    lowest: float | None = None

    @classmethod
    def create(
        cls,
        frequency: float,
        microphones: Any = None,
        region: Any = None,
        speed_of_sound: float = SPEED_OF_SOUND,
    ) -> "TrainingSetup":
        """A checked setting. What is left out is the paper's, or follows from the array."""
        array = paper_array() if microphones is None else as_microphones(microphones)
        if region is None:
            region = _usual_region(array)
        setup = cls(
            array,
            positive(frequency, "the frequency", "Hz"),
            positive(speed_of_sound, "the speed of sound", "m/s"),
            as_region(region),
        )
        check_scale(array_of(array).aperture, setup.wavenumber)
        return setup

    @classmethod
    def for_band(cls, band: Any, *others: Any) -> "TrainingSetup":
        """``create`` for a band, (low, high) in Hz."""
        ends = numeric(band, "the band")
        if ends.shape != (2,) or not 0 < ends[0] < ends[1] < np.inf:
            raise InputError(f"the band is {band!s:.40}; give two rising frequencies above 0 Hz")
        return replace(cls.create(ends[1], *others), lowest=cls.create(ends[0], *others).frequency)

    @property
    def is_band(self) -> bool:
        """Whether it spans a band, and not just one frequency."""
        return self.lowest is not None

    @property
    def band(self) -> tuple[float, float]:
        """In Hz. One frequency is a band without width."""
        return self.lowest or self.frequency, self.frequency

    def at(self, frequency: float) -> "TrainingSetup":
        """The same at one frequency in Hz."""
        return replace(self, frequency=frequency, lowest=None)

    def holds(self, frequency: float) -> bool:
        """Whether a frequency in Hz is its own, or in its band."""
        return math.isclose(frequency, np.clip(frequency, *self.band), rel_tol=1e-4)

    @property
    def wavenumber(self) -> float:
        """In rad/m."""
        return wavenumber(self.frequency, self.speed_of_sound)

    @property
    def wavenumbers(self) -> np.ndarray:
        """The same as (1,)."""
        return np.array([self.wavenumber])

    @property
    def site(self) -> ArrayModel:
        """All of it but the frequency."""
        array = array_of(self.microphones)
        site = array_model_of(array, self.region, self.propagation, self.speed_of_sound)
        return site.at(self.wavenumbers)

    def fits(self, microphones: np.ndarray, k: float | None, region: Region | None) -> bool:
        """Whether this is that array, wavenumber and region. None matches anything."""
        return (
            (k is None or self.holds(k * self.speed_of_sound / math.tau))
            and same_array(self.microphones, microphones)
            and (region is None or same_region(self.region, region))
        )

    def to_dict(self) -> dict[str, Any]:
        """The JSON form."""
        return {
            **({"band_hz": list(self.band)} if self.is_band else {"frequency_hz": self.frequency}),
            "speed_of_sound_m_s": self.speed_of_sound,
            "region": self.region.to_dict(),
            "microphones_m": self.microphones.tolist(),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "TrainingSetup":
        """The inverse of ``to_dict``."""
        return (cls.for_band if "band_hz" in stored else cls.create)(
            stored.get("band_hz") or stored["frequency_hz"],
            as_microphones(stored["microphones_m"]),
            as_region(stored["region"]),
            stored["speed_of_sound_m_s"],
        )
