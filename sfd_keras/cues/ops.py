"""The array operations that the networks' preprocessing is written in, for NumPy.

``graph/ops.py`` has the same for TensorFlow. Code that is to run in both keeps to these rules:

- It uses only these operations and Python's operators.
- It never mixes precisions without a cast. Geometry is in float64, and sound is in float32 or
  complex64.
- A branch or a loop that depends on an array goes through ``choose``, ``fold`` or
  ``stack_results``, since an array has no value while it is traced.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

#: An array of either library.
Tensor = Any

#: This is added to a sum of squares, to avoid dividing by a length of zero.
SQUARE_FLOOR = 1e-30
#: This is added to a power or to a sum of weights, to avoid dividing by zero in silence.
POWER_FLOOR = 1e-20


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
        """Return values as an array of a certain type.

        Args:
            values: An array of any shape, or Python numbers.
            dtype: The type's name, such as "complex64".
        """
        return np.asarray(values, dtype)

    def single(self, values: Tensor) -> Tensor:
        """Return values as an array in float32.

        Args:
            values: Real numbers or booleans, of any shape.
        """
        return self.cast(values, "float32")

    def double(self, values: Tensor) -> Tensor:
        """Return values as an array in float64.

        Args:
            values: Real numbers or booleans, of any shape.
        """
        return self.cast(values, "float64")

    def nearest_int(self, values: Tensor) -> Tensor:
        """Return the nearest integer to each value, in int32.

        Args:
            values: Floating-point numbers, of any shape.
        """
        return self.cast(self.round(values), "int32")

    def size(self, values: Tensor, axis: int = 0) -> Tensor:
        """Return the length of one axis of an array.

        Args:
            values: An array, whose shape need not be known while it is traced.
            axis: The axis's number, which counts from the end if it is negative.
        """
        return values.shape[axis]

    def arange(self, count: Tensor) -> Tensor:
        """Return the integers 0, 1, 2 and so on, (count,) in int32.

        Args:
            count: How many integers there are.
        """
        return np.arange(count, dtype="int32")

    def complex(self, real: Tensor, imaginary: Tensor) -> Tensor:
        """Return complex64 values from their two parts.

        Args:
            real: The real parts, of any shape.
            imaginary: The imaginary parts, of the same shape.
        """
        values = np.empty(real.shape, "complex64")
        values.real = real
        values.imag = imaginary
        return values

    def phasor(self, phase: Tensor) -> Tensor:
        """Return exp(j·phase) in complex64.

        Args:
            phase: Angles in radians, of any shape. They are rounded to float32 first.
        """
        phase = self.single(phase)
        return self.complex(self.cos(phase), self.sin(phase))

    def scaled(self, values: Tensor, factors: Tensor) -> Tensor:
        """Return complex values times real factors, which TensorFlow's ``*`` cannot mix.

        Args:
            values: Numbers in complex64, of any shape.
            factors: Numbers in float32 that broadcast against those.
        """
        return values * factors

    def power(self, values: Tensor) -> Tensor:
        """Return the squared magnitude of each value, as a real number.

        Args:
            values: Complex numbers, of any shape.
        """
        magnitude = np.abs(values)
        magnitude *= magnitude
        return magnitude

    def total(self, values: Tensor) -> Tensor:
        """Return the sum over the last axis, which is kept: (..., 1).

        Args:
            values: Real or complex numbers, (..., N).
        """
        # A product with ones is several times as fast as a sum over a short axis.
        rows = values.reshape(-1, values.shape[-1])
        sums = rows @ np.ones(values.shape[-1], values.dtype)
        return sums.reshape(*values.shape[:-1], 1)

    def matrix_transpose(self, matrices: Tensor) -> Tensor:
        """Return the transpose of each matrix, (..., L, N). Nothing is conjugated.

        Args:
            matrices: Real or complex numbers, (..., N, L).
        """
        return matrices.mT

    def largest(self, values: Tensor, count: Tensor) -> Tensor:
        """Return the indices, (..., count), of the largest values, with the largest first.

        Args:
            values: Real numbers, (..., N), which are compared along the last axis.
            count: How many indices are wanted. If N is less, there are only N.
        """
        return np.argsort(-values, axis=-1, kind="stable")[..., :count]

    def take_by_row(self, values: Tensor, indices: Tensor) -> Tensor:
        """Return some entries of each row, (N, K, ...), where each row has indices of its own.

        Args:
            values: N rows of L entries, (N, L, ...).
            indices: The K entries that are wanted of each row, (N, K).
        """
        rows = np.arange(len(values))[:, None]
        return values[rows, indices]

    def choose(self, condition: Tensor, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        """Return the result of one of two functions. The other is not run.

        Args:
            condition: One boolean.
            yes: The function that is run if the condition holds.
            no: The function that is run otherwise. Its result has the same structure and types.
        """
        return yes() if condition else no()

    def fold(self, step: Callable[[Any, Tensor], Any], state: Any, count: Tensor) -> Any:
        """Return the state at the end of a loop.

        Args:
            step: The loop's body. ``step(state, index)`` returns the next state.
            state: The first state: an array, or a tuple of arrays. Their lengths may change.
            count: How many steps are taken. Their indices start at 0.
        """
        for index in range(int(count)):
            state = step(state, index)
        return state

    def stack_results(
        self, work: Callable[[Tensor], dict[str, Tensor]], count: Tensor
    ) -> dict[str, Tensor]:
        """Return the results of a function for each index, stacked on a new first axis.

        Args:
            work: A function from an index to named arrays, with the same shapes for every index.
            count: How many indices there are, which is at least 1. They start at 0.
        """
        results = [work(index) for index in range(int(count))]
        stacked = {}
        for name in results[0]:
            stacked[name] = np.stack([result[name] for result in results])
        return stacked


#: The operations with which the library runs the cues.
NUMPY = Ops()
