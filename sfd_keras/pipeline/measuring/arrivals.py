"""Levels and turns of sources whose phases do not hold: each has the patches that follow it."""

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.bins import floor_of
from sfd_keras.dsp.stft import phat
from sfd_keras.models.powers import Powers
from sfd_keras.pipeline.detection import Detection, positions_of
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.solvers import envelope_count
from sfd_keras.tracking import turns


def _ownership(front: StftFrontEnd, sources: list[Detection]) -> np.ndarray:
    """(S, F, T) shares of each bin of the whole sketch.

    A patch that follows none, as reverberation does, goes to those that were heard just before.
    """
    from scipy.signal import lfilter

    sketch = front.sketch
    if len(sources) == 1:
        return np.ones((1, *sketch.drawn.shape[:2]), np.float32)
    k, phases = front.site.wavenumbers(sketch.stft.frequencies), phat(sketch.onsets.spectra)
    scores = [
        envelope_count.patch_scores(
            front.site, phases, sketch.onsets.audible, k, each.position, each.path_error or 0
        )
        for each in sources
    ]
    heard = np.maximum(np.array(scores) - envelope_count.TUNING.heard / 2, 0) ** 2
    lately = lfilter([1], [1, -0.5], heard + heard.mean(axis=1, keepdims=True), axis=2) + 1e-6
    return (lately / lately.sum(axis=0)).astype(np.float32)


def by_patches(front: StftFrontEnd, sources: list[Detection]) -> tuple[Powers, list[np.ndarray]]:
    """The powers at the front end's frequencies, and each source's (n, 2) turns in seconds.

    Steady sources share the floor, and the others what exceeds it. A room's reverberation cannot
    be told from the direct sound without phases, so it is part of the level.
    """
    sketch, rows = front.sketch, front.rows
    power = energy(sketch.drawn)
    floor = power.mean(axis=1, keepdims=True)
    is_steady = np.array([each.is_steady for each in sources])
    if not is_steady.all():
        floor = np.take_along_axis(power, floor_of(sketch.drawn), 1).mean(axis=1, keepdims=True)
    heard = np.zeros((len(sources), *power.shape), np.float32)
    for kind, part in ((is_steady, floor), (~is_steady, power - floor)):
        if kind.any():
            heard[kind] = _ownership(front, [sources[n] for n in np.flatnonzero(kind)]) * part
    step = sketch.pool * sketch.stft.hop_seconds
    # Loud frequencies would set the turns alone, so each counts by how far it is over its floor.
    over_floor = np.log1p(np.maximum(heard / (floor + 1e-37) - 3, 0)).sum(axis=1)
    own = turns.turns(over_floor, sketch.centres[0], step)
    activity = [
        np.array([sketch.span]) if each.is_steady else times.clip(*sketch.span)
        for each, times in zip(sources, own, strict=True)
    ]
    gains = np.abs(front.site.green(positions_of(sources), front.cacg.k)) ** 2
    received = np.maximum(heard.sum(axis=2), 1e-4 * power.sum(axis=1))[:, rows].T
    emitted = received / gains.sum(axis=2)
    return Powers(emitted, np.einsum("fs,fsm->m", emitted, gains), 0.0), activity
