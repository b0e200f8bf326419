"""How the networks with learned beams are trained.

The localizer learns first, from the distance to the true position. The separator then learns from
each scene's permutation-invariant error in dB. Last, the two are tuned together on the distance in
dB. Every step has fresh scenes, and the optimiser is SOAP (``networks/soap.py``), with a warm-up
and a linear decay. A stage's ``samples`` are its number of scenes.
"""

from sfd_keras.networks.beams.model import build_localizer, build_separator
from sfd_keras.networks.family import Recipe, SnapshotFamily
from sfd_keras.networks.paper.objective import output_objective
from sfd_keras.store.stage import Stage

#: The last two entries train the paper's comparison methods: one network from the mixture to all
#: positions, and a separator that learns from the positions' error.
_RECIPE: Recipe = {
    "localizer": [
        Stage(
            "localizer",
            part=None,
            samples=2_400_000,
            loss="distance",
            learning_rate=1.2e-2,
            snr_db=(10.0, 35.0),
            batch=1024,
        )
    ],
    "network": [
        Stage(
            "separator",
            part="separator",
            samples=1_200_000,
            loss="log",
            learning_rate=7e-3,
            snr_db=(20.0, 50.0),
            batch=512,
        ),
        Stage(
            "tuning",
            part=None,
            samples=480_000,
            loss="log-distance",
            learning_rate=7e-4,
            snr_db=(15.0, 40.0),
            batch=512,
        ),
    ],
    "baseline": [
        Stage(
            "baseline",
            part=None,
            samples=15_000_000,
            loss="distance",
            learning_rate=1.2e-2,
            snr_db=(15.0, 40.0),
            batch=1024,
        )
    ],
    "position-loss": [
        Stage(
            "position-loss",
            part="separator",
            samples=1_500_000,
            loss="distance",
            learning_rate=7e-3,
            snr_db=(15.0, 40.0),
            batch=512,
        )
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
