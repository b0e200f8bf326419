"""The loss of permutation-invariant training (PIT), as a Keras layer and as a Keras loss.

A network gives its sources in no particular order. So each estimate is paired with one true source,
and the pairing with the least error counts.

In the shapes, B counts the scenes, S the sources, M the microphones and N the values of one source.
"""

import math
from itertools import combinations
from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, register

#: The kinds of error that the loss can take. ``PitLoss`` describes them.
KINDS = ("mse", "log", "distance", "log-distance")
#: The floor that is added to a scene's relative squared error before its logarithm: -40 dB.
LOG_FLOOR = 1e-4
#: The floor in m that is added in quadrature to a distance, before its logarithm is taken.
DISTANCE_FLOOR = 2e-3


def least_assignment(costs: tf.Tensor) -> tf.Tensor:
    """Return the least sum of costs over all one-to-one pairings of rows with columns, (B,).

    Dynamic programming over the set of columns already taken needs S·2^S terms, not S·S!.

    Args:
        costs: The cost of pairing each row with each column, (B, S, S).
    """
    count = costs.shape[1]

    # ``best`` has the least cost of the rows so far, for each set of columns that they may take.
    best = costs[:, 0]
    column_sets: list[tuple[int, ...]] = [(column,) for column in range(count)]
    for row in range(1, count):
        index_of_earlier_set = {columns: index for index, columns in enumerate(column_sets)}
        column_sets = list(combinations(range(count), row + 1))

        # This row takes any one column of a set, and the earlier rows take the others.
        earlier_sets = [
            [index_of_earlier_set[_without(columns, taken)] for taken in range(row + 1)]
            for columns in column_sets
        ]
        earlier_costs = tf.gather(best, earlier_sets, axis=1)
        row_costs = tf.gather(costs[:, row], column_sets, axis=1)
        best = tf.reduce_min(earlier_costs + row_costs, axis=-1)

    # After the last row there is only one set, which holds every column.
    return best[:, 0]


def _without(columns: tuple[int, ...], index: int) -> tuple[int, ...]:
    """Return the columns without the one at an index."""
    return columns[:index] + columns[index + 1 :]


def _checked(kind: str) -> str:
    """Return the kind of error, or refuse one that is unknown."""
    if kind not in KINDS:
        raise ValueError(f"Expected kind to be one of {KINDS}. Received: {kind!r}")
    return kind


def scene_losses(truth: tf.Tensor, estimate: tf.Tensor, kind: str) -> tf.Tensor:
    """Return each scene's error under the best pairing of its sources, (B,).

    Args:
        truth: The true fields or positions, (B, S, N, ...).
        estimate: The network's fields or positions, of the same shape and in any order.
        kind: One of ``KINDS``.
    """
    if len(estimate.shape) < 3 or not truth.shape[1:].is_compatible_with(estimate.shape[1:]):
        raise ValueError(
            "Expected truth and estimate of one shape, (batch, sources, values, ...). "
            f"Received: {truth.shape} and {estimate.shape}"
        )

    # Take the squared error of every estimate against every true source, (B, S, S).
    sources, values = estimate.shape[1:3]
    flat_shape = (-1, sources, estimate.shape[2:].num_elements())
    truth = tf.reshape(truth, flat_shape)
    estimate = tf.reshape(estimate, flat_shape)
    differences = truth[:, :, None] - estimate[:, None]
    squared_errors = tf.reduce_sum(tf.square(differences), axis=-1)

    if kind == "distance":
        # The 1e-12 keeps the root's gradient finite where an estimate is exact.
        distances = tf.sqrt(squared_errors + 1e-12)
        return least_assignment(distances) / sources
    if kind == "log-distance":
        distances = tf.sqrt(squared_errors + DISTANCE_FLOOR**2)
        mean_distance = least_assignment(distances) / sources
        return tf.math.log(mean_distance) * (20 / math.log(10))
    if kind == "log":
        # A silent scene has no energy, and counts as having no error.
        energy = tf.reduce_sum(tf.square(truth), axis=(1, 2))
        relative_error = tf.math.divide_no_nan(least_assignment(squared_errors), energy)
        return tf.math.log(relative_error + LOG_FLOOR) * (10 / math.log(10))
    return least_assignment(squared_errors) / (sources * values)


@register
class PermutationInvariantLoss(Float32Layer):
    """The loss ``PitLoss`` as a layer, for a model that computes its own loss.

    Call it as ``layer(truth, estimate)``, on two tensors of fields (B, S, M, 2) or of positions
    (B, S, 3), for B scenes, S sources and M microphones. It returns each scene's error under the
    best pairing of the sources, (B,). A model that ends in this layer is compiled with no loss.

    Args:
        kind: The error to take: "mse", "log", "distance" or "log-distance", as for ``PitLoss``.
        is_added: Whether the mean over the scenes is added to the model's losses.
        **kwargs: The options of any Keras layer, such as ``name``.
    """

    def __init__(self, kind: str = "mse", is_added: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.kind = _checked(kind)
        self.is_added = is_added

    def call(self, truth: tf.Tensor, estimate: tf.Tensor) -> tf.Tensor:
        """Return each scene's loss, (B,).

        Args:
            truth: The true fields or positions, (B, S, N, ...).
            estimate: The network's fields or positions, of the same shape and in any order.
        """
        loss = scene_losses(truth, estimate, self.kind)
        if self.is_added:
            self.add_loss(tf.reduce_mean(loss))
        return loss

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "kind": self.kind, "is_added": self.is_added}


@register
class PitLoss(keras.losses.Loss):
    """The loss of permutation-invariant training (PIT), for ``Model.compile``.

    A network gives its sources in no particular order, so this takes each scene's error under the
    best pairing of estimates with true sources. It compares fields (B, S, M, 2) or positions
    (B, S, 3), for B scenes, S sources and M microphones. There are four kinds of error:

    - ``"mse"`` is Eq. (17) of Matsuda and Otani (2023): the sum of the squared errors, divided by
      S·M for fields and by 3S for positions.
    - ``"log"`` is the squared error over the truth's energy, in dB, with a floor at -40 dB. It
      trains a separator faster.
    - ``"distance"`` is for positions: the Euclidean distance in m, averaged over the sources.
    - ``"log-distance"`` is that mean distance in dB re 1 m, so that precise scenes weigh as much
      as poor ones. Each distance has a floor of 2 mm, which is added in quadrature.

    Args:
        kind: The error to take: "mse", "log", "distance" or "log-distance".
        name: The loss's name in Keras.
        **kwargs: The options of any Keras loss, such as ``reduction``.
    """

    def __init__(self, kind: str = "mse", name: str = "pit_loss", **kwargs: Any) -> None:
        super().__init__(name=name, **kwargs)
        self.kind = _checked(kind)

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        """Return each scene's loss, (B,).

        Args:
            y_true: The true fields or positions, (B, S, N, ...).
            y_pred: The network's fields or positions, of the same shape and in any order.
        """
        return scene_losses(y_true, y_pred, self.kind)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "kind": self.kind}
