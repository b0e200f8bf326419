"""Measuring the direct sound of one source at each microphone, for ``sfd calibrate``.

A *take* is a recording of one source. The take gives the length of the direct sound's path to each
microphone, and its level there. The *drawing* is the geometry that the user gave, from which the
real array differs. A channel's *lag* is its measured path minus the drawing's, in m. The *beam* is
the delay-and-sum beam on the source.

The thresholds are heuristic choices, not derived values.

In shapes, M counts the take's usable microphones, F frequency bins and K the columns of a bin's
data.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.io.raw import Responses
from sfd_keras.pipeline.decompose import decompose_request
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result

#: A take is refused if a second source is within this many dB of the loudest at the microphones.
_SECOND_SOURCE_DB = 10.0
#: The tolerance on a real path against the drawing's, as a share of the array's width. Two
#: positions whose paths differ by less are treated as the same.
_PATH_TOLERANCE = 0.03
#: The smallest range over which a broadband sound's lags are sought, in m.
_MIN_LAG_RANGE_M = 0.05
#: Impulse responses are cut to this many seconds, plus the time that sound takes to cross the
#: array.
_RESPONSE_S = 0.03
#: How early the cut begins before the earliest peak, as a share of ``_RESPONSE_S``.
_RESPONSE_LEAD = 0.1
#: The upper limit of the responses' spectra, as a share of the sample rate.
_RESPONSE_BANDWIDTH = 0.4
#: The limit on the number of bins in the responses' spectra.
_MAX_RESPONSE_BINS = 600
#: The regulariser that lowers a faint bin's weight, as a share of the strongest bin's power.
_FAINT_BIN_SHARE = 1e-3
#: A bin belongs to the sound's band if it has more than this share of the largest weight.
_IN_BAND_WEIGHT = 0.1
#: A band is narrow if its lowest wavenumber is above this share of its typical one.
_NARROW_BAND_RATIO = 0.6
#: The lags that are tried lie at most this many radians apart, at the highest frequency.
_LAG_STEP_RAD = 0.2
#: The fewest lags that are tried on each side of zero.
_MIN_LAGS_PER_SIDE = 8
#: The number of Newton steps that refine each lag.
_NEWTON_STEPS = 3
#: The limit on a Newton step, in radians at the typical frequency.
_MAX_NEWTON_STEP_RAD = 0.5


class CalibrationTake(NamedTuple):
    """The direct sound of one source, as measured at M of the microphones."""

    microphones: np.ndarray  #: (M, 3) their positions in the drawing, in m.
    place: np.ndarray  #: (3,) the source's position in m.
    paths: np.ndarray  #: (M,) the length of the path to each in m, up to a constant.
    levels: np.ndarray  #: (M,) the natural logarithm of the amplitude at each, up to a constant.
    wavenumber: float  #: The sound's typical wavenumber in rad/m.


class _TakeSpectra(NamedTuple):
    """The spectra from which a take's direct sound is measured."""

    frequencies: np.ndarray  #: (F,) in Hz.
    data: np.ndarray  #: (F, K, M) complex pressures in Pa.
    #: The length in seconds of the frames that made them. It is infinite if no correction for the
    #: frames' length is to be made.
    frame_s: float


def _is_steady_tone(request: Request) -> bool:
    """Return whether a take's sound is a stationary tone."""
    return request.choice.leads_with_tone and not request.choice.nonstationary


def _lone_source(request: Request, name: str) -> Result:
    """Return a take's result with only its loudest source's position, or refuse the take.

    A take is refused if it has no source, or a second loud one at another place. ``name`` names it
    in the message.
    """
    is_whole_sound = request.has_recording and not (request.responses or request.choice.is_one_part)
    method = BROADBAND if is_whole_sound and not _is_steady_tone(request) else "gridless"
    result = decompose_request(replace(request, method=method), models=None, server=None, timeout=0)
    direct = np.flatnonzero([not parent for parent in result.reflection_of or []])
    if not direct.size:
        raise InputError(f"no source was found in {name}; record it again, louder, or leave it out")

    # Compare the direct sources by their levels at the median microphone.
    site = result._site
    positions = result.positions[direct]
    spreading_db = 10 * np.log10(np.median(site.paths(positions) ** 2, axis=1))
    received_db = result.levels_db[direct] - spreading_db
    loudest = positions[[int(received_db.argmax())]]

    # Another source spoils the take if it is both loud and at another place.
    gaps = np.linalg.norm(site.delay_pattern(positions) - site.delay_pattern(loudest), axis=1)
    is_loud = received_db > received_db.max() - _SECOND_SOURCE_DB
    is_elsewhere = gaps > _PATH_TOLERANCE * site.array.aperture
    if (is_loud & is_elsewhere).any():
        raise InputError(
            f"{name} holds more than one source; record it again with only one, or leave it out"
        )
    return replace(result, positions=loudest)


def _spectra_of_responses(responses: Responses, crossing_s: float) -> _TakeSpectra:
    """Return the spectra of the early part of impulse responses.

    ``crossing_s`` is the time in seconds that sound takes to cross the array.
    """
    rate = responses.rate
    earliest_peak = np.abs(responses.values).argmax(axis=1).min()
    start = max(int(earliest_peak - _RESPONSE_LEAD * _RESPONSE_S * rate), 0)
    length = round((_RESPONSE_S + crossing_s) * rate)

    bins = slice(1, min(round(_RESPONSE_BANDWIDTH * length), _MAX_RESPONSE_BINS))
    spectra = np.fft.rfft(responses.values[:, start : start + length], length)[:, bins]
    frequencies = np.fft.rfftfreq(length, 1 / rate)[bins]
    return _TakeSpectra(frequencies, spectra.T[:, None], np.inf)


