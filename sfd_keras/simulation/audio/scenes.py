"""One random recording, with the truth about what sounds in it. Start reading at ``draw_scene``.

An *emitter* is anything that sounds from a known position: a source that should be found, or a
faint sound of the background. An emitter sounds from one *station*, or from several if it walks or
is extended. A scene either has lasting sounds, or is a *response*: the impulse response of one or
more loudspeakers. A room's *tail* is its diffuse reverberation, and a *passing* sound is a
non-stationary one, such as a clap or a call.

The scene is built as spectra over one *period*, after which it would repeat, and the first part of
that period is kept. The *power* of spectra is their mean squared magnitude. It is 1 for the direct
sound of an emitter at 0 dB.

In shapes, M counts the microphones, E the emitters, F the frequencies and N the samples.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.simulation.audio import equipment, placement, sounds
from sfd_keras.simulation.audio.arrays import DrawnArray, Use, draw_array
from sfd_keras.simulation.audio.chance import RATE, Rng, amplitude, happens, log_uniform, one_of
from sfd_keras.simulation.audio.rooms import Radiator, made_diffuse, response
from sfd_keras.simulation.audio.shoebox import Shoebox, draw_room
from sfd_keras.simulation.audio.speech import speech
from sfd_keras.simulation.audio.stating import as_stated

#: The weights of a scene's lengths in samples. They fill one, two and four of the blocks of 128
#: STFT frames that the networks take.
_LENGTHS = {24_300: 56, 48_900: 32, 98_000: 12}
#: The probability that a scene is cut short.
_CUT_CHANCE = 0.16
#: A scene of lasting sounds is at least this many times as long as sound takes to cross the array.
_MIN_CROSSINGS = 4

#: The probability that a scene indoors is a response.
_RESPONSE_CHANCE = 0.125
#: The same probability for a small array of many microphones, which is mostly built for responses.
_RESPONSE_CHANCE_IF_DENSE = 0.45
#: An array has many microphones if it has more than this number.
_MANY_MICROPHONES = 12
#: The probability that a response of such an array may be of several loudspeakers.
_SEVERAL_LOUDSPEAKERS_CHANCE = 0.7
#: A response is of at most this many loudspeakers.
_MAX_LOUDSPEAKERS = 4
#: The probability that the loudspeakers around a small array are all equally far from it, so that
#: impulses which they emit at once arrive together.
_CIRCLE_CHANCE = 0.6
#: The probability that they sound at once, rather than in turn.
_SIMULTANEOUS_CHANCE = 0.55
#: A response's noise is set against this share of its power, as averaging lowers the noise.
_RESPONSE_POWER = 0.03

#: The weights of the numbers of sources. Some scenes have more than can be listed.
_COUNTS = {0: 8, 1: 24, 2: 22, 3: 22, 4: 20, 5: 5, 6: 3, 7: 1.5, 8: 1.5, 10: 1.5}
#: The largest number of sources for microphones that are spread over a room or outdoors.
_MAX_SPREAD_SOURCES = 3
#: The probability that the sounds vary faster or more slowly than usual, as in another band or
#: medium.
_OTHER_PACE_CHANCE = 0.15
#: The probability that microphones spread over a room get passing sounds, as outdoor ones do.
_PASSING_CHANCE = 0.6
#: The probability that the sources ahead of an array are the parts of a machine.
_MACHINE_CHANCE = 0.7
#: The probability that any other scene is of talkers.
_TALKERS_CHANCE = 0.66
#: The probability that a scene of talkers has no other sound of an office.
_ONLY_SPEECH_CHANCE = 0.72
#: The probability that the sources take turns.
_TURNS_CHANCE = 0.12
#: The half-length of each source's activity, in turns. It exceeds 0.5, so the sources overlap.
_TURN_REACH = 0.6
#: Each fade in or out lasts 1 / this of a turn.
_TURN_FADE_STEEPNESS = 40
#: The probability that an emitter around a small array walks.
_WALK_CHANCE = 0.03
#: The probability that an emitter ahead of an array is extended.
_EXTENT_CHANCE = 0.2

#: Sources are at most this many dB under the strongest.
_LEVEL_SPAN_DB = 13.0
#: A scene's share of that span is a uniform draw to this power, which favours wide spans.
_LEVEL_SPAN_EXPONENT = 0.7
#: The probability that one source drowns the others.
_MASKED_CHANCE = 0.24
#: The probability that this source is then a fan, indoors.
_FAN_CHANCE = 0.55

#: The probability that a scene with emitters has a sound from out of sight. A response has none.
_UNSEEN_CHANCE = 0.06
#: The same probability for a scene without emitters.
_UNSEEN_CHANCE_IF_EMPTY = 0.8
#: The probability that such a sound comes from round the corner, rather than from next door. Only
#: a small array in a reverberant room gets one from round the corner.
_CORNER_CHANCE = 0.75
#: The least reverberation time in seconds of a room with a sound from round the corner.
_CORNER_MIN_T60 = 0.25
#: The late sound is dulled as if it had been reflected this many times.
_TAIL_REFLECTIONS = 3


@dataclass(frozen=True, eq=False)
class AudioScene:
    """A recording at ``RATE``, with the truth about its emitters."""

    site: ArrayModel  #: The array model as it is stated to the analysis.
    samples: np.ndarray  #: The recording, (N, M) in float32.
    positions: np.ndarray  #: The emitters' mean positions, (E, 3) in m.
    #: Each emitter's direct sound, with the channels' RMS gain and mean delay, (N, E).
    direct: np.ndarray


class _Emitter(NamedTuple):
    """A sound from one place, from several in turn, or from several that sound independently."""

    sound: np.ndarray  #: What it emits over one period, at any level.
    stations: list[Radiator]  #: The places that it sounds from.
    level_db: float  #: The level of its direct sound at the array.
    walks: bool  #: Whether the stations sound in turn.


class _Heard(NamedTuple):
    """The complex spectra of the sound at the array over one period, in three parts."""

    early: np.ndarray  #: The direct sound and the images, (M, F).
    tail: np.ndarray  #: The later sound, (M, F), which is still independent between the channels.
    direct: np.ndarray  #: The direct sound alone, (F,) of one emitter or (E, F) of all of them.


def _draw_is_response(rng: Rng, array: DrawnArray) -> bool:
    """Return whether the scene is an impulse response, which it never is outdoors."""
    if array.use is Use.OUTDOORS:
        return False
    is_dense = array.use is Use.AROUND and len(array.stated) > _MANY_MICROPHONES
    return happens(rng, _RESPONSE_CHANCE_IF_DENSE if is_dense else _RESPONSE_CHANCE)


def _draw_lengths(rng: Rng, array: DrawnArray, is_response: bool) -> tuple[int, int]:
    """Return how many samples are kept, and the period, which is even and quick to transform."""
    from scipy.fft import next_fast_len

    crossing_samples = int(2 * array.radius / SPEED_OF_SOUND * RATE)
    if is_response:
        response_seconds = log_uniform(rng, 0.05, 1.0)
        kept = int(response_seconds * RATE) + crossing_samples
        # The period is about half a second longer, so that little of the tail wraps round.
        half_period = (kept + RATE // 2) // 2
    else:
        kept = one_of(rng, _LENGTHS)
        if happens(rng, _CUT_CHANCE):
            kept_share = log_uniform(rng, 0.05, 1)
            kept = int(kept * kept_share)
        kept = max(kept, _MIN_CROSSINGS * crossing_samples)
        # The period is at least a second.
        half_period = max(kept, RATE) // 2 + 1
    return kept, 2 * next_fast_len(half_period, real=True)


def _draw_source_count(rng: Rng, array: DrawnArray, is_response: bool) -> int:
    """Return the number of sources that a scene should have, besides its faint sounds."""
    count = one_of(rng, _COUNTS)
    if array.use in (Use.ROOM, Use.OUTDOORS):
        count = min(count, _MAX_SPREAD_SOURCES)
    if not is_response:
        return count
    # A response is mostly of one loudspeaker.
    if len(array.stated) > _MANY_MICROPHONES and happens(rng, _SEVERAL_LOUDSPEAKERS_CHANCE):
        return min(max(count, 1), _MAX_LOUDSPEAKERS)
    return 1


def _draw_impulses(rng: Rng, count: int, period: int) -> list[np.ndarray]:
    """Return loudspeakers' impulses, which come at once or in turn."""
    gap_seconds = 0 if happens(rng, _SIMULTANEOUS_CHANCE) else rng.uniform(0.008, 0.04)
    first_seconds = rng.uniform(0, 0.03)
    starts = (first_seconds + gap_seconds * np.arange(count)) * RATE
    return [sounds.impulse(rng, period, int(start)) for start in starts]


