"""Running a take through the networks, and making sources of the places that they judge.

A *take* is one recording, and its *site* is the array with its search region and its propagation.
To *hear* a take is to propose candidate positions, or *places*, to separate their sound with masks,
and to localize them. A place's *presence* is the probability that it is a source, and its *own
bins* are the time-frequency bins that it dominates. In shapes, N counts places.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.propagation.floor import Floor
from sfd_keras.cues.analysis import (
    PRESENCE_THRESHOLD,
    Findings,
    Networks,
    beams_for_drawn_bins,
    findings_of,
)
from sfd_keras.pipeline.recordings.own_bins import DirectSoundBins, OwnBinCollector
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.takes import OpenTake


@dataclass(frozen=True, eq=False)
class HeardTake:
    """A take, with what the networks have found in it."""

    opened: OpenTake  #: The take, with the channels and the site at which it was heard.
    findings: Findings  #: The places that the networks judged, from the array's centre.
    own_bins: OwnBinCollector | None = None  #: Each proposal's own bins. A server gives none.
    floor: Floor | None = None  #: A floor that the sources' reflections have revealed, if any.

    @functools.cached_property
    def site(self) -> ArrayModel:
        """The take's site, with any floor and with the scale that was found for the array.

        An array that is larger than stated has the delays that the stated array would have in a
        slower medium. So the scale changes the speed of sound, and the microphones keep their
        positions.
        """
        site = self.opened.array_model
        site = replace(site, propagation=self.floor or site.propagation)
        return replace(site, speed_of_sound=site.speed_of_sound / float(self.findings.scale))

    @functools.cached_property
    def direct_sound_site(self) -> ArrayModel:
        """The site for own bins: the channels that the networks heard, and no late reflections."""
        return self.site.with_channels(self.opened.used).at_onset()

    def sources(self, min_count: int | None) -> list[Source]:
        """Return the places that count as sources by their presence, the likeliest first.

        Args:
            min_count: If there are fewer sources, the likeliest other places make up this number,
                as far as there are any. None adds no places.
        """
        findings = self.findings
        present_count = int((findings.presence > PRESENCE_THRESHOLD).sum())
        count = max(present_count, min_count or 0)
        likeliest_first = np.argsort(-findings.presence, kind="stable")

        sources = []
        for row in likeliest_first[:count].tolist():
            position = self.site.array.centre + findings.positions[row]
            presence = float(findings.presence[row])
            source = Source(position, findings.covariance[row], presence, (row,))
            sources.append(source.at_known_range(self.site))
        return sources

    def with_presence_of(self, sources: list[Source]) -> "HeardTake":
        """Return a copy whose findings have the revised presences of some sources.

        Args:
            sources: Sources that came from these findings. Each sets the presence of its first row.
        """
        rows = [source.rows[0] for source in sources]
        presence = self.findings.presence.copy()
        presence[rows] = [source.presence for source in sources]
        return replace(self, findings=self.findings._replace(presence=presence))

    def own_bins_of(self, source: Source) -> DirectSoundBins:
        """Return the bins that hold little but one source's direct sound.

        Args:
            source: A source that came from these findings, which must not be a server's.
        """
        assert self.own_bins is not None
        proposal = int(self.findings.proposal[source.rows[0]])
        return self.own_bins.of(proposal)


def hear(
    opened: OpenTake, networks: Networks, count: int, further_places: np.ndarray | None = None
) -> HeardTake:
    """Return the take with the likeliest places that the networks find, and their own bins.

    Args:
        opened: The take at its settled site.
        networks: The networks for recordings.
        count: How many of the likeliest places are kept.
        further_places: Places that other searches propose, (N, 3) in m. They are pooled with those
            that the take's onsets vote for.
    """
    # The cues measure positions from the array's centre.
    rays = None
    if further_places is not None and len(further_places):
        rays = further_places - opened.array_model.array.centre
    voting_bins = opened.draw.voting_bins(opened.cue_site, opened.framing, opened.used)
    beams = beams_for_drawn_bins(
        opened.cue_site, opened.framing, voting_bins, opened.draw.reference, rays
    )

    # The collector is shown each window's spectra and masks as the networks go through the take.
    collector = OwnBinCollector()
    findings = findings_of(beams, networks, count, collector.add)
    return HeardTake(opened, findings, collector)
