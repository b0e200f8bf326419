"""The grid of cells over the region, and the geometry that all the fixed layers share.

The *fixed layers* have no weights, and form free-field beams. A *map* holds beams that are steered
to the centre of each cell. A *layout* is the dictionary from which every fixed layer is made: the
microphones, the region, the numbers of cells along the axes, and the highest wavenumber.

In the shapes, B counts the scenes, S the candidate sources, M the microphones and N the cells. The
limits and shares here are chosen, not derived.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sfd_keras.acoustics.regions import Ball, Region, as_region, extent
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.layers import Float32Layer, Shape, register

#: The most cells that a map may have.
MOST_CELLS = 32**3
#: The number of features by which ``Wavenumber`` describes the frequency.
BAND_FEATURES = 3
#: The (27, 3) steps from a cell to those about it. The middle one leads to the cell itself.
NEIGHBOUR_STEPS = np.indices((3, 3, 3), np.int32).reshape(3, -1).T - 1
#: A map's wavenumber is rounded to one of this many equal steps up to the highest, so that the
#: scenes of a batch share a few of them.
_MAP_WAVENUMBERS = 96
#: The limit on ``radians_across`` for four cells of the separator's map.
_FOUR_CELLS_RADIANS = 5.2
#: An axis whose ``radians_across`` exceeds this threshold gets at least ``_FEWEST_FOURS`` times
#: four cells. Any other needs only four.
_RESOLVED_RADIANS = 1
_FEWEST_FOURS = 3
#: A cell touches the region if its centre is no farther from it than this share of a cell's width.
_TOUCHING_SHARE = 0.4
#: Below this share of the highest wavenumber, the near field keeps a beam from growing wider.
_NEAR_FIELD_SHARE = 0.2
#: The offsets that centre the linear and the logarithmic feature of the frequency. Stored models
#: have learned with them, so they cannot change.
_LINEAR_OFFSET = 1.5
_LOGARITHMIC_OFFSET = 0.8


def radians_across(setup: TrainingSetup) -> np.ndarray:
    """Return how far the steering vector turns across the region along each axis, (3,) in rad.

    That is roughly the RMS change of the microphones' phases as a source crosses the region. It
    leaves out the change that is common to all microphones, which does not affect a beam's power.

    Args:
        setup: The array, the region and the frequency. Of a band, the highest frequency counts.
    """
    site = setup.site
    greens, jacobians = site.green_and_jacobian(site.probes, setup.wavenumbers)
    green = greens[0]
    jacobian = jacobians[0]

    # The part of the Jacobian that is parallel to the Green's function only changes the common gain
    # and phase. The rates are those of the orthogonal part, (probes, 3).
    power = energy(green)[:, None]
    along_field = jacobian @ green.conj()[..., None]
    shared_change = np.abs(along_field)[..., 0] ** 2 / power
    squared_rates = (energy(jacobian) - shared_change) / power

    # The median is over probe points throughout the region.
    radians_per_metre = np.sqrt(np.median(squared_rates, axis=0))
    return extent(setup.region) * radians_per_metre


def _fine_cells(setup: TrainingSetup) -> np.ndarray:
    """Return the (3,) numbers of cells in the separator's map. Its U-Net needs multiples of 4."""
    radians = radians_across(setup)
    fewest_fours = np.where(radians > _RESOLVED_RADIANS, _FEWEST_FOURS, 1)
    needed_fours = np.ceil(radians / _FOUR_CELLS_RADIANS)
    fours = np.maximum(needed_fours, fewest_fours)
    return 4 * fours.astype(int)


def obstacle(setup: TrainingSetup) -> str | None:
    """Return why no map can cover a region, or None if one can.

    Args:
        setup: The array, the region and the frequency or band.
    """
    cells = _fine_cells(setup).prod()
    if cells <= MOST_CELLS:
        return None
    return (
        f"the {setup.region} takes {cells:,} beams at {setup.frequency:g} Hz, and steered networks "
        f"form at most {MOST_CELLS:,}"
    )


