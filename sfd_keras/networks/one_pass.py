"""The steered separator and localizer, which find all sources in one pass.

Convolutions turn a map of first-order beams into each cell's odds of holding a source, as in
CenterNet (Zhou, Wang and Krähenbühl, 2019). The highest peaks become slots. One MLP then looks at
the beams about each slot and corrects it, a few times over with the same weights. The separator's
convolutions are a U-Net, and it gives each slot's field and presence; the localizer has one slot,
and gives its position. The frequency sets the convolutions' gains (FiLM: Perez, Strub, de Vries,
Dumoulin and Courville, AAAI 2018). ``beam_maps`` and ``looks`` have the layers that are physics.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras
from sfd_keras.networks import beam_maps, looks, steering
from sfd_keras.networks.layers import PeakNormalization

Tensor: TypeAlias = Any  #: a symbolic one of Keras
layers, ops = keras.layers, keras.ops


@dataclass(frozen=True)
class Widths:
    """The sizes of one stage."""

    filters: tuple[int, ...]  #: at each level of the convolutions; a second makes them a U-Net
    units: int  #: of the MLP
    state: int  #: what the MLP hands to its next look
    looks: int


SEPARATOR = Widths((40, 64), 96, 32, 7)
LOCALIZER = Widths((24,), 64, 16, 4)
_MOST_CELLS = 32**3
#: Four cells of the separator's map span at most this much of a beam's phase, in radians.
_RADIANS = 5.2


def radians_across(setup: TrainingSetup) -> np.ndarray:
    """(3,) how far a source's field turns as it crosses the region, at the highest frequency."""
    site = setup.site
    green, jacobian = (each[0] for each in site.green_and_jacobian(site.probes, setup.wavenumbers))
    power = energy(green)[:, None]
    along = np.abs(jacobian @ green.conj()[..., None])[..., 0] ** 2 / power
    return extent(setup.region) * np.sqrt(np.median((energy(jacobian) - along) / power, axis=0))


def layout_of(setup: TrainingSetup, is_fine: bool) -> dict[str, Any]:
    """What the fixed layers know. The separator's map is fine, and the localizer's coarser."""
    radians = radians_across(setup)
    quarters = np.maximum(np.ceil(radians / _RADIANS), np.where(radians > 1, 3, 1)).astype(int)
    if (4 * quarters).prod() > _MOST_CELLS:
        raise InputError(
            f"the {setup.region} takes {(4 * quarters).prod():,} beams at {setup.frequency:g} Hz, "
            f"and steered networks form at most {_MOST_CELLS:,}; narrow --region, lower the "
            "frequency, or give --layers beams"
        )
    cells = 4 * quarters if is_fine else 2 * np.ceil(4 * quarters / 3).astype(int)
    return {
        "microphones_m": setup.microphones.tolist(),
        "region": setup.region.to_dict(),
        "cells": cells.tolist(),
        "wavenumber": setup.wavenumber,
    }


def _modulated(x: Tensor, context: Tensor) -> Tensor:
    gains = layers.Dense(x.shape[-1], kernel_initializer="zeros", bias_initializer="ones")(context)
    return layers.ReLU()(x * layers.Reshape((1, 1, 1, -1))(gains))


def _pointwise(x: Tensor, filters: int, **options: Any) -> Tensor:
    flat = layers.Reshape((x.shape[1], -1, x.shape[4]))(x)
    return layers.Reshape((*x.shape[1:4], filters))(layers.Conv2D(filters, 1, **options)(flat))


def _residual_block(x: Tensor, context: Tensor) -> Tensor:
    """A 3 × 3 × 3 convolution as one over y and z and one over x, which a CPU trains far faster."""
    _, length, width, height, filters = x.shape
    small = keras.initializers.VarianceScaling(0.3)
    planes = layers.Conv2D(filters, 3, padding="same")(ops.reshape(x, (-1, width, height, filters)))
    planes = _modulated(ops.reshape(planes, (-1, *x.shape[1:])), context)
    lines = layers.Reshape((length, width * height, filters))(planes)
    lines = layers.Conv2D(filters, (3, 1), padding="same", kernel_initializer=small)(lines)
    return layers.ReLU()(x + layers.Reshape(x.shape[1:])(lines))


