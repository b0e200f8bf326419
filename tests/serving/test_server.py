"""The client and ``sfd serve``: against a stand-in, and the real server wherever it is on PATH."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras.serving import rest
from sfd_keras.serving.launch import BINARY
from support import (
    PLACES,
    ROOT,
    SFD,
    SPHERE,
    assert_refused,
    free_port,
    gaussian,
    green,
    miss,
    noisy,
    pressure,
    run_python,
    strict_json,
)

pytestmark = pytest.mark.xdist_group("export")
HEARD = noisy(pressure(), 30)


def program(folder, name, script):
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)


def ports():
    return ["--port", str(free_port()), "--grpc-port", str(free_port())]


def environment_for(kind, folder):
    if kind == "real":
        if not shutil.which(BINARY):
            pytest.skip(f"{BINARY} is not on PATH")
        return dict(os.environ)
    program(
        folder, BINARY, f'exec {shlex.join([sys.executable, str(ROOT / "tests/stand_in.py")])} "$@"'
    )
    return {**os.environ, "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}


@pytest.fixture(scope="module", params=["stand-in", "real"])
def server(request, exported, tmp_path_factory):
    """The one-source model has versions 1 and 2 loaded, and a label on 1. SIGHUP ends it.

    One path is in single quotes, and one version's name begins with zeros.
    """
    folder = tmp_path_factory.mktemp("served")
    environment, out = (
        environment_for(request.param, folder),
        shutil.copytree(exported, folder / "a b"),
    )
    shutil.copytree(out / "sfd_500hz_1src/1", out / "sfd_500hz_1src/2")
    name, config = 'name: "sfd_500hz_1src"', out / "models.config"
    policy = "model_version_policy { specific { versions: 1 versions: 2 } }"
    text = config.read_text().replace(
        name, f'{name} {policy} version_labels {{ key: "stable" value: 1 }}'
    )
    config.write_text(text.replace('"/models/sfd_500hz_2src"', "'/models/sfd_500hz_2src'"))
    (out / "sfd_100-900hz_2src/1").rename(out / "sfd_100-900hz_2src/00000001")
    options = ports()
    command = [*SFD, "serve", str(out), *options]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline().startswith("Serving")
            url = f"http://127.0.0.1:{options[1]}"
            yield SimpleNamespace(url=url, curl=process.stdout.readline(), folder=out)
        finally:
            process.send_signal(signal.SIGHUP)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", int(options[1])))


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_printed_curl_line_works(server):
    answer = subprocess.check_output([*shlex.split(server.curl), "-s", "--noproxy", "*"])
    assert strict_json(answer)["predictions"][0]["explained"] > 0.98


@pytest.mark.parametrize("method", ["hybrid", "network"])
def test_a_large_batch_is_split_and_matches_the_library(server, method):
    scenes = noisy(np.tile(pressure(), (300, 1)), 30) * 1e-40
    own, served = (
        sfd.decompose(scenes, SPHERE, 500, 2, method=method, server=s) for s in (None, server.url)
    )
    np.testing.assert_allclose(served.positions, own.positions, atol=1e-4)
    assert served.model.endswith("/sfd_500hz_2src/versions/1")


def test_the_search_serves_other_frequencies_and_snapshots(server):
    observed = noisy(gaussian((30, 2)) @ green(PLACES, hertz=640), 20)
    for given in (observed[:1], observed):
        measurement = sfd.Measurement.from_snapshots(given, SPHERE, 640)
        served = sfd.decompose(measurement, method="gridless", server=server.url)
        assert (served.method, served.model.split("/")[-3]) == ("gridless", "sfd_gridless_2src")
        assert miss(served.positions, sfd.decompose(measurement).positions) < 1e-4


def test_a_label_is_followed_to_its_version(server):
    url = f"{server.url}/v1/models/sfd_500hz_1src"

    def answered(path):
        return sfd.decompose(HEARD, SPHERE, 500, 1, server=url + path).model

    assert (answered("/labels/stable"), answered("")) == (f"{url}/versions/1", f"{url}/versions/2")
    with pytest.raises(sfd.InputError, match="no label stabel"):
        answered("/labels/stabel")
    with pytest.raises(sfd.InputError, match=r"not serve version 7.*1, 2"):
        answered("/versions/7")


def test_a_label_that_is_moved_is_followed_and_one_left_behind_is_explained(server):
    config, url = server.folder / "models.config", f"{server.url}/v1/models/sfd_500hz_1src"
    before = config.read_text()

    def comes_to(text, expected):
        """The real server reads its list every 30 s."""
        config.write_text(text)
        for _ in range(400):
            try:
                said = str(rest.meant_version(f"{url}/labels/stable", 5))
            except sfd.InputError as error:
                said = str(error)
            if re.search(expected, said):
                return True
            time.sleep(0.2)
        return False

    assert comes_to(before.replace("value: 1", "value: 2"), "^2$")
    assert comes_to(before.replace("versions: 1 ", ""), "unloaded.*model_version_policy")
    assert comes_to(before, "^1$")


def test_a_band_model_serves_any_frequency_in_its_band(server):
    observed = noisy(pressure(hertz=612), 30)
    own, served = (
        sfd.decompose(observed, SPHERE, 612, 2, method="network", server=s)
        for s in (None, server.url)
    )
    assert "/sfd_100-900hz_2src/" in served.model
    np.testing.assert_allclose(served.positions, own.positions, atol=1e-4)
    rows = {
        "pressure": [np.c_[observed.real, observed.imag].tolist()] * 3,
        "frequency": [612, 950, 612],
    }
    answer = rest.exchange(f"{served.model}:predict", 60, {"inputs": rows})["outputs"]
    assert answer["valid"] == [True, False, True]
    assert miss(answer["positions"][2], PLACES) < 0.005


@pytest.mark.parametrize(
    "points", [np.zeros((1, 4, 1)), np.zeros((2, 4, 3))], ids=["width", "rows"]
)
def test_points_of_another_shape_are_refused(server, points):
    inputs = {"pressure": [np.c_[HEARD.real, HEARD.imag].tolist()], "points": points.tolist()}
    with pytest.raises(rest.Refused):
        rest.exchange(
            f"{server.url}/v1/models/sfd_500hz_2src:predict",
            60,
            {"signature_name": "field", "inputs": inputs},
        )


def test_a_call_starts_again_when_its_version_is_unloaded(server, monkeypatch, request):
    if "real" in request.node.name:
        pytest.skip("the real server finds a new version at a time of its own")
    model, exchange = server.folder / "sfd_gridless_2src", rest.exchange

    def rolling_out(url, timeout, body=None):
        if body and body["signature_name"] != "describe" and not (model / "2").exists():
            shutil.copytree(model / "1", model / "2")
        return exchange(url, timeout, body)

    monkeypatch.setattr(rest, "exchange", rolling_out)
    result = sfd.decompose(HEARD, SPHERE, 500, 2, method="gridless", server=server.url)
    assert result.model.endswith("/versions/2")
    assert any("started again" in each for each in result.warnings)
    assert miss(result.positions, PLACES) < 0.005


def test_a_typo_in_the_list_of_models_names_the_users_file(exported, cli, monkeypatch, tmp_path):
    program(tmp_path, BINARY, 'echo "Error: Invalid protobuf file: ${3#*=} $*"; exit 1')
    monkeypatch.setenv("PATH", str(tmp_path))
    assert_refused(cli("serve", exported, *ports()), str(exported / "models.config"))


def test_a_slow_start_shows_its_progress_and_keeps_its_log(exported, cli, monkeypatch, tmp_path):
    program(tmp_path, BINARY, "echo Successfully loaded servable version; /bin/sleep 1; exit 3")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("sfd_keras.serving.launch._SAY_SECONDS", 0.1)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    said = cli("serve", exported, *ports()).err
    assert "Loaded 1 of 5 models" in said
    assert "Successfully" in Path(said.split("Its log is ")[1].strip()).read_text()


def test_the_command_needs_no_tensorflow(server):
    np.savez("a.npz", pressure=HEARD, microphones=SPHERE, frequency=500.001)
    out = run_python(f"""
