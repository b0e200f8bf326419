"""This module turns a user's options and files into the set-ups in which scenes are simulated.

A set-up is an array of M microphones, a frequency or a band, a region for the sources, and the
way in which sound propagates. "The paper" is Matsuda and Otani (2023).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common.errors import InputError, as_list, checked_array
from sfd_keras.io.layout import microphone_positions
from sfd_keras.io.transfer import stated_propagation

#: The frequency in Hz that is used if none is given. The paper's examples are at this one.
USUAL_FREQUENCY = 500.0


def speed_or_default(speed_of_sound: float | None) -> float:
    """Return the speed of sound to use, in m/s.

    Args:
        speed_of_sound: The user's value in m/s. None gives that of air at 20 °C.
    """
    return SPEED_OF_SOUND if speed_of_sound is None else speed_of_sound


def free_field_setups(
    frequencies: Any, microphones: Any, region: Any, speed_of_sound: float | None
) -> list[TrainingSetup]:
    """Return a checked set-up in the free field for each frequency.

    Args:
        frequencies: One frequency or several, in Hz. None gives ``USUAL_FREQUENCY``.
        microphones: A file, a board's name, or (M, 3) positions in m. None gives the paper's array.
        region: Where the sources may be. None gives the array's default region.
        speed_of_sound: In m/s. None gives that of air at 20 °C.
    """
    points = microphone_positions(microphones)
    speed = speed_or_default(speed_of_sound)
    frequencies = as_list(USUAL_FREQUENCY if frequencies is None else frequencies)
    return [TrainingSetup.create(hertz, points, region, speed) for hertz in frequencies]


def table_setups(
    frequencies: Any, microphones: Any, region: Any, speed_of_sound: float | None, transfer: Any
) -> list[TrainingSetup]:
    """Return a checked set-up for each frequency, with a table of transfer functions.

    Args:
        frequencies: One frequency or several, in Hz. None gives the table's if it has just one,
            and otherwise ``USUAL_FREQUENCY``.
        microphones: A file, a board's name, or (M, 3) positions in m. None gives the table's.
        region: Where the sources may be. None gives the table's default region.
        speed_of_sound: In m/s. None gives the table's, or else that of air at 20 °C.
        transfer: The name of the file that holds the table.
    """
    wanted = checked_array(USUAL_FREQUENCY if frequencies is None else frequencies, "the frequency")
    tabulated = stated_propagation(None, transfer, wanted.ravel())
    assert isinstance(tabulated, Tabulated)
    table = tabulated.table

    # The table gives whatever the user left open.
    if frequencies is None and len(table.frequencies) == 1:
        frequencies = np.asarray(table.frequencies)
    microphones = table.microphones if microphones is None else microphone_positions(microphones)
    if region is None:
        region = tabulated.default_region(array_of(microphones))
    if speed_of_sound is None:
        speed_of_sound = tabulated.own_speed_of_sound

    setups = free_field_setups(frequencies, microphones, region, speed_of_sound)
    return [replace(setup, propagation=tabulated) for setup in setups]


def without_rows_left_out(setup: TrainingSetup) -> TrainingSetup:
    """Return the set-up without the tenth of its table's positions that is held out for scoring.

    Args:
        setup: A set-up whose propagation is a table of transfer functions.
    """
    assert isinstance(setup.propagation, Tabulated)
    # A table's ``parts`` are two tables: the positions that are kept, and those held out.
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
    """Return the set-ups for training or scoring: one for a band, or one for each frequency.

    An argument that is None gets its default from ``free_field_setups`` or ``table_setups``.

    Args:
        frequencies: One frequency or several, in Hz.
        band: The lowest and the highest frequency in Hz. It excludes ``frequencies`` and
            ``transfer``.
        microphones: A file, a board's name, or (M, 3) positions in m.
        region: Where the sources may be.
        speed_of_sound: In m/s.
        transfer: The name of a file of transfer functions. None gives the free field. The set-ups
            lack the tenth of the table's positions that is held out.
    """
    if band is not None:
        if frequencies is not None or transfer is not None:
            raise InputError("--band excludes --freq and --transfer; give one")
        speed = speed_or_default(speed_of_sound)
        return [TrainingSetup.for_band(band, microphone_positions(microphones), region, speed)]
    if transfer is None:
        return free_field_setups(frequencies, microphones, region, speed_of_sound)
    setups = table_setups(frequencies, microphones, region, speed_of_sound, transfer)
    return [without_rows_left_out(setup) for setup in setups]
