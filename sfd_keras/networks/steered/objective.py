"""The steered stages' losses: one on the map of odds, and a PIT loss after each look.

A *slot* is a candidate source, its *focus* is its position, and a *look* is one correction of all
the slots. The PIT (permutation-invariant training) loss pairs the slots with the true sources in
the way that costs least. Every error here is a direct difference. A GPU multiplies matrices in
TF32, with ten bits, which would lose a small error if it were expanded as |a|² + |b|² - 2 a·b.

A *steered stage* is a separator or a localizer, whereas a ``Stage`` is a phase of training. In the
shapes, B counts the scenes, S the slots or the sources, and M the microphones.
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

#: The weights of the map's loss and of the localizer's PIT loss, relative to the slots' loss.
_MAP_WEIGHT = 0.3
_POSITION_WEIGHT = 0.25
#: Within the slots' loss, the weights of a focus's distance and of its presence.
_DISTANCE_WEIGHT = 0.5
_PRESENCE_WEIGHT = 2.0
#: The tolerance on a focus's distance from its source, in m. Below it the cost levels off.
_DISTANCE_TOLERANCE = 0.02
#: The least tolerance on a field's squared error, as a share of the mixture's energy.
_ERROR_TOLERANCE_SHARE = 1e-6
#: On the map, a source is a Gaussian bump with a standard deviation of this many cells.
_BUMP_WIDTH = 0.7
#: A bump's exponent has this floor, since numbers that underflow are slow on a CPU.
_LOWEST_EXPONENT = -30.0
#: An absent source is moved this many metres along each axis, where it leaves no bump.
_FAR_AWAY = 1e3


@register
class HeatMapLoss(Mapped):
    """A layer that compares the cells' odds with a map that has a bump at each true source."""

    def call(self, scores: tf.Tensor, positions: tf.Tensor, present: tf.Tensor) -> tf.Tensor:
        """Return each scene's cross-entropy, summed over the cells in the region, (B,).

        Args:
            scores: The cells' logits in blocks, (B, X/2, Y/2, Z/2, 8).
            positions: The true positions in m, (B, S, 3).
            present: 1 for each source that is there and 0 for an absent one, (B, S).
        """
        # A cell's target is the bump of its nearest source.
        bump_centres = positions + _FAR_AWAY * (1 - present[..., None])
        squared_gaps = self.squared_gaps(bump_centres)
        exponents = -tf.reduce_min(squared_gaps, axis=1) / (2 * _BUMP_WIDTH**2)
        targets = tf.exp(tf.maximum(exponents, _LOWEST_EXPONENT))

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
    flat_shape = (-1, truth.shape[1], truth.shape[2:].num_elements())
    estimates = tf.reshape(estimates, flat_shape)[:, :, None]
    truth = tf.reshape(truth, flat_shape)[:, None]
    return tf.reduce_sum(tf.math.squared_difference(estimates, truth), axis=3)


@register
class SlotLoss(Float32Layer):
    """A layer that gives the PIT loss of slots, of which some hold no source.

    A pair of a slot and a source costs a weighted sum of three terms. They are
    ln(1 + the field's squared error / ``floor``), ln(1 + (the focus's distance / its tolerance)²),
    and the cross-entropy of the presence.
    """

    def call(self, slots: list[tf.Tensor], truth: list[tf.Tensor], floor: tf.Tensor) -> tf.Tensor:
        """Return each scene's loss, (B,).

        Args:
            slots: The slots' complex fields (B, S, M), their foci (B, S, 3) in m, and their logits
                of holding a source (B, S).
            truth: The true fields (B, S, M, 2), the positions (B, S, 3) in m, and 1 or 0 for
                whether each source is there (B, S). It may have fewer sources than there are slots.
            floor: The tolerance on a field's squared error, below which its cost levels off, (B,).
        """
        fields, foci, logits = slots
        slot_count = foci.shape[1]
        true_fields, positions, present = (_with_absent(values, slot_count) for values in truth)

        # Each of these costs has a row for each slot, and a column for each true source.
        logits = logits[:, :, None]
        present = present[:, None]
        field_errors = _squared_distances(to_pairs(fields), true_fields)
        field_costs = tf.math.log1p(field_errors / floor[:, None, None])
        position_errors = _squared_distances(foci, positions)
        distance_costs = tf.math.log1p(position_errors / _DISTANCE_TOLERANCE**2)
        presence_costs = tf.nn.softplus(logits) - present * logits

        # An absent source has a field of 0, but no position to be near to.
        costs = field_costs + _DISTANCE_WEIGHT * present * distance_costs
        return least_assignment(costs + _PRESENCE_WEIGHT * presence_costs)

    def compute_output_spec(self, slots: Any, truth: Any, floor: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None,))


