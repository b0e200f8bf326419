"""What takes part in a study, and running it on some scenes.

An *entry* is a method with its model and background, or a user's own function. A *case* is one
setup (array, frequency, region and propagation) and number of sources, with the entries that can
run on it. A method is *refined* if its last step is the maximum-likelihood fit. A *table* is a file
of transfer functions that replaces the free field.

In shapes, B counts scenes, S sources and M microphones.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.propagation import DEFAULT as FREE_FIELD
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError, checked_array
from sfd_keras.models.backgrounds import BACKGROUNDS, DEFAULT
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.pipeline.background import fit_background_and_sources
from sfd_keras.pipeline.decompose import decompose_request
from sfd_keras.pipeline.methods import METHODS, Located
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.directivity import choose_orders, directional_solution
from sfd_keras.solvers.early_reflections import subtract_early_reflections
from sfd_keras.store.catalogue import Model

#: A user's own method: a function from complex pressures (B, M) in Pa to positions (B, S, 3) in m.
Locate = Callable[[np.ndarray], Any]


class Entry(NamedTuple):
    """One way of finding sources, which gets a row of its own in a study."""

    method: str  #: The method's name. It is a key of ``METHODS``, unless the entry is ``custom``.
    model: Model | None = None  #: The trained model that the method runs, if it needs one.
    background: str = DEFAULT.name  #: The name of the kind of noise that it allows for.
    custom: Locate | None = None  #: The user's own function, in place of one of our methods.
    ignores_table: bool = False  #: Whether it assumes a free field where the case has a table.


class Separator(NamedTuple):
    """A separator that is scored alone, by the fields that it gives."""

    #: The function from complex pressures, (B, M), to each source's field, (B, S, M), in Pa.
    separate: Callable[[np.ndarray], np.ndarray]
    model: Model | None = None  #: The stored model that it is part of, if any.


class Solved(NamedTuple):
    """An entry's answer to B scenes."""

    located: Located  #: The positions in m, (B, S, 3), and the method's report on its search.
    amplitudes: np.ndarray  #: The sources' complex amplitudes in Pa·m, (B, S).
    cost: np.ndarray  #: The share of each scene's energy that the sources do not explain, (B,).
    patterns: Patterns  #: The patterns of the sources that were found to be directional.


