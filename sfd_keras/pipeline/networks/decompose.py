"""A recording's sources by the networks alone, here or on a server."""

from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import Findings, analyse
from sfd_keras.cues.site import MOST_MICROPHONES
from sfd_keras.pipeline.diagnostics.caveats import Topic, about
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.networks.doubts import network_caveats
from sfd_keras.pipeline.networks.measuring import listed, measure
from sfd_keras.pipeline.networks.running import networks_of
from sfd_keras.pipeline.networks.takes import OpenTake, open_take
from sfd_keras.pipeline.plan import has_snapshot_model
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result, result_of
from sfd_keras.store.audio_models import AudioModel, find_audio
from sfd_keras.store.catalogue import Folder


def is_for_networks(request: Request, models: Folder, is_served: bool) -> bool:
    """Return whether a request goes to the networks for recordings.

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


def findings_in(opened: OpenTake, model: AudioModel) -> Findings:
    """Return what a stored model finds in a take."""
    return analyse(opened.take, opened.site, networks_of(model), opened.band)


def _served_findings(opened: OpenTake, url: str, timeout: float) -> tuple[Findings, str]:
    """Return what a server finds in a take, and the URL of the model's version."""
    from sfd_keras.serving.audio_client import served_findings

    if opened.band or opened.has_region or not opened.model.propagation.is_default:
        raise InputError(
            "a server hears a whole recording in a free field; drop --band, --region and any "
            f"surroundings ({opened.model.propagation} here), or drop --server"
        )
    return served_findings(url, opened.take, opened.site, timeout)


def decompose_by_networks(
    request: Request, models: Folder, server: str | None, timeout: float
) -> Result:
    """Return the sources of a recording, or of impulse responses."""
    with open_take(request) as opened:
        if server is None:
            model = find_audio(models)
            findings = findings_in(opened, model)
            name = str(model)
            remarks = model.remarks
        else:
            findings, name = _served_findings(opened, server, timeout)
            remarks = ()
        rows = listed(findings, request.sources)
        measured = measure(request, opened, findings, rows, name)

    notes = list(opened.notes)
    if len(request.array) > MOST_MICROPHONES:
        notes.append(f"the networks heard {MOST_MICROPHONES} of the microphones")
    caveats = about(Topic.INPUT, remarks) + network_caveats(opened, findings, measured)
    return result_of(request, measured, caveats, notes)
