"""This module finds a recording among the variables of a file that has no fixed layout.

The data, the geometry, the frequencies and the sample rate are recognised by their shapes and by
their usual names. Names are compared as "keys": in lower case and without punctuation. In shapes, F
counts frequencies, K snapshots and M microphones. A CSM is a cross-spectral matrix.
"""

import math
from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io import variables
from sfd_keras.io.raw import RawRecording, ReadingHints, Signals, Spectra
from sfd_keras.io.tables import geometry
from sfd_keras.io.variables import Contents, Variable

#: The usual keys of a cross-spectral matrix.
_CSM_KEYS = ("csm", "csd", "cpsd", "cov", "covariance", "crossspectra", "crossspectralmatrix")
#: The usual keys of the data, of any kind.
_DATA_KEYS = (
    *("pressure", "pressures", "p", "data", "snapshots", "spectra", "spectrum"),
    *("timedata", "signals", "signal", "samples", "audio", "recording", *_CSM_KEYS),
)
#: The usual keys of the frequencies. In this list and the next two, an earlier key is preferred.
_FREQUENCY_KEYS = ("frequency", "frequencies", "frequencyhz", "freq", "freqs", "f", "f0", "fc")
#: The usual keys of the sample rate.
_RATE_KEYS = ("samplerate", "samplingrate", "samplefreq", "samplingfrequency", "fs", "sr", "rate")
#: The usual keys of the speed of sound.
_SPEED_KEYS = ("speedofsound", "soundspeed", "c", "c0")
#: The limits in m/s between which a stored number is accepted as the speed of sound in a fluid.
_FLUID_SPEEDS = (100, 2000)
#: The tolerance on a matrix's difference from its conjugate transpose, as a share of its peak.
_HERMITIAN_TOLERANCE = 1e-4
#: The test of that difference ignores values of this magnitude or more, and non-finite values.
_MAX_TESTED_MAGNITUDE = 1e150


def _real_variable(contents: Contents, keys: tuple[str, ...], max_axes: int = 0) -> Variable | None:
    """Return the real scalar, or array of up to ``max_axes``, with the earliest of the ``keys``."""
    matching = [
        variable
        for variable in contents.variables.values()
        if variable.key in keys
        and not variable.is_complex
        and len(variable.shape) <= max_axes
        and 0 not in variable.shape
    ]
    return min(matching, key=lambda variable: keys.index(variable.key), default=None)


def _has_equal_axes(shape: tuple[int, ...]) -> bool:
    """Return whether two of the axes have the same length."""
    return len(set(shape)) < len(shape)


def _data_candidates(path: Path, contents: Contents, name: str | None) -> list[Variable]:
    """Return the variables whose shape could be that of the data, or the one that was named."""
    if name is not None:
        candidates = [variables.named(path, contents, name, "--variable")]
    else:
        candidates = [
            variable
            for variable in contents.variables.values()
            if variable.is_complex or len(variable.shape) == 2
        ]
    return [
        variable
        for variable in candidates
        if 1 <= len(variable.shape) <= 3 and 0 not in variable.shape
    ]


def _geometry_variable(
    path: Path,
    contents: Contents,
    name: str | None,
    geometry_candidates: list[Variable],
    data_candidates: list[Variable],
) -> Variable | None:
    """Return the variable that holds the geometry, or None if the file seems to have none."""

    def matches_some_data(candidate: Variable) -> bool:
        """Return whether another variable has an axis for that many microphones."""
        microphones = max(candidate.shape)
        return any(microphones in data.shape for data in data_candidates if data is not candidate)

    # A shape that matches the data is the better sign. A usual name counts only if another
    # variable is left to be the data.
    matching = [candidate for candidate in geometry_candidates if matches_some_data(candidate)]
    with_usual_name = [
        candidate
        for candidate in geometry_candidates
        if candidate.key in geometry.USUAL_NAMES and len(data_candidates) > 1
    ]
    if not (matching or with_usual_name or name):
        return None
    return geometry.choose(path, contents, name, matching or with_usual_name)


