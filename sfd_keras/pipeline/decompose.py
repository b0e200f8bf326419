"""Request in, result out: which kinds of sound are fitted, and which answer stands."""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.pipeline.broadband import POOR, broadband_result
from sfd_keras.pipeline.candidates import likeliest_request
from sfd_keras.pipeline.findings import Findings, Source
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.mixture_sources import find_sources
from sfd_keras.pipeline.plan import choose_plan
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.responses import decompose_responses
from sfd_keras.pipeline.result import Result
from sfd_keras.pipeline.steady import decompose_batch, decompose_scene
from sfd_keras.solvers.count import FEW_CHANNELS

#: A steady fit that explains this share of the energy with no warning needs no rival.
_SETTLED = 0.97
_PASSING = "some of the sound comes and goes, so took the method broadband"


def _is_settled(result: Result) -> bool:
    warned = len(result.warnings) > len(result._measurement.warnings)
    return result.explained > _SETTLED and len(result.positions) <= 3 and not warned


def _gaussian(request: Request, models: str | Path | None) -> Result:
    """The usual region and body first, and the others if that leaves any doubt."""
    first, refusal = None, None
    try:
        first = decompose_scene(request, choose_plan(request, models, None, 0))
    except InputError as error:
        refusal = error
    is_settled = first is not None and _is_settled(first) and not request.measurement._orders
    if first and is_settled and not request.array.is_small:
        return first
    chosen, notes = likeliest_request(request, only_bodies=is_settled)
    if chosen is not request:
        first = decompose_scene(chosen, choose_plan(chosen, models, None, 0))
    if first is None:
        raise refusal or AssertionError
    return replace(first, notes=[*notes, *first.notes])


def _mixture(
    request: Request, is_steady: bool, beside: list[Source] | None = None
) -> Findings | None:
    with contextlib.suppress(InputError):  # the sound may be too short for its frames
        found = find_sources(StftFrontEnd.create(request, is_steady), beside)
        if found.sources and (found.by_arrival or found.front.noise or found.coherence > POOR / 2):
            return found
    return None


def _over_all_frequencies(request: Request, steady: Result | None) -> Result | None:
    """A mixture's answer, where it shows more than the ``steady`` one at a tone or in one band."""
    choice = request.measurement._choice
    is_tone, is_few = isinstance(choice.steady, float), len(request.array) <= FEW_CHANNELS
    has_sources = steady is not None and bool(steady.positions.size)
    is_doubtful = not steady or len(steady.warnings) > len(request.measurement.warnings)
    if choice.changes and (is_few or is_doubtful) and (found := _mixture(request, False)):
        passing = [s for s in found.sources if not s.is_steady]
        known = Findings(found.front)
        if steady and has_sources and is_tone:
            pairs = zip(steady.positions, steady.position_covariance, strict=True)
            known.sources = [Source(position, spread, True) for position, spread in pairs]
        elif steady and not is_doubtful:
            known.sources = [Source(each, np.eye(3)) for each in steady.positions]
        if any(known.is_new(each.position, 2) for each in passing):
            found.sources += [s for s in known.sources if s.is_steady and found.is_new(s.position)]
            found.notes.append(_PASSING)
            return broadband_result(found)
    if is_tone or not (is_few or is_doubtful) or not (found := _mixture(request, True)):
        return None
    if choice.changes and not found.by_arrival:  # a talker may show once those are nulled
        both = _mixture(request, False, found.sources)
        if both and any(found.is_new(s.position, 2) for s in both.sources if not s.is_steady):
            both.notes.append(_PASSING)
            return broadband_result(both)
    if steady and has_sources and not found.by_arrival:
        theirs = Findings(found.front, [Source(each, np.eye(3)) for each in steady.positions])
        ours = found.front.cacg.coherence_with(steady.positions, found.front.bins)
        agree = len(steady.positions) == len(found.sources) and not any(
            theirs.is_new(each.position, 0.25) for each in found.sources
        )
        agree |= len(steady.positions) == len(found.sources) and ours > found.coherence - 0.01
        is_plain = _is_settled(steady) and len(steady.positions) <= len(found.sources) + (
            not found.warnings
        )
        if ours > 0.7 * found.coherence and (agree or not is_few or is_plain):
            return None
    found.notes.append(
        "all frequencies together predict the sound better, so took the method broadband"
    )
    return broadband_result(found)


def _single(request: Request, models: str | Path | None) -> Result:
    measurement = request.measurement
    choice, is_open = measurement._choice, request.method == "auto"
    if measurement._responses and is_open and not isinstance(choice.steady, float):
        return decompose_responses(request)
    is_open &= measurement._recording is not None and not request.background
    is_open &= not (choice.stated and isinstance(choice.steady, float))
    try:
        steady = _gaussian(request, models)
    except InputError:
        if is_open and (other := _over_all_frequencies(request, None)):
            return other
        raise
    if is_open and not (_is_settled(steady) and not choice.changes and len(request.array) > 8):
        return _over_all_frequencies(request, steady) or steady
    return steady


def answer(
    request: Request, models: str | Path | None, server: str | None, timeout: float
) -> Result:
    """See ``sfd.decompose``."""
    if request.is_broadband:
        if server is not None:
            raise InputError(
                "a server takes no sound that comes and goes; drop --server, or give "
                "--freq and no --method"
            )
        choice = request.measurement._choice
        is_steady = not (choice.changes or choice.nonstationary or request.measurement._responses)
        is_steady &= np.ptp(request.recording.sketch.span) > 0.5
        return broadband_result(find_sources(StftFrontEnd.create(request, bool(is_steady))))
    if not request.is_batch and server is None and request.method in ("auto", "gridless"):
        return _single(request, models)
    plan = choose_plan(request, models, server, timeout)
    result = (decompose_batch if request.is_batch else decompose_scene)(request, plan)
    if plan.session and plan.session.warnings:
        return replace(
            result,
            model=plan.session.model.url,
            warnings=[*result.warnings, *plan.session.warnings],
        )
    return result
