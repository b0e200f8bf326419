"""Finding a take's sources: propose, separate, localize, and refine each source by itself.

A *take* is one recording, and its *site* is the array with its search region and its propagation. A
*place* is a candidate position, and its *presence* is the probability that it is a source. The
package's docstring defines the other terms.

The time-frequency bins at the sound's onsets vote for places. Correlations add places among spread
microphones, and in a long take the follower, a tracker without networks, adds the places of talkers
who stay where they are. The networks judge eight of all these. A place with a presence over 0.5 is
a source, but a few rules can change that presence (``witnesses.py`` and ``refining.py``). Each
source is then refined from the bins that it dominates, and sources that end at one place, or that
lie along one moving track, become one.

To add another search, pool its places with the others in ``_analysed_at_settled_site``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.regions import contains
from sfd_keras.cues.analysis import PRESENCE_THRESHOLD, Networks
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.recordings import channels, walkers
from sfd_keras.pipeline.recordings.arrivals import ArrivalTimes, arrivals_in, is_spread
from sfd_keras.pipeline.recordings.hearing import HeardTake, hear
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


class TakeAnalysis(NamedTuple):
    """What the networks made of a take, and the sources that came of it."""

    heard: HeardTake  #: The take, with the networks' findings.
    sources: list[Source]  #: The sources, whose levels are not yet measured.


def settled_take(opened: OpenTake) -> OpenTake:
    """Return the take without its faulty channels, at its likeliest site, and with matched gains.

    Args:
        opened: The take as the user stated it.
    """
    opened = channels.without_misplaced(opened)
    opened = channels.without_unlike_neighbours(opened)
    opened = at_likeliest_site(opened)
    return channels.with_equal_gains(opened)


def _follower_tracks(opened: OpenTake, heard: HeardTake | None = None) -> list[Trajectory]:
    """Return the follower's tracks in a recording, at the site of ``heard`` if that is given.

    The follower needs sound that may be non-stationary, and an array that is not spread. Otherwise,
    and for impulse responses, there are no tracks.
    """
    request = opened.request
    if request.responses or not request.choice.changes or is_spread(opened):
        return []
    site = heard.site if heard else opened.array_model
    if request.region is None and not site.array.is_small:
        widest_region = usual_regions(request)[-1]
        site = replace(site, region=widest_region)
    return walkers.tracks_in(StftFrontEnd.of(request, site, opened.gains))


def _distinct_sources(
    heard: HeardTake, sources: list[Source], arrivals: ArrivalTimes, stated_count: int | None
) -> list[Source]:
    """Return the refined sources, without those that have become doubtful or are duplicates."""
    # The refinement may have lowered a presence. If no source is still present, the first stays.
    if stated_count is None:
        present = [source for source in sources if source.presence > PRESENCE_THRESHOLD]
        sources = present or sources[:1]

    # Sources that were refined to the same place are merged, unless that leaves fewer than a stated
    # count. If there are no sources at all, the correlations may still show one.
    distinct = without_twins(heard.site, sources)
    if len(distinct) >= (stated_count or 0):
        return distinct or arrivals.beyond_doubt()
    return sources


def _analysed_at_settled_site(
    opened: OpenTake, networks: Networks, uses_follower: bool
) -> TakeAnalysis:
    """Return a take's sources, once its site and its channels have been chosen."""
    # Gather the places that the follower and the correlations propose.
    opened, arrivals = arrivals_in(opened)
    request = opened.request
    is_long = np.ptp(opened.span_s) > walkers.LONG_TAKE_S
    tracks = _follower_tracks(opened) if uses_follower and is_long else []
    correlated_places = arrivals.proposals(opened.array_model.with_channels(opened.used))
    further_places = np.vstack([walkers.seats_of(tracks), correlated_places])

    # The networks judge them with the places that the onsets vote for. In a recording, the rules
    # then raise the presence of places that the networks are known to doubt wrongly.
    heard = hear(opened, networks, PROPOSALS, further_places)
    if not request.responses:
        heard = with_loud_places(heard)
        heard = with_hidden_places(heard)
        heard = with_places_in_phase(heard, arrivals)
    sources = heard.sources(request.sources)

    # Impulse responses are refined later, in a gate that holds only their direct sound.
    if not request.responses:
        sources = [refined(heard, source, arrivals) for source in sources]
        heard = heard.with_presence_of(sources)
    sources = _distinct_sources(heard, sources, arrivals, request.sources)

    # The networks find a moving talker as several sources, one after the other. A short take is
    # tracked only if its sources suggest such a talker.
    if uses_follower and not is_long and walkers.may_hold_walker(heard.findings, sources):
        tracks = _follower_tracks(opened, heard)
    widest_region = usual_regions(request)[-1]
    site = narrowed(heard.site, [widest_region], positions_of(sources))
    return TakeAnalysis(heard, walkers.with_walkers(site, tracks, sources))


def _analysed_without_misfits(
    opened: OpenTake, networks: Networks, uses_follower: bool
) -> TakeAnalysis:
    """Return a take's sources, without up to ``MAX_MISFITS`` channels whose phases disagree."""
    analysis = _analysed_at_settled_site(settled_take(opened), networks, uses_follower)

    # A faulty channel biases the fit, so the take is analysed again after each one is left out.
    for _ in range(channels.MAX_MISFITS):
        row = channels.misfit_channel(analysis.heard, analysis.sources)
        if row is None:
            break
        remaining = channels.without_misfits(analysis.heard.opened, np.array([row]))
        analysis = _analysed_at_settled_site(remaining, networks, uses_follower)
    return analysis


def analyse_take(opened: OpenTake, networks: Networks, uses_follower: bool = True) -> TakeAnalysis:
    """Return a take's sources, each refined by itself, with what the networks made of the take.

    Args:
        opened: The take as the user stated it. Its channels and its site are checked here.
        networks: The networks for recordings.
        uses_follower: Whether the follower's tracks may propose places and join a walker's pieces.
    """
    # Search as if no region were stated first, unless the stated one is flat. That answer stands if
    # it has sources and all of them lie in the stated region.
    request = opened.request
    if request.region is not None and not request.region.is_flat:
        unbounded = replace(opened, request=replace(request, region=None))
        analysis = _analysed_without_misfits(unbounded, networks, uses_follower)
        if analysis.sources and contains(request.region, positions_of(analysis.sources)).all():
            return analysis
    return _analysed_without_misfits(opened, networks, uses_follower)
