"""The recipe of a simulated data set, and its scenes where they are not in a free field.

A set's *surroundings* are what its scenes have in place of a free field: rooms, a solid body that
carries the microphones, or a table of transfer functions.

In shapes, B counts the scenes, S the sources in each, and M the microphones.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.simulation.imperfections import NO_IMPERFECTIONS, Imperfections
from sfd_keras.simulation.room_scenes import draw_in_rooms
from sfd_keras.simulation.scenes import SeedStream, draw_scenes, in_white_noise, with_imperfections

#: The number of scenes that are simulated at a time.
_BLOCK_SCENES = 50
#: A user's seed has at most this many bits.
_SEED_BITS = 32


@dataclass(frozen=True)
class SetRecipe:
    """Everything that decides the scenes of a simulated data set."""

    setup: TrainingSetup  #: The array, the frequency, the region and the propagation.
    #: The number of sources in a scene. None gives scenes with varying numbers, for the network
    #: that also estimates the number of sources.
    sources: int | None
    snr_db: tuple[float, float]  #: The range from which each scene's SNR is drawn, in dB.
    seed: int  #: Picks the scenes.
    imperfections: Imperfections = (
        NO_IMPERFECTIONS  #: The array's mismatch and the sources' directivity.
    )
    t60: float | None = None  #: The reverberation time in seconds, or None for no rooms.

    def __post_init__(self) -> None:
        """Refuse options that cannot be simulated together."""
        propagation = self.setup.propagation
        is_in_rooms = self.t60 is not None
        if is_in_rooms and not propagation.suits_rooms:
            raise InputError(f"--t60 cannot be combined with {propagation}; drop one")
        if self.sources is None and self.surroundings:
            raise InputError(
                f"--sources auto is for a free field, and this is {self.surroundings}; give a count"
            )
        self.imperfections.check(self.setup.site, is_in_rooms)

    @property
    def surroundings(self) -> str | None:
        """The scenes' surroundings in words, or None for a free field."""
        if self.t60 is not None:
            return f"rooms with a T60 of {self.t60:g} s"
        if self.setup.propagation.is_default:
            return None
        return str(self.setup.propagation)

    @property
    def stores_source_fields(self) -> bool:
        """Whether each source's direct field is stored, since it may not be a free monopole's."""
        is_directional = self.sources is None or self.imperfections.order > 0
        return is_directional or not self.setup.propagation.is_default

    def to_dict(self) -> dict[str, Any]:
        """Return the recipe as a data set stores it, under the names of the command's options."""
        return {
            "sources": self.sources or "auto",
            "snr": list(self.snr_db),
            "seed": self.seed,
            "directivity": self.imperfections.order,
            "gain_error": self.imperfections.gain_db,
            "phase_error": self.imperfections.phase_deg,
            "position_error": self.imperfections.position_m,
            "t60": self.t60,
            "surroundings": self.surroundings,
        }


def _draw_block(recipe: SetRecipe, seed: int) -> dict[str, np.ndarray]:
    """Return the arrays of one block of scenes, by their names in a data set."""
    sources = recipe.sources
    assert sources is not None
    setup = recipe.setup
    imperfections = recipe.imperfections
    site = setup.site

    # The scenes are first simulated without noise.
    stream = SeedStream.STORED
    if recipe.t60 is not None:
        no_points = np.zeros((0, 3))
        in_rooms = draw_in_rooms(
            setup, sources, _BLOCK_SCENES, recipe.t60, no_points, seed, stream, imperfections
        )
        scenes = in_rooms.scenes
    else:
        scenes = draw_scenes(setup, sources, _BLOCK_SCENES, np.inf, seed, stream)
        if imperfections != NO_IMPERFECTIONS:
            scenes, patterns = with_imperfections(setup, scenes, imperfections, seed)
            site = replace(site, patterns=patterns)

    # Each then gets an SNR of its own.
    rng = np.random.default_rng([stream, seed])
    snr_db = rng.uniform(*recipe.snr_db, _BLOCK_SCENES)
    pressure, _ = in_white_noise(scenes.pressure, snr_db, rng)
    block = {
        "pressure": pressure,
        "positions": scenes.positions,
        "amplitudes": scenes.amplitudes,
    }
    if recipe.stores_source_fields:
        green = site.green(scenes.positions, setup.wavenumbers)[:, 0]
        block["fields"] = scenes.amplitudes[..., None] * green
    return block


def blocks_in_surroundings(recipe: SetRecipe) -> Iterator[dict[str, np.ndarray]]:
    """Yield blocks of a data set's scenes without end.

    Args:
        recipe: How the scenes are made. It must give a number of sources.

    Yields:
        The complex "pressure", (B, M) in Pa, the "positions", (B, S, 3) in m, and the complex
        "amplitudes", (B, S) in Pa·m. If the recipe ``stores_source_fields``, there are also the
        "fields" of the single sources, (B, S, M) in Pa. Each is a source's direct sound at the
        nominal microphones, with neither a mismatch nor noise.
    """
    # The block's number goes above the bits of the user's seed, so each block has its own seed.
    for number in itertools.count(1):
        yield _draw_block(recipe, number * 2**_SEED_BITS + recipe.seed)
