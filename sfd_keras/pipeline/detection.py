"""What a detector hands on: places with their evidence."""

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from sfd_keras.models.extended import Clouds
from sfd_keras.pipeline.following import stations
from sfd_keras.solvers.solution import Solution
from sfd_keras.tracking.paths import Path


class Part(Enum):
    """A detector's share of the time-frequency plane."""

    TONES = auto()  #: the rows of the steady tones
    FLOOR = auto()  #: the steady sound at the other frequencies
    EVENTS = auto()  #: what rises above that floor


@dataclass(frozen=True, eq=False)
class Detection:
    """Sound from one place, or from along one path."""

    position: np.ndarray  #: (3,) in m
    covariance: np.ndarray  #: (3, 3) in m²
    part: Part
    share: float  #: about how much of the recording's energy it holds
    wavenumber: float  #: in rad/m, typical of the sound that placed it
    counts: bool = True  #: False if it is there only because so many were asked for
    is_clear: bool = True  #: False if it only just counts
    own: float = 1.0  #: its share of the bins in the moments in which it is heard
    frames: float = np.inf  #: in about how many it is heard
    echo_of: np.ndarray | None = None  #: (3,) where its direct sound comes from, if it is an echo
    path: Path | None = None  #: if it moves
    path_error: float | None = None  #: σ in m, if it was placed by its times of arrival
    order: int = 0  #: of its multipole expansion
    clouds: Clouds | None = None  #: the pieces of a source that is no point
    spread: np.ndarray | None = None  #: (3, 3) the covariance of their sound about it, in m²
    in_phase: bool = True  #: whether its phases hold at all of the frequencies

    @property
    def is_steady(self) -> bool:
        """Whether it sounds throughout."""
        return self.part is not Part.EVENTS

    @property
    def is_echo(self) -> bool:
        """Whether it is another source's sound, reflected."""
        return self.echo_of is not None

    @property
    def stations(self) -> np.ndarray:
        """(n, 3) the places from which it sounds."""
        return stations(self.path) if self.path else self.position[None]


def positions_of(detections: list[Detection]) -> np.ndarray:
    """(S, 3) in m."""
    return np.reshape([each.position for each in detections], (-1, 3))


def covariances_of(detections: list[Detection]) -> np.ndarray:
    """(S, 3, 3) in m²."""
    return np.reshape([each.covariance for each in detections], (-1, 3, 3))


def spreads_of(detections: list[Detection]) -> np.ndarray:
    """(S, 3, 3) in m²; zero for a point."""
    spreads = [np.zeros((3, 3)) if each.spread is None else each.spread for each in detections]
    return np.reshape(spreads, (-1, 3, 3))


def parents_of(sources: list[Detection]) -> list[int | None]:
    """For each echo, the index of the direct source that is nearest to where its sound began."""
    direct = [index for index, each in enumerate(sources) if not each.is_echo]

    def nearest(origin: np.ndarray) -> int:
        return min(direct, key=lambda index: np.linalg.norm(sources[index].position - origin))

    return [
        None if each.echo_of is None or not direct else nearest(each.echo_of) for each in sources
    ]


@dataclass(frozen=True)
class Findings:
    """All that one detector has to say."""

    detections: list[Detection] = field(default_factory=list)
    #: The share of its bins' phases that they predict; None where phases were not fitted.
    coherence: float | None = None
    rivals: list[np.ndarray] = field(default_factory=list)  #: (3,) places that nearly counted
    misfit_row: int | None = None  #: a channel that does not hear what the others do
    unplaced_hz: float | None = None  #: a tone for which the region is too large to search
    solution: Solution | None = None  #: of a fit by least squares
    #: (N, 3) the monopoles that such a fit began with, before any were joined.
    monopoles: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    has_common_signal: bool = False  #: whether one was passed over
    is_b_format: bool = False  #: whether the channels differ in sign only
