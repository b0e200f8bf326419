"""Release 3's steered networks for a band. They are built only to resume its checkpoints.

Convolutions read a map of beams over the region and pick a *focus*, which is a point to steer to.
In a *look*, an MLP reads the beams about that focus and corrects it. It takes a few looks with the
same weights. The separator takes one source at a time and hands the rest on, as in one-and-rest
separation (Takahashi, Parthasaarathy, Goswami and Mitsufuji, Interspeech 2019).
``one_and_rest_layers`` has the fixed layers, which compute the Green's function and the beams.

In the shapes, B counts the scenes, S the sources and M the microphones. A map has X × Y × Z cells.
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

#: The number of filters at half of the map's resolution.
_FINE_FILTERS = 24
#: The number of filters at a quarter of the map's resolution.
_COARSE_FILTERS = 40
#: The factor on the variance of a transposed convolution's initial weights, by which it starts
#: small.
_DOUBLING_VARIANCE = 0.1
#: At first, the cells' scores are about this many times the map of beams, whose peak is 1.
_FIRST_SHARPNESS = 10
#: The number of units in the MLP that looks at one source.
_LONE_UNITS = 48
#: The number of units in an MLP that looks at several sources together.
_JOINT_UNITS = 96
#: The number of values that an MLP hands from one look to the next.
_STATE_SIZE = 24
#: The number of the separator's looks before it hands the rest on to the next source.
_FIRST_LOOKS = 2
#: The number of the separator's looks once all the sources are there.
_JOINT_LOOKS = 7
#: The number of the localizer's looks.
_LOCALIZER_LOOKS = 4
#: The limit on the steering vector's change of phase across four cells of the map, in radians.
_FOUR_CELLS_RADIANS = 4.2


def _layout_of(setup: TrainingSetup) -> dict[str, Any]:
    """Return the fixed layers' layout for a set-up, or refuse one whose map would be too large."""
    # The U-Net halves the map twice, so the cells come in fours.
    fours = np.ceil(grid.radians_across(setup) / _FOUR_CELLS_RADIANS)
    cells = 4 * np.maximum(fours, 1).astype(int)
    if cells.prod() > grid.MOST_CELLS:
        raise InputError(
            f"the {setup.region} takes {cells.prod():,} beams at {setup.frequency:g} Hz, and "
            f"a band model forms at most {grid.MOST_CELLS:,}; narrow --region, or lower --band"
        )
    return grid.layout_with(setup, cells)


def _convolved(maps: Symbolic, band_features: Symbolic, filters: int, stride: int = 1) -> Symbolic:
    """Apply a 3 × 3 convolution whose gains the frequency sets, and a ReLU."""
    convolved = layers.Conv2D(filters, 3, stride, padding="same")(maps)
    to_gains = layers.Dense(filters, kernel_initializer="zeros", bias_initializer="ones")
    gains = layers.Reshape((1, 1, filters))(to_gains(band_features))
    return layers.ReLU()(convolved * gains)


def _doubled(maps: Symbolic, filters: int) -> Symbolic:
    """Apply a transposed 2 × 2 convolution, which doubles the resolution along x and y."""
    small = keras.initializers.VarianceScaling(_DOUBLING_VARIANCE)
    return layers.Conv2DTranspose(filters, 2, strides=2, kernel_initializer=small)(maps)


def _build_scorer(cells: list[int], map_count: int, is_unet: bool, name: str) -> keras.Model:
    """Return the model from maps of beams and the frequency's features to each cell's score.

    The convolutions run over x and y, with the planes of z as channels.

    Args:
        cells: The numbers of cells along x, y and z.
        map_count: The number of maps that it takes, each (B, X, Y, Z). The source is sought in the
            first, and any other is context.
        is_unet: Whether it has a coarse level below the fine one.
        name: The model's name as a layer.
    """
    maps = [keras.Input(cells) for _ in range(map_count)]
    searched_map = maps[0]
    band_features = keras.Input((grid.BAND_FEATURES,))
    joined = layers.Concatenate()(maps) if map_count > 1 else searched_map
    fine = _convolved(joined, band_features, _FINE_FILTERS, stride=2)
    if is_unet:
        coarse = _convolved(fine, band_features, _COARSE_FILTERS, stride=2)
        coarse = _convolved(coarse, band_features, _COARSE_FILTERS)
        fine = layers.Add()([_doubled(coarse, _FINE_FILTERS), fine])

    # The scores start as the searched map itself, with a sharpness that the frequency sets.
    to_sharpness = layers.Dense(1, kernel_initializer="zeros", bias_initializer="ones")
    sharpness = _FIRST_SHARPNESS * to_sharpness(band_features)
    sharpened_map = layers.Reshape((1, 1, 1))(sharpness) * searched_map

    # The convolutions correct them, with one output channel for each plane of z.
    _, _, z_planes = cells
    fine = _convolved(fine, band_features, _FINE_FILTERS)
    corrections = _doubled(fine, z_planes)
    scores = layers.Add()([corrections, sharpened_map])
    return keras.Model([*maps, band_features], scores, name=name)


