"""Further proposals for the training scenes on widely spread arrays.

A *proposal*, or *place*, is a candidate position of a source. On a spread array the library also
searches by the sound's onset envelopes, and pools the places that this finds with those of its
usual search. So the judge, the network that decides which places are sources, must meet such places
in training too.
"""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.regions import space_around_and_among
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.onsets import SPEECH, SPREAD_RADIANS, Onsets, onset_stft
from sfd_keras.simulation.audio.chance import RATE, Rng, happens
from sfd_keras.simulation.audio.scenes import AudioScene
from sfd_keras.solvers.envelope_places import places_in_frames

#: The share of the scenes on spread arrays that have these proposals. It is not all of them,
#: because an exported model has no search by envelopes.
_POOLED_SHARE = 0.7


def pooled_places(rng: Rng, scene: AudioScene) -> np.ndarray | None:
    """Return the places that a search by envelopes finds, or None if the scene is not searched.

    Args:
        rng: The scene's random generator, which decides whether the search is made.
        scene: The simulated recording, with its array.

    Returns:
        The places in m from the array's centre, (places, 3).
    """
    # An array is spread if it is many wavelengths wide at the top of the band of speech.
    array = scene.site.array
    highest_wavenumber = scene.site.wavenumbers(np.array(SPEECH))[-1]
    is_spread = highest_wavenumber * array.aperture > SPREAD_RADIANS
    if not (is_spread and happens(rng, _POOLED_SHARE)):
        return None
    try:
        stft = onset_stft(RATE, array.aperture, SPEECH, len(scene.samples))
    except InputError:  # The sound is too short for frames that hold all the delays.
        return None

    # Cut the whole sound into STFT frames that are weighted by their onsets. Then search
    # everywhere, since the networks are given no search region.
    onsets = Onsets(stft)
    frames = onsets.push(scene.samples.T).joined(onsets.finish())
    unbounded_site = replace(scene.site, region=space_around_and_among(array))
    fits = places_in_frames(unbounded_site, stft, frames)
    return np.array([fit.position for fit in fits]) - array.centre
