"""The floor at many microphones: its sources over the whole spectrum, by least squares.

A mixture gives each bin to one source. Many microphones can do better, and fit all sources in every
bin, which resolves neighbours and finds weak ones. The mixture's detections are where that starts.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.choice import filled_by
from sfd_keras.models.backgrounds import BACKGROUNDS, DEFAULT, Background
from sfd_keras.models.extended import CrossSpectra
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline.detection import Detection, Findings, Part, positions_of
from sfd_keras.pipeline.front_end import StftFrontEnd, model_at
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.misfits import leave_out_misfits
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.count import FEW_CHANNELS
from sfd_keras.solvers.directivity import (
    Multipoles,
    choose_orders,
    directional_solution,
    orders_at,
    with_dipoles,
)
from sfd_keras.solvers.extents import parts_of
from sfd_keras.solvers.refine import ROUGH, refine
from sfd_keras.solvers.solution import Solution, complete
from sfd_keras.solvers.spectrum import beside_patterns, completed, stands_out

#: Sources are placed by so many bins in each octave.
_BINS_IN_AN_OCTAVE = 24
#: A bin's sources are taken to fill so many patterns, and to be missed by this share of its energy.
_PATTERNS, _MODEL_ERROR = 4, 0.03
#: Phases hold if the sources miss less than this share of the sound at microphones left out.
_MISSED = 0.3
#: No room shows if sources predict this share of the phases.
_DRY = 0.97
#: An echo has under this share of its parent's energy, and this squared coherence with it, which
#: is told from so many snapshots on.
_ECHO_LEVEL, _ECHO_COHERENCE, _LEAST_SNAPSHOTS = 0.5, 0.35, 8
#: Extents are told by so many microphones or more, at about so many bins.
_EXTENT_CHANNELS, _EXTENT_BINS = 16, 45


def asks_for_least_squares(request: Request) -> bool:
    """Whether the user's method or background has no other meaning."""
    is_subtracted = request.background is not None and not request.background.is_sound
    return request.method == "gridless" or is_subtracted


def suits_least_squares(front: StftFrontEnd, floor: Findings, found: list[Detection]) -> bool:
    """Whether the sound is steady, and point sources describe it or the user asks.

    A few microphones cannot average a room away, so for them there must be none.
    """
    request = front.request
    if request.method == BROADBAND or not front.is_steady:
        return False
    if asks_for_least_squares(request):
        return True
    is_coherent = all(each.is_steady for each in found)
    is_dry = (floor.coherence or 0) > _DRY
    return is_coherent and (len(front.site.array) > FEW_CHANNELS or is_dry) and not front.noise


