"""The graph's WAV reader, against libsndfile's files."""

import io

import numpy as np
import pytest
import soundfile

from sfd_keras.graph.runtime import tf
from sfd_keras.graph.wav import decode_wav

SAMPLES = np.random.default_rng(0).integers(-(2**15), 2**15, (101, 3), np.int16)


def written(container="WAV", subtype="PCM_16"):
    file = io.BytesIO()
    soundfile.write(file, SAMPLES, 44_100, subtype, format=container)
    return file.getvalue()


PLAIN = written()
DATA = PLAIN.index(b"data")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        written("WAVEX"),
        PLAIN[:DATA] + b"LIST\x05\0\0\0data!\0" + PLAIN[DATA:] + b"id3 \0\0\0\0",
        PLAIN[: DATA + 4] + b"\xff" * 4 + PLAIN[DATA + 8 :],
    ],
    ids=["plain", "extensible", "further chunks", "streamed"],
)
def test_the_samples_are_read(content):
    wav = decode_wav(tf.constant(content))
    assert (bool(wav.is_valid), float(wav.rate)) == (True, 44_100)
    np.testing.assert_array_equal(wav.samples * 2**15, SAMPLES)


@pytest.mark.parametrize(
    "content",
    [b"", b"RIFF", PLAIN[:30], PLAIN[:-1], PLAIN[:DATA], written("FLAC")]
    + [
        written(container, subtype)
        for container in ("WAV", "WAVEX")
        for subtype in ("FLOAT", "PCM_24")
    ],
    ids=range(10),
)
def test_a_damaged_or_other_file_is_not_valid(content):
    wav = decode_wav(tf.constant(content))
    assert not wav.is_valid
    assert not len(wav.samples)
