"""A result's sound by third octaves.

In shapes, N counts third octaves, S sources and F frequency bins. For a batch, all but the
frequencies gain a leading axis for the scenes.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.weighting import ThirdOctaves

#: The floor on a source's power in a band, as a share of its whole power. It is 100 dB down.
_POWER_FLOOR = 1e-10


class Bands(NamedTuple):
    """The sound of the sources, and that at the microphones, in each third octave."""

    nominal_hz: np.ndarray  #: (N,) the bands' nominal frequencies in Hz.
    #: (S, N) the sources' squared amplitudes in Pa²·m². NaN marks a level that the array cannot
    #: resolve.
    powers: np.ndarray
    total_energy: np.ndarray  #: (N,) the energy at the microphones, in Pa².
    residual_energy: np.ndarray  #: (N,) the part of that energy which no source explains, in Pa².

    @classmethod
    def of(
        cls,
        thirds: ThirdOctaves,
        powers: np.ndarray,
        total_energy: np.ndarray,
        residual_energy: np.ndarray,
    ) -> "Bands":
        """Return the sums of a spectrum's bins over its third octaves.

        Args:
            thirds: The bands, and the share of each bin that lies in each.
            powers: The sources' squared amplitudes in Pa²·m², (F, S).
            total_energy: The energy at the microphones in Pa², (F,).
            residual_energy: The part of that which no source explains, in Pa², (F,).
        """
        floors = _POWER_FLOOR * powers.sum(axis=-2)[..., None]
        band_powers = np.maximum(powers.mT @ thirds.shares, floors)
        band_totals = total_energy @ thirds.shares
        band_residuals = residual_energy @ thirds.shares
        return cls(thirds.nominal_hz, band_powers, band_totals, band_residuals)

    @property
    def unexplained(self) -> np.ndarray:
        """The share of each band's sound that no source explains, (N,)."""
        return np.clip(self.residual_energy / (self.total_energy + 1e-300), 0, 1)

    @property
    def are_shared(self) -> np.ndarray:
        """Whether any source has a level in each band, (N,). With no sources, all are True."""
        has_any_level = ~np.isnan(self.powers).all(axis=-2)
        has_no_sources = not self.powers.size
        return np.asarray(has_any_level | has_no_sources)

    def with_lower_bands(self, lower: "Bands") -> "Bands":
        """Return some lower bands, followed by those of these bands that lie above them.

        Args:
            lower: The same sources in the lowest bands. Where both have a band, the values of
                ``lower`` are kept.
        """
        is_above = self.nominal_hz > lower.nominal_hz[-1]
        joined_fields = [
            np.append(lower_field, upper_field[..., is_above], -1)
            for lower_field, upper_field in zip(lower, self, strict=True)
        ]
        return Bands(*joined_fields)
