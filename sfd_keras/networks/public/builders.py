"""Untrained stages of any family, and putting them together."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import as_microphones, paper_array
from sfd_keras.acoustics.regions import PAPER_REGION, as_region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common.errors import InputError, checked_integer, checked_name
from sfd_keras.graph.runtime import keras
from sfd_keras.io.layout import microphone_positions
from sfd_keras.networks import stages
from sfd_keras.networks.families import SNAPSHOT_FAMILIES
from sfd_keras.networks.family import USUAL_BLOCKS, Blueprint, SnapshotFamily
from sfd_keras.networks.layers import FixedFrequency, MeanAsLoss
from sfd_keras.networks.public.checks import checked_channels, checked_sources, count_or_none
from sfd_keras.networks.steered.objective import is_steered_stage, stage_objective

#: The most blocks of learned beams that a user may ask for.
_MAX_BLOCKS = 64


def _setup_of(microphones: Any, frequency: Any, region: Any, speed: float) -> TrainingSetup:
    """Return the set-up of a steered stage. A count of 64 stands for the paper's array."""
    if isinstance(microphones, int | np.integer):
        if microphones != len(paper_array()):
            raise InputError(
                "the steered layers need the microphones' positions; give them, or their file, in "
                "place of their count"
            )
        microphones = None
    is_band = np.ndim(frequency) > 0
    create = TrainingSetup.for_band if is_band else TrainingSetup.create
    return create(frequency, microphone_positions(microphones), region, speed)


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

    # The microphones are given either by a geometry or by their number.
    is_geometry = isinstance(microphones, str | Path) or np.ndim(microphones) > 0
    channels = (
        len(as_microphones(microphone_positions(microphones))) if is_geometry else microphones
    )
    source_region = PAPER_REGION if region is None else as_region(region)
    return Blueprint(checked_channels(channels), checked_sources(sources), source_region)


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
    """Return an untrained separator, which splits the pressures into one field for each source.

    It is an ordinary Keras functional model, built around a U-Net. In the shapes, B counts the
    scenes, S the sources and M the microphones. A last axis of 2 holds the real and the imaginary
    part. It works under ``mixed_float16`` at any level, since the layers that see pascals stay in
    float32. To load a saved one with Keras, import ``sfd_keras.networks`` first, which registers
    the layers.

    The family, ``layers``, chooses the design:

    - ``"beams"`` has complex convolutions over blocks of learned beams. It assumes no Green's
      function, and so can learn a room.
    - ``"steered"`` has fixed layers that form beams with the array's free-field Green's function.
      It is the usual family of ``sfd train``, and the only one that can serve a band or find the
      count. Train it through ``with_losses``.
    - ``"paper"`` is the U-Net of the paper, Matsuda and Otani (2023), layer for layer.
    - ``"complex"`` is the paper's shape with complex convolutions.

    Example:
        ```python
        model = networks.separator(microphones=64, sources=2)
        model.compile("adam", loss=networks.PitLoss("log"))
        model.fit(networks.dataset(500.0, sources=2), steps_per_epoch=10, shuffle=False)
        ```

    Args:
        microphones: Their number, from 3 to 256; their positions in m, (M, 3); or a geometry file.
            The steered layers need positions, and take the number 64 for the paper's array.
        sources: The number of sources, from 1 to 8. The steered layers also take "auto", for a
            model that finds up to four.
        layers: The family: "beams", "steered", "paper" or "complex".
        blocks: The number of blocks of learned beams, from 1 to 64. Only "beams" has them.
        frequency: For the steered layers, one frequency in Hz, or a band as (low, high).
        region: For the steered layers, where the sources may be: a ``Ball``, or a box as
            ((x0, x1), (y0, y1), (z0, z1)) in m. By default it follows from the array.
        speed_of_sound: For the steered layers, the speed of sound in m/s.

    Returns:
        A model from pressures (B, M, 2) to fields (B, S, M, 2), which add up to the pressures. The
            steered layers exempt a dead channel, whose pressure is exactly 0. For a band the model
            takes a dictionary of ``pressure`` and ``frequency``, (B,) in Hz. With "auto" it gives a
            dictionary of ``fields`` and their ``presence``, (B, 4) from 0 to 1, the likeliest
            first.

    Raises:
        InputError: If an argument is out of range, or if the region is too many wavelengths wide
            for the steered layers.
    """
    blocks = checked_integer(blocks, "the number of blocks", 1, _MAX_BLOCKS)
    family = SNAPSHOT_FAMILIES[checked_name(layers, SNAPSHOT_FAMILIES)]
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
    """Return an untrained localizer, which maps one source's field to its position.

    It is an ordinary Keras functional model. Train it on ``dataset(sources=1, target="positions")``
    with ``PitLoss("distance")``, or a steered one through ``with_losses``. In the shapes, B counts
    the scenes and M the microphones.

    Args:
        microphones: Their number, from 3 to 256; their positions in m, (M, 3); or a geometry file.
            The steered layers need positions, and take the number 64 for the paper's array.
        region: Where the source may be: a ``Ball``, or a box as ((x0, x1), (y0, y1), (z0, z1)) in
            m. The output is scaled to it. By default it is the paper's ball of 0.8 m radius, but
            for the steered layers it follows from the array.
        layers: The family: "beams", "steered", "paper" or "complex". ``separator`` describes them.
        frequency: For the steered layers, one frequency in Hz, or a band as (low, high).
        speed_of_sound: For the steered layers, the speed of sound in m/s.

    Returns:
        A model from a field (B, M, 2), on any scale, to a position (B, 1, 3) in m. For a band it
            takes a dictionary of ``pressure`` and ``frequency``, (B,) in Hz.

    Raises:
        InputError: If an argument is out of range, or if the region is too many wavelengths wide
            for the steered layers.
    """
    family = SNAPSHOT_FAMILIES[checked_name(layers, SNAPSHOT_FAMILIES)]
    blueprint = _blueprint(family, microphones, 1, frequency, region, speed_of_sound)
    return family.localizer(blueprint)


