"""One random recording, with the truth about what sounds in it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.simulation.audio import equipment, placement, sounds
from sfd_keras.simulation.audio.arrays import DrawnArray, Use, draw_rig
from sfd_keras.simulation.audio.chance import RATE, Rng, amplitude, happens, log_uniform, one_of
from sfd_keras.simulation.audio.rooms import Radiator, Shoebox, draw_room, made_diffuse, response
from sfd_keras.simulation.audio.speech import speech
from sfd_keras.simulation.audio.stating import as_stated

#: How often a scene has each number of sources. Some have more than can be listed.
_COUNTS = {0: 8, 1: 24, 2: 22, 3: 22, 4: 20, 5: 5, 6: 3, 7: 1.5, 8: 1.5, 10: 1.5}
#: How often it lasts each number of samples. These fill one, two and four of the networks' windows.
_LENGTHS = {24_300: 56, 48_900: 32, 98_000: 12}
#: So often a scene is cut short, to as little as this share of that.
_CUT_CHANCE, _LEAST_KEPT = 0.16, 0.05
#: Sources are at most so many dB under the strongest, and the background's sounds so many.
_SOURCES_DB, _BACKGROUND_DB = 13.0, (17.0, 35.0)
#: Of a sound from round the corner, so many seconds after the direct sound are not heard.
_HIDDEN_SECONDS = (0.025, 0.05)
#: So often a scene with emitters has a sound from out of sight, and so often one without.
_UNSEEN_CHANCE, _UNSEEN_CHANCE_IF_EMPTY = 0.06, 0.8
#: So often that comes from round the corner, in a room whose T60 is over so many seconds.
_CORNER_CHANCE, _CORNER_T60 = 0.75, 0.25
#: So often one source drowns the others, and so often it is then a fan.
_MASKED_CHANCE, _FAN_CHANCE = 0.24, 0.55
#: So often a scene of talkers has no other sound of an office.
_ONLY_SPEECH_CHANCE = 0.72
#: An impulse response's noise is set against this share of its power, as averaging lowers it.
_RESPONSE_POWER = 0.03


@dataclass(frozen=True, eq=False)
class AudioScene:
    """A recording at ``RATE``. Its E emitters are the sources and the faint background sounds."""

    site: ArrayModel  #: What the analysis is told.
    samples: np.ndarray  #: (N, M) in float32.
    positions: np.ndarray  #: (E, 3) in m.
    #: (N, E) each one's direct sound, with the mean channel's spectrum and delay.
    direct: np.ndarray


class _Emitter(NamedTuple):
    """A sound from one place, from several in turn, or from several that sound independently."""

    sound: np.ndarray
    stations: list[Radiator]
    level_db: float  #: Of its direct sound at the array.
    walks: bool  #: Whether the stations sound in turn.


def _impulses(rng: Rng, count: int, samples: int) -> list[np.ndarray]:
    """Return loudspeakers' impulses, which come at once or in turn."""
    gap = 0 if happens(rng, 0.55) else rng.uniform(0.008, 0.04)
    starts = (rng.uniform(0, 0.03) + gap * np.arange(count)) * RATE
    return [sounds.impulse(rng, samples, int(start)) for start in starts]


def _lasting_sounds(rng: Rng, rig: DrawnArray, count: int, samples: int) -> list[np.ndarray]:
    """Return the sources' sounds. Some scenes are of talkers, who may take turns."""
    # Sound in another band or medium comes and goes at another pace.
    rate = RATE * (log_uniform(rng, 0.5, 1.8) if happens(rng, 0.15) else 1)
    palette = sounds.ANY_SOUND
    if rig.use is Use.OUTDOORS or (rig.use is Use.ROOM and happens(rng, 0.6)):
        palette = sounds.PASSING_SOUND
    elif rig.use is Use.AHEAD and happens(rng, 0.7):
        palette = sounds.MACHINE_SOUND
    elif happens(rng, 0.66):
        palette = {speech: 1} if happens(rng, _ONLY_SPEECH_CHANCE) else sounds.OFFICE_SOUND
    emitted = [one_of(rng, palette)(rng, samples, rate) for _ in range(count)]

    # Those who take turns overlap a little.
    if count > 1 and happens(rng, 0.12):
        turns = np.arange(samples) * count / samples
        fades = [np.clip(40 * (0.6 - np.abs(turns - index - 0.5)), 0, 1) for index in range(count)]
        emitted = [sound * fade for sound, fade in zip(emitted, fades, strict=True)]
    return emitted


def _levels_db(rng: Rng, count: int, is_masked: bool) -> list[float]:
    """Return the sources' levels. If the scene ``is_masked``, the first is by far the loudest."""
    if is_masked:
        return [0.0, *-rng.uniform(_SOURCES_DB / 2, _SOURCES_DB, count - 1)]
    level_range_db = _SOURCES_DB * rng.random() ** 0.7
    return list(-level_range_db * rng.random(count))