def _data_variable(
    path: Path, contents: Contents, candidates: list[Variable], microphones: int
) -> Variable:
    """Return the candidate that holds the data. One with an axis of length M is preferred."""
    matching = [variable for variable in candidates if microphones in variable.shape]
    candidates = matching or candidates
    if not candidates:
        listed = variables.listing(list(contents.variables.values()))
        raise InputError(
            f"{path} holds no recording, only {listed}; save complex pressures or real time data, "
            "or name them with --variable"
        )

    # If just two variables have usual names, and they seem to be snapshots and a cross-spectral
    # matrix, the matrix is taken.
    with_usual_name = [variable for variable in candidates if variable.key in _DATA_KEYS]
    matrices = [
        variable
        for variable in with_usual_name
        if variable.is_complex and _has_equal_axes(variable.shape)
    ]
    other_keys = {variable.key for variable in with_usual_name} - set(_CSM_KEYS)
    if len(with_usual_name) == 2 and len(matrices) == 1 and len(other_keys) == 1:
        return matrices[0]
    return variables.pick(path, candidates, _DATA_KEYS, "the data", "--variable")


def _channel_axis(data: Variable, shape: tuple[int, ...], microphones: int) -> int:
    """Return which of two axes counts the channels: the one of length M, or else the shorter.

    Two axes of equal length are refused.
    """
    if shape.count(microphones) > 1 or _has_equal_axes(shape):
        raise InputError(
            f"{data} in {data.path} is not Hermitian, so it is no cross-spectral matrix, and "
            "either of its axes could be the channels; mend it, or drop a sample or snapshot"
        )
    if microphones in shape:
        return shape.index(microphones)
    return int(np.argmin(shape))


def _frequencies_first(data: Variable, bins: int, microphones: int) -> np.ndarray:
    """Return the data's values with the axis of their ``bins`` frequencies first."""
    values = data.load().squeeze()
    if bins == 1 and values.ndim < 3:
        return values[None]
    if bins not in values.shape:
        raise InputError(
            f"{data} in {data.path} has no axis for its {bins} frequencies; "
            "save one frequency for each bin, as 'frequency'"
        )

    # Of several axes of length F, the first is taken. They are ambiguous if F equals M.
    axes = [axis for axis in range(values.ndim) if values.shape[axis] == bins]
    if len(axes) > 1 and bins == microphones:
        raise InputError(
            f"{data} in {data.path} has as many frequencies as channels, so its axes cannot be "
            "told apart; drop a frequency"
        )
    return np.moveaxis(values, axes[0], 0)


def _is_hermitian(matrices: np.ndarray) -> bool:
    """Return whether (F, M, M) matrices are Hermitian, as far as their values are usable."""
    usable = np.where(np.abs(matrices) < _MAX_TESTED_MAGNITUDE, matrices, 0)
    asymmetry = np.abs(usable - usable.conj().mT).max()
    return bool(asymmetry <= _HERMITIAN_TOLERANCE * np.abs(usable).max())


def _spectra(data: Variable, frequencies: np.ndarray | None, microphones: int) -> Spectra:
    """Return the data as (F, K, M) snapshots, or as (F, M, M) cross-spectra."""
    bins = 1 if frequencies is None else len(frequencies)
    values = _frequencies_first(data, bins, microphones)
    if values.ndim < 3:
        return Spectra(values.reshape(bins, 1, -1), frequencies)

    is_square = values.shape[1] == values.shape[2]
    if is_square and (data.key in _CSM_KEYS or _is_hermitian(values)):
        # MATLAB's HDF5 files hold every array transposed.
        if "MATLAB_class" in data.attributes:
            values = values.mT
        return Spectra(values, frequencies, is_csm=True)

    # These are snapshots, whose channels must be on the last axis.
    if _channel_axis(data, values.shape[1:], microphones) == 0:
        values = values.mT
    return Spectra(values, frequencies)


