"""WAV headers that libsndfile does not take, or takes too lightly. The file is never changed."""

import io
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

_WIDE, _ALL = (b"RF64", b"BW64"), 0xFFFFFFFF
_MOST_CHUNKS = 256
#: The end of the subformat's GUID in an .amb file, for integers and for floats.
_AMB_GUID = bytes.fromhex("2107d3118644c8c1ca000000")


class Header(NamedTuple):
    """What is wrong with one."""

    patches: dict[int, bytes]  #: bytes to be read in place of the file's, by their offset
    is_cut_off: bool = False  #: the file is shorter than it says
    runs_on: bool = False  #: the samples go on beyond the length that it gives


def _is_placeholder(size: int) -> bool:
    """Whether it is one of the lengths that programs write when they stream."""
    return size >= _ALL - 0xFF or abs(size - 2**31) < 2**13


def _chunks(file: BinaryIO) -> dict[bytes, tuple[int, int]]:
    """Where each chunk's content starts, and its stated size, up to the samples."""
    found, at = {}, 12
    for _ in range(_MOST_CHUNKS):
        file.seek(at)
        if len(head := file.read(8)) < 8:
            break
        size = struct.unpack("<I", head[4:])[0]
        found[head[:4]] = at + 8, size
        if head[:4] == b"data":
            break
        at += 8 + size + size % 2
    return found


def _ends_at(file: BinaryIO, end: int, total: int) -> bool:
    """Whether nothing follows but padding, a tag or another chunk."""
    file.seek(min(end, total))
    rest = file.read(9)
    for head in (rest[:8], rest[1:]):
        is_named = len(head) == 8 and re.fullmatch(rb"[A-Za-z_][\w ]{3}", head[:4])
        if is_named and struct.unpack("<I", head[4:])[0] <= total - end:
            return True
    return total - end < 9 or rest.startswith((b"ID3", b"TAG"))


def inspect(path: Path) -> Header:
    """Anything but a WAV, RF64 or BW64 file has nothing wrong with it."""
    total = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(36).ljust(36, b"\0")
        if head[:4] not in (b"RIFF", *_WIDE) or head[8:12] != b"WAVE":
            return Header({})
        is_wide = head[:4] in _WIDE and head[12:16] == b"ds64"
        patches = {} if head[:4] in (b"RIFF", b"RF64") else {0: b"RF64" if is_wide else b"RIFF"}
        if (data := _chunks(file).get(b"data")) is None:
            return Header(patches)
        start, size = data
        size = struct.unpack_from("<Q", head, 28)[0] if is_wide else size
        streamed = _is_placeholder(size) and (not is_wide or size >= 2**63)
        if not streamed and start + size > total:
            return Header(patches, is_cut_off=True)
        if not streamed and (
            _ends_at(file, start + size, total) or (size and total - start - size < 4096)
        ):
            return Header(patches)
    if is_wide:
        patches[20] = struct.pack("<QQ", total - 8, total - start)
    else:
        patches[4], patches[start - 4] = (
            struct.pack("<I", min(total - n, _ALL)) for n in (8, start)
        )
    return Header(patches, runs_on=not streamed)


def is_fuma(path: Path) -> bool:
    """Whether it is an .amb file, whose header says that it holds B-format."""
    with path.open("rb") as file:
        if file.read(12)[8:] != b"WAVE" or (found := _chunks(file).get(b"fmt ")) is None:
            return False
        file.seek(found[0])
        return found[1] >= 40 and file.read(40)[28:] == _AMB_GUID


class Patched(io.FileIO):
    """A file that reads as if its header were patched."""

    def __init__(self, path: Path, patches: dict[int, bytes]) -> None:
        super().__init__(path)
        self._patches = {at + n: byte for at, new in patches.items() for n, byte in enumerate(new)}

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        for at, byte in self._patches.items():
            if start <= at < start + count:
                view[at - start] = byte
        return count

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return super().seek(offset, whence)
        except (OSError, OverflowError):  # libsndfile's callback cannot take an exception
            return super().seek(0, io.SEEK_END)
