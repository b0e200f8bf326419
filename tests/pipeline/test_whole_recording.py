"""All of a recording is analysed in one way, and an option narrows that and does nothing else."""

import functools

import numpy as np
import pytest
import soundfile
from scipy.signal import chirp, resample_poly

import sfd_keras as sfd
from recordings import (
    BOARD,
    CUBE,
    RATE,
    RING,
    at,
    babble,
    band_noise,
    free_field,
    hiss,
    in_room,
    turn,
)
from support import SPHERE, miss, noisy, noted, pressure, ring, spiral, warned

SECONDS = np.arange(2 * RATE) / RATE
FLAT = spiral(32, 0.4)
MACHINE = np.array([[0.3, 0.1, 1.0], [-0.25, 0.2, 1.1], [0.0, -0.3, 0.9]])


def found(signals, microphones, rate=RATE, band=None, **options):
    recording = sfd.Measurement.from_signals(signals, microphones, rate, band=band)
    return sfd.decompose(recording, **options)


def level(sound):
    return 20 * np.log10(np.std(sound, axis=-1) / (4 * np.pi * 2e-5))


def sine(hertz):
    return np.sqrt(2) * np.sin(2 * np.pi * hertz * SECONDS)


def whine_fan_and_leak():
    whine = 0.8 * sine(1240) + 0.4 * sine(2480)
    return np.array([whine, 1.3 * band_noise(300, 1800, 1), band_noise(4500, 7500, 2)])


@pytest.fixture(scope="module")
def scenes():
    """By name: the signals, the microphones, and the sources' azimuths."""
    fan, voices = band_noise(100, 6000, 3), babble(2)
    parts = {
        "talkers": (RING, [40, 200], voices),
        "talker and fan": (CUBE, [200, 60], [voices[0], fan]),
        "fan": (RING, [60], [fan]),
    }
    made = {
        name: (hiss(in_room(at(azimuths), microphones, emitted).sum(0), 30), microphones, azimuths)
        for name, (microphones, azimuths, emitted) in parts.items()
    }
    tone = free_field(at([60, 200]), RING, [sine(1500), voices[0]]).sum(0)
    machine = free_field(MACHINE, FLAT, whine_fan_and_leak()).sum(0)
    return made | {
        "tone and talker": (hiss(tone, 30), RING, [60, 200]),
        "machine": (hiss(machine, 30), FLAT, [18.4, 141.3, 270]),
    }


@pytest.fixture(scope="module")
def plain(scenes):
    """Gives a scene's result with no options, which many tests compare theirs with."""
    return functools.cache(lambda name: found(*scenes[name][:2]))


NAMES = ["talkers", "talker and fan", "fan", "tone and talker", "machine"]


def assert_same_sources(ours, theirs, degrees=1.0, decibels=0.5):
    assert len(ours.positions) == len(theirs.positions)
    first, second = np.argsort(ours.azimuth_deg), np.argsort(theirs.azimuth_deg)
    assert ours.azimuth_deg[first] == pytest.approx(theirs.azimuth_deg[second], abs=degrees)
    assert ours.levels_db[first] == pytest.approx(theirs.levels_db[second], abs=decibels)


@pytest.mark.parametrize("band", [None, (200, 7900)])
def test_a_machines_sources_are_found_each_in_its_band(scenes, band):
    result = found(*scenes["machine"][:2], band=band)
    assert miss(result.positions, MACHINE) < 0.02
    assert result.levels_db == pytest.approx(np.sort(level(whine_fan_and_leak()))[::-1], abs=0.3)
    assert result.explained > 0.97


def test_explained_is_the_share_of_all_the_sound(scenes):
    signals = scenes["machine"][0]
    heard = free_field(MACHINE, FLAT, whine_fan_and_leak()).var(axis=1).sum(axis=1)
    share = heard.max() / heard.sum()
    assert found(signals, FLAT, sources=1).explained == pytest.approx(share, abs=0.03)
    lone = hiss(free_field(MACHINE[:1], FLAT, [sine(1240)])[0], 0)
    result = found(lone, FLAT)
    assert (result.has_phase, result.explained) == (True, pytest.approx(0.5, abs=0.02))