def _emitters(
    rng: Rng, rig: DrawnArray, site: ArrayModel, room: Shoebox, samples: int, is_response: bool
) -> list[_Emitter]:
    """Return the sources, and then up to two faint sounds of the background."""
    count = one_of(rng, _COUNTS)
    # Spread microphones hear few sources at once, and a response is mostly of one loudspeaker.
    if rig.use in (Use.ROOM, Use.OUTDOORS):
        count = min(count, 3)
    if is_response:
        count = min(max(count, 1), 4) if len(rig.stated) > 12 and happens(rng, 0.7) else 1
    faint = one_of(rng, {0: 5, 1: 4, 2: 1}) if count and not is_response else 0
    # Loudspeakers often stand on a circle, so that their impulses arrive together.
    on_circle = is_response and happens(rng, 0.6)
    places = placement.draw_places(rng, rig, site, room, count + faint, on_circle)
    count = min(count, len(places))

    if is_response:
        emitted = _impulses(rng, count, samples)
    else:
        emitted = _lasting_sounds(rng, rig, count, samples)
    # One source may drown the others, and indoors that is often a fan.
    is_masked = count > 1 and happens(rng, _MASKED_CHANCE)
    may_be_fan = is_masked and not is_response and rig.use is not Use.OUTDOORS
    if may_be_fan and happens(rng, _FAN_CHANCE):
        emitted[0] = sounds.noise(rng, samples, RATE)
    levels = _levels_db(rng, count, is_masked)
    for _ in places[count:]:
        emitted.append(one_of(rng, sounds.BACKGROUND_SOUND)(rng, samples, RATE))
        levels.append(max(levels) - rng.uniform(*_BACKGROUND_DB))

    emitters = []
    for place, sound, level_db in zip(places, emitted, levels, strict=True):
        source = placement.draw_radiator(rng, rig, place)
        walks = rig.use is Use.AROUND and not is_response and happens(rng, 0.03)
        has_size = rig.use is Use.AHEAD and not is_response and happens(rng, 0.2)
        stations = [source]
        if walks:
            stations = placement.stations(rng, source)
        elif has_size:
            stations = placement.points(rng, source)
        emitters.append(_Emitter(sound, stations, level_db, walks))
    return [each for each in emitters if each.sound.any()]


class _Heard(NamedTuple):
    """One emitter's complex spectra over a whole scene."""

    early: np.ndarray  #: (M, F)
    tail: np.ndarray  #: (M, F), not yet coherent between the channels.
    direct: np.ndarray  #: (F,)


