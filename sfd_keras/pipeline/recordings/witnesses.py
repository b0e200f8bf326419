"""Second witnesses for the three kinds of place that the networks wrongly doubt.

They are a lone tone, a talker far under a fan, and a third talker among spread microphones. More
of the first two in the training scenes did not teach the networks to list them. The third shows
only in phases, which the networks do not hear at such an array.
"""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.cues.analysis import PRESENT
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.recordings import ways
from sfd_keras.pipeline.recordings.arrivals import Arrivals, is_spread
from sfd_keras.pipeline.recordings.hearing import Heard
from sfd_keras.pipeline.recordings.measuring import expected_shares, levels_of
from sfd_keras.pipeline.recordings.sources import Source, gaps_between, positions_of
from sfd_keras.pipeline.recordings.turns import are_steady, by_source
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart

#: A place is measured from this presence on, and is loud if it makes this share of all the sound.
_WORTH_MEASURING, _LOUD_SHARE = 0.15, 0.25
#: A track under steady sound is a source with about this probability.
_TRACK_IS_REAL = 0.6
#: So is a place that counts by its phases among spread microphones, with this one.
_IN_PHASE_IS_REAL = 0.9
#: Two places among them are the same if their paths agree to this share of the array's width.
_SAME_PLACE = 0.03


def _vouched_for(place: Source, probability: float) -> Source:
    """Return a place that is a source if the networks are right, or else with that probability."""
    return replace(place, presence=1 - (1 - place.presence) * (1 - probability))


def with_loud_places(heard: Heard) -> Heard:
    """Return what was heard, with more presence for a doubted place that makes much of the sound.

    A lone tone's few bins could be an echo's. The whole take's cross-spectra vouch for a place as
    far as its share of them goes.
    """
    places = heard.sources(int((heard.findings.presence > _WORTH_MEASURING).sum()))
    if all(each.presence > PRESENT for each in places):
        return heard
    spectrum = heard.opened.spectrum
    expected = expected_shares(heard.findings, places, spectrum.measurement.frequencies)
    direct = levels_of(heard.site, spectrum, places, expected).direct.sum(axis=(0, 2))
    shares = np.minimum(direct / energy(spectrum.measurement.data, None), 1)
    pairs = zip(places, shares, strict=True)
    return heard.judged_as([_vouched_for(*pair) for pair in pairs if pair[1] > _LOUD_SHARE])


def with_hidden_places(heard: Heard) -> Heard:
    """Return what was heard, with more presence for a place that steady sound hides.

    If the sound comes and goes while all of its sources are steady, something is missing. The
    follower then vouches for each place that it tracks with the steady sound whitened away.
    """
    opened = heard.opened
    sources = heard.sources(None)
    if not (sources and opened.request.choice.changes) or is_spread(opened):
        return heard
    if not are_steady(by_source(heard.findings.loudness, sources)).all():
        return heard

    front = StftFrontEnd.of(opened.request, heard.site, opened.gains).in_noise()
    seats = [each.seat for each in ways.paths_in(front) if not each.is_steady]

    # A track vouches for the nearest place, unless it is only a source's flank.
    places = heard.sources(len(heard.findings.presence))
    charted = chart(heard.site, positions_of(places))
    vouched = []
    for seat in seats:
        gaps = np.linalg.norm(charted - seat, axis=1)
        is_near = gaps < association.TUNING.gate
        if is_near.any() and not is_near[: len(sources)].any():
            vouched.append(_vouched_for(places[gaps.argmin()], _TRACK_IS_REAL))
    return heard.judged_as(vouched)


def with_places_in_phase(heard: Heard, arrivals: Arrivals) -> Heard:
    """Return what was heard, with more presence at each place that a search by phases counts.

    The networks hear spread microphones by their envelopes, in which two talkers cover a third.
    """
    places = heard.sources(len(heard.findings.presence))
    listed = len(heard.sources(None))
    by_phases = np.reshape([each.position for each in arrivals.by_phases], (-1, 3))
    vouched = []
    for gaps in gaps_between(heard.site, by_phases, positions_of(places)):
        is_near = gaps < _SAME_PLACE * heard.site.array.aperture
        if is_near.any() and not is_near[:listed].any():
            vouched.append(_vouched_for(places[gaps.argmin()], _IN_PHASE_IS_REAL))
    return heard.judged_as(vouched)
