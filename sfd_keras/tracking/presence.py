"""Which tracks are active in each step of a live stream, judged from the past alone.

A *step* is one block of STFT frames, after which the sources are reported. The *floor* is the
quietest of the last steps' frames at each frequency, and shows any steady (stationary) noise. A
source's *evidence* is the weight of the time-frequency bins that it dominates (see ``turns``), and
the *leader* is the source with the most. The thresholds here are heuristic.

In shapes, S counts the tracks that are compared.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, energy, level_db
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.dsp.onsets import WeightedFrames, echo_fade
from sfd_keras.dsp.stft import Stft
from sfd_keras.models.cacg import CacgModel
from sfd_keras.models.steady_noise import SteadyNoise, directed_floor
from sfd_keras.tracking import turns
from sfd_keras.tracking.association import TrackState
from sfd_keras.tracking.follower import Follower

#: The length in seconds of the windows in which the ``Follower`` searches for sources.
WINDOW_S = 0.5
#: The number of recent steps over which a source's evidence and level are judged.
_STEPS_REMEMBERED = 3
#: The number of recent steps whose mean microphone power a detection's power is compared with.
_STEPS_PER_WINDOW = 5
#: The limit on the number of tracks that are compared in a step. The latest detected are chosen.
_MAX_COMPARED = 10
#: The factor by which a source's usual peak of evidence decays in each step in which the source
#: leads, and has just been detected.
_PEAK_FADE = 0.97
#: The threshold on the evidence of an active source, however low its usual peak is.
_MIN_EVIDENCE = 0.05
#: The factor by which a live stream raises ``turns.TUNING.share``, the share of the leader's
#: evidence that a source needs.
_LIVE_SHARE_FACTOR = 1.5

#: The number of recent steps from which the floor is taken.
_FLOOR_STEPS = 30
#: The interval at which the floor is examined, in steps.
_FLOOR_INTERVAL = 30
#: The early steps in which the floor is examined too.
_FIRST_FLOOR_STEPS = (4, 12)
#: The number of steps after it was learned for which a noise is kept, though the floor lacks it.
_NOISE_KEPT_STEPS = 300


@dataclass
class _Memory:
    """What is remembered of one track from step to step."""

    #: Its mean evidence in each of the last few steps.
    evidence: deque[float] = field(default_factory=lambda: deque(maxlen=_STEPS_REMEMBERED))
    #: The evidence that it usually peaks at while it leads.
    usual_peak: float = 0.0
    #: The source's power over that of the microphones, at its last detection.
    gain: float = 1.0


class Presence:
    """Follows a live stream one step at a time, and reports the active sources.

    Args:
        cacg: The complex angular central Gaussian model of a point source's bins, at the frames'
            frequencies.
        stft: The transform that makes the frames.
        max_sources: The limit on the number of sources at once, or None for no limit.
        confirm: A test, by the trained networks, of whether a source is at a (3,) position in m.
            A new track is reported only once it passes.
    """

    def __init__(
        self,
        cacg: CacgModel,
        stft: Stft,
        max_sources: int | None,
        confirm: Callable[[np.ndarray], bool],
    ) -> None:
        self._follower = Follower(cacg, stft, stft.hop_seconds, WINDOW_S, max_sources)
        self._follower.tracker.confirms = confirm
        self._max_sources = max_sources
        self._stft = stft
        self._memory: dict[TrackState, _Memory] = {}
        #: The microphones' mean power per frame in each of the last steps.
        self._powers: deque[float] = deque(maxlen=_STEPS_PER_WINDOW)
        #: The model that whitens only the reverberation, and no steady noise.
        self._base_cacg = cacg
        self._recent_spectra: deque[np.ndarray] = deque(maxlen=_FLOOR_STEPS)
        self._noise: SteadyNoise | None = None
        self._step_count = 0
        #: The step in which the noise was last learned.
        self._learned_at = 0

    def _update_noise(self) -> None:
        """Learn or drop the steady noise, by whether the last steps' floor shows such a noise."""
        # This is the floor's spectra, or None unless they contain steady sound from one direction.
        floor = directed_floor(self._base_cacg, np.hstack(self._recent_spectra))
        if floor is None:
            if self._step_count > self._learned_at + _NOISE_KEPT_STEPS:
                self._noise = None
            return

        # Learn a known noise again once the stream is twice as long as when the noise was learned,
        # or once half of the steps for which a noise is kept have passed.
        relearn_at = min(2 * self._learned_at, self._learned_at + _NOISE_KEPT_STEPS / 2)
        if not self._noise or self._step_count > relearn_at:
            self._noise = SteadyNoise.of(self._base_cacg, floor)
            self._learned_at = self._step_count

    def _reweighted_for_noise(self, frames: WeightedFrames) -> WeightedFrames:
        """Return a step's frames reweighted for any steady noise, which is updated at intervals."""
        self._recent_spectra.append(frames.spectra)
        self._step_count += 1
        if self._step_count in _FIRST_FLOOR_STEPS or self._step_count % _FLOOR_INTERVAL == 0:
            self._update_noise()
            self._follower.cacg = self._noise.cacg if self._noise else self._base_cacg
        if not self._noise:
            return frames
        return self._noise.reweighted(frames, echo_fade(self._stft))

    def _follow(self, frames: WeightedFrames) -> list[TrackState]:
        """Give a step's frames to the follower, and return the confirmed tracks to compare."""
        frame_count = max(frames.times.shape[1], 1)
        self._powers.append(float(energy(frames.spectra, None)) / frame_count + 1e-300)

        # A detection gives the ratio of its source's power to the power at the microphones.
        for track, detection in self._follower.push(frames, frames.spectra):
            memory = self._memory.setdefault(track, _Memory())
            memory.gain = detection.power / float(np.mean(self._powers))

        # Forget the tracks that were closed.
        self._memory = {track: self._memory[track] for track in self._follower.tracker.tracks}
        confirmed = [track for track in self._memory if track.number]
        confirmed.sort(key=lambda track: -track.recent[-1].time_s)
        return confirmed[:_MAX_COMPARED]

    def _recent_evidence(
        self, tracks: list[TrackState], positions: np.ndarray, frames: WeightedFrames
    ) -> np.ndarray:
        """Record the tracks' evidence in a step, and return each track's recent maximum, (S,).

        A steady track gets zero, so that it is never reported.
        """
        by_frame = turns.evidence(self._follower.cacg, positions, frames, self._stft.hop_seconds)
        highest = []
        for track, value in zip(tracks, by_frame.mean(axis=1), strict=True):
            history = self._memory[track].evidence
            history.append(float(value))
            highest.append(0.0 if track.is_steady else max(history))
        return np.array(highest)

    def _report(self, track: TrackState, position: np.ndarray, share: float) -> dict[str, float]:
        """Return the entry for a source at a (3,) position, with its share of the evidence."""
        ray = position - self._follower.cacg.site.array.centre
        microphone_power = float(np.mean(list(self._powers)[-_STEPS_REMEMBERED:]))
        power = self._memory[track].gain * share * microphone_power

        # Rounding may give an azimuth of 360 or an elevation of -0.0, and both are turned into 0.
        return {
            "id": track.number or 0,
            "azimuth_deg": round(float(azimuth_deg(ray)), 1) % 360,
            "elevation_deg": round(float(elevation_deg(ray)), 1) + 0.0,
            "level_db": round(float(level_db(np.sqrt(power))), 1),
        }

    @one_blas_thread()
    def step(self, frames: WeightedFrames, now: float) -> list[dict[str, float]]:
        """Return the sources that are active in the next step of the stream.

        Args:
            frames: The step's frames, with their onset weights.
            now: The time at which the step ends, in seconds.

        Returns:
            Each source's ``id``, ``azimuth_deg``, ``elevation_deg`` and ``level_db``, by rising id.
        """
        frames = self._reweighted_for_noise(frames)
        tracks = self._follow(frames)
        if not tracks or not frames.times.size:
            return []
        positions = np.array([track.expected(now) for track in tracks])
        evidence = self._recent_evidence(tracks, positions, frames)
        leader_evidence = evidence.max()

        sources = []
        for index in np.argsort(-evidence)[: self._max_sources]:
            # A source's usual peak is learned while it leads, and is being detected.
            track = tracks[index]
            memory = self._memory[track]
            is_detected = now - track.recent[-1].window_s < WINDOW_S
            if evidence[index] == leader_evidence and is_detected:
                memory.usual_peak = max(_PEAK_FADE * memory.usual_peak, evidence[index])

            # A source is active if its evidence is high enough against both its own usual peak and
            # the leader's evidence.
            min_by_peak = max(turns.TUNING.active * memory.usual_peak, _MIN_EVIDENCE)
            min_by_leader = _LIVE_SHARE_FACTOR * turns.TUNING.share * leader_evidence
            if evidence[index] > min_by_peak and evidence[index] >= min_by_leader:
                share = evidence[index] / evidence.sum()
                sources.append(self._report(track, positions[index], share))
        return sorted(sources, key=lambda source: source["id"])
