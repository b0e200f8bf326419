"""``sfd serve``."""

import signal
import sys
from pathlib import Path

import click

from sfd_keras.cli import options
from sfd_keras.serving.layout import DEFAULT_FOLDER

_PORT = click.IntRange(1, 65535)


@click.command("serve")
@click.argument("out", type=options.PATH, default=DEFAULT_FOLDER)
@click.option("--port", type=_PORT, default=8501, metavar="N", help="For REST.")
@click.option("--grpc-port", type=_PORT, default=8500, metavar="N")
@click.option("--timeout", type=click.FloatRange(0), default=300.0, metavar="S", help="To start.")
def command(out: Path, port: int, grpc_port: int, timeout: float) -> None:
    """Start TF Serving on an export, until Ctrl-C.

    It runs tensorflow_model_server if that is on PATH, and otherwise its Docker image.
    """
    from sfd_keras.serving.launch import running_server

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the server is stopped too
    with running_server(out, port, grpc_port, timeout) as server:
        if server.is_public:
            options.say(
                "warning: tensorflow_model_server listens on every interface and has no "
                "authentication; keep its ports behind a firewall"
            )
        click.echo(f"Serving {', '.join(server.names)} at {server.url}. Try:\n{server.curl_line}")
        server.wait()
