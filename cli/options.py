"""This module has the options that several commands share, and what those commands do with them.

An option is a decorator for a command's function, and so is each function here that adds a group
of them. Click then calls the command with every option's value as a keyword.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from sfd_keras import Measurement, RigidSphere, UniformFlow, Walls, read_recording
from sfd_keras.acoustics.propagation import Propagation, as_propagation
from sfd_keras.cli import parsing
from sfd_keras.cli.parsing import PATH
from sfd_keras.cli.several import MultiValueOption
from sfd_keras.common.text import printable
from sfd_keras.io.layout import layout_of, microphone_positions
from sfd_keras.io.tables.geometry import UNITS
from sfd_keras.pipeline.calibrator import USUAL_LEVEL_DB
from sfd_keras.pipeline.track import TRACKING_METHODS

#: The function of a command, which its options decorate.
Command = Callable[..., None]

#: The headings in the help of the commands that read sound, each with the flags under it. A command
#: need not have all of those flags.
GROUPS = {
    "The array": "--mics --mic-unit --mic-variable --channels --exclude --calibration "
    "--sensitivity --calibrator --calibrator-level",
    "The sound to use": "--freq --band --time --window --sample-rate --variable --take --conjugate",
    "The sources and their surroundings": "--sources --directivity --region --speed-of-sound "
    "--rigid-sphere --wall --flow --transfer --background",
}
#: The heading for the flags that choose a method, with those flags.
METHOD_GROUP = {"The method": "--method --models --import"}
#: The flags that go under the heading "Output".
OUTPUT_FLAGS = "--json --verbose --out --plot --photo --photo-area --force"

#: The keywords that say how to search a recording, as opposed to how to read it.
_SEARCH_KEYWORDS = (
    "sources",
    "region",
    "speed_of_sound",
    "propagation",
    "directivity",
    "transfer",
    "method",
    "models",
)
#: The largest seed that is accepted.
_MAX_SEED = 2**32 - 1

# These options describe the array and the sound.
mics = click.option(
    "--mics",
    type=PATH,
    metavar="FILE",
    help="The array's geometry, or a name from sfd arrays.  [default: the paper's array]",
)
mic_unit = click.option(
    "--mic-unit",
    type=click.Choice(list(UNITS)),
    help="The geometry's unit, which overrides its file's own.",
)
frequency = click.option(
    "--freq",
    "frequency",
    type=float,
    metavar="HZ",
    help="Analyse only the tone at this frequency, with its phase.",
)
frequencies = click.option(
    "--freq",
    type=parsing.NUMBERS,
    help="Frequencies in Hz, as 500 or 100:900:100.  [default: 500, or a table's only one]",
)
take = click.option(
    "--take", type=int, metavar="N", help="Which measurement of a SOFA file to use, from 1."
)
data = click.option(
    "--data", type=PATH, metavar="SET.h5", help="A stored data set, in place of fresh scenes."
)
seed = click.option(
    "--seed",
    type=click.IntRange(0, _MAX_SEED),
    default=0,
    metavar="N",
    help="The random seed. The same seed gives the same scenes.",
)

# These options describe the sources, and how they are found.
region = click.option(
    "--region",
    type=parsing.REGION,
    help="Where the sources are, in m: x0:x1,y0:y1,z0:z1 (z0 = z1 is a plane) or ball:x,y,z,r.",
)
directivity = click.option(
    "--directivity",
    type=parsing.NUMBER_OR_AUTO,
    default="auto",
    help="The highest multipole order of a source, from 0 for monopoles to 3.",
)
transfer = click.option(
    "--transfer",
    type=PATH,
    metavar="FILE",
    help="A table of transfer functions from many places, in place of the free field.",
)
recording_method = click.option(
    "--method",
    type=click.Choice(TRACKING_METHODS),
    default="auto",
    help="How the sources are found. network is the two networks alone.",
)
models = click.option(
    "--models",
    type=PATH,
    metavar="DIR",
    help="A folder of your own models, which come before the shipped ones; or 'shipped' for "
    "those alone.  [default: ./saved_models]",
)

# These options describe the output.
as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document in place of the table."
)
verbose = click.option("--verbose", is_flag=True, help="Say all that was read, chosen and assumed.")
plot = click.option(
    "--plot",
    type=PATH,
    metavar="FILE",
    help="Draw the result as PNG, PDF or SVG, or as an HTML page.",
)
force = click.option("--force", is_flag=True, help="Replace output files that exist.")


def _with_options(command: Command, *decorators: Callable[[Any], Any]) -> Command:
    """Return a command with decorators applied, as if they stood above it in this order."""
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


def reading(command: Command) -> Command:
    """Return a command with those options of ``read_recording`` that apply to time signals.

    Args:
        command: The function that gets their values, which ``read_measurement`` can then use.
    """
    # The flag --mics arrives as ``microphones``, which is the keyword of ``read_recording``.
    return _with_options(
        command,
        click.option(
            "--mics",
            "microphones",
            type=PATH,
            metavar="FILE|NAME",
            help="The array's geometry, or a name from sfd arrays.",
        ),
        mic_unit,
        click.option(
            "--mic-variable",
            metavar="NAME",
            help="The variable that holds the geometry, if its file has several.",
        ),
        click.option(
            "--channels",
            type=parsing.WHOLE_NUMBERS,
            help="The channel of each microphone in the geometry, from 1, as 2-5.",
        ),
        click.option(
            "--exclude", type=parsing.WHOLE_NUMBERS, help="Channels to leave out, as 2,8."
        ),
        click.option(
            "--calibration",
            type=PATH,
            metavar="FILE",
            help="A file with a factor for each channel, in Pa per recorded unit.",
        ),
        click.option(
            "--sensitivity",
            type=float,
            help="The sensitivity of all channels, in recorded units (V, or full scale) per Pa.",
        ),
        click.option(
            "--calibrator",
            cls=MultiValueOption,
            type=PATH,
            multiple=True,
            metavar="FILE...",
            help="Recordings of a calibrator on each microphone in turn.",
        ),
        click.option(
            "--calibrator-level",
            type=float,
            default=USUAL_LEVEL_DB,
            metavar="DB",
            help="The calibrator's sound pressure level.",
        ),
        click.option(
            "--band", type=parsing.INTERVAL, help="Analyse only this band, in Hz, as 891:1122."
        ),
        click.option(
            "--time",
            type=parsing.INTERVAL,
            help="The part of the recording to use, in seconds, as 0.5:2.5.",
        ),
        click.option(
            "--sample-rate",
            type=float,
            metavar="HZ",
            help="The sample rate, for a file that states none.",
        ),
        click.option(
            "--variable",
            metavar="NAME",
            help="The variable that holds the sound, if its file has several.",
        ),
    )


def propagation(command: Command) -> Command:
    """Return a command with the options --rigid-sphere, --wall and --flow.

    Args:
        command: The function that gets the user's choice, as the one keyword ``propagation``.
    """

    @functools.wraps(command)
    def with_propagation(
        rigid_sphere: bool, wall: tuple[str, ...], flow: Any, **others: Any
    ) -> None:
        """Call the command with the chosen propagation. More than one is refused."""
        chosen: list[Propagation] = []
        if rigid_sphere:
            chosen.append(RigidSphere())
        if wall:
            chosen.append(Walls(*wall))
        if flow:
            chosen.append(UniformFlow(flow))
        command(propagation=as_propagation(chosen), **others)

    # Click calls the wrapper, which turns the three values into one.
    return _with_options(
        with_propagation,
        click.option("--rigid-sphere", is_flag=True, help="The microphones lie on a solid sphere."),
        click.option(
            "--wall",
            multiple=True,
            metavar="z=M[:FACTOR]",
            help="A reflecting plane in m, with any reflection factor, as z=0 or x=2.1:0.8. "
            "Repeatable.",
        ),
        click.option(
            "--flow", type=parsing.POINT, help="The velocity of a uniform flow, in m/s, as 30,0,0."
        ),
    )


def search(command: Command) -> Command:
    """Return a command with the options that say what to look for, and where.

    Args:
        command: The function that gets ``sources``, ``region``, ``speed_of_sound`` and
            ``propagation``.
    """
    return _with_options(
        command,
        click.option(
            "--sources", type=parsing.COUNT, default="auto", help="How many sources to find."
        ),
        region,
        click.option(
            "--speed-of-sound",
            type=float,
            help="The speed of sound in m/s.  [default: the file's, or 343]",
        ),
        propagation,
    )


def setup(command: Command) -> Command:
    """Return a command with the options that say where scenes are simulated.

    Args:
        command: The function that gets ``mics``, ``mic_unit``, ``region`` and ``speed_of_sound``,
            which ``with_geometry`` turns into the library's keywords.
    """
    return _with_options(
        command,
        mics,
        mic_unit,
        region,
        click.option(
            "--speed-of-sound",
            type=float,
            help="The speed of sound in m/s.  [default: a file's, or 343]",
        ),
    )


def imperfections(command: Command) -> Command:
    """Return a command with the options that make simulated scenes less than ideal.

    Args:
        command: The function that gets ``directivity``, ``gain_error``, ``phase_error`` and
            ``position_error``.
    """
    # Click takes the type of each error from its default.
    return _with_options(
        command,
        click.option(
            "--directivity",
            type=int,
            default=0,
            help="The highest multipole order of a simulated source.",
        ),
        click.option(
            "--gain-error",
            default=0.0,
            metavar="DB",
            help="The standard deviation of the microphones' gains.",
        ),
        click.option(
            "--phase-error",
            default=0.0,
            metavar="DEG",
            help="The standard deviation of the microphones' phases at --freq.",
        ),
        click.option(
            "--position-error",
            default=0.0,
            metavar="M",
            help="The standard deviation of the microphones' positions on each axis.",
        ),
    )


def input_files(paths: tuple[Path, ...], keywords: dict[str, Any]) -> list[Path | None]:
    """Return the recording's files, and those of the ``reading`` options and of --transfer.

    An option that was not given may appear as None. A background or a photograph is not included.

    Args:
        paths: The recording's files.
        keywords: The command's keywords, which include those of the ``reading`` options.
    """
    single_files = [keywords["microphones"], keywords["calibration"], keywords.get("transfer")]
    return [*paths, *single_files, *keywords["calibrator"]]


def read_measurement(
    paths: tuple[Path, ...], keywords: dict[str, Any]
) -> tuple[Measurement, dict[str, Any]]:
    """Read a recording as a command's options say, with a progress bar on a terminal.

    Args:
        paths: The recording's files.
        keywords: The command's keywords. Each says how to read the recording, or how to search it.

    Returns:
        The measurement, and the keywords that say how to search it.
    """
    search_options = {}
    reading_options = {}
    for key, value in keywords.items():
        if key in _SEARCH_KEYWORDS:
            search_options[key] = value
        elif value is not None:
            reading_options[key] = value
    return read_recording(paths, progress=True, **reading_options), search_options


def with_geometry(keywords: dict[str, Any]) -> dict[str, Any]:
    """Return a command's keywords, with ``microphones`` in place of ``mics`` and ``mic_unit``.

    Args:
        keywords: The command's keywords, which include those of the ``setup`` options.
    """
    others = {key: value for key, value in keywords.items() if key not in ("mics", "mic_unit")}
    path = keywords["mics"]
    unit = keywords["mic_unit"]

    # A calibrated array brings its speed of sound, unless the user states one.
    if path and others["speed_of_sound"] is None:
        others["speed_of_sound"] = layout_of(path, unit).speed_of_sound

    # The library's functions take no unit, so if a unit is given the file is read here. ``on_body``
    # also admits a named array on a rigid sphere.
    microphones = microphone_positions(path, unit, on_body=True) if unit else path
    return {**others, "microphones": microphones}


def typed_by_user(keywords: dict[str, Any]) -> dict[str, Any]:
    """Return those of a command's keywords that the user has typed, even if at their defaults.

    Args:
        keywords: The keywords of the command that is running.
    """
    context = click.get_current_context()
    return {
        key: value
        for key, value in keywords.items()
        if context.get_parameter_source(key) != ParameterSource.DEFAULT
    }


def say(line: str) -> None:
    """Print a remark on stderr, which keeps stdout for the result.

    Args:
        line: The remark, without a line break at its end.
    """
    click.echo(printable(line), err=True)


@contextlib.contextmanager
def printed_last(answer: str) -> Iterator[list[Path]]:
    """Print an answer after a ``with`` block that saves files, even if that block fails.

    So a closed standard output loses no file, and a full disk loses no answer.

    Args:
        answer: The text for the standard output.

    Yields:
        A list to which the block adds each file that it saves. If all goes well, their names are
        printed after the answer.
    """
    saved: list[Path] = []
    try:
        yield saved
    finally:
        click.echo(answer, nl=False)
    for path in saved:
        say(f"Wrote {path}")
