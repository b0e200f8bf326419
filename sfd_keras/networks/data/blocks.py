"""Rendered scenes in a free field, for writing a data set. They are made as a training's are."""

from collections.abc import Iterator

import numpy as np

from sfd_keras.graph.green import from_pairs
from sfd_keras.networks.data.drawing import scene_dataset
from sfd_keras.networks.data.rendering import render
from sfd_keras.networks.data.stages import with_conditions
from sfd_keras.simulation.data_sets import SetRecipe
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.store.card import COUNTED_SOURCES
from sfd_keras.store.stage import Stage

#: The number of scenes that are rendered at a time.
_BLOCK = 1000


def rendered_blocks(recipe: SetRecipe) -> Iterator[dict[str, np.ndarray]]:
    """Yield blocks of scenes without end, each with the arrays of a data set by their names.

    Args:
        recipe: The set-up, the count, the SNR, the imperfections and the seed of the data set.

    Yields:
        For B scenes, S sources and M microphones: complex ``pressure`` (B, M) in Pa, complex
        ``amplitudes`` (B, S) in Pa·m and ``positions`` (B, S, 3) in m. If the recipe stores each
        source's field, there are also complex ``fields`` (B, S, M) in Pa.
    """
    # The pipelines of training read their conditions from a stage, which here trains nothing.
    setup = recipe.setup
    is_count_open = recipe.sources is None
    stage = Stage(
        "set",
        part=None,
        samples=0,
        loss="mse",
        learning_rate=0.0,
        snr_db=recipe.snr_db,
        batch=_BLOCK,
    )
    stage = with_conditions(stage, setup, is_count_open, imperfections=recipe.imperfections)

    sources = recipe.sources or COUNTED_SOURCES
    drawn = scene_dataset(setup.region, stage, sources, recipe.seed, SeedStream.STORED)

    # A data set holds complex numbers where the pipeline has pairs.
    for batch in drawn.map(lambda batch: render(batch, setup, stage)):
        block = {name: from_pairs(batch[name]).numpy() for name in ("pressure", "amplitudes")}
        block["positions"] = batch["positions"].numpy()
        if recipe.stores_source_fields:
            block["fields"] = from_pairs(batch["fields"]).numpy()
        yield block
