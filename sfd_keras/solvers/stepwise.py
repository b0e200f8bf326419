"""Search and count for any model: forward selection with a look ahead, then backward elimination.

Of many equal sources the first few each gain little, and a spare source lets the others slide out
of a false minimum. So sources are added beyond the last that counted, and then dropped again.
"""

from typing import Protocol, TypeVar

F = TypeVar("F")


class Search(Protocol[F]):
    """A model's moves between its fits, of type F."""

    def grown(self, fit: F, idle: int, is_needed: bool) -> F | None:
        """With one more source, after so many that did not count; None if none is worth trying."""

    def counted(self, fit: F) -> int:
        """How many sources the fit shows."""

    def pruned(self, fit: F, is_needed: bool) -> F | None:
        """With one source fewer. Unless that ``is_needed``, None if each earns its place."""


def stepwise(
    search: Search[F], empty: F, most: int, ahead: int, back: int, wanted: int | None = None
) -> F:
    """The fit of the ``wanted`` number of sources, or of as many as count.

    It adds up to ``ahead`` sources that do not count, and ``most`` in all, and starts to drop them
    from ``back`` sources beyond the last that counted.
    """
    fits, best, last = [empty], 0, 0
    while len(fits) <= min(most, last + ahead) and not (wanted and best >= wanted):
        is_needed = len(fits) <= (wanted or 0)
        if (fit := search.grown(fits[-1], len(fits) - 1 - last, is_needed)) is None:
            break
        fits.append(fit)
        count = search.counted(fit)
        last, best = len(fits) - 1 if count > best or is_needed else last, max(best, count)
    size = min(last + back, len(fits) - 1)
    fit = fits[size]
    while size > (wanted or 0) and (fewer := search.pruned(fit, wanted is not None)) is not None:
        fit, size = fewer, size - 1
    return fit
