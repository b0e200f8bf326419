"""Marks for microphones and sources on a panel, with labels that avoid one another if they can.

Sizes on paper are in typographic points, of which 72 make an inch. In shapes, S counts sources and
M microphones.
"""

from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke

from sfd_keras.output.plots import style

#: A reflection's label, such as "3 = 1′", has its own number and that of the source that it
#: reflects.
REFLECTION_LABEL = "{} = {}′"
#: A white outline keeps a mark or a label legible on any map.
_OUTLINE = [withStroke(linewidth=2.5, foreground="white")]
#: A microphone is a small grey dot.
_MICROPHONE_LOOK = {"markersize": 2.5, "markerfacecolor": "0.75", "markeredgewidth": 0.3}

#: A panel is about this many points wide.
_PANEL_POINTS = 195
#: A character of a label is about this many points wide.
_CHARACTER_POINTS = 5
#: A label reaches this many points above and below its centre.
_LABEL_HALF_HEIGHT = 5
#: A source's cross reaches this many points from its centre.
_CROSS_HALF_SIZE = 3.0
#: A label is tried at these distances from its cross in points, the nearest first.
_LABEL_DISTANCES = (10, 20, 32)
#: At each distance it is tried in these directions, anticlockwise from the right.
_LABEL_DIRECTIONS_DEG = (45, 90, 135, 180, 225, 270, 315, 360)
#: The penalty for a label that leaves the panel, as an equivalent overlap in points.
_OUTSIDE_PENALTY = 3
#: The vertical offset in points beyond which a label is joined to its cross by a leader line.
_LEADER_THRESHOLD = 12

#: The radius of a 95 % ellipse in standard deviations: √χ² with 2 degrees of freedom.
_ELLIPSE_IN_STDS = 2.448
#: An ellipse is drawn through this many vertices.
_ELLIPSE_VERTICES = 80
#: Error ellipses may be enlarged by these factors.
_MAGNIFICATIONS = (2, 5, 10, 20, 50, 100, 1000)
#: An enlarged ellipse's radius is at most about this share of the panel's width.
_MAX_ELLIPSE_RADIUS = 0.06


def _trial_offsets() -> np.ndarray:
    """Return the (trials, 2) offsets in points at which a label is tried, the nearest first."""
    angles = np.radians(_LABEL_DIRECTIONS_DEG)
    directions = np.c_[np.cos(angles), np.sin(angles)]
    return np.concatenate([distance * directions for distance in _LABEL_DISTANCES])


def label_offsets(places: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return where each label's centre goes, as (S, 2) offsets in points from its cross.

    Args:
        places: The crosses, (S, 2) in points from the panel's bottom left corner.
        widths: The labels' widths, (S,) in points.
    """
    trial_offsets = _trial_offsets()
    sides = np.sign(trial_offsets.round(6))

    # The obstacles are boxes: first the crosses, and then each label that has been placed.
    obstacle_centres = list(places)
    obstacle_half_sizes = [np.full(2, _CROSS_HALF_SIZE)] * len(places)
    offsets = []
    for place, width in zip(places, widths, strict=True):
        # A label of several characters moves sideways, so that its nearest character is at the
        # trial's distance.
        half_size = np.array([width / 2, _LABEL_HALF_HEIGHT])
        sideways = half_size[0] - _CHARACTER_POINTS / 2
        trials = place + trial_offsets + sides * [sideways, 0]

        # Two boxes are clear if there is a gap along either axis. An overlap is a negative gap. The
        # gaps are (trials, obstacles, 2).
        gaps = np.abs(trials[:, None] - obstacle_centres) - half_size - obstacle_half_sizes
        clearances = gaps.max(axis=2).min(axis=1)
        is_inside = ((trials > half_size) & (trials < _PANEL_POINTS - half_size)).all(axis=1)

        # Take the first trial that is clear and inside, or else the least bad one.
        scores = np.minimum(clearances, 0) - _OUTSIDE_PENALTY * ~is_inside
        best = trials[np.argmax(scores)]
        obstacle_centres.append(best)
        obstacle_half_sizes.append(half_size)
        offsets.append(best - place)
    return np.reshape(offsets, (-1, 2))


def sources(panel: Any, places: np.ndarray, labels: list[str]) -> None:
    """Draw a cross and a label for each source.

    Args:
        panel: Where to draw. Its limits must be set already.
        places: The sources, (S, 2) in the units of the panel's axes.
        labels: Each one's text.
    """
    # The labels are placed in points, since their size on paper is fixed.
    low, high = np.transpose([panel.get_xlim(), panel.get_ylim()])
    points_per_unit = _PANEL_POINTS / np.abs(high - low).max()
    widths = _CHARACTER_POINTS * np.array([len(label) for label in labels])
    offsets = label_offsets(np.abs(places - low) * points_per_unit, widths)

    panel.plot(*places.T, "k+", path_effects=_OUTLINE, zorder=3, label="source found")
    for place, label, offset in zip(places, labels, offsets, strict=True):
        is_far = np.abs(offset[1]) > _LEADER_THRESHOLD
        annotation = panel.annotate(
            label,
            place,
            offset,
            path_effects=_OUTLINE,
            textcoords="offset points",
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "-", "linewidth": 0.5} if is_far else None,
        )
        annotation.set_in_layout(False)


def ellipses(panel: Any, places: np.ndarray, covariance: np.ndarray, scale: int) -> None:
    """Draw each source's 95 % error ellipse.

    Args:
        panel: Where to draw.
        places: The ellipses' centres, (S, 2) in the units of the panel's axes.
        covariance: The places' covariances, (S, 2, 2) in the square of those units.
        scale: How many times the ellipses are enlarged. The legend says so.
    """
    label = "95 % error ellipse"
    if scale > 1:
        label += f", enlarged {scale} times"

    # An ellipse is a circle that is stretched along the covariance's principal directions.
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_VERTICES)
    circle = [np.cos(angles), np.sin(angles)]
    for place, variances, directions in zip(places, *np.linalg.eigh(covariance), strict=True):
        radii = scale * _ELLIPSE_IN_STDS * np.sqrt(np.maximum(variances, 0))
        ellipse = (directions * radii) @ circle + place[:, None]
        panel.plot(*ellipse, color=style.VERMILION, path_effects=_OUTLINE, label=label)


def microphones(panel: Any, places: np.ndarray) -> None:
    """Draw a dot for each microphone.

    Args:
        panel: Where to draw.
        places: The microphones, (M, 2) in m, across and up.
    """
    panel.plot(*places.T, "ok", label="microphone", **_MICROPHONE_LOOK)


def magnification(largest_std: float, width: float) -> int:
    """Return how many times to enlarge the error ellipses, which are often smaller than a mark.

    Args:
        largest_std: The largest standard deviation of any source's place.
        width: The panel's width, in the same unit.
    """
    max_radius = _MAX_ELLIPSE_RADIUS * width
    fitting = [
        factor
        for factor in _MAGNIFICATIONS
        if 0 < factor * _ELLIPSE_IN_STDS * largest_std <= max_radius
    ]
    return max(fitting, default=1)
