"""The sounds that the sources of a simulated recording emit.

Each sound is a one-dimensional array of samples at an arbitrary level. The sounds are rough
imitations, and their constants are design choices. A *turn* is a stretch of time in which one
talker speaks.
"""

from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.common.wav import for_libsndfile

#: The corner in Hz up to which the glottal source's spectrum rises.
_VOICE_LOW_CORNER_HZ = 80
#: The corner in Hz from which that spectrum falls.
_VOICE_HIGH_CORNER_HZ = 500
#: The ranges from which the centres of a vowel's first three formants are drawn, in Hz.
_FORMANT_RANGES_HZ = ((300, 800), (900, 2200), (2300, 3000))
#: The factor on the weak fourth formant, which is added to the spectrum of those three.
_FOURTH_FORMANT_GAIN = 0.03
#: The width of the fourth formant, in Hz.
_FOURTH_FORMANT_WIDTH_HZ = 400
#: The standard deviation of the breath noise between the vocal folds' pulses, whose height is 1.
_BREATH_GAIN = 0.01
#: A vowel fades out over this many seconds.
_RELEASE_SECONDS = 0.06
#: The probability that a syllable is a vowel alone, with no hiss before it.
_BARE_VOWEL_CHANCE = 0.5
#: The probability that a long pause follows a syllable.
_LONG_PAUSE_CHANCE = 0.2
#: In a meeting, a talker's turn lasts about this many seconds on average.
_TURN_SECONDS = 3

#: A clap is cut off after this many seconds.
_CLAP_SECONDS = 0.05
#: The width of a clap's resonance, in Hz.
_CLAP_WIDTH_HZ = 1500

#: Whether a sound is active is judged this many times a second.
_ACTIVITY_STEPS_PER_S = 100
#: The threshold of silence, as a share of the sound's peak power.
_SILENT_SHARE = 1e-5
#: A turn ends where the sound stays silent for more than this many seconds.
_TURN_PAUSE_SECONDS = 0.6

#: At most this many seconds of a sound file are read.
_LONGEST_FILE_SECONDS = 600


def _resonance(hertz: np.ndarray, centre: float, width: float) -> np.ndarray:
    """Return the complex gain of a second-order resonance, which is 1 at 0 Hz. All are in Hz."""
    return centre**2 / (centre**2 - hertz**2 + 1j * width * hertz)


def _vowel_spectrum(rng: np.random.Generator, hertz: np.ndarray) -> np.ndarray:
    """Return the complex gain of a voice and a random vocal tract at frequencies in Hz."""
    spectrum = hertz / (hertz + _VOICE_LOW_CORNER_HZ) / (1 + 1j * hertz / _VOICE_HIGH_CORNER_HZ)
    for low, high in _FORMANT_RANGES_HZ:
        centre_hz = rng.uniform(low, high)
        width_hz = rng.uniform(80, 200)
        spectrum = spectrum * _resonance(hertz, centre_hz, width_hz)
    fourth_centre_hz = rng.uniform(3300, 4500)
    fourth_formant = _resonance(hertz, fourth_centre_hz, _FOURTH_FORMANT_WIDTH_HZ)
    return spectrum + _FOURTH_FORMANT_GAIN * fourth_formant


def _vowel(rng: np.random.Generator, rate: int, pitch_hz: float) -> np.ndarray:
    """Return a vowel whose pitch glides about that of the voice."""
    duration_seconds = rng.uniform(0.1, 0.26)
    length = int(duration_seconds * rate)

    # The vocal folds give a pulse each time that they complete a cycle.
    first_pitch_ratio, last_pitch_ratio = rng.uniform(0.85, 1.2, 2)
    glide_hz = pitch_hz * np.geomspace(first_pitch_ratio, last_pitch_ratio, length)
    cycles = np.cumsum(glide_hz) / rate
    pulses = np.diff(np.floor(cycles), prepend=0)

    # The pulses and a little breath pass through the vocal tract.
    gains = _vowel_spectrum(rng, np.fft.rfftfreq(length, 1 / rate))
    excitation = pulses + _BREATH_GAIN * rng.normal(size=length)
    vowel = np.fft.irfft(np.fft.rfft(excitation) * gains, length)

    # The vowel fades in and out, and has a loudness of its own.
    seconds = np.arange(length) / rate
    attack_seconds = rng.uniform(0.01, 0.04)
    fade_in = np.minimum(seconds / attack_seconds, 1)
    fade_out = np.minimum(seconds[::-1] / _RELEASE_SECONDS, 1)
    vowel *= fade_in * fade_out
    rms_amplitude = rng.uniform(0.4, 1)
    vowel *= rms_amplitude / vowel.std()
    return vowel


def _syllable(rng: np.random.Generator, rate: int, pitch_hz: float) -> np.ndarray:
    """Return a vowel, perhaps after a hiss."""
    vowel = _vowel(rng, rate, pitch_hz)
    if rng.random() < _BARE_VOWEL_CHANCE:
        return vowel
    # The differences of white noise are strongest at high frequencies, as a fricative is.
    hiss_seconds = rng.uniform(0.02, 0.1)
    hiss = np.diff(rng.normal(size=int(hiss_seconds * rate) + 2))
    hiss_gain = rng.uniform(0.03, 0.2)
    return np.concatenate([hiss * np.hanning(len(hiss)) * hiss_gain, vowel])


