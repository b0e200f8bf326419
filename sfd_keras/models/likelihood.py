"""What the solvers ask of a model. The Gaussian model and the cACG mixture both offer it."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel


class Linearization(NamedTuple):
    """The fit of B scenes at given positions, and a quadratic model of its cost around them."""

    cost: np.ndarray  #: (B,)
    descent: np.ndarray  #: (B, 3S) minus half the cost's gradient
    curvature: np.ndarray  #: (B, 3S, 3S) half its Hessian, or a positive stand-in
    state: np.ndarray  #: (B, ...) whatever the model needs again at the next positions


class Likelihood(Protocol):
    """A cost, minus a log-likelihood up to scale, as a function of (B, S, 3) positions in m."""

    @property
    def site(self) -> ArrayModel:
        """The array, and the region that holds the sources."""

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """With the ``state`` of those scenes' last linearization, or None at the start."""

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray | None:
        """(B, S, 3, 3) projectors on the ways that sources may not move; None if all are free."""
