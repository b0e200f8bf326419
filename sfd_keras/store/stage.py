"""A stage of training, as cards and checkpoints store it."""

from dataclasses import asdict, dataclass
from typing import Any

#: How long a training is: a trial, about twenty minutes, or as in the paper.
PRESETS = ("quick", "standard", "paper")
#: The backgrounds that scenes can be simulated in.
BACKGROUNDS = ("white", "diffuse")
#: The direct-to-reverberant ratios of reverberant scenes, in dB.
DIRECT_DB = (-4.0, 10.0)


@dataclass(frozen=True)
class Stage:
    """A run of one optimiser on one loss."""

    name: str
    part: str | None  #: the layer of the two-stage model that learns; None for the whole network
    samples: int
    loss: str  #: a kind of ``PermutationInvariantLoss``
    learning_rate: float
    snr_db: tuple[float, float] = (20.0, 60.0)
    batch: int = 64
    optimizer: str = "soap"
    decay: bool = True
    fixed_set: bool = False  #: the paper's fixed positions, rather than fresh ones
    direct_db: tuple[float, float] | None = None  #: direct over reverberant power, if there is any
    #: The deviations of the gains in dB, phases in degrees and positions in m; the highest order.
    imperfections: tuple[float, float, float, int] | None = None
    open_count: bool = False  #: whether ideal and real scenes with any count are mixed

    def to_dict(self) -> dict[str, Any]:
        """The JSON form. Checkpoints are found by its hash, so an unused newer field stays out."""
        stored = {**asdict(self), "snr_db": list(self.snr_db)}
        for name in ("direct_db", "imperfections", "open_count"):
            if value := stored.pop(name):
                stored[name] = list(value) if isinstance(value, tuple) else value
        return stored
