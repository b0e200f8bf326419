"""Positions in a table: Cartesian, spherical or geographic."""

import re
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import direction
from sfd_keras.common.errors import InputError
from sfd_keras.io.tables.table import Table
from sfd_keras.io.tables.units import ANGLES, LENGTHS

_AXES = [f"{axis}(pos|coord|mm|cm|m)?" for axis in "xyz"]
_SURVEYED = ("east|easting", "north|northing", "up|height")
_AZIMUTH, _ELEVATION = r"az|azi|azim|azimuth", "el|ele|elev|elevation"
_COLATITUDE, _UNNAMED = "colat|colatitude|inclination|zenith|polar", "theta|phi|θ|φ|ϕ|angle|bearing"
_RADIUS, _HEIGHT = "r|rho|radius|distance|range", f"{_ELEVATION}|alt|altitude|height|h|z"
#: The WGS 84 ellipsoid: its equatorial radius in m, and its squared eccentricity.
_EQUATOR, _ECCENTRICITY = 6_378_137.0, 6.694_379_990_14e-3


class RawSamples(NamedTuple):
    """How a stream of signed little-endian integers is laid out; None where that is not said."""

    channels: int | None = None
    bits: int | None = None
    rate: int | None = None  #: in Hz


class Positions(NamedTuple):
    """As a file holds them."""

    values: np.ndarray
    unit: str | None = None  #: None if the file does not state it
    notes: tuple[str, ...] = ()
    channels: np.ndarray | None = None  #: each one's, from 1, if the file maps them
    raw: RawSamples | None = None
    labels: tuple[str, ...] = ()  #: The headers of all columns, or the JSON keys, in lower case.


def _cartesian(table: Table) -> Positions | None:
    """A map's grid, such as UTM, is in metres unless it says otherwise."""
    is_surveyed = table.mentions(_SURVEYED[0]) and table.mentions(_SURVEYED[1])
    words = (*_SURVEYED[:2], f"up|{_HEIGHT}") if is_surveyed else _SURVEYED
    columns = [
        table.column(axis if table.mentions(axis) else f"{axis}|{word}")
        for axis, word in zip(_AXES, words, strict=True)
    ]
    named = [column for column in columns if column is not None]
    if len(set(named)) < max(len(named), 2):
        return None
    stated, unit = table.stated(named, LENGTHS)
    values = np.zeros((len(stated), 3))
    values[:, [column is not None for column in columns]] = stated
    if unit is None and is_surveyed:
        unit = "m"
    return Positions(values, unit, unused_columns(table, named))


def unused_columns(table: Table, used: list[int]) -> tuple[str, ...]:
    """A note on the other columns of numbers, but for one that only counts the rows."""
    names = [
        f"'{header.strip():.30}'"
        for column, header in enumerate(table.headers)
        if column not in used and not table.counts_rows(column)
    ]
    if not names:
        return ()
    return (f"did not use the numbers under {', '.join(names)} in {table.path.name}",)


def _radians(table: Table, columns: list[int]) -> np.ndarray:
    values, unit = table.stated(columns, ANGLES)
    if unit is None and not np.abs(values).max() > 6.3:
        raise InputError(
            f"the angles in {table.path} may be degrees or radians; say which in the header"
        )
    return values * ANGLES.sizes[unit or "deg"]


def _spherical(table: Table) -> Positions:
    around, up, down, radius = map(table.column, (_AZIMUTH, _ELEVATION, _COLATITUDE, _RADIUS))
    level = up is None and down is None
    if (
        around is None
        or radius is None
        or (level and table.mentions(_UNNAMED.removesuffix("|angle|bearing")))
    ):
        raise InputError(
            f"{table.path} holds angles whose convention or radius is not named; head its columns "
            "azimuth, then elevation or colatitude, and radius"
        )
    angles = _radians(table, [c for c in (around, up if up is not None else down) if c is not None])
    elevation = (
        0 * angles[:, 0] if level else angles[:, 1] if up is not None else np.pi / 2 - angles[:, 1]
    )
    if not (np.abs(elevation) <= np.pi / 2 + 1e-3).all():
        raise InputError(
            f"{table.path} has angles beyond a pole; check elevation against colatitude"
        )
    height = table.column(f"{_AXES[2]}|{_SURVEYED[2]}") if level else None
    lengths, unit = table.stated([c for c in (radius, height) if c is not None], LENGTHS)
    values = lengths[:, :1] * direction(angles[:, 0], elevation)
    values[:, 2] += lengths[:, 1:].sum(axis=1)
    return Positions(
        values, unit, ("converted the geometry's angles, with azimuth from +x towards +y",)
    )


