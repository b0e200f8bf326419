import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sfd_keras import Ball, InputError
from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.array_model import array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation.free_field import FreeField
from sfd_keras.acoustics.regions import Box, contains, lattice
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.spherical_design import spherical_design
from sfd_keras.acoustics.units import level_db
from sfd_keras.models.least_squares import cramer_rao
from sfd_keras.simulation.scenes import SeedStream, draw_scenes
from support import AMPLITUDES, BALL, PLACES, SPHERE, green, pressure, spiral

SETTING = TrainingSetup.create(500)
K = SETTING.wavenumber


def test_green_lags_a_quarter_turn_at_a_quarter_wavelength():
    value = FreeField().transfer(np.zeros((1, 3)), np.array([[0.25, 0, 0]]), 2 * np.pi)
    assert value.item() == pytest.approx(-1j / np.pi)


def test_green_solves_the_helmholtz_equation():
    step, point = 1e-4, np.array([0.5, 0.2, -0.3])
    stencil = point + step * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    centre, *around = FreeField().transfer(np.zeros((1, 3)), stencil, K)[0]
    assert (sum(around) - 6 * centre) / step**2 == pytest.approx(-(K**2) * centre, rel=1e-5)


def test_gradient_matches_finite_differences():
    jacobian = FreeField().gradient(PLACES, SPHERE, K)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        numeric = (green(PLACES + step) - green(PLACES - step)) / 2e-6
        np.testing.assert_allclose(jacobian[:, axis], numeric, atol=1e-8)


def test_one_pascal_rms_at_one_metre_is_94_db():
    assert level_db(4 * np.pi * np.sqrt(2)) == pytest.approx(93.98, abs=0.01)


def test_array_integrates_polynomials_to_degree_ten():
    directions = np.random.default_rng(0).normal(size=(20, 3))
    cosines = directions / np.linalg.norm(directions, axis=1, keepdims=True) @ SPHERE.T
    for degree in range(11):
        exact = 0 if degree % 2 else 1 / (degree + 1)
        np.testing.assert_allclose((cosines**degree).mean(axis=1), exact, atol=1e-10)
    assert np.sort(np.linalg.norm(SPHERE[:, None] - SPHERE, axis=-1))[:, 1].min() > 0.38


def test_generator_finds_the_octahedron():
    points = spherical_design(6, 3)
    np.testing.assert_allclose(np.sort(points @ points.T), [[-1, 0, 0, 0, 0, 1]] * 6, atol=1e-3)


def test_bound_is_the_inverse_of_a_numerical_fisher_matrix():
    def model(values):
        return pressure(values[:6].reshape(2, 3), values[6:8] + 1j * values[8:])

    truth = np.concatenate([PLACES.ravel(), AMPLITUDES.real, AMPLITUDES.imag])
    jacobian = np.array([(model(truth + h) - model(truth - h)) / 2e-6 for h in 1e-6 * np.eye(10)])
    expected = np.linalg.inv(2 / 1e-4 * (jacobian.conj() @ jacobian.T).real)
    bound = cramer_rao(SETTING, PLACES[None], AMPLITUDES[None], np.array([1e-4]))[0]
    np.testing.assert_allclose(bound, [expected[:3, :3], expected[3:6, 3:6]], atol=1e-10)


def test_scenes_have_their_snr_and_streams_differ():
    scenes = draw_scenes(SETTING, 2, 400, 20)
    clean = pressure(scenes.positions, scenes.amplitudes)
    ratio = np.mean(np.abs(scenes.pressure - clean) ** 2, 1) / np.mean(np.abs(clean) ** 2, 1)
    assert ratio.mean() == pytest.approx(0.01, rel=0.03)
    other = draw_scenes(SETTING, 2, 400, 20, stream=SeedStream.VALIDATION)
    assert not np.isin(other.positions, scenes.positions).any()


def test_rmse_pairs_the_sources():
    moved = PLACES[::-1] + np.array([[0.03, 0, 0], [0, 0.04, 0]])
    assert metrics.rmse(moved[None], PLACES[None]) == pytest.approx(0.05 / np.sqrt(2))


def test_ten_percent_amplitude_error_is_20_db():
    true = PLACES[None], AMPLITUDES[None]
    assert metrics.sdr(SETTING, true, (true[0], 1.1 * true[1])) == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize(("step", "count"), [(0.1, 2109), (0.2, 257)])
def test_lattices_have_the_papers_sizes(step, count):
    assert len(lattice(BALL, step)) == count


@given(st.integers(0, 10**6), st.sampled_from([Ball((1, 2, 3), 0.5), Box((0, 0, 1), (1, 2, 1))]))
def test_projection_is_the_nearest_point_of_the_region(seed, region):
    rng = np.random.default_rng(seed)
    point = rng.normal(size=3) * 3
    nearest = region.project(point)
    assert contains(region, nearest)
    others = np.linalg.norm(region.sample(rng, (200,)) - point, axis=1)
    assert np.linalg.norm(nearest - point) <= others.min()


def test_default_region_is_inside_a_sphere_and_in_front_of_a_plane():
    assert array_model_of(array_of(SPHERE)).region.radius == pytest.approx(0.95)
    assert array_model_of(array_of(spiral())).region.low[2] > 0


def test_backward_region_is_refused():
    with pytest.raises(InputError, match="backwards"):
        Box((1, 0, 0), (0, 1, 1))
