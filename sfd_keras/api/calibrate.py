"""This module has ``sfd.calibrate``, which measures an array's errors.

A "take" is a recording of one source at one position. The array "as drawn", or its "drawing", is
the nominal geometry that the user gives. A "path" is a time of arrival times the speed of sound, in
m. In the shapes, T counts the takes and M the microphones.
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

#: The minimum number of takes.
_MIN_TAKES = 4
#: The minimum variation of the path differences across the array from take to take, as a share of
#: the array's width. Takes that vary less are refused as being from one position.
_MIN_PATH_SPREAD_SHARE = 0.02
#: A plausibility limit on the span of the stated source positions, in metres or in widths of the
#: array, whichever is longer. A larger span suggests a wrong unit.
_MAX_SPAN = 100
#: The tolerance in m for matching a take's microphone to a microphone of the drawing.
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
    """Refuse (T, 3) places with nearly equal path differences at the (M, 3) ``drawn`` array."""
    # The emission time is unknown, so only the differences among a source's paths, (T, M), matter.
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


def _calibration_document(
    fit: PathFit, undetermined: list[str], layout: Layout, speed: float
) -> dict[str, Any]:
    """Return the calibration as JSON values. ``calibrate`` describes the keys.

    Args:
        fit: The microphones' positions and delays, as fitted to the takes' paths.
        undetermined: The names of the groups of unknowns that the takes could not determine.
        layout: The array as drawn, with any earlier calibration.
        speed: The speed of sound in m/s at which the takes' times were turned into paths.
    """
    # The fit gives each delay as a path in m, and the slowness (1 / speed) as a relative change.
    positions, delays_m, slowness_change, places = fit.parts(fit.values)
    position_std, delay_std_m, slowness_std, _ = fit.parts(fit.std)
    drawn_positions, _, _, _ = fit.parts(fit.mean)
    log_gains, log_gain_std = fit_gains(fit.takes.levels, fit.distances)
    unexplained_as_drawn, unexplained_left_out = left_out_shares(fit)

    # If the takes were read with an earlier calibration, the new corrections add to the earlier
    # ones. The layout's gains are factors that undo the earlier errors, hence the minus sign.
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


# ``claims.run`` keeps the outputs that a call claims locked against other runs until it ends.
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
    all sides of the microphones. Record a take at each of these T places. The places need not be
    known, and a room does little harm.

    Each microphone gets one gain and one delay for all frequencies. The array's overall position,
    orientation and size stay those of the drawing, which is the geometry that you give. A gain or
    delay that all channels share is not found.

    The calibration has these keys:

    - ``microphones_m`` (M, 3), ``gains_db`` (M,) and ``delays_s`` (M,): where each microphone is,
      how much too loud, and how late. ``speed_of_sound_m_s`` is the speed that was found.
    - ``microphones_std_m``, ``gains_std_db``, ``delays_std_s`` and ``speed_of_sound_std_m_s``:
      the standard deviations of those four.
    - ``changes``: the differences of those four from what was given, under the same keys.
    - ``undetermined``: which of "x", "y", "z", "delays" and "speed" the takes cannot determine.
      Those stay as they were given.
    - ``explained_as_drawn`` and ``explained_left_out``: the share of a take's direct sound that a
      point source explains, with the array as drawn and as calibrated from the other takes.
    - ``places_m`` (T, 3): where the source was in each take.
    - ``channels`` and ``board``: the microphones' channel numbers and the name of the commercial
      array, each None if there is none.
    - ``format`` and ``format_version``: what kind of file it is.

    Args:
        takes: Four or more files or ``Measurement`` objects, each with the source somewhere else.
        microphones: The array as drawn: a geometry file, a name from ``sfd arrays``, or positions
            in m, (M, 3). By default it is the geometry that is stored in the takes.
        out: A JSON file to save the calibration in. That file then serves as ``microphones``
            anywhere. Whatever reads sound with the file undoes the gains and the delays, and uses
            its speed of sound. The functions that simulate use only its positions, and their
            commands also use its speed. A file with gains or delays is refused if its ``format``
            has been altered.
        at: The source's places in m, (T, 3), or a file of them, if they are known. A file that
            states no unit is read in ``mic_unit``, unless the places would then lie within 5 cm of
            each other, in which case they are in metres.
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
            # All paths must be at one speed, so the first take's speed is used for the others.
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
    document = _calibration_document(fit, undetermined, layout, float(speed_of_sound or 0))
    if out is not None:
        files.write_text(Path(out), files.to_json(document))
    return document
