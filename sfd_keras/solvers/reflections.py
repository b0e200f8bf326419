"""Finding early reflections in impulse responses, by matching pursuit over direction and delay.

The strongest peak of a delay-and-sum beamformer proposes an image source (as in Tervo and Politis,
IEEE/ACM TASLP 23, 2015). The image is refined by least squares in a short time window, its *gate*,
and subtracted. The direct sound must have been subtracted already. A *pulse* is the number of
samples that a loudspeaker's impulse takes.

Shapes: M microphones, N samples, F frequencies, T times of arrival, U directions, and C channels
that the beamformer uses.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.spherical_design import directions_for
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.arrivals import Arrival, pulse_samples
from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.refine import ROUGH_TOLERANCE, refine
from sfd_keras.solvers.solution import Solution, solution_at


@dataclass(frozen=True)
class ReflectionTuning:
    """Which reflections are listed."""

    #: The limit on how much longer a reflection's path is than the direct sound's, in m.
    max_detour_m: float = 14.0
    #: At most this many reflections are listed.
    max_reflections: int = 10
    #: At most this many of the beamformer's peaks are tried.
    max_tries: int = 20
    #: The search ends at a peak whose gate is this many dB below the direct sound.
    range_db: float = 22.0
    #: A reflection must explain what chance does of its gate's energy, and this share of the rest.
    min_explained: float = 0.35
    #: No reflection is listed within this angle of a direct sound, in radians.
    ringing_radians: float = 0.1
    #: The beamformer uses at most this many of the channels.
    channels: int = 20


TUNING = ReflectionTuning()

#: Reflections are sought only with at least this many microphones.
_MIN_MICROPHONES = 4
#: The beamformer tries this many times of arrival in a period of the highest frequency, but no more
#: than one for each sample.
_TIMES_PER_PERIOD = 3
#: The beamformer tries at most this many times of arrival, which may end before ``max_detour_m``.
_MAX_TIMES = 1500
#: The beamformer tries at most this many directions.
_MAX_DIRECTIONS = 500
#: Coincident sensors' gains are read at this wavenumber in rad/m, which leaves no phase.
_STATIC_WAVENUMBER = 1e-6
#: The order of the Butterworth filter that limits the responses to the band.
_FILTER_ORDER = 2
#: The filter is given this many samples beyond the last one that the beamformer reads.
_FILTER_MARGIN = 64

#: The earliest time of a peak, as a share of the way through the direct sound's gate.
_DIRECT_GATE_SHARE = 0.8
#: A peak that was tried rules out, for a pulse to either side, the directions within this cosine.
_SAME_DIRECTION_COSINE = 0.8
#: A reflection's gate opens this many pulses before its peak.
_GATE_LEAD_PULSES = 1.6
#: A reflection's gate is this many pulses long.
_GATE_PULSES = 4
#: By chance, a fitted source explains about this many channels' worth of a gate's energy.
_CHANCE_CHANNELS = 1.5


class _DelayAndSum(NamedTuple):
    """A beamformer that is steered to the image sources of many times and directions."""

    times: np.ndarray  #: (T,) the times of arrival at the array's centre, in samples.
    points: np.ndarray  #: (T, U, 3) the image sources, in m.
    channels: np.ndarray  #: (C,) the indices of the microphones that are summed.
    samples: np.ndarray  #: (T, U, C) the sample at which each image reaches each of them.
    gains: np.ndarray  #: (U, C) the factor on each of them, for each direction.

    def beams(self, residual: np.ndarray, length: int, passband: np.ndarray) -> np.ndarray:
        """Return the (T, U) beams through (M, N) responses.

        Args:
            residual: The responses, of which only the start is read.
            length: How many of their samples are filtered. Shorter responses are padded.
            passband: The second-order sections of the filter, which runs both ways in time.
        """
        from scipy.signal import sosfiltfilt

        padding = max(length - residual.shape[1], 0)
        early = np.pad(residual[self.channels, :length], ((0, 0), (0, padding)))
        early = sosfiltfilt(passband, early).astype(np.float32)
        delayed = (
            response.take(self.samples[..., index], mode="clip") * self.gains[:, index]
            for index, response in enumerate(early)
        )
        return np.asarray(sum(delayed))


def _beamformer(
    site: ArrayModel, rate: float, highest_hz: float, direct_time: float, direct_range: float
) -> _DelayAndSum:
    """Return the beamformer for the sound that follows a direct sound.

    Args:
        site: The array, and the way that sound reaches it.
        rate: The sample rate in Hz.
        highest_hz: The top of the band, which sets how finely times and directions are tried.
        direct_time: The sample at which the direct sound reaches the array's centre.
        direct_range: How far its source is from that centre, in m.
    """
    array = site.array
    samples_per_m = rate / site.speed_of_sound

    # An image that arrives later lies farther away, in any direction.
    step = max(rate / highest_hz / _TIMES_PER_PERIOD, 1)
    last_time = direct_time + TUNING.max_detour_m * samples_per_m
    times = np.arange(direct_time, last_time, step)[:_MAX_TIMES]
    ranges = direct_range + (times - direct_time) / samples_per_m
    radians = 2 * np.pi * highest_hz / site.speed_of_sound * array.aperture
    rays = directions_for(array, radians, _MAX_DIRECTIONS)
    points = array.centre + ranges[:, None, None] * rays

    # An image's sound reaches each channel earlier or later than it reaches the centre.
    channels = np.unique(np.linspace(0, len(array) - 1, TUNING.channels).round().astype(int))
    extra_paths = site.propagation.paths(points, site.microphones[channels]) - ranges[:, None, None]
    samples = np.rint(times[:, None, None] + extra_paths * samples_per_m).astype(np.int32)

    # Coincident sensors have no delays between them, so their directivities steer the beam.
    gains = np.ones((len(rays), len(channels)))
    if site.propagation.is_coincident:
        static_field = site.green(points[0], np.array([_STATIC_WAVENUMBER]))[0]
        gains = static_field[:, channels].real
    return _DelayAndSum(times, points, channels, samples, gains)


def _explains_its_gate(site: ArrayModel, arrival: Arrival, data: np.ndarray, k: np.ndarray) -> bool:
    """Return whether an arrival explains clearly more of its gate's (F, 1, M) data than chance."""
    chance = _CHANCE_CHANNELS / len(site.array)
    return arrival.explained(site, data, k) > chance + TUNING.min_explained * (1 - chance)


