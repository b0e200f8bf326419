"""A take's sources: propose, separate, localize, and refine each one by itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.regions import contains
from sfd_keras.cues.analysis import PRESENT, Networks
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.recordings import channels, ways
from sfd_keras.pipeline.recordings.arrivals import arrivals_in, is_spread
from sfd_keras.pipeline.recordings.hearing import Heard, hear
from sfd_keras.pipeline.recordings.refining import refined
from sfd_keras.pipeline.recordings.sites import at_likeliest_site, narrowed, usual_regions
from sfd_keras.pipeline.recordings.sources import Source, positions_of, without_twins
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.pipeline.recordings.witnesses import (
    with_hidden_places,
    with_loud_places,
    with_places_in_phase,
)
from sfd_keras.tracking.paths import Trajectory


class Analysed(NamedTuple):
    """What the networks made of a take, and the sources that came of it."""

    heard: Heard
    sources: list[Source]


def checked(opened: OpenTake) -> OpenTake:
    """Return the take at its likeliest site, with its channels in order."""
    opened = channels.without_strangers(channels.without_misplaced(opened))
    return channels.with_equal_gains(at_likeliest_site(opened))


def _paths(opened: OpenTake, heard: Heard | None = None) -> list[Trajectory]:
    """Return the tracks in a take whose sound comes and goes, if its phases can be followed."""
    request = opened.request
    if request.responses or not request.choice.changes or is_spread(opened):
        return []
    site = heard.site if heard else opened.model
    if request.region is None and not site.array.is_small:
        site = replace(site, region=usual_regions(request)[-1])
    return ways.paths_in(StftFrontEnd.of(request, site, opened.gains))


def _analysed_at(opened: OpenTake, networks: Networks, finds_ways: bool) -> Analysed:
    """Return the sources at a site that is settled."""
    # Pool the proposals of all the searches.
    opened, arrivals = arrivals_in(opened)
    is_long = np.ptp(opened.span_s) > ways.LONG_S
    paths = _paths(opened) if finds_ways and is_long else []
    by_arrivals = arrivals.proposals(opened.model.keeping(opened.used))
    others = np.vstack([ways.seats_of(paths), by_arrivals])

    heard = hear(opened, networks, PROPOSALS, others)
    if not opened.request.responses:
        heard = with_hidden_places(with_loud_places(heard))
        heard = with_places_in_phase(heard, arrivals)
    sources = heard.sources(opened.request.sources)

    # Impulse responses are refined later, in a gate that holds only their direct sound.
    if not opened.request.responses:
        sources = [refined(heard, each, arrivals) for each in sources]
        heard = heard.judged_as(sources)
    if opened.request.sources is None:
        sources = [each for each in sources if each.presence > PRESENT] or sources[:1]
    distinct = without_twins(heard.site, sources)
    if len(distinct) >= (opened.request.sources or 0):
        sources = distinct or arrivals.beyond_doubt()

    # The networks hear a walker as several sources, one after the other.
    if finds_ways and not is_long and ways.may_be_on_a_way(heard.findings, sources):
        paths = _paths(opened, heard)
    site = narrowed(heard.site, usual_regions(opened.request)[-1:], positions_of(sources))
    return Analysed(heard, ways.with_walkers(site, paths, sources))


def _without_misfits(opened: OpenTake, networks: Networks, finds_ways: bool) -> Analysed:
    """Return the sources, without any channel that does not hear them as the others do."""
    found = _analysed_at(checked(opened), networks, finds_ways)
    for _ in range(channels.MOST_MISFITS):
        row = channels.unlike_the_sources(*found)
        if row is None:
            break
        rest = channels.without_misfits(found.heard.opened, np.array([row]))
        found = _analysed_at(rest, networks, finds_ways)
    return found


def analysed(opened: OpenTake, networks: Networks, finds_ways: bool = True) -> Analysed:
    """Return a take's sources. If it ``finds_ways``, it also follows them through the take."""
    # A stated region is searched by itself only if any sources lie outside it.
    request = opened.request
    if request.region is not None and not request.region.is_flat:
        unbounded = replace(opened, request=replace(request, region=None))
        found = _without_misfits(unbounded, networks, finds_ways)
        if found.sources and contains(request.region, positions_of(found.sources)).all():
            return found
    return _without_misfits(opened, networks, finds_ways)
