"""This module finds the positions in a table, which may be Cartesian, spherical or geographic.

N counts the positions. The constants that name columns are regular expressions, each of which must
match a whole word in a header.
"""

import re
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import direction
from sfd_keras.common.errors import InputError
from sfd_keras.io.tables.table import Table
from sfd_keras.io.tables.units import ANGLES, LENGTHS

#: The names of the Cartesian axes, which may run on as in "xpos" or "xmm".
_X = "x(pos|coord|mm|cm|m)?"
_Y = "y(pos|coord|mm|cm|m)?"
_Z = "z(pos|coord|mm|cm|m)?"
#: The names of a geographic map's axes, which stand for x, y and z.
_EAST = "east|easting"
_NORTH = "north|northing"
_UP = "up|height"
#: The names of the spherical coordinates.
_AZIMUTH = "az|azi|azim|azimuth"
_ELEVATION = "el|ele|elev|elevation"
_COLATITUDE = "colat|colatitude|inclination|zenith|polar"
_RADIUS = "r|rho|radius|distance|range"
#: The names of angles that say nothing of their convention.
_GREEK_ANGLE = "theta|phi|θ|φ|ϕ"
_UNSPECIFIED_ANGLE = f"{_GREEK_ANGLE}|angle|bearing"
#: The names of a height on a map or on the globe, where "elevation" is a length.
_HEIGHT = f"{_ELEVATION}|alt|altitude|height|h|z"
#: The names of a column that numbers the channels.
_CHANNEL = "ch|chan|channel|mic|no|nr|number|index|id|n"

#: Angles without a unit are read as degrees if one exceeds this threshold, which is just over 2π.
#: Otherwise they are refused as ambiguous. Latitudes and longitudes are degrees without this test.
_MAX_RADIANS = 6.3
#: The tolerance in radians on an elevation beyond a pole, which allows for rounding.
_POLE_TOLERANCE = 1e-3
#: The equatorial radius of the WGS 84 ellipsoid, in m.
_EQUATORIAL_RADIUS = 6_378_137.0
#: The squared eccentricity of that ellipsoid.
_SQUARED_ECCENTRICITY = 6.694_379_990_14e-3


class RawStreamFormat(NamedTuple):
    """This describes a stream of signed little-endian integers. What is not stated is None."""

    channels: int | None = None  #: The number of interleaved channels.
    bits: int | None = None  #: The size of one sample.
    rate: int | None = None  #: The sample rate in Hz.


class Positions(NamedTuple):
    """These are the positions in a file, with all else that the file says of them."""

    #: The coordinates, in ``unit``. Until they are checked, they may be (N, 2) or (N, 3), or the
    #: transpose of either.
    values: np.ndarray
    unit: str | None = None  #: Their unit, or None if the file does not state it.
    notes: tuple[str, ...] = ()  #: Lines that tell the user what was converted or left unused.
    channels: np.ndarray | None = None  #: (N,) each one's channel, from 1, if the file maps them.
    raw: RawStreamFormat | None = None  #: What an ODAS file says of a stream of raw samples.
    labels: tuple[str, ...] = ()  #: The headers of all columns, or the JSON keys, in lower case.


def _axis_column(table: Table, axis: str, map_axis: str) -> int | None:
    """Return the column of a Cartesian axis, or else that of the map's axis that stands for it."""
    if table.mentions(axis):
        return table.column(axis)
    return table.column(f"{axis}|{map_axis}")


def _cartesian(table: Table) -> Positions | None:
    """Return (N, 3) positions if at least two columns are headed as axes. A missing axis is 0."""
    is_map = table.mentions(_EAST) and table.mentions(_NORTH)
    vertical = f"up|{_HEIGHT}" if is_map else _UP
    column_by_axis = [
        _axis_column(table, _X, _EAST),
        _axis_column(table, _Y, _NORTH),
        _axis_column(table, _Z, vertical),
    ]

    # One header may name several axes, as "x y z" does. That says nothing of the other columns.
    columns = [column for column in column_by_axis if column is not None]
    if len(columns) < 2 or len(set(columns)) < len(columns):
        return None
    coordinates, unit = table.values_with_unit(columns, LENGTHS)
    has_axis = [column is not None for column in column_by_axis]
    values = np.zeros((len(coordinates), 3))
    values[:, has_axis] = coordinates

    # A map's grid, such as UTM, is in metres unless it says otherwise.
    if unit is None and is_map:
        unit = "m"
    return Positions(values, unit, unused_columns(table, columns))


