"""Talkers and claps: the method broadband, and tracking."""

import csv
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread

import sfd_keras as sfd
from recordings import BOARD, CUBE, RATE, RING, at, babble, free_field, hiss, in_room, turn
from sfd_keras.acoustics.propagation import PROPAGATIONS
from sfd_keras.simulation import sounds
from support import KNOWN_MISS, assert_refused, ball, miss, noted, strict_json, warned

TALKERS = at([40, 130, 250])


def found(signals, microphones, **options):
    return sfd.decompose(sfd.Measurement.from_signals(signals, microphones, RATE), **options)


@pytest.mark.parametrize("microphones", [BOARD, RING, CUBE], ids=["board", "ring", "cube"])
@pytest.mark.parametrize("count", [1, 3])
def test_talkers_in_a_room_are_counted_and_located(microphones, count):
    result = found(hiss(in_room(TALKERS[:count], microphones, babble(count)).sum(0)), microphones)
    order = np.argsort(result.azimuth_deg)
    errors = np.abs(result.azimuth_deg[order] - [40, 130, 250][:count])
    assert (result.method, result.background) == ("broadband", "diffuse")
    assert (errors < np.minimum(3, 4 * result.direction_std_deg[order, 0])).all()
    assert -10 < result.direct_to_reverberant_db < 10


@pytest.mark.parametrize("signal", [sounds.speech, sounds.clap])
def test_spread_microphones_give_a_position(signal):
    spread = np.random.default_rng(0).uniform([-2, -2, -1], [2.5, 2, 1.4], (8, 3))
    sound = signal(np.random.default_rng(1), 2 * RATE, RATE)
    result = found(hiss(in_room(TALKERS[:1], spread, [sound])[0]), spread)
    assert miss(result.positions, TALKERS[:1]) < 0.03


def test_levels_spectra_and_times_are_those_emitted():
    emitted = babble(2, 3) * [[1], [0.5]]
    emitted[0, 24000:], emitted[1, :16000], emitted[1, -300:] = 0, 0, 0
    result = found(hiss(free_field(at([40, 200], 0.6), CUBE, emitted).sum(0), 40), CUBE)
    levels = 20 * np.log10(emitted.std(axis=1) / (4 * np.pi * 2e-5))
    np.testing.assert_allclose(result.range_m, 0.6, atol=0.02)
    np.testing.assert_allclose(result.levels_db, levels, atol=0.7)
    for spectrum, times, sound in zip(result.spectra_db, result.activity_s, emitted, strict=True):
        np.testing.assert_allclose(
            times.ravel()[[0, -1]], np.flatnonzero(abs(sound) > 0.05)[[0, -1]] / RATE, atol=0.1
        )
        true = np.abs(np.fft.rfft(sound.reshape(-1, 200) * np.hanning(200))) ** 2
        assert result.frequencies[spectrum.argmax()] == pytest.approx(
            80 * true.sum(0).argmax(), abs=130
        )


@pytest.mark.parametrize("name", PROPAGATIONS)
def test_every_propagation_is_used(name):
    microphones, places = ball(12, 0.05), np.array([[0.9, 0.9, 0.2], [-1.2, 0.3, -0.3]])
    observed = free_field(places, microphones, babble(2, 1.5), PROPAGATIONS[name]).sum(0)
    result = found(hiss(observed, 30), microphones, propagation=PROPAGATIONS[name])
    assert np.sort(result.azimuth_deg) == pytest.approx([45, 165.96], abs=1)


def test_two_microphones_give_more_sources_than_channels():
    pair = np.array([[-0.05, 0, 0], [0.05, 0, 0]])
    result = found(
        hiss(free_field(at([40, 90, 135], elevation=0), pair, babble(3, 4)).sum(0)), pair
    )
    assert np.sort(result.azimuth_deg) == pytest.approx([40, 90, 135], abs=2)
    assert noted(result, "line", "ambiguous", "angle")


def test_noise_alone_is_no_source():
    bursts = np.random.default_rng(0).normal(size=(2 * RATE, 6)) * babble(1).T
    result = found(bursts, RING, method="broadband")
    assert not result.positions.size
    assert warned(result, "no source found")


@pytest.fixture(scope="module")
def of_late_echoes():
    tail = in_room(TALKERS[:1], RING, babble(1), after=900)[0]
    return found(hiss(tail), RING, method="broadband")


@KNOWN_MISS
def test_reverberation_alone_is_no_source(of_late_echoes):
    assert not of_late_echoes.positions.size
    assert warned(of_late_echoes, "no source found")


def test_an_answer_for_reverberation_alone_has_a_warning(of_late_echoes):
    assert warned(of_late_echoes, "may not be real")


@pytest.mark.parametrize("start", [20, 8000, 15970])
def test_a_click_counts_anywhere_in_the_file(start):
    click = np.zeros((1, RATE))
    click[0, start] = 1
    observed = np.roll(free_field(TALKERS[:1], RING, click)[0], -70, axis=0)
    assert found(hiss(observed, 10), RING).azimuth_deg == pytest.approx([40], abs=1)


