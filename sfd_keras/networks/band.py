"""The first design of the steered networks, for a band. It is built only to resume its checkpoints.

Convolutions read a map of beams and pick a focus. An MLP then looks at the beams about that focus
and corrects it, a few times over with the same weights. The separator takes one source at a time
and hands the rest on, as in one-and-rest separation (Takahashi, Parthasaarathy, Goswami and
Mitsufuji, Interspeech 2019). The frequency sets the convolutions' gains (FiLM: Perez, Strub, de
Vries, Dumoulin and Courville, AAAI 2018). ``steering`` has the layers that are physics.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras
from sfd_keras.networks import steering
from sfd_keras.networks.beam_layers import NormalizedSilu
from sfd_keras.networks.layers import PeakNormalization, SumToMixture
from sfd_keras.networks.one_pass import gated, inputs_for, radians_across

Tensor: TypeAlias = Any  #: a symbolic one of Keras
layers = keras.layers


@dataclass(frozen=True)
class Widths:
    """The sizes of the band networks."""

    filters: tuple[int, int] = (24, 40)  #: at half and at a quarter of the map's resolution
    lone_units: int = 48  #: of the MLP that looks at one source
    joint_units: int = 96  #: of the MLP that looks at several
    state: int = 24  #: what an MLP hands to its next look
    first_looks: int = 2  #: before the rest is handed on
    joint_looks: int = 7  #: once all sources are there
    localizer_looks: int = 4
    most_cells: int = 32**3


WIDTHS = Widths()


def layout_of(setup: TrainingSetup) -> dict[str, Any]:
    """What the fixed layers know. The map has about a cell to the radian at the band's top."""
    cells = 4 * np.clip(np.ceil(radians_across(setup) / 4.2), 1, None).astype(int)
    if cells.prod() > WIDTHS.most_cells:
        raise InputError(
            f"the {setup.region} takes {cells.prod():,} beams at {setup.frequency:g} Hz, and "
            f"a band model forms at most {WIDTHS.most_cells:,}; narrow --region, or lower --band"
        )
    return {
        "microphones_m": setup.microphones.tolist(),
        "region": setup.region.to_dict(),
        "cells": cells.tolist(),
        "wavenumber": setup.wavenumber,
    }


def _convolved(x: Tensor, band: Tensor, filters: int, stride: int = 1) -> Tensor:
    x = layers.Conv2D(filters, 3, stride, padding="same")(x)
    gains = layers.Dense(filters, kernel_initializer="zeros", bias_initializer="ones")(band)
    return layers.ReLU()(x * layers.Reshape((1, 1, filters))(gains))


def _doubled(x: Tensor, filters: int) -> Tensor:
    small = keras.initializers.VarianceScaling(0.1)
    return layers.Conv2DTranspose(filters, 2, 2, kernel_initializer=small)(x)


def _scorer(cells: list[int], maps: int, is_unet: bool, name: str) -> keras.Model:
    """Maps of beams, of which the first is the one to search, to a score for each cell.

    The convolutions run over x and y with the planes of z as channels. On a CPU, those in three
    dimensions took twenty times as long to train.
    """
    beams, band = [keras.Input(cells) for _ in range(maps)], keras.Input((3,))
    fine, coarse = WIDTHS.filters
    x = skip = _convolved(layers.Concatenate()(beams) if maps > 1 else beams[0], band, fine, 2)
    if is_unet:
        x = _convolved(_convolved(x, band, coarse, 2), band, coarse)
        x = layers.Add()([_doubled(x, fine), skip])
    sharpness = layers.Dense(1, kernel_initializer="zeros", bias_initializer="ones")(band)
    direct = layers.Reshape((1, 1, 1))(10 * sharpness) * beams[0]
    scores = layers.Add()([_doubled(_convolved(x, band, fine), cells[2]), direct])
    return keras.Model([*beams, band], scores, name=name)


def _corrector(features: int, sources: int, name: str) -> keras.Model:
    """The MLP from a focus's local beams and its state to its correction and next state."""
    inputs = [keras.Input((n,)) for n in (features, 3, WIDTHS.state)]
    units = WIDTHS.joint_units if sources > 1 else WIDTHS.lone_units
    x = layers.Dense(units)(layers.Concatenate()(inputs))
    x = gated(x)
    if sources > 1:
        x = x + layers.Dense(units)(steering.OtherSources(sources)(NormalizedSilu()(x)))
        x = gated(x)
    x = gated(x)
    answer = layers.Dense(5, kernel_initializer="zeros")(x)
    return keras.Model(inputs, [answer, layers.Dense(WIDTHS.state, "tanh")(x)], name=name)


