"""One scene, written in every format with that format's own library."""

import h5py
import numpy as np
import soundfile
from scipy.io import savemat

from support import SPHERE, gaussian, pressure, tone

MICS = SPHERE[::4]
RATE = 4000
SIGNALS = tone(rate=RATE, seconds=0.1, microphones=MICS)
PHASORS = pressure(microphones=MICS)
CSM = np.outer(PHASORS, PHASORS.conj()) / 2
SNAPSHOTS = np.exp(1j * np.angle(gaussian((5, 1)))) * PHASORS
SETUP = {"microphones": MICS, "frequency": 500.0}


def audio(container, subtype):
    return lambda path: soundfile.write(path, SIGNALS, RATE, subtype, format=container)


def acoular(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("time_data", data=SIGNALS, dtype="f4").attrs["sample_freq"] = RATE


def benchmark(sign):
    def write(path):
        with h5py.File(path, "w") as file:
            file["MetaData/ArrayAttributes/microphonePositionsM"] = MICS
            file.create_group("MeasurementData").attrs["speedOfSoundMPerS\t"] = 343.0
            if sign is None:
                file["MicrophoneData/microphoneDataPa"] = SIGNALS
                file["MicrophoneData/microphoneDataPa"].attrs["sampleRateHz"] = RATE
                return
            stack = np.stack([np.eye(len(MICS)) * 1e-9, CSM], axis=-1)
            file["CsmData/csmReal"], file["CsmData/csmImaginary"] = stack.real, sign * stack.imag
            file["CsmData/binCenterFrequenciesHz"] = [[250.0, 500.0]]
            file["CsmData"].attrs["fftSign"] = sign

    return write


def mat73(**arrays):
    def write(path):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in {**arrays, "mics": MICS, "f": 500.0}.items():
                value = np.ascontiguousarray(np.atleast_2d(value).T)
                if np.iscomplexobj(value):
                    value = value.view([("real", float), ("imag", float)])
                file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")

    return write


def sofa(impulse):
    """The listener looks along +y, so a receiver at (x, y) in the room is at (y, -x) for it."""

    def write(path):
        x, y, z = (MICS - [0.5, 0, 0]).T
        with h5py.File(path, "w") as file:

            def place(name, values, kind):
                file.create_dataset(name, data=values).attrs["Type"] = np.bytes_(kind)

            file.attrs["Conventions"] = np.bytes_("SOFA")
            place("ListenerPosition", [[0.5, 0, 0]], "cartesian")
            place("ListenerView", [[0, 1.0, 0]], "cartesian")
            if impulse:
                place("ReceiverPosition", np.column_stack([y, -x, z])[..., None], "cartesian")
                # Each response is one scaled impulse; its phase at 500 Hz lies in its delay.
                file["Data.IR"] = np.abs(PHASORS)[None, :, None] * np.eye(8)[0]
                file["Data.Delay"] = [-np.angle(PHASORS) % (2 * np.pi) / (2 * np.pi) * RATE / 500]
                file["Data.SamplingRate"] = [float(RATE)]
            else:
                angles = np.degrees([np.arctan2(-x, y), np.arctan2(z, np.hypot(x, y))])
                place(
                    "ReceiverPosition",
                    np.column_stack([*angles, np.sqrt(x * x + y * y + z * z)]),
                    "spherical",
                )
                values = np.stack([PHASORS * 0 + 1, PHASORS], axis=-1)[None]
                file["Data.Real"], file["Data.Imag"], file["N"] = (
                    values.real,
                    values.imag,
                    [100.0, 500.0],
                )

    return write


def table(header, *columns):
    return lambda path: np.savetxt(
        path, np.column_stack(columns), "%.12f", ",", header=header, comments=""
    )


#: File name: its writer, and whether the file holds the geometry.
RECORDINGS = {
    "16.wav": (audio("WAV", "PCM_16"), False),
    "24.wav": (audio("WAV", "PCM_24"), False),
    "float.wav": (audio("WAV", "FLOAT"), False),
    "extensible.wav": (audio("WAVEX", "PCM_24"), False),
    "long.rf64": (audio("RF64", "PCM_24"), False),
    "acoular.h5": (acoular, False),
    "series.h5": (benchmark(None), True),
    "plus.h5": (benchmark(1), True),
    "minus.h5": (benchmark(-1), True),
    "pressure.npz": (lambda path: np.savez(path, pressure=PHASORS, **SETUP), True),
    "snapshots.npz": (lambda path: np.savez_compressed(path, odd=SNAPSHOTS.T, **SETUP), True),
    "time.npz": (lambda path: np.savez(path, sig=SIGNALS.T, fs=RATE, xyz=MICS.T), True),
    "bins.npz": (
        lambda path: np.savez(path, csm=np.stack([CSM, CSM.T], -1), mics=MICS, f=[500, 9]),
        True,
    ),
    "pressure.npy": (lambda path: np.save(path, PHASORS), False),
    "csm.mat": (lambda path: savemat(path, {"R": CSM, **SETUP}), True),
    "struct.mat": (
        lambda path: savemat(
            path, {"run": {"p": PHASORS, "who": "x", **SETUP}}, do_compression=True
        ),
        True,
    ),
    "csm73.mat": (mat73(R=CSM), True),
    "snapshots73.mat": (mat73(p=SNAPSHOTS), True),
    "impulse.sofa": (sofa(True), True),
    "transfer.sofa": (sofa(False), True),
    "parts.csv": (table("x,y,z,real,imag", MICS, PHASORS.real, PHASORS.imag), True),
    "polar.csv": (
        table("Phase (deg),Magnitude", np.angle(PHASORS, deg=True), np.abs(PHASORS)),
        False,
    ),
    "cells.csv": (lambda path: np.savetxt(path, PHASORS), False),
}
