"""Sample blocks from a pipe or a sound card, through a backlog that never grows."""

import collections
import contextlib
import os
import struct
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

#: So many seconds may wait for the reader. A block lasts so long. A device may be silent so long.
_BACKLOG_S, _BLOCK_S, _SILENCE_S = 2.0, 0.05, 3.0
#: Sound that comes in this share of its own length or less is a file's, and not live.
_RUSH = 0.25
_CODED = {b"fLaC": "FLAC", b"OggS": "Ogg", b"ID3": "MP3", b"caff": "CAF", b"FORM": "AIFF"}
_CODED |= {
    b"riff": "Wave64",
    b"RIFX": "big-endian WAV",
    b".snd": "AU",
    b"\x1aE\xdf\xa3": "Matroska",
}
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE


class Backlog:
    """Blocks on their way from a producer's thread. When it is full, the oldest are dropped.

    A producer that fills it far ahead of the clock, as a file in a pipe does, is made to wait
    instead.
    """

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._blocks: collections.deque[np.ndarray] = collections.deque()
        self._arrivals: collections.deque[float] = collections.deque()  # one for each block
        self._changed = threading.Condition()
        self._held = self._dropped = 0
        self._is_early = self._ended = False

    @property
    def _came_in_a_rush(self) -> bool:
        """Whether what it holds came far faster than it sounds, but for one stall."""
        gaps = np.diff(self._arrivals)
        return bool(gaps.sum() - gaps.max(initial=0) < _RUSH * self._held / self._rate)

    def put(self, block: np.ndarray, may_wait: bool = True, lost: int = 0) -> None:
        """Add (samples, channels), before which so many samples were ``lost``."""
        with self._changed:
            is_full = self._held > _BACKLOG_S * self._rate
            self._is_early = self._is_early or (may_wait and is_full and self._came_in_a_rush)
            if self._is_early:
                self._changed.wait_for(lambda: self._held <= _BACKLOG_S * self._rate)
            elif is_full or lost:  # a gap is told before the oldest block, so that must follow it
                self._dropped, self._held = self._dropped + self._held + lost, 0
                self._blocks.clear()
                self._arrivals.clear()
            self._blocks.append(block)
            self._arrivals.append(time.monotonic())
            self._held += len(block)
            self._changed.notify_all()

    def end(self) -> None:
        """No more will come."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def blocks(self, patience: float | None = None) -> Generator[np.ndarray | int, None, None]:
        """The blocks, and between them how many samples were dropped. It waits so many seconds."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._blocks or self._ended, patience)
                if not self._blocks:
                    return
                block, dropped, self._dropped = self._blocks.popleft(), self._dropped, 0
                self._arrivals.popleft()
                self._held -= len(block)
                self._changed.notify_all()
            yield from [dropped] * bool(dropped)
            yield block


@dataclass(frozen=True)
class Stream:
    """Live sound."""

    rate: float  #: in Hz
    blocks: Generator[np.ndarray | int, None, None]  #: as ``Backlog.blocks``


def _exactly(descriptor: int, size: int) -> bytes:
    """Fewer only at the end."""
    data = b""
    while len(data) < size and (more := os.read(descriptor, size - len(data))):
        data += more
    return data


def _wav_format(descriptor: int) -> tuple[int, int, int, int]:
    """The coding, channels, rate and bits of a WAV stream, which is left at its first sample.

    A stream's header cannot know its length, so the stated one is ignored.
    """
    found = None
    while len(head := _exactly(descriptor, 8)) == 8:
        name, size = struct.unpack("<4sI", head)
        if name == b"data" and found:
            return found
        if size > 2**20 or len(body := _exactly(descriptor, size + size % 2)) < size:
            break
        if name == b"fmt " and size >= 16:
            coding, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", body)
            coding = int.from_bytes(body[24:26], "little") if coding == _EXTENSIBLE else coding
            found = coding, channels, rate, bits
    raise InputError(
        "the WAV stream's header is damaged or cut off; send it again, or send raw samples"
    )


def _decoder(coding: int, bits: int) -> Callable[[bytes], np.ndarray]:
    if coding == _FLOAT and bits in (32, 64):
        return lambda data: np.frombuffer(data, f"<f{bits // 8}")
    if coding == _PCM and bits in (8, 16, 32):
        return lambda data: np.frombuffer(data, f"<i{bits // 8}")
    if coding == _PCM and bits == 24:
        return lambda data: np.pad(np.frombuffer(data, "u1").reshape(-1, 3), ((0, 0), (1, 0))).view(
            "<i4"
        )
    raise InputError("the WAV stream is neither PCM of 16 to 32 bits nor float; send one of those")


