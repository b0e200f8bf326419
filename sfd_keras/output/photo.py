"""A photograph of the source plane, with the area that it shows."""

import base64
import io
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError, numeric

#: A photograph is kept at so many pixels along its longer side.
_LONGEST_SIDE = 1400
#: One that cannot be decoded at a reduced size, as a JPEG can, may have at most so many pixels.
_MOST_PIXELS = 210_000_000
#: It is stretched if its shape and its area's differ by more than this factor.
_SAME_SHAPE = 1.05


class Photo(NamedTuple):
    """It is always shown as it was taken, so an axis runs backwards where its edges do."""

    pixels: np.ndarray  #: (rows, columns, 3) bytes, the top row first
    area: np.ndarray  #: (2, 2) in m: its left and right edges, then its bottom and top

    @property
    def warnings(self) -> list[str]:
        """A warning if it has another shape than its area."""
        rows, columns = self.pixels.shape[:2]
        width, height = np.ptp(self.area, axis=1)
        if abs(np.log(columns / rows * height / width)) < np.log(_SAME_SHAPE):
            return []
        return [
            f"the photograph is stretched: it is {columns / rows:.2f} times as wide as high, and "
            f"its area {width / height:.2f} times; check --photo-area"
        ]

    def as_address(self) -> str:
        """A ``data:`` address of it as a JPEG."""
        from PIL import Image

        coded = io.BytesIO()
        Image.fromarray(self.pixels).save(coded, "JPEG", quality=85)
        return f"data:image/jpeg;base64,{base64.b64encode(coded.getvalue()).decode()}"


def _opened(path: Path) -> Any:
    """Return a picture's file, not yet decoded. Pillow's own limit refuses a camera's largest."""
    from PIL import Image

    limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        return Image.open(path)
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _as_bytes(grey: np.ndarray) -> np.ndarray:
    """Return a grey picture of 16 or 32 bits, or of floats, with its brightest pixel white."""
    values = np.nan_to_num(grey.astype(float), posinf=0, neginf=0).clip(0)
    return np.asarray((255 * values / (values.max() or 1)).round(), np.uint8)


def _pixels_of(path: Path) -> np.ndarray:
    """Return a picture's (rows, columns, 3) bytes, small and upright, on white."""
    from PIL import Image, ImageOps

    with _opened(path) as image, warnings.catch_warnings(action="ignore"):
        image.draft("RGB", (_LONGEST_SIDE, _LONGEST_SIDE))
        if image.width * image.height > _MOST_PIXELS:
            raise ValueError("too large")

        # Make it small before anything copies it. Only some modes can be averaged.
        is_deep = image.mode.startswith(("I", "F"))
        can_average = image.mode in ("L", "LA", "RGB", "RGBA", "CMYK", "F")
        resampling = Image.Resampling.BICUBIC if can_average else Image.Resampling.NEAREST
        image.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE), resampling)
        upright = ImageOps.exif_transpose(image)
    if is_deep:
        upright = Image.fromarray(_as_bytes(np.asarray(upright)))
    shown = Image.new("RGBA", upright.size, "white")
    shown.alpha_composite(upright.convert("RGBA"))
    return np.asarray(shown.convert("RGB"))


def read_photo(path: Any, area: Any) -> Photo | None:
    """From the two options, of which neither may be given. A camera's rotation tag is followed."""
    if path is None and area is None:
        return None
    if path is None or not isinstance(path, str | os.PathLike):
        raise InputError("--photo-area has no picture; give its file as --photo")
    if area is None:
        raise InputError(
            f"the area that {path} shows is unknown; give its left, right, bottom and top edges in "
            "m, as --photo-area -0.6:0.6,-0.4:0.4"
        )
    edges = numeric(area, "the photograph's area")
    if edges.shape != (2, 2) or not np.isfinite(edges).all() or not np.ptp(edges, axis=1).all():
        raise InputError("--photo-area has no width or no height; give it like -0.6:0.6,-0.4:0.4")
    from PIL import Image

    try:
        return Photo(_pixels_of(Path(path)), edges)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        reason = getattr(error, "strerror", None) or "it is damaged, too large or no picture"
        raise InputError(
            f"cannot read the photograph {path} ({reason}); give a JPEG or PNG"
        ) from None
