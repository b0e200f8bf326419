"""The whole analysis under each propagation, and small arrays."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread

import sfd_keras as sfd
from sfd_keras.acoustics.propagation import PROPAGATIONS
from support import (
    AMPLITUDES,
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
    ring,
    spiral,
    strict_json,
    warned,
)

SMALL, NEAR = ball(32, 0.042), np.array([[0.3, 0, 0], [-0.1, 0.2, 0.2]])


class Own:
    """A hard floor, written by a user, with no gradient."""

    def transfer(self, sources, receivers, wavenumber):
        hertz = wavenumber * 343 / (2 * np.pi)
        return green(sources, receivers, hertz) + green(
            sources * [1, 1, -1] - [0, 0, 3], receivers, hertz
        )


MODELS = {**PROPAGATIONS, "custom": Own()}


def scene(name):
    return (SMALL, NEAR, 2500.0) if name == "rigid-sphere" else (SPHERE, PLACES, 500.0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["snapshot", "csm", "band"])
def test_count_positions_levels_and_field(name, kind):
    (microphones, places, hertz), model = scene(name), MODELS[name]
    frequencies = hertz * np.array([0.9, 1, 1.1] if kind == "band" else [1])
    g = np.array([model.transfer(places, microphones, 2 * np.pi * f / 343) for f in frequencies])
    turns = 1 if kind == "snapshot" else np.exp(1j * np.angle(gaussian((len(g), 40, 2))))
    observed = noisy((turns * AMPLITUDES / np.sqrt(len(g))) @ g, 60).reshape(
        len(g), -1, len(microphones)
    )
    measurement = sfd.Measurement.from_snapshots(observed, microphones, frequencies)
    if kind == "csm":
        measurement = sfd.Measurement.from_csm(
            observed.mT @ observed.conj() / 80, microphones, hertz
        )
    result = sfd.decompose(measurement, propagation=model)
    assert (result.propagation.name, result.warnings) == (name, [])
    assert miss(result.positions, places) < 3e-3
    np.testing.assert_allclose(result.levels_db, LEVELS, atol=0.1)
    if kind == "snapshot":
        np.testing.assert_allclose(result.field(microphones), observed[0, 0], atol=3e-3)


@pytest.mark.parametrize("name", MODELS)
def test_intervals_cover_the_truth(name):
    microphones, places, hertz = scene(name)
    clean = AMPLITUDES @ MODELS[name].transfer(places, microphones, 2 * np.pi * hertz / 343)
    observed = noisy(np.tile(clean, (300, 1)), 40)
    result = sfd.decompose(
        observed, microphones, hertz, 2, method="gridless", propagation=MODELS[name]
    )
    assert 0.92 < (np.abs(result.positions - places) < 1.96 * result.position_std).mean() < 0.975


@pytest.mark.parametrize(
    "flags", ["--rigid-sphere --freq 2500", "--wall z=-1.1 --wall x=1.2:0.8", "--flow 60,0,0"]
)
def test_simulated_scenes_come_back_from_the_command_line(cli, flags):
    np.save("mics.npy", SMALL if "rigid" in flags else SPHERE)
    cli("simulate", "s.npz", "--mics", "mics.npy", "--snr", 80, *flags.split())
    found = strict_json(cli("decompose", "s.npz", *flags.split(), "--json", "--plot", "a.png").out)
    assert (found["method"], found["model"], found["background"]) == ("gridless", None, "white")
    assert (
        miss([s["position_m"] for s in found["sources"]], np.load("s.npz")["true_positions"]) < 0.01
    )
    assert imread("a.png").std() > 0.05


def test_a_solid_sphere_is_recognised():
    clean = AMPLITUDES @ sfd.RigidSphere().transfer(NEAR, SMALL, 2 * np.pi * 2500 / 343)
    observed = noisy(clean, 40)
    unaided = sfd.decompose(observed, SMALL, 2500)
    assert unaided.propagation.name == "rigid-sphere"
    assert miss(unaided.positions, NEAR) < 0.03
    assert (
        miss(sfd.decompose(observed, SMALL, 2500, propagation=sfd.RigidSphere()).positions, NEAR)
        < 0.03
    )
    assert not sfd.decompose(
        noisy(pressure(NEAR, AMPLITUDES, SMALL, 2500), 40), SMALL, 2500
    ).warnings


def test_a_far_source_is_given_by_its_direction(cli):
    place = 4 * np.array([np.cos(4.0) * np.cos(-0.5), np.sin(4.0) * np.cos(-0.5), np.sin(-0.5)])
    observed = noisy(pressure([place], [1], SMALL, 3000), 30)
    np.savez("a.npz", pressure=observed, microphones=SMALL + 10, frequency=3000)
    (source,) = strict_json(cli("decompose", "a.npz", "--json").out)["sources"]
    angles = source["azimuth_deg"], source["elevation_deg"]
    assert angles == pytest.approx(np.degrees([4.0, -0.5]), abs=0.6)
    assert source["range_m"] is None
    assert "source  azimuth (deg)" in cli("decompose", "a.npz").out


def test_a_wall_tells_a_planar_arrays_front_from_its_back():
    wall, behind = sfd.Walls(z=-1), np.array([[0.2, 0.1, -0.5]])
    observed = wall.transfer(behind, spiral(), 2 * np.pi * 1000 / 343)[0]
    result = sfd.decompose(observed, spiral(), 1000, 1, [(-1, 1)] * 3, propagation=wall)
    assert miss(result.positions, behind) < 1e-5
    assert not warned(result, "mirror")
    assert result.field([[0, 0, -1.1]]) == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--flow 343,0,0", "speed of sound"),
        ("--flow 1,2", "30,0,0"),
        ("--rigid-sphere --mics flat.npy", "no sphere"),
        ("--rigid-sphere --region ball:0,0,0,0.5", "inside the rigid sphere"),
        ("--wall z=0", "both sides"),
        ("--wall z=-2 --region -1:1,-1:1,-4:-3", "behind a wall"),
        ("--wall z=-2 --wall z=2", "parallel"),
        ("--wall w=1", "no wall"),
        ("--wall z=-2:1.5", "factor"),
        ("--wall z=-2 --flow 1,0,0", "cannot be combined"),
        ("--flow 1,0,0 --method network", "free field"),
        ("--flow 1,0,0 --method rgf", "free field"),
    ],
)
def test_an_impossible_model_is_one_line(cli, flags, words):
    np.savez("a.npz", pressure=pressure(), microphones=SPHERE, frequency=500)
    np.save("flat.npy", np.vstack([ring(32, 1), ring(32, 0.5)]))
    assert_refused(cli("decompose", "a.npz", *flags.split()), words)


@pytest.mark.parametrize(
    ("transfer", "words"),
    [
        (lambda s, r, k: green(s, r).mT, "returned shape"),
        (lambda s, r, k: green(s, r) * np.nan, "NaN"),
        (lambda s, r, k: None, "not numeric"),
        (None, "no propagation"),
    ],
)
def test_a_faulty_transfer_is_one_line(transfer, words):
    with pytest.raises(sfd.InputError, match=words):
        sfd.decompose(pressure(), SPHERE, 500, propagation=SimpleNamespace(transfer=transfer))


def test_a_changed_model_is_not_served_from_a_cache():
    model = SimpleNamespace()
    for sign in (1, -1):
        model.transfer = lambda s, r, k, sign=sign: green(sign * s, r)
        result = sfd.decompose(pressure(), SPHERE, 500, 2, propagation=model)
        assert miss(sign * result.positions, PLACES) < 1e-5
