"""The separator's judge, which says how likely each proposed place is to be a source.

A *place* is a candidate position, and a *take* is one recording. The judge is a small MLP, which
first judges each place by itself, and then compares the places in pairs for three rounds. In the
shapes, B counts the takes, P the places and C the features.
"""

from sfd_keras.cues.features import TAKE_SHAPES
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import keras
from sfd_keras.networks.audio.evidence import SUMS, ReadEvidence

layers = keras.layers

#: The number of features of a place.
_UNITS = 48
#: The number of features in a message, which one place sends to another.
_PAIR_UNITS = 32
#: The number of times that the places are compared. There are several, so that a place which
#: suppresses another as its side lobe can itself be suppressed.
_ROUNDS = 3


def _logits_of(features: keras.KerasTensor) -> keras.KerasTensor:
    """Return one logit for each vector of features, with no axis of its own."""
    # LiteRT's converter fails on a sum of logits that keep such an axis.
    return layers.Dense(1, kernel_initializer="zeros")(features)[..., 0]


def _compared(
    places: keras.KerasTensor, pairs: keras.KerasTensor, logits: keras.KerasTensor
) -> keras.KerasTensor:
    """Return the places' features, (B, P, C), after one round of message passing.

    Args:
        places: Each place's features, (B, P, C).
        pairs: The features of each pair of places, (B, P, P, C).
        logits: Each place's logit of being a source so far, (B, P).
    """
    # Every place sends a message to every place. Receivers are along axis 1, and senders along 2.
    receivers = keras.ops.expand_dims(layers.Dense(_PAIR_UNITS, use_bias=False)(places), 2)
    senders = keras.ops.expand_dims(layers.Dense(_PAIR_UNITS, use_bias=False)(places), 1)
    relations = layers.Dense(_PAIR_UNITS)(pairs)
    messages = layers.Activation("silu")(relations + receivers + senders)

    # Only a source has echoes and side lobes, so a message counts by its sender's presence.
    sender_presence = keras.ops.sigmoid(logits)[:, None, :, None]
    messages = layers.Dense(_PAIR_UNITS)(messages) * sender_presence

    # Each place is updated from the strongest and the mean of its messages.
    strongest = keras.ops.max(messages, axis=2)
    mean = keras.ops.mean(messages, axis=2)
    with_messages = layers.Concatenate()([places, strongest, mean])
    hidden = layers.Dense(_UNITS, "silu")(with_messages)
    return places + layers.Dense(_UNITS)(hidden)


def build_judge() -> keras.Model:
    """Return the model from a take's ``separator_sums`` and cues to two kinds of logit.

    ``presence_logits``, (B, P), say whether each place is a source. ``omission_logits``, (B,), say
    whether the take has a source that is missing from the list of the places judged to be sources.
    """
    inputs = {name: keras.Input(TAKE_SHAPES[name], name=name) for name in ("by_place", "by_pair")}
    inputs["separator_sums"] = keras.Input((PROPOSALS, SUMS), name="separator_sums")

    # The evidence from the masks is joined with the cues from the search and the geometry.
    place_evidence, pair_evidence = ReadEvidence()(inputs["separator_sums"])
    places = layers.Concatenate()([place_evidence, inputs["by_place"]])
    places = layers.Dense(_UNITS, "silu")(places)
    pairs = layers.Concatenate()([pair_evidence, inputs["by_pair"]])

    # Judge each place by itself, and then correct that after each comparison.
    logits = _logits_of(places)
    for _ in range(_ROUNDS):
        places = _compared(places, pairs, logits)
        logits += _logits_of(places)

    # Sound that is in no place's mask, and a list that is full, are the signs of an omission.
    verdicts = keras.ops.tanh(logits)[..., None]
    with_verdicts = layers.Concatenate()([places, verdicts])
    signs = layers.Dense(_PAIR_UNITS, "silu")(with_verdicts)
    pooled = [layers.GlobalAveragePooling1D()(signs), layers.GlobalMaxPooling1D()(signs)]
    omission_logits = _logits_of(layers.Concatenate()(pooled))
    outputs = {"presence_logits": logits, "omission_logits": omission_logits}
    return keras.Model(inputs, outputs, name="judge")
