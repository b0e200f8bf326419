"""The operations of ``cues/ops.py`` in TensorFlow, so that an export can trace the cues.

The *cues* are the features that the networks for recordings take as their input.
"""

from collections.abc import Callable
from typing import Any

from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.graph.runtime import tf


def _argmax(values: Tensor, axis: int = 0) -> Tensor:
    """Return the indices of the largest values along an axis, as int32."""
    return tf.argmax(values, axis, output_type=tf.int32)


def _take(values: Tensor, indices: Tensor, axis: int) -> Tensor:
    """Return the values at some indices along an axis."""
    return tf.gather(values, indices, axis=axis)


def _eye(size: Tensor) -> Tensor:
    """Return the (size, size) identity matrix in float64."""
    return tf.eye(size, dtype=tf.float64)


class GraphOps(Ops):
    """TensorFlow's operations, under the names and with the meanings that ``Ops`` gives."""

    abs = staticmethod(tf.abs)
    argmax = staticmethod(_argmax)
    broadcast_to = staticmethod(tf.broadcast_to)
    ceil = staticmethod(tf.math.ceil)
    cholesky = staticmethod(tf.linalg.cholesky)
    clip = staticmethod(tf.clip_by_value)
    concatenate = staticmethod(tf.concat)
    conj = staticmethod(tf.math.conj)
    cos = staticmethod(tf.cos)
    cross = staticmethod(tf.linalg.cross)
    cumsum = staticmethod(tf.cumsum)
    eigh = staticmethod(tf.linalg.eigh)
    exp = staticmethod(tf.exp)
    eye = staticmethod(_eye)
    inv = staticmethod(tf.linalg.inv)
    log = staticmethod(tf.math.log)
    max = staticmethod(tf.reduce_max)
    maximum = staticmethod(tf.maximum)
    mean = staticmethod(tf.reduce_mean)
    minimum = staticmethod(tf.minimum)
    real = staticmethod(tf.math.real)
    reshape = staticmethod(tf.reshape)
    rfft = staticmethod(tf.signal.rfft)
    round = staticmethod(tf.round)
    sin = staticmethod(tf.sin)
    sqrt = staticmethod(tf.sqrt)
    stack = staticmethod(tf.stack)
    sum = staticmethod(tf.reduce_sum)
    take = staticmethod(_take)
    transpose = staticmethod(tf.transpose)
    where = staticmethod(tf.where)
    zeros = staticmethod(tf.zeros)

    def cast(self, values: Tensor, dtype: str) -> Tensor:
        # A Python number would pass through float32 on its way to float64.
        return tf.cast(tf.convert_to_tensor(values, dtype_hint=dtype), dtype)

    def size(self, values: Tensor, axis: int = 0) -> Tensor:
        return tf.shape(values)[axis]

    def arange(self, count: Tensor) -> Tensor:
        return tf.range(count)

    def complex(self, real: Tensor, imaginary: Tensor) -> Tensor:
        return tf.complex(self.single(real), self.single(imaginary))

    def scaled(self, values: Tensor, factors: Tensor) -> Tensor:
        return tf.complex(tf.math.real(values) * factors, tf.math.imag(values) * factors)

    def power(self, values: Tensor) -> Tensor:
        return tf.square(tf.math.real(values)) + tf.square(tf.math.imag(values))

    def total(self, values: Tensor) -> Tensor:
        return tf.reduce_sum(values, axis=-1, keepdims=True)

    def matrix_transpose(self, matrices: Tensor) -> Tensor:
        return tf.linalg.matrix_transpose(matrices)

    def largest(self, values: Tensor, count: Tensor) -> Tensor:
        count = tf.minimum(count, tf.shape(values)[-1])
        return tf.math.top_k(values, count).indices

    def take_by_row(self, values: Tensor, indices: Tensor) -> Tensor:
        return tf.gather(values, indices, batch_dims=1)

    def choose(self, condition: Tensor, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        return tf.cond(condition, yes, no)

    def fold(self, step: Callable[[Any, Tensor], Any], state: Any, count: Tensor) -> Any:
        def any_lengths(values: Tensor) -> tf.TensorShape:
            """Return a shape of the same rank, so that the state may grow from step to step."""
            return tf.TensorShape([None] * values.shape.rank)

        # One step at a time, so that a long recording takes no more memory than a short one.
        _, state = tf.while_loop(
            lambda index, _: index < count,
            lambda index, state: (index + 1, step(state, index)),
            (tf.constant(0), state),
            shape_invariants=(tf.TensorShape([]), tf.nest.map_structure(any_lengths, state)),
            parallel_iterations=1,
        )
        return state

    def stack_results(
        self, work: Callable[[Tensor], dict[str, Tensor]], count: Tensor
    ) -> dict[str, Tensor]:
        # The function is traced first, to learn the names and types of its outputs.
        traced = tf.function(work, input_signature=[tf.TensorSpec([], tf.int32)], autograph=False)
        outputs = traced.get_concrete_function().structured_outputs
        dtypes = {name: output.dtype for name, output in outputs.items()}
        return tf.map_fn(traced, tf.range(count), fn_output_signature=dtypes, parallel_iterations=1)


#: The operations that an export hands to the cues.
GRAPH = GraphOps()
