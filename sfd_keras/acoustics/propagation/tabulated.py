"""Transfer functions that were measured or computed from many places, and those between them.

Without its direct sound, a transfer function is a source-free field in the source's position. So
kernel ridge regression with sin(kd) / kd interpolates it (Ueno et al., IWAENC 2018). That kernel
is the mean of plane waves from all directions, which are used here in its place.
"""

import functools
import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.base import Propagation, offsets
from sfd_keras.acoustics.propagation.free_field import FreeField
from sfd_keras.acoustics.regions import Ball, Box, Region
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError

_FREE = FreeField()
_RIDGES = 10 ** np.arange(-8.0, 3.1, 0.5)
_MOST_WAVES = 2500
#: Each row's own gain is estimated in so many rounds.
_ROUNDS = 8
#: A frequency is the table's within this share of it, and a microphone within this of the width.
_SAME_FREQUENCY, _SAME_PLACE = 2e-3, 2e-3
#: A table is too sparse if it predicts a row left out with a lower SDR than this, in dB.
_SPARSE_DB = 10.0
#: One row in so many is kept from training and from the fit, to score them on.
_LEFT_OUT = 10
#: So many plane waves' values, over all places, are held at a time.
_BLOCK_VALUES = 2**19


class Interpolant(NamedTuple):
    """At one frequency: G = the free field + Σᵤ exp(j κᵤ·(r - centre)) cᵤ."""

    wavevectors: np.ndarray  #: (U, 3) in rad/m
    coefficients: np.ndarray  #: (U, M) in 1/m
    held_out_db: float  #: the SDR with which a row is predicted from the others
    free_field_db: float  #: the same for the free field alone
    reflected_power: np.ndarray  #: (M,) the sum's mean square over the table's places, in 1/m²


def _sdr_db(rows: np.ndarray, misses: np.ndarray) -> float:
    return float(10 * np.log10(energy(rows, None) / (energy(misses, None) + 1e-300) + 1e-300))


