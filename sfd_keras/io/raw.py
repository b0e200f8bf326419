"""What a reader finds in a file, before channels are chosen and spectra are taken."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sfd_keras.acoustics.propagation import DEFAULT, Propagation
from sfd_keras.io.opening import parsing
from sfd_keras.io.variables import Variable


@dataclass(frozen=True, eq=False)
class Signals:
    """Time data, read a block at a time."""

    channels: int
    frames: int
    rate: float | None  #: in Hz, if the file states it
    read: Callable[[int, int], np.ndarray]  #: frames start to stop, as floats (frames, channels)
    full_scale: float | None = None  #: where integer samples clip

    @classmethod
    def of_array(cls, samples: np.ndarray, rate: float | None = None) -> "Signals":
        """The signals in a (frames, channels) array."""
        return cls(samples.shape[1], len(samples), rate, lambda start, stop: samples[start:stop])

    @classmethod
    def of(cls, variable: Variable, channel_axis: int, rate: float | None) -> "Signals":
        """The signals in a variable whose ``shape`` has two axes."""
        axes = [axis for axis, n in enumerate(variable.stored_shape) if n != 1]
        source, time_axis = variable.source(), axes[1 - channel_axis]

        def read(start: int, stop: int) -> np.ndarray:
            index = [slice(None) if axis in axes else 0 for axis in range(source.ndim)]
            index[time_axis] = slice(start, stop)
            with parsing(variable.path):
                block = np.asarray(source[tuple(index)])
                block = block if block.dtype == np.float32 else block.astype(float)
            return block if channel_axis else block.T

        return cls(variable.shape[channel_axis], variable.shape[1 - channel_axis], rate, read)


@dataclass(frozen=True, eq=False)
class Responses:
    """Impulse responses (channels, N) at ``rate`` Hz, late by ``delays`` (channels,) samples."""

    values: np.ndarray
    rate: float
    delays: np.ndarray

    @property
    def channels(self) -> int:
        """How many there are."""
        return len(self.values)


@dataclass(frozen=True, eq=False)
class Spectra:
    """Peak snapshots (F, T, channels), or mean-square cross-spectra (F, channels, channels)."""

    values: np.ndarray
    frequencies: np.ndarray | None  #: (F,) in Hz, if the file states them
    is_csm: bool = False
    faults: dict[int, str] = field(default_factory=dict)  #: channels known to be bad, by index
    snapshots: float | None = None  #: how many the cross-spectra average, if that is known

    @property
    def channels(self) -> int:
        """How many there are."""
        return self.values.shape[2]


@dataclass(frozen=True, eq=False)
class Raw:
    """A file's content, and whatever it says of the set-up."""

    content: Signals | Responses | Spectra
    notes: list[str]
    geometry: np.ndarray | None = None  #: as stored, in ``geometry_unit``
    geometry_unit: str | None = None  #: None if the file does not state it
    speed_of_sound: float | None = None  #: in m/s
    calibrated: bool = True
    warnings: tuple[str, ...] = ()
    states_unit: bool = True  #: False if its values are only taken for pascals
    body: Propagation = DEFAULT  #: what it says that the microphones are mounted on
    orders: tuple[tuple[int, ...], ...] = ()  #: other channel orders that its format may have
    b_format: str | None = None  #: the Ambisonic format that it says it has


@dataclass(frozen=True)
class Hints:
    """What the user said that helps to read a file."""

    microphones: int | None = None  #: how many the geometry file lists
    variable: str | None = None
    mic_variable: str | None = None
    take: int | None = None
    windowed: bool = False
