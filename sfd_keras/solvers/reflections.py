"""Early reflections in impulse responses, by matching pursuit over direction and delay.

The strongest peak of a delay-and-sum beamformer proposes an image source (as in Tervo and Politis,
IEEE/ACM TASLP 23, 2015). It is refined by least squares in a short gate, and subtracted.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.spherical_design import directions_for
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.arrivals import Arrival, pulse_samples
from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.refine import ROUGH, refine
from sfd_keras.solvers.solution import Solution, complete


@dataclass(frozen=True)
class ReflectionTuning:
    """Which reflections are listed."""

    early_m: float = 14.0  #: how much longer than the direct sound's their path may be
    most: int = 10
    tries: int = 20
    range_db: float = 22.0  #: below the direct sound
    explained: float = 0.35  #: of their gate's energy, beyond what chance gives
    ringing: float = 0.1  #: the angle from a direct sound, in radians, within which there is none
    channels: int = 20  #: in the beamformer


TUNING = ReflectionTuning()


def _beamformer(
    site: ArrayModel, rate: float, band: tuple[float, float], first: float, distance: float
) -> tuple[np.ndarray, ...]:
    """(T,) samples, (T, U, 3) points, and for (C,) channels their (T, U, C) samples and gains."""
    array, per_metre = site.array, rate / site.speed_of_sound
    step = max(rate / band[1] / 3, 1)
    times = np.arange(first, first + TUNING.early_m * per_metre, step)[:1500]
    rays = directions_for(array, 2 * np.pi * band[1] / site.speed_of_sound * array.aperture, 500)
    ranges = distance + (times - first) / per_metre
    points = array.centre + ranges[:, None, None] * rays
    rows = np.unique(np.linspace(0, len(array) - 1, TUNING.channels).round().astype(int))
    paths = site.propagation.paths(points, site.microphones[rows]) - ranges[:, None, None]
    gains = np.ones((len(rays), len(rows)))
    if site.propagation.is_coincident:
        gains = site.green(points[0], np.array([1e-6]))[0][:, rows].real
    return (
        times,
        points,
        rows,
        np.rint(times[:, None, None] + paths * per_metre).astype(np.int32),
        gains,
    )


def early_reflections(
    site: ArrayModel,
    rate: float,
    residual: np.ndarray,
    direct: Arrival,
    frequencies: np.ndarray,
    loudest: float,
) -> list[tuple[Arrival, Solution]]:
    """In (M, N) responses less their ``direct`` sound, whose energy at (F,) Hz was ``loudest``."""
    from scipy.signal import butter, sosfiltfilt

    centre, pulse, k = site.array.centre, pulse_samples(rate), site.wavenumbers(frequencies)
    band, distance = (
        (frequencies[0], frequencies[-1]),
        float(np.linalg.norm(direct.positions[0] - centre)),
    )
    times, points, rows, columns, gains = _beamformer(
        site, rate, band, direct.start + pulse, distance
    )
    open_ = (times > direct.start + 0.8 * direct.size)[:, None] & np.ones(len(gains), bool)
    length = int(columns.max()) + 64
    passband, found = butter(2, band, "bandpass", fs=rate, output="sos"), []
    for _ in range(TUNING.tries if len(site.array) > 3 else 0):
        early = np.pad(residual[rows, :length], ((0, 0), (0, max(length - residual.shape[1], 0))))
        early = sosfiltfilt(passband, early).astype("f")
        beams = sum(
            row.take(columns[..., n], mode="clip") * gains[:, n] for n, row in enumerate(early)
        )
        when, where = np.unravel_index((np.abs(beams) * open_).argmax(), open_.shape)
        open_ &= (np.abs(times - times[when]) > pulse)[:, None] | (
            unit(points[0] - centre) @ unit(points[0, where] - centre) < 0.8
        )
        arrival = Arrival(points[when, where][None], times[when] - 1.6 * pulse, 4 * pulse)
        data = arrival.gate(site, rate).spectra(residual, frequencies)
        if energy(data, None) < 10 ** (-TUNING.range_db / 10) * loudest:
            break
        problem = Problem.create(site, k, data[None])
        ray = site.to_front(refine(problem, arrival.positions[None], ROUGH).positions)[0] - centre
        position = centre + unit(ray) * np.linalg.norm(arrival.positions[0] - centre)
        arrival = Arrival(position, arrival.start, arrival.size)
        chance = 1.5 / len(site.array)
        if arrival.explained(site, data, k) > chance + TUNING.explained * (1 - chance):
            arrival.take(site, rate, residual)
            # What follows from the direct sound's own direction is the loudspeaker's ringing.
            if (unit(direct.positions - centre) @ unit(ray[0])).max() < np.cos(TUNING.ringing):
                found.append((arrival, complete(problem, position[None])))
            if len(found) == TUNING.most:
                break
    return sorted(found, key=lambda each: each[0].start)
