"""The live view in a terminal, which is redrawn in place."""

from typing import Any

#: The scale of azimuths from 0° to 360° is so many characters wide.
_SCALE_WIDTH = 60
#: The scale names these azimuths, in degrees.
_NAMED_AZIMUTHS = (0, 90, 180, 270)
#: The view keeps a row for so many talkers: those who were heard last.
_MAX_TALKERS = 12


def _scale_heading() -> str:
    """Return the azimuths' names, spaced to stand over the scale."""
    spacing = _SCALE_WIDTH // len(_NAMED_AZIMUTHS)
    return "".join(f"{azimuth}°".ljust(spacing) for azimuth in _NAMED_AZIMUTHS)


def _row(talker: dict[str, Any], is_sounding: bool) -> str:
    """Return a talker's row. A silent talker has a hollow mark, and no level."""
    mark = "●" if is_sounding else "○"
    column = int(talker["azimuth_deg"] / 360 * _SCALE_WIDTH)
    scale = ("·" * column + mark).ljust(_SCALE_WIDTH, "·")
    level = f"{talker['level_db']:.0f} dB" if is_sounding else ""
    azimuth = round(talker["azimuth_deg"]) % 360
    return f"{talker['id']:<2}  {azimuth:6}°  {talker['elevation_deg']:z8.0f}°{level:>7}  {scale}"


def _erasure(line_count: int) -> str:
    """Return the ANSI codes that move the cursor so many lines up, and erase all below it."""
    return f"\x1b[{line_count}F\x1b[J" if line_count else ""


class LiveView:
    """The view has a row for each talker heard so far, with a mark on a scale of azimuths."""

    def __init__(self) -> None:
        #: What was last reported of each talker, by their id. The one who was heard last is last.
        self._talkers: dict[int, dict[str, Any]] = {}
        #: How many lines the view took when it was last printed.
        self._printed_lines = 0
        #: How much sound has been dropped so far, in seconds.
        self._dropped_s = 0.0

    def text(self, step: dict[str, Any]) -> str:
        """Return what to print for a step. It erases the view that was printed before.

        Args:
            step: The next one that ``sfd.live`` yields, with its ``time_s`` and ``sources``.
        """
        # Move those who sound to the end, and forget those who have been silent longest.
        for source in step["sources"]:
            self._talkers.pop(source["id"], None)
            self._talkers[source["id"]] = source
        self._talkers = dict(list(self._talkers.items())[-_MAX_TALKERS:])
        self._dropped_s += step.get("dropped_s", 0)

        # The talkers are listed by their ids, so that the rows keep their order.
        dropped = f", {self._dropped_s:.1f} s dropped" if self._dropped_s else ""
        lines = [
            f"{step['time_s']:.1f} s{dropped}; Ctrl-C ends",
            f"id  azimuth  elevation  level  {_scale_heading()}",
        ]
        for _, talker in sorted(self._talkers.items()):
            lines.append(_row(talker, is_sounding=talker in step["sources"]))

        erasure = _erasure(self._printed_lines)
        self._printed_lines = len(lines)
        return erasure + "\n".join(lines) + "\n"
