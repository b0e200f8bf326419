"""This module reads a head's impulse responses (its HRTF) from a SOFA file.

In shapes, D counts the measurements, each of which has the source in one direction. A "ray" is the
vector from the head to a source, in the head's frame: +x is ahead, +y is left and +z is up. Its
length is the measurement's "radius". The thresholds are chosen, and come from no standard.
"""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.common.errors import InputError, checked_positive
from sfd_keras.io.opening import format_of, parsing
from sfd_keras.io.sofa import axes_of, cartesian, is_sofa, pose
from sfd_keras.io.variables import Variable, list_contents

#: The least number of distinct directions with which a file is accepted as an HRTF.
_MIN_DIRECTIONS = 8
#: Directions are distinct if their unit vectors differ when rounded to this many decimals.
_DIRECTION_DECIMALS = 3
#: The limit on a response's length in seconds. A longer one is taken for a room's, and refused.
_MAX_RESPONSE_S = 0.5
#: A head hardly changes the level at these frequencies, in Hz, and so they set the file's scale.
_LEVEL_FREQUENCIES = np.linspace(200, 800, 7)
#: The threshold for a response's onset, as a share of its peak.
_ONSET_SHARE = 0.5
#: The radius nearest to a wanted distance is sought among the measurements whose error in direction
#: exceeds the smallest by less than this many degrees.
_RADIUS_SEARCH_DEG = 10
#: The tolerance by which a radius's error, as |ln(radius / distance)|, may exceed the best one's.
_LOG_RADIUS_TOLERANCE = 0.03
#: The penalty in degrees that is added to the direction's error of a measurement beyond that.
_WRONG_RADIUS_PENALTY_DEG = 100


@dataclass(frozen=True, eq=False)
class Head:
    """These are the impulse responses of a head's two ears, for sources in D directions."""

    rays: np.ndarray  #: (D, 3) vectors to where the source stood, in m.
    responses: np.ndarray  #: (D, 2, samples), with the left ear first.
    delays: np.ndarray  #: (D, 2) delays to add to the responses, in samples.
    rate: float  #: The sample rate in Hz.

    @property
    def seconds(self) -> float:
        """Return how long a response lasts at most, with its delay, in seconds."""
        return float(self.responses.shape[2] + np.abs(self.delays).max()) / self.rate

    def nearest(self, ray: np.ndarray) -> tuple[int, float]:
        """Return the measurement nearest in direction, preferring those at the nearest radius.

        Args:
            ray: The (3,) vector from the head to a source, in m.

        Returns:
            The index of that measurement, and its angle from the ray in degrees.
        """
        cosines = unit(self.rays) @ unit(ray)
        angles = np.degrees(np.arccos(cosines.clip(-1, 1)))

        # The floor of 1e-9 m keeps the logarithm finite for a ray of no length.
        radii = np.maximum(np.linalg.norm(self.rays, axis=1), 1e-9)
        distance = max(float(np.linalg.norm(ray)), 1e-9)
        radius_errors = np.abs(np.log(radii / distance))

        # Only a radius that was measured in about the right direction can be the best.
        is_nearby = angles < angles.min() + _RADIUS_SEARCH_DEG
        best_radius_error = radius_errors[is_nearby].min()
        has_wrong_radius = radius_errors > best_radius_error + _LOG_RADIUS_TOLERANCE
        costs = angles + _WRONG_RADIUS_PENALTY_DEG * has_wrong_radius
        index = int(costs.argmin())
        return index, float(angles[index])

    def transfer(self, index: int, step: float, count: int) -> np.ndarray:
        """Return the two ears' (2, count) transfer functions. They are 0 above half the ``rate``.

        Args:
            index: The measurement, as ``nearest`` gives it.
            step: The spacing of the frequencies in Hz. The first frequency is 0.
            count: The number of frequencies.
        """
        from scipy.signal import czt

        # The chirp z-transform gives the spectrum at any spacing, so nothing is resampled.
        cycles_per_sample = step * np.arange(count) / self.rate
        step_phasor = np.exp(-2j * np.pi * step / self.rate)
        spectra = czt(self.responses[index], count, step_phasor)
        delay_factors = np.exp(-2j * np.pi * self.delays[index, :, None] * cycles_per_sample)
        is_in_band = cycles_per_sample <= 0.5
        return spectra * delay_factors * is_in_band


