"""From a request with samples to its result: the whole chain of steps, for both methods.

``decompose_recording`` is the default. It finds the sources with the networks and refines each by
itself (``analysis.py``), looks for a floor, fits the sources together where that helps, and
measures them. ``decompose_by_networks`` is ``--method network``, and what a server is used for. It
measures the sources just as the networks give them, with no rules and no refinement.

A *take* is one recording, and its *site* is the array with its search region and its propagation. A
*joint fit* is the least-squares fit of all sources together, and its *cost* is the share of the
energy that it leaves. Phases *hold* where point sources predict them. The thresholds are heuristic
choices, not derived values.
"""

import contextlib
from dataclasses import replace

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import MOST_SOURCES, PRESENCE_THRESHOLD
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.dsp.onsets import onset_stft
from sfd_keras.pipeline import narrowband
from sfd_keras.pipeline.diagnostics.caveats import Topic, caveats_about
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.plan import has_snapshot_model
from sfd_keras.pipeline.recordings.analysis import TakeAnalysis, analyse_take, settled_take
from sfd_keras.pipeline.recordings.background import foreground_sources, spectrum_for_placing
from sfd_keras.pipeline.recordings.doubts import caveats_of, notes_of
from sfd_keras.pipeline.recordings.floors import over_any_floor
from sfd_keras.pipeline.recordings.hearing import HeardTake, hear
from sfd_keras.pipeline.recordings.joint_fit import has_microphones_to_spare
from sfd_keras.pipeline.recordings.radiators import refined_together
from sfd_keras.pipeline.recordings.responses import result_of_responses
from sfd_keras.pipeline.recordings.results import SourceListing, list_sources
from sfd_keras.pipeline.recordings.running import ModelLabel, networks_of
from sfd_keras.pipeline.recordings.sites import narrowed, usual_regions
from sfd_keras.pipeline.recordings.sources import Source, positions_of
from sfd_keras.pipeline.recordings.takes import OpenTake, open_take
from sfd_keras.pipeline.recordings.turns import are_steady, summed_by_source
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result, result_of
from sfd_keras.solvers.solution import Solution
from sfd_keras.store.audio_models import find_audio
from sfd_keras.store.catalogue import Folder

#: The limit on the sources' power at other frequencies, as a share of a tone's, for the tone to
#: count as alone.
_MAX_SHARE_BESIDE_TONE = 0.02
#: The half-width of a tone's spectral leakage, in cycles per hop.
_TONE_LEAKAGE_CYCLES = 2.0
#: The joint fit's cost below which the phases are taken to hold.
_MAX_COST_IN_PHASE = 0.3


def is_for_networks(request: Request, models: Folder, is_served: bool) -> bool:
    """Return whether a request goes to the networks for recordings, and to them alone.

    A steady tone is one snapshot. It is left to the methods for snapshots if the user has stated
    its frequency, if a server is used, or if networks for snapshots are trained for this array and
    frequency.

    Args:
        request: What the user asked for.
        models: The folder in which trained models are sought, or None for the usual one.
        is_served: Whether the user has named a server.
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
    """Refuse the options that the networks cannot honour when they work alone.

    Args:
        request: What the user asked for.

    Raises:
        InputError: For a table of transfer functions, a background, directivity, or too many
            sources.
    """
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


def _heard_by_server(opened: OpenTake, url: str, timeout: float) -> tuple[HeardTake, str]:
    """Return what a server finds in a take, and the URL of the model's version."""
    from sfd_keras.serving.audio_client import served_findings

    propagation = opened.array_model.propagation
    if opened.band or opened.request.region or not propagation.is_default:
        raise InputError(
            "a server hears a whole recording in a free field; drop --band, --region and any "
            f"surroundings ({propagation} here), or drop --server"
        )
    findings, version = served_findings(url, opened.take, opened.cue_site, timeout)
    return HeardTake(opened, findings), version


def measured_listing(
    request: Request,
    analysis: TakeAnalysis,
    solution: Solution | None,
    method: str,
    leading: int = 0,
) -> SourceListing:
    """Measure a take's sources, and return them as the result is to list them.

    Args:
        request: What the user asked for. Without a region, a usual one that contains the sources is
            chosen, if there is one.
        analysis: The take and its sources.
        solution: The sources' joint fit, or None if they had none.
        method: The name of the method that the result reports.
        leading: How many of the first sources stay at the head of the list.
    """
    heard = analysis.heard
    sources = analysis.sources
    regions = [request.region] if request.region else usual_regions(heard.opened.request)
    site = narrowed(heard.site, regions, positions_of(sources))
    background = solution.problem.background if solution else None
    return list_sources(heard, site, sources, background, method, leading)


def result_of_listing(
    request: Request,
    heard: HeardTake,
    listing: SourceListing,
    solution: Solution | None,
    model: ModelLabel,
) -> Result:
    """Return the result for some measured sources, with all its warnings and notes.

    Args:
        request: What the user asked for. Only its region is used.
        heard: The take, with the networks' findings.
        listing: The measured sources, in the result's order.
        solution: The sources' joint fit, or None if they had none.
        model: The name of the networks, and any remarks on their choice.
    """
    opened = heard.opened
    caveats = caveats_about(Topic.INPUT, [*opened.warnings, *model.remarks])
    caveats += caveats_of(heard, listing, solution)
    measured = replace(listing.measured, model=model.name)
    # The take's own request may have another region than the user's, from the search.
    reported_request = replace(opened.request, region=request.region)
    return result_of(reported_request, measured, caveats, notes_of(heard, listing))


