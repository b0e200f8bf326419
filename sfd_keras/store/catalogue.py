"""Finding trained models: in the user's folder first, then among the shipped ones."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.store.card import CARD_FILE, Card

DEFAULT_FOLDER = Path("saved_models")
_PACKAGE = Path(__file__).resolve().parents[1]
#: Inside the package in a wheel, beside it in a checkout.
SHIPPED = (_PACKAGE if (_PACKAGE / "saved_models").is_dir() else _PACKAGE.parent) / "saved_models"
#: One model is clearly better than another from this many dB of SDR on.
_CLEARLY = 0.3
PAPER_LAYERS = "paper-layers"


@dataclass(frozen=True)
class Model:
    """A model's folder and card. ``networks.inference`` loads and runs its network."""

    folder: Path
    card: Card
    band: Card | None = None  #: the stored card, where ``card`` is that at one frequency

    @property
    def is_shipped(self) -> bool:
        """Whether it came with the package."""
        return self.folder.resolve().parent == SHIPPED

    @property
    def sdr_db(self) -> float:
        """On its card's validation scenes."""
        figure = self.card.validation.get("sdr_db")
        return figure if isinstance(figure, int | float) and math.isfinite(figure) else -math.inf

    def is_a(self, kind: str) -> bool:
        """Whether it is of one of the cards' kinds, or has the ``PAPER_LAYERS``."""
        if kind == PAPER_LAYERS:
            return self.card.kind == "network" and self.card.layers == "paper"
        return self.card.kind == kind

    def at(self, frequency: float) -> "Model":
        """A band's model as one for a frequency in Hz. Any other is itself."""
        return (
            Model(self.folder, self.card.at(frequency), self.card)
            if self.card.setup.lowest
            else self
        )

    @property
    def stored(self) -> "Model":
        """The inverse of ``at``."""
        return Model(self.folder, self.band or self.card)

    def __str__(self) -> str:
        return f"{self.folder.name} (shipped)" if self.is_shipped else str(self.folder)


@functools.lru_cache(maxsize=256)
def _card(folder: Path, _stamp: tuple[int, int]) -> Card:
    return Card.read(folder)


def models_in(folder: Path) -> list[Model]:
    """The models in ``folder``, newest first. It may also be one model's own folder."""
    found = []
    for path in [*folder.glob(CARD_FILE), *folder.glob(f"[!.]*/{CARD_FILE}")]:
        status = path.stat()
        card = _card(path.parent.absolute(), (status.st_mtime_ns, status.st_size))
        found.append(Model(path.parent, card))
    return sorted(found, key=lambda model: (model.card.created, model.folder), reverse=True)


def available(folder: str | Path | None = None) -> list[Model]:
    """Every model in order of preference. ``folder`` defaults to ``./saved_models``."""
    if folder is not None and not Path(folder).is_dir():
        raise InputError(f"there is no model folder {folder}; give the one that sfd train wrote to")
    own = Path(folder) if folder is not None else DEFAULT_FOLDER
    return models_in(own) + ([] if own.resolve() == SHIPPED else models_in(SHIPPED))


def _preferred(models: list[Model], folder: str | Path | None) -> Model:
    """The best by its card, of those that share the first one's setting.

    The user's own is taken unless it is clearly worse, or always if its ``folder`` was named.
    """
    first = models[0].card.setup
    rivals = [
        m for m in models if m.card.setup.fits(first.microphones, first.wavenumber, first.region)
    ]
    if folder is not None:
        rivals = [model for model in rivals if model.is_shipped == rivals[0].is_shipped]
    return next(
        model for model in rivals if model.sdr_db >= max(m.sdr_db for m in rivals) - _CLEARLY
    )


def find(
    kind: str,
    sources: int,
    microphones: np.ndarray,
    k: float,
    region: Region | None,
    folder: str | Path | None = None,
    background: str | None = None,
) -> Model | None:
    """The preferred model for just this array, wavenumber and region (None: any region).

    It is one that was trained in that ``background``, or else in white noise.
    """
    fitting = [
        model.at(k * model.card.setup.speed_of_sound / math.tau)
        for model in available(folder)
        if model.is_a(kind)
        and model.card.sources == sources
        and model.card.setup.fits(microphones, k, region)
    ]
    for name in (background, "white"):
        if models := [model for model in fitting if model.card.background == name]:
            return _preferred(models, folder)
    return None


def find_for(
    kind: str,
    sources: int,
    setup: TrainingSetup,
    folder: str | Path | None = None,
    background: str | None = None,
) -> Model | None:
    """``find`` for a setting."""
    where = setup.microphones, setup.wavenumber, setup.region
    return find(kind, sources, *where, folder, background)


def at_frequency(
    frequency: float,
    counts: list[int] | None,
    folder: str | Path | None = None,
    background: str = "white",
) -> list[Model]:
    """The preferred two-stage model for each source count (None: all), whatever its array."""
    found: dict[int, list[Model]] = {}
    for model in available(folder):
        card = model.card
        usual = (card.kind, card.background) == ("network", background)
        if usual and card.setup.holds(frequency):
            found.setdefault(card.sources, []).append(model.at(frequency))
    counts = list(dict.fromkeys(counts or sorted(found) or [2]))
    other = "" if background == "white" else f" --background {background}"
    for count in counts:
        if count not in found:
            raise InputError(
                f"no model is trained for {count} source(s) at {frequency:g} Hz; train one with "
                f"'sfd train --freq {frequency:g} --sources {count}{other}'"
            )
    return [_preferred(found[count], folder) for count in counts]


def for_band(
    band: tuple[float, float], counts: list[int] | None, folder: str | Path | None = None
) -> list[Model]:
    """The preferred model for each source count (None: all) among those that cover a band in Hz."""
    found: dict[int, list[Model]] = {}
    for model in available(folder):
        if model.card.setup.lowest and all(map(model.card.setup.holds, band)):
            found.setdefault(model.card.sources, []).append(model)
    counts = list(dict.fromkeys(counts or sorted(found) or [2]))
    if lacking := [count for count in counts if count not in found]:
        raise InputError(
            f"no model covers {band[0]:g} to {band[1]:g} Hz for {lacking[0]} "
            "source(s); train one with "
            f"'sfd train --band {band[0]:g}:{band[1]:g} --sources {lacking[0]}', "
            "or add --method gridless"
        )
    return [_preferred(found[count], folder) for count in counts]


def missing(kind: str, sources: int, frequency: float) -> InputError:
    """The error for a model that does not exist, with the command that trains it."""
    method = {"network": "", PAPER_LAYERS: " --layers paper"}.get(kind, f" --method {kind}")
    return InputError(
        f"no {kind} model is trained for {sources} source(s) at {frequency:g} Hz with this array, "
        f"region and speed of sound; train one with 'sfd train --freq {frequency:g} --sources "
        f"{sources}{method}', adding your --mics, --region and --speed-of-sound, "
        "or use --method gridless"
    )
