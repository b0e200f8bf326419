"""Finding trained models: the user's own first, then the shipped ones."""

import functools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.arrays import array_of, channels_among
from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.store.card import CARD_FILE, AudioCard, Card, read_card

DEFAULT_FOLDER = Path("saved_models")
_PACKAGE = Path(__file__).resolve().parents[1]
#: Inside the package in a wheel, beside it in a checkout. There the user's own lie in it too.
SHIPPED = (_PACKAGE if (_PACKAGE / "saved_models").is_dir() else _PACKAGE.parent) / "saved_models"
#: The ``--models`` that passes over the user's own.
ONLY_SHIPPED = "shipped"
#: One model is clearly better than another from this many dB on.
_CLEARLY = 0.3
#: A model that was trained with dead channels bears the loss of this share of them.
_MOST_DEAD = 0.1
PAPER_LAYERS = "paper-layers"
#: By frequency in Hz, the counts whose shipped models the one that counts has replaced. An export
#: with no stated count still has them, under their names.
_RETIRED_COUNTS = {100.0: {3}}

Folder = str | Path | None


@functools.cache
def _shipped_names() -> frozenset[str]:
    return frozenset(json.loads((SHIPPED / "shipped.json").read_bytes()))


def is_shipped(folder: Path) -> bool:
    """Return whether the model in a folder came with the package."""
    return folder.resolve().parent == SHIPPED and folder.name in _shipped_names()


def described(folder: Path) -> str:
    """Return how results name the model in a folder."""
    return f"{folder.name} (shipped)" if is_shipped(folder) else str(folder)


@dataclass(frozen=True)
class Model:
    """A model's folder and card. ``networks.inference`` loads and runs its network."""

    folder: Path
    card: Card
    whole: Card | None = None  #: the stored card, where ``card`` is for one frequency or count
    remarks: tuple[str, ...] = ()  #: what the user should know of this choice

    @property
    def is_shipped(self) -> bool:
        """Whether it came with the package."""
        return is_shipped(self.folder)

    @property
    def merit_db(self) -> float:
        """Its SDR on its card's validation scenes.

        A flat array's range is too poor for an SDR, so it has the median error, in dB below 1 m.
        """
        is_flat = array_of(self.card.setup.microphones).dimensions < 3
        figure = self.card.validation.get("median_rmse_m" if is_flat else "sdr_db")
        if not isinstance(figure, int | float) or not math.isfinite(figure):
            return -math.inf
        return -20 * math.log10(max(figure, 1e-9)) if is_flat else figure

    def is_a(self, kind: str) -> bool:
        """Whether it is of one of the cards' kinds, or has the ``PAPER_LAYERS``."""
        if kind == PAPER_LAYERS:
            return self.card.kind == "network" and self.card.layers == "paper"
        return self.card.kind == kind

    def narrowed(self, frequency: float | None, sources: int | None = None) -> "Model":
        """It as a model for one frequency in Hz, and for one count. None leaves either as it is."""
        card = self.card.narrowed(frequency, sources)
        return self if card is self.card else replace(self, card=card, whole=self.stored.card)

    @property
    def stored(self) -> "Model":
        """The inverse of ``narrowed``."""
        return Model(self.folder, self.whole or self.card)

    def __str__(self) -> str:
        return described(self.folder)


@functools.lru_cache(maxsize=256)
def _card(folder: Path, _stamp: tuple[int, int]) -> Card | AudioCard:
    return read_card(folder)


def cards_in(folder: Path) -> list[tuple[Path, Card | AudioCard]]:
    """Each model's folder and card, newest first. ``folder`` may also be one model's own."""
    found = []
    for path in [*folder.glob(CARD_FILE), *folder.glob(f"[!.]*/{CARD_FILE}")]:
        status = path.stat()
        card = _card(path.parent.absolute(), (status.st_mtime_ns, status.st_size))
        found.append((path.parent, card))
    return sorted(found, key=lambda each: (each[1].created, each[0]), reverse=True)


def models_in(folder: Path) -> list[Model]:
    """The models for snapshots among those."""
    return [Model(path, card) for path, card in cards_in(folder) if isinstance(card, Card)]


