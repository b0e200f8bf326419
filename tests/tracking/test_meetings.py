"""Talkers in turn, and sources that move: decompose, track and separate."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from recordings import RATE, RING, at, babble, free_field, hiss, in_room, turn
from support import assert_refused, warned

SEATS = np.array([20, 67, 140, 200, 255, 315])
#: Who speaks, from when and until when. The last talker makes one remark.
TURNS = [
    (0, 0, 4),
    (1, 4, 8),
    (2, 7.5, 11),
    (3, 12, 16),
    (4, 16, 20),
    (5, 20.5, 22),
    (1, 22, 26),
    (0, 26, 30),
]


@pytest.fixture(scope="module")
def parts():
    seconds, sounding = np.arange(30 * RATE) / RATE, np.zeros((6, 30 * RATE))
    for who, start, end in TURNS:
        sounding[who] += (seconds > start) & (seconds < end)
    return in_room(at(SEATS), RING, babble(6, 30) * sounding)


@pytest.fixture
def meeting(parts):
    soundfile.write("round table.wav", hiss(parts.sum(0), 25), RATE, "FLOAT")
    np.save("ring.npy", RING)
    return "round table.wav", "--mics", "ring.npy"


@pytest.mark.parametrize("command", ["decompose", "track"])
def test_the_rttm_has_every_talker_and_their_turns(cli, meeting, command):
    done = cli(command, *meeting, "--out", "talk.rttm")
    assert "warning" not in done.out
    assert max(map(len, done.out.splitlines())) <= 100
    rows = [line.split() for line in Path("talk.rttm").read_text().splitlines()]
    assert {(*row[:3], *row[5:7], *row[8:]) for row in rows} == {
        ("SPEAKER", "round_table", "1", *["<NA>"] * 4)
    }
    names = {}
    for row, (who, start, end) in zip(rows, TURNS, strict=True):
        assert names.setdefault(who, row[7]) == row[7]
        assert np.cumsum([float(row[3]), float(row[4])]) == pytest.approx([start, end], abs=0.45)
    assert len(set(names.values())) == 6


def test_each_talker_has_one_track_at_their_seat(meeting):
    tracks = sorted(sfd.track(meeting[0], RING).tracks, key=lambda each: each.azimuth_deg[0])
    for track, seat in zip(tracks, SEATS, strict=True):
        assert np.abs(track.azimuth_deg - seat).max() < 8


def test_each_file_holds_one_talker_from_start_to_end(meeting, parts):
    result = sfd.separate(meeting[0], "out", RING)
    assert len(result.positions) == 6
    for number, azimuth in enumerate(result.azimuth_deg, 1):
        true = parts[np.abs(SEATS - azimuth).argmin(), :, 0]
        error = soundfile.read(f"out/source{number}.wav")[0] - true
        assert 10 * np.log10(true.var() / error.var()) > 10


def test_toward_tolerates_some_degrees_and_drops_an_offset(cli):
    true = in_room(at([30, 160]), RING, babble(2, 4))
    soundfile.write("a.wav", hiss(true.sum(0), 25) + 3 * true.std(), RATE, "FLOAT")
    np.save("ring.npy", RING)
    done = cli("separate", "a.wav", "out", "--mics=ring.npy", "--toward=166", "--toward=270,10")
    assert "no source was found toward 270" in done.out
    first, second = (soundfile.read(path)[0] for path in sorted(Path("out").glob("*.wav")))
    assert 10 * np.log10(true[1, :, 0].var() / np.mean((first - true[1, :, 0]) ** 2)) > 7
    assert second.std() < 0.5 * first.std()
    assert_refused(cli("separate", "a.wav", "new", "--mics=ring.npy", "--toward=1,99"), "elevation")


def measured(signals):
    return sfd.Measurement.from_signals(hiss(signals, 25), RING, RATE)


def test_a_talker_who_walks_is_one_source_that_moves():
    result = sfd.decompose(measured(turn(babble(1, 8)[0], RING, np.linspace(20, 200, 8 * RATE))))
    assert len(result.positions) == 1
    assert warned(result, "source 1 moves")


@pytest.mark.parametrize("sound", ["noise", "tone"])
def test_a_steady_sound_that_passes_is_one_track(sound):
    seconds = np.arange(6 * RATE) / RATE
    emitted = {
        "noise": np.random.default_rng(0).normal(size=len(seconds)),
        "tone": np.sin(2400 * np.pi * seconds),
    }[sound]
    way = 90 + np.degrees(np.arctan(seconds - 3))
    (track,) = sfd.track(measured(turn(emitted, RING, way))).tracks
    assert np.median(np.abs(track.azimuth_deg - np.interp(track.times_s, seconds, way))) < 3
    assert np.ptp(track.times_s) > 4.5
    assert np.median(track.level_db) == pytest.approx(
        20 * np.log10(emitted.std() / (4 * np.pi * 2e-5)), abs=2
    )


def test_a_talker_beside_a_fan_is_one_track():
    emitted = [babble(1, 6)[0], 0.5 * np.random.default_rng(0).normal(size=6 * RATE)]
    tracking = sfd.track(measured(in_room(at([200, 60]), RING, emitted).sum(0)))
    (track,) = tracking.tracks
    assert np.median(track.azimuth_deg) == pytest.approx(200, abs=4)
    assert any("steady sound at azimuth" in note for note in tracking.notes)


def test_steady_sound_has_no_turns(cli):
    np.savez(
        "a.npz",
        signals=hiss(free_field(at([40]), RING, [np.sin(np.arange(RATE))])[0]),
        mics=RING,
        fs=RATE,
    )
    done = cli("decompose", "a.npz", "--out", "a.rttm")
    assert (done.code, Path("a.rttm").exists()) == (2, False)
    assert "takes turns" in done.err


def test_a_fan_takes_no_time_from_the_talkers(parts):
    """Two minutes are pooled, and the floor must still be that of single frames."""
    talk = np.tile(parts.sum(0), (4, 1))
    fan = in_room(at([105]), RING, np.random.default_rng(1).normal(size=(1, len(talk))))[0]
    signals = hiss(talk + fan * 0.3 * talk.std() / fan.std(), 25)
    result = sfd.decompose(sfd.Measurement.from_signals(signals, RING, RATE))
    for who, seat in enumerate(SEATS):
        own = result.activity_s[np.abs(result.azimuth_deg - seat).argmin()]
        spoken = 4 * sum(end - start for each, start, end in TURNS if each == who)
        assert np.ptp(own, axis=1).sum() == pytest.approx(spoken, rel=0.2)
