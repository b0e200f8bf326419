"""Running every method on the same seeded scenes."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.arrays import checked_count
from sfd_keras.acoustics.linear_model import cramer_rao, solve_amplitudes
from sfd_keras.acoustics.setting import Setting
from sfd_keras.acoustics.units import energy
from sfd_keras.analysis.methods import METHODS, Located, check_sources, method_named
from sfd_keras.common.errors import InputError
from sfd_keras.networks import store
from sfd_keras.networks.store import Model
from sfd_keras.simulation.scenes import Scenes, draw_scenes
from sfd_keras.solvers.problem import Problem
from sfd_keras.solvers.refine import refine

BOUND = "bound"
#: A method reaches the best fit if its residual is within this share of a fit from the truth.
BEST_FIT = 0.01
_GROUP = 1000


@dataclass(frozen=True)
class Row:
    """One method's figures over all scenes. The field names are the JSON keys."""

    method: str
    frequency_hz: float
    sources: int
    snr_db: float
    rmse_m: float
    median_rmse_m: float
    sdr_db: float | None = None
    best_fit: float | None = None  #: share of scenes that reach it
    searched_again: float | None = None  #: share of scenes in which that changed the answer
    model: str | None = None


@dataclass(frozen=True, eq=False)
class Case:
    """A setting and source count, with the methods that can run on it and their models."""

    setting: Setting
    sources: int
    methods: dict[str, Model | None]

    def problem(self, pressure: np.ndarray) -> Problem:
        """For pressures (B, M)."""
        setting = self.setting
        return Problem.create(setting.site, setting.wavenumbers, pressure[:, None, None])

    def solve(self, name: str, pressure: np.ndarray) -> tuple[Located, np.ndarray, np.ndarray]:
        """A method's positions, amplitudes (B, S) in Pa·m, and unexplained share (B,)."""
        problem = self.problem(pressure)
        located = METHODS[name].locate(problem, self.sources, self.methods[name])
        waves = problem.waves(located.positions)[:, 0]
        amplitudes, residual = solve_amplitudes(waves, pressure[:, None])
        return located, amplitudes[:, 0], energy(residual[:, 0]) / energy(pressure)


@dataclass(frozen=True, eq=False)
class Study:
    """What is to be compared. Make one with ``plan``."""

    cases: list[Case]
    snrs_db: list[float]
    scenes: int
    seed: int
    with_bound: bool
    left_out: list[str]  #: why each method that was not asked for by name cannot run

    @classmethod
    def plan(
        cls,
        settings: list[Setting],
        counts: list[int],
        snrs_db: list[float],
        names: list[str],
        scenes: int,
        seed: int = 0,
        models: Path | None = None,
    ) -> "Study":
        """With no ``names``, every method that can run. One that is named must run somewhere."""
        if max(map(abs, snrs_db)) > 200:
            raise InputError("an SNR is beyond ±200 dB; give --snr within that")
        wanted = {name: method_named(name) for name in names or METHODS if name != BOUND}
        store.available(models)
        cases = []
        refusals: dict[str, InputError] = {}
        for count in dict.fromkeys(counts):
            for setting in settings:
                case = Case(setting, checked_count(count, len(setting.microphones)), {})
                for name in wanted:
                    try:
                        _enrol(case, name, models)
                    except InputError as error:
                        refusals.setdefault(name, error)
                cases.append(case)
        absent = [name for name in refusals if not any(name in case.methods for case in cases)]
        if names and absent:
            raise refusals[absent[0]]
        quiet = [name for name in absent if METHODS[name].least_sources > max(counts)]
        left_out = [f"{name}: {refusals[name]}" for name in absent if name not in quiet]
        return cls(cases, snrs_db, scenes, seed, not names or BOUND in names, left_out)

    def run(self, progress: bool = False) -> list[Row]:
        """A row for each case, SNR and method."""
        from tqdm import tqdm

        work = [(case, snr_db) for case in self.cases for snr_db in self.snrs_db]
        bar = tqdm(work, "evaluating", leave=False, disable=None if progress else True)
        return [row for case, snr_db in bar for row in self._rows(case, snr_db)]

    def _rows(self, case: Case, snr_db: float) -> Iterator[Row]:
        scenes = draw_scenes(case.setting, case.sources, self.scenes, snr_db, self.seed)
        groups = [
            _scores(case, scenes.part(slice(first, first + _GROUP)))
            for first in range(0, self.scenes, _GROUP)
        ]
        for name in [*case.methods, *[BOUND] * self.with_bound]:
            scores = {
                key: np.concatenate([g[name][key] for g in groups]) for key in groups[0][name]
            }
            model = case.methods.get(name)
            yield Row(
                name,
                case.setting.frequency,
                case.sources,
                snr_db,
                median_rmse_m=float(np.median(scores["rmse_m"])),
                model=str(model) if model else None,
                **{key: float(values.mean()) for key, values in scores.items()},
            )


def _enrol(case: Case, name: str, models: Path | None) -> None:
    """Add a method to the case, or raise the reason why it cannot run there."""
    method, setting = METHODS[name], case.setting
    check_sources(name, case.sources)
    model = None
    if method.model_kind:
        model = store.find_for(method.model_kind, case.sources, setting, models)
        if model is None:
            raise store.missing(method.model_kind, case.sources, setting.frequency)
    elif not method.refined:
        method.locate(
            case.problem(draw_scenes(setting, case.sources, 1, 20).pressure), case.sources
        )
    case.methods[name] = model


def _scores(case: Case, scenes: Scenes) -> dict[str, dict[str, np.ndarray]]:
    """Each method's figures for each scene, (B,), by the name of their mean in ``Row``."""
    best = refine(case.problem(scenes.pressure), scenes.positions).cost
    solved = {name: case.solve(name, scenes.pressure) for name in case.methods}
    estimates = [(located.positions, amplitudes) for located, amplitudes, _ in solved.values()]
    ratios = metrics.sdr(case.setting, (scenes.positions, scenes.amplitudes), *estimates)
    bound = cramer_rao(case.setting, scenes.positions, scenes.amplitudes, scenes.noise_variance)
    variance = np.trace(bound, axis1=2, axis2=3)
    scores = {BOUND: {"rmse_m": np.sqrt(variance.mean(axis=1))}}
    for (name, (located, _, cost)), ratio in zip(solved.items(), ratios, strict=True):
        scores[name] = {
            "rmse_m": metrics.rmse(located.positions, scenes.positions),
            "sdr_db": ratio,
        }
        if located.searched_again is not None:
            scores[name]["best_fit"] = cost <= best * (1 + BEST_FIT) + 1e-18
            scores[name]["searched_again"] = located.searched_again
    return scores
