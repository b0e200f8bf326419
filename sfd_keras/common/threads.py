"""Keeping the linear algebra libraries (BLAS) of NumPy and SciPy to one thread."""

import contextlib
import functools
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Return the loaded libraries that run threads. Finding them takes some milliseconds."""
    if with_scipy:
        # SciPy has a BLAS of its own, which can only be limited once it is loaded.
        import scipy.linalg  # noqa: F401
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread(with_scipy: bool = False) -> Iterator[None]:
    """Limit NumPy's linear algebra to one thread for the length of a ``with`` block.

    Small matrices gain nothing from more threads, and threads that wait for work keep their cores
    busy. On a machine that has other work, they make a fit over ten times as slow. Rounding that
    differs with the number of cores could also tip a tie between two answers.

    This function also works as a decorator.

    Args:
        with_scipy: Whether to load SciPy's linear algebra, so that it is limited too.
    """
    with _libraries(with_scipy).limit(limits=1, user_api="blas"):
        yield
