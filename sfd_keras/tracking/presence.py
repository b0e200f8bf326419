"""Which tracks sound in each step of a live stream, without hindsight."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, energy, level_db
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.dsp.onsets import WeightedFrames, fading
from sfd_keras.dsp.stft import Stft
from sfd_keras.models.cacg import CacgModel
from sfd_keras.models.steady_noise import SteadyNoise, directed_floor
from sfd_keras.tracking import turns
from sfd_keras.tracking.association import TrackState
from sfd_keras.tracking.follower import Follower

WINDOW_S, _STEPS_REMEMBERED, _MOST_COMPARED = 0.5, 3, 10
#: A talker's usual peak fades by this factor in each step in which they lead.
_FADE = 0.97
#: The floor is that of so many steps. It is looked at every so many, and kept for so many.
_FLOOR_STEPS, _FLOOR_EVERY, _FLOOR_KEPT = 30, 30, 300
_FIRST_LOOKS = (4, 12)


@dataclass
class _Memory:
    evidence: deque[float] = field(default_factory=lambda: deque(maxlen=_STEPS_REMEMBERED))
    usual: float = 0.0
    gain: float = 1.0  #: the source's power over that of the microphones


class Presence:
    """Follows frames a step at a time. ``most`` sources sound at once.

    A new track is reported only if the networks ``confirm`` a source at its (3,) position.
    """

    def __init__(
        self, cacg: CacgModel, stft: Stft, most: int | None, confirm: Callable[[np.ndarray], bool]
    ) -> None:
        self._follower = Follower(cacg, stft, stft.hop_seconds, WINDOW_S, most)
        self._follower.tracker.confirms = confirm
        self._most = most
        self._memory: dict[TrackState, _Memory] = {}
        self._powers: deque[float] = deque(maxlen=5)
        self._plain, self._stft, self._column_s = cacg, stft, stft.hop_seconds
        self._recent: deque[np.ndarray] = deque(maxlen=_FLOOR_STEPS)
        self._noise: SteadyNoise | None = None
        self._steps = self._learned = 0

    def _over_noise(self, frames: WeightedFrames) -> WeightedFrames:
        """Now and then, see whether the last seconds' floor is a fan that is to be nulled."""
        self._recent.append(frames.spectra)
        self._steps += 1
        if self._steps in _FIRST_LOOKS or not self._steps % _FLOOR_EVERY:
            floor = directed_floor(self._plain, np.hstack(self._recent))
            if floor is None:
                self._noise = None if self._steps > self._learned + _FLOOR_KEPT else self._noise
            elif not self._noise or self._steps > min(
                2 * self._learned, self._learned + _FLOOR_KEPT / 2
            ):
                self._noise, self._learned = SteadyNoise.of(self._plain, floor), self._steps
            self._follower.cacg = self._noise.cacg if self._noise else self._plain
        return self._noise.weighed(frames, fading(self._stft)) if self._noise else frames

    @one_blas_thread()
    def step(self, frames: WeightedFrames, now: float) -> list[dict[str, float]]:
        """The sources that sound in the frames of a step that ends at ``now``, in seconds."""
        frames = self._over_noise(frames)
        follower, cacg = self._follower, self._follower.cacg
        self._powers.append(
            float(energy(frames.spectra, None)) / max(frames.times.shape[1], 1) + 1e-300
        )
        for track, seen in follower.push(frames, frames.spectra):
            self._memory.setdefault(track, _Memory()).gain = seen.power / float(
                np.mean(self._powers)
            )
        self._memory = {t: self._memory[t] for t in follower.tracker.tracks}
        tracks = sorted((t for t in self._memory if t.number), key=lambda t: -t.recent[-1].time_s)
        tracks = tracks[:_MOST_COMPARED]
        if not tracks or not frames.times.size:
            return []
        positions = np.array([track.expected(now) for track in tracks])
        values = turns.evidence(cacg, positions, frames, self._column_s).mean(axis=1)
        for track, value in zip(tracks, values, strict=True):
            self._memory[track].evidence.append(float(value))
        near = np.array([max(self._memory[t].evidence) * (not t.is_steady) for t in tracks])
        found = []
        for index in np.argsort(-near)[: self._most]:
            track, own = tracks[index], self._memory[tracks[index]]
            if near[index] == near.max() and now - track.recent[-1].window_s < WINDOW_S:
                own.usual = max(_FADE * own.usual, near[index])
            is_heard = near[index] > max(turns.TUNING.active * own.usual, 0.05)
            if is_heard and near[index] >= 1.5 * turns.TUNING.share * near.max():
                ray, share = positions[index] - cacg.site.array.centre, near[index] / near.sum()
                power = own.gain * share * float(np.mean(list(self._powers)[-_STEPS_REMEMBERED:]))
                found.append(
                    {
                        "id": track.number or 0,
                        "azimuth_deg": round(float(azimuth_deg(ray)), 1) % 360,
                        "elevation_deg": round(float(elevation_deg(ray)), 1) + 0.0,
                        "level_db": round(float(level_db(np.sqrt(power))), 1),
                    }
                )
        return sorted(found, key=lambda source: source["id"])
