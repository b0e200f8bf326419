"""Running every method on the same seeded scenes."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import checked_count
from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common import progress
from sfd_keras.common.errors import InputError
from sfd_keras.evaluation.entries import Case, Entry, Locate
from sfd_keras.evaluation.scores import BOUND, in_free_field, in_rooms, whole_field_points
from sfd_keras.models.backgrounds import reverberation
from sfd_keras.pipeline.methods import METHODS, check_sources, method_named
from sfd_keras.simulation.imperfections import NONE, Imperfections
from sfd_keras.simulation.room_scenes import draw_in_rooms, with_noise
from sfd_keras.simulation.scenes import draw_left_out, draw_scenes, imperfect
from sfd_keras.store import catalogue
from sfd_keras.store.card import COUNTED_SOURCES

_GROUP = 1000
_WITH_NO_COUNT = ("network", "gridless")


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
    t60_s: float | None = None  #: None in a free field
    background: str = "white"  #: the one that the method allowed for
    whole_sdr_db: float | None = None  #: in a room: of the field with its reverberation
    median_whole_sdr_db: float | None = None
    count_right: float | None = None  #: share of scenes, when the method is given no count
    angle_error_deg: float | None = None  #: for a flat array: seen from its centre
    range_error_m: float | None = None


@dataclass(frozen=True, eq=False)
class Study:
    """What is to be compared. Make one with ``plan``."""

    cases: list[Case]
    snrs_db: list[float]
    scenes: int
    seed: int
    with_bound: bool
    left_out: list[str]  #: why each method that was not asked for by name cannot run
    t60: float | None = None  #: in seconds, for scenes in rooms
    imperfections: Imperfections = NONE

    @classmethod
    def plan(
        cls,
        settings: list[TrainingSetup],
        counts: list[int | None],
        snrs_db: list[float],
        names: list[str],
        scenes: int,
        seed: int = 0,
        models: Path | None = None,
        t60: float | None = None,
        custom: dict[str, Locate] | None = None,
        imperfections: Imperfections = NONE,
    ) -> "Study":
        """With no ``names``, every method that can run. One that is named must run somewhere.

        A count of None stands for each that a model which counts may meet. Settings with a table
        are scored on its rows that are left out.
        """
        has_table = isinstance(settings[0].propagation, Tabulated)
        if has_table and (BOUND in names or imperfections != NONE):
            raise InputError(
                "--transfer is scored on the table's own rows; drop the bound, --directivity and "
                "the errors"
            )
        is_open = None in counts
        stated = [
            n
            for each in counts
            for n in (range(1, COUNTED_SOURCES + 1) if each is None else [each])
        ]
        if t60 is not None and BOUND in names:
            raise InputError("the bound holds only in white noise; drop it or --t60")
        if imperfections != NONE and BOUND in names:
            raise InputError("the bound holds only for monopoles at a perfect array; drop it")
        if t60 is not None and not settings[0].propagation.suits_rooms:
            raise InputError("--transfer holds all of the surroundings; drop --t60")
        imperfections.check(settings[0].site, t60 is not None)
        if max(map(abs, snrs_db)) > 200:
            raise InputError("an SNR is beyond ±200 dB; give --snr within that")
        named = [name for name in names if name not in (BOUND, *(custom or ()))]
        usual = _WITH_NO_COUNT if is_open else METHODS
        wanted = {name: method_named(name) for name in (named if names else usual)}
        catalogue.available(models)
        cases = []
        refusals: dict[str, InputError] = {}
        for count in dict.fromkeys(stated):
            for setup in settings:
                case = Case(
                    setup, checked_count(count, len(setup.microphones)), {}, imperfections.order
                )
                for name in wanted:
                    try:
                        _enrol(case, name, models, t60 is not None, is_open, imperfections != NONE)
                    except InputError as error:
                        refusals.setdefault(name, error)
                case.methods.update(
                    {name: Entry(name, custom=each) for name, each in (custom or {}).items()}
                )
                cases.append(case)
        absent = [name for name in refusals if not any(name in case.methods for case in cases)]
        if names and absent:
            raise refusals[absent[0]]
        quiet = [name for name in absent if METHODS[name].least_sources > max(stated)]
        left_out = [f"{name}: {refusals[name]}" for name in absent if name not in quiet]
        return cls(
            cases,
            snrs_db,
            scenes,
            seed,
            (not names or BOUND in names)
            and t60 is None
            and imperfections == NONE
            and not has_table,
            left_out,
            t60,
            imperfections,
        )

    @property
    def remarks(self) -> list[str]:
        """What is to be said of the choice of its models."""
        models = [entry.model for case in self.cases for entry in case.methods.values()]
        return list(dict.fromkeys(remark for model in models if model for remark in model.remarks))

    def run(self, show_progress: bool = False) -> list[Row]:
        """A row for each case, SNR and method."""
        rows: list[Row] = []
        with progress.bar("evaluating", len(self.cases), " cases", show_progress) as bar:
            for case in self.cases:
                rows += self._rows(case)
                bar.update()
        return rows

    def _rows(self, case: Case) -> Iterator[Row]:
        setup, rooms = case.setup, None
        if self.t60 is not None:
            points = whole_field_points(setup)
            rooms = draw_in_rooms(
                setup,
                case.sources,
                self.scenes,
                self.t60,
                points,
                self.seed,
                wanted=self.imperfections,
            )
        for snr_db in self.snrs_db:
            if rooms:
                groups = [in_rooms(case, with_noise(rooms.scenes, snr_db, self.seed), rooms.whole)]
            else:
                draw = draw_scenes if setup.propagation.is_default else draw_left_out
                scenes = draw(setup, case.sources, self.scenes, snr_db, self.seed)
                patterns = None
                if self.imperfections != NONE:
                    scenes, patterns = imperfect(setup, scenes, self.imperfections, self.seed)
                parts = (slice(first, first + _GROUP) for first in range(0, self.scenes, _GROUP))
                groups = [in_free_field(case, scenes.part(rows), patterns) for rows in parts]
            for name in [*case.methods, BOUND] if self.with_bound else case.methods:
                scores = {
                    key: np.concatenate([g[name][key] for g in groups]) for key in groups[0][name]
                }
                figures: dict[str, Any] = {
                    key: float(values.mean()) for key, values in scores.items()
                }
                for key in {"rmse_m", "whole_sdr_db"} & set(scores):
                    figures[f"median_{key}"] = float(np.median(scores[key]))
                entry = case.methods.get(name, Entry(name))
                described: dict[str, Any] = {
                    "model": entry.model and str(entry.model),
                    "background": entry.background,
                }
                yield Row(
                    name,
                    setup.frequency,
                    case.sources,
                    snr_db,
                    t60_s=self.t60,
                    **described,
                    **figures,
                )


def _enrol(
    case: Case, name: str, models: Path | None, in_room: bool, is_open: bool, is_imperfect: bool
) -> None:
    """Add a method to the case, or raise the reason why it cannot run there.

    In a room it allows for the reverberation if it can, and is also entered without doing so. With
    a table the fit is also entered without it. ``is_open`` asks for a model that counts. That one
    was trained in real conditions, so it is also the shipped model for imperfect scenes.
    """
    method, setup = METHODS[name], case.setup
    check_sources(name, case.sources)
    if not method.holds_with(setup.propagation):
        raise InputError(f"{name} holds only in a free field; use --method gridless")
    plain = adapted = None
    if kind := method.model_kind:
        plain = catalogue.find_for(kind, case.sources, setup, models)
        adapted = catalogue.find_for(
            kind, case.sources, setup, models, reverberation.name if in_room else None
        )
        counting = catalogue.find_for(kind, None, setup, models)
        if is_open:
            plain = adapted = counting
        elif is_imperfect and counting and plain and plain.is_shipped and not in_room:
            plain = adapted = (
                counting.narrowed(None, case.sources)
                if counting.card.finds(case.sources)
                else plain
            )
        if adapted is None:
            count, has_table = None if is_open else case.sources, not setup.propagation.is_default
            raise catalogue.missing(kind, count, setup.frequency, models, has_table)
    elif not method.refined:
        case.solve(Entry(name), draw_scenes(setup, case.sources, 1, 20).pressure)
    if in_room and (method.refined or adapted != plain):
        case.methods[name] = Entry(name, adapted, reverberation.name)
        if plain or not kind:
            case.methods[f"{name}-white"] = Entry(name, plain)
    else:
        case.methods[name] = Entry(name, plain)
    if name == "gridless" and not setup.propagation.is_default:
        case.methods[f"{name}-no-table"] = Entry(name, ignores_table=True)
