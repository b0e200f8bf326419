"""Steady sound in rooms and in wind, and reflections."""

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from sfd_keras.acoustics.propagation import PROPAGATIONS
from support import (
    AMPLITUDES,
    BALL,
    LEVELS,
    PLACES,
    SPHERE,
    assert_refused,
    ball,
    gaussian,
    green,
    miss,
    noisy,
    pressure,
    spiral,
    strict_json,
    warned,
)

INSIDE = np.vstack([ball(60, 0.5), ball(140, 0.85)])
PLANE, AHEAD = spiral(48), np.array([[0.3, -0.2, 1.0], [-0.3, 0.1, 1.2]])
WIDE = [(-1, 2.5), (-1, 1), (0.5, 2)]


def room_field(points, hertz, turned=0.0):
    """The two sources in a shoebox, which may be ``turned`` about z, by pyroomacoustics."""
    pra = pytest.importorskip("pyroomacoustics")
    size, origin, (c, s) = [6, 5, 3], np.array([2.7, 2.2, 1.4]), (np.cos(turned), np.sin(turned))
    rotation = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    room = pra.ShoeBox(size, materials=pra.Material(pra.inverse_sabine(0.4, size)[0]), max_order=10)
    for place in PLACES:
        room.add_source(origin + place @ rotation)
    room.add_microphone(origin).image_source_model()
    return AMPLITUDES @ [
        each.damping[0] @ green(each.images.T - origin, points @ rotation, hertz)
        for each in room.sources
    ]


def sdr(field, true):
    return 20 * np.log10(np.linalg.norm(true) / np.linalg.norm(field - true))


@pytest.mark.parametrize("turned", [0, 0.5])
def test_a_room_is_recognised_and_its_whole_field_rebuilt(turned):
    observed, true = noisy(room_field(SPHERE, 300, turned), 30), room_field(INSIDE, 300, turned)
    result, plain = (
        sfd.decompose(observed, SPHERE, 300, *count, background=name)
        for count, name in (((), "auto"), ((2,), "white"))
    )
    assert (result.background, result.warnings, plain.background) == ("diffuse", [], "white")
    assert miss(result.positions, PLACES) < 0.12
    direct = pressure(hertz=300)
    assert result.direct_to_reverberant_db == pytest.approx(sdr(observed, direct), abs=2)
    assert sdr(result.field(INSIDE, reverberation=True), true) > sdr(plain.field(INSIDE), true) + 5
    own = pressure(result.positions, result.amplitudes, INSIDE, 300)
    np.testing.assert_allclose(result.field(INSIDE), own)


@pytest.mark.parametrize("name", [name for name in PROPAGATIONS if name != "rigid-sphere"])
def test_intervals_cover_the_truth_in_a_diffuse_field(name):
    model, k = PROPAGATIONS[name], 2 * np.pi * 400 / 343
    far = ball(400, 30)
    far = far[(far[:, 2] > -1.2) & (far[:, 0] < 1.5)] if name == "walls" else far
    diffuse = gaussian((24, len(far))) @ model.transfer(far, SPHERE, k)
    direct = model.transfer(PLACES[:1], SPHERE, k)
    observed = noisy(direct + 0.7 * diffuse * direct.std() / diffuse.std(), 30)
    result = sfd.decompose(observed, SPHERE, 400, 1, method="gridless", propagation=model)
    assert result.background == "diffuse"
    assert (np.abs(result.positions - PLACES[0]) < 1.96 * result.position_std).mean() > 0.87
    assert result.field(INSIDE, reverberation=True).shape == (24, 200)


def test_a_free_field_stays_white_even_if_noisy_or_undercounted():
    for snr, sources in ((20, None), (10, None), (10, 2), (30, 1)):
        for seed in range(4):
            observed = noisy(pressure(), snr, seed)
            assert (
                sfd.decompose(observed, SPHERE, 500, sources, method="gridless").background
                == "white"
            )
    batch = noisy(np.tile(pressure(), (8, 1)), 20)
    assert sfd.decompose(batch, SPHERE, 500, 1, method="gridless").background == "white"


def test_too_few_microphones_for_the_reverberant_part_are_named():
    heard = noisy(room_field(SPHERE, 1200), 30)
    assert warned(sfd.decompose(heard, SPHERE, 1200, 2, BALL, background="diffuse"), "too sparse")


def in_wind(seed=0):
    """Snapshots of two independent sources, and of unequal noise 10 dB above them."""
    signals = (
        np.exp(1j * np.angle(gaussian((1000, 2), seed))) * AMPLITUDES @ green(AHEAD, PLANE, 2000)
    )
    levels = 10 ** np.random.default_rng(1).uniform(-0.3, 0.3, 48)
    levels *= np.sqrt(10 * np.mean(np.abs(signals) ** 2) / np.mean(levels**2))
    return signals, gaussian((1000, 48), seed + 50) * levels


def csm(snapshots):
    return snapshots.T @ snapshots.conj() / (2 * len(snapshots))


@pytest.mark.parametrize("form", ["snapshots", "no diagonal", "subtracted", "recorded"])
def test_noise_in_the_channels_leaves_positions_and_levels_right(form):
    (signals, noise), alone = in_wind(), in_wind(1)[1]
    whole = csm(signals + noise)
    matrix = {"no diagonal": whole * (1 - np.eye(48)), "subtracted": whole - csm(alone)}
    measurement = sfd.Measurement.from_snapshots(signals + noise, PLANE, 2000)
    if form in matrix:
        measurement = sfd.Measurement.from_csm(matrix[form], PLANE, 2000)
    background = (
        sfd.Measurement.from_snapshots(alone, PLANE, 2000) if form == "recorded" else "auto"
    )
    result = sfd.decompose(measurement, region=WIDE, background=background)
    assert (result.background, result.warnings) == (form if form == "recorded" else "channels", [])
    assert (np.abs(result.positions - AHEAD) < np.minimum(4 * result.position_std, 0.08)).all()
    np.testing.assert_allclose(result.levels_db, LEVELS, atol=0.7)


