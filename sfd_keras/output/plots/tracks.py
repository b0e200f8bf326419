"""Direction or position, and level, against time."""

from pathlib import Path

import numpy as np

from sfd_keras.analysis.track import Track, Tracking
from sfd_keras.output.plots import style


def series(tracking: Tracking, track: Track) -> dict[str, np.ndarray]:
    """What is drawn of a track, by its axis's label."""
    shown = {"azimuth (°)": track.azimuth_deg, "elevation (°)": track.elevation_deg}
    if not tracking._by_direction:
        shown = {f"{name} (m)": track.position_m[:, axis] for axis, name in enumerate("xyz")}
    return {**shown, f"{'level' if tracking.calibrated else 'relative level'} (dB)": track.level_db}


def plot_tracks(tracking: Tracking, path: Path) -> None:
    """A dot for each window in which a source was heard."""
    nothing = Track(*[np.zeros(0)] * 3, np.zeros((0, 3)), np.zeros(0))
    labels, count = list(series(tracking, nothing)), len(tracking.tracks)
    with style.figure(9.5, 1 + 1.9 * len(labels), path) as figure:
        panels = figure.subplots(len(labels), sharex=True)
        for index, track in enumerate(tracking.tracks):
            for panel, values in zip(panels, series(tracking, track).values(), strict=True):
                panel.plot(
                    track.times_s,
                    values,
                    ".",
                    color=style.colour(index),
                    label=f"track {index + 1}",
                )
        for panel, label in zip(panels, labels, strict=True):
            panel.set(ylabel=label)
            panel.grid()
        if tracking._by_direction:
            panels[0].set(ylim=(0, 360), yticks=range(0, 361, 90))
            panels[1].set(ylim=(0 if tracking._site.mirrored else -90, 90))
        panels[-1].set(xlabel="time (s)", xlim=tracking._span_s)
        if 0 < count <= 16:
            figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
        figure.suptitle(
            f"{count} track{'s' * (count != 1)} by broadband, windows of {tracking.window_s:.2g} s"
        )
        style.warn(figure, tracking.warnings)
