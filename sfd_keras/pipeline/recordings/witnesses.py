"""Three rules that raise the presence of a place which the networks wrongly doubt.

A *place* is a candidate position, its *presence* is the probability that it is a source, and a
*take* is one recording. In each rule a second method, the *witness*, vouches for the place with
some probability:

- A lone tone, which the networks take for an echo. A place with a presence over 0.15 that makes
  over a quarter of the take's sound is vouched for by that share.
- A talker far quieter than a fan. If the sound is non-stationary while all sources are steady, the
  *follower*, a tracker without networks, runs with the steady sound whitened away. The place
  nearest to a track gets at least 0.6, unless that track is near a source.
- A talker whom two others mask, among *spread* microphones, which are many wavelengths apart. Where
  the phases are predictable, the follower's mixture is fitted to the whole take. The place nearest
  to a source of that mixture gets at least 0.9, with the same exception.

Adding more of the first two cases to the training scenes did not teach the networks to list them.
The third case shows only in phases, which the networks do not use at such an array. A fourth rule,
in ``refining.py``, lowers the presence of a chance peak. ``--method network`` has none of these
rules. The thresholds are heuristic choices, not derived values.
"""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.cues.analysis import PRESENCE_THRESHOLD
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.recordings import walkers
from sfd_keras.pipeline.recordings.arrivals import ArrivalTimes, is_spread
from sfd_keras.pipeline.recordings.hearing import HeardTake
from sfd_keras.pipeline.recordings.measuring import expected_shares, levels_of
from sfd_keras.pipeline.recordings.sources import Source, gaps_between, positions_of
from sfd_keras.pipeline.recordings.turns import are_steady, summed_by_source
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart

#: A place's share of the sound is measured if its presence is over this.
_MIN_MEASURED_PRESENCE = 0.15
#: A place is loud if it makes over this share of all the sound.
_LOUD_SHARE = 0.25
#: The probability with which a track under steady sound vouches for a place.
_TRACK_PROBABILITY = 0.6
#: The probability with which a source of the search by phases vouches for a place.
_PHASE_FIT_PROBABILITY = 0.9
#: The tolerance within which two places have the same paths, as a share of the array's width.
_SAME_PLACE_SHARE = 0.03


def _vouched_for(place: Source, probability: float) -> Source:
    """Return a place with the presence that it has if a witness gives it some probability too.

    The place is then no source only if the networks and the witness are both wrong about it.
    """
    return replace(place, presence=1 - (1 - place.presence) * (1 - probability))


def with_loud_places(heard: HeardTake) -> HeardTake:
    """Return the findings with more presence for each place that makes much of the sound.

    A lone tone's few bins could be an echo's. The whole take's cross-spectra vouch for a place as
    far as its share of them goes.

    Args:
        heard: The take, with the networks' findings. It stays as it is if they doubt no place that
            is worth measuring.
    """
    measured_count = int((heard.findings.presence > _MIN_MEASURED_PRESENCE).sum())
    places = heard.sources(measured_count)
    if all(place.presence > PRESENCE_THRESHOLD for place in places):
        return heard

    # Measure each place's share of the sound, as if all of them were sources.
    spectrum = heard.opened.spectrum
    expected = expected_shares(heard.findings, places, spectrum.measurement.frequencies)
    levels = levels_of(heard.site, spectrum, places, expected)
    direct_energy = levels.direct.sum(axis=(0, 2))
    shares = np.minimum(direct_energy / energy(spectrum.measurement.data, None), 1)

    vouched = [
        _vouched_for(place, share)
        for place, share in zip(places, shares, strict=True)
        if share > _LOUD_SHARE
    ]
    return heard.with_presence_of(vouched)


def with_hidden_places(heard: HeardTake) -> HeardTake:
    """Return the findings with more presence for each place that steady sound hides.

    If the sound is non-stationary while all of its sources are steady, something is missing. The
    follower then vouches for each place that it tracks with the steady sound whitened away.

    Args:
        heard: A recording, with the networks' findings. It stays as it is if the array is spread.
    """
    opened = heard.opened
    sources = heard.sources(None)
    if not (sources and opened.request.choice.changes) or is_spread(opened):
        return heard
    if not are_steady(summed_by_source(heard.findings.loudness, sources)).all():
        return heard

    front = StftFrontEnd.of(opened.request, heard.site, opened.gains).with_steady_sound_whitened()
    seats = [track.seat for track in walkers.tracks_in(front) if not track.is_steady]

    # A track vouches for the nearest place, unless the track is near a source and so only the flank
    # of that source's beam. The sources come first among the places, and gaps are taken in the
    # follower's coordinates (``chart``). A ``seat`` is a track's median place in those, and the
    # ``gate`` is the distance within which a detection joins a track.
    places = heard.sources(len(heard.findings.presence))
    charted_places = chart(heard.site, positions_of(places))
    vouched = []
    for seat in seats:
        gaps = np.linalg.norm(charted_places - seat, axis=1)
        is_near = gaps < association.TUNING.gate
        is_near_source = is_near[: len(sources)].any()
        if is_near.any() and not is_near_source:
            vouched.append(_vouched_for(places[gaps.argmin()], _TRACK_PROBABILITY))
    return heard.with_presence_of(vouched)


def with_places_in_phase(heard: HeardTake, arrivals: ArrivalTimes) -> HeardTake:
    """Return the findings with more presence for each place that the search by phases counts.

    At spread microphones the networks use only envelopes, in which two talkers mask a third.

    Args:
        heard: The take, with the networks' findings.
        arrivals: What the take's correlations show, with the sources of the search by phases.
    """
    places = heard.sources(len(heard.findings.presence))
    source_count = len(heard.sources(None))
    fitted_positions = np.reshape([fit.position for fit in arrivals.phase_fits], (-1, 3))

    # Each fit vouches for the nearest place, unless the fit is near a source. The sources come
    # first among the places.
    vouched = []
    for gaps in gaps_between(heard.site, fitted_positions, positions_of(places)):
        is_near = gaps < _SAME_PLACE_SHARE * heard.site.array.aperture
        is_near_source = is_near[:source_count].any()
        if is_near.any() and not is_near_source:
            vouched.append(_vouched_for(places[gaps.argmin()], _PHASE_FIT_PROBABILITY))
    return heard.with_presence_of(vouched)
