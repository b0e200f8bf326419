import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras.pipeline.methods import METHODS
from support import AMPLITUDES, PLACES, SPHERE, miss, noisy, pressure, run_python, spiral

HEARD = noisy(pressure(), 30)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_finds_an_easy_scene(name):
    hertz = 100 if name.startswith("rgf") else 500
    result = sfd.decompose(pressure(hertz=hertz), SPHERE, hertz, 2, method=name)
    assert result.method == name
    assert miss(result.positions, PLACES) < (1e-6 if METHODS[name].refined else 0.25)
    assert np.isfinite(result.position_std).all()


def test_field_matches_the_closed_form():
    points = np.array([[0, 0, 0], [2.0, 1, -1]])
    result = sfd.decompose(pressure(), SPHERE, 500, method="gridless")
    np.testing.assert_allclose(result.field(points), pressure(microphones=points), rtol=1e-6)


def test_a_batch_gives_what_its_scenes_give_alone():
    scenes = noisy(pressure() * np.array([[1], [1e6j], [-1e-6]]), 20)
    batch = sfd.decompose(scenes, SPHERE, 500, 2, method="gridless")
    assert batch.field(np.zeros((5, 3))).shape == (3, 5)
    for index, scene in enumerate(scenes):
        alone = sfd.decompose(scene, SPHERE, 500, 2, method="gridless")
        for name in ("positions", "amplitudes", "position_std", "explained", "levels_db"):
            np.testing.assert_allclose(getattr(batch, name)[index], getattr(alone, name), rtol=1e-6)


@pytest.mark.parametrize("method", ["gridless", "hybrid"])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale_carries_through(scale, method):
    plain, scaled = (sfd.decompose(HEARD * s, SPHERE, 500, 2, method=method) for s in (1, scale))
    np.testing.assert_allclose(scaled.positions, plain.positions, atol=1e-6)
    np.testing.assert_allclose(scaled.amplitudes / scale, plain.amplitudes, rtol=1e-5)


def test_a_moved_scene_gives_the_moved_answer():
    plain, moved = (sfd.decompose(HEARD, SPHERE + shift, 500) for shift in (0, 100))
    np.testing.assert_allclose(moved.positions - 100, plain.positions, atol=1e-5)


def test_auto_uses_the_shipped_model():
    result = sfd.decompose(HEARD, SPHERE, 500, 2)
    assert (result.method, result.model) == ("hybrid", "sfd_100-900hz_2src (shipped)")


@pytest.mark.parametrize(
    "change",
    [
        {"speed_of_sound": 150.0},
        {"frequency": 910.0},
        {"microphones": SPHERE * 1.1},
        {"microphones": SPHERE[::-1]},
        {"region": [(-0.5, 0.5)] * 3},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_model_is_never_applied_to_another_problem(change):
    given = {"microphones": SPHERE, "frequency": 500.0, "speed_of_sound": 343.0, **change}
    observed = pressure(
        PLACES, AMPLITUDES, given["microphones"], given["frequency"], given["speed_of_sound"]
    )
    result = sfd.decompose(observed, sources=2, **given)
    assert result.method == "gridless"
    assert miss(result.positions, PLACES) < 1e-6
    with pytest.raises(sfd.InputError, match="sfd train"):
        sfd.decompose(observed, sources=2, method="network", **given)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"pressure": HEARD[:60]}, "60 channels.*64 microphones"),
        ({"pressure": np.ones((2, 2, 64))}, "shape"),
        ({"pressure": np.ones((64, 5))}, "microphones last"),
        ({"pressure": np.where(np.arange(64) == 3, np.nan, HEARD)}, "NaN"),
        ({"pressure": np.zeros(64)}, "all zero"),
        ({"pressure": [HEARD, 0 * HEARD]}, "scene 1"),
        ({"pressure": "text"}, "not numeric"),
        ({"pressure": [HEARD, HEARD], "sources": None}, "source count"),
        ({"microphones": np.ones((64, 4))}, "shape"),
        ({"microphones": SPHERE * np.nan}, "finite"),
        *(({"frequency": bad}, "frequency") for bad in (0, -5, np.nan, np.inf, "x", [1, 2], 1e12)),
        ({"sources": 26}, "at most 25"),
        *(({"sources": bad}, "source count") for bad in (0, 1.5, True, "2")),
        ({"speed_of_sound": 0}, "speed of sound"),
        ({"region": (0, 1)}, "region"),
        ({"method": "music"}, "gridless"),
        ({"microphones": spiral(64, 5), "frequency": 2e4, "region": [(-9, 9)] * 3}, "points"),
    ],
)
def test_bad_input_is_named(change, words):
    given = {"pressure": HEARD, "microphones": SPHERE, "frequency": 500, "sources": 2}
    with pytest.raises(sfd.InputError, match=words):
        sfd.decompose(**{**given, "method": "gridless", **change})


def test_gridless_and_help_do_not_import_tensorflow():
    code = """
import sys
from sfd_keras.cli.main import main
for line in ("--help", "simulate s.npz", "decompose s.npz --method gridless", "train --freq 0"):
    try:
        main(line.split())
    except SystemExit:
        pass
print("tensorflow" in sys.modules)
"""
    assert run_python(code).endswith("False\n")
