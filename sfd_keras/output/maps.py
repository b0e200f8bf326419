"""A machine's maps: one of the sources that were found, and a beamformer's for each band.

All of them lie in one ``Plane``, at the sources' median depth. A source is marked on them with a
*cross*. A *band* is a third octave, and a *bin* is one analysed frequency. A *direct* source is one
that is no reflection. The sizes and ranges below are chosen for display. The terms 1e-30 and 1e-300
only prevent a division by 0, or a logarithm of 0.

In shapes, S counts sources and N points.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, level_db
from sfd_keras.output import ranking, views
from sfd_keras.output.photo import Photo
from sfd_keras.pipeline.result import Result

#: The number of pixels along a map's longer side.
_PIXELS = 120
#: The least range of a map's colours, in dB. A band's map has exactly this range.
_MIN_RANGE_DB = 12
#: The greatest range of the colours in the sources' map, in dB.
_MAX_RANGE_DB = 30
#: Within those limits, the colours reach this many dB under the faintest source.
_UNDER_FAINTEST_DB = 6
#: The limit on the number of bins from which a band's map is computed.
_MAX_BINS = 4
#: The limit on the principal components that are used of each bin's data.
_MAX_COMPONENTS = 12
#: A point is drawn as a Gaussian spot, whose standard deviation is this share of the map's longer
#: side.
_SPOT_STD = 0.012
#: A map's width over its height if there is no photograph, as suits a page.
_ASPECT = 1.8
#: The least margin around the sources, as a share of the aperture.
_MARGIN_OF_ARRAY = 0.2
#: This share of the sources' own span is added to that margin.
_MARGIN_OF_SPAN = 0.1
#: The maps' colours, from faint to loud: ColorBrewer's YlOrRd, by Cynthia Brewer.
HEAT = ("#ffffb2", "#fed976", "#feb24c", "#fd8d3c", "#f03b20", "#bd0026")


def _area_about(result: Result, places: np.ndarray, aspect: float) -> np.ndarray:
    """Return the (2, 2) edges in m of an area that holds (S, 2) places and has that aspect."""
    low = places.min(axis=0)
    high = places.max(axis=0)

    # The margin leaves room for a long source, which extends half its length from its centre.
    longest = np.nan_to_num(result.extent_m).max(initial=0)
    margin = max(longest / 2, _MARGIN_OF_ARRAY * result._site.array.aperture)
    half_sides = (high - low) / 2 + margin + _MARGIN_OF_SPAN * (high - low).max()

    # Lengthen the side that is too short for the aspect.
    half_sides = np.maximum(half_sides, half_sides[::-1] * [aspect, 1 / aspect])
    middle = (low + high) / 2
    return middle[:, None] + np.outer(half_sides, [-1, 1])


class Plane(NamedTuple):
    """The plane is the rectangle in space that the maps cover."""

    axes: views.Axes  #: The coordinates that run across and up.
    area: np.ndarray  #: (2, 2) in m: the left and right edges, then the bottom and top.
    depth: float  #: Where it lies along the third coordinate, in m.

    @classmethod
    def of(cls, result: Result, photo: Photo | None, aspect: float = _ASPECT) -> "Plane":
        """Return the plane at the median depth of a result's direct sources.

        Args:
            result: One scene's sources. If none is direct, the search region's corners are used.
            photo: The photograph whose area the plane covers. Without one, the plane spans the
                sources.
            aspect: The plane's width over its height, if there is no photograph.
        """
        axes = views.front_axes(result)
        parts = ranking.ranks(result)
        if parts.size:
            places = result.positions[parts]
            weights = result.share[parts] + 1e-12
        else:
            places = result.region.bounds
            weights = np.ones(2)

        # The depth is the sources' median, weighted by their shares of the sound. The 1e-12 above
        # keeps those weights from all being 0.
        depths = places[:, views.depth_axis(axes)]
        depth = np.quantile(depths, 0.5, weights=weights, method="inverted_cdf")
        area = photo.area if photo else _area_about(result, places[:, axes], aspect)
        return cls(axes, area, float(depth))

    def __str__(self) -> str:
        """Return a text such as "z = 1.00 m"."""
        return f"{views.AXIS_NAMES[views.depth_axis(self.axes)]} = {self.depth:z.2f} m"

    def _is_projected(self, result: Result) -> bool:
        """Return whether the array is planar, and all the sources are on this plane's side."""
        array = result._site.array
        depth_axis = views.depth_axis(self.axes)
        source_offsets = result.positions[:, depth_axis] - array.centre[depth_axis]
        plane_offset = self.depth - array.centre[depth_axis]
        is_on_same_side = source_offsets * plane_offset > 0
        return bool(array.dimensions == 2 and is_on_same_side.all())

    def places(self, result: Result) -> np.ndarray:
        """Return the sources' places in the plane, (S, 2) in m, across and up.

        Args:
            result: One scene's sources. If all are on this plane's side of a planar array, each is
                put where the line of sight from the array's centre meets the plane. Otherwise its
                depth is simply dropped.
        """
        centre = result._site.array.centre
        depth_axis = views.depth_axis(self.axes)
        rays = result.positions - centre
        if self._is_projected(result):
            rays = rays * (self.depth - centre[depth_axis]) / rays[:, [depth_axis]]
        return np.asarray((centre + rays)[:, self.axes])

    def shows(self, result: Result) -> np.ndarray:
        """Return whether each source's place lies within the area, (S,).

        Args:
            result: One scene's sources, with any reflections.
        """
        places = self.places(result)
        is_within = (places >= self.area.min(axis=1)) & (places <= self.area.max(axis=1))
        return np.asarray(is_within.all(axis=1))

    def caption(self, result: Result) -> str:
        """Return the sentences that say where the maps lie, and how the crosses got there.

        Args:
            result: The sources that the crosses mark.
        """
        if not (result.positions.size and self._is_projected(result)):
            return f"The maps lie in the plane {self}."
        return (
            f"The maps lie in the plane {self}. Each cross is projected into it from the array's "
            "centre, and so may differ from the table. Stand the camera at the array's centre."
        )

    def warnings(self, result: Result, photo: Photo | None) -> list[str]:
        """Return warnings of direct sources outside the photograph, and of a stretched photograph.

        Args:
            result: One scene's sources.
            photo: The photograph that this plane was made for. Without one there is no warning.
        """
        if photo is None:
            return []
        numbers = np.flatnonzero(~self.shows(result) & result._is_direct) + 1
        outside = [f"source {number} lies outside the photograph's area" for number in numbers]
        return outside + photo.warnings

    @property
    def points(self) -> np.ndarray:
        """The pixels' centres, (rows, columns, 3) in m, from the top left."""
        # The pixels are as near to square as may be, and a side has at least two.
        sides = np.ptp(self.area, axis=1)
        columns, rows = np.maximum(np.round(_PIXELS * sides / sides.max()), 2).astype(int)
        (left, right), (bottom, top) = self.area
        column_centres = left + (right - left) * (np.arange(columns) + 0.5) / columns
        row_centres = top + (bottom - top) * (np.arange(rows) + 0.5) / rows

        across, up = self.axes
        points = np.full((rows, columns, 3), self.depth)
        points[..., across] = column_centres
        points[..., up] = row_centres[:, None]
        return points


