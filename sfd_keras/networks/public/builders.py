"""Untrained stages of any family, and putting them together."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import as_microphones, paper_array
from sfd_keras.acoustics.regions import PAPER_REGION, as_region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common.errors import InputError, one_of, whole
from sfd_keras.graph.runtime import keras
from sfd_keras.io.layout import geometry
from sfd_keras.networks import stages
from sfd_keras.networks.families import SNAPSHOT_FAMILIES
from sfd_keras.networks.family import USUAL_BLOCKS, Blueprint, SnapshotFamily
from sfd_keras.networks.layers import FixedFrequency, MeanAsLoss
from sfd_keras.networks.public.checks import checked_channels, checked_sources, count_or_none
from sfd_keras.networks.steered.objective import is_steered_stage, stage_objective

_MOST_BLOCKS = 64


def _setup_of(microphones: Any, frequency: Any, region: Any, speed: float) -> TrainingSetup:
    """Return the setting of a steered stage. A count of 64 stands for the paper's array."""
    if isinstance(microphones, int | np.integer):
        if microphones != len(paper_array()):
            raise InputError(
                "the steered layers need the microphones' positions; give them, or their file, in "
                "place of their count"
            )
        microphones = None
    create = TrainingSetup.for_band if np.ndim(frequency) else TrainingSetup.create
    return create(frequency, geometry(microphones), region, speed)


def _blueprint(
    family: SnapshotFamily,
    microphones: Any,
    sources: Any,
    frequency: Any,
    region: Any,
    speed_of_sound: float,
) -> Blueprint:
    """Return the checked blueprint. Only a steered family needs more than the channel count."""
    if family.is_steered:
        setup = _setup_of(microphones, frequency, region, speed_of_sound)
        checked_channels(len(setup.microphones))
        return Blueprint.of(setup, count_or_none(sources))
    is_geometry = isinstance(microphones, str | Path) or np.ndim(microphones) > 0
    channels = len(as_microphones(geometry(microphones))) if is_geometry else microphones
    where = PAPER_REGION if region is None else as_region(region)
    return Blueprint(checked_channels(channels), checked_sources(sources), where)


def separator(
    microphones: Any = 64,
    sources: int | str = 2,
    *,
    layers: str = "beams",
    blocks: int = USUAL_BLOCKS,
    frequency: float | tuple[float, float] = 500.0,
    region: Any = None,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> keras.Model:
    """Return an untrained U-Net from pressures (B, M, 2) to each source's field, (B, S, M, 2).

    Args:
        microphones: Their count, their (M, 3) positions in m, or a geometry file.
        sources: How many. The steered layers also take "auto", and then give a dictionary of
            ``fields`` and ``presence`` (B, 4).
        layers: The family: "paper", "steered", "beams" or "complex".
        blocks: How many the "beams" have at the bottom.
        frequency, region, speed_of_sound: What the steered layers are built for. For a band,
            (low, high) in Hz, they take a dictionary of ``pressure`` and ``frequency`` (B,).
    """
    blocks = whole(blocks, "the number of blocks", 1, _MOST_BLOCKS)
    family = SNAPSHOT_FAMILIES[one_of(layers, SNAPSHOT_FAMILIES)]
    blueprint = _blueprint(family, microphones, sources, frequency, region, speed_of_sound)
    return family.separator(replace(blueprint, blocks=blocks))


def localizer(
    microphones: Any = 64,
    *,
    region: Any = None,
    layers: str = "beams",
    frequency: float | tuple[float, float] = 500.0,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> keras.Model:
    """Return an untrained network from one source's field, (B, M, 2), to its position (B, 1, 3).

    That is in m, and is scaled to the ``region``, by default the paper's. The other arguments are
    as for ``separator``.
    """
    family = SNAPSHOT_FAMILIES[one_of(layers, SNAPSHOT_FAMILIES)]
    return family.localizer(_blueprint(family, microphones, 1, frequency, region, speed_of_sound))


def two_stage(separator: keras.Model, localizer: keras.Model) -> keras.Model:
    """Return both stages as one model, from pressures (B, M, 2) to positions (B, S, 3) in m.

    A separator that counts makes it give a dictionary of ``positions`` and ``presence``.
    """
    field_shape = stages.main_output(separator.output).shape[2:]
    has_same_array = field_shape == stages.pressure_of(localizer).shape[1:]
    has_same_band = stages.takes_frequency(separator) == stages.takes_frequency(localizer)
    if not (has_same_array and has_same_band):
        raise InputError(
            f"the separator gives {separator.output_shape} and the localizer takes "
            f"{localizer.input_shape}; build both for the same microphones and frequency"
        )
    return stages.build_two_stage(separator, localizer)


def with_losses(stage: keras.Model) -> keras.Model:
    """Return a steered separator or localizer with the losses of ``sfd train``, for ``fit``.

    They judge its map of peaks and each of its looks, and so train it far faster than a loss on its
    output does. It takes the batches of ``dataset(target="all")``, and shares the stage's weights.
    """
    models = [each for each in (stage, *stage.layers) if isinstance(each, keras.Model)]
    steered = [model for model in models if is_steered_stage(model)]
    if len(steered) != 1:
        raise InputError(
            f"{stage.name} is not one steered stage; give a separator or localizer of "
            'layers="steered", or compile any other with PitLoss'
        )
    objective = stage_objective(steered[0], "log-distance")
    inputs = {
        name: keras.Input(each.shape[1:], name=name) for name, each in objective.input.items()
    }
    batch = dict(inputs)

    # A band's stage that was loaded for one frequency brings that frequency itself.
    if "frequency" in inputs and not stages.takes_frequency(stage):
        (fixed,) = (layer for layer in stage.layers if isinstance(layer, FixedFrequency))
        del inputs["frequency"]
        batch["frequency"] = fixed(inputs["pressure"])
    return keras.Model(inputs, MeanAsLoss()(objective(batch)), name=f"{stage.name}_with_losses")
