"""The whole field of impulse responses or of a recording, at points where no microphone stood."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.harmonics import sn3d
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.stft import Stft
from sfd_keras.models import directional
from sfd_keras.models.arrivals import Arrival
from sfd_keras.models.kernels import Kernel, best_kernel, spacing

#: A frame of the fixed kernels lasts so many crossings of the array, and one of the weighted kernel
#: so many of its neighbourhood.
_CROSSINGS, _LOCAL_CROSSINGS = 6, 4
#: The weighted kernel is given the first frames, as many as this much work allows.
_WORK, _LEFT_OUT = 6e7, 12
_FAR = 1e3


def _stft(metres: float, site: ArrayModel, rate: float, overlap: int = 4) -> Stft:
    from scipy.fft import next_fast_len

    hop = np.clip(metres / site.speed_of_sound * rate / overlap, 64 // overlap, 4096 // overlap)
    return Stft(
        overlap * next_fast_len(int(hop), real=True), rate, overlap=overlap, invertible=True
    )


def _spectra(stft: Stft, values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, ((0, 0), (1, 1)))  # the ends are held, and are to be silence
    return np.hstack(list(stft.forward([padded])))


def _samples(stft: Stft, spectra: np.ndarray, length: int) -> np.ndarray:
    return np.hstack(list(stft.inverse([spectra], length + 1)))[:, 1:]


def _octaves(count: int) -> list[slice]:
    """Half octaves of so many evenly spaced frequencies from 0 Hz on."""
    edges = np.unique([0, *np.ceil(count / 2 ** np.arange(0, 9, 0.5)).astype(int).clip(3)])
    return list(itertools.starmap(slice, itertools.pairwise(edges.tolist())))


@dataclass(frozen=True, eq=False)
class FixedKernels:
    """The best kernel in each half octave, as a filter from the microphones to any points."""

    site: ArrayModel
    stft: Stft
    kernels: tuple[Kernel, ...]

    @classmethod
    def fitted(
        cls, site: ArrayModel, rate: float, values: np.ndarray, sources: np.ndarray | None = None
    ) -> "FixedKernels":
        """To (M, N) samples, perhaps with (S, 3) point sources."""
        stft = _stft(
            max(_CROSSINGS * site.array.aperture, 4 if sources is not None else 0), site, rate
        )
        spectra, k = (
            _spectra(stft, values),
            site.wavenumbers(stft.frequencies.clip(stft.frequencies[1] / 4)),
        )
        return cls(
            site,
            stft,
            tuple(best_kernel(site, k[f], spectra[f], sources) for f in _octaves(len(k))),
        )

    def _bands(self) -> Iterator[tuple[Kernel, slice, np.ndarray]]:
        k = self.site.wavenumbers(self.stft.frequencies.clip(self.stft.frequencies[1] / 4))
        return ((kernel, f, k[f]) for kernel, f in zip(self.kernels, _octaves(len(k)), strict=True))

    def held_out(self, values: np.ndarray) -> np.ndarray:
        """(M, N) what the other microphones predict of each one's samples."""
        spectra = _spectra(self.stft, values)
        misses = np.concatenate([kernel.misses(k, spectra[f])[0] for kernel, f, k in self._bands()])
        return values - _samples(self.stft, misses, values.shape[1])

    def filtered(self, spectra: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(F, T, N) from (F, T, M)."""
        return np.concatenate(
            [kernel.field(k, spectra[f], points).astype("F") for kernel, f, k in self._bands()]
        )

    def at(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(N, samples) from (M, samples)."""
        return _samples(
            self.stft, self.filtered(_spectra(self.stft, values), points), values.shape[1]
        )

    def ambisonic(
        self, spectra: np.ndarray, point: np.ndarray, order: int, turn: np.ndarray
    ) -> np.ndarray:
        """(F, T, channels) AmbiX at a (3,) point, from the plane waves that the kernel implies."""
        site, parts = self.site, []
        rays = fibonacci_spiral(max(4 * (order + 1) ** 2, 3 * len(site.array), 300))
        gains, far = sn3d(rays @ turn, order), point + _FAR * rays
        for kernel, f, k in self._bands():
            for index, own in zip(range(f.start, f.stop), k[:, None], strict=True):
                waves = site.green(far, own)[0] * (4 * np.pi * _FAR * np.exp(1j * own * _FAR))
                gram = waves.T @ waves.conj() / len(rays)
                # Coincident channels predict nothing of each other, which is no sign of noise.
                ridge = max(kernel.ridge * (not site.propagation.is_coincident), 1e-3)
                gram += ridge * gram.diagonal().mean() * np.eye(len(gram))
                parts.append(
                    spectra[index] @ np.linalg.solve(gram.T, waves.conj().T @ gains) / len(rays)
                )
        return np.array(parts)


@dataclass(frozen=True, eq=False)
class ResponseField:
    """Point sources for the ``arrivals`` in (M, N) responses, and kernels for the rest.

    Each model predicts microphones left out, and the models are blended in each half octave with
    the weights that predict those best (stacking: Breiman, Machine Learning 24, 1996).
    """

    site: ArrayModel
    rate: float
    values: np.ndarray
    arrivals: tuple[Arrival, ...]

    @functools.cached_property
    def _taken(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Each arrival's signals, the residual, and the arrivals as the others predict them."""
        residual, predicted, signals = self.values.astype(float), np.zeros(self.values.shape), []
        for arrival in self.arrivals:
            own, others = arrival.take(self.site, self.rate, residual)
            arrival.gate(self.site, self.rate).add(predicted, others)
            signals.append(own)
        return signals, residual, predicted

    def lengthened_for(self, points: np.ndarray) -> "ResponseField":
        """Return the field with silence added, if its sound would reach (N, 3) points too late."""
        length = self.values.shape[1]
        missing = 0
        for arrival in self.arrivals:
            here = arrival.gate(self.site, self.rate).starts.max()
            there = arrival.gate(self.site, self.rate, points).starts.max()
            # An arrival that would be cut off keeps all that follows it at the microphones.
            if there > here and there + arrival.size > length:
                missing = max(missing, int(there - here))
        if not missing:
            return self
        return replace(self, values=np.pad(self.values, ((0, 0), (0, missing))))

    def sources_at(self, points: np.ndarray, gains: np.ndarray | None = None) -> np.ndarray:
        """(N, samples) of the arrivals alone, perhaps with (S, N) gains."""
        total, first = np.zeros((len(points), self.values.shape[1])), 0
        for arrival, signals in zip(self.arrivals, self._taken[0], strict=True):
            gate, count = arrival.gate(self.site, self.rate, points), len(arrival.positions)
            k = self.site.wavenumbers(gate.frequencies)
            green = self.site.green_at(arrival.positions, points, k)
            green = green if gains is None else green * gains[first : first + count]
            gate.add(total, (signals[:, None] @ green)[:, 0])
            first += count
        return total

    @functools.cached_property
    def _local(self) -> tuple[Stft, np.ndarray, int]:
        """The weighted kernel's frames, its wavenumbers, and how many samples it is given."""
        site, rows = self.site, directional.neighbours(self.site, self.site.array.centre)
        width = float(np.linalg.norm(np.ptp(site.microphones[rows], axis=0)))
        stft = _stft(_LOCAL_CROSSINGS * width, site, self.rate, 2)
        k = site.wavenumbers(stft.frequencies)
        k = k[k * width < 1.6 * directional.TUNING.widest]
        work = (len(k) + 280) * len(rows) ** 2 * (min(len(site.array), 64) + _LEFT_OUT)
        frames = int(_WORK / work) * (site.propagation.is_default and len(site.array) > 4)
        return stft, k, min(frames * stft.hop, self.values.shape[1]) * (frames > 3)

    def _weighted(
        self,
        values: np.ndarray,
        fixed: np.ndarray,
        groups: list[tuple[np.ndarray, np.ndarray]],
        points: np.ndarray,
    ) -> np.ndarray:
        """The ``fixed`` kernels' (N, samples), with the weighted one's in their first part.

        Each group is the indices of some points, and of the microphones that they are rebuilt from.
        """
        stft, k, length = self._local
        spectra, field = (_spectra(stft, each[:, : length + stft.size]) for each in (values, fixed))
        for columns, rows in groups:
            field[: len(k), :, columns] = directional.directional_field(
                self.site, rows, k, spectra[: len(k)], points[columns]
            )
        return np.hstack([_samples(stft, field, length), fixed[:, length:]])

    @functools.cached_property
    def _parts(self) -> list[tuple[np.ndarray, FixedKernels]]:
        """The responses and their residual, each with its kernels."""
        both = [self.values, self._taken[1]][: 1 + bool(self.arrivals)]
        return [(each, FixedKernels.fitted(self.site, self.rate, each)) for each in both]

    @functools.cached_property
    def _blend(self) -> tuple[np.ndarray, float]:
        """The (models, F) weights, and their SDR in dB at microphones that were left out."""
        from scipy.optimize import nnls

        site, rows = self.site, np.arange(len(self.values))
        if self._local[2]:
            rows = np.unique(np.linspace(0, len(rows) - 1, _LEFT_OUT + 2).round().astype(int)[1:-1])
        points, models = site.microphones[rows], []
        groups = [
            (np.array([n]), directional.neighbours(site, points[n], int(row)))
            for n, row in enumerate(rows)
        ]
        for (values, kernels), sources in zip(self._parts, (0, self._taken[2][rows]), strict=False):
            fixed = kernels.held_out(values)[rows]
            models.append(sources + fixed)
            if self._local[2]:
                models.append(sources + self._weighted(values, fixed, groups, points))
        misses = np.fft.rfft(np.array(models) - self.values[rows])
        weights = np.zeros((len(models), misses.shape[2]))
        for f in _octaves(misses.shape[2]):
            own = misses[..., f].reshape(len(models), -1)
            gram = (own.conj() @ own.T).real
            root = np.linalg.cholesky(
                gram / (gram.diagonal().min() + 1e-300) + 1e-6 * np.eye(len(gram))
            )
            share = nnls(np.vstack([root.T, np.ones(len(gram))]), np.eye(len(gram) + 1)[-1])[0]
            weights[:, f] = share[:, None] / share.sum()
        left = energy(np.einsum("nf,nmf->mf", weights, misses), None)
        return weights, float(
            10 * np.log10(energy(np.fft.rfft(self.values[rows]), None) / (left + 1e-300))
        )

    @property
    def held_out_db(self) -> float:
        """The SDR with which the whole field predicts microphones left out."""
        return self._blend[1]

    def at(self, points: np.ndarray) -> np.ndarray:
        """(N, samples) the whole field at (N, 3) points."""
        site, weights, total = self.site, iter(self._blend[0]), np.zeros(())
        hubs = site.microphones[:: (len(site.array) - 1) // 64 + 1]
        if site.array.dimensions == 1:  # a point between two microphones has as many on each side
            ordered = site.microphones[np.argsort(site.microphones @ site.array.axes[0])]
            hubs = (ordered[1:] + ordered[:-1]) / 2
        nearest = np.linalg.norm(points[:, None] - hubs, axis=2).argmin(axis=1)
        groups = [
            (np.flatnonzero(nearest == n), directional.neighbours(site, hubs[n]))
            for n in np.unique(nearest)
        ]
        for index, (values, kernels) in enumerate(self._parts):
            own = [next(weights) for _ in range(1 + bool(self._local[2]))]
            if np.any(own):
                fixed, sources = kernels.at(values, points), self.sources_at(points) if index else 0
                total = total + own[0] * np.fft.rfft(sources + fixed)
                if np.any(own[1:]):
                    total = total + own[1] * np.fft.rfft(
                        sources + self._weighted(values, fixed, groups, points)
                    )
        return np.fft.irfft(total, self.values.shape[1])

    def ambisonic(
        self, point: np.ndarray, order: int, turn: np.ndarray, whole: bool, observed: np.ndarray
    ) -> np.ndarray:
        """(channels, samples) AmbiX at a (3,) point, whose axes are the columns of ``turn``."""
        rays = np.vstack([np.zeros((0, 3)), *(each.positions for each in self.arrivals)]) - point
        gains = sn3d(rays @ turn, order) * observed[:, None]
        total = self.sources_at(np.tile(point, (gains.shape[1], 1)), gains)
        if whole:
            values, kernels = self._parts[-1]
            rest = kernels.ambisonic(_spectra(kernels.stft, values), point, order, turn)
            total += _samples(kernels.stft, rest, values.shape[1])
        return total


def far_points(site: ArrayModel, points: np.ndarray) -> int:
    """How many of (N, 3) points are farther from all microphones than a left-out one ever was."""
    if site.propagation.is_coincident:
        return int((np.linalg.norm(points, axis=1) > 0.05).sum())
    return int((spacing(points, site.microphones) > 1.5 * spacing(site.microphones).max()).sum())