def _draw_sound_weights(rng: Rng, array: DrawnArray) -> dict[sounds.Sound, float]:
    """Return the weights of the sounds in a random kind of scene that suits the array."""
    if array.use is Use.OUTDOORS:
        return sounds.PASSING_SOUND
    if array.use is Use.ROOM and happens(rng, _PASSING_CHANCE):
        return sounds.PASSING_SOUND
    if array.use is Use.AHEAD and happens(rng, _MACHINE_CHANCE):
        return sounds.MACHINE_SOUND
    if happens(rng, _TALKERS_CHANCE):
        return {speech: 1} if happens(rng, _ONLY_SPEECH_CHANCE) else sounds.OFFICE_SOUND
    return sounds.ANY_SOUND


def _in_turns(emitted: list[np.ndarray], period: int) -> list[np.ndarray]:
    """Return sounds faded so that they follow each other in equal turns that overlap a little."""
    time_in_turns = np.arange(period) * len(emitted) / period
    faded = []
    for turn, sound in enumerate(emitted):
        from_middle = np.abs(time_in_turns - turn - 0.5)
        fade = np.clip(_TURN_FADE_STEEPNESS * (_TURN_REACH - from_middle), 0, 1)
        faded.append(sound * fade)
    return faded


def _draw_lasting_sounds(rng: Rng, array: DrawnArray, count: int, period: int) -> list[np.ndarray]:
    """Return the sounds of sources that are not loudspeakers of a response."""
    # A sound that is made for another sample rate is heard faster or slower at the scene's.
    rate_ratio = log_uniform(rng, 0.5, 1.8) if happens(rng, _OTHER_PACE_CHANCE) else 1
    weights = _draw_sound_weights(rng, array)
    emitted = []
    for _ in range(count):
        make_sound = one_of(rng, weights)
        emitted.append(make_sound(rng, period, RATE * rate_ratio))
    if count > 1 and happens(rng, _TURNS_CHANCE):
        return _in_turns(emitted, period)
    return emitted


