"""A quick search for the sources in each window of sound, which needs no trained network.

The sound comes as *columns*, each of which stands for one STFT frame or for a pool of several. A
*window* is a run of columns, and a *bin* is one time-frequency cell. A mixture of complex angular
central Gaussians (cACG) is fitted to each window's bins, and its sources become the detections that
``association`` joins into tracks. That module also explains credits, onset weights and the chart.

A source's *gain* is the log-likelihood that is lost without it, in nats per bin. Its *breadth* is
that gain in standard errors over frequency bands, and so is high for a broadband source. The
thresholds and factors here are heuristic.

In shapes, F counts frequencies, T columns, K the bins kept at each frequency, M microphones and
S sources.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.bins import Bins, onset_bins
from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.dsp.stft import Stft
from sfd_keras.models.cacg import CacgModel
from sfd_keras.models.clouds import Clouds
from sfd_keras.models.covariance_fit import Emitters, fit_shares
from sfd_keras.models.mixture import (
    Mixture,
    MixtureLikelihood,
    Slopes,
    TfObservations,
    mixture_with_slopes,
)
from sfd_keras.solvers.mixture_count import find_mixture
from sfd_keras.tracking.association import Detection, Tracker, TrackState, chart


@dataclass(frozen=True)
class FollowerTuning:
    """How the windows are laid out, and how much credit a detection earns."""

    #: The step from one window to the next, as a share of a window's length.
    hop: float = 0.75
    #: The number of frequencies that are searched if the array is compact, meaning few wavelengths
    #: wide. Those with the greatest total onset weight are chosen.
    frequencies: int = 56
    #: The limit on a detection's credit, which is otherwise its gain, before any factor is applied.
    full_credit: float = 0.6
    #: The factor on the credit of all but a window's strongest source.
    weaker_source_factor: float = 0.4
    #: The threshold on the breadth above which a window's only detection gets double credit, as a
    #: clap does.
    sure_breadth: float = 5.0


TUNING = FollowerTuning()
#: The threshold on the sum of a window's bin weights, up to which the window is not searched.
_MIN_WINDOW_WEIGHT = 1e-6
#: Levels are fitted at the loudest frequencies, which are one in this many.
_FREQUENCIES_PER_FITTED = 5
#: The prior share of direct sound in the power at the microphones.
_DIRECT_SHARE = 0.7
#: The lower limit on a source's fitted direct sound, as a share of its prior value.
_MIN_SHARE_OF_EXPECTED = 1e-3
#: The factor on a source's mixture weight that is added to its bins' weight at every frequency.
_PRIOR_WEIGHT = 1e-3
#: The diagonal loading of the Hessian in a velocity's Newton step, relative to its trace.
_VELOCITY_LOAD = 0.03
#: The regulariser on the variance of a source's times, in s², so a brief sound gets no velocity.
_TIME_VARIANCE_LOAD = 0.003
#: The step in seconds of the finite difference that converts a velocity to the chart.
_CHART_STEP_S = 0.05


class _HeldColumns(NamedTuple):
    """The columns that wait for the next window to be completed."""

    #: Their bins, with the onset weights.
    frames: WeightedFrames
    #: Their spectra for measuring levels, (F, T, M).
    drawn: np.ndarray


def _source_weights(observations: TfObservations, mixture: Mixture) -> np.ndarray:
    """Return each source's part of each bin's weight, which is never quite zero, (F, S, K)."""
    return mixture.posterior * observations.weights[:, None] + 1e-30


def _mean_by_source(source_weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the (S,) means of the bins' (F, K) values, under each source's (F, S, K) weights."""
    return np.einsum("fsk,fk->s", source_weights, values) / source_weights.sum(axis=(0, 2))


def _velocities(observations: TfObservations, mixture: Mixture, slopes: Slopes) -> np.ndarray:
    """Return (S, 3) velocities in m/s, by one Newton step from rest, for straight motion."""
    # Count each bin's time from its source's mean time.
    weights = _source_weights(observations, mixture)
    weights /= weights.sum(axis=(0, 2), keepdims=True)
    times = observations.bins.times[:, None].astype(float)
    lags = times - (weights * times).sum(axis=(0, 2), keepdims=True)
    time_variance = (weights * lags**2).sum(axis=(0, 2)) + _TIME_VARIANCE_LOAD

    # A source may move only within the region, and one around the array keeps its range.
    # ``blocked`` gives (S, 3, 3) projectors on the directions that are forbidden.
    likelihood = MixtureLikelihood(observations, observations.cacg.site, ranging=False)
    no_heading = 0 * mixture.positions
    free = np.eye(3) - likelihood.blocked(mixture.positions, no_heading)

    # A velocity shifts the source in each bin by the velocity times the bin's lag. So the gradient
    # of the log-likelihood by the velocity sums the bins' gradients by position times their lags,
    # (S, 3, 1). The Hessian is the one by position times the lags' variance. ``slopes.curvature``
    # is minus that Hessian by position.
    gradient = free @ np.einsum("fsck,fsk->sc", slopes.bin_gradients, lags)[..., None]
    load = _VELOCITY_LOAD * np.trace(slopes.curvature, 0, 1, 2)[:, None, None] * np.eye(3)
    curvature = free @ slopes.curvature @ free + load
    return np.linalg.solve(curvature, gradient)[..., 0] / time_variance[:, None]


