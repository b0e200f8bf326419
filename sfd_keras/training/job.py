"""A job: one model for snapshots to train, with its family and its stages.

A *snapshot* is the microphones' complex pressures at one frequency. A *family* is one design of the
networks, and a *stage* is a phase of their training. A *card* is a stored model's JSON description,
and *the paper* is Matsuda and Otani (2023).

A model for one source is a localizer alone, and so is the paper's baseline. Any other model has a
separator too. If its number of sources is fixed, it builds on the one-source model, which is
trained first and becomes its localizer. A model that finds the count trains a localizer of its own.
"""

import hashlib
import json
from dataclasses import dataclass, field, replace
from typing import Any

from sfd_keras.acoustics.arrays import most_sources
from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common import limits
from sfd_keras.common.errors import (
    InputError,
    checked_integer,
    checked_name,
    checked_positive,
    checked_seed,
)
from sfd_keras.networks.data.stages import check_conditions, with_conditions
from sfd_keras.networks.families import EARLIER_FAMILIES, SNAPSHOT_FAMILIES
from sfd_keras.networks.family import SnapshotFamily
from sfd_keras.networks.paper.recipe import PUBLISHED_RECIPE
from sfd_keras.simulation.imperfections import NO_IMPERFECTIONS, Imperfections
from sfd_keras.store.card import COUNTED_SOURCES, KINDS, model_name
from sfd_keras.store.stage import BACKGROUNDS, PRESETS, Stage

#: The quick preset takes this share of a recipe's samples.
_QUICK_SHARE = 0.15
#: The least number of microphones for which a network is trained.
_FEWEST_MICROPHONES = 3
#: The number of hexadecimal digits in a job's fingerprint, which is part of a checkpoint's name.
_FINGERPRINT_DIGITS = 10