def _checked_positions(name: str, returned: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return what a user's function returned, if that is finite positions of the right shape."""
    positions = checked_array(returned, f"what {name} returned")
    if positions.shape != shape:
        raise InputError(
            f"{name} returned shape {positions.shape}; make it return positions {shape}"
        )
    if not np.isfinite(positions).all():
        raise InputError(f"{name} returned NaN or infinity; make it return finite positions in m")
    return positions


@dataclass(frozen=True, eq=False)
class Case:
    """One setup and number of sources, with the entries that can run on it."""

    setup: TrainingSetup  #: The array, the frequency, the region and the propagation.
    sources: int  #: The number of sources in each scene.
    entries: dict[str, Entry]  #: The entries, by the names of their rows.
    order: int = 0  #: The highest multipole order that a refined method may give a source.
    #: The separators that are scored alone, by the names of their rows.
    separators: dict[str, Separator] = field(default_factory=dict)

    def is_further_model(self, name: str) -> bool:
        """Return whether an entry runs a method with a model other than its preferred one.

        Args:
            name: A row's name. Such an entry's name has the form "method:model".
        """
        return name in self.entries and name.startswith(f"{self.entries[name].method}:")

    def problem(self, pressure: np.ndarray) -> Problem:
        """Return the problem of finding the sources of some scenes, in white noise.

        Args:
            pressure: One snapshot of each scene, complex, in Pa, (B, M).
        """
        return Problem.create(self.setup.site, self.setup.wavenumbers, pressure[:, None, None])

    def solve(self, entry: Entry, pressure: np.ndarray) -> Solved:
        """Return an entry's positions for some scenes, with amplitudes fitted in its background.

        Args:
            entry: The method to run. It is given the case's number of sources.
            pressure: One snapshot of each scene, complex, in Pa, (B, M).
        """
        if entry.ignores_table:
            free_field_case = replace(self, setup=replace(self.setup, propagation=FREE_FIELD))
            return free_field_case.solve(entry._replace(ignores_table=False), pressure)
        problem, located = self._locate_in_background(entry, pressure)

        # A refined method whose background is the room's reverberation, and not white noise, also
        # allows for the early reflections.
        is_refined = not entry.custom and METHODS[entry.method].refined
        if is_refined and not BACKGROUNDS[entry.background].is_default:
            solution = subtract_early_reflections(problem, located.positions)
            located = Located(solution.positions)
            amplitudes = solution.amplitudes
            residual = solution.residual
        else:
            amplitudes, residual = solve_amplitudes(problem.green(located.positions), problem.data)

        # The problem has one frequency and one snapshot, whose axes are dropped.
        solved = Solved(located, amplitudes[:, 0, 0], energy(residual[:, 0, 0]), {})
        if is_refined and self.order:
            self._refit_directional(problem, solved)

        # The problem has each scene at unit energy, so the amplitudes get their scale back.
        return solved._replace(amplitudes=solved.amplitudes * problem.scene_norms[:, None])

    def _locate(self, entry: Entry, pressure: np.ndarray, problem: Problem) -> Located:
        """Run an entry once. A user's function gets the pressures, and a method the problem."""
        if entry.custom:
            returned = entry.custom(pressure.copy())
            shape = (len(pressure), self.sources, 3)
            return Located(_checked_positions(entry.method, returned, shape))
        return METHODS[entry.method].locate(problem, self.sources, entry.model)

    def _locate_in_background(self, entry: Entry, pressure: np.ndarray) -> tuple[Problem, Located]:
        """Return the scenes' problem in an entry's background, and what the entry finds there."""
        white_problem = self.problem(pressure)
        background = BACKGROUNDS[entry.background]
        if background.is_default:
            return white_problem, self._locate(entry, pressure, white_problem)

        def positions_in(problem: Problem) -> np.ndarray:
            return self._locate(entry, pressure, problem).positions

        # Any other background and the positions are estimated alternately, starting with no source.
        no_sources = np.zeros((len(pressure), 0, 3))
        problem, positions = fit_background_and_sources(
            white_problem, background, no_sources, positions_in, has_diagonal=True
        )
        return problem, Located(positions)

    def _refit_directional(self, problem: Problem, solved: Solved) -> None:
        """Fit directional sources to each scene that needs them, and put those into ``solved``."""
        positions = solved.located.positions
        for row in range(len(positions)):
            scene = problem.scenes(np.array([row]))
            # This gives the best directional sources, or None if the monopoles will do.
            multipoles = choose_orders(scene, positions[row], self.order, self.sources)
            if multipoles:
                solution = directional_solution(scene, multipoles)
                positions[row] = solution.positions[0]
                solved.cost[row] = solution.cost[0]
                solved.amplitudes[row] = solution.amplitudes[0, 0, 0]
                solved.patterns.update(solution.problem.site.patterns)

    def counts_right(self, pressure: np.ndarray) -> np.ndarray:
        """Return whether ``decompose``, given no count, finds the right count in each scene, (B,).

        Args:
            pressure: One snapshot of each scene, complex, in Pa, (B, M).
        """
        setup = self.setup
        directivity = "auto" if self.order else 0
        is_right = []
        for scene_pressure in pressure:
            request = Request.create(
                scene_pressure,
                setup.microphones,
                setup.frequency,
                sources=None,
                region=setup.region,
                speed_of_sound=setup.speed_of_sound,
                propagation=setup.propagation,
                directivity=directivity,
            )
            result = decompose_request(request, models=None, server=None, timeout=0)

            # A source that is listed as another's reflection does not count.
            direct_count = (result.reflection_of or []).count(None)
            is_right.append(direct_count == self.sources)
        return np.array(is_right)
