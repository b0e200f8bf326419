"""This module reads live sound from a pipe or a sound card, in (samples, channels) blocks.

A producer's thread puts the blocks into a "backlog", from which the analysis takes them. The
backlog has a bounded size. If the analysis falls behind, sound is dropped, and the analysis
receives the gap's length. Lengths count the samples of one channel.
"""

import collections
import contextlib
import os
import struct
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

#: The backlog's capacity, in seconds of sound.
_BACKLOG_S = 2.0
#: The duration of a block, in seconds.
_BLOCK_S = 0.05
#: A sound card that sends nothing for this many seconds is taken to have stopped.
_DEVICE_TIMEOUT_S = 3.0
#: The threshold on the time that sound takes to arrive, as a share of its duration. Sound that
#: arrives faster is taken to come from a file, and not to be live.
_FILE_ARRIVAL_SHARE = 0.25
#: The formats that cannot be streamed, by their first bytes.
_UNSTREAMABLE_FORMATS = {
    b"fLaC": "FLAC",
    b"OggS": "Ogg",
    b"ID3": "MP3",
    b"caff": "CAF",
    b"FORM": "AIFF",
    b"riff": "Wave64",
    b"RIFX": "big-endian WAV",
    b".snd": "AU",
    b"\x1aE\xdf\xa3": "Matroska",
}
#: WAV's code for a coding that is not known.
_UNKNOWN_CODING = 0
#: WAV's code for integer samples.
_PCM = 1
#: WAV's code for floating-point samples.
_FLOAT = 3
#: WAV's code for an extended header, which gives the true code further on.
_EXTENSIBLE = 0xFFFE
#: This many bytes identify a stream's format. In WAV they are "RIFF", a length and "WAVE".
_SIGNATURE_BYTES = 12
#: A chunk of a WAV header starts with its name and its size, which take this many bytes.
_CHUNK_HEAD_BYTES = 8
#: The size of WAV's format chunk without any extension, in bytes.
_BASIC_FORMAT_BYTES = 16
#: A header with a chunk of more bytes than this is taken to be damaged.
_MAX_CHUNK_BYTES = 2**20


class Backlog:
    """This queue carries blocks from a producer's thread to their reader.

    When it is full, all the blocks in it are dropped. But a producer that fills it far ahead of the
    clock, as a file in a pipe does, is made to wait instead, both then and whenever it fills again.

    Args:
        rate: The sample rate in Hz.
    """

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._blocks: collections.deque[np.ndarray] = collections.deque()
        #: The time at which each of the blocks arrived, in seconds.
        self._arrivals: collections.deque[float] = collections.deque()
        self._changed = threading.Condition()
        self._held_samples = 0
        #: The number of dropped samples that have not yet been reported to the reader.
        self._dropped_samples = 0
        self._producer_waits = False
        self._ended = False

    @property
    def _came_from_a_file(self) -> bool:
        """Return whether the held sound arrived far faster than it plays, its longest gap aside."""
        gaps = np.diff(self._arrivals)
        arrival_seconds = gaps.sum() - gaps.max(initial=0)
        return bool(arrival_seconds < _FILE_ARRIVAL_SHARE * self._held_samples / self._rate)

    def put(self, block: np.ndarray, may_wait: bool = True, lost: int = 0) -> None:
        """Add a block to the end of the queue.

        Args:
            block: The next (samples, channels).
            may_wait: Whether the producer can be kept waiting. A sound card cannot.
            lost: How many samples the producer itself lost before this block.
        """
        with self._changed:
            capacity = _BACKLOG_S * self._rate
            is_full = self._held_samples > capacity
            if not self._producer_waits:
                self._producer_waits = may_wait and is_full and self._came_from_a_file

            if self._producer_waits:
                self._changed.wait_for(lambda: self._held_samples <= capacity)
            elif is_full or lost:
                # A gap is reported just before the oldest block in the queue, so all blocks from
                # before the gap must be dropped too.
                self._dropped_samples += self._held_samples + lost
                self._held_samples = 0
                self._blocks.clear()
                self._arrivals.clear()

            self._blocks.append(block)
            self._arrivals.append(time.monotonic())
            self._held_samples += len(block)
            self._changed.notify_all()

    def end(self) -> None:
        """Tell the reader that no more blocks will come."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def blocks(self, patience: float | None = None) -> Generator[np.ndarray | int, None, None]:
        """Yield the (samples, channels) blocks, and at each gap the number of dropped samples.

        Args:
            patience: How many seconds to wait for a block before stopping. None sets no limit.
        """
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._blocks or self._ended, patience)
                if not self._blocks:
                    return
                block = self._blocks.popleft()
                dropped = self._dropped_samples
                self._dropped_samples = 0
                self._arrivals.popleft()
                self._held_samples -= len(block)
                self._changed.notify_all()

            # The lock is free by here, so the producer goes on while the reader works.
            if dropped:
                yield dropped
            yield block


@dataclass(frozen=True)
class Stream:
    """This is live sound from a pipe or a sound card."""

    rate: float  #: The sample rate in Hz.
    #: The (samples, channels) blocks, and at each gap the number of dropped samples.
    blocks: Generator[np.ndarray | int, None, None]


class _WavStreamFormat(NamedTuple):
    """This is what a WAV stream's header says of its samples."""

    coding: int  #: WAV's code for the type of the samples, such as ``_PCM``.
    channels: int  #: The number of interleaved channels.
    rate: int  #: The sample rate in Hz.
    bits: int  #: The size of one sample.


