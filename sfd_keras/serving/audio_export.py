"""Writing the networks for recordings as the next version of a SavedModel."""

import base64
import io
import json
from pathlib import Path

import numpy as np
import soundfile

from sfd_keras.acoustics.units import SPEED_OF_SOUND, direction
from sfd_keras.common import files
from sfd_keras.networks.audio.inference import load_audio
from sfd_keras.serving import layout
from sfd_keras.serving.audio_signatures import audio_endpoints
from sfd_keras.serving.export import write_version, write_warm_up
from sfd_keras.serving.rows import Endpoint
from sfd_keras.simulation.audio.chance import RATE
from sfd_keras.simulation.audio.speech import speech
from sfd_keras.store.audio_models import AudioModel
from sfd_keras.store.card import AUDIO_NAME

#: The example is a second of one voice from this azimuth, at a ring of four with this radius in m.
_AZIMUTH_DEG, _RADIUS = 60.0, 0.04


def _example() -> tuple[np.ndarray, np.ndarray]:
    """Return the example's (N, M) samples and (M, 3) microphones."""
    rng = np.random.default_rng(0)
    microphones = _RADIUS * direction(np.arange(4) * np.pi / 2, np.zeros(4))
    leads = microphones @ direction(np.radians(_AZIMUTH_DEG), np.array(0.0)) / SPEED_OF_SOUND
    hertz = np.fft.rfftfreq(RATE, 1 / RATE)[:, None]
    spectra = np.fft.rfft(speech(rng, RATE, RATE))[:, None] * np.exp(2j * np.pi * hertz * leads)
    samples = np.fft.irfft(spectra, axis=0)
    samples = 0.5 * samples / np.abs(samples).max() + rng.normal(0, 1e-3, samples.shape)
    return samples.astype(np.float32), microphones.round(6)


def _write_extras(folder: Path, endpoints: dict[str, Endpoint]) -> None:
    """Write an example request with a WAV file, and requests that warm the server up."""
    samples, microphones = _example()
    wav = io.BytesIO()
    soundfile.write(wav, samples, RATE, "PCM_16", format="WAV")
    row = {
        "wav": {"b64": base64.b64encode(wav.getvalue()).decode()},
        "microphones": microphones.tolist(),
    }
    request = {"signature_name": "wav", "instances": [row]}
    files.write_text(folder / layout.EXAMPLE_REQUEST, json.dumps(request))

    # Every signature is warmed up with the same take.
    rows = {
        "audio": samples,
        "wav": wav.getvalue(),
        "samples": samples.tobytes(),
        "sample_rate": np.float32(RATE),
        "speed_of_sound": np.float32(SPEED_OF_SOUND),
        "microphones": microphones.astype(np.float32),
        "query": np.float32(0),
    }

    def batch_of(value: object) -> np.ndarray:
        return np.array([value], object if isinstance(value, bytes) else np.float32)

    calls = [
        (signature, {spec.name: batch_of(rows[spec.name]) for spec in inputs})
        for signature, (_, inputs) in endpoints.items()
    ]
    write_warm_up(folder, AUDIO_NAME, calls)


def export_audio(model: AudioModel, folder: Path) -> Path:
    """Write ``folder``/sfd_audio/version and list it in the configuration. Return that path."""

    def write_extras(extras: Path, endpoints: dict[str, Endpoint]) -> None:
        model.card.write(extras)
        _write_extras(extras, endpoints)

    return write_version(
        folder, AUDIO_NAME, lambda: audio_endpoints(load_audio(model.folder)), write_extras
    )
