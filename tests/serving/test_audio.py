"""The export for recordings: in the C++ session, and behind ``sfd serve``."""

import io
import os
import shlex
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import cpp_session
import sfd_keras as sfd
from recordings import CUBE, RATE, RING, at, babble, free_field, hiss, in_room
from sfd_keras.cues.analysis import analyse
from sfd_keras.cues.framing import Take
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.site import Site
from sfd_keras.graph.runtime import tf
from sfd_keras.pipeline.recordings.running import networks_of
from sfd_keras.serving.export import WARM_UP_FILE
from sfd_keras.serving.launch import BINARY
from sfd_keras.serving.layout import MAX_AUDIO_SAMPLES
from sfd_keras.simulation.sounds import clap
from sfd_keras.store.audio_models import find_audio
from support import ROOT, SFD, assert_refused, ball, free_port, run_python, strict_json


def scaled(samples):
    return np.float32(0.9 * samples / np.abs(samples).max())


def as_wav(samples, container="WAV"):
    file = io.BytesIO()
    soundfile.write(file, samples, RATE, "PCM_16", format=container)
    return file.getvalue()


def by_library(samples, microphones, **options):
    measurement = sfd.Measurement.from_signals(samples, microphones, RATE)
    return sfd.decompose(measurement, method="network", models="shipped", **options)


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    (path,) = sfd.export(tmp_path_factory.mktemp("audio") / "served", audio=True, models="shipped")
    return path


@pytest.fixture(scope="module")
def takes():
    """Samples with their microphones, by name."""
    wide = np.random.default_rng(2).uniform(-1, 1, (8, 3)) * [3, 3, 1]
    knock = np.roll(clap(np.random.default_rng(0), RATE, RATE), 2000)
    shifted = CUBE + np.array([10, 20, 1])
    return {
        "ring": (scaled(in_room(at([20, 130, 250]), RING, babble(3, 4)).sum(axis=0)), RING),
        "cube": (scaled(hiss(free_field(at([75]), CUBE, babble(1, 1))[0])), shifted),
        "sphere of 40": (
            scaled(hiss(free_field([[0.3, 0.1, -0.2]], ball(40, 1), babble(1, 1))[0])),
            ball(40, 1),
        ),
        "spread": (scaled(hiss(free_field([[1, -0.5, 0.2]], wide, [knock])[0])), wide),
    }


@pytest.fixture(scope="module")
def answers(version, takes):
    """Every request's outputs by name, from one session."""

    def of_samples(rows, microphones, rate=RATE):
        inputs = {"audio": rows, "sample_rate": [rate] * len(rows), "microphones": microphones}
        return "serving_default", inputs

    calls = {name: of_samples([samples], [mics]) for name, (samples, mics) in takes.items()}
    samples = takes["ring"][0]
    rows = [samples, 0 * samples, np.where(samples > 0.8, np.nan, samples), samples, samples]
    calls["mixed"] = of_samples(rows, [RING, RING, RING, 0 * RING, np.nan * RING])
    calls["other array"] = of_samples([samples], [CUBE])
    calls["no rate"] = of_samples([samples], [RING], 0)
    calls["too short"] = of_samples([samples[:3]], [RING])
    whole = as_wav(samples)
    files = [whole, as_wav(samples, "WAVEX"), whole[:9000], b"junk", as_wav(samples[:, :4])]
    calls["wav"] = "wav", {"wav": files, "microphones": [RING] * len(files)}
    outputs = [each for each, _ in cpp_session.run(version, list(calls.values()))]
    return dict(zip(calls, outputs, strict=True))


@pytest.mark.parametrize("name", ["ring", "cube", "sphere of 40", "spread"])
def test_the_session_agrees_with_the_library(answers, takes, name):
    served, own = answers[name], by_library(*takes[name])
    shapes = {key: served[key].shape for key in ("positions", "azimuth_deg", "presence", "valid")}
    assert list(shapes.values()) == [(1, 6, 3), (1, 6), (1, 6), (1,)]
    is_listed = served["presence"][0] > 0.5
    assert is_listed.sum() == len(own.positions) == (3 if name == "ring" else 1)
    order = np.argsort(served["azimuth_deg"][0, is_listed])
    own_order = np.argsort(own.azimuth_deg)
    for key, values in (("azimuth_deg", own.azimuth_deg), ("elevation_deg", own.elevation_deg)):
        np.testing.assert_allclose(served[key][0, order], values[own_order], atol=0.5)

    # A result leaves out the quiet ends, and fits its levels. The masks' own are the export's.
    samples, microphones = takes[name]
    centre = microphones.mean(axis=0)
    site = Site.free(NUMPY, microphones - centre, 343.0)
    found = analyse(Take.of(NUMPY, samples, RATE), site, networks_of(find_audio("shipped")))
    levels_db = found.level_db[is_listed]
    np.testing.assert_allclose(served["level_db"][0, is_listed], levels_db, atol=0.5)
    positions = centre + found.positions[is_listed]
    np.testing.assert_allclose(served["positions"][0, is_listed], positions, atol=0.05)


