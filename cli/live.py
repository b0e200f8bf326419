"""This module is the command ``sfd live``, which feeds a pipe or a sound card to ``sfd.live``.

A "board" is a known commercial array. ODAS is another localisation program, whose configuration
files may be given as the geometry.
"""

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Any

import click

from sfd_keras import InputError, live
from sfd_keras.cli import options, parsing
from sfd_keras.cli.help import GroupedCommand
from sfd_keras.common.errors import checked_positive
from sfd_keras.io import streams
from sfd_keras.io.layout import Layout, layout_of
from sfd_keras.io.tables.positions import RawStreamFormat
from sfd_keras.output.page.server import serving
from sfd_keras.output.terminal import LiveView

#: The default number of channels of a B-format stream, which is that of the first order.
_B_FORMAT_CHANNELS = 4
#: The number of bits in a raw sample, unless an ODAS configuration states another.
_DEFAULT_BITS = 16
#: The file descriptor of the standard input.
_STDIN_DESCRIPTOR = 0


def _channel_count(layout: Layout, picked: list[int] | None) -> int:
    """Return how many channels a stream has if it does not say so itself.

    Args:
        layout: The array, as ``--mics`` gives it.
        picked: The channels that the user picked, counted from 1, or None.
    """
    # An ODAS configuration states the number.
    if layout.raw and layout.raw.channels:
        return layout.raw.channels

    # Otherwise it is the least number that covers all of a board's channels, the highest channel in
    # use, and the number of microphones.
    board_channels = layout.board.total if layout.board else 0
    mapped_channels = [] if layout.channels is None else layout.channels.tolist()
    used_channels = picked or mapped_channels
    microphone_count = _B_FORMAT_CHANNELS if layout.points is None else len(layout.points)
    return max(board_channels, *used_channels, microphone_count)


def _open_stream(
    device: str | None, channel_count: int, rate: float | None, raw: RawStreamFormat
) -> streams.Stream:
    """Return the stream of a sound card, or of the standard input if ``device`` is None.

    Args:
        device: The card's number, or a part of its name.
        channel_count: How many channels to take, unless the stream states its own number.
        rate: The user's sample rate in Hz, or None.
        raw: What an ODAS configuration says of the samples.
    """
    if device is not None:
        return streams.from_device(device, channel_count, rate or raw.rate)
    bits = raw.bits or _DEFAULT_BITS
    return streams.from_pipe(_STDIN_DESCRIPTOR, channel_count, rate, bits, raw.rate)


@click.command(
    "live",
    cls=GroupedCommand,
    groups={"The input": "--device", **options.GROUPS, "Output": "--json --page"},
)
@click.argument("pipe", metavar="[-]", required=False, type=click.Choice(["-"]))
@click.option(
    "--device",
    metavar="NAME",
    help="A sound card to listen to, by its number or a part of its name.",
)
@click.option(
    "--mics",
    "microphones",
    type=parsing.PATH,
    required=True,
    metavar="FILE|NAME",
    help="The array's geometry, or a name from sfd arrays.",
)
@click.option(
    "--channels",
    type=parsing.WHOLE_NUMBERS,
    help="The channel of each microphone in the geometry, from 1, as 2-5.",
)
@click.option(
    "--sample-rate",
    type=float,
    metavar="HZ",
    help="The sample rate of raw samples, or of the sound card.",
)
@click.option("--band", type=parsing.INTERVAL, help="Use only this band, in Hz, as 300:4000.")
@options.search
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON every 0.1 s.")
@click.option("--page", is_flag=True, help="Serve a live view as a web page, on 127.0.0.1 only.")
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

    Give - for standard input, which is a WAV stream, or else raw interleaved signed 16-bit
    little-endian samples. An ODAS configuration as --mics gives their channels, bits and rate. FLAC
    and other coded streams are refused. A file in a pipe loses no samples. --sources is the most
    talkers that sound at once.
    """
    if (pipe is None) == (device is None):
        raise InputError("give either - for standard input, or --device for a sound card")
    rate = None if sample_rate is None else checked_positive(sample_rate, "--sample-rate", "Hz")
    layout = layout_of(microphones)
    channel_count = _channel_count(layout, others["channels"])

    # A terminal gets a view that updates in place, and anything else a line of JSON for each step.
    view = LiveView() if sys.stdout.isatty() and not as_json else None
    with contextlib.ExitStack() as stack:
        if page:
            address, publish = stack.enter_context(serving())
            options.say(f"The live page is at {address}")
        stream = _open_stream(device, channel_count, rate, layout.raw or RawStreamFormat())
        stack.callback(stream.blocks.close)
        try:
            for step in live(stream.blocks, microphones, stream.rate, **others):
                if "dropped_s" in step and not view:
                    options.say(
                        f"warning: fell behind, and dropped {step['dropped_s']:.1f} s of sound"
                    )
                if page:
                    publish(step)
                text = view.text(step) if view else json.dumps(step) + "\n"
                click.echo(text, nl=False)
        except BrokenPipeError:
            # The reader has closed the pipe. Python would try to flush the remaining output as it
            # exits, so that output is sent to the null device.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
