"""Progress bars, which only a terminal gets."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_DELAY_S, _TICK_S = 1.5, 0.25
_IS_HUSHED: ContextVar[bool] = ContextVar("is_hushed", default=False)


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """A block that shows no progress of its own, since a bar over all of it does."""
    token = _IS_HUSHED.set(True)
    try:
        yield
    finally:
        _IS_HUSHED.reset(token)


def bar(description: str, total: float, unit: str, wanted: bool = True, **options: Any) -> Any:
    """A tqdm bar on stderr. It shows after a second, and clears itself."""
    from tqdm import tqdm

    wanted = wanted and not _IS_HUSHED.get()
    settings = {"delay": 1, "leave": False, "disable": None if wanted else True, **options}
    return tqdm(desc=description, total=total, unit=unit, **settings)


@contextlib.contextmanager
def ticking(description: str) -> Iterator[None]:
    """Shows the seconds that work of unknown length has taken so far, once it is slow."""
    if _IS_HUSHED.get() or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    began, done = time.monotonic(), threading.Event()

    def tick() -> None:
        if done.wait(_DELAY_S):
            return
        with bar(description, 0, "s", delay=0, bar_format="{desc}") as shown:
            while not done.wait(_TICK_S):
                shown.set_description_str(f"{description}: {time.monotonic() - began:.0f} s")

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
