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

#: The least interval in seconds between the lines that replace the bar where there is no terminal.
_LINE_SECONDS = 30
#: The least interval in seconds between redrawings of the bar.
_REDRAW_SECONDS = 0.5
#: The weight of the latest speed in the running mean that the bar shows.
_SPEED_SMOOTHING = 0.05


class TrainingLog:
    """Shows a training's progress on the standard error, and perhaps in TensorBoard's logs.

    Args:
        quiet: Whether it shows and writes nothing, as on the workers that are not the chief.
        tensorboard: A folder for the logs, in which each model gets a folder of its own.
    """

    def __init__(self, quiet: bool = False, tensorboard: Path | None = None) -> None:
        if tensorboard and not importlib.util.find_spec("tensorboard"):
            raise InputError("--tensorboard needs TensorBoard; run 'pip install tensorboard'")
        self._quiet = quiet
        self._log_folder = None if quiet else tensorboard
        self._last_line_time = time.monotonic()

        # These belong to the stage that is being shown.
        self._title = ""
        self._stage_samples = 0
        self._bar: Any = None
        self._writer: Any = None

    def say(self, line: str) -> None:
        """Print a line above the bar.

        Args:
            line: The text, without a line break at its end.
        """
        if not self._quiet:
            tqdm.write(line, file=sys.stderr)

    @contextlib.contextmanager
    def stage(self, model: str, stage: Stage, done: int) -> Iterator[None]:
        """Show a stage for the length of a ``with`` block, which calls ``advance`` and ``record``.

        Args:
            model: The model's name, for the bar and for its folder of logs.
            stage: The stage, which gives its name and its number of samples.
            done: How many of those samples were shown before an interruption.
        """
        if self._log_folder:
            files.make_folder(self._log_folder / model)
            self._writer = tf.summary.create_file_writer(str(self._log_folder / model))
        self._title = f"{model} {stage.name}"
        self._stage_samples = stage.samples

        # With None for ``disable``, tqdm draws a bar only on a terminal.
        self._bar = tqdm(
            desc=self._title,
            total=stage.samples,
            initial=done,
            unit=" scenes",
            unit_scale=True,
            smoothing=_SPEED_SMOOTHING,
            mininterval=_REDRAW_SECONDS,
            disable=self._quiet or None,
        )
        with self._bar, contextlib.ExitStack() as stack:
            if self._writer:
                stack.callback(self._writer.close)
            yield

    def advance(self, samples: int) -> None:
        """Move the bar on, but not past its end.

        Args:
            samples: The number of scenes that have just been shown.
        """
        remaining = self._bar.total - self._bar.n
        self._bar.update(min(samples, remaining))

    def record(self, row: dict[str, Any]) -> None:
        """Show a new row of the loss history.

        Args:
            row: The ``stage``, its ``samples`` so far, the ``training_loss`` and the
                ``validation_loss``.
        """
        loss_text = f"validation loss {row['validation_loss']:.4g}"
        self._bar.set_postfix_str(loss_text, refresh=False)

        # Where there is no bar, a line now and then shows that the training is alive.
        if self._bar.disable and time.monotonic() > self._last_line_time + _LINE_SECONDS:
            self._last_line_time = time.monotonic()
            share_done = min(row["samples"] / self._stage_samples, 1)
            self.say(f"{self._title}: {share_done:.0%} done, {loss_text}")

        if self._writer:
            with self._writer.as_default(step=row["samples"]):
                for key in ("training_loss", "validation_loss"):
                    tf.summary.scalar(f"{row['stage']}/{key}", row[key])
