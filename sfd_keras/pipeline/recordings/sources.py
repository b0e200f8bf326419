"""A recording's source, as it passes from the networks through the refinement to the result."""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import open_range
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.models.cacg import nominal_range
from sfd_keras.models.clouds import Clouds

#: Patterns are differenced over this share of the array's width.
_STEP = 1e-4
#: A presence under this is doubtful.
SURE = 0.8
#: A fit lists no source that is so many dB under the strongest, both unweighted and in dB(A).
_FAINTEST_DB = 20.0


@dataclass(frozen=True, eq=False)
class Source:
    """Sound from one place, from one radiating part, or from along one way."""

    position: np.ndarray  #: (3,) in m.
    covariance: np.ndarray  #: (3, 3) in m².
    #: How likely it is to be real, from 0 to 1. It is NaN if the networks did not see it.
    presence: float
    rows: tuple[int, ...]  #: The places among the networks' findings whose sound is its own.
    order: int = 0  #: That of its multipole expansion.
    clouds: Clouds | None = None  #: Its pieces, if it is no point.
    spread: np.ndarray | None = None  #: (3, 3) the covariance of their sound about it, in m².
    #: How far its paths to the microphones are off in m, if it was placed by its times of arrival.
    path_error: float = 0.0
    is_in_phase: bool = True  #: Whether its phases hold from one microphone to the next.
    fits_own_bins: bool = True  #: Whether a point at its place explains most of its own field.
    moves: bool = False
    echo_of: np.ndarray | None = None  #: (3,) where its direct sound comes from, if it is an echo.

    @property
    def is_sure(self) -> bool:
        """Whether the networks have little doubt of it."""
        return self.presence >= SURE

    @property
    def is_echo(self) -> bool:
        """Whether it is another source's sound, reflected."""
        return self.echo_of is not None

    @property
    def pieces(self) -> Clouds:
        """Where its sound comes from."""
        return self.clouds or Clouds.of_points(self.position[None])

    def at_range(self, site: ArrayModel, distance: float) -> "Source":
        """Return the source in the same direction, so many metres from the array's centre."""
        ray = self.position - site.array.centre
        factor = distance / np.linalg.norm(ray)
        position = site.array.centre + factor * ray
        return replace(self, position=position, covariance=factor**2 * self.covariance)

    def at_known_range(self, site: ArrayModel) -> "Source":
        """Return the source, at the nominal range if a small array cannot tell its own."""
        is_open = site.looks_outward and open_range(site, self.position, self.covariance)
        return self.at_range(site, nominal_range(site)) if is_open and site.array.is_small else self

    def blur(self, site: ArrayModel) -> float:
        """Return how uncertain its place is as the array hears it: the RMS error of a path in m."""
        step = _STEP * site.array.aperture
        beside = site.pattern(self.position + step * np.eye(3))
        slopes = (beside - site.pattern(self.position[None])) / step
        return float(np.sqrt(abs(np.trace(slopes.T @ self.covariance @ slopes))))


def positions_of(sources: list[Source]) -> np.ndarray:
    """Return the sources' (S, 3) positions in m."""
    return np.reshape([each.position for each in sources], (-1, 3))


def without_twins(site: ArrayModel, sources: list[Source]) -> list[Source]:
    """Return the sources, with those that were refined to one place as one.

    They have shared the presence of that place between them, so it is their sum.
    """
    kept: list[Source] = []
    for source in sources:
        gaps = gaps_between(site, source.position[None], positions_of(kept))[0]
        blurs = [min(source.blur(site), each.blur(site)) for each in kept]
        twins = np.flatnonzero(gaps < np.array(blurs))
        if not twins.size:
            kept.append(source)
            continue
        twin = kept[twins[0]]
        presence = min(twin.presence + source.presence, 1.0)
        kept[twins[0]] = replace(twin, presence=presence, rows=twin.rows + source.rows)
    return kept


def are_loud_enough(powers: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return which sources the listing policy keeps, from their (F, S) powers at the array."""
    levels = np.stack([powers.sum(axis=0), a_weights(frequencies) @ powers])
    strongest = levels.max(axis=1, keepdims=True, initial=0)
    return np.asarray((levels >= strongest * 10 ** (-_FAINTEST_DB / 10)).any(axis=0))


def parents_of(sources: list[Source]) -> list[int | None]:
    """Return for each echo the number, from 1, of the direct source where its sound began."""
    direct = [index for index, each in enumerate(sources) if not each.is_echo]

    def nearest(origin: np.ndarray) -> int:
        return 1 + min(direct, key=lambda index: np.linalg.norm(sources[index].position - origin))

    return [
        nearest(each.echo_of) if each.echo_of is not None and direct else None for each in sources
    ]


def gaps_between(site: ArrayModel, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return how differently (N, 3) and (S, 3) places sound, as (N, S) RMS paths in m."""
    return np.asarray(np.linalg.norm(site.pattern(first)[:, None] - site.pattern(second), axis=2))
