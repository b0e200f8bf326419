"""The live view in a terminal, which is redrawn in place."""

from typing import Any

_WIDTH, _MOST = 60, 12


class LiveView:
    """A row for each talker heard so far, with a mark on a scale of azimuths."""

    def __init__(self) -> None:
        self._last: dict[int, dict[str, Any]] = {}
        self._lines, self._dropped = 0, 0.0

    def text(self, step: dict[str, Any]) -> str:
        """What to print for one of ``sfd.live``'s steps."""
        for source in step["sources"]:
            self._last.pop(source["id"], None)
            self._last[source["id"]] = source
        self._last = dict(list(self._last.items())[-_MOST:])
        self._dropped += step.get("dropped_s", 0)
        lost = f", {self._dropped:.1f} s dropped" * bool(self._dropped)
        scale = "".join(f"{angle}°".ljust(_WIDTH // 4) for angle in range(0, 360, 90))
        lines = [
            f"{step['time_s']:.1f} s{lost}; Ctrl-C ends",
            f"id  azimuth  elevation  level  {scale}",
        ]
        for number, each in sorted(self._last.items()):
            sounds = each in step["sources"]
            bar = ("·" * int(each["azimuth_deg"] / 360 * _WIDTH) + "○●"[sounds]).ljust(_WIDTH, "·")
            level = f"{each['level_db']:.0f} dB" if sounds else ""
            angles = f"{round(each['azimuth_deg']) % 360:6}°  {each['elevation_deg']:z8.0f}°"
            lines.append(f"{number:<2}  {angles}{level:>7}  {bar}")
        up, self._lines = f"\x1b[{self._lines}F\x1b[J" * bool(self._lines), len(lines)
        return up + "\n".join(lines) + "\n"
