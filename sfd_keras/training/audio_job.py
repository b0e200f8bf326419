"""What ``sfd train --audio`` trains, and for how long."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from sfd_keras.common.errors import InputError, checked_seed, one_of, positive
from sfd_keras.networks.families import FAMILIES
from sfd_keras.networks.family import RecordingFamily
from sfd_keras.store.card import AUDIO_KIND
from sfd_keras.store.stage import PRESETS, Stage


class _Preset(NamedTuple):
    share: float  #: Of the showings that the family's recipe has.
    validation_scenes: int
    history_rows: int


_PRESETS = {"quick": _Preset(0.075, 16, 5), "standard": _Preset(1, 64, 10)}


@dataclass(frozen=True)
class AudioJob:
    """One training of the networks for recordings. ``effort`` multiplies the preset's length."""

    preset: str = "standard"
    seed: int = 0
    effort: float = 1.0

    def __post_init__(self) -> None:
        if one_of(self.preset, PRESETS) not in _PRESETS:
            raise InputError(
                "the paper has no recipe for recordings; drop --preset, and train longer with "
                "--effort"
            )
        checked_seed(self.seed)
        positive(self.effort, "the effort", "multiples of the preset's samples")

    @property
    def family(self) -> RecordingFamily:
        """The family of the networks for recordings."""
        family = FAMILIES[AUDIO_KIND]
        assert isinstance(family, RecordingFamily)
        return family

    @property
    def stage(self) -> Stage:
        """Its one stage, in which the separator and the localizer learn together."""
        (stage,) = self.family.recipe[AUDIO_KIND]
        showings = round(_PRESETS[self.preset].share * stage.samples)
        return replace(stage, samples=math.ceil(self.effort * showings))

    @property
    def validation_scenes(self) -> int:
        """How many scenes are held out. A shortened training has fewer."""
        return max(round(_PRESETS[self.preset].validation_scenes * min(self.effort, 1)), 2)

    @property
    def history_rows(self) -> int:
        """How often the loss on those is recorded."""
        return _PRESETS[self.preset].history_rows

    @property
    def recipe(self) -> dict[str, Any]:
        """What a card says of the job, and by which a finished one is known."""
        return {**asdict(self), "effort": float(self.effort)}

    @property
    def command(self) -> str:
        """The command that trains the same model again."""
        return (
            f"sfd train --audio --preset {self.preset} --effort {self.effort:g} --seed {self.seed}"
        )