@pytest.mark.parametrize("name", NAMES)
def test_a_stated_count_is_the_count(scenes, plain, name):
    signals, microphones, azimuths = scenes[name]
    free = plain(name)
    assert np.sort(free.azimuth_deg) == pytest.approx(np.sort(azimuths), abs=4)
    for count in range(1, len(azimuths) + 2):
        result = found(signals, microphones, sources=count)
        assert len(result.positions) == count
        if count == len(azimuths):
            assert_same_sources(result, free, 1e-6, 1e-6)
    assert warned(result, "may not be real") or any(result.reflection_of)


@pytest.mark.parametrize("name", NAMES)
def test_stating_what_auto_chose_changes_nothing(scenes, plain, name):
    signals, microphones, _ = scenes[name]
    free = plain(name)
    for option in ("method", "background", "region", "propagation"):
        stated = found(signals, microphones, **{option: getattr(free, option)})
        assert_same_sources(stated, free, 0.01, 0.01)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("size", [0, 0.003], ids=["silence", "noise"])
def test_quiet_before_and_after_changes_nothing(scenes, plain, name, size):
    signals, microphones, _ = scenes[name]
    rng = np.random.default_rng([NAMES.index(name), bool(size)])
    lengths = rng.permutation([rng.uniform(0.6, 6), rng.choice([0, rng.uniform(0.6, 6)])])
    before, after = (
        size * signals.std() * rng.normal(size=(int(seconds * RATE), len(microphones)))
        for seconds in lengths
    )
    padded = found(np.vstack([before, signals, after]), microphones)
    assert_same_sources(padded, plain(name), 1.5, 1)


@pytest.mark.parametrize("name", NAMES[:4])
@pytest.mark.parametrize("rate", [44_100, 192_000])
def test_a_change_of_sample_rate_changes_nothing(scenes, plain, name, rate):
    signals, microphones, _ = scenes[name]
    faster = resample_poly(signals, rate, RATE, window=("kaiser", 9))
    assert_same_sources(found(faster, microphones, rate), plain(name), 1.5, 1)


@pytest.mark.parametrize("microphones", [ring(4, 0.032), CUBE], ids=["ring", "cube"])
@pytest.mark.parametrize("t60", [0.25, 0.5])
def test_talkers_explain_their_direct_sound_and_none_of_the_rooms(microphones, t60):
    places = at([40, 200])
    voices = babble(2, 3)
    signals = in_room(places, microphones, voices, t60=t60).sum(0)
    direct = free_field(places, microphones, voices).sum(0)
    result = found(hiss(signals, 25), microphones)
    assert result.explained == pytest.approx(direct.var() / signals.var(), abs=0.04)


def test_a_sweep_beside_a_fan_keeps_its_level():
    seconds = np.arange(4 * RATE) / RATE
    emitted = [np.sqrt(2) * chirp(seconds, 300, 4, 6000, "logarithmic")]
    emitted.append(0.316 * band_noise(100, 7000, 4, len(seconds)))
    signals = hiss(free_field(at([50, 200], 0.6), CUBE, emitted).sum(0), 40)
    result = found(signals, CUBE)
    assert result.azimuth_deg == pytest.approx([50, 200], abs=2)
    assert result.levels_db == pytest.approx(level(emitted), abs=1.5)
    assert np.ptp(result.activity_s[0], axis=1).sum() > 3
    tracks = sfd.track(sfd.Measurement.from_signals(signals, CUBE, RATE)).tracks
    assert any(abs(np.median(each.azimuth_deg) - 50) < 2 for each in tracks)


def test_a_stated_count_still_tells_a_walker():
    voice = babble(1, 6)[0]
    walker = hiss(turn(voice, CUBE, 20 + 20 * np.arange(len(voice)) / RATE))
    result = found(walker, CUBE, sources=1)
    assert warned(result, "source 1 moves")
    assert not warned(result, "poor fit")


