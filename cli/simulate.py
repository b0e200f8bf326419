"""``sfd simulate``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras import simulate
from sfd_keras.cli import options
from sfd_keras.common import files
from sfd_keras.common.errors import snr_range
from sfd_keras.common.text import columns
from sfd_keras.simulation.recordings import SIGNALS, companions

_COLUMNS = {"azimuth_deg": "azimuth", "elevation_deg": "elevation", "level_db": "level (dB)"}


def _snr(text: str) -> float | tuple[float, float]:
    low, high = snr_range([float(end) for end in text.split(":")])
    return (low, high) if ":" in text else low


_SNR = options.Parsed("db|lo:hi", _snr, "20 or 20:60")


@click.command("simulate")
@click.argument("out", type=options.PATH)
@click.option("--scenes", type=int, metavar="N", help="How many a data set has.")
@click.option("--freq", type=float, metavar="HZ", help="[default: 500, or a table's only one]")
@click.option(
    "--sources",
    type=options.NUMBER_OR_AUTO,
    help="For a set, auto gives 0 to 4.  [default: one a --sound, or 2]",
)
@click.option("--snr", type=_SNR, default="20", help="In dB. A set also takes a range, as 20:60.")
@options.seed
@options.setup
@options.propagation
@options.transfer
@options.imperfections
@click.option("--t60", type=float, metavar="S", help="In a room with this reverberation time.")
@click.option(
    "--signal",
    type=click.Choice(SIGNALS),
    help="In a WAV file. Noise fills the octave at --freq.  [default: speech in a room, or tone]",
)
@click.option("--sound", type=options.PATH, multiple=True, help="An audio file; one a source.")
@click.option(
    "--duration", type=float, help="In seconds.  [default: 1 if steady, 20 for a meeting, or 4]"
)
@click.option("--sample-rate", type=int, metavar="HZ", help="[default: 48000 if steady, or 16000]")
@options.force
def command(out: Path, **others: Any) -> None:
    """Write a random scene with its truth, or a data set of many.

    OUT is NAME.npz; or NAME.wav, which comes with NAME_mics.csv and NAME_truth.json; or NAME.h5
    with --scenes, for the --data of train and evaluate.
    """
    files.check_writable(out, others["force"], inputs=[others["mics"], others["transfer"]])
    truth = simulate(out, **options.with_geometry(others))
    if others["scenes"] is not None:
        options.say(f"Wrote {others['scenes']:,} scenes at {truth['frequency_hz']:g} Hz to {out}")
        return
    rows = [
        [
            str(number),
            *(f"{value:.4f}" for value in each["position_m"]),
            *(f"{each[key]:z.1f}" for key in _COLUMNS),
        ]
        for number, each in enumerate(truth["sources"], 1)
    ]
    click.echo(columns(["true source", "x (m)", "y (m)", "z (m)", *_COLUMNS.values()], rows))
    beside = companions(out) if out.suffix.lower() == ".wav" else ()
    options.say(f"Wrote {', '.join(map(str, (out, *beside)))}")
