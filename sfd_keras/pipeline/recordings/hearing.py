"""A take's way through the networks, and which of their places are sources."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.propagation.floor import Floor
from sfd_keras.cues.analysis import PRESENT, Findings, Networks, findings_of, look_out_at
from sfd_keras.pipeline.recordings.own_bins import DirectSoundBins, OwnBins
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.takes import OpenTake


@dataclass(frozen=True, eq=False)
class Heard:
    """What the networks make of a take."""

    opened: OpenTake
    findings: Findings
    own_bins: OwnBins | None = None  #: A server gives none.
    floor: Floor | None = None  #: One that the sources' reflections have revealed.

    @functools.cached_property
    def site(self) -> ArrayModel:
        """The take's site. An array that is larger than stated is as one in a slower medium."""
        model = self.opened.model
        model = replace(model, propagation=self.floor or model.propagation)
        return replace(model, speed_of_sound=model.speed_of_sound / float(self.findings.scale))

    @functools.cached_property
    def own_site(self) -> ArrayModel:
        """The same with only the channels that the networks heard, and only the first arrivals."""
        return self.site.keeping(self.opened.used).at_onset()

    def sources(self, count: int | None) -> list[Source]:
        """Return the places that are sources, or so many of the likeliest if that is more."""
        findings = self.findings
        count = max(int((findings.presence > PRESENT).sum()), count or 0)
        sources = []
        for row in np.argsort(-findings.presence, kind="stable")[:count].tolist():
            position = self.site.array.centre + findings.positions[row]
            source = Source(
                position, findings.covariance[row], float(findings.presence[row]), (row,)
            )
            sources.append(source.at_known_range(self.site))
        return sources

    def judged_as(self, sources: list[Source]) -> "Heard":
        """Return the same, with the presence that each of some places has come to have."""
        presence = self.findings.presence.copy()
        presence[[each.rows[0] for each in sources]] = [each.presence for each in sources]
        return replace(self, findings=self.findings._replace(presence=presence))

    def field_of(self, source: Source) -> DirectSoundBins:
        """Return a source's own field."""
        assert self.own_bins is not None
        return self.own_bins.of(int(self.findings.proposal[source.rows[0]]))


def hear(
    opened: OpenTake, networks: Networks, most: int, others: np.ndarray | None = None
) -> Heard:
    """Return so many of the likeliest places in a take, each with its own field.

    The proposals are pooled with the (N, 3) places in m that ``others`` of the searches have found.
    """
    rays = others - opened.model.array.centre if others is not None and len(others) else None
    drawn = opened.draw.voting(opened.site, opened.framing, opened.used)
    lookout = look_out_at(opened.site, opened.framing, drawn, opened.draw.reference, rays)
    own_bins = OwnBins()
    return Heard(opened, findings_of(lookout, networks, most, own_bins.add), own_bins)
