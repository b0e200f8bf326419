"""This module is the entry point of ``sfd``. It turns every foreseen failure into one line."""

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

#: The exit status for bad input, and for any other failure that is foreseen.
_FAILURE_STATUS = 2
#: The exit status after Ctrl-C, which is what a shell gives for SIGINT.
_INTERRUPTED_STATUS = 130
#: The errors of an output that is full, closed, broken or over its quota.
_WRITE_ERRORS = (errno.ENOSPC, errno.EBADF, errno.EIO, errno.EDQUOT)
#: The file descriptor of the standard output.
_STDOUT_DESCRIPTOR = 1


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


def _stop(message: str, status: int = _FAILURE_STATUS) -> NoReturn:
    """Print a message as one line on stderr, and exit with a status."""
    one_line = " ".join(message.split())
    click.echo(printable(one_line), err=True)
    sys.exit(status)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with the status 2, and Ctrl-C with 130.

    Args:
        arguments: The words that follow ``sfd``. None takes them from the command line.
    """
    # Not every terminal can show µ and ±.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")

    # Outside its standalone mode, click leaves its errors to be reported here. ``claims.run``
    # keeps the outputs that the command claims locked against other runs until the command ends.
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
        # With a name that is too long, merely asking whether the file exists fails. So any option
        # that names such a file ends here.
        if error.errno == errno.ENAMETOOLONG:
            _stop(f"error: {files.file_error('use', error.filename, error)}")

        # Files have their own messages, so a failed write with no file name was to the standard
        # output.
        is_stdout_failure = error.filename is None and error.errno in _WRITE_ERRORS
        if not is_stdout_failure:
            raise

        # Python would try to flush the remaining output as it exits, so send it to the null device.
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STDOUT_DESCRIPTOR)
        _stop(f"error: cannot write the standard output: {error.strerror}; send it elsewhere")
    except MemoryError:
        _stop("error: out of memory; ask for fewer scenes, channels or bins, or a smaller region")
    except (click.Abort, KeyboardInterrupt):
        with contextlib.suppress(OSError):
            _stop("interrupted", _INTERRUPTED_STATUS)