def speech(rng: np.random.Generator, samples: int, rate: int) -> np.ndarray:
    """Return babble with the rhythm and the spectrum of one voice, (samples,).

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    pitch_hz = rng.uniform(95, 230)
    # The silence at the start is a share of a second, or of the sound if that is shorter.
    silent_share = rng.uniform(0, 0.1)
    parts = [np.zeros(int(silent_share * min(rate, samples)))]
    while sum(map(len, parts)) < samples:
        is_long_pause = rng.random() < _LONG_PAUSE_CHANCE
        pause_seconds = rng.uniform(0.15, 0.4) if is_long_pause else rng.uniform(0, 0.05)
        parts.append(_syllable(rng, rate, pitch_hz))
        parts.append(np.zeros(int(pause_seconds * rate)))
    return np.concatenate(parts)[:samples]


def clap(rng: np.random.Generator, samples: int, rate: int) -> np.ndarray:
    """Return silence with one burst of a few milliseconds that starts in its first half.

    Args:
        rng: The source of the random draws.
        samples: The length of the result in samples.
        rate: The sample rate in Hz.
    """
    # The burst is noise in a broad band about a resonance.
    length = min(int(_CLAP_SECONDS * rate), samples // 2 + 1)
    hertz = np.fft.rfftfreq(length, 1 / rate)
    centre_hz = rng.uniform(900, 2200)
    gains = _resonance(hertz, centre_hz, _CLAP_WIDTH_HZ) * hertz
    burst = np.fft.irfft(np.fft.rfft(rng.normal(size=length)) * gains, length)

    # It sets in at once, and decays exponentially.
    start_share = rng.uniform(0.1, 0.45)
    start = int(start_share * samples)
    decay_seconds = rng.uniform(0.002, 0.006)
    seconds = np.arange(length) / rate
    sound = np.zeros(samples)
    sound[start : start + length] = burst * np.exp(-seconds / decay_seconds)
    return sound


#: The built-in non-stationary sounds, by name. In a meeting, the talkers take turns.
NONSTATIONARY = {"speech": speech, "meeting": speech, "clap": clap}


def draw_sounds(
    name: str, count: int, rng: np.random.Generator, samples: int, rate: int
) -> list[np.ndarray]:
    """Return a built-in sound for each of some sources, each (samples,).

    Args:
        name: The kind of sound, which is a key of ``NONSTATIONARY``.
        count: The number of sources.
        rng: The source of the random draws.
        samples: Each sound's length in samples.
        rate: The sample rate in Hz.
    """
    sounds = [NONSTATIONARY[name](rng, samples, rate) for _ in range(count)]
    if name != "meeting":
        return sounds

    # The talkers speak in rotation, each as often, in turns of random lengths that fill the time.
    rounds = max(round(samples / rate / _TURN_SECONDS / count), 1)
    relative_lengths = rng.uniform(1, 2, count * rounds)
    turn_ends = np.cumsum(relative_lengths) * samples / relative_lengths.sum()
    talker_by_sample = np.searchsorted(turn_ends, np.arange(samples)) % count
    return [sound * (talker_by_sample == talker) for talker, sound in enumerate(sounds)]


def turns_of(sound: np.ndarray, rate: int, frames: int) -> list[list[float]]:
    """Return the start and the end of each of a sound's turns, in seconds.

    A turn runs on through any silence of up to ``_TURN_PAUSE_SECONDS``.

    Args:
        sound: The samples that a source emits, which repeat until the recording ends.
        rate: The sample rate in Hz.
        frames: The recording's length in samples.
    """
    # Find the short steps of the recording in which the sound is not silent.
    hop = max(rate // _ACTIVITY_STEPS_PER_S, 1)
    power = np.add.reduceat(sound**2, np.arange(0, len(sound), hop))
    steps = -(-frames // hop)  # The division rounds up.
    is_active = np.resize(power > _SILENT_SHARE * power.max(), steps)
    active_seconds = np.flatnonzero(is_active) * hop / rate

    # A long pause between two such steps separates two turns.
    after_pauses = np.flatnonzero(np.diff(active_seconds) > _TURN_PAUSE_SECONDS) + 1
    turns = []
    for turn in np.split(active_seconds, after_pauses):
        if turn.size:
            end = min(turn[-1] + hop / rate, frames / rate)
            turns.append([round(turn[0], 2), round(end, 2)])
    return turns


def from_file(path: Path, rate: int) -> np.ndarray:
    """Return the samples of an audio file's first channel, up to ten minutes of them.

    Args:
        path: A WAV, FLAC, Ogg or MP3 file.
        rate: The sample rate in Hz that the sound is resampled to.
    """
    import soundfile
    from scipy.signal import resample_poly

    if not path.is_file():
        raise InputError(f"{path} does not exist; check the name")
    try:
        with soundfile.SoundFile(for_libsndfile(path)) as file:
            max_frames = _LONGEST_FILE_SECONDS * file.samplerate
            samples = file.read(max_frames, "float32", always_2d=True)[:, 0]
    except soundfile.SoundFileError:
        raise InputError(f"{path} is no audio file; give WAV, FLAC, Ogg or MP3") from None
    if not samples.any() or not np.isfinite(samples).all():
        raise InputError(f"the first channel of {path} is silent or not finite; give another file")
    return resample_poly(samples.astype(float), rate, file.samplerate)
