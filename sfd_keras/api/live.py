"""``sfd.live``."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation import as_propagation
from sfd_keras.acoustics.regions import around, as_region, room_around
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, positive, whole
from sfd_keras.cues.stated_site import site_of
from sfd_keras.dsp.channels import finite
from sfd_keras.dsp.onsets import SPEECH, Onsets, onset_stft
from sfd_keras.io.correction import Correction, filtered_stream
from sfd_keras.io.layout import layout_of
from sfd_keras.io.rotation import Rotation
from sfd_keras.io.source import regular
from sfd_keras.io.wiring import Wiring
from sfd_keras.pipeline.front_end import model_at, thinned
from sfd_keras.pipeline.measurement import interval
from sfd_keras.pipeline.recordings.judging import CONFIRMING_WINDOWS, Judge, RecentSound
from sfd_keras.pipeline.recordings.running import networks_of
from sfd_keras.store.audio_models import find_audio
from sfd_keras.tracking.presence import WINDOW_S, Presence

_STEP_S = 0.1


def _floats(block: Any, channels: int | None = None) -> np.ndarray:
    """(samples, channels), with integers scaled to a full scale of 1."""
    values = np.asarray(block)
    if values.ndim != 2 or values.dtype.kind not in "if" or channels not in (None, values.shape[1]):
        raise InputError(
            f"a block has shape {values.shape} and type {values.dtype}; give real "
            f"(samples, {channels or 'channels'}) arrays"
        )
    scale = 2.0 ** (1 - 8 * values.itemsize) if values.dtype.kind == "i" else 1
    return values.astype(np.float32) * np.float32(scale)


def _is_gap(block: Any) -> bool:
    return isinstance(block, int | np.integer)


def live(
    blocks: Iterable[Any],
    microphones: Any,
    sample_rate: float,
    *,
    channels: Iterable[int] | None = None,
    band: tuple[float, float] | None = None,
    sources: int | None = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    propagation: Any = None,
) -> Iterator[dict[str, Any]]:
    """Follow talkers as the sound comes in. Yields what ``sfd live --json`` prints, every 0.1 s.

    Each is ``{"time_s": ..., "sources": [{"id", "azimuth_deg", "elevation_deg", "level_db"}]}``. An
    id lasts through pauses. A talker is first reported after about a second of speech.

    Args:
        blocks: (samples, channels) arrays of any length, floats or signed integers. A plain integer
            among them says that so many samples were dropped, which the next step reports as
            ``dropped_s``.
        microphones: A geometry file, a board's name, or (M, 3) positions in m.
        sample_rate: In Hz.
        channels, band: As for ``read_recording``.
        sources: The most that sound at once.
        region, speed_of_sound, propagation: As for ``decompose``, but nothing else is tried.
    """
    rate, layout = positive(sample_rate, "the sample rate", "Hz"), layout_of(microphones)
    most = None if sources is None else whole(sources, "the source count", 1, limits.SOURCES)
    stream = iter(blocks)
    if (first := next((each for each in stream if not _is_gap(each)), None)) is None:
        return
    total = _floats(first).shape[1]
    unshifted, layout = layout, layout.wired(total, channels)
    if layout.points is None:
        raise InputError("the geometry is missing; give the positions or a board with --mics")
    wiring = Wiring.create(total, layout.channels, ())
    array, stated = array_of(wiring.microphones(layout.points, False)), as_propagation(propagation)
    body = layout.propagation if stated.is_default else stated
    usual = around(array) if array.is_small or array.dimensions == 1 else room_around(array)
    speed = positive(
        speed_of_sound or layout.speed_of_sound or SPEED_OF_SOUND, "the speed of sound", "m/s"
    )
    site = array_model_of(array, usual if region is None else as_region(region), body, speed)
    stated_band = interval(band, "--band", "Hz")
    stft = onset_stft(rate, array.aperture, stated_band or SPEECH)
    model = model_at(site, stft.frequencies[thinned(stft)])
    cued_site = site_of(site, has_region=region is not None)
    judge = Judge(networks_of(find_audio(None)), site, cued_site, stated_band)
    recent = RecentSound(judge, rate, round(CONFIRMING_WINDOWS * WINDOW_S / _STEP_S))
    presence = Presence(model, stft, most, recent.confirms)
    gains, seen, dropped = np.reshape(layout.gains, (-1, 1)).astype("f"), 0, 0
    taps = Correction(np.ones(len(array)), np.broadcast_to(layout.delays, len(array))).taps(rate)
    rotation, shift = Rotation(total) if unshifted.may_be_shifted(total, channels) else None, 0

    def microphones_in(run: Iterable[Any]) -> Iterator[np.ndarray]:
        """A step's samples at a time. When a driver's shift shows, what was heard is forgotten."""
        nonlocal shift, presence
        for block in regular((_floats(each, total).T for each in run), max(int(_STEP_S * rate), 1)):
            if rotation:
                rotation.add(block.T)
                if rotation.shift != shift:
                    shift = rotation.shift
                    presence = Presence(model, stft, most, recent.confirms)
            yield block[(wiring.kept + shift) % total] * gains

    for is_gap, run in itertools.groupby(itertools.chain([first], stream), _is_gap):
        if is_gap:
            dropped = sum(run)
            seen += dropped
            continue
        onsets = Onsets(stft, seen / rate)
        for block in filtered_stream(finite(microphones_in(run)), taps):
            seen += block.shape[1]
            recent.add(block)
            found = presence.step(onsets.push(block).part(thinned(stft), slice(None)), seen / rate)
            step = {"time_s": round((seen - block.shape[1]) / rate, 3), "sources": found}
            yield {**step, "dropped_s": round(dropped / rate, 3)} if dropped else step
            dropped = 0
