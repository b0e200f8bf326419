"""Finding the data, geometry and frequency among a file's variables, by shape and usual names."""

import math
from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io import variables
from sfd_keras.io.raw import Hints, Raw, Signals, Spectra
from sfd_keras.io.tables import geometry
from sfd_keras.io.variables import Contents, Variable

_CSM = ("csm", "csd", "cpsd", "cov", "covariance", "crossspectra", "crossspectralmatrix")
_DATA = (
    *("pressure", "pressures", "p", "data", "snapshots", "spectra", "spectrum"),
    *("timedata", "signals", "signal", "samples", "audio", "recording", *_CSM),
)
_FREQUENCY = ("frequency", "frequencies", "frequencyhz", "freq", "freqs", "f", "f0", "fc")
_RATE = ("samplerate", "samplingrate", "samplefreq", "samplingfrequency", "fs", "sr", "rate")
_SPEED = ("speedofsound", "soundspeed", "c", "c0")


def _numbers(contents: Contents, keys: tuple[str, ...], most_axes: int = 0) -> Variable | None:
    """The real scalar or vector with the first of ``keys`` as its name."""
    found = [
        variable
        for variable in contents.variables.values()
        if variable.key in keys and not variable.is_complex and len(variable.shape) <= most_axes
        if 0 not in variable.shape
    ]
    return min(found, key=lambda variable: keys.index(variable.key), default=None)


def _is_square(variable: Variable) -> bool:
    return variable.is_complex and len(set(variable.shape)) < len(variable.shape)


def _data_variable(path: Path, contents: Contents, among: list[Variable], count: int) -> Variable:
    among = [variable for variable in among if count in variable.shape] or among
    if not among:
        held = variables.listing(list(contents.variables.values()))
        raise InputError(
            f"{path} holds no recording, only {held}; save complex pressures or real time data, "
            "or name them with --variable"
        )
    usual = [variable for variable in among if variable.key in _DATA]
    matrices = [variable for variable in usual if _is_square(variable)]
    if len(usual) == 2 and len(matrices) == 1 and len({v.key for v in usual} - set(_CSM)) == 1:
        return matrices[0]  # snapshots beside their own cross-spectral matrix
    return variables.pick(path, among, _DATA, "the data", "--variable")


def _channel_axis(data: Variable, shape: tuple[int, ...], count: int) -> int:
    if shape.count(count) > 1 or len(set(shape)) < len(shape):
        raise InputError(
            f"{data} in {data.path} is not Hermitian, so it is no cross-spectral matrix, and "
            "either of its axes could be the channels; mend it, or drop a sample or snapshot"
        )
    return shape.index(count) if count in shape else int(np.argmin(shape))


def _spectra(data: Variable, frequencies: np.ndarray | None, count: int) -> Spectra:
    values = data.load().squeeze()
    bins = 1 if frequencies is None else len(frequencies)
    if bins == 1 and values.ndim < 3:
        values = values[None]
    elif bins in values.shape:
        axes = [axis for axis in range(values.ndim) if values.shape[axis] == bins]
        if len(axes) > 1 and bins == count:
            raise InputError(
                f"{data} in {data.path} has as many frequencies as channels, so its axes cannot be "
                "told apart; drop a frequency"
            )
        values = np.moveaxis(values, axes[0], 0)
    else:
        raise InputError(
            f"{data} in {data.path} has no axis for its {bins} frequencies; "
            "save one frequency for each bin, as 'frequency'"
        )
    if values.ndim < 3:
        return Spectra(values.reshape(bins, 1, -1), frequencies)
    if values.shape[1] == values.shape[2]:
        known = np.where(np.abs(values) < 1e150, values, 0)
        if data.key in _CSM or np.abs(known - known.conj().mT).max() <= 1e-4 * np.abs(known).max():
            # MATLAB's HDF5 files hold every array transposed.
            return Spectra(
                values.mT if "MATLAB_class" in data.attributes else values, frequencies, True
            )
    return Spectra(
        values if _channel_axis(data, values.shape[1:], count) else values.mT, frequencies
    )


def _speed(contents: Contents, frequencies: np.ndarray | None) -> float | None:
    """From a variable of its own, or from a wavenumber ``k``; only if a fluid could have it."""
    speed = 0.0
    if stated := _numbers(contents, _SPEED):
        speed = stated.load().item()
    elif (k := _numbers(contents, ("k",))) and frequencies is not None and len(frequencies) == 1:
        wavenumber = k.load().item()
        speed = math.tau * frequencies.item() / wavenumber if wavenumber % 1 > 0 else 0.0
    return speed if 100 < speed < 2000 else None


def _rate(contents: Contents, data: Variable) -> float | None:
    for name, value in (*data.attributes.items(), *contents.attributes.items()):
        if name.lower().replace("_", "") in _RATE and isinstance(value, int | float | np.number):
            return float(np.real(value))
    stated = _numbers(contents, _RATE)
    return stated.load().item() if stated else None


def read_container(path: Path, contents: Contents, hints: Hints) -> Raw:
    """Real data are time signals. Complex ones are pressures, snapshots or cross-spectra."""
    if hints.variable is not None:
        among = [variables.named(path, contents, hints.variable, "--variable")]
    else:
        among = [v for v in contents.variables.values() if v.is_complex or len(v.shape) == 2]
    among = [v for v in among if 1 <= len(v.shape) <= 3 and 0 not in v.shape]
    shaped = geometry.candidates(contents)
    count, points, took = hints.microphones or 0, None, []
    if not count:
        matching = [g for g in shaped if any(max(g.shape) in v.shape for v in among if v is not g)]
        usual = [g for g in shaped if g.key in geometry.USUAL_NAMES and len(among) > 1]
        if matching or usual or hints.mic_variable:
            chosen = geometry.choose(path, contents, hints.mic_variable, matching or usual)
            points, count = chosen.load().squeeze(), max(chosen.shape, default=0)
            took.append(f"geometry {chosen}")
    if hints.variable is None:
        among = [v for v in among if v not in shaped or v.key in _DATA]
    data = _data_variable(path, contents, among, count)
    stated = _numbers(contents, _FREQUENCY, most_axes=1)
    frequencies = stated.load().ravel() if stated else None
    content: Signals | Spectra
    if not data.is_complex and len(data.shape) == 2 and data.key not in _CSM:
        content = Signals.of(data, _channel_axis(data, data.shape, count), _rate(contents, data))
        took.insert(0, f"time data {data}")
    else:
        content = _spectra(data, frequencies, count)
        kind = "snapshots" if content.values.shape[1] > 1 else "pressures"
        took.insert(0, f"{'cross-spectra' if content.is_csm else kind} {data}")
        took += [f"frequency '{stated.name}'"] if stated else []
    notes = [f"took {', '.join(took)} from {path.name}"]
    is_ours = "format_version" in contents.variables
    return Raw(
        content, notes, points, speed_of_sound=_speed(contents, frequencies), states_unit=is_ours
    )
