"""The card of a trained model, which says what it was trained for, how, and how well.

A card is a JSON file in the model's folder. A model for *snapshots*, the microphones' complex
pressures at one frequency, has a ``Card``. The networks for recordings, which take multichannel
audio, have an ``AudioCard``. See docs/reference/networks.md.

Matsuda and Otani (2023), "the paper", have two stages: a *separator* splits the pressures into each
source's field, and a *localizer* estimates a position from each field. A model that *counts* also
estimates the number of sources. A *digest* is a short hash.
"""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common import files, limits
from sfd_keras.common.errors import InputError, checked_integer, checked_name

#: The newest version of the card's format. Version 2 added frequency bands. Version 3 added models
#: that count, tables of transfer functions, the user's own layers and a ``design`` entry for the
#: revision of a family of layers. Version 4 added the networks for recordings and a separator
#: alone. A card is written in the lowest version that can express it.
FORMAT_VERSION = 4

#: The file in a model's folder that holds its card.
CARD_FILE = "card.json"
#: The file that holds its network for Keras.
NETWORK_FILE = "model.keras"
#: The file that holds its network for LiteRT, formerly TensorFlow Lite.
LITE_FILE = "model.tflite"
#: The file that holds its losses in the course of training.
HISTORY_FILE = "history.csv"
#: The file that holds the table of transfer functions that it was trained on.
TABLE_FILE = "transfer.npz"
#: The file that holds the positions of its microphones.
ARRAY_FILE = "microphones.csv"

#: What a card gives as the layers of a model that the user built.
OWN_LAYERS = "own"
#: The most sources that a model trained with ``--sources auto`` finds.
COUNTED_SOURCES = 4
#: The kinds of model that ``sfd train --method`` can train.
KINDS = ("network", "baseline", "position-loss")
#: The kind of a user's separator that has no localizer behind it.
SEPARATOR_KIND = "separator"
#: The kind of the networks for recordings.
AUDIO_KIND = "audio"
#: The name of the folder and of the export of the networks for recordings.
AUDIO_NAME = "sfd_audio"


def _scores_at_count(validation: dict[str, Any], sources: int) -> dict[str, Any]:
    """Return a counting model's validation scores for one source count, or {} if it has none."""
    for row in validation.get("by_count") or []:
        if isinstance(row, dict) and row.get("sources") == sources:
            return row
    return {}


def _scores_at_frequency(validation: dict[str, Any], frequency: float) -> dict[str, float]:
    """Return a band model's SDR and median position error, interpolated to a frequency in Hz.

    The result is empty if the card lacks the scores by frequency, or holds them in another form.
    """
    try:
        rows = validation["by_frequency"]
        hertz = [row["frequency_hz"] for row in rows]
        scores = {}
        for key in ("sdr_db", "median_rmse_m"):
            values = [row[key] for row in rows]
            scores[key] = float(np.interp(frequency, hertz, values))
    except (LookupError, TypeError, ValueError):
        return {}
    return scores


@dataclass(frozen=True, eq=False)
class Card:
    """The card of a model for snapshots, which suits one array and one frequency or band."""

    kind: str  #: One of ``KINDS``, or ``SEPARATOR_KIND``.
    sources: int  #: The number of sources that it finds, or the most if it ``counts``.
    setup: TrainingSetup  #: The array, region and frequencies that it was trained for.
    created: str  #: When it was trained, in ISO 8601 and UTC.
    training: dict[str, Any]  #: How it was trained, as the JSON object that is stored.
    validation: dict[str, Any]  #: Its scores on validation scenes, as the stored JSON object.
    counts: bool = False  #: Whether it also estimates the number of sources.

    @property
    def background(self) -> str:
        """The kind of background noise that the model was trained in."""
        return str(self.training.get("background", "white"))

    @property
    def layers(self) -> str:
        """The family of layers that the model is built of. It is the paper's if none is named."""
        return str(self.training.get("layers") or "paper")

    @property
    def table(self) -> str | None:
        """The digest of the transfer functions that the model was trained on, if any."""
        return str(self.training["table"]) if "table" in self.training else None

    @property
    def data(self) -> str | None:
        """The digest of the data set that the model was trained on, if any."""
        return str(self.training["data"]) if "data" in self.training else None

    @property
    def _version(self) -> int:
        """The lowest version of the format that can express this card. See ``FORMAT_VERSION``."""
        if self.kind == SEPARATOR_KIND:
            return 4
        if self.counts or self.table or self.layers == OWN_LAYERS or "design" in self.training:
            return 3
        if self.setup.is_band:
            return 2
        return 1

    def finds(self, sources: int | None) -> bool:
        """Return whether the model can find a given number of sources.

        Args:
            sources: The number of sources, or None if the model has to find that too.
        """
        if self.counts:
            return sources is None or sources <= self.sources
        return sources == self.sources

    def narrowed(self, frequency: float | None, sources: int | None) -> "Card":
        """Return the card for one frequency and one source count, with the scores that apply there.

        It is this same object if there is nothing to narrow.

        Args:
            frequency: A frequency within the model's band, in Hz. None keeps the band.
            sources: A source count, for a model that counts. None keeps all of its counts.
        """
        card = self
        if self.counts and sources is not None:
            scores = _scores_at_count(self.validation, sources)
            card = replace(card, sources=sources, counts=False, validation=scores)
        if self.setup.is_band and frequency is not None:
            scores = _scores_at_frequency(card.validation, frequency)
            card = replace(card, setup=self.setup.at(frequency), validation=scores)
        return card

    def write(self, folder: Path) -> None:
        """Store the card as ``CARD_FILE``.

        Args:
            folder: The folder that holds the model's network.
        """
        counts_entry = {"counts": True} if self.counts else {}
        document = {
            "format_version": self._version,
            "kind": self.kind,
            "sources": self.sources,
            **counts_entry,
            "created": self.created,
            "validation": self.validation,
            "training": self.training,
            **self.setup.to_dict(),
        }
        files.write_text(folder / CARD_FILE, files.to_json(document))

    @classmethod
    def read(cls, folder: Path) -> "Card":
        """Return the card of a model for snapshots, and refuse the networks for recordings.

        Args:
            folder: The model's folder, which holds ``CARD_FILE``.
        """
        card = read_card(folder)
        if isinstance(card, AudioCard):
            raise InputError(f"{folder} holds the networks for recordings; name another model")
        return card


