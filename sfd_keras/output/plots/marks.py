"""Marking microphones and sources on a panel, with labels that keep clear of one another."""

from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke

from sfd_keras.output.plots import style

#: A Gaussian in two dimensions lies within this many standard deviations 95 % of the time.
NINETY_FIVE = 2.448
_OUTLINE = [withStroke(linewidth=2.5, foreground="white")]
#: A panel is about this many points wide, and a character of a label this many.
_PANEL_POINTS, _CHARACTER = 195, 5


def label_offsets(places: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(S, 2) offsets of the labels' centres from (S, 2) places, all in points."""
    turns = np.radians(45 + 45 * np.arange(8))
    rays = np.concatenate([reach * np.c_[np.cos(turns), np.sin(turns)] for reach in (10, 20, 32)])
    centres, halves, offsets = list(places), [np.array([3.0, 3.0])] * len(places), []
    for place, width in zip(places, widths, strict=True):
        half = np.array([width / 2, 5])
        tried = place + rays + np.sign(rays.round(6)) * [half[0] - 2.5, 0]
        gaps = (np.abs(tried[:, None] - centres) - half - halves).max(axis=2).min(axis=1)
        inside = ((tried > half) & (tried < _PANEL_POINTS - half)).all(axis=1)
        best = tried[np.argmax(np.minimum(gaps, 0) - 3 * ~inside)]
        centres, halves = [*centres, best], [*halves, half]
        offsets.append(best - place)
    return np.reshape(offsets, (-1, 2))


def sources(panel: Any, places: np.ndarray, labels: list[str]) -> None:
    """A cross and a label at each of (S, 2) places. The panel's limits are set already."""
    low, high = np.transpose([panel.get_xlim(), panel.get_ylim()])
    scale = _PANEL_POINTS / np.abs(high - low).max()
    offsets = label_offsets(
        np.abs(places - low) * scale, _CHARACTER * np.array(list(map(len, labels)))
    )
    panel.plot(*places.T, "k+", path_effects=_OUTLINE, zorder=3, label="source found")
    for place, label, offset in zip(places, labels, offsets, strict=True):
        line = {"arrowstyle": "-", "linewidth": 0.5} if np.abs(offset[1]) > 12 else None
        text = {"textcoords": "offset points", "ha": "center", "va": "center", "arrowprops": line}
        panel.annotate(label, place, offset, path_effects=_OUTLINE, **text).set_in_layout(False)


def ellipses(panel: Any, places: np.ndarray, covariance: np.ndarray, scale: int) -> None:
    """95 % ellipses of (S, 2, 2) covariances, enlarged by ``scale``."""
    angles = np.linspace(0, 2 * np.pi, 80)
    label = "95 % error ellipse" + f", enlarged {scale} times" * (scale > 1)
    for place, values, vectors in zip(places, *np.linalg.eigh(covariance), strict=True):
        radii = scale * NINETY_FIVE * np.sqrt(np.maximum(values, 0))
        ring = (vectors * radii) @ [np.cos(angles), np.sin(angles)] + place[:, None]
        panel.plot(*ring, color=style.VERMILION, path_effects=_OUTLINE, label=label)


def microphones(panel: Any, places: np.ndarray) -> None:
    """A dot at each of (M, 2) places."""
    dots = {"markersize": 2.5, "markerfacecolor": "0.75", "markeredgewidth": 0.3}
    panel.plot(*places.T, "ok", label="microphone", **dots)


def magnification(largest_std: float, width: float) -> int:
    """Error ellipses are often smaller than a marker, and are then drawn enlarged."""
    steps = (2, 5, 10, 20, 50, 100, 1000)
    return max((n for n in steps if 0 < n * NINETY_FIVE * largest_std <= 0.06 * width), default=1)