@dataclass(frozen=True, eq=False)
class Job:
    """One model to train, as the options of ``sfd train`` describe it.

    Options that do not go together raise an ``InputError`` when the job is made.
    """

    setup: TrainingSetup  #: The array, the frequency or the band, and the region.
    sources: int | None = 2  #: The number of sources. None makes a model that finds the count too.
    #: The option ``--method``: "network", or "baseline" or "position-loss" for the paper's two
    #: comparison methods.
    kind: str = "network"
    preset: str = "standard"  #: The length of the training, one of the ``PRESETS``.
    seed: int = 0  #: The seed of the initial weights and of every scene.
    effort: float = 1.0  #: The factor on the preset's sample counts.
    warm_start: bool = False  #: Whether to start from the stored model of the nearest wavenumber.
    layers: str | None = None  #: The family's name. None is replaced by the ``usual_layers``.
    background: str = "white"  #: The scenes' noise, or "diffuse" for a reverberant field.
    imperfections: Imperfections = (
        NO_IMPERFECTIONS  #: The sources' directivity and the array's errors.
    )
    data: DataSet | None = None  #: A stored set, whose scenes take the place of fresh ones.
    release: int | None = None  #: An earlier release, whose meaning of ``layers`` then applies.
    #: The user's files by their options, such as ``{"--mics": "ring.csv"}``, for the card.
    files: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checked_name(self.kind, KINDS)
        checked_name(self.preset, PRESETS)
        checked_name(self.background, BACKGROUNDS)

        # The class is frozen, so the default family has to be set in this roundabout way.
        object.__setattr__(self, "layers", self.layers or self.usual_layers)
        checked_name(self.layers, SNAPSHOT_FAMILIES)
        self._check_family()
        self._check_count()
        checked_seed(self.seed)
        checked_positive(self.effort, "the effort", "multiples of the preset's samples")
        check_conditions(self.setup, self.imperfections)
        if self.data is not None:
            self._check_data(self.data)

    @property
    def needs_steered_layers(self) -> bool:
        """Whether only a steered family can do the job, since it has a band or finds the count."""
        return self.setup.is_band or self.sources is None

    @property
    def unsteered_option(self) -> str | None:
        """The first of the job's options that a steered family does not take, or None."""
        # A stored set's surroundings name its room, scatterer or table. A free field has none.
        surroundings = self.data and self.data.surroundings
        is_given = {
            "--transfer": self.table is not None,
            "--method": self.kind != "network",
            "--preset paper": self.preset == "paper",
            "--background": self.background != "white",
            f"--data with {surroundings}": bool(surroundings),
        }
        for option in is_given:
            if is_given[option]:
                return option
        return None

    @property
    def usual_layers(self) -> str:
        """The name of the family that the job gets if the user names none.

        It is "steered" wherever that can be. The paper's preset gets "paper". A table of transfer
        functions, a room and the paper's two comparison methods get "beams", which assumes no
        Green's function.
        """
        if self.needs_steered_layers or not self.unsteered_option:
            return "steered"
        return "paper" if self.preset == "paper" else "beams"

    def _check_family(self) -> None:
        """Refuse a family that cannot do the job."""
        # The messages name what calls for steered layers, and how to do without them.
        need = "--layers steered"
        remedy = "drop --layers"
        if self.setup.is_band:
            need = "a band"
            remedy = "give --freq"
        elif self.sources is None:
            need = "--sources auto"
            remedy = "give a count"

        # Only a steered family serves a band or finds the count, and it assumes a free field.
        if not self.family.is_steered and self.needs_steered_layers:
            raise InputError(f"only the steered layers take {need}; drop --layers, or {remedy}")
        if self.family.is_steered and self.unsteered_option:
            raise InputError(
                f"{need} is for two networks in a free field, and takes no "
                f"{self.unsteered_option}; drop that, or {remedy}"
            )
        if self.setup.is_band and self.warm_start:
            raise InputError("a band has no neighbour to start from; drop --warm-start")

    def _check_count(self) -> None:
        """Refuse a count that the method has no meaning for, or that the array cannot determine."""
        channels = len(self.setup.microphones)
        what = "the microphone count for training"
        checked_integer(channels, what, _FEWEST_MICROPHONES, limits.TRAINED_CHANNELS)

        # The paper's comparison methods are for several sources, so they need two or more.
        fewest_sources = 1 if self.kind == "network" else 2
        what = f"the source count for {self.kind}"
        checked_integer(self.count, what, fewest_sources, limits.TRAINED_SOURCES)

        determinable = most_sources(channels)
        if self.count > determinable:
            wanted = self.sources or f"the {COUNTED_SOURCES} that --sources auto may find"
            raise InputError(
                f"one snapshot at {channels} microphones can determine {determinable} source(s), "
                f"and not {wanted}; give --sources {determinable}, or for recordings use the "
                "shipped networks, which take any array"
            )

    def _check_data(self, data: DataSet) -> None:
        """Refuse a set that has no scenes for the job, or that is given with a background."""
        if self.background != "white":
            raise InputError(
                f"the set {data.name} brings its own scenes, and takes no --background; drop that"
            )

        # A lone source's field is the pressure itself, so its amplitude need not be known. With
        # several, ``disagreement`` is a message if the set's truth is off in scale or in phase.
        highest_count = data.counts.max()
        if highest_count > 1 and data.disagreement:
            raise InputError(data.disagreement)
        if self.sources is None and highest_count > COUNTED_SOURCES:
            raise InputError(
                f"{data.name} has up to {highest_count} sources, and a model counts up to "
                f"{COUNTED_SOURCES}; give --sources a count, which takes the scenes that have it"
            )

        # Both the part that is learned and the part that is held out need a suitable scene.
        takes_any_count = self.sources in (1, None)
        part_names = ("first nine tenths", "last tenth")
        for part, part_name in zip(data.split(), part_names, strict=True):
            is_suitable = part.counts > 0 if takes_any_count else part.counts == self.sources
            if not is_suitable.any():
                raise InputError(
                    f"the {part_name} of {data.name} has no scene with {self.sources or 'any'} "
                    "source(s); drop --sources, or give a set that has them throughout"
                )

    @property
    def family(self) -> SnapshotFamily:
        """The family that the job's ``layers`` name."""
        families = SNAPSHOT_FAMILIES if self.release is None else EARLIER_FAMILIES[self.release]
        return families[str(self.layers)]

    @property
    def count(self) -> int:
        """The most sources that the job's model finds."""
        return COUNTED_SOURCES if self.sources is None else self.sources

    @property
    def table(self) -> str | None:
        """The digest of the job's table of transfer functions, or None if it has no table."""
        return self.setup.propagation.digest(self.setup.frequency)

    @property
    def name(self) -> str:
        """The name of the model's folder. If that is taken, it gets a suffix such as "-2"."""
        setting = "transfer" if self.table else self.background
        return model_name(self.kind, self.setup.band, self.sources, setting)

    @property
    def _recipe_key(self) -> str:
        """The key under which a family's recipe lists the stages for this sort of model."""
        if self.sources == 1:
            return "localizer"
        if self.sources is None:
            return "auto"
        return self.kind

    @property
    def stages(self) -> list[Stage]:
        """The job's stages, in the order in which they run."""
        recipe = PUBLISHED_RECIPE if self.preset == "paper" else self.family.recipe
        preset_share = _QUICK_SHARE if self.preset == "quick" else 1
        share = self.effort * preset_share
        finds_count = self.sources is None
        stages = []
        for stage in recipe[self._recipe_key]:
            # Fresh scenes are drawn in the job's conditions. A stored set brings its own.
            if self.data is None:
                stage = with_conditions(
                    stage, self.setup, finds_count, self.background, self.imperfections
                )
            samples = max(round(stage.samples * share), 1)
            stages.append(replace(stage, samples=samples))
        return stages

    @property
    def localizer(self) -> "Job | None":
        """The one-source job whose network this one builds on, or None if it builds on none."""
        if self.sources in (1, None) or self.kind == "baseline":
            return None
        return replace(self, sources=1, kind="network")

    @property
    def recipe(self) -> dict[str, Any]:
        """The job's options and stages as the card records them. They identify a finished job."""
        # The paper's localizer has no layers on its card, whichever separator it was made for.
        names_layers = self.localizer is not None or not self.family.has_papers_localizer

        # These are left out where they are None, so that the other jobs keep their fingerprints.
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
        """Return a short hash of the job, so that only the same job resumes a checkpoint.

        Args:
            *context: Further JSON values that must be the same, such as the number of replicas.
        """
        description = [self.name, self.recipe, self.setup.to_dict(), *context]
        text = json.dumps(description, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:_FINGERPRINT_DIGITS]


def with_prerequisites(jobs: list[Job]) -> list[Job]:
    """Return the jobs in order, each after the localizer that it builds on, and none twice.

    Args:
        jobs: The jobs that were asked for, in the order in which they are to run.
    """
    # A dictionary keeps each fingerprint at the place where it first came.
    by_fingerprint = {}
    for job in jobs:
        for needed in (job.localizer, job):
            if needed is not None:
                by_fingerprint[needed.fingerprint()] = needed
    return list(by_fingerprint.values())
