"""Ambisonic recordings: their channels' order and scale, what a file says of them, and mix-ups."""

import math
import struct
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.harmonics import degrees_of
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

B_FORMATS = {
    "ambix": "Ambisonics: ACN order, SN3D",
    "ambix-n3d": "Ambisonics: ACN order, N3D",
    "fuma": "Ambisonics: Furse-Malham, to order 3",
}
#: For each ACN channel: its index among FuMa's, and the square of the factor from that to SN3D.
_FUMA_INDEX = np.array([0, 2, 3, 1, 8, 6, 4, 5, 7, 15, 13, 11, 9, 10, 12, 14])
_FUMA_POWER = np.r_[
    2, 1, 1, 1, np.r_[3, 3, 4, 3, 3] / 4, np.r_[225, 200, 256, 360, 256, 200, 225] / 360
]
#: W, Y and X, by their ACN numbers.
_HORIZONTAL = np.array([0, 1, 3])
#: An .amb file of a mixed order begins with so many channels of a whole one, by its channel count.
_WHOLE_OF_MIXED = {5: 3, 6: 4, 7: 3, 8: 4, 11: 9}
#: In any field of plane waves, X, Y and Z together have so many times the power of W.
_FIRST_OVER_W = {"ambix": 1.0, "fuma": 2.0, "ambix-n3d": 3.0}
#: Real microphones keep that within so many nepers, in this band in Hz.
_TOLERANCE, _TRUE_BAND = 0.35, (200, 5000)
#: libambix's two names for the CAF chunk that holds an adaptor matrix.
_ADAPTOR_IDS = (bytes.fromhex("1ad318c300e55576be2d0dca2460bc89"), b"IEM.AT/AMBIX/XML")


def channels_of(name: str, total: int) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The order; and for each channel that is used its ACN number, its index, and its gain to N3D.

    Three channels are the horizontal ones, in the format's own order.
    """
    if name == "fuma":
        total = _WHOLE_OF_MIXED.get(total, total)
    order, most = max(math.isqrt(total) - 1, 1), 3 if name == "fuma" else limits.AMBISONIC_ORDER
    if total not in (3, (order + 1) ** 2) or order > most:
        raise InputError(
            f"{total} channels are no Ambisonic order from 1 to {most}, which have 4, 9, 16 "
            "and so on; pick them with --channels, or give the capsules' geometry as --mics"
        )
    numbers = _HORIZONTAL if total == 3 else np.arange(total)
    powers = np.ones(total) if name == "ambix-n3d" else 2.0 * degrees_of(order)[numbers] + 1
    if name == "fuma":
        return order, numbers, _FUMA_INDEX[numbers], np.sqrt(powers * _FUMA_POWER[numbers])
    return order, numbers, np.arange(total), np.sqrt(powers)


def adaptor_matrix(path: Path, channels: int) -> np.ndarray | None:
    """What turns an extended AmbiX CAF file's first channels into a whole set, if it has one."""
    with path.open("rb") as file:
        if file.read(8)[:4] != b"caff":
            return None
        while len(head := file.read(12)) == 12 and (size := struct.unpack(">q", head[4:])[0]) >= 0:
            end = file.tell() + size
            if (
                head[:4] == b"uuid"
                and size < 2**20
                and (body := file.read(size))[:16] in _ADAPTOR_IDS
            ):
                return _matrix_in(path, body[16:], channels)
            file.seek(end)
    return None


def _matrix_in(path: Path, body: bytes, channels: int) -> np.ndarray:
    for order in "><":  # it has the byte order of the samples
        rows, columns = struct.unpack_from(f"{order}II", body)
        if 0 < columns <= channels and 0 < 4 * rows * columns <= len(body) - 8:
            matrix = np.frombuffer(body, f"{order}f4", rows * columns, 8).reshape(rows, columns)
            if np.isfinite(matrix).all():
                return matrix.astype(np.float32)
    raise InputError(f"the adaptor matrix of {path} is damaged; save it again as basic AmbiX")


def _cross_powers(blocks: Iterable[np.ndarray], rate: float) -> np.ndarray:
    """(4, 4) of (4, samples) blocks. The lowest and highest frequencies count only for a little."""
    total = np.zeros((4, 4))
    for block in blocks:
        spectra = np.fft.rfft(
            np.nan_to_num(block, posinf=0, neginf=0) - np.median(block, axis=1)[:, None]
        )
        hertz = np.fft.rfftfreq(block.shape[1], 1 / rate)
        weights = np.where((hertz > _TRUE_BAND[0]) & (hertz < _TRUE_BAND[1]), 1, 1e-2)
        total += ((spectra * weights) @ spectra.conj().T).real / block.shape[1]
    return total


def doubts(name: str, numbers: np.ndarray, blocks: Iterable[np.ndarray], rate: float) -> list[str]:
    """Warnings on (M, samples) blocks in N3D, whose channels have these (M,) ACN numbers."""
    if not np.isin(_HORIZONTAL, numbers).all():
        return []
    if 2 not in numbers:
        return [
            "the B-format has no Z, so only the azimuth holds: the elevation may be up or down, "
            "and is given as up"
        ]
    rows, gains = np.argsort(numbers)[:4], channels_of(name, 4)[3][:, None]
    cross = _cross_powers((block[rows] / gains for block in blocks), rate)
    ratio = cross.diagonal()[1:].sum() / (cross[0, 0] + 1e-300)
    likely = min(_FIRST_OVER_W, key=lambda each: abs(np.log(ratio / _FIRST_OVER_W[each] + 1e-300)))
    is_near = abs(np.log(ratio / _FIRST_OVER_W[likely] + 1e-300)) < _TOLERANCE
    if likely == name and is_near:
        return []
    causes = [f"{likely}; give --mics {likely}"] if is_near else []
    if not is_near or cross.min() > 0:  # cardioids never differ in sign
        causes.append("A-format; give the capsules' geometry as --mics")
    remedy = f"it is likely {', or '.join(causes)}"
    return [
        f"the first-order channels have {ratio:.1f} times the power of W, where {name} has "
        f"{_FIRST_OVER_W[name]:g}, so the directions may be wrong: {remedy}"
    ]
