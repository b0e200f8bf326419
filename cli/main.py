"""The entry point, which turns every foreseen failure into one line."""

import contextlib
import errno
import io
import os
import sys
from typing import NoReturn

import click

from sfd_keras import InputError, __version__
from sfd_keras.cli import (
    arrays,
    calibrate,
    decompose,
    evaluate,
    export,
    live,
    render,
    separate,
    serve,
    simulate,
    track,
    train,
)
from sfd_keras.common import claims, files
from sfd_keras.common.text import printable


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="sfd")
def sfd() -> None:
    """Find point sources, with no grid, from the sound at a microphone array.

    \b
    Try:  sfd simulate scene.npz
          sfd decompose scene.npz --plot field.png
    """


for module in (
    decompose,
    track,
    live,
    arrays,
    separate,
    render,
    calibrate,
    simulate,
    evaluate,
    train,
    export,
    serve,
):
    sfd.add_command(module.command)


def _stop(message: str, code: int = 2) -> NoReturn:
    click.echo(printable(" ".join(message.split())), err=True)
    sys.exit(code)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with 2, and Ctrl-C with 130."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal has µ and ±
    try:
        with claims.run():
            sfd.main(arguments, "sfd", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "sfd"
        _stop(f"error: {error.format_message().rstrip('.')}; see {command} --help")
    except InputError as error:
        _stop(f"error: {error}")
    except OSError as error:
        # Merely asking whether such a file exists fails, so any option that names one ends here.
        if error.errno == errno.ENAMETOOLONG:
            _stop(f"error: {files.refusal('use', error.filename, error)}")
        # Files have their own messages, so this is the standard output.
        if error.filename is not None or error.errno not in (
            errno.ENOSPC,
            errno.EBADF,
            errno.EIO,
            errno.EDQUOT,
        ):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python would try again as it exits
        _stop(f"error: cannot write the standard output: {error.strerror}; send it elsewhere")
    except MemoryError:
        _stop("error: out of memory; ask for fewer scenes, channels or bins, or a smaller region")
    except (click.Abort, KeyboardInterrupt):
        with contextlib.suppress(OSError):
            _stop("interrupted", 130)
