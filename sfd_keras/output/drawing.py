"""The choice of picture by a file's suffix: the interactive page, or a still plot.

The plotting libraries are imported only to draw.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sfd_keras.output import ranking
from sfd_keras.output.photo import Photo
from sfd_keras.output.takes import TakeSummaries
from sfd_keras.pipeline.result import Result
from sfd_keras.pipeline.track import Tracking

#: This suffix asks for the interactive page.
PAGE = ".html"
#: A picture's file may have any of these suffixes.
FORMATS = (".png", ".pdf", ".svg", PAGE)


def draw(
    result: Result, path: Path | None, sounds: Sequence[Path] = (), photo: Photo | None = None
) -> Any:
    """Draw one scene's result, as a page or as a still plot.

    Args:
        result: The sources to draw. If ``ranking.is_ranked``, a machine's report is drawn.
        path: The file, with a suffix among ``FORMATS``. None makes a still plot and saves nothing.
        sounds: The sources' sound files, in their order, which a page can play.
        photo: A photograph to lay the maps over. With one, any result gets the machine's report.

    Returns:
        A still plot's Matplotlib figure, or None for a page.
    """
    if path is not None and path.suffix.lower() == PAGE:
        from sfd_keras.output.page import content, document

        return document.write(content.of_result(result, sounds, photo), path)

    paths = [path] if path else []
    if photo or ranking.is_ranked(result):
        from sfd_keras.output.plots.report import plot_report

        return plot_report(result, photo, *paths)

    from sfd_keras.output.plots.decomposition import plot_decomposition

    return plot_decomposition(result, *paths)


def draw_tracks(tracking: Tracking, path: Path) -> None:
    """Draw tracks against time.

    Args:
        tracking: What ``sfd.track`` returns.
        path: The file, with a suffix among ``FORMATS``.
    """
    if path.suffix.lower() == PAGE:
        from sfd_keras.output.page import content, document

        document.write(content.of_tracks(tracking), path)
    else:
        from sfd_keras.output.plots.tracks import plot_tracks

        plot_tracks(tracking, path)


def draw_takes(takes: TakeSummaries, path: Path) -> None:
    """Draw a comparison of many takes (recordings), source by source and band by band.

    Args:
        takes: The takes, of which at least one was analysed.
        path: The file, with a suffix among ``FORMATS``.
    """
    if path.suffix.lower() == PAGE:
        from sfd_keras.output.page import document, machines

        document.write(machines.of_takes(takes), path)
    else:
        from sfd_keras.output.plots.comparison import plot_comparison

        plot_comparison(takes, path)
