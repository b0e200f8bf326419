"""The one type that every method returns."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import Bearings, bearings, variance_along
from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.units import energy, level_db, wavenumber
from sfd_keras.common import files
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.models.backgrounds import Observed
from sfd_keras.models.reverberation import reverberant_field
from sfd_keras.pipeline.measurement import Measurement

_BLOCK_VALUES = 2**16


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
    background: str  #: the one that was used; never "auto"
    #: The sources' power at the microphones over the reverberation's; None if there is none.
    direct_to_reverberant_db: Any = None
    #: For ``broadband``: each source's (n, 2) times from and until which it sounds, in seconds.
    activity_s: list[np.ndarray] | None = None
    #: For one scene: each source's parent, counted from 1, if it is a reflection; else None.
    reflection_of: list[int | None] | None = None
    _signals: np.ndarray  #: (F, K, S) amplitudes in Pa·m for each bin and column of the data
    _heard: np.ndarray  #: (F, K, M) those data in Pa
    _apart_from: str | None = None  #: what ``explained`` leaves out, for people
    _site: ArrayModel
    _measurement: Measurement

    @property
    def propagation(self) -> Any:
        """The one that was used, completed for this array. It has a ``name`` and a ``transfer``."""
        return self._site.propagation

    @property
    def position_std(self) -> np.ndarray:
        """(S, 3) standard deviations in m."""
        return np.sqrt(self.position_covariance.diagonal(0, -2, -1))

    @functools.cached_property
    def _bearings(self) -> Bearings:
        return bearings(self._site, self.positions, self.position_covariance)

    @property
    def azimuth_deg(self) -> np.ndarray:
        """(S,) from +x towards +y, in [0, 360), seen from the microphones' centroid."""
        return self._bearings.azimuth_deg

    @property
    def elevation_deg(self) -> np.ndarray:
        """(S,) up from the xy plane."""
        return self._bearings.elevation_deg

    @property
    def range_m(self) -> np.ndarray:
        """(S,) distance from the microphones' centroid; NaN where it is undetermined."""
        return self._bearings.range_m

    @property
    def direction_std_deg(self) -> np.ndarray:
        """(S, 2) standard deviations of the azimuth and the elevation."""
        return self._bearings.std_deg

    @property
    def amplitudes(self) -> np.ndarray:
        """(S,) complex peak amplitudes in Pa·m.

        Without ``has_phase``, each magnitude holds the source's whole power, and the phases are
        only relative, those of the strongest coherent component.
        """
        if self.has_phase:
            return self._signals[..., 0, 0, :]
        phase = np.angle(self._signals[self._strongest_bin, 0])
        return np.sqrt(energy(self._signals, (0, 1))) * np.exp(1j * (phase - phase[:1]))

    @property
    def levels_db(self) -> np.ndarray:
        """(S,) RMS pressure at 1 m in dB re 20 µPa, summed over the band."""
        return level_db(self.amplitudes)

    @property
    def spectra_db(self) -> np.ndarray:
        """(S, F) the same level in each bin."""
        return level_db(np.sqrt(energy(self._signals, -2))).mT

    @property
    def _phase_std_deg(self) -> np.ndarray:
        """(S,) for one snapshot. Most of it follows from the error in the distance."""
        k = 2 * np.pi * self.frequencies / self.speed_of_sound
        green, jacobian = (each[0] for each in self._site.green_and_jacobian(self.positions, k))
        power = energy(green)
        turning = (jacobian @ green.conj()[..., None])[..., 0].imag / power[:, None]
        noise = energy(self._heard[0, 0] - self.amplitudes @ green) / len(self.channels)
        direct = noise / (2 * power * np.abs(self.amplitudes) ** 2 + 1e-300)
        return np.degrees(np.sqrt(variance_along(self.position_covariance, turning) + direct))

    @property
    def _strongest_bin(self) -> int:
        return 0 if self.has_phase else int(energy(self._signals, (1, 2)).argmax())

    def field(self, points: Any, reverberation: bool = False) -> np.ndarray:
        """Complex peak pressure in Pa, (N,), at (N, 3) points in m.

        Without ``has_phase``, it is the strongest coherent component in the strongest bin, and its
        overall phase is arbitrary. It is zero inside a rigid sphere and behind a wall.

        With ``reverberation``, the room's part is added to the sources'. That holds only among the
        microphones, and only if they are dense enough; a warning says when they are not.
        """
        where, site, index = as_points(points), self._site, self._strongest_bin
        k = wavenumber(self.frequencies[index], self.speed_of_sound)
        amplitudes = self._signals[..., index, 0, :]
        field = np.zeros((*amplitudes.shape[:-1], len(where)), complex)
        rows = np.flatnonzero(~site.propagation.solid(where))
        size = max(_BLOCK_VALUES // max(amplitudes.size, 1), 1)
        for block in (rows[first : first + size] for first in range(0, len(rows), size)):
            field[..., block] = site.field(self.positions, amplitudes, where[block], k)
        if reverberation:
            field[..., rows] += self._reverberant(where[rows])
        return field

    def plot(self, path: str | Path | None = None, force: bool = False) -> Any:
        """Draw a single scene, as ``--plot`` does. Returns Matplotlib's figure, or None for a page.

        ``path`` ends in .png, .pdf, .svg or .html, and is replaced only with ``force``. Without it
        nothing is written.
        """
        from sfd_keras.output.drawing import FORMATS, draw

        if self.positions.ndim == 3:
            raise InputError("a batch cannot be drawn; decompose one of its scenes")
        if path is not None:
            files.check_writable(path := Path(path), force, FORMATS)
        return draw(self, path)

    def _reverberant(self, points: np.ndarray) -> np.ndarray:
        if self.activity_s is not None:
            raise InputError("only a steady sound has a reverberant field; give --freq or --band")
        bins = slice(self._strongest_bin, self._strongest_bin + 1)
        k = 2 * np.pi * self.frequencies[bins] / self.speed_of_sound
        data, signals, green = (
            each if self.positions.ndim == 3 else each[None]
            for each in (
                self._heard[..., bins, :, :],
                self._signals[..., bins, :1, :],
                self._site.green(self.positions, k),
            )
        )
        observed = Observed(self._site, k, data, green, self._measurement.snapshots, True)
        field = reverberant_field(
            observed,
            self.positions.reshape(len(data), -1, 3),
            (data[:, :, :1] - signals @ green)[:, 0, 0],
            points,
        )
        return field if self.positions.ndim == 3 else field[0]


def as_points(points: Any) -> np.ndarray:
    """Checked (N, 3) positions."""
    where = np.atleast_2d(numeric(points, "points"))
    if where.ndim != 2 or where.shape[1] != 3 or not np.isfinite(where).all():
        raise InputError(f"points has shape {where.shape}; give finite (N, 3) positions in metres")
    return where
