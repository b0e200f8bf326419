"""Where a result comes from, as a report names it: its recordings, array and calibration."""

from sfd_keras.common.text import printable
from sfd_keras.output.table import level_unit
from sfd_keras.pipeline.result import Result

#: So many of a take's files are named.
_MOST_FILES = 3


def _recordings(result: Result) -> str:
    """Return the names of a result's files, and their date."""
    measurement = result._measurement
    names = [each.name for each in measurement._paths]
    if not names:
        return "given as arrays"
    more = f" and {len(names) - _MOST_FILES} more" if len(names) > _MOST_FILES else ""
    saved = measurement._origin.saved
    return (
        ", ".join(names[:_MOST_FILES]) + more + (f", saved {saved:%Y-%m-%d %H:%M}" if saved else "")
    )


def lines(result: Result) -> list[str]:
    """Return one line each on a result's recordings, its array and its calibration."""
    origin = result._measurement._origin
    size = f"{len(result.channels)} microphones, {result._site.array.aperture:.2g} m across"
    said = [
        f"Recording: {_recordings(result)}",
        f"Array: {origin.array}, {size}" if origin.array else f"Array: {size}",
        f"Calibration: {origin.calibration or 'none given'} ({level_unit(result)})",
    ]
    return list(map(printable, said))
