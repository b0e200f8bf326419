"""Plug in transfer functions that were measured, or computed by a solver, on a grid of sources.

The table here is computed, for an array beside a wall. Yours would be loaded from a file.
"""

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

import sfd_keras as sfd


class GriddedTransfer:
    """Interpolates a (X, Y, Z, M) table of pressures from unit sources, at one frequency.

    The table's phase turns quickly from point to point. Divided by the free field it is smooth,
    so that quotient is interpolated, and a grid of a sixth of a wavelength is enough.
    """

    def __init__(self, axes, table, microphones, wavenumber):
        self.microphones, self.wavenumber = microphones, wavenumber
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        weights, knots = table / self.free_field(grid), []
        for index, axis in enumerate(axes):
            spline = make_interp_spline(axis, weights, axis=index)
            weights, knots = np.moveaxis(spline.c, 0, index), [*knots, spline.t]
        self.quotient = NdBSpline(tuple(knots), weights, 3)

    def free_field(self, sources):
        distance = np.linalg.norm(sources[..., None, :] - self.microphones, axis=-1)
        return np.exp(-1j * self.wavenumber * distance) / (4 * np.pi * distance)

    def transfer(self, sources, receivers, wavenumber):
        """sfd asks only for sources in the region. ``result.field`` asks for other receivers."""
        if not np.array_equal(receivers, self.microphones):
            raise sfd.InputError("the table holds the pressure at the microphones only")
        if not np.isclose(wavenumber, self.wavenumber):
            raise sfd.InputError("the table holds another frequency")
        return self.quotient(sources) * self.free_field(sources)


microphones, hertz = sfd.paper_array(), 400.0
k = 2 * np.pi * hertz / 343
world = sfd.Walls("z=-1.1:0.9")

axes = [np.linspace(-0.5, 0.5, 9)] * 3
table = world.transfer(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), microphones, k)
measured = GriddedTransfer(axes, table, microphones, k)

truth = np.array([[0.21, -0.13, 0.07]])
pressure = world.transfer(truth, microphones, k)[0]
region = [(-0.5, 0.5)] * 3
for name, propagation in (("free field", None), ("the table", measured)):
    result = sfd.decompose(pressure, microphones, hertz, 1, region, propagation=propagation)
    error = 1e3 * np.linalg.norm(result.positions - truth)
    print(f"{name}: {error:.2f} mm off, {result.explained:.2%} explained")
