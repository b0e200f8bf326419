"""Simulating a data set into a file, for ``sfd.simulate``."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import limits, progress
from sfd_keras.common.errors import whole
from sfd_keras.io.data_sets import FORMAT_VERSION, write_data_set
from sfd_keras.simulation.data_sets import SetRecipe, blocks_in_surroundings

Block = dict[str, np.ndarray]


def _first_scenes(blocks: Iterable[Block], scenes: int) -> Iterator[Block]:
    """Yield endless blocks until they have so many scenes, with a bar on a terminal."""
    left = scenes
    with progress.bar("simulating", scenes, " scenes", unit_scale=True) as bar:
        for block in blocks:
            size = min(len(block["pressure"]), left)
            yield {name: values[:size] for name, values in block.items()}
            bar.update(size)
            left -= size
            if not left:
                return


def simulate_set(out: Path, recipe: SetRecipe, scenes: int) -> dict[str, Any]:
    """Write a recipe's first so many scenes, and return how the set was made."""
    scenes = whole(scenes, "the number of scenes", 1, limits.SCENES)
    if recipe.surroundings:
        blocks = blocks_in_surroundings(recipe)
    else:
        from sfd_keras.networks.data.blocks import rendered_blocks  # imports TensorFlow

        blocks = rendered_blocks(recipe)
    made = recipe.to_dict()
    write_data_set(out, recipe.setup, made, scenes, _first_scenes(blocks, scenes))
    return {"format_version": FORMAT_VERSION, "scenes": scenes, **made, **recipe.setup.to_dict()}
