"""Progress bars on the standard error, which are shown only if that is a terminal."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

#: The delay in seconds before a bar appears, so that quick work shows none.
_BAR_DELAY_S = 1
#: The delay in seconds before work of unknown length gets a clock.
_CLOCK_DELAY_S = 1.5
#: That clock is redrawn at this interval, in seconds.
_CLOCK_TICK_S = 0.25
#: Whether the running code is inside a ``hushed`` block.
_IS_HUSHED: ContextVar[bool] = ContextVar("is_hushed", default=False)


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """Hide the progress of the work in a ``with`` block, for when one bar covers all of it."""
    token = _IS_HUSHED.set(True)
    try:
        yield
    finally:
        _IS_HUSHED.reset(token)


def bar(description: str, total: float, unit: str, wanted: bool = True, **options: Any) -> Any:
    """Return a tqdm progress bar, which shows after a second and clears itself at the end.

    Args:
        description: The text before the bar.
        total: The amount of work, in ``unit``.
        unit: What the bar counts, with a space before it, such as " scenes".
        wanted: If False, the bar can be updated as usual but is never shown.
        **options: Further arguments of ``tqdm``, which override the ones that are set here.
    """
    from tqdm import tqdm

    # With ``disable=None``, tqdm shows the bar only on a terminal.
    wanted = wanted and not _IS_HUSHED.get()
    disable = None if wanted else True
    settings = {"delay": _BAR_DELAY_S, "leave": False, "disable": disable, **options}
    return tqdm(desc=description, total=total, unit=unit, **settings)


@contextlib.contextmanager
def ticking(description: str) -> Iterator[None]:
    """Show the seconds that a ``with`` block of unknown length has taken so far, once it is slow.

    Args:
        description: The text before the seconds, which says what is being done.
    """
    if _IS_HUSHED.get() or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    start_time = time.monotonic()
    finished = threading.Event()

    def show_clock() -> None:
        """Redraw the seconds until the work is finished."""
        if finished.wait(_CLOCK_DELAY_S):
            return
        with bar(description, 0, "s", delay=0, bar_format="{desc}") as clock:
            while not finished.wait(_CLOCK_TICK_S):
                elapsed_s = time.monotonic() - start_time
                clock.set_description_str(f"{description}: {elapsed_s:.0f} s")

    # The work reports no progress itself, so another thread draws the clock.
    thread = threading.Thread(target=show_clock, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
