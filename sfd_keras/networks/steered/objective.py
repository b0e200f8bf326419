"""The steered stages' losses: one on the map of odds, and a PIT loss after each look.

Every error here is a direct difference. A GPU multiplies matrices in TF32, with ten bits, which
would lose a small error if it were expanded as |a|² + |b|² - 2 a·b.
"""

from typing import Any

import numpy as np

from sfd_keras.graph.green import to_pairs
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, Symbolic, register
from sfd_keras.networks.pit import PermutationInvariantLoss, least_assignment
from sfd_keras.networks.stages import learning_part, takes_frequency
from sfd_keras.networks.steered.maps import Mapped, Peaks
from sfd_keras.store.stage import Stage

#: The weights of the map's loss and of the localizer's PIT loss, beside 1 for the slots' loss.
_MAP_WEIGHT = 0.3
_POSITION_WEIGHT = 0.25
#: Within the slots' loss, the weights of a focus's distance and of its presence.
_DISTANCE_WEIGHT = 0.5
_PRESENCE_WEIGHT = 2.0
#: A focus that is so near its source, in m, is good enough.
_GOOD_DISTANCE = 0.02
#: A field's error is good enough at this share of the mixture's energy, however low the noise is.
_GOOD_ERROR_SHARE = 1e-6
#: On the map, a source is a bump whose deviation is so many cells.
_BUMP_WIDTH = 0.7
#: An absent source is moved so many metres away, where it leaves no bump.
_FAR_AWAY = 1e3


@register
class HeatMapLoss(Mapped):
    """Gives the (B,) cross-entropy of the cells' logits with a bump at each true source.

    It takes the logits, the (B, S, 3) positions in m, and (B, S) whether each source is there.
    """

    def call(self, scores: tf.Tensor, positions: tf.Tensor, present: tf.Tensor) -> tf.Tensor:
        squared_gaps = self.squared_gaps(positions + _FAR_AWAY * (1 - present[..., None]))
        exponents = -tf.reduce_min(squared_gaps, axis=1) / (2 * _BUMP_WIDTH**2)
        # Numbers that underflow are slow on a CPU, so the bumps have a floor.
        targets = tf.exp(tf.maximum(exponents, -30.0))
        logits = tf.reshape(scores, (-1, len(self.centres)))
        losses = tf.nn.sigmoid_cross_entropy_with_logits(targets, logits)
        return tf.reduce_sum(losses * self.is_inside.astype(np.float32), axis=1)

    def compute_output_spec(self, scores: Any, positions: Any, present: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None,))


def _with_absent(truth: tf.Tensor, count: int) -> tf.Tensor:
    """Return (B, S, ...) true values with zeros for absent sources, up to that count."""
    paddings = [[0, 0]] * len(truth.shape)
    paddings[1] = [0, count - truth.shape[1]]
    return tf.pad(truth, paddings)


def _squared_distances(estimates: tf.Tensor, truth: tf.Tensor) -> tf.Tensor:
    """Return the (B, S, S) squared distances of each of (B, S, ...) estimates from each truth."""
    flat = (-1, truth.shape[1], truth.shape[2:].num_elements())
    estimates = tf.reshape(estimates, flat)[:, :, None]
    truth = tf.reshape(truth, flat)[:, None]
    return tf.reduce_sum(tf.math.squared_difference(estimates, truth), axis=3)


@register
class SlotLoss(Float32Layer):
    """Gives the (B,) PIT loss of slots, of which some hold no source.

    Slots and truth are each fields, positions (B, S, 3) in m, and whether a source is there,
    (B, S), which for the slots is a logit. The slots' fields are complex (B, S, M), and the true
    ones (B, S, M, 2). The truth may have fewer sources. A pair costs the logarithms of its field's
    error and of its distance, and its presence's cross-entropy. ``floor``, (B,), is the squared
    error of a field that is good enough.
    """

    def call(self, slots: list[tf.Tensor], truth: list[tf.Tensor], floor: tf.Tensor) -> tf.Tensor:
        fields, foci, logits = slots
        true_fields, positions, present = (_with_absent(each, foci.shape[1]) for each in truth)

        # Each of these costs has a row for each slot, and a column for each true source.
        logits = logits[:, :, None]
        present = present[:, None]
        field_errors = _squared_distances(to_pairs(fields), true_fields)
        field_costs = tf.math.log1p(field_errors / floor[:, None, None])
        distance_costs = tf.math.log1p(_squared_distances(foci, positions) / _GOOD_DISTANCE**2)
        presence_costs = tf.nn.softplus(logits) - present * logits
        costs = field_costs + _DISTANCE_WEIGHT * present * distance_costs
        return least_assignment(costs + _PRESENCE_WEIGHT * presence_costs)

    def compute_output_spec(self, slots: Any, truth: Any, floor: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None,))


def look_weights(looks: int) -> list[float]:
    """Return the weight of each look's loss. They grow as the squares, and add up to 1."""
    squares = np.arange(1, looks + 1) ** 2
    return (squares / squares.sum()).tolist()


def is_steered_stage(model: keras.Model) -> bool:
    """Return whether a model is itself a steered separator or localizer."""
    return any(isinstance(layer, Peaks) for layer in model.layers)


def _good_error(mixture: Symbolic, fields: Symbolic) -> Symbolic:
    """Return the (B,) squared error at which one of a mixture's true fields is known well enough.

    A field cannot be known better than the noise that falls on a few of the array's dimensions.
    """
    noise = keras.ops.sum((mixture - keras.ops.sum(fields, axis=1)) ** 2, axis=(1, 2))
    return noise / mixture.shape[1] + _GOOD_ERROR_SHARE * keras.ops.sum(mixture**2, axis=(1, 2))


def stage_objective(part: keras.Model, kind: str) -> keras.Model:
    """Return a model from a batch to each scene's loss, for a steered separator or localizer.

    The separator's slots are judged by their fields and presence, and the localizer's one slot by
    that ``kind`` of PIT loss on its position.
    """
    peaks = part.get_layer("peaks")
    mixture, peak = part.get_layer("normalized").output
    is_localizer = peaks.count == 1
    sources = 1 if is_localizer else peaks.count - 1
    fields = keras.Input((sources, *mixture.shape[1:]), name="fields")
    positions = keras.Input((sources, 3), name="positions")
    present = keras.Input((sources,), name="present")
    loss = _MAP_WEIGHT * HeatMapLoss(peaks.layout)(peaks.input, positions, present)

    # Every look is judged, on the scale of the normalised mixture.
    scaled_fields = fields / keras.ops.expand_dims(peak, 1)
    floor = _good_error(mixture, scaled_fields)
    looks = sum(layer.name.startswith("slots_") for layer in part.layers)
    for number, weight in enumerate(look_weights(looks), 1):
        foci, _, logits = part.get_layer(f"slots_{number}").output
        if is_localizer:
            pit = PermutationInvariantLoss(kind, is_added=False)
            look_loss = _POSITION_WEIGHT * pit(positions, foci)
        else:
            slots = [part.get_layer(f"waves_{number}").output[0], foci, logits]
            look_loss = SlotLoss()(slots, [scaled_fields, positions, present], floor)
        loss = loss + weight * look_loss

    inputs = part.input if takes_frequency(part) else {"pressure": part.input}
    truth = {"fields": fields, "positions": positions, "present": present}
    return keras.Model({**inputs, **truth}, loss, name=f"{part.name}_objective")


def slot_objective(network: keras.Model, stage: Stage) -> keras.Model:
    """Return the ``stage_objective`` of the part that learns in a stage of training."""
    return stage_objective(learning_part(network, stage), stage.loss)
