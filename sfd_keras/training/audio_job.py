"""What ``sfd train --audio`` trains, and for how long.

Each scene is shown to the networks several times, so the length of this training is counted in
*showings*. A stage calls them its ``samples``.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from sfd_keras.common.errors import InputError, checked_name, checked_positive, checked_seed
from sfd_keras.networks.families import FAMILIES
from sfd_keras.networks.family import RecordingFamily
from sfd_keras.store.card import AUDIO_KIND
from sfd_keras.store.stage import PRESETS, Stage


class _AudioPreset(NamedTuple):
    """What a preset means for the networks for recordings."""

    share: float  #: Its share of the showings that the family's recipe has.
    validation_scenes: int  #: The number of scenes that are held out, at an effort of 1 or more.
    history_rows: int  #: How many times at most the losses are recorded.


#: The presets by their names. The paper has none for recordings.
_PRESETS = {
    "quick": _AudioPreset(share=0.075, validation_scenes=16, history_rows=5),
    "standard": _AudioPreset(share=1, validation_scenes=64, history_rows=10),
}
#: The least number of scenes that are held out, however small the effort is.
_FEWEST_VALIDATION_SCENES = 2


@dataclass(frozen=True)
class AudioJob:
    """One training of the networks for recordings. Bad options raise an ``InputError``."""

    preset: str = "standard"  #: The length of the training, "quick" or "standard".
    seed: int = 0  #: The seed of the initial weights and of every scene.
    effort: float = 1.0  #: The factor on the preset's number of showings.

    def __post_init__(self) -> None:
        if checked_name(self.preset, PRESETS) not in _PRESETS:
            raise InputError(
                "the paper has no recipe for recordings; drop --preset, and train longer with "
                "--effort"
            )
        checked_seed(self.seed)
        checked_positive(self.effort, "the effort", "multiples of the preset's samples")

    @property
    def family(self) -> RecordingFamily:
        """The family of the networks for recordings."""
        family = FAMILIES[AUDIO_KIND]
        assert isinstance(family, RecordingFamily)
        return family

    @property
    def stage(self) -> Stage:
        """The job's one stage, in which the separator and the localizer learn together."""
        (stage,) = self.family.recipe[AUDIO_KIND]
        preset_showings = round(_PRESETS[self.preset].share * stage.samples)
        return replace(stage, samples=math.ceil(self.effort * preset_showings))

    @property
    def validation_scenes(self) -> int:
        """The number of scenes that are held out. An effort under 1 has fewer."""
        shortening = min(self.effort, 1)
        scenes = round(_PRESETS[self.preset].validation_scenes * shortening)
        return max(scenes, _FEWEST_VALIDATION_SCENES)

    @property
    def history_rows(self) -> int:
        """How many times at most the losses are recorded."""
        return _PRESETS[self.preset].history_rows

    @property
    def recipe(self) -> dict[str, Any]:
        """The job's options as the model's JSON card records them. They identify a finished job."""
        return {**asdict(self), "effort": float(self.effort)}

    @property
    def command(self) -> str:
        """The command that runs the same job again."""
        return (
            f"sfd train --audio --preset {self.preset} --effort {self.effort:g} --seed {self.seed}"
        )