class Map(NamedTuple):
    """A map holds a level at 1 m for each of the plane's pixels, and the span of its colours.

    The colours reach up to the loudest source even if it lies outside the map. So an area that
    holds only much fainter sound stays blank.
    """

    levels: np.ndarray  #: (rows, columns) in dB, with none under the ``lowest``.
    lowest: float  #: The level of the faintest colour, in whole dB.
    highest: float  #: The level of the loudest colour, in whole dB.

    @classmethod
    def of(cls, levels: np.ndarray, loudest: float, range_db: float) -> "Map":
        """Return a map whose colours span whole dB.

        Args:
            levels: The pixels' levels, (rows, columns) in dB.
            loudest: The level that the colours must reach up to, in dB.
            range_db: How far the colours reach down from their top, in dB.
        """
        highest = float(np.ceil(loudest))
        lowest = highest - float(np.ceil(range_db))
        return cls(np.maximum(levels, lowest), lowest, highest)


def _beam_powers(result: Result, points: np.ndarray, bin_index: int) -> np.ndarray:
    """Return the (N,) squared amplitudes of a delay-and-sum beam at (N, 3) points, in one bin.

    The diagonal of the cross-spectral matrix is left out.
    """
    # The data's strongest principal components replace the snapshots, as (components, M) rows for M
    # microphones.
    observed = result._fit.observed[bin_index]
    _, singular_values, right_vectors = np.linalg.svd(observed, full_matrices=False)
    components = (singular_values[:, None] * right_vectors)[:_MAX_COMPONENTS].astype(np.complex64)

    # The steering vectors, (N, M), omit late reflections such as a floor's, which would draw
    # interference fringes all over the map.
    site = result._site.at_onset()
    wavenumber = site.wavenumbers(result.frequencies[[bin_index]])
    green = site.propagation.green(points, result.microphones, wavenumber, np.complex64)[0]

    # Each beam's power, and the auto-spectra's contribution to it, which is subtracted below.
    squared_green = np.abs(green) ** 2
    beam_power = energy(green.conj() @ components.T)
    diagonal_power = squared_green @ energy(components, 0)

    # Divide by what a source of amplitude 1 at the point would give, also without the diagonal.
    # For a steering vector g that is (Σ|g|²)² - Σ|g|⁴, since ``energy`` sums squared magnitudes.
    unit_power = squared_green.sum(axis=1) ** 2 - energy(squared_green) + 1e-30
    return np.maximum((beam_power - diagonal_power) / unit_power, 0)


