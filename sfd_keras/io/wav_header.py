"""This module corrects WAV headers for libsndfile, and detects Furse-Malham B-format in them.

libsndfile refuses BW64, and reads too few samples if a header states too small a size. The file
itself is never changed. A "patch" is some bytes that libsndfile is shown in place of the file's.

A WAV file is a series of chunks, each of which starts with its name and its size. The samples are
in the chunk "data". RF64 and BW64 are WAV with 64-bit sizes, which are in a first chunk "ds64".

A program that streams cannot know the size, and writes a "placeholder" near 2 GiB or 4 GiB: the
largest signed and unsigned 32-bit numbers. The offsets below come from the formats. The
placeholders' ranges and the limits on chunks and trailers are chosen margins.
"""

import io
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

#: The first bytes of the formats that have 64-bit sizes.
_SIGNATURES_64_BIT = (b"RF64", b"BW64")
#: The largest size that a 32-bit field can state.
_MAX_32_BIT_SIZE = 0xFFFFFFFF
#: The first chunk follows the signature, the file's size and "WAVE", at this offset in bytes.
_FIRST_CHUNK_OFFSET = 12
#: A chunk's name and size take this many bytes.
_CHUNK_HEAD_BYTES = 8
#: The offset of the file's 32-bit size.
_FILE_SIZE_OFFSET = 4
#: The offset of the file's 64-bit size, in the chunk "ds64".
_DS64_FILE_SIZE_OFFSET = 20
#: The offset of the samples' 64-bit size, which follows the file's.
_DS64_DATA_SIZE_OFFSET = 28
#: The search for the samples gives up after this many chunks.
_MAX_CHUNKS = 256
#: Sizes from this many bytes below ``_MAX_32_BIT_SIZE`` upwards count as placeholders.
_PLACEHOLDER_RANGE_AT_MAX = 0xFF
#: Sizes less than this many bytes from 2 GiB count as placeholders too, such as 0x7FFFF000.
_PLACEHOLDER_RANGE_AT_2_GIB = 2**13
#: The limit on a "trailer": unrecognised bytes after the stated end of the samples. A shorter
#: trailer is ignored, and one of this many bytes or more is read as further samples.
_MAX_TRAILER_BYTES = 4096
#: The size of an extensible format chunk in bytes. It ends in the subformat's GUID.
_EXTENSIBLE_FORMAT_BYTES = 40
#: The end of the subformat's GUID in an .amb file. It is the same for integers and for floats.
_AMB_GUID = bytes.fromhex("2107d3118644c8c1ca000000")


class HeaderFaults(NamedTuple):
    """This says what is wrong with a WAV header, and how to mend it."""

    patches: dict[int, bytes]  #: The bytes to be read in place of the file's, by their offset.
    is_cut_off: bool = False  #: Whether the file is shorter than the header says.
    is_longer_than_stated: bool = False  #: Whether the samples go on beyond their stated size.


class _WavChunk(NamedTuple):
    """This says where a chunk's content is."""

    start: int  #: The offset of the content in the file, in bytes.
    size: int  #: The content's stated size in bytes.


def _is_placeholder(size: int) -> bool:
    """Return whether a size is near 2 GiB, near 4 GiB, or any larger 64-bit value."""
    is_near_max = size >= _MAX_32_BIT_SIZE - _PLACEHOLDER_RANGE_AT_MAX
    return is_near_max or abs(size - 2**31) < _PLACEHOLDER_RANGE_AT_2_GIB


def _chunks(file: BinaryIO) -> dict[bytes, _WavChunk]:
    """Return the chunks by their names, up to and including the one that holds the samples."""
    chunks = {}
    offset = _FIRST_CHUNK_OFFSET
    for _ in range(_MAX_CHUNKS):
        file.seek(offset)
        head = file.read(_CHUNK_HEAD_BYTES)
        if len(head) < _CHUNK_HEAD_BYTES:
            break
        name, size = struct.unpack("<4sI", head)
        chunks[name] = _WavChunk(offset + _CHUNK_HEAD_BYTES, size)
        if name == b"data":
            break
        # A chunk is padded to an even number of bytes.
        offset += _CHUNK_HEAD_BYTES + size + size % 2
    return chunks


def _samples_end_at(file: BinaryIO, end: int, file_size: int) -> bool:
    """Return whether the offset ``end`` is followed by another chunk, an ID3 tag or only padding.

    Only the next nine bytes are inspected: a chunk's name and size, and one byte of padding.
    """
    file.seek(min(end, file_size))
    following = file.read(_CHUNK_HEAD_BYTES + 1)
    remaining_bytes = file_size - end

    # Another chunk may start at once, or after one byte of padding. It is recognised by a name of
    # four plausible characters, and by a size that fits in the file.
    for head in (following[:_CHUNK_HEAD_BYTES], following[1:]):
        if len(head) == _CHUNK_HEAD_BYTES:
            name, size = struct.unpack("<4sI", head)
            if re.fullmatch(rb"[A-Za-z_][\w ]{3}", name) and size <= remaining_bytes:
                return True
    # An ID3v2 tag starts with "ID3", and an ID3v1 tag with "TAG".
    return remaining_bytes <= _CHUNK_HEAD_BYTES or following.startswith((b"ID3", b"TAG"))


