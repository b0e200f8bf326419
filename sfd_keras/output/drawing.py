"""Which picture a file's suffix asks for. The plotting libraries are imported only to draw."""

from pathlib import Path

from sfd_keras.analysis.result import Decomposition
from sfd_keras.analysis.track import Tracking

FORMATS = (".png", ".pdf", ".svg")


def draw(result: Decomposition, path: Path) -> None:
    """A single scene's result."""
    from sfd_keras.output.plots.decomposition import plot_decomposition

    plot_decomposition(result, result._measurement, path)


def draw_tracks(tracking: Tracking, path: Path) -> None:
    """Tracks against time."""
    from sfd_keras.output.plots.tracks import plot_tracks

    plot_tracks(tracking, path)