class _Foci(NamedTuple):
    positions: Tensor  #: (B, S, 3)
    amplitudes: Tensor  #: (B, S, 2)
    steering: Tensor  #: (B, S, M, 2)
    fields: Tensor  #: (B, S, M, 2)


class _Stage:
    """A stage under construction. Training finds ``map_N`` and ``fields_N`` by their names."""

    def __init__(self, setup: TrainingSetup) -> None:
        self.layout = layout_of(setup)
        self.inputs = inputs_for(setup)
        self.mixture, self.peak = PeakNormalization()(self.inputs["pressure"])
        to_wavenumber = steering.Wavenumber(setup.speed_of_sound, setup.wavenumber)
        self.k, self.band = to_wavenumber(self.inputs["frequency"])
        self.beam_map, self._steer = steering.BeamMap(self.layout), steering.Steering(self.layout)
        self._look, self._move = steering.LocalBeams(self.layout), steering.Refocus(self.layout)
        self._maps, self._looks = itertools.count(1), itertools.count(1)

    def _foci(self, positions: Tensor, amplitudes: Tensor, *, name: str | None = None) -> _Foci:
        steered = self._steer(positions, self.k)
        fields = steering.PointFields(name=name)(amplitudes, steered)
        return _Foci(positions, amplitudes, steered, fields)

    def with_peak(self, foci: _Foci | None, scores: Tensor) -> _Foci:
        """``foci`` and one more, at the peak of the ``scores`` and still silent."""
        new = steering.SoftArgmax(self.layout, name=f"map_{next(self._maps)}")(scores)[0]
        silent = keras.ops.zeros_like(new[..., :2])
        if foci is None:
            return self._foci(new, silent)
        pairs = (foci.positions, new), (foci.amplitudes, silent)
        return self._foci(*(keras.ops.concatenate(pair, axis=1) for pair in pairs))

    def corrected(self, foci: _Foci, looks: int) -> _Foci:
        """``foci`` after so many looks by one new MLP."""
        count, corrector = foci.positions.shape[1], None
        band = keras.ops.repeat(self.band, count, axis=0)
        state = keras.ops.zeros_like(keras.ops.repeat(band[:, :1], WIDTHS.state, axis=1))
        for _ in range(looks):
            features, total, spread = self._look(self.mixture, *foci, self.k)
            corrector = corrector or _corrector(features.shape[1], count, f"mlp_{count}")
            answer, state = corrector([features, band, state])
            moved = self._move(answer, foci.positions, total, spread, self.k)
            foci = self._foci(moved[0], moved[1], name=f"fields_{next(self._looks)}")
        return foci


def build_band_localizer(setup: TrainingSetup) -> keras.Model:
    """One source's field and its frequency to its position, (B, 1, 3) in m."""
    stage = _Stage(setup)
    scorer = _scorer(stage.layout["cells"], 1, False, "convolutions")
    foci = stage.with_peak(None, scorer([stage.beam_map(stage.mixture, stage.k), stage.band]))
    positions = stage.corrected(foci, WIDTHS.localizer_looks).positions
    return keras.Model(stage.inputs, positions, name="localizer")


def build_band_separator(setup: TrainingSetup, sources: int) -> keras.Model:
    """Pressures and their frequency to one field for each source, (B, S, M, 2), as loud."""
    stage, foci = _Stage(setup), None
    unet = _scorer(stage.layout["cells"], 2, True, "unet")
    rest = whole = stage.beam_map(stage.mixture, stage.k)
    for count in range(1, sources + 1):
        if foci is not None:
            rest = stage.beam_map(stage.mixture - keras.ops.sum(foci.fields, axis=1), stage.k)
        foci = stage.with_peak(foci, unet([rest, whole, stage.band]))
        foci = stage.corrected(foci, WIDTHS.joint_looks if count == sources else WIDTHS.first_looks)
    assert foci is not None
    fields = foci.fields * keras.ops.expand_dims(stage.peak, 1)
    fields = SumToMixture(name="fields")(fields, stage.inputs["pressure"])
    return keras.Model(stage.inputs, fields, name="separator")
