"""Release 3's steered networks for a band. They are built only to resume its checkpoints.

Convolutions read a map of beams and pick a focus. An MLP then looks at the beams about that focus
and corrects it, a few times over with the same weights. The separator takes one source at a time
and hands the rest on, as in one-and-rest separation (Takahashi, Parthasaarathy, Goswami and
Mitsufuji, Interspeech 2019). ``one_and_rest_layers`` has the layers that are physics.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras
from sfd_keras.networks.beams.layers import NormalizedSilu
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.layers import PeakNormalization, SumToMixture, Symbolic
from sfd_keras.networks.legacy import one_and_rest_layers as fixed
from sfd_keras.networks.pit import PermutationInvariantLoss
from sfd_keras.networks.stages import learning_part
from sfd_keras.networks.steered import grid
from sfd_keras.networks.steered.mlp import gated_block
from sfd_keras.networks.steered.model import inputs_for
from sfd_keras.networks.steered.objective import look_weights
from sfd_keras.store.stage import Stage

layers = keras.layers

#: The filters at half and at a quarter of the map's resolution.
_FINE_FILTERS = 24
_COARSE_FILTERS = 40
#: The units of the MLP that looks at one source, and of the one that looks at several.
_LONE_UNITS = 48
_JOINT_UNITS = 96
#: An MLP hands so many numbers to its next look.
_STATE = 24
#: The looks before the rest is handed on, those once all sources are there, and the localizer's.
_FIRST_LOOKS = 2
_JOINT_LOOKS = 7
_LOCALIZER_LOOKS = 4
#: Four cells of the map span at most this much of a beam's phase, in radians.
_FOUR_CELLS_RADIANS = 4.2


def _layout_of(setup: TrainingSetup) -> dict[str, Any]:
    """Return what the fixed layers know of a setting."""
    quarters = np.ceil(grid.radians_across(setup) / _FOUR_CELLS_RADIANS)
    cells = 4 * np.maximum(quarters, 1).astype(int)
    if cells.prod() > grid.MOST_CELLS:
        raise InputError(
            f"the {setup.region} takes {cells.prod():,} beams at {setup.frequency:g} Hz, and "
            f"a band model forms at most {grid.MOST_CELLS:,}; narrow --region, or lower --band"
        )
    return grid.layout_with(setup, cells)


def _convolved(maps: Symbolic, band: Symbolic, filters: int, stride: int = 1) -> Symbolic:
    """Apply a convolution whose gains the frequency sets, and a ReLU."""
    maps = layers.Conv2D(filters, 3, stride, padding="same")(maps)
    gains = layers.Dense(filters, kernel_initializer="zeros", bias_initializer="ones")(band)
    return layers.ReLU()(maps * layers.Reshape((1, 1, filters))(gains))


def _doubled(maps: Symbolic, filters: int) -> Symbolic:
    small = keras.initializers.VarianceScaling(0.1)
    return layers.Conv2DTranspose(filters, 2, 2, kernel_initializer=small)(maps)


def _scorer(cells: list[int], map_count: int, is_unet: bool, name: str) -> keras.Model:
    """Return the model from maps of beams, of which the first is searched, to each cell's score.

    The convolutions run over x and y, with the planes of z as channels.
    """
    beams = [keras.Input(cells) for _ in range(map_count)]
    band = keras.Input((grid.BAND_FEATURES,))
    joined = layers.Concatenate()(beams) if map_count > 1 else beams[0]
    fine = _convolved(joined, band, _FINE_FILTERS, stride=2)
    if is_unet:
        coarse = _convolved(fine, band, _COARSE_FILTERS, stride=2)
        coarse = _convolved(coarse, band, _COARSE_FILTERS)
        fine = layers.Add()([_doubled(coarse, _FINE_FILTERS), fine])

    # The scores start as the searched map itself, which the convolutions then correct.
    sharpness = layers.Dense(1, kernel_initializer="zeros", bias_initializer="ones")(band)
    direct = layers.Reshape((1, 1, 1))(10 * sharpness) * beams[0]
    corrections = _doubled(_convolved(fine, band, _FINE_FILTERS), cells[2])
    return keras.Model([*beams, band], layers.Add()([corrections, direct]), name=name)


def _corrector(sources: int) -> keras.Model:
    """Return the MLP from a focus's local beams and its state to its correction and next state."""
    inputs = [keras.Input((size,)) for size in (fixed.FEATURES, grid.BAND_FEATURES, _STATE)]
    units = _JOINT_UNITS if sources > 1 else _LONE_UNITS
    hidden = gated_block(layers.Dense(units)(layers.Concatenate()(inputs)))
    if sources > 1:
        from_others = layers.Dense(units)
        hidden = hidden + from_others(fixed.OtherSources(sources)(NormalizedSilu()(hidden)))
        hidden = gated_block(hidden)
    hidden = gated_block(hidden)
    answer = layers.Dense(fixed.ANSWERS, kernel_initializer="zeros")(hidden)
    state = layers.Dense(_STATE, "tanh")(hidden)
    return keras.Model(inputs, [answer, state], name=f"mlp_{sources}")


class _Foci(NamedTuple):
    positions: Symbolic  #: (B, S, 3)
    amplitudes: Symbolic  #: (B, S, 2)
    steering: Symbolic  #: (B, S, M, 2)
    fields: Symbolic  #: (B, S, M, 2)


