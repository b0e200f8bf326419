"""How a recording's units become pascals: by a calibration, a sensitivity, or a calibrator."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError, checked_positive
from sfd_keras.io.tables.calibration import Calibration, load_calibration, read_calibration
from sfd_keras.io.wiring import Wiring
from sfd_keras.pipeline.calibrator import Calibrator


class Scale(NamedTuple):
    """The factors of the M channels that are used, and what the user is told of them."""

    factors: np.ndarray  #: (M,) in Pa per recorded unit.
    notes: list[str]  #: What the factors are, and where they come from.
    warnings: list[str]  #: What is doubtful about them.


class Pascals(NamedTuple):
    """The option by which the user converts a recording's units to pascals."""

    given: Calibration | Calibrator  #: The channels' factors, or recordings that measure those.
    name: str  #: How a report names it.

    @classmethod
    def of(
        cls, calibration: Any, sensitivity: float | None, calibrator: Calibrator | None
    ) -> "Pascals | None":
        """Return the one of the three options that was given, or None if none was.

        Args:
            calibration: A calibration file, or each channel's factor in Pa per recorded unit.
            sensitivity: The sensitivity of all channels, in recorded units per Pa.
            calibrator: The recordings of a calibrator, from ``read_calibrator``.
        """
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
            # A sensitivity is a calibration with one factor for all channels.
            checked = checked_positive(sensitivity, "the sensitivity", "recorded units per Pa")
            name = f"a sensitivity of {checked:g} per Pa"
            return cls(Calibration(read_calibration(1 / checked)), name)
        if calibration is None:
            return None
        name = Path(calibration).name if isinstance(calibration, str | Path) else "given factors"
        return cls(load_calibration(calibration), name)

    @property
    def is_measured(self) -> bool:
        """Whether a calibrator measured the gains, which then replace a calibrated geometry's."""
        return isinstance(self.given, Calibrator)

    def scale(self, wiring: Wiring) -> Scale:
        """Return the scale of the channels that are used.

        Args:
            wiring: How many channels the recording has, and which of them are used.
        """
        if isinstance(self.given, Calibrator):
            factors, warnings = self.given.factors(wiring.total, wiring.kept)
            notes = [f"took the channels' sensitivities from {self.name}"]
        else:
            factors = self.given.of_channels(wiring)
            warnings = []
            notes = list(self.given.notes)
        smallest = np.abs(factors).min()
        largest = np.abs(factors).max()
        range_note = f"calibrated by factors from {smallest:.4g} to {largest:.4g} Pa per unit"
        return Scale(factors, [range_note, *notes], warnings)
