"""A head's impulse responses, from a SOFA file."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.common.errors import InputError, positive
from sfd_keras.io.opening import format_of, parsing
from sfd_keras.io.sofa import axes_of, cartesian, is_sofa, pose
from sfd_keras.io.variables import list_contents

_LEAST_DIRECTIONS, _LONGEST_SECONDS = 8, 0.5
#: A head hardly changes the level in this band, in Hz, and so it sets the file's scale.
_LEVEL_BAND = np.linspace(200, 800, 7)


@dataclass(frozen=True, eq=False)
class Head:
    """It looks along +x, and its left is +y."""

    rays: np.ndarray  #: (D, 3) to where the source stood, in m
    responses: np.ndarray  #: (D, 2, N), the left ear first
    delays: np.ndarray  #: (D, 2) to add to them, in samples
    rate: float  #: in Hz

    @property
    def seconds(self) -> float:
        """How long a response lasts at most."""
        return float(self.responses.shape[2] + np.abs(self.delays).max()) / self.rate

    def nearest(self, ray: np.ndarray) -> tuple[int, float]:
        """The measurement for a source at a (3,) vector in m, and how far off it is, in degrees.

        It is the nearest in direction among those at the nearest radius.
        """
        radii, cosines = np.linalg.norm(self.rays, axis=1), unit(self.rays) @ unit(ray)
        misses = np.abs(np.log(np.maximum(radii, 1e-9) / max(float(np.linalg.norm(ray)), 1e-9)))
        angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
        index = int(
            (angles + 100 * (misses > misses[angles < angles.min() + 10].min() + 0.03)).argmin()
        )
        return index, float(angles[index])

    def transfer(self, index: int, step: float, count: int) -> np.ndarray:
        """(2, count) for a measured direction, at every ``step`` Hz from 0."""
        from scipy.signal import czt

        turns = step * np.arange(count) / self.rate
        values = czt(self.responses[index], count, np.exp(-2j * np.pi * step / self.rate))
        return values * np.exp(-2j * np.pi * self.delays[index, :, None] * turns) * (turns <= 0.5)


def _normalised(rays: np.ndarray, responses: np.ndarray, delays: np.ndarray, rate: float) -> Head:
    """At the free field's level and time. The ears are told by sound, as files mislabel them."""
    power = energy(responses)
    if unit(rays)[:, 1] @ ((power[:, 0] - power[:, 1]) / (power.sum(axis=1) + 1e-300)) < 0:
        responses, delays = responses[:, ::-1], delays[:, ::-1]
    tones = np.exp(-2j * np.pi * np.outer(np.arange(responses.shape[2]), _LEVEL_BAND / rate))
    level = np.sqrt(np.mean(np.abs(responses @ tones) ** 2))
    sizes = np.abs(responses)
    onsets = (sizes >= 0.5 * sizes.max(axis=2, keepdims=True)).argmax(axis=2) + delays
    return Head(rays, responses / level, delays - np.median(onsets), rate)


def read_head(path: Path) -> Head:
    """From a file of the convention SimpleFreeFieldHRIR, or another that holds the same."""

    def refused(reason: str) -> InputError:
        return InputError(f"{path} is no HRTF: {reason}; give a SimpleFreeFieldHRIR SOFA file")

    if format_of(path) != "hdf5":
        raise refused("it is not SOFA")
    with contextlib.ExitStack() as stack, parsing(path):
        contents = list_contents(path, "hdf5", stack)
        found = contents.variables
        if not is_sofa(contents) or not {"Data.IR", "SourcePosition"} <= found.keys():
            raise refused("it holds no impulse responses with their directions")
        shape = found["Data.IR"].stored_shape
        if len(shape) != 3 or shape[1] != 2:
            raise refused(f"its responses have shape {shape}, not (directions, 2 ears, samples)")
        rate = positive(found["Data.SamplingRate"].load().flat[0], "Data.SamplingRate", "Hz")
        places = found["SourcePosition"]
        # Either the source was moved or the head was turned, so any of them may have a row each.
        sources = cartesian(places.load().reshape(-1, 3), places)
        poses = [each for name, each in found.items() if name.startswith("Listener")]
        turns = range(shape[0] if any(math.prod(each.stored_shape) > 3 for each in poses) else 1)
        heads = np.array([pose(found, "ListenerPosition", take) for take in turns])
        axes = np.array([axes_of(found, "Listener", take)[0] for take in turns])
        rays = (axes @ (sources - heads)[..., None])[..., 0]
        directions = unit(rays)
        if (
            len(directions) != shape[0]
            or len(np.unique(directions.round(3), axis=0)) < _LEAST_DIRECTIONS
        ):
            raise refused("its source stands in too few directions")
        if shape[2] > _LONGEST_SECONDS * rate:
            raise refused("its responses are as long as a room's")
        responses, delays = found["Data.IR"].load(), np.zeros(shape[:2])
        delays += found["Data.Delay"].load() if "Data.Delay" in found else 0
        if not (
            np.isfinite(responses.sum() + directions.sum())
            and responses.any()
            and np.ptp(delays) < rate
        ):
            raise refused("its values are all zero, or not finite")
    return _normalised(rays, responses, delays, rate)
