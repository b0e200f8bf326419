"""The optimiser SOAP (Vyas and co-workers, 2024), which Keras lacks.

SOAP is Adam, run in the eigenbasis of Shampoo's preconditioner. For each axis of a kernel it keeps
*statistics*: an exponentially weighted sum of the gradient's products with itself, over all the
other axes. Their eigenvectors are that axis's *basis*. Each gradient is rotated into the bases,
Adam takes its step there, and the step is rotated back. After 600 batches of 256 simulated scenes,
it leaves the error of the separator with learned beams 0.9 dB below Adam's, for a seventh more
time. On the localizer the two are alike.
"""

import math
from typing import Any, NamedTuple

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import register

#: The limit above which an axis of inputs is factored into two axes, since the work grows as the
#: square of an axis's length.
_LONGEST_AXIS = 256
#: The share of Adam's first moment that is kept at each step.
_MOMENTUM_DECAY = 0.95
#: The share of Adam's second moment that is kept at each step.
_VARIANCE_DECAY = 0.99
#: The share of the statistics that is kept at each of their updates.
_STATISTICS_DECAY = 0.97
#: The number of steps between updates of the statistics, which change slowly.
_STATISTICS_EVERY = 3
#: The number of steps after which the bases are found anew.
_REFRESH_EVERY = 40
#: The bases are also found at these early steps. Until the first of them, the optimiser is Adam.
_EARLY_REFRESHES = (4.0, 10.0, 20.0)
#: The diagonal loading of statistics that are normalised to a trace of 1.
_DIAGONAL_LOADING = 1e-7


