"""SOAP (Vyas and co-workers, 2024): Adam, run in the eigenbasis of Shampoo's preconditioner.

Keras has no such optimiser. docs/keras.md gives what it gains over Adam here.
"""

import math
from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import register

#: A longer axis is split in two, since the work grows as its square.
_LONGEST_AXIS = 256
_MOMENTUM, _VARIANCE, _STATISTICS = 0.95, 0.99, 0.97
#: The gradient's statistics change slowly, so they are updated only every so many steps.
_STATISTICS_EVERY = 3
#: The eigenbases are found anew every so many steps, and at these early ones. Till then it is Adam.
_REFRESH_EVERY, _EARLY_REFRESHES = 40, (4.0, 10.0, 20.0)


def _axes(shape: tuple[int, ...]) -> list[int]:
    """The tensor that a kernel is treated as: (inputs, outputs), or (taps, inputs, outputs)."""
    if len(shape) < 2:
        return []
    inputs = math.prod(shape[:-1])
    if inputs <= _LONGEST_AXIS:
        return [inputs, shape[-1]]
    taps = math.prod(shape[:-2])
    if taps == 1:
        taps = next(
            n for n in range(math.ceil(inputs / _LONGEST_AXIS), inputs + 1) if inputs % n == 0
        )
    return [taps, inputs // taps, shape[-1]]


def _rotate(tensor: tf.Tensor, bases: list[tf.Tensor]) -> tf.Tensor:
    """Apply Qᵀ along each axis. Each product also cycles the axes, so none is transposed."""
    shape = tensor.shape
    for basis in bases:
        tensor = tf.matmul(tf.reshape(tensor, (basis.shape[0], -1)), basis, transpose_a=True)
    return tf.reshape(tensor, shape)


def _unrotate(tensor: tf.Tensor, bases: list[tf.Tensor]) -> tf.Tensor:
    shape = tensor.shape
    for basis in reversed(bases):
        tensor = tf.matmul(basis, tf.reshape(tensor, (-1, basis.shape[0])), transpose_b=True)
    return tf.reshape(tensor, shape)


@register
class Soap(keras.optimizers.Optimizer):
    """The optimiser of ``sfd train``, for a plain ``fit`` too. It takes any optimiser's options.

    A ``learning_rate`` that falls to zero over the training, as ``CosineDecay``, suits it best.
    """

    def __init__(self, learning_rate: Any = 3e-3, **kwargs: Any) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)

    def build(self, variables: list[Any]) -> None:
        if self.built:
            return
        super().build(variables)
        self._momenta = [self.add_variable_from_reference(v, "momentum") for v in variables]
        self._variances = [self.add_variable_from_reference(v, "variance") for v in variables]
        self._statistics = [
            [self.add_variable((n, n), name="statistics") for n in _axes(tuple(v.shape))]
            for v in variables
        ]
        self._bases = [
            [self.add_variable((n, n), "identity", name="basis") for n in _axes(tuple(v.shape))]
            for v in variables
        ]

    def update_step(self, gradient: tf.Tensor, variable: Any, learning_rate: tf.Tensor) -> None:
        index, gradient = self._get_variable_index(variable), tf.convert_to_tensor(gradient)
        bases = [tf.convert_to_tensor(basis) for basis in self._bases[index]]
        if bases:
            due = self.iterations % _STATISTICS_EVERY == 0
            tf.cond(due, lambda: self._accumulate(gradient, self._statistics[index]), lambda: None)
        rotated = _rotate(gradient, bases)
        momentum = _MOMENTUM * self._momenta[index] + (1 - _MOMENTUM) * rotated
        variance = _VARIANCE * self._variances[index] + (1 - _VARIANCE) * tf.square(rotated)
        self.assign(self._momenta[index], momentum)
        self.assign(self._variances[index], variance)
        step = tf.cast(self.iterations + 1, tf.float32)
        rate = learning_rate * tf.sqrt(1 - _VARIANCE**step) / (1 - _MOMENTUM**step)
        change = _unrotate(momentum * tf.math.rsqrt(variance + 1e-16), bases)
        self.assign_sub(variable, rate * change)
        if bases:
            due = tf.reduce_any(step == _EARLY_REFRESHES) | (step % _REFRESH_EVERY == 0)
            tf.cond(due, lambda: self._refresh(index, momentum, variance, bases), lambda: None)

    def _accumulate(self, gradient: tf.Tensor, statistics: list[Any]) -> None:
        for total in statistics:
            gradient = tf.reshape(gradient, (total.shape[0], -1))
            self.assign(
                total, _STATISTICS * total + tf.matmul(gradient, gradient, transpose_b=True)
            )
            gradient = tf.transpose(gradient)

    def _refresh(
        self, index: int, momentum: tf.Tensor, variance: tf.Tensor, bases: list[tf.Tensor]
    ) -> None:
        """Recompute one variable's eigenbases, and carry Adam's moments over into them."""
        turns = []
        for total, old, basis in zip(
            self._statistics[index], bases, self._bases[index], strict=True
        ):
            scaled = total / (tf.linalg.trace(total) + 1e-30) + 1e-7 * tf.eye(total.shape[0])
            fresh = tf.linalg.eigh(scaled)[1]
            turns.append(tf.matmul(old, fresh, transpose_a=True))
            self.assign(basis, fresh)
        self.assign(self._momenta[index], _rotate(momentum, turns))
        self.assign(self._variances[index], _rotate(variance, [turn * turn for turn in turns]))
