"""How the paper's networks are trained: as the paper does it, or in minutes on a CPU.

The recipe that Matsuda and Otani (2023) published takes days. Its scenes come from a fixed set of
10,000 positions, of which a tenth are for validation, and from 45,000 and 5,000 combinations of
those. Their SNR is 20 to 60 dB. Adam lowers the squared error in batches of 100: the localizer's
for 1,000 epochs, and the separator's, under the permutation-invariant loss, for 10,000.
"""

from sfd_keras.networks.family import Recipe, SnapshotFamily
from sfd_keras.networks.paper.conv_mlp import build_localizer
from sfd_keras.networks.paper.objective import output_objective
from sfd_keras.networks.paper.unet import build_separator
from sfd_keras.store.stage import Stage

#: The paper's epochs times its training scenes, for one source.
_LOCALIZER_SAMPLES = 1_000 * 9_000
#: The paper's epochs times its training scenes, for two sources.
_SEPARATOR_SAMPLES = 10_000 * 45_000


def _as_published(name: str, part: str | None, samples: int, learning_rate: float) -> Stage:
    """Return a stage with Adam at a fixed rate, batches of 100, squared errors and a fixed set."""
    return Stage(
        name,
        part=part,
        samples=samples,
        loss="mse",
        learning_rate=learning_rate,
        batch=100,
        optimizer="adam",
        decay=False,
        fixed_set=True,
    )


#: The recipe of Sec. 3.3 and 4, which ``--preset paper`` puts in the place of any family's own.
PUBLISHED_RECIPE: Recipe = {
    "localizer": [_as_published("localizer", None, _LOCALIZER_SAMPLES, learning_rate=5e-4)],
    "network": [_as_published("separator", "separator", _SEPARATOR_SAMPLES, learning_rate=1e-3)],
    "baseline": [_as_published("baseline", None, _SEPARATOR_SAMPLES, learning_rate=5e-4)],
    "position-loss": [
        _as_published("position-loss", "separator", _SEPARATOR_SAMPLES, learning_rate=1e-3)
    ],
}
#: Our recipe has the optimiser SOAP (``networks/soap.py``), fresh scenes, and losses that give easy
#: scenes more weight than the squared error does. Its ``samples``, the numbers of scenes, give
#: ``baseline`` the time of ``localizer`` and ``network`` together. They give ``position-loss``,
#: which starts from the same localizer, the time of ``network``.
SHORT_RECIPE: Recipe = {
    "localizer": [
        Stage(
            "localizer",
            part=None,
            samples=380_000,
            loss="distance",
            learning_rate=5e-3,
            snr_db=(0.0, 35.0),
        )
    ],
    "network": [
        Stage(
            "separator",
            part="separator",
            samples=560_000,
            loss="log",
            learning_rate=5e-3,
        ),
        Stage(
            "tuning",
            part="localizer",
            samples=35_000,
            loss="log",
            learning_rate=7e-4,
        ),
    ],
    "baseline": [
        Stage(
            "baseline",
            part=None,
            samples=1_650_000,
            loss="distance",
            learning_rate=5e-3,
        )
    ],
    "position-loss": [
        Stage(
            "position-loss",
            part="separator",
            samples=320_000,
            loss="distance",
            learning_rate=5e-3,
        )
    ],
}

PAPER = SnapshotFamily(
    name="paper",
    separator=build_separator,
    localizer=build_localizer,
    objective=output_objective,
    recipe=SHORT_RECIPE,
    has_papers_localizer=True,
)
