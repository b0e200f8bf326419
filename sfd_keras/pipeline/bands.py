"""A result's sound by third octaves."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.weighting import ThirdOctaves

#: No band is shown more than this share under its source's whole power, which is 100 dB.
_DEEPEST = 1e-10


class Bands(NamedTuple):
    """N third octaves of S sources. A batch has a leading axis B."""

    nominal_hz: np.ndarray  #: (N,)
    #: (S, N) the sources' squared amplitudes in Pa²·m². It is NaN where the array cannot tell.
    powers: np.ndarray
    heard: np.ndarray  #: (N,) the energy at the microphones, in Pa².
    left: np.ndarray  #: (N,) the part of that which no source explains.

    @classmethod
    def of(
        cls, thirds: ThirdOctaves, powers: np.ndarray, heard: np.ndarray, left: np.ndarray
    ) -> "Bands":
        """Return the sums of bins' (F, S) powers, and of the (F,) energy that is heard and left."""
        least = _DEEPEST * powers.sum(axis=-2)[..., None]
        by_band = np.maximum(powers.mT @ thirds.shares, least)
        return cls(thirds.nominal_hz, by_band, heard @ thirds.shares, left @ thirds.shares)

    @property
    def unexplained(self) -> np.ndarray:
        """The (N,) share of each band's sound that no source explains."""
        return np.clip(self.left / (self.heard + 1e-300), 0, 1)

    @property
    def are_shared(self) -> np.ndarray:
        """(N,) whether each band could be shared out among the sources, if there are any."""
        return np.asarray(~np.isnan(self.powers).all(axis=-2) | (not self.powers.size))

    def over(self, lower: "Bands") -> "Bands":
        """Return some ``lower`` bands, and then those of these that lie above them."""
        is_above = self.nominal_hz > lower.nominal_hz[-1]
        parts = (
            np.append(low, own[..., is_above], -1) for low, own in zip(lower, self, strict=True)
        )
        return Bands(*parts)
