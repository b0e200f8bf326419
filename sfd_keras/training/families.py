"""The registry of network families: how each is built, and the stages in which it is trained.

No TensorFlow is imported until a network is built.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.store.card import COUNTED_SOURCES
from sfd_keras.store.stage import Stage

#: Its stages by what is trained: "localizer" for one source, "auto", or one of the cards' kinds.
Recipe = dict[str, list[Stage]]


@dataclass(frozen=True)
class Family:
    """Its builders take the setting and a source count, and give a Keras model."""

    name: str  #: as ``--layers`` and the cards have it
    separator: Callable[[TrainingSetup, Any], Any]  #: a steered one takes None for an open count
    localizer: Callable[[TrainingSetup, int], Any]
    objective: str  #: a key of ``objectives.OBJECTIVES``
    recipe: Recipe
    is_steered: bool = False  #: whether its fixed layers hold the free field's Green's function
    #: Cards and checkpoints hold these too, and so tell it from an earlier family of its name.
    marks: dict[str, int] = field(default_factory=dict)


def _learned_separator(layers: str, setup: TrainingSetup, sources: int) -> Any:
    from sfd_keras.networks.unet import build_separator

    return build_separator(len(setup.microphones), sources, layers)


def _learned_localizer(layers: str, setup: TrainingSetup, sources: int) -> Any:
    from sfd_keras.networks.conv_mlp import build_localizer

    return build_localizer(len(setup.microphones), setup.region, sources, layers)


def _one_pass_separator(setup: TrainingSetup, sources: int | None) -> Any:
    from sfd_keras.networks import one_pass

    return one_pass.build_separator(
        setup, sources or COUNTED_SOURCES, with_presence=sources is None
    )


def _one_pass_localizer(setup: TrainingSetup, _sources: int) -> Any:
    from sfd_keras.networks import one_pass

    return one_pass.build_localizer(setup)


def _one_and_rest_separator(setup: TrainingSetup, sources: int) -> Any:
    from sfd_keras.networks import band

    return band.build_band_separator(setup, sources)


def _one_and_rest_localizer(setup: TrainingSetup, _sources: int) -> Any:
    from sfd_keras.networks import band

    return band.build_band_localizer(setup)


def _paper(name: str, part: str | None, samples: int, rate: float) -> Stage:
    return Stage(
        name, part, samples, "mse", rate, batch=100, optimizer="adam", decay=False, fixed_set=True
    )


#: The paper's own recipe, which ``--preset paper`` puts in the place of a family's.
PAPER_RECIPE = {
    "localizer": [_paper("localizer", None, 1_000 * 9_000, 5e-4)],
    "network": [_paper("separator", "separator", 10_000 * 45_000, 1e-3)],
    "baseline": [_paper("baseline", None, 10_000 * 45_000, 5e-4)],
    "position-loss": [_paper("position-loss", "separator", 10_000 * 45_000, 1e-3)],
}
# The sample counts give ``baseline`` the time of ``localizer`` and ``network`` together, and
# ``position-loss``, which starts from the same localizer, the time of ``network``.
_CONVOLUTIONAL = {
    "localizer": [Stage("localizer", None, 380_000, "distance", 5e-3, (0.0, 35.0))],
    "network": [
        Stage("separator", "separator", 560_000, "log", 5e-3),
        Stage("tuning", "localizer", 35_000, "log", 7e-4),
    ],
    "baseline": [Stage("baseline", None, 1_650_000, "distance", 5e-3)],
    "position-loss": [Stage("position-loss", "separator", 320_000, "distance", 5e-3)],
}
_BEAMS = {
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
_ONE_AND_REST = {
    "localizer": [Stage("localizer", None, 120_000, "log", 4e-3, (5.0, 45.0), 128)],
    "network": [Stage("separator", "separator", 600_000, "log", 3e-3, (15.0, 45.0), 128)],
}
_ONE_PASS = {
    "localizer": [Stage("localizer", None, 200_000, "log-distance", 4e-3, (5.0, 45.0), 128)],
    "network": [Stage("separator", "separator", 300_000, "log", 4e-3, (15.0, 45.0), 128)],
    "auto": [
        Stage("separator", "separator", 1_200_000, "log", 4e-3, (15.0, 45.0), 128),
        Stage("localizer", "localizer", 300_000, "log-distance", 4e-3, (10.0, 45.0), 128),
    ],
}


def _learned(name: str, localizer: str, recipe: Recipe, **marks: int) -> Family:
    builders = partial(_learned_separator, name), partial(_learned_localizer, localizer)
    return Family(name, *builders, "outputs", recipe, marks=marks)


FAMILIES = {
    "steered": Family(
        "steered", _one_pass_separator, _one_pass_localizer, "slots", _ONE_PASS, True, {"design": 2}
    ),
    "beams": _learned("beams", "beams", _BEAMS),
    "complex": _learned("complex", "complex", _CONVOLUTIONAL, design=2),
    "paper": _learned("paper", "paper", _CONVOLUTIONAL),
}
#: What two of those names meant up to release 3. A training that was begun so is ended so.
EARLIER = {
    "steered": Family(
        "steered", _one_and_rest_separator, _one_and_rest_localizer, "looks", _ONE_AND_REST, True
    ),
    "complex": _learned("complex", "paper", _CONVOLUTIONAL),
}