def _heard(
    rng: Rng, rig: DrawnArray, microphones: np.ndarray, room: Shoebox, emitter: _Emitter
) -> _Heard:
    """Return an emitter's sound at the array. The scene repeats, so the convolution is circular."""
    from scipy.fft import rfft

    samples = len(emitter.sound)
    progress = np.linspace(0, len(emitter.stations) - 1, samples)
    parts = []
    for index, station in enumerate(emitter.stations):
        # A walker fades from station to station. Other stations sound different parts of it.
        if emitter.walks:
            sound = emitter.sound * np.maximum(1 - np.abs(progress - index), 0)
        else:
            sound = np.roll(emitter.sound, index * samples // len(emitter.stations))
        spectrum = rfft(sound.astype(np.float32))
        own = response(rng, rig, microphones, room, station, samples)
        cycles = np.linspace(0, 0.5, len(spectrum))
        gain = np.interp(cycles, np.linspace(0, 0.5, len(own.direct_gain)), own.direct_gain)
        direct = spectrum * gain * np.exp(-2j * np.pi * cycles * own.delay)
        parts.append(
            (spectrum * rfft(own.early, samples), spectrum * rfft(own.tail, samples), direct)
        )

    # Add the stations up, and bring the direct sound to its level.
    heard = _Heard(*(functools.reduce(np.add, each) for each in zip(*parts, strict=True)))
    factor = float(amplitude(emitter.level_db) / np.sqrt(np.mean(np.abs(heard.direct) ** 2)))
    return _Heard(*(factor * each for each in heard))


def _from_next_door(rng: Rng, channels: int, samples: int) -> np.ndarray:
    """Return the (M, F) spectra of a passing sound, of which only the tail is heard."""
    from scipy.fft import rfft

    sound = rfft(one_of(rng, sounds.PASSING_SOUND)(rng, samples, RATE).astype(np.float32))
    t60_samples = rng.uniform(0.3, 1.5) * RATE
    decay = amplitude(-60 * np.arange(int(t60_samples)) / t60_samples).astype(np.float32)
    tails = decay * rng.standard_normal((channels, len(decay)), np.float32)
    return _at_unit_power(sound * rfft(tails, samples))


def _from_round_the_corner(
    rng: Rng, rig: DrawnArray, microphones: np.ndarray, room: Shoebox, samples: int
) -> np.ndarray:
    """Return the (M, F) spectra of a passing sound, of which only the late images are heard."""
    from scipy.fft import rfft

    source = placement.draw_radiator(rng, rig, rng.uniform(*room.corners))
    own = response(rng, rig, microphones, room, source, samples)
    own.early[:, : int(own.delay + rng.uniform(*_HIDDEN_SECONDS) * RATE)] = 0
    sound = rfft(one_of(rng, sounds.PASSING_SOUND)(rng, samples, RATE).astype(np.float32))
    return _at_unit_power(sound * rfft(own.early, samples))


def _at_unit_power(spectra: np.ndarray) -> np.ndarray:
    """Return complex spectra, scaled to a mean squared magnitude of 1."""
    return spectra / np.sqrt(np.mean(np.abs(spectra) ** 2) + np.float32(1e-30))


def _lengths(rng: Rng, rig: DrawnArray, is_response: bool) -> tuple[int, int]:
    """Return how many samples are kept, and after how many the scene repeats."""
    from scipy.fft import next_fast_len

    crossing = int(2 * rig.radius / SPEED_OF_SOUND * RATE)
    if is_response:
        kept = int(log_uniform(rng, 0.05, 1.0) * RATE) + crossing
        return kept, 2 * next_fast_len((kept + RATE // 2) // 2, real=True)
    kept = one_of(rng, _LENGTHS)
    kept = int(kept * log_uniform(rng, _LEAST_KEPT, 1)) if happens(rng, _CUT_CHANCE) else kept
    kept = max(kept, 4 * crossing)
    return kept, 2 * next_fast_len(max(kept, RATE) // 2 + 1, real=True)


def draw_scene(rng: Rng) -> AudioScene:
    """Return a random recording, or now and then an impulse response."""
    from scipy.fft import irfft

    rig = draw_rig(rng)
    site = array_model_of(array_of(rig.stated), None, rig.stated_propagation)
    microphones = rig.real_positions(rng)
    room = draw_room(rng, rig)
    # A small array of many microphones is mostly built to measure responses.
    is_dense = rig.use is Use.AROUND and len(rig.stated) > 12
    is_response = rig.use is not Use.OUTDOORS and happens(rng, 0.45 if is_dense else 0.125)
    kept, period = _lengths(rng, rig, is_response)
    emitters = _emitters(rng, rig, site, room, period, is_response)

    # Add up the emitters. Each one's direct sound has a mean squared magnitude of 1 at 0 dB.
    early = np.zeros((len(microphones), period // 2 + 1), np.complex64)
    late = np.zeros_like(early)
    direct = np.zeros((len(emitters), early.shape[1]), np.complex64)
    for index, emitter in enumerate(emitters):
        heard = _heard(rng, rig, microphones, room, emitter)
        early += heard.early
        late += heard.tail
        direct[index] = heard.direct

    # The tails and the room's own noise form a diffuse field.
    if not is_response and happens(rng, _UNSEEN_CHANCE if emitters else _UNSEEN_CHANCE_IF_EMPTY):
        gain = np.float32(amplitude(-rng.uniform(0, 15)))
        if rig.use is Use.AROUND and room.t60 > _CORNER_T60 and happens(rng, _CORNER_CHANCE):
            early += gain * _from_round_the_corner(rng, rig, microphones, room, period)
        else:
            late += gain * _from_next_door(rng, len(microphones), period)
    hertz = equipment.frequencies_of(early)
    late *= amplitude(-3 * room.dullness * hertz / hertz[-1]).astype(np.float32)
    power = _RESPONSE_POWER if is_response else 1.0
    noise_power = power * amplitude(-rng.uniform(3, 50)) ** 2
    late += equipment.noise_spectra(rng, late.shape, sounds.colour(rng, hertz), noise_power)
    spectra = early + made_diffuse(rig.body, microphones, late)

    # Record it.
    channel_gains = equipment.channel_responses(rng, rig, hertz)
    band = equipment.pass_band(rng, hertz)
    spectra = equipment.with_noise(rng, spectra * channel_gains, power)
    spectra = band * (spectra if is_response else equipment.with_local_sounds(rng, rig, spectra))
    direct *= band * np.sqrt(np.mean(np.abs(channel_gains) ** 2, axis=0))
    samples = equipment.with_faults(rng, rig, np.ascontiguousarray(irfft(spectra)[:, :kept].T))
    places = [np.mean([at.position for at in each.stations], axis=0) for each in emitters]
    site, positions = as_stated(rng, rig, site, np.reshape(places, (-1, 3)))
    return AudioScene(site, samples, positions, irfft(direct)[:, :kept].T)