def test_the_kind_of_sound_is_told_and_named():
    rng, seconds = np.random.default_rng(0), np.arange(2 * RATE) / RATE
    tone, speech = np.sin(2 * np.pi * 1234 * seconds), babble(1)[0]
    for sound, words in (
        (tone, "strongest tone"),
        (tone * (seconds % 0.5 < 0.2), "strongest tone"),
        (tone + 0.2 * speech, "strongest tone"),
        (rng.normal(size=len(tone)), "steady noise"),
        (rng.normal(size=len(tone)) * (seconds > 0.2), "steady noise"),
        (speech, "comes and goes"),
        (speech + 0.2 * tone, "comes and goes"),
        (speech + 0.5 * rng.normal(size=len(tone)), "comes and goes"),
    ):
        signals = hiss(free_field(TALKERS[:1], RING, [sound])[0], 30)
        assert words in sfd.Measurement.from_signals(signals, RING, RATE).notes[-1]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x, rng: 0 * x[:, 0], "silent"),
        (lambda x, rng: 0.02 * x.std() * rng.normal(size=len(x)), "dead microphone"),
        (lambda x, rng: np.roll(x.mean(axis=1), 160), "processed"),
        (lambda x, rng: babble(3)[2], "loopback"),
        (lambda x, rng: -x[:, 2], "polarity"),
    ],
)
def test_a_channel_that_is_no_microphone_is_named(spoil, cause):
    signals = hiss(in_room(TALKERS[:2], RING, babble(2)).sum(0))
    signals[:, 2] = spoil(signals, np.random.default_rng(0))
    result = found(signals, RING)
    assert warned(result, "left out channel 3", cause)
    assert np.sort(result.azimuth_deg) == pytest.approx([40, 130], abs=3)


def test_clipped_speech_is_still_located():
    signals = hiss(in_room(TALKERS[:1], RING, babble(1))[0])
    result = found(signals.clip(-3 * signals.std(), 3 * signals.std()), RING)
    assert warned(result, "clipped")
    assert result.azimuth_deg == pytest.approx([40], abs=2)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("decompose silence.wav --mics ring.npy", "silence"),
        ("track silence.wav --mics ring.npy", "silence"),
        (
            "decompose talk.wav --mics ring.npy --time 1:1.01 --method broadband",
            "shorter than a frame",
        ),
        ("track talk.wav --mics ring.npy --time 1:1.01", "shorter than a frame"),
        ("decompose talk.wav --mics board.npy", "loopback"),
        ("track talk.wav --mics ring.npy --window 0.001", "--window"),
        ("track talk.wav --mics ring.npy --out a.npz", ".csv"),
        ("track tone.npz", "time signals"),
    ],
)
def test_what_cannot_be_used_is_one_line(cli, line, words):
    soundfile.write("silence.wav", np.zeros((RATE, 6)), RATE)
    soundfile.write("talk.wav", free_field(TALKERS[:1], RING, babble(1))[0], RATE, "FLOAT")
    np.save("ring.npy", RING)
    np.save("board.npy", BOARD)
    cli("simulate", "tone.npz")
    assert_refused(cli(*line.split()), words)


@pytest.mark.parametrize("start", [150, 20], ids=["apart", "crossing"])
def test_a_walker_and_a_talker_who_pauses_are_two_tracks(cli, start):
    voices, seconds = babble(2, 6), np.arange(6 * RATE) / RATE
    voices[0, (seconds > 0.9) & (seconds < 1.9)] = 0
    walker = turn(voices[1], CUBE, start + 20 * seconds)
    soundfile.write(
        "a.wav", hiss(free_field(at([80]), CUBE, voices[:1])[0] + walker), RATE, "FLOAT"
    )
    np.save("cube.npy", CUBE)
    done = cli(
        "track", "a.wav", "--mics", "cube.npy", "--json", "--out", "a.csv", "--plot", "a.png"
    )
    still, moving = sorted(strict_json(done.out)["tracks"], key=lambda t: np.ptp(t["azimuth_deg"]))
    assert np.abs(np.array(still["azimuth_deg"]) - 80).max() < 5
    assert still["times_s"][0] < 0.9 < 5 < still["times_s"][-1]
    assert np.median(np.abs(start + 20 * np.array(moving["times_s"]) - moving["azimuth_deg"])) < 1
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert len(rows) == len(still["times_s"]) + len(moving["times_s"])
    assert imread("a.png").std() > 0.05


def test_a_clap_is_a_track_and_noise_is_none():
    clap = sounds.clap(np.random.default_rng(0), 2 * RATE, RATE)
    signals = hiss(in_room(TALKERS[:1], RING, [clap])[0])
    (track,) = sfd.track(sfd.Measurement.from_signals(signals, RING, RATE)).tracks
    assert track.azimuth_deg == pytest.approx(40, abs=3)
    assert track.times_s == pytest.approx(np.abs(clap).argmax() / RATE, abs=0.3)
    noise = np.random.default_rng(0).normal(size=signals.shape)
    assert not sfd.track(sfd.Measurement.from_signals(noise, RING, RATE)).tracks


def test_a_longer_recording_takes_no_more_memory_to_track():
    part = hiss(free_field(TALKERS[:1], CUBE, babble(1))[0]).astype(np.float32)

    def peak(repeats):
        soundfile.write("a.wav", np.tile(part, (repeats, 1)), RATE, "FLOAT")
        tracemalloc.start()
        assert len(sfd.track("a.wav", CUBE, window=4).tracks) == 1
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(18) * 1.1 > peak(54)


def test_a_file_that_changed_after_reading_is_named():
    signals = np.tile(free_field(TALKERS[:1], RING, babble(1))[0], (25, 1))  # too long to be held
    soundfile.write("a.wav", signals, RATE, "FLOAT")
    measurement = sfd.read_recording("a.wav", RING, band=(300, 4000))
    Path("a.wav").unlink()
    with pytest.raises(sfd.InputError, match="read it again"):
        sfd.separate(measurement, "out")
