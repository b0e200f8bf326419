"""Sources that are no monopoles. The truth is always made of monopoles, by the closed form."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread
from scipy.special import spherical_jn, spherical_yn

import sfd_keras as sfd
from recordings import RATE, at, babble, band_noise, free_field, hiss
from sfd_keras.acoustics import multipoles
from sfd_keras.acoustics.harmonics import degrees_of
from sfd_keras.acoustics.propagation import DEFAULT, PROPAGATIONS
from sfd_keras.solvers import directivity
from support import (
    AMPLITUDES,
    BALL,
    PLACES,
    SPHERE,
    assert_refused,
    ball,
    gaussian,
    green,
    miss,
    noisy,
    noted,
    pressure,
    ring,
    spiral,
    strict_json,
    warned,
)

K, IMPEDANCE = 2 * np.pi * 500 / 343, 1.206 * 343
CENTRE, FAR = np.array([0.2, -0.1, 0.15]), ball(200, 3.0)
PAIR = np.array([[0.005, 0, 0], [-0.005, 0, 0]])
#: Each source's monopoles and their amplitudes.
SOURCES = {
    "dipole": (CENTRE + PAIR, np.array([10, -10])),
    "cardioid": (CENTRE + PAIR, 10 * np.array([1, -np.exp(-0.01j * K)])),
    "cabinet": (CENTRE + ball(12, 0.08), gaussian((12,), 3)),
}


def sdr(field, true):
    return 20 * np.log10(np.linalg.norm(true) / np.linalg.norm(field - true))


def power_db(places, amplitudes):
    mutual = np.sinc(K * np.linalg.norm(places[:, None] - places, axis=2) / np.pi)
    return 10 * np.log10(
        (amplitudes.conj() @ mutual @ amplitudes).real / (8 * np.pi * IMPEDANCE) / 1e-12
    )


def test_the_waves_are_spherical_hankel_functions_times_harmonics():
    rays, k, n = SPHERE - CENTRE, np.array([1.0, K, 120]), degrees_of(3)[:, None]
    x = k[:, None, None] * np.linalg.norm(rays, axis=1)
    hankel = spherical_jn(n, x) - 1j * spherical_yn(n, x)
    expected = (
        k[:, None, None] / (4 * np.pi) * 1j ** -(n + 1.0) * hankel * multipoles.n3d(rays, 3).T
    )
    waves = multipoles.waves(DEFAULT, CENTRE[None], SPHERE, k, 3)[:, 0]
    assert (
        np.linalg.norm(waves - expected, axis=2) < 2e-3 * np.linalg.norm(expected, axis=2)
    ).all()


@pytest.mark.parametrize("name", [name for name, each in PROPAGATIONS.items() if each.is_smooth])
def test_the_waves_jacobian_is_their_finite_difference(name):
    site = sfd.decompose(pressure(), SPHERE, 500, region=BALL, propagation=PROPAGATIONS[name])._site
    where = SPHERE, np.array([K]), 2
    _, slopes = multipoles.waves_and_jacobian(site.propagation, CENTRE[None], *where)
    ahead, behind = (
        multipoles.waves(site.propagation, CENTRE + d * np.eye(3), *where) for d in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(slopes[0, 0], (ahead - behind)[0].swapaxes(0, 1) / 2e-4, atol=1e-3)


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize("count", [None, 1])
def test_a_directional_source_is_one_with_its_field_and_power(name, count):
    result = sfd.decompose(
        noisy(pressure(*SOURCES[name]), 30), SPHERE, 500, count, method="gridless"
    )
    assert result.order.tolist() in ([[2], [3]] if name == "cabinet" else [[1]])
    assert miss(result.positions, [CENTRE]) < (0.08 if name == "cabinet" else 0.005)
    assert (len(result.channels), result.warnings) == (64, [])
    assert sdr(result.field(FAR), pressure(*SOURCES[name], FAR)) > 30
    assert result.sound_power_db == pytest.approx([power_db(*SOURCES[name])], abs=0.2)


def test_the_level_is_the_mean_over_the_microphones_directions():
    rays = 100 * (SPHERE - CENTRE) / np.linalg.norm(SPHERE - CENTRE, axis=1, keepdims=True)
    squared = np.mean(np.abs(100 * pressure(*SOURCES["cardioid"], CENTRE + rays)) ** 2)
    result = sfd.decompose(noisy(pressure(*SOURCES["cardioid"]), 40), SPHERE, 500)
    assert result.levels_db == pytest.approx([10 * np.log10(squared / 2 / 4e-10)], abs=0.1)


def test_a_directional_sources_error_bars_hold():
    clean = pressure(*SOURCES["cardioid"])
    batch = sfd.decompose(
        noisy(np.tile(clean, (30, 1)), 25), SPHERE, 500, 1, BALL, method="gridless", directivity=1
    )
    assert (batch.order == 1).all()
    assert 0.7 < np.sqrt(np.mean(((batch.positions - CENTRE) / batch.position_std) ** 2)) < 1.3
    assert sdr(batch.field(FAR)[7], pressure(*SOURCES["cardioid"], FAR)) > 25


@pytest.mark.parametrize("gap", [0.2, 0.3])
def test_two_monopoles_that_can_be_told_apart_stay_two(gap):
    places = CENTRE + np.array([[0, 0, 0], [0, gap, 0]])
    result = sfd.decompose(noisy(pressure(places, [1, -0.8j]), 30), SPHERE, 500)
    assert result.order.tolist() == [0, 0]
    assert miss(result.positions, places) < 0.01


def test_monopoles_keep_the_answer_that_they_have_without_directivity():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        observed = noisy(pressure(BALL.sample(rng, (2,)), AMPLITUDES), 20, seed)
        free, plain = (sfd.decompose(observed, SPHERE, 500, directivity=d) for d in ("auto", 0))
        np.testing.assert_array_equal(free.positions, plain.positions)


def test_a_wall_mirrors_the_pattern():
    places, amplitudes = SOURCES["cardioid"][0][:, ::-1], SOURCES["cardioid"][1]
    images = places * [1, 1, -1] - [0, 0, 2.4]
    both = np.vstack([places, images]), np.tile(amplitudes, 2)
    result = sfd.decompose(noisy(pressure(*both), 30), SPHERE, 500, propagation=sfd.Walls("z=-1.2"))
    above = FAR[FAR[:, 2] > -1]
    assert result.order.tolist() == [1]
    assert sdr(result.field(above), pressure(*both, above)) > 30


def test_a_faulty_channel_is_still_found_beside_a_directional_source():
    observed = noisy(pressure(*SOURCES["cardioid"]), 30)
    loudest = np.abs(observed).argmax()
    observed[loudest] *= -1
    result = sfd.decompose(observed, SPHERE, 500)
    assert warned(result, f"left out channel {loudest + 1}:", "polarity")
    assert result.order.tolist() == [1]


def loudspeaker(microphones, sound):
    """A cardioid towards +x, whose rear is 17 dB down: (samples, M)."""
    late = np.fft.irfft(
        np.fft.rfft(sound)
        * np.exp(-2j * np.pi * np.fft.rfftfreq(len(sound), 1 / RATE) * 0.0265 / 343)
    )
    return free_field(CENTRE + 2 * PAIR, microphones, [sound, -late]).sum(0)


@pytest.mark.parametrize("kind", ["noise", "responses"])
def test_a_loudspeakers_rear_is_rendered_as_quiet_as_it_is(kind):
    microphones, listeners = ball(48, 1.0), CENTRE + 400 * PAIR
    sound = band_noise(200, 1500, 0, RATE)
    if kind == "responses":
        sound = np.pad(np.hanning(9), (60, 2000 - 69))
    recording = sfd.Measurement.from_signals(
        hiss(loudspeaker(microphones, sound), 50), microphones, RATE
    )
    result = sfd.render(recording, "at.wav", at=listeners, reverberation=False)
    assert (result.order.tolist(), result.reflection_of) == ([1], [None])
    ratios = soundfile.read("at.wav")[0].std(axis=0) / loudspeaker(listeners, sound).std(axis=0)
    assert 20 * np.log10(ratios) == pytest.approx([0, 0], abs=1.5)


def test_the_intensity_of_a_monopole_is_the_closed_form():
    result = sfd.decompose(pressure([CENTRE], [2.0]), SPHERE, 500, 1, method="gridless")
    rays = FAR - CENTRE
    size = (
        (2 / (4 * np.pi)) ** 2 / (2 * IMPEDANCE) / np.linalg.norm(rays, axis=1, keepdims=True) ** 3
    )
    np.testing.assert_allclose(result.intensity(FAR), size * rays, rtol=1e-3, atol=1e-10)
    assert result.sound_power_db == pytest.approx(
        [power_db(CENTRE[None], np.array([2.0]))], abs=0.01
    )


def test_the_intensity_through_a_sphere_is_the_sound_power():
    talk = hiss(free_field([CENTRE], ball(24, 0.7), babble(1))[0], 40)
    for result in (
        sfd.decompose(noisy(pressure(*SOURCES["cabinet"]), 40), SPHERE, 500),
        sfd.decompose(sfd.Measurement.from_signals(talk, ball(24, 0.7), RATE)),
    ):
        watts = np.vecdot(result.intensity(FAR), FAR / 3).mean() * 4 * np.pi * 9
        assert [10 * np.log10(watts / 1e-12)] == pytest.approx(result.sound_power_db, abs=0.05)


def test_the_power_is_unknown_where_the_array_sees_one_side(cli):
    flat, place = spiral(56, 0.5), np.array([0.1, 0, 0.8])
    observed = noisy(pressure(place + PAIR, [10, -10], flat, 2000), 30)
    np.savez("a.npz", pressure=observed, microphones=flat, frequency=2000)
    (source,) = strict_json(cli("decompose", "a.npz", "--json", "--plot", "a.png").out)["sources"]
    assert (source["order"], source["sound_power_db"]) == (1, None)
    assert source["position_m"] == pytest.approx(place, abs=0.03)
    assert "unknown" in cli("decompose", "a.npz").out
    assert imread("a.png").std() > 0.05
    assert_refused(cli("decompose", "a.npz", "--directivity", 3), "cannot determine", "order 3")


@pytest.mark.parametrize("order", [4, -1, "most"])
def test_an_order_that_there_is_not_is_refused(order):
    with pytest.raises(sfd.InputError, match="directivity"):
        sfd.decompose(pressure(), SPHERE, 500, directivity=order)


def test_a_small_array_cannot_determine_an_order():
    microphones = ring(8, 0.05)
    with pytest.raises(sfd.InputError, match="cannot determine"):
        sfd.decompose(pressure(at([40]), [1], microphones, 2000), microphones, 2000, directivity=1)


def test_the_whole_field_fades_to_the_sources_own():
    room = np.exp(1j * K * SPHERE @ ball(100, 1).T) @ gaussian((100,))
    observed = pressure() + 0.3 * room * np.abs(pressure()).mean() / np.abs(room).mean()
    result = sfd.decompose(observed, SPHERE, 500, background="diffuse")
    assert sdr(result.field(FAR, reverberation=True), result.field(FAR)) > 60


@pytest.mark.parametrize("snr", [45, 60])
def test_a_better_speed_of_sound_is_named(snr):
    result = sfd.decompose(noisy(pressure(speed=349), snr), SPHERE, 500)
    (warning,) = [each for each in result.warnings if "--speed-of-sound" in each]
    assert float(warning.split()[5]) == pytest.approx(349, abs=1.5)
    assert result.order.tolist() == [0, 0]
    assert miss(result.positions, PLACES) < 0.03


def test_the_quick_look_at_the_residual_hides_no_faint_pattern(monkeypatch):
    # The dipole goes from far under the noise to well above it.
    monopole = pressure(CENTRE[None], np.ones(1))
    dipole = pressure(*SOURCES["dipole"])
    scenes = [noisy(monopole + share * dipole, 25) for share in np.geomspace(0.005, 0.5, 25)]

    def orders():
        return [sfd.decompose(each, SPHERE, 500, sources=1).order[0] for each in scenes]

    quickly = orders()
    monkeypatch.setattr(directivity, "_residual_shows_a_pattern", lambda *_: True)
    assert quickly == orders()
    assert (quickly[0], quickly[-1]) == (0, 1)


def test_cardioid_capsules_are_known_by_their_levels():
    capsules = 0.0243 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    place = at([235], elevation=-20)
    gains = (1 + capsules @ place[0] / np.linalg.norm(capsules[0]) / 1.5) / 2
    signals = hiss(free_field(place, capsules, babble(1))[0] * gains, 40)
    result = sfd.decompose(sfd.Measurement.from_signals(signals, capsules, RATE))
    assert (result.propagation.name, result.warnings) == ("cardioids", [])
    assert noted(result, "cardioids")
    assert [*result.azimuth_deg, *result.elevation_deg] == pytest.approx([235, -20], abs=2)


def test_a_simulated_directional_scene_comes_back(cli):
    truth = sfd.simulate("a.npz", sources=2, directivity=1, snr=40, seed=2)["sources"]
    cli("decompose", "a.npz", "--out", "a.json", "--plot", "a.html")
    found = strict_json(Path("a.json").read_text())["sources"]
    assert any(each["order"] for each in truth)
    for ours, true in zip(found, truth, strict=True):
        assert ours["order"] == true["order"]
        assert ours["position_m"] == pytest.approx(true["position_m"], abs=0.005)
        assert ours["level_db"] == pytest.approx(true["level_db"], abs=0.1)
    assert_refused(cli("simulate", "b.npz", "--directivity", 1, "--t60", 0.4), "--directivity")


def test_a_study_takes_mismatch_and_directivity():
    def row(**options):
        return sfd.evaluate(sources=1, snr=40, methods=["gridless"], scenes=6, **options)[0]

    ideal, directional = row(), row(directivity=1)
    assert (ideal["count_right"], directional["count_right"]) == (1, 1)
    assert directional["rmse_m"] < 0.003
    for option in ({"gain_error": 1}, {"phase_error": 5}, {"position_error": 0.01}):
        assert row(**option)["sdr_db"] < ideal["sdr_db"] - 5


def test_a_study_of_a_flat_array_gives_angles_and_ranges(cli):
    np.save("flat.npy", spiral(24))
    options = ["--mics", "flat.npy", "--freq", 2000, "--method", "gridless", "--sources", 1]
    options += ["--scenes", 10, "--snr", 20, "--region", "-1:1,-1:1,1:3"]
    (row,) = strict_json(cli("evaluate", *options, "--json").out)["rows"]
    assert np.radians(row["angle_error_deg"]) * 2 < 0.3 * row["range_error_m"]
    assert row["range_error_m"] == pytest.approx(row["rmse_m"], rel=0.1)
    assert "in angle (°)" in cli("evaluate", *options).out


def test_an_ear_is_one_source_that_predicts_points_left_out(data):
    signals, rate = soundfile.read(data / "ear/left.wav")
    points = sfd.read_recording(data / "ear/left.wav", data / "ear/mics.csv").microphones
    used, held = np.arange(64) % 4 > 0, np.arange(64) % 4 == 0
    for hertz in (1500, 2000):
        observed = np.exp(-2j * np.pi * hertz / rate * np.arange(len(signals))) @ signals
        result = sfd.decompose(observed[used], points[used], hertz)
        monopole = sfd.decompose(observed[used], points[used], hertz, 1, directivity=0)
        about_origin = green([[0, 0, 0]], points, hertz).T * multipoles.n3d(points, result.order[0])
        weights = np.linalg.lstsq(about_origin[used], observed[used])[0]
        rivals = monopole.field(points[held]), about_origin[held] @ weights
        assert len(result.positions) == 1
        assert sdr(result.field(points[held]), observed[held]) > max(
            sdr(r, observed[held]) for r in rivals
        )


def test_the_search_ends_when_a_count_leaves_no_channel_to_spare():
    microphones = SPHERE[::5]
    observed = noisy(gaussian((13,)), 20)
    assert len(sfd.decompose(observed, microphones, 500, 4, BALL, method="gridless").positions) == 4