def _build_corrector(sources: int) -> keras.Model:
    """Return the MLP that gives each focus's correction and its next state.

    It takes the features from ``LocalBeams``, those of the frequency, and the state. Each has a row
    for every focus of every scene.
    """
    inputs = [keras.Input((size,)) for size in (fixed.FEATURES, grid.BAND_FEATURES, _STATE_SIZE)]
    units = _JOINT_UNITS if sources > 1 else _LONE_UNITS
    joined = layers.Concatenate()(inputs)
    hidden = gated_block(layers.Dense(units)(joined))

    # With several sources, each focus also gets the mean of the other foci's features.
    if sources > 1:
        messages = NormalizedSilu()(hidden)
        received = fixed.OtherSources(sources)(messages)
        hidden = gated_block(hidden + layers.Dense(units)(received))
    hidden = gated_block(hidden)

    answer = layers.Dense(fixed.ANSWERS, kernel_initializer="zeros")(hidden)
    state = layers.Dense(_STATE_SIZE, "tanh")(hidden)
    return keras.Model(inputs, [answer, state], name=f"mlp_{sources}")


class _Foci(NamedTuple):
    """The sources that have been found so far, on the scale of the normalised mixture."""

    positions: Symbolic  #: The foci in m, (B, S, 3).
    amplitudes: Symbolic  #: The complex amplitude at each focus, (B, S, 2).
    steering: Symbolic  #: The Green's function of each focus at unit length, (B, S, M, 2).
    fields: Symbolic  #: The amplitudes times the steering, (B, S, M, 2).


class _StageBuilder:
    """The inputs and the shared fixed layers of a separator or localizer while it is being built.

    It names some layers ``map_1``, ``map_2``, ... and ``fields_1``, ``fields_2``, ..., by which
    ``look_objective`` finds them.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        setup = blueprint.setup
        assert setup is not None
        self.layout = _layout_of(setup)
        self.inputs = inputs_for(setup)
        self.mixture, self.peak = PeakNormalization()(self.inputs["pressure"])
        to_wavenumber = grid.Wavenumber(setup.speed_of_sound, setup.wavenumber)
        self.k, self.band_features = to_wavenumber(self.inputs["frequency"])

        # These layers have no weights, so one of each serves every map and every look.
        self.beam_map = fixed.BeamMap(self.layout)
        self._steer = fixed.Steering(self.layout)
        self._look = fixed.LocalBeams(self.layout)
        self._move = fixed.Refocus(self.layout)
        self._map_numbers = itertools.count(1)
        self._look_numbers = itertools.count(1)

    def _foci(self, positions: Symbolic, amplitudes: Symbolic, name: str | None = None) -> _Foci:
        """Return foci with their steering and fields. The fields' layer gets the ``name``."""
        steering = self._steer(positions, self.k)
        fields = fixed.PointFields(name=name)(amplitudes, steering)
        return _Foci(positions, amplitudes, steering, fields)

    def with_peak(self, foci: _Foci | None, scores: Symbolic) -> _Foci:
        """Return the foci and one more, which is at the peak of the scores and still silent.

        Args:
            foci: The foci so far, or None before the first.
            scores: Each cell's score for holding the next source, (B, X, Y, Z).
        """
        to_peak = fixed.SoftArgmax(self.layout, name=f"map_{next(self._map_numbers)}")
        position, _ = to_peak(scores)

        # The position only lends its shape to this amplitude of zero, (B, 1, 2).
        silence = keras.ops.zeros_like(position[..., :2])
        if foci is None:
            return self._foci(position, silence)
        positions = keras.ops.concatenate((foci.positions, position), axis=1)
        amplitudes = keras.ops.concatenate((foci.amplitudes, silence), axis=1)
        return self._foci(positions, amplitudes)

    def corrected(self, foci: _Foci, looks: int) -> _Foci:
        """Return the foci after a new MLP has corrected them.

        Args:
            foci: The foci so far, which are all corrected together.
            looks: The number of times that the MLP is applied.
        """
        # The MLP takes all foci as one batch of B·S rows, and its state starts at zero.
        count = foci.positions.shape[1]
        corrector = _build_corrector(count)
        band_features = keras.ops.repeat(self.band_features, count, axis=0)
        state = keras.ops.zeros_like(keras.ops.repeat(band_features[:, :1], _STATE_SIZE, axis=1))

        for _ in range(looks):
            features, sum_beam, spread = self._look(
                self.mixture, foci.positions, foci.amplitudes, foci.steering, foci.fields, self.k
            )
            answer, state = corrector([features, band_features, state])
            positions, amplitudes = self._move(answer, foci.positions, sum_beam, spread, self.k)
            foci = self._foci(positions, amplitudes, name=f"fields_{next(self._look_numbers)}")
        return foci


