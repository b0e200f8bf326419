"""The array benchmark's HDF5 layout: cross-spectra or time series, with the geometry inside."""

from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io.raw import Hints, Raw, Signals, Spectra
from sfd_keras.io.variables import Contents

_TIME = "MicrophoneData/microphoneDataPa"
_CSM = ("CsmData/csmReal", "CsmData/csmImaginary", "CsmData/binCenterFrequenciesHz")
_POSITIONS = "MetaData/ArrayAttributes/microphonePositionsM"


def is_benchmark(contents: Contents) -> bool:
    """Whether the file has this layout."""
    return _POSITIONS in contents.variables and bool({_TIME, _CSM[0]} & set(contents.variables))


def _attribute(contents: Contents, name: str) -> object:
    """It may hang on a group or on a dataset."""
    owned = (item for v in contents.variables.values() for item in v.attributes.items())
    pairs = (*contents.attributes.items(), *owned)
    return next((value for key, value in pairs if key.split("/")[-1] == name), None)


def _number(contents: Contents, name: str) -> float | None:
    value = _attribute(contents, name)
    return float(np.real(value)) if isinstance(value, int | float | np.number) else None


def _cross_spectra(path: Path, contents: Contents) -> Spectra:
    real, imaginary, frequencies = (contents.variables[name].load() for name in _CSM)
    frequencies = frequencies.ravel()
    if real.shape[0] == real.shape[1]:  # (M, M, F), as specified
        values = np.moveaxis(real + 1j * imaginary, 2, 0)
    else:  # (F, M, M), as MATLAB writes the same array
        values = (real + 1j * imaginary).mT
    if values.shape != (len(frequencies), values.shape[1], values.shape[1]):
        raise InputError(
            f"{path} has cross-spectra of shape {real.shape}; give (M, M, frequencies)"
        )
    if _number(contents, "fftSign") == -1:
        values = values.conj()
    if str(_attribute(contents, "spectrumType")).strip().lower() == "psd" and len(frequencies) > 1:
        values = values * np.gradient(frequencies)[:, None, None]
    return Spectra(values, frequencies, is_csm=True)


def read_benchmark(path: Path, contents: Contents, _hints: Hints) -> Raw:
    """Densities (``spectrumType`` psd) are turned into the power in each bin."""
    points = contents.variables[_POSITIONS].load()
    content: Signals | Spectra
    if _TIME in contents.variables:
        data = contents.variables[_TIME]
        axis = int(np.argmin(data.shape))
        content, what = Signals.of(data, axis, _number(contents, "sampleRateHz")), "time data"
    else:
        content, what = _cross_spectra(path, contents), "cross-spectra"
    notes = [f"took {what} and geometry from {path.name}, in the array benchmark's layout"]
    return Raw(content, notes, points, "m", _number(contents, "speedOfSoundMPerS"))
