"""The networks' verdict on a place that the follower has proposed, for ``track`` and ``live``.

The *follower* is the tracker that needs no networks, and a *place* is a candidate position. Both
commands ask the networks to confirm a source at a new track, by default on 1.5 s of sound.
``track`` skips that test if the sound is a steady tone, or if the whole recording shows a source
there. Distances are measured in the tracker's *chart*, in which the array resolves equal steps
about equally well. Its *gate* is the distance in that chart within which a detection joins a track.

A *take* is a stretch of sound, a *site* is the array with its search region and its propagation,
and a place's *presence* is the probability that it is a source.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.cues.analysis import PRESENCE_THRESHOLD, Networks, beams_for_take, findings_of
from sfd_keras.cues.framing import Take, can_frame
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.cues.site import Site, used_channels
from sfd_keras.dsp.onsets import Band
from sfd_keras.pipeline.recordings.turns import are_steady
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart

#: The length of sound on which a place is judged, in the follower's windows. By default that is
#: about the 128 frames that the networks take at a time.
CONFIRMING_WINDOWS = 3
#: The networks confirm a place if they find a source within this many of the tracker's gates.
_NEAR_GATES = 1.1
#: The time in seconds within which a talker is assumed to pause at least once.
_PAUSES_WITHIN_S = 1.5


@dataclass(frozen=True, eq=False)
class Judge:
    """The networks at one site, ready to say whether a place holds a source."""

    networks: Networks  #: The networks for recordings.
    array_model: ArrayModel  #: The site as the follower has it.
    cue_site: Site  #: The site of the channels that the networks hear, as ``cues`` describes it.
    band: Band | None  #: The band in Hz, if the user stated one.

    def confirms(self, take: Take, position: np.ndarray, may_be_steady: bool = True) -> bool:
        """Return whether a take has a source at about a position.

        If the array is too wide for the networks at this sample rate, every place is confirmed.

        Args:
            take: A short stretch of the channels that the networks hear.
            position: The place that is judged, (3,) in m.
            may_be_steady: Whether a steady source counts. If not, its sound must be non-stationary.
        """
        if not can_frame(take, self.cue_site):
            return True

        # The networks judge the place together with those that the take itself proposes.
        centre = self.array_model.array.centre
        beams = beams_for_take(take, self.cue_site, self.band, (position - centre)[None])
        findings = findings_of(beams, self.networks, PROPOSALS)

        # Several of the networks' places may lie near the judged one, and share its presence.
        places = self.array_model.to_front(centre + findings.positions)
        gaps = np.linalg.norm(
            chart(self.array_model, places) - chart(self.array_model, position), axis=1
        )
        is_counted = gaps < _NEAR_GATES * association.TUNING.gate
        if not may_be_steady:
            seconds = float(take.length / take.rate)
            observed_share = min(seconds / _PAUSES_WITHIN_S, 1)
            is_counted &= ~are_steady(findings.loudness, observed_share)
        return bool(findings.presence[is_counted].sum() > PRESENCE_THRESHOLD)


class RecentSound:
    """The last seconds of a stream, on which a judge confirms each new track.

    Args:
        judge: The networks at the stream's site.
        rate: The stream's sample rate in Hz.
        blocks: How many of the latest blocks are kept.
    """

    def __init__(self, judge: Judge, rate: float, blocks: int) -> None:
        self._judge = judge
        self._rate = rate
        self._blocks: deque[np.ndarray] = deque(maxlen=blocks)

    def add(self, block: np.ndarray) -> None:
        """Keep the networks' channels of a new block, and forget the oldest if there are too many.

        Args:
            block: The next samples of all channels, (channels, samples).
        """
        channels = used_channels(NUMPY, len(block))
        self._blocks.append(block[channels].T)

    def confirms(self, position: np.ndarray) -> bool:
        """Return whether a source that is not steady has just sounded at about a position.

        Args:
            position: The place that is judged, (3,) in m.
        """
        take = Take.of(NUMPY, np.vstack(self._blocks), self._rate)
        return self._judge.confirms(take, position, may_be_steady=False)
