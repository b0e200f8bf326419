"""Least squares for directional sources: p = Σₛ Σₗ aₛₗ Wₗ(rₛ), with the weights a solved for.

A source of order n at rₛ is a sum of (n + 1)² outgoing spherical *waves* W, of which the first is
its monopole. The fit gives each bin and column (a snapshot or scaled eigenvector) weights of its
own. A source's directivity *pattern* is then the principal component of its weights over the
columns, so that two incoherent sources are not taken for one.

Shapes are for one scene. F counts frequency bins, K columns, M microphones, S sources, and L the
waves of all sources together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sfd_keras.acoustics import multipoles
from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.multipoles import Pattern, Patterns
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.likelihood import Linearization

#: The diagonal loading of a higher-order wave, relative to the energy of its source's monopole. It
#: bounds the parts of a pattern that the array cannot observe.
_LOAD = 1e-4
#: The monopole itself gets only this share of that load.
_MONOPOLE_LOAD_SHARE = 1e-6
#: The lower limit on 1 - leverage. Below it, a microphone alone determines some wave's weight.
_MIN_RESIDUAL_SHARE = 0.02
#: A regulariser: a microphone's error is divided by its own energy plus this many times the mean
#: microphone's.
_MEAN_ENERGY_WEIGHT = 2

T = TypeVar("T")


class _PrincipalComponent(NamedTuple):
    """One source's weights, as a single signal times a single pattern in each bin."""

    #: The signal, at unit length, (F, K, 1).
    signal: np.ndarray
    #: The weight of each of the source's own waves, (F, 1, waves).
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class MultipoleModel:
    """A single scene's ``Likelihood`` for sources of given orders."""

    #: The problem that contains the scene.
    problem: Problem
    #: Each source's multipole order. A monopole's is 0.
    orders: tuple[int, ...]

    @property
    def site(self) -> ArrayModel:
        """The array, and the region that contains the sources."""
        return self.problem.site

    @property
    def starts(self) -> np.ndarray:
        """The index of each source's first wave among the L waves, (S,)."""
        wave_counts = [(order + 1) ** 2 for order in self.orders]
        return np.cumsum([0, *wave_counts[:-1]])

    def _for_each_source(self, evaluate: Callable[..., T], positions: np.ndarray) -> list[T]:
        """Return ``multipoles.waves``, or a function like it, for each of (S, 3) sources."""
        site = self.site
        k = self.problem.wavenumbers
        return [
            evaluate(site.propagation, centre, site.microphones, k, order)
            for centre, order in zip(positions[:, None], self.orders, strict=True)
        ]

    def waves(self, positions: np.ndarray) -> np.ndarray:
        """Return all the sources' whitened waves at the microphones, (F, L, M).

        Args:
            positions: The sources' centres in m, (S, 3).
        """
        waves_by_source = self._for_each_source(multipoles.waves, positions)
        waves = np.concatenate(waves_by_source, axis=2)[:, 0]
        return self.problem.background.whiten(waves)

    def _unmixing(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (F, L, M) matrices that turn data into weights, and the (F, L) loads."""
        wave_count = waves.shape[1]
        waves_per_source = np.diff([*self.starts, wave_count])
        monopole_energies = energy(waves[:, self.starts])
        load = _LOAD * np.repeat(monopole_energies, waves_per_source, axis=1)
        load[:, self.starts] *= _MONOPOLE_LOAD_SHARE
        gram = waves.conj() @ waves.mT + (load + 1e-300)[..., None] * np.eye(wave_count)
        return np.linalg.solve(gram, waves.conj()), load

    def weights(self, waves: np.ndarray) -> np.ndarray:
        """Return the complex weights of the waves that fit each column best, (F, K, L).

        Args:
            waves: The whitened waves, from ``waves``, (F, L, M).
        """
        unmixing, _ = self._unmixing(waves)
        return self.problem.data[0] @ unmixing.mT

    def _principal(self, weights: np.ndarray, waves: np.ndarray) -> list[_PrincipalComponent]:
        """Return each source's principal component of (F, K, L) weights of (F, L, M) waves."""
        components = []
        for rows in np.split(np.arange(waves.shape[1]), self.starts[1:]):
            # A monopole has one signal anyway. A multipole keeps the strongest signal at the array.
            if len(rows) == 1:
                signal = unit(weights[..., rows[0]])[..., None]
            else:
                received = weights[..., rows] @ waves[:, rows]
                _, vectors = np.linalg.eigh(received @ received.conj().mT)
                signal = vectors[..., -1:]
            components.append(_PrincipalComponent(signal, signal.conj().mT @ weights[..., rows]))
        return components

    def held_out(self, waves: np.ndarray) -> float:
        """Return the share of the energy that the fit fails to predict at microphones left out.

        This is the PRESS statistic (Allen, Technometrics 16, 1974), which leaves out each in turn.
        In the share, loud microphones count less than their energy.

        Args:
            waves: The whitened waves, from ``waves``, (F, L, M).
        """
        # Fit the data, with one pattern for each source in each bin.
        unmixing, _ = self._unmixing(waves)
        data = self.problem.data[0]
        weights = data @ unmixing.mT
        if data.shape[1] > 1 and any(self.orders):
            components = self._principal(weights, waves)
            weights = np.concatenate([part.signal * part.weights for part in components], axis=2)
        residual = data - weights @ waves

        # A microphone's leverage turns its residual into the error of a fit without it. A
        # microphone with a leverage of nearly 1 cannot be predicted, so all of its data count as
        # error.
        leverage = (unmixing * waves).real.sum(axis=1)
        residual_share = (1 - leverage)[:, None]
        errors = residual / np.maximum(residual_share, _MIN_RESIDUAL_SHARE)
        errors = np.where(residual_share > _MIN_RESIDUAL_SHARE, errors, data)

        # Loud microphones get less weight, since model error grows with the level.
        error_energy = energy(errors, (0, 1))
        data_energy = energy(data, (0, 1))
        scale = data_energy + _MEAN_ENERGY_WEIGHT * data_energy.mean()
        return float((error_energy / scale).sum() / (data_energy / scale).sum())

    def received(self, waves: np.ndarray) -> np.ndarray:
        """Return each source's part of the whitened data, (S, F, K, M).

        Args:
            waves: The whitened waves, from ``waves``, (F, L, M).
        """
        by_wave = self.weights(waves)[..., None] * waves[:, None]
        by_source = np.add.reduceat(by_wave, self.starts, axis=2)
        return np.moveaxis(by_source, 2, 0)

    def _field_slopes(self, weights: np.ndarray, wave_slopes: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the fitted field's whitened derivatives by the centres, (F, K·3S, M).

        Args:
            weights: The waves' weights, (F, K, L), which are held fixed.
            wave_slopes: Each source's derivatives of its own waves, (F, 1, waves, 3, M).
        """
        weights_by_source = np.split(weights, self.starts[1:], axis=2)
        field_slopes = []
        for source_weights, slopes in zip(weights_by_source, wave_slopes, strict=True):
            bin_count, _, wave_count = slopes.shape[:3]
            field_slopes.append(source_weights @ slopes.reshape(bin_count, wave_count, -1))
        stacked = np.concatenate(field_slopes, axis=2)
        rows = stacked.reshape(len(weights), -1, self.problem.channels)
        return self.problem.background.whiten(rows)

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """Return the cost with its gradient and Hessian, by Kaufman's variable projection.

        Args:
            positions: The sources' centres in m, (1, S, 3).
            state: It is ignored, since this model keeps nothing from one call to the next.
        """
        data = self.problem.data[0]
        bin_count, column_count, microphone_count = data.shape
        by_source = self._for_each_source(multipoles.waves_and_jacobian, positions[0])
        waves_by_source, wave_slopes = zip(*by_source, strict=True)
        waves = self.problem.background.whiten(np.concatenate(waves_by_source, axis=2)[:, 0])

        # The cost is the residual's energy, plus the load's penalty on large weights.
        unmixing, load = self._unmixing(waves)
        weights = data @ unmixing.mT
        residual = data - weights @ waves
        cost = energy(residual, None) + (load * energy(weights, 1)).sum()

        # Project the derivatives off the waves' span, since refitted weights would absorb that
        # part.
        slopes = self._field_slopes(weights, wave_slopes)
        slopes = slopes - slopes @ unmixing.mT @ waves

        # Gather one row of the Jacobian for each of the 3S coordinates.
        slopes = slopes.reshape(bin_count, column_count, -1, microphone_count)
        jacobian = np.moveaxis(slopes, 2, 0).reshape(slopes.shape[2], -1)
        descent = (jacobian.conj() @ residual.ravel()).real
        curvature = (jacobian.conj() @ jacobian.T).real
        return Linearization(np.array([cost]), descent[None], curvature[None], np.zeros(1))

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray | None:
        """Return projectors on the directions in which the region's edge stops the sources.

        Args:
            positions: The sources' centres in m, (1, S, 3).
            heading: The direction in which each source is about to move, (1, S, 3).

        Returns:
            The (1, S, 3, 3) projectors, or None if all sources are free.
        """
        return self.problem.blocked(positions, heading)

    def patterns(self, positions: np.ndarray) -> Patterns:
        """Return the fitted pattern of each source that is no monopole, keyed by its centre.

        Args:
            positions: The sources' centres in m, (S, 3).
        """
        waves = self.waves(positions)
        components = self._principal(self.weights(waves), waves)

        # A pattern lists its wavenumbers in rising order.
        k = self.problem.wavenumbers
        rising = np.argsort(k)
        patterns = Patterns()
        for centre, component in zip(positions, components, strict=True):
            if component.weights.shape[2] > 1:
                rays = self.site.microphones - centre
                weights = component.weights[rising, 0]
                patterns[centre.tobytes()] = Pattern.normalised(k[rising], weights, rays)
        return patterns
