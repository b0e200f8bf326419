"""Steady sources' amplitudes in every bin of a spectrum."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.choice import filled_by
from sfd_keras.models.backgrounds import Background
from sfd_keras.models.extended import Clouds, CrossSpectra
from sfd_keras.models.wiener import wiener_amplitudes
from sfd_keras.pipeline.detection import (
    Detection,
    covariances_of,
    parents_of,
    positions_of,
    spreads_of,
)
from sfd_keras.pipeline.judgement import Verdict
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Fit, Measured
from sfd_keras.solvers.directivity import with_patterns


def _excess(request: Request, green: np.ndarray, background: Background) -> np.ndarray:
    """(F, K, S) amplitudes, less the power that each source's beam takes from the background."""
    data = request.measurement.data
    if isinstance(recorded := request.background, Background):
        cleaned = recorded.cleaned(request.data)[0]
        amplitudes = wiener_amplitudes(recorded.whiten(green), recorded.whiten(cleaned))
        return np.pad(amplitudes, ((0, 0), (0, data.shape[1] - cleaned.shape[1]), (0, 0)))
    amplitudes = wiener_amplitudes(green, data)
    count, microphones = green.shape[1:]
    left = energy(data - amplitudes @ green, (1, 2)) / max(microphones - count, 1)
    leak = left[:, None] / (energy(green) + 1e-300)
    if background.is_sound:
        site = request.site()
        coherence = site.propagation.coherence(
            site.microphones, site.microphones, request.wavenumbers
        )
        coherence = coherence / coherence.diagonal(0, 1, 2).real.mean(axis=1)[:, None, None]
        leak *= np.vecdot(green, green @ coherence.mT).real / (energy(green) + 1e-300)
    kept = np.clip(1 - leak / (energy(amplitudes, 1) + 1e-300), 0.01, 1)
    return amplitudes * np.sqrt(kept)[:, None]


def _matched_powers(request: Request, site: ArrayModel, sources: list[Detection]) -> np.ndarray:
    """(F, S) mean square amplitudes, where some sources are no points."""
    pieces = [each.clouds or Clouds.of_points(each.position[None]) for each in sources]
    clouds = Clouds(*map(np.concatenate, zip(*pieces, strict=True)))
    powers = (
        CrossSpectra.of(site, request.wavenumbers, request.measurement.data).match(clouds).powers
    )
    firsts = np.cumsum([0, *(len(each.centres) for each in pieces[:-1])])
    return np.add.reduceat(powers, firsts, axis=1)


def measure_spectrum(
    request: Request, verdict: Verdict, background: Background
) -> tuple[Measured, list[Detection], float]:
    """Also the sources in their new order, and the share of the spectrum that they explain.

    Those that are not listed are fitted too, so that their sound is not given to the others.
    """
    measurement, site, count = request.measurement, request.site(), len(verdict.listed)
    data, fitted = measurement.data, [*verdict.listed, *(s for s in verdict.unlisted if s.counts)]
    green, signals = np.zeros((len(data), 0, data.shape[2])), data[..., :0].copy()
    is_extended = any(each.clouds for each in fitted)
    if count:
        positions, orders = positions_of(fitted), tuple(each.order for each in fitted)
        if any(orders):
            problem = request.problem().leading(len(orders))
            site = with_patterns(problem, positions, orders).site
        green = site.green(positions, request.wavenumbers)
        signals = _excess(request, green, background)
        if is_extended:  # a point takes only the coherent part of such a source
            powers = _matched_powers(request, site, fitted)
            signals *= np.sqrt(powers / (energy(signals, 1) + 1e-300))[:, None]
        signals, green = signals[..., :count], green[:, :count]
    signals[filled_by(request.choice.electrical, measurement.frequencies, energy(data, (1, 2)))] = 0
    is_echo = np.array([each.is_echo for each in verdict.listed], bool)
    order = np.lexsort((-energy(signals, (0, 1)), is_echo))
    sources = [verdict.listed[index] for index in order]
    left, total = energy(data - signals @ green, 1), energy(data, None)
    if is_extended:
        heard = np.einsum("fs,fsm->fm", energy(signals, 1), np.abs(green) ** 2)
        left = (
            energy(data, 1) * np.clip(1 - heard.sum(axis=1) / energy(data, (1, 2)), 0, 1)[:, None]
        )
    misfit = left.sum(axis=0)
    in_band, ratio = float(np.clip(1 - misfit.sum() / total, 0, 1)), None
    if background.is_sound and count:
        ratio = float(10 * np.log10(np.clip(in_band / (1 - in_band + 1e-12), 1e-4, 1e4)))
    measured = Measured(
        positions=positions_of(sources),
        position_covariance=covariances_of(sources),
        explained=in_band * request.share_of_all,
        method="gridless",
        frequencies=measurement.frequencies,
        channels=measurement.channels,
        misfit=misfit * len(misfit) / total,
        background=background.name,
        direct_to_reverberant_db=ratio,
        reflection_of=[None if index is None else index + 1 for index in parents_of(sources)],
        _fit=Fit(signals[..., order], data, left=left.sum(axis=1), spreads=spreads_of(sources)),
        _site=site,
    )
    return measured, sources, in_band
