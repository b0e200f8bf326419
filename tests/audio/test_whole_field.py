"""Impulse responses, the whole field, and Ambisonics in and out."""

import numpy as np
import pytest
import soundfile
from scipy.io import loadmat, savemat
from scipy.special import sph_harm_y

import sfd_keras as sfd
from benchmarks import fields
from recordings import RATE, at, babble, free_field, hiss, in_room
from support import (
    SPHERE,
    assert_refused,
    ball,
    gaussian,
    miss,
    noisy,
    pressure,
    strict_json,
)

LINE = np.outer(np.arange(56) * 0.03 - 0.8, [1, 0, 0])
PULSE = (
    np.sinc(0.45 * (np.arange(2400) - 40))
    * (np.abs(np.arange(2400) - 40) < 30)
    * np.hanning(81)[np.minimum(np.arange(2400), 80)]
)


def sdr(estimate, true):
    return 10 * np.log10(np.sum(np.abs(true) ** 2) / np.sum(np.abs(estimate - true) ** 2))


def harmonics(ray, order):
    """SN3D in ACN order, from SciPy's complex harmonics."""
    polar, azimuth = np.arccos(ray[2] / np.linalg.norm(ray)), np.arctan2(ray[1], ray[0])
    return np.array(
        [
            np.sqrt(4 * np.pi * (2 - (m == 0)) / (2 * n + 1))
            * (-1) ** m
            * (np.imag if m < 0 else np.real)(sph_harm_y(n, abs(m), polar, azimuth))
            for n in range(order + 1)
            for m in range(-n, n + 1)
        ]
    )


def test_the_direct_sound_and_the_first_reflections_are_listed():
    place, microphones = at([40], 1.2), ball(16, 0.08)
    result = sfd.decompose(
        sfd.Measurement.from_signals(
            hiss(in_room(place, microphones, [PULSE])[0], 50), microphones, RATE
        )
    )
    assert result.reflection_of[0] is None and set(result.reflection_of[1:]) == {1}
    assert result.azimuth_deg[0] == pytest.approx(40, abs=1)
    floor = place[0] * [1, 1, -1] - [0, 0, 2.4]
    own = np.abs(
        result.elevation_deg - np.degrees(np.arcsin(floor[2] / np.linalg.norm(floor)))
    ).argmin()
    assert result.azimuth_deg[own] == pytest.approx(40, abs=3)
    assert 343 * (result.delay_s[own] - result.delay_s[0]) == pytest.approx(
        np.linalg.norm(floor) - 1.2, abs=0.03
    )


def test_a_miro_struct_brings_its_sphere_and_speed_of_sound(cli):
    microphones = ball(50, 0.0875)
    responses = free_field(
        at([45, 345], 2.5, 0), microphones, [PULSE, PULSE], sfd.RigidSphere()
    ).sum(0)
    angles = {
        "azimuth": np.arctan2(*microphones.T[1::-1]),
        "elevation": np.arccos(microphones[:, 2] / 0.0875),
    }
    fields = {
        "irChOne": hiss(responses, 50),
        "fs": RATE,
        "radius": 0.0875,
        "scatterer": 1,
        "avgAirTemp": 19.6,
    }
    savemat("a.mat", {"take": {**fields, **angles}})
    found = strict_json(cli("decompose", "a.mat", "--json").out)
    assert (found["propagation"], round(found["speed_of_sound_m_s"])) == ("rigid-sphere", 343)
    assert sorted(each["azimuth_deg"] for each in found["sources"]) == pytest.approx(
        [45, 345], abs=1
    )
    assert found["held_out_db"] > 20
    assert_refused(cli("render", "a.mat", "a.wav", "--at=0,0,0.01"), "inside the rigid sphere")


def test_a_rigid_sphere_in_a_room_is_not_taken_for_cardioids():
    # In this room the two bodies win the same votes, to within 2 %.
    *_, (_, responses, points, is_microphone, rate) = fields.simulated(seed=1)
    recording = sfd.Measurement.from_signals(
        responses[:, is_microphone], points[is_microphone], rate
    )
    result = sfd.decompose(recording)
    assert (result.propagation.name, result.warnings) == ("rigid-sphere", [])
    assert result.explained > 0.99


