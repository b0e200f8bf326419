"""Detections by phases: the sources of a cACG mixture, fitted to some bins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.models import explanations
from sfd_keras.models.mixture import Mixture, TfObservations, mixture_at
from sfd_keras.models.strangers import unlike_the_sources
from sfd_keras.pipeline import association
from sfd_keras.pipeline.detection import Detection, Findings, Part
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.solvers.mixture_count import Found, Merits, find, merits
from sfd_keras.solvers.mixture_errors import finish
from sfd_keras.tracking import turns


class Fitted(NamedTuple):
    """A final fit, with a detection for each of its sources."""

    observations: TfObservations
    mixture: Mixture
    merits: Merits
    detections: list[Detection]

    @property
    def weights(self) -> np.ndarray:
        """(F, S, K) the weight that each source has in each bin."""
        return self.mixture.posterior * self.observations.weights[:, None]

    @property
    def gain(self) -> float:
        """By how much the sources raise the log-likelihood, in nats a bin."""
        return self.mixture.score / float(self.observations.weights.sum() + 1e-30)


def _frames_heard(observations: TfObservations, weights: np.ndarray) -> np.ndarray:
    """(S,) the effective number of frames over which (F, S, K) weights are spread."""
    frame = np.unique(observations.bins.times.ravel(), return_inverse=True)[1]
    mass = np.array([np.bincount(frame, own.ravel()) for own in weights.swapaxes(0, 1)])
    return mass.sum(axis=1) ** 2 / (energy(mass) + 1e-30)


def _shares(front: StftFrontEnd, part: Part, bins: TfObservations, mixture: Mixture) -> np.ndarray:
    """(S,) of the recording's energy. Events are judged in all frames, and not at onsets alone."""
    total = front.floor_share if part is Part.FLOOR else front.event_share
    if len(mixture.positions) == 1:
        return np.array([total])
    if part is Part.FLOOR:
        heard = np.einsum("fsk,fk,f->s", mixture.posterior, bins.weights, front.floor_power)
    else:
        rows = np.flatnonzero(~front.is_tonal[front.rows])[:: len(front.frequencies) // 40 + 1]
        frames = front.frames.part(rows, slice(None))
        cacg, spectra = front.cacg.part(rows), front.drawn[rows]
        weights = turns.telling(cacg, frames)
        owned = turns.posteriors(cacg, mixture.positions, spectra, weights)
        # Reverberation falls to any source by chance, so each counts in the frames that it leads.
        evidence = np.einsum("fst,ft->st", owned**2, weights)
        leading = (evidence / (evidence.max(axis=0) + 1e-30)) ** 2
        leading *= evidence > turns.TUNING.active * evidence.max(axis=1, keepdims=True)
        heard = np.einsum("fst,ft,st->s", owned, energy(spectra) * frames.audible, leading)
    return total * heard / (heard.sum() + 1e-300)


def fitted(front: StftFrontEnd, part: Part, bins: TfObservations, start: np.ndarray) -> Fitted:
    """The final fit from (S, 3) positions. An echo is told by its signal: another's, later."""
    site = front.site
    if not len(start):
        mixture = mixture_at(bins, start)
        return Fitted(bins, mixture, merits(bins, mixture), [])
    mixture, covariance = finish(bins, site.to_front(start))
    if not np.allclose(moved := site.to_front(mixture.positions), mixture.positions):
        mixture, covariance = finish(bins, moved, np.inf)
    judged, weights = merits(bins, mixture), mixture.posterior * bins.weights[:, None] + 1e-30
    shares, frames = _shares(front, part, bins, mixture), _frames_heard(bins, weights)
    wavenumbers = bins.cacg.k @ weights.sum(axis=2) / weights.sum(axis=(0, 2))
    frame_m = 2 * front.sketch.stft.hop_seconds * site.speed_of_sound
    detections = [
        Detection(
            mixture.positions[index],
            covariance[index],
            part,
            float(shares[index]),
            float(wavenumbers[index]),
            counts=bool(judged.real[index]),
            is_clear=bool(judged.is_clear[index]),
            own=float(judged.own[index]),
            frames=float(frames[index]),
            echo_of=mixture.positions[parent] if parent >= 0 else None,
        )
        for index, parent in enumerate(explanations.parents(bins, mixture, frame_m))
    ]
    return Fitted(bins, mixture, judged, detections)


def _without_ghosts(site: ArrayModel, rough: Found) -> tuple[np.ndarray, np.ndarray]:
    """(S, 3) places, and the (S, 3, 3) scatter of those that each stands for.

    A real source is no point, and no array is as surveyed. Where that bends the phases, a mixture
    puts a second source beside the first.
    """
    positions = rough.mixture.positions[np.argsort(-rough.merits.gain)]
    patterns, scatter = site.pattern(positions), dict[int, np.ndarray]()
    near = association.TUNING.of_width * site.array.aperture
    for index, pattern in enumerate(patterns):
        if heads := [n for n in scatter if np.linalg.norm(patterns[n] - pattern) < near]:
            step = (positions[index] - positions[heads[0]]) / 2
            scatter[heads[0]] += np.outer(step, step)
        else:
            scatter[index] = np.zeros((3, 3))
    return positions[list(scatter)], np.reshape(list(scatter.values()), (-1, 3, 3))


def search(
    front: StftFrontEnd, part: Part, bins: TfObservations, wanted: int | None
) -> tuple[Fitted, list[np.ndarray]]:
    """The ``wanted`` number of sources, or all that count; and (3,) places that nearly did."""
    rough = find(bins, wanted)
    if wanted:
        return fitted(front, part, bins, rough.mixture.positions), []
    start, scatter = _without_ghosts(front.site, rough)
    fit = fitted(front, part, bins, start)
    is_any_real = fit.merits.real.any()  # if none is, they counted until the final fit
    detections = [
        replace(each, covariance=each.covariance + own, counts=each.counts or not is_any_real)
        for each, own in zip(fit.detections, scatter, strict=True)
    ]
    fit = fit._replace(detections=detections)
    nearly = fit.mixture.positions[~fit.merits.real & fit.merits.is_possible]
    return fit, [*front.site.to_front(rough.rivals), *nearly]


def findings(
    front: StftFrontEnd, fit: Fitted, is_own: np.ndarray, rivals: list[np.ndarray]
) -> Findings:
    """Of a fit whose (S,) sources either are its part's own, or have only leaked into it."""
    detections = [each for each, own in zip(fit.detections, is_own, strict=True) if own]
    places = [each.position for each in detections]
    detections = [
        each
        for each in detections
        if each.echo_of is None or any(np.array_equal(each.echo_of, place) for place in places)
    ]
    bins, misfit_row, coherence = fit.observations, None, None
    if detections and not front.noise:
        misfit_row = unlike_the_sources(bins, fit.mixture)
        coherence = front.cacg.coherence_with(fit.mixture.positions, bins.bins)
    is_b_format = explanations.is_b_format(bins)
    return Findings(detections, coherence, rivals, misfit_row, is_b_format=is_b_format)
