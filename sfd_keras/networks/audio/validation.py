"""The figures on a model's card: how it does on simulated scenes that it never trained on."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from sfd_keras.cues.analysis import PRESENT, Tensors
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio import dataset
from sfd_keras.networks.audio.model import INPUT_SHAPES
from sfd_keras.simulation.scenes import SeedStream

#: All models are judged on the validation scenes of this seed, so that their cards compare.
_SEED = 0


def _tally(gaps: np.ndarray) -> tuple[int, int, int]:
    """Return the numbers of sources, of those found, and of phantoms.

    ``gaps`` is (sources, listed places): their distances, where 1 is a proposal's reach.
    """
    is_near = gaps < 1
    found = int(is_near[linear_sum_assignment(is_near, maximize=True)].sum())
    return len(gaps), found, gaps.shape[1] - found


def validation_figures(network: keras.Model, scenes: int) -> dict[str, Any]:
    """Return how often a model lists just the sources, in so many scenes of every kind."""
    batches = dataset.in_batches(dataset.scene_examples(_SEED, SeedStream.VALIDATION).take(scenes))

    @tf.function(input_signature=[batches.element_spec], autograph=False)
    def presence_in(batch: Tensors) -> tf.Tensor:
        cues = dataset.in_single({name: batch[name] for name in INPUT_SHAPES})
        return tf.sigmoid(network(cues)["presence_logits"])

    # Pair each scene's sources with the places that are listed.
    tallies = []
    for batch in batches:
        is_listed = presence_in(batch).numpy() > PRESENT
        is_source = batch["is_source"].numpy() > 0
        for gaps, rows, columns in zip(batch["gaps"].numpy(), is_source, is_listed, strict=True):
            tallies.append(_tally(gaps[rows][:, columns]))
    sources, found, phantoms = np.transpose(tallies)
    return {
        "scenes": scenes,
        "scenes_right": round(float(np.mean((found == sources) & (phantoms == 0))), 4),
        "sources_found": round(float(found.sum() / max(sources.sum(), 1)), 4),
        "phantoms_per_scene": round(float(phantoms.mean()), 4),
    }
