"""Damaged tables and WAV headers, for some minutes, under a cap on memory and on time a file."""

import contextlib
import resource
import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from tests import table_forms

MEMORY, SECONDS_A_FILE, MINUTES = 2 * 2**30, 10, 3


@contextlib.contextmanager
def _capped_memory() -> Iterator[None]:
    """Cap the process's memory for a while. The smoke runs share a process, so it must not last."""
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, hard_limit))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, (soft_limit, hard_limit))


def run(small: bool) -> None:
    """Anything but an InputError ends it, with its seed. It needs POSIX."""
    end, seed = time.monotonic() + (1 if small else 60 * MINUTES), 1000
    with tempfile.TemporaryDirectory() as folder, _capped_memory():
        while time.monotonic() < end:
            signal.alarm(SECONDS_A_FILE)
            try:
                table_forms.fuzz_once(seed := seed + 1, Path(folder))
            except BaseException:
                print(f"seed {seed} failed")
                raise
    signal.alarm(0)
    print(f"\n{seed - 1000:,} damaged files, and nothing raised but InputError")
