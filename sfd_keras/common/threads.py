"""Keeping linear algebra to one thread."""

import contextlib
import functools
import sys
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries(has_scipy: bool) -> ThreadpoolController:
    """Return the loaded libraries that run threads. Finding them takes some milliseconds.

    SciPy brings a BLAS of its own, so they are sought again once that is loaded.
    """
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give the linear algebra that is loaded one thread meanwhile. It is also a decorator.

    Small matrices gain nothing by more, and threads that wait for work keep their cores busy. On a
    machine that has other work, they make a fit over ten times as slow. Rounding that differs with
    the number of cores could also tip a tie between two answers.
    """
    with _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield
