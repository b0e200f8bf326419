"""An unfinished training's state, in one NPZ file that is replaced atomically."""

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
