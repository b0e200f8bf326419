"""A job: one model to train, with its family and stages. No TensorFlow is imported here."""

import hashlib
import json
from dataclasses import astuple, dataclass, replace
from typing import Any

from sfd_keras.acoustics.arrays import most_sources, paper_array, same_array
from sfd_keras.acoustics.regions import Ball, Region, same_region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, one_of, positive, whole
from sfd_keras.simulation.imperfections import NONE, Imperfections
from sfd_keras.store.card import COUNTED_SOURCES, KINDS, model_name
from sfd_keras.store.stage import BACKGROUNDS, DIRECT_DB, Stage
from sfd_keras.training.families import EARLIER, FAMILIES, PAPER_RECIPE, Family

PRESETS = ("quick", "standard", "paper")
_QUICK_SHARE = 0.15
#: What a model that counts is trained for, unless other imperfections are stated.
REAL_CONDITIONS = Imperfections(gain_db=1.0, phase_deg=5.0, order=1)
#: A drift of 1 °C turns the phase of a path of 10 m by 0.1 rad at 300 Hz. What that changes of a
#: room's field is like a diffuse field about 20 dB down, so a table's scenes hold one, in dB.
DRIFT_DB = (18.0, 45.0)


def _as_option(region: Region) -> str:
    if isinstance(region, Ball):
        return "ball:" + ",".join(f"{each:.10g}" for each in (*region.centre, region.radius))
    return ",".join(f"{low:.10g}:{high:.10g}" for low, high in region.bounds.T)


