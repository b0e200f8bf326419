"""Finds trained models for snapshots, among the user's own first and then the shipped ones.

A *snapshot* is the microphones' complex pressures at one frequency. A *shipped* model is one that
came with the package, and a model's *card* is its stored JSON description. A model that *counts*
also estimates the number of sources, and the others are trained for one number. A model for a band,
or one that counts, is *narrowed* to the frequency and the source count that it is used for, so that
its scores can be compared with those of other models. A *table* is a set of measured or computed
transfer functions, and its *digest* is its short hash.

In shapes, M counts the microphones.
"""

import functools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import array_of, channels_among
from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.store.card import CARD_FILE, AudioCard, Card, read_card

#: The user's models are in this folder, under the working directory, unless another is named.
DEFAULT_FOLDER = Path("saved_models")
_PACKAGE = Path(__file__).resolve().parents[1]
_SHIPPED_PARENT = _PACKAGE if (_PACKAGE / "saved_models").is_dir() else _PACKAGE.parent
#: The folder of the shipped models. It is inside the package in a wheel, and beside the package in
#: a checkout, where the user's own models lie in it too.
SHIPPED = _SHIPPED_PARENT / "saved_models"
#: The value of ``--models`` that passes over the user's own models.
ONLY_SHIPPED = "shipped"
#: Asked for as a kind, this selects a "network" with the layers of Matsuda and Otani (2023).
PAPER_LAYERS = "paper-layers"

#: The margin in ``Model.merit_db`` beyond which one model counts as clearly better than another.
_CLEAR_LEAD_DB = 0.3
#: The limit on the share of missing channels for a model that counts, which is trained with some.
_MAX_DEAD_SHARE = 0.1
#: The relative tolerance within which two models are for the same wavenumber.
_WAVENUMBER_TOLERANCE = 1e-4
#: The number of cards that are kept in memory once they are read.
_CACHED_CARDS = 256
#: By frequency in Hz, the source counts that have no shipped model of their own, but are exported
#: by default all the same. The shipped model that counts serves them, under their own names.
_RETIRED_COUNTS = {100.0: {3}}
#: The source count that is taken if none is stated and no model suggests one.
_FALLBACK_COUNT = 2

#: Where the user's own models are: a folder of models, the folder of a single model,
#: ``ONLY_SHIPPED`` for nowhere, or None for ``DEFAULT_FOLDER``.
Folder = str | Path | None


@functools.cache
def _shipped_names() -> frozenset[str]:
    """Return the names of the shipped models' folders."""
    return frozenset(json.loads((SHIPPED / "shipped.json").read_bytes()))


def is_shipped(folder: Path) -> bool:
    """Return whether a model came with the package.

    Args:
        folder: The folder of a single model.
    """
    return folder.resolve().parent == SHIPPED and folder.name in _shipped_names()


def display_name(folder: Path) -> str:
    """Return the name by which results and messages refer to a model.

    Args:
        folder: The folder of a single model.
    """
    return f"{folder.name} (shipped)" if is_shipped(folder) else str(folder)


