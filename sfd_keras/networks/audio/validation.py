"""The figures on a model's card: how it does on simulated scenes that it never trained on.

A *card* is a stored model's JSON description. A *phantom* is a position, or *place*, that the model
lists, but that stands for no source.
"""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from sfd_keras.cues.analysis import PRESENCE_THRESHOLD, Tensors
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio import dataset
from sfd_keras.networks.audio.model import INPUT_SHAPES
from sfd_keras.simulation.scenes import SeedStream

#: All models are judged on the validation scenes of this seed, so that their cards compare.
_SEED = 0


def _tally(gaps: np.ndarray) -> tuple[int, int, int]:
    """Return one scene's numbers of sources, of those that are found, and of phantoms.

    Args:
        gaps: The distance of each source from each listed place, (sources, places), in units of the
            tolerance within which a place stands for a source.
    """
    sources, listed = gaps.shape

    # Each listed place can stand for one source at most.
    is_near = gaps < 1
    pairs = linear_sum_assignment(is_near, maximize=True)
    hits = int(is_near[pairs].sum())
    return sources, hits, listed - hits


def validation_figures(network: keras.Model, scenes: int) -> dict[str, Any]:
    """Return how well a model lists the sources of simulated scenes, as its card has it.

    Args:
        network: The two stages for recordings.
        scenes: The number of scenes, which are drawn as the training's are.

    Returns:
        The number of ``scenes``; the share ``scenes_right``, in which just the sources are listed;
        the share ``sources_found``; and the mean number ``phantoms_per_scene``.
    """
    examples = dataset.scene_examples(_SEED, SeedStream.VALIDATION).take(scenes)
    batches = dataset.in_batches(examples)

    @tf.function(input_signature=[batches.element_spec], autograph=False)
    def presence_in(batch: Tensors) -> tf.Tensor:
        """Return the presence of each take's proposals, from 0 to 1."""
        cues = dataset.in_float32({name: batch[name] for name in INPUT_SHAPES})
        return tf.sigmoid(network(cues)["presence_logits"])

    # Pair each scene's sources with the places that are listed.
    tallies = []
    for batch in batches:
        is_listed = presence_in(batch).numpy() > PRESENCE_THRESHOLD
        is_source = batch["is_source"].numpy() > 0
        for gaps, rows, columns in zip(batch["gaps"].numpy(), is_source, is_listed, strict=True):
            tallies.append(_tally(gaps[rows][:, columns]))
    sources, hits, phantoms = np.transpose(tallies)

    is_right = (hits == sources) & (phantoms == 0)
    share_found = hits.sum() / max(sources.sum(), 1)
    return {
        "scenes": scenes,
        "scenes_right": round(float(np.mean(is_right)), 4),
        "sources_found": round(float(share_found), 4),
        "phantoms_per_scene": round(float(phantoms.mean()), 4),
    }
