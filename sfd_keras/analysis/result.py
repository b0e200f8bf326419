"""The one type that every method returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics import green
from sfd_keras.acoustics.regions import Region
from sfd_keras.common.errors import InputError, numeric

_BLOCK_VALUES = 2**18


@dataclass(frozen=True, eq=False, kw_only=True)
class Decomposition:
    """Point sources, strongest first. For B scenes, per-scene values gain a leading axis B."""

    positions: np.ndarray  #: (S, 3) in m
    position_covariance: np.ndarray  #: (S, 3, 3) in m²
    explained: Any  #: share of the measured energy that the sources account for: a float, or (B,)
    warnings: list[str]
    method: str  #: the one that ran; never "auto"
    model: str | None  #: the trained model that it used
    region: Region
    frequencies: np.ndarray  #: (F,) in Hz
    speed_of_sound: float  #: in m/s
    has_phase: bool  #: False for snapshots, cross-spectra and bands
    calibrated: bool  #: False if levels are relative to a file's full scale
    microphones: np.ndarray  #: (M, 3) in m: those that were used
    channels: np.ndarray  #: (M,) their channel numbers, from 1
    misfit: np.ndarray  #: (M,) each channel's residual energy, over the mean channel's energy
    _signals: np.ndarray  #: (F, K, S) amplitudes in Pa·m for each bin and column of the data

    @property
    def position_std(self) -> np.ndarray:
        """(S, 3) standard deviations in m."""
        return np.sqrt(self.position_covariance.diagonal(0, -2, -1))

    @property
    def amplitudes(self) -> np.ndarray:
        """(S,) complex peak amplitudes in Pa·m.

        Without ``has_phase``, each magnitude holds the source's whole power, and the phases are
        only relative, those of the strongest coherent component.
        """
        if self.has_phase:
            return self._signals[..., 0, 0, :]
        phase = np.angle(self._signals[self._strongest_bin, 0])
        return np.sqrt(green.energy(self._signals, (0, 1))) * np.exp(1j * (phase - phase[:1]))

    @property
    def levels_db(self) -> np.ndarray:
        """(S,) RMS pressure at 1 m in dB re 20 µPa, summed over the band."""
        return green.level_db(self.amplitudes)

    @property
    def spectra_db(self) -> np.ndarray:
        """(S, F) the same level in each bin."""
        return green.level_db(np.sqrt(green.energy(self._signals, -2))).mT

    @property
    def _strongest_bin(self) -> int:
        return 0 if self.has_phase else int(green.energy(self._signals, (1, 2)).argmax())

    def field(self, points: Any) -> np.ndarray:
        """Complex peak pressure in Pa, (N,), at (N, 3) points in m.

        Without ``has_phase``, it is the strongest coherent component in the strongest bin, and its
        overall phase is arbitrary.
        """
        where = as_points(points)
        index = self._strongest_bin
        k = green.wavenumber(self.frequencies[index], self.speed_of_sound)
        amplitudes = self._signals[..., index, 0, :]
        size = max(_BLOCK_VALUES // max(amplitudes.size, 1), 1)
        blocks = np.split(where, range(size, len(where), size))
        return np.concatenate([green.field(self.positions, amplitudes, b, k) for b in blocks], -1)


def as_points(points: Any) -> np.ndarray:
    """Checked (N, 3) positions."""
    where = np.atleast_2d(numeric(points, "points"))
    if where.ndim != 2 or where.shape[1] != 3 or not np.isfinite(where).all():
        raise InputError(f"points has shape {where.shape}; give finite (N, 3) positions in metres")
    return where