@dataclass(frozen=True)
class Model:
    """A model for snapshots on disk. ``networks.inference`` loads and runs its network."""

    folder: Path  #: The folder that holds the network and its card.
    card: Card  #: What the model is for, which may be narrowed to one frequency or count.
    stored_card: Card | None = None  #: The card as it is stored, if ``card`` is narrowed.
    remarks: tuple[str, ...] = ()  #: What the user should know about the choice of this model.

    @property
    def is_shipped(self) -> bool:
        """Whether the model came with the package."""
        return is_shipped(self.folder)

    @property
    def merit_db(self) -> float:
        """The model's score on its validation scenes in dB, or -inf if its card gives none.

        The score is the signal-to-distortion ratio (SDR) of the rebuilt field. A planar or line
        array estimates ranges too poorly for an SDR, so its score is the median position error, in
        dB below 1 m.
        """
        is_flat = array_of(self.card.setup.microphones).dimensions < 3
        score = self.card.validation.get("median_rmse_m" if is_flat else "sdr_db")
        if not isinstance(score, int | float) or not math.isfinite(score):
            return -math.inf
        if is_flat:
            return -20 * math.log10(max(score, 1e-9))
        return score

    def is_a(self, kind: str) -> bool:
        """Return whether the model is of a given kind.

        Args:
            kind: One of the cards' kinds, or ``PAPER_LAYERS``.
        """
        if kind == PAPER_LAYERS:
            return self.card.kind == "network" and self.card.layers == "paper"
        return self.card.kind == kind

    def narrowed(self, frequency: float | None, sources: int | None = None) -> "Model":
        """Return the model with its card narrowed to one frequency and one source count.

        Args:
            frequency: A frequency within the model's band, in Hz. None keeps the band.
            sources: A source count, for a model that counts. None keeps all of its counts.
        """
        card = self.card.narrowed(frequency, sources)
        if card is self.card:
            return self
        return replace(self, card=card, stored_card=self.stored.card)

    @property
    def stored(self) -> "Model":
        """The model as it is on disk, without any narrowing or remarks."""
        return Model(self.folder, self.stored_card or self.card)

    def __str__(self) -> str:
        return display_name(self.folder)


class FiledCard(NamedTuple):
    """A card and the folder in which it was found."""

    folder: Path  #: The folder of the card's model.
    card: Card | AudioCard  #: The card, of a model for snapshots or for recordings.


@functools.lru_cache(maxsize=_CACHED_CARDS)
def _cached_card(folder: Path, _stamp: tuple[int, int]) -> Card | AudioCard:
    """Return a model's card. It is read again when the stamp, its file's time and size, changes."""
    return read_card(folder)


def cards_in(folder: Path) -> list[FiledCard]:
    """Return the folder and the card of each model of any kind in a folder, the newest first.

    Args:
        folder: A folder of models, or the folder of a single model. Hidden folders in it are
            passed over.
    """
    card_paths = [*folder.glob(CARD_FILE), *folder.glob(f"[!.]*/{CARD_FILE}")]
    cards = []
    for path in card_paths:
        status = path.stat()
        stamp = (status.st_mtime_ns, status.st_size)
        card = _cached_card(path.parent.absolute(), stamp)
        cards.append(FiledCard(path.parent, card))
    return sorted(cards, key=lambda filed: (filed.card.created, filed.folder), reverse=True)


def models_in(folder: Path) -> list[Model]:
    """Return the models for snapshots that a folder holds, the newest first.

    Args:
        folder: A folder of models, or the folder of a single model.
    """
    return [Model(path, card) for path, card in cards_in(folder) if isinstance(card, Card)]


def user_folder_of(folder: Folder) -> Path | None:
    """Return where the user's own models are looked for, or None if they are passed over.

    Args:
        folder: What the user gave as ``--models``. See ``Folder``.
    """
    if folder is None:
        return DEFAULT_FOLDER
    # A folder of models that happens to have the name ``ONLY_SHIPPED`` is still used.
    if str(folder) == ONLY_SHIPPED and not cards_in(Path(folder)):
        return None
    if not Path(folder).is_dir():
        raise InputError(f"there is no model folder {folder}; give the one that sfd train wrote to")
    return Path(folder)


def available(folder: Folder = None) -> list[Model]:
    """Return the user's own models for snapshots, and after them the shipped ones.

    Args:
        folder: Where the user's own models are. See ``Folder``.
    """
    user_folder = user_folder_of(folder)
    shipped = [model for model in models_in(SHIPPED) if model.is_shipped]
    if user_folder is None:
        return shipped
    # If the user named one of the shipped models, that one comes first.
    if user_folder.resolve().parent == SHIPPED:
        return models_in(user_folder) + shipped
    user_models = [model for model in models_in(user_folder) if not model.is_shipped]
    return user_models + shipped


