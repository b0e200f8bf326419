"""Planning a study: which methods and models can run in each case.

A *case* is one setup (array, frequency, region and propagation) and number of sources. An *entry*
is a method with its model and background. A *model that counts* also estimates the number of
sources, and a *refined* method ends with the maximum-likelihood fit. To *enrol* a method is to add
its entries to a case. Each entry's name becomes that of a row:

- ``METHOD`` is the method with its preferred model. In a room it allows for the reverberation, if
  it can.
- ``METHOD-white`` is the method in a room, but assuming white noise.
- ``gridless-no-table`` assumes a free field, where the scenes are from a table of transfer
  functions.
- ``METHOD:MODEL`` is the method with another model, and ``separator:MODEL`` is a separator alone.

In shapes, B counts scenes, S sources and M microphones.
"""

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

#: These methods are compared by default where the count is left open.
_COUNTING_METHODS = (NETWORK, "gridless")
#: The SNR in dB of the one scene on which a method is tried before the study.
_PROBE_SNR_DB = 20


@dataclass(frozen=True)
class Entrants:
    """The methods, models and functions that the user wants in a study."""

    #: The methods that were asked for. With none, all that can run take part, or only those among
    #: the ``_COUNTING_METHODS`` if the count is left open.
    names: list[str]
    models: Path | None = None  #: The folder of the user's own models.
    locators: dict[str, Locate] = field(default_factory=dict)  #: The user's own methods, by name.
    #: The user's own separators by name, from complex pressures (B, M) to fields (B, S, M).
    separators: dict[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)


def _model_label(model: Model) -> str:
    """Return what a row calls a model, after the method's name."""
    return ONLY_SHIPPED if model.is_shipped else model.folder.name


def _preferred_model(
    kind: str, case: Case, conditions: Conditions, models: Path | None, background: str | None
) -> Model | None:
    """Return the model of a kind that a case takes, or None if none suits.

    Args:
        kind: The kind of model that the method needs.
        case: The setup and the number of sources that the model must suit.
        conditions: How the scenes are made, and whether the count is left open.
        models: The folder of the user's own models.
        background: The noise that the model should have been trained in. If it is None, or if no
            model was trained in it, a model for white noise is taken.
    """
    counting_model = catalogue.find_for_setup(kind, None, case.setup, models)
    if conditions.is_open:
        return counting_model
    model = catalogue.find_for_setup(kind, case.sources, case.setup, models, background)

    # The shipped model that counts was trained on directional sources and mismatched arrays. So
    # for such scenes, outside rooms, a model that counts replaces a shipped one for a fixed count.
    prefers_counting = conditions.is_imperfect and conditions.t60 is None
    if not (prefers_counting and model and model.is_shipped):
        return model
    if counting_model and counting_model.card.finds(case.sources):
        return counting_model.narrowed(None, case.sources)
    return model


def _missing_model_error(
    kind: str, case: Case, conditions: Conditions, models: Path | None
) -> InputError:
    """Return the error that says why a case has no model of a kind."""
    setup = case.setup
    count = None if conditions.is_open else case.sources
    table = setup.propagation.digest(setup.frequency)
    return absence.missing_model_error(
        kind, count, setup.microphones, setup.frequency, models, table
    )


def _enrol(case: Case, name: str, conditions: Conditions, models: Path | None) -> None:
    """Add a method's entries to a case, or raise the reason why it cannot run there."""
    method = METHODS[name]
    setup = case.setup
    is_in_room = conditions.t60 is not None
    check_sources(name, case.sources)
    if not method.holds_with(setup.propagation):
        raise InputError(f"{name} holds only in a free field; use --method gridless")

    # A trained method has a model for white noise, and in a room it may have a model that was
    # trained in reverberation.
    white_model = None
    suited_model = None
    kind = method.model_kind
    if kind:
        white_model = _preferred_model(kind, case, conditions, models, None)
        suited_model = white_model
        if is_in_room:
            suited_model = _preferred_model(kind, case, conditions, models, reverberation.name)
        if suited_model is None:
            raise _missing_model_error(kind, case, conditions, models)
    elif not method.refined:
        # Such a method refuses an array or a region only when it is run, so it gets one scene.
        probe = draw_scenes(setup, case.sources, 1, snr_db=_PROBE_SNR_DB)
        case.solve(Entry(name), probe.pressure)

    # A method that can allow for the reverberation is also entered without doing so, unless it
    # lacks a model for white noise.
    allows_for_room = is_in_room and (method.refined or suited_model != white_model)
    if allows_for_room:
        case.entries[name] = Entry(name, suited_model, reverberation.name)
        if white_model or not kind:
            case.entries[f"{name}-white"] = Entry(name, white_model)
    else:
        case.entries[name] = Entry(name, white_model)

    # With a table of transfer functions, the fit is also entered without that table.
    if name == "gridless" and not setup.propagation.is_default:
        case.entries[f"{name}-no-table"] = Entry(name, ignores_table=True)


def _user_models(kind: str, case: Case, conditions: Conditions, models: Path | None) -> list[Model]:
    """Return all of the user's models of a kind that suit a case."""
    count = None if conditions.is_open else case.sources
    suitable = catalogue.all_for_setup(kind, count, case.setup, models)
    return [model for model in suitable if not model.is_shipped]


