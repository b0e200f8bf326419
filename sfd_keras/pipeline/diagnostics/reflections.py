"""Naming the wall in which one source mirrors another."""

import numpy as np

from sfd_keras.pipeline.reflections import MirrorPair


def _wall(pair: MirrorPair, middle: np.ndarray) -> str:
    factor = min(pair.factor, 1)
    if pair.axis is not None:
        return f"--wall {'xyz'[pair.axis]}={middle[pair.axis]:z.2f}:{factor:.2f}"
    through, facing = (", ".join(f"{v:z.2f}" for v in each) for each in (middle, pair.normal))
    return f"through ({through}) m, facing ({facing}), with a reflection factor of {factor:.2f}"


def reflection_warnings(positions: np.ndarray, pairs: list[MirrorPair]) -> list[str]:
    """For the pairs among (S, 3) positions."""
    said = []
    for pair in pairs:
        wall = _wall(pair, positions[[pair.child, pair.parent]].mean(axis=0))
        what = f"coherent with source {pair.parent + 1}, perhaps its reflection"
        if pair.is_sure:
            what = f"a reflection of source {pair.parent + 1}"
        said.append(f"source {pair.child + 1} is {what}; the wall would be {wall}")
    return said
