"""The base class of every propagation, which is a model of how sound travels.

A propagation gives the Green's function G, in 1/m: the pressure at a receiver, divided by the
amplitude of a point source. Its *Jacobian* is the derivative of G by the source's position.
A *receiver* is any point at which the pressure is wanted, and is most often a microphone. A *body*
is a solid that carries the microphones, such as a rigid sphere.

In shapes, S counts sources, M receivers, N other points and F frequencies.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.regions import Region, inside_or_ahead, space_around
from sfd_keras.common.errors import InputError, checked_array, checked_positive

#: The lower limit on a distance, in metres, which keeps G finite at a point on a source.
NEAREST = 1e-6
#: The limit on the phase change over a finite-difference step at the highest wavenumber, in rad.
_LONGEST_STEP_RAD = 1e-3
#: The limit on the length of a finite-difference step, in metres.
_LONGEST_STEP_M = 1e-4
#: The lower limit on a difference's span, as a share of a step. It prevents a division by zero for
#: a source that cannot move along an axis.
_SHORTEST_SPAN_SHARE = 1e-3


def offsets(sources: np.ndarray, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the vector from each receiver to each source, and its length.

    Args:
        sources: The sources' positions in m, (..., S, 3).
        receivers: The receivers' positions in m, (M, 3).

    Returns:
        The vectors in m, (..., S, 3, M), and their lengths in m, (..., S, M). No length is below
        ``NEAREST``.
    """
    offset = sources[..., None] - np.ascontiguousarray(receivers.T)
    distance = np.sqrt(np.einsum("...cm,...cm->...m", offset, offset))
    return offset, np.maximum(distance, NEAREST)


