"""A recording's sources: propose, separate, localize, refine, measure."""

import contextlib
from dataclasses import replace

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import MOST_SOURCES, PRESENT
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.dsp.onsets import onset_stft
from sfd_keras.pipeline import narrowband
from sfd_keras.pipeline.diagnostics.caveats import Topic, about
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.plan import has_snapshot_model
from sfd_keras.pipeline.recordings.analysis import Analysed, analysed, checked
from sfd_keras.pipeline.recordings.background import for_placing, in_foreground
from sfd_keras.pipeline.recordings.doubts import caveats_of, notes_of
from sfd_keras.pipeline.recordings.floors import over_any_floor
from sfd_keras.pipeline.recordings.hearing import Heard, hear
from sfd_keras.pipeline.recordings.joint_fit import has_microphones_to_spare
from sfd_keras.pipeline.recordings.radiators import refined_together
from sfd_keras.pipeline.recordings.responses import result_of_responses
from sfd_keras.pipeline.recordings.results import Listed, listed
from sfd_keras.pipeline.recordings.running import Named, networks_of
from sfd_keras.pipeline.recordings.sites import narrowed, usual_regions
from sfd_keras.pipeline.recordings.sources import Source, positions_of
from sfd_keras.pipeline.recordings.takes import OpenTake, open_take
from sfd_keras.pipeline.recordings.turns import are_steady, by_source
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result, result_of
from sfd_keras.solvers.solution import Solution
from sfd_keras.store.audio_models import find_audio
from sfd_keras.store.catalogue import Folder

#: A tone is alone if its take's sources have less than this share of its power beside it.
_BESIDE_TONE = 0.02
#: A tone leaks into the bins within so many cycles a hop of it.
_TONE_CYCLES = 2.0
#: Phases hold if a joint fit leaves less than this share of the sound.
_WELL_FITTED = 0.3


def is_for_networks(request: Request, models: Folder, is_served: bool) -> bool:
    """Return whether a request goes to the networks for recordings, and to them alone.

    A steady tone is one snapshot. It goes to the networks for snapshots if the user has stated its
    frequency, or if there are some for this array.
    """
    if not request.has_samples:
        return False
    is_snapshot = request.measurement.has_phase
    if is_snapshot and (is_served or request.choice.stated):
        return False
    if request.method == NETWORK:
        return not (is_snapshot and has_snapshot_model(request, models))
    has_many_frequencies = request.is_broadband or len(request.wavenumbers) > 1
    return is_served and request.method == "auto" and has_many_frequencies


def check_for_networks(request: Request) -> None:
    """Refuse the options that the networks alone have no use for."""
    if not request.propagation.has_any_frequency:
        fault = "hear all frequencies, and a table has only some; give --freq, or drop --transfer"
    elif request.background:
        fault = "have learned their backgrounds; drop --background"
    elif request.directivity:
        fault = "give no patterns; drop --directivity"
    elif (request.sources or 0) > MOST_SOURCES:
        fault = f"list up to {MOST_SOURCES} sources; give fewer as --sources"
    else:
        return
    raise InputError(f"the networks for recordings {fault}, or use another --method")


def _served(opened: OpenTake, url: str, timeout: float) -> tuple[Heard, str]:
    """Return what a server finds in a take, and the URL of the model's version."""
    from sfd_keras.serving.audio_client import served_findings

    propagation = opened.model.propagation
    if opened.band or opened.request.region or not propagation.is_default:
        raise InputError(
            "a server hears a whole recording in a free field; drop --band, --region and any "
            f"surroundings ({propagation} here), or drop --server"
        )
    findings, version = served_findings(url, opened.take, opened.site, timeout)
    return Heard(opened, findings), version


def shown_with(
    request: Request, found: Analysed, solution: Solution | None, method: str, leading: int = 0
) -> Listed:
    """Measure a take's sources. ``solution`` is their joint fit, if they had one."""
    heard, sources = found
    regions = [request.region] if request.region else usual_regions(heard.opened.request)
    site = narrowed(heard.site, regions, positions_of(sources))
    background = solution.problem.background if solution else None
    return listed(heard, site, sources, background, method, leading)