def _normalised(rays: np.ndarray, responses: np.ndarray, delays: np.ndarray, rate: float) -> Head:
    """Return the head with the left ear first, a low-frequency gain of 1 and median onset at 0."""
    # Some files swap the ears. The left ear is taken to be the one that is louder for sources on
    # the left. The 1e-300 avoids 0 / 0 in a silent measurement.
    energies = energy(responses)
    first_ear_excess = (energies[:, 0] - energies[:, 1]) / (energies.sum(axis=1) + 1e-300)
    leftness = unit(rays)[:, 1]
    if leftness @ first_ear_excess < 0:
        responses = responses[:, ::-1]
        delays = delays[:, ::-1]

    # The RMS gain at low frequencies is brought to 1.
    cycles = np.outer(np.arange(responses.shape[2]), _LEVEL_FREQUENCIES / rate)
    tones = np.exp(-2j * np.pi * cycles)
    low_gain = np.sqrt(np.mean(np.abs(responses @ tones) ** 2))

    # The median onset is brought to the time 0.
    magnitudes = np.abs(responses)
    is_loud = magnitudes >= _ONSET_SHARE * magnitudes.max(axis=2, keepdims=True)
    onsets = is_loud.argmax(axis=2) + delays
    return Head(rays, responses / low_gain, delays - np.median(onsets), rate)


def _rays(variables: dict[str, Variable], measurements: int) -> np.ndarray:
    """Return the (D, 3) rays in m, or just one if neither the source nor the head ever moves."""
    stored_sources = variables["SourcePosition"]
    sources = cartesian(stored_sources.load().reshape(-1, 3), stored_sources)

    # Either the source was moved or the head was turned, so the head may have a pose for each.
    head_moves = any(
        math.prod(variable.stored_shape) > 3
        for name, variable in variables.items()
        if name.startswith("Listener")
    )
    poses = range(measurements if head_moves else 1)
    head_positions = np.array([pose(variables, "ListenerPosition", index) for index in poses])
    head_axes = []
    for index in poses:
        axes, _ = axes_of(variables, "Listener", index)
        head_axes.append(axes)

    # Express each source's offset in the head's own axes.
    offsets = sources - head_positions
    return (np.array(head_axes) @ offsets[..., None])[..., 0]


def _count_directions(directions: np.ndarray) -> int:
    """Return how many of (D, 3) unit vectors are distinct."""
    return len(np.unique(directions.round(_DIRECTION_DECIMALS), axis=0))


def read_head(path: Path) -> Head:
    """Return the head in a file, with unit gain at low frequencies, and its median onset at 0.

    Args:
        path: A SOFA file of the convention SimpleFreeFieldHRIR, or of another that holds the same.
    """

    def refusal(reason: str) -> InputError:
        return InputError(f"{path} is no HRTF: {reason}; give a SimpleFreeFieldHRIR SOFA file")

    if format_of(path) != "hdf5":
        raise refusal("it is not SOFA")
    with contextlib.ExitStack() as stack, parsing(path):
        # The file must hold impulse responses for two ears.
        contents = list_contents(path, "hdf5", stack)
        variables = contents.variables
        if not is_sofa(contents) or not {"Data.IR", "SourcePosition"} <= variables.keys():
            raise refusal("it holds no impulse responses with their directions")
        shape = variables["Data.IR"].stored_shape
        if len(shape) != 3 or shape[1] != 2:
            raise refusal(f"its responses have shape {shape}, not (directions, 2 ears, samples)")
        measurements, ears, samples = shape
        rate = checked_positive(
            variables["Data.SamplingRate"].load().flat[0], "Data.SamplingRate", "Hz"
        )

        # A head's responses are distinguished from a room's by their many directions and their
        # shortness.
        rays = _rays(variables, measurements)
        directions = unit(rays)
        if len(directions) != measurements or _count_directions(directions) < _MIN_DIRECTIONS:
            raise refusal("its source stands in too few directions")
        if samples > _MAX_RESPONSE_S * rate:
            raise refusal("its responses are as long as a room's")

        # Delays that differ by a second or more are refused with the other unusable values.
        responses = variables["Data.IR"].load()
        delays = np.zeros((measurements, ears))
        if "Data.Delay" in variables:
            delays += variables["Data.Delay"].load()
        is_finite = np.isfinite(responses.sum() + directions.sum())
        if not (is_finite and responses.any() and np.ptp(delays) < rate):
            raise refusal("its values are all zero, or not finite")
    return _normalised(rays, responses, delays, rate)
