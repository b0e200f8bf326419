"""How the networks with learned beams are trained. Their losses are the paper's, but in dB."""

from sfd_keras.networks.beams.model import build_localizer, build_separator
from sfd_keras.networks.family import Recipe, SnapshotFamily
from sfd_keras.networks.paper.objective import output_objective
from sfd_keras.store.stage import Stage

#: After each has learned alone, the two stages are tuned together.
_RECIPE: Recipe = {
    "localizer": [Stage("localizer", None, 2_400_000, "distance", 1.2e-2, (10.0, 35.0), 1024)],
    "network": [
        Stage("separator", "separator", 1_200_000, "log", 7e-3, (20.0, 50.0), 512),
        Stage("tuning", None, 480_000, "log-distance", 7e-4, (15.0, 40.0), 512),
    ],
    "baseline": [Stage("baseline", None, 15_000_000, "distance", 1.2e-2, (15.0, 40.0), 1024)],
    "position-loss": [
        Stage("position-loss", "separator", 1_500_000, "distance", 7e-3, (15.0, 40.0), 512)
    ],
}

BEAMS = SnapshotFamily(
    name="beams",
    separator=build_separator,
    localizer=build_localizer,
    objective=output_objective,
    recipe=_RECIPE,
    is_tuned_whole=True,
)