def layout_with(setup: TrainingSetup, cells: np.ndarray) -> dict[str, Any]:
    """Return the layout of the fixed layers, for a map with given numbers of cells.

    Args:
        setup: The array, the region and the frequency or band.
        cells: The numbers of cells along x, y and z, (3,).
    """
    return {
        "microphones_m": setup.microphones.tolist(),
        "region": setup.region.to_dict(),
        "cells": cells.tolist(),
        "wavenumber": setup.wavenumber,
    }


def layout_of(setup: TrainingSetup, is_fine: bool) -> dict[str, Any]:
    """Return the layout of the fixed layers, with as many cells as the frequency needs.

    Args:
        setup: The array, the region and the frequency or band.
        is_fine: Whether the map is the separator's. The localizer's coarse map has two cells for
            every three of the separator's along each axis, rounded up to an even number.

    Raises:
        InputError: If the fine map would have more than ``MOST_CELLS``.
    """
    reason = obstacle(setup)
    if reason:
        raise InputError(f"{reason}; narrow --region, lower the frequency, or give --layers beams")
    cells = _fine_cells(setup)
    if not is_fine:
        cells = 2 * np.ceil(cells / 3).astype(int)
    return layout_with(setup, cells)


def beam_rows(pressure: tf.Tensor) -> tf.Tensor:
    """Return real rows of pressures p, (2B, 2M), by which one real product gives a beam gᴴp.

    Times the column (Re g, Im g), a scene's first row gives the real part, and its second the
    imaginary part.

    Args:
        pressure: The pressures as real and imaginary parts, (B, M, 2).
    """
    real, imaginary = tf.unstack(pressure, num=2, axis=2)
    for_real_part = tf.concat([real, imaginary], axis=1)
    for_imaginary_part = tf.concat([imaginary, -real], axis=1)
    rows = tf.stack([for_real_part, for_imaginary_part], axis=1)
    return tf.reshape(rows, (-1, 2 * pressure.shape[1]))


