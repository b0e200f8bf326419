"""This module reads the array benchmark's HDF5 layout.

That is the exchange format of the aeroacoustic benchmarks for microphone array methods. Such a file
holds cross-spectra or time series, with the geometry inside. In shapes, M counts microphones and F
frequencies.
"""

from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io.raw import RawRecording, ReadingHints, Signals, Spectra
from sfd_keras.io.variables import Contents

#: The dataset of the time series, in Pa.
_TIME_SERIES = "MicrophoneData/microphoneDataPa"
#: The dataset of the cross-spectra's real parts.
_CSM_REAL = "CsmData/csmReal"
#: The dataset of their imaginary parts.
_CSM_IMAGINARY = "CsmData/csmImaginary"
#: The dataset of their frequencies, in Hz.
_FREQUENCIES = "CsmData/binCenterFrequenciesHz"
#: The dataset of the microphones' positions, in m.
_POSITIONS = "MetaData/ArrayAttributes/microphonePositionsM"


def is_benchmark(contents: Contents) -> bool:
    """Return whether a file has the array benchmark's layout.

    Args:
        contents: The variables that the file holds.
    """
    has_data = _TIME_SERIES in contents.variables or _CSM_REAL in contents.variables
    return _POSITIONS in contents.variables and has_data


def _attribute(contents: Contents, name: str) -> object:
    """Return the first attribute of that name on any group or dataset, or None."""
    attributes = list(contents.attributes.items())
    for variable in contents.variables.values():
        attributes.extend(variable.attributes.items())
    for key, value in attributes:
        if key.split("/")[-1] == name:
            return value
    return None


def _numeric_attribute(contents: Contents, name: str) -> float | None:
    """Return the value of an attribute, or None if it is missing or is not one number."""
    value = _attribute(contents, name)
    return float(np.real(value)) if isinstance(value, int | float | np.number) else None


def _cross_spectra(path: Path, contents: Contents) -> Spectra:
    """Return the (F, M, M) cross-spectra as the power in each bin, for exp(+jωt)."""
    real = contents.variables[_CSM_REAL].load()
    imaginary = contents.variables[_CSM_IMAGINARY].load()
    frequencies = contents.variables[_FREQUENCIES].load().ravel()

    # The benchmark specifies (M, M, F). MATLAB writes the same array with its axes reversed.
    if real.shape[0] == real.shape[1]:
        values = np.moveaxis(real + 1j * imaginary, 2, 0)
    else:
        values = (real + 1j * imaginary).mT
    if values.shape != (len(frequencies), values.shape[1], values.shape[1]):
        raise InputError(
            f"{path} has cross-spectra of shape {real.shape}; give (M, M, frequencies)"
        )

    # Bring the sign of the phase to sfd's convention, and turn power spectral densities into powers
    # per bin. A single frequency gives no bin width, so its density is left as it is.
    if _numeric_attribute(contents, "fftSign") == -1:
        values = values.conj()
    spectrum_type = str(_attribute(contents, "spectrumType")).strip().lower()
    if spectrum_type == "psd" and len(frequencies) > 1:
        bin_widths = np.gradient(frequencies)
        values = values * bin_widths[:, None, None]
    return Spectra(values, frequencies, is_csm=True)


def read_benchmark(path: Path, contents: Contents, _hints: ReadingHints) -> RawRecording:
    """Return a file's time series if it has any, or else its cross-spectra, with its geometry.

    Args:
        path: The file, for messages and notes.
        contents: Its variables, which have passed ``is_benchmark``.
        _hints: These are not needed. Every reader of a layout takes them.
    """
    points = contents.variables[_POSITIONS].load()
    content: Signals | Spectra
    if _TIME_SERIES in contents.variables:
        # The shorter axis is taken for the channels.
        data = contents.variables[_TIME_SERIES]
        channel_axis = int(np.argmin(data.shape))
        rate = _numeric_attribute(contents, "sampleRateHz")
        content = Signals.of_variable(data, channel_axis, rate)
        kind = "time data"
    else:
        content = _cross_spectra(path, contents)
        kind = "cross-spectra"
    notes = [f"took {kind} and geometry from {path.name}, in the array benchmark's layout"]
    speed = _numeric_attribute(contents, "speedOfSoundMPerS")
    return RawRecording(content, notes, points, geometry_unit="m", speed_of_sound=speed)
