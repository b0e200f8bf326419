"""What a training shows as it runs: a progress bar, validation losses and TensorBoard logs."""

import contextlib
import importlib.util
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from sfd_keras.common import files
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import tf
from sfd_keras.store.stage import Stage

#: Without a terminal there is no bar, but a line this often.
_LOG_SECONDS = 30


class TrainingLog:
    """Writes to stderr, and under ``tensorboard`` if that is given. A quiet one writes nothing."""

    def __init__(self, quiet: bool = False, tensorboard: Path | None = None) -> None:
        if tensorboard and not importlib.util.find_spec("tensorboard"):
            raise InputError("--tensorboard needs TensorBoard; run 'pip install tensorboard'")
        self._quiet = quiet
        self._logs = None if quiet else tensorboard
        self._name, self._total, self._said_at = "", 0, time.monotonic()
        self._bar: Any = None
        self._writer: Any = None

    def say(self, line: str) -> None:
        """Print a line above the bar."""
        if not self._quiet:
            tqdm.write(line, file=sys.stderr)

    @contextlib.contextmanager
    def stage(self, model: str, stage: Stage, done: int) -> Iterator[None]:
        """Show a stage that already has ``done`` samples behind it."""
        if self._logs:
            files.make_folder(self._logs / model)
            self._writer = tf.summary.create_file_writer(str(self._logs / model))
        self._name, self._total = f"{model} {stage.name}", stage.samples
        self._bar = tqdm(
            desc=self._name,
            total=stage.samples,
            initial=done,
            unit=" scenes",
            unit_scale=True,
            smoothing=0.05,
            mininterval=0.5,
            disable=self._quiet or None,
        )
        with self._bar, contextlib.ExitStack() as stack:
            if self._writer:
                stack.callback(self._writer.close)
            yield

    def advance(self, samples: int) -> None:
        """Move the bar."""
        self._bar.update(min(samples, self._bar.total - self._bar.n))

    def record(self, row: dict[str, Any]) -> None:
        """Show a row of the loss history."""
        self._bar.set_postfix_str(f"validation loss {row['validation_loss']:.4g}", refresh=False)
        if self._bar.disable and time.monotonic() > self._said_at + _LOG_SECONDS:
            self._said_at, share = time.monotonic(), min(row["samples"] / self._total, 1)
            self.say(
                f"{self._name}: {share:.0%} done, validation loss {row['validation_loss']:.4g}"
            )
        if self._writer:
            with self._writer.as_default(step=row["samples"]):
                for key in ("training_loss", "validation_loss"):
                    tf.summary.scalar(f"{row['stage']}/{key}", row[key])
