"""The separator's judge, which says how likely each proposed place is to be a source."""

from sfd_keras.cues.features import TAKE_SHAPES
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import keras
from sfd_keras.networks.audio.evidence import SUMS, ReadEvidence

layers = keras.layers

#: The features of a place, and of what one place has to say about another.
_UNITS, _PAIR_UNITS = 48, 32
#: The places are compared so many times, so that a side lobe's rival can itself be doubted.
_ROUNDS = 3


def _logits_of(features: keras.KerasTensor) -> keras.KerasTensor:
    """Return one logit for each vector of features, with no axis of its own."""
    # LiteRT's converter fails on a sum of logits that keep such an axis.
    return layers.Dense(1, kernel_initializer="zeros")(features)[..., 0]


def _compared(
    places: keras.KerasTensor, pairs: keras.KerasTensor, logits: keras.KerasTensor
) -> keras.KerasTensor:
    """Return (B, P, C) features, each with what the places say about it.

    Only a source has echoes and side lobes, so a place has a say as far as its (B, P) logit
    makes it one.
    """
    ours = keras.ops.expand_dims(layers.Dense(_PAIR_UNITS, use_bias=False)(places), 2)
    theirs = keras.ops.expand_dims(layers.Dense(_PAIR_UNITS, use_bias=False)(places), 1)
    messages = layers.Activation("silu")(layers.Dense(_PAIR_UNITS)(pairs) + ours + theirs)
    say = keras.ops.sigmoid(logits)[:, None, :, None]
    messages = layers.Dense(_PAIR_UNITS)(messages) * say
    heard = [keras.ops.max(messages, axis=2), keras.ops.mean(messages, axis=2)]
    hidden = layers.Dense(_UNITS, "silu")(layers.Concatenate()([places, *heard]))
    return places + layers.Dense(_UNITS)(hidden)


def build_judge() -> keras.Model:
    """Return the model from a take's ``separator_sums`` and cues to two kinds of logit.

    ``presence_logits``, (B, P), say whether each place is a source. ``omission_logits``, (B,), say
    whether the take has a source that the list lacks.
    """
    inputs = {name: keras.Input(TAKE_SHAPES[name], name=name) for name in ("by_place", "by_pair")}
    inputs["separator_sums"] = keras.Input((PROPOSALS, SUMS), name="separator_sums")

    own, pairs = ReadEvidence()(inputs["separator_sums"])
    places = layers.Dense(_UNITS, "silu")(layers.Concatenate()([own, inputs["by_place"]]))
    pairs = layers.Concatenate()([pairs, inputs["by_pair"]])

    # Judge each place by itself, and then correct that after each comparison.
    logits = _logits_of(places)
    for _ in range(_ROUNDS):
        places = _compared(places, pairs, logits)
        logits += _logits_of(places)

    # Sound that no place owns, and a list that is full, are the signs of an omission.
    verdicts = keras.ops.tanh(logits)[..., None]
    signs = layers.Dense(_PAIR_UNITS, "silu")(layers.Concatenate()([places, verdicts]))
    pooled = [layers.GlobalAveragePooling1D()(signs), layers.GlobalMaxPooling1D()(signs)]
    omission_logits = _logits_of(layers.Concatenate()(pooled))
    outputs = {"presence_logits": logits, "omission_logits": omission_logits}
    return keras.Model(inputs, outputs, name="judge")
