"""Finding trained models: in the user's folder first, then among the shipped ones."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.setting import Setting
from sfd_keras.common.errors import InputError
from sfd_keras.networks.card import CARD_FILE, Card

DEFAULT_FOLDER = Path("saved_models")
_PACKAGE = Path(__file__).resolve().parents[1]
#: Inside the package in a wheel, beside it in a checkout.
SHIPPED = (_PACKAGE if (_PACKAGE / "saved_models").is_dir() else _PACKAGE.parent) / "saved_models"


@dataclass(frozen=True)
class Model:
    """A model's folder and card. ``networks.inference`` loads and runs its network."""

    folder: Path
    card: Card

    def __str__(self) -> str:
        shipped = self.folder.resolve().parent == SHIPPED
        return f"{self.folder.name} (shipped)" if shipped else str(self.folder)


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


def find(
    kind: str,
    sources: int,
    microphones: np.ndarray,
    k: float,
    region: Region | None,
    folder: str | Path | None = None,
) -> Model | None:
    """The preferred model for just this array, wavenumber and region (None: any region)."""
    for model in available(folder):
        card = model.card
        if (card.kind, card.sources) == (kind, sources) and card.setting.fits(
            microphones, k, region
        ):
            return model
    return None


def find_for(
    kind: str, sources: int, setting: Setting, folder: str | Path | None = None
) -> Model | None:
    """``find`` for a setting."""
    return find(kind, sources, setting.microphones, setting.wavenumber, setting.region, folder)


def at_frequency(
    frequency: float, counts: list[int] | None, folder: str | Path | None = None
) -> list[Model]:
    """The preferred two-stage model for each source count (None: all), whatever its array."""
    found: dict[int, Model] = {}
    for model in available(folder):
        card = model.card
        if card.kind == "network" and math.isclose(card.setting.frequency, frequency):
            found.setdefault(card.sources, model)
    counts = list(dict.fromkeys(counts or sorted(found) or [2]))
    for count in counts:
        if count not in found:
            raise InputError(
                f"no model is trained for {count} source(s) at {frequency:g} Hz; train one with "
                f"'sfd train --freq {frequency:g} --sources {count}'"
            )
    return [found[count] for count in counts]


def missing(kind: str, sources: int, frequency: float) -> InputError:
    """The error for a model that does not exist, with the command that trains it."""
    method = "" if kind == "network" else f" --method {kind}"
    return InputError(
        f"no {kind} model is trained for {sources} source(s) at {frequency:g} Hz with this array, "
        f"region and speed of sound; train one with 'sfd train --freq {frequency:g} --sources "
        f"{sources}{method}', adding your --mics, --region and --speed-of-sound, "
        "or use --method gridless"
    )
