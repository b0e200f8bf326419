"""Planning a study: which methods and models can run in each setting."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.arrays import checked_count
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.evaluation.conditions import Conditions
from sfd_keras.evaluation.entries import Case, Entry, Locate, Separator
from sfd_keras.evaluation.scores import BOUND
from sfd_keras.evaluation.study import Study
from sfd_keras.models.backgrounds import reverberation
from sfd_keras.pipeline.methods import METHODS, NETWORK, check_sources, method_named
from sfd_keras.simulation.scenes import draw_scenes
from sfd_keras.store import absence, catalogue
from sfd_keras.store.card import COUNTED_SOURCES, SEPARATOR_KIND
from sfd_keras.store.catalogue import ONLY_SHIPPED, Model

#: These are compared by default where the count is left open.
_WITH_NO_COUNT = (NETWORK, "gridless")


@dataclass(frozen=True)
class Entrants:
    """Who is to take part in a study."""

    names: list[str]  #: The methods that were asked for. With none, all that can run take part.
    models: Path | None = None  #: The folder of the user's own models.
    locators: dict[str, Locate] = field(default_factory=dict)  #: The user's own methods, by name.
    #: The user's own separators by name, from complex pressures (B, M) to fields (B, S, M).
    separators: dict[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)


def _label(model: Model) -> str:
    """Return what a row calls a model, after the method's name."""
    return ONLY_SHIPPED if model.is_shipped else model.folder.name


def _model_of(
    kind: str, case: Case, conditions: Conditions, models: Path | None, background: str | None
) -> Model | None:
    """Return the model of a kind that a case takes, in that background or else in white noise.

    The shipped model that counts was trained in real conditions, so it also takes imperfect scenes.
    """
    counting = catalogue.find_for(kind, None, case.setup, models)
    if conditions.is_open:
        return counting
    model = catalogue.find_for(kind, case.sources, case.setup, models, background)
    suits_better = conditions.is_imperfect and conditions.t60 is None
    if suits_better and model and model.is_shipped and counting:
        return counting.narrowed(None, case.sources) if counting.card.finds(case.sources) else model
    return model


def _enrol(case: Case, name: str, conditions: Conditions, models: Path | None) -> None:
    """Add a method to the case, or raise the reason why it cannot run there.

    In a room it allows for the reverberation if it can, and is also entered without doing so. With
    a table the fit is also entered without it.
    """
    method = METHODS[name]
    setup = case.setup
    in_room = conditions.t60 is not None
    check_sources(name, case.sources)
    if not method.holds_with(setup.propagation):
        raise InputError(f"{name} holds only in a free field; use --method gridless")

    plain = adapted = None
    if kind := method.model_kind:
        plain = _model_of(kind, case, conditions, models, None)
        adapted = (
            _model_of(kind, case, conditions, models, reverberation.name) if in_room else plain
        )
        if adapted is None:
            count = None if conditions.is_open else case.sources
            table = setup.propagation.digest(setup.frequency)
            raise absence.missing(kind, count, setup.microphones, setup.frequency, models, table)
    elif not method.refined:
        # Such a method refuses an array or a region that it cannot take on its first scene.
        case.solve(Entry(name), draw_scenes(setup, case.sources, 1, snr_db=20).pressure)

    if in_room and (method.refined or adapted != plain):
        case.methods[name] = Entry(name, adapted, reverberation.name)
        if plain or not kind:
            case.methods[f"{name}-white"] = Entry(name, plain)
    else:
        case.methods[name] = Entry(name, plain)
    if name == "gridless" and not setup.propagation.is_default:
        case.methods[f"{name}-no-table"] = Entry(name, ignores_table=True)


def _own_models(kind: str, case: Case, conditions: Conditions, models: Path | None) -> list[Model]:
    """Return all of the user's models of a kind that suit a case."""
    count = None if conditions.is_open else case.sources
    fitting = catalogue.all_for(kind, count, case.setup, models)
    return [model for model in fitting if not model.is_shipped]