@dataclass(frozen=True, eq=False)
class AudioCard:
    """The card of the networks for recordings, which suit any array and any frequency."""

    created: str  #: When they were trained, in ISO 8601 and UTC.
    training: dict[str, Any]  #: How they were trained, as the JSON object that is stored.
    validation: dict[str, Any]  #: Their scores on validation scenes, as the stored JSON object.
    #: One SHA-256 over the Keras file and the LiteRT file that was made from it.
    checksum: str

    def write(self, folder: Path) -> None:
        """Store the card as ``CARD_FILE``.

        Args:
            folder: The folder that holds the networks.
        """
        document = {"format_version": 4, "kind": AUDIO_KIND, **asdict(self)}
        files.write_text(folder / CARD_FILE, files.to_json(document))


def _card_of(stored: dict[str, Any]) -> Card | AudioCard:
    """Return the card that a stored JSON object describes."""
    created = str(stored["created"])
    training = dict(stored["training"])
    validation = dict(stored["validation"])
    if stored["kind"] == AUDIO_KIND:
        checksum = str(stored.get("checksum", ""))
        return AudioCard(created, training, validation, checksum)

    kind = checked_name(stored["kind"], (*KINDS, SEPARATOR_KIND))
    sources = checked_integer(stored["sources"], "sources", 1, limits.TRAINED_SOURCES)
    setup = TrainingSetup.from_dict(stored)
    counts = bool(stored.get("counts"))
    return Card(kind, sources, setup, created, training, validation, counts)


def read_card(folder: Path) -> Card | AudioCard:
    """Return the card of a model of any kind.

    Args:
        folder: The model's folder, which holds ``CARD_FILE``.

    Raises:
        InputError: If the card is missing or damaged, or has a newer format than this release.
    """
    path = folder / CARD_FILE
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] <= FORMAT_VERSION:
            return _card_of(stored)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"the model card {path} is damaged ({type(error).__name__}: {error}); "
            "restore it, or move its folder away and train again"
        ) from None
    raise InputError(
        f"{path} has format version {stored['format_version']} and this sfd reads up to "
        f"{FORMAT_VERSION}; upgrade sfd"
    )


def model_name(
    kind: str,
    frequency: float | tuple[float, float],
    sources: int | None,
    background: str = "white",
) -> str:
    """Return the name of a model's folder or export, such as ``sfd_500hz_2src``.

    A model that counts the sources in a band has a name such as ``sfd_100-900hz_auto``.

    Args:
        kind: The card's kind. It is added to the name unless it is "network".
        frequency: The model's frequency, or the two ends of its band, in Hz.
        sources: The number of sources, or None for a model that counts.
        background: A word for what the model was trained in, such as "diffuse" or "transfer". It
            is added to the name unless it is "white".
    """
    band_ends = [f"{end:.10g}" for end in np.unique(frequency)]
    hertz = "-".join(band_ends).replace(".", "p")
    count = "auto" if sources is None else f"{sources}src"
    suffixes = [word for word in (kind, background) if word not in ("network", "white")]
    return "_".join([f"sfd_{hertz}hz", count, *suffixes])
