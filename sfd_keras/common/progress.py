"""Progress bars, which only a terminal gets."""

from typing import Any


def bar(description: str, total: float, unit: str, wanted: bool = True, **options: Any) -> Any:
    """A tqdm bar on stderr. It shows after a second, and clears itself."""
    from tqdm import tqdm

    settings = {"delay": 1, "leave": False, "disable": None if wanted else True, **options}
    return tqdm(desc=description, total=total, unit=unit, **settings)
