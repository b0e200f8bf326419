"""The live page, served to this computer alone.

The server answers at two paths: "/" gives the page, and "/steps" gives the latest steps of
``sfd.live`` as JSON. A *step* is the report on 0.1 s of sound. The page polls for the steps.
"""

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

#: The server listens on the loopback address, which no other computer can reach.
_HOST = "127.0.0.1"
#: The number of steps that are kept. They make the minute that the timeline shows.
_STEPS_KEPT = 600
#: The interval in seconds at which the server checks whether it is to stop.
_SHUTDOWN_POLL_S = 0.1


@contextlib.contextmanager
def serving() -> Iterator[tuple[str, Callable[[dict[str, Any]], None]]]:
    """Serve the live page on a free port until the block ends.

    Yields:
        The page's address, and a function to call with each step of ``sfd.live``.
    """
    steps: deque[dict[str, Any]] = deque(maxlen=_STEPS_KEPT)
    page = document.html({"title": "Listening", "live": True, "colours": COLOURS}).encode()

    class Handler(BaseHTTPRequestHandler):
        """The handler answers one of the browser's requests."""

        def do_GET(self) -> None:
            """Send the page or the steps, and refuse anything else."""
            # Checking the host prevents DNS rebinding, by which another site could read this page.
            host = self.headers.get("Host", "").rsplit(":", 1)[0]
            if host not in (_HOST, "localhost"):
                self.send_error(HTTPStatus.FORBIDDEN)
            elif self.path == "/":
                self._send(page, "text/html")
            elif self.path == "/steps":
                self._send(json.dumps(list(steps)).encode(), "application/json")
            else:
                self.send_error(HTTPStatus.NOT_FOUND)

        def _send(self, body: bytes, content_type: str) -> None:
            """Send an answer that the browser must not keep."""
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", content_type)
            self.send_header("Cache-Control", "no-store")

            # The browser may have been closed meanwhile, which is no error.
            with contextlib.suppress(ConnectionError):
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """Print nothing, since a request is not worth a line in the terminal."""

    # Port 0 asks the system for a free one.
    with ThreadingHTTPServer((_HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(_SHUTDOWN_POLL_S,), daemon=True).start()
        try:
            yield f"http://{_HOST}:{server.server_port}/", steps.append
        finally:
            server.shutdown()
