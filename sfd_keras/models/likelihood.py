"""The interface between the solvers and a model, such as ``gaussian`` or ``mixture``.

In shapes, B counts scenes (independent sets of sources with their data) and S sources. The
3S unknowns are x, y and z of each source in turn.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel


class Linearization(NamedTuple):
    """The fit of B scenes at given positions, and a quadratic model of its cost around them."""

    #: Each scene's cost, (B,).
    cost: np.ndarray
    #: Minus half of the cost's gradient, in 1/m, (B, 3S).
    descent: np.ndarray
    #: Half of the cost's Hessian, or an approximation such as Gauss-Newton's, in 1/m², (B, 3S, 3S).
    curvature: np.ndarray
    #: Whatever the model needs again at the next positions, (B, ...). A solver passes it back to
    #: ``linearize``, without the scenes that have converged.
    state: np.ndarray


class Likelihood(Protocol):
    """A cost as a function of the sources' positions: minus a log-likelihood, up to scale."""

    @property
    def site(self) -> ArrayModel:
        """The array, and the region that contains the sources."""

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """Return the cost at some positions, with its gradient and Hessian there.

        Args:
            positions: The sources' positions in m, (B, S, 3).
            state: The ``state`` of these scenes' last linearization, or None at the start.
        """

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray | None:
        """Return projectors on the directions in which the sources may not move.

        Args:
            positions: The sources' positions in m, (B, S, 3).
            heading: The direction in which each source is about to move, (B, S, 3).

        Returns:
            The (B, S, 3, 3) projectors, or None if all sources are free.
        """
