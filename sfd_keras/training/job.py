"""A job: one model for snapshots to train, with its family and its stages."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from typing import Any

from sfd_keras.acoustics.arrays import most_sources
from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, checked_seed, one_of, positive, whole
from sfd_keras.networks.data.stages import check_conditions, in_conditions
from sfd_keras.networks.families import EARLIER_FAMILIES, SNAPSHOT_FAMILIES
from sfd_keras.networks.family import SnapshotFamily
from sfd_keras.networks.paper.recipe import PUBLISHED_RECIPE
from sfd_keras.simulation.imperfections import NONE, Imperfections
from sfd_keras.store.card import COUNTED_SOURCES, KINDS, model_name
from sfd_keras.store.stage import BACKGROUNDS, PRESETS, Stage

#: The quick preset takes this share of a recipe's samples.
_QUICK_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Job:
    """One model to train, as the options of ``sfd train`` describe it."""

    setup: TrainingSetup
    sources: int | None = 2  #: None makes a model that finds the count too.
    kind: str = "network"
    preset: str = "standard"
    seed: int = 0
    effort: float = 1.0  #: It multiplies the preset's sample counts.
    warm_start: bool = False  #: Whether to start from the stored model of the nearest wavenumber.
    layers: str | None = None  #: By default the best family that can do the job.
    background: str = "white"
    imperfections: Imperfections = NONE
    data: DataSet | None = None  #: Its scenes, in place of fresh ones.
    release: int | None = None  #: With this, ``layers`` means what it did in that release.
    #: The user's files by their options, such as ``{"--mics": "ring.csv"}``, for the card.
    files: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        one_of(self.kind, KINDS)
        one_of(self.preset, PRESETS)
        one_of(self.background, BACKGROUNDS)
        object.__setattr__(self, "layers", self.layers or self.usual_layers)
        one_of(self.layers, SNAPSHOT_FAMILIES)
        self._check_family()
        self._check_count()
        checked_seed(self.seed)
        positive(self.effort, "the effort", "multiples of the preset's samples")
        check_conditions(self.setup, self.imperfections)
        if self.data is not None:
            self._check_data(self.data)

    @property
    def why_not_steered(self) -> str | None:
        """The option, if any, that only the families without a Green's function take."""
        surroundings = self.data and self.data.surroundings
        options = {
            "--transfer": self.table is not None,
            "--method": self.kind != "network",
            "--preset paper": self.preset == "paper",
            "--background": self.background != "white",
            f"--data with {surroundings}": bool(surroundings),
        }
        return next((option for option, is_given in options.items() if is_given), None)

    @property
    def usual_layers(self) -> str:
        """The family that it gets if the user names none."""
        if self.setup.is_band or self.sources is None or not self.why_not_steered:
            return "steered"
        return "paper" if self.preset == "paper" else "beams"

    def _check_family(self) -> None:
        """Refuse a family that cannot do the job."""
        need = "--layers steered"
        remedy = "drop --layers"
        if self.setup.is_band:
            need = "a band"
            remedy = "give --freq"
        elif self.sources is None:
            need = "--sources auto"
            remedy = "give a count"
        if not self.family.is_steered and (self.setup.is_band or self.sources is None):
            raise InputError(f"only the steered layers take {need}; drop --layers, or {remedy}")
        if self.family.is_steered and self.why_not_steered:
            raise InputError(
                f"{need} is for two networks in a free field, and takes no "
                f"{self.why_not_steered}; drop that, or {remedy}"
            )
        if self.setup.is_band and self.warm_start:
            raise InputError("a band has no neighbour to start from; drop --warm-start")

    def _check_count(self) -> None:
        """Refuse a count that the method has no meaning for, or that the array cannot tell."""
        channels = len(self.setup.microphones)
        whole(channels, "the microphone count for training", 3, limits.TRAINED_CHANNELS)
        least = 1 if self.kind == "network" else 2
        whole(self.count, f"the source count for {self.kind}", least, limits.TRAINED_SOURCES)
        most = most_sources(channels)
        if self.count > most:
            wanted = self.sources or f"the {COUNTED_SOURCES} that --sources auto may find"
            raise InputError(
                f"one snapshot at {channels} microphones can determine {most} source(s), and not "
                f"{wanted}; give --sources {most}, or for recordings use the shipped networks, "
                "which take any array"
            )

    def _check_data(self, data: DataSet) -> None:
        """Refuse a set that has no scenes for the job, and options that would alter its scenes."""
        if self.background != "white":
            raise InputError(
                f"the set {data.name} brings its own scenes, and takes no --background; drop that"
            )
        # A lone source's field is the pressure itself, so its amplitude need not be known.
        if data.counts.max() > 1 and data.disagreement:
            raise InputError(data.disagreement)
        if self.sources is None and data.counts.max() > COUNTED_SOURCES:
            raise InputError(
                f"{data.name} has up to {data.counts.max()} sources, and a model counts up to "
                f"{COUNTED_SOURCES}; give --sources a count, which takes the scenes that have it"
            )
        for part, share in zip(data.split(), ("first nine tenths", "last tenth"), strict=True):
            takes_any = self.sources in (1, None)
            if not (part.counts > 0 if takes_any else part.counts == self.sources).any():
                raise InputError(
                    f"the {share} of {data.name} has no scene with {self.sources or 'any'} "
                    "source(s); drop --sources, or give a set that has them throughout"
                )

    @property
    def family(self) -> SnapshotFamily:
        """The family that its ``layers`` name."""
        families = SNAPSHOT_FAMILIES if self.release is None else EARLIER_FAMILIES[self.release]
        return families[str(self.layers)]

    @property
    def count(self) -> int:
        """The most sources that its model finds."""
        return COUNTED_SOURCES if self.sources is None else self.sources

    @property
    def table(self) -> str | None:
        """The digest of its transfer functions, if it has any."""
        return self.setup.propagation.digest(self.setup.frequency)

    @property
    def name(self) -> str:
        """The folder that it gets, unless that is taken."""
        setting = "transfer" if self.table else self.background
        return model_name(self.kind, self.setup.band, self.sources, setting)

    @property
    def stages(self) -> list[Stage]:
        """Its stages, in the order in which they run."""
        recipe = PUBLISHED_RECIPE if self.preset == "paper" else self.family.recipe
        trained = {1: "localizer", None: "auto"}.get(self.sources, self.kind)
        share = self.effort * (_QUICK_SHARE if self.preset == "quick" else 1)
        is_open = self.sources is None
        stages = []
        for stage in recipe[trained]:
            if self.data is None:
                conditions = (is_open, self.background, self.imperfections)
                stage = in_conditions(stage, self.setup, *conditions)
            stages.append(replace(stage, samples=max(round(stage.samples * share), 1)))
        return stages

    @property
    def localizer(self) -> "Job | None":
        """The one-source job whose network this one builds on, if there is one."""
        if self.sources in (1, None) or self.kind == "baseline":
            return None
        return replace(self, sources=1, kind="network")

    @property
    def recipe(self) -> dict[str, Any]:
        """What the card records of the job, in its JSON form."""
        # The paper's localizer has no layers on its card, whichever separator it was made for.
        names_layers = self.localizer is not None or not self.family.has_papers_localizer
        optional = {
            "design": self.family.design,
            "background": None if self.background == "white" else self.background,
            "table": self.table,
            "data": self.data and self.data.digest,
        }
        return {
            "preset": self.preset,
            "effort": float(self.effort),
            "seed": self.seed,
            "layers": self.layers if names_layers else None,
            **{key: value for key, value in optional.items() if value is not None},
            "stages": [stage.to_dict() for stage in self.stages],
        }

    def fingerprint(self, *context: Any) -> str:
        """Return a short hash of the job and a context. Only the same job resumes a checkpoint."""
        described = [self.name, self.recipe, self.setup.to_dict(), *context]
        return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:10]


def with_prerequisites(jobs: list[Job]) -> list[Job]:
    """Return the jobs in order, each after the localizer that it builds on, and none twice."""
    needed = [each for job in jobs for each in (job.localizer, job) if each is not None]
    return list({job.fingerprint(): job for job in needed}.values())
