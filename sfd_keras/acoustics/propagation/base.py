"""What every propagation offers. Only ``green`` has to be written; the rest have defaults."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.regions import Region, around, inside_or_ahead
from sfd_keras.common.errors import InputError, numeric, positive

#: Distances are floored here, in metres, so that a point on a source stays finite.
NEAREST = 1e-6


def offsets(sources: np.ndarray, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vectors (..., S, 3, M) from (M, 3) receivers to (..., S, 3) sources, and their lengths."""
    offset = sources[..., None] - np.ascontiguousarray(receivers.T)
    distance = np.sqrt(np.einsum("...cm,...cm->...m", offset, offset))
    return offset, np.maximum(distance, NEAREST)


def _checked(sources: Any, receivers: Any, k: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sources, receivers = numeric(sources, "sources"), numeric(receivers, "receivers")
    if sources.ndim < 2 or sources.shape[-1] != 3 or receivers.shape[1:] != (3,):
        raise InputError(
            f"sources and receivers have shapes {sources.shape} and {receivers.shape}; "
            "give (..., S, 3) and (M, 3)"
        )
    return sources, receivers, np.array([positive(k, "the wavenumber", "rad/m")])


class SoundPath(NamedTuple):
    """One way by which sound reaches M receivers, as if it went straight to other ones."""

    propagation: "Propagation"
    receivers: np.ndarray  #: (M, 3) in m.
    factor: float  #: On the pressure.


class Propagation(ABC):
    """How sound gets from a point source to a receiver, with time going as exp(+jωt).

    Sources are (..., S, 3) and receivers (M, 3), in m. ``wavenumbers`` are (F,), in rad/m. Two
    instances that compare equal must give the same values, because search grids are cached.
    """

    name: ClassVar[str]
    #: Whether this is what the paper's methods and the trained models assume.
    is_default: ClassVar[bool] = False
    #: Whether it can stand inside a simulated room.
    suits_rooms: ClassVar[bool] = False
    #: Whether the sensors share one place and differ in directivity, so that levels tell
    #: directions.
    is_coincident: ClassVar[bool] = False
    #: Whether G can be differentiated thrice at a source, as a directional source needs.
    is_smooth: ClassVar[bool] = False
    #: False if it is known at some frequencies only, and there at the microphones only.
    has_any_frequency: ClassVar[bool] = True
    #: Where ``confine`` lets no source be, for a message.
    forbidden: ClassVar[str] = ""
    #: A wavenumber at which it may be probed, if it does not hold for all.
    known_wavenumber: float | None = None

    @abstractmethod
    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        """G in 1/m, (..., F, S, M). ``np.complex64`` asks for speed over precision."""

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """G, and its derivative by each source's position, (..., F, S, 3, M)."""
        step = min(1e-3 / wavenumbers.max(), 1e-4)
        jacobian = []
        for shift in step * np.eye(3):
            ahead, behind = self.confine(sources + shift), self.confine(sources - shift)
            rise = self.green(ahead, receivers, wavenumbers)
            rise = rise - self.green(behind, receivers, wavenumbers)
            run = np.maximum((ahead - behind) @ shift / step, 1e-3 * step)
            jacobian.append(rise / run[..., None, :, None])
        return self.green(sources, receivers, wavenumbers), np.stack(jacobian, axis=-2)

    def transfer(self, sources: Any, receivers: Any, wavenumber: float) -> np.ndarray:
        """The pressure in Pa, (..., S, M), that each source gives with an amplitude of 1 Pa·m."""
        return self.green(*_checked(sources, receivers, wavenumber))[..., 0, :, :]

    def waves(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        """``green``, under its name in release 2."""
        return self.green(sources, receivers, wavenumbers, dtype)

    def waves_and_slopes(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``green_and_jacobian``, under its name in release 2."""
        return self.green_and_jacobian(sources, receivers, wavenumbers)

    def gradient(self, sources: Any, receivers: Any, wavenumber: float) -> np.ndarray:
        """The derivative of ``transfer`` by each source's position, (..., S, 3, M)."""
        return self.green_and_jacobian(*_checked(sources, receivers, wavenumber))[1][
            ..., 0, :, :, :
        ]

    def paths(self, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """(..., S, M) time of the first arrival, times the speed of sound: in m."""
        return offsets(sources, receivers)[1]

    def unfolded(self, receivers: np.ndarray) -> list[SoundPath]:
        """Return the paths to (M, 3) receivers, whose fields add up to G. The first is direct."""
        return [SoundPath(self, receivers, 1.0)]

    def on_average(self, receivers: np.ndarray, k: float) -> tuple["Propagation", float]:
        """Return a cheaper model of how fast G varies with the source's place, to space a search.

        That is a propagation, and the energy in 1/m² over (M, 3) receivers of the reflections that
        it leaves out. Those are taken to leave the source in all directions alike.
        """
        return self, 0.0

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        """(F, N, M) covariance of a diffuse field of unit power: sin(kd) / kd, by default."""
        return np.sinc(wavenumbers[:, None, None] * offsets(points, receivers)[1] / np.pi)

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        """Itself, completed for an array and region. Raises ``InputError`` if they do not suit."""
        return self

    def fingerprinted(self, wavenumbers: np.ndarray) -> Self:
        """Itself, in a form that equals an earlier one only if it acts alike at ``wavenumbers``."""
        return self

    def at_onset(self, array: Array) -> Self:
        """Itself without the paths that reach the array well after the first."""
        return self

    def default_region(self, array: Array) -> Region:
        """Where to look unless told."""
        return around(array) if array.is_small or array.dimensions == 1 else inside_or_ahead(array)

    def confine(self, points: np.ndarray) -> np.ndarray:
        """The nearest place where a source can be to each of (..., 3) points."""
        return points

    def solid(self, points: np.ndarray) -> np.ndarray:
        """Whether each of (..., 3) points lies where there is no sound."""
        return np.zeros(points.shape[:-1], bool)

    @classmethod
    def suggested(cls, array: Array) -> "Propagation | None":
        """An instance to try beside the default for this array, where the user stated none."""
        return None

    def digest(self, hertz: float) -> str | None:
        """What tells a table of transfer functions at a frequency from any other. None without."""
        return None

    def remarks(self, wavenumbers: np.ndarray) -> tuple[list[str], list[str]]:
        """Warnings and notes on how well it holds at (F,) wavenumbers."""
        return [], []

    @property
    def own_speed_of_sound(self) -> float | None:
        """The speed of sound in m/s at which it was measured, if that is known."""
        return None

    def parameters(self) -> dict[str, Any]:
        """What defines it, as JSON."""
        return {}

    def __str__(self) -> str:
        return self.name.replace("-", " ")