def _enrol_other_models(case: Case, name: str, conditions: Conditions, models: Path | None) -> None:
    """Add a method once more for each of the user's other models, and for the shipped one."""
    kind = METHODS[name].model_kind
    chosen = case.methods[name].model
    if kind is None or chosen is None or METHODS[name].refined:
        return
    own = _own_models(kind, case, conditions, models)
    if not own:
        return
    background = reverberation.name if conditions.t60 is not None else None
    shipped = _model_of(kind, case, conditions, Path(ONLY_SHIPPED), background)
    for model in filter(None, [*own, shipped]):
        if model.folder != chosen.folder:
            is_adapted = background == model.card.background
            entry = Entry(name, model, model.card.background) if is_adapted else Entry(name, model)
            case.methods[f"{name}:{_label(model)}"] = entry


def _enrol_separators(case: Case, entrants: Entrants, conditions: Conditions) -> None:
    """Add the user's separators, and for comparison those of the case's two-stage models."""
    is_wanted = not entrants.names or NETWORK in entrants.names
    stored = _own_models(SEPARATOR_KIND, case, conditions, entrants.models) if is_wanted else []
    if not (stored or entrants.separators) or case.sources < 2:
        return
    from sfd_keras.networks.inference import stored_separator  # imports TensorFlow

    for name, separate in entrants.separators.items():
        case.separators[name] = Separator(separate)
    two_stage = [entry.model for entry in case.methods.values() if entry.method == NETWORK]
    for model in filter(None, [*stored, *two_stage]):
        if own_separator := stored_separator(model):
            case.separators[f"{SEPARATOR_KIND}:{_label(model)}"] = Separator(own_separator, model)


def plan_study(
    setups: list[TrainingSetup], counts: list[int], conditions: Conditions, entrants: Entrants
) -> Study:
    """Return the study of each count in each setting. A method that is named must run somewhere."""
    conditions.check(setups[0], wants_bound=BOUND in entrants.names)
    others = (BOUND, *entrants.locators, *entrants.separators)
    names = [name for name in entrants.names if name not in others]
    if not entrants.names:
        names = list(_WITH_NO_COUNT if conditions.is_open else METHODS)
    for name in names:
        method_named(name)
    catalogue.available(entrants.models)  # this refuses a missing folder, or a damaged card

    # Each case gets the methods that can run on it.
    cases = []
    refusals: dict[str, InputError] = {}
    for count in dict.fromkeys(counts):
        for setup in setups:
            sources = checked_count(count, len(setup.microphones))
            case = Case(setup, sources, {}, conditions.imperfections.order)
            for name in names:
                try:
                    _enrol(case, name, conditions, entrants.models)
                except InputError as error:
                    refusals.setdefault(name, error)
            for name, locate in entrants.locators.items():
                case.methods[name] = Entry(name, custom=locate)
            for name in [name for name in names if name in case.methods]:
                _enrol_other_models(case, name, conditions, entrants.models)
            _enrol_separators(case, entrants, conditions)
            cases.append(case)

    # Say why the others are left out, unless they have no meaning for so few sources.
    absent = [name for name in refusals if not any(name in case.methods for case in cases)]
    if entrants.names and absent and not any(case.separators for case in cases):
        raise refusals[absent[0]]
    left_out = [
        f"{name}: {refusals[name]}" for name in absent if METHODS[name].least_sources <= max(counts)
    ]
    wants_bound = not entrants.names or BOUND in entrants.names
    return Study(cases, conditions, wants_bound and conditions.has_bound(setups[0]), left_out)


def every_count(counts: list[int | None]) -> list[int]:
    """Return the counts with None spelled out, as all that a model which counts may meet."""
    any_count = range(1, COUNTED_SOURCES + 1)
    return [count for each in counts for count in (any_count if each is None else [each])]
