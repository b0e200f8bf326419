"""Proposals from the search by envelopes, which the judge meets beside those of the cues."""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.regions import anywhere
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.onsets import SPEECH, SPREAD, Onsets, onset_stft
from sfd_keras.simulation.audio.chance import RATE, Rng, happens
from sfd_keras.simulation.audio.scenes import AudioScene
from sfd_keras.solvers.envelope_places import places_in_frames

#: So many of the scenes on spread arrays have these proposals. An export does without them.
_POOLED_SHARE = 0.7


def pooled_places(rng: Rng, scene: AudioScene) -> np.ndarray | None:
    """Return (N, 3) places in m from the array's centre, or None if no such search is made."""
    array = scene.site.array
    is_spread = scene.site.wavenumbers(np.array(SPEECH))[-1] * array.aperture > SPREAD
    if not (is_spread and happens(rng, _POOLED_SHARE)):
        return None
    try:
        stft = onset_stft(RATE, array.aperture, SPEECH, len(scene.samples))
    except InputError:  # the sound is too short for frames that hold all the delays
        return None
    onsets = Onsets(stft)
    frames = onsets.push(scene.samples.T).joined(onsets.finish())
    fits = places_in_frames(replace(scene.site, region=anywhere(array)), stft, frames)
    return np.array([each.position for each in fits]) - array.centre
