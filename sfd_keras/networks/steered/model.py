"""The steered separator and localizer, which find all sources in one pass.

The two stages, the separator and the localizer, assume a free field and take the same steps:

1. Fixed layers form a *map* of monopole and dipole beams over the region. The separator's map is
   fine, and the localizer's is coarse. A map has at most 32³ cells, which limits the region's size
   in wavelengths.
2. Learned 3-D convolutions turn the map into each cell's odds of holding a source, as in CenterNet
   (Zhou, Wang and Krähenbühl, 2019). The separator's are a U-Net. The frequency sets their gains,
   so one model can serve a band.
3. The highest peaks become *slots*, which are candidate sources. A slot's position is its *focus*.
   The separator has one slot more than it has sources, and the localizer has one.
4. In a *look*, fixed layers form beams about each focus, and a multilayer perceptron (MLP) corrects
   the slot's focus, pattern and odds from them. The separator takes 7 looks and the localizer 4,
   and all the looks of one stage share one MLP. This is a learned iteration, with no least-squares
   solve, gradient or test of the residual.

The separator gives the fields of all but its least likely slot, and their presence if it is to find
the count. The localizer gives its slot's focus. The separator's slots have foci too, so the
localizer behind it adds next to nothing. The localizer is kept because it is the one-source model,
and the second stage for a user's own separator.

In the shapes, B counts the scenes, S the sources or the slots, and M the microphones.
"""

from dataclasses import dataclass
from typing import NamedTuple

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.graph.runtime import keras
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.layers import FixedFrequency, PeakNormalization, Symbolic
from sfd_keras.networks.steered import looks
from sfd_keras.networks.steered.convolutions import build_scorer
from sfd_keras.networks.steered.grid import Wavenumber, layout_of
from sfd_keras.networks.steered.maps import FirstOrderMap, Peaks
from sfd_keras.networks.steered.mlp import build_corrector
from sfd_keras.store.card import COUNTED_SOURCES

ops = keras.ops


@dataclass(frozen=True)
class Widths:
    """The sizes of one stage."""

    #: The number of filters at each level of the convolutions. A second level makes them a U-Net.
    filters: tuple[int, ...]
    #: The number of units in each layer of the MLP.
    units: int
    #: The number of values that the MLP hands from one look at a slot to the next.
    state: int
    #: The number of looks.
    looks: int


#: The sizes of the separator.
SEPARATOR = Widths(filters=(40, 64), units=96, state=32, looks=7)
#: The sizes of the localizer, which is as small as it can be, with 11,000 weights. At half of these
#: widths it loses 1.6 dB at 900 Hz.
LOCALIZER = Widths(filters=(8,), units=32, state=8, looks=4)


class _LastLook(NamedTuple):
    """A stage's inputs, and its slots after the last look."""

    inputs: Symbolic | dict[str, Symbolic]  #: The stage's inputs, as ``inputs_for`` makes them.
    mixture: Symbolic  #: The pressures over their peak, (B, M, 2).
    peak: Symbolic  #: The largest magnitude of the pressures, (B, 1, 1).
    foci: Symbolic  #: The slots' positions in m, (B, S, 3).
    logits: Symbolic  #: The log odds that each slot holds a source, (B, S).
    fields: Symbolic  #: The slots' complex fields on the mixture's scale, (B, S, M).


def inputs_for(setup: TrainingSetup) -> Symbolic | dict[str, Symbolic]:
    """Return a stage's input ``pressure``, (B, M, 2), and for a band also ``frequency``, (B,).

    Args:
        setup: The array, and the frequency or band. A band's inputs are a dictionary.
    """
    pressure = keras.Input((len(setup.microphones), 2), dtype="float32", name="pressure")
    if not setup.is_band:
        return pressure
    frequency = keras.Input((), dtype="float32", name="frequency")
    return {"pressure": pressure, "frequency": frequency}


