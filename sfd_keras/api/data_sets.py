"""This module simulates a data set into a file, for ``sfd.simulate``.

The scenes are made and written a "block" at a time, so that a set need not fit in memory.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import limits, progress
from sfd_keras.common.errors import checked_integer
from sfd_keras.io.data_sets import FORMAT_VERSION, write_data_set
from sfd_keras.simulation.data_sets import SetRecipe, blocks_in_surroundings

#: Some scenes, as arrays under their names in a data set. The first axis of each counts the scenes.
Block = dict[str, np.ndarray]


def _first_scenes(blocks: Iterable[Block], scenes: int) -> Iterator[Block]:
    """Yield the first ``scenes`` scenes of an endless series of blocks, with a progress bar."""
    remaining = scenes
    with progress.bar("simulating", scenes, " scenes", unit_scale=True) as bar:
        for block in blocks:
            size = min(len(block["pressure"]), remaining)
            yield {name: values[:size] for name, values in block.items()}
            bar.update(size)
            remaining -= size
            if not remaining:
                return


def simulate_set(out: Path, recipe: SetRecipe, scenes: int) -> dict[str, Any]:
    """Write a data set, and return how it was made, as JSON values.

    Args:
        out: The HDF5 file to write.
        recipe: The settings, which define an endless series of random scenes.
        scenes: How many scenes to write.
    """
    scenes = checked_integer(scenes, "the number of scenes", 1, limits.SCENES)

    # ``surroundings`` names the rooms or the propagation, and is None for a free field.
    if recipe.surroundings:
        blocks = blocks_in_surroundings(recipe)
    else:
        # Scenes in a free field come from the code that renders them for training.
        from sfd_keras.networks.data.blocks import rendered_blocks  # imports TensorFlow

        blocks = rendered_blocks(recipe)
    options = recipe.to_dict()
    write_data_set(out, recipe.setup, options, scenes, _first_scenes(blocks, scenes))
    return {"format_version": FORMAT_VERSION, "scenes": scenes, **options, **recipe.setup.to_dict()}
