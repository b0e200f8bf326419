"""This module has ``sfd.calibrate``, which finds how an array differs from its drawing.

A "take" is a recording of one source at one place. The array "as drawn" is the geometry that the
user gives. In the shapes, T counts the takes and M the microphones.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.common import claims, files
from sfd_keras.common import progress as bars
from sfd_keras.common.errors import InputError, checked_array
from sfd_keras.io.layout import Layout, layout_of
from sfd_keras.io.rig import Rig
from sfd_keras.io.tables.geometry import check_finite, read_points
from sfd_keras.pipeline.calibration import CalibrationTake, measure_calibration_take
from sfd_keras.pipeline.measurement import Measurement
from sfd_keras.pipeline.reading import read_recording
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.self_calibration import (
    Observations,
    PathFit,
    fit_gains,
    fit_paths,
    left_out_shares,
)

#: Fewer takes than this are refused.
_MIN_TAKES = 4
#: The takes count as being from one place if their path differences across the array vary, from
#: take to take, by less than this share of the array's width.
_MIN_PATH_SPREAD_SHARE = 0.02
#: Stated places cannot be in metres if they span more than so many metres, and also more than so
#: many widths of the array.
_MAX_SPAN = 100
#: A take's microphone is one of the drawing's if it lies within so many metres of it.
_SAME_MICROPHONE_M = 1e-6
#: This turns the natural logarithm of an amplitude into dB.
_DB_PER_NEPER = 20 / np.log(10)


def _stated_places(
    at: Any, count: int, unit: str | None, layout: Layout
) -> list[np.ndarray | None]:
    """Return the source's checked (3,) place in m for each take, or None for each if unknown.

    Args:
        at: The user's (T, 3) places in m, a file of them, or None.
        count: The number of takes.
        unit: The unit to suppose for a file that states none.
        layout: The array as drawn.
    """
    if at is None:
        return [None] * count
    if isinstance(at, str | os.PathLike):
        places = read_points(Path(at), unit, may_have_times=True)
        origin = at
    else:
        places = checked_array(at, "at")
        origin = "--at"
    if places.shape != (count, 3):
        raise InputError(
            f"--at has shape {places.shape}; give x, y and z for each of {count} takes"
        )
    check_finite(places, origin)

    # Millimetres that were taken for metres put the source absurdly far away.
    span = np.ptp(places, axis=0).max()
    width = np.inf if layout.points is None else array_of(layout.points).aperture
    if span > _MAX_SPAN * max(width, 1):
        raise InputError(
            f"the places in {origin} span {span:.0f} m, around an array {width:.2g} m wide; give "
            "them in metres, or state their unit in a file's header, as x (mm)"
        )
    return list(places)


def _check_places_differ(places: np.ndarray, drawn: np.ndarray) -> None:
    """Refuse (T, 3) places that all sound alike to the microphones ``drawn`` at (M, 3), in m."""
    # An array hears only the differences among a source's paths, so their mean is taken out.
    distances = np.linalg.norm(places[:, None] - drawn, axis=2)
    path_differences = distances - distances.mean(axis=1, keepdims=True)
    spread = path_differences.std(axis=0).mean()
    if spread < _MIN_PATH_SPREAD_SHARE * array_of(drawn).aperture:
        raise InputError(
            "the takes are all from one place, or from one direction; move the source to other "
            "sides of the array between them"
        )


def _observations(takes: list[CalibrationTake], drawn: np.ndarray) -> Observations:
    """Return the takes as one table, with a column for each microphone ``drawn`` at (M, 3) in m.

    A take may lack some microphones, such as a faulty one. Its path and level are NaN there.
    """
    paths = np.full((len(takes), len(drawn)), np.nan)
    levels = np.full((len(takes), len(drawn)), np.nan)
    for index, take in enumerate(takes):
        # Each of the take's microphones is recognised by its position.
        offsets = np.linalg.norm(take.microphones[:, None] - drawn, axis=2)
        if offsets.min(axis=1).max() > _SAME_MICROPHONE_M:
            raise InputError(f"take {index + 1} is from another array; give takes of one array")
        columns = offsets.argmin(axis=1)
        paths[index, columns] = take.paths
        levels[index, columns] = take.levels

    places = np.array([take.place for take in takes])
    _check_places_differ(places, drawn)
    wavenumbers = np.array([take.wavenumber for take in takes])
    return Observations(places, paths, levels, wavenumbers)


def _document(
    fit: PathFit, undetermined: list[str], layout: Layout, speed: float
) -> dict[str, Any]:
    """Return the calibration as JSON values. ``calibrate`` describes the keys.

    Args:
        fit: The microphones' positions and delays, as fitted to the takes' paths.
        undetermined: The names of the groups of unknowns that the takes could not determine.
        layout: The array as drawn, with any earlier calibration.
        speed: The speed of sound in m/s at which the takes' times were turned into paths.
    """
    # The fit has each delay as a path in m, and the slowness as a share of the assumed one.
    positions, delays_m, slowness_change, places = fit.parts(fit.values)
    position_std, delay_std_m, slowness_std, _ = fit.parts(fit.std)
    drawn_positions, _, _, _ = fit.parts(fit.mean)
    log_gains, log_gain_std = fit_gains(fit.takes.levels, fit.distances)
    unexplained_as_drawn, unexplained_left_out = left_out_shares(fit)

    # If the takes were read with an earlier calibration, the new corrections add to its own.
    gains_db = _DB_PER_NEPER * (log_gains - np.log(layout.gains))
    delays_s = delays_m / speed + layout.delays
    true_speed = speed / (1 + slowness_change)
    rig = Rig(positions, gains_db, delays_s, true_speed, layout.channels, layout.name)
    return {
        **rig.to_dict(),
        "microphones_std_m": position_std.tolist(),
        "gains_std_db": (_DB_PER_NEPER * log_gain_std).tolist(),
        "delays_std_s": (delay_std_m / speed).tolist(),
        "speed_of_sound_std_m_s": speed * slowness_std,
        "changes": {
            "microphones_m": (positions - drawn_positions).tolist(),
            "gains_db": (_DB_PER_NEPER * log_gains).tolist(),
            "delays_s": (delays_m / speed).tolist(),
            "speed_of_sound_m_s": rig.speed_of_sound - speed,
        },
        "undetermined": undetermined,
        "explained_as_drawn": 1 - unexplained_as_drawn,
        "explained_left_out": 1 - unexplained_left_out,
        "places_m": places.tolist(),
    }


@claims.run()
def calibrate(
    takes: Iterable[Any],
    microphones: Any = None,
    *,
    out: str | Path | None = None,
    at: Any = None,
    speed_of_sound: float | None = None,
    force: bool = False,
    progress: bool = False,
    **reading: Any,
) -> dict[str, Any]:
    """Find the gains, delays and positions of an array's M microphones, and the speed of sound.

    Play noise, a sweep or clicks from one small loudspeaker, held still at about eight places on
    all sides of the microphones. Record a take at each of these T places. They need not be known,
    and a room does little harm.

    Each microphone gets one gain and one delay for all frequencies. The array's own place, turn and
    size stay those of the drawing, and so does any gain or delay that all channels share.

    The calibration has these keys:

    - ``microphones_m`` (M, 3), ``gains_db`` (M,) and ``delays_s`` (M,): where each microphone is,
      how much too loud, and how late. ``speed_of_sound_m_s`` is the speed that was found.
    - ``microphones_std_m``, ``gains_std_db``, ``delays_std_s`` and ``speed_of_sound_std_m_s``:
      the standard deviations of those four.
    - ``changes``: the differences of those four from what was given, under the same keys.
    - ``undetermined``: which of "x", "y", "z", "delays" and "speed" the takes cannot determine.
      Those stay as they were given.
    - ``explained_as_drawn`` and ``explained_left_out``: the share of a take's direct sound that a
      point source explains, with the array as drawn and with the one that the other takes give.
    - ``places_m`` (T, 3): where the source was in each take.
    - ``channels`` and ``board``: the wiring, or None if it is plain.
    - ``format`` and ``format_version``: what kind of file it is.

    Args:
        takes: Four or more files or ``Measurement`` objects, each with the source somewhere else.
        microphones: The array as drawn: a geometry file, a board's name, or positions in m, (M, 3).
            By default it is the geometry that the takes hold themselves.
        out: A JSON file to save the calibration in. That file then serves as ``microphones``
            anywhere, and whatever reads sound with it undoes the gains and the delays.
        at: The source's places in m, (T, 3), or a file of them, if they are known. A file that
            states no unit has that of ``mic_unit``, unless the places would then lie within 5 cm
            of each other, in which case they are in metres.
        speed_of_sound: What the speed is thought to be, in m/s. By default it is the first take's
            own, or else 343.
        force: Whether to replace ``out`` if it exists.
        progress: Whether to show a progress bar on a terminal.
        **reading: Options of ``read_recording``, such as ``channels`` and ``mic_unit``, with which
            each file is read.

    Returns:
        The calibration as a dictionary of lists and numbers, which is what ``out`` holds.
    """
    # Refuse what can be refused before any take is read.
    takes = [takes] if isinstance(takes, str | os.PathLike | Measurement) else list(takes)
    if len(takes) < _MIN_TAKES:
        raise InputError(
            f"{len(takes)} take(s) are too few to calibrate from; give {_MIN_TAKES} or more, "
            "and better 8, each with the source somewhere else"
        )
    if out is not None:
        given = (*takes, microphones, at)
        inputs = [Path(value) for value in given if isinstance(value, str | os.PathLike)]
        files.check_writable(Path(out), force, (".json",), inputs)
    layout = layout_of(microphones, reading.get("mic_unit"), reading.get("mic_variable"))
    if microphones is not None and layout.points is None:
        raise InputError(f"{microphones} has no microphones to calibrate; give the capsules' takes")
    places = _stated_places(at, len(takes), reading.get("mic_unit"), layout)

    # Find each take's source, and the path and the level of its direct sound at each microphone.
    direct_sounds = []
    with bars.bar("calibrating", len(takes), " takes", progress) as bar:
        for number, (take, place) in enumerate(zip(takes, places, strict=True), 1):
            if isinstance(take, Measurement):
                name = f"take {number}"
                measurement = take
            else:
                name = str(take)
                measurement = read_recording(take, microphones, **reading)
            request = Request.create(
                measurement,
                microphones=None,
                frequency=None,
                sources=None,
                region=None,
                speed_of_sound=speed_of_sound,
                directivity=0,
            )
            # All paths must be at one speed, so the first take's holds for the others.
            speed_of_sound = request.speed_of_sound
            direct_sounds.append(measure_calibration_take(request, name, place))
            bar.update()

    # If no geometry was given, the take with the most microphones has the drawing.
    drawn = layout.points
    if drawn is None:
        drawn = max((sound.microphones for sound in direct_sounds), key=len)

    # Fit the array to all takes together.
    are_places_stated = at is not None
    fit, undetermined = fit_paths(_observations(direct_sounds, drawn), drawn, are_places_stated)
    document = _document(fit, undetermined, layout, float(speed_of_sound or 0))
    if out is not None:
        files.write_text(Path(out), files.to_json(document))
    return document