def result_with(
    request: Request, heard: Heard, shown: Listed, solution: Solution | None, model: Named
) -> Result:
    """Return the result for the sources that are shown, with all that is doubtful about them."""
    opened = heard.opened
    caveats = about(Topic.INPUT, [*opened.warnings, *model.remarks])
    caveats += caveats_of(heard, shown, solution)
    measured = replace(shown.measured, model=model.name)
    stated = replace(opened.request, region=request.region)
    return result_of(stated, measured, caveats, notes_of(heard, shown))


def decompose_by_networks(
    request: Request, models: Folder, server: str | None, timeout: float
) -> Result:
    """Return a recording's sources by the networks alone, here or on a server."""
    check_for_networks(request)
    with open_take(request) as opened:
        if server is None:
            model = find_audio(models)
            heard = hear(checked(opened), networks_of(model), MOST_SOURCES)
            named = Named.of(model)
        else:
            heard, version = _served(opened, server, timeout)
            named = Named(version)
        found = Analysed(heard, heard.sources(request.sources))
        if request.responses:
            return result_of_responses(request, found, NETWORK, named)
        return result_with(request, heard, shown_with(request, found, None, NETWORK), None, named)


def _is_lone_tone(heard: Heard) -> bool:
    """Return whether one steady tone is all that has a source in a take."""
    choice = heard.opened.request.choice
    if len(choice.tones) != 1 or choice.nonstationary:
        return False
    findings = heard.findings
    is_tonal = np.abs(findings.frequencies - choice.tones[0]) < _TONE_CYCLES / findings.hop_seconds
    direct = findings.direct[findings.presence > PRESENT]
    return bool(direct[:, ~is_tonal].sum() <= _BESIDE_TONE * findings.total[is_tonal].sum())


def _asks_for_least_squares(request: Request) -> bool:
    """Return whether the user's method or background has no other meaning."""
    is_subtracted = request.background is not None and not request.background.is_sound
    return request.method == "gridless" or is_subtracted


def _fitted_together(request: Request, found: Analysed) -> tuple[list[Source], Solution | None]:
    """Return the sources after their joint fit, if that is wanted or can be trusted."""
    heard, sources = found
    is_wanted = _asks_for_least_squares(request) or (request.sources or 0) > PROPOSALS
    has_spare = has_microphones_to_spare(heard.site, len(sources))
    is_steady = are_steady(by_source(heard.findings.loudness, sources))
    has_steady = not request.choice.nonstationary or is_steady.any()
    if not (is_wanted or (sources and has_spare and has_steady)):
        return sources, None

    site = replace(heard.site, region=request.region or heard.site.region)
    spectrum = for_placing(heard.opened.spectrum)
    together = refined_together(site, spectrum, in_foreground(heard, sources))

    # Where the phases did not seem to hold, the fit must show that they do.
    holds_phases = all(each.is_in_phase for each in sources)
    if is_wanted or holds_phases or together.solution.cost[0] < _WELL_FITTED:
        return together
    return sources, None


def _check_length(request: Request) -> None:
    """Refuse a recording that is shorter than one frame."""
    if not request.responses:
        sound = request.recording.sounding
        onset_stft(sound.rate, request.array.aperture, request.choice.band, sound.frames)


def decompose_recording(request: Request, models: Folder) -> Result:
    """Return the sources of a recording or of impulse responses, by the networks and refinement."""
    model = find_audio(models)
    is_least_squares = _asks_for_least_squares(request) and not request.is_broadband
    method = "gridless" if is_least_squares else BROADBAND
    _check_length(request)
    with open_take(request) as opened:
        found = analysed(opened, networks_of(model))
        heard = found.heard
        if request.responses:
            # Their direct sound is fitted as one snapshot is, and has that method's name.
            method = BROADBAND if request.method == BROADBAND else "gridless"
            return result_of_responses(request, found, method, Named.of(model))
        if request.method != BROADBAND and _is_lone_tone(heard):
            # The array may be too many wavelengths wide for the search at one frequency.
            with contextlib.suppress(InputError):
                at_tone = narrowband.decompose_one(request, models)
                # A faulty channel can hide a source from that search, but not from the networks.
                if len(at_tone.positions) or not any(each.is_sure for each in found.sources):
                    return at_tone

        found = over_any_floor(found)
        heard = found.heard
        sources, solution = _fitted_together(request, found)
        shown = shown_with(request, Analysed(heard, sources), solution, method)
        return result_with(request, heard, shown, solution, Named.of(model))
