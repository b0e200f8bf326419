"""An unfinished training's state, in one NPZ file that is replaced atomically.

The file has the network's weights and then the optimiser's variables as its unnamed arrays. Its
entry ``header`` is a JSON text, with the progress and the number of arrays that are weights.
"""

import csv
import json
import zipfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import files
from sfd_keras.common.errors import InputError

#: The version of the file's layout. A file with a higher one is refused.
FORMAT_VERSION = 1
#: Checkpoints are kept in a folder of this name, beside the models.
CHECKPOINT_FOLDER = ".checkpoints"


@dataclass
class Progress:
    """How far a training has come, over all its runs."""

    stage: int = 0  #: The index of the stage that is under way.
    step: int = 0  #: The number of steps that are done in that stage.
    samples: int = 0  #: The number of scenes that have been shown, in all stages.
    seconds: float = 0.0  #: The time that the steps and validations have taken, by the clock.
    cpu_seconds: float = 0.0  #: The CPU time that they have taken in this process's threads.
    #: The rows of the loss history. Each has a ``stage``, its ``samples`` so far, a
    #: ``training_loss`` and a ``validation_loss``.
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def totals(self) -> dict[str, float]:
        """The samples and the times that the training took, for the model's JSON card."""
        return {
            "samples": self.samples,
            "seconds": round(self.seconds, 1),
            "cpu_seconds": round(self.cpu_seconds, 1),
        }

    def write_history(self, path: Path) -> None:
        """Write the loss history, which must have a row, as a CSV file.

        Args:
            path: The file that is written. Its folder must exist.
        """
        columns = list(self.history[0])
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(self.history)


@dataclass(frozen=True)
class Checkpoint:
    """All that a training needs to go on from where it was stopped."""

    progress: Progress  #: How far the training had come.
    weights: list[np.ndarray]  #: The network's weights, in the order of ``get_weights``.
    #: The variables of the optimiser of the stage that is under way. Between stages there are none.
    optimizer: list[np.ndarray]

    def write(self, path: Path) -> None:
        """Write the checkpoint, so that a kill leaves either the old file or the new one.

        Args:
            path: The file that is made or replaced.
        """
        header = {
            "format_version": FORMAT_VERSION,
            "weights": len(self.weights),
            "progress": asdict(self.progress),
        }
        with files.atomic(path) as temporary, temporary.open("wb") as file:
            np.savez(file, *self.weights, *self.optimizer, header=json.dumps(header))

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        """Return the checkpoint in a file.

        Args:
            path: A file that ``write`` has made.

        Raises:
            InputError: If the file is damaged, or is from a later version of sfd.
        """
        try:
            with np.load(path) as stored:
                header = json.loads(str(stored["header"]))
                if header["format_version"] <= FORMAT_VERSION:
                    # NumPy has numbered all the entries but the header.
                    arrays = [stored[f"arr_{index}"] for index in range(len(stored) - 1)]
                    weight_count = header["weights"]
                    progress = Progress(**header["progress"])
                    return cls(progress, arrays[:weight_count], arrays[weight_count:])
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"the checkpoint {path} is damaged; delete it to start this training afresh"
            ) from None
        raise InputError(f"the checkpoint {path} is from a later sfd; upgrade sfd to resume it")
