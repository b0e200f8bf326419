"""A trained model's card: what it was trained for, how, and how well. See docs/training.md."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common import files, limits
from sfd_keras.common.errors import InputError, whole

#: Version 2 added bands. A model for one frequency is still written as version 1.
FORMAT_VERSION = 2
CARD_FILE = "card.json"
NETWORK_FILE = "model.keras"
HISTORY_FILE = "history.csv"
#: What ``sfd train --method`` can train.
KINDS = ("network", "baseline", "position-loss")


@dataclass(frozen=True, eq=False)
class Card:
    """``training`` and ``validation`` are JSON objects, kept whole as they are stored."""

    kind: str
    sources: int
    setup: TrainingSetup
    created: str  #: ISO 8601, UTC
    training: dict[str, Any]
    validation: dict[str, Any]

    @property
    def background(self) -> str:
        """The one that it was trained in."""
        return str(self.training.get("background", "white"))

    @property
    def layers(self) -> str:
        """The kind that it is built of. A card without any is of the paper's localizer."""
        return str(self.training.get("layers") or "paper")

    def at(self, frequency: float) -> "Card":
        """A band model's card at one frequency in Hz, with its SDR there."""
        try:
            rows = [(row["frequency_hz"], row["sdr_db"]) for row in self.validation["by_frequency"]]
            figures = {"sdr_db": float(np.interp(frequency, *np.array(rows, float).T))}
        except (LookupError, TypeError, ValueError):
            figures = {}
        return replace(self, setup=self.setup.at(frequency), validation=figures)

    def write(self, folder: Path) -> None:
        """Store the card in a model's folder."""
        document = {
            "format_version": FORMAT_VERSION if self.setup.lowest else 1,
            "kind": self.kind,
            "sources": self.sources,
            "created": self.created,
            "validation": self.validation,
            "training": self.training,
            **self.setup.to_dict(),
        }
        files.write_text(folder / CARD_FILE, files.to_json(document))

    @classmethod
    def read(cls, folder: Path) -> "Card":
        """The card in a model's folder."""
        path = folder / CARD_FILE
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] <= FORMAT_VERSION:
                return cls(
                    KINDS[KINDS.index(stored["kind"])],
                    whole(stored["sources"], "sources", 1, limits.TRAINED_SOURCES),
                    TrainingSetup.from_dict(stored),
                    str(stored["created"]),
                    dict(stored["training"]),
                    dict(stored["validation"]),
                )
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
    kind: str, frequency: float | tuple[float, float], sources: int, background: str = "white"
) -> str:
    """Such as ``sfd_500hz_2src`` or ``sfd_100-900hz_2src``. Exports and folders are named so."""
    hertz = "-".join(f"{each:.10g}" for each in np.unique(frequency)).replace(".", "p")
    unusual = [word for word in (kind, background) if word not in ("network", "white")]
    return "_".join([f"sfd_{hertz}hz_{sources}src", *unusual])