def test_a_channel_that_dies_is_named_and_leaves_the_level(scenes, plain):
    signals = scenes["machine"][0].copy()
    signals[RATE:, 5] = 0
    result = found(signals, FLAT)
    assert warned(result, "channel 6", "silent from 1 to 2 s")
    assert_same_sources(result, plain("machine"))


def test_a_frame_of_nan_is_left_out_and_named(scenes, plain):
    signals = scenes["talkers"][0].copy()
    signals[RATE : RATE + 160] = np.nan
    result = found(signals, RING)
    assert warned(result, "NaN", "between 1.000 and 1.010 s")
    assert_same_sources(result, plain("talkers"))


@pytest.mark.parametrize("seed", range(4))
def test_independent_noises_in_b_format_are_no_source(seed):
    noises = np.random.default_rng(seed).normal(size=(2 * RATE, 4))
    soundfile.write("a.wav", noises / 10, RATE, "FLOAT")
    assert not sfd.decompose(sfd.read_recording("a.wav", "ambix")).positions.size


@pytest.mark.parametrize("microphones", [CUBE, FLAT], ids=["cube", "flat"])
@pytest.mark.parametrize("sound", ["talker", "fan"])
@pytest.mark.parametrize("error", [0.1, 4.6])
def test_a_microphone_at_a_wrong_position_is_named(microphones, sound, error):
    emitted = babble(1) if sound == "talker" else [band_noise(100, 7000, 3)]
    signals = hiss(in_room(at([40], 1.2, 50), microphones, emitted, t60=0.3)[0], 30)
    drawn = microphones.copy()
    drawn[2, 0] += error
    result = found(signals, drawn)
    assert warned(result, "left out channel 3:", "position")
    assert len(result.channels) == len(microphones) - 1
    assert result.azimuth_deg[0] == pytest.approx(40, abs=3)


@pytest.mark.parametrize("height", [-0.5, 1.6], ids=["table", "ceiling"])
def test_an_echo_from_a_level_surface_is_no_second_source(height):
    place = at([70])
    image = place * [1, 1, -1] + [0, 0, 2 * height]
    emitted = babble(1, 3)[[0, 0]] * [[1], [0.9]]
    result = found(hiss(free_field(np.vstack([place, image]), CUBE, emitted).sum(0), 30), CUBE)
    assert result.reflection_of.count(None) == 1
    assert [result.azimuth_deg[0], result.elevation_deg[0]] == pytest.approx([70, 15], abs=4)


def test_a_faint_click_beside_a_talker_is_noted_and_not_listed():
    click = np.zeros(2 * RATE)
    click[[3000, 21000]] = 8
    result = found(hiss(free_field(at([40, 200]), BOARD, [babble(1)[0], click]).sum(0), 40), BOARD)
    assert result.azimuth_deg == pytest.approx([40], abs=1)
    assert noted(result, "azimuth 200°", "not listed")


def test_pulses_in_quick_turn_are_each_a_source():
    azimuths, pulses = [20, 100, 190, 280], np.zeros((4, RATE // 4))
    pulses[np.arange(4), 100 + 400 * np.arange(4)] = [0.6, 1, 0.7, 0.9]
    result = found(hiss(free_field(at(azimuths), CUBE, pulses).sum(0), 30), CUBE)
    assert np.sort(result.azimuth_deg) == pytest.approx(azimuths, abs=2)


def test_a_source_inside_a_small_ring_is_found_there():
    microphones, place = ring(8, 0.2), [[0.07, -0.05, 0.06]]
    for emitted in (babble(1), [sine(2000)]):
        result = found(hiss(free_field(place, microphones, emitted)[0], 30), microphones)
        assert miss(result.positions, place) < 0.01


def test_a_dipole_is_not_listed_as_a_pair_at_any_level():
    pair = pressure([[0.2, 0, 0.1], [0.2005, 0, 0.1]], [1, -1])
    result = sfd.decompose(noisy(pair, 30), SPHERE, 500, 2, method="gridless")
    heard = 20 * np.log10(np.abs(pair).max() / np.sqrt(2) / 2e-5)
    assert result.levels_db.max() < heard + 20
    assert result.explained > 0.998