def _missing_card_remarks(folder: Folder) -> list[str]:
    """Return a remark for each of the user's Keras models that is unusable for want of a card."""
    user_folder = user_folder_of(folder)
    if not user_folder:
        return []
    paths = [*user_folder.glob("*.keras"), *user_folder.glob("[!.]*/*.keras")]
    return [
        f"{path} has no {CARD_FILE} beside it, and is passed over; store it with networks.save"
        for path in sorted(paths)
        if not (path.parent / CARD_FILE).exists()
    ]


def missing_card_note(folder: Folder) -> str:
    """Return a note for the end of an error, on the user's first Keras model that has no card.

    The note is in brackets after a space. It is empty if every model has its card.

    Args:
        folder: Where the user's own models are. See ``Folder``.
    """
    remarks = _missing_card_remarks(folder)
    return f" ({remarks[0]})" if remarks else ""


def _best(models: list[Model]) -> Model:
    """Return the first of the models that is not clearly worse than another."""
    best_merit_db = max(model.merit_db for model in models)
    return next(model for model in models if model.merit_db >= best_merit_db - _CLEAR_LEAD_DB)


def _same_setting(card: Card, other: Card) -> bool:
    """Return whether two cards are for the same array, region, wavenumber and table."""
    return (
        card.setup.fits(other.setup.microphones, None, other.setup.region)
        and math.isclose(
            card.setup.wavenumber, other.setup.wavenumber, rel_tol=_WAVENUMBER_TOLERANCE
        )
        and card.table == other.table
    )


def _preferred(models: list[Model], folder: Folder) -> Model:
    """Return the ``_best`` of the user's models, or else of the shipped ones, with remarks."""
    # Scores can be compared only within one setting, and the first model decides which that is.
    first_card = models[0].card
    rivals = [model for model in models if _same_setting(model.card, first_card)]
    if not rivals:
        rivals = models[:1]

    # A shipped model that the user named by its folder counts as the user's.
    named_folder = None if folder is None else Path(folder).resolve()
    user_models = [
        model for model in rivals if not model.is_shipped or model.folder.resolve() == named_folder
    ]
    chosen = _best(user_models or rivals)
    remarks = _missing_card_remarks(folder)

    # The user's model is used even if a shipped one is clearly better, but the user is told so.
    best = _best(rivals)
    lead_db = best.merit_db - chosen.merit_db
    if lead_db > _CLEAR_LEAD_DB:
        if math.isfinite(lead_db):
            margin = f"by {lead_db:.1f} dB"
        else:
            margin = "than this one, which has no figures,"
        remarks.append(
            f"your model {chosen} is used, though {best} scores better {margin} on "
            f"validation scenes; --models {ONLY_SHIPPED} takes that one"
        )
    return replace(chosen, remarks=tuple(remarks))


def _able_to_find(models: list[Model], sources: int | None) -> list[Model]:
    """Return the models that can find ``sources`` sources, in order of preference.

    None selects the models that count. The user's models come before the shipped ones, and in each
    group those that were trained for just that number come before those that count.
    """
    able = [model for model in models if model.card.finds(sources)]
    # The shipped models with the paper's layers are there for comparison, so they lose a tie.
    able.sort(key=lambda model: model.is_shipped and model.is_a(PAPER_LAYERS))
    return sorted(able, key=lambda model: (model.is_shipped, model.card.counts))


