"""Keeping linear algebra to one thread."""

import contextlib
from collections.abc import Iterator

from threadpoolctl import threadpool_limits


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give NumPy's and SciPy's linear algebra one thread meanwhile.

    Small matrices gain nothing by more, and threads that wait for work keep their cores busy.
    Rounding that differs with the number of cores could also tip a tie between two answers.
    """
    # SciPy has a BLAS of its own, which can only be limited once it is loaded.
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1, "blas"):
        yield
