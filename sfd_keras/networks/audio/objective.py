"""The permutation-invariant loss that trains both stages at once.

A *take* is one recording, a *window* is a block of 128 STFT frames, and a *proposal*, or *place*,
is a candidate position. An *emitter* is anything that makes direct sound in a scene. It is a
*source* if it is loud enough to be listed: its direct sound is within 15 dB of the strongest one's.
A *phantom* is a listed place that is no source.

The proposals come in no particular order, and several may lie near one emitter. So each emitter is
paired with the one proposal, among those within reach, under which the whole loss is least. All
other proposals should have an empty mask and no presence. A proposal's *reach* is the tolerance
that ``cues/examples.py`` sets. The loss adds up:

- the masks' cross-entropy against each emitter's direct share of each bin;
- the presences' cross-entropy, in which a phantom costs twice what a missed source does;
- the places' negative log-likelihood, under Laplace distributions with the stated deviations;
- the cross-entropy of whether the list lacks a source.

In the shapes, B counts the takes, W the windows, E the emitters, P the proposals, F the frequencies
and T the frames.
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
#: The weight of the masks' term, relative to that of a source's presence.
_MASK_WEIGHT = 3.0
#: The weight of the term for a source's position.
_PLACE_WEIGHT = 0.2
#: The weight of the term for whether the list lacks a source.
_OMISSION_WEIGHT = 0.7
#: A phantom costs this many times what a missed source does, since a warning can still name a place
#: that is not listed.
_PHANTOM_COST = 2.0
#: The regulariser of the emitters' share of the bins, so that a take without any has a scale.
_MIN_OWNED_SHARE = 0.002
#: The cost of pairing an emitter with a proposal out of its reach. It is so high that this happens
#: only if no proposal is left within reach.
_OUT_OF_REACH = 200.0
#: A stated deviation is this many scales of the errors' Laplace distribution. It is ln(20) / 1.96,
#: so that 95 % of the errors are within 1.96 deviations, as for a Gaussian.
_SCALES_IN_DEVIATION = 1.53


def _flat_planes(planes: tf.Tensor) -> tf.Tensor:
    """Return (B, W, P or E, F, T) planes with their bins along one axis."""
    leading_shape = tf.unstack(tf.shape(planes)[:3])
    return tf.reshape(planes, (*leading_shape, -1))


def _mask_costs(logits: tf.Tensor, shares: tf.Tensor, level: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Return the masks' cross-entropies, in two parts.

    Args:
        logits: The masks' logits, (B, W, P, F, T).
        shares: Each emitter's true direct share of each bin, (B, W, E, F, T).
        level: The cue ``level``, (B, W, P, F, T). A bin's weight is its exponential, which is the
            fourth root of the bin's power.

    Returns:
        Each mask's cost if it should be empty, (B, 1, P), and what is added to that if it should be
        an emitter's, (B, E, P).
    """
    # A bin's cross-entropy is softplus(logit) - share · logit, and only the last term has a share.
    weights = tf.exp(level)
    if_empty = tf.reduce_sum(weights * tf.nn.softplus(logits), axis=(1, 3, 4))[:, None]
    by_window = tf.matmul(_flat_planes(shares), _flat_planes(weights * logits), transpose_b=True)
    overlaps = tf.reduce_sum(by_window, 1)

    # The scale is the geometric mean of the weight of all bins and of those that emitters own. So a
    # short or sparse sound counts for more than its few bins would.
    total = tf.reduce_sum(weights[:, :, 0], axis=(1, 2, 3))
    owned_shares = tf.reduce_sum(shares, axis=2)
    owned = tf.reduce_sum(owned_shares * weights[:, :, 0], axis=(1, 2, 3))
    scale = tf.sqrt((owned + _MIN_OWNED_SHARE * total) * total)[:, None, None]
    return if_empty / scale, -overlaps / scale


def _place_costs(moves: tf.Tensor, deviations: tf.Tensor, true_moves: tf.Tensor) -> tf.Tensor:
    """Return the (B, E, P) negative log-likelihoods of each emitter's place, but for a constant."""
    scales = deviations[:, None] / _SCALES_IN_DEVIATION
    errors = tf.abs(true_moves - moves[:, None])
    return tf.reduce_sum(errors / scales + tf.math.log(scales), axis=-1)


@register
class ProposalLoss(Float32Layer):
    """A layer that gives the permutation-invariant loss of the two stages' outputs."""

    def call(self, outputs: Tensors, truth: Tensors) -> tf.Tensor:
        """Return each take's loss, (B,).

        Args:
            outputs: The model's outputs, which ``model.py`` lists.
            truth: The batch of examples, whose targets ``cues/examples.py`` describes.
        """
        # The costs have a row for each emitter, and a column for each proposal. A gap is their
        # distance over the proposal's reach.
        logits = outputs["presence_logits"][:, None]
        is_heard = truth["is_heard"][..., None]
        is_source = truth["is_source"][..., None]
        is_near = tf.cast(truth["gaps"] < 1, tf.float32)

        # Every proposal first pays as if nothing were there.
        if_empty, mask_change = _mask_costs(outputs["mask_logits"], truth["shares"], truth["level"])
        if_absent = _PHANTOM_COST * tf.nn.softplus(logits)
        if_present = tf.nn.softplus(-logits)
        unpaired_costs = _MASK_WEIGHT * if_empty + if_absent

        # Pairing it with an emitter changes its mask's cost. If the emitter is a source, the
        # proposal should also be present, and its place counts.
        place_costs = _place_costs(outputs["moves"], outputs["deviations"], truth["true_moves"])
        source_change = _PLACE_WEIGHT * place_costs + if_present - if_absent
        pairing_change = _MASK_WEIGHT * mask_change + is_source * source_change

        # An emitter with no proposal within reach is no fault of the networks. So the penalties
        # only steer the pairing, and those that no pairing avoids are subtracted again.
        penalties = _OUT_OF_REACH * is_heard * (1 - is_near)
        costs = unpaired_costs + is_near * pairing_change + penalties
        pairing_loss = least_assignment(costs) - least_assignment(penalties)

        # For a source that the list lacks, the networks should only report the omission.
        omission_logits = outputs["omission_logits"]
        has_omission = truth["has_omission"][:, 0]
        omission_loss = tf.nn.softplus(omission_logits) - has_omission * omission_logits
        return pairing_loss + _OMISSION_WEIGHT * omission_loss

    def compute_output_spec(self, outputs: Tensors, truth: Tensors) -> keras.KerasTensor:
        return keras.KerasTensor((None,))


def with_loss(model: keras.Model) -> keras.Model:
    """Return a model from a batch of examples to each one's loss, (B,).

    Args:
        model: The two stages for recordings, whose weights the result shares.
    """
    example = {name: keras.Input(shape, name=name) for name, shape in EXAMPLE_SHAPES.items()}
    outputs = model({name: example[name] for name in INPUT_SHAPES})
    return keras.Model(example, ProposalLoss()(outputs, example), name="objective")
