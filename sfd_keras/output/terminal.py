"""The live view in a terminal, which is redrawn in place.

A *step* is the dictionary that ``sfd.live`` yields for every 0.1 s of sound. Its azimuths lie in
[0, 360). Its levels are in dB re 20 µPa at 1 m, and uncalibrated: a sample of 1 counts as 1 Pa.
"""

from typing import Any

#: The width of the scale of azimuths from 0° to 360°, in characters.
_SCALE_WIDTH = 60
#: The azimuths that are labelled on the scale, in degrees.
_NAMED_AZIMUTHS = (0, 90, 180, 270)
#: The limit on the number of rows. The most recently active talkers are kept.
_MAX_TALKERS = 12


def _scale_heading() -> str:
    """Return the azimuths' labels, spaced to stand over the scale."""
    spacing = _SCALE_WIDTH // len(_NAMED_AZIMUTHS)
    return "".join(f"{azimuth}°".ljust(spacing) for azimuth in _NAMED_AZIMUTHS)


def _row(talker: dict[str, Any], is_sounding: bool) -> str:
    """Return a talker's row. A silent talker has a hollow mark, and no level."""
    mark = "●" if is_sounding else "○"
    column = int(talker["azimuth_deg"] / 360 * _SCALE_WIDTH)
    scale = ("·" * column + mark).ljust(_SCALE_WIDTH, "·")
    level = f"{talker['level_db']:.0f} dB" if is_sounding else ""
    azimuth = round(talker["azimuth_deg"]) % 360
    # The widths match the header in ``LiveView.text``. The flag "z" prints -0 as 0.
    return f"{talker['id']:<2}  {azimuth:6}°  {talker['elevation_deg']:z8.0f}°{level:>7}  {scale}"


def _erasure(line_count: int) -> str:
    """Return the ANSI codes that move the cursor up by ``line_count``, and erase all below."""
    return f"\x1b[{line_count}F\x1b[J" if line_count else ""


class LiveView:
    """The view has a row for each of up to ``_MAX_TALKERS`` talkers, with a mark at the azimuth."""

    def __init__(self) -> None:
        #: Each talker's latest entry in ``sources``, by id, in the order of their last activity.
        self._talkers: dict[int, dict[str, Any]] = {}
        #: How many lines the view took when it was last printed.
        self._printed_lines = 0
        #: The seconds of input that were dropped so far, as when the analysis fell behind.
        self._dropped_s = 0.0

    def text(self, step: dict[str, Any]) -> str:
        """Update the view with a step, and return the text that replaces the previous view.

        Each result must be printed once and in order, because it erases the lines of the one
        before.

        Args:
            step: The next step, with its ``time_s``, its ``sources`` and any ``dropped_s``.
        """
        # Move the active talkers to the end. Beyond the limit, remove those silent for longest.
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