def _gains(model: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(N, 1) by which each of (N, M) rows exceeds its model."""
    return (np.vecdot(model, rows) / energy(model) + 1e-300)[:, None]


def _interpolant(
    rows: np.ndarray, offsets_m: np.ndarray, direct: np.ndarray, k: float
) -> Interpolant:
    """From (N, M) rows of unknown gain, with their (N, 3) places and (N, M) free fields."""
    reach = k * np.linalg.norm(offsets_m, axis=1).max()
    wavevectors = k * fibonacci_spiral(int(min(2 * (reach + 5) ** 2, _MOST_WAVES)))
    waves = np.exp(1j * offsets_m @ wavevectors.T) / np.sqrt(len(wavevectors))
    left, values, right = np.linalg.svd(waves, full_matrices=False)
    kept = values**2 / (values**2 + _RIDGES[:, None])
    spare = np.maximum(1 - kept @ (np.abs(left) ** 2).T, 1e-12)[..., None]

    def misses_of(scaled: np.ndarray) -> tuple[int, np.ndarray]:
        """The best ridge's index, and what each row is missed by when it is left out."""
        rest, weights = scaled - direct, 1 / np.sqrt(energy(scaled))[:, None]
        modes = left.conj().T @ rest
        misses = (
            (rest - left @ (own[:, None] * modes)) / s for own, s in zip(kept, spare, strict=True)
        )
        return min(enumerate(misses), key=lambda each: energy(each[1] * weights, None))

    # The rows may share one gain, as computed ones do, or each have its own. The first guess at a
    # gain is from the direct sound, and the next ones from what the other rows predict.
    shared = rows / _gains(direct.reshape(1, -1), rows.reshape(1, -1))
    own = rows / _gains(direct, rows)
    for _ in range(_ROUNDS):
        own = own / _gains(own - misses_of(own)[1], own) ** 0.7
    tried = [(scaled, *misses_of(scaled)) for scaled in (shared, own)]
    scaled, ridge, misses = max(tried, key=lambda each: _sdr_db(each[0], each[2]))
    solved = (values / (values**2 + _RIDGES[ridge]))[:, None] * (left.conj().T @ (scaled - direct))
    coefficients = right.conj().T @ solved / np.sqrt(len(wavevectors))
    alone = _sdr_db(scaled, scaled - _gains(direct, scaled) * direct)
    reflections = np.sqrt(len(wavevectors)) * waves @ coefficients
    power = np.mean(np.abs(reflections) ** 2, axis=0)
    return Interpolant(wavevectors, coefficients, _sdr_db(scaled, misses), alone, power)


def _sum_of_waves(places: np.ndarray, wavevectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Σᵤ exp(j κᵤ·r) wᵤ in the precision of the weights, as (..., K).

    Args:
        places: The (..., 3) places r, in m from the table's centre.
        wavevectors: The (U, 3) wavevectors κ, in rad/m.
        weights: The (U, K) complex weights w.
    """
    precision = weights.real.dtype
    rows = places.reshape(-1, 3).astype(precision)
    columns = wavevectors.T.astype(precision)
    sums = np.empty((len(rows), weights.shape[1]), weights.dtype)
    step = _BLOCK_VALUES // len(wavevectors)
    for first in range(0, len(rows), step):
        # A real cosine and sine are many times faster than the complex exponential.
        phases = rows[first : first + step] @ columns
        waves = np.empty(phases.shape, weights.dtype)
        waves.real = np.cos(phases)
        waves.imag = np.sin(phases)
        sums[first : first + step] = waves @ weights
    return sums.reshape(*places.shape[:-1], weights.shape[1])


@dataclass(frozen=True, eq=False)
class TransferTable:
    """Transfer functions at F frequencies from N places to M microphones, on any scale."""

    name: str
    frequencies: np.ndarray  #: (F,) in Hz
    positions: np.ndarray  #: (N, 3) in m
    microphones: np.ndarray  #: (M, 3) in m
    values: np.ndarray  #: (F, N, M)
    speed_of_sound: float | None = None  #: in m/s, if the file tells it
    whole: "TransferTable | None" = None  #: the table that it is a part of

    @property
    def centre(self) -> np.ndarray:
        """(3,) of the places."""
        return np.asarray((self.positions.min(axis=0) + self.positions.max(axis=0)) / 2)

    @functools.cached_property
    def parts(self) -> tuple["TransferTable", "TransferTable"]:
        """The rows to train on or to fit, and the tenth that is left out; always the same ones."""
        order = np.random.default_rng(len(self.positions)).permutation(len(self.positions))
        left_out, kept = np.split(order, [max(len(order) // _LEFT_OUT, 1)])
        first, second = (
            replace(self, positions=self.positions[rows], values=self.values[:, rows], whole=self)
            for rows in (np.sort(kept), np.sort(left_out))
        )
        return first, second

    def row_of(self, hertz: float) -> int:
        """The index of a frequency."""
        index = int(np.abs(self.frequencies - hertz).argmin())
        if abs(self.frequencies[index] - hertz) > _SAME_FREQUENCY * hertz:
            raise InputError(
                f"{self.name} has no transfer functions at {hertz:.5g} Hz; give --freq "
                f"{self.frequencies[index]:.6g}, which is its nearest, or a table at that frequency"
            )
        return index

    def columns_of(self, receivers: np.ndarray) -> np.ndarray:
        """(N,) the index of the microphone at each of (N, 3) receivers, or -1."""
        gaps = offsets(receivers, self.microphones)[1]
        is_there = gaps.min(axis=1) <= _SAME_PLACE * np.ptp(self.microphones, axis=0).max()
        return np.where(is_there, gaps.argmin(axis=1), -1)


@functools.lru_cache(maxsize=64)
def _fitted(table: TransferTable, index: int, speed: float) -> Interpolant:
    k = 2 * np.pi * table.frequencies[index] / speed
    direct = _FREE.green(table.positions, table.microphones, np.array([k]))[0]
    return _interpolant(table.values[index], table.positions - table.centre, direct, k)


@dataclass(frozen=True)
class Tabulated(Propagation):
    """At the table's microphones it follows the table. Anywhere else it is the direct sound."""

    table: TransferTable = field(repr=False)
    speed_of_sound: float = 0.0  #: in m/s, once it is placed
    known_wavenumber: float | None = None
    name = "transfer"
    is_smooth = True
    has_any_frequency = False

    def interpolant(self, k: float) -> Interpolant:
        """At one of the table's wavenumbers, in rad/m."""
        index = self.table.row_of(k * self.speed_of_sound / (2 * np.pi))
        return _fitted(self.table, index, self.speed_of_sound)

    def _plane_waves(self, receivers: np.ndarray, k: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the (U, 3) wavevectors, and the (U, M) coefficients at (M, 3) microphones."""
        fit = self.interpolant(k)
        return fit.wavevectors, fit.coefficients[:, self.table.columns_of(receivers)]

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        green = _FREE.green(sources, receivers, wavenumbers, dtype)
        places = sources - self.table.centre
        for index, k in enumerate(wavenumbers if self._reaches(receivers) else ()):
            wavevectors, coefficients = self._plane_waves(receivers, k)
            weights: np.ndarray = coefficients.astype(dtype)
            green[..., index, :, :] += _sum_of_waves(places, wavevectors, weights)
        return green

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        green, jacobian = _FREE.green_and_jacobian(sources, receivers, wavenumbers)
        places = sources - self.table.centre
        for index, k in enumerate(wavenumbers if self._reaches(receivers) else ()):
            # A wave's derivative is the wave times jκ, so one sum gives G and its three slopes.
            wavevectors, coefficients = self._plane_waves(receivers, k)
            factors = np.column_stack([np.ones(len(wavevectors)), 1j * wavevectors])
            weights = (factors[:, :, None] * coefficients[:, None]).reshape(len(factors), -1)
            sums = _sum_of_waves(places, wavevectors, weights)
            sums = sums.reshape(*places.shape[:-1], 4, len(receivers))
            green[..., index, :, :] += sums[..., 0, :]
            jacobian[..., index, :, :, :] += sums[..., 1:, :]
        return green, jacobian

    def on_average(self, receivers: np.ndarray, k: float) -> tuple[Propagation, float]:
        if not self._reaches(receivers):
            return _FREE, 0.0
        power = self.interpolant(k).reflected_power[self.table.columns_of(receivers)]
        return _FREE, float(power.sum())

    def _reaches(self, receivers: np.ndarray) -> bool:
        """Whether the receivers are microphones, and no other points that happen to be near one."""
        return bool((self.table.columns_of(receivers) >= 0).all())

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        if (lacking := self.table.columns_of(array.positions) < 0).any():
            place = ", ".join(f"{value:.3g}" for value in array.positions[lacking.argmax()])
            raise InputError(
                f"{self.table.name} is for another array: it has no microphone at ({place}) m; "
                "give the table's own geometry as --mics, or a table for this one"
            )
        return replace(self, speed_of_sound=speed_of_sound)

    def fingerprinted(self, wavenumbers: np.ndarray) -> Self:
        for k in wavenumbers:
            self.interpolant(k)
        return replace(self, known_wavenumber=float(wavenumbers[0]))

    def default_region(self, array: Array) -> Region:
        """The ball or the box that holds the table's places, whichever is smaller."""
        places = self.table.positions
        radius = float(np.linalg.norm(places - self.table.centre, axis=1).max())
        if 4 / 3 * np.pi * radius**3 < np.ptp(places, axis=0).prod():
            return Ball(tuple(self.table.centre), radius)
        return Box(tuple(places.min(axis=0)), tuple(places.max(axis=0)))

    def digest(self, hertz: float) -> str:
        table = self.table.whole or self.table
        held = table.values[table.row_of(hertz)].astype(np.complex64), table.positions.astype("f")
        return hashlib.sha256(b"".join(each.tobytes() for each in held)).hexdigest()[:16]

    def remarks(self, wavenumbers: np.ndarray) -> tuple[list[str], list[str]]:
        worst = min(wavenumbers, key=lambda k: self.interpolant(k).held_out_db)
        fit, hertz = self.interpolant(worst), worst * self.speed_of_sound / (2 * np.pi)
        said = (
            f"at {hertz:.5g} Hz, {self.table.name} predicts a row left out with an SDR of "
            f"{fit.held_out_db:z.1f} dB, where the free field has {fit.free_field_db:z.1f} dB"
        )

        # Say where the speed came from, and how well the table predicts itself.
        notes = []
        if self.speed_of_sound == self.table.speed_of_sound:
            notes.append(
                f"took the speed of sound, {self.speed_of_sound:.1f} m/s, from RoomTemperature "
                f"in {self.table.name}"
            )
        if fit.held_out_db >= _SPARSE_DB:
            return [], [*notes, said]
        advice = "measure at more places, or in a smaller region, or use a lower frequency"
        return [f"the table is too sparse or noisy: {said}; {advice}"], notes

    @property
    def own_speed_of_sound(self) -> float | None:
        return self.table.speed_of_sound

    def parameters(self) -> dict[str, Any]:
        return {"table": self.table.name, "places": len(self.table.positions)}

    def __str__(self) -> str:
        return f"transfer functions from {len(self.table.positions)} places"
