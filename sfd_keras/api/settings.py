"""The arguments that the functions for simulated scenes share."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.io.layout import geometry
from sfd_keras.io.transfer import with_transfer


def listed(values: Any) -> list[Any]:
    """One value or several, as a list of plain ones."""
    return [np.asarray(each).item() for each in np.ravel(np.asarray(values, object))]


def speed_or_default(speed_of_sound: float | None) -> float:
    """Return the speed of sound that was given, or else that of air at 20 °C, in m/s."""
    return SPEED_OF_SOUND if speed_of_sound is None else speed_of_sound


def with_table(
    frequencies: Any, microphones: Any, region: Any, speed_of_sound: float | None, transfer: Any
) -> list[TrainingSetup]:
    """A setting for each frequency with a table of transfer functions, and its defaults."""
    table = with_transfer(None, transfer, numeric(frequencies, "the frequency").ravel())
    assert isinstance(table, Tabulated)
    microphones = table.table.microphones if microphones is None else geometry(microphones)
    region = table.default_region(array_of(microphones)) if region is None else region
    if speed_of_sound is None:
        speed_of_sound = table.own_speed_of_sound
    plain = settings(frequencies, microphones, region, speed_of_sound)
    return [replace(each, propagation=table) for each in plain]


def without_rows_left_out(setup: TrainingSetup) -> TrainingSetup:
    """A setting whose table lacks the rows that ``evaluate`` scores on."""
    assert isinstance(setup.propagation, Tabulated)
    return replace(setup, propagation=Tabulated(setup.propagation.table.parts[0]))


def counts_of(sources: Any) -> list[int | None]:
    """One source count or several, with None for "auto"."""
    return [None if each == "auto" else each for each in listed(sources)]


def settings(
    frequencies: Any, microphones: Any, region: Any, speed_of_sound: float | None
) -> list[TrainingSetup]:
    """A checked setting for each frequency."""
    points = geometry(microphones)
    speed = speed_or_default(speed_of_sound)
    return [TrainingSetup.create(hertz, points, region, speed) for hertz in listed(frequencies)]


def check_audio_options(given: Iterable[str], taken: Sequence[str]) -> None:
    """Refuse any keyword that is not among those ``taken`` with the networks for recordings."""
    if others := [name for name in given if name not in taken]:
        option = {"methods": "method", "microphones": "mics"}.get(others[0], others[0])
        raise InputError(
            f"--audio has scenes of its own, and takes no --{option.replace('_', '-')}; drop that"
        )