def _credits(gains: np.ndarray, breadths: np.ndarray) -> np.ndarray:
    """Return the (S,) credits of a window's sources, from their (S,) gains and breadths."""
    credits = np.minimum(gains, TUNING.full_credit)
    credits *= np.where(gains < gains.max(), TUNING.weaker_source_factor, 1)
    if len(credits) == 1 and breadths[0] > TUNING.sure_breadth:
        credits *= 2
    return credits


class Follower:
    """Cuts a stream of columns into overlapping windows, and tracks the sources in them.

    Args:
        cacg: The cACG model of a point source's bins, at the columns' frequencies.
        stft: The transform that made the frames.
        column_s: The time from one column to the next, in seconds.
        seconds: How long a window lasts.
        max_sources: The limit on the number of sources in a window, or None for no limit.
        tone: Whether the source is a single tone. That has no onsets, and is followed in its
            loudest bins.
        hop: The step from one window to the next, as a share of a window's length.
    """

    def __init__(
        self,
        cacg: CacgModel,
        stft: Stft,
        column_s: float,
        seconds: float,
        max_sources: int | None = None,
        tone: bool = False,
        hop: float = TUNING.hop,
    ) -> None:
        #: The model that the windows are searched with. It may be replaced between pushes.
        self.cacg = cacg
        #: The tracks that the detections are given to.
        self.tracker = Tracker()
        self._stft = stft
        self._column_s = column_s
        self._window_columns = max(round(seconds / column_s), 1)
        self._hop_columns = max(round(hop * self._window_columns), 1)
        self._max_sources = max_sources
        self._is_tone = tone
        self._held: _HeldColumns | None = None
        #: ``finish`` searches the held columns only if there are more of them than this.
        self._covered_columns = 0

    @property
    def hop_seconds(self) -> float:
        """The time from one window to the next, in seconds."""
        return self._hop_columns * self._column_s

    def push(
        self, frames: WeightedFrames, drawn: np.ndarray
    ) -> Iterator[tuple[TrackState, Detection]]:
        """Yield the detections, each with its track, in the windows that more columns complete.

        Args:
            frames: The next T columns' bins, with their onset weights.
            drawn: The same columns' spectra for measuring levels, (F, T, M). Their outer products
                add up to the cross-spectra of all the STFT frames that the columns stand for.
        """
        if self._held is not None:
            frames = self._held.frames.joined(frames)
            drawn = np.hstack([self._held.drawn, drawn])

        first = 0
        while first + self._window_columns <= drawn.shape[1]:
            columns = slice(first, first + self._window_columns)
            yield from self._follow_window(frames.part(slice(None), columns), drawn[:, columns])
            first += self._hop_columns

            # A last window must reach more than one column beyond this one.
            self._covered_columns = self._window_columns - self._hop_columns + 1

        remaining = slice(first, None)
        self._held = _HeldColumns(frames.part(slice(None), remaining), drawn[:, remaining])

    def finish(self) -> Iterator[tuple[TrackState, Detection]]:
        """Yield the detections, each with its track, in a last and shorter window."""
        if self._held is not None and self._held.drawn.shape[1] > self._covered_columns:
            yield from self._follow_window(self._held.frames, self._held.drawn)

    def _bins(self, frames: WeightedFrames) -> Bins:
        """Return a window's bins to search: its clearest onsets, or a tone's weighted by power."""
        frequencies = self.cacg.k * self.cacg.site.speed_of_sound / (2 * np.pi)
        if not self._is_tone:
            frames_per_column = round(self._column_s / self._stft.hop_seconds)
            return onset_bins(frames, self._stft, frequencies, frames_per_column)
        power = energy(frames.spectra)
        weights = power / (power.max() + np.float32(1e-37))
        return Bins(frequencies, frames.spectra, weights, frames.times)

    def _observations(self, bins: Bins) -> TfObservations:
        """Return bins ready for the search. A compact array keeps only their best frequencies."""
        if self.cacg.is_compact:
            heaviest_first = np.argsort(-bins.weights.sum(axis=1))
            rows = np.sort(heaviest_first[: TUNING.frequencies])
        else:
            rows = np.arange(len(bins.weights))
        return TfObservations.create(self.cacg, bins, rows)

    def _powers(self, positions: np.ndarray, drawn: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the sources' mean powers in a window, in Pa²·m², (S,).

        Args:
            positions: The sources' positions in m, (S, 3).
            drawn: The window's spectra for measuring levels, (F, T, M).
            shares: The weight of each source's bins at each frequency, (F, S).
        """
        # The loudest frequencies stand for the rest.
        site = self.cacg.site
        power = energy(drawn).sum(axis=1, dtype=float)
        loud_count = len(power) // _FREQUENCIES_PER_FITTED + 1
        loud = np.sort(np.argsort(-power)[:loud_count])
        wavenumbers = self.cacg.k[loud]

        # Fit each source's share of direct sound to the cross-spectra there, (loud, S). Dividing by
        # |G|², summed over the microphones, turns the received power into the source's own. The
        # emitters are plain points, with no errors in their path lengths.
        emitters = Emitters(Clouds.of_points(positions), np.zeros(len(positions)))
        expected = _DIRECT_SHARE * shares[loud] / shares[loud].sum(axis=1, keepdims=True)
        frequencies = wavenumbers * site.speed_of_sound / (2 * np.pi)
        frame_s = self._stft.size / self._stft.rate
        direct = fit_shares(site, frequencies, drawn[loud], emitters, expected, frame_s).direct
        direct = np.maximum(direct, _MIN_SHARE_OF_EXPECTED * expected)
        array_gains = energy(site.green(positions, wavenumbers))
        powers = power[loud] @ (direct / array_gains)

        # Scale that to all the frequencies, and to a mean over the window's frames.
        bins_per_frequency = len(self._stft.frequencies) / len(power)
        to_all_frequencies = bins_per_frequency * power.sum() / (power[loud].sum() + 1e-300)
        window_s = self._column_s * drawn.shape[1]
        return powers * to_all_frequencies * self._stft.hop_seconds / window_s

    def _follow_window(
        self, frames: WeightedFrames, drawn: np.ndarray
    ) -> list[tuple[TrackState, Detection]]:
        """Search one window, and return its detections with the tracks that they joined."""
        site = self.cacg.site
        bins = self._bins(frames)
        has_sound = bins.weights.sum() > _MIN_WINDOW_WEIGHT
        if not has_sound:
            return []

        # Find the sources. The search for a tone always returns one, so its gain is tested here.
        observations = self._observations(bins)
        mixture, merits = find_mixture(observations, 1 if self._is_tone else None)
        if not mixture.positions.size:
            return []
        if self._is_tone and merits.gain[0] < TUNING.full_credit / 2:
            return []

        # Of the points that the array confuses, every window must choose the same one.
        positions = site.to_front(mixture.positions)
        mixture, slopes = mixture_with_slopes(observations, positions, mixture.mixture_weights)

        # Average the times and the onset weights over the bins that each source dominates.
        weights = _source_weights(observations, mixture)
        times = _mean_by_source(weights, observations.bins.times)
        onsets = _mean_by_source(weights, observations.weights)

        # The tracker works in the chart, so the velocities are carried into it too.
        places = chart(site, positions)
        steps = _CHART_STEP_S * _velocities(observations, mixture, slopes)
        velocities = (chart(site, positions + steps) - places) / _CHART_STEP_S

        # At frequencies that were not searched, the sources share the sound by mixture weights.
        shares = np.tile(_PRIOR_WEIGHT * mixture.mixture_weights, (len(drawn), 1))
        shares[observations.rows] += weights.sum(axis=2)
        powers = self._powers(positions, drawn, shares)

        credits = _credits(merits.gain, merits.breadth)
        centre_s = float(np.median(frames.times[:, 0]) + drawn.shape[1] * self._column_s / 2)
        surest_first = np.argsort(-merits.gain)
        detections = [
            Detection(
                window_s=centre_s,
                time_s=times[source],
                position=positions[source],
                place=places[source],
                velocity=velocities[source],
                power=powers[source],
                credit=credits[source],
                onset=onsets[source],
            )
            for source in surest_first[: self._max_sources]
        ]
        return self.tracker.add(detections)
