"""Each channel's sensitivity, from a calibrator's recordings."""

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from recordings import RATE, free_field
from support import assert_refused, ball, strict_json, warned

ARRAY = ball(8, 0.5)
PLACE = np.array([[0.1, -0.15, 0.05]])
#: Full scale per Pa.
SENSITIVITIES = 0.05 * 10 ** (np.array([0, 1, -1, 2, -2, 0.5, -0.5, 1.5]) / 20)
SOUND = np.random.default_rng(0).normal(size=(1, RATE))
LEVEL = 20 * np.log10(SOUND.std() / (4 * np.pi * 2e-5))
GIVEN = ["decompose", "take.wav", "--mics=mics.csv"]


def visits(channels, level_db=94.0, hertz=1000.0):
    """(samples, 8) in Pa. All channels hear the calibrator faintly, and a knock as it is seated."""
    rng = np.random.default_rng(1)
    seconds = np.arange(RATE) / RATE
    tone = np.sqrt(2) * 2e-5 * 10 ** (level_db / 20) * np.sin(2 * np.pi * hertz * seconds)
    seated = np.clip(10 * (0.35 - np.abs(seconds - 0.5)), 0.01, 1)
    knock = 3 * np.exp(-np.abs(seconds - 0.1) / 0.005) * rng.normal(size=RATE)
    parts = []
    for channel in channels:
        part = 0.01 * tone[:, None] + 0.001 * rng.normal(size=(RATE, 8))
        part[:, channel] = seated * tone + knock
        parts.append(part)
    return np.vstack(parts)


def write(name, pascals, sensitivities=SENSITIVITIES):
    soundfile.write(name, (pascals * sensitivities).clip(-1, 1), RATE, "PCM_24")


@pytest.fixture(autouse=True)
def take(in_scratch_folder):
    write("take.wav", free_field(PLACE, ARRAY, SOUND)[0])
    np.savetxt("mics.csv", ARRAY, delimiter=",")


def factors_of(**options):
    """Return the measurement, and its factors in dB over the true ones."""
    measurement = sfd.read_recording("take.wav", ARRAY, frequency=500, **options)
    true = sfd.read_recording("take.wav", ARRAY, frequency=500, calibration=1 / SENSITIVITIES)
    rows = measurement.channels - 1
    powers = [(np.abs(each.data) ** 2).sum(axis=(0, 1)) for each in (measurement, true)]
    return measurement, 10 * np.log10(powers[0] / powers[1][rows])


@pytest.mark.parametrize(("level_db", "hertz"), [(94, 1000), (114, 1000), (104, 251.2)])
def test_one_recording_gives_each_channels_sensitivity(level_db, hertz):
    write("cal.wav", visits(range(8), level_db, hertz))
    measurement, errors = factors_of(calibrator="cal.wav", calibrator_level=level_db)
    assert np.abs(errors).max() < 0.05
    assert measurement.calibrated and not measurement.warnings


def test_each_channel_may_have_a_mono_file():
    for channel in range(8):
        write(f"{channel}.wav", visits([channel])[:, channel], SENSITIVITIES[channel])
    assert np.abs(factors_of(calibrator=[f"{n}.wav" for n in range(8)])[1]).max() < 0.05


@pytest.mark.parametrize(
    "words",
    [
        [*GIVEN, "--calibrator", "a.wav", "b.wav"],
        [*GIVEN, "--calibrator", "a.wav", "--calibrator=b.wav"],
        ["decompose", "--mics", "mics.csv", "--calibrator", "a.wav", "b.wav", "take.wav"],
    ],
)
def test_a_known_source_gets_its_level_from_several_files(cli, words):
    write("a.wav", visits(range(5)))
    write("b.wav", visits(range(5, 8)))
    document = strict_json(cli(*words, "--json").out)
    (source,) = document["sources"]
    assert source["level_db"] == pytest.approx(LEVEL, abs=0.2)
    assert document["calibrated"] and not document["warnings"]


def test_a_channel_that_was_missed_or_is_far_off_is_named():
    write("cal.wav", visits([0, 1, 3, 4, 5, 6, 7]) * [1, 1, 1, 1, 0.5, 1, 1, 1])
    measurement, errors = factors_of(calibrator="cal.wav")
    assert warned(measurement, "channel 3:", "never heard")
    assert warned(measurement, "channel 5:", "far from the others")
    assert abs(errors[2]) < 2
    assert not factors_of(calibrator="cal.wav", exclude=[3, 5])[0].warnings


def test_a_recording_that_cannot_calibrate_is_one_line(cli):
    write("noise.wav", np.random.default_rng(0).normal(size=(RATE, 8)))
    write("few.wav", visits(range(4))[:, :4], SENSITIVITIES[:4])
    write("loud.wav", visits(range(8), 120))
    soundfile.write("flat.wav", visits(range(8)).clip(-1, 1), RATE, "FLOAT")
    for each in ([], ["--each"]):
        assert_refused(cli(*GIVEN, *each, "--calibrator=noise.wav"), "noise.wav", "no calibrator's")
    assert_refused(cli(*GIVEN, "--calibrator=few.wav"), "has 4 channels", "the take has 8")
    assert_refused(cli(*GIVEN, "--calibrator=loud.wav"), "clipped", "less gain")
    assert_refused(cli(*GIVEN, "--calibrator=flat.wav"), "clipped")
    assert_refused(cli(*GIVEN, "--calibrator=absent.wav"), "absent.wav")
    assert_refused(cli(*GIVEN, "--calibrator=few.wav", "--sensitivity=1"), "exclude each other")
    assert_refused(cli(*GIVEN, "--calibrator=few.wav", "--calibrator-level=1"), "94 or 114")
    assert_refused(cli(*GIVEN, "--calibrator-level=114"), "--calibrator")
