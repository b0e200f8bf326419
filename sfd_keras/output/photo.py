"""A photograph of the source plane, with the area that it shows.

A machine's maps are drawn over it. Pillow is imported only when there is a photograph.
"""

import base64
import io
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError, checked_array

#: The limit on the pixels along a photograph's longer side. A larger one is shrunk.
_LONGEST_SIDE = 1400
#: A picture may have at most this many pixels when it is decoded. A JPEG may be larger, since it
#: can be decoded at a reduced size.
_MAX_PIXELS = 210_000_000
#: A photograph counts as stretched if its aspect ratio and its area's differ by this factor or
#: more.
_MAX_STRETCH = 1.05
#: The page holds the photograph as a JPEG of this quality, on Pillow's scale up to 100.
_JPEG_QUALITY = 85
#: Pillow can average the pixels of these modes when it shrinks a picture.
_AVERAGEABLE_MODES = ("L", "LA", "RGB", "RGBA", "CMYK", "F")


class Photo(NamedTuple):
    """A photograph is always shown as it was taken, so an axis runs backwards if its edges do."""

    pixels: np.ndarray  #: (rows, columns, 3) bytes of red, green and blue, the top row first.
    area: np.ndarray  #: (2, 2) in m: its left and right edges, then its bottom and top.

    @property
    def warnings(self) -> list[str]:
        """A list with one warning if the photograph has another shape than its area, or none."""
        rows, columns = self.pixels.shape[:2]
        width, height = np.ptp(self.area, axis=1)
        stretch = columns / rows * height / width
        if abs(np.log(stretch)) < np.log(_MAX_STRETCH):
            return []
        return [
            f"the photograph is stretched: it is {columns / rows:.2f} times as wide as high, and "
            f"its area {width / height:.2f} times; check --photo-area"
        ]

    def as_address(self) -> str:
        """Return a ``data:`` URL that holds the photograph as a JPEG, for the page."""
        from PIL import Image

        jpeg = io.BytesIO()
        Image.fromarray(self.pixels).save(jpeg, "JPEG", quality=_JPEG_QUALITY)
        return f"data:image/jpeg;base64,{base64.b64encode(jpeg.getvalue()).decode()}"


def _opened(path: Path) -> Any:
    """Return a picture's file, opened but not yet decoded."""
    from PIL import Image

    # Pillow's own limit would refuse a camera's largest pictures. The caller checks the size.
    limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        return Image.open(path)
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _as_bytes(grey: np.ndarray) -> np.ndarray:
    """Return a grey picture of 16 or 32 bits, or of floats, as bytes scaled to a peak of 255."""
    values = np.nan_to_num(grey.astype(float), posinf=0, neginf=0).clip(0)
    brightest = values.max() or 1
    return np.asarray((255 * values / brightest).round(), np.uint8)


def _pixels_of(path: Path) -> np.ndarray:
    """Return a picture's (rows, columns, 3) bytes, small and upright, on white."""
    from PIL import Image, ImageOps

    with _opened(path) as image, warnings.catch_warnings(action="ignore"):
        # Ask for a reduced size, which a JPEG can be decoded at.
        image.draft("RGB", (_LONGEST_SIDE, _LONGEST_SIDE))
        if image.width * image.height > _MAX_PIXELS:
            raise ValueError("too large")

        # Make it small before anything copies it, and then follow the camera's rotation tag.
        has_over_8_bits = image.mode.startswith(("I", "F"))
        can_average = image.mode in _AVERAGEABLE_MODES
        resampling = Image.Resampling.BICUBIC if can_average else Image.Resampling.NEAREST
        image.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE), resampling)
        upright = ImageOps.exif_transpose(image)
    if has_over_8_bits:
        upright = Image.fromarray(_as_bytes(np.asarray(upright)))

    # What is transparent becomes white.
    on_white = Image.new("RGBA", upright.size, "white")
    on_white.alpha_composite(upright.convert("RGBA"))
    return np.asarray(on_white.convert("RGB"))


def _checked_edges(area: Any) -> np.ndarray:
    """Return an area's (2, 2) edges in m, which are finite and enclose a width and a height."""
    edges = checked_array(area, "the photograph's area")
    if edges.shape != (2, 2) or not np.isfinite(edges).all() or not np.ptp(edges, axis=1).all():
        raise InputError("--photo-area has no width or no height; give it like -0.6:0.6,-0.4:0.4")
    return edges


def read_photo(path: Any, area: Any) -> Photo | None:
    """Return the photograph that the user gave, or None if both arguments are None.

    Args:
        path: The picture's file, from ``--photo``. A camera's rotation tag in it is followed.
        area: What it shows, from ``--photo-area``: ((left, right), (bottom, top)) in m.

    Raises:
        InputError: If only one of the two is given, or if either cannot be used.
    """
    if path is None and area is None:
        return None

    # Each of the two options needs the other.
    if path is None or not isinstance(path, str | os.PathLike):
        raise InputError("--photo-area has no picture; give its file as --photo")
    if area is None:
        raise InputError(
            f"the area that {path} shows is unknown; give its left, right, bottom and top edges in "
            "m, as --photo-area -0.6:0.6,-0.4:0.4"
        )
    edges = _checked_edges(area)

    from PIL import Image

    try:
        return Photo(_pixels_of(Path(path)), edges)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        reason = getattr(error, "strerror", None) or "it is damaged, too large or no picture"
        raise InputError(
            f"cannot read the photograph {path} ({reason}); give a JPEG or PNG"
        ) from None
