"""A signal that is common to all channels, against a source on the array's axis."""

from dataclasses import replace

import numpy as np

from sfd_keras.models import explanations
from sfd_keras.models.mixture import TfObservations
from sfd_keras.models.steady_noise import is_directed
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.solvers.mixture_count import find

COMMON = (
    "a signal common to all channels (electrical hum, hiss or buzz) is no "
    "source, and was passed over"
)
_PERHAPS_COMMON = (
    "a source is the same in all channels and shows no room, so it may be a signal common to all "
    "channels (electrical), and no sound from the array's axis"
)


def _is_dry(
    front: StftFrontEnd, observations: TfObservations, green: np.ndarray, posterior: np.ndarray
) -> bool:
    """Whether the leading bins of an (F, M) field show no room."""
    own = observations, green, posterior
    if front.is_steady:
        return explanations.is_dry(*own)
    is_clear = explanations.scatter(*own) < 2 * explanations.TUNING.scatter
    return is_clear and not explanations.rings(*own, front.drawn, front.sketch.centres)


def without_common(front: StftFrontEnd) -> StftFrontEnd:
    """The front end with any signal that is common to all channels projected out, and a warning.

    Where no sound shows a room, a source on a flat array's axis is just as dry, and is kept.
    """
    if front.is_spread:  # envelopes pass over it themselves
        return front
    leading = TfObservations.create(front.cacg, front.bins)
    equal, is_behind = np.ones(front.drawn[:, 0].shape), False
    if not front.is_steady and is_directed(front.drawn, front.quiet_spectra, lambda: front.steady):
        floor = TfObservations.create(front.cacg, front.steady)
        if (own := explanations.common_bins(floor)) is not None and explanations.is_dry(
            floor, equal, own
        ):
            is_behind = front.stays(
                explanations.equal_channels(floor), (own * floor.weights)[:, None]
            )[0]
    if not is_behind and (
        (own := explanations.common_bins(leading)) is None
        or not _is_dry(front, leading, equal, own)
    ):
        return front
    if len(front.site.array) > 2:
        nulled = front.without_common(COMMON)
        if front.site.array.dimensions == 3:
            return nulled
        rest = TfObservations.create(nulled.cacg, nulled.bins)
        mixture = find(rest, None)[0]
        green = front.site.green(mixture.positions, front.cacg.k).swapaxes(0, 1)
        pairs = zip(green, mixture.posterior.swapaxes(0, 1), strict=True)
        in_room = not all(_is_dry(front, rest, *each) for each in pairs)
        if len(green) and (in_room or is_behind or front.is_steady):
            return nulled
    return replace(front, warnings=(*front.warnings, _PERHAPS_COMMON))