def _up_to_last_look(setup: TrainingSetup | None, slot_count: int, widths: Widths) -> _LastLook:
    """Build a stage up to its last look. Its objective finds the layers by the names given here."""
    assert setup is not None
    is_separator = slot_count > 1
    layout = layout_of(setup, is_fine=is_separator)

    # A stage for one frequency supplies that frequency itself.
    inputs = inputs_for(setup)
    if isinstance(inputs, dict):
        pressure = inputs["pressure"]
        hertz = inputs["frequency"]
    else:
        pressure = inputs
        hertz = FixedFrequency(setup.frequency)(pressure)
    mixture, peak = PeakNormalization(name="normalized")(pressure)
    k, band_features = Wavenumber(setup.speed_of_sound, setup.wavenumber)(hertz)

    # The convolutions score each cell of the map, and the highest peaks become slots.
    maps, peak_heights = FirstOrderMap(layout, nulled=is_separator, name="map")(mixture, k)
    context = keras.layers.Concatenate()([band_features, peak_heights])
    scorer = build_scorer(maps, context, widths.filters)
    scores = scorer([maps, context])
    foci, logits = Peaks(layout, slot_count, name="peaks")(scores)

    # The slots start silent. The logits only lend their batch size to those zeros.
    weight_pairs = ops.tile(logits, (1, 2 * looks.WAVES))
    weights = ops.zeros_like(ops.reshape(weight_pairs, (-1, slot_count, looks.WAVES, 2)))

    # The MLP takes all slots as one batch of B·S rows. Its state starts at zero too.
    band_features = ops.repeat(band_features, slot_count, axis=0)
    state = ops.zeros_like(ops.tile(band_features[:, :1], (1, widths.state)))
    corrector = build_corrector(slot_count, widths.units, widths.state)

    # Each look forms the slots' waves and their beams, and corrects the slots by the MLP's answer.
    form_beams = looks.SlotBeams(layout)
    for number in range(widths.looks):
        slots = [foci, weights, logits]
        waves = looks.SlotWaves(layout, name=f"waves_{number}")(foci, weights, k)
        features, nearness, beams, spread = form_beams(mixture, slots, list(waves), k)
        answer, state = corrector([features, band_features, state, nearness])
        update = looks.SlotUpdate(layout, name=f"slots_{number + 1}")
        foci, weights, logits = update(answer, slots, beams, spread, k)
    fields, *_ = looks.SlotWaves(layout, name=f"waves_{widths.looks}")(foci, weights, k)
    return _LastLook(inputs, mixture, peak, foci, logits, fields)


def build_localizer(blueprint: Blueprint, widths: Widths | None = None) -> keras.Model:
    """Return the model from one source's field, (B, M, 2), to its position, (B, 1, 3) in m.

    Args:
        blueprint: Its set-up gives the array, the frequency or band, and the region.
        widths: The stage's sizes, by default ``LOCALIZER``.
    """
    last = _up_to_last_look(blueprint.setup, 1, widths or LOCALIZER)
    return keras.Model(last.inputs, last.foci, name="localizer")


def build_separator(blueprint: Blueprint) -> keras.Model:
    """Return the model from pressures (B, M, 2) to fields (B, S, M, 2) on the same scale.

    The likeliest source comes first.

    Args:
        blueprint: The set-up and the number of sources. If that is None, the model gives a
            dictionary of the ``fields`` and their ``presence``, (B, S) from 0 to 1.
    """
    sources = blueprint.sources or COUNTED_SOURCES

    # There is one more slot than sources, so that a false peak costs no source.
    last = _up_to_last_look(blueprint.setup, sources + 1, SEPARATOR)
    likeliest = looks.LikeliestFields(sources, name="likeliest")
    fields, presence = likeliest(last.mixture, last.fields, last.logits)

    # The fields get back the level that the normalisation took out.
    with_level = keras.layers.Multiply(name="fields", dtype="float32")
    fields = with_level([fields, ops.expand_dims(last.peak, 1)])
    outputs = fields if blueprint.sources else {"fields": fields, "presence": presence}
    return keras.Model(last.inputs, outputs, name="separator")
