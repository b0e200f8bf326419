"""This module defines the formats of Ambisonic recordings (B-format), and detects mix-ups.

The formats differ in the order and the scale of their channels. sfd works in ACN order, where W, Y,
Z and X have the numbers 0 to 3, and with the normalisation N3D. "FuMa" is Furse-Malham, and
"A-format" is the signals of a microphone's capsules before they are made into B-format. M counts
the channels that are used. An "Ambisonic order", such as the first, is not a sequence of channels:
it is the highest degree of the spherical harmonics that they carry.
"""

import math
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.harmonics import degrees_of
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

#: The description of each format, by the name that ``--mics`` takes.
B_FORMATS = {
    "ambix": "Ambisonics: ACN order, SN3D",
    "ambix-n3d": "Ambisonics: ACN order, N3D",
    "fuma": "Ambisonics: Furse-Malham, to order 3",
}
#: FuMa is defined up to this order.
_MAX_FUMA_ORDER = 3
#: For each ACN number, this is the index of that channel among FuMa's.
_FUMA_INDEX = np.array([0, 2, 3, 1, 8, 6, 4, 5, 7, 15, 13, 11, 9, 10, 12, 14])
#: For each ACN number, this is the square of the factor from FuMa to SN3D. A row is one degree.
_FUMA_SQUARED_GAINS = np.concatenate(
    [
        np.array([2]),
        np.array([1, 1, 1]),
        np.array([3, 3, 4, 3, 3]) / 4,
        np.array([225, 200, 256, 360, 256, 200, 225]) / 360,
    ]
)
#: The ACN numbers of W, Y and X, which are all that a horizontal recording has.
_HORIZONTAL = np.array([0, 1, 3])
#: The ACN number of Z.
_VERTICAL = 2
#: The first order has this many channels: W, Y, Z and X.
_FIRST_ORDER_CHANNELS = 4
#: An .amb file of a mixed order starts with the channels of a whole order, or with W, X and Y.
#: This gives how many those are, by the file's number of channels.
_USABLE_OF_MIXED_ORDER = {5: 3, 6: 4, 7: 3, 8: 4, 11: 9}

#: The power of X, Y and Z together over that of W, for a plane wave or for uncorrelated ones. It
#: follows from each format's normalisation.
_POWER_RATIOS = {"ambix": 1.0, "fuma": 2.0, "ambix-n3d": 3.0}
#: The tolerance on the natural logarithm of that ratio. It is about ln(2) / 2, or 1.5 dB.
_MAX_LOG_RATIO_ERROR = 0.35
#: The band in Hz in which real microphones are assumed to keep that ratio.
_ACCURATE_BAND = (200, 5000)
#: The power outside that band counts with this weight.
_OUT_OF_BAND_WEIGHT = 1e-2

#: libambix has these two identifiers for the CAF chunk that holds an adaptor matrix.
_ADAPTOR_IDS = (bytes.fromhex("1ad318c300e55576be2d0dca2460bc89"), b"IEM.AT/AMBIX/XML")
#: Such an identifier has this many bytes, and the matrix follows it.
_ADAPTOR_ID_BYTES = 16
#: A chunk of this many bytes or more is not searched for a matrix.
_MAX_ADAPTOR_BYTES = 2**20
#: A CAF chunk starts with its name and its size, which take this many bytes.
_CAF_CHUNK_HEAD_BYTES = 12
#: A stored matrix starts with its numbers of rows and columns, which take this many bytes.
_MATRIX_SHAPE_BYTES = 8


class BFormatChannels(NamedTuple):
    """This says how M of a recording's channels become Ambisonics in ACN order and N3D."""

    order: int  #: The Ambisonic order.
    acn_numbers: np.ndarray  #: (M,) the ACN number of each channel that is used.
    indices: np.ndarray  #: (M,) the index of each in the recording, from 0.
    gains: np.ndarray  #: (M,) the factor that brings each to N3D.


def channels_of(name: str, total: int) -> BFormatChannels:
    """Return the meaning and the scale of the channels of an Ambisonic recording.

    Args:
        name: Its format, which is one of ``B_FORMATS``.
        total: How many channels it has. Three are taken for the horizontal ones, in the format's
            own sequence. Of a FuMa file of a mixed order, only the first few channels are used.
    """
    is_fuma = name == "fuma"
    if is_fuma:
        total = _USABLE_OF_MIXED_ORDER.get(total, total)
    order = max(math.isqrt(total) - 1, 1)
    max_order = _MAX_FUMA_ORDER if is_fuma else limits.AMBISONIC_ORDER
    if total not in (len(_HORIZONTAL), (order + 1) ** 2) or order > max_order:
        raise InputError(
            f"{total} channels are no Ambisonic order from 1 to {max_order}, which have 4, 9, 16 "
            "and so on; pick them with --channels, or give the capsules' geometry as --mics"
        )
    acn_numbers = _HORIZONTAL if total == len(_HORIZONTAL) else np.arange(total)

    # A channel of degree n goes from SN3D to N3D by √(2n + 1). FuMa must go to SN3D first.
    if name == "ambix-n3d":
        squared_gains = np.ones(total)
    else:
        squared_gains = 2.0 * degrees_of(order)[acn_numbers] + 1
    if is_fuma:
        gains = np.sqrt(squared_gains * _FUMA_SQUARED_GAINS[acn_numbers])
        return BFormatChannels(order, acn_numbers, _FUMA_INDEX[acn_numbers], gains)
    return BFormatChannels(order, acn_numbers, np.arange(total), np.sqrt(squared_gains))


