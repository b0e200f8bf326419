"""A data set's scenes in a free field. They are those that a training would simulate."""

from collections.abc import Iterator

import numpy as np

from sfd_keras.graph.green import from_pairs
from sfd_keras.networks.data.drawing import scene_dataset
from sfd_keras.networks.data.rendering import render
from sfd_keras.networks.data.stages import in_conditions
from sfd_keras.simulation.data_sets import SetRecipe
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.store.card import COUNTED_SOURCES
from sfd_keras.store.stage import Stage

#: So many scenes are rendered at a time.
_BLOCK = 1000


def rendered_blocks(recipe: SetRecipe) -> Iterator[dict[str, np.ndarray]]:
    """Yield blocks of scenes without end, each with the arrays of a data set by their names."""
    setup = recipe.setup
    plain = Stage("set", None, 0, "mse", 0.0, recipe.snr_db, _BLOCK)
    stage = in_conditions(plain, setup, recipe.sources is None, imperfections=recipe.imperfections)
    sources = recipe.sources or COUNTED_SOURCES
    drawn = scene_dataset(setup.region, stage, sources, recipe.seed, SeedStream.STORED)
    for batch in drawn.map(lambda batch: render(batch, setup, stage)):
        block = {name: from_pairs(batch[name]).numpy() for name in ("pressure", "amplitudes")}
        block["positions"] = batch["positions"].numpy()
        if recipe.has_own_fields:
            block["fields"] = from_pairs(batch["fields"]).numpy()
        yield block
