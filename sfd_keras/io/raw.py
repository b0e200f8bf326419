"""This module defines what a reader finds in a file, before any channels are chosen.

Every reader returns a ``RawRecording``, whose content is ``Signals``, ``Responses`` or ``Spectra``.
In shapes, F counts frequencies and K snapshots. A "frame" is one sample of every channel, and a
"snapshot" is one complex pressure for every channel, at one frequency.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sfd_keras.acoustics.propagation import DEFAULT, Propagation
from sfd_keras.io.opening import parsing
from sfd_keras.io.variables import Variable


@dataclass(frozen=True, eq=False)
class Signals:
    """These are time signals, which are read a block at a time."""

    channels: int  #: The number of channels.
    frames: int  #: The number of samples in each channel.
    rate: float | None  #: The sample rate in Hz, if the file states it.
    #: ``read(start, stop)`` gives those frames as (frames, channels), in recorded units. A file's
    #: samples come as floats, and those of an array in memory keep that array's type.
    read: Callable[[int, int], np.ndarray]
    full_scale: float | None = None  #: The value at which the samples clip, if they were integers.

    @classmethod
    def of_array(cls, samples: np.ndarray, rate: float | None = None) -> "Signals":
        """Return the signals in an array that is in memory.

        Args:
            samples: The (frames, channels) samples, which are not copied.
            rate: The sample rate in Hz, if it is known.
        """
        return cls(samples.shape[1], len(samples), rate, lambda start, stop: samples[start:stop])

    @classmethod
    def of_variable(cls, variable: Variable, channel_axis: int, rate: float | None) -> "Signals":
        """Return the signals in an array that is in a file.

        Args:
            variable: A real array with two axes that are longer than 1.
            channel_axis: Which of those two counts the channels, 0 or 1. The other is time.
            rate: The sample rate in Hz, if it is known.
        """
        # The variable's ``stored_shape`` includes any axes of length 1, and its ``shape`` does not.
        long_axes = [axis for axis, length in enumerate(variable.stored_shape) if length != 1]
        stored = variable.sliceable()
        stored_time_axis = long_axes[1 - channel_axis]

        def read(start: int, stop: int) -> np.ndarray:
            # An index of 0 removes each axis of length 1.
            index = [slice(None) if axis in long_axes else 0 for axis in range(stored.ndim)]
            index[stored_time_axis] = slice(start, stop)
            # ``parsing`` turns a failure to read into an ``InputError`` that names the file.
            with parsing(variable.path):
                block = np.asarray(stored[tuple(index)])
                if block.dtype != np.float32:
                    block = block.astype(float)
            return block if channel_axis else block.T

        channels = variable.shape[channel_axis]
        frames = variable.shape[1 - channel_axis]
        return cls(channels, frames, rate, read)


@dataclass(frozen=True, eq=False)
class Responses:
    """These are impulse responses, one for each channel."""

    values: np.ndarray  #: The (channels, samples) responses.
    rate: float  #: The sample rate in Hz.
    delays: np.ndarray  #: (channels,) delays to add to the stored responses, in samples.

    @property
    def channels(self) -> int:
        """Return the number of channels."""
        return len(self.values)


@dataclass(frozen=True, eq=False)
class Spectra:
    """These are complex pressures or cross-spectra, at one or more frequencies."""

    #: Either (F, K, channels) snapshots, whose magnitudes are peak amplitudes and not RMS values,
    #: or (F, channels, channels) cross-spectra, whose diagonals are mean squares.
    values: np.ndarray
    frequencies: np.ndarray | None  #: (F,) in Hz, if the file states them.
    is_csm: bool = False  #: Whether the values are cross-spectral matrices.
    #: What is wrong with each channel that is known to be bad, by its index.
    faults: dict[int, str] = field(default_factory=dict)
    snapshots: float | None = None  #: How many snapshots the cross-spectra average, if known.

    @property
    def channels(self) -> int:
        """Return the number of channels."""
        return self.values.shape[2]


@dataclass(frozen=True, eq=False)
class RawRecording:
    """This is a file's content, with whatever the file says of the set-up."""

    content: Signals | Responses | Spectra  #: The sound of all its channels.
    notes: list[str]  #: Lines that tell the user what was taken from the file.
    geometry: np.ndarray | None = None  #: The microphones' positions, as they are stored.
    geometry_unit: str | None = None  #: Their unit, or None if the file does not state it.
    speed_of_sound: float | None = None  #: In m/s, if the file states it.
    #: Whether the values are taken to be in pascals. Otherwise their scale is unknown, as in audio.
    calibrated: bool = True
    warnings: tuple[str, ...] = ()  #: Lines that give the user reasons for doubt.
    #: False asks for a note to the user that ``calibrated`` values are only assumed to be pascals.
    states_unit: bool = True
    #: How sound reaches the microphones: around a rigid sphere if the file says that they are on
    #: one, and by default through the free field.
    body: Propagation = DEFAULT
    #: Other orders that the channels may be in, for a format such as Ogg whose order is uncertain.
    #: The order (1, 3, 2) means that the content's columns may be the original channels 1, 3 and 2.
    other_channel_orders: tuple[tuple[int, ...], ...] = ()
    b_format: str | None = None  #: The name of the Ambisonic format that the file says it has.


@dataclass(frozen=True)
class ReadingHints:
    """These are the user's options that help to read a file."""

    microphones: int | None = None  #: How many microphones the geometry lists.
    variable: str | None = None  #: The name of the array that holds the data (``--variable``).
    mic_variable: str | None = None  #: The name of the geometry's array (``--mic-variable``).
    take: int | None = None  #: The number of a SOFA file's measurement, from 1 (``--take``).
    has_time_window: bool = False  #: Whether only a span of time is asked for (``--time``).