def own_folder(folder: Folder) -> Path | None:
    """Where the user's own models are looked for, or None if they are passed over."""
    if folder is None:
        return DEFAULT_FOLDER
    if str(folder) == ONLY_SHIPPED and not cards_in(Path(folder)):
        return None
    if not Path(folder).is_dir():
        raise InputError(f"there is no model folder {folder}; give the one that sfd train wrote to")
    return Path(folder)


def available(folder: Folder = None) -> list[Model]:
    """The user's own models, by default in ``./saved_models``, and then the shipped ones."""
    own, shipped = own_folder(folder), [m for m in models_in(SHIPPED) if m.is_shipped]
    if own is None:
        return shipped
    if own.resolve().parent == SHIPPED:  # one of the shipped models was named
        return models_in(own) + shipped
    return [model for model in models_in(own) if not model.is_shipped] + shipped


def cardless(folder: Folder) -> list[str]:
    """A remark for each Keras model in the user's folder that cannot be used for want of a card."""
    own = own_folder(folder)
    paths = [*own.glob("*.keras"), *own.glob("[!.]*/*.keras")] if own else []
    return [
        f"{path} has no {CARD_FILE} beside it, and is passed over; store it with networks.save"
        for path in sorted(paths)
        if not (path.parent / CARD_FILE).exists()
    ]


def _best(models: list[Model]) -> Model:
    """The first that is not clearly worse than another."""
    highest = max(model.merit_db for model in models)
    return next(model for model in models if model.merit_db >= highest - _CLEARLY)


def _preferred(models: list[Model], folder: Folder) -> Model:
    """Of those that share the first one's setting, the user's best, or else the best shipped."""
    first = models[0].card
    rivals = [
        model
        for model in models
        if model.card.setup.fits(first.setup.microphones, None, first.setup.region)
        and math.isclose(model.card.setup.wavenumber, first.setup.wavenumber, rel_tol=1e-4)
        and model.card.table == first.table
    ] or models[:1]
    named = None if folder is None else Path(folder).resolve()
    own = [model for model in rivals if not model.is_shipped or model.folder.resolve() == named]
    chosen, remarks = _best(own or rivals), cardless(folder)
    if (lead := _best(rivals).merit_db - chosen.merit_db) > _CLEARLY:
        by = f"by {lead:.1f} dB" if math.isfinite(lead) else "than this one, which has no figures,"
        remarks.append(
            f"your model {chosen} is used, though {_best(rivals)} scores better {by} on "
            f"validation scenes; --models {ONLY_SHIPPED} takes that one"
        )
    return replace(chosen, remarks=tuple(remarks))


def _counting(models: list[Model], sources: int | None) -> list[Model]:
    """Those that find so many sources, or for None the count too; those trained for it first.

    The shipped ones with the paper's layers are for comparison, so they lose a tie.
    """
    finding = [model for model in models if model.card.finds(sources)]
    finding.sort(key=lambda model: model.is_shipped and model.is_a(PAPER_LAYERS))
    return sorted(finding, key=lambda model: (model.is_shipped, model.card.counts))


def _fitting(
    kind: str,
    sources: int | None,
    microphones: np.ndarray,
    k: float,
    region: Region | None,
    folder: Folder,
    table: str | None,
) -> list[Model]:
    """Return the models that ``find`` chooses from, each narrowed to the frequency and count."""

    def wavenumber_of(card: Card) -> float:
        # A table's digest holds its frequency, whichever speed of sound is taken with it.
        return card.setup.wavenumber if table else k

    def takes(card: Card) -> bool:
        setup = card.setup
        if card.table != table or not setup.fits(setup.microphones, wavenumber_of(card), region):
            return False
        if card.counts and len(microphones) >= (1 - _MOST_DEAD) * len(setup.microphones):
            return channels_among(microphones, setup.microphones) is not None
        return setup.fits(microphones, None, region)

    def narrowed(model: Model) -> Model:
        hertz = wavenumber_of(model.card) * model.card.setup.speed_of_sound / math.tau
        return model.narrowed(hertz, sources)

    models = _counting(available(folder), sources)
    return [narrowed(model) for model in models if model.is_a(kind) and takes(model.card)]


def _in_background(models: list[Model], background: str | None, folder: Folder) -> Model | None:
    """Return the preferred of the models that were trained in a background, or else in white."""
    for name in (background, "white"):
        if trained := [model for model in models if model.card.background == name]:
            return _preferred(trained, folder)
    return None


