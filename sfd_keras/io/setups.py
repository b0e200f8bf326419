"""The settings in which scenes are simulated, from a user's options and files."""

from dataclasses import replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common.errors import InputError, listed, numeric
from sfd_keras.io.layout import geometry
from sfd_keras.io.transfer import with_transfer

#: The paper's examples are at this frequency, in Hz.
USUAL_FREQUENCY = 500.0


def speed_or_default(speed_of_sound: float | None) -> float:
    """Return the speed of sound that was given, or else that of air at 20 °C, in m/s."""
    return SPEED_OF_SOUND if speed_of_sound is None else speed_of_sound


def free_field_setups(
    frequencies: Any, microphones: Any, region: Any, speed_of_sound: float | None
) -> list[TrainingSetup]:
    """Return a checked setting for each frequency in Hz. None is the usual one."""
    points = geometry(microphones)
    speed = speed_or_default(speed_of_sound)
    frequencies = listed(USUAL_FREQUENCY if frequencies is None else frequencies)
    return [TrainingSetup.create(hertz, points, region, speed) for hertz in frequencies]


def table_setups(
    frequencies: Any, microphones: Any, region: Any, speed_of_sound: float | None, transfer: Any
) -> list[TrainingSetup]:
    """Return the same with a table of transfer functions, which gives whatever is None.

    It gives the frequency only if it has just one.
    """
    wanted = numeric(USUAL_FREQUENCY if frequencies is None else frequencies, "the frequency")
    tabulated = with_transfer(None, transfer, wanted.ravel())
    assert isinstance(tabulated, Tabulated)
    table = tabulated.table
    if frequencies is None and len(table.frequencies) == 1:
        frequencies = np.asarray(table.frequencies)
    microphones = table.microphones if microphones is None else geometry(microphones)
    if region is None:
        region = tabulated.default_region(array_of(microphones))
    if speed_of_sound is None:
        speed_of_sound = tabulated.own_speed_of_sound
    setups = free_field_setups(frequencies, microphones, region, speed_of_sound)
    return [replace(setup, propagation=tabulated) for setup in setups]


def without_rows_left_out(setup: TrainingSetup) -> TrainingSetup:
    """Return a setting whose table lacks the rows that ``evaluate`` scores on."""
    assert isinstance(setup.propagation, Tabulated)
    kept, _ = setup.propagation.table.parts
    return replace(setup, propagation=Tabulated(kept))


def training_setups(
    frequencies: Any,
    band: Any,
    microphones: Any,
    region: Any,
    speed_of_sound: float | None,
    transfer: Any,
) -> list[TrainingSetup]:
    """Return the settings that networks learn or are scored in: a band, or each frequency."""
    if band is not None:
        if frequencies is not None or transfer is not None:
            raise InputError("--band excludes --freq and --transfer; give one")
        speed = speed_or_default(speed_of_sound)
        return [TrainingSetup.for_band(band, geometry(microphones), region, speed)]
    if transfer is None:
        return free_field_setups(frequencies, microphones, region, speed_of_sound)
    setups = table_setups(frequencies, microphones, region, speed_of_sound, transfer)
    return [without_rows_left_out(setup) for setup in setups]
