"""Routing a request to the analysis that gives its result.

One tone or band goes to ``narrowband.py``, and a whole recording to ``recordings/``. The kind of
data and the stated method decide between them. ``recordings/`` passes a lone steady tone on to
``narrowband.py``. A *site* is the array with its search region and its propagation, and a *body* is
a solid that carries the microphones.
"""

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
    """Return whether the measurement's own tone or band is all that is to be analysed."""
    if request.method == BROADBAND:
        return False
    if request.method == "gridless" and request.choice.nonstationary:
        return True
    # A table of transfer functions is valid at its own frequencies only.
    if not request.propagation.has_any_frequency:
        return True
    return not request.has_recording or request.choice.is_one_part


def _decompose_by_plan(
    request: Request, models: str | Path | None, server: str | None, timeout: float
) -> Result:
    """Return the result for one tone or band, without trying other regions or bodies."""
    plan = choose_plan(request, models, server, timeout)
    if request.is_batch:
        result = narrowband.decompose_batch(request, plan)
    else:
        fit = narrowband.fit_scene(request, plan)
        result = narrowband.scene_result(request, fit)

    # Pass on the warnings about a server, and name the model's version that answered last.
    if plan.session and plan.session.warnings:
        warnings = [*result.warnings, *plan.session.warnings]
        return replace(result, model=plan.session.model.url, warnings=warnings)
    return result


def decompose_request(
    request: Request, models: str | Path | None, server: str | None, timeout: float
) -> Result:
    """Return the sources for a request, as ``sfd.decompose`` does.

    Args:
        request: The data and the checked options.
        models: A folder of trained models that is looked in first, or None for the default.
        server: The URL of a server that is to find the positions, or None to find them here.
        timeout: How long to wait for each of the server's answers, in seconds.
    """
    # The networks for recordings can run alone, with no fit after them.
    if is_for_networks(request, models, server is not None):
        with progress.ticking("analysing"):
            return decompose_by_networks(request, models, server, timeout)
    if request.is_broadband and server is not None:
        raise InputError("a server runs the networks on a recording; drop --method, or --server")

    # Only these methods search for the site themselves, and only for a single scene.
    is_searched = request.method in ("auto", "gridless", BROADBAND) and server is None
    with progress.ticking("analysing"):
        if not is_searched or (request.is_batch and not request.is_broadband):
            return _decompose_by_plan(request, models, server, timeout)

        # Impulse responses are analysed as a recording is, unless one frequency of them is wanted.
        is_impulsive = request.responses and not request.choice.leads_with_tone
        if _is_one_part(request) and not is_impulsive:
            return narrowband.decompose_one(request, models)
        return decompose_recording(request, models)
