"""Choosing what will find the positions at one tone or in one band.

A *plan* names the method, its trained model or its server, and the problem with its region. A model
that *counts* also estimates the number of sources. A model's *card* is its stored description. A
*site* is the array with its search region and its propagation, and a *table* is a propagation that
is given as transfer functions.

In shapes, B counts scenes and S sources.
"""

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
    """What will find the positions of a request's sources."""

    method: str  #: The method's name, which is never "auto".
    model: str | None  #: The name or the URL of its trained model, if it has one.
    problem: Problem  #: The request's data in white noise, at the site where sources are sought.
    #: Gives the (B, S, 3) positions in m for that problem, or for the same in another background.
    locate: Callable[[Problem], np.ndarray]
    session: Any = None  #: The ``Session`` with a server, if a server finds the positions.
    remarks: tuple[str, ...] = ()  #: The warnings about the choice of the model.

    @property
    def is_served(self) -> bool:
        """Whether a server finds the positions."""
        return self.session is not None

    @property
    def refined(self) -> bool:
        """Whether the positions are the maximum-likelihood fit."""
        return METHODS[self.method].refined


def gridless_plan(request: Request, problem: Problem | None = None) -> Plan:
    """Return the plan of the method ``gridless``, which needs no trained model.

    Args:
        request: The request, which says how many sources to find, or that they are to be counted.
        problem: The problem to solve. By default it is the request's.
    """

    def locate(problem: Problem) -> np.ndarray:
        """Return the positions in m, (B, S, 3)."""
        if request.sources is None:
            return count_and_fit(problem)
        return METHODS["gridless"].locate(problem, request.sources).positions

    return Plan("gridless", None, problem or request.problem(), locate)


def _check_method(request: Request) -> None:
    """Refuse a stated method that does not exist, or does not suit the data or the propagation."""
    name = request.method
    if name == "auto":
        return
    method = method_named(name)
    if method.needs_one_snapshot and not request.measurement.has_phase:
        raise InputError(
            f"{name} takes one snapshot at one frequency, and this is a band, a cross-spectral "
            "matrix or many snapshots; use --method gridless"
        )
    if not method.holds_with(request.propagation):
        raise InputError(
            f"{name} holds only in a free field, not with {request.propagation}; "
            "use --method gridless"
        )


def choose_plan(
    request: Request, models: str | Path | None, server: str | None, timeout: float
) -> Plan:
    """Return the plan for a request.

    Args:
        request: The data at one tone or in one band, and the checked options.
        models: A folder of trained models that is looked in first, or None for the default.
        server: The URL of a server that is to find the positions, or None to find them here.
        timeout: How long to wait for each of the server's answers, in seconds.
    """
    method = request.method
    if server is not None:
        _check_can_be_served(request)
    _check_method(request)

    # Without a stated count, the networks find it themselves if there is a model that counts.
    count = request.sources
    if count is None and server is None and method == "network":
        model = _find_model(request, "network", None, models)
        if model:
            return _plan_with_model(request, method, None, model)

    # Otherwise ``gridless`` counts. If it finds no source, no other method has anything to do.
    if count is None:
        counting_plan = gridless_plan(request)
        if server is None and method in ("auto", "gridless"):
            return counting_plan
        count = count_and_fit(counting_plan.problem).shape[1]
        if not count:
            return counting_plan

    if server is not None:
        return _served_plan(request, method, count, server, timeout)

    # In any other background than white noise, "auto" does without the networks.
    is_white = not request.background or request.background.is_default
    if method == "auto" and not is_white:
        method = "gridless"
    return _local_plan(request, method, count, models)


def _table_digest(request: Request) -> str | None:
    """Return what identifies the request's table of transfer functions, or None without one."""
    return request.propagation.digest(request.measurement.frequencies[0])


def _find_model(
    request: Request, kind: str | None, count: int | None, models: Folder
) -> Model | None:
    """Return the trained model that matches this request, or None if there is none.

    Args:
        request: The request, whose array, frequency, region and propagation the model must have.
        kind: The kind of model, or None if the method needs no model.
        count: The number of sources, or None for a model that counts.
        models: The folder that is looked in first.
    """
    measurement = request.measurement
    if not (kind and measurement.has_phase and METHODS["network"].holds_with(request.propagation)):
        return None
    background = request.background.name if request.background else None
    return catalogue.find(
        kind,
        count,
        measurement.microphones,
        request.wavenumbers[0],
        request.region,
        models,
        background,
        _table_digest(request),
    )