def build_localizer(blueprint: Blueprint) -> keras.Model:
    """Return the model from one source's field and its frequency to its position, (B, 1, 3) in m.

    Args:
        blueprint: Its set-up gives the array, the band and the region.
    """
    builder = _StageBuilder(blueprint)
    scorer = _build_scorer(builder.layout["cells"], map_count=1, is_unet=False, name="convolutions")
    beam_map = builder.beam_map(builder.mixture, builder.k)
    scores = scorer([beam_map, builder.band_features])
    foci = builder.with_peak(None, scores)
    foci = builder.corrected(foci, _LOCALIZER_LOOKS)
    return keras.Model(builder.inputs, foci.positions, name="localizer")


def build_separator(blueprint: Blueprint) -> keras.Model:
    """Return the model from pressures and their frequency to each source's field, (B, S, M, 2).

    Args:
        blueprint: The number of sources, and the set-up with the array, the band and the region.
    """
    builder = _StageBuilder(blueprint)
    unet = _build_scorer(builder.layout["cells"], map_count=2, is_unet=True, name="unet")
    mixture_map = builder.beam_map(builder.mixture, builder.k)

    # Each further source is sought in the rest, which is what the earlier ones leave.
    foci = None
    rest_map = mixture_map
    for count in range(1, blueprint.count + 1):
        if foci is not None:
            rest = builder.mixture - keras.ops.sum(foci.fields, axis=1)
            rest_map = builder.beam_map(rest, builder.k)
        scores = unet([rest_map, mixture_map, builder.band_features])
        foci = builder.with_peak(foci, scores)
        looks = _JOINT_LOOKS if count == blueprint.count else _FIRST_LOOKS
        foci = builder.corrected(foci, looks)
    assert foci is not None

    # The fields get their level back, and are made to add up to the input.
    fields = foci.fields * keras.ops.expand_dims(builder.peak, 1)
    fields = SumToMixture(name="fields")(fields, builder.inputs["pressure"])
    return keras.Model(builder.inputs, fields, name="separator")


def _with_inner_outputs(part: keras.Model, map_layers: list[keras.Layer]) -> keras.Model:
    """Return a separator or localizer as a model that gives two lists of its inner values.

    They are the fields of the looks that have all the sources, and the maps' log-probabilities.
    """
    sources = part.output_shape[1]
    every_look = [layer.output for layer in part.layers if layer.name.startswith("fields_")]
    complete_looks = [fields for fields in every_look if fields.shape[1] == sources]
    log_probabilities = []
    for layer in map_layers:
        _focus, map_log_probabilities = layer.output
        log_probabilities.append(map_log_probabilities)
    return keras.Model(part.input, [complete_looks, log_probabilities])


def look_objective(network: keras.Model, stage: Stage) -> keras.Model:
    """Return a model from a batch to each scene's loss, (B,).

    That is the maps' loss, plus the fields' permutation-invariant loss after each look.

    Args:
        network: The whole model that is being trained.
        stage: The stage of training, which names the part that learns and the kind of loss.
    """
    part = learning_part(network, stage)
    sources = part.output_shape[1]
    channels = part.input["pressure"].shape[1]
    map_layers = [layer for layer in part.layers if layer.name.startswith("map_")]
    opened_part = _with_inner_outputs(part, map_layers)

    # The truth comes in beside the inputs of the part that learns.
    inputs = {name: keras.Input(tensor.shape[1:], name=name) for name, tensor in part.input.items()}
    fields = keras.Input((sources, channels, 2), name="fields")
    positions = keras.Input((sources, 3), name="positions")
    fields_by_look, log_probabilities = opened_part(inputs)

    # The looks' fields are on the scale of the normalised mixture, so the truth is brought to that.
    _, peak = PeakNormalization()(inputs["pressure"])
    scaled_fields = fields / keras.ops.expand_dims(peak, 1)

    loss = fixed.MapLoss(map_layers[0].layout)(log_probabilities, positions)
    pit = PermutationInvariantLoss(stage.loss)
    weights = look_weights(len(fields_by_look))
    for weight, estimate in zip(weights, fields_by_look, strict=True):
        loss = loss + weight * pit(scaled_fields, estimate)
    return keras.Model({**inputs, "fields": fields, "positions": positions}, loss, name=stage.name)
