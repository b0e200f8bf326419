"""A set-up in which scenes are simulated and models are trained.

A *set-up* is an array, the region of its sources, a speed of sound, and one frequency or a band.
A trained model is valid only for its own set-up. *The paper* is Matsuda and Otani (2023). In
shapes, M counts microphones.
"""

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
from sfd_keras.common.errors import InputError, checked_array, checked_positive

#: The lower limit on an array's width in wavelengths. Less suggests a mistake in a unit.
_FEWEST_WAVELENGTHS = 1e-4
#: The upper limit on an array's width in wavelengths, for the same reason.
_MOST_WAVELENGTHS = 1e4
#: The relative tolerance within which a frequency counts as a set-up's own.
_SAME_FREQUENCY_SHARE = 1e-4


def check_scale(aperture: float, k: float) -> None:
    """Refuse an array that is absurdly many wavelengths wide, or absurdly few.

    Args:
        aperture: The array's width in m.
        k: The wavenumber in rad/m.
    """
    wavelengths = aperture * k / (2 * math.pi)
    if not _FEWEST_WAVELENGTHS < wavelengths < _MOST_WAVELENGTHS:
        raise InputError(
            f"the array is {wavelengths:.3g} wavelengths wide; check the frequency (Hz), the speed "
            "of sound (m/s) and the geometry's unit (m)"
        )


def _usual_region(microphones: np.ndarray) -> Region:
    """Return where the sources of (M, 3) microphones are, if the user does not say."""
    if same_array(paper_array(), microphones):
        return PAPER_REGION

    # Microphones all over a room have their sources among them, and not in a box ahead.
    array = array_of(microphones)
    region = inside_or_ahead(array)
    if array.fills_room and not isinstance(region, Ball):
        return room_of(array)
    return region


@dataclass(frozen=True, eq=False)
class TrainingSetup:
    """An array with its sources' region, at one frequency or over a band.

    ``create`` and ``for_band`` make one from a user's values, which they check.
    """

    #: The microphones' positions in m, (M, 3).
    microphones: np.ndarray
    #: The frequency in Hz, or the upper end of the band.
    frequency: float
    #: The speed of sound in m/s.
    speed_of_sound: float
    #: Where the sources lie.
    region: Region
    #: How sound travels. It is no part of the JSON form: a trained model's table of transfer
    #: functions is stored in a file of its own.
    propagation: Propagation = DEFAULT
    #: The lower end of the band in Hz, or None for a set-up at one frequency.
    lowest: float | None = None

    @classmethod
    def create(
        cls,
        frequency: float,
        microphones: Any = None,
        region: Any = None,
        speed_of_sound: float = SPEED_OF_SOUND,
    ) -> "TrainingSetup":
        """Return a checked set-up at one frequency, in a free field.

        Args:
            frequency: The frequency in Hz.
            microphones: Positions in m, in any form that ``as_microphones`` takes. None gives the
                paper's array.
            region: The sources' region, in any form that ``as_region`` takes. None gives the usual
                one for the array.
            speed_of_sound: The speed of sound in m/s.
        """
        positions = paper_array() if microphones is None else as_microphones(microphones)
        if region is None:
            region = _usual_region(positions)
        setup = cls(
            positions,
            checked_positive(frequency, "the frequency", "Hz"),
            checked_positive(speed_of_sound, "the speed of sound", "m/s"),
            as_region(region),
        )
        check_scale(array_of(positions).aperture, setup.wavenumber)
        return setup

    @classmethod
    def for_band(cls, band: Any, *others: Any) -> "TrainingSetup":
        """Return a checked set-up over a band, in a free field.

        Args:
            band: The lowest and the highest frequency in Hz.
            *others: The microphones, the region and the speed of sound, as ``create`` takes them.
        """
        ends = checked_array(band, "the band")
        if ends.shape != (2,) or not 0 < ends[0] < ends[1] < np.inf:
            raise InputError(f"the band is {band!s:.40}; give two rising frequencies above 0 Hz")

        # A set-up is made at each end, so that the array's scale is checked at both.
        at_highest = cls.create(ends[1], *others)
        at_lowest = cls.create(ends[0], *others)
        return replace(at_highest, lowest=at_lowest.frequency)

    @property
    def is_band(self) -> bool:
        """Whether the set-up spans a band, and not just one frequency."""
        return self.lowest is not None

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency in Hz. Without a band, the two are equal."""
        return self.lowest or self.frequency, self.frequency

    def at(self, frequency: float) -> "TrainingSetup":
        """Return the same set-up at one frequency.

        Args:
            frequency: The frequency in Hz, which is not checked.
        """
        return replace(self, frequency=frequency, lowest=None)

    def holds(self, frequency: float) -> bool:
        """Return whether a frequency is the set-up's own, or lies in its band.

        Args:
            frequency: The frequency in Hz.
        """
        nearest_in_band = np.clip(frequency, *self.band)
        return math.isclose(frequency, nearest_in_band, rel_tol=_SAME_FREQUENCY_SHARE)

    @property
    def wavenumber(self) -> float:
        """The wavenumber of ``frequency``, in rad/m."""
        return wavenumber(self.frequency, self.speed_of_sound)

    @property
    def wavenumbers(self) -> np.ndarray:
        """The wavenumber in rad/m as an array of shape (1,), which a Green's function takes."""
        return np.array([self.wavenumber])

    @property
    def site(self) -> ArrayModel:
        """The array, the region and the propagation as one model, ready for ``frequency``."""
        array = array_of(self.microphones)
        site = array_model_of(array, self.region, self.propagation, self.speed_of_sound)
        return site.at(self.wavenumbers)

    def fits(self, microphones: np.ndarray, k: float | None, region: Region | None) -> bool:
        """Return whether the set-up has a certain array, wavenumber and region.

        Args:
            microphones: The array's positions in m, (M, 3).
            k: The wavenumber in rad/m, or None to accept any.
            region: The sources' region, or None to accept any.
        """
        return (
            (k is None or self.holds(k * self.speed_of_sound / math.tau))
            and same_array(self.microphones, microphones)
            and (region is None or same_region(self.region, region))
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the set-up as a dict for JSON, without its propagation."""
        frequencies: dict[str, Any]
        if self.is_band:
            frequencies = {"band_hz": list(self.band)}
        else:
            frequencies = {"frequency_hz": self.frequency}
        return {
            **frequencies,
            "speed_of_sound_m_s": self.speed_of_sound,
            "region": self.region.to_dict(),
            "microphones_m": self.microphones.tolist(),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "TrainingSetup":
        """Return the checked set-up that a dict describes.

        Args:
            stored: What ``to_dict`` gave, as read from a file.
        """
        make_setup = cls.for_band if "band_hz" in stored else cls.create
        return make_setup(
            stored.get("band_hz") or stored["frequency_hz"],
            as_microphones(stored["microphones_m"]),
            as_region(stored["region"]),
            stored["speed_of_sound_m_s"],
        )