def _read_exactly(descriptor: int, size: int) -> bytes:
    """Return the next ``size`` bytes of a pipe, or fewer if it ends before them."""
    data = b""
    while len(data) < size:
        more = os.read(descriptor, size - len(data))
        if not more:
            break
        data += more
    return data


def _read_wav_format(descriptor: int) -> _WavStreamFormat:
    """Read a WAV stream's chunks up to its first sample, and return its format.

    A stream's header is written before its length is known, so the stated length is ignored.
    """
    wav_format = None
    while True:
        head = _read_exactly(descriptor, _CHUNK_HEAD_BYTES)
        if len(head) != _CHUNK_HEAD_BYTES:
            break
        name, size = struct.unpack("<4sI", head)
        if name == b"data" and wav_format:
            return wav_format
        if size > _MAX_CHUNK_BYTES:
            break

        # A chunk is padded to an even number of bytes.
        body = _read_exactly(descriptor, size + size % 2)
        if len(body) < size:
            break
        if name == b"fmt " and size >= _BASIC_FORMAT_BYTES:
            coding, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", body)
            if coding == _EXTENSIBLE:
                # The true code is the start of the subformat's GUID.
                coding = int.from_bytes(body[24:26], "little")
            wav_format = _WavStreamFormat(coding, channels, rate, bits)
    raise InputError(
        "the WAV stream's header is damaged or cut off; send it again, or send raw samples"
    )


def _decode_24_bits(data: bytes) -> np.ndarray:
    """Return 24-bit samples as (samples, 1) 32-bit integers, whose lowest byte is 0."""
    triples = np.frombuffer(data, "u1").reshape(-1, 3)
    return np.pad(triples, ((0, 0), (1, 0))).view("<i4")


def _decoder(coding: int, bits: int) -> Callable[[bytes], np.ndarray]:
    """Return the function that turns bytes into samples.

    Integers stay integers, and are not scaled to ±1. Those of 24 bits are widened to 32 bits, which
    multiplies them by 256.
    """
    if coding == _FLOAT and bits in (32, 64):
        return lambda data: np.frombuffer(data, f"<f{bits // 8}")
    if coding == _PCM and bits in (8, 16, 32):
        return lambda data: np.frombuffer(data, f"<i{bits // 8}")
    if coding == _PCM and bits == 24:
        return _decode_24_bits
    raise InputError("the WAV stream is neither PCM of 16 to 32 bits nor float; send one of those")


def _read_signature(descriptor: int) -> bytes:
    """Return a pipe's first bytes. Refuse it if it is empty, or its format cannot be streamed."""
    if os.isatty(descriptor):
        raise InputError("standard input is a terminal; pipe sound into it, or give --device")
    signature = _read_exactly(descriptor, _SIGNATURE_BYTES)
    if not signature:
        raise InputError("standard input holds no sound; check the program that feeds it")

    # Without this check, a coded stream would pass for raw samples.
    formats = [name for start, name in _UNSTREAMABLE_FORMATS.items() if signature.startswith(start)]
    if formats or signature[4:8] == b"ftyp":
        format_name = formats[0] if formats else "MP4"
        raise InputError(
            f"standard input is {format_name}, and only WAV or raw samples can be "
            "streamed; put a decoder before it, as in: ffmpeg -i IN -f wav - | sfd live -"
        )
    return signature


