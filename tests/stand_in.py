"""For tests only: TF Serving's documented REST API, on loopback, over a real export.

It takes the server's own flags, so that it can stand in for the binary on PATH.
"""

import argparse
import base64
import contextlib
import functools
import json
import re
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from google.protobuf import text_format
from tensorflow_serving.config.model_server_config_pb2 import ModelServerConfig

from quick_graphs import build_graphs_quickly
from sfd_keras.graph.runtime import tf

# It answers too few requests to repay optimising a graph. ``cpp_session`` runs the optimised ones.
build_graphs_quickly()

ROUTE = re.compile(r"/v1/models/([^/:]+)(?:/versions/(\d+)|/labels/(\w+))?(:predict|/metadata)?")
LARGEST_BATCH = 256
load = functools.cache(tf.saved_model.load)


def tensor_of(rows):
    if rows and isinstance(rows[0], dict):
        return tf.constant([base64.b64decode(row["b64"]) for row in rows])
    return tf.constant(rows, tf.float32)


def predict(folder, request):
    if ("instances" in request) == ("inputs" in request):
        raise ValueError("give either instances or inputs")
    function = load(str(folder)).signatures[request.get("signature_name", "serving_default")]
    given = request.get("inputs", request.get("instances"))
    if "instances" in request and isinstance(given[0], dict):
        given = {key: [row[key] for row in given] for key in given[0]}
    if not isinstance(given, dict):
        (name,) = function.structured_input_signature[1]
        given = {name: given}
    if max(map(len, given.values())) > LARGEST_BATCH:
        raise ValueError("Task size is larger than maximum input batch size")
    outputs = function(**{key: tensor_of(value) for key, value in given.items()})
    columns = {key: value.numpy().tolist() for key, value in outputs.items()}
    if "inputs" in request:
        return {"outputs": columns}
    rows = zip(*columns.values(), strict=True)
    return {"predictions": [dict(zip(columns, row, strict=True)) for row in rows]}


def version_folders(entry):
    """By their number, whatever zeros their names begin with."""
    return {int(path.name): path for path in Path(entry.base_path).glob("[0-9]*")}


def loaded_versions(entry):
    """Those that the policy names, or else the newest alone. The real server keeps no order."""
    policy, known = entry.model_version_policy, sorted(version_folders(entry), reverse=True)
    if policy.HasField("all"):
        return known
    return (
        sorted(policy.specific.versions, reverse=True) or known[: policy.latest.num_versions or 1]
    )


def read_models(path):
    config = text_format.Parse(path.read_text(), ModelServerConfig())
    return {entry.name: entry for entry in config.model_config_list.config}


class Handler(BaseHTTPRequestHandler):
    def answer(self, status, document):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        route, flags, began = ROUTE.fullmatch(self.path), self.server.flags, time.monotonic()
        if flags.model_config_file_poll_wait_seconds:  # as if the wait had just ended
            with contextlib.suppress(text_format.ParseError):
                self.server.models = read_models(flags.model_config_file)
        if not route or not (entry := self.server.models.get(route[1])):
            return self.answer(404, {"error": f"Servable not found for request: {self.path}"})
        loaded = loaded_versions(entry)
        version = int(route[2] or max(loaded))
        if route[3] and route[4]:  # the status ignores a label
            if route[3] not in entry.version_labels:
                return self.answer(
                    400, {"error": f"Unrecognized servable version label: {route[3]}"}
                )
            version = entry.version_labels[route[3]]
        if version not in loaded:
            return self.answer(404, {"error": f"Servable not found for request: {self.path}"})
        if not route[4]:
            listed = [version] if route[2] else loaded
            statuses = [{"version": str(each), "state": "AVAILABLE"} for each in listed]
            return self.answer(200, {"model_version_status": statuses})
        if route[4] == "/metadata":
            return self.answer(200, {"model_spec": {"name": route[1], "version": str(version)}})
        try:
            answer = predict(version_folders(entry)[version], json.loads(body))
        except (ValueError, KeyError, TypeError, tf.errors.OpError) as error:
            return self.answer(400, {"error": str(error)})
        if 1e3 * (time.monotonic() - began) > flags.rest_api_timeout_in_ms:
            return self.answer(504, {"error": "Timed out waiting for notification"})
        return self.answer(200, answer)

    do_POST = do_GET


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--rest_api_port", type=int)
    parser.add_argument("--model_config_file", type=Path)
    parser.add_argument("--allow_version_labels_for_unavailable_models", default="false")
    parser.add_argument("--model_config_file_poll_wait_seconds", type=int, default=0)
    parser.add_argument("--rest_api_timeout_in_ms", type=int, default=30_000)
    flags = parser.parse_known_args()[0]
    try:
        models = read_models(flags.model_config_file)
    except text_format.ParseError:
        raise SystemExit(
            f"Failed to start server. Invalid protobuf file: '{flags.model_config_file}'"
        ) from None
    labelled = any(entry.version_labels for entry in models.values())
    if labelled and flags.allow_version_labels_for_unavailable_models != "true":
        raise SystemExit("Failed to start server. Error: FAILED_PRECONDITION")
    server = ThreadingHTTPServer(("127.0.0.1", flags.rest_api_port), Handler)
    server.models, server.flags = models, flags
    server.serve_forever()