def unused_columns(table: Table, used: list[int]) -> tuple[str, ...]:
    """Return a note that names the numeric columns that were not used, if there are any.

    Args:
        table: The table that was read.
        used: The indices of the columns that were used. One that counts the rows need not be given.
    """
    names = [
        f"'{header.strip():.30}'"
        for column, header in enumerate(table.headers)
        if column not in used and not table.counts_rows(column)
    ]
    if not names:
        return ()
    return (f"did not use the numbers under {', '.join(names)} in {table.path.name}",)


def _radians(table: Table, columns: list[int]) -> np.ndarray:
    """Return the (N, len(columns)) angles in radians. Refuse them if their unit is in doubt."""
    values, unit = table.values_with_unit(columns, ANGLES)
    if unit is None and not np.abs(values).max() > _MAX_RADIANS:
        raise InputError(
            f"the angles in {table.path} may be degrees or radians; say which in the header"
        )
    return values * ANGLES.sizes[unit or "deg"]


def _spherical(table: Table) -> Positions:
    """Return (N, 3) positions from spherical coordinates, or from polar or cylindrical ones."""
    azimuth_column = table.column(_AZIMUTH)
    elevation_column = table.column(_ELEVATION)
    colatitude_column = table.column(_COLATITUDE)
    radius_column = table.column(_RADIUS)

    # With no second angle the directions are horizontal. But a "theta" or "phi" may be that angle.
    is_horizontal = elevation_column is None and colatitude_column is None
    has_unnamed_angle = is_horizontal and table.mentions(_GREEK_ANGLE)
    if azimuth_column is None or radius_column is None or has_unnamed_angle:
        raise InputError(
            f"{table.path} holds angles whose convention or radius is not named; head its columns "
            "azimuth, then elevation or colatitude, and radius"
        )

    # The angles are read together, so that either can determine the unit of both.
    if elevation_column is not None:
        azimuth, elevation = _radians(table, [azimuth_column, elevation_column]).T
    elif colatitude_column is not None:
        azimuth, colatitude = _radians(table, [azimuth_column, colatitude_column]).T
        elevation = np.pi / 2 - colatitude
    else:
        (azimuth,) = _radians(table, [azimuth_column]).T
        elevation = 0 * azimuth
    if not (np.abs(elevation) <= np.pi / 2 + _POLE_TOLERANCE).all():
        raise InputError(
            f"{table.path} has angles beyond a pole; check elevation against colatitude"
        )

    # Horizontal directions may come with a height, which makes the coordinates cylindrical.
    height_column = table.column(f"{_Z}|{_UP}") if is_horizontal else None
    length_columns = [radius_column] if height_column is None else [radius_column, height_column]
    lengths, unit = table.values_with_unit(length_columns, LENGTHS)
    radius = lengths[:, :1]
    height = lengths[:, 1:].sum(axis=1)  # This is 0 if there is no such column.
    values = radius * direction(azimuth, elevation)
    values[:, 2] += height
    note = "converted the geometry's angles, with azimuth from +x towards +y"
    return Positions(values, unit, (note,))


def _geographic(table: Table, latitude_column: int, longitude_column: int) -> Positions:
    """Return (N, 3) metres east, north and up from the first point, given points on the globe."""
    angles, angle_unit = table.values_with_unit([latitude_column, longitude_column], ANGLES)
    latitude, longitude = (angles * ANGLES.sizes[angle_unit or "deg"]).T
    if not (np.abs(latitude) <= np.pi / 2).all():
        raise InputError(f"{table.path} has a latitude beyond a pole; give it in decimal degrees")
    height = np.zeros(len(angles))
    height_column = table.column(_HEIGHT)
    if height_column is not None:
        heights, height_unit = table.values_with_unit([height_column], LENGTHS)
        height = heights[:, 0] * LENGTHS.sizes[height_unit or "m"]

    # Convert to Earth-centred, Earth-fixed coordinates, by the prime vertical's radius of
    # curvature.
    normal_radius = _EQUATORIAL_RADIUS / np.sqrt(1 - _SQUARED_ECCENTRICITY * np.sin(latitude) ** 2)
    points = (normal_radius + height)[:, None] * direction(longitude, latitude)
    points[:, 2] -= normal_radius * _SQUARED_ECCENTRICITY * np.sin(latitude)

    # Express those in the local axes at the first point.
    up = direction(longitude[0], latitude[0])
    east = direction(longitude[0] + np.pi / 2, 0 * latitude[0])
    north = np.cross(up, east)
    local_points = (points - points[0]) @ np.array([east, north, up]).T
    note = (
        "converted latitude and longitude to metres east (x), north (y) and up (z) from the first "
        "microphone"
    )
    return Positions(local_points, "m", (note,))


