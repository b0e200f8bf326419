"""A machine's maps: one of the sources that were found, and a beamformer's for each band."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, level_db
from sfd_keras.output import ranking, views
from sfd_keras.output.photo import Photo
from sfd_keras.pipeline.result import Result

#: A map is so many pixels along its longer side.
_PIXELS = 120
#: Its colours span at least and at most so many dB, and reach so many under the faintest source.
_LEAST_RANGE_DB, _MOST_RANGE_DB, _UNDER_FAINTEST_DB = 12, 30, 6
#: A band's map is formed of so many of its bins, with so many columns of their data.
_BINS, _COLUMNS = 4, 12
#: A point is drawn as a spot whose deviation is this share of the map's width.
_SPOT = 0.012
#: Without a photograph, a map is so many times as wide as it is high, as suits a page.
_ASPECT = 1.8
#: About the sources it has a margin of these shares of the array's width and of their own span.
_MARGIN_OF_ARRAY, _MARGIN_OF_SPAN = 0.2, 0.1
#: From faint to loud, as red, green and blue: ColorBrewer's YlOrRd, by Cynthia Brewer.
HEAT = ("#ffffb2", "#fed976", "#feb24c", "#fd8d3c", "#f03b20", "#bd0026")


class Plane(NamedTuple):
    """Where the maps lie."""

    axes: tuple[int, int]  #: Across and up.
    area: np.ndarray  #: (2, 2) in m: the left and right edges, then the bottom and top.
    depth: float  #: In m along the third axis.

    @classmethod
    def of(cls, result: Result, photo: Photo | None, aspect: float = _ASPECT) -> "Plane":
        """Return the plane through the sources.

        It has the photograph's area. Without one it holds the sources, and its width over its
        height is the ``aspect``.
        """
        axes = views.front_axes(result)
        parts = ranking.ranks(result)
        places = result.positions[parts] if parts.size else result.region.bounds
        weights = result.share[parts] + 1e-12 if parts.size else np.ones(2)
        depth = np.quantile(places[:, 3 - sum(axes)], 0.5, weights=weights, method="inverted_cdf")
        if photo:
            return cls(axes, photo.area, float(depth))

        low = places[:, axes].min(axis=0)
        high = places[:, axes].max(axis=0)
        longest = np.nan_to_num(result.extent_m).max(initial=0)
        margin = max(longest / 2, _MARGIN_OF_ARRAY * result._site.array.aperture)
        halves = (high - low) / 2 + margin + _MARGIN_OF_SPAN * (high - low).max()
        halves = np.maximum(halves, halves[::-1] * [aspect, 1 / aspect])
        return cls(axes, ((low + high) / 2)[:, None] + np.outer(halves, [-1, 1]), float(depth))

    def __str__(self) -> str:
        return f"{'xyz'[3 - sum(self.axes)]} = {self.depth:z.2f} m"

    def _is_projected(self, result: Result) -> bool:
        """Return whether the sources lie before a flat array, on this plane's side."""
        third = 3 - sum(self.axes)
        ahead = result.positions[:, third] - result._site.array.centre[third]
        is_ahead = ahead * (self.depth - result._site.array.centre[third]) > 0
        return bool(result._site.array.dimensions == 2 and is_ahead.all())

    def places(self, result: Result) -> np.ndarray:
        """Return the sources' (S, 2) places in it. A flat array sees them from its centre."""
        centre = result._site.array.centre
        third = 3 - sum(self.axes)
        rays = result.positions - centre
        if self._is_projected(result):
            rays = rays * (self.depth - centre[third]) / rays[:, [third]]
        return np.asarray((centre + rays)[:, self.axes])

    def shows(self, result: Result) -> np.ndarray:
        """Return (S,) whether each source lies within the area."""
        places = self.places(result)
        is_within = (places >= self.area.min(axis=1)) & (places <= self.area.max(axis=1))
        return np.asarray(is_within.all(axis=1))

    def caption(self, result: Result) -> str:
        """Return what a reader must know of the crosses."""
        if not (result.positions.size and self._is_projected(result)):
            return f"The maps lie in the plane {self}."
        return (
            f"The maps lie in the plane {self}. Each cross is projected into it from the array's "
            "centre, and so may differ from the table. Stand the camera at the array's centre."
        )

    def warnings(self, result: Result, photo: Photo | None) -> list[str]:
        """Return what is amiss with a photograph."""
        if photo is None:
            return []
        outside = np.flatnonzero(~self.shows(result) & result._is_direct) + 1
        said = [f"source {number} lies outside the photograph's area" for number in outside]
        return said + photo.warnings

    @property
    def points(self) -> np.ndarray:
        """The pixels' (rows, columns, 3) centres, from the top left."""
        sides = np.ptp(self.area, axis=1)
        columns, rows = np.maximum(np.round(_PIXELS * sides / sides.max()), 2).astype(int)
        (left, right), (bottom, top) = self.area
        points = np.full((rows, columns, 3), self.depth)
        points[..., self.axes[0]] = left + (right - left) * (np.arange(columns) + 0.5) / columns
        points[..., self.axes[1]] = (top + (bottom - top) * (np.arange(rows) + 0.5) / rows)[:, None]
        return points