def look_weights(looks: int) -> list[float]:
    """Return the weight of each look's loss. They grow as the squares, and add up to 1.

    Args:
        looks: The number of looks.
    """
    squares = np.arange(1, looks + 1) ** 2
    return (squares / squares.sum()).tolist()


def is_steered_stage(model: keras.Model) -> bool:
    """Return whether a model is itself a steered separator or localizer.

    Args:
        model: Any Keras model. One that only holds such a stage as a layer does not count.
    """
    return any(isinstance(layer, Peaks) for layer in model.layers)


def _error_tolerance(mixture: Symbolic, fields: Symbolic) -> Symbolic:
    """Return the (B,) tolerance on the squared error of one separated field.

    It is about the noise power of one channel, since even the best fit keeps the noise in a few of
    the array's M dimensions.
    """
    noise = mixture - keras.ops.sum(fields, axis=1)
    noise_per_channel = keras.ops.sum(noise**2, axis=(1, 2)) / mixture.shape[1]
    mixture_energy = keras.ops.sum(mixture**2, axis=(1, 2))
    return noise_per_channel + _ERROR_TOLERANCE_SHARE * mixture_energy


def stage_objective(part: keras.Model, kind: str) -> keras.Model:
    """Return a model from a batch to each scene's loss, for a steered separator or localizer.

    The separator's slots are judged by their fields, foci and presence, and the localizer's one
    slot by its position.

    Args:
        part: The steered stage, whose weights the result shares.
        kind: The kind of PIT loss on the localizer's position. A separator's loss ignores it.
    """
    peaks = part.get_layer("peaks")
    mixture, peak = part.get_layer("normalized").output
    is_localizer = peaks.count == 1
    sources = 1 if is_localizer else peaks.count - 1

    # The truth comes in beside the stage's own inputs, and first judges the map.
    fields = keras.Input((sources, *mixture.shape[1:]), name="fields")
    positions = keras.Input((sources, 3), name="positions")
    present = keras.Input((sources,), name="present")
    loss = _MAP_WEIGHT * HeatMapLoss(peaks.layout)(peaks.input, positions, present)

    # Every look is judged, on the scale of the normalised mixture.
    scaled_fields = fields / keras.ops.expand_dims(peak, 1)
    floor = _error_tolerance(mixture, scaled_fields)
    looks = sum(layer.name.startswith("slots_") for layer in part.layers)
    for number, weight in enumerate(look_weights(looks), start=1):
        foci, _, logits = part.get_layer(f"slots_{number}").output
        if is_localizer:
            pit = PermutationInvariantLoss(kind, is_added=False)
            look_loss = _POSITION_WEIGHT * pit(positions, foci)
        else:
            slot_fields, *_ = part.get_layer(f"waves_{number}").output
            slots = [slot_fields, foci, logits]
            look_loss = SlotLoss()(slots, [scaled_fields, positions, present], floor)
        loss = loss + weight * look_loss

    inputs = part.input if takes_frequency(part) else {"pressure": part.input}
    truth = {"fields": fields, "positions": positions, "present": present}
    return keras.Model({**inputs, **truth}, loss, name=f"{part.name}_objective")


def slot_objective(network: keras.Model, stage: Stage) -> keras.Model:
    """Return the ``stage_objective`` of the part that learns in a stage of training.

    Args:
        network: The whole model that is being trained.
        stage: The stage of training, which names the part and the kind of loss.
    """
    return stage_objective(learning_part(network, stage), stage.loss)
