"""``sfd serve``."""

import signal
import sys
from pathlib import Path

import click

from sfd_keras.cli import options
from sfd_keras.serving.layout import DEFAULT_FOLDER

_PORT = click.IntRange(1, 65535)


class _PassingOn(click.Command):
    """What follows -- is not ours to parse."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        rest = super().parse_args(ctx, args[:end])
        ctx.params["flags"] = args[end + 1 :]
        return rest


@click.command("serve", cls=_PassingOn)
@click.argument("out", type=options.PATH, default=DEFAULT_FOLDER)
@click.option("--port", type=_PORT, default=8501, metavar="N", help="For REST.")
@click.option("--grpc-port", type=_PORT, default=8500, metavar="N")
@click.option("--timeout", type=click.FloatRange(0), default=300.0, metavar="S", help="To start.")
def command(out: Path, port: int, grpc_port: int, timeout: float, flags: list[str]) -> None:
    """Start TF Serving on an export, until Ctrl-C.

    It runs tensorflow_model_server if that is on PATH, and otherwise its Docker image. Whatever
    follows -- is passed on to it.
    """
    from sfd_keras.serving.launch import running_server

    for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):  # so that the server is stopped too
        signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    with running_server(out, port, grpc_port, timeout, flags, options.say) as server:
        if server.is_public:
            options.say(
                "warning: tensorflow_model_server listens on every interface and has no "
                "authentication; keep its ports behind a firewall"
            )
        click.echo(f"Serving {', '.join(server.names)} at {server.url}. Try:\n{server.curl_line}")
        options.say(f"Its log is {server.log}")
        server.wait()
