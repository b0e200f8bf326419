"""Finding how an array differs from its drawing, and using that."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from recordings import CUBE, RATE, at, babble, band_noise, hiss
from sfd_keras.io.tables.calibration import read_calibration
from support import BALL, SPHERE, assert_refused, ball, gaussian, miss, noisy, pressure, spiral

DRAWN = ball(16, 0.6)
RNG = np.random.default_rng(0)
GAINS_DB, DELAYS, SHIFTS = (
    RNG.normal(size=16),
    2.8e-5 * RNG.normal(size=16),
    0.005 * RNG.normal(size=(16, 3)),
)
PLACES = 0.4 * ball(8, 1) * RNG.uniform(0.6, 1, (8, 1))


def heard(places, sounds, drawn=DRAWN, error=1.0, speed=349.0):
    """(samples, M) at the array as it really is."""
    hertz, count = np.fft.rfftfreq(len(sounds[0]), 1 / RATE)[:, None], len(drawn)
    distance = np.linalg.norm(np.asarray(places)[:, None] - drawn - error * SHIFTS[:count], axis=2)
    late = distance[:, None] / speed + error * DELAYS[:count]
    gains = 10 ** (error * GAINS_DB[:count] / 20) / (4 * np.pi * distance[:, None])
    spectra = np.fft.rfft(sounds)[..., None] * gains * np.exp(-2j * np.pi * hertz * late)
    return hiss(np.fft.irfft(spectra.sum(0), axis=0), 30)


def take(place, seed, **options):
    return heard([place], [band_noise(200, 5000, seed, RATE // 2)], **options)


def written(places=PLACES):
    for seed, place in enumerate(places):
        soundfile.write(f"t{seed}.wav", take(place, seed), RATE, "FLOAT")
    np.savetxt("mics.csv", DRAWN, delimiter=",")
    return [f"t{seed}.wav" for seed in range(len(places))]


def measurements(places, drawn=DRAWN, **options):
    signals = (take(place, seed, drawn=drawn, **options) for seed, place in enumerate(places))
    return [sfd.Measurement.from_signals(each, drawn, RATE) for each in signals]


def test_a_calibration_finds_the_array_and_serves_every_kind_of_data(cli):
    done = cli("calibrate", *written(), "--mics", "mics.csv", "--out", "rig.json")
    assert "not 343.0" in done.out and "take left out" in done.out
    rig = json.loads(Path("rig.json").read_text())
    assert (rig["format_version"], rig["undetermined"]) == (1, [])
    assert rig["speed_of_sound_m_s"] == pytest.approx(349, abs=3 * rig["speed_of_sound_std_m_s"])
    np.testing.assert_allclose(rig["gains_db"], GAINS_DB - GAINS_DB.mean(), atol=0.15)
    deviations = (rig["microphones_m"] - DRAWN - SHIFTS) / rig["microphones_std_m"]
    assert 0.4 < deviations.std() < 2
    assert 1 - rig["explained_left_out"] < 0.02 * (1 - rig["explained_as_drawn"])

    place, tone = [[0.1, 0.2, -0.15]], np.sin(2 * np.pi * 2000 * np.arange(RATE // 2) / RATE)
    signals, pulse = heard(place, [tone]), np.eye(2000)[50]
    snapshot = np.exp(-2j * np.pi * 2000 * np.arange(len(signals)) / RATE) @ signals
    soundfile.write("tone.wav", signals, RATE, "FLOAT")
    soundfile.write("pulse.wav", heard(place, [pulse]), RATE, "FLOAT")
    np.savez("snapshot.npz", pressure=snapshot, frequency=2000)
    np.savez("csm.npz", csm=np.outer(snapshot, snapshot.conj()), frequency=2000)
    for name in ("tone.wav", "pulse.wav", "snapshot.npz", "csm.npz"):
        result = sfd.decompose(sfd.read_recording(name, "rig.json"), sources=1)
        assert result.speed_of_sound == rig["speed_of_sound_m_s"]
        assert result.explained > 0.998, name
        assert miss(result.positions, place) < 0.005
    np.savez("other.npz", pressure=snapshot.conj(), frequency=2000)
    assert (
        sfd.decompose(sfd.read_recording("other.npz", "rig.json", conjugate=True)).explained > 0.998
    )
    assert cli("simulate", "a.npz", "--mics", "rig.json").code == 0
    assert np.load("a.npz")["speed_of_sound"] == rig["speed_of_sound_m_s"]
    assert_refused(
        cli("calibrate", *written(), "--mics", "mics.csv", "--out", "rig.json"), "--force"
    )


def test_live_sound_is_corrected_too():
    delays = CUBE[:, 1] * 1e-3
    rig = {"format": "sfd calibration", "format_version": 1, "microphones_m": CUBE.tolist()}
    rig |= {"gains_db": [0] * 8, "delays_s": delays.tolist(), "speed_of_sound_m_s": 349}
    Path("rig.json").write_text(json.dumps(rig))
    turns = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(3 * RATE, 1 / RATE), delays))
    signals = np.fft.irfft(
        np.fft.rfft(heard(at([10]), babble(1, 3), CUBE, 0), axis=0) * turns, axis=0
    )
    steps = sfd.live([signals], "rig.json", RATE)
    azimuths = [each["azimuth_deg"] for step in steps for each in step["sources"]]
    assert np.median(azimuths) == pytest.approx(10, abs=1)
    Path("rig.json").write_text(json.dumps(rig | {"format_version": 2}))
    with pytest.raises(sfd.InputError, match="version 2"):
        next(sfd.live([signals], "rig.json", RATE))


def test_a_perfect_array_is_left_as_it_is():
    rig = sfd.calibrate(measurements(PLACES[:6], error=0, speed=343))
    assert rig["speed_of_sound_m_s"] == 343
    assert np.abs(rig["changes"]["microphones_m"]).max() < 1e-4
    assert np.abs(rig["gains_db"]).max() < 0.05


def test_what_the_takes_cannot_determine_is_named_and_stays():
    flat = np.c_[ball(16, 0.8)[:, :2], np.zeros(16)]
    level = np.c_[PLACES[:, :2] * 1.5, SHIFTS[:, 2].mean() + np.zeros(8)]
    rig = sfd.calibrate(measurements(level, flat), at=level)
    assert "z" in rig["undetermined"]
    assert not np.array(rig["changes"]["microphones_m"])[:, 2].any()
    assert rig["explained_left_out"] > rig["explained_as_drawn"]


def test_single_tones_calibrate_the_papers_array():
    rng = np.random.default_rng(1)
    true, gains = SPHERE + 0.005 * rng.normal(size=(64, 3)), 1 + 0.11 * gaussian((64,), 1) * 2**0.5
    takes = [
        sfd.Measurement.from_pressure(
            noisy(gains * pressure([place], [1], true, 500, 349), 45), SPHERE, 500
        )
        for place in BALL.sample(rng, (12,))
    ]
    rig = sfd.calibrate(takes)
    assert rig["speed_of_sound_m_s"] == pytest.approx(349, abs=1)
    assert rig["explained_left_out"] > 0.999 > 0.99 > rig["explained_as_drawn"]


def test_takes_that_cannot_be_used_are_one_line(cli):
    names, options = written(PLACES[:4]), ["--mics", "mics.csv", "--out", "rig.json"]
    assert_refused(cli("calibrate", *names[:3], *options), "too few", "4 or more")
    assert_refused(cli("calibrate", *names[:1] * 4, *options), "one place")
    sounds = [band_noise(200, 5000, seed, RATE // 2) for seed in (0, 1)]
    soundfile.write("two.wav", heard(PLACES[[0, 7]], sounds), RATE, "FLOAT")
    assert_refused(cli("calibrate", "two.wav", *names, *options), "two.wav", "more than one source")
    soundfile.write("none.wav", RNG.normal(size=(RATE // 2, 16)) / 9, RATE, "FLOAT")
    assert_refused(cli("calibrate", "none.wav", *names, *options), "no source", "none.wav")
    np.savetxt("at.csv", PLACES[4:], delimiter=",")
    assert_refused(cli("calibrate", *names, *options, "--at", "at.csv"), "t0.wav", "--at")
    assert not Path("rig.json").exists()


@pytest.mark.parametrize(
    "text",
    [
        "1+0j\n0+2j\n-1.5 - 0i\n",
        "channel,factor,phase (deg)\n2,2,90\n1,1,0\n3,1.5,180\n",
        "factor;phase (rad)\n1;0\n2;1.5707963\n1.5;3.1415927\n",
        "sensitivity,phase\n1,0\n0.5,-90\n0.66666667,180\n",
        "real,imag\n1,0\n0,2\n-1.5,0\n",
    ],
)
def test_complex_calibration_factors_are_read(text):
    Path("factors.csv").write_text(text)
    np.testing.assert_allclose(read_calibration("factors.csv"), [1, 2j, -1.5], atol=1e-6)


def test_complex_factors_turn_time_signals_too():
    flat, factors = spiral(16), np.exp(gaussian((16,)))
    phasors = pressure([[0.2, 0.1, 1]], [1], flat, 1000) / factors
    signals = (np.exp(2j * np.pi * 1000 * np.arange(RATE) / RATE)[:, None] * phasors).real
    soundfile.write("a.wav", signals, RATE, "FLOAT")
    result = sfd.decompose(sfd.read_recording("a.wav", flat, calibration=factors, frequency=1000))
    assert result.amplitudes == pytest.approx([1], abs=0.01)
