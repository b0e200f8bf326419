"""For tests only: TF Serving's documented REST API, on loopback, over a real export.

It takes the server's own flags, so that it can stand in for the binary on PATH.
"""

import argparse
import functools
import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from google.protobuf import text_format
from tensorflow_serving.config.model_server_config_pb2 import ModelServerConfig

from sfd_keras.graph.runtime import tf

ROUTE = re.compile(r"/v1/models/([^/:]+)(?:/versions/(\d+)|/labels/stable)?(:predict)?")
LARGEST_BATCH = 256
load = functools.cache(tf.saved_model.load)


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
    outputs = function(**{key: tf.constant(value, tf.float32) for key, value in given.items()})
    columns = {key: value.numpy().tolist() for key, value in outputs.items()}
    if "inputs" in request:
        return {"outputs": columns}
    rows = zip(*columns.values(), strict=True)
    return {"predictions": [dict(zip(columns, row, strict=True)) for row in rows]}


class Handler(BaseHTTPRequestHandler):
    def answer(self, status, document):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        route = ROUTE.fullmatch(self.path)
        base = self.server.models.get(route[1]) if route else None
        version = base and max(int(path.name) for path in base.glob("[0-9]*"))
        if not base or route[2] not in (None, str(version)):
            return self.answer(404, {"error": f"Servable not found for request: {self.path}"})
        if not route[3]:
            status = {"version": str(version), "state": "AVAILABLE"}
            return self.answer(200, {"model_version_status": [status]})
        try:
            return self.answer(200, predict(base / str(version), json.loads(body)))
        except (ValueError, KeyError, TypeError, tf.errors.OpError) as error:
            return self.answer(400, {"error": str(error)})

    do_POST = do_GET


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--rest_api_port", type=int)
    parser.add_argument("--model_config_file", type=Path)
    flags = parser.parse_known_args()[0]
    config = text_format.Parse(flags.model_config_file.read_text(), ModelServerConfig())
    server = ThreadingHTTPServer(("127.0.0.1", flags.rest_api_port), Handler)
    server.models = {entry.name: Path(entry.base_path) for entry in config.model_config_list.config}
    server.serve_forever()