import sys
from sfd_keras.cli.main import main
main("decompose a.npz --json --server {server.url}".split())
assert "tensorflow" not in sys.modules
""")
    assert strict_json(out)["method"] == "hybrid"
    assert miss([source["position_m"] for source in strict_json(out)["sources"]], PLACES) < 0.005


@pytest.mark.parametrize(("sources", "method"), [(None, "network"), (3, "auto"), (3, "hybrid")])
def test_the_model_that_counts_is_used(server, sources, method):
    places = np.vstack([PLACES, [0.1, 0.5, 0.4]])
    heard = noisy(pressure(places, [1, 0.6j, -0.8]), 30)
    served = sfd.decompose(heard, SPHERE, 500, sources, method=method, server=server.url)
    assert "/sfd_100-900hz_auto/" in served.model
    assert served.method == method.replace("auto", "network")
    local = sfd.decompose(heard, SPHERE, 500, sources, method=served.method, directivity=0)
    assert miss(served.positions, local.positions) < 1e-4
    assert miss(served.positions, places) < 0.01


@pytest.mark.parametrize(
    ("path", "change", "words"),
    [
        ("", {"microphones": SPHERE * 1.2}, "another array"),
        ("", {"speed_of_sound": 150}, "500 Hz at 343 m/s"),
        ("", {"region": [(0, 1)] * 3}, "ball of radius 0.8"),
        ("", {"frequency": 950, "method": "hybrid"}, "sfd export --freq 950"),
        ("", {"frequency": 950}, "150 to 800 Hz"),
        ("/v1/models/sfd_500hz_2src", {"frequency": 600}, "is for 500 Hz"),
        ("/v1/models/sfd_500hz_1src", {}, "finds 1 source"),
        ("/v1/models/sfd_100-900hz_auto", {"sources": 5}, "finds up to 4 sources"),
    ],
)
def test_another_model_is_refused(server, path, change, words):
    given = {"microphones": SPHERE, "frequency": 500, "sources": 2, **change}
    with pytest.raises(sfd.InputError, match=words):
        sfd.decompose(HEARD, server=server.url + path, **given)


@contextlib.contextmanager
def answering(status, body):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as mock:
        threading.Thread(target=mock.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{mock.server_port}"
        mock.shutdown()


@pytest.mark.parametrize(
    ("status", "body", "words"),
    [
        (503, b'{"error": "the queue\\nis full"}', "503: the queue is full"),
        (
            200,
            b'{"model_version_status": [{"state": "END", "status": {"error_message": "bad op"}}]}',
            r"cannot load .*\(bad op\)",
        ),
        (504, b'{"error": "Timed out"}', "--rest_api_timeout_in_ms.*log, whose path sfd serve"),
        (200, b"<html>", "no JSON"),
        (200, b"{}", "no model status"),
        (
            200,
            b'{"model_version_status": [{"version": "1", "state": "LOADING"}]}',
            "no version ready",
        ),
        (200, b'{"model_version_status": [{"version": "1", "state": "AVAILABLE"}]}', "sfd export"),
    ],
)
def test_a_servers_fault_is_one_line(status, body, words):
    with answering(status, body) as url, pytest.raises(sfd.InputError, match=words):
        sfd.decompose(HEARD, SPHERE, 500, 2, server=url)


def test_a_silent_or_absent_server():
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{own.getsockname()[1]}"
        with pytest.raises(sfd.InputError, match="cannot reach"):
            sfd.decompose(HEARD, SPHERE, 500, 2, server=url)
        own.listen()
        with pytest.raises(sfd.InputError, match=r"within 0\.2 s"):
            sfd.decompose(HEARD, SPHERE, 500, 2, server=url, timeout=0.2)


def test_serve_says_how_to_get_a_server(exported, cli, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert_refused(cli("serve", exported, *ports()), BINARY, "Docker")
    assert_refused(cli("serve", "nowhere"), "sfd export")


def test_a_listed_model_that_is_gone_is_named_at_once(exported, cli, tmp_path):
    shutil.copytree(exported, "out", ignore=shutil.ignore_patterns("sfd_500hz_1src"))
    assert_refused(cli("serve", "out", *ports()), "models.config lists sfd_500hz_1src")


def test_docker_publishes_on_loopback_only(exported, cli, monkeypatch, tmp_path):
    program(
        tmp_path,
        "docker",
        '[ "$1" = info ] && exit; printf "%s\\n" "$@" > seen; echo no image; exit 125',
    )
    monkeypatch.setenv("PATH", str(tmp_path))
    options = ports()
    assert_refused(
        cli("serve", exported, *options, "--", "--tensorflow_intra_op_parallelism=2"),
        "125",
        "no image",
    )
    seen = (tmp_path / "seen").read_text().splitlines()
    published = [seen[index + 1] for index, word in enumerate(seen) if word == "-p"]
    assert published == [f"127.0.0.1:{options[1]}:8501", f"127.0.0.1:{options[3]}:8500"]
    assert f"{exported}:/models:ro" in seen
    assert "--max_num_load_retries=0" in seen
    assert seen[-1] == "--tensorflow_intra_op_parallelism=2"
    assert not any("batching" in word for word in seen)