def headed_positions(table: Table) -> Positions | None:
    """Return the (N, 3) positions in the columns that the header names, or None if it names none.

    Args:
        table: A table with a row for each position. It may have any other columns too.
    """
    latitude_column = table.column("lat|latitude")
    longitude_column = table.column("lon|long|lng|longitude")
    cartesian = _cartesian(table)
    if cartesian is not None:
        return cartesian
    if latitude_column is not None and longitude_column is not None:
        return _geographic(table, latitude_column, longitude_column)
    if table.mentions(f"{_AZIMUTH}|{_COLATITUDE}"):
        return _spherical(table)
    return None


def _from_labelled_rows(table: Table) -> Positions | None:
    """Return the (N, 3) positions if the table's rows are labelled x, y and z, in any order."""
    rows, width = table.values.shape
    for text_column in table.text_columns:
        initials = [cell.lower()[:1] for cell in text_column.cells]
        if initials and sorted(initials) == list("xyz")[: len(initials)]:
            # A label may state the unit, as "x (mm)" does.
            unit = LENGTHS.named_in(" ".join(text_column.cells))
            if not unit:
                _, unit = table.values_with_unit(list(range(width)), LENGTHS)
            values = table.values[np.argsort(initials)].T
            return Positions(np.pad(values, ((0, 0), (0, 3 - rows))), unit)
    return None


def _count_axes_mentioned(table: Table) -> int:
    """Return how many axes the text above a table mentions without heading their columns.

    Raises:
        InputError: If it mentions an angle, or axes in another order than x, y and z. The columns
            cannot then be taken in their order.
    """
    mentions = re.findall(
        rf"(?<![a-z])([xyz]|{_AZIMUTH}|theta|phi|lat|latitude)(?![a-z])",
        table.title + " ".join(table.headers),
    )
    names = list(dict.fromkeys(mentions))
    is_out_of_order = len(names) > 1 and names != list("xyz")[: len(names)]
    has_angle = bool(set(names) - set("xyz"))
    if is_out_of_order or has_angle:
        raise InputError(
            f"the header of {table.path} does not line up with its columns; give each one word"
        )
    return len(names)


def _starts_with_channel_numbers(table: Table, axes_mentioned: int) -> bool:
    """Return whether a table's first column numbers the channels. Refuse it if it may also be x."""
    rows, width = table.values.shape
    if width <= 2 or not table.counts_rows(0):
        return False

    # Unless a header or the title names it, the column may hold 1, 2, 3 and so on by chance. The
    # table may instead be three rows of x, y and z, or a grid in whole numbers.
    is_named = table.mentions(_CHANNEL) or axes_mentioned == width - 1
    if not is_named:
        may_be_transposed = width == 4 and rows == 3
        may_be_a_grid = width == 3 and not (table.values % 1).any()
        if may_be_transposed or may_be_a_grid:
            raise InputError(
                f"the first column of {table.path} may be x or the channel; head each column"
            )

    # In a table of at most three rows and three columns, consecutive numbers alone prove nothing.
    # And if as many axes are mentioned as there are columns, none is left for the channels.
    is_convincing = is_named or rows > 3 or width > 3
    return is_convincing and axes_mentioned != width


def _from_unheaded_columns(table: Table) -> Positions:
    """Return the numbers of a table that names no columns, without any channel numbers."""
    rows, width = table.values.shape
    axes_mentioned = _count_axes_mentioned(table)
    first_column = 1 if _starts_with_channel_numbers(table, axes_mentioned) else 0

    # The axes are the columns. They may be the rows instead, if the text mentions no axis.
    axes_are_columns = width - first_column in (2, 3)
    axes_are_rows = rows in (2, 3) and not axes_mentioned
    if not (axes_are_columns or axes_are_rows):
        raise InputError(f"{table.path} has {width} columns of numbers; head three x, y and z")
    values, unit = table.values_with_unit(list(range(first_column, width)), LENGTHS)
    if axes_mentioned == 3 and values.shape[1] != 3:
        raise InputError(
            f"{table.path} names x, y and z but has {values.shape[1]} columns; fill in the third"
        )
    return Positions(values, unit)


def positions(table: Table) -> Positions:
    """Return the positions in a geometry's table, whether or not it has a header.

    Args:
        table: If its header does not name the coordinates, it must hold nothing else but the
            channels' names and numbers.
    """
    headed = headed_positions(table)
    if headed is not None:
        return headed

    # Angles must not pass for lengths. These angles lack a named azimuth, so ``_spherical`` refuses
    # them.
    if table.mentions(f"{_UNSPECIFIED_ANGLE}|{_ELEVATION}|lat|latitude|lon|longitude"):
        return _spherical(table)
    labelled = _from_labelled_rows(table)
    if labelled is not None:
        return labelled
    return _from_unheaded_columns(table)
