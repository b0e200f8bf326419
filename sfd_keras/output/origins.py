"""Where a result comes from, as a report names it: its recordings, array and calibration."""

from sfd_keras.common.text import printable
from sfd_keras.output.prose import level_unit
from sfd_keras.pipeline.result import Result

#: The limit on how many of a recording's files are named.
_MAX_FILES_NAMED = 3


def _recordings(result: Result) -> str:
    """Return the names of a result's files, and their date."""
    measurement = result._measurement
    names = [path.name for path in measurement._paths]
    if not names:
        return "given as arrays"
    text = ", ".join(names[:_MAX_FILES_NAMED])
    if len(names) > _MAX_FILES_NAMED:
        text += f" and {len(names) - _MAX_FILES_NAMED} more"
    saved = measurement._origin.saved
    if saved:
        text += f", saved {saved:%Y-%m-%d %H:%M}"
    return text


def lines(result: Result) -> list[str]:
    """Return one line each on a result's recordings, its array and its calibration.

    Args:
        result: One scene's sources, with the measurement that they were found in.
    """
    origin = result._measurement._origin
    size = f"{len(result.channels)} microphones, {result._site.array.aperture:.2g} m across"
    array = f"{origin.array}, {size}" if origin.array else size
    calibration = origin.calibration or "none given"
    return [
        printable(f"Recording: {_recordings(result)}"),
        printable(f"Array: {array}"),
        printable(f"Calibration: {calibration} ({level_unit(result)})"),
    ]