def band_map(result: Result, plane: Plane, band: int) -> Map:
    """Return a beamformer's map of one third octave, in dB at 1 m.

    Args:
        result: One scene's sources, with the data that they were fitted to.
        plane: Where the map lies.
        band: The index into the result's ``third_octaves_hz``.
    """
    points = plane.points
    bin_energies = energy(result._fit.observed, (1, 2))

    # A bin at the band's edge lies in it only in part.
    shares_in_band = result._thirds.share_of(result.third_octaves_hz[band])
    bins = np.flatnonzero(shares_in_band)
    runs = np.array_split(bins, min(len(bins), _MAX_BINS)) if bins.size else []

    # A run is a group of adjacent bins. Its strongest bin represents it, and is scaled up to the
    # run's energy.
    squared_amplitudes = np.full(points[..., 0].size, 1e-30)
    for run in runs:
        strongest = run[(bin_energies * shares_in_band)[run].argmax()]
        run_energy = bin_energies[run] @ shares_in_band[run]
        weight = run_energy / (bin_energies[strongest] + 1e-300)
        squared_amplitudes += weight * _beam_powers(result, points.reshape(-1, 3), strongest)
    levels = level_db(np.sqrt(squared_amplitudes)).reshape(points.shape[:2])

    # The colours reach up to the loudest source, even if it lies outside the map.
    source_levels = result.third_octaves_db[result._is_direct, band]
    loudest = np.nanmax([levels.max(), *source_levels])
    return Map.of(levels, loudest, _MIN_RANGE_DB)


def source_map(result: Result, plane: Plane) -> Map:
    """Return a map in dB(A) at 1 m, with each direct source as a spot of its own extent and level.

    Args:
        result: One scene's sources. If there is none, the map is blank.
        plane: Where the map lies.
    """
    pixels = plane.points[..., plane.axes]
    in_plane = np.ix_(plane.axes, plane.axes)
    point_std = _SPOT_STD * np.ptp(plane.area, axis=1).max()
    point_spread = point_std**2 * np.eye(2)
    spreads = result._fit.spreads
    parts = ranking.ranks(result)

    # Each spot is a Gaussian that peaks at its source's level. Its covariance is that of a point's
    # spot, plus that of the source's spatial extent.
    power = np.full(pixels.shape[:2], 1e-30)
    for index in parts:
        covariance = point_spread if spreads is None else point_spread + spreads[index][in_plane]
        offsets = pixels - plane.places(result)[index]
        squared_distances = np.vecdot(offsets @ np.linalg.inv(covariance), offsets)
        power += 10 ** (result.level_dba[index] / 10) * np.exp(-squared_distances / 2)

    # The colours reach from the loudest source to under the faintest.
    levels = result.level_dba[parts] if parts.size else np.zeros(1)
    range_db = np.clip(np.ptp(levels) + _UNDER_FAINTEST_DB, _MIN_RANGE_DB, _MAX_RANGE_DB)
    return Map.of(10 * np.log10(power), levels.max(), range_db)