def decompose_by_networks(
    request: Request, models: Folder, server: str | None, timeout: float
) -> Result:
    """Return the sources of a recording or of impulse responses, by the networks alone.

    Args:
        request: What the user asked for. Its data must have samples.
        models: The folder in which trained models are sought, or None for the usual one.
        server: The URL of a server that runs the networks, or None to run them here.
        timeout: How long to wait for the server, in seconds.
    """
    check_for_networks(request)
    with open_take(request) as opened:
        if server is None:
            model = find_audio(models)
            heard = hear(settled_take(opened), networks_of(model), MOST_SOURCES)
            label = ModelLabel.of(model)
        else:
            heard, version = _heard_by_server(opened, server, timeout)
            label = ModelLabel(version)

        analysis = TakeAnalysis(heard, heard.sources(request.sources))
        if request.responses:
            return result_of_responses(request, analysis, NETWORK, label)
        listing = measured_listing(request, analysis, None, NETWORK)
        return result_of_listing(request, heard, listing, None, label)


def _is_lone_tone(heard: HeardTake) -> bool:
    """Return whether the sources in a take emit one steady tone, and next to nothing else."""
    choice = heard.opened.request.choice
    if len(choice.tones) != 1 or choice.nonstationary:
        return False
    findings = heard.findings
    leakage_hz = _TONE_LEAKAGE_CYCLES / findings.hop_seconds
    is_tonal = np.abs(findings.frequencies - choice.tones[0]) < leakage_hz

    direct = findings.direct[findings.presence > PRESENCE_THRESHOLD]
    power_beside_tone = direct[:, ~is_tonal].sum()
    tone_power = findings.total[is_tonal].sum()
    return bool(power_beside_tone <= _MAX_SHARE_BESIDE_TONE * tone_power)


def _asks_for_least_squares(request: Request) -> bool:
    """Return whether the user chose ``gridless``, or a background that only a joint fit can use."""
    needs_joint_fit = request.background is not None and not request.background.is_sound
    return request.method == "gridless" or needs_joint_fit


def _fitted_together(
    request: Request, analysis: TakeAnalysis
) -> tuple[list[Source], Solution | None]:
    """Return the sources after their joint fit, and that fit, if it is asked for or can be trusted.

    Otherwise the sources come back as they were, with None.
    """
    heard = analysis.heard
    sources = analysis.sources

    # Unless the request demands the fit, it is made only with a steady source and spare
    # microphones.
    is_required = _asks_for_least_squares(request) or (request.sources or 0) > PROPOSALS
    has_spare = has_microphones_to_spare(heard.site, len(sources))
    is_steady = are_steady(summed_by_source(heard.findings.loudness, sources))
    has_steady = not request.choice.nonstationary or is_steady.any()
    can_help = sources and has_spare and has_steady
    if not (is_required or can_help):
        return sources, None

    site = replace(heard.site, region=request.region or heard.site.region)
    spectrum = spectrum_for_placing(heard.opened.spectrum)
    joint_fit = refined_together(site, spectrum, foreground_sources(heard, sources))

    # Where the phases did not seem to hold, the fit must show that they do.
    phases_hold = all(source.is_in_phase for source in sources)
    if is_required or phases_hold or joint_fit.solution.cost[0] < _MAX_COST_IN_PHASE:
        return joint_fit
    return sources, None


def _check_length(request: Request) -> None:
    """Refuse a recording that is shorter than one frame."""
    if not request.responses:
        sound = request.recording.sounding
        # The frames are chosen only for the error that this raises if they do not fit.
        onset_stft(sound.rate, request.array.aperture, request.choice.band, sound.frames)


def _result_at_tone(request: Request, models: Folder, sources: list[Source]) -> Result | None:
    """Return the result of the fit at one tone's frequency, or None if that fit fails.

    Args:
        request: What the user asked for.
        models: The folder in which the networks for snapshots are sought.
        sources: What the networks for recordings found, by which an empty result is judged.
    """
    # The array may be too many wavelengths wide for the search at one frequency.
    with contextlib.suppress(InputError):
        result = narrowband.decompose_one(request, models)
        # A faulty channel can hide a source from that search, but not from the networks.
        if len(result.positions) or not any(source.is_sure for source in sources):
            return result
    return None


def decompose_recording(request: Request, models: Folder) -> Result:
    """Return the sources of a recording or of impulse responses, by the networks and refinement.

    Args:
        request: What the user asked for. Its data must have samples.
        models: The folder in which trained models are sought, or None for the usual one.
    """
    model = find_audio(models)
    is_least_squares = _asks_for_least_squares(request) and not request.is_broadband
    method = "gridless" if is_least_squares else BROADBAND
    _check_length(request)
    with open_take(request) as opened:
        analysis = analyse_take(opened, networks_of(model))

        # Responses have their direct sound fitted as one snapshot is, so the result names
        # ``gridless`` unless the user asked for ``broadband``.
        if request.responses:
            method = BROADBAND if request.method == BROADBAND else "gridless"
            return result_of_responses(request, analysis, method, ModelLabel.of(model))

        # A recording of one tone is one snapshot, which is fitted at its own frequency.
        if request.method != BROADBAND and _is_lone_tone(analysis.heard):
            tone_result = _result_at_tone(request, models, analysis.sources)
            if tone_result is not None:
                return tone_result

        # Refine the sources together, and measure them.
        analysis = over_any_floor(analysis)
        heard = analysis.heard
        sources, solution = _fitted_together(request, analysis)
        listing = measured_listing(request, TakeAnalysis(heard, sources), solution, method)
        return result_of_listing(request, heard, listing, solution, ModelLabel.of(model))
