"""The networks' verdict on a place that a follower has proposed, for ``track`` and ``live``."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.cues.analysis import PRESENT, Networks, findings_of, look_out
from sfd_keras.cues.framing import Take, can_frame
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.cues.site import Site, used_channels
from sfd_keras.dsp.onsets import Band
from sfd_keras.pipeline.recordings.turns import are_steady
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart

#: A place is judged on about one of the networks' windows, or on so many of the follower's.
CONFIRMING_WINDOWS = 3
#: The networks confirm a place if they list a source within so many of the tracker's gates.
_NEAR_GATES = 1.1
#: A talker pauses within so many seconds.
_PAUSES_WITHIN_S = 1.5


@dataclass(frozen=True, eq=False)
class Judge:
    """The networks at one site."""

    networks: Networks
    model: ArrayModel  #: The site as the follower has it.
    site: Site  #: The same as the cues see it.
    band: Band | None  #: In Hz, if the user stated one.

    def confirms(self, take: Take, position: np.ndarray, may_be_steady: bool = True) -> bool:
        """Return whether a take has a source at about a (3,) position in m.

        Unless it ``may_be_steady``, its sound must come and go.
        """
        if not can_frame(take, self.site):
            return True
        centre = self.model.array.centre
        lookout = look_out(take, self.site, self.band, (position - centre)[None])
        findings = findings_of(lookout, self.networks, PROPOSALS)
        found = self.model.to_front(centre + findings.positions)
        gaps = np.linalg.norm(chart(self.model, found) - chart(self.model, position), axis=1)
        is_near = gaps < _NEAR_GATES * association.TUNING.gate
        if not may_be_steady:
            seen = min(float(take.length / take.rate) / _PAUSES_WITHIN_S, 1)
            is_near &= ~are_steady(findings.loudness, seen)
        return bool(findings.presence[is_near].sum() > PRESENT)


class RecentSound:
    """The last seconds of a stream, on which a judge confirms each new track."""

    def __init__(self, judge: Judge, rate: float, blocks: int) -> None:
        self._judge = judge
        self._rate = rate
        self._blocks: deque[np.ndarray] = deque(maxlen=blocks)

    def add(self, block: np.ndarray) -> None:
        """Take in (M, n) samples, and forget the oldest."""
        self._blocks.append(block[used_channels(NUMPY, len(block))].T)

    def confirms(self, position: np.ndarray) -> bool:
        """Return whether there has just been a source at about a (3,) position in m, and no fan."""
        take = Take.of(NUMPY, np.vstack(self._blocks), self._rate)
        return self._judge.confirms(take, position, may_be_steady=False)
