"""Damaged tables and WAV headers, for some minutes, under a cap on memory and on time a file."""

import resource
import signal
import tempfile
import time
from pathlib import Path

from tests import table_forms

MEMORY, SECONDS_A_FILE, MINUTES = 2 * 2**30, 10, 3


def run(small: bool) -> None:
    """Anything but an InputError ends it, with its seed. It needs POSIX."""
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    end, seed = time.monotonic() + (1 if small else 60 * MINUTES), 1000
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            signal.alarm(SECONDS_A_FILE)
            try:
                table_forms.fuzz_once(seed := seed + 1, Path(folder))
            except BaseException:
                print(f"seed {seed} failed")
                raise
    signal.alarm(0)
    print(f"\n{seed - 1000:,} damaged files, and nothing raised but InputError")
