"""The steered separator and localizer, which find all sources in one pass.

Convolutions turn a map of first-order beams into each cell's odds of holding a source, as in
CenterNet (Zhou, Wang and Krähenbühl, 2019). The highest peaks become slots. One MLP then looks at
the beams about each slot and corrects it, a few times over with the same weights. The separator's
convolutions are a U-Net, and it gives each slot's field and presence. The localizer has one slot,
and gives its position.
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

    filters: tuple[int, ...]  #: At each level of the convolutions. A second makes them a U-Net.
    units: int  #: Of the MLP.
    state: int  #: The MLP hands so many numbers to its next look.
    looks: int


SEPARATOR = Widths(filters=(40, 64), units=96, state=32, looks=7)
#: The separator's own MLP has placed its sources already, so the localizer is as small as it can
#: be. At half of these widths it loses 1.6 dB at 900 Hz.
LOCALIZER = Widths(filters=(8,), units=32, state=8, looks=4)


class _LastLook(NamedTuple):
    """A stage's tensors, up to its last look."""

    inputs: Symbolic | dict[str, Symbolic]
    mixture: Symbolic  #: (B, M, 2) the pressures over their peak.
    peak: Symbolic  #: (B, 1, 1)
    foci: Symbolic  #: (B, S, 3) in m.
    logits: Symbolic  #: (B, S)
    fields: Symbolic  #: (B, S, M) complex, on the mixture's scale.


def inputs_for(setup: TrainingSetup) -> Symbolic | dict[str, Symbolic]:
    """Return the input ``pressure``, (B, M, 2), and for a band also ``frequency``, (B,) in Hz."""
    pressure = keras.Input((len(setup.microphones), 2), dtype="float32", name="pressure")
    if not setup.is_band:
        return pressure
    return {"pressure": pressure, "frequency": keras.Input((), dtype="float32", name="frequency")}


def _up_to_last_look(setup: TrainingSetup | None, count: int, widths: Widths) -> _LastLook:
    """Build a stage with so many slots. Its objective finds the layers by the names given here."""
    assert setup is not None
    is_separator = count > 1
    layout = layout_of(setup, is_fine=is_separator)
    inputs = inputs_for(setup)
    if isinstance(inputs, dict):
        pressure = inputs["pressure"]
        hertz = inputs["frequency"]
    else:
        pressure = inputs
        hertz = FixedFrequency(setup.frequency)(pressure)
    mixture, peak = PeakNormalization(name="normalized")(pressure)
    k, band = Wavenumber(setup.speed_of_sound, setup.wavenumber)(hertz)

    # The convolutions score each cell of the map, and the highest peaks become silent slots.
    maps, heights = FirstOrderMap(layout, nulled=is_separator, name="map")(mixture, k)
    context = keras.layers.Concatenate()([band, heights])
    scores = build_scorer(maps, context, widths.filters)([maps, context])
    foci, logits = Peaks(layout, count, name="peaks")(scores)
    weight_pairs = ops.tile(logits, (1, 2 * looks.WAVES))
    weights = ops.zeros_like(ops.reshape(weight_pairs, (-1, count, looks.WAVES, 2)))

    # The MLP takes all slots as one batch of B·S rows, and corrects them in each look.
    band = ops.repeat(band, count, axis=0)
    state = ops.zeros_like(ops.tile(band[:, :1], (1, widths.state)))
    corrector = build_corrector(count, widths.units, widths.state)
    form_beams = looks.SlotBeams(layout)
    for number in range(widths.looks):
        slots = [foci, weights, logits]
        waves = looks.SlotWaves(layout, name=f"waves_{number}")(foci, weights, k)
        features, nearness, beams, spread = form_beams(mixture, slots, list(waves), k)
        answer, state = corrector([features, band, state, nearness])
        update = looks.SlotUpdate(layout, name=f"slots_{number + 1}")
        foci, weights, logits = update(answer, slots, beams, spread, k)
    fields, *_ = looks.SlotWaves(layout, name=f"waves_{widths.looks}")(foci, weights, k)
    return _LastLook(inputs, mixture, peak, foci, logits, fields)


def build_localizer(blueprint: Blueprint, widths: Widths | None = None) -> keras.Model:
    """Return the model from one source's field, (B, M, 2), to its position, (B, 1, 3) in m."""
    last = _up_to_last_look(blueprint.setup, 1, widths or LOCALIZER)
    return keras.Model(last.inputs, last.foci, name="localizer")


def build_separator(blueprint: Blueprint) -> keras.Model:
    """Return the model from pressures (B, M, 2) to each source's field, (B, S, M, 2), as loud.

    The likeliest comes first. With an open count it gives a dictionary of those ``fields`` and
    their ``presence``, (B, S).
    """
    sources = blueprint.sources or COUNTED_SOURCES

    # There is one more slot than sources, so that a false peak costs no source.
    last = _up_to_last_look(blueprint.setup, sources + 1, SEPARATOR)
    likeliest = looks.LikeliestFields(sources, name="likeliest")
    fields, presence = likeliest(last.mixture, last.fields, last.logits)
    with_level = keras.layers.Multiply(name="fields", dtype="float32")
    fields = with_level([fields, ops.expand_dims(last.peak, 1)])
    outputs = fields if blueprint.sources else {"fields": fields, "presence": presence}
    return keras.Model(last.inputs, outputs, name="separator")