def adaptor_matrix(path: Path, channels: int) -> np.ndarray | None:
    """Return the matrix that turns an extended AmbiX file's first channels into a whole order.

    Args:
        path: An audio file of any format. Only a CAF file can have such a matrix.
        channels: How many channels the file has.

    Returns:
        The (Ambisonic channels, stored channels) matrix, or None if the file has none.
    """
    with path.open("rb") as file:
        if file.read(8)[:4] != b"caff":
            return None

        # Go through the chunks. A negative size marks samples that run to the end of the file.
        while True:
            head = file.read(_CAF_CHUNK_HEAD_BYTES)
            if len(head) != _CAF_CHUNK_HEAD_BYTES:
                return None
            name, size = struct.unpack(">4sq", head)
            if size < 0:
                return None
            end = file.tell() + size
            if name == b"uuid" and size < _MAX_ADAPTOR_BYTES:
                body = file.read(size)
                if body[:_ADAPTOR_ID_BYTES] in _ADAPTOR_IDS:
                    return _matrix_in(path, body[_ADAPTOR_ID_BYTES:], channels)
            file.seek(end)


def _matrix_in(path: Path, body: bytes, channels: int) -> np.ndarray:
    """Return the adaptor matrix in a chunk, which holds its shape and then 32-bit floats."""
    # The matrix has the byte order of the samples. Take the byte order that gives a valid shape and
    # finite values.
    for byte_order in "><":
        rows, columns = struct.unpack_from(f"{byte_order}II", body)
        value_bytes = 4 * rows * columns
        if 0 < columns <= channels and 0 < value_bytes <= len(body) - _MATRIX_SHAPE_BYTES:
            values = np.frombuffer(body, f"{byte_order}f4", rows * columns, _MATRIX_SHAPE_BYTES)
            matrix = values.reshape(rows, columns)
            if np.isfinite(matrix).all():
                return matrix.astype(np.float32)
    raise InputError(f"the adaptor matrix of {path} is damaged; save it again as basic AmbiX")


def _cross_powers(blocks: Iterable[np.ndarray], rate: float) -> np.ndarray:
    """Return the (4, 4) real cross-powers of (4, samples) blocks, mainly in ``_ACCURATE_BAND``."""
    lowest, highest = _ACCURATE_BAND
    total = np.zeros((_FIRST_ORDER_CHANNELS, _FIRST_ORDER_CHANNELS))
    for block in blocks:
        offsets = np.median(block, axis=1)[:, None]
        spectra = np.fft.rfft(np.nan_to_num(block, posinf=0, neginf=0) - offsets)
        hertz = np.fft.rfftfreq(block.shape[1], 1 / rate)
        weights = np.where((hertz > lowest) & (hertz < highest), 1, _OUT_OF_BAND_WEIGHT)
        # By Parseval's theorem, dividing by its length makes a block count by its energy.
        total += ((spectra * weights) @ spectra.conj().T).real / block.shape[1]
    return total


def format_warnings(
    name: str, acn_numbers: np.ndarray, blocks: Iterable[np.ndarray], rate: float
) -> list[str]:
    """Return a warning if a recording lacks Z, or if its sound does not fit the stated format.

    Nothing is checked unless W, X and Y are all among the channels.

    Args:
        name: The format that it was read as, which is one of ``B_FORMATS``.
        acn_numbers: The (M,) ACN numbers of its channels.
        blocks: Its (M, samples) blocks, after they were scaled from that format to N3D.
        rate: The sample rate in Hz.
    """
    if not np.isin(_HORIZONTAL, acn_numbers).all():
        return []
    if _VERTICAL not in acn_numbers:
        return [
            "the B-format has no Z, so only the azimuth holds: the elevation may be up or down, "
            "and is given as up"
        ]

    # Compare the power of X, Y and Z with that of W, at the scale at which they were stored. Each
    # 1e-300 keeps silence from causing a division by 0, or a logarithm of 0.
    rows = np.argsort(acn_numbers)[:_FIRST_ORDER_CHANNELS]
    gains = channels_of(name, _FIRST_ORDER_CHANNELS).gains[:, None]
    cross_powers = _cross_powers((block[rows] / gains for block in blocks), rate)
    ratio = cross_powers.diagonal()[1:].sum() / (cross_powers[0, 0] + 1e-300)

    def log_error(format_name: str) -> float:
        """Return how far the ratio is from a format's, as a natural logarithm."""
        return abs(np.log(ratio / _POWER_RATIOS[format_name] + 1e-300))

    nearest_format = min(_POWER_RATIOS, key=log_error)
    fits_nearest = log_error(nearest_format) < _MAX_LOG_RATIO_ERROR
    if nearest_format == name and fits_nearest:
        return []

    # It may be another B-format. It may also be A-format, whose cardioids have positive
    # cross-powers.
    causes = []
    if fits_nearest:
        causes.append(f"{nearest_format}; give --mics {nearest_format}")
    if not fits_nearest or cross_powers.min() > 0:
        causes.append("A-format; give the capsules' geometry as --mics")
    remedy = f"it is likely {', or '.join(causes)}"
    return [
        f"the first-order channels have {ratio:.1f} times the power of W, where {name} has "
        f"{_POWER_RATIOS[name]:g}, so the directions may be wrong: {remedy}"
    ]
