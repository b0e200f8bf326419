"""An unfinished training's state, in one NPZ file that is replaced atomically."""

import csv
import json
import zipfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import files
from sfd_keras.common.errors import InputError

FORMAT_VERSION = 1


@dataclass
class Progress:
    """How far a training has come, over all its runs."""

    stage: int = 0  #: index of the stage under way
    step: int = 0  #: steps done in it
    samples: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def totals(self) -> dict[str, float]:
        """What a model's card says of the work that it took."""
        return {
            "samples": self.samples,
            "seconds": round(self.seconds, 1),
            "cpu_seconds": round(self.cpu_seconds, 1),
        }

    def write_history(self, path: Path) -> None:
        """Write the losses as a CSV file."""
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(self.history[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(self.history)


@dataclass(frozen=True)
class Checkpoint:
    """``optimizer`` belongs to the stage under way, and is empty between stages."""

    progress: Progress
    weights: list[np.ndarray]
    optimizer: list[np.ndarray]

    def write(self, path: Path) -> None:
        """Replace the file at ``path``."""
        header = {
            "format_version": FORMAT_VERSION,
            "weights": len(self.weights),
            "progress": asdict(self.progress),
        }
        with files.atomic(path) as temporary, temporary.open("wb") as file:
            np.savez(file, *self.weights, *self.optimizer, header=json.dumps(header))

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        """The checkpoint at ``path``."""
        try:
            with np.load(path) as stored:
                header = json.loads(str(stored["header"]))
                if header["format_version"] <= FORMAT_VERSION:
                    arrays = [stored[f"arr_{index}"] for index in range(len(stored) - 1)]
                    split = header["weights"]
                    return cls(Progress(**header["progress"]), arrays[:split], arrays[split:])
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"the checkpoint {path} is damaged; delete it to start this training afresh"
            ) from None
        raise InputError(f"the checkpoint {path} is from a later sfd; upgrade sfd to resume it")