def _enrol_other_models(case: Case, name: str, conditions: Conditions, models: Path | None) -> None:
    """Add a method once more for each of the user's other models, and for the shipped one.

    Nothing is added if the user has no model that suits, or if the method is a refined one.
    """
    kind = METHODS[name].model_kind
    preferred = case.entries[name].model
    if kind is None or preferred is None or METHODS[name].refined:
        return
    user_models = _user_models(kind, case, conditions, models)
    if not user_models:
        return

    background = reverberation.name if conditions.t60 is not None else None
    # In place of a folder, ``ONLY_SHIPPED`` passes over the user's own models.
    shipped = _preferred_model(kind, case, conditions, Path(ONLY_SHIPPED), background)
    for model in [*user_models, shipped]:
        if model is None or model.folder == preferred.folder:
            continue

        # Only a model that was trained in the scenes' reverberation allows for it.
        if background == model.card.background:
            entry = Entry(name, model, model.card.background)
        else:
            entry = Entry(name, model)
        case.entries[f"{name}:{_model_label(model)}"] = entry


def _enrol_separators(case: Case, entrants: Entrants, conditions: Conditions) -> None:
    """Add the user's separators, and for comparison those of the case's two-stage models."""
    wants_networks = not entrants.names or NETWORK in entrants.names
    stored_models = []
    if wants_networks:
        stored_models = _user_models(SEPARATOR_KIND, case, conditions, entrants.models)

    # There is nothing to compare unless the user has a separator, and there are several sources.
    if not (stored_models or entrants.separators) or case.sources < 2:
        return
    from sfd_keras.networks.inference import stored_separator  # This imports TensorFlow.

    for name, separate in entrants.separators.items():
        case.separators[name] = Separator(separate)
    network_models = [entry.model for entry in case.entries.values() if entry.method == NETWORK]
    for model in filter(None, [*stored_models, *network_models]):
        model_separator = stored_separator(model)
        if model_separator:
            row_name = f"{SEPARATOR_KIND}:{_model_label(model)}"
            case.separators[row_name] = Separator(model_separator, model)


def _method_names(entrants: Entrants, conditions: Conditions) -> list[str]:
    """Return the names of our own methods that are to take part. An unknown name is refused."""
    if entrants.names:
        other_names = (BOUND, *entrants.locators, *entrants.separators)
        names = [name for name in entrants.names if name not in other_names]
    else:
        names = list(_COUNTING_METHODS if conditions.is_open else METHODS)
    for name in names:
        method_named(name)
    return names


def _enrol_all(
    case: Case, names: list[str], entrants: Entrants, conditions: Conditions
) -> dict[str, InputError]:
    """Add all that can run to a case. Return why each other method cannot run, by its name."""
    refusals: dict[str, InputError] = {}
    for name in names:
        try:
            _enrol(case, name, conditions, entrants.models)
        except InputError as error:
            refusals.setdefault(name, error)
    for name, locate in entrants.locators.items():
        case.entries[name] = Entry(name, custom=locate)

    # Further models and separators come last, since they depend on what has been enrolled.
    enrolled_names = [name for name in names if name in case.entries]
    for name in enrolled_names:
        _enrol_other_models(case, name, conditions, entrants.models)
    _enrol_separators(case, entrants, conditions)
    return refusals


def plan_study(
    setups: list[TrainingSetup], counts: list[int], conditions: Conditions, entrants: Entrants
) -> Study:
    """Return the study that has a case for each number of sources in each setup.

    Args:
        setups: The setups, which differ only in their frequency.
        counts: The numbers of sources.
        conditions: How the scenes are made.
        entrants: What is to take part. A method that is named there must be able to run in some
            case, unless there are separators to score.
    """
    conditions.check(setups[0], wants_bound=BOUND in entrants.names)
    names = _method_names(entrants, conditions)
    catalogue.available(entrants.models)  # This refuses a missing folder, or a damaged card.

    # Each case gets the methods that can run on it. A method's first refusal is kept.
    cases = []
    refusals: dict[str, InputError] = {}
    for count in dict.fromkeys(counts):
        for setup in setups:
            sources = checked_count(count, len(setup.microphones))
            case = Case(setup, sources, {}, conditions.imperfections.order)
            for name, error in _enrol_all(case, names, entrants, conditions).items():
                refusals.setdefault(name, error)
            cases.append(case)

    # A method that runs nowhere is an error if the user has asked for it.
    absent_names = [name for name in refusals if not any(name in case.entries for case in cases)]
    has_separators = any(case.separators for case in cases)
    if entrants.names and absent_names and not has_separators:
        raise refusals[absent_names[0]]

    # Otherwise the study says why the method is left out, unless it needs more sources than any
    # case has.
    left_out = [
        f"{name}: {refusals[name]}"
        for name in absent_names
        if METHODS[name].min_sources <= max(counts)
    ]
    wants_bound = not entrants.names or BOUND in entrants.names
    with_bound = wants_bound and conditions.has_bound(setups[0])
    return Study(cases, conditions, with_bound, left_out)


def spelled_out_counts(counts: list[int | None]) -> list[int]:
    """Return a list of source counts, with each None replaced by all the counts that it stands for.

    Args:
        counts: The numbers that the user gave. None, for "auto", stands for 1 to
            ``COUNTED_SOURCES``.
    """
    spelled_out: list[int] = []
    for count in counts:
        if count is None:
            spelled_out += range(1, COUNTED_SOURCES + 1)
        else:
            spelled_out.append(count)
    return spelled_out
