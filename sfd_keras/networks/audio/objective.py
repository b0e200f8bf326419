"""The permutation-invariant loss that trains both stages at once.

The proposals come in no particular order, and several may lie near one source. So each emitter is
paired with the one proposal, among those within reach, under which the whole loss is least. All
other proposals should have an empty mask and no presence.
"""

from sfd_keras.cues.analysis import Tensors
from sfd_keras.cues.examples import TAKE_TARGETS, WINDOW_TARGETS
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio.model import INPUT_SHAPES
from sfd_keras.networks.layers import Float32Layer, register
from sfd_keras.networks.pit import least_assignment

#: The shapes of an example's cues and targets, after the batch axis.
EXAMPLE_SHAPES = {
    **INPUT_SHAPES,
    **{name: (None, *shape) for name, shape in WINDOW_TARGETS.items()},
    **TAKE_TARGETS,
}
#: The weights of the other terms, beside 1 for each place's presence.
_MASK_WEIGHT, _PLACE_WEIGHT, _OMISSION_WEIGHT = 3.0, 0.2, 0.7
#: A phantom costs so many times what a missed source does, which a warning can still name.
_PHANTOM_COST = 2.0
#: A take without a source is scaled as if sources held this share of its bins.
_LEAST_SHARE = 0.002
#: An emitter is paired with a proposal out of its reach only if none is left within it.
_OUT_OF_REACH = 200.0
#: Errors follow a Laplace distribution, 95 % of which is within 1.96 of so many of its scales.
_SCALES_IN_DEVIATION = 1.53


def _mask_costs(logits: tf.Tensor, shares: tf.Tensor, level: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Return the masks' cross-entropies: (B, 1, P) if empty, and (B, E, P) more for an emitter.

    Loud bins weigh more. A take's loss is scaled so that a clap counts almost as much as a choir.
    """
    weights = tf.exp(level)

    def flat(planes: tf.Tensor) -> tf.Tensor:
        return tf.reshape(planes, (*tf.unstack(tf.shape(planes)[:3]), -1))

    empty = tf.reduce_sum(weights * tf.nn.softplus(logits), axis=(1, 3, 4))[:, None]
    matched = tf.reduce_sum(tf.matmul(flat(shares), flat(weights * logits), transpose_b=True), 1)
    total = tf.reduce_sum(weights[:, :, 0], axis=(1, 2, 3))
    owned = tf.reduce_sum(tf.reduce_sum(shares, axis=2) * weights[:, :, 0], axis=(1, 2, 3))
    scale = tf.sqrt((owned + _LEAST_SHARE * total) * total)[:, None, None]
    return empty / scale, -matched / scale


def _place_costs(moves: tf.Tensor, deviations: tf.Tensor, true_moves: tf.Tensor) -> tf.Tensor:
    """Return the (B, E, P) negative log-likelihoods of each emitter's place, but for a constant."""
    scales = deviations[:, None] / _SCALES_IN_DEVIATION
    errors = tf.abs(true_moves - moves[:, None])
    return tf.reduce_sum(errors / scales + tf.math.log(scales), axis=-1)


@register
class ProposalLoss(Float32Layer):
    """The PIT loss, (B,), of the two stages' outputs against a batch of examples."""

    def call(self, outputs: Tensors, truth: Tensors) -> tf.Tensor:
        logits = outputs["presence_logits"][:, None]
        is_heard = truth["is_heard"][..., None]
        is_source = truth["is_source"][..., None]
        is_near = tf.cast(truth["gaps"] < 1, tf.float32)

        # Every proposal pays for what it claims. A pairing takes back what is true of that.
        empty, matched = _mask_costs(outputs["mask_logits"], truth["shares"], truth["level"])
        if_absent = _PHANTOM_COST * tf.nn.softplus(logits)
        if_present = tf.nn.softplus(-logits)
        claims = _MASK_WEIGHT * empty + if_absent
        places = _place_costs(outputs["moves"], outputs["deviations"], truth["true_moves"])
        as_source = _PLACE_WEIGHT * places + if_present - if_absent
        pairing = _MASK_WEIGHT * matched + is_source * as_source

        # A source that the search has missed is no fault of the networks'.
        penalties = _OUT_OF_REACH * is_heard * (1 - is_near)
        costs = claims + is_near * pairing + penalties
        paired = least_assignment(costs) - least_assignment(penalties)

        # They should only know of it.
        omission = outputs["omission_logits"]
        surprise = tf.nn.softplus(omission) - truth["has_omission"][:, 0] * omission
        return paired + _OMISSION_WEIGHT * surprise

    def compute_output_spec(self, outputs: Tensors, truth: Tensors) -> keras.KerasTensor:
        return keras.KerasTensor((None,))


def with_loss(model: keras.Model) -> keras.Model:
    """Return a model from a batch of examples to each one's loss, around the two stages."""
    example = {name: keras.Input(shape, name=name) for name, shape in EXAMPLE_SHAPES.items()}
    outputs = model({name: example[name] for name in INPUT_SHAPES})
    return keras.Model(example, ProposalLoss()(outputs, example), name="objective")
