"""The array operations that the cues are written in, for NumPy.

``graph/ops.py`` has the same for TensorFlow. Code that is to run in both keeps to these and to
Python's operators, and never mixes precisions without a cast. Geometry is in float64, and sound is
in float32 or complex64.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

#: An array of either library.
Tensor = Any


class Ops:
    """NumPy's operations. Those without a docstring mean what they mean in NumPy."""

    abs: Any = staticmethod(np.abs)
    argmax: Any = staticmethod(np.argmax)
    broadcast_to: Any = staticmethod(np.broadcast_to)
    ceil: Any = staticmethod(np.ceil)
    cholesky: Any = staticmethod(np.linalg.cholesky)
    clip: Any = staticmethod(np.clip)
    concatenate: Any = staticmethod(np.concatenate)
    conj: Any = staticmethod(np.conj)
    cos: Any = staticmethod(np.cos)
    cross: Any = staticmethod(np.cross)
    cumsum: Any = staticmethod(np.cumsum)
    eigh: Any = staticmethod(np.linalg.eigh)
    exp: Any = staticmethod(np.exp)
    eye: Any = staticmethod(np.eye)
    inv: Any = staticmethod(np.linalg.inv)
    log: Any = staticmethod(np.log)
    max: Any = staticmethod(np.max)
    maximum: Any = staticmethod(np.maximum)
    mean: Any = staticmethod(np.mean)
    minimum: Any = staticmethod(np.minimum)
    real: Any = staticmethod(np.real)
    reshape: Any = staticmethod(np.reshape)
    rfft: Any = staticmethod(np.fft.rfft)
    round: Any = staticmethod(np.round)
    sin: Any = staticmethod(np.sin)
    sqrt: Any = staticmethod(np.sqrt)
    stack: Any = staticmethod(np.stack)
    sum: Any = staticmethod(np.sum)
    take: Any = staticmethod(np.take)
    transpose: Any = staticmethod(np.transpose)
    where: Any = staticmethod(np.where)
    zeros: Any = staticmethod(np.zeros)

    def cast(self, values: Tensor, dtype: str) -> Tensor:
        """Return the values with the type of that name."""
        return np.asarray(values, dtype)

    def single(self, values: Tensor) -> Tensor:
        """Return the values in float32."""
        return self.cast(values, "float32")

    def double(self, values: Tensor) -> Tensor:
        """Return the values in float64."""
        return self.cast(values, "float64")

    def whole(self, values: Tensor) -> Tensor:
        """Return the nearest integers."""
        return self.cast(self.round(values), "int32")

    def size(self, values: Tensor, axis: int = 0) -> Tensor:
        """Return the length of an axis."""
        return values.shape[axis]

    def arange(self, count: Tensor) -> Tensor:
        """Return the integers from 0 up to the count."""
        return np.arange(count, dtype="int32")

    def complex(self, real: Tensor, imaginary: Tensor) -> Tensor:
        """Return complex64 values from their two parts, which have one shape."""
        values = np.empty(real.shape, "complex64")
        values.real = real
        values.imag = imaginary
        return values

    def phasor(self, phase: Tensor) -> Tensor:
        """Return exp(j·phase) in complex64, for phases in radians."""
        phase = self.single(phase)
        return self.complex(self.cos(phase), self.sin(phase))

    def scaled(self, values: Tensor, factors: Tensor) -> Tensor:
        """Return complex64 values times float32 factors."""
        return values * factors

    def power(self, values: Tensor) -> Tensor:
        """Return the squared magnitudes of complex values."""
        magnitude = np.abs(values)
        magnitude *= magnitude
        return magnitude

    def total(self, values: Tensor) -> Tensor:
        """Return the sum over the last axis, which is kept with a length of 1."""
        # A product is several times as fast as a sum over a short axis.
        rows = values.reshape(-1, values.shape[-1])
        return (rows @ np.ones(values.shape[-1], values.dtype)).reshape(*values.shape[:-1], 1)

    def flipped(self, matrices: Tensor) -> Tensor:
        """Return the matrices with their last two axes swapped."""
        return matrices.mT

    def largest(self, values: Tensor, count: Tensor) -> Tensor:
        """Return the indices of the largest values along the last axis, the largest first."""
        return np.argsort(-values, axis=-1, kind="stable")[..., :count]

    def take_each(self, values: Tensor, indices: Tensor) -> Tensor:
        """Return (N, K, ...) from (N, L, ...) values: each row at its own (N, K) indices."""
        return values[np.arange(len(values))[:, None], indices]

    def choose(self, condition: Tensor, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        """Return what one of two functions gives. The other is not run."""
        return yes() if condition else no()

    def fold(self, step: Callable[[Any, Tensor], Any], state: Any, count: Tensor) -> Any:
        """Return the state after ``step(state, index)`` for each index below the count."""
        for index in range(int(count)):
            state = step(state, index)
        return state

    def each(self, work: Callable[[Tensor], dict[str, Tensor]], count: Tensor) -> dict[str, Tensor]:
        """Return the arrays that ``work(index)`` gives, stacked on a new first axis."""
        results = [work(index) for index in range(int(count))]
        return {name: np.stack([result[name] for result in results]) for name in results[0]}


NUMPY = Ops()
