"""What a training consists of: its stages under each preset. No TensorFlow is imported here."""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any

from sfd_keras.acoustics.arrays import most_sources
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, positive, whole
from sfd_keras.store.card import KINDS, model_name
from sfd_keras.store.stage import BACKGROUNDS, DIRECT_DB, LAYERS, Stage

PRESETS = ("quick", "standard", "paper")


def _paper(name: str, part: str | None, samples: int, rate: float) -> Stage:
    return Stage(
        name, part, samples, "mse", rate, batch=100, optimizer="adam", decay=False, fixed_set=True
    )


_PAPER = {
    "localizer": [_paper("localizer", None, 1_000 * 9_000, 5e-4)],
    "network": [_paper("separator", "separator", 10_000 * 45_000, 1e-3)],
    "baseline": [_paper("baseline", None, 10_000 * 45_000, 5e-4)],
    "position-loss": [_paper("position-loss", "separator", 10_000 * 45_000, 1e-3)],
}

# The sample counts give ``baseline`` the time of ``localizer`` and ``network`` together, and
# ``position-loss``, which starts from the same localizer, the time of ``network``.
_CONVOLUTIONAL = {
    "localizer": [Stage("localizer", None, 380_000, "distance", 5e-3, (0.0, 35.0))],
    "network": [
        Stage("separator", "separator", 560_000, "log", 5e-3),
        Stage("tuning", "localizer", 35_000, "log", 7e-4),
    ],
    "baseline": [Stage("baseline", None, 1_650_000, "distance", 5e-3)],
    "position-loss": [Stage("position-loss", "separator", 320_000, "distance", 5e-3)],
}
_BEAMS = {
    "localizer": [Stage("localizer", None, 2_400_000, "distance", 1.2e-2, (10.0, 35.0), 1024)],
    "network": [
        Stage("separator", "separator", 1_200_000, "log", 7e-3, (20.0, 50.0), 512),
        Stage("tuning", None, 480_000, "log-distance", 7e-4, (15.0, 40.0), 512),
    ],
    "baseline": [Stage("baseline", None, 15_000_000, "distance", 1.2e-2, (15.0, 40.0), 1024)],
    "position-loss": [
        Stage("position-loss", "separator", 1_500_000, "distance", 7e-3, (15.0, 40.0), 512)
    ],
}
_BAND = {
    "localizer": [Stage("localizer", None, 120_000, "log", 4e-3, (5.0, 45.0), 128)],
    "network": [Stage("separator", "separator", 600_000, "log", 3e-3, (15.0, 45.0), 128)],
}
#: The layers of a band's networks, which have no others.
BAND_LAYERS = "steered"
_QUICK_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Job:
    """One model to train. ``effort`` multiplies the preset's sample counts.

    With ``warm_start``, it starts from the stored model that is nearest in wavenumber.
    """

    setup: TrainingSetup
    sources: int = 2
    kind: str = "network"
    preset: str = "standard"
    seed: int = 0
    effort: float = 1.0
    warm_start: bool = False
    layers: str | None = None  #: by default the paper's for its preset, and beams otherwise
    background: str = "white"

    def __post_init__(self) -> None:
        if self.setup.lowest:
            unusual = self.layers not in (None, BAND_LAYERS) or self.background != "white"
            if unusual or self.kind != "network" or self.preset == "paper" or self.warm_start:
                raise InputError(
                    "a band has networks of its own, for a free field; drop --method, --layers, "
                    "--background, --warm-start and --preset paper, or give --freq"
                )
            object.__setattr__(self, "layers", BAND_LAYERS)
        elif self.layers is None:
            object.__setattr__(self, "layers", "paper" if self.preset == "paper" else "beams")
        count = len(self.setup.microphones)
        whole(count, "the microphone count for training", 3, limits.TRAINED_CHANNELS)
        least = 1 if self.kind == "network" else 2
        most = min(limits.TRAINED_SOURCES, most_sources(count))
        whole(self.sources, f"the source count for {self.kind} on this array", least, most)
        whole(self.seed, "the seed", 0, 2**32 - 1)
        positive(self.effort, "the effort", "multiples of the preset's samples")
        for value, known in (
            (self.kind, KINDS),
            (self.preset, PRESETS),
            (self.layers, (BAND_LAYERS,) if self.setup.lowest else LAYERS),
            (self.background, BACKGROUNDS),
        ):
            if value not in known:
                raise InputError(f"there is no {value!r}; choose from {', '.join(known)}")

    @property
    def name(self) -> str:
        """The folder it gets, unless that is taken."""
        return model_name(self.kind, self.setup.band, self.sources, self.background)

    @property
    def stages(self) -> list[Stage]:
        """In the order they run."""
        table = {"beams": _BEAMS, BAND_LAYERS: _BAND}.get(str(self.layers), _CONVOLUTIONAL)
        table = _PAPER if self.preset == "paper" else table
        direct = DIRECT_DB if self.background == "diffuse" else None
        share = self.effort * (_QUICK_SHARE if self.preset == "quick" else 1)
        stages = table["localizer" if self.sources == 1 else self.kind]
        return [
            replace(s, samples=max(round(s.samples * share), 1), direct_db=direct) for s in stages
        ]

    @property
    def localizer(self) -> "Job | None":
        """The one-source job whose network this one builds on, if it has two stages."""
        if self.sources == 1 or self.kind == "baseline":
            return None
        return replace(self, sources=1, kind="network")

    @property
    def recipe(self) -> dict[str, Any]:
        """What the card records of the job, in its JSON form."""
        return {
            "preset": self.preset,
            "effort": float(self.effort),
            "seed": self.seed,
            "layers": self.layers
            if self.localizer or self.layers in ("beams", BAND_LAYERS)
            else None,
            "stages": [stage.to_dict() for stage in self.stages],
            **({} if self.background == "white" else {"background": self.background}),
        }

    @property
    def command(self) -> str:
        """The command line that makes it, apart from an array and a region of the user's own."""
        usual = Job(self.setup, 1, preset=self.preset)
        options = {
            "--sources": (self.sources, 2),
            "--method": (self.kind, usual.kind),
            "--preset": (self.preset, "standard"),
            "--layers": (self.layers, usual.layers),
            "--background": (self.background, usual.background),
            "--effort": (f"{self.effort:g}", "1"),
            "--seed": (self.seed, usual.seed),
        }
        words = [f"{flag} {value}" for flag, (value, plain) in options.items() if value != plain]
        words += ["--warm-start"] * self.warm_start
        low, high = self.setup.band
        where = f"--band {low:g}:{high:g}" if self.setup.lowest else f"--freq {high:g}"
        return " ".join([f"sfd train {where}", *words])

    def fingerprint(self, *context: Any) -> str:
        """A short hash of the job and ``context``. Only the same job resumes a checkpoint."""
        described = [self.name, self.recipe, self.setup.to_dict(), *context]
        return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:10]


def with_prerequisites(jobs: list[Job]) -> list[Job]:
    """``jobs`` in order, each after the localizer it builds on, and none twice."""
    needed = [each for job in jobs for each in (job.localizer, job) if each is not None]
    return list({job.fingerprint(): job for job in needed}.values())