def test_responses_between_the_microphones_beat_their_neighbours_mean(cli):
    true = in_room(at([100], 1.3), LINE, [PULSE])[0]
    soundfile.write("a.wav", hiss(true[:, ::5], 50), RATE, "FLOAT")
    np.savetxt("mics.csv", LINE[::5], delimiter=",")
    np.savetxt("points.csv", LINE[12:45:5], delimiter=",", header="x,y,z", comments="")
    done = cli("render", "a.wav", "b.wav", "--mics=mics.csv", "--at=points.csv")
    assert "held-out SDR" in done.out
    between = sdr(soundfile.read("b.wav")[0], true[:, 12:45:5])
    assert between > sdr((true[:, 10:41:5] + true[:, 15:46:5]) / 2, true[:, 12:45:5]) + 3
    assert (
        "far from all microphones"
        in cli("render", "a.wav", "c.wav", "--mics=mics.csv", "--at=0,-1,1").out
    )
    assert_refused(
        cli("render", "a.wav", "mics.csv", "--mics=mics.csv", "--at=0,0,1", "--force"), ".wav"
    )
    assert_refused(
        cli("render", "a.wav", "d.wav", "--mics=mics.csv", "--at=0,0,1", "--ambisonics=8"), "0 to 7"
    )
    np.savetxt("points.csv", np.ones((1025, 3)), delimiter=",")
    assert_refused(cli("render", "a.wav", "d.wav", "--mics=mics.csv", "--at=points.csv"), "1,024")


def test_a_recordings_whole_field_has_its_reverberation():
    microphones = np.vstack([[0.01, 0.02, 0], ball(14, 0.06)])
    true = in_room(at([40], 2), microphones, babble(1))[0]
    recording = sfd.Measurement.from_signals(hiss(true[:, 1:], 40), microphones[1:], RATE)
    sfd.render(recording, "dry.wav", at=microphones[0])
    result = sfd.render(recording, "whole.wav", at=microphones[0], reverberation=True)
    dry, whole = (sdr(soundfile.read(name)[0], true[:, 0]) for name in ("dry.wav", "whole.wav"))
    assert whole > max(dry + 5, result.held_out_db - 3)


def test_held_out_db_is_lazy_and_tells_the_true_score():
    result = sfd.decompose(noisy(pressure(), 20), SPHERE, 500)
    assert "held_out_db" not in vars(result)
    assert result.held_out_db == pytest.approx(20, abs=2)
    assert sfd.decompose(
        noisy(np.tile(pressure(), (3, 1)), 20), SPHERE, 500, 2
    ).held_out_db.shape == (3,)


def test_a_plates_near_field_is_no_worse_than_a_gaussian_kernel():
    rng = np.random.default_rng(0)
    plate = np.array(
        [[x, y, -0.03] for x in np.linspace(-0.25, 0.25, 26) for y in np.linspace(-0.25, 0.25, 26)]
    )
    velocity = np.sin(25 * plate[:, 0]) * np.cos(19 * plate[:, 1])
    microphones, points = (rng.uniform(-0.25, 0.25, (count, 3)) * [1, 1, 0] for count in (64, 200))
    observed, true = (
        noisy(pressure(plate, velocity, microphones, 300), 30),
        pressure(plate, velocity, points, 300),
    )

    def kernel(first, width):
        return np.exp(-0.5 * (np.linalg.norm(first[:, None] - microphones, axis=2) / width) ** 2)

    best = max(
        sdr(
            kernel(points, w)
            @ np.linalg.solve(kernel(microphones, w) + 0.003 * np.eye(64), observed),
            true,
        )
        for w in (0.04, 0.06, 0.09)
    )
    assert (
        sdr(sfd.decompose(observed, microphones, 300).field(points, reverberation=True), true)
        > best - 1.5
    )


@pytest.mark.parametrize("facing", [0, 90])
def test_a_point_sources_ambisonic_gains_are_the_closed_forms(facing):
    microphones, place, point = ball(24, 1.0), np.array([0.3, -0.2, 0.4]), np.array([-0.1, 0.1, 0])
    recording = sfd.Measurement.from_signals(
        hiss(free_field([place], microphones, babble(1, 1))[0], 40), microphones, RATE
    )
    sfd.render(recording, "a.wav", at=point, ambisonics=3, facing=facing)
    channels, (x, y, z) = soundfile.read("a.wav")[0], place - point
    gains = channels[:, 0] @ channels / (channels[:, 0] @ channels[:, 0])
    assert gains == pytest.approx(
        harmonics(np.array([y, -x, z] if facing else [x, y, z]), 3), abs=0.02
    )


