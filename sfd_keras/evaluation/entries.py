"""What takes part in a study: a method with its model and background, or a user's own function."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.propagation import DEFAULT as FREE_FIELD
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.models.backgrounds import BACKGROUNDS, DEFAULT
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.pipeline.background import settle
from sfd_keras.pipeline.decompose import answer
from sfd_keras.pipeline.methods import METHODS, Located
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.directivity import choose_orders, directional_solution
from sfd_keras.solvers.early_reflections import subtract_early_reflections
from sfd_keras.store.catalogue import Model

#: From complex pressures (B, M) in Pa to positions (B, S, 3) in m.
Locate = Callable[[np.ndarray], Any]


class Entry(NamedTuple):
    """``method`` is in the registry, unless there is a ``custom`` function."""

    method: str
    model: Model | None = None
    background: str = DEFAULT.name
    custom: Locate | None = None
    ignores_table: bool = False  #: whether it takes a free field where the case has a table


class Separator(NamedTuple):
    """A separator that is scored alone."""

    separate: Callable[[np.ndarray], np.ndarray]  #: From complex (B, M) to (B, S, M), in Pa.
    model: Model | None = None  #: The stored model that it is of, if any.


class Solved(NamedTuple):
    """An entry's answer to B scenes."""

    located: Located
    amplitudes: np.ndarray  #: (B, S) in Pa·m
    cost: np.ndarray  #: (B,) share of the energy that is left
    patterns: Patterns  #: of the sources that are directional


def _checked(name: str, returned: Any, shape: tuple[int, ...]) -> Located:
    positions = numeric(returned, f"what {name} returned")
    if positions.shape != shape:
        raise InputError(
            f"{name} returned shape {positions.shape}; make it return positions {shape}"
        )
    if not np.isfinite(positions).all():
        raise InputError(f"{name} returned NaN or infinity; make it return finite positions in m")
    return Located(positions)


@dataclass(frozen=True, eq=False)
class Case:
    """A setting and source count, with the entries that can run on it, by their names."""

    setup: TrainingSetup
    sources: int
    methods: dict[str, Entry]
    order: int = 0  #: the highest that a refined method may give a source
    separators: dict[str, Separator] = field(default_factory=dict)

    def is_further_model(self, name: str) -> bool:
        """Return whether an entry is a method once more, with another than its preferred model."""
        return name in self.methods and name.startswith(f"{self.methods[name].method}:")

    def problem(self, pressure: np.ndarray) -> Problem:
        """For pressures (B, M), in white noise."""
        setup = self.setup
        return Problem.create(setup.site, setup.wavenumbers, pressure[:, None, None])

    def solve(self, entry: Entry, pressure: np.ndarray) -> Solved:
        """The amplitudes are fitted to the entry's positions in its background."""
        if entry.ignores_table:
            free = replace(self, setup=replace(self.setup, propagation=FREE_FIELD))
            return free.solve(entry._replace(ignores_table=False), pressure)
        problem, kind = self.problem(pressure), BACKGROUNDS[entry.background]
        refined = not entry.custom and METHODS[entry.method].refined

        def locate(problem: Problem) -> Located:
            if entry.custom:
                shape = (len(pressure), self.sources, 3)
                return _checked(entry.method, entry.custom(pressure.copy()), shape)
            return METHODS[entry.method].locate(problem, self.sources, entry.model)

        if kind.is_default:
            located = locate(problem)
        else:
            none = np.zeros((len(pressure), 0, 3))
            problem, found = settle(problem, kind, none, lambda each: locate(each).positions, True)
            located = Located(found)
        if refined and not kind.is_default:
            solution = subtract_early_reflections(problem, located.positions)
            located, amplitudes, residual = (
                Located(solution.positions),
                solution.amplitudes,
                solution.residual,
            )
        else:
            amplitudes, residual = solve_amplitudes(problem.green(located.positions), problem.data)
        solved = Solved(located, amplitudes[:, 0, 0], energy(residual[:, 0, 0]), {})
        for row in range(len(pressure)) if refined and self.order else ():
            scene, start = problem.scenes(np.array([row])), located.positions[row]
            if better := choose_orders(scene, start, self.order, self.sources):
                own = directional_solution(scene, better)
                located.positions[row], solved.cost[row] = own.positions[0], own.cost[0]
                solved.amplitudes[row] = own.amplitudes[0, 0, 0]
                solved.patterns.update(own.problem.site.patterns)
        return solved._replace(amplitudes=solved.amplitudes * problem.size[:, None])

    def counts_right(self, pressure: np.ndarray) -> np.ndarray:
        """(B,) whether ``decompose`` finds so many direct sources when it is given no count."""
        setup, right = self.setup, []
        where = setup.microphones, setup.frequency, None, setup.region, setup.speed_of_sound
        directivity = "auto" if self.order else 0
        for each in pressure:
            request = Request.create(each, *where, setup.propagation, directivity=directivity)
            result = answer(request, None, None, 0)
            right.append((result.reflection_of or []).count(None) == self.sources)
        return np.array(right)
