"""A photograph of the source plane, with the area that it shows."""

import base64
import io
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError, numeric

_LONGEST_SIDE = 1400


class Photo(NamedTuple):
    """It is always shown as it was taken, so an axis runs backwards where its edges do."""

    pixels: np.ndarray  #: (rows, columns, 3) bytes, the top row first
    area: np.ndarray  #: (2, 2) in m: its left and right edges, then its bottom and top

    def as_address(self) -> str:
        """A ``data:`` address of it as a JPEG."""
        from PIL import Image

        coded = io.BytesIO()
        Image.fromarray(self.pixels).save(coded, "JPEG", quality=85)
        return f"data:image/jpeg;base64,{base64.b64encode(coded.getvalue()).decode()}"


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
    from PIL import Image, ImageOps

    try:
        with Image.open(Path(path)) as image:
            upright = ImageOps.exif_transpose(image)
            if upright.mode.startswith("I"):  # 16 bits of grey
                upright = upright.point(lambda value: value / 257)
            shown = Image.new("RGBA", upright.size, "white")
            shown.alpha_composite(upright.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        reason = getattr(error, "strerror", None) or "it is damaged, too large or no picture"
        raise InputError(
            f"cannot read the photograph {path} ({reason}); give a JPEG or PNG"
        ) from None
    shown.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    return Photo(np.asarray(shown.convert("RGB")), edges)
