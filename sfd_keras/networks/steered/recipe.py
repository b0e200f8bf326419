"""How the steered networks are trained. The two stages learn apart, each on true fields."""

from sfd_keras.networks.family import Recipe, SnapshotFamily
from sfd_keras.networks.steered.grid import obstacle
from sfd_keras.networks.steered.model import build_localizer, build_separator
from sfd_keras.networks.steered.objective import slot_objective
from sfd_keras.store.stage import Stage

#: A focus that passes from one lobe to another has a steep gradient, which is cut to this norm.
_GRADIENT_CLIP = 5.0

_RECIPE: Recipe = {
    "localizer": [Stage("localizer", None, 200_000, "log-distance", 4e-3, (5.0, 45.0), 128)],
    "network": [Stage("separator", "separator", 300_000, "log", 4e-3, (15.0, 45.0), 128)],
    "auto": [
        Stage("separator", "separator", 1_200_000, "log", 4e-3, (15.0, 45.0), 128),
        Stage("localizer", "localizer", 300_000, "log-distance", 4e-3, (10.0, 45.0), 128),
    ],
}

STEERED = SnapshotFamily(
    name="steered",
    separator=build_separator,
    localizer=build_localizer,
    objective=slot_objective,
    recipe=_RECIPE,
    gradient_clip=_GRADIENT_CLIP,
    is_steered=True,
    obstacle=obstacle,
    design=3,
)
