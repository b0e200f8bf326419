"""A quick search of each window, which proposes tracks for the networks to judge."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.bins import Bins, onset_bins
from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.dsp.stft import Stft
from sfd_keras.models.cacg import CacgModel
from sfd_keras.models.clouds import Clouds
from sfd_keras.models.covariance_fit import Emitters, fit_shares
from sfd_keras.models.mixture import Mixture, MixtureLikelihood, Slopes, TfObservations, examined
from sfd_keras.solvers.mixture_count import find
from sfd_keras.tracking.association import Detection, Tracker, TrackState, chart


@dataclass(frozen=True)
class FollowerTuning:
    """The windows, and what a detection is worth."""

    hop: float = 0.75  #: from one window to the next, as a share of its length
    frequencies: int = 56  #: a compact array is followed at so many, where the window has most
    full_credit: float = 0.6  #: a gain of so many nats a bin earns as much
    second: float = 0.4  #: the factor on the credit of all but a window's strongest source
    beyond_doubt: float = 5.0  #: a lone detection that is so broad, as a clap's is, counts twice


TUNING = FollowerTuning()
#: Levels are fitted at the loudest one in so many frequencies.
_LOUD_PART = 5
#: This share of the sound is expected to be direct, and a source has at least this share of that.
_DIRECT_SHARE, _LEAST_SHARE = 0.7, 1e-3


def _velocities(observations: TfObservations, mixture: Mixture, slopes: Slopes) -> np.ndarray:
    """(S, 3) in m/s: one Newton step from rest, for sources that move in a straight line."""
    weights = mixture.posterior * observations.weights[:, None] + 1e-30
    weights /= weights.sum(axis=(0, 2), keepdims=True)
    times = observations.bins.times[:, None].astype(float)
    lags = times - (weights * times).sum(axis=(0, 2), keepdims=True)
    fixed = MixtureLikelihood(observations, observations.cacg.site, ranging=False)
    free = np.eye(3) - fixed.blocked(mixture.positions, 0 * mixture.positions)
    load = 0.03 * np.trace(slopes.curvature, 0, 1, 2)[:, None, None] * np.eye(3)
    pull = free @ np.einsum("fsck,fsk->sc", slopes.pulls, lags)[..., None]
    spread = (weights * lags**2).sum(axis=(0, 2)) + 0.003
    return np.linalg.solve(free @ slopes.curvature @ free + load, pull)[..., 0] / spread[:, None]


class Follower:
    """Windows of so many ``seconds`` over columns that are ``column_s`` apart.

    ``most`` sources sound at once. A ``tone`` has no onsets, and is followed in its loudest bins.
    """

    def __init__(
        self,
        cacg: CacgModel,
        stft: Stft,
        column_s: float,
        seconds: float,
        most: int | None = None,
        tone: bool = False,
        hop: float = TUNING.hop,
    ) -> None:
        self.cacg, self.tracker, self._stft, self._column_s = cacg, Tracker(), stft, column_s
        self._length = max(round(seconds / column_s), 1)
        self._hop, self._most, self._tone = max(round(hop * self._length), 1), most, tone
        self._held: tuple[WeightedFrames, np.ndarray] | None = None
        self._seen = 0

    @property
    def hop_seconds(self) -> float:
        """From one window to the next."""
        return self._hop * self._column_s

    def push(
        self, frames: WeightedFrames, drawn: np.ndarray
    ) -> Iterator[tuple[TrackState, Detection]]:
        """What the windows show that more frames complete. ``drawn`` is as a sketch's."""
        if self._held is not None:
            frames, drawn = self._held[0].joined(frames), np.hstack([self._held[1], drawn])
        first = 0
        while first + self._length <= drawn.shape[1]:
            columns = slice(first, first + self._length)
            yield from self._window(frames.part(slice(None), columns), drawn[:, columns])
            first, self._seen = first + self._hop, self._length - self._hop + 1
        self._held = frames.part(slice(None), slice(first, None)), drawn[:, first:]

    def finish(self) -> Iterator[tuple[TrackState, Detection]]:
        """What a last, shorter window shows."""
        if self._held is not None and self._held[1].shape[1] > self._seen:
            yield from self._window(*self._held)

    def _bins(self, frames: WeightedFrames) -> Bins:
        hertz = self.cacg.k * self.cacg.site.speed_of_sound / (2 * np.pi)
        if not self._tone:
            return onset_bins(
                frames, self._stft, hertz, round(self._column_s / self._stft.hop_seconds)
            )
        power = energy(frames.spectra)
        return Bins(hertz, frames.spectra, power / (power.max() + np.float32(1e-37)), frames.times)

    def _powers(self, positions: np.ndarray, drawn: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the (S,) mean powers in Pa²·m² of (S, 3) sources in (F, T, M) columns.

        ``shares`` (F, S) is the weight of each source's bins. The loudest bins stand for the rest.
        """
        site = self.cacg.site
        power = energy(drawn).sum(axis=1, dtype=float)
        loud = np.sort(np.argsort(-power)[: len(power) // _LOUD_PART + 1])
        wavenumbers = self.cacg.k[loud]

        # Fit those bins' cross-spectra, and refer each source's direct sound to the source.
        emitters = Emitters(Clouds.of_points(positions), np.zeros(len(positions)))
        expected = _DIRECT_SHARE * shares[loud] / shares[loud].sum(axis=1, keepdims=True)
        hertz = wavenumbers * site.speed_of_sound / (2 * np.pi)
        frame_s = self._stft.size / self._stft.rate
        direct = fit_shares(site, hertz, drawn[loud], emitters, expected, frame_s).direct
        direct = np.maximum(direct, _LEAST_SHARE * expected)
        powers = power[loud] @ (direct / energy(site.green(positions, wavenumbers)))

        # Scale that to all the frequencies, and to a mean over the window.
        bins = len(self._stft.frequencies) / len(power) * power.sum() / (power[loud].sum() + 1e-300)
        return powers * bins * self._stft.hop_seconds / (self._column_s * drawn.shape[1])

    def _window(
        self, frames: WeightedFrames, drawn: np.ndarray
    ) -> list[tuple[TrackState, Detection]]:
        bins, site = self._bins(frames), self.cacg.site
        if not bins.weights.sum() > 1e-6:
            return []
        rows = np.arange(len(bins.weights))
        if self.cacg.is_compact:
            rows = np.sort(np.argsort(-bins.weights.sum(axis=1))[: TUNING.frequencies])
        observations = TfObservations.create(self.cacg, bins, rows)
        mixture, merits = find(observations, 1 if self._tone else None)
        if not mixture.positions.size or (self._tone and merits.gain[0] < TUNING.full_credit / 2):
            return []
        positions = site.to_front(mixture.positions)
        mixture, slopes = examined(observations, positions, mixture.mixture_weights)
        weights = mixture.posterior * observations.weights[:, None] + 1e-30
        times, onsets = (
            np.einsum("fsk,fk->s", weights, each) / weights.sum(axis=(0, 2))
            for each in (observations.bins.times, observations.weights)
        )
        places = chart(site, positions)
        ahead = chart(site, positions + 0.05 * _velocities(observations, mixture, slopes))
        shares = np.tile(1e-3 * mixture.mixture_weights, (len(drawn), 1))
        shares[rows] += weights.sum(axis=2)
        powers = self._powers(positions, drawn, shares)
        credit = np.minimum(merits.gain, TUNING.full_credit)
        credit *= np.where(merits.gain < merits.gain.max(), TUNING.second, 1)
        credit *= 1 + ((len(credit) == 1) & (merits.breadth > TUNING.beyond_doubt))
        centre = float(np.median(frames.times[:, 0]) + drawn.shape[1] * self._column_s / 2)
        fields = times, positions, places, (ahead - places) / 0.05, powers, credit, onsets
        order = np.argsort(-merits.gain)[: self._most]
        return self.tracker.add([Detection(centre, *(each[s] for each in fields)) for s in order])
