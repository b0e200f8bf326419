"""``sfd simulate``."""

from pathlib import Path
from typing import Any

import click

from sfd_keras.cli import options
from sfd_keras.common import files
from sfd_keras.common.text import columns
from sfd_keras.simulation import recordings


@click.command("simulate")
@click.argument("out", type=options.PATH)
@click.option("--freq", type=float, default=500.0, metavar="HZ")
@click.option("--sources", type=int, default=2, metavar="N")
@click.option("--snr", type=click.FloatRange(-100, 300), default=20.0, metavar="DB")
@options.seed
@options.setting
@options.propagation
@click.option("--duration", type=float, default=1.0, help="A WAV file's length in seconds.")
@click.option("--sample-rate", type=click.IntRange(1, 10**7), default=48_000, metavar="HZ")
@click.option(
    "--signal",
    type=click.Choice(["tone", "noise"]),
    default="tone",
    help="In a WAV file: the tone, or independent noises in the octave about it.",
)
@options.force
def command(
    out: Path,
    freq: float,
    sources: int,
    snr: float,
    seed: int,
    duration: float,
    sample_rate: int,
    signal: str,
    force: bool,
    propagation: Any,
    **setting: Any,
) -> None:
    """Write a random scene with its truth.

    OUT is NAME.npz, or NAME.wav, which comes with NAME_mics.csv and NAME_truth.json.
    """
    is_wav = out.suffix.lower() == ".wav"
    files.check_writable(out, force, (".npz", ".wav"), [setting["mics"]])
    beside = recordings.companions(out) if is_wav else ()
    for path in beside:
        files.check_writable(path, force)
    (plain,) = options.settings([freq], **setting)
    scene = recordings.Scene.draw(
        recordings.staged(plain, propagation, setting["region"]), sources, snr, seed
    )
    if is_wav:
        scene.write_wav(out, duration, sample_rate, broadband=signal == "noise")
    else:
        scene.write_npz(out)
    rows = [
        [str(number), *(f"{value:.4f}" for value in each["position_m"]), f"{each['level_db']:.1f}"]
        for number, each in enumerate(scene.truth()["sources"], 1)
    ]
    click.echo(columns(["true source", "x (m)", "y (m)", "z (m)", "level (dB)"], rows))
    options.say(f"Wrote {', '.join(map(str, (out, *beside)))}")
