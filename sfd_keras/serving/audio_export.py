"""Writing the networks for recordings as the next version of a SavedModel.

In shapes, N counts samples and M microphones.
"""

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

#: The azimuth of the voice in the example request, in degrees.
_EXAMPLE_AZIMUTH_DEG = 60.0
#: The radius of the example's ring of four microphones, in m.
_EXAMPLE_RADIUS_M = 0.04
#: The number of decimals to which the example's positions in m are rounded.
_EXAMPLE_DECIMALS = 6
#: The peak of the example's voice, as a share of the full scale.
_EXAMPLE_PEAK = 0.5
#: The standard deviation of the example's white noise, as a share of the full scale.
_EXAMPLE_NOISE_STD = 1e-3


def _example_recording() -> tuple[np.ndarray, np.ndarray]:
    """Return one second of a distant voice, (N, M), and the microphones' positions, (M, 3)."""
    rng = np.random.default_rng(0)
    ring_azimuths = np.arange(4) * np.pi / 2
    microphones = _EXAMPLE_RADIUS_M * direction(ring_azimuths, np.zeros(4))

    # The lead is the time by which the plane wave reaches a microphone before the ring's centre.
    towards_voice = direction(np.radians(_EXAMPLE_AZIMUTH_DEG), np.array(0.0))
    lead_seconds = microphones @ towards_voice / SPEED_OF_SOUND

    # The leads are fractions of a sample, so they are applied as phases.
    hertz = np.fft.rfftfreq(RATE, 1 / RATE)[:, None]
    voice_spectrum = np.fft.rfft(speech(rng, RATE, RATE))[:, None]
    spectra = voice_spectrum * np.exp(2j * np.pi * hertz * lead_seconds)
    voice = np.fft.irfft(spectra, axis=0)

    noise = rng.normal(0, _EXAMPLE_NOISE_STD, voice.shape)
    samples = _EXAMPLE_PEAK * voice / np.abs(voice).max() + noise
    return samples.astype(np.float32), microphones.round(_EXAMPLE_DECIMALS)


def _batch_of_one(value: object) -> np.ndarray:
    """Return bytes or numbers as an input with one row."""
    dtype = object if isinstance(value, bytes) else np.float32
    return np.array([value], dtype)


def _write_requests(folder: Path, endpoints: dict[str, Endpoint]) -> None:
    """Write an example request with a WAV file, and requests that warm the server up."""
    samples, microphones = _example_recording()
    wav = io.BytesIO()
    soundfile.write(wav, samples, RATE, "PCM_16", format="WAV")
    row = {
        "wav": {"b64": base64.b64encode(wav.getvalue()).decode()},
        "microphones": microphones.tolist(),
    }
    request = {"signature_name": "wav", "instances": [row]}
    files.write_text(folder / layout.EXAMPLE_REQUEST, json.dumps(request))

    # Every signature is warmed up with the same recording.
    examples = {
        "audio": samples,
        "wav": wav.getvalue(),
        "samples": samples.tobytes(),
        "sample_rate": np.float32(RATE),
        "speed_of_sound": np.float32(SPEED_OF_SOUND),
        "microphones": microphones.astype(np.float32),
        "query": np.float32(0),
    }
    calls = []
    for signature, endpoint in endpoints.items():
        inputs = {spec.name: _batch_of_one(examples[spec.name]) for spec in endpoint.inputs}
        calls.append((signature, inputs))
    write_warm_up(folder, AUDIO_NAME, calls)


def export_audio(model: AudioModel, folder: Path) -> Path:
    """Export the networks for recordings, and return the path of the new version.

    Args:
        model: The stored networks.
        folder: The export folder. The version is written under its ``sfd_audio``, and the model is
            listed in its configuration.
    """

    def build() -> dict[str, Endpoint]:
        return audio_endpoints(load_audio(model.folder))

    def write_extras(extras: Path, endpoints: dict[str, Endpoint]) -> None:
        model.card.write(extras)
        _write_requests(extras, endpoints)

    return write_version(folder, AUDIO_NAME, build, write_extras)
