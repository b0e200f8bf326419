"""The imperfections of real scenes: a mismatched array, and directional sources.

A *mismatch* is how the real microphones differ from the nominal ones, in gain, delay and position.
A *site* is the array with its propagation model and search region.

In shapes, M counts the microphones and F the frequencies.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.multipoles import HIGHEST_ORDER, Pattern, Patterns
from sfd_keras.acoustics.units import MM_PER_M
from sfd_keras.common.errors import InputError, checked_array, checked_integer

#: The largest standard deviation that a user may ask for in the gains, in dB.
_MAX_GAIN_ERROR_DB = 20
#: The largest standard deviation that a user may ask for in the phases, in degrees.
_MAX_PHASE_ERROR_DEG = 180
#: The largest standard deviation that a user may ask for in the positions, in m.
_MAX_POSITION_ERROR_M = 10
#: Among directional sources, this share stay monopoles.
_MONOPOLE_SHARE = 1 / 3


class Mismatch(NamedTuple):
    """How the microphones of one array differ from the nominal ones."""

    gains: np.ndarray  #: The factor on each microphone's pressure, (M,).
    delays: np.ndarray  #: The delay of each microphone's signal, (M,) in seconds.
    shifts: np.ndarray  #: Each microphone's offset from its nominal position, (M, 3) in m.

    def factors(self, hertz: np.ndarray) -> np.ndarray:
        """Return the complex factors that the gains and delays put on the pressures, (F, M).

        Args:
            hertz: The frequencies, (F,) in Hz.
        """
        return self.gains * np.exp(-2j * np.pi * np.outer(hertz, self.delays))

    def to_dict(self) -> dict[str, Any]:
        """Return the mismatch as a JSON object, with the gains in dB."""
        return {
            "gains_db": (20 * np.log10(self.gains)).tolist(),
            "delays_s": self.delays.tolist(),
            "shifts_m": self.shifts.tolist(),
        }


def _checked_deviation(value: Any, name: str, limit: float) -> float:
    """Return a user's standard deviation, and refuse it unless it is a number from 0 to a limit."""
    number = checked_array(value, name)
    if number.shape or not 0 <= number <= limit:
        raise InputError(f"{name} is {value!s:.20}; give a standard deviation from 0 to {limit:g}")
    return float(number)


@dataclass(frozen=True)
class Imperfections:
    """How large a random mismatch is, and how directional the sources are."""

    #: The standard deviation of the microphones' gains, in dB.
    gain_db: float = 0.0
    #: The standard deviation of their phases at the scene's frequency, in degrees. The error is a
    #: delay, so it is larger at higher frequencies.
    phase_deg: float = 0.0
    #: The standard deviation of their positions along each axis, in m.
    position_m: float = 0.0
    #: The highest multipole order of a source. 0 gives monopoles only.
    order: int = 0

    @classmethod
    def create(cls, gain: Any, phase: Any, position: Any, directivity: Any) -> "Imperfections":
        """Return the imperfections that a user's options ask for, after checking those.

        Args:
            gain: The standard deviation of the gains, in dB.
            phase: The standard deviation of the phases, in degrees.
            position: The standard deviation of each coordinate, in m.
            directivity: The highest multipole order of a source.
        """
        return cls(
            _checked_deviation(gain, "--gain-error", _MAX_GAIN_ERROR_DB),
            _checked_deviation(phase, "--phase-error", _MAX_PHASE_ERROR_DEG),
            _checked_deviation(position, "--position-error", _MAX_POSITION_ERROR_M),
            checked_integer(directivity, "the directivity", 0, HIGHEST_ORDER),
        )

    @property
    def has_mismatch(self) -> bool:
        """Whether the real array differs from the nominal one."""
        return bool(self.gain_db or self.phase_deg or self.position_m)

    def check(self, site: ArrayModel, in_room: bool) -> None:
        """Raise an ``InputError`` if these imperfections cannot be simulated at a site.

        Args:
            site: The array, with the propagation by which sound reaches it.
            in_room: Whether the scene is in a simulated room.
        """
        # A multipole is made of the Green's function's derivatives, which need it to be smooth.
        if self.order and (in_room or not site.propagation.is_smooth):
            where = "in a room" if in_room else f"with {site.propagation}"
            raise InputError(f"only monopoles are simulated {where}; drop --directivity")
        # Only a table of transfer functions lacks ``has_any_frequency``.
        if self.position_m and not site.propagation.has_any_frequency:
            raise InputError("a table holds at its own microphones only; drop --position-error")

    def mismatch(self, count: int, hertz: float, rng: np.random.Generator) -> Mismatch:
        """Return a random mismatch with these standard deviations.

        Args:
            count: The number of microphones.
            hertz: The frequency at which ``phase_deg`` holds, in Hz.
            rng: The source of the random draws.
        """
        # Each microphone takes five draws: one for its gain, one for its phase, and three shifts.
        draws = rng.normal(size=(count, 5))
        gains = 10 ** (self.gain_db * draws[:, 0] / 20)
        delay_cycles = self.phase_deg / 360 * draws[:, 1]
        shifts = self.position_m * draws[:, 2:]
        return Mismatch(gains, delay_cycles / hertz, shifts)

    def with_patterns(
        self, site: ArrayModel, positions: np.ndarray, k: float, rng: np.random.Generator
    ) -> ArrayModel:
        """Return the site with random directivity patterns for some sources.

        On average a third of the sources stay monopoles, and all do if ``order`` is 0. The others
        have any order from 1 to ``order``, with complex Gaussian weights on their spherical
        harmonics. Each pattern has a mean square of 1 over the directions of the microphones.

        Args:
            site: The array, with its propagation.
            positions: The sources' positions, (..., 3) in m.
            k: The wavenumber at which the patterns are given, in rad/m.
            rng: The source of the random draws.
        """
        patterns = Patterns()
        if self.order:
            for position in positions.reshape(-1, 3):
                order = rng.integers(1, self.order + 1)
                harmonics = (order + 1) ** 2
                weights = rng.normal(size=(1, harmonics, 2)) @ [1, 1j]
                if rng.random() > _MONOPOLE_SHARE:
                    rays = site.microphones - position
                    patterns[position.tobytes()] = Pattern.normalised(np.array([k]), weights, rays)
        return replace(site, patterns=patterns)

    def __str__(self) -> str:
        parts = []
        if self.has_mismatch:
            position_mm = MM_PER_M * self.position_m
            sizes = f"{self.gain_db:g} dB, {self.phase_deg:g}° and {position_mm:g} mm"
            parts.append(f"an array that is off by {sizes}")
        if self.order:
            parts.append(f"sources up to order {self.order}")
        return ", and ".join(parts)


#: No imperfections: the array is the nominal one, and the sources are monopoles.
NO_IMPERFECTIONS = Imperfections()
