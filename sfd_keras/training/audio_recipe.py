"""What ``sfd train --audio`` trains, and for how long."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from sfd_keras.common.errors import InputError, one_of, positive, whole
from sfd_keras.store.stage import Stage
from sfd_keras.training.recipes import PRESETS


class _Preset(NamedTuple):
    showings: int  #: How often a scene is shown to the networks, counting each of its echoes.
    validation_scenes: int
    history_rows: int


_PRESETS = {"quick": _Preset(600, 16, 5), "standard": _Preset(8_000, 64, 10)}
#: A batch has about so many scenes on average: more if they are short, and fewer if they are long.
_MEAN_BATCH = 4
_LEARNING_RATE = 3e-3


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
        whole(self.seed, "the seed", 0, 2**32 - 1)
        positive(self.effort, "the effort", "multiples of the preset's samples")

    @property
    def stage(self) -> Stage:
        """Its one stage, in which the separator and the localizer learn together."""
        showings = math.ceil(self.effort * _PRESETS[self.preset].showings)
        return Stage("networks", None, showings, "proposals", _LEARNING_RATE, batch=_MEAN_BATCH)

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
