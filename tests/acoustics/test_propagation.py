"""Each propagation against something that the package did not write."""

import numpy as np
import pytest
from scipy.special import eval_legendre, spherical_jn, spherical_yn

import sfd_keras as sfd
from sfd_keras.acoustics.array_model import array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation import PROPAGATIONS
from support import PLACES, SPHERE, ball, green

SMALL, OUTSIDE = ball(32, 0.042), np.array([[0.2, 0.1, -0.15], [-0.03, 0.05, 0.02]])
K = 2 * np.pi * 500 / 343


def site(name):
    microphones = SMALL if name == "rigid-sphere" else SPHERE
    return array_model_of(array_of(microphones), None, PROPAGATIONS[name])


@pytest.mark.parametrize("name", PROPAGATIONS)
@pytest.mark.parametrize("k", [2.0, 60.0])
def test_gradients_match_finite_differences(name, k):
    place = site(name)
    model, sources = place.propagation, place.probes[:6].reshape(2, 3, 3)
    jacobian = model.gradient(sources, place.microphones, k)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        ahead, behind = (model.transfer(sources + s, place.microphones, k) for s in (step, -step))
        np.testing.assert_allclose(jacobian[..., axis, :], (ahead - behind) / 2e-6, atol=1e-6 * k)


@pytest.mark.parametrize("name", PROPAGATIONS)
def test_bands_and_single_precision_agree_with_one_frequency(name):
    place, ks = site(name), np.array([3.0, 20.0, 50.0])
    expected = [place.propagation.transfer(place.probes[:4], place.microphones, k) for k in ks]
    np.testing.assert_allclose(place.green(place.probes[:4], ks), expected, atol=1e-8)
    np.testing.assert_allclose(place.green(place.probes[:4], ks, np.complex64), expected, atol=1e-3)


@pytest.mark.parametrize("name", ["free-field", "rigid-sphere"])
def test_coherence_is_that_of_far_sources_all_around(name):
    place, k = site(name), np.array([30.0 if name == "rigid-sphere" else 3.0])
    far = 4e4 * np.pi * place.green(ball(3000, 1e4), k)[0]
    ours = place.propagation.coherence(place.microphones, place.microphones, k)[0]
    np.testing.assert_allclose(ours, far.T @ far.conj() / 3000, atol=2e-3)


def test_the_sphere_is_its_series_in_scipys_functions():
    k, a, n = 45.0, 0.042, np.arange(45)[:, None]

    def h(x, derivative=False):
        return spherical_jn(n, x, derivative) - 1j * spherical_yn(n, x, derivative)

    for source, ours in zip(OUTSIDE, sfd.RigidSphere().transfer(OUTSIDE, SMALL, k), strict=True):
        d = np.linalg.norm(source)
        terms = (2 * n + 1) * h(k * d) * eval_legendre(n, SMALL @ source / (a * d)) / h(k * a, True)
        np.testing.assert_allclose(ours, -terms.sum(axis=0) / (4 * np.pi * k * a**2), rtol=1e-5)


def test_a_vanishing_sphere_is_the_free_field():
    tiny = SMALL / 1000
    np.testing.assert_allclose(
        sfd.RigidSphere().transfer(PLACES, tiny, K), green(PLACES, tiny), 1e-3
    )


def test_nothing_flows_through_the_sphere():
    sphere = site("rigid-sphere").propagation
    on, first, second = (sphere.transfer(OUTSIDE, SMALL * (1 + h), 45) for h in (0, 1e-4, 2e-4))
    assert np.abs((4 * first - 3 * on - second) / 2e-4).max() < 1e-4 * np.abs(on).max()


def test_walls_are_pyroomacoustics_image_sources():
    pra = pytest.importorskip("pyroomacoustics")
    absorption = dict.fromkeys(["east", "north", "south", "ceiling"], 1.0)
    materials = pra.make_materials(**absorption, floor=1e-9, west=1 - 0.8**2)
    room = pra.ShoeBox([9, 9, 9], 8000, materials=materials, max_order=3)
    source, microphones = np.array([1.2, 4.1, 1.4]), SPHERE[:5] + 2
    room.add_source(source).add_microphone_array(microphones.T).image_source_model()
    expected = room.sources[0].damping[0] @ green(room.sources[0].images.T, microphones)
    for walls in (
        sfd.Walls("z=0", "x=0:0.8"),
        sfd.Walls(z=0, x=(0, 0.8)),
        sfd.Walls([("x", 0, 0.8), "z=0"]),
    ):
        np.testing.assert_allclose(walls.transfer([source], microphones, K)[0], expected, atol=1e-6)


def test_flow_solves_the_convected_wave_equation():
    flow, mach, step = sfd.UniformFlow((137.2, 0, 0)), 0.4, 1e-4
    stencil = [0.5, 0.2, -0.3] + step * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    p, *around = flow.transfer(np.zeros((1, 3)), stencil, K)[0]
    laplacian = (sum(around) - 6 * p) / step**2
    dx, dxx = (around[0] - around[3]) / (2 * step), (around[0] + around[3] - 2 * p) / step**2
    assert laplacian == pytest.approx(-(K**2) * p + 2j * K * mach * dx + mach**2 * dxx, rel=1e-5)


def test_flow_has_acoulars_delays():
    ac = pytest.importorskip("acoular")
    theirs = ac.UniformFlowEnvironment(c=343.0, ma=50 / 343, fdv=np.array([0.6, 0.8, 0]))
    ours = sfd.UniformFlow((30, 40, 0)).transfer(PLACES, SPHERE, 0.5)
    np.testing.assert_allclose(-np.angle(ours) / 0.5, theirs.apparent_r(PLACES.T, SPHERE.T), 1e-6)