def find_reflections(
    site: ArrayModel,
    rate: float,
    residual: np.ndarray,
    direct: Arrival,
    frequencies: np.ndarray,
    direct_energy: float,
) -> list[tuple[Arrival, Solution]]:
    """Find the early reflections in impulse responses, and subtract them in place.

    Args:
        site: The array, with a region that contains the image sources.
        rate: The sample rate in Hz.
        residual: The (M, N) responses without their direct sound. Every arrival that explains its
            gate is subtracted from this array, also one that is not listed.
        direct: The direct sound's sources and gate.
        frequencies: The (F,) rising frequencies in Hz at which each gate is fitted.
        direct_energy: The energy of the direct sound's gate at those frequencies.

    Returns:
        Each reflection's image source and gate, with its fit in that gate, the earliest first.
        With fewer than four microphones the list is empty, and nothing is subtracted.
    """
    from scipy.signal import butter

    centre = site.array.centre
    pulse = pulse_samples(rate)
    k = site.wavenumbers(frequencies)
    band = (frequencies[0], frequencies[-1])
    direct_range = float(np.linalg.norm(direct.positions[0] - centre))
    beamformer = _beamformer(site, rate, frequencies[-1], direct.start + pulse, direct_range)
    length = int(beamformer.samples.max()) + _FILTER_MARGIN
    passband = butter(_FILTER_ORDER, band, "bandpass", fs=rate, output="sos")
    if len(site.array) < _MIN_MICROPHONES:
        return []

    # At first, every direction may be searched once the direct sound has passed.
    times = beamformer.times
    points = beamformer.points
    is_after_direct = times > direct.start + _DIRECT_GATE_SHARE * direct.size
    is_open = is_after_direct[:, None] & np.ones(points.shape[1], bool)

    reflections = []
    for _ in range(TUNING.max_tries):
        # Take the strongest peak that is not yet ruled out, and rule out its surroundings.
        strengths = np.abs(beamformer.beams(residual, length, passband)) * is_open
        time_index, ray_index = np.unravel_index(strengths.argmax(), is_open.shape)
        is_other_time = np.abs(times - times[time_index]) > pulse
        cosines = unit(points[0] - centre) @ unit(points[0, ray_index] - centre)
        is_open &= is_other_time[:, None] | (cosines < _SAME_DIRECTION_COSINE)

        # Cut the peak out with a gate. The first one that is too faint ends the search.
        gate_start = times[time_index] - _GATE_LEAD_PULSES * pulse
        proposal = Arrival(points[time_index, ray_index][None], gate_start, _GATE_PULSES * pulse)
        data = proposal.gate(site, rate).spectra(residual, frequencies)
        if energy(data, None) < 10 ** (-TUNING.range_db / 10) * direct_energy:
            break

        # The fit gives the direction, and the time of arrival has already given the range.
        problem = Problem.create(site, k, data[None])
        fit = refine(problem, proposal.positions[None], ROUGH_TOLERANCE)
        ray = site.to_front(fit.positions)[0] - centre
        position = centre + unit(ray) * np.linalg.norm(proposal.positions[0] - centre)
        arrival = Arrival(position, proposal.start, proposal.size)
        if not _explains_its_gate(site, arrival, data, k):
            continue
        arrival.subtract(site, rate, residual)

        # A later arrival from the direct sound's own direction is taken for the loudspeaker's
        # ringing.
        cosines_to_direct = unit(direct.positions - centre) @ unit(ray[0])
        if cosines_to_direct.max() < np.cos(TUNING.ringing_radians):
            reflections.append((arrival, solution_at(problem, position[None])))
        if len(reflections) == TUNING.max_reflections:
            break
    return sorted(reflections, key=_gate_start)


def _gate_start(reflection: tuple[Arrival, Solution]) -> float:
    """Return the sample at which a reflection's gate opens."""
    arrival, _ = reflection
    return arrival.start
