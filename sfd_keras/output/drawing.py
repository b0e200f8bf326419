"""Which picture a file's suffix asks for. The plotting libraries are imported only to draw."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sfd_keras.output import ranking
from sfd_keras.output.photo import Photo
from sfd_keras.output.takes import TakeSummaries
from sfd_keras.pipeline.result import Result
from sfd_keras.pipeline.track import Tracking

PAGE = ".html"
FORMATS = (".png", ".pdf", ".svg", PAGE)


def draw(
    result: Result, path: Path | None, sounds: Sequence[Path] = (), photo: Photo | None = None
) -> Any:
    """A single scene's result. Returns a still plot's figure. A page can play the ``sounds``."""
    if path is not None and path.suffix.lower() == PAGE:
        from sfd_keras.output.page import content, document

        return document.write(content.of_result(result, sounds, photo), path)
    if photo or ranking.is_ranked(result):
        from sfd_keras.output.plots.report import plot_report

        return plot_report(result, photo, *[path] if path else [])
    from sfd_keras.output.plots.decomposition import plot_decomposition

    return plot_decomposition(result, *[path] if path else [])


def draw_tracks(tracking: Tracking, path: Path) -> None:
    """Tracks against time."""
    if path.suffix.lower() == PAGE:
        from sfd_keras.output.page import content, document

        document.write(content.of_tracks(tracking), path)
    else:
        from sfd_keras.output.plots.tracks import plot_tracks

        plot_tracks(tracking, path)


def draw_takes(takes: TakeSummaries, path: Path) -> None:
    """Draw many takes beside each other, part by part and band by band."""
    if path.suffix.lower() == PAGE:
        from sfd_keras.output.page import document, machines

        document.write(machines.of_takes(takes), path)
    else:
        from sfd_keras.output.plots.comparison import plot_comparison

        plot_comparison(takes, path)
