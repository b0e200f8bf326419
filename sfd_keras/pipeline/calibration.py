"""From takes of one source to what each microphone heard of its direct sound."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.pipeline.decompose import answer
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result

#: Another source spoils a take if it is within so many dB of the first at the microphones.
_SECOND_DB = 10.0
#: A path is sought within this share of the array's width, and this many metres, of the drawing's.
_REACH, _LEAST_REACH = 0.03, 0.05
#: Responses are cut to so many seconds after their first arrival, and to so many bins.
_RESPONSE_S, _RESPONSE_BINS = 0.03, 600


class CalibrationTake(NamedTuple):
    """One source, as n of the microphones heard it."""

    microphones: np.ndarray  #: (n, 3) as they are drawn, in m
    place: np.ndarray  #: (3,) in m
    paths: np.ndarray  #: (n,) in m, less a constant
    levels: np.ndarray  #: (n,) logarithms of the amplitude, less a constant
    wavenumber: float  #: typical of the sound, in rad/m


def _lone_source(request: Request, name: str) -> Result:
    is_broad = request.has_recording and not (request.responses or request.choice.is_one_part)
    is_broad = is_broad and not (
        request.choice.leads_with_tone and not request.choice.nonstationary
    )
    result = answer(replace(request, method=BROADBAND if is_broad else "gridless"), None, None, 0)
    direct = np.flatnonzero([not parent for parent in result.reflection_of or []])
    if not direct.size:
        raise InputError(f"no source was found in {name}; record it again, louder, or leave it out")
    site, positions = result._site, result.positions[direct]
    heard = result.levels_db[direct] - 10 * np.log10(np.median(site.paths(positions) ** 2, axis=1))
    first = int(heard.argmax())
    gaps = np.linalg.norm(site.pattern(positions) - site.pattern(positions[[first]]), axis=1)
    if ((heard > heard.max() - _SECOND_DB) & (gaps > _REACH * site.array.aperture)).any():
        raise InputError(
            f"{name} holds more than one source; record it again with only one, or leave it out"
        )
    return replace(result, positions=positions[[first]])


def _spectra(request: Request) -> tuple[np.ndarray, np.ndarray, float]:
    """(F,) frequencies in Hz, (F, K, M) data, and the seconds of the frames that made them."""
    if responses := request.responses:
        rate, values = responses.rate, responses.values
        start = max(int(np.abs(values).argmax(axis=1).min() - 0.1 * _RESPONSE_S * rate), 0)
        size = round((_RESPONSE_S + request.array.aperture / request.speed_of_sound) * rate)
        rows = slice(1, min(round(0.4 * size), _RESPONSE_BINS))
        spectra = np.fft.rfft(values[:, start : start + size], size)[:, rows]
        return np.fft.rfftfreq(size, 1 / rate)[rows], spectra.T[:, None], np.inf
    is_tone = request.choice.leads_with_tone and not request.choice.nonstationary
    if not request.has_recording or is_tone:
        return request.measurement.frequencies, request.measurement.data, np.inf
    whole = request.parts(request.choice.spectrum)[0].measurement
    return whole.frequencies, whole.data, 1 / float(np.diff(whole.frequencies[:2]).sum() or 1e-9)


def _direct_sound(
    site: ArrayModel, place: np.ndarray, hertz: np.ndarray, data: np.ndarray, frame_s: float
) -> CalibrationTake:
    """Each channel is correlated with the beam of all. A reflection peaks at another lag."""
    k, paths = site.wavenumbers(hertz), site.paths(place[None])[0]
    green = site.green(place[None], k)
    aligned = data / green
    beam = aligned.mean(axis=2, keepdims=True)
    power = energy(beam, (1, 2)) + 1e-300
    ratios = (aligned * beam.conj()).sum(axis=1) / power[:, None]
    coherence = power / (energy(aligned, 1).mean(axis=1) + 1e-300)
    weights = (coherence * power / (power + 1e-3 * power.max())) ** 2
    typical = float(np.average(k, weights=weights))
    reach = max(_REACH * site.array.aperture, _LEAST_REACH)
    if k[weights > 0.1 * weights.max()].min() > 0.6 * typical:  # a narrow band repeats itself
        reach = min(reach, np.pi / typical)
    lags = np.arange(-reach, reach, min(0.2 / k.max(), reach / 8))
    lag = lags[(np.exp(1j * np.outer(lags, k)) @ (weights[:, None] * ratios)).real.argmax(axis=0)]
    for _ in range(3):  # Newton's steps to each peak
        turned = weights[:, None] * ratios * np.exp(1j * np.outer(k, lag))
        lag -= (k @ turned.imag / np.abs(k**2 @ turned.real + 1e-300)).clip(
            -0.5 / typical, 0.5 / typical
        )
    # Frames that are not aligned in time lose some of their coherence.
    overlap = np.exp(
        -2 * np.pi**2 / 3 * ((paths[:, None] - paths) / site.speed_of_sound / frame_s) ** 2
    )
    sizes = np.abs(turned.sum(axis=0)) / overlap.mean(axis=1)
    distances = np.linalg.norm(site.microphones - place, axis=1)
    return CalibrationTake(
        site.microphones, place, distances + lag, np.log(sizes / distances + 1e-300), typical
    )


def take_of(request: Request, name: str, place: np.ndarray | None) -> CalibrationTake:
    """A recording of that ``name``, whose source may be known to be at a (3,) ``place``."""
    result = _lone_source(request, name)
    request = replace(request, region=result.region, propagation=result.propagation)
    site, found = request.site(), result.positions[0]
    if place is not None:
        gap = np.linalg.norm(site.pattern(place[None]) - site.pattern(found[None]))
        if gap > 2 * _REACH * site.array.aperture:
            heard = ", ".join(f"{value:z.2f}" for value in found)
            raise InputError(
                f"{name} sounds from ({heard}) m, far from its row of --at; give a row for each "
                "take, in their order"
            )
    take = _direct_sound(site, found, *_spectra(request))
    return take if place is None else take._replace(place=place)