def _draw_levels_db(rng: Rng, count: int, is_masked: bool) -> list[float]:
    """Return the sources' levels. If the scene ``is_masked``, the first is by far the loudest."""
    if is_masked:
        db_under_first = rng.uniform(_LEVEL_SPAN_DB / 2, _LEVEL_SPAN_DB, count - 1)
        return [0.0, *-db_under_first]
    span_db = _LEVEL_SPAN_DB * rng.random() ** _LEVEL_SPAN_EXPONENT
    return list(-span_db * rng.random(count))


def _emitter_at(
    rng: Rng,
    array: DrawnArray,
    place: np.ndarray,
    sound: np.ndarray,
    level_db: float,
    is_response: bool,
) -> _Emitter:
    """Return an emitter at a (3,) place, with a random directivity. It may walk or be extended."""
    source = placement.draw_radiator(rng, array, place)
    if array.use is Use.AROUND and not is_response and happens(rng, _WALK_CHANCE):
        return _Emitter(sound, placement.draw_walk(rng, source), level_db, walks=True)
    if array.use is Use.AHEAD and not is_response and happens(rng, _EXTENT_CHANCE):
        return _Emitter(sound, placement.draw_extent(rng, source), level_db, walks=False)
    return _Emitter(sound, [source], level_db, walks=False)


def _draw_emitters(
    rng: Rng, array: DrawnArray, site: ArrayModel, room: Shoebox, period: int, is_response: bool
) -> list[_Emitter]:
    """Return the sources, and then up to two faint sounds of the background."""
    # Find their places. If there are too few, the faint sounds are the first to go without.
    count = _draw_source_count(rng, array, is_response)
    faint_count = one_of(rng, {0: 5, 1: 4, 2: 1}) if count and not is_response else 0
    on_circle = is_response and happens(rng, _CIRCLE_CHANCE)
    places = placement.draw_places(rng, array, site, room, count + faint_count, on_circle)
    count = min(count, len(places))

    if is_response:
        emitted = _draw_impulses(rng, count, period)
    else:
        emitted = _draw_lasting_sounds(rng, array, count, period)

    # One source may drown the others, and indoors that is often a fan.
    is_masked = count > 1 and happens(rng, _MASKED_CHANCE)
    may_be_fan = is_masked and not is_response and array.use is not Use.OUTDOORS
    if may_be_fan and happens(rng, _FAN_CHANCE):
        emitted[0] = sounds.noise(rng, period, RATE)
    levels_db = _draw_levels_db(rng, count, is_masked)

    # The remaining places get the faint sounds.
    for _ in places[count:]:
        make_sound = one_of(rng, sounds.BACKGROUND_SOUND)
        emitted.append(make_sound(rng, period, RATE))
        db_under_loudest = rng.uniform(17.0, 35.0)
        levels_db.append(max(levels_db) - db_under_loudest)

    # A sound that happens to be silent throughout cannot be brought to its level, and is dropped.
    emitters = [
        _emitter_at(rng, array, place, sound, level_db, is_response)
        for place, sound, level_db in zip(places, emitted, levels_db, strict=True)
    ]
    return [emitter for emitter in emitters if emitter.sound.any()]


