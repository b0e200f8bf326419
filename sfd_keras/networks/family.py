"""What a family of networks must provide, so that it can be built and trained.

A *family* is one design of the separator and the localizer. Its *objective* is a Keras model that
computes the training loss, and its *recipe* lists the stages of training. A ``Stage`` is such a
phase of training, whereas "the two stages" are the separator and the localizer. A *card* is a
stored model's JSON description.
"""

from collections.abc import Callable
from dataclasses import dataclass

from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.graph.runtime import keras
from sfd_keras.store.stage import Stage

#: A family's stages of training, in order, for each sort of model. The key is "localizer" for a
#: one-source model, "auto" for a model that finds the count, and otherwise the kind on the card.
Recipe = dict[str, list[Stage]]
#: The default number of blocks at the bottom of the U-Net of the family "beams".
USUAL_BLOCKS = 4


@dataclass(frozen=True)
class Blueprint:
    """What a network for snapshots is built for."""

    #: The number of microphones, M.
    channels: int
    #: The number of sources that the network gives, S. With None, a separator finds the count too.
    sources: int | None
    #: The region in which the sources may be.
    region: Region
    #: The array and the frequency. Only a steered family, which has a fixed beamformer, needs them.
    setup: TrainingSetup | None = None
    #: The number of blocks at the bottom of the U-Net. Only the family "beams" reads it.
    blocks: int = USUAL_BLOCKS

    @classmethod
    def of(cls, setup: TrainingSetup, sources: int | None) -> "Blueprint":
        """Return the blueprint of a network for a set-up.

        Args:
            setup: The array, the frequency and the region.
            sources: The number of sources, or None for a separator that finds the count.
        """
        return cls(len(setup.microphones), sources, setup.region, setup)

    @property
    def count(self) -> int:
        """The number of sources, for a family that cannot leave it open."""
        assert self.sources is not None
        return self.sources


@dataclass(frozen=True, kw_only=True)
class Family:
    """One design of the two stages, and how it learns."""

    #: The family's name, as ``--layers`` and the cards have it.
    name: str
    #: A function of the whole network and a stage of training. It builds the model that maps a
    #: batch to each scene's loss.
    objective: Callable[[keras.Model, Stage], keras.Model]
    #: The stages of training under the standard preset.
    recipe: Recipe
    #: The limit at which the gradient's global norm is clipped, or None for no limit.
    gradient_clip: float | None = None


@dataclass(frozen=True, kw_only=True)
class SnapshotFamily(Family):
    """A family that takes a snapshot: the complex pressures at one frequency."""

    #: A function that builds the untrained separator.
    separator: Callable[[Blueprint], keras.Model]
    #: A function that builds the untrained localizer.
    localizer: Callable[[Blueprint], keras.Model]
    #: Whether it has fixed layers that compute the free field's Green's function. Only such a
    #: family can serve a band or find the count, and only the others can learn a room.
    is_steered: bool = False
    #: Whether its two stages are tuned to each other, so that a warm start, from a stored model's
    #: weights, takes both.
    is_tuned_whole: bool = False
    #: A function that says why the family cannot be built for a set-up, or returns None if it can.
    obstacle: Callable[[TrainingSetup], str | None] = lambda setup: None
    #: A version number on cards and in checkpoints, which tells apart the designs of one name.
    design: int | None = None
    #: Whether its localizer is the paper's, whose card names no layers.
    has_papers_localizer: bool = False


@dataclass(frozen=True, kw_only=True)
class RecordingFamily(Family):
    """A family that takes the cues of a recording, on any array."""

    #: A function that builds both stages as one untrained model.
    build: Callable[[], keras.Model]
