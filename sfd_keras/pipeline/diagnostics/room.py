"""Sound that comes from outside the region, and whether the array can rebuild it."""

from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, energy
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.reverberation import rebuilt_share
from sfd_keras.solvers.solution import Solution

#: At the edge, a source with less than this share of the strongest one's energy is no source.
_WEAK = 0.5
#: The reverberant part means nothing if less than this share of it can be rebuilt.
_LEAST_REBUILT = 0.35


def without_outsiders(solution: Solution) -> tuple[Solution, list[str]]:
    """One scene's counted solution without the weak sources at the region's edge, and warnings.

    The others keep the positions that they have beside them, since that sound is really there.
    """
    site, positions = solution.problem.site, solution.positions[0]
    outside = site.region.pins(positions)
    if outside.any():
        received = (energy(solution.amplitudes[0], 1) * energy(solution.green[0])).sum(axis=0)
        outside &= received < _WEAK * received.max()
    if not outside.any():
        return solution, []
    rays = positions[outside][:4] - site.array.centre
    angles = zip(azimuth_deg(rays), elevation_deg(rays), strict=True)
    listed = "; ".join(f"azimuth {around:.0f}°, elevation {up:z.0f}°" for around, up in angles)
    return solution.keeping(~outside), [
        f"weak sound from outside the region ({listed}) is not counted as a source; it may be a "
        "reflection, and a wider --region would locate it"
    ]


def sparse_array(problem: Problem) -> list[str]:
    """A warning if there is reverberation, and too few microphones to rebuild it between them."""
    if not problem.background.is_sound:
        return []
    k = problem.wavenumbers[energy(problem.data, (0, 2, 3)).argmax()]
    if (share := rebuilt_share(problem.site, float(k))) >= _LEAST_REBUILT:
        return []
    return [
        "the microphones are too sparse at this frequency to rebuild the reverberant part of the "
        f"field (they fix {share:.0%} of it); the sources and their own field still hold"
    ]
