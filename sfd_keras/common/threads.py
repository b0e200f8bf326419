"""Keeping linear algebra to one thread."""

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
    """Give NumPy's linear algebra one thread meanwhile, and SciPy's too if that is asked for.

    Small matrices gain nothing by more, and threads that wait for work keep their cores busy. On a
    machine that has other work, they make a fit over ten times as slow. Rounding that differs with
    the number of cores could also tip a tie between two answers. This also works as a decorator.
    """
    with _libraries(with_scipy).limit(limits=1, user_api="blas"):
        yield