class Steered(Float32Layer):
    """The base of the fixed layers, which stores the array and the grid of cells.

    Args:
        layout: The array, the region, the cells and the highest wavenumber, from ``layout_of``.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, layout: dict[str, Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        #: The microphones' positions in m, (M, 3).
        self.microphones = np.array(layout["microphones_m"], np.float32)
        #: The region in which the sources may be.
        self.region: Region = as_region(dict(layout["region"]))
        #: The numbers of cells along x, y and z.
        self.cells = tuple(layout["cells"])
        #: The highest wavenumber that the layer serves, in rad/m.
        self.top_wavenumber = float(layout["wavenumber"])
        #: A cell's width along each axis in m, (3,).
        self.pitch = (extent(self.region) / self.cells).astype(np.float32)

    def cell_centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells' (N, 3) centres in m, and (N,) whether each touches the region."""
        indices = np.indices(self.cells).reshape(3, -1).T
        centres = self.region.bounds[0] + (indices + 0.5) * self.pitch
        gaps = np.abs(self.region.project(centres) - centres)
        touches = gaps <= _TOUCHING_SHARE * self.pitch + 1e-9
        return centres.astype(np.float32), touches.all(axis=1)

    def beam_widths(self, k: tf.Tensor) -> tf.Tensor:
        """Return a beam's rough width along each axis, (B, 1, 3) in m.

        Args:
            k: Each scene's wavenumber in rad/m, (B,).
        """
        # A beam is about a cell wide at the highest wavenumber, and widens as 1/k below it.
        near_field_k = _NEAR_FIELD_SHARE * self.top_wavenumber
        widening = self.top_wavenumber * tf.math.rsqrt(k * k + near_field_k**2)
        return self.pitch * widening[:, None, None]

    def place_in_region(self, points: tf.Tensor) -> tf.Tensor:
        """Return points as features, (B, S, 3), which run from -2 to 2 across the region.

        Args:
            points: Positions in m, (B, S, 3).
        """
        centre = self.region.bounds.mean(axis=0).astype(np.float32)
        scale = (4 / (extent(self.region) + 1e-9)).astype(np.float32)
        return (points - centre) * scale

    def within_region(self, points: tf.Tensor) -> tf.Tensor:
        """Return the nearest point of the region to each point, (B, S, 3) in m.

        Args:
            points: Positions in m that may be outside the region, (B, S, 3).
        """
        if not isinstance(self.region, Ball):
            return tf.clip_by_value(points, *self.region.bounds.astype(np.float32))
        rays = points - self.region.centre
        lengths = tf.sqrt(tf.reduce_sum(rays * rays, axis=-1, keepdims=True) + 1e-12)
        return self.region.centre + rays * tf.minimum(self.region.radius / lengths, 1.0)

    def by_wavenumber(
        self,
        form: Callable[[tf.Tensor, tf.Tensor], list[tf.Tensor]],
        pressure: tf.Tensor,
        k: tf.Tensor,
        shapes: list[Shape],
    ) -> list[tf.Tensor]:
        """Return a batch's maps, which are formed once for each wavenumber in it.

        The wavenumbers are first rounded to multiples of 1/96 of the highest. No gradient passes
        through the maps.

        Args:
            form: A function that forms the maps. It takes the pressures of the scenes that share
                a wavenumber, and that wavenumber.
            pressure: The pressures of the whole batch, (B, M, 2).
            k: Each scene's wavenumber in rad/m, (B,).
            shapes: Each map's shape for one scene.
        """
        # The scenes whose wavenumbers round to the same number of steps form a group.
        pressure = tf.stop_gradient(pressure)
        step = self.top_wavenumber / _MAP_WAVENUMBERS
        steps_of_scene = tf.round(tf.stop_gradient(k) / step)
        steps_of_group, group_of_scene = tf.unique(steps_of_scene)

        # Each group's maps are written into their own rows. Under XLA, a list of maps with unequal
        # numbers of rows would be padded, and joining it would silently give the wrong rows.
        def with_group(group: tf.Tensor, maps: list[tf.Tensor]) -> tuple[tf.Tensor, list]:
            """Return the next group's number, and the maps with this group's rows filled in."""
            rows = tf.where(group_of_scene == group)
            group_maps = form(tf.gather_nd(pressure, rows), step * steps_of_group[group])
            filled = [
                tf.tensor_scatter_nd_update(batch_map, rows, group_map)
                for batch_map, group_map in zip(maps, group_maps, strict=True)
            ]
            return group + 1, filled

        def group_exists(group: tf.Tensor, _maps: list[tf.Tensor]) -> tf.Tensor:
            """Return whether the batch has a group of that number."""
            return group < tf.size(steps_of_group)

        empty = [tf.zeros((tf.shape(pressure)[0], *shape)) for shape in shapes]
        _, maps = tf.while_loop(group_exists, with_group, (0, empty))
        return [tf.stop_gradient(batch_map) for batch_map in maps]

    @property
    def layout(self) -> dict[str, Any]:
        """The layout that the layer was made with."""
        return {
            "microphones_m": self.microphones.tolist(),
            "region": self.region.to_dict(),
            "cells": list(self.cells),
            "wavenumber": self.top_wavenumber,
        }

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "layout": self.layout}


@register
class Wavenumber(Float32Layer):
    """A layer that turns frequencies into wavenumbers, and into features for the learned layers.

    Args:
        speed_of_sound: The speed of sound in m/s.
        top: The highest wavenumber that the model serves, in rad/m.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, speed_of_sound: float, top: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.speed_of_sound = speed_of_sound
        self.top = top

    def call(self, frequency: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the wavenumbers in rad/m, (B,), and three features of each near ±1, (B, 3).

        Args:
            frequency: Each scene's frequency in Hz, (B,).
        """
        k = frequency * (2 * math.pi / self.speed_of_sound)

        # The factors only shape the features. Stored models have learned with them.
        share = k / self.top
        linear = 3 * share - _LINEAR_OFFSET
        logarithmic = tf.math.log(share) + _LOGARITHMIC_OFFSET
        lowness = tf.exp(-5 * share)
        return k, tf.stack([linear, logarithmic, lowness], axis=1)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "speed_of_sound": self.speed_of_sound, "top": self.top}
