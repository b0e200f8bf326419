"""Interpolating transfer functions that were measured or computed from many source positions.

A *table* holds the transfer functions. Each of its *rows* is for one source position, or *place*,
and has a value for each microphone. A row's *gain* is its unknown complex scale, as from the
loudspeaker that was used.

Without its direct sound, a transfer function is a source-free field in the source's position. So
kernel ridge regression with sin(kd) / kd interpolates it (Ueno et al., IWAENC 2018). That kernel
is the mean of plane waves from all directions, and a finite set of plane waves is fitted instead.
The *ridge* is the Tikhonov regulariser on the waves' coefficients. It is chosen by leave-one-out
cross-validation, whose accuracy is given as a signal-to-distortion ratio (SDR).

In shapes, N counts the table's places, M microphones, F frequencies and U plane waves.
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

_FREE_FIELD = FreeField()
#: The ridges that are tried, from 1e-8 to 1e3 in half decades. The kernel's diagonal is 1.
_RIDGES = 10 ** np.arange(-8.0, 3.1, 0.5)
#: The margin in the number of plane waves, which is 2 (kR + this margin)². A field within a radius
#: R has about (kR)² modes.
_EXTRA_DEGREES = 5
#: The limit on the number of plane waves that are fitted at one frequency.
_MOST_WAVES = 2500
#: The number of iterations in which each row's own gain is estimated.
_GAIN_ROUNDS = 8
#: The exponent on each iteration's correction of a gain. Being below 1, it damps the iteration.
_GAIN_DAMPING = 0.7
#: The relative tolerance within which a frequency counts as one of the table's.
_SAME_FREQUENCY_SHARE = 2e-3
#: The tolerance within which a receiver is a table's microphone, as a share of the array's width.
_SAME_PLACE_SHARE = 2e-3
#: The threshold on the leave-one-out SDR, in dB, below which the user is warned of a sparse table.
_SPARSE_DB = 10.0
#: One row in this many is held out of training and of the fit, as a test set.
_HELD_OUT_ONE_IN = 10
#: The limit on the number of values, places times plane waves, that are in memory at a time.
_BLOCK_VALUES = 2**19
#: The number of hexadecimal digits that are kept of a table's hash.
_DIGEST_DIGITS = 16


class Interpolant(NamedTuple):
    """The fit to a table at one frequency: G = the free field + Σᵤ exp(j κᵤ·(r - centre)) cᵤ."""

    wavevectors: np.ndarray  #: The plane waves' κ in rad/m, (U, 3).
    coefficients: np.ndarray  #: Their complex c at each microphone in 1/m, (U, M).
    held_out_db: float  #: The SDR in dB with which a row is predicted from the others.
    free_field_db: float  #: The SDR in dB with which the free field alone predicts a row.
    #: The mean square of the plane waves' sum over the table's places, in 1/m², (M,).
    reflected_power: np.ndarray


class _CrossValidation(NamedTuple):
    """How well the best ridge predicts each row of a table from the other rows."""

    rows: np.ndarray  #: The rows in 1/m, after division by their gains, (N, M).
    ridge_index: int  #: The best ridge's index in ``_RIDGES``.
    errors: np.ndarray  #: Each row less its prediction, in 1/m, (N, M).

    def sdr_db(self) -> float:
        """Return the predictions' SDR over all rows, in dB."""
        return _sdr_db(self.rows, self.errors)


def _sdr_db(rows: np.ndarray, errors: np.ndarray) -> float:
    """Return the energy of (N, M) rows over that of their (N, M) errors, in dB."""
    # The addends prevent a division by zero, and the logarithm of zero.
    ratio = energy(rows, None) / (energy(errors, None) + 1e-300)
    return float(10 * np.log10(ratio + 1e-300))


