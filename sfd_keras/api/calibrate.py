"""``sfd.calibrate``."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.common import claims, files
from sfd_keras.common import progress as bars
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.io.layout import Layout, layout_of
from sfd_keras.io.rig import Rig
from sfd_keras.io.tables.geometry import check_finite, read_points
from sfd_keras.pipeline.calibration import CalibrationTake, take_of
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

_LEAST_TAKES = 4
#: Takes are from one place if the array hears them within this share of its width of each other.
_ONE_PLACE = 0.02
#: Places are not in metres if they span more than so many of them, and of the array's widths.
_WIDEST_SPAN = 100
_NEPER_DB = 20 / np.log(10)


def _places(at: Any, count: int, unit: str | None, layout: Layout) -> list[np.ndarray | None]:
    """Return each take's (3,) place in m, if known. A file that states no unit has ``unit``."""
    if at is None:
        return [None] * count
    is_file = isinstance(at, str | os.PathLike)
    places = read_points(Path(at), unit, may_have_times=True) if is_file else numeric(at, "at")
    where = at if is_file else "--at"
    if places.shape != (count, 3):
        raise InputError(
            f"--at has shape {places.shape}; give x, y and z for each of {count} takes"
        )
    check_finite(places, where)

    # Millimetres that were taken for metres put the source absurdly far away.
    span = np.ptp(places, axis=0).max()
    width = np.inf if layout.points is None else array_of(layout.points).aperture
    if span > _WIDEST_SPAN * max(width, 1):
        raise InputError(
            f"the places in {where} span {span:.0f} m, around an array {width:.2g} m wide; give "
            "them in metres, or state their unit in a file's header, as x (mm)"
        )
    return list(places)


def _together(heard: list[CalibrationTake], drawn: np.ndarray) -> Observations:
    """The takes at all (M, 3) microphones. One that a take lacks is NaN there."""
    paths, levels = np.full((2, len(heard), len(drawn)), np.nan)
    for index, take in enumerate(heard):
        gaps = np.linalg.norm(take.microphones[:, None] - drawn, axis=2)
        if gaps.min(axis=1).max() > 1e-6:
            raise InputError(f"take {index + 1} is from another array; give takes of one array")
        paths[index, gaps.argmin(axis=1)], levels[index, gaps.argmin(axis=1)] = take[2:4]
    places = np.array([each.place for each in heard])
    patterns = np.linalg.norm(places[:, None] - drawn, axis=2)
    patterns -= patterns.mean(axis=1, keepdims=True)
    if patterns.std(axis=0).mean() < _ONE_PLACE * array_of(drawn).aperture:
        raise InputError(
            "the takes are all from one place, or from one direction; move the source to other "
            "sides of the array between them"
        )
    return Observations(places, paths, levels, np.array([each.wavenumber for each in heard]))


def _document(fit: PathFit, unknown: list[str], layout: Layout, speed: float) -> dict[str, Any]:
    positions, delays, slowness, places = fit.parts(fit.values)
    position_std, delay_std, slowness_std, _ = fit.parts(fit.std)
    gains, gain_std = fit_gains(fit.takes.levels, fit.distances)
    before, after = left_out_shares(fit)
    # A calibration that the takes were read with is built upon.
    rig = Rig(
        positions,
        _NEPER_DB * (gains - np.log(layout.gains)),
        delays / speed + layout.delays,
        speed / (1 + slowness),
        layout.channels,
        layout.name,
    )
    return {
        **rig.to_dict(),
        "microphones_std_m": position_std.tolist(),
        "gains_std_db": (_NEPER_DB * gain_std).tolist(),
        "delays_std_s": (delay_std / speed).tolist(),
        "speed_of_sound_std_m_s": speed * slowness_std,
        "changes": {
            "microphones_m": (positions - fit.parts(fit.mean)[0]).tolist(),
            "gains_db": (_NEPER_DB * gains).tolist(),
            "delays_s": (delays / speed).tolist(),
            "speed_of_sound_m_s": rig.speed_of_sound - speed,
        },
        "undetermined": unknown,
        "explained_as_drawn": 1 - before,
        "explained_left_out": 1 - after,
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
    """Find the microphones' gains, delays and positions, and the speed of sound.

    Returns what is written to ``out``; docs/calibration.md lists the keys.

    Args:
        takes: Four or more files or ``Measurement`` objects, each of one source somewhere else.
        microphones: The array as drawn: a geometry file, a board's name, or (M, 3) positions in m.
            By default the first take's own.
        out: A JSON file, which then serves as ``microphones`` anywhere.
        at: The source's (T, 3) places in m, or a file of them, if they are known. A file that
            states no unit has that of ``mic_unit``.
        speed_of_sound: What it is thought to be, in m/s.
        force: Whether to replace ``out``.
        progress: Whether to show a bar on a terminal.
        reading: Other options of ``read_recording``.
    """
    listed = [takes] if isinstance(takes, str | os.PathLike | Measurement) else list(takes)
    if len(listed) < _LEAST_TAKES:
        raise InputError(
            f"{len(listed)} take(s) are too few to calibrate from; give {_LEAST_TAKES} or more, "
            "and better 8, each with the source somewhere else"
        )
    if out is not None:
        named = [Path(x) for x in (*listed, microphones, at) if isinstance(x, str | os.PathLike)]
        files.check_writable(Path(out), force, (".json",), named)
    layout = layout_of(microphones, reading.get("mic_unit"), reading.get("mic_variable"))
    if microphones is not None and layout.points is None:
        raise InputError(f"{microphones} has no microphones to calibrate; give the capsules' takes")
    places = _places(at, len(listed), reading.get("mic_unit"), layout)
    heard = []
    with bars.bar("calibrating", len(listed), " takes", progress) as bar:
        for number, (take, place) in enumerate(zip(listed, places, strict=True), 1):
            name = f"take {number}" if isinstance(take, Measurement) else str(take)
            if not isinstance(take, Measurement):
                take = read_recording(take, microphones, **reading)
            request = Request.create(take, None, None, None, None, speed_of_sound, directivity=0)
            speed_of_sound = request.speed_of_sound
            heard.append(take_of(request, name, place))
            bar.update()
    drawn = layout.points
    if drawn is None:
        drawn = max((each.microphones for each in heard), key=len)
    fit, unknown = fit_paths(_together(heard, drawn), drawn, at is not None)
    document = _document(fit, unknown, layout, float(speed_of_sound or 0))
    if out is not None:
        files.write_text(Path(out), files.to_json(document))
    return document
