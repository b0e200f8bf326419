"""A user's own object with ``transfer``, and perhaps ``gradient``, checked at every call."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.base import Propagation
from sfd_keras.acoustics.regions import Region
from sfd_keras.common.errors import InputError, numeric


@dataclass(frozen=True)
class Custom(Propagation):
    """Once placed, ``model`` is asked only for sources in the region, and for the whole array.

    So it may be a table that knows nothing else.
    """

    model: Any = field(compare=False)
    array: Array | None = None
    region: Region | None = None
    #: The model may be changed between calls, so a cached grid is known by some of its values.
    identity: object = field(default_factory=object)
    known_wavenumber: float | None = None
    name = "custom"

    def _call(
        self, method: str, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        """(..., F, S, M), or (..., F, S, 3, M) for the gradient."""
        columns: np.ndarray | slice = slice(None)
        if self.array is not None and len(receivers) < len(self.array):
            same = (receivers[:, None] == self.array.positions).all(axis=-1)
            if same.any(axis=1).all():
                receivers, columns = self.array.positions, same.argmax(axis=1)
        inner = (3,) * (method == "gradient")
        shape, parts = (*sources.shape[:-1], *inner, len(receivers)), []
        for k in wavenumbers.tolist():
            values: Any = np.zeros(shape)
            if sources.size:
                values = getattr(self.model, method)(sources.copy(), receivers.copy(), k)
            values = numeric(values, f"what the propagation's {method} returned", complex)
            if values.shape != shape:
                raise InputError(
                    f"the propagation's {method} returned shape {values.shape} for sources "
                    f"{sources.shape} and receivers {receivers.shape}; make it return {shape}"
                )
            if not np.isfinite(values).all():
                place = sources[tuple(np.argwhere(~np.isfinite(values))[0, : sources.ndim - 1])]
                raise InputError(
                    f"the propagation's {method} returned NaN or infinity for a source at "
                    f"{place.round(3).tolist()}; make it finite, or give a region where it is"
                )
            parts.append(values[..., columns])
        return np.stack(parts, axis=sources.ndim - 2)

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        return self._call("transfer", sources, receivers, wavenumbers).astype(dtype, copy=False)

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not callable(getattr(self.model, "gradient", None)):
            return super().green_and_jacobian(sources, receivers, wavenumbers)
        jacobian = self._call("gradient", sources, receivers, wavenumbers)
        return self.green(sources, receivers, wavenumbers), jacobian

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        return replace(self, array=array, region=region)

    def fingerprinted(self, wavenumbers: np.ndarray) -> Self:
        assert self.array is not None
        assert self.region is not None
        probes = self.region.sample(np.random.default_rng(0), (16,))
        values = self.green(probes, self.array.positions, wavenumbers[[0, -1]])
        if not values.any():
            raise InputError("the propagation's transfer returned only zeros; check it")
        return replace(
            self, identity=(id(self.model), values.tobytes()), known_wavenumber=wavenumbers[0]
        )

    def confine(self, points: np.ndarray) -> np.ndarray:
        return points if self.region is None else self.region.project(points)

    def __str__(self) -> str:
        return f"your {type(self.model).__name__}"
