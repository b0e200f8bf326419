"""Direction or position, and level, against time."""

from pathlib import Path

import numpy as np

from sfd_keras.output import views
from sfd_keras.output.plots import style
from sfd_keras.output.tracks import headline
from sfd_keras.pipeline.track import Track, Tracking


def plot_tracks(tracking: Tracking, path: Path) -> None:
    """A dot for each window in which a source was heard."""
    empty = np.zeros(0)
    nothing = Track(empty, empty, empty, np.zeros((0, 3)), empty)
    labels, count = list(views.series(tracking, nothing)), len(tracking.tracks)
    with style.figure(9.5, 1 + 1.9 * len(labels), path) as figure:
        panels = figure.subplots(len(labels), sharex=True)
        for index, track in enumerate(tracking.tracks):
            for panel, values in zip(panels, views.series(tracking, track).values(), strict=True):
                panel.plot(
                    track.times_s,
                    values,
                    ".",
                    color=views.colour(index),
                    label=f"track {index + 1}",
                )
        for panel, label in zip(panels, labels, strict=True):
            panel.set(ylabel=label)
            panel.grid()
        if tracking._by_direction:
            low, high = views.azimuth_limits(tracking)
            panels[0].set(ylim=(low, high), yticks=np.linspace(low, high, 5))
            panels[1].set(ylim=(0 if tracking._site.mirrored else -90, 90))
        panels[-1].set(xlabel="time (s)", xlim=tracking._span_s)
        if 0 < count <= 16:
            figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
        figure.suptitle(headline(tracking))
        figure.supxlabel(style.warning_text(tracking.warnings, 9.5), **style.WARNING)
