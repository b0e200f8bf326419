"""``sfd live``."""

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Any

import click

from sfd_keras import InputError, live
from sfd_keras.cli import options
from sfd_keras.cli.help import Grouped
from sfd_keras.common.errors import positive
from sfd_keras.io import streams
from sfd_keras.io.layout import Layout, layout_of
from sfd_keras.io.tables.positions import RawSamples
from sfd_keras.output.page.server import serving
from sfd_keras.output.terminal import LiveView


def _channel_count(layout: Layout, picked: list[int] | None) -> int:
    """Of a stream that does not state it: all that the board sends, or as many as are used."""
    if layout.raw and layout.raw.channels:
        return layout.raw.channels
    used = picked or ([] if layout.channels is None else layout.channels.tolist())
    own = layout.board.total if layout.board else 0
    return max(own, *used, 4 if layout.points is None else len(layout.points))


@click.command(
    "live",
    cls=Grouped,
    groups={"The input": "--device", **options.GROUPS, "Output": "--json --page"},
)
@click.argument("pipe", metavar="[-]", required=False, type=click.Choice(["-"]))
@click.option("--device", metavar="NAME", help="A sound card, by its number or a part of its name.")
@click.option(
    "--mics",
    "microphones",
    type=options.PATH,
    required=True,
    metavar="FILE|NAME",
    help="The geometry, or a name from sfd arrays.",
)
@click.option("--channels", type=options.WHOLE_NUMBERS, help="Those that it lists, as 2-5.")
@click.option("--sample-rate", type=float, metavar="HZ", help="Of raw samples, or of the device.")
@click.option("--band", type=options.INTERVAL, help="A band in Hz.")
@options.search
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON every 0.1 s.")
@click.option("--page", is_flag=True, help="Serve a live view, on 127.0.0.1 only.")
def command(
    pipe: str | None,
    device: str | None,
    microphones: Path,
    sample_rate: float | None,
    as_json: bool,
    page: bool,
    **others: Any,
) -> None:
    """Follow talkers as they speak, from standard input or a sound card.

    Standard input is a WAV stream, or else raw interleaved signed 16-bit little-endian samples.
    An ODAS configuration as --mics gives their channels, bits and rate.
    """
    if (pipe is None) == (device is None):
        raise InputError("give either - for standard input, or --device for a sound card")
    rate = None if sample_rate is None else positive(sample_rate, "--sample-rate", "Hz")
    layout = layout_of(microphones)
    count, raw = _channel_count(layout, others["channels"]), layout.raw or RawSamples()
    view = LiveView() if sys.stdout.isatty() and not as_json else None
    with contextlib.ExitStack() as stack:
        if page:
            address, publish = stack.enter_context(serving())
            options.say(f"The live page is at {address}")
        stream = (
            streams.from_pipe(0, count, rate, raw.bits or 16, raw.rate)
            if device is None
            else streams.from_device(device, count, rate or raw.rate)
        )
        stack.callback(stream.blocks.close)
        try:
            for step in live(stream.blocks, microphones, stream.rate, **others):
                if "dropped_s" in step and not view:
                    options.say(
                        f"warning: fell behind, and dropped {step['dropped_s']:.1f} s of sound"
                    )
                if page:
                    publish(step)
                click.echo(view.text(step) if view else json.dumps(step) + "\n", nl=False)
        except BrokenPipeError:  # the reader has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
