import numpy as np
import pytest

import sfd_keras as sfd
from support import PLACES, SPHERE, gaussian, miss, noisy, noted, pressure, spiral, warned

HEARD = noisy(pressure(), 30)
PLANE, AHEAD = spiral(), np.array([[0.3, -0.2, 1.2]])
FROM_AHEAD = noisy(pressure(AHEAD, [1], PLANE, 2000), 40)


def solve(observed, sources=None, microphones=SPHERE, **options):
    return sfd.decompose(observed, microphones, 500, sources, method="gridless", **options)


def test_sound_scenes_get_no_warning():
    assert [solve(noisy(pressure(), 20, seed)).warnings for seed in range(20)] == [[]] * 20


@pytest.mark.parametrize("sources", [None, 2])
def test_swapped_channels_are_named(sources):
    observed = HEARD.copy()
    observed[[10, 40]] = observed[[40, 10]]
    result = solve(observed, sources)
    assert warned(result, "channels 11, 41", "swapped")
    assert miss(result.positions, PLACES) < 0.004


@pytest.mark.parametrize("sources", [None, 2])
def test_reversed_polarity_is_named(sources):
    result = solve(HEARD * np.where(np.arange(64) == 20, -1, 1), sources)
    assert warned(result, "channel 21", "polarity")
    assert 21 not in result.channels


@pytest.mark.parametrize("loudness", [0.2, 50])
def test_a_channel_of_noise_is_left_out(loudness):
    result = solve(np.where(np.arange(64) == 5, loudness * gaussian((64,), 3), HEARD))
    assert warned(result, "left out channel 6")
    assert miss(result.positions, PLACES) < 0.004


@pytest.mark.parametrize("sources", [None, 2])
@pytest.mark.parametrize(
    "observed",
    [
        *(np.roll(HEARD, shift) for shift in (1, -1, 2, 7)),
        np.random.default_rng(0).permutation(HEARD),
        gaussian((64,)),
    ],
    ids=["roll", "roll back", "roll 2", "roll 7", "shuffled", "noise"],
)
def test_scrambled_data_get_no_confident_answer(observed, sources):
    assert warned(solve(observed, sources), "order")


@pytest.mark.parametrize("sources", [None, 2])
def test_conjugated_spectra_name_the_option(sources):
    assert warned(solve(HEARD.conj(), sources), "conjugate", "--conjugate")


@pytest.mark.parametrize("region", [None, [(-1, 1), (-1, 1), (-2, 2)]])
def test_a_planar_array_states_its_mirror(region):
    result = sfd.decompose(FROM_AHEAD, PLANE, 2000, region=region)
    assert warned(result, "mirror", "+z")
    assert miss(result.positions, AHEAD) < 0.01


def test_a_one_sided_region_settles_the_mirror():
    result = sfd.decompose(FROM_AHEAD, PLANE, 2000, region=[(-1, 1), (-1, 1), (-2, -0.5)])
    assert not result.warnings
    assert miss(result.positions, AHEAD * [1, 1, -1]) < 0.01


def test_a_plane_as_region_has_no_error_across_it():
    result = sfd.decompose(FROM_AHEAD, PLANE, 2000, region=[(-1, 1), (-1, 1), (1.2, 1.2)])
    assert miss(result.positions, AHEAD) < 0.002
    assert result.position_std[0, 2] == 0 < result.position_std[0, 0]


def test_a_line_array_states_its_circle():
    line = np.linspace(-0.5, 0.5, 16)[:, None] * [1, 0, 0]
    result = sfd.decompose(noisy(pressure(AHEAD, [1], line, 2000), 40), line, 2000, 1)
    x, y, z = result.positions[0]
    assert warned(result, "line", "circle")
    assert (x, np.hypot(y, z)) == pytest.approx((0.3, np.hypot(0.2, 1.2)), abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_tiny_array_gives_direction_but_no_range(seed):
    tiny, direction = spiral(16, 0.025), np.array([0.36, 0.48, 0.8])
    result = sfd.decompose(noisy(pressure([3 * direction], [1], tiny, 4000), 30, seed), tiny, 4000)
    assert noted(result, "range", "undetermined")
    assert np.isnan(result.range_m).all()
    assert result.positions[0] @ direction / np.linalg.norm(result.positions) > np.cos(0.03)


def test_a_source_outside_the_region_is_flagged():
    assert warned(solve(HEARD, 2, region=[(-0.6, 0.25), (-1, 1), (-1, 1)]), "source 1", "boundary")


def test_a_wrong_count_is_flagged():
    assert warned(solve(HEARD, 1), "another source")
    assert warned(solve(HEARD, 3), "source 3", "may not be real")


def test_twin_microphones_are_named():
    twins = np.vstack([SPHERE[:-1], SPHERE[4]])
    assert warned(solve(pressure(microphones=twins), microphones=twins), "channels 5, 64")


def test_a_noiseless_rank_one_matrix_is_exact():
    csm = np.outer(pressure(), pressure().conj()) / 2
    result = sfd.decompose(sfd.Measurement.from_csm(csm, SPHERE, 500))
    assert miss(result.positions, PLACES) < 1e-6
    assert np.isfinite(result.position_std).all()


@pytest.mark.parametrize(("mask", "words"), [(-1, "negative"), (np.tri(64), "Hermitian")])
def test_a_mutilated_matrix_is_refused(mask, words):
    with pytest.raises(sfd.InputError, match=words):
        sfd.Measurement.from_csm(np.outer(HEARD, HEARD.conj()) * mask, SPHERE, 500)


@pytest.mark.parametrize("absorption", [0.99, 0.7, 0.3, 0.1])
def test_in_a_room_a_wrong_answer_comes_with_a_warning(absorption):
    pra = pytest.importorskip("pyroomacoustics")
    centre = np.array([2.7, 2.2, 1.4])
    room = pra.ShoeBox([6, 5, 3], 4000, materials=pra.Material(absorption), max_order=10)
    room.add_source(centre + PLACES[0])
    room.add_microphone_array((centre + SPHERE).T)
    room.compute_rir()
    observed = [h @ np.exp(-2j * np.pi * 500 / 4000 * np.arange(len(h))) for (h,) in room.rir]
    result = sfd.decompose(observed, SPHERE, 500, speed_of_sound=room.c)
    right = len(result.positions) == 1 and miss(result.positions, PLACES[:1]) < 0.05
    assert right or result.warnings
    assert right or absorption < 0.7