def _suitable(
    kind: str,
    sources: int | None,
    microphones: np.ndarray,
    k: float,
    region: Region | None,
    folder: Folder,
    table: str | None,
) -> list[Model]:
    """Return the models that ``find`` chooses from, each narrowed to the frequency and count."""

    def wavenumber_for(card: Card) -> float:
        # A table's digest already identifies the frequency, whatever the speed of sound is, so with
        # a table the model's own wavenumber is accepted.
        return card.setup.wavenumber if table else k

    def suits(card: Card) -> bool:
        setup = card.setup
        # The table, the wavenumber and the region are checked first, whatever the array is.
        if card.table != table or not setup.fits(setup.microphones, wavenumber_for(card), region):
            return False
        # A model that counts also takes its array with a few channels lost.
        if card.counts and len(microphones) >= (1 - _MAX_DEAD_SHARE) * len(setup.microphones):
            return channels_among(microphones, setup.microphones) is not None
        return setup.fits(microphones, None, region)

    def narrowed(model: Model) -> Model:
        hertz = wavenumber_for(model.card) * model.card.setup.speed_of_sound / math.tau
        return model.narrowed(hertz, sources)

    models = _able_to_find(available(folder), sources)
    return [narrowed(model) for model in models if model.is_a(kind) and suits(model.card)]


def _in_background(models: list[Model], background: str | None, folder: Folder) -> Model | None:
    """Return the preferred model that was trained in a background, or else in white noise."""
    for name in (background, "white"):
        trained_in_it = [model for model in models if model.card.background == name]
        if trained_in_it:
            return _preferred(trained_in_it, folder)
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
    """Return the preferred model for an array, a wavenumber and a region, or None if none suits.

    Args:
        kind: One of the cards' kinds, or ``PAPER_LAYERS``.
        sources: The number of sources, or None for a model that counts.
        microphones: The positions of the channels that are in use, (M, 3) in m. A model that
            counts also takes its array with a few channels lost.
        k: The sound's wavenumber in rad/m. It is ignored with a table, whose digest identifies the
            frequency.
        region: Where the sources are sought. None accepts a model for any region.
        folder: Where the user's own models are. See ``Folder``.
        background: The kind of noise that the model should have been trained in. If no model was,
            one that was trained in white noise is taken.
        table: The digest of the transfer functions that the model must have been trained on, or
            None for a model that was trained without any.
    """
    suitable = _suitable(kind, sources, microphones, k, region, folder, table)
    return _in_background(suitable, background, folder)


def all_for_setup(
    kind: str, sources: int | None, setup: TrainingSetup, folder: Folder
) -> list[Model]:
    """Return every model of a kind that suits a setup, whatever noise it was trained in.

    Args:
        kind: One of the cards' kinds, or ``PAPER_LAYERS``.
        sources: The number of sources, or None for a model that counts.
        setup: The array, frequency, region and any table that the models must suit.
        folder: Where the user's own models are. See ``Folder``.
    """
    table = setup.propagation.digest(setup.frequency)
    return _suitable(
        kind, sources, setup.microphones, setup.wavenumber, setup.region, folder, table
    )


def find_for_setup(
    kind: str,
    sources: int | None,
    setup: TrainingSetup,
    folder: Folder = None,
    background: str | None = None,
) -> Model | None:
    """Return the model that ``find`` prefers for a setup, or None if none suits.

    Args:
        kind: One of the cards' kinds, or ``PAPER_LAYERS``.
        sources: The number of sources, or None for a model that counts.
        setup: The array, frequency, region and any table that the model must suit.
        folder: Where the user's own models are. See ``Folder``.
        background: The kind of noise that the model should have been trained in. If no model was,
            one that was trained in white noise is taken.
    """
    suitable = all_for_setup(kind, sources, setup, folder)
    return _in_background(suitable, background, folder)


class CountText(NamedTuple):
    """A source count, as messages give it."""

    words: str  #: The count within a sentence, such as "2 source(s)".
    option: str  #: The count as the value of ``--sources``, such as "2" or "auto".


def count_as_text(sources: int | None) -> CountText:
    """Return a source count in words, and as the value of ``--sources``.

    Args:
        sources: The number of sources, or None if it is unknown.
    """
    if sources is None:
        return CountText("an unknown count", "auto")
    return CountText(f"{sources} source(s)", str(sources))


