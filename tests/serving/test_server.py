"""The client and ``sfd serve``: against a stand-in, and the real server wherever it is on PATH."""

import contextlib
import os
import shlex
import shutil
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

import sfd_keras as sfd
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


@pytest.fixture(scope="module", params=["stand-in", "real"])
def server(request, exported, tmp_path_factory):
    environment = dict(os.environ)
    if request.param == "stand-in":
        folder = tmp_path_factory.mktemp("bin")
        program(
            folder,
            BINARY,
            f'exec {shlex.join([sys.executable, str(ROOT / "tests/stand_in.py")])} "$@"',
        )
        environment["PATH"] = f"{folder}{os.pathsep}{environment['PATH']}"
    elif not shutil.which(BINARY):
        pytest.skip(f"{BINARY} is not on PATH")
    options = ports()
    command = [*SFD, "serve", str(exported), *options]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline().startswith("Serving")
            yield SimpleNamespace(
                url=f"http://127.0.0.1:{options[1]}", curl=process.stdout.readline()
            )
        finally:
            process.terminate()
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
        served = sfd.decompose(measurement, server=server.url)
        assert (served.method, served.model.split("/")[-3]) == ("gridless", "sfd_gridless_2src")
        assert miss(served.positions, sfd.decompose(measurement).positions) < 1e-4


def test_a_label_is_followed_to_its_version(server, request):
    if "real" in request.node.name:
        pytest.skip("the export's configuration gives no label")
    url = f"{server.url}/v1/models/sfd_500hz_2src"
    served = sfd.decompose(HEARD, SPHERE, 500, 2, server=f"{url}/labels/stable")
    assert served.model == f"{url}/versions/1"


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


@pytest.mark.parametrize(
    ("path", "change", "words"),
    [
        ("", {"microphones": SPHERE * 1.2}, "another array"),
        ("", {"speed_of_sound": 1480}, "500 Hz at 343 m/s"),
        ("", {"region": [(0, 1)] * 3}, "ball of radius 0.8"),
        ("", {"frequency": 600, "method": "hybrid"}, "sfd export --freq 600"),
        ("", {"frequency": 900}, "150 to 800 Hz"),
        ("/v1/models/sfd_500hz_2src", {"frequency": 600}, "is for 500 Hz"),
        ("/v1/models/sfd_500hz_1src", {}, "finds 1 source"),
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
    assert_refused(cli("serve", exported, *options), "125", "no image")
    seen = (tmp_path / "seen").read_text().splitlines()
    published = [seen[index + 1] for index, word in enumerate(seen) if word == "-p"]
    assert published == [f"127.0.0.1:{options[1]}:8501", f"127.0.0.1:{options[3]}:8500"]
    assert f"{exported}:/models:ro" in seen
    assert "--max_num_load_retries=0" in seen
    assert not any("batching" in word for word in seen)