def _geographic(table: Table, north: int, east: int) -> Positions:
    angles, unit = table.stated([north, east], ANGLES)
    latitude, longitude = (angles * ANGLES.sizes[unit or "deg"]).T
    if not (np.abs(latitude) <= np.pi / 2).all():
        raise InputError(f"{table.path} has a latitude beyond a pole; give it in decimal degrees")
    height = np.zeros(len(angles))
    if (column := table.column(_HEIGHT)) is not None:
        values, unit = table.stated([column], LENGTHS)
        height = values[:, 0] * LENGTHS.sizes[unit or "m"]
    curvature = _EQUATOR / np.sqrt(1 - _ECCENTRICITY * np.sin(latitude) ** 2)
    points = (curvature + height)[:, None] * direction(longitude, latitude)
    points[:, 2] -= curvature * _ECCENTRICITY * np.sin(latitude)
    up, eastward = (
        direction(longitude[0], latitude[0]),
        direction(longitude[0] + np.pi / 2, 0 * latitude[0]),
    )
    note = (
        "converted latitude and longitude to metres east (x), north (y) and up (z) from the first "
        "microphone"
    )
    return Positions(
        (points - points[0]) @ np.array([eastward, np.cross(up, eastward), up]).T, "m", (note,)
    )


def headed_positions(table: Table) -> Positions | None:
    """The positions in the columns that the header names; None if it names none."""
    north, east = table.column("lat|latitude"), table.column("lon|long|lng|longitude")
    if found := _cartesian(table):
        return found
    if north is not None and east is not None:
        return _geographic(table, north, east)
    return _spherical(table) if table.mentions(f"{_AZIMUTH}|{_COLATITUDE}") else None


def positions(table: Table) -> Positions:
    """The positions in a table that holds nothing else but names and numbers of the channels."""
    if found := headed_positions(table):
        return found
    path, (rows, width) = table.path, table.values.shape
    if table.mentions(f"{_UNNAMED}|{_ELEVATION}|lat|latitude|lon|longitude"):
        return _spherical(table)
    for _, cells in table.texts:
        if (labels := [cell.lower()[:1] for cell in cells]) and sorted(labels) == list("xyz")[
            : len(labels)
        ]:
            unit = LENGTHS.named_in(" ".join(cells)) or table.stated(list(range(width)), LENGTHS)[1]
            return Positions(
                np.pad(table.values[np.argsort(labels)].T, ((0, 0), (0, 3 - rows))), unit
            )
    said = re.findall(
        rf"(?<![a-z])([xyz]|{_AZIMUTH}|theta|phi|lat|latitude)(?![a-z])",
        table.title + " ".join(table.headers),
    )
    if (len(set(said)) > 1 and list(dict.fromkeys(said)) != list("xyz")[: len(set(said))]) or set(
        said
    ) - set("xyz"):
        raise InputError(
            f"the header of {path} does not line up with its columns; give each one word"
        )
    first = int(width > 2 and table.counts_rows(0))
    by_name = (
        table.mentions("ch|chan|channel|mic|no|nr|number|index|id|n") or len(set(said)) == width - 1
    )
    if (
        first
        and not by_name
        and ((width == 4 and rows == 3) or (width == 3 and not (table.values % 1).any()))
    ):
        raise InputError(f"the first column of {path} may be x or the channel; head each column")
    first = int(first and (by_name or rows > 3 or width > 3) and len(set(said)) != width)
    if width - first not in (2, 3) and (rows not in (2, 3) or said):
        raise InputError(f"{path} has {width} columns of numbers; head three x, y and z")
    values, unit = table.stated(list(range(first, width)), LENGTHS)
    if len(set(said)) == 3 != values.shape[1]:
        raise InputError(
            f"{path} names x, y and z but has {values.shape[1]} columns; fill in the third"
        )
    return Positions(values, unit)
