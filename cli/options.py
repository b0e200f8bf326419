"""Option types, and the options that several commands share."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from sfd_keras import Measurement, RigidSphere, UniformFlow, Walls, read_recording
from sfd_keras.acoustics.propagation import Propagation, as_propagation
from sfd_keras.acoustics.regions import Ball, Region, as_region
from sfd_keras.cli.several import Several
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.common.text import printable
from sfd_keras.io.layout import geometry, layout_of
from sfd_keras.io.tables.geometry import UNITS
from sfd_keras.pipeline.calibrator import USUAL_LEVEL_DB
from sfd_keras.pipeline.track import TRACKING_METHODS

PATH = click.Path(path_type=Path)
_LONGEST_LIST = 1000


class Parsed(click.ParamType):
    """An option read by a function that raises ``ValueError``."""

    def __init__(self, name: str, parse: Callable[[str], Any], example: str) -> None:
        self.name, self._parse, self._example = name, parse, example

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)
        except (ValueError, ArithmeticError):
            self.fail(f"'{value}' is not like {self._example}", param, ctx)


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _numbers(text: str) -> list[float]:
    values = []
    for part in text.split(","):
        if ":" not in part:
            values.append(_finite(part))
            continue
        first, last, step = map(_finite, part.split(":"))
        count = math.floor((last - first) / step + 1e-9) + 1
        if not 1 <= count <= _LONGEST_LIST:
            raise InputError(f"{part} makes {max(count, 0)} values; give 1 to {_LONGEST_LIST}")
        values += [round(first + index * step, 9) for index in range(count)]
    return list(dict.fromkeys(values))


def _whole_numbers(text: str) -> list[int]:
    values: list[int] = []
    for part in text.split(","):
        first, last = map(int, re.split("[-:]", part) * (1 + part.strip().isdigit()))
        if max(first, last) > limits.CHANNELS:
            raise InputError(f"{max(first, last)} is too large; the limit is {limits.CHANNELS}")
        values += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    return values


def _interval(text: str) -> tuple[float, float]:
    low, high = text.split(":")
    return _finite(low or "0"), float(high or "inf")


def _region(text: str) -> Region:
    if text.startswith("ball:"):
        x, y, z, radius = map(float, text.removeprefix("ball:").split(","))
        return Ball((x, y, z), radius)
    x_span, y_span, z_span = (part if ":" in part else f"{part}:{part}" for part in text.split(","))
    return as_region([_interval(span) for span in (x_span, y_span, z_span)])


def _point(text: str) -> tuple[float, float, float]:
    x, y, z = map(_finite, text.split(","))
    return x, y, z


NUMBERS = Parsed("list", _numbers, "500, 300,500 or 100:900:100")
WHOLE_NUMBERS = Parsed("list", _whole_numbers, "2, 2,8 or 1-64")
COUNTS = Parsed(
    "list|auto",
    lambda text: [
        n for part in text.split(",") for n in ([part] if part == "auto" else _whole_numbers(part))
    ],
    "2, 1-3 or auto",
)
INTERVAL = Parsed("lo:hi", _interval, "100:200")
COUNT = Parsed("n|auto", lambda text: None if text == "auto" else int(text), "2 or auto")
NUMBER_OR_AUTO = Parsed("n|auto", lambda text: text if text == "auto" else int(text), "1 or auto")
POINT = Parsed("x,y,z", _point, "30,0,0")
PLACES = Parsed(
    "x,y,z|FILE",
    lambda text: Path(text) if Path(text).is_file() else _point(text),
    "0,0,1 or an existing points.csv",
)
DIRECTION = Parsed("az[,el]", lambda text: tuple(map(_finite, text.split(","))), "120 or 120,15")
AREA = Parsed(
    "x0:x1,y0:y1", lambda text: [_interval(part) for part in text.split(",")], "-0.6:0.6,-0.4:0.4"
)
REGION = Parsed("region", _region, "-2:1,-1:0,4:5 or ball:0,0,0,0.8")

verbose = click.option("--verbose", is_flag=True, help="Say all that was read, chosen and assumed.")
force = click.option("--force", is_flag=True, help="Replace output files that exist.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON document instead.")
seed = click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N")
models = click.option(
    "--models",
    type=PATH,
    metavar="DIR",
    help="Your own models, which come first; or 'shipped'.  [default: ./saved_models]",
)
recording_method = click.option(
    "--method",
    type=click.Choice(TRACKING_METHODS),
    default="auto",
    help="How the sources are found. network is the two networks alone.",
)
plot = click.option(
    "--plot", type=PATH, metavar="FILE", help="Draw it as PNG, PDF or SVG, or as an HTML page."
)
region = click.option(
    "--region",
    type=REGION,
    help="Where the sources are, in m: x0:x1,y0:y1,z0:z1 (z0 = z1 is a plane) or ball:x,y,z,r.",
)
mics = click.option("--mics", type=PATH, metavar="FILE", help="Your array, for the paper's.")
frequency = click.option(
    "--freq", "frequency", type=float, metavar="HZ", help="A tone's frequency."
)
frequencies = click.option(
    "--freq",
    type=NUMBERS,
    help="In Hz: 500, or 100:900:100.  [default: 500, or a table's only one]",
)
data = click.option(
    "--data", type=PATH, metavar="SET.h5", help="A stored set, in place of fresh scenes."
)
take = click.option("--take", type=int, metavar="N", help="Which measurement of a SOFA file.")
mic_unit = click.option("--mic-unit", type=click.Choice(list(UNITS)), help="The geometry's unit.")


Command = Callable[..., None]
#: The flags of ``reading`` and ``medium``, by their heading in the help.
GROUPS = {
    "The array": "--mics --mic-unit --mic-variable --channels --exclude --calibration "
    "--sensitivity --calibrator --calibrator-level",
    "The sound to use": "--freq --band --time --window --sample-rate --variable --take --conjugate",
    "The sources and their surroundings": "--sources --directivity --region --speed-of-sound "
    "--rigid-sphere --wall --flow --transfer --background",
}
METHOD_GROUP = {"The method": "--method --models --import"}
OUTPUT_FLAGS = "--json --verbose --out --plot --photo --photo-area --force"


def _stacked(command: Command, *decorators: Callable[[Any], Any]) -> Command:
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


def reading(command: Command) -> Command:
    """The options of ``read_recording`` that hold for time signals."""
    return _stacked(
        command,
        click.option(
            "--mics",
            "microphones",
            type=PATH,
            metavar="FILE|NAME",
            help="The geometry, or a name from sfd arrays.",
        ),
        mic_unit,
        click.option("--mic-variable", metavar="NAME", help="The geometry, among several."),
        click.option("--channels", type=WHOLE_NUMBERS, help="Those that it lists, as 1-64."),
        click.option("--exclude", type=WHOLE_NUMBERS, help="Channels to leave out, as 2,8."),
        click.option("--calibration", type=PATH, metavar="FILE", help="A factor for each channel."),
        click.option("--sensitivity", type=float, help="Recorded units (V, or full scale) per Pa."),
        click.option(
            "--calibrator",
            cls=Several,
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
            help="Its level.",
        ),
        click.option("--band", type=INTERVAL, help="A band in Hz."),
        click.option("--time", type=INTERVAL, help="The part to use, in seconds."),
        click.option("--sample-rate", type=float, metavar="HZ", help="If the file has none."),
        click.option("--variable", metavar="NAME", help="The data, among several in the file."),
    )


def propagation(command: Command) -> Command:
    """The options that choose a propagation. The command gets it as ``propagation``."""

    @functools.wraps(command)
    def chosen(rigid_sphere: bool, wall: tuple[str, ...], flow: Any, **others: Any) -> None:
        given: list[Propagation] = [RigidSphere()] * rigid_sphere
        given += ([Walls(*wall)] if wall else []) + ([UniformFlow(flow)] if flow else [])
        command(propagation=as_propagation(given), **others)

    return _stacked(
        chosen,
        click.option("--rigid-sphere", is_flag=True, help="The microphones lie on a solid sphere."),
        click.option(
            "--wall",
            multiple=True,
            metavar="z=M[:FACTOR]",
            help="A reflecting plane, as z=0 or x=2.1:0.8. Repeatable.",
        ),
        click.option("--flow", type=POINT, help="A uniform flow, in m/s."),
    )


def search(command: Command) -> Command:
    """The options that say what to look for, and where."""
    return _stacked(
        command,
        click.option("--sources", type=COUNT, default="auto", help="How many to find."),
        region,
        click.option("--speed-of-sound", type=float, help="In m/s.  [default: the file's, or 343]"),
        propagation,
    )


directivity = click.option(
    "--directivity",
    type=NUMBER_OR_AUTO,
    default="auto",
    help="The highest multipole order of a source, up to 3.",
)


transfer = click.option(
    "--transfer", type=PATH, metavar="FILE", help="Transfer functions from many places."
)


def imperfections(command: Command) -> Command:
    """The options that make simulated scenes less than ideal."""
    return _stacked(
        command,
        click.option("--directivity", type=int, default=0, help="The sources' highest order."),
        click.option("--gain-error", default=0.0, metavar="DB", help="The microphones' spread."),
        click.option("--phase-error", default=0.0, metavar="DEG", help="Likewise, at --freq."),
        click.option("--position-error", default=0.0, metavar="M", help="Likewise, on each axis."),
    )


def inputs(paths: tuple[Path, ...], given: dict[str, Any]) -> list[Path | None]:
    """The files that a command with the ``reading`` options reads."""
    others = [given["microphones"], given["calibration"], given.get("transfer")]
    return [*paths, *others, *given["calibrator"]]


def read(paths: tuple[Path, ...], given: dict[str, Any]) -> tuple[Measurement, dict[str, Any]]:
    """The recording, by the ``reading`` options, and those of ``search`` as keywords."""
    keys = given.keys() & {"sources", "region", "speed_of_sound", "propagation"}
    keys |= given.keys() & {"directivity", "transfer", "method", "models"}
    reading = {key: value for key, value in given.items() if key not in keys and value is not None}
    return read_recording(paths, progress=True, **reading), {key: given[key] for key in keys}


def setup(command: Callable[..., None]) -> Callable[..., None]:
    """The options that say where scenes are simulated."""
    for option in (
        click.option("--speed-of-sound", type=float, help="In m/s.  [default: a file's, or 343]"),
        region,
        mic_unit,
        mics,
    ):
        command = option(command)
    return command


def with_geometry(given: dict[str, Any]) -> dict[str, Any]:
    """A command's keywords, with ``setup``'s file and unit turned into ``microphones``."""
    rest = {key: value for key, value in given.items() if key not in ("mics", "mic_unit")}
    mics = given["mics"]
    unit = given["mic_unit"]
    if mics and rest["speed_of_sound"] is None:
        rest["speed_of_sound"] = layout_of(mics, unit).speed_of_sound
    return {**rest, "microphones": geometry(mics, unit, on_body=True) if unit else mics}


def stated(given: dict[str, Any]) -> dict[str, Any]:
    """Return those of a command's keywords that the user has typed."""
    source_of = click.get_current_context().get_parameter_source
    return {key: value for key, value in given.items() if source_of(key) != ParameterSource.DEFAULT}


def say(line: str) -> None:
    """Print a remark on stderr, which keeps stdout for the result."""
    click.echo(printable(line), err=True)


@contextlib.contextmanager
def printed_last(answer: str) -> Iterator[list[Path]]:
    """A block that saves files, and lists them. The answer is printed after it, even if it fails.

    So a closed standard output loses no file, and a full disk loses no answer.
    """
    wrote: list[Path] = []
    try:
        yield wrote
    finally:
        click.echo(answer, nl=False)
    for path in wrote:
        say(f"Wrote {path}")
