"""Choosing what will run: the method, its trained model or server, and the region."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline.methods import METHODS, check_sources, method_named
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.count import count_and_fit
from sfd_keras.store import catalogue


class Plan(NamedTuple):
    """``locate`` gives the (B, S, 3) positions for ``problem``."""

    method: str
    model: str | None
    problem: Problem
    locate: Callable[[Problem], np.ndarray]
    session: Any = None  #: with a server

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
    """The plan for ``decompose``'s arguments. Where no count is given, ``gridless`` finds it."""
    method, is_white = request.method, not request.background or request.background.is_default
    if server is not None:
        _check_served(request)
    if method != "auto" and method_named(method).one_snapshot and not request.measurement.has_phase:
        raise InputError(
            f"{method} takes one snapshot at one frequency, and this is a band, a cross-spectral "
            "matrix or many snapshots; use --method gridless"
        )
    if method != "auto" and not (request.propagation.is_default or METHODS[method].any_propagation):
        raise InputError(
            f"{method} holds only in a free field, not with {request.propagation}; "
            "use --method gridless"
        )
    count = request.sources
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


def _local(request: Request, name: str, count: int, models: str | Path | None) -> Plan:
    measurement, model = request.measurement, None
    kind = METHODS["hybrid" if name == "auto" else name].model_kind
    if name != "auto":
        check_sources(name, count)
    if kind and measurement.has_phase and request.propagation.is_default:
        k, background = (
            request.wavenumbers[0],
            request.background.name if request.background else None,
        )
        model = catalogue.find(
            kind, count, measurement.microphones, k, request.region, models, background
        )
    if name == "auto":
        name = "hybrid" if model else "gridless"
    elif kind and not model:
        raise catalogue.missing(kind, count, measurement.frequencies[0])
    return Plan(
        name,
        str(model) if model else None,
        request.problem(model.card.setup.region if model else None),
        lambda problem: METHODS[name].locate(problem, count, model).positions,
    )


def _check_served(request: Request) -> None:
    from sfd_keras.serving.client import SERVED

    if request.method not in ("auto", *SERVED):
        fault = f"runs {', '.join(SERVED)}, not {request.method}; drop --method"
    elif request.background and not request.background.is_default:
        fault = "fits in white noise only; drop --background"
    elif not request.propagation.is_default:
        fault = f"fits in a free field only; drop {request.propagation}"
    elif len(request.wavenumbers) > 1:
        fault = "takes one frequency, not a band; give --freq"
    else:
        return
    raise InputError(f"a server {fault}, or drop --server")


def _served(request: Request, name: str, count: int, url: str, timeout: float) -> Plan:
    from sfd_keras.serving.client import ServedModel, Session, Wanted

    observed, k = request.measurement, request.wavenumbers[0]
    name = name if observed.has_phase else "gridless"
    wanted = Wanted(name, observed.microphones, observed.frequencies[0], k, count, request.region)
    served = ServedModel.connect(url, wanted, timeout)
    session = Session(url, wanted, served)
    return Plan(
        served.method,
        served.url,
        request.problem(served.offer.site.region),
        lambda problem: session.locate(problem.data[:, 0], k),
        session,
    )
