"""This module has ``sfd.live``, which follows talkers in a stream of sound.

The stream is a series of "blocks" of samples. A "gap" stands for samples that were dropped, and a
"run" is the blocks between two gaps. The talkers are reported once in each "step" of time. A "site"
is the array with its search region and propagation, and a "board" is a known commercial array. In
the shapes, M counts the microphones, which may be fewer than the stream's channels.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import Array, array_of
from sfd_keras.acoustics.propagation import as_propagation
from sfd_keras.acoustics.regions import as_region, room_around, space_around
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, checked_integer, checked_positive
from sfd_keras.cues.stated_site import site_of
from sfd_keras.dsp.channels import finite_blocks
from sfd_keras.dsp.onsets import SPEECH, Onsets, onset_stft
from sfd_keras.io.correction import Correction, filtered_stream
from sfd_keras.io.layout import Layout, layout_of
from sfd_keras.io.rotation import ChannelShiftFinder
from sfd_keras.io.source import in_equal_blocks
from sfd_keras.io.wiring import Wiring
from sfd_keras.pipeline.front_end import followed_rows, onset_model_at
from sfd_keras.pipeline.measurement import checked_interval
from sfd_keras.pipeline.recordings.judging import CONFIRMING_WINDOWS, Judge, RecentSound
from sfd_keras.pipeline.recordings.running import networks_of
from sfd_keras.store.audio_models import find_audio
from sfd_keras.tracking.presence import WINDOW_S, Presence

#: The length of a step, in seconds.
_STEP_S = 0.1
#: The number of decimals of the reported times, which are in seconds.
_TIME_DECIMALS = 3


def _as_floats(block: Any, channels: int | None = None) -> np.ndarray:
    """Return a checked block as float32, (samples, channels). Integers get a full scale of 1.

    Args:
        block: The user's samples, as floats or signed integers.
        channels: How many channels it must have. None allows any number.
    """
    values = np.asarray(block)
    is_real_matrix = values.ndim == 2 and values.dtype.kind in "if"
    if not is_real_matrix or channels not in (None, values.shape[1]):
        raise InputError(
            f"a block has shape {values.shape} and type {values.dtype}; give real "
            f"(samples, {channels or 'channels'}) arrays"
        )
    bits = 8 * values.itemsize
    scale = 2.0 ** (1 - bits) if values.dtype.kind == "i" else 1
    return values.astype(np.float32) * np.float32(scale)


def _is_gap(block: Any) -> bool:
    """Return whether an item of the stream is a number of dropped samples, and no block."""
    return isinstance(block, int | np.integer)


def _array_model(
    array: Array, layout: Layout, region: Any, speed_of_sound: float | None, propagation: Any
) -> ArrayModel:
    """Return the site. Options that the user left open follow from the layout and the size."""
    stated_propagation = as_propagation(propagation)
    used_propagation = layout.propagation if stated_propagation.is_default else stated_propagation

    # A small array or a line is searched all around, and any other over the room that it is in.
    is_small_or_line = array.is_small or array.dimensions == 1
    default_region = space_around(array) if is_small_or_line else room_around(array)
    speed = speed_of_sound or layout.speed_of_sound or SPEED_OF_SOUND
    speed = checked_positive(speed, "the speed of sound", "m/s")
    search_region = default_region if region is None else as_region(region)
    return array_model_of(array, search_region, used_propagation, speed)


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
    """Follow talkers as their sound comes in, and report them every 0.1 s.

    A new talker is first reported after about a second of speech, once the networks confirm them. A
    steady source such as a fan is not reported. Unlike ``decompose``, this function keeps the
    region and the propagation that it starts with, and does not look for faulty channels.

    Each step of 0.1 s gives a dictionary with these keys:

    - ``time_s``: the time in seconds at which the step starts.
    - ``sources``: a list with a dictionary for each talker who is heard. That has an ``id``, which
      lasts through pauses, and ``azimuth_deg``, ``elevation_deg`` and ``level_db``.
    - ``dropped_s``: only in the first step after samples were dropped, their length in seconds.

    Args:
        blocks: The sound, as (samples, channels) arrays of any length. They hold floats, or signed
            integers whose full scale is taken as 1. A plain integer among the blocks gives the
            number of samples that were dropped at that point. Before the first block it is ignored.
        microphones: The array: a geometry file, a name from ``sfd arrays``, or the positions of its
            M microphones in m, (M, 3).
        sample_rate: The blocks' sample rate in Hz.
        channels: The channel of each microphone, counted from 1, in the geometry's order. By
            default they are a named array's own channels, or else all channels in their order.
        band: The lowest and the highest frequency to use, in Hz. By default it is 100 to 7,600.
        sources: The most talkers that sound at once. None leaves that open.
        region: Where to look, in m: a box ``((x0, x1), (y0, y1), (z0, z1))`` or a ``Ball``. By
            default it is all around a small array or a line, and a room around any other array.
        speed_of_sound: The speed in m/s. By default it is a calibrated array's own, or else 343.
        propagation: How the sound travels, as for ``decompose``. By default it is the free field,
            or ``RigidSphere()`` for a named array whose microphones lie on a solid sphere.

    Yields:
        Each step, as ``sfd live --json`` prints it.
    """
    rate = checked_positive(sample_rate, "the sample rate", "Hz")
    stated_layout = layout_of(microphones)
    max_sources = (
        None if sources is None else checked_integer(sources, "the source count", 1, limits.SOURCES)
    )

    # The first block shows how many channels there are, and so which of them are the microphones.
    stream = iter(blocks)
    first_block = next((block for block in stream if not _is_gap(block)), None)
    if first_block is None:
        return
    channel_count = _as_floats(first_block).shape[1]
    layout = stated_layout.wired(channel_count, channels)
    if layout.points is None:
        raise InputError("the geometry is missing; give the positions or a board with --mics")
    wiring = Wiring.create(channel_count, layout.channels, ())
    array = array_of(wiring.microphones(layout.points, False))
    site = _array_model(array, layout, region, speed_of_sound, propagation)

    # Talkers are detected at the onsets of sounds, where the direct sound dominates. A spatial
    # mixture model does this, at the evenly spaced frequencies of the STFT that ``bins`` selects.
    stated_band = checked_interval(band, "--band", "Hz")
    stft = onset_stft(rate, array.aperture, stated_band or SPEECH)
    bins = followed_rows(stft)
    mixture = onset_model_at(site, stft.frequencies[bins])

    # The networks confirm each new talker, on the sound of the last few of the detector's windows,
    # each of which lasts ``WINDOW_S``. The networks have their own form of the site, which is
    # centred on the array and has only the microphones that they use.
    site_for_networks = site_of(site, has_region=region is not None)
    judge = Judge(networks_of(find_audio(None)), site, site_for_networks, stated_band)
    recent_steps = round(CONFIRMING_WINDOWS * WINDOW_S / _STEP_S)
    recent_sound = RecentSound(judge, rate, recent_steps)
    presence = Presence(mixture, stft, max_sources, recent_sound.confirms)

    # The layout's gains are applied as factors, and its delays are undone by a filter.
    gains = np.reshape(layout.gains, (-1, 1)).astype(np.float32)
    delays = np.broadcast_to(layout.delays, len(array))
    delay_taps = Correction(np.ones(len(array)), delays).taps(rate)

    # Some boards' drivers shift the channels cyclically, which only the sound itself can show.
    may_be_shifted = stated_layout.may_be_shifted(channel_count, channels)
    rotation = ChannelShiftFinder(channel_count) if may_be_shifted else None
    shift = 0
    step_samples = max(int(_STEP_S * rate), 1)

    def microphone_signals(run: Iterable[Any]) -> Iterator[np.ndarray]:
        """Yield the microphones' signals in a run, a step at a time, as (M, samples)."""
        nonlocal shift, presence
        channel_signals = (_as_floats(block, channel_count).T for block in run)
        for block in in_equal_blocks(channel_signals, step_samples):
            if rotation is not None:
                rotation.add(block.T)
                # The earlier talkers were located with the wrong channels, so they are forgotten.
                if rotation.shift != shift:
                    shift = rotation.shift
                    presence = Presence(mixture, stft, max_sources, recent_sound.confirms)
            rows = (wiring.kept + shift) % channel_count
            yield block[rows] * gains

    elapsed_samples = 0
    dropped_samples = 0
    for is_gap, run in itertools.groupby(itertools.chain([first_block], stream), _is_gap):
        if is_gap:
            dropped_samples = sum(run)
            elapsed_samples += dropped_samples
            continue

        # The filter and the STFT start afresh after a gap, but the talkers are remembered.
        # ``finite_blocks`` puts zeros in place of broken samples, such as NaN.
        onsets = Onsets(stft, elapsed_samples / rate)
        for block in filtered_stream(finite_blocks(microphone_signals(run)), delay_taps):
            start_s = elapsed_samples / rate
            elapsed_samples += block.shape[1]
            recent_sound.add(block)
            frames = onsets.push(block).part(bins, slice(None))
            talkers = presence.step(frames, elapsed_samples / rate)
            step = {"time_s": round(start_s, _TIME_DECIMALS), "sources": talkers}
            if dropped_samples:
                step["dropped_s"] = round(dropped_samples / rate, _TIME_DECIMALS)
            yield step
            dropped_samples = 0