@pytest.mark.parametrize(
    ("name", "order"), [("ambix", 1), ("ambix", 3), ("ambix-n3d", 2), ("fuma", 1)]
)
def test_b_format_is_decomposed_tracked_and_separated(cli, name, order):
    voices, gains = (
        babble(2) / 20,
        np.array([harmonics(ray, order) for ray in at([70, 230], elevation=-20)]),
    )
    if name == "ambix-n3d":
        gains *= np.sqrt(2 * np.floor(np.sqrt(np.arange(gains.shape[1]))) + 1)
    if name == "fuma":
        gains = gains[:, [0, 3, 1, 2]] * [0.5**0.5, 1, 1, 1]
    soundfile.write("a.wav", hiss(voices.T @ gains, 30), RATE, "FLOAT")
    result = sfd.separate("a.wav", "out", name)
    assert np.sort(result.azimuth_deg) == pytest.approx([70, 230], abs=2)
    assert (result.elevation_deg, result.warnings) == (pytest.approx([-20, -20], abs=2), [])
    assert max(sdr(soundfile.read("out/source1.wav")[0], voice) for voice in voices) > 10
    assert sorted(
        np.median(each.azimuth_deg) for each in sfd.track("a.wav", name).tracks
    ) == pytest.approx([70, 230], abs=3)
    assert (
        cli(
            "render",
            "a.wav",
            "b.wav",
            "--mics",
            name,
            "--at=0,0,0",
            "--ambisonics=1",
            "--reverberation",
        ).code
        == 0
    )
    first = np.array([harmonics(ray, 1) for ray in at([70, 230], elevation=-20)])
    assert sdr(soundfile.read("b.wav")[0], voices.T @ first) > 15


def test_a_channel_count_that_is_no_order_is_refused(cli):
    soundfile.write("a.wav", gaussian((RATE, 6)).real / 9, RATE)
    assert_refused(cli("decompose", "a.wav", "--mics=ambix"), "6 channels", "no Ambisonic order")


def test_the_measured_line_from_every_fifth_microphone(data):
    true = loadmat(data / "responses/BalderRIR.mat", simplify_cells=True)["out"]["image"]
    line, others = np.outer(np.arange(100) * 0.03, [1, 0, 0]), [n for n in range(96) if n % 5]
    result = sfd.render(
        sfd.Measurement.from_signals(true[:, ::5], line[::5], 11250), "a.wav", at=line[others]
    )
    assert miss(result.positions[:1], [[-0.57, 1.49, 0]]) < 0.1
    ours, true = (
        np.fft.rfft(each, axis=0) for each in (soundfile.read("a.wav")[0], true[:, others])
    )
    bands = np.digitize(np.fft.rfftfreq(3623, 1 / 11250), [1000, 2000, 4000])
    assert all(
        sdr(ours[bands == n], true[bands == n]) > least for n, least in enumerate([20.2, 9.0, 5.0])
    )


@pytest.mark.parametrize("length", [100, 2400])
def test_a_response_at_one_frequency_is_its_transfer_function(length):
    place, microphones = at([40], 0.5), ball(16, 0.08)
    responses = free_field(place, microphones, [PULSE])[0][:length]
    recording = sfd.Measurement.from_signals(responses, microphones, RATE, frequency=500)
    transfer = np.exp(-2j * np.pi * 500 * np.arange(length) / RATE) @ responses
    np.testing.assert_allclose(recording.data[0, 0], transfer, rtol=1e-5)
    assert sfd.decompose(recording).azimuth_deg == pytest.approx([40], abs=1)


def test_a_short_response_is_lengthened_for_a_far_point():
    place, microphones = at([40], 0.5), ball(16, 0.25)
    point = -3 * place[0] / 0.5
    responses = free_field(place, np.vstack([microphones, point]), [PULSE])[0]
    recording = sfd.Measurement.from_signals(responses[:150, :-1], microphones, RATE)
    sfd.render(recording, "far.wav", at=point, reverberation=False)
    rendered = soundfile.read("far.wav")[0]
    assert sdr(rendered, responses[: len(rendered), -1]) > 15
    assert np.abs(rendered).argmax() == np.abs(responses[:, -1]).argmax()
