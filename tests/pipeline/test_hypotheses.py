"""With no options: what is tried, and what a source must earn its place against."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

import sfd_keras as sfd
from recordings import BOARD, CUBE, RATE, RING, at, babble, free_field, hiss, in_room
from support import (
    SPHERE,
    assert_refused,
    ball,
    gaussian,
    miss,
    noisy,
    noted,
    pressure,
    ring,
    warned,
)

LINE = np.outer(np.arange(4) - 1.5, [0.04, 0, 0])
SECONDS = np.arange(3 * RATE)[:, None] / RATE


def found(signals, microphones, rate=RATE, band=None, **options):
    return sfd.decompose(
        sfd.Measurement.from_signals(signals, microphones, rate, band=band), **options
    )


def fan(samples=3 * RATE):
    return sosfilt(
        butter(1, 800, fs=RATE, output="sos"), np.random.default_rng(5).normal(size=samples)
    )


@pytest.fixture(scope="module")
def talker():
    return in_room(at([200]), RING, babble(1, 3))[0]


def test_a_good_recording_from_a_small_board_gets_no_warning(talker):
    result = found(hiss(talker), RING)
    assert not result.warnings
    assert noted(result, "range", "undetermined")


def test_a_source_outside_an_open_sphere_is_found_there():
    result = sfd.decompose(noisy(pressure([[-4, 0, 0.3]], [1]), 30), SPHERE, 500)
    assert miss(result.positions, [[-4, 0, 0.3]]) < 0.1
    assert noted(result, "around the array", "microphones left out")


def test_a_stated_region_is_obeyed():
    result = sfd.decompose(
        noisy(pressure([[-4, 0, 0.3]], [1]), 30), SPHERE, 500, 1, sfd.Ball((0, 0, 0), 0.8)
    )
    assert np.linalg.norm(result.positions) < 0.81
    assert result.warnings[0].startswith("poor fit")


def test_a_rigid_sphere_is_recognised_and_keeps_its_shadow_side():
    microphones = ball(19, 0.049)
    result = found(
        hiss(free_field(at([70]), microphones, babble(1), sfd.RigidSphere())[0]), microphones
    )
    assert (result.propagation.name, len(result.channels), result.warnings) == (
        "rigid-sphere",
        19,
        [],
    )
    assert result.azimuth_deg == pytest.approx([70], abs=1)


@pytest.mark.parametrize(
    ("scale", "speed"), [(40, 1480), (0.2, 343)], ids=["under water", "ultrasound"]
)
def test_the_same_scene_at_another_scale_gives_the_same_directions(scale, speed):
    signals = hiss(in_room(at([40, 170]), CUBE, babble(2, 3)).sum(0))
    result = found(signals, scale * CUBE, RATE * speed / 343 / scale, speed_of_sound=speed)
    assert np.sort(result.azimuth_deg) == pytest.approx([40, 170], abs=3)


def test_a_sparse_array_goes_by_arrival_times():
    rng, place = np.random.default_rng(0), np.array([[20.0, 35, 30]])
    recorders = rng.uniform(-20, 20, (7, 3)) * [1, 1, 0.05]
    call = np.zeros(2 * RATE)
    call[4000:8000] = np.sin(2 * np.pi * np.cumsum(np.linspace(4000, 6500, 4000)) / RATE)
    surveyed = recorders + 0.05 * rng.normal(size=recorders.shape)
    result = found(hiss(free_field(place, recorders, [call])[0], 10), surveyed)
    assert noted(result, "GCC-PHAT")
    assert (np.abs(result.positions - place) < np.minimum(3 * result.position_std, 8)).all()


@pytest.mark.parametrize("band", [None, (500, 2000)])
def test_a_band_only_narrows_the_band(talker, band):
    result = found(hiss(talker), RING, band=band)
    assert (result.method, result.region) == ("broadband", found(hiss(talker), RING).region)
    assert result.azimuth_deg == pytest.approx([200], abs=3)


@pytest.mark.parametrize("microphones", [ring(4, 0.032), RING], ids=["four", "six"])
@pytest.mark.parametrize("louder_db", [0, 6, 10])
def test_a_talker_and_a_fan_are_both_found(microphones, louder_db):
    noise = fan() / fan().std() * 10 ** (louder_db / 20)
    result = found(
        hiss(in_room(at([200, 60]), microphones, [babble(1, 3)[0], noise]).sum(0), 25), microphones
    )
    assert np.sort(result.azimuth_deg) == pytest.approx([60, 200], abs=8)


def test_a_talker_is_found_under_a_fan_whose_floor_is_too_short_to_show_it():
    noise = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=3 * RATE))
    emitted = [babble(1, 3)[0], 2 * noise / noise.std()]
    result = found(hiss(in_room(at([200, 60]), CUBE, emitted, t60=0.7).sum(0)), CUBE)
    assert np.sort(result.azimuth_deg) == pytest.approx([60, 200], abs=8)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x + 0.5 * x.std() * np.random.default_rng(1).normal(size=SECONDS.shape),
        lambda x: x + 6 * x.std() * np.exp(-SECONDS / 0.5),
        lambda x: x * (SECONDS % 0.25 > 0.01),
        lambda x: x + x.std() * np.sign(np.sin(200 * np.pi * SECONDS)) * (SECONDS % 0.5 < 0.15),
    ],
    ids=["hiss", "offset", "zeros", "buzz"],
)
def test_a_common_signal_is_named_and_is_no_source(talker, spoil):
    result = found(spoil(hiss(talker, 25)), RING)
    assert result.azimuth_deg == pytest.approx([200], abs=3)
    assert warned(result, "common to all channels")


def test_a_real_talker_overhead_is_found():
    places = np.vstack([[0, 0, 1.3], at([200])])
    result = found(hiss(in_room(places, RING, babble(2, 3)).sum(0)), RING)
    assert len(result.positions) == 2
    assert result.elevation_deg.max() > 85
    assert len(result.warnings) == 1
    assert warned(result, "on the array's axis", "ceiling")


@pytest.mark.parametrize("gap", [0.15, 0.3, 0.5])
def test_a_near_walls_reflection_is_no_source_of_its_own(gap):
    place = at([50])
    image = place * [1, -1, 1] - [0, 2 * gap, 0]
    signals = in_room(np.vstack([place, image]), RING, babble(1, 3)[[0, 0]] * [[1], [0.95]]).sum(0)
    result = found(hiss(signals), RING)
    assert result.reflection_of in ([None], [None, 1])
    assert result.azimuth_deg[0] == pytest.approx(50, abs=4)


@pytest.mark.parametrize("angle", [10, 60, 170])
def test_a_lines_interval_holds_at_its_ends(angle):
    result = found(hiss(in_room(at([angle], elevation=0), LINE, babble(1, 3))[0]), LINE)
    assert abs(result.azimuth_deg[0] - angle) < 1.96 * result.direction_std_deg[0, 0] < 35


def test_a_weak_channel_is_named_and_leaves_the_level(talker):
    signals = hiss(talker, 30)
    result = found(signals * [1, 1, 10 ** (-25 / 20), 1, 1, 1], RING)
    assert warned(result, "channel 3", "weaker")
    assert result.levels_db == pytest.approx(found(signals, RING).levels_db, abs=1)


def test_a_quiet_talker_has_their_own_level_and_times():
    emitted = babble(2, 6) * [[1], [0.25]]
    emitted[0, 3 * RATE :] = emitted[1, : 7 * RATE // 2] = 0
    result = found(hiss(in_room(at([30, 170]), RING, emitted).sum(0), 35), RING)
    assert np.diff(result.levels_db) == pytest.approx(
        20 * np.log10(emitted[1].std() / emitted[0].std()), abs=2.5
    )
    assert result.activity_s[0].max() < 3.3 < result.activity_s[1].min()


def test_a_named_background_leaves_the_channel_check_on():
    observed = noisy(pressure(), 30) * np.where(np.arange(64) == 20, -1, 1)
    assert warned(
        sfd.decompose(observed, SPHERE, 500, background="diffuse"), "channel 21", "polarity"
    )


def test_a_fit_that_explains_little_says_so_first():
    observed = np.where(np.arange(64) == 3, 0, gaussian((64,)))
    assert sfd.decompose(observed, SPHERE, 500, 1).warnings[0].startswith("poor fit")


def test_broadband_shows_powers_and_no_phase():
    emitted = babble(1)
    result = found(hiss(free_field(at([40], 0.6), CUBE, emitted)[0], 40), CUBE)
    field = result.field([[0, 0, 0]])
    assert np.isrealobj(field) and np.isrealobj(result.amplitudes)
    assert field[0] == pytest.approx(np.sqrt(2) * emitted.std() / (4 * np.pi * 0.6), rel=0.1)


def test_notes_speak_only_of_the_method_that_ran(cli):
    np.savez("a.npz", signals=hiss(free_field(at([40]), BOARD, babble(1))[0]), mics=BOARD, fs=RATE)
    assert "broadband" not in cli("decompose", "a.npz", "--method", "gridless").out
    with pytest.raises(sfd.InputError, match="broadband"):
        sfd.decompose(pressure(), SPHERE, 500, method="broadbnad")


def test_a_clean_tone_counts_on_four_microphones():
    tone = free_field(at([56], 20), BOARD, [np.sin(2 * np.pi * 1050 * SECONDS[:, 0])])[0]
    gains = 10 ** (np.array([0.3, -0.4, 0.1, 0.5]) / 20)
    assert found(hiss(tone * gains, 25), BOARD).azimuth_deg == pytest.approx([56], abs=2)


def test_a_region_inside_a_solid_sphere_is_refused():
    with pytest.raises(sfd.InputError, match="--region"):
        sfd.decompose(pressure(), SPHERE, 500, 1, [(-0.2, 0.2)] * 3, propagation=sfd.RigidSphere())


def test_a_vague_direction_gets_a_warning():
    microphones = ring(8, 0.02)
    data = noisy(pressure([[2, 0, 0]], [1], microphones=microphones, hertz=200), 10)
    assert warned(sfd.decompose(data, microphones, 200, 1), "direction of source 1", "poorly")


def test_a_named_sphere_is_simulated_as_one_and_is_not_trained_for(cli):
    assert cli("simulate", "a.wav", "--mics", "em32", "--freq", 3000, "--sources", 1).code == 0
    result = sfd.decompose(sfd.read_recording("a.wav", "em32"))
    assert result.explained == pytest.approx(1 / 1.01, abs=1e-3)  # all but the noise, 20 dB down
    assert_refused(cli("train", "--mics", "em32"), "rigid sphere", "free field")