def _spectra(request: Request) -> _TakeSpectra:
    """Return a take's spectra, over all the band that its sound fills."""
    if request.responses:
        crossing_s = request.array.aperture / request.speed_of_sound
        return _spectra_of_responses(request.responses, crossing_s)
    if not request.has_recording or _is_steady_tone(request):
        return _TakeSpectra(request.measurement.frequencies, request.measurement.data, np.inf)

    # A frame lasts the inverse of the bins' spacing. A single bin has no spacing.
    measurement = request.parts(request.choice.spectrum)[0].measurement
    bin_spacing = float(np.diff(measurement.frequencies[:2]).sum() or 1e-9)
    return _TakeSpectra(measurement.frequencies, measurement.data, 1 / bin_spacing)


def _coarse_lags(
    correlations: np.ndarray, k: np.ndarray, weights: np.ndarray, typical_k: float, aperture: float
) -> np.ndarray:
    """Return the lag in m at which each channel's correlation peaks, from a grid of lags, (M,).

    Args:
        correlations: Each channel's weighted cross-spectrum with the beam, (F, M).
        k: The bins' wavenumbers in rad/m, (F,).
        weights: The bins' weights, (F,).
        typical_k: The weighted mean of the wavenumbers, in rad/m.
        aperture: The array's width in m.
    """
    max_lag = max(_PATH_TOLERANCE * aperture, _MIN_LAG_RANGE_M)

    # A narrow band's correlation repeats itself, so only half a wavelength is searched each way.
    lowest_k = k[weights > _IN_BAND_WEIGHT * weights.max()].min()
    if lowest_k > _NARROW_BAND_RATIO * typical_k:
        max_lag = min(max_lag, np.pi / typical_k)

    step = min(_LAG_STEP_RAD / k.max(), max_lag / _MIN_LAGS_PER_SIDE)
    grid = np.arange(-max_lag, max_lag, step)
    by_lag = (np.exp(1j * np.outer(grid, k)) @ correlations).real
    return grid[by_lag.argmax(axis=0)]


def _direct_sound(site: ArrayModel, place: np.ndarray, spectra: _TakeSpectra) -> CalibrationTake:
    """Return the direct sound of a source at a (3,) place in m, as measured at each microphone.

    Each channel is correlated with the beam of all channels. The peak gives the direct sound's lag
    and level, since a reflection peaks at another lag.
    """
    # Undo the drawing's paths. The mean of the (F, K, M) aligned data over the channels is then the
    # beam, and each channel's gain relative to the beam is (F, M).
    k = site.wavenumbers(spectra.frequencies)
    aligned = spectra.data / site.green(place[None], k)
    beam = aligned.mean(axis=2, keepdims=True)
    beam_power = energy(beam, (1, 2)) + 1e-300
    relative_gains = (aligned * beam.conj()).sum(axis=1) / beam_power[:, None]

    # Weight each bin by the coherence of its channels, and give faint bins less weight.
    coherence = beam_power / (energy(aligned, 1).mean(axis=1) + 1e-300)
    faint_power = _FAINT_BIN_SHARE * beam_power.max()
    weights = (coherence * beam_power / (beam_power + faint_power)) ** 2
    typical_k = float(np.average(k, weights=weights))
    correlations = weights[:, None] * relative_gains

    # Find each channel's peak on a grid, and then refine it by Newton's method.
    lags = _coarse_lags(correlations, k, weights, typical_k, site.array.aperture)
    max_step = _MAX_NEWTON_STEP_RAD / typical_k
    for _ in range(_NEWTON_STEPS):
        at_lags = correlations * np.exp(1j * np.outer(k, lags))
        slope = k @ at_lags.imag
        curvature = np.abs(k**2 @ at_lags.real + 1e-300)
        lags -= (slope / curvature).clip(-max_step, max_step)

    # A delay between two channels lowers their coherence within a frame of finite length. Correct
    # the peaks' heights for that, with an (M, M) Gaussian approximation of the loss. For a small
    # delay of d frames, a Hann window's autocorrelation is 1 - 2π²d²/3, which the Gaussian matches.
    drawn_paths = site.paths(place[None])[0]
    frame_offsets = (drawn_paths[:, None] - drawn_paths) / site.speed_of_sound / spectra.frame_s
    overlap = np.exp(-2 * np.pi**2 / 3 * frame_offsets**2)
    gains = np.abs(at_lags.sum(axis=0)) / overlap.mean(axis=1)

    distances = np.linalg.norm(site.microphones - place, axis=1)
    levels = np.log(gains / distances + 1e-300)
    return CalibrationTake(site.microphones, place, distances + lags, levels, typical_k)


def measure_calibration_take(
    request: Request, name: str, place: np.ndarray | None
) -> CalibrationTake:
    """Find the one source of a recording, and return its direct sound at each microphone.

    Args:
        request: The recording, with the array as it is drawn.
        name: What messages call the recording.
        place: The source's position in m if the user knows it, (3,), and otherwise None.

    Raises:
        InputError: If the recording has no source or several loud ones, or if its source is far
            from ``place``.
    """
    result = _lone_source(request, name)
    request = replace(request, region=result.region, propagation=result.propagation)
    site = request.site()
    position = result.positions[0]

    # A stated place that is far from the source's was likely meant for another take.
    if place is not None:
        gap = np.linalg.norm(site.delay_pattern(place[None]) - site.delay_pattern(position[None]))
        if gap > 2 * _PATH_TOLERANCE * site.array.aperture:
            coordinates = ", ".join(f"{value:z.2f}" for value in position)
            raise InputError(
                f"{name} sounds from ({coordinates}) m, far from its row of --at; give a row for "
                "each take, in their order"
            )

    take = _direct_sound(site, position, _spectra(request))
    return take if place is None else take._replace(place=place)
