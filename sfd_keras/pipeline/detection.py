"""A mixture's sources, on their way to a result."""

from dataclasses import dataclass, field

import numpy as np

from sfd_keras.acoustics.bearings import variance_along
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.pipeline.following import stations
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.solvers import arrival_times
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart
from sfd_keras.tracking.paths import Path


@dataclass(frozen=True, eq=False)
class Source:
    """One source of a mixture."""

    position: np.ndarray  #: (3,) in m
    covariance: np.ndarray  #: (3, 3) in m²
    is_steady: bool = False
    is_real: bool = True  #: False if it is there only because so many were asked for
    is_clear: bool = True  #: False if it only just counts
    is_possible: bool = True  #: whether it may be a source even if it does not count
    parent: "Source | None" = None  #: whose echo it is
    path: Path | None = None  #: if it moves

    @property
    def stations(self) -> np.ndarray:
        """(n, 3) the places from which it sounds."""
        return stations(self.path) if self.path else self.position[None]


@dataclass
class Findings:
    """The sources so far, and what is to be said of them."""

    front: StftFrontEnd
    sources: list[Source] = field(default_factory=list)
    coherence: float = 0.0  #: the share of the leading bins' phases that they predict
    by_arrival: bool = False
    rivals: list[np.ndarray] = field(default_factory=list)  #: (3,) places that nearly counted
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def is_new(self, position: np.ndarray, gates: float = 1.0) -> bool:
        """Whether a (3,) position is away from all sources."""
        known = np.vstack([np.zeros((0, 3)), *(each.stations for each in self.sources)])
        gaps = np.linalg.norm(
            chart(self.front.site, known) - chart(self.front.site, position), axis=1
        )
        is_alike = self.nearest_in_path(position) < 0.04 * gates
        return bool(gaps.min(initial=np.inf) > gates * association.TUNING.gate and not is_alike)

    def is_apart(self, source: Source) -> bool:
        """Whether another source is away from all, also by its own error bars."""
        centre, ray = self.front.site.array.centre, source.position - self.front.site.array.centre
        others = np.reshape([each.position for each in self.sources], (-1, 3)) - centre
        steps = unit(others) * np.linalg.norm(ray) - ray
        across = steps - np.outer(steps @ unit(ray), unit(ray))
        is_blurred = energy(across) ** 2 < 9 * variance_along(source.covariance, across)
        return self.is_new(source.position, 0.5) and not (is_blurred & (others @ ray > 0)).any()

    def nearest_in_path(self, position: np.ndarray) -> float:
        """By how many widths of the array a (3,) position's path differences miss any source's."""
        site = self.front.site
        if site.propagation.is_coincident or not self.sources:
            return np.inf
        paths = arrival_times.differences(
            site, np.array([position, *(s.position for s in self.sources)])
        )
        return float(np.abs(paths[1:] - paths[0]).max(axis=1).min() / site.array.aperture)
