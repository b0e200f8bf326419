"""Choosing what will run: the method, its trained model or server, and the region."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline.methods import METHODS, check_sources, method_named
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.count import count_and_fit
from sfd_keras.solvers.gridless import polish
from sfd_keras.store import absence, catalogue
from sfd_keras.store.catalogue import Folder, Model


class Plan(NamedTuple):
    """``locate`` gives the (B, S, 3) positions for ``problem``."""

    method: str
    model: str | None
    problem: Problem
    locate: Callable[[Problem], np.ndarray]
    session: Any = None  #: with a server
    remarks: tuple[str, ...] = ()  #: on the choice of its model

    @property
    def is_served(self) -> bool:
        """Whether a server finds the positions."""
        return self.session is not None

    @property
    def refined(self) -> bool:
        """Whether the positions are the maximum-likelihood fit."""
        return METHODS[self.method].refined


def searching(request: Request, problem: Problem | None = None) -> Plan:
    """The plan of ``gridless``, which needs no model. By default the problem is the request's."""

    def locate(problem: Problem) -> np.ndarray:
        if request.sources is None:
            return count_and_fit(problem)
        return METHODS["gridless"].locate(problem, request.sources).positions

    return Plan("gridless", None, problem or request.problem(), locate)


def choose_plan(
    request: Request, models: str | Path | None, server: str | None, timeout: float
) -> Plan:
    """The plan for ``decompose``'s arguments. Where no count is given, a model that counts finds it
    for ``network``, and ``gridless`` for any other method.
    """
    method, is_white = request.method, not request.background or request.background.is_default
    if server is not None:
        _check_served(request)
    if method != "auto" and method_named(method).one_snapshot and not request.measurement.has_phase:
        raise InputError(
            f"{method} takes one snapshot at one frequency, and this is a band, a cross-spectral "
            "matrix or many snapshots; use --method gridless"
        )
    if method != "auto" and not METHODS[method].holds_with(request.propagation):
        raise InputError(
            f"{method} holds only in a free field, not with {request.propagation}; "
            "use --method gridless"
        )
    count = request.sources
    is_left_to_networks = count is None and server is None and method == "network"
    if is_left_to_networks and (model := _model_for(request, "network", None, models)):
        return _with_model(request, method, None, model)
    if count is None:
        counting = searching(request)
        is_local = server is None and method in ("auto", "gridless")
        if is_local or not (count := count_and_fit(counting.problem).shape[1]):
            return counting
    if server is not None:
        return _served(request, method, count, server, timeout)
    return _local(
        request, "gridless" if method == "auto" and not is_white else method, count, models
    )


def _table(request: Request) -> str | None:
    return request.propagation.digest(request.measurement.frequencies[0])


def _model_for(
    request: Request, kind: str | None, count: int | None, models: Folder
) -> Model | None:
    measurement = request.measurement
    if not (kind and measurement.has_phase and METHODS["network"].holds_with(request.propagation)):
        return None
    setting = measurement.microphones, request.wavenumbers[0], request.region
    background = request.background.name if request.background else None
    return catalogue.find(kind, count, *setting, models, background, _table(request))


def has_snapshot_model(request: Request, models: Folder) -> bool:
    """Return whether any networks are trained for just this array and frequency."""
    counts = [request.sources] if request.sources else [None, *range(1, limits.TRAINED_SOURCES + 1)]
    return any(_model_for(request, "network", count, models) for count in counts)


def _with_model(request: Request, name: str, count: int | None, model: Model | None) -> Plan:
    def locate(problem: Problem) -> np.ndarray:
        found = METHODS[name].locate(problem, count or limits.TRAINED_SOURCES, model)
        return found.positions if found.counts is None else found.positions[:, : found.counts[0]]

    if model is None:
        return Plan(name, None, request.problem(), locate)
    return Plan(
        name, str(model), request.problem(model.card.setup.region), locate, remarks=model.remarks
    )


def _local(request: Request, name: str, count: int, models: Folder) -> Plan:
    kind = METHODS["hybrid" if name == "auto" else name].model_kind
    if name != "auto":
        check_sources(name, count)
    model = _model_for(request, kind, count, models)
    if name == "auto":
        # The search is as good as a start from a model that counts, and spares loading TensorFlow.
        if model and model.is_shipped and model.stored.card.counts:
            model = None
        name = "hybrid" if model else "gridless"
    elif kind and not model:
        heard = request.measurement
        table = _table(request)
        raise absence.missing(kind, count, heard.microphones, heard.frequencies[0], models, table)
    return _with_model(request, name, count, model)


def _check_served(request: Request) -> None:
    from sfd_keras.serving.client import SERVED

    if request.method not in ("auto", *SERVED):
        fault = f"runs {', '.join(SERVED)}, not {request.method}; drop --method"
    elif request.background and not request.background.is_default:
        fault = "fits in white noise only; drop --background"
    elif not METHODS["hybrid"].holds_with(request.propagation):
        fault = f"fits in a free field or with a table only; drop {request.propagation}"
    elif len(request.wavenumbers) > 1:
        fault = "takes one frequency, not a band; give --freq"
    else:
        return
    raise InputError(f"a server {fault}, or drop --server")


def _served(request: Request, name: str, count: int, url: str, timeout: float) -> Plan:
    from sfd_keras.serving.client import ServedModel, Session, Wanted

    observed, k = request.measurement, request.wavenumbers[0]
    name = name if observed.has_phase else "gridless"
    wanted = Wanted(
        name,
        observed.microphones,
        observed.frequencies[0],
        k,
        count,
        request.region,
        _table(request),
        is_count_stated=request.sources is not None,
    )
    served = ServedModel.connect(url, wanted, timeout)
    session = Session(url, wanted, served)

    def locate(problem: Problem) -> np.ndarray:
        positions = session.locate(problem.data[:, 0], k)
        # A model that counts is served without the refinement, which is then done here.
        if served.offer.counts and served.method == "hybrid" and positions.size:
            fit, _ = polish(problem, positions)
            return fit.positions
        return positions

    problem = request.problem(served.offer.site.region)
    return Plan(served.method, served.url, problem, locate, session)