def _axis_lengths(shape: tuple[int, ...]) -> list[int]:
    """Return the shape that a kernel is treated as: (inputs, outputs), or (taps, inputs, outputs).

    A vector, such as a bias, gets no axes, and so is left to plain Adam.
    """
    if len(shape) < 2:
        return []
    inputs = math.prod(shape[:-1])
    outputs = shape[-1]
    if inputs <= _LONGEST_AXIS:
        return [inputs, outputs]

    # A convolution is split at its taps. A dense kernel has none, so its inputs are cut into the
    # fewest equal parts that are short enough.
    parts = math.prod(shape[:-2])
    if parts == 1:
        fewest_parts = math.ceil(inputs / _LONGEST_AXIS)
        parts = next(count for count in range(fewest_parts, inputs + 1) if inputs % count == 0)
    return [parts, inputs // parts, outputs]


def _rotate(tensor: tf.Tensor, bases: list[tf.Tensor]) -> tf.Tensor:
    """Return a tensor in the bases, with the transpose of each applied along its axis."""
    shape = tensor.shape

    # Each product also moves the first axis to the end, so the tensor needs no transposing.
    for basis in bases:
        unfolded = tf.reshape(tensor, (basis.shape[0], -1))
        tensor = tf.matmul(unfolded, basis, transpose_a=True)
    return tf.reshape(tensor, shape)


def _unrotate(tensor: tf.Tensor, bases: list[tf.Tensor]) -> tf.Tensor:
    """Return a tensor rotated from the bases back to the kernel's own axes, undoing ``_rotate``."""
    shape = tensor.shape
    for basis in reversed(bases):
        unfolded = tf.reshape(tensor, (-1, basis.shape[0]))
        tensor = tf.matmul(basis, unfolded, transpose_b=True)
    return tf.reshape(tensor, shape)


class _State(NamedTuple):
    """The optimiser's state for one kernel."""

    momentum: Any  #: Adam's first moment, in the bases and of the kernel's shape.
    variance: Any  #: Adam's second moment, in the bases and of the kernel's shape.
    statistics: list[Any]  #: An (n, n) matrix for each of the kernel's ``_axis_lengths`` n.
    bases: list[Any]  #: The eigenvectors of each of the statistics, as columns.


def _with_gradient_added(state: _State, gradient: tf.Tensor) -> _State:
    """Return the state with a gradient added to the statistics of each axis."""
    statistics = []
    for axis_statistics in state.statistics:
        gradient = tf.reshape(gradient, (axis_statistics.shape[0], -1))
        decayed = _STATISTICS_DECAY * axis_statistics
        statistics.append(decayed + tf.matmul(gradient, gradient, transpose_b=True))

        # This brings the next axis to the front.
        gradient = tf.transpose(gradient)
    return state._replace(statistics=statistics)


def _with_new_bases(state: _State) -> _State:
    """Return the state with bases from its present statistics, and Adam's moments in those."""
    bases = []
    old_to_new = []
    for axis_statistics, old_basis in zip(state.statistics, state.bases, strict=True):
        normalised = axis_statistics / (tf.linalg.trace(axis_statistics) + 1e-30)
        loading = _DIAGONAL_LOADING * tf.eye(axis_statistics.shape[0])
        _, basis = tf.linalg.eigh(normalised + loading)
        bases.append(basis)
        old_to_new.append(tf.matmul(old_basis, basis, transpose_a=True))

    # The variances of uncorrelated values mix by the squares of a rotation's elements.
    variance = _rotate(state.variance, [rotation * rotation for rotation in old_to_new])
    momentum = _rotate(state.momentum, old_to_new)
    return _State(momentum, variance, state.statistics, bases)


# As a function of its own, this is traced once for all kernels of a shape.
@tf.function(autograph=False)
def _step(gradient: tf.Tensor, old: _State, step: tf.Tensor) -> tuple[tf.Tensor, _State]:
    """Return what to subtract from a kernel at a learning rate of 1, and its next state.

    The number ``step`` counts from 1.
    """
    # Take Adam's step in the bases, and rotate it back. The 1e-16 keeps the step finite at a
    # variance of 0, as an epsilon of 1e-8 does in Adam.
    rotated = _rotate(gradient, old.bases)
    momentum = _MOMENTUM_DECAY * old.momentum + (1 - _MOMENTUM_DECAY) * rotated
    variance = _VARIANCE_DECAY * old.variance + (1 - _VARIANCE_DECAY) * tf.square(rotated)
    bias_correction = tf.sqrt(1 - _VARIANCE_DECAY**step) / (1 - _MOMENTUM_DECAY**step)
    rotated_change = momentum * tf.math.rsqrt(variance + 1e-16)
    change = bias_correction * _unrotate(rotated_change, old.bases)
    stepped = old._replace(momentum=momentum, variance=variance)
    if not old.bases:
        return change, stepped

    # The statistics and the bases cost more, so they are renewed only now and then.
    are_statistics_due = step % _STATISTICS_EVERY == 1
    updated = tf.cond(
        are_statistics_due, lambda: _with_gradient_added(stepped, gradient), lambda: stepped
    )
    are_bases_due = tf.reduce_any(step == _EARLY_REFRESHES) | (step % _REFRESH_EVERY == 0)
    refreshed = tf.cond(are_bases_due, lambda: _with_new_bases(updated), lambda: updated)
    return change, refreshed


@register
class Soap(keras.optimizers.Optimizer):
    """The optimiser of ``sfd train``, which also works in a plain Keras ``fit``.

    SOAP (Vyas and co-workers, 2024) is Adam, run in the eigenbasis of Shampoo's preconditioner. A
    step takes a little longer than Adam's, and a separator learns more in the same number of steps.

    Args:
        learning_rate: A number, or a Keras schedule. One that falls to zero over the training,
            such as ``CosineDecay``, suits it best.
        **kwargs: The options of any Keras optimiser, such as ``global_clipnorm``.
    """

    def __init__(self, learning_rate: Any = 3e-3, **kwargs: Any) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)

    def build(self, variables: list[Any]) -> None:
        if self.built:
            return
        super().build(variables)

        # A checkpoint stores the optimiser's variables in the order in which they are made here.
        self._momenta = [
            self.add_variable_from_reference(variable, "momentum") for variable in variables
        ]
        self._variances = [
            self.add_variable_from_reference(variable, "variance") for variable in variables
        ]
        lengths_by_variable = [_axis_lengths(tuple(variable.shape)) for variable in variables]
        self._statistics = [
            [self.add_variable((length, length), name="statistics") for length in lengths]
            for lengths in lengths_by_variable
        ]
        self._bases = [
            [self.add_variable((length, length), "identity", name="basis") for length in lengths]
            for lengths in lengths_by_variable
        ]

    def update_step(self, gradient: tf.Tensor, variable: Any, learning_rate: tf.Tensor) -> None:
        """Take one step on one variable. Keras calls this for each variable in turn.

        Args:
            gradient: The loss's gradient, of the variable's shape.
            variable: The weights to change.
            learning_rate: The learning rate at this step.
        """
        index = self._get_variable_index(variable)
        stored = _State(
            self._momenta[index],
            self._variances[index],
            self._statistics[index],
            self._bases[index],
        )

        # The step works on plain tensors, and its results are written back to the variables.
        dense_gradient = tf.ensure_shape(tf.convert_to_tensor(gradient), variable.shape)
        old_state = tf.nest.map_structure(tf.convert_to_tensor, stored)
        step = tf.cast(self.iterations + 1, tf.float32)
        change, new_state = _step(dense_gradient, old_state, step)
        self.assign_sub(variable, learning_rate * change)
        tf.nest.map_structure(self.assign, stored, new_state)
