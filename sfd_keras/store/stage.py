"""The settings of a stage of training, as cards and checkpoints store them."""

from dataclasses import asdict, dataclass
from typing import Any

#: The lengths of training that a user can choose. "quick" is a trial, "standard" takes about twenty
#: minutes, and "paper" is that of Matsuda and Otani (2023), "the paper".
PRESETS = ("quick", "standard", "paper")
#: The kinds of background noise that scenes can be simulated in.
BACKGROUNDS = ("white", "diffuse")
#: The range of the direct-to-reverberant ratio in reverberant scenes, in dB.
DIRECT_TO_REVERBERANT_DB = (-4.0, 10.0)
#: These fields are stored only where they are set. Checkpoints are found by the hash of the stored
#: form, so a field that a stage does not use must not change that form.
_OPTIONAL_FIELDS = ("direct_db", "imperfections", "open_count")


@dataclass(frozen=True)
class Stage:
    """A stage of training, in which one optimiser lowers one loss."""

    #: The stage's name in reports. For snapshots it is also part of the seed of the scenes.
    name: str
    #: The name of the sub-network that is trained, or None if the whole network is.
    part: str | None
    #: The number of scenes that the stage trains on. A scene counts each time that it is shown.
    samples: int
    #: The name of the loss. For snapshots it is a kind of ``PermutationInvariantLoss``.
    loss: str
    #: The optimiser's peak learning rate.
    learning_rate: float
    #: The range from which each scene's SNR is drawn, in dB.
    snr_db: tuple[float, float] = (20.0, 60.0)
    #: The number of scenes in each device's batch. For recordings it is only nominal.
    batch: int = 64
    #: The optimiser's name, "soap" or "adam".
    optimizer: str = "soap"
    #: Whether the learning rate rises to its peak and falls again, rather than staying there.
    decay: bool = True
    #: Whether positions come from a fixed set, as in the paper, rather than being drawn afresh.
    fixed_set: bool = False
    #: The range of the direct-to-reverberant ratio in dB, or None for no reverberation.
    direct_db: tuple[float, float] | None = None
    #: The fields of ``simulation.imperfections.Imperfections``, or None for ideal scenes. They are
    #: the standard deviations of the microphones' gains in dB, phases in degrees and positions in
    #: m, and the highest multipole order of a source.
    imperfections: tuple[float, float, float, int] | None = None
    #: Whether the number of sources varies, and ideal scenes are mixed with imperfect ones.
    open_count: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Return the stage as a JSON object, without the optional fields that it does not use."""
        stored = {**asdict(self), "snr_db": list(self.snr_db)}
        for name in _OPTIONAL_FIELDS:
            value = stored.pop(name)
            if value:
                stored[name] = list(value) if isinstance(value, tuple) else value
        return stored