class Map(NamedTuple):
    """Levels at 1 m, and those that the colours span.

    The colours follow the sources' levels, so an area that holds none of them stays blank.
    """

    levels: np.ndarray  #: (rows, columns) in dB, with none under the ``lowest``.
    lowest: float
    highest: float

    @classmethod
    def of(cls, levels: np.ndarray, loudest: float, range_db: float) -> "Map":
        """Return the map of levels, with colours that reach so far under the loudest in dB."""
        highest = float(np.ceil(loudest))
        lowest = highest - float(np.ceil(range_db))
        return cls(np.maximum(levels, lowest), lowest, highest)


def _beams(result: Result, points: np.ndarray, row: int) -> np.ndarray:
    """Return one bin's (N,) squared amplitudes by delay and sum, without the matrix's diagonal."""
    _, sizes, patterns = np.linalg.svd(result._fit.observed[row], full_matrices=False)
    columns = (sizes[:, None] * patterns)[:_COLUMNS].astype(np.complex64)

    # A beam on a floor's reflections too would draw their fringes all over the map.
    site = result._site.at_onset()
    wavenumber = site.wavenumbers(result.frequencies[[row]])
    green = site.propagation.green(points, result.microphones, wavenumber, np.complex64)[0]
    squares = np.abs(green) ** 2
    beams = energy(green.conj() @ columns.T) - squares @ energy(columns, 0)
    return np.maximum(beams / (squares.sum(axis=1) ** 2 - energy(squares) + 1e-30), 0)


def band_map(result: Result, plane: Plane, band: int) -> Map:
    """Return a beamformer's map in dB, for the third octave with that index."""
    points = plane.points
    shares = result._thirds.share_of(result.third_octaves_hz[band])
    energies = energy(result._fit.observed, (1, 2))
    rows = np.flatnonzero(shares)

    # The strongest of a few bins stands for its neighbours.
    total = np.full(points[..., 0].size, 1e-30)
    for part in np.array_split(rows, min(len(rows), _BINS)) if rows.size else ():
        row = part[(energies * shares)[part].argmax()]
        weight = energies[part] @ shares[part] / (energies[row] + 1e-300)
        total += weight * _beams(result, points.reshape(-1, 3), row)
    levels = level_db(np.sqrt(total)).reshape(points.shape[:2])
    loudest = np.nanmax([levels.max(), *result.third_octaves_db[result._is_direct, band]])
    return Map.of(levels, loudest, _LEAST_RANGE_DB)


def source_map(result: Result, plane: Plane) -> Map:
    """Return a map in dB(A), with each direct source as a spot of its own extent and level."""
    pixels = plane.points[..., plane.axes]
    in_plane = np.ix_(plane.axes, plane.axes)
    blur = (_SPOT * np.ptp(plane.area, axis=1).max()) ** 2 * np.eye(2)
    spreads = result._fit.spreads
    parts = ranking.ranks(result)

    total = np.full(pixels.shape[:2], 1e-30)
    for index in parts:
        spread = blur if spreads is None else blur + spreads[index][in_plane]
        offsets = pixels - plane.places(result)[index]
        squared_distances = np.vecdot(offsets @ np.linalg.inv(spread), offsets)
        total += 10 ** (result.level_dba[index] / 10) * np.exp(-squared_distances / 2)

    # The colours reach from the loudest source to under the faintest.
    levels = result.level_dba[parts] if parts.size else np.zeros(1)
    range_db = np.clip(np.ptp(levels) + _UNDER_FAINTEST_DB, _LEAST_RANGE_DB, _MOST_RANGE_DB)
    return Map.of(10 * np.log10(total), levels.max(), range_db)
