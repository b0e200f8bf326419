"""One arrival in impulse responses: a point source with a short signal, cut out and put back."""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.models.least_squares import solve_amplitudes


def pulse_samples(rate: float) -> int:
    """About how many samples a loudspeaker's pulse takes."""
    return max(round(4e-4 * rate), 5)


@dataclass(frozen=True, eq=False)
class Gate:
    """A tapered window of ``size`` samples that starts at each of the (M,) ``starts``."""

    starts: np.ndarray
    size: int
    rate: float  #: in Hz

    @property
    def frequencies(self) -> np.ndarray:
        """(F,) in Hz, of a transform twice as long."""
        return np.fft.rfftfreq(2 * self.size, 1 / self.rate)

    def _columns(self, first: int, count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
        columns = self.starts[:, None] + first + np.arange(count)
        return columns.clip(0, length - 1), (columns >= 0) & (columns < length)

    def spectra(self, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(F, 1, M) of (M, N) responses, with their phases from the responses' start."""
        columns, inside = self._columns(0, self.size, values.shape[1])
        steps = np.arange(self.size)
        ramp = np.minimum(
            (steps + 0.5) / pulse_samples(self.rate), (steps[::-1] + 0.5) / (0.3 * self.size)
        )
        rows = (
            np.take_along_axis(values, columns, 1)
            * inside
            * np.sin(np.pi / 2 * ramp.clip(0, 1)) ** 2
        )
        turns = -2j * np.pi * frequencies[:, None] / self.rate
        return (np.exp(turns * steps) @ rows.T * np.exp(turns * self.starts))[:, None]

    def add(self, values: np.ndarray, spectra: np.ndarray) -> None:
        """Add (F, M) spectra at its own ``frequencies`` to (M, N) responses."""
        first = -(self.size // 2)
        turns = 2j * np.pi * np.outer(self.frequencies / self.rate, self.starts + first)
        rows = np.fft.irfft((spectra * np.exp(turns)).T, 2 * self.size)
        columns, inside = self._columns(first, 2 * self.size, values.shape[1])
        np.add.at(values, (np.arange(len(rows))[:, None], columns), rows * inside)


@dataclass(frozen=True, eq=False)
class Arrival:
    """Sources that reach the array together."""

    positions: np.ndarray  #: (S, 3) in m
    start: float  #: the sample at which the gate opens, at the array's centre
    size: int  #: the gate's, in samples

    def gate(self, site: ArrayModel, rate: float, points: np.ndarray | None = None) -> Gate:
        """At (N, 3) points, by default the microphones. It follows the first source's wavefront."""
        receivers = np.vstack([site.array.centre, site.microphones if points is None else points])
        paths = site.propagation.paths(self.positions[:1], receivers)[0]
        late = (paths[1:] - paths[0]) / site.speed_of_sound * rate
        return Gate(np.rint(self.start + late).astype(int), self.size, rate)

    def take(
        self, site: ArrayModel, rate: float, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Subtract it from (M, N) responses. Returns its (F, S) signals, and the (F, M) spectra
        that the other microphones predict at each."""
        gate = self.gate(site, rate)
        green = site.green(self.positions, site.wavenumbers(gate.frequencies))
        data = gate.spectra(values, gate.frequencies)
        gram = green.conj() @ green.mT
        load = (
            1e-3
            * gram.trace(0, 1, 2)[:, None, None].real
            * np.eye(len(gram[0]))
            * (len(gram[0]) > 1)
        )
        unmix = np.linalg.solve(gram + load, green.conj())
        signals = (unmix @ data.mT).mT
        fitted, leverage = (signals @ green)[:, 0], (unmix * green).real.sum(axis=1)
        if site.orders(self.positions).any():  # the patterns were fitted to these data too
            waves = site.waves_at(
                self.positions, site.microphones, site.wavenumbers(gate.frequencies)
            )
            leverage = energy(np.linalg.qr(waves.mT)[0])
        gate.add(values, -fitted)
        return signals[:, 0], data[:, 0] - (data[:, 0] - fitted) / np.maximum(1 - leverage, 0.05)

    def explained(self, site: ArrayModel, data: np.ndarray, k: np.ndarray) -> float:
        """The share of (F, 1, M) spectra that it accounts for."""
        residual = solve_amplitudes(site.green(self.positions, k), data)[1]
        return float(1 - np.sum(np.abs(residual) ** 2) / (np.sum(np.abs(data) ** 2) + 1e-300))
