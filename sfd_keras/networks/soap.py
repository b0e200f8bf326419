"""SOAP (Vyas and co-workers, 2024): Adam, run in the eigenbasis of Shampoo's preconditioner.

Keras has no such optimiser. docs/keras.md gives what it gains over Adam here.
"""

import math
from typing import Any, NamedTuple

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


class _State(NamedTuple):
    """Of one kernel. The lists have an (n, n) matrix for each of its ``_axes``."""

    momentum: Any
    variance: Any
    statistics: list[Any]
    bases: list[Any]


def _accumulated(state: _State, gradient: tf.Tensor) -> _State:
    statistics = []
    for total in state.statistics:
        gradient = tf.reshape(gradient, (total.shape[0], -1))
        statistics.append(_STATISTICS * total + tf.matmul(gradient, gradient, transpose_b=True))
        gradient = tf.transpose(gradient)
    return state._replace(statistics=statistics)


def _refreshed(state: _State) -> _State:
    """With new eigenbases, into which Adam's moments are carried over."""
    bases, turns = [], []
    for total, old in zip(state.statistics, state.bases, strict=True):
        scaled = total / (tf.linalg.trace(total) + 1e-30) + 1e-7 * tf.eye(total.shape[0])
        bases.append(tf.linalg.eigh(scaled)[1])
        turns.append(tf.matmul(old, bases[-1], transpose_a=True))
    variance = _rotate(state.variance, [turn * turn for turn in turns])
    return _State(_rotate(state.momentum, turns), variance, state.statistics, bases)


@tf.function(autograph=False)  # so it is traced once for all kernels of a shape
def _step(gradient: tf.Tensor, old: _State, step: tf.Tensor) -> tuple[tf.Tensor, _State]:
    """What to subtract from a kernel at a rate of 1, and its next state. Steps count from 1."""
    rotated = _rotate(gradient, old.bases)
    momentum = _MOMENTUM * old.momentum + (1 - _MOMENTUM) * rotated
    variance = _VARIANCE * old.variance + (1 - _VARIANCE) * tf.square(rotated)
    unbiasing = tf.sqrt(1 - _VARIANCE**step) / (1 - _MOMENTUM**step)
    change = unbiasing * _unrotate(momentum * tf.math.rsqrt(variance + 1e-16), old.bases)
    state = old._replace(momentum=momentum, variance=variance)
    if not old.bases:
        return change, state
    is_due = step % _STATISTICS_EVERY == 1
    gathered = tf.cond(is_due, lambda: _accumulated(state, gradient), lambda: state)
    is_due = tf.reduce_any(step == _EARLY_REFRESHES) | (step % _REFRESH_EVERY == 0)
    return change, tf.cond(is_due, lambda: _refreshed(gathered), lambda: gathered)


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
        index = self._get_variable_index(variable)
        stored = _State(
            self._momenta[index],
            self._variances[index],
            self._statistics[index],
            self._bases[index],
        )
        change, state = _step(
            tf.ensure_shape(tf.convert_to_tensor(gradient), variable.shape),
            tf.nest.map_structure(tf.convert_to_tensor, stored),
            tf.cast(self.iterations + 1, tf.float32),
        )
        self.assign_sub(variable, learning_rate * change)
        tf.nest.map_structure(self.assign, stored, state)
