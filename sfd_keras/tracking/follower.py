"""A quick search of each window of sound, which proposes tracks for the networks to judge.

The sound comes as *columns*, each of which stands for one STFT frame or for a pool of several. A
*window* is a run of columns. The cACG mixture is fitted to each window's bins, and its sources
become the detections that ``association`` joins into tracks.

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
    #: A compact array is followed at this many frequencies, where the window's bins weigh most.
    frequencies: int = 56
    #: A detection's credit is its gain in likelihood, in nats a bin, up to this.
    full_credit: float = 0.6
    #: The factor on the credit of all but a window's strongest source.
    weaker_source_factor: float = 0.4
    #: A lone detection counts twice if its breadth over the frequencies exceeds this, as a clap's
    #: does.
    sure_breadth: float = 5.0


TUNING = FollowerTuning()
#: A window is not searched unless its bins' weights add up to more than this.
_MIN_WINDOW_WEIGHT = 1e-6
#: Levels are fitted at the loudest frequencies, which are one in this many.
_FREQUENCIES_PER_FITTED = 5
#: This share of the sound is expected to be direct.
_DIRECT_SHARE = 0.7
#: A source is given at least this share of the direct sound that was expected of it.
_MIN_SHARE_OF_EXPECTED = 1e-3
#: At every frequency a source's bins are taken to weigh at least this times its mixture weight.
_PRIOR_WEIGHT = 1e-3
#: The load on the curvature in a velocity's Newton step, relative to the curvature's trace.
_VELOCITY_LOAD = 0.03
#: This is added to the variance of a source's times, in s², so that a brief sound gets no velocity.
_TIME_VARIANCE_LOAD = 0.003
#: A velocity is carried into the chart by a step of this many seconds.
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
    likelihood = MixtureLikelihood(observations, observations.cacg.site, ranging=False)
    no_heading = 0 * mixture.positions
    free = np.eye(3) - likelihood.blocked(mixture.positions, no_heading)

    # A velocity shifts each bin's position by its lag. So the score's gradient by the velocity is
    # the pulls times the lags, and its curvature is that by the position times the lags' variance.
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
        cacg: The model at the columns' frequencies.
        stft: The transform that made the frames.
        column_s: The time from one column to the next, in seconds.
        seconds: How long a window lasts.
        max_sources: At most this many sources sound at once. None sets no limit.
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
        #: The held columns make a last window only if there are more of them than this.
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
                add up to those of all the frames that the columns stand for.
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
        """Return a window's bins to search: its clearest onsets, or for a tone all, by power."""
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

        # Fit their cross-spectra, and refer each source's direct sound to the source.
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

        # Find the sources. The search for a tone always gives one, so that must be clear enough.
        observations = self._observations(bins)
        mixture, merits = find_mixture(observations, 1 if self._is_tone else None)
        if not mixture.positions.size:
            return []
        if self._is_tone and merits.gain[0] < TUNING.full_credit / 2:
            return []

        # Of the points that the array cannot tell apart, every window must choose the same one.
        positions = site.to_front(mixture.positions)
        mixture, slopes = mixture_with_slopes(observations, positions, mixture.mixture_weights)

        # Each source's own bins say when it sounded, and whether with onsets.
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
