"""Warnings that name the wall in which one source mirrors another."""

import numpy as np

from sfd_keras.pipeline.diagnostics.caveats import coordinates_in_words
from sfd_keras.pipeline.reflections import MirrorPair


def _wall_in_words(pair: MirrorPair, midpoint: np.ndarray) -> str:
    """Return a pair's wall in words, given the (3,) point half way between its sources, in m."""
    factor = min(pair.factor, 1)

    # A wall that is perpendicular to an axis can be given as an option.
    if pair.axis is not None:
        return f"--wall {'xyz'[pair.axis]}={midpoint[pair.axis]:z.2f}:{factor:.2f}"
    through = coordinates_in_words(midpoint)
    facing = coordinates_in_words(pair.normal)
    return f"through ({through}) m, facing ({facing}), with a reflection factor of {factor:.2f}"


def reflection_warnings(positions: np.ndarray, pairs: list[MirrorPair]) -> list[str]:
    """Return a warning for each source that is, or may be, another's reflection.

    Args:
        positions: The positions in m of one scene's S sources, (S, 3).
        pairs: The mirror pairs among those sources.
    """
    warnings = []
    for pair in pairs:
        midpoint = positions[[pair.child, pair.parent]].mean(axis=0)
        wall = _wall_in_words(pair, midpoint)
        if pair.is_sure:
            verdict = f"a reflection of source {pair.parent + 1}"
        else:
            verdict = f"coherent with source {pair.parent + 1}, perhaps its reflection"
        warnings.append(f"source {pair.child + 1} is {verdict}; the wall would be {wall}")
    return warnings