@dataclass(frozen=True, eq=False)
class Job:
    """``effort`` multiplies the preset's sample counts.

    With ``warm_start``, it starts from the stored model that is nearest in wavenumber.
    """

    setup: TrainingSetup
    sources: int | None = 2  #: None for a model that finds the count too
    kind: str = "network"
    preset: str = "standard"
    seed: int = 0
    effort: float = 1.0
    warm_start: bool = False
    layers: str | None = None  #: by default the best that can do the job
    background: str = "white"
    imperfections: Imperfections = NONE
    is_earlier: bool = False  #: whether ``layers`` means what it did up to release 3
    #: The options that named the user's files, such as ``--mics ring.csv``, for the card.
    files: tuple[tuple[str, str], ...] = ()

    def __post_init__(self) -> None:
        one_of(self.kind, KINDS)
        one_of(self.preset, PRESETS)
        one_of(self.background, BACKGROUNDS)
        object.__setattr__(self, "layers", self.layers or self._usual_layers)
        one_of(self.layers, FAMILIES)
        self._check_family()
        count = len(self.setup.microphones)
        whole(count, "the microphone count for training", 3, limits.TRAINED_CHANNELS)
        least = 1 if self.kind == "network" else 2
        most = min(limits.TRAINED_SOURCES, most_sources(count))
        whole(self.count, f"the source count for {self.kind} on this array", least, most)
        whole(self.seed, "the seed", 0, 2**32 - 1)
        positive(self.effort, "the effort", "multiples of the preset's samples")
        self.imperfections.check(self.setup.site, in_room=False)

    @property
    def _cannot_be_steered(self) -> str | None:
        """The option, if any, that only the other families take."""
        options = {
            "--transfer": self.table is not None,
            "--method": self.kind != "network",
            "--preset paper": self.preset == "paper",
            "--background": self.background != "white",
        }
        return next((option for option, is_given in options.items() if is_given), None)

    @property
    def _usual_layers(self) -> str:
        if self.setup.lowest or self.sources is None or not self._cannot_be_steered:
            return "steered"
        return "paper" if self.preset == "paper" else "beams"

    def _check_family(self) -> None:
        need = "a band" if self.setup.lowest else "--sources auto" if self.sources is None else ""
        remedy = "give --freq" if self.setup.lowest else "give a count"
        if need and not self.family.is_steered:
            raise InputError(f"only the steered layers take {need}; drop --layers, or {remedy}")
        if self.family.is_steered and (option := self._cannot_be_steered):
            raise InputError(
                f"{need or '--layers steered'} is for two networks in a free field, and takes "
                f"no {option}; drop that, or {remedy if need else 'drop --layers'}"
            )
        if self.setup.lowest and self.warm_start:
            raise InputError("a band has no neighbour to start from; drop --warm-start")
        if self.table and self.imperfections.order:
            raise InputError("a table is trained on as monopoles; drop --directivity")

    @property
    def family(self) -> Family:
        """That of its ``layers``."""
        return (EARLIER if self.is_earlier else FAMILIES)[str(self.layers)]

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
        """The folder it gets, unless that is taken."""
        setting = "transfer" if self.table else self.background
        return model_name(self.kind, self.setup.band, self.sources, setting)

    @property
    def stages(self) -> list[Stage]:
        """In the order they run."""
        recipe = PAPER_RECIPE if self.preset == "paper" else self.family.recipe
        stages = recipe[{1: "localizer", None: "auto"}.get(self.sources, self.kind)]
        share = self.effort * (_QUICK_SHARE if self.preset == "quick" else 1)
        wanted = self.imperfections
        if self.sources is None and wanted == NONE:
            wanted = REAL_CONDITIONS
        scenes: dict[str, Any] = {
            "direct_db": DIRECT_DB if self.background == "diffuse" else None,
            "imperfections": None if wanted == NONE else astuple(wanted),
            "open_count": self.sources is None,
        }
        if self.table and self.background == "white":
            scenes["direct_db"] = DRIFT_DB
        return [replace(s, samples=max(round(s.samples * share), 1), **scenes) for s in stages]

    @property
    def localizer(self) -> "Job | None":
        """The one-source job whose network this one builds on, if there is one."""
        if self.sources in (1, None) or self.kind == "baseline":
            return None
        return replace(self, sources=1, kind="network", layers=self.layers)

    @property
    def recipe(self) -> dict[str, Any]:
        """What the card records of the job, in its JSON form."""
        # The paper's localizer has no layers on its card, whichever separator it was made for.
        has_papers = self.layers == "paper" or (self.layers == "complex" and self.is_earlier)
        return {
            "preset": self.preset,
            "effort": float(self.effort),
            "seed": self.seed,
            "layers": None if has_papers and not self.localizer else self.layers,
            **self.family.marks,
            "stages": [stage.to_dict() for stage in self.stages],
            **({} if self.background == "white" else {"background": self.background}),
            **({"table": self.table} if self.table else {}),
        }

    def command(self, array_file: str) -> str:
        """The command line that makes it. ``array_file`` stands for an array that had no file."""
        setup, wanted, named = self.setup, self.imperfections, dict(self.files)
        is_usual_array = same_array(paper_array(), setup.microphones) or self.table
        usual_region = TrainingSetup.create(setup.frequency, setup.microphones).region
        usual_speed = setup.propagation.own_speed_of_sound or SPEED_OF_SOUND
        options = {
            "--sources": (self.sources or "auto", 2),
            "--method": (self.kind, "network"),
            "--preset": (self.preset, "standard"),
            "--layers": (self.layers, self._usual_layers),
            "--background": (self.background, "white"),
            "--effort": (f"{self.effort:g}", "1"),
            "--seed": (self.seed, 0),
            "--mics": (named.get("--mics", None if is_usual_array else array_file), None),
            "--transfer": (named.get("--transfer"), None),
            "--speed-of-sound": (f"{setup.speed_of_sound:.10g}", f"{usual_speed:.10g}"),
            "--directivity": (wanted.order, 0),
            "--gain-error": (wanted.gain_db, 0),
            "--phase-error": (wanted.phase_deg, 0),
            "--position-error": (wanted.position_m, 0),
        }
        words = [f"{flag} {value}" for flag, (value, plain) in options.items() if value != plain]
        if self.table or not same_region(usual_region, setup.region):
            words.append(f"--region {_as_option(setup.region)}")
        if self.warm_start:
            words.append("--warm-start")
        low, high = setup.band
        where = f"--band {low:g}:{high:g}" if setup.lowest else f"--freq {high:g}"
        return " ".join([f"sfd train {where}", *words])

    def fingerprint(self, *context: Any) -> str:
        """A short hash of the job and ``context``. Only the same job resumes a checkpoint."""
        described = [self.name, self.recipe, self.setup.to_dict(), *context]
        return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:10]


def with_prerequisites(jobs: list[Job]) -> list[Job]:
    """``jobs`` in order, each after the localizer it builds on, and none twice."""
    needed = [each for job in jobs for each in (job.localizer, job) if each is not None]
    return list({job.fingerprint(): job for job in needed}.values())
