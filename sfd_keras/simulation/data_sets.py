"""What a simulated data set holds, and its scenes in rooms, on bodies or from a table."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.simulation.imperfections import NONE, Imperfections
from sfd_keras.simulation.room_scenes import draw_in_rooms
from sfd_keras.simulation.scenes import SeedStream, draw_scenes, imperfect, in_white_noise

#: So many scenes are simulated at a time.
_BLOCK = 50


@dataclass(frozen=True)
class SetRecipe:
    """All that decides a simulated set's scenes."""

    setup: TrainingSetup
    sources: int | None  #: None gives the scenes of the model that counts.
    snr_db: tuple[float, float]  #: Each scene's is drawn from this range.
    seed: int
    imperfections: Imperfections = NONE
    t60: float | None = None  #: In seconds, for scenes that are each in a room.

    def __post_init__(self) -> None:
        propagation = self.setup.propagation
        if self.t60 is not None and not propagation.suits_rooms:
            raise InputError(f"--t60 cannot be combined with {propagation}; drop one")
        if self.sources is None and self.surroundings:
            raise InputError(
                f"--sources auto is for a free field, and this is {self.surroundings}; give a count"
            )
        self.imperfections.check(self.setup.site, self.t60 is not None)

    @property
    def surroundings(self) -> str | None:
        """What the scenes are in, or None for a free field."""
        if self.t60 is not None:
            return f"rooms with a T60 of {self.t60:g} s"
        return None if self.setup.propagation.is_default else str(self.setup.propagation)

    @property
    def has_own_fields(self) -> bool:
        """Whether a source's field differs from a monopole's in a free field, and so is stored."""
        is_directional = self.sources is None or self.imperfections.order > 0
        return is_directional or not self.setup.propagation.is_default

    def to_dict(self) -> dict[str, Any]:
        """Return what a set says of how it was made, under the names of the options."""
        wanted = self.imperfections
        return {
            "sources": self.sources or "auto",
            "snr": list(self.snr_db),
            "seed": self.seed,
            "directivity": wanted.order,
            "gain_error": wanted.gain_db,
            "phase_error": wanted.phase_deg,
            "position_error": wanted.position_m,
            "t60": self.t60,
            "surroundings": self.surroundings,
        }


def _block(recipe: SetRecipe, seed: int) -> dict[str, np.ndarray]:
    """Return the arrays of some scenes, by their names in a data set."""
    assert recipe.sources is not None
    setup = recipe.setup
    wanted = recipe.imperfections
    site = setup.site

    # The scenes are first simulated without noise.
    if recipe.t60 is not None:
        no_points = np.zeros((0, 3))
        scenes = draw_in_rooms(
            setup, recipe.sources, _BLOCK, recipe.t60, no_points, seed, SeedStream.STORED, wanted
        ).scenes
    else:
        scenes = draw_scenes(setup, recipe.sources, _BLOCK, np.inf, seed, SeedStream.STORED)
        if wanted != NONE:
            scenes, patterns = imperfect(setup, scenes, wanted, seed)
            site = replace(site, patterns=patterns)

    # Each then gets an SNR of its own.
    rng = np.random.default_rng([SeedStream.STORED, seed])
    pressure, _ = in_white_noise(scenes.pressure, rng.uniform(*recipe.snr_db, _BLOCK), rng)
    block = {
        "pressure": pressure,
        "positions": scenes.positions,
        "amplitudes": scenes.amplitudes,
    }
    if recipe.has_own_fields:
        green = site.green(scenes.positions, setup.wavenumbers)[:, 0]
        block["fields"] = scenes.amplitudes[..., None] * green
    return block


def blocks_in_surroundings(recipe: SetRecipe) -> Iterator[dict[str, np.ndarray]]:
    """Yield blocks of scenes without end, each with the arrays of a data set by their names."""
    # A user's seed has 32 bits, so the block's number above those gives each block its own.
    for number in itertools.count(1):
        yield _block(recipe, number * 2**32 + recipe.seed)
