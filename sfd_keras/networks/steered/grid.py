"""The grid of cells over the region, and what all the fixed layers know of the array."""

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

MOST_CELLS = 32**3
#: ``Wavenumber`` describes the frequency by so many numbers.
BAND_FEATURES = 3
#: The (27, 3) steps from a cell to those about it. The middle one leads to the cell itself.
NEIGHBOUR_STEPS = np.indices((3, 3, 3), np.int32).reshape(3, -1).T - 1
#: A map is formed at the nearest of so many wavenumbers, so that a batch shares a few of them.
_MAP_WAVENUMBERS = 96
#: Four cells of the separator's map span at most this much of a beam's phase, in radians.
_FOUR_CELLS_RADIANS = 5.2
#: A cell touches the region if its centre is within this share of its width of it.
_TOUCHING_SHARE = 0.4
#: Below this share of the highest wavenumber, the near field keeps a beam from growing wider.
_NEAR_FIELD_SHARE = 0.2


def radians_across(setup: TrainingSetup) -> np.ndarray:
    """Return how far a source's field turns as it crosses the region along each axis, (3,).

    This is for the highest frequency, and leaves out the turn that all microphones share.
    """
    site = setup.site
    green, jacobian = (each[0] for each in site.green_and_jacobian(site.probes, setup.wavenumbers))
    power = energy(green)[:, None]
    shared_change = np.abs(jacobian @ green.conj()[..., None])[..., 0] ** 2 / power
    squared_rates = (energy(jacobian) - shared_change) / power
    return extent(setup.region) * np.sqrt(np.median(squared_rates, axis=0))


def _fine_cells(setup: TrainingSetup) -> np.ndarray:
    """Return the (3,) numbers of cells in the separator's map. Its U-Net needs multiples of 4."""
    radians = radians_across(setup)
    fewest_quarters = np.where(radians > 1, 3, 1)
    quarters = np.maximum(np.ceil(radians / _FOUR_CELLS_RADIANS), fewest_quarters)
    return 4 * quarters.astype(int)


def obstacle(setup: TrainingSetup) -> str | None:
    """Return why no map can cover a setting's region, or None if one can."""
    cells = _fine_cells(setup).prod()
    if cells <= MOST_CELLS:
        return None
    return (
        f"the {setup.region} takes {cells:,} beams at {setup.frequency:g} Hz, and steered networks "
        f"form at most {MOST_CELLS:,}"
    )


def layout_with(setup: TrainingSetup, cells: np.ndarray) -> dict[str, Any]:
    """Return the configuration of a fixed layer whose map has (3,) cells along the axes."""
    return {
        "microphones_m": setup.microphones.tolist(),
        "region": setup.region.to_dict(),
        "cells": cells.tolist(),
        "wavenumber": setup.wavenumber,
    }


def layout_of(setup: TrainingSetup, is_fine: bool) -> dict[str, Any]:
    """Return what the fixed layers know. A coarse map has two cells for three of a fine one."""
    if reason := obstacle(setup):
        raise InputError(f"{reason}; narrow --region, lower the frequency, or give --layers beams")
    cells = _fine_cells(setup)
    return layout_with(setup, cells if is_fine else 2 * np.ceil(cells / 3).astype(int))


def beam_rows(pressure: tf.Tensor) -> tf.Tensor:
    """Return (2B, 2M) rows for (B, M, 2) pressures p, by which one real product gives gᴴp.

    Times the column (Re g, Im g), a scene's first row gives the real part, and its second the
    imaginary part.
    """
    real, imaginary = tf.unstack(pressure, num=2, axis=2)
    for_real_part = tf.concat([real, imaginary], axis=1)
    for_imaginary_part = tf.concat([imaginary, -real], axis=1)
    rows = tf.stack([for_real_part, for_imaginary_part], axis=1)
    return tf.reshape(rows, (-1, 2 * pressure.shape[1]))


class Steered(Float32Layer):
    """A fixed layer. Its ``layout`` has the array, the region, the cells and the top wavenumber."""

    def __init__(self, layout: dict[str, Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.microphones = np.array(layout["microphones_m"], np.float32)
        self.region: Region = as_region(dict(layout["region"]))
        self.cells = tuple(layout["cells"])
        self.top = float(layout["wavenumber"])
        self.pitch = (extent(self.region) / self.cells).astype(np.float32)

    def cell_centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells' (N, 3) centres in m, and (N,) whether each touches the region."""
        places = np.indices(self.cells).reshape(3, -1).T
        centres = self.region.bounds[0] + (places + 0.5) * self.pitch
        gaps = np.abs(self.region.project(centres) - centres)
        touches = gaps <= _TOUCHING_SHARE * self.pitch + 1e-9
        return centres.astype(np.float32), touches.all(axis=1)

    def beam_widths(self, k: tf.Tensor) -> tf.Tensor:
        """Return a beam's rough width along each axis, (B, 1, 3) in m, at (B,) wavenumbers."""
        widening = self.top * tf.math.rsqrt(k * k + (_NEAR_FIELD_SHARE * self.top) ** 2)
        return self.pitch * widening[:, None, None]

    def within_region(self, points: tf.Tensor) -> tf.Tensor:
        """Return the nearest points of the region to (B, S, 3) points."""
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

        No gradient passes through them.

        Args:
            form: A function from the (b, M, 2) pressures at one wavenumber, and that, to maps.
            pressure: The whole batch, (B, M, 2).
            k: Its (B,) wavenumbers in rad/m.
            shapes: Each map's shape for one scene.
        """
        pressure = tf.stop_gradient(pressure)
        step = self.top / _MAP_WAVENUMBERS
        steps, groups = tf.unique(tf.round(tf.stop_gradient(k) / step))

        # Each group's maps are written into their own rows. Under XLA, a list of maps with unequal
        # numbers of rows would be padded, and joining it would silently give the wrong rows.
        def with_group(group: tf.Tensor, maps: list[tf.Tensor]) -> tuple[tf.Tensor, list]:
            rows = tf.where(groups == group)
            formed = form(tf.gather_nd(pressure, rows), step * steps[group])
            pairs = zip(maps, formed, strict=True)
            return group + 1, [tf.tensor_scatter_nd_update(old, rows, new) for old, new in pairs]

        def is_left(group: tf.Tensor, _maps: list[tf.Tensor]) -> tf.Tensor:
            return group < tf.size(steps)

        empty = [tf.zeros((tf.shape(pressure)[0], *shape)) for shape in shapes]
        _, maps = tf.while_loop(is_left, with_group, (0, empty))
        return [tf.stop_gradient(each) for each in maps]

    @property
    def layout(self) -> dict[str, Any]:
        """The layout that it was made with."""
        return {
            "microphones_m": self.microphones.tolist(),
            "region": self.region.to_dict(),
            "cells": list(self.cells),
            "wavenumber": self.top,
        }

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "layout": self.layout}


@register
class Wavenumber(Float32Layer):
    """Gives k in rad/m, (B,), from frequencies in Hz, and (B, 3) features of it near ±1."""

    def __init__(self, speed_of_sound: float, top: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.speed_of_sound = speed_of_sound
        self.top = top

    def call(self, frequency: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        k = frequency * (2 * math.pi / self.speed_of_sound)
        share = k / self.top
        linear = 3 * share - 1.5
        logarithmic = tf.math.log(share) + 0.8
        lowness = tf.exp(-5 * share)
        return k, tf.stack([linear, logarithmic, lowness], axis=1)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "speed_of_sound": self.speed_of_sound, "top": self.top}
