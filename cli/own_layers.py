"""This module has the option ``--import``, by which a command learns of a user's Keras layers.

A model with layers of its own loads only once they are registered. sfd never imports what a
model's file names, since that would run code which the user did not ask for.
"""

import pkgutil
import sys
from pathlib import Path

import click

from sfd_keras.common.errors import InputError


def _import(name: str) -> None:
    """Import a module by its name or its file, as a script in the working folder would."""
    # A module is looked for first in the working folder, and a file in the file's folder.
    folder = Path()
    module = name
    if name.endswith(".py"):
        if not Path(name).is_file():
            raise InputError(f"{name} does not exist; give --import the file with your layers")
        folder = Path(name).parent
        module = Path(name).stem
    sys.path.insert(0, str(folder.resolve()))

    # The colon says that all of the name is a module, and no part of it an attribute.
    try:
        pkgutil.resolve_name(f"{module}:")
    except Exception as error:  # The user's code may fail in any way.
        raise InputError(
            f"cannot import {name} ({type(error).__name__}: {error!s:.120}); give --import a "
            "module or a .py file that Python can import"
        ) from None


def _import_all(_context: click.Context, _option: click.Parameter, names: tuple[str, ...]) -> None:
    """Import each of the user's modules. Click calls this while it parses the option."""
    if names:
        # This goes first, so that the user's ``import keras`` finds TensorFlow set up and quiet.
        import sfd_keras.networks  # noqa: F401
    for name in names:
        _import(name)


#: The option itself. The command that it decorates gets no keyword for it.
option = click.option(
    "--import",
    multiple=True,
    metavar="MODULE",
    expose_value=False,
    callback=_import_all,
    help="A module or .py file that registers your model's own layers. It is run. Repeatable.",
)