def test_a_bad_row_is_not_valid_and_disturbs_no_other(answers):
    mixed = answers["mixed"]
    assert mixed["valid"].tolist() == [True, True, False, False, False]
    np.testing.assert_array_equal(mixed["positions"][0], answers["ring"]["positions"][0])
    assert mixed["presence"][1].max() < 0.5
    assert not mixed["positions"][2:].any()
    for name in ("other array", "no rate", "too short"):
        assert answers[name]["valid"].tolist() == [False]


def test_a_wav_file_gives_the_answer_of_its_samples(answers):
    wav = answers["wav"]
    assert wav["valid"].tolist() == [True, True, False, False, False]
    for row in range(2):
        found, expected = wav["azimuth_deg"][row, :3], answers["ring"]["azimuth_deg"][0, :3]
        np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=0.5)


@pytest.fixture(scope="module")
def loaded(version):
    return tf.saved_model.load(str(version))


@pytest.mark.parametrize(
    ("audio", "rates", "microphones", "words"),
    [
        ((1, MAX_AUDIO_SAMPLES // 6 + 1, 6), 1, (1, 6, 3), "send it in parts"),
        ((65, 100, 6), 65, (65, 6, 3), "64 takes"),
        ((2, 100, 6), 1, (2, 6, 3), "one row for each take"),
    ],
)
def test_a_request_that_is_too_long_or_misshapen_is_refused(
    loaded, audio, rates, microphones, words
):
    inputs = {"audio": audio, "sample_rate": (rates,), "microphones": microphones}
    with pytest.raises(tf.errors.InvalidArgumentError, match=words):
        loaded.signatures["serving_default"](
            **{key: tf.ones(shape) for key, shape in inputs.items()}
        )


def test_the_warm_up_requests_are_valid(version, loaded):
    from tensorflow_serving.apis.prediction_log_pb2 import PredictionLog

    for record in tf.data.TFRecordDataset(str(version / "assets.extra" / WARM_UP_FILE)):
        request = PredictionLog.FromString(record.numpy()).predict_log.request
        inputs = {key: tf.constant(tf.make_ndarray(each)) for key, each in request.inputs.items()}
        outputs = loaded.signatures[request.model_spec.signature_name](**inputs)
        assert outputs.get("valid", outputs.get("format_version")).numpy().tolist() == [1]


@pytest.fixture(scope="module", params=["stand-in", "real"])
def server(request, version, tmp_path_factory):
    environment = dict(os.environ)
    if request.param == "stand-in":
        binary = tmp_path_factory.mktemp("bin") / BINARY
        stand_in = shlex.join([sys.executable, str(ROOT / "tests/stand_in.py")])
        binary.write_text(f'#!/bin/sh\nexec {stand_in} "$@"\n')
        binary.chmod(0o755)
        environment["PATH"] = f"{binary.parent}{os.pathsep}{os.environ['PATH']}"
    elif not shutil.which(BINARY):
        pytest.skip(f"{BINARY} is not on PATH")
    port = str(free_port())
    command = [
        *SFD,
        "serve",
        str(version.parents[1]),
        "--port",
        port,
        "--grpc-port",
        str(free_port()),
    ]
    command += ["--", "--rest_api_timeout_in_ms=300000"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline().startswith("Serving sfd_audio")
            yield SimpleNamespace(url=f"http://127.0.0.1:{port}", curl=process.stdout.readline())
        finally:
            process.terminate()


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_printed_curl_line_finds_the_examples_voice(server):
    answer = subprocess.check_output([*shlex.split(server.curl), "-s", "--noproxy", "*"])
    (found,) = strict_json(answer)["predictions"]
    assert (found["valid"], sum(each > 0.5 for each in found["presence"])) == (True, 1)
    assert found["azimuth_deg"][0] == pytest.approx(60, abs=2)


def test_a_recording_goes_to_the_server_and_needs_no_tensorflow(server, takes):
    samples, microphones = takes["ring"]
    soundfile.write("take.wav", samples, RATE, "FLOAT")
    np.savetxt("mics.csv", microphones, delimiter=",")
    command = f"decompose take.wav --mics mics.csv --server {server.url} --timeout 300 --json"
    printed = run_python(
        "import sys; from sfd_keras.cli.main import main\n"
        f"main({command.split()}); assert 'tensorflow' not in sys.modules"
    )
    served, own = strict_json(printed), by_library(samples, microphones)
    assert (served["method"], served["model"][-21:]) == ("network", "/sfd_audio/versions/1")
    for key, values in (("azimuth_deg", own.azimuth_deg), ("level_db", own.levels_db)):
        assert [each[key] for each in served["sources"]] == pytest.approx(values, abs=0.5)


def test_what_the_server_cannot_do_is_refused(cli, server, takes):
    samples, microphones = takes["ring"]
    soundfile.write("take.wav", samples, RATE, "FLOAT")
    np.savetxt("mics.csv", microphones, delimiter=",")
    command = ["decompose", "take.wav", "--mics", "mics.csv", "--server"]
    assert_refused(cli(*command, server.url, "--wall", "z=-1"), "free field", "drop")
    assert_refused(cli(*command, server.url, "--method", "broadband"), "drop --method")
    assert_refused(cli(*command, f"{server.url}/v1/models/other"), "sfd export --audio")
    assert_refused(cli("export", "out", "--audio", "--sources", 2), "no other option")