def test_a_clean_matrix_without_its_diagonal_is_exact():
    matrix = np.outer(pressure(), pressure().conj()) / 2 * (1 - np.eye(64))
    result = sfd.decompose(sfd.Measurement.from_csm(matrix, SPHERE, 500))
    assert miss(result.positions, PLACES) < 1e-3
    np.testing.assert_allclose(result.levels_db, LEVELS, atol=0.05)


def test_a_source_in_the_backgrounds_recording_is_not_found(cli):
    hertz = np.fft.rfftfreq(32000, 1 / 8000)
    paths = np.array([green(AHEAD, PLANE, f) for f in hertz])
    for name, gains in (("both", [0.5, 1]), ("fan", [0, 1])):
        spectra = np.einsum("fs,fsm->fm", gaussian((len(hertz), 2), len(name)) * gains, paths)
        soundfile.write(f"{name}.wav", np.fft.irfft(noisy(spectra, 30), axis=0), 8000, "FLOAT")
    np.save("mics.npy", PLANE)
    options = ["both.wav", "--mics", "mics.npy", "--band", "1900:2100", "--background"]
    found = strict_json(cli("decompose", *options, "fan.wav", "--json").out)
    assert miss([source["position_m"] for source in found["sources"]], AHEAD[:1]) < 0.02
    assert_refused(cli("decompose", *options, "wind"), "no file", "channels")


def mirrored(signals, factor, places=AHEAD, hertz=(2000,)):
    images = places * [-1, 1, 1] + [1.6, 0, 0]
    observed = [
        signals @ (green(places, PLANE, f) + factor * green(images, PLANE, f)) for f in hertz
    ]
    return sfd.Measurement.from_snapshots(noisy(np.array(observed), 30), PLANE, hertz)


@pytest.mark.parametrize("factor", [0.7, 1])
def test_two_sources_and_a_wall_are_two_sources_and_their_reflections(factor):
    result = sfd.decompose(mirrored(gaussian((60, 2)), factor), region=WIDE)
    children = [index for index, parent in enumerate(result.reflection_of) if parent]
    parents = result.positions[[result.reflection_of[index] - 1 for index in children]]
    assert (len(result.positions), miss(parents, AHEAD) < 0.01) == (4, True)
    np.testing.assert_allclose(
        result.positions[children], parents * [-1, 1, 1] + [1.6, 0, 0], atol=0.03
    )
    assert warned(result, "a reflection of source", "--wall x=0.80:")


def test_a_band_shows_a_lone_reflection(cli):
    measurement = mirrored(np.ones((1, 1)), 0.6, AHEAD[:1], np.linspace(1500, 2500, 9))
    assert sfd.decompose(measurement, region=WIDE).reflection_of == [None, 1]


def test_equally_loud_coherent_sources_are_both_kept():
    result = sfd.decompose(mirrored(gaussian((60, 1)), 1, AHEAD[:1]), region=WIDE)
    assert result.reflection_of == [None, None]
    assert warned(result, "coherent with source", "perhaps")


def test_weak_sound_at_the_edge_is_no_source():
    observed = noisy(pressure([AHEAD[0], [1.1, 0.3, 1.3]], [1, 0.4], PLANE, 2000), 30)
    result = sfd.decompose(observed, PLANE, 2000, region=[(-1, 1), (-1, 1), (0.5, 2)])
    assert miss(result.positions, AHEAD[:1]) < 0.01
    assert warned(result, "outside the region")


def test_the_study_in_rooms_sets_the_whitened_fit_beside_the_plain_one(cli):
    pytest.importorskip("pyroomacoustics")
    flags = "--t60 0.4 --freq 300 --sources 1 --snr 30 --scenes 4 --method gridless,sparse"
    rows = strict_json(cli("evaluate", *flags.split(), "--json", "--plot", "out").out)["rows"]
    whole = {row["method"]: row["whole_sdr_db"] for row in rows}
    assert whole["gridless"] > max(whole["gridless-white"], whole["sparse"]) + 5


def test_white_noise_alone_is_no_source_in_a_room():
    found = [len(sfd.decompose(each, SPHERE, 500).positions) for each in gaussian((80, 64), 11)]
    assert np.count_nonzero(found) <= 1


@pytest.mark.parametrize("count", [2, None])
def test_at_a_low_frequency_a_room_is_no_multipole(count):
    result = sfd.decompose(noisy(room_field(SPHERE, 150), 30), SPHERE, 150, count, BALL)
    assert result.background == "diffuse"
    assert not result.order.any()
    # The array is under a wavelength wide, and so places only the stronger source well.
    assert np.linalg.norm(result.positions - PLACES[0], axis=1).min() < 0.2


def test_at_a_low_frequency_a_quadrupole_is_no_room():
    corners = PLACES[0] + 0.01 * np.array([[1, 1, 0], [-1, -1, 0], [1, -1, 0], [-1, 1, 0]])
    heard = noisy(np.array([1, 1, -1, -1]) @ green(corners, SPHERE, 150), 30)
    result = sfd.decompose(heard, SPHERE, 150)
    assert (result.background, result.order.tolist()) == ("white", [2])
    assert miss(result.positions, PLACES[:1]) < 0.03
