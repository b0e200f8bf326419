"""Levels and turns of sources whose phases do not hold: each has the patches that follow it."""

import numpy as np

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
    heard = np.maximum(np.array(scores) - envelope_count.TUNING.heard / 2, 0) ** 3
    lately = lfilter([1], [1, -0.5], heard + heard.mean(axis=1, keepdims=True), axis=2) + 1e-6
    return (lately / lately.sum(axis=0)).astype(np.float32)


def by_patches(front: StftFrontEnd, sources: list[Detection]) -> tuple[Powers, list[np.ndarray]]:
    """The powers at the front end's frequencies, and each source's (n, 2) turns in seconds.

    Steady sources share the floor, and the others what exceeds it. A room's reverberation cannot
    be told from the direct sound without phases, so it is part of the level.
    """
    sketch, is_steady = front.sketch, np.array([each.is_steady for each in sources])
    power = np.abs(sketch.drawn) ** 2
    floor = power.mean(axis=1, keepdims=True)
    if not is_steady.all():
        floor = np.take_along_axis(power, floor_of(sketch.drawn)[..., None], 1)
        floor = floor.mean(axis=1, keepdims=True)
    owned = np.zeros((len(sources), *power.shape[:2]), np.float32)
    received = np.zeros((len(power), len(sources), power.shape[2]))
    for kind, part in (
        (is_steady, np.broadcast_to(floor, power.shape)),
        (~is_steady, power - floor),
    ):
        if kind.any():
            owned[kind] = _ownership(front, [sources[index] for index in np.flatnonzero(kind)])
            received[:, kind] = owned[kind].swapaxes(0, 1) @ part
    # Loud frequencies would set the turns alone, so each counts by how far it is over its floor.
    over_floor = power.sum(axis=2) / (floor.sum(axis=2) + 1e-37) - 1
    evidence = (owned**2 * np.log1p(np.maximum(over_floor - 3, 0))).sum(axis=1)
    passing = turns.turns(evidence, sketch.centres[0], sketch.pool * sketch.stft.hop_seconds)
    activity = [
        np.array([sketch.span]) if each.is_steady else own.clip(*sketch.span)
        for each, own in zip(sources, passing, strict=True)
    ]
    # Near microphones hear the least of the room, but suffer most from an error in position.
    gains = np.abs(front.site.green(positions_of(sources), front.cacg.k)) ** 2 + 1e-300
    received = np.maximum(received, 1e-4 * power.sum(axis=1)[:, None])[front.rows]
    emitted = (received / np.sqrt(gains)).sum(axis=2) / np.sqrt(gains).sum(axis=2)
    return Powers(emitted, np.einsum("fs,fsm->m", emitted, gains), 0.0), activity