def _gains(model: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the (N, 1) complex factors that best scale an (N, M) model to each of (N, M) rows."""
    # The addend keeps a factor from being zero, since the rows are divided by their factors.
    gains = np.vecdot(model, rows) / energy(model) + 1e-300
    return gains[:, None]


class _RidgeRegression:
    """The regression of a table's reflections on plane waves, for all of ``_RIDGES`` at once.

    One singular value decomposition of the waves serves every ridge and every scaling of the rows.
    A *mode* is one of its left singular vectors.

    Args:
        waves: The plane waves' values at the table's places, over √U, (N, U).
        direct: The free field from each place to each microphone in 1/m, (N, M).
    """

    def __init__(self, waves: np.ndarray, direct: np.ndarray) -> None:
        self.direct = direct
        self.modes, self.singular_values, self.right_vectors = np.linalg.svd(
            waves, full_matrices=False
        )

        # The Tikhonov filter factor of each ridge on each mode, (ridges, modes).
        self.shrinkages = self.singular_values**2 / (self.singular_values**2 + _RIDGES[:, None])

        # A row's leverage is its weight in its own fitted value, (ridges, N). The row's
        # leave-one-out error is its residual over (1 - leverage), so no fit has to be repeated.
        # The floor prevents a division by zero where a row is fitted exactly.
        leverages = self.shrinkages @ (np.abs(self.modes) ** 2).T
        self.residual_shares = np.maximum(1 - leverages, 1e-12)[..., None]

    def cross_validate(self, rows: np.ndarray) -> _CrossValidation:
        """Return the ridge that best predicts each of (N, M) rows from the others, with its errors.

        Args:
            rows: The table's rows in 1/m, after division by their gains, (N, M).
        """
        reflections = rows - self.direct
        mode_amplitudes = self.modes.conj().T @ reflections

        def with_ridge(index: int) -> _CrossValidation:
            """Return the rows' leave-one-out errors for the ridge with this index."""
            fitted = self.modes @ (self.shrinkages[index][:, None] * mode_amplitudes)
            errors = (reflections - fitted) / self.residual_shares[index]
            return _CrossValidation(rows, index, errors)

        # Each row's error counts relative to the row, so that the loud rows do not decide alone.
        weights = 1 / np.sqrt(energy(rows))[:, None]
        trials = map(with_ridge, range(len(_RIDGES)))
        return min(trials, key=lambda trial: energy(trial.errors * weights, None))

    def solve(self, rows: np.ndarray, ridge_index: int) -> np.ndarray:
        """Return the (U, M) weights on the waves that fit the reflections in (N, M) rows."""
        inverses = self.singular_values / (self.singular_values**2 + _RIDGES[ridge_index])
        amplitudes = inverses[:, None] * (self.modes.conj().T @ (rows - self.direct))
        return self.right_vectors.conj().T @ amplitudes


def _without_gains(rows: np.ndarray, regression: _RidgeRegression) -> _CrossValidation:
    """Return (N, M) rows divided by their estimated gains, with the ridge that suits them best."""
    direct = regression.direct

    # The rows may share one gain, as computed rows do. It is fitted to all the direct sound.
    with_shared_gain = rows / _gains(direct.reshape(1, -1), rows.reshape(1, -1))

    # Or each row may have its own gain. It is first estimated from the direct sound, and then
    # from the row's leave-one-out prediction.
    with_row_gains = rows / _gains(direct, rows)
    for _ in range(_GAIN_ROUNDS):
        predicted = with_row_gains - regression.cross_validate(with_row_gains).errors
        with_row_gains = with_row_gains / _gains(predicted, with_row_gains) ** _GAIN_DAMPING

    # Keep whichever scaling lets the rows predict each other better.
    trials = [regression.cross_validate(scaled) for scaled in (with_shared_gain, with_row_gains)]
    return max(trials, key=_CrossValidation.sdr_db)


def _interpolant(rows: np.ndarray, places: np.ndarray, direct: np.ndarray, k: float) -> Interpolant:
    """Return the plane waves that interpolate a table at one frequency.

    Args:
        rows: The transfer functions, with unknown gains, (N, M).
        places: Their sources' places in m from the table's centre, (N, 3).
        direct: The free field from each place to each microphone in 1/m, (N, M).
        k: The wavenumber in rad/m.
    """
    # Spread enough plane waves over all directions for the size of the table in wavelengths.
    largest_kr = k * np.linalg.norm(places, axis=1).max()
    wave_count = int(min(2 * (largest_kr + _EXTRA_DEGREES) ** 2, _MOST_WAVES))
    wavevectors = k * fibonacci_spiral(wave_count)
    normalisation = np.sqrt(len(wavevectors))
    waves = np.exp(1j * places @ wavevectors.T) / normalisation

    # Choose the gains and the ridge, and then fit all the rows with them.
    regression = _RidgeRegression(waves, direct)
    best = _without_gains(rows, regression)
    coefficients = regression.solve(best.rows, best.ridge_index) / normalisation

    # Note how the free field alone would do, and how strong the reflections are.
    free_field_errors = best.rows - _gains(direct, best.rows) * direct
    reflections = normalisation * waves @ coefficients
    return Interpolant(
        wavevectors,
        coefficients,
        held_out_db=best.sdr_db(),
        free_field_db=_sdr_db(best.rows, free_field_errors),
        reflected_power=np.mean(np.abs(reflections) ** 2, axis=0),
    )


def _sum_of_waves(places: np.ndarray, wavevectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Σᵤ exp(j κᵤ·r) wᵤ in the precision of the weights, as (..., sums).

    Args:
        places: The places r in m from the table's centre, (..., 3).
        wavevectors: The wavevectors κ in rad/m, (U, 3).
        weights: The complex weights w, with a column for each sum, (U, sums).
    """
    precision = weights.real.dtype
    flat_places = places.reshape(-1, 3).astype(precision)
    wavevector_columns = wavevectors.T.astype(precision)
    sums = np.empty((len(flat_places), weights.shape[1]), weights.dtype)
    block_size = _BLOCK_VALUES // len(wavevectors)
    for first in range(0, len(flat_places), block_size):
        block = slice(first, first + block_size)
        phases = flat_places[block] @ wavevector_columns

        # A real cosine and sine are many times faster than the complex exponential.
        waves = np.empty(phases.shape, weights.dtype)
        waves.real = np.cos(phases)
        waves.imag = np.sin(phases)
        sums[block] = waves @ weights
    return sums.reshape(*places.shape[:-1], weights.shape[1])


@dataclass(frozen=True, eq=False)
class TransferTable:
    """Transfer functions at F frequencies from N places to M microphones, on any scale."""

    name: str  #: The name of its file, for messages.
    frequencies: np.ndarray  #: The frequencies in Hz, (F,).
    positions: np.ndarray  #: The sources' places in m, (N, 3).
    microphones: np.ndarray  #: The microphones' positions in m, (M, 3).
    values: np.ndarray  #: The complex transfer functions, (F, N, M).
    speed_of_sound: float | None = None  #: The speed of sound in m/s, if the file states it.
    whole: "TransferTable | None" = None  #: The full table, if this is one of its ``parts``.

    @property
    def centre(self) -> np.ndarray:
        """The centre of the places' bounding box, in m, (3,)."""
        return np.asarray((self.positions.min(axis=0) + self.positions.max(axis=0)) / 2)

    @functools.cached_property
    def parts(self) -> tuple["TransferTable", "TransferTable"]:
        """A table of the rows to train on or to fit, and one of the tenth that is held out."""
        # The number of rows is the seed, so that a table is always split in the same way.
        row_count = len(self.positions)
        shuffled = np.random.default_rng(row_count).permutation(row_count)
        held_out_count = max(len(shuffled) // _HELD_OUT_ONE_IN, 1)
        held_out, kept = np.split(shuffled, [held_out_count])
        return self._part(np.sort(kept)), self._part(np.sort(held_out))

    def _part(self, rows: np.ndarray) -> "TransferTable":
        """Return the table of the rows with these indices."""
        positions = self.positions[rows]
        return replace(self, positions=positions, values=self.values[:, rows], whole=self)

    def frequency_index(self, hertz: float) -> int:
        """Return the index of a frequency in ``frequencies``.

        Args:
            hertz: The frequency in Hz. If the table lacks it, ``InputError`` is raised.
        """
        index = int(np.abs(self.frequencies - hertz).argmin())
        if abs(self.frequencies[index] - hertz) > _SAME_FREQUENCY_SHARE * hertz:
            raise InputError(
                f"{self.name} has no transfer functions at {hertz:.5g} Hz; give --freq "
                f"{self.frequencies[index]:.6g}, which is its nearest, or a table at that frequency"
            )
        return index

    def columns_of(self, receivers: np.ndarray) -> np.ndarray:
        """Return the index of the microphone at each receiver, or -1 where there is none.

        Args:
            receivers: Positions in m, (receivers, 3).
        """
        _, distances = offsets(receivers, self.microphones)
        array_width = np.ptp(self.microphones, axis=0).max()
        is_microphone = distances.min(axis=1) <= _SAME_PLACE_SHARE * array_width
        return np.where(is_microphone, distances.argmin(axis=1), -1)


@functools.lru_cache(maxsize=64)
def _cached_interpolant(table: TransferTable, index: int, speed_of_sound: float) -> Interpolant:
    """Return the fit to a table at the frequency with that index, for a speed of sound in m/s."""
    k = 2 * np.pi * table.frequencies[index] / speed_of_sound
    direct = _FREE_FIELD.green(table.positions, table.microphones, np.array([k]))[0]
    return _interpolant(table.values[index], table.positions - table.centre, direct, k)


@dataclass(frozen=True)
class Tabulated(Propagation):
    """The propagation that a table of transfer functions describes, for a source at any position.

    It follows the table if all the receivers of a call are the table's microphones. Otherwise it is
    the free field.
    """

    #: The transfer functions that are interpolated.
    table: TransferTable = field(repr=False)
    #: The speed of sound in m/s. It is 0 until ``placed`` sets it.
    speed_of_sound: float = 0.0
    #: One of the table's wavenumbers in rad/m. It is None until ``fingerprinted`` sets it.
    known_wavenumber: float | None = None

    name = "transfer"
    is_smooth = True
    has_any_frequency = False

    def interpolant(self, k: float) -> Interpolant:
        """Return the fit to the table at one wavenumber, which is cached.

        Args:
            k: The wavenumber in rad/m. If the table lacks its frequency, ``InputError`` is raised.
        """
        hertz = k * self.speed_of_sound / (2 * np.pi)
        return _cached_interpolant(
            self.table, self.table.frequency_index(hertz), self.speed_of_sound
        )

    def _plane_waves(self, receivers: np.ndarray, k: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the (U, 3) wavevectors, and the (U, M) coefficients at (M, 3) microphones."""
        fit = self.interpolant(k)
        return fit.wavevectors, fit.coefficients[:, self.table.columns_of(receivers)]

    def _are_microphones(self, receivers: np.ndarray) -> bool:
        """Return whether all receivers are the table's microphones.

        If any is not, all of them get the free field, even those that happen to be at a microphone.
        """
        return bool((self.table.columns_of(receivers) >= 0).all())

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        green = _FREE_FIELD.green(sources, receivers, wavenumbers, dtype)
        if not self._are_microphones(receivers):
            return green

        # Add the reflections to the direct sound.
        places = sources - self.table.centre
        for index, k in enumerate(wavenumbers):
            wavevectors, coefficients = self._plane_waves(receivers, k)
            weights: np.ndarray = coefficients.astype(dtype)
            green[..., index, :, :] += _sum_of_waves(places, wavevectors, weights)
        return green

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        green, jacobian = _FREE_FIELD.green_and_jacobian(sources, receivers, wavenumbers)
        if not self._are_microphones(receivers):
            return green, jacobian

        places = sources - self.table.centre
        for index, k in enumerate(wavenumbers):
            # A wave's gradient is the wave times jκ, so one sum gives G and its three derivatives.
            # The weights are (U, 4, M), flattened to (U, 4M).
            wavevectors, coefficients = self._plane_waves(receivers, k)
            factors = np.column_stack([np.ones(len(wavevectors)), 1j * wavevectors])
            weights = (factors[:, :, None] * coefficients[:, None]).reshape(len(factors), -1)
            sums = _sum_of_waves(places, wavevectors, weights)
            sums = sums.reshape(*places.shape[:-1], 4, len(receivers))
            green[..., index, :, :] += sums[..., 0, :]
            jacobian[..., index, :, :, :] += sums[..., 1:, :]
        return green, jacobian

    def on_average(self, receivers: np.ndarray, k: float) -> tuple[Propagation, float]:
        if not self._are_microphones(receivers):
            return _FREE_FIELD, 0.0
        power = self.interpolant(k).reflected_power[self.table.columns_of(receivers)]
        return _FREE_FIELD, float(power.sum())

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        is_missing = self.table.columns_of(array.positions) < 0
        if is_missing.any():
            first_missing = array.positions[is_missing.argmax()]
            place = ", ".join(f"{coordinate:.3g}" for coordinate in first_missing)
            raise InputError(
                f"{self.table.name} is for another array: it has no microphone at ({place}) m; "
                "give the table's own geometry as --mics, or a table for this one"
            )
        return replace(self, speed_of_sound=speed_of_sound)

    def fingerprinted(self, wavenumbers: np.ndarray) -> Self:
        # Fit each frequency in advance, which refuses any that the table lacks.
        for k in wavenumbers:
            self.interpolant(k)
        return replace(self, known_wavenumber=float(wavenumbers[0]))

    def default_region(self, array: Array) -> Region:
        """Return the ball or the box that encloses the table's places, whichever is smaller."""
        places = self.table.positions
        radius = float(np.linalg.norm(places - self.table.centre, axis=1).max())
        ball_volume = 4 / 3 * np.pi * radius**3
        box_volume = np.ptp(places, axis=0).prod()
        if ball_volume < box_volume:
            return Ball(tuple(self.table.centre), radius)
        return Box(tuple(places.min(axis=0)), tuple(places.max(axis=0)))

    def digest(self, hertz: float) -> str:
        # A part has the digest of its full table, so a model trained on the part matches the table.
        table = self.table.whole or self.table
        values = table.values[table.frequency_index(hertz)].astype(np.complex64)
        positions = table.positions.astype(np.float32)
        hashed = hashlib.sha256(values.tobytes() + positions.tobytes())
        return hashed.hexdigest()[:_DIGEST_DIGITS]

    def remarks(self, wavenumbers: np.ndarray) -> tuple[list[str], list[str]]:
        # The table is judged at the frequency with the lowest leave-one-out SDR.
        worst_wavenumber = min(wavenumbers, key=lambda k: self.interpolant(k).held_out_db)
        fit = self.interpolant(worst_wavenumber)
        hertz = worst_wavenumber * self.speed_of_sound / (2 * np.pi)
        accuracy = (
            f"at {hertz:.5g} Hz, {self.table.name} predicts a row left out with an SDR of "
            f"{fit.held_out_db:z.1f} dB, where the free field has {fit.free_field_db:z.1f} dB"
        )

        # Say where the speed of sound came from, if it is the table's.
        notes = []
        if self.speed_of_sound == self.table.speed_of_sound:
            notes.append(
                f"took the speed of sound, {self.speed_of_sound:.1f} m/s, from RoomTemperature "
                f"in {self.table.name}"
            )

        # The accuracy is a note if it is good enough, and otherwise a warning.
        if fit.held_out_db >= _SPARSE_DB:
            return [], [*notes, accuracy]
        advice = "measure at more places, or in a smaller region, or use a lower frequency"
        return [f"the table is too sparse or noisy: {accuracy}; {advice}"], notes

    @property
    def own_speed_of_sound(self) -> float | None:
        return self.table.speed_of_sound

    def parameters(self) -> dict[str, Any]:
        return {"table": self.table.name, "places": len(self.table.positions)}

    def __str__(self) -> str:
        return f"transfer functions from {len(self.table.positions)} places"
