"""The default background: independent noise of one level in all channels."""

from dataclasses import dataclass

from sfd_keras.models.backgrounds.base import Background


@dataclass(frozen=True)
class White(Background):
    """White noise, under which least squares is the maximum-likelihood fit."""

    name = "white"
    is_default = True
