"""This module is the command ``sfd simulate``, which calls ``sfd.simulate``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import simulate
from sfd_keras.cli import options, parsing
from sfd_keras.cli.parsing import PATH
from sfd_keras.common import files
from sfd_keras.common.errors import snr_range
from sfd_keras.common.text import aligned_table
from sfd_keras.simulation.recordings import SIGNALS, companion_paths

#: The headings of the columns that follow a source's position, by their keys in the truth.
_HEADINGS = {"azimuth_deg": "azimuth", "elevation_deg": "elevation", "level_db": "level (dB)"}


def _snr(text: str) -> float | tuple[float, float]:
    """Return the SNR in dB that a text gives, or the two ends of "low:high"."""
    low, high = snr_range([float(end) for end in text.split(":")])
    return (low, high) if ":" in text else low


_SNR = parsing.ParsedType("db|lo:hi", _snr, "20 or 20:60")


def _sources_table(truth: dict[str, Any]) -> str:
    """Return a table of a scene's true sources, with their places, directions and levels."""
    rows = []
    for number, source in enumerate(truth["sources"], 1):
        coordinates = [f"{value:.4f}" for value in source["position_m"]]
        angles_and_level = [f"{source[key]:z.1f}" for key in _HEADINGS]
        rows.append([str(number), *coordinates, *angles_and_level])
    return aligned_table(["true source", "x (m)", "y (m)", "z (m)", *_HEADINGS.values()], rows)


@click.command("simulate")
@click.argument("out", type=PATH)
@click.option("--scenes", type=int, metavar="N", help="How many scenes a data set has.")
@click.option(
    "--freq",
    type=float,
    metavar="HZ",
    help="The tone's frequency, or the middle of the noise's octave.  "
    "[default: 500, or a table's only one]",
)
@click.option(
    "--sources",
    type=parsing.NUMBER_OR_AUTO,
    help="How many sources a scene has. For a data set, auto gives 0 to 4.  "
    "[default: one for each --sound, or 2]",
)
@click.option(
    "--snr",
    type=_SNR,
    default="20",
    help="The signal-to-noise ratio in dB. A data set also takes a range, as 20:60.",
)
@options.seed
@options.setup
@options.propagation
@options.transfer
@options.imperfections
@click.option(
    "--t60", type=float, metavar="S", help="Put the scene in a room with this reverberation time."
)
@click.option(
    "--signal",
    type=click.Choice(SIGNALS),
    help="What the sources emit in a WAV file.  [default: speech in a room, or tone]",
)
@click.option(
    "--sound",
    type=PATH,
    multiple=True,
    help="An audio file for one source to emit, in place of --signal. Repeatable.",
)
@click.option(
    "--duration",
    type=float,
    help="A WAV file's length in seconds.  "
    "[default: 1 for a tone or noise, 20 for a meeting, 2 for a workshop, or 4]",
)
@click.option(
    "--sample-rate",
    type=int,
    metavar="HZ",
    help="A WAV file's sample rate.  "
    "[default: 48000 for a tone or noise, 24000 for a workshop, or 16000]",
)
@options.force
def command(out: Path, **others: Any) -> None:
    """Write a random scene with its truth, or a data set of many.

    OUT is NAME.npz for one snapshot. Or it is NAME.wav for a recording, which comes with
    NAME_mics.csv and NAME_truth.json. Or, with --scenes, it is NAME.h5 for a data set, which train
    and evaluate take as --data.
    """
    # With --mic-unit the library gets positions and no file, so it is checked here that the output
    # does not overwrite that file.
    files.check_writable(out, others["force"], inputs=[others["mics"], others["transfer"]])
    truth = simulate(out, **options.with_geometry(others))
    if others["scenes"] is not None:
        options.say(f"Wrote {others['scenes']:,} scenes at {truth['frequency_hz']:g} Hz to {out}")
        return

    click.echo(_sources_table(truth))
    saved = [out]
    if out.suffix.lower() == ".wav":
        saved += companion_paths(out)
    options.say(f"Wrote {', '.join(map(str, saved))}")