def two_stage(separator: keras.Model, localizer: keras.Model) -> keras.Model:
    """Return a separator and a localizer as one model, from pressures to positions.

    The one localizer places each separated field in turn. The stages may be of different families
    or your own, and the model shares their weights. In the shapes, B counts the scenes, S the
    sources and M the microphones.

    Args:
        separator: A model from pressures (B, M, 2) to fields (B, S, M, 2).
        localizer: A model from one field (B, M, 2) to its position (B, 1, 3) in m.

    Returns:
        A model from pressures (B, M, 2) to positions (B, S, 3) in m. If the separator finds the
            count, it gives a dictionary of ``positions`` and ``presence``, (B, S).

    Raises:
        InputError: If the stages take different numbers of microphones, or only one is for a band.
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

    A steered stage scores a map of the region, and then corrects the map's peaks in several steps.
    These losses judge the map and every step, and so train the stage far faster than a loss on its
    output does.

    Example:
        ```python
        localizer = networks.localizer(layers="steered", frequency=200.0)
        trainer = networks.with_losses(localizer)
        trainer.compile(networks.Soap(4e-3))
        batches = networks.dataset(200.0, sources=1, target="all")
        trainer.fit(batches, steps_per_epoch=10, shuffle=False)
        ```

    Args:
        stage: A separator or a localizer of ``layers="steered"``, trained or not.

    Returns:
        A model from a batch of ``dataset(target="all")`` to each scene's loss. Compile it with no
            loss. It shares the stage's weights, so fitting it trains the stage.

    Raises:
        InputError: If ``stage`` is of another family, or holds both stages.
    """
    # A loaded stage may be wrapped in a model that fixes its frequency or its count.
    models = [layer for layer in (stage, *stage.layers) if isinstance(layer, keras.Model)]
    steered = [model for model in models if is_steered_stage(model)]
    if len(steered) != 1:
        raise InputError(
            f"{stage.name} is not one steered stage; give a separator or localizer of "
            'layers="steered", or compile any other with PitLoss'
        )
    objective = stage_objective(steered[0], "log-distance")
    inputs = {
        name: keras.Input(tensor.shape[1:], name=name) for name, tensor in objective.input.items()
    }
    batch = dict(inputs)

    # A band's stage that was loaded for one frequency brings that frequency itself.
    if "frequency" in inputs and not stages.takes_frequency(stage):
        (fixed_frequency,) = (layer for layer in stage.layers if isinstance(layer, FixedFrequency))
        del inputs["frequency"]
        batch["frequency"] = fixed_frequency(inputs["pressure"])
    losses = MeanAsLoss()(objective(batch))
    return keras.Model(inputs, losses, name=f"{stage.name}_with_losses")