def _station_sound(emitter: _Emitter, index: int) -> np.ndarray:
    """Return what the station with a given index emits of an emitter's sound."""
    period = len(emitter.sound)
    station_count = len(emitter.stations)
    # A walker fades from each station to the next.
    if emitter.walks:
        progress = np.linspace(0, station_count - 1, period)
        return emitter.sound * np.maximum(1 - np.abs(progress - index), 0)
    # The points of an extended source emit time-shifted copies, and so are mostly incoherent.
    return np.roll(emitter.sound, index * period // station_count)


def _hear_emitter(
    rng: Rng, array: DrawnArray, microphones: np.ndarray, room: Shoebox, emitter: _Emitter
) -> _Heard:
    """Return an emitter's sound at the array. The scene repeats, so the convolution is circular."""
    from scipy.fft import rfft

    period = len(emitter.sound)
    parts = []
    for index, station in enumerate(emitter.stations):
        spectrum = rfft(_station_sound(emitter, index).astype(np.float32))
        # These are the room's impulse responses from the station, in a scene of any kind.
        path = response(rng, array, microphones, room, station, period)
        early = spectrum * rfft(path.early, period)
        tail = spectrum * rfft(path.tail, period)

        # The direct sound gets the mean channel's gain and delay.
        cycles_per_sample = np.linspace(0, 0.5, len(spectrum))
        gain_cycles_per_sample = np.linspace(0, 0.5, len(path.direct_gain))
        gain = np.interp(cycles_per_sample, gain_cycles_per_sample, path.direct_gain)
        direct = spectrum * gain * np.exp(-2j * np.pi * cycles_per_sample * path.delay)
        parts.append(_Heard(early, tail, direct))

    # Add the stations up, and bring the direct sound to its level.
    early = functools.reduce(np.add, [part.early for part in parts])
    tail = functools.reduce(np.add, [part.tail for part in parts])
    direct = functools.reduce(np.add, [part.direct for part in parts])
    direct_rms = np.sqrt(np.mean(np.abs(direct) ** 2))
    factor = float(amplitude(emitter.level_db) / direct_rms)
    return _Heard(factor * early, factor * tail, factor * direct)


def _hear_emitters(
    rng: Rng,
    array: DrawnArray,
    microphones: np.ndarray,
    room: Shoebox,
    emitters: list[_Emitter],
    period: int,
) -> _Heard:
    """Return the sum of all the emitters' sounds at the array, and each one's direct sound."""
    bins = period // 2 + 1
    early = np.zeros((len(microphones), bins), np.complex64)
    tail = np.zeros_like(early)
    direct = np.zeros((len(emitters), bins), np.complex64)
    for index, emitter in enumerate(emitters):
        heard = _hear_emitter(rng, array, microphones, room, emitter)
        early += heard.early
        tail += heard.tail
        direct[index] = heard.direct
    return _Heard(early, tail, direct)


def _at_unit_power(spectra: np.ndarray) -> np.ndarray:
    """Return complex spectra, scaled to a mean squared magnitude of 1."""
    # The tiny term keeps silence from being divided by zero.
    return spectra / np.sqrt(np.mean(np.abs(spectra) ** 2) + np.float32(1e-30))


def _passing_spectrum(rng: Rng, period: int) -> np.ndarray:
    """Return the complex (F,) spectrum of a random non-stationary sound."""
    from scipy.fft import rfft

    make_sound = one_of(rng, sounds.PASSING_SOUND)
    return rfft(make_sound(rng, period, RATE).astype(np.float32))


def _from_next_door(rng: Rng, channels: int, period: int) -> np.ndarray:
    """Return the (M, F) spectra of a passing sound, of which only the tail is heard."""
    from scipy.fft import rfft

    spectrum = _passing_spectrum(rng, period)
    t60_seconds = rng.uniform(0.3, 1.5)
    t60_samples = t60_seconds * RATE
    decay_db = -60 * np.arange(int(t60_samples)) / t60_samples
    envelope = amplitude(decay_db).astype(np.float32)
    tails = envelope * rng.standard_normal((channels, len(envelope)), np.float32)
    return _at_unit_power(spectrum * rfft(tails, period))


def _from_round_the_corner(
    rng: Rng, array: DrawnArray, microphones: np.ndarray, room: Shoebox, period: int
) -> np.ndarray:
    """Return the (M, F) spectra of a passing sound, of which only the late images are heard."""
    from scipy.fft import rfft

    source = placement.draw_radiator(rng, array, rng.uniform(*room.corners))
    path = response(rng, array, microphones, room, source, period)

    # The direct sound is hidden, and so are the images that follow it closely.
    hidden_seconds = rng.uniform(0.025, 0.05)
    path.early[:, : int(path.delay + hidden_seconds * RATE)] = 0
    spectrum = _passing_spectrum(rng, period)
    return _at_unit_power(spectrum * rfft(path.early, period))


def _add_unseen_sound(
    rng: Rng, array: DrawnArray, microphones: np.ndarray, room: Shoebox, heard: _Heard, period: int
) -> None:
    """Add a sound from out of sight to what is heard, in place. It has no direct sound."""
    early, tail, _ = heard
    db_down = rng.uniform(0, 15)
    gain = np.float32(amplitude(-db_down))
    may_have_corner = array.use is Use.AROUND and room.t60 > _CORNER_MIN_T60
    if may_have_corner and happens(rng, _CORNER_CHANCE):
        early += gain * _from_round_the_corner(rng, array, microphones, room, period)
    else:
        tail += gain * _from_next_door(rng, len(microphones), period)


def _diffuse_field(
    rng: Rng,
    array: DrawnArray,
    microphones: np.ndarray,
    room: Shoebox,
    tail: np.ndarray,
    reference_power: float,
) -> np.ndarray:
    """Return the (M, F) spectra of the diffuse field that the tails and the room's noise form.

    Args:
        rng: The source of the random draws.
        array: The array, whose body decides the field's coherence.
        microphones: The microphones' real positions, (M, 3) in m.
        room: The room, whose walls dull the tails.
        tail: The sum of the tails, (M, F). It is changed in place.
        reference_power: The power that the level of the room's noise is set against.
    """
    hertz = equipment.frequencies_of(tail)
    dullness_db = -_TAIL_REFLECTIONS * room.dullness * hertz / hertz[-1]
    tail *= amplitude(dullness_db).astype(np.float32)

    noise_db_down = rng.uniform(3, 50)
    noise_power = reference_power * amplitude(-noise_db_down) ** 2
    noise_gains = sounds.colour(rng, hertz)
    tail += equipment.noise_spectra(rng, tail.shape, noise_gains, noise_power)
    return made_diffuse(array.body, microphones, tail)


def draw_scene(rng: Rng) -> AudioScene:
    """Return a random recording, or now and then an impulse response, with its truth.

    Args:
        rng: The source of all the random draws.
    """
    from scipy.fft import irfft

    # Draw the array, the room, and what sounds in it.
    array = draw_array(rng)
    site = array_model_of(array_of(array.stated), None, array.stated_propagation)
    microphones = array.real_positions(rng)
    room = draw_room(rng, array)
    is_response = _draw_is_response(rng, array)
    kept, period = _draw_lengths(rng, array, is_response)
    emitters = _draw_emitters(rng, array, site, room, period, is_response)

    # Work out the sound at the microphones.
    heard = _hear_emitters(rng, array, microphones, room, emitters, period)
    unseen_chance = _UNSEEN_CHANCE if emitters else _UNSEEN_CHANCE_IF_EMPTY
    if not is_response and happens(rng, unseen_chance):
        _add_unseen_sound(rng, array, microphones, room, heard, period)
    reference_power = _RESPONSE_POWER if is_response else 1.0
    diffuse = _diffuse_field(rng, array, microphones, room, heard.tail, reference_power)
    spectra = heard.early + diffuse

    # Record it through unequal, noisy channels, and with a recorder that may have faults.
    hertz = equipment.frequencies_of(spectra)
    channel_gains = equipment.channel_responses(rng, array, hertz)
    band_gains = equipment.pass_band(rng, hertz)
    spectra = equipment.with_noise(rng, spectra * channel_gains, reference_power)
    if not is_response:
        spectra = equipment.with_local_sounds(rng, array, spectra)
    spectra = band_gains * spectra
    faultless = np.ascontiguousarray(irfft(spectra)[:, :kept].T)
    samples = equipment.with_faults(rng, array, faultless)

    # The true direct sounds pass through the mean channel of the same equipment.
    mean_channel_gains = np.sqrt(np.mean(np.abs(channel_gains) ** 2, axis=0))
    direct = heard.direct
    direct *= band_gains * mean_channel_gains

    # An emitter's true place is the mean of its stations, in the coordinates that the user states.
    places = [
        np.mean([station.position for station in emitter.stations], axis=0) for emitter in emitters
    ]
    site, positions = as_stated(rng, array, site, np.reshape(places, (-1, 3)))
    return AudioScene(site, samples, positions, irfft(direct)[:, :kept].T)
