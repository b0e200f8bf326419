"""Measurement in, Decomposition out: checks the input, runs a method, and judges the answer."""

from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.analysis.methods import METHODS
from sfd_keras.analysis.passing import decompose_passing
from sfd_keras.analysis.plan import Plan, choose_plan
from sfd_keras.analysis.request import Request
from sfd_keras.analysis.result import Decomposition
from sfd_keras.analysis.trust.channels import leave_out_misfits
from sfd_keras.analysis.trust.fit import batch_warnings, scene_warnings
from sfd_keras.analysis.trust.geometry import ambiguities
from sfd_keras.analysis.trust.mistakes import mistakes
from sfd_keras.common.errors import InputError
from sfd_keras.solvers.count import count_and_fit
from sfd_keras.solvers.problem import Problem
from sfd_keras.solvers.solution import Solution, complete


def decompose(
    pressure: Any,
    microphones: Any = None,
    frequency: float | None = None,
    sources: int | None = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    method: str = "auto",
    *,
    propagation: Any = None,
    models: str | Path | None = None,
    server: str | None = None,
    timeout: float = 30.0,
) -> Decomposition:
    """Find the point sources behind the sound at a microphone array.

    Args:
        pressure: Complex peak pressures in Pa, with time going as exp(+jωt): (M,), or (B, M) for
            B independent scenes. Or a ``Measurement``, which brings its own array and frequency.
        microphones: (M, 3) positions in m.
        frequency: In Hz.
        sources: How many to find. None estimates the count, for a single scene.
        region: Where to look: ((x0, x1), (y0, y1), (z0, z1)) in m, or a ``Ball``. By default it
            is the trained model's where one is used, and otherwise follows from the array.
        speed_of_sound: In m/s. By default the measurement's own, or else 343.
        method: "auto" takes "broadband" for sound that comes and goes, "hybrid" where the count
            is given and a model is trained for just this problem, and "gridless" otherwise.
            docs/methods.md lists the rest.
        propagation: ``RigidSphere()``, ``Walls(...)``, ``UniformFlow(...)``, or any object with
            ``transfer(sources, receivers, wavenumber)``. By default the free field.
        models: A folder of trained models, looked in before the shipped ones. By default
            ``./saved_models``.
        server: The URL of a TF Serving instance that is to run "hybrid" or "network".
        timeout: How long to wait for each of the server's answers, in seconds.

    Raises:
        InputError: If the input cannot be used. The message names the cause and the remedy.
    """
    request = Request.create(
        pressure, microphones, frequency, sources, region, speed_of_sound, propagation, method
    )
    if request.is_broadband:
        if server is not None:
            raise InputError(
                "a server takes no sound that comes and goes; drop --server, or give --freq"
            )
        return decompose_passing(request)
    plan = choose_plan(request, method, models, server, timeout)
    positions = plan.locate(plan.problem)
    return (_batch if request.is_batch else _scene)(request, plan, positions)


def _scene(request: Request, plan: Plan, positions: np.ndarray) -> Decomposition:
    def finish(problem: Problem, found: np.ndarray) -> Solution:
        return complete(problem, problem.site.to_front(found), plan.refined)

    def by_gridless(problem: Problem) -> Solution:
        if request.sources is None:
            return finish(problem, count_and_fit(problem))
        return finish(problem, METHODS["gridless"].locate(problem, request.sources).positions)

    solution, warnings = finish(plan.problem, positions), []
    keep = np.arange(len(request.measurement.channels))
    if plan.refined:
        warnings = mistakes(solution, counted=request.sources is None)
    if plan.refined and not warnings:
        channels = request.measurement.channels
        solution, keep, warnings = leave_out_misfits(solution, channels, by_gridless)
        if warnings:  # no trained model fits the array that is left
            plan = plan._replace(method="gridless", model=None)
    warnings += scene_warnings(solution, plan.refined)
    values = {key: each[0] for key, each in _values(solution, request.data[..., keep]).items()}
    return _result(request, plan._replace(problem=solution.problem), values, warnings, keep)


def _batch(request: Request, plan: Plan, positions: np.ndarray) -> Decomposition:
    problem = plan.problem
    positions = problem.site.to_front(positions)
    parts = [
        _values(complete(problem.scenes(rows), positions[rows], plan.refined), request.data[rows])
        for rows in problem.chunks(positions.shape[1])
    ]
    values = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    warnings = batch_warnings(
        values["explained"], problem.site.region.pins(positions), problem.background.poor_fit
    )
    return _result(request, plan, values, warnings, slice(None))


def _values(solution: Solution, data: np.ndarray) -> dict[str, Any]:
    """A result's per-scene values, back on the scale of the (B, F, K, M) ``data``."""
    size = np.sqrt(energy(data, (1, 2, 3)))
    return {
        "positions": solution.positions,
        "position_covariance": solution.covariance,
        "explained": np.clip(1 - solution.cost, 0, 1) * bool(solution.positions.size),
        "misfit": energy(solution.residual, (1, 2)) * data.shape[-1],
        "_heard": data,
        "_signals": solution.amplitudes * size[:, None, None, None],
    }


def _result(
    request: Request,
    plan: Plan,
    values: dict[str, Any],
    warnings: list[str],
    keep: np.ndarray | slice,
) -> Decomposition:
    measurement, site = request.measurement, plan.problem.site
    positions = None if request.is_batch else values["positions"]
    ambiguous = ambiguities(site, request.region is not None, positions)
    return Decomposition(
        **values,
        warnings=[*measurement.warnings, *warnings, *ambiguous],
        method=plan.method,
        model=plan.model,
        region=site.region,
        frequencies=measurement.frequencies,
        speed_of_sound=request.speed_of_sound,
        has_phase=measurement.has_phase,
        calibrated=measurement.calibrated,
        microphones=measurement.microphones[keep],
        channels=measurement.channels[keep],
        background=plan.problem.background.name,
        _site=site,
        _measurement=measurement,
    )