@dataclass(frozen=True, eq=False)
class WholeSpectrum:
    """A recording's cross-spectra at all frequencies, and the (S, 3) places known to start from."""

    request: Request
    known: np.ndarray
    warnings: tuple[str, ...] = ()

    @classmethod
    def create(cls, front: StftFrontEnd, known: np.ndarray) -> "WholeSpectrum":
        """Without the channels that misfit the known sources."""
        (request,) = front.parts(front.request.choice.spectrum)
        if request.alone is not None:  # what is known may belong to the recorded background
            known = known[:0]
        whole = cls(request, known)
        if not len(known) or not whole.rows.size:
            return whole

        def solve(problem: Problem) -> Solution:
            found = refine(problem.leading(1), known[None], ROUGH).positions
            better = choose_orders(problem, found[0], request.highest_order, len(known), False)
            return directional_solution(problem, better) if better else complete(problem, found)

        channels = request.measurement.channels
        _, kept, warnings = leave_out_misfits(solve(whole._plain), channels, solve)
        return cls(request.keeping(kept), known, tuple(warnings)) if warnings else whole

    @functools.cached_property
    def _floor_power(self) -> np.ndarray:
        """(F,) each bin's share of all the sound, or 0 where a tone fills it."""
        measurement = self.request.measurement
        power = energy(measurement.data, (1, 2))
        choice = self.request.choice
        is_tonal = filled_by(choice.tones + choice.electrical, measurement.frequencies, power)
        return np.where(is_tonal, 0, power * self.request.share_of_all / power.sum())

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The indices of the bins that place the floor's sources."""
        rows = np.flatnonzero(self._floor_power > 1e-9)
        steps = np.floor(_BINS_IN_AN_OCTAVE * np.log2(self.request.measurement.frequencies[rows]))
        return rows[np.unique(steps, return_index=True)[1]]

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """Those bins' noise, with the model's error: what their strongest patterns leave."""
        power = energy(self.request.measurement.data[self.rows])
        patterns = min(_PATTERNS, len(self.request.array) // 4)
        return np.sqrt(power[:, patterns:].sum(axis=1) + _MODEL_ERROR * power.sum(axis=1))

    @functools.cached_property
    def _plain(self) -> Problem:
        """In white noise, with each of those bins scaled to the same noise."""
        request = self.request
        data = request.data[:, self.rows] / self._sizes[:, None, None]
        k, snapshots = request.wavenumbers[self.rows], request.measurement.snapshots
        return Problem.create(request.site(), k, data, snapshots=snapshots)

    @functools.cached_property
    def background(self) -> Background:
        """The one that was asked for, or else any that is clearly likelier than white."""
        given = self.request.background
        if isinstance(given, Background):
            return given.at(self.rows, self._sizes)
        if not self.rows.size:
            return DEFAULT
        observed = self._plain.observed(self.known[None])
        if given is not None:
            return given.fitted(observed)
        for kind in sorted(BACKGROUNDS.values(), key=lambda kind: kind.is_sound):
            if kind.evidence(observed) > 1:
                return kind.fitted(observed)
        return DEFAULT

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        """Of the sound. Each of the ``rows`` stands for the bins passed over beside it."""
        return np.add.reduceat(self._floor_power, self.rows)

    def with_hidden_sources(self) -> "WholeSpectrum":
        """The same with a source or two more, if its background was nothing but those."""
        if self.request.background is not None or self.background.is_default:
            return self
        cacg = model_at(self._plain.site, self.request.measurement.frequencies[self.rows])
        problem, known = self._plain.leading(len(self.known)), self.known
        for count in (len(known) + 1, len(known) + 2):
            known = completed(problem, cacg, self._shares, known, count)
            if not stands_out(problem, self._shares, known, count - 1):
                break
            if (trial := replace(self, known=known)).background.is_default:
                return trial
        return self

    @property
    def holds_phases(self) -> bool:
        """Whether the known sources, with any patterns, predict most of the sound."""
        if not (len(self.known) and self.rows.size):
            return False
        return orders_at(self._plain, self.known, self.request.highest_order).missed < _MISSED

    def detect(self, start: np.ndarray, wanted: int | None = None) -> Findings:
        """Those at the (S, 3) ``start``, and all others that count or enough to make ``wanted``."""
        if not self.rows.size or not (wanted or self.request.choice.has_floor):
            return Findings()
        problem = self._plain.in_background(self.background)
        cacg = model_at(problem.site, self.request.measurement.frequencies[self.rows])
        shares = self._shares
        positions = completed(problem.leading(len(start)), cacg, shares, start, wanted)
        if not len(positions):
            return Findings()
        solution, most = complete(problem, positions[None]), self.request.highest_order
        if better := choose_orders(problem, positions, most, wanted, may_search=False):
            solution = directional_solution(problem, better)
        if not wanted and most:
            solution = with_dipoles(solution)
        if not wanted and solution.problem.site.patterns:
            known = solution.positions[0]
            if len(hidden := beside_patterns(solution.problem, cacg, shares, known)):
                orders = (*solution.problem.site.orders(known).tolist(), *[0] * len(hidden))
                solution = directional_solution(
                    problem, Multipoles(np.vstack([known, hidden]), orders, 0.0, 0.0)
                )
        detections = _detections(solution, shares)
        if not wanted and problem.channels >= _EXTENT_CHANNELS:
            detections = self._by_part(solution.problem.site, detections, shares)
        if wanted:
            detections.sort(key=lambda each: -each.share)
            detections[len(start) :] = [replace(s, counts=False) for s in detections[len(start) :]]
        return Findings(detections, solution=solution, monopoles=positions)

    def _by_part(
        self, site: ArrayModel, points: list[Detection], shares: np.ndarray
    ) -> list[Detection]:
        """One detection for each radiating part, if any part is no point."""
        if not site.propagation.is_default or self.request.measurement.snapshots < _LEAST_SNAPSHOTS:
            return points
        first = np.arange(0, len(self.rows), len(self.rows) // _EXTENT_BINS + 1)
        rows, weights = self.rows[first], np.add.reduceat(shares, first)
        # The tones hold their own sources in place, which the floor would draw away.
        hertz = self.request.measurement.frequencies
        tonal = np.abs(hertz - np.reshape(self.request.choice.tones, (-1, 1))).argmin(axis=1)
        rows, weights = np.append(rows, tonal), np.append(weights, [weights.mean()] * len(tonal))
        spectra = CrossSpectra.of(
            site, self.request.wavenumbers[rows], self.request.measurement.data[rows]
        )
        parts = parts_of(spectra, positions_of(points), weights)
        if parts is None:
            return points
        detections = []
        for part in parts:
            members = [points[index] for index in part.members]
            loudest = max(members, key=lambda each: each.share)
            loudest = replace(
                loudest, position=part.whole.centres[0], share=sum(each.share for each in members)
            )
            if part.is_extended:
                extended = {"clouds": part.clouds, "spread": part.whole.spreads[0], "echo_of": None}
                loudest = replace(loudest, covariance=part.covariance, order=0, **extended)
            detections.append(loudest)
        return detections


def _parents(solution: Solution, received: np.ndarray) -> dict[int, int]:
    """For each echo, by its index, its parent's. ``received`` is the (F, S) energy of each source.

    An echo's signal is its parent's, and where it is heard the parent is far louder.
    """
    if solution.problem.snapshots < _LEAST_SNAPSHOTS:
        return {}
    signals = unit(solution.amplitudes[0].mT)
    coherence = np.abs(signals @ signals.conj().mT) ** 2
    is_weaker = received[:, :, None] < _ECHO_LEVEL * received[:, None]
    weights = received * solution.problem.wavenumbers[:, None] ** 2  # low bins mix the signals
    scores = np.einsum("fc,fcp->cp", weights, coherence * is_weaker)
    scores /= weights.sum(axis=0)[:, None] + 1e-300
    is_echo = scores.sum(axis=1) > _ECHO_COHERENCE
    if is_echo.all():
        return {}
    parents = np.where(is_echo, -1, scores).argmax(axis=1)
    return {int(child): int(parents[child]) for child in np.flatnonzero(is_echo)}


def _detections(solution: Solution, shares: np.ndarray) -> list[Detection]:
    """Of a fit to bins that held (F,) ``shares`` of the energy before they were scaled."""
    received = energy(solution.amplitudes[0], 1) * energy(solution.green[0])
    received = np.minimum(
        received / (energy(solution.problem.data[0], (1, 2))[:, None] + 1e-300), 1
    )
    received *= shares[:, None]
    k = solution.problem.wavenumbers @ received / (received.sum(axis=0) + 1e-300)
    positions, parents = solution.positions[0], _parents(solution, received)
    return [
        Detection(
            positions[index],
            solution.covariance[0, index],
            Part.FLOOR,
            float(received[:, index].sum()),
            float(k[index]),
            order=int(solution.problem.site.orders(positions)[index]),
            echo_of=positions[parents[index]] if index in parents else None,
        )
        for index in range(len(positions))
    ]