def find(
    kind: str,
    sources: int | None,
    microphones: np.ndarray,
    k: float,
    region: Region | None,
    folder: Folder = None,
    background: str | None = None,
    table: str | None = None,
) -> Model | None:
    """Return the preferred model for just this array, wavenumber and region (None: any region).

    It is one that was trained in that ``background``, or else in white noise, and with the
    ``table`` of that digest. A model that counts also takes an array that has lost a few channels.
    """
    fitting = _fitting(kind, sources, microphones, k, region, folder, table)
    return _in_background(fitting, background, folder)


def all_for(kind: str, sources: int | None, setup: TrainingSetup, folder: Folder) -> list[Model]:
    """Return every model of a kind that suits a setting, whatever it was trained in."""
    table = setup.propagation.digest(setup.frequency)
    return _fitting(kind, sources, setup.microphones, setup.wavenumber, setup.region, folder, table)


def find_for(
    kind: str,
    sources: int | None,
    setup: TrainingSetup,
    folder: Folder = None,
    background: str | None = None,
) -> Model | None:
    """Return the model that ``find`` prefers for a setting."""
    return _in_background(all_for(kind, sources, setup, folder), background, folder)


def _for_each_count(
    models: list[Model],
    counts: list[int | None] | None,
    frequency: float | None,
    folder: Folder,
    refusal: Callable[[str, str], str],
) -> list[Model]:
    """By default for each count that has a model of its own. Of the shipped, "auto" is not one.

    ``refusal`` makes the error for a count without a model, from what ``count_in_words`` gives.
    """
    if counts is None:
        own = {model.card.sources for model in models if not model.card.counts}
        if any(model.card.counts and model.is_shipped for model in models):
            own |= _RETIRED_COUNTS.get(frequency or 0.0, set())
        is_open = any(model.card.counts and not model.is_shipped for model in models)
        counts = [*sorted(own), *([None] if is_open else [])] or [2]
    chosen = []
    for count in dict.fromkeys(counts):
        fitting = [model.narrowed(frequency, count) for model in _counting(models, count)]
        if not fitting:
            raise InputError(refusal(*count_in_words(count)))
        chosen.append(_preferred(fitting, folder))
    return chosen


def count_in_words(sources: int | None) -> tuple[str, str]:
    """A count in words, and as ``--sources``."""
    return (
        ("an unknown count", "auto") if sources is None else (f"{sources} source(s)", str(sources))
    )


def at_frequency(
    frequency: float,
    counts: list[int | None] | None,
    folder: Folder = None,
    background: str = "white",
    layers: str | None = None,
) -> list[Model]:
    """Return the preferred two-stage model for each source count (None: all), whatever its array.

    With ``layers`` it is one of that family.
    """
    models = [
        model
        for model in available(folder)
        if (model.card.kind, model.card.background) == ("network", background)
        and model.card.setup.holds(frequency)
        and layers in (None, model.card.layers)
    ]
    other = "" if background == "white" else f" --background {background}"
    other += f" --layers {layers}" if layers else ""

    def refusal(words: str, option: str) -> str:
        return (
            f"no model is trained for {words} at {frequency:g} Hz; train one with "
            f"'sfd train --freq {frequency:g} --sources {option}{other}'{cardless_aside(folder)}"
        )

    return _for_each_count(models, counts, frequency, folder, refusal)


def for_band(
    band: tuple[float, float], counts: list[int | None] | None, folder: Folder = None
) -> list[Model]:
    """The preferred model for each source count (None: all) among those that cover a band in Hz."""
    models = [
        model
        for model in available(folder)
        if model.card.setup.is_band and all(map(model.card.setup.holds, band))
    ]

    def refusal(words: str, option: str) -> str:
        return (
            f"no model covers {band[0]:g} to {band[1]:g} Hz for {words}; train one with "
            f"'sfd train --band {band[0]:g}:{band[1]:g} --sources {option}', "
            "or add --method gridless"
        )

    return _for_each_count(models, counts, None, folder, refusal)


def cardless_aside(folder: Folder) -> str:
    """Return the first of those remarks in brackets, for the end of an error, or nothing."""
    return "".join(f" ({remark})" for remark in cardless(folder)[:1])
