"""A user's own model of propagation, whose answers are checked at every call.

The model is any object with ``transfer(sources, receivers, wavenumber)``. It may also have a
``gradient`` with the same arguments. In shapes, S counts sources, M receivers and F frequencies.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.base import Propagation
from sfd_keras.acoustics.regions import Region
from sfd_keras.common.errors import InputError, checked_array

#: The number of source positions at which a user's model is sampled to detect a change in it.
_FINGERPRINT_PLACES = 16


@dataclass(frozen=True)
class Custom(Propagation):
    """The wrapper that makes a propagation of a user's own model.

    After ``placed``, a search calls the model only for sources in the region, and for the whole
    array even where some microphones are left out. So the model need be defined only there.
    """

    #: The user's object.
    model: Any = field(compare=False)
    #: The whole array. It is None until ``placed`` sets it.
    array: Array | None = None
    #: The region, which no source may leave. It is None until ``placed`` sets it.
    region: Region | None = None
    #: The key that distinguishes this model in a cache. The user may change the model between
    #: calls, so ``fingerprinted`` puts some of the model's values into the key.
    identity: object = field(default_factory=object)
    #: A wavenumber in rad/m for which the model has given values.
    known_wavenumber: float | None = None

    name = "custom"

    def _receivers_to_ask_for(self, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
        """Return the receivers to ask the model for, and which columns of its answer are wanted.

        If the receivers are some of the array's microphones, the model is asked for all of them.
        """
        if self.array is not None and len(receivers) < len(self.array):
            is_same = (receivers[:, None] == self.array.positions).all(axis=-1)
            if is_same.any(axis=1).all():
                return self.array.positions, is_same.argmax(axis=1)
        return receivers, slice(None)

    def _checked_answer(
        self, method: str, sources: np.ndarray, receivers: np.ndarray, k: float
    ) -> np.ndarray:
        """Return a method's output at one wavenumber, after checking its shape and finiteness."""
        coordinate_axis = (3,) if method == "gradient" else ()
        shape = (*sources.shape[:-1], *coordinate_axis, len(receivers))

        # The model gets copies, which it may change, and is never asked for no sources at all.
        values: Any = np.zeros(shape)
        if sources.size:
            values = getattr(self.model, method)(sources.copy(), receivers.copy(), k)

        values = checked_array(values, f"what the propagation's {method} returned", complex)
        if values.shape != shape:
            raise InputError(
                f"the propagation's {method} returned shape {values.shape} for sources "
                f"{sources.shape} and receivers {receivers.shape}; make it return {shape}"
            )
        if not np.isfinite(values).all():
            # The leading indices of the first bad value are those of its source.
            bad_indices = np.argwhere(~np.isfinite(values))
            place = sources[tuple(bad_indices[0, : sources.ndim - 1])]
            raise InputError(
                f"the propagation's {method} returned NaN or infinity for a source at "
                f"{place.round(3).tolist()}; make it finite, or give a region where it is"
            )
        return values

    def _call_model(
        self, method: str, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        """Return the model's "transfer", (..., F, S, M), or its "gradient", (..., F, S, 3, M)."""
        receivers, columns = self._receivers_to_ask_for(receivers)
        answers = [
            self._checked_answer(method, sources, receivers, k)[..., columns]
            for k in wavenumbers.tolist()
        ]
        # The frequencies' axis goes just before the sources'.
        return np.stack(answers, axis=sources.ndim - 2)

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        green = self._call_model("transfer", sources, receivers, wavenumbers)
        return green.astype(dtype, copy=False)

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # A model without a gradient gets finite differences.
        if not callable(getattr(self.model, "gradient", None)):
            return super().green_and_jacobian(sources, receivers, wavenumbers)
        jacobian = self._call_model("gradient", sources, receivers, wavenumbers)
        return self.green(sources, receivers, wavenumbers), jacobian

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        return replace(self, array=array, region=region)

    def fingerprinted(self, wavenumbers: np.ndarray) -> Self:
        assert self.array is not None
        assert self.region is not None

        # Sample the same positions every time, at the first and the last wavenumber.
        places = self.region.sample(np.random.default_rng(0), (_FINGERPRINT_PLACES,))
        values = self.green(places, self.array.positions, wavenumbers[[0, -1]])
        if not values.any():
            raise InputError("the propagation's transfer returned only zeros; check it")
        identity = (id(self.model), values.tobytes())
        return replace(self, identity=identity, known_wavenumber=wavenumbers[0])

    def confine(self, points: np.ndarray) -> np.ndarray:
        return points if self.region is None else self.region.project(points)

    def __str__(self) -> str:
        return f"your {type(self.model).__name__}"