def from_pipe(
    descriptor: int,
    channels: int,
    rate: float | None,
    bits: int = 16,
    usual_rate: float | None = None,
) -> Stream:
    """A WAV stream, or else raw signed little-endian samples of so many ``channels`` and ``bits``.

    Those have the ``usual_rate`` in Hz, unless the user stated a ``rate``.
    """
    if os.isatty(descriptor):
        raise InputError("standard input is a terminal; pipe sound into it, or give --device")
    rest, coding = _exactly(descriptor, 12), _PCM
    if not rest:
        raise InputError("standard input holds no sound; check the program that feeds it")
    coded = [name for start, name in _CODED.items() if rest.startswith(start)]
    if coded or rest[4:8] == b"ftyp":
        raise InputError(
            f"standard input is {(coded or ['MP4'])[0]}, and only WAV or raw samples can be "
            "streamed; put a decoder before it, as in: ffmpeg -i IN -f wav - | sfd live -"
        )
    if bits not in (8, 16, 24, 32):
        raise InputError(f"raw samples of {bits} bits cannot be read; give nBits 8, 16, 24 or 32")
    if rest[:4] in (b"RIFF", b"RF64", b"BW64") and rest[8:] == b"WAVE":
        rest, (coding, channels, stated, bits) = b"", _wav_format(descriptor)
        if bits == 8:  # WAV's bytes have no sign
            coding = 0
        if rate not in (None, stated):
            raise InputError(
                f"the WAV stream has {stated} samples a second, not {rate:g}; drop --sample-rate"
            )
        rate = stated
    rate = rate or usual_rate
    if not rate or not 0 < channels <= limits.CHANNELS:
        raise InputError("raw samples state no rate; give --sample-rate, or send a WAV stream")
    decode, backlog, width = _decoder(coding, bits), Backlog(rate), channels * bits // 8
    size = max(int(_BLOCK_S * rate), 12) * width

    def produce(data: bytes) -> None:
        with contextlib.suppress(OSError):
            while len(data := data + _exactly(descriptor, size - len(data))) >= width:
                backlog.put(decode(data[: len(data) // width * width]).reshape(-1, channels))
                data = b""
        backlog.end()

    threading.Thread(target=produce, args=(rest,), daemon=True).start()
    return Stream(rate, backlog.blocks())


def _sounddevice() -> Any:
    try:
        import sounddevice
    except (ImportError, OSError):
        raise InputError(
            "--device needs sounddevice and PortAudio; install them with: pip install "
            "'sfd-keras[live]', and on Linux the package libportaudio2"
        ) from None
    return sounddevice


def from_device(name: str, channels: int, rate: float | None) -> Stream:
    """So many ``channels`` of the input device with that number, or a part of its name."""
    library, device = _sounddevice(), int(name) if name.isdigit() else name
    try:
        facts = library.query_devices(device, "input")
    except (ValueError, library.PortAudioError):
        known = [
            f"{number} for {each['name']} ({library.query_hostapis(each['hostapi'])['name']})"
            for number, each in enumerate(library.query_devices())
            if each["max_input_channels"]
        ]
        raise InputError(
            f"{name} names no single input device; give its number: {', '.join(known) or 'none'}"
        ) from None
    if facts["max_input_channels"] < channels:
        raise InputError(
            f"{facts['name']} has {facts['max_input_channels']} input channels and the array needs "
            f"{channels}; check its firmware and driver, or --mics"
        )
    rate = rate or float(facts["default_samplerate"])
    backlog = Backlog(rate)

    due = 0.0  # the card's time at which the next block should begin

    def heard(block: np.ndarray, _frames: int, times: Any, status: Any) -> None:
        """After an overflow the card's clock tells how much is lost. Without one it is a block."""
        nonlocal due
        began, lost = getattr(times, "inputBufferAdcTime", 0.0), 0
        if getattr(status, "input_overflow", False):
            lost = round((began - due) * rate) if 0 < due < began else 0
            lost = lost or len(block)
        due = began and began + len(block) / rate
        backlog.put(block.copy(), may_wait=False, lost=lost)

    def blocks() -> Generator[np.ndarray | int, None, None]:
        try:
            with library.InputStream(
                rate,
                int(_BLOCK_S * rate),
                device,
                channels,
                "float32",
                callback=heard,
                finished_callback=backlog.end,
            ):
                yield from backlog.blocks(_SILENCE_S)
        except library.PortAudioError as error:
            raise InputError(
                f"cannot record from {facts['name']} ({error}); check "
                "--sample-rate, and that it is free"
            ) from None
        raise InputError(f"{facts['name']} has stopped sending sound; check that it is plugged in")

    return Stream(rate, blocks())
