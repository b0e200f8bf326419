"""Timing and printing."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from sfd_keras.common.text import columns


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The last result, and the median seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


def show(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """Print a table, with three significant digits."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    print(f"\n{title}\n{columns(header, [list(map(cell, row)) for row in rows])}", flush=True)
