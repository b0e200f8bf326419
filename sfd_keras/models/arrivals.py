"""One arrival in impulse responses: point sources with short signals, cut out and put back.

An *arrival* is a direct sound or a reflection. Its *gate* is the short time window around it, which
opens at each microphone when the wavefront gets there.

In shapes, M counts microphones, N samples, F frequencies, S sources and P other points.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.models.least_squares import solve_amplitudes

#: The assumed duration of a loudspeaker's pulse, in s.
_PULSE_S = 4e-4
#: The lower limit on that duration, in samples.
_MIN_PULSE_SAMPLES = 5
#: A gate closes gradually, over this share of its length.
_CLOSING_SHARE = 0.3
#: The diagonal loading of GᴴG, relative to its trace, if an arrival has several sources.
_LOAD = 1e-3
#: The lower limit on 1 - leverage: the share of a microphone's error that stays in its residual.
_MIN_RESIDUAL_SHARE = 0.05


def pulse_samples(rate: float) -> int:
    """Return about how many samples a loudspeaker's pulse takes.

    Args:
        rate: The sample rate in Hz.
    """
    return max(round(_PULSE_S * rate), _MIN_PULSE_SAMPLES)


@dataclass(frozen=True, eq=False)
class Gate:
    """A tapered window that opens at a different sample in each response."""

    #: The sample at which the gate opens in each response, (M,).
    starts: np.ndarray
    #: The gate's length in samples.
    size: int
    #: The sample rate in Hz.
    rate: float

    @property
    def frequencies(self) -> np.ndarray:
        """The frequencies in Hz of a transform that is twice as long as the gate, (F,)."""
        return np.fft.rfftfreq(2 * self.size, 1 / self.rate)

    def _columns(self, offset: int, count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of ``count`` samples that begin ``offset`` after each start.

        Returns:
            The (M, count) indices, clipped to responses of that ``length``, and whether each lay
            inside the responses before it was clipped.
        """
        columns = self.starts[:, None] + offset + np.arange(count)
        is_inside = (columns >= 0) & (columns < length)
        return columns.clip(0, length - 1), is_inside

    def spectra(self, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return the (F, 1, M) spectra of what the gate lets through.

        Args:
            values: The responses, (M, N). The phases are counted from their first sample.
            frequencies: Any frequencies in Hz, (F,).
        """
        # The gate opens within one pulse, and closes more slowly.
        steps = np.arange(self.size)
        opening = (steps + 0.5) / pulse_samples(self.rate)
        closing = (steps[::-1] + 0.5) / (_CLOSING_SHARE * self.size)
        ramp = np.minimum(opening, closing).clip(0, 1)
        taper = np.sin(np.pi / 2 * ramp) ** 2
        columns, is_inside = self._columns(0, self.size, values.shape[1])
        gated = np.take_along_axis(values, columns, 1) * is_inside * taper

        # Transform each piece, and delay it to where its gate opened.
        exponents = -2j * np.pi * frequencies[:, None] / self.rate
        spectra = np.exp(exponents * steps) @ gated.T * np.exp(exponents * self.starts)
        return spectra[:, None]

    def add(self, values: np.ndarray, spectra: np.ndarray) -> None:
        """Add a sound to responses in place, in twice the gate's length around the gate.

        Args:
            values: The responses, (M, N), which are changed.
            spectra: The sound at the gate's own ``frequencies``, (F, M). Its phases are counted
                from the responses' first sample.
        """
        # Advance each spectrum, so that its transform begins half a gate before the gate opens.
        offset = -(self.size // 2)
        exponents = 2j * np.pi * np.outer(self.frequencies / self.rate, self.starts + offset)
        advanced = spectra * np.exp(exponents)
        pieces = np.fft.irfft(advanced.T, 2 * self.size)

        columns, is_inside = self._columns(offset, 2 * self.size, values.shape[1])
        rows = np.arange(len(pieces))[:, None]
        np.add.at(values, (rows, columns), pieces * is_inside)


@dataclass(frozen=True, eq=False)
class Arrival:
    """Sources whose sounds reach the array together."""

    #: The sources' positions in m, (S, 3).
    positions: np.ndarray
    #: The sample at which the gate opens at the array's centre.
    start: float
    #: The gate's length in samples.
    size: int

    def gate(self, site: ArrayModel, rate: float, points: np.ndarray | None = None) -> Gate:
        """Return the arrival's gate, which follows the first source's wavefront.

        Args:
            site: The array and its propagation.
            rate: The sample rate in Hz.
            points: Where the sound is received, in m, (P, 3). By default it is at the microphones.
        """
        if points is None:
            points = site.microphones
        receivers = np.vstack([site.array.centre, points])
        paths = site.propagation.paths(self.positions[:1], receivers)[0]
        samples_after_centre = (paths[1:] - paths[0]) / site.speed_of_sound * rate
        starts = np.rint(self.start + samples_after_centre).astype(int)
        return Gate(starts, self.size, rate)

    def subtract(
        self, site: ArrayModel, rate: float, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit the sources' signals within the gate, and subtract their sound from the responses.

        Args:
            site: The array and its propagation, with the patterns of any directional sources.
            rate: The sample rate in Hz.
            values: The responses, (M, N), which are changed in place.

        Returns:
            The (F, S) spectra of the sources' signals, and the (F, M) spectrum that the other
            microphones predict at each microphone. Both are at the gate's frequencies.
        """
        gate = self.gate(site, rate)
        wavenumbers = site.wavenumbers(gate.frequencies)
        green = site.green(self.positions, wavenumbers)
        data = gate.spectra(values, gate.frequencies)

        # Solve for the signals by least squares. A lone source needs no load.
        gram = green.conj() @ green.mT
        source_count = len(gram[0])
        trace = gram.trace(0, 1, 2)[:, None, None].real
        load = _LOAD * trace * np.eye(source_count) * (source_count > 1)
        unmixing = np.linalg.solve(gram + load, green.conj())
        signals = (unmixing @ data.mT).mT
        fitted = (signals @ green)[:, 0]
        gate.add(values, -fitted)

        # A microphone's leverage is the weight of its own sample in the value fitted there.
        # Directional sources' patterns were fitted to these data too, so all of their spherical
        # waves count.
        if site.orders(self.positions).any():
            waves = site.waves_at(self.positions, site.microphones, wavenumbers)
            leverage = energy(np.linalg.qr(waves.mT).Q)
        else:
            leverage = (unmixing * green).real.sum(axis=1)

        # The leverage turns the residual into the error of a fit without that microphone.
        measured = data[:, 0]
        held_out_error = (measured - fitted) / np.maximum(1 - leverage, _MIN_RESIDUAL_SHARE)
        return signals[:, 0], measured - held_out_error

    def explained(self, site: ArrayModel, data: np.ndarray, k: np.ndarray) -> float:
        """Return the share of some spectra's energy that the arrival's sources account for.

        Args:
            site: The array and its propagation.
            data: The spectra within a gate, (F, 1, M).
            k: Their wavenumbers in rad/m, (F,).
        """
        _, residual = solve_amplitudes(site.green(self.positions, k), data)
        residual_energy = np.sum(np.abs(residual) ** 2)
        total_energy = np.sum(np.abs(data) ** 2)
        return float(1 - residual_energy / (total_energy + 1e-300))
