"""How a recording's units become pascals: by a calibration, a sensitivity, or a calibrator."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError, positive
from sfd_keras.io.tables.calibration import Calibration, load_calibration, read_calibration
from sfd_keras.io.wiring import Wiring
from sfd_keras.pipeline.calibrator import Calibrator


class Scale(NamedTuple):
    """The factors of the channels that are used, and what the user is told of them."""

    factors: np.ndarray  #: (M,) in Pa per recorded unit.
    notes: list[str]
    warnings: list[str]


class Pascals(NamedTuple):
    """What the user gave for the levels' scale."""

    given: Calibration | Calibrator
    name: str  #: How a report names it.

    @classmethod
    def of(
        cls, calibration: Any, sensitivity: float | None, calibrator: Calibrator | None
    ) -> "Pascals | None":
        """Return the one of the three options that was given, or None if none was."""
        options = {
            "--calibration": calibration,
            "--sensitivity": sensitivity,
            "--calibrator": calibrator,
        }
        given = [name for name, value in options.items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} exclude each other; give one")
        if calibrator is not None:
            return cls(calibrator, str(calibrator))
        if sensitivity is not None:
            checked = positive(sensitivity, "the sensitivity", "recorded units per Pa")
            name = f"a sensitivity of {checked:g} per Pa"
            return cls(Calibration(read_calibration(1 / checked)), name)
        if calibration is None:
            return None
        name = Path(calibration).name if isinstance(calibration, str | Path) else "given factors"
        return cls(load_calibration(calibration), name)

    @property
    def is_measured(self) -> bool:
        """Whether the channels' gains were measured here, and so replace any that a rig has."""
        return isinstance(self.given, Calibrator)

    def scale(self, wiring: Wiring) -> Scale:
        """Return the scale of the channels that are kept."""
        if isinstance(self.given, Calibrator):
            factors, warnings = self.given.factors(wiring.total, wiring.kept)
            notes = [f"took the channels' sensitivities from {self.name}"]
        else:
            factors = self.given.of_channels(wiring)
            warnings = []
            notes = list(self.given.notes)
        sizes = np.abs(factors)
        span = f"calibrated by factors from {sizes.min():.4g} to {sizes.max():.4g} Pa per unit"
        return Scale(factors, [span, *notes], warnings)
