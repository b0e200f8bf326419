"""Choosing what the user did not state of a take's site: a body, a channel order and a region.

A *take* is one recording, and its *site* is the array with its search region and its propagation. A
*body* is a solid that carries the microphones, or their directional capsules.

The candidates are the channel orders that the commercial array or the file's format allows, a rigid
sphere or directional capsules if the microphones lie on a sphere, and sources among a small array's
microphones. Under each candidate, the same bins of the take vote for source positions, or *places*.
The candidates are compared by their *odds*, which are the votes that a few places win over the
remaining votes. The usual site stays unless a *rival* wins clearly more, and a note then names the
winner. The thresholds are heuristic choices, not derived values.

In shapes, S counts sources.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.regions import Region, box_among, contains, space_around
from sfd_keras.common.errors import InputError
from sfd_keras.cues.search import likeliest_scale, rough_votes
from sfd_keras.pipeline.candidates import suited_bodies
from sfd_keras.pipeline.recordings.direct_sounds import direct_misfit
from sfd_keras.pipeline.recordings.takes import OpenTake, only_looks_outward
from sfd_keras.pipeline.request import Request

#: The factor by which the odds of another body or channel order must exceed the usual site's.
_RIVAL_HANDICAP = 1.15
#: The same factor for sources inside a small array. It is higher, as a near source can mimic much
#: else.
_INSIDE_HANDICAP = 1.6
#: The regulariser of the odds' numerator. It is about the share of the votes that chance wins.
_CHANCE_SHARE = 0.05
#: The regulariser of the odds' denominator. It is about the share of the votes that is never won.
_NEVER_WON_SHARE = 0.02


class _RivalSite(NamedTuple):
    """A site that is tried against the usual one."""

    description: str  #: What it is, in the words of the note that names the winner.
    request: Request  #: The take's request, with the rival's channel order, body or region.
    handicap: float  #: Its odds are divided by this.


def _rivals(opened: OpenTake) -> list[_RivalSite]:
    """Return the sites that are worth trying against a take's usual one."""
    request = opened.request
    array = request.array
    rivals = []
    for order, microphones in request.channel_orders.items():
        measurement = replace(request.measurement, microphones=microphones)
        reordered = replace(request, measurement=measurement, array=array_of(microphones))
        rivals.append(_RivalSite(f"the channel order {order}", reordered, _RIVAL_HANDICAP))
    if not request.propagation.is_default:
        return rivals

    # Microphones on a sphere may sit in a solid one, or may be directional.
    wavelengths = opened.framing.frequencies[-1] * opened.cue_site.crossing
    for body in suited_bodies(request, wavelengths):
        with_body = replace(request, propagation=body, region=request.region or space_around(array))
        rivals.append(_RivalSite(f"sources around the array ({body})", with_body, _RIVAL_HANDICAP))

    # A small array usually has its sources around it, but they may be inside.
    if request.region is None and array.is_small and array.dimensions > 1:
        inside = replace(request, region=box_among(array))
        rivals.append(_RivalSite("sources among the microphones", inside, _INSIDE_HANDICAP))
    return rivals


def _odds_of(opened: OpenTake) -> float:
    """Return the votes that a few places win at a take's site, over those that they do not win."""
    site = opened.cue_site
    voting_bins = opened.draw.voting_bins(site, opened.framing, opened.used)
    top_hz = opened.framing.frequencies[-1]

    # In a free field with no region, the array may also be of another size than was stated.
    scale = 1.0
    if opened.request.propagation.is_default and opened.request.region is None:
        scale = float(likeliest_scale(site, voting_bins, top_hz))
    scaled_site = replace(site, speed=site.speed / scale)
    won_share = float(rough_votes(scaled_site, voting_bins, top_hz))
    odds = (won_share + _CHANCE_SHARE) / (1 - won_share + _NEVER_WON_SHARE)

    # A site that needs another scale departs from what was stated, and has a rival's handicap.
    return odds if np.isclose(scale, 1) else odds / _RIVAL_HANDICAP


def at_likeliest_site(opened: OpenTake) -> OpenTake:
    """Return the take at the candidate site that suits its sound best, with a note on the choice.

    Args:
        opened: The take at the site that the user stated, or at the usual one.
    """
    rivals = _rivals(opened)
    if not rivals:
        return opened
    odds = {opened: _odds_of(opened)}
    for rival in rivals:
        note = f"took {rival.description}, which fits the sound best"
        candidate = opened.restated(rival.request, note)
        # The stated region may not suit this body.
        with contextlib.suppress(InputError):
            odds[candidate] = _odds_of(candidate) / rival.handicap
    best = max(odds, key=odds.__getitem__)

    # Two bodies can win nearly the same votes. The direct sound of responses distinguishes them.
    contenders = [take for take in odds if odds[take] * _RIVAL_HANDICAP > odds[best]]
    usual_propagation = opened.request.propagation
    bodies = [take for take in contenders if take.request.propagation != usual_propagation]
    if opened.request.responses and best in bodies and len(bodies) > 1:
        best = min(bodies, key=lambda take: direct_misfit(take.request, take.responses))

    # A user whose format leaves the order open is told which was taken, even if it is the usual.
    other_orders = " or ".join(opened.request.channel_orders)
    keeps_order = best.request.measurement is opened.request.measurement
    if other_orders and keeps_order:
        note = f"kept the channels' order, which fits the sound better than {other_orders}"
        return best.restated(best.request, note)
    return best


def usual_regions(request: Request) -> list[Region]:
    """Return the regions that a result may name if none was stated, the preferred one first.

    Args:
        request: It gives the array and the propagation. Its own region is not used.
    """
    array = request.array
    default_region = request.propagation.default_region(array)
    if only_looks_outward(request):
        return [default_region]

    # A flat array or a sphere prefers its default region, which for a flat array lies ahead. For
    # any array, the region among the microphones comes before the one outside them.
    inside_then_outside: list[Region] = [box_among(array), space_around(array)]
    if array.dimensions == 2 or array.sphere:
        return [default_region, *inside_then_outside]
    return inside_then_outside


def narrowed(site: ArrayModel, regions: list[Region], positions: np.ndarray) -> ArrayModel:
    """Return the site with the first of some regions that holds all the sources.

    Args:
        site: The site, which comes back as it is if no region holds them.
        regions: The regions to try, in order.
        positions: The sources' positions in m, (S, 3). One on a region's edge may really lie beyond
            it, and so does not count as held.
    """
    for region in regions:
        is_held = contains(region, positions) & ~region.pins(positions)
        if is_held.all():
            return replace(site, region=region)
    return site
