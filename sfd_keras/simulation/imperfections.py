"""What real scenes have and the paper's lack: a mismatched array, and directional sources."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.multipoles import HIGHEST_ORDER, Pattern, Patterns
from sfd_keras.common.errors import InputError, numeric, whole


class Mismatch(NamedTuple):
    """How an array of M microphones differs from its drawing."""

    gains: np.ndarray  #: (M,) factors
    delays: np.ndarray  #: (M,) in seconds
    shifts: np.ndarray  #: (M, 3) in m

    def factors(self, hertz: np.ndarray) -> np.ndarray:
        """(F, M) on the pressures at (F,) frequencies."""
        return self.gains * np.exp(-2j * np.pi * np.outer(hertz, self.delays))

    def to_dict(self) -> dict[str, Any]:
        """The JSON form."""
        return {
            "gains_db": (20 * np.log10(self.gains)).tolist(),
            "delays_s": self.delays.tolist(),
            "shifts_m": self.shifts.tolist(),
        }


def _deviation(value: Any, name: str, most: float) -> float:
    number = numeric(value, name)
    if number.shape or not 0 <= number <= most:
        raise InputError(f"{name} is {value!s:.20}; give a standard deviation from 0 to {most:g}")
    return float(number)


@dataclass(frozen=True)
class Imperfections:
    """Standard deviations of a mismatch, and the highest order of a source."""

    gain_db: float = 0.0
    phase_deg: float = 0.0  #: at the scene's frequency. It is a delay, so it grows with that.
    position_m: float = 0.0  #: along each axis
    order: int = 0

    @classmethod
    def create(cls, gain: Any, phase: Any, position: Any, directivity: Any) -> "Imperfections":
        """Checked."""
        return cls(
            _deviation(gain, "--gain-error", 20),
            _deviation(phase, "--phase-error", 180),
            _deviation(position, "--position-error", 10),
            whole(directivity, "the directivity", 0, HIGHEST_ORDER),
        )

    @property
    def has_mismatch(self) -> bool:
        """Whether the array is not as drawn."""
        return bool(self.gain_db or self.phase_deg or self.position_m)

    def check(self, site: ArrayModel, in_room: bool) -> None:
        """Refuse what cannot be simulated at a site."""
        if self.order and (in_room or not site.propagation.is_smooth):
            where = "in a room" if in_room else f"with {site.propagation}"
            raise InputError(f"only monopoles are simulated {where}; drop --directivity")
        if self.position_m and not site.propagation.has_any_frequency:
            raise InputError("a table holds at its own microphones only; drop --position-error")

    def mismatch(self, count: int, hertz: float, rng: np.random.Generator) -> Mismatch:
        """For so many microphones, whose phase error is that at a frequency in Hz."""
        draws = rng.normal(size=(count, 5))
        gains, delays = 10 ** (self.gain_db * draws[:, 0] / 20), self.phase_deg / 360 * draws[:, 1]
        return Mismatch(gains, delays / hertz, self.position_m * draws[:, 2:])

    def with_patterns(
        self, site: ArrayModel, positions: np.ndarray, k: float, rng: np.random.Generator
    ) -> ArrayModel:
        """The site with random patterns at a wavenumber for (..., 3) sources.

        A third stay monopoles. The others have any order from 1 up, with Gaussian weights.
        """
        patterns = Patterns()
        for centre in positions.reshape(-1, 3) if self.order else ():
            order = rng.integers(1, self.order + 1)
            weights = rng.normal(size=(1, (order + 1) ** 2, 2)) @ [1, 1j]
            if rng.random() > 1 / 3:
                rays = site.microphones - centre
                patterns[centre.tobytes()] = Pattern.normalised(np.array([k]), weights, rays)
        return replace(site, patterns=patterns)

    def __str__(self) -> str:
        parts = []
        if self.has_mismatch:
            sizes = f"{self.gain_db:g} dB, {self.phase_deg:g}° and {1e3 * self.position_m:g} mm"
            parts.append(f"an array that is off by {sizes}")
        if self.order:
            parts.append(f"sources up to order {self.order}")
        return ", and ".join(parts)


NONE = Imperfections()
