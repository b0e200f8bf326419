"""How the steered networks are trained.

The separator and the localizer learn apart, so the localizer sees lone sources, and never the
separator's fields. A stage's ``samples`` are its number of scenes. Its ``loss`` applies only to a
localizer, since ``objective.py`` gives a separator a loss of its own.

Every step has fresh scenes, and the optimiser is SOAP. The model that *counts* ("auto") also
estimates the number of sources, and learns from scenes with 0 to 4 sources. Two fifths of those are
ideal, as in the paper. The others have directional sources, gain errors of 1 dB, phase errors of
5°, and a diffuse field 7 to 35 dB down. One scene in seven may have dead channels.
``networks/data/conditions.py`` draws all this.
"""

from sfd_keras.networks.family import Recipe, SnapshotFamily
from sfd_keras.networks.steered.grid import obstacle
from sfd_keras.networks.steered.model import build_localizer, build_separator
from sfd_keras.networks.steered.objective import slot_objective
from sfd_keras.store.stage import Stage

#: The limit on the gradient's norm, which is large when an estimate jumps between lobes.
_GRADIENT_CLIP = 5.0

#: The model that counts trains a localizer of its own, since its scenes are imperfect.
_RECIPE: Recipe = {
    "localizer": [
        Stage(
            "localizer",
            part=None,
            samples=200_000,
            loss="log-distance",
            learning_rate=4e-3,
            snr_db=(5.0, 45.0),
            batch=128,
        )
    ],
    "network": [
        Stage(
            "separator",
            part="separator",
            samples=300_000,
            loss="log",
            learning_rate=4e-3,
            snr_db=(15.0, 45.0),
            batch=128,
        )
    ],
    "auto": [
        Stage(
            "separator",
            part="separator",
            samples=1_200_000,
            loss="log",
            learning_rate=4e-3,
            snr_db=(15.0, 45.0),
            batch=128,
        ),
        Stage(
            "localizer",
            part="localizer",
            samples=300_000,
            loss="log-distance",
            learning_rate=4e-3,
            snr_db=(10.0, 45.0),
            batch=128,
        ),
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
