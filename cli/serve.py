"""This module is the command ``sfd serve``, which runs TF Serving on an export."""

import signal
import sys
from pathlib import Path
from typing import Any, NoReturn

import click

from sfd_keras.cli import options, parsing
from sfd_keras.serving.layout import DEFAULT_FOLDER

#: The type of a TCP port's number.
_PORT = click.IntRange(1, 65535)
#: By a shell's convention, the exit status after a signal is this offset plus the signal's number.
_SIGNAL_STATUS_OFFSET = 128


class _ForwardingCommand(click.Command):
    """This is a command that gets all the words after ``--`` unparsed, as its keyword ``flags``."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse the words before ``--``, and return those of them that are left over."""
        end = args.index("--") if "--" in args else len(args)
        leftover = super().parse_args(ctx, args[:end])
        ctx.params["flags"] = args[end + 1 :]
        return leftover


def _exit_on_signal(number: int, _frame: Any) -> NoReturn:
    """Exit by an exception, so that the server is stopped on the way out."""
    sys.exit(_SIGNAL_STATUS_OFFSET + number)


@click.command("serve", cls=_ForwardingCommand)
@click.argument("out", type=parsing.PATH, default=DEFAULT_FOLDER)
@click.option("--port", type=_PORT, default=8501, metavar="N", help="The port for REST requests.")
@click.option(
    "--grpc-port", type=_PORT, default=8500, metavar="N", help="The port for gRPC requests."
)
@click.option(
    "--timeout",
    type=click.FloatRange(0),
    default=300.0,
    metavar="S",
    help="Seconds to wait for the server to load its models.",
)
def command(out: Path, port: int, grpc_port: int, timeout: float, flags: list[str]) -> None:
    """Start TF Serving on an export, until Ctrl-C.

    OUT is the export's folder, which is saved_models/export by default. The server is
    tensorflow_model_server if that is on PATH, and otherwise its Docker image. Whatever follows --
    is passed on to it.
    """
    from sfd_keras.serving.launch import running_server

    # These signals would end this process and leave the server running. Windows has no SIGHUP.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), _exit_on_signal)

    with running_server(out, port, grpc_port, timeout, flags, options.say) as server:
        if server.is_public:
            options.say(
                "warning: tensorflow_model_server listens on every interface and has no "
                "authentication; keep its ports behind a firewall"
            )
        click.echo(f"Serving {', '.join(server.names)} at {server.url}. Try:\n{server.curl_line}")
        options.say(f"Its log is {server.log}")
        server.wait()
