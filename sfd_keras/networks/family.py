"""What a family of networks must give, so that it can be built and trained."""

from collections.abc import Callable
from dataclasses import dataclass

from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.graph.runtime import keras
from sfd_keras.store.stage import Stage

#: A family's stages, by what is trained: "localizer" for one source, "auto" for an open count, or
#: one of the cards' kinds.
Recipe = dict[str, list[Stage]]
#: So many blocks of learned beams are at the bottom of that family's U-Net, unless the user says.
USUAL_BLOCKS = 4


@dataclass(frozen=True)
class Blueprint:
    """What a network for snapshots is built for."""

    channels: int  #: The number of microphones, M.
    sources: int | None  #: How many it gives. With None, a separator finds the count too.
    region: Region  #: Where they may be.
    #: The array and the frequency. Only a steered family needs them.
    setup: TrainingSetup | None = None
    blocks: int = USUAL_BLOCKS

    @classmethod
    def of(cls, setup: TrainingSetup, sources: int | None) -> "Blueprint":
        """Return the blueprint for so many sources in a setting."""
        return cls(len(setup.microphones), sources, setup.region, setup)

    @property
    def count(self) -> int:
        """The number of sources, for a family that cannot leave it open."""
        assert self.sources is not None
        return self.sources


@dataclass(frozen=True, kw_only=True)
class Family:
    """One design of the two stages, and how it learns."""

    name: str  #: As ``--layers`` and the cards have it.
    #: From the whole network and a stage, this builds a model from a batch to each scene's loss.
    objective: Callable[[keras.Model, Stage], keras.Model]
    recipe: Recipe
    gradient_clip: float | None = None  #: A steeper gradient is cut to this norm.


@dataclass(frozen=True, kw_only=True)
class SnapshotFamily(Family):
    """A family that takes the complex pressures at one frequency."""

    separator: Callable[[Blueprint], keras.Model]
    localizer: Callable[[Blueprint], keras.Model]
    #: Whether its fixed layers hold the free field's Green's function. Only then can it serve a
    #: band or find the count, and only otherwise can it learn a room.
    is_steered: bool = False
    #: Whether its two stages are tuned to each other, so that a warm start takes both.
    is_tuned_whole: bool = False
    #: This says why the family cannot be built for a setting, or gives None.
    obstacle: Callable[[TrainingSetup], str | None] = lambda setup: None
    #: Cards and checkpoints hold this number, and so tell it from earlier designs of its name.
    design: int | None = None
    #: Whether its localizer is the paper's, whose card names no layers.
    has_papers_localizer: bool = False


@dataclass(frozen=True, kw_only=True)
class RecordingFamily(Family):
    """A family that takes the cues of a recording, on any array."""

    build: Callable[[], keras.Model]  #: This builds both stages, untrained.