def from_pipe(
    descriptor: int,
    channels: int,
    rate: float | None,
    bits: int = 16,
    usual_rate: float | None = None,
) -> Stream:
    """Start to read a pipe that carries a WAV stream, or else raw signed little-endian samples.

    Args:
        descriptor: The pipe's file descriptor, which is 0 for standard input.
        channels: The number of interleaved channels of raw samples.
        rate: The sample rate in Hz, if the user stated one. A WAV stream must agree with it.
        bits: The size of a raw sample: 8, 16, 24 or 32.
        usual_rate: The fallback for the rate of raw samples in Hz, used if ``rate`` is None.
    """
    signature = _read_signature(descriptor)
    if bits not in (8, 16, 24, 32):
        raise InputError(f"raw samples of {bits} bits cannot be read; give nBits 8, 16, 24 or 32")

    # A WAV stream describes itself. In any other, the bytes that were read are samples already.
    is_wav = signature[:4] in (b"RIFF", b"RF64", b"BW64") and signature[8:] == b"WAVE"
    if is_wav:
        first_bytes = b""
        coding, channels, stated_rate, bits = _read_wav_format(descriptor)
        if bits == 8:
            # WAV's 8-bit samples have no sign, unlike raw ones, so the decoder must refuse them.
            coding = _UNKNOWN_CODING
        if rate not in (None, stated_rate):
            raise InputError(
                f"the WAV stream has {stated_rate} samples a second, not {rate:g}; "
                "drop --sample-rate"
            )
        rate = stated_rate
    else:
        first_bytes = signature
        coding = _PCM
    rate = rate or usual_rate
    if not rate or not 0 < channels <= limits.CHANNELS:
        raise InputError("raw samples state no rate; give --sample-rate, or send a WAV stream")

    decode = _decoder(coding, bits)
    backlog = Backlog(rate)
    frame_bytes = channels * bits // 8
    # Even with one byte to a frame, a block has room for the bytes that were read already.
    block_bytes = max(int(_BLOCK_S * rate), _SIGNATURE_BYTES) * frame_bytes

    def produce(data: bytes) -> None:
        """Fill the backlog until the pipe ends. ``data`` is the start of the first block."""
        with contextlib.suppress(OSError):
            while True:
                data = data + _read_exactly(descriptor, block_bytes - len(data))
                if len(data) < frame_bytes:
                    break
                whole_frames = data[: len(data) // frame_bytes * frame_bytes]
                backlog.put(decode(whole_frames).reshape(-1, channels))
                data = b""
        backlog.end()

    threading.Thread(target=produce, args=(first_bytes,), daemon=True).start()
    return Stream(rate, backlog.blocks())


def _sounddevice() -> Any:
    """Return the optional module ``sounddevice``, or say how to install it."""
    try:
        import sounddevice
    except (ImportError, OSError):
        raise InputError(
            "--device needs sounddevice and PortAudio; install them with: pip install "
            "'sfd-keras[live]', and on Linux the package libportaudio2"
        ) from None
    return sounddevice


def _input_devices(library: Any) -> list[str]:
    """Return the number, name and host API of each input device, for a message."""
    descriptions = []
    for number, properties in enumerate(library.query_devices()):
        if properties["max_input_channels"]:
            host_api = library.query_hostapis(properties["hostapi"])
            descriptions.append(f"{number} for {properties['name']} ({host_api['name']})")
    return descriptions


def from_device(name: str, channels: int, rate: float | None) -> Stream:
    """Return a sound card's stream. It starts to record when its first block is asked for.

    Args:
        name: The input device's number, or a part of its name.
        channels: How many of its channels to record.
        rate: The sample rate in Hz. None takes the device's default.
    """
    library = _sounddevice()
    device = int(name) if name.isdigit() else name
    try:
        properties = library.query_devices(device, "input")
    except (ValueError, library.PortAudioError):
        choices = ", ".join(_input_devices(library)) or "none"
        raise InputError(
            f"{name} names no single input device; give its number: {choices}"
        ) from None
    if properties["max_input_channels"] < channels:
        raise InputError(
            f"{properties['name']} has {properties['max_input_channels']} input channels and the "
            f"array needs {channels}; check its firmware and driver, or --mics"
        )
    rate = rate or float(properties["default_samplerate"])
    backlog = Backlog(rate)

    # This is when the next block should begin, by the card's clock. It is 0 if that is not known.
    expected_start = 0.0

    def take_block(block: np.ndarray, _frames: int, times: Any, status: Any) -> None:
        """Put a block from the card into the backlog. PortAudio's thread calls this."""
        nonlocal expected_start
        start = getattr(times, "inputBufferAdcTime", 0.0)

        # After an overflow, the card's clock gives the length of the loss. Without a usable clock,
        # one block is assumed.
        lost = 0
        if getattr(status, "input_overflow", False):
            if 0 < expected_start < start:
                lost = round((start - expected_start) * rate)
            lost = lost or len(block)
        expected_start = start + len(block) / rate if start else 0.0
        backlog.put(block.copy(), may_wait=False, lost=lost)

    def blocks() -> Generator[np.ndarray | int, None, None]:
        """Record for as long as blocks are taken."""
        try:
            with library.InputStream(
                rate,
                int(_BLOCK_S * rate),
                device,
                channels,
                "float32",
                callback=take_block,
                finished_callback=backlog.end,
            ):
                yield from backlog.blocks(_DEVICE_TIMEOUT_S)
        except library.PortAudioError as error:
            raise InputError(
                f"cannot record from {properties['name']} ({error}); check "
                "--sample-rate, and that it is free"
            ) from None
        # A card's sound has no end, so the blocks run out only through a fault.
        raise InputError(
            f"{properties['name']} has stopped sending sound; check that it is plugged in"
        )

    return Stream(rate, blocks())
