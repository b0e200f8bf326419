"""The still plot of tracks: their direction or position, and their level, against time."""

from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.output import views
from sfd_keras.output.plots import style
from sfd_keras.output.tracks import headline
from sfd_keras.pipeline.track import Track, Tracking

#: The figure's width, in inches.
_WIDTH = 9.5
#: Each panel adds this many inches to its height.
_PANEL_HEIGHT = 1.9
#: The headline, the time axis and the warnings add this many inches.
_TEXT_HEIGHT = 1
#: The azimuth's axis has this many ticks: one at every 90°, with both ends.
_AZIMUTH_TICKS = 5
#: With more than this many tracks there is no legend.
_MAX_TRACKS_IN_LEGEND = 16


def _axis_labels(tracking: Tracking) -> list[str]:
    """Return the label of each panel's vertical axis."""
    # An empty track gives the labels even if no track was found.
    empty = np.zeros(0)
    empty_track = Track(empty, empty, empty, np.zeros((0, 3)), empty)
    return list(views.series(tracking, empty_track))


def _set_angle_limits(azimuth_panel: Any, elevation_panel: Any, tracking: Tracking) -> None:
    """Make the two panels span 360° of azimuth, and the elevations up to 90°.

    The elevations start at 0° if the array confuses its front with its back, and else at -90°.
    """
    low, high = views.azimuth_limits(tracking)
    azimuth_panel.set(ylim=(low, high), yticks=np.linspace(low, high, _AZIMUTH_TICKS))
    lowest_elevation = 0 if tracking._site.has_mirror_ambiguity else -90
    elevation_panel.set(ylim=(lowest_elevation, 90))


def plot_tracks(tracking: Tracking, path: Path) -> None:
    """Draw the tracks, with a dot for each time at which a source was detected.

    Args:
        tracking: What ``sfd.track`` returns.
        path: The file to save the figure to. Its suffix names the format.
    """
    labels = _axis_labels(tracking)
    height = _TEXT_HEIGHT + _PANEL_HEIGHT * len(labels)
    with style.figure(_WIDTH, height, path) as figure:
        # Each quantity has a panel, and a track has the same colour in all of them.
        panels = figure.subplots(len(labels), sharex=True)
        for index, track in enumerate(tracking.tracks):
            look = {"color": views.colour(index), "label": f"track {index + 1}"}
            for panel, values in zip(panels, views.series(tracking, track).values(), strict=True):
                panel.plot(track.times_s, values, ".", **look)

        # The time axis spans the whole recording, with its silences.
        for panel, label in zip(panels, labels, strict=True):
            panel.set(ylabel=label)
            panel.grid()
        if tracking._by_direction:
            _set_angle_limits(panels[0], panels[1], tracking)
        panels[-1].set(xlabel="time (s)", xlim=tracking._span_s)

        if 0 < len(tracking.tracks) <= _MAX_TRACKS_IN_LEGEND:
            figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
        figure.suptitle(headline(tracking))
        figure.supxlabel(style.warning_text(tracking.warnings, _WIDTH), **style.WARNING)