def _stored_speed(contents: Contents, frequencies: np.ndarray | None) -> float | None:
    """Return the speed of sound in m/s, from a variable of its own or from a wavenumber ``k``."""
    speed_variable = _real_variable(contents, _SPEED_KEYS)
    if speed_variable:
        return speed_variable.load().item()
    wavenumber_variable = _real_variable(contents, ("k",))
    if wavenumber_variable and frequencies is not None and len(frequencies) == 1:
        # A whole number under that name is not taken for a wavenumber.
        wavenumber = wavenumber_variable.load().item()
        if wavenumber % 1 > 0:
            return math.tau * frequencies.item() / wavenumber
    return None


def _speed_of_sound(contents: Contents, frequencies: np.ndarray | None) -> float | None:
    """Return the stored speed of sound in m/s, but only if a fluid could have it."""
    speed = _stored_speed(contents, frequencies)
    slowest, fastest = _FLUID_SPEEDS
    if speed is not None and slowest < speed < fastest:
        return speed
    return None


def _sample_rate(contents: Contents, data: Variable) -> float | None:
    """Return the rate in Hz, from an attribute of the data or of the file, or from a variable."""
    for name, value in (*data.attributes.items(), *contents.attributes.items()):
        key = name.lower().replace("_", "")
        if key in _RATE_KEYS and isinstance(value, int | float | np.number):
            return float(np.real(value))
    rate_variable = _real_variable(contents, _RATE_KEYS)
    return rate_variable.load().item() if rate_variable else None


def _kind_of(spectra: Spectra) -> str:
    """Return what a note calls the spectra."""
    if spectra.is_csm:
        return "cross-spectra"
    return "snapshots" if spectra.values.shape[1] > 1 else "pressures"


def read_container(path: Path, contents: Contents, hints: ReadingHints) -> RawRecording:
    """Return the recording in a file of arrays.

    Real data with two axes are time signals, unless they are named as a cross-spectral matrix. Any
    other data are pressures, snapshots or cross-spectra.

    Args:
        path: The file, for messages and notes.
        contents: Its variables.
        hints: The number of microphones, and the variables that the user named, if any.
    """
    data_candidates = _data_candidates(path, contents, hints.variable)
    geometry_candidates = geometry.candidates(contents)

    # If the user gave no geometry, look for one in the file. A count of 0 means that none is known.
    microphones = hints.microphones or 0
    points = None
    taken = []
    if not microphones:
        stored_geometry = _geometry_variable(
            path, contents, hints.mic_variable, geometry_candidates, data_candidates
        )
        if stored_geometry is not None:
            points = stored_geometry.load().squeeze()
            microphones = max(stored_geometry.shape, default=0)
            taken.append(f"geometry {stored_geometry}")

    # A variable that is shaped like a geometry is the data only if its name says so.
    if hints.variable is None:
        data_candidates = [
            variable
            for variable in data_candidates
            if variable not in geometry_candidates or variable.key in _DATA_KEYS
        ]
    data = _data_variable(path, contents, data_candidates, microphones)
    frequency_variable = _real_variable(contents, _FREQUENCY_KEYS, max_axes=1)
    frequencies = frequency_variable.load().ravel() if frequency_variable else None

    content: Signals | Spectra
    if not data.is_complex and len(data.shape) == 2 and data.key not in _CSM_KEYS:
        channel_axis = _channel_axis(data, data.shape, microphones)
        content = Signals.of_variable(data, channel_axis, _sample_rate(contents, data))
        taken.insert(0, f"time data {data}")
    else:
        content = _spectra(data, frequencies, microphones)
        taken.insert(0, f"{_kind_of(content)} {data}")
        if frequency_variable:
            taken.append(f"frequency '{frequency_variable.name}'")

    # Only a file that sfd wrote is known to be in pascals.
    is_from_sfd = "format_version" in contents.variables
    notes = [f"took {', '.join(taken)} from {path.name}"]
    speed = _speed_of_sound(contents, frequencies)
    return RawRecording(content, notes, points, speed_of_sound=speed, states_unit=is_from_sfd)
