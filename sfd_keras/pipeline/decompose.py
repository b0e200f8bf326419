"""Request in, result out. What the data are decides the way; no answers are compared."""

from dataclasses import replace
from pathlib import Path

from sfd_keras.common import progress
from sfd_keras.common.errors import InputError
from sfd_keras.pipeline import narrowband
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.plan import choose_plan
from sfd_keras.pipeline.recordings.decompose import (
    decompose_by_networks,
    decompose_recording,
    is_for_networks,
)
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result


def _is_one_part(request: Request) -> bool:
    """Whether the measurement's own tone or band is all that is to be analysed."""
    if request.method == BROADBAND:
        return False
    if request.method == "gridless" and request.choice.nonstationary:
        return True
    if not request.propagation.has_any_frequency:
        return True
    return not request.has_recording or request.choice.is_one_part


def _by_plan(
    request: Request, models: str | Path | None, server: str | None, timeout: float
) -> Result:
    plan = choose_plan(request, models, server, timeout)
    if request.is_batch:
        result = narrowband.decompose_batch(request, plan)
    else:
        result = narrowband.scene_result(request, narrowband.fit_scene(request, plan))
    if plan.session and plan.session.warnings:
        warnings = [*result.warnings, *plan.session.warnings]
        return replace(result, model=plan.session.model.url, warnings=warnings)
    return result


def answer(
    request: Request, models: str | Path | None, server: str | None, timeout: float
) -> Result:
    """See ``sfd.decompose``."""
    if is_for_networks(request, models, server is not None):
        with progress.ticking("analysing"):
            return decompose_by_networks(request, models, server, timeout)
    if request.is_broadband and server is not None:
        raise InputError("a server runs the networks on a recording; drop --method, or --server")
    is_searched = request.method in ("auto", "gridless", BROADBAND) and server is None
    with progress.ticking("analysing"):
        if not is_searched or (request.is_batch and not request.is_broadband):
            return _by_plan(request, models, server, timeout)
        is_event = request.responses and not request.choice.leads_with_tone
        if _is_one_part(request) and not is_event:
            return narrowband.decompose_one(request, models)
        return decompose_recording(request, models)