def has_snapshot_model(request: Request, models: Folder) -> bool:
    """Return whether any networks are trained for this very array and frequency.

    Args:
        request: The request. If it states no count, a model for any count will do.
        models: A folder of trained models that is looked in first, or None for the default.
    """
    counts = [request.sources] if request.sources else [None, *range(1, limits.TRAINED_SOURCES + 1)]
    return any(_find_model(request, "network", count, models) for count in counts)


def _plan_with_model(request: Request, name: str, count: int | None, model: Model | None) -> Plan:
    """Return the plan that runs the method of that name here, with a model if it needs one."""

    def locate(problem: Problem) -> np.ndarray:
        """Return the positions in m, (B, S, 3). A model that counts may give fewer than asked."""
        located = METHODS[name].locate(problem, count or limits.TRAINED_SOURCES, model)
        if located.counts is None:
            return located.positions
        return located.positions[:, : located.counts[0]]

    if model is None:
        return Plan(name, None, request.problem(), locate)

    # Unless the user stated a region, it is the one that the model was trained in.
    problem = request.problem(model.card.setup.region)
    return Plan(name, str(model), problem, locate, remarks=model.remarks)


def _local_plan(request: Request, name: str, count: int, models: Folder) -> Plan:
    """Return the plan that finds ``count`` sources locally, by the named method or by "auto"."""
    if name == "auto":
        model = _find_model(request, METHODS["hybrid"].model_kind, count, models)
        # ``gridless`` is as good as a start from a shipped model that counts, and spares loading
        # TensorFlow.
        if model and model.is_shipped and model.stored.card.counts:
            model = None
        return _plan_with_model(request, "hybrid" if model else "gridless", count, model)

    kind = METHODS[name].model_kind
    check_sources(name, count)
    model = _find_model(request, kind, count, models)
    if kind and not model:
        microphones = request.measurement.microphones
        frequency = request.measurement.frequencies[0]
        raise absence.missing_model_error(
            kind, count, microphones, frequency, models, _table_digest(request)
        )
    return _plan_with_model(request, name, count, model)


def _check_can_be_served(request: Request) -> None:
    """Refuse a request whose method, background, propagation or band no server can take."""
    from sfd_keras.serving.client import SERVED_METHODS

    if request.method not in ("auto", *SERVED_METHODS):
        fault = f"runs {', '.join(SERVED_METHODS)}, not {request.method}; drop --method"
    elif request.background and not request.background.is_default:
        fault = "fits in white noise only; drop --background"
    elif not METHODS["hybrid"].holds_with(request.propagation):
        fault = f"fits in a free field or with a table only; drop {request.propagation}"
    elif len(request.wavenumbers) > 1:
        fault = "takes one frequency, not a band; give --freq"
    else:
        return
    raise InputError(f"a server {fault}, or drop --server")


def _served_plan(request: Request, name: str, count: int, url: str, timeout: float) -> Plan:
    """Return the plan that lets a server find ``count`` sources, by the named method."""
    from sfd_keras.serving.client import ModelRequirements, ServedModel, Session

    # Ask the server for a model that suits the data. The networks take only one snapshot.
    measurement = request.measurement
    k = request.wavenumbers[0]
    wanted = ModelRequirements(
        name if measurement.has_phase else "gridless",
        measurement.microphones,
        measurement.frequencies[0],
        k,
        count,
        request.region,
        _table_digest(request),
        is_count_stated=request.sources is not None,
    )
    served = ServedModel.connect(url, wanted, timeout)
    session = Session(url, wanted, served)

    def locate(problem: Problem) -> np.ndarray:
        """Return the server's positions in m, (B, S, 3)."""
        positions = session.locate(problem.data[:, 0], k)
        # A model that counts is served without the refinement, which is then done here.
        if served.offer.counts and served.method == "hybrid" and positions.size:
            fit, _ = polish(problem, positions)
            return fit.positions
        return positions

    problem = request.problem(served.offer.site.region)
    return Plan(served.method, served.url, problem, locate, session)