def _default_counts(models: list[Model], frequency: float | None) -> list[int | None]:
    """Return the default source counts. An entry of None stands for a model that counts."""
    # Each count that has a model of its own is taken, and so are any ``_RETIRED_COUNTS``.
    fixed_counts = {model.card.sources for model in models if not model.card.counts}
    if any(model.card.counts and model.is_shipped for model in models):
        fixed_counts |= _RETIRED_COUNTS.get(frequency or 0.0, set())
    counts: list[int | None] = [*sorted(fixed_counts)]

    # None is included only if one of the user's own models counts.
    if any(model.card.counts and not model.is_shipped for model in models):
        counts.append(None)
    return counts or [_FALLBACK_COUNT]


def _for_each_count(
    models: list[Model],
    counts: list[int | None] | None,
    frequency: float | None,
    folder: Folder,
    refusal: Callable[[CountText], str],
) -> list[Model]:
    """Return the preferred model for each source count.

    Args:
        models: The models to choose from.
        counts: The source counts, or None for ``_default_counts``. A repeated one is taken once.
        frequency: The frequency in Hz that the models are narrowed to. None keeps their bands.
        folder: Where the user's own models are. See ``Folder``.
        refusal: Makes the error's message for a count that has no model.
    """
    if counts is None:
        counts = _default_counts(models, frequency)
    chosen = []
    for count in dict.fromkeys(counts):
        suitable = [model.narrowed(frequency, count) for model in _able_to_find(models, count)]
        if not suitable:
            raise InputError(refusal(count_as_text(count)))
        chosen.append(_preferred(suitable, folder))
    return chosen


def at_frequency(
    frequency: float,
    counts: list[int | None] | None,
    folder: Folder = None,
    background: str = "white",
    layers: str | None = None,
) -> list[Model]:
    """Return the preferred model of the kind "network" for each source count, for any array.

    Args:
        frequency: The frequency in Hz that the models must be trained for, alone or in a band.
        counts: The source counts, in which None asks for a model that counts. None in place of
            the list asks for the ``_default_counts``, chiefly those with a model of their own.
        folder: Where the user's own models are. See ``Folder``.
        background: The kind of noise that the models must have been trained in.
        layers: The family of layers that the models must be built of, or None for any.
    """
    models = [
        model
        for model in available(folder)
        if model.card.kind == "network"
        and model.card.background == background
        and model.card.setup.holds(frequency)
        and layers in (None, model.card.layers)
    ]

    # A count that has no model is refused with the command that trains one.
    background_option = "" if background == "white" else f" --background {background}"
    layers_option = f" --layers {layers}" if layers else ""
    options = background_option + layers_option

    def refusal(count: CountText) -> str:
        return (
            f"no model is trained for {count.words} at {frequency:g} Hz; train one with "
            f"'sfd train --freq {frequency:g} --sources {count.option}{options}'"
            f"{missing_card_note(folder)}"
        )

    return _for_each_count(models, counts, frequency, folder, refusal)


def for_band(
    band: tuple[float, float], counts: list[int | None] | None, folder: Folder = None
) -> list[Model]:
    """Return the preferred model that covers a whole band, for each source count.

    Args:
        band: The lowest and the highest frequency, in Hz.
        counts: The source counts, in which None asks for a model that counts. None in place of
            the list asks for the ``_default_counts``, chiefly those with a model of their own.
        folder: Where the user's own models are. See ``Folder``.
    """
    models = [
        model
        for model in available(folder)
        if model.card.setup.is_band and all(map(model.card.setup.holds, band))
    ]

    # A count that has no model is refused with the command that trains one.
    def refusal(count: CountText) -> str:
        low, high = band
        return (
            f"no model covers {low:g} to {high:g} Hz for {count.words}; train one with "
            f"'sfd train --band {low:g}:{high:g} --sources {count.option}', "
            "or add --method gridless"
        )

    return _for_each_count(models, counts, None, folder, refusal)
