"""What a report on a machine shows: its sources in rank, and a map for each third octave."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, level_db
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.output import views
from sfd_keras.output.photo import Photo
from sfd_keras.pipeline.result import Result
from sfd_keras.solvers.count import FEW_CHANNELS

#: A map is so many pixels along its longer side, and so many dB deep.
_PIXELS, MAP_RANGE_DB = 72, 12
#: A band's map is formed of so many of its bins, with so many columns of their data.
_BINS, _COLUMNS = 4, 12
#: A band is left out of tables and plots if it is this far below the loudest, in dB(A).
_FAINT_DB = 30.0


def is_ranked(result: Result) -> bool:
    """Whether many microphones have placed sources over a spectrum, as before a machine."""
    if not result.positions.size or result.delay_s is not None or views.by_direction(result):
        return False
    is_spectrum = len(result.third_octaves_hz) > 3 and len(result.channels) > FEW_CHANNELS
    return is_spectrum and (bool(result._is_steady.any()) or result._site.array.dimensions == 2)


def ranks(result: Result) -> np.ndarray:
    """(S,) the sources' indices, the loudest in dB(A) first."""
    return np.argsort(-result.level_dba, kind="stable")


def caption(result: Result, index: int) -> str:
    """Such as "70.2 dB(A), 4%, 0.31 m long"."""
    size = "" if np.isnan(length := result.extent_m[index]) else f", {length:.2f} m long"
    return f"{result.level_dba[index]:.1f} dB(A), {result.share[index]:.0%}{size}"


def weighted_bands(result: Result) -> np.ndarray:
    """(S, N) the third octaves' levels in dB(A), by each band's middle."""
    return np.asarray(result.third_octaves_db + 10 * np.log10(a_weights(result.third_octaves_hz)))


def heard_bands(result: Result) -> np.ndarray:
    """The indices of the third octaves from the first to the last in which any source matters."""
    weighted = weighted_bands(result).max(axis=0)
    loud = np.flatnonzero(weighted > weighted.max() - _FAINT_DB)
    return np.arange(loud[0], loud[-1] + 1)


def band_name(hertz: float) -> str:
    """Such as "800" or "1.25k"."""
    return f"{hertz:g}" if hertz < 1000 else f"{hertz / 1000:g}k"


class Plane(NamedTuple):
    """Where the maps lie."""

    axes: tuple[int, int]  #: across and up
    area: np.ndarray  #: (2, 2) in m: the left and right edges, then the bottom and top
    depth: float  #: in m along the third axis

    @classmethod
    def of(cls, result: Result, photo: Photo | None) -> "Plane":
        """Through the sources, and as wide as the photograph, or else as they are."""
        axes = views.front_axes(result)
        places = result.positions if result.positions.size else result.region.bounds
        weights = result.share + 1e-12 if result.positions.size else np.ones(2)
        depth = np.quantile(places[:, 3 - sum(axes)], 0.5, weights=weights, method="inverted_cdf")
        if photo:
            return cls(axes, photo.area, float(depth))
        low, high = places[:, axes].min(axis=0), places[:, axes].max(axis=0)
        sizes = np.nan_to_num(result.extent_m).max(initial=0), 0.6 * result._site.array.aperture
        halves = (high - low) / 2 + max(sizes) / 2 + 0.1 * (high - low).max()
        halves = np.maximum(halves, halves[::-1] * [1, 0.6])
        return cls(axes, ((low + high) / 2)[:, None] + np.outer(halves, [-1, 1]), float(depth))

    def places(self, result: Result) -> np.ndarray:
        """(S, 2) where the sources lie in it; before a flat array, as seen from its centre."""
        centre, third = result._site.array.centre, 3 - sum(self.axes)
        rays = result.positions - centre
        if result._site.array.dimensions == 2 and np.all(
            rays[:, third] * (self.depth - centre[third]) > 0
        ):
            rays = rays * (self.depth - centre[third]) / rays[:, [third]]
        return np.asarray((centre + rays)[:, self.axes])

    @property
    def points(self) -> np.ndarray:
        """(rows, columns, 3) the pixels' centres, from the top left."""
        sides = np.ptp(self.area, axis=1)
        columns, rows = np.maximum(np.round(_PIXELS * sides / sides.max()), 2).astype(int)
        (left, right), (bottom, top) = self.area
        points = np.full((rows, columns, 3), self.depth)
        points[..., self.axes[0]] = left + (right - left) * (np.arange(columns) + 0.5) / columns
        points[..., self.axes[1]] = (top + (bottom - top) * (np.arange(rows) + 0.5) / rows)[:, None]
        return points


def band_map(result: Result, plane: Plane, band: int) -> np.ndarray:
    """(rows, columns) in dB at 1 m: delay and sum in one third octave, without the diagonal."""
    fit, points = result._fit, plane.points
    data = fit.observed
    powers = energy(data, (1, 2)) * result._bands.shares[:, band]
    rows, total = np.flatnonzero(result._bands.shares[:, band]), np.zeros(points[..., 0].size)
    for part in np.array_split(rows, min(len(rows), _BINS)):
        row = part[powers[part].argmax()]  # it stands for its neighbours
        _, sizes, patterns = np.linalg.svd(data[row], full_matrices=False)
        columns = (sizes[:, None] * patterns)[:_COLUMNS].astype(np.complex64)
        k = result._site.wavenumbers(result.frequencies[[row]])
        green = result._site.propagation.green(
            points.reshape(-1, 3), result.microphones, k, np.complex64
        )[0]
        squares = np.abs(green) ** 2
        beams = energy(green.conj() @ columns.T) - squares @ energy(columns, 0)
        beams /= squares.sum(axis=1) ** 2 - energy(squares) + 1e-30
        total += np.maximum(beams, 0) * powers[part].sum() / (energy(data[row], None) + 1e-300)
    return level_db(np.sqrt(total + 1e-6 * total.max())).reshape(points.shape[:2])


def source_map(result: Result, plane: Plane) -> np.ndarray:
    """(rows, columns) in dB(A) at 1 m: each source as a spot of its own extent and level."""
    places, axes = plane.points[..., plane.axes], list(plane.axes)
    blur = (0.015 * np.ptp(plane.area, axis=1).max()) ** 2 * np.eye(2)
    total = np.full(places.shape[:2], 1e-30)
    for index, level in enumerate(result.level_dba):
        spreads = result._fit.spreads
        spread = blur if spreads is None else blur + spreads[index][np.ix_(axes, axes)]
        offsets = places - plane.places(result)[index]
        total += 10 ** (level / 10) * np.exp(
            -0.5 * np.vecdot(offsets @ np.linalg.inv(spread), offsets)
        )
    return 10 * np.log10(total)


def source_map_range(result: Result) -> float:
    """In dB: deep enough to show the faintest source."""
    return (
        float(np.clip(np.ptp(result.level_dba) + 6, MAP_RANGE_DB, 30))
        if result.positions.size
        else MAP_RANGE_DB
    )
