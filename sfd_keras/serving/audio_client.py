"""Using the served networks for recordings, over REST. No TensorFlow is imported."""

import base64

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import MOST_SOURCES, Findings
from sfd_keras.cues.framing import Take
from sfd_keras.cues.site import Site
from sfd_keras.serving import client, rest
from sfd_keras.store.card import AUDIO_NAME


def _connect(url: str, timeout: float) -> tuple[str, int]:
    """Return the URL of the model's present version, and the most samples that it takes."""
    url = client.server_url(url)
    try:
        version = client.pinned(
            url if client.names_model(url) else f"{url}/v1/models/{AUDIO_NAME}", timeout
        )
    except rest.NotServed:
        raise InputError(
            f"there is no model for recordings at {url}; export one with 'sfd export --audio', or "
            "give --freq for a tone"
        ) from None
    most_samples = client.described(version, timeout).get("most_samples")
    if not isinstance(most_samples, int):
        raise InputError(
            f"{version} takes no recording; name a model from 'sfd export --audio', or give --freq"
        )
    return version, most_samples


def served_findings(url: str, take: Take, site: Site, timeout: float) -> tuple[Findings, str]:
    """Return what a server finds in a take in a free field, and the URL of the model's version."""
    timeout = client.checked_timeout(timeout)
    version, most_samples = _connect(url, timeout)
    channels = len(site.microphones)
    if take.length * channels > most_samples:
        raise InputError(
            f"{version} takes up to {most_samples / channels / take.rate:.4g} s of {channels} "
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
    outputs = client.predict(version, "findings", inputs, timeout)
    try:
        is_valid = bool(outputs["valid"][0])
        findings = Findings(*(np.array(outputs[name][0], float) for name in Findings._fields))
        findings.positions.reshape(MOST_SOURCES, 3)
    except (LookupError, TypeError, ValueError):
        raise client.foreign(version) from None
    if not is_valid:
        raise InputError(f"{version} found no answer; check the recording, or drop --server")
    return findings, version
