"""Search and count for any model: forward selection with a look ahead, then backward elimination.

Of many equal sources the first few each gain little, and an extra source lets the others leave a
local minimum. So sources are added beyond the last that counted, and then dropped again. A source
*counts* if it passes the model's test for a real source. A fit's *size* is the number of sources in
it, whether they count or not.
"""

from typing import Protocol, TypeVar

FitT = TypeVar("FitT")


class Search(Protocol[FitT]):
    """The moves that a model offers between its fits, which are of the type ``FitT``."""

    def grown(self, fit: FitT, uncounted: int, is_needed: bool) -> FitT | None:
        """Return a fit with one more source, or None if no further source is worth trying.

        Args:
            fit: The largest fit so far.
            uncounted: How many sources have been added since the last one that counted.
            is_needed: Whether a stated number of sources asks for this one, however weak it is.
        """

    def counted(self, fit: FitT) -> int:
        """Return how many real sources a fit shows.

        Args:
            fit: A fit that ``grown`` returned.
        """

    def pruned(self, fit: FitT, is_needed: bool) -> FitT | None:
        """Return a fit with one source fewer, or None if all count and none has to go.

        Args:
            fit: A fit with at least one source.
            is_needed: Whether a source must go in any case, to reach a stated number.
        """


def stepwise(
    search: Search[FitT],
    empty: FitT,
    max_size: int,
    look_ahead: int,
    spares: int,
    wanted: int | None = None,
) -> FitT:
    """Return the fit of a stated number of sources, or of as many as count.

    The fit has fewer sources than were stated if ``max_size`` is lower, or if the model can add no
    more.

    Args:
        search: The model's moves.
        empty: The model's fit with no source.
        max_size: The most sources that any fit may have.
        look_ahead: How many sources are tried beyond the last one that counted.
        spares: How many of those further sources are in the fit from which the dropping starts.
        wanted: The stated number of sources, or None to estimate it.
    """
    min_size = wanted or 0

    # Add one source after another. A fit's index in the list is its size.
    fits = [empty]
    best_count = 0
    counted_size = 0
    while len(fits) <= min(max_size, counted_size + look_ahead):
        if wanted and best_count >= wanted:
            break
        size = len(fits)
        is_needed = size <= min_size
        larger = search.grown(fits[-1], size - 1 - counted_size, is_needed)
        if larger is None:
            break
        fits.append(larger)
        count = search.counted(larger)
        if count > best_count or is_needed:
            counted_size = size
        best_count = max(best_count, count)

    # Drop sources again, until each one counts or the stated number is reached.
    size = min(counted_size + spares, len(fits) - 1)
    fit = fits[size]
    while size > min_size:
        smaller = search.pruned(fit, wanted is not None)
        if smaller is None:
            break
        fit = smaller
        size = size - 1
    return fit
