"""A recording's source, as it passes from the networks through the refinement to the result.

Positions, or *places*, are compared by their paths to the microphones, and not by their distance.
The *gap* between two places is the RMS difference of their paths to the microphones, once the mean
difference is taken out. A source's *blur* is its error bar on the same scale. Both are in m. A
*site* is the array with its search region and its propagation.

In shapes, S counts sources, N other places and F frequencies.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import open_range
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.models.cacg import nominal_range
from sfd_keras.models.clouds import Clouds

#: The step of the finite differences that give the paths' gradients, as a share of the array's
#: width.
_GRADIENT_STEP_SHARE = 1e-4
#: The threshold on a source's presence from which the source counts as sure, and no longer as
#: doubtful.
SURE_PRESENCE = 0.8
#: A fit lists no source that is over this many dB under the strongest, both unweighted and in
#: dB(A).
_LISTED_RANGE_DB = 20.0


@dataclass(frozen=True, eq=False)
class Source:
    """Sound from one place, from one radiating part, or from along a moving talker's track."""

    position: np.ndarray  #: (3,) in m.
    covariance: np.ndarray  #: (3, 3) the position's covariance in m².
    #: How likely the source is to be real, from 0 to 1. It is NaN if the networks did not find it.
    presence: float
    #: The rows of the networks' findings whose masks hold its sound. It is empty if there are none.
    rows: tuple[int, ...]
    order: int = 0  #: The order of its multipole expansion, which is 0 for a monopole.
    clouds: Clouds | None = None  #: Its pieces, if it is extended or if it moves.
    spread: np.ndarray | None = None  #: (3, 3) in m²: how its sound spreads about its position.
    #: How far its paths to the microphones are off, in m. It is 0 unless the microphones are too
    #: many wavelengths apart to rely on phases.
    path_error: float = 0.0
    is_in_phase: bool = True  #: Whether a point source predicts its phases at the microphones.
    #: False if a point source leaves most of the energy in the bins that this source dominates.
    fits_own_bins: bool = True
    moves: bool = False  #: Whether it moves. Its position is then the middle of its track.
    echo_of: np.ndarray | None = None  #: (3,) in m: its parent's position, if it is an echo.

    @property
    def is_sure(self) -> bool:
        """Whether the networks have little doubt that the source is real."""
        return self.presence >= SURE_PRESENCE

    @property
    def is_echo(self) -> bool:
        """Whether the source is a reflection of another source's sound."""
        return self.echo_of is not None

    @property
    def pieces(self) -> Clouds:
        """The clouds or points that the source's sound comes from. Most sources have one point."""
        return self.clouds or Clouds.of_points(self.position[None])

    def at_range(self, site: ArrayModel, distance: float) -> "Source":
        """Return the source moved along its direction, with its error bars scaled to match.

        Args:
            site: The site from whose array's centre the direction is taken.
            distance: The new distance from that centre, in m.
        """
        ray = self.position - site.array.centre
        factor = distance / np.linalg.norm(ray)
        position = site.array.centre + factor * ray
        return replace(self, position=position, covariance=factor**2 * self.covariance)

    def at_known_range(self, site: ArrayModel) -> "Source":
        """Return the source, moved to the nominal range if a small array cannot determine one.

        Args:
            site: The site at which the source was found.
        """
        is_range_open = site.looks_outward and open_range(site, self.position, self.covariance)
        if is_range_open and site.array.is_small:
            return self.at_range(site, nominal_range(site))
        return self

    def blur(self, site: ArrayModel) -> float:
        """Return how uncertain the source's place is to the array: the RMS error of a path in m.

        Args:
            site: The site whose paths from the source to the microphones are meant.
        """
        # Find the paths' gradients, (3, M) for M microphones, and propagate the covariance through
        # them. A ``delay_pattern`` is the paths less their mean, over √M, so the trace is a mean
        # square.
        step = _GRADIENT_STEP_SHARE * site.array.aperture
        stepped_patterns = site.delay_pattern(self.position + step * np.eye(3))
        gradients = (stepped_patterns - site.delay_pattern(self.position[None])) / step
        path_variance = np.trace(gradients.T @ self.covariance @ gradients)
        return float(np.sqrt(abs(path_variance)))


def positions_of(sources: list[Source]) -> np.ndarray:
    """Return the sources' positions, (S, 3) in m.

    Args:
        sources: Any number of sources, which may be none.
    """
    return np.reshape([source.position for source in sources], (-1, 3))


def without_twins(site: ArrayModel, sources: list[Source]) -> list[Source]:
    """Return the sources, with those that were refined to one place joined into one.

    Two sources are twins if their gap is less than the blur of each. They have shared the presence
    of their place between them, so the joined source gets the sum, up to 1.

    Args:
        site: The site by whose microphones the places are compared.
        sources: The refined sources. Of two twins, the earlier keeps its position.
    """
    kept: list[Source] = []
    for source in sources:
        gaps = gaps_between(site, source.position[None], positions_of(kept))[0]
        blurs = [min(source.blur(site), earlier.blur(site)) for earlier in kept]
        twin_indices = np.flatnonzero(gaps < np.array(blurs))
        if not twin_indices.size:
            kept.append(source)
            continue
        index = twin_indices[0]
        twin = kept[index]
        presence = min(twin.presence + source.presence, 1.0)
        kept[index] = replace(twin, presence=presence, rows=twin.rows + source.rows)
    return kept


def are_loud_enough(powers: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return whether each source is within 20 dB of the strongest, unweighted or in dB(A), (S,).

    Args:
        powers: Each source's power at the array in each bin, (F, S), on any one scale.
        frequencies: The bins' frequencies in Hz, (F,).
    """
    unweighted = powers.sum(axis=0)
    a_weighted = a_weights(frequencies) @ powers
    totals = np.stack([unweighted, a_weighted])
    strongest = totals.max(axis=1, keepdims=True, initial=0)
    faintest_listed = strongest * 10 ** (-_LISTED_RANGE_DB / 10)
    return np.asarray((totals >= faintest_listed).any(axis=0))


def parents_of(sources: list[Source]) -> list[int | None]:
    """Return for each echo the number of the source that it reflects, and None for other sources.

    Args:
        sources: The listed sources, which are numbered from 1. An echo's parent is the direct
            source nearest to where its sound began. If all are echoes, none has a parent.
    """
    direct_indices = [index for index, source in enumerate(sources) if not source.is_echo]

    def parent_number(origin: np.ndarray | None) -> int | None:
        """Return the number of the direct source nearest to an echo's origin, if it has one."""
        if origin is None or not direct_indices:
            return None
        nearest = min(
            direct_indices, key=lambda index: np.linalg.norm(sources[index].position - origin)
        )
        return 1 + nearest

    return [parent_number(source.echo_of) for source in sources]


def gaps_between(site: ArrayModel, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the gap between each place in ``first`` and each in ``second``, (N, S) in m.

    Args:
        site: The site whose paths from the places to the microphones are compared.
        first: Some places in m, (N, 3).
        second: Other places in m, (S, 3).
    """
    differences = site.delay_pattern(first)[:, None] - site.delay_pattern(second)
    return np.asarray(np.linalg.norm(differences, axis=2))