def _size_patches(file_size: int, data_start: int, has_64_bit_sizes: bool) -> dict[int, bytes]:
    """Return the patches that make the samples reach from ``data_start`` to the file's end."""
    riff_size = file_size - _CHUNK_HEAD_BYTES
    data_size = file_size - data_start
    if has_64_bit_sizes:
        # The two sizes are adjacent in "ds64", so one patch replaces both.
        return {_DS64_FILE_SIZE_OFFSET: struct.pack("<QQ", riff_size, data_size)}
    # A chunk's size is in the four bytes before its content.
    return {
        _FILE_SIZE_OFFSET: struct.pack("<I", min(riff_size, _MAX_32_BIT_SIZE)),
        data_start - 4: struct.pack("<I", min(data_size, _MAX_32_BIT_SIZE)),
    }


def find_faults(path: Path) -> HeaderFaults:
    """Return what is wrong with a file's header.

    Args:
        path: An audio file. If it is not little-endian WAV, RF64 or BW64, no fault is found.
    """
    file_size = path.stat().st_size
    with path.open("rb") as file:
        head_bytes = _DS64_DATA_SIZE_OFFSET + 8
        head = file.read(head_bytes).ljust(head_bytes, b"\0")
        signature = head[:4]
        if signature not in (b"RIFF", *_SIGNATURES_64_BIT) or head[8:12] != b"WAVE":
            return HeaderFaults({})
        has_64_bit_sizes = signature in _SIGNATURES_64_BIT and head[12:16] == b"ds64"

        # libsndfile does not support BW64, which is laid out as RF64 with "ds64" and as RIFF
        # without.
        patches = {}
        if signature == b"BW64":
            patches[0] = b"RF64" if has_64_bit_sizes else b"RIFF"

        data = _chunks(file).get(b"data")
        if data is None:
            return HeaderFaults(patches)
        data_size = data.size
        if has_64_bit_sizes:
            (data_size,) = struct.unpack_from("<Q", head, _DS64_DATA_SIZE_OFFSET)

        # A 64-bit size of a few GiB may well be true, so there only a huge one is a placeholder.
        was_streamed = _is_placeholder(data_size) and (not has_64_bit_sizes or data_size >= 2**63)
        if not was_streamed:
            data_end = data.start + data_size
            if data_end > file_size:
                return HeaderFaults(patches, is_cut_off=True)
            # A stated size of 0 gets no allowance for a trailer, since what follows is the samples.
            has_short_trailer = data_size and file_size - data_end < _MAX_TRAILER_BYTES
            if _samples_end_at(file, data_end, file_size) or has_short_trailer:
                return HeaderFaults(patches)

    # The stated size is a placeholder or is too small, so the file is read to its end.
    patches.update(_size_patches(file_size, data.start, has_64_bit_sizes))
    return HeaderFaults(patches, is_longer_than_stated=not was_streamed)


def is_fuma(path: Path) -> bool:
    """Return whether a file's header says that it holds Furse-Malham B-format, as .amb files do.

    Args:
        path: An audio file of any format.
    """
    with path.open("rb") as file:
        if file.read(_FIRST_CHUNK_OFFSET)[8:] != b"WAVE":
            return False
        format_chunk = _chunks(file).get(b"fmt ")
        if format_chunk is None or format_chunk.size < _EXTENSIBLE_FORMAT_BYTES:
            return False
        file.seek(format_chunk.start)
        content = file.read(_EXTENSIBLE_FORMAT_BYTES)
        return content[_EXTENSIBLE_FORMAT_BYTES - len(_AMB_GUID) :] == _AMB_GUID


class PatchedFile(io.FileIO):
    """This is an open file whose ``readinto``, which soundfile calls, applies the patches.

    The inherited ``read`` returns the stored bytes unpatched.

    Args:
        path: The file, which is opened for reading only.
        patches: The bytes to be read in place of the file's, by their offset.
    """

    def __init__(self, path: Path, patches: dict[int, bytes]) -> None:
        super().__init__(path)
        self._byte_by_offset = {
            start + index: byte
            for start, patch in patches.items()
            for index, byte in enumerate(patch)
        }

    def readinto(self, buffer: Any) -> int:
        """Read the next bytes with the patches applied, and return how many there were.

        Args:
            buffer: The writable memory to fill.
        """
        start = self.tell()
        view = memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        for offset, byte in self._byte_by_offset.items():
            if start <= offset < start + count:
                view[offset - start] = byte
        return count

    def seek(self, offset: int, whence: int = 0) -> int:
        """Move to a position in the file, and return it. An impossible move goes to the end.

        Args:
            offset: How far to move, in bytes.
            whence: Where that counts from: 0 for the start, 1 for here, or 2 for the end.
        """
        try:
            return super().seek(offset, whence)
        except (OSError, OverflowError):
            # libsndfile calls this method, and cannot take an exception.
            return super().seek(0, io.SEEK_END)
