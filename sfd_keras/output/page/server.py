"""The live page, served to this computer alone."""

import contextlib
import json
import threading
from collections import deque
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from sfd_keras.output.page import document
from sfd_keras.output.views import COLOURS

_HOST = "127.0.0.1"
#: The timeline shows so many steps: a minute.
_STEPS = 600


@contextlib.contextmanager
def serving() -> Iterator[tuple[str, Callable[[dict[str, Any]], None]]]:
    """The page's address on a free port, and a function that takes each step of ``sfd.live``."""
    steps: deque[dict[str, Any]] = deque(maxlen=_STEPS)
    page = document.html({"title": "Listening", "live": True, "colours": COLOURS}).encode()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            # A page from elsewhere could otherwise read this one through a name that points here.
            if self.headers.get("Host", "").rsplit(":", 1)[0] not in (_HOST, "localhost"):
                return self.send_error(HTTPStatus.FORBIDDEN)
            if self.path not in ("/", "/steps"):
                return self.send_error(HTTPStatus.NOT_FOUND)
            body = page if self.path == "/" else json.dumps(list(steps)).encode()
            self.send_response(HTTPStatus.OK)
            self.send_header(
                "Content-Type", "text/html" if self.path == "/" else "application/json"
            )
            self.send_header("Cache-Control", "no-store")
            with contextlib.suppress(ConnectionError):
                self.end_headers()
                self.wfile.write(body)
            return None

        def log_message(self, *_: Any) -> None:
            """Requests are not worth a line."""

    with ThreadingHTTPServer((_HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{_HOST}:{server.server_port}/", steps.append
        finally:
            server.shutdown()