def _checked_arguments(
    sources: Any, receivers: Any, wavenumber: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a user's sources, receivers and wavenumber as the arrays that ``green`` takes."""
    sources = checked_array(sources, "sources")
    receivers = checked_array(receivers, "receivers")
    if sources.ndim < 2 or sources.shape[-1] != 3 or receivers.shape[1:] != (3,):
        raise InputError(
            f"sources and receivers have shapes {sources.shape} and {receivers.shape}; "
            "give (..., S, 3) and (M, 3)"
        )
    wavenumbers = np.array([checked_positive(wavenumber, "the wavenumber", "rad/m")])
    return sources, receivers, wavenumbers


class SoundPath(NamedTuple):
    """One path by which sound reaches M receivers, such as a reflection from one wall.

    A reflection is described as direct sound to the receivers' mirror images.
    """

    propagation: "Propagation"  #: How the sound travels to ``receivers``.
    receivers: np.ndarray  #: The positions of the receivers, or of their images, in m, (M, 3).
    factor: float  #: The factor on the pressure, which is 1 for the direct sound.


class Propagation(ABC):
    """How sound gets from a point source to a receiver, with time going as exp(+jωt).

    A new kind needs only ``name`` and ``green``, since all else has a default. Two instances that
    compare equal must give the same values, because search grids are cached by them.

    In shapes, S counts sources, M receivers, N other points and F frequencies.
    """

    #: The kind's name in results and messages, such as "rigid-sphere".
    name: ClassVar[str]
    #: Whether this is the free field, which Matsuda and Otani (2023) assume, as do the models that
    #: were trained without a table of transfer functions.
    is_default: ClassVar[bool] = False
    #: Whether an array with this propagation can be put inside a simulated room.
    suits_rooms: ClassVar[bool] = False
    #: Whether the sensors are at one point and differ in directivity, so that a source's direction
    #: shows in their gains and not in delays.
    is_coincident: ClassVar[bool] = False
    #: Whether G can be differentiated thrice at a source, as a directional source needs.
    is_smooth: ClassVar[bool] = False
    #: Whether G is valid at every frequency. It is False for a table of transfer functions, which
    #: gives G only at its own frequencies and microphones.
    has_any_frequency: ClassVar[bool] = True
    #: The words that a message uses for the space that ``confine`` excludes, as "behind a wall".
    forbidden: ClassVar[str] = ""
    #: A wavenumber in rad/m at which G is valid, for a kind that may not be valid at every one.
    known_wavenumber: float | None = None

    @abstractmethod
    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        """Return the Green's function G from each source to each receiver, (..., F, S, M) in 1/m.

        The arguments are not checked. ``transfer`` checks them, and takes one wavenumber.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            receivers: The receivers' positions in m, (M, 3).
            wavenumbers: The wavenumbers 2πf / c in rad/m, (F,).
            dtype: The result's type. ``np.complex64`` asks for speed over precision.
        """

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Green's function, and its derivative by each source's position.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            receivers: The receivers' positions in m, (M, 3).
            wavenumbers: The wavenumbers 2πf / c in rad/m, (F,).

        Returns:
            G in 1/m, (..., F, S, M), and its derivative in 1/m², (..., F, S, 3, M).
        """
        # A kind with no formula for the derivative gets a central difference along each axis.
        step = min(_LONGEST_STEP_RAD / wavenumbers.max(), _LONGEST_STEP_M)
        slopes = []
        for shift in step * np.eye(3):
            ahead = self.confine(sources + shift)
            behind = self.confine(sources - shift)
            change = self.green(ahead, receivers, wavenumbers)
            change = change - self.green(behind, receivers, wavenumbers)

            # Beside a boundary, the two points are less than two steps apart.
            span = np.maximum((ahead - behind) @ shift / step, _SHORTEST_SPAN_SHARE * step)
            slopes.append(change / span[..., None, :, None])
        return self.green(sources, receivers, wavenumbers), np.stack(slopes, axis=-2)

    def transfer(self, sources: Any, receivers: Any, wavenumber: float) -> np.ndarray:
        """Return the pressure that each source gives at each receiver, for an amplitude of 1 Pa·m.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            receivers: The receivers' positions in m, (M, 3).
            wavenumber: The wavenumber 2πf / c in rad/m.

        Returns:
            The complex pressures in Pa, (..., S, M).

        Raises:
            InputError: If a shape is wrong, or the wavenumber is no finite number above zero.
        """
        green = self.green(*_checked_arguments(sources, receivers, wavenumber))
        return green[..., 0, :, :]

    def waves(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        """Return what ``green`` does. This name is kept for code that was written for release 2.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            receivers: The receivers' positions in m, (M, 3).
            wavenumbers: The wavenumbers 2πf / c in rad/m, (F,).
            dtype: The result's type. ``np.complex64`` asks for speed over precision.

        Returns:
            G in 1/m, (..., F, S, M).
        """
        return self.green(sources, receivers, wavenumbers, dtype)

    def waves_and_slopes(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what ``green_and_jacobian`` does. This name is kept for code for release 2.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            receivers: The receivers' positions in m, (M, 3).
            wavenumbers: The wavenumbers 2πf / c in rad/m, (F,).

        Returns:
            G in 1/m, (..., F, S, M), and its derivative in 1/m², (..., F, S, 3, M).
        """
        return self.green_and_jacobian(sources, receivers, wavenumbers)

    def gradient(self, sources: Any, receivers: Any, wavenumber: float) -> np.ndarray:
        """Return the derivative of ``transfer`` by each source's position.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            receivers: The receivers' positions in m, (M, 3).
            wavenumber: The wavenumber 2πf / c in rad/m.

        Returns:
            The complex derivatives by x, y and z in Pa/m, (..., S, 3, M).

        Raises:
            InputError: If a shape is wrong, or the wavenumber is no finite number above zero.
        """
        _, jacobian = self.green_and_jacobian(*_checked_arguments(sources, receivers, wavenumber))
        return jacobian[..., 0, :, :, :]

    def paths(self, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """Return the direct sound's travel time times the speed of sound, (..., S, M) in m.

        In still air this is the straight distance. Diffraction round a body is not accounted for.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            receivers: The receivers' positions in m, (M, 3).
        """
        _, distance = offsets(sources, receivers)
        return distance

    def unfolded(self, receivers: np.ndarray) -> list[SoundPath]:
        """Return the paths by which sound arrives, whose fields add up to G. The first is direct.

        Args:
            receivers: The receivers' positions in m, (M, 3).
        """
        return [SoundPath(self, receivers, 1.0)]

    def on_average(self, receivers: np.ndarray, k: float) -> tuple["Propagation", float]:
        """Return a cheaper model of how fast G varies with the source's position.

        It sets the spacing of a search's grid.

        Args:
            receivers: The receivers' positions in m, (M, 3).
            k: The wavenumber in rad/m.

        Returns:
            A propagation, and the energy in 1/m² of the reflections that it leaves out, summed over
            the receivers. Those reflections are taken to leave the source isotropically.
        """
        return self, 0.0

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        """Return the covariance between points and receivers in a diffuse field of unit power.

        In a free field it is sin(kd) / kd, where d is the distance from the point to the receiver.

        Args:
            points: The points' positions in m, (N, 3).
            receivers: The receivers' positions in m, (M, 3).
            wavenumbers: The wavenumbers 2πf / c in rad/m, (F,).

        Returns:
            The covariances, (F, N, M), which have no unit and may be complex.
        """
        # NumPy's sinc(x) is sin(πx) / πx, hence the division by π.
        _, distance = offsets(points, receivers)
        return np.sinc(wavenumbers[:, None, None] * distance / np.pi)

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        """Return this propagation, completed with what follows from the array and the region.

        A rigid sphere thus gets its centre and radius, and a wall the side that the sound is on.

        Args:
            array: The microphones that it will be used with.
            speed_of_sound: The speed of sound in m/s.
            region: Where the sources are sought.

        Raises:
            InputError: If it does not suit the array or the speed of sound.
        """
        return self

    def fingerprinted(self, wavenumbers: np.ndarray) -> Self:
        """Return this propagation, ready for use at some wavenumbers and as a key in a cache.

        A user's own model is sampled, and equals its earlier form only if the samples of G are
        unchanged. This keeps a cached search grid from being used after a change that they show.
        A table of transfer functions is fitted, and refuses a wavenumber that it lacks.

        Args:
            wavenumbers: The wavenumbers at which it will be used, in rad/m, (F,).
        """
        return self

    def at_onset(self, array: Array) -> Self:
        """Return this propagation without the reflections that come well after the direct sound.

        Args:
            array: The microphones, whose position decides which reflections arrive late.
        """
        return self

    def default_region(self, array: Array) -> Region:
        """Return the region in which sources are sought if the user states none.

        Args:
            array: The microphones, whose size and shape decide.
        """
        if array.is_small or array.dimensions == 1:
            return space_around(array)
        return inside_or_ahead(array)

    def confine(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest allowed source position to each point, (..., 3) in m.

        Args:
            points: Positions in m, (..., 3), which may be behind a wall or inside a body.
        """
        return points

    def solid(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is behind a wall or inside a body, out of the field, (...).

        Args:
            points: Positions in m, (..., 3).
        """
        return np.zeros(points.shape[:-1], bool)

    @classmethod
    def suggested(cls, array: Array) -> "Propagation | None":
        """Return an instance that is worth trying beside the free field, or None if there is none.

        Args:
            array: Microphones for which the user has stated no propagation.
        """
        return None

    def digest(self, hertz: float) -> str | None:
        """Return a short hash of its table of transfer functions, or None if it has no table.

        Args:
            hertz: The frequency in Hz whose transfer functions are hashed.
        """
        return None

    def remarks(self, wavenumbers: np.ndarray) -> tuple[list[str], list[str]]:
        """Return the warnings, and the notes, that a result gets about this propagation.

        Args:
            wavenumbers: The wavenumbers at which it was used, in rad/m, (F,).
        """
        return [], []

    @property
    def own_speed_of_sound(self) -> float | None:
        """The speed of sound in m/s at which it was measured, or None if that is not known."""
        return None

    def parameters(self) -> dict[str, Any]:
        """Return the values that define this propagation, as a result's JSON shows them."""
        return {}

    def __str__(self) -> str:
        return self.name.replace("-", " ")