def _halved(x: Tensor, filters: int) -> Tensor:
    """A 2 × 2 × 2 convolution with a stride of 2."""
    _, length, width, height, channels = x.shape
    rows = layers.Reshape((length, width, height * channels))(x)
    rows = ops.reshape(rows, (-1, length // 2, 2, width // 2, 2, height // 2, 2 * channels))
    blocks = ops.transpose(rows, (0, 1, 3, 5, 2, 4, 6))
    return _pointwise(layers.Reshape((length // 2, width // 2, height // 2, -1))(blocks), filters)


def _doubled(x: Tensor, filters: int) -> Tensor:
    """The transpose of ``_halved``."""
    _, length, width, height, _ = x.shape
    blocks = _pointwise(x, 8 * filters, kernel_initializer=keras.initializers.VarianceScaling(0.3))
    blocks = layers.Reshape((length, width, height, 2, 2, 2 * filters))(blocks)
    rows = ops.transpose(blocks, (0, 1, 4, 2, 5, 3, 6))
    return layers.Reshape((2 * length, 2 * width, 2 * height, filters))(rows)


def _scorer(maps: Tensor, context: Tensor, filters: tuple[int, ...], name: str) -> keras.Model:
    """The convolutions, from maps and a few numbers about the scene to each cell's logit."""
    inputs = [keras.Input(each.shape[1:]) for each in (maps, context)]
    context = layers.Dense(16, "silu")(inputs[1])
    x = _residual_block(_modulated(_pointwise(inputs[0], filters[0]), context), context)
    if len(filters) > 1:
        coarse = _modulated(_halved(x, filters[1]), context)
        coarse = _residual_block(coarse, context)
        x = _residual_block(x + _doubled(coarse, filters[0]), context)
    rare = keras.initializers.Constant(-4.0)
    return keras.Model(inputs, _pointwise(x, beam_maps.BLOCK, bias_initializer=rare), name=name)


def gated(x: Tensor) -> Tensor:
    """A residual block with a gated linear unit, which can multiply its inputs."""
    units, seen = x.shape[1], layers.RMSNormalization()(x)
    product = layers.Dense(units, "silu")(seen) * layers.Dense(units)(seen)
    return x + layers.Dense(units, kernel_initializer=keras.initializers.VarianceScaling(0.3))(
        product
    )


def _corrector(slots: int, widths: Widths) -> keras.Model:
    """The MLP from a slot's beams, the frequency and its state to its answer and next state."""
    inputs = [keras.Input((size,)) for size in (looks.FEATURES, 3, widths.state)]
    nearness = keras.Input((slots, slots))
    x = gated(layers.Dense(widths.units)(layers.Concatenate()(inputs)))
    if slots > 1:
        heard = looks.FromNeighbours()(layers.Dense(widths.units // 2, "tanh")(x), nearness)
        x = gated(x + layers.Dense(widths.units)(heard))
    x = gated(x)
    answer = layers.Dense(looks.ANSWERS, kernel_initializer="zeros")(x)
    return keras.Model(
        [*inputs, nearness], [answer, layers.Dense(widths.state, "tanh")(x)], name="mlp"
    )


def inputs_for(setup: TrainingSetup) -> Tensor | dict[str, Tensor]:
    """``pressure``, (B, M, 2) on any scale; for a band with ``frequency``, (B,) in Hz."""
    pressure = keras.Input((len(setup.microphones), 2), dtype="float32", name="pressure")
    if not setup.lowest:
        return pressure
    return {"pressure": pressure, "frequency": keras.Input((), dtype="float32", name="frequency")}


class _Stage:
    """A stage up to its last look. Its losses find their layers by name."""

    def __init__(self, setup: TrainingSetup, count: int, widths: Widths) -> None:
        is_separator, self.inputs = count > 1, inputs_for(setup)
        layout = layout_of(setup, is_separator)
        if setup.lowest:
            pressure, hertz = self.inputs["pressure"], self.inputs["frequency"]
        else:
            pressure, hertz = self.inputs, steering.FixedFrequency(setup.frequency)(self.inputs)
        self.mixture, self.peak = PeakNormalization(name="normalized")(pressure)
        k, band = steering.Wavenumber(setup.speed_of_sound, setup.wavenumber)(hertz)

        maps, heights = beam_maps.FirstOrderMap(layout, is_separator, name="map")(self.mixture, k)
        context = layers.Concatenate()([band, heights])
        scorer = _scorer(maps, context, widths.filters, "unet" if is_separator else "convolutions")
        foci, logits = beam_maps.Peaks(layout, count, name="peaks")(scorer([maps, context]))

        slots = [
            foci,
            ops.zeros_like(ops.reshape(ops.tile(logits, (1, 8)), (-1, count, 4, 2))),
            logits,
        ]
        band = ops.repeat(band, count, axis=0)
        state = ops.zeros_like(ops.tile(band[:, :1], (1, widths.state)))
        corrector, look = _corrector(count, widths), looks.SlotBeams(layout)
        for number in range(widths.looks):
            waves = looks.SlotWaves(layout, name=f"waves_{number}")(*slots[:2], k)
            features, nearness, *beams = look(self.mixture, slots, list(waves), k)
            answer, state = corrector([features, band, state, nearness])
            slots = looks.SlotUpdate(layout, name=f"slots_{number + 1}")(answer, slots, *beams, k)
        self.foci, self.logits = slots[0], slots[2]
        self.fields = looks.SlotWaves(layout, name=f"waves_{widths.looks}")(*slots[:2], k)[0]


def build_localizer(setup: TrainingSetup) -> keras.Model:
    """One source's field, (B, M, 2), to its position, (B, 1, 3) in m."""
    stage = _Stage(setup, 1, LOCALIZER)
    return keras.Model(stage.inputs, stage.foci, name="localizer")


def build_separator(setup: TrainingSetup, sources: int, with_presence: bool = False) -> keras.Model:
    """Pressures (B, M, 2) to one field for each source, (B, S, M, 2), as loud; likeliest first.

    ``with_presence`` makes that ``fields`` in a dictionary, beside ``presence``, (B, S).
    One more slot than sources is looked at, so that a false peak costs no source.
    """
    stage = _Stage(setup, sources + 1, SEPARATOR)
    fields, presence = looks.LikeliestFields(sources, name="likeliest")(
        stage.mixture, stage.fields, stage.logits
    )
    fields = layers.Multiply(name="fields", dtype="float32")(
        [fields, ops.expand_dims(stage.peak, 1)]
    )
    outputs = {"fields": fields, "presence": presence} if with_presence else fields
    return keras.Model(stage.inputs, outputs, name="separator")