class _Stage:
    """A stage under construction. Its objective finds ``map_N`` and ``fields_N`` by their names."""

    def __init__(self, blueprint: Blueprint) -> None:
        setup = blueprint.setup
        assert setup is not None
        self.layout = _layout_of(setup)
        self.inputs = inputs_for(setup)
        self.mixture, self.peak = PeakNormalization()(self.inputs["pressure"])
        to_wavenumber = grid.Wavenumber(setup.speed_of_sound, setup.wavenumber)
        self.k, self.band = to_wavenumber(self.inputs["frequency"])
        self.beam_map = fixed.BeamMap(self.layout)
        self._steer = fixed.Steering(self.layout)
        self._look = fixed.LocalBeams(self.layout)
        self._move = fixed.Refocus(self.layout)
        self._map_numbers = itertools.count(1)
        self._look_numbers = itertools.count(1)

    def _foci(self, positions: Symbolic, amplitudes: Symbolic, name: str | None = None) -> _Foci:
        steering = self._steer(positions, self.k)
        fields = fixed.PointFields(name=name)(amplitudes, steering)
        return _Foci(positions, amplitudes, steering, fields)

    def with_peak(self, foci: _Foci | None, scores: Symbolic) -> _Foci:
        """Return the foci and one more, which is at the peak of the scores and still silent."""
        position, _ = fixed.SoftArgmax(self.layout, name=f"map_{next(self._map_numbers)}")(scores)
        silence = keras.ops.zeros_like(position[..., :2])
        if foci is None:
            return self._foci(position, silence)
        positions = keras.ops.concatenate((foci.positions, position), axis=1)
        amplitudes = keras.ops.concatenate((foci.amplitudes, silence), axis=1)
        return self._foci(positions, amplitudes)

    def corrected(self, foci: _Foci, looks: int) -> _Foci:
        """Return the foci after so many looks by one new MLP."""
        count = foci.positions.shape[1]
        corrector = _corrector(count)
        band = keras.ops.repeat(self.band, count, axis=0)
        state = keras.ops.zeros_like(keras.ops.repeat(band[:, :1], _STATE, axis=1))
        for _ in range(looks):
            features, sum_beam, spread = self._look(self.mixture, *foci, self.k)
            answer, state = corrector([features, band, state])
            positions, amplitudes = self._move(answer, foci.positions, sum_beam, spread, self.k)
            foci = self._foci(positions, amplitudes, f"fields_{next(self._look_numbers)}")
        return foci


def build_localizer(blueprint: Blueprint) -> keras.Model:
    """Return the model from one source's field and its frequency to its position, (B, 1, 3)."""
    stage = _Stage(blueprint)
    scorer = _scorer(stage.layout["cells"], 1, False, "convolutions")
    foci = stage.with_peak(None, scorer([stage.beam_map(stage.mixture, stage.k), stage.band]))
    positions = stage.corrected(foci, _LOCALIZER_LOOKS).positions
    return keras.Model(stage.inputs, positions, name="localizer")


def build_separator(blueprint: Blueprint) -> keras.Model:
    """Return the model from pressures and their frequency to each source's field, (B, S, M, 2)."""
    stage = _Stage(blueprint)
    unet = _scorer(stage.layout["cells"], 2, True, "unet")
    whole_map = stage.beam_map(stage.mixture, stage.k)

    # Each further source is looked for in what the earlier ones leave.
    foci = None
    rest_map = whole_map
    for count in range(1, blueprint.count + 1):
        if foci is not None:
            rest_map = stage.beam_map(stage.mixture - keras.ops.sum(foci.fields, axis=1), stage.k)
        foci = stage.with_peak(foci, unet([rest_map, whole_map, stage.band]))
        foci = stage.corrected(foci, _JOINT_LOOKS if count == blueprint.count else _FIRST_LOOKS)
    assert foci is not None
    fields = foci.fields * keras.ops.expand_dims(stage.peak, 1)
    fields = SumToMixture(name="fields")(fields, stage.inputs["pressure"])
    return keras.Model(stage.inputs, fields, name="separator")


def look_objective(network: keras.Model, stage: Stage) -> keras.Model:
    """Return the model that gives the maps' loss, plus the fields' PIT loss after each look."""
    part = learning_part(network, stage)
    sources = part.output_shape[1]
    channels = part.input["pressure"].shape[1]

    # Open the part up at its maps, and at the looks that have all the sources.
    maps = [layer for layer in part.layers if layer.name.startswith("map_")]
    looks = [layer.output for layer in part.layers if layer.name.startswith("fields_")]
    looks = [fields for fields in looks if fields.shape[1] == sources]
    opened = keras.Model(part.input, [looks, [layer.output[1] for layer in maps]])

    inputs = {name: keras.Input(each.shape[1:], name=name) for name, each in part.input.items()}
    fields = keras.Input((sources, channels, 2), name="fields")
    positions = keras.Input((sources, 3), name="positions")
    estimates, scores = opened(inputs)
    _, peak = PeakNormalization()(inputs["pressure"])
    truth = fields / keras.ops.expand_dims(peak, 1)
    loss = fixed.MapLoss(maps[0].layout)(scores, positions)
    pit = PermutationInvariantLoss(stage.loss)
    for weight, estimate in zip(look_weights(len(looks)), estimates, strict=True):
        loss = loss + weight * pit(truth, estimate)
    return keras.Model({**inputs, "fields": fields, "positions": positions}, loss, name=stage.name)
