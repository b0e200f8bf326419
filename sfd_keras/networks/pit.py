"""The permutation-invariant (PIT) loss, as a Keras layer and as a Keras loss."""

import math
from itertools import combinations
from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, register

#: Added to a scene's relative error before its logarithm is taken: -40 dB is good enough.
LOG_FLOOR = 1e-4
#: Likewise for a distance, in metres.
DISTANCE_FLOOR = 2e-3


def least_assignment(costs: tf.Tensor) -> tf.Tensor:
    """Return the (B,) least sum of (B, S, S) costs over one-to-one pairings of rows with columns.

    Dynamic programming over the set of columns already taken needs S·2^S terms, not S·S!.
    """
    count = costs.shape[1]

    # ``best`` has the least cost of the rows so far, for each set of columns that they may take.
    best = costs[:, 0]
    column_sets: list[tuple[int, ...]] = [(column,) for column in range(count)]
    for row in range(1, count):
        index_of = {columns: index for index, columns in enumerate(column_sets)}
        column_sets = list(combinations(range(count), row + 1))

        # This row takes any one column of a set, and the earlier rows take the others.
        others = [
            [index_of[columns[:own] + columns[own + 1 :]] for own in range(row + 1)]
            for columns in column_sets
        ]
        options = tf.gather(best, others, axis=1) + tf.gather(costs[:, row], column_sets, axis=1)
        best = tf.reduce_min(options, axis=-1)
    return best[:, 0]


KINDS = ("mse", "log", "distance", "log-distance")


def _checked(kind: str) -> str:
    if kind not in KINDS:
        raise ValueError(f"Expected kind to be one of {KINDS}. Received: {kind!r}")
    return kind


def scene_losses(truth: tf.Tensor, estimate: tf.Tensor, kind: str) -> tf.Tensor:
    """Return the (B,) errors under the best pairing, for tensors of (B, S, N, ...)."""
    if len(estimate.shape) < 3 or not truth.shape[1:].is_compatible_with(estimate.shape[1:]):
        raise ValueError(
            "Expected truth and estimate of one shape, (batch, sources, values, ...). "
            f"Received: {truth.shape} and {estimate.shape}"
        )
    sources, values = estimate.shape[1:3]
    flat = (-1, sources, estimate.shape[2:].num_elements())
    truth = tf.reshape(truth, flat)
    estimate = tf.reshape(estimate, flat)
    squared = tf.reduce_sum(tf.square(truth[:, :, None] - estimate[:, None]), axis=-1)
    if kind == "distance":
        return least_assignment(tf.sqrt(squared + 1e-12)) / sources
    if kind == "log-distance":
        distance = least_assignment(tf.sqrt(squared + DISTANCE_FLOOR**2)) / sources
        return tf.math.log(distance) * (20 / math.log(10))
    if kind == "log":
        energy = tf.reduce_sum(tf.square(truth), axis=(1, 2))
        relative = tf.math.divide_no_nan(least_assignment(squared), energy)  # silence is no error
        return tf.math.log(relative + LOG_FLOOR) * (10 / math.log(10))
    return least_assignment(squared) / (sources * values)


@register
class PermutationInvariantLoss(Float32Layer):
    """The error of ``estimate`` against ``truth`` under the pairing of sources that is best.

    Both are (B, S, N, ...): fields (B, S, M, 2) or positions (B, S, 3). The layer returns each
    scene's loss, (B,), and with ``is_added`` adds their mean to the model's losses. ``kind`` is one
    of

    - ``"mse"``: the squared error, summed and divided by S·N. This is the paper's Eq. (17);
    - ``"log"``: the squared error over the truth's energy, in dB;
    - ``"distance"``: the Euclidean distance, averaged over the sources;
    - ``"log-distance"``: the same in dB re 1 m, so that precise scenes weigh as much as poor ones.
    """

    def __init__(self, kind: str = "mse", is_added: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.kind = _checked(kind)
        self.is_added = is_added

    def call(self, truth: tf.Tensor, estimate: tf.Tensor) -> tf.Tensor:
        loss = scene_losses(truth, estimate, self.kind)
        if self.is_added:
            self.add_loss(tf.reduce_mean(loss))
        return loss

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "kind": self.kind, "is_added": self.is_added}


@register
class PitLoss(keras.losses.Loss):
    """The same as a loss for ``Model.compile``. ``PermutationInvariantLoss`` lists the kinds."""

    def __init__(self, kind: str = "mse", name: str = "pit_loss", **kwargs: Any) -> None:
        super().__init__(name=name, **kwargs)
        self.kind = _checked(kind)

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        return scene_losses(y_true, y_pred, self.kind)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "kind": self.kind}
