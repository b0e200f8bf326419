"""Sources among microphones that are metres apart, and surveyed to centimetres."""

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from benchmarks import rooms
from recordings import CUBE, RATE, at, babble, band_noise, free_field, hiss, in_room
from sfd_keras.simulation.sounds import clap, speech
from support import miss, noted, warned

SPREAD = np.random.default_rng(0).uniform([-2, -2, -1], [2.5, 2, 1.4], (12, 3))
PLACES = np.array([[0.2, 0.9, -0.3], [-1.0, -0.7, 0.3], [1.3, -1.1, -0.2]])


def surveyed(microphones, error, seed=1):
    return microphones + error * np.random.default_rng(seed).normal(size=microphones.shape)


def found(signals, microphones, **options):
    return sfd.decompose(sfd.Measurement.from_signals(signals, microphones, RATE), **options)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_talkers_are_counted_where_the_phases_do_not_hold(count):
    emitted = babble(count, 3)
    result = found(hiss(in_room(PLACES[:count], SPREAD, emitted).sum(0)), surveyed(SPREAD, 0.02))
    assert miss(result.positions, PLACES[:count]) < 0.1
    assert noted(result, "GCC-PHAT", "phases do not hold")
    assert not result.warnings


def test_where_the_phases_hold_they_find_a_talker_under_two_others():
    heard = in_room(PLACES, SPREAD[:8], babble(3, 3) * [[1], [1], [0.6]], t60=0.7)
    result = found(hiss(heard.sum(0)), SPREAD[:8])
    assert miss(result.positions, PLACES) < 0.03


@pytest.mark.parametrize("seed", [1002, 1008])
def test_a_third_talker_whom_no_envelope_shows_is_found_by_phases(seed):
    scene = rooms.scene(rooms.SPREAD, 3, seed, (0.3, 0.7))
    rng = np.random.default_rng(seed)
    observed = scene.observed([speech(rng, 3 * RATE, RATE) for _ in range(3)], RATE)[
        ..., : 3 * RATE
    ]
    result = found(rooms.noisy(observed.sum(axis=0), rng), scene.setup.microphones)
    assert miss(result.positions, scene.positions) < 0.1


def test_levels_and_turns_hold_without_phases():
    emitted = babble(2, 4) * [[1], [0.5]]
    emitted[0, 2 * RATE :] = emitted[1, : 5 * RATE // 2] = emitted[1, -500:] = 0
    result = found(hiss(free_field(PLACES[:2], SPREAD, emitted).sum(0), 30), surveyed(SPREAD, 0.03))
    levels = 20 * np.log10(emitted.std(axis=1) / (4 * np.pi * 2e-5))
    assert result.levels_db == pytest.approx(levels, abs=1)
    assert result.activity_s[0].max() < 2.3 < result.activity_s[1].min()


def test_the_error_bars_follow_the_survey():
    signals = hiss(in_room(PLACES[:1], SPREAD, babble(1))[0])
    deviations = []
    for error in (0.002, 0.01, 0.04):
        for seed in range(4):
            result = found(signals, surveyed(SPREAD, error, seed))
            deviations.append((result.positions[0] - PLACES[0]) / result.position_std[0])
            assert 0.1 * error < result.position_std.max() < 2 * error + 0.005
    assert 0.5 < np.std(deviations) < 1.5


def test_a_clap_is_one_source_without_doubt():
    sound = clap(np.random.default_rng(0), RATE, RATE)
    result = found(hiss(in_room(PLACES[:1], SPREAD, [sound])[0], 25), surveyed(SPREAD, 0.03))
    assert miss(result.positions, PLACES[:1]) < 0.1
    assert not result.warnings


def test_clipped_shots_are_placed_by_their_onsets_over_hundreds_of_metres():
    rng = np.random.default_rng(0)
    sensors = np.array([[-300, -120, 5], [250, -200, 15], [310, 180, 0], [-40, 330, 20]])
    sensors = np.vstack([sensors, [[-260, 210, -8], [20, -310, 3]]])
    place = np.array([40.0, -25.0, 0.0])

    # The channels share nothing but the times at which two shots arrive.
    since_s = np.arange(4 * RATE)[:, None] / RATE - np.linalg.norm(sensors - place, axis=1) / 343
    decays = sum((since_s > shot) * np.exp(-np.abs(since_s - shot) / 0.05) for shot in (0.5, 1.4))
    signals = ((decays + 0.01) * rng.normal(size=decays.shape)).clip(-0.3, 0.3)
    result = found(signals, sensors)
    assert miss(result.positions[:, :2], place[None, :2]) < 3
    assert len(result.positions) == 1


def test_a_default_region_is_never_refused():
    microphones = np.array([[0, 0, 0], [4.7, 0, 0], [4.7, 4.7, 0], [0, 4.7, 0], [0, 2.3, 0.3]])
    place = np.array([[1.0, 3.0, -0.3]])
    beeps = band_noise(2000, 7500, 0) * (np.arange(2 * RATE) % 8000 < 2000)
    for sound in (beeps, band_noise(2000, 7500, 0)):
        result = found(
            hiss(free_field(place, microphones, [sound])[0]), surveyed(microphones, 0.01)
        )
        assert miss(result.positions[:, :2], place[:, :2]) < 0.1
        assert not warned(result, "poor fit")


def test_noise_alone_is_no_source():
    noise = np.random.default_rng(0).normal(size=(2 * RATE, len(SPREAD)))
    assert warned(found(noise, SPREAD), "no source found")


def test_a_walker_is_a_few_sources_along_its_way():
    way = np.linspace(PLACES[0], PLACES[0] + [0.9, 0, 0], 8)
    calls = np.zeros((len(way), 4 * RATE))
    for index, call in enumerate(calls):
        call[index * 8000 :][:800] = band_noise(300, 7000, index, 800)
    result = found(hiss(free_field(way, SPREAD, calls).sum(0), 30), surveyed(SPREAD, 0.02))
    gaps = np.linalg.norm(result.positions[:, None] - way, axis=2).min(axis=1)
    assert gaps.size
    assert gaps.max() < 0.1


@pytest.mark.parametrize(
    ("zeros", "length", "rate"),
    [(0, 4000, RATE), (RATE, 4000, RATE), (0, 2**20, RATE), (0, 250, 3 * RATE)],
    ids=["plain", "after a second of zeros", "in a long file", "under 6 ms"],
)
def test_responses_are_known_whatever_their_files_length(zeros, length, rate):
    pulse = np.zeros((1, 4000))
    pulse[0, 0] = 1
    microphones = CUBE * RATE / rate
    responses = in_room(at([70], 1.0), CUBE, pulse, t60=0.3)[0][:length]
    soundfile.write(
        "a.wav", np.pad(responses, ((zeros, length - len(responses)), (0, 0))), rate, "FLOAT"
    )
    result = sfd.decompose(sfd.read_recording("a.wav", microphones))
    assert result.delay_s[0] == pytest.approx(zeros / rate + (40 + RATE / 343) / rate, abs=2 / rate)
    assert result.azimuth_deg[0] == pytest.approx(70, abs=1)
    assert result.reflection_of.count(None) == 1
