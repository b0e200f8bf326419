"""What the user did not state of a take's site: a body, a channel order, and where sources are.

Each candidate is a hypothesis, under which a few places win the votes of the same bins. The usual
one stays unless another wins clearly more.
"""

import contextlib
from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.regions import Region, among, around, contains
from sfd_keras.common.errors import InputError
from sfd_keras.cues.search import likeliest_scale, rough_votes
from sfd_keras.pipeline.candidates import suited_bodies
from sfd_keras.pipeline.recordings.direct_sounds import direct_misfit
from sfd_keras.pipeline.recordings.takes import OpenTake, only_looks_outward
from sfd_keras.pipeline.request import Request

#: Another body or channel order must have so many times the usual one's odds of winning a vote.
_CLEARLY_MORE = 1.15
#: Sources inside a small array must have so many, since a near source can mimic much else.
_CLEARLY_INSIDE = 1.6
#: Chance wins about this share of the votes, and this share is never won.
_BY_CHANCE, _NEVER_WON = 0.05, 0.02


def _candidates(opened: OpenTake) -> list[tuple[str, Request, float]]:
    """Return the rivals of the usual site: what each is, its request, and its handicap."""
    request = opened.request
    array = request.array
    rivals = []
    for order, microphones in request.channel_orders.items():
        measurement = replace(request.measurement, microphones=microphones)
        reordered = replace(request, measurement=measurement, array=array_of(microphones))
        rivals.append((f"the channel order {order}", reordered, _CLEARLY_MORE))
    if not request.propagation.is_default:
        return rivals

    # Microphones on a sphere may sit in a solid one, or may be directional.
    wavelengths = opened.framing.frequencies[-1] * opened.site.crossing
    for body in suited_bodies(request, wavelengths):
        outside = replace(request, propagation=body, region=request.region or around(array))
        rivals.append((f"sources around the array ({body})", outside, _CLEARLY_MORE))
    if request.region is None and array.is_small and array.dimensions > 1:
        inside = replace(request, region=among(array))
        rivals.append(("sources among the microphones", inside, _CLEARLY_INSIDE))
    return rivals


def _odds_of(opened: OpenTake) -> float:
    """Return the votes that a few places win at a take's site, over those that they do not.

    A site that needs another scale departs from what was stated, and has a rival's handicap.
    """
    site = opened.site
    drawn = opened.draw.voting(site, opened.framing, opened.used)
    top = opened.framing.frequencies[-1]
    scale = 1.0
    if opened.request.propagation.is_default and opened.request.region is None:
        scale = float(likeliest_scale(site, drawn, top))
    won = float(rough_votes(replace(site, speed=site.speed / scale), drawn, top))
    odds = (won + _BY_CHANCE) / (1 - won + _NEVER_WON)
    return odds if np.isclose(scale, 1) else odds / _CLEARLY_MORE


def at_likeliest_site(opened: OpenTake) -> OpenTake:
    """Return the take at the candidate site that suits its sound best."""
    rivals = _candidates(opened)
    if not rivals:
        return opened
    odds = {opened: _odds_of(opened)}
    for name, request, handicap in rivals:
        candidate = opened.restated(request, f"took {name}, which fits the sound best")
        with contextlib.suppress(InputError):  # the stated region may not suit this body
            odds[candidate] = _odds_of(candidate) / handicap
    best = max(odds, key=odds.__getitem__)

    # Two bodies can win nearly the same votes. The direct sound of responses tells them apart.
    close = [each for each in odds if odds[each] * _CLEARLY_MORE > odds[best]]
    bodies = [each for each in close if each.request.propagation != opened.request.propagation]
    if opened.request.responses and best in bodies and len(bodies) > 1:
        best = min(bodies, key=lambda each: direct_misfit(each.request, each.responses))

    # A user whose format leaves the order open is told which was taken, whichever that is.
    orders = " or ".join(opened.request.channel_orders)
    if orders and best.request.measurement is opened.request.measurement:
        note = f"kept the channels' order, which fits the sound better than {orders}"
        return best.restated(best.request, note)
    return best


def usual_regions(request: Request) -> list[Region]:
    """Return the regions that a result may name if none was stated, the smallest first."""
    array = request.array
    if only_looks_outward(request):
        return [request.propagation.default_region(array)]
    regions = [request.propagation.default_region(array), among(array), around(array)]
    # A flat array looks ahead, and any other has its sources inside before it has them outside.
    return regions if array.dimensions == 2 or array.sphere else [regions[1], regions[2]]


def narrowed(site: ArrayModel, regions: list[Region], positions: np.ndarray) -> ArrayModel:
    """Return the site with the first of some regions that holds (S, 3) positions, if one does."""
    for region in regions:
        if (contains(region, positions) & ~region.pins(positions)).all():
            return replace(site, region=region)
    return site
