"""Using the served networks for recordings, over REST. No TensorFlow is imported.

A *take* is one recording. The *findings* are the networks' raw outputs for it.
"""

import base64

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import MOST_SOURCES, Findings
from sfd_keras.cues.framing import Take
from sfd_keras.cues.site import Site
from sfd_keras.serving import client, rest
from sfd_keras.store.card import AUDIO_NAME


def _connect(url: str, timeout: float) -> tuple[str, int]:
    """Return the URL of the model's present version, and its limit on a request's samples."""
    url = client.server_url(url)
    model_url = url if client.names_model(url) else f"{url}/v1/models/{AUDIO_NAME}"
    try:
        version_url = client.version_url_of(model_url, timeout)
    except rest.NotServed:
        raise InputError(
            f"there is no model for recordings at {url}; export one with 'sfd export --audio', or "
            "give --freq for a tone"
        ) from None

    # Only the export for recordings states a limit on the samples.
    max_samples = client.fetch_facts(version_url, timeout).get("most_samples")
    if not isinstance(max_samples, int):
        raise InputError(
            f"{version_url} takes no recording; name a model from 'sfd export --audio', or give "
            "--freq"
        )
    return version_url, max_samples


def served_findings(url: str, take: Take, site: Site, timeout: float) -> tuple[Findings, str]:
    """Send a take to a server, which analyses it for a free field.

    Args:
        url: The address of the server, or of one of its models, versions or labels.
        take: The recording. All of it is sent in one request.
        site: The microphones' positions and the speed of sound.
        timeout: How long to wait for each answer, in seconds.

    Returns:
        What the networks find, and the URL of the model's version that answered.
    """
    timeout = client.checked_timeout(timeout)
    version_url, max_samples = _connect(url, timeout)
    channels = len(site.microphones)
    if take.length * channels > max_samples:
        longest_seconds = max_samples / channels / take.rate
        raise InputError(
            f"{version_url} takes up to {longest_seconds:.4g} s of {channels} "
            "channels at this rate; give a shorter --time, or drop --server"
        )

    # The samples go as raw bytes, which is several times shorter than JSON's numbers.
    samples = np.ascontiguousarray(take.read(0, take.length), "<f4")
    inputs = {
        "samples": [{"b64": base64.b64encode(samples.tobytes()).decode()}],
        "sample_rate": [float(take.rate)],
        "speed_of_sound": [float(site.speed)],
        "microphones": [site.microphones.tolist()],
    }
    outputs = client.predict(version_url, "findings", inputs, timeout)

    # Each output has one row, which is this take's.
    try:
        is_valid = bool(outputs["valid"][0])
        fields = [np.array(outputs[name][0], float) for name in Findings._fields]
        findings = Findings(*fields)
        findings.positions.reshape(MOST_SOURCES, 3)  # This raises if their number is wrong.
    except (LookupError, TypeError, ValueError):
        raise client.foreign_model_error(version_url) from None
    if not is_valid:
        raise InputError(f"{version_url} found no answer; check the recording, or drop --server")
    return findings, version_url
