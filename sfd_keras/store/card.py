"""A trained model's card: what it was trained for, how, and how well. See docs/training.md."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common import files, limits
from sfd_keras.common.errors import InputError, one_of, whole

#: Version 2 added bands, and 3 an open count, tables, the user's own layers and the second design
#: of two families, and 4 the networks for recordings and a separator alone. A card is written in
#: the lowest version that holds it.
FORMAT_VERSION = 4
CARD_FILE = "card.json"
NETWORK_FILE = "model.keras"
LITE_FILE = "model.tflite"
HISTORY_FILE = "history.csv"
TABLE_FILE = "transfer.npz"
ARRAY_FILE = "microphones.csv"
#: The layers of a model that the user built.
OWN_LAYERS = "own"
#: The most sources that a model trained with ``--sources auto`` finds.
COUNTED_SOURCES = 4
#: What ``sfd train --method`` can train.
KINDS = ("network", "baseline", "position-loss")
#: The kind of a user's separator that has no localizer behind it.
SEPARATOR_KIND = "separator"
#: The kind of the networks for recordings, and the name of their folder and their export.
AUDIO_KIND, AUDIO_NAME = "audio", "sfd_audio"


@dataclass(frozen=True, eq=False)
class Card:
    """``training`` and ``validation`` are JSON objects, kept whole as they are stored."""

    kind: str
    sources: int
    setup: TrainingSetup
    created: str  #: ISO 8601, UTC
    training: dict[str, Any]
    validation: dict[str, Any]
    counts: bool = False  #: whether it finds the count too, up to ``sources``

    @property
    def background(self) -> str:
        """The one that it was trained in."""
        return str(self.training.get("background", "white"))

    @property
    def layers(self) -> str:
        """The kind that it is built of. A card without any is of the paper's localizer."""
        return str(self.training.get("layers") or "paper")

    @property
    def table(self) -> str | None:
        """The digest of the transfer functions that it was trained on, if any."""
        return str(self.training["table"]) if "table" in self.training else None

    @property
    def data(self) -> str | None:
        """The digest of the data set that it was trained on, if any."""
        return str(self.training["data"]) if "data" in self.training else None

    @property
    def _version(self) -> int:
        if self.kind == SEPARATOR_KIND:
            return 4
        if self.counts or self.table or self.layers == OWN_LAYERS or "design" in self.training:
            return 3
        return 2 if self.setup.is_band else 1

    def finds(self, sources: int | None) -> bool:
        """Whether it can find so many sources, or for None their count."""
        if self.counts:
            return sources is None or sources <= self.sources
        return sources == self.sources

    def narrowed(self, frequency: float | None, sources: int | None) -> "Card":
        """The card for one frequency in Hz and one count, with its figures there."""
        card = self
        if self.counts and sources is not None:
            rows = self.validation.get("by_count") or []
            own = [row for row in rows if isinstance(row, dict) and row.get("sources") == sources]
            card = replace(card, sources=sources, counts=False, validation=own[0] if own else {})
        if self.setup.is_band and frequency is not None:
            try:
                rows = card.validation["by_frequency"]
                hertz = [row["frequency_hz"] for row in rows]
                figures = {
                    key: float(np.interp(frequency, hertz, [row[key] for row in rows]))
                    for key in ("sdr_db", "median_rmse_m")
                }
            except (LookupError, TypeError, ValueError):
                figures = {}
            card = replace(card, setup=self.setup.at(frequency), validation=figures)
        return card

    def write(self, folder: Path) -> None:
        """Store the card in a model's folder."""
        document = {
            "format_version": self._version,
            "kind": self.kind,
            "sources": self.sources,
            **({"counts": True} if self.counts else {}),
            "created": self.created,
            "validation": self.validation,
            "training": self.training,
            **self.setup.to_dict(),
        }
        files.write_text(folder / CARD_FILE, files.to_json(document))

    @classmethod
    def read(cls, folder: Path) -> "Card":
        """The card in the folder of a model for snapshots."""
        card = read_card(folder)
        if isinstance(card, AudioCard):
            raise InputError(f"{folder} holds the networks for recordings; name another model")
        return card


@dataclass(frozen=True, eq=False)
class AudioCard:
    """The card of the networks for recordings, which hold for any array and any frequency."""

    created: str  #: ISO 8601, UTC
    training: dict[str, Any]
    validation: dict[str, Any]
    #: The SHA-256 of the Keras file and of the one for LiteRT that was made from it.
    checksum: str

    def write(self, folder: Path) -> None:
        """Store the card in a model's folder."""
        document = {"format_version": 4, "kind": AUDIO_KIND, **asdict(self)}
        files.write_text(folder / CARD_FILE, files.to_json(document))


def _card_of(stored: dict[str, Any]) -> Card | AudioCard:
    shared = str(stored["created"]), dict(stored["training"]), dict(stored["validation"])
    if stored["kind"] == AUDIO_KIND:
        return AudioCard(*shared, str(stored.get("checksum", "")))
    return Card(
        one_of(stored["kind"], (*KINDS, SEPARATOR_KIND)),
        whole(stored["sources"], "sources", 1, limits.TRAINED_SOURCES),
        TrainingSetup.from_dict(stored),
        *shared,
        bool(stored.get("counts")),
    )


def read_card(folder: Path) -> Card | AudioCard:
    """Return the card in any model's folder."""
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
    """Such as ``sfd_500hz_2src`` or ``sfd_100-900hz_auto``. Exports and folders are named so."""
    hertz = "-".join(f"{each:.10g}" for each in np.unique(frequency)).replace(".", "p")
    unusual = [word for word in (kind, background) if word not in ("network", "white")]
    count = "auto" if sources is None else f"{sources}src"
    return "_".join([f"sfd_{hertz}hz", count, *unusual])
