"""The export that needs no training, in the C++ session."""

import sys

import numpy as np
import pytest

import cpp_session
import sfd_keras as sfd
from sfd_keras.acoustics.units import to_pairs
from support import (
    AMPLITUDES,
    BALL,
    PLACES,
    SPHERE,
    assert_refused,
    gaussian,
    green,
    miss,
    noisy,
    pressure,
    spiral,
)

pytestmark = [
    pytest.mark.xdist_group("export"),
    pytest.mark.skipif(sys.platform != "linux", reason="loads TensorFlow's Linux libraries"),
]
AHEAD = ((-1, 1), (-1, 1), (0.5, 2))


@pytest.mark.parametrize("array", ["sphere", "plane"])
def test_each_row_gets_the_librarys_fit_at_its_own_frequency(array, exported):
    rng, count = np.random.default_rng(2), 24
    if array == "sphere":
        microphones, region, band = SPHERE, BALL, (150, 800)
        folder, places = exported / "sfd_gridless_2src/1", BALL.sample(rng, (count, 2))
    else:
        microphones, region, band = spiral(), AHEAD, (800, 2500)
        (folder,) = sfd.export(
            "out", method="gridless", microphones=microphones, region=region, band=band
        )
        places = rng.uniform(*np.transpose(region), (count, 2, 3))
    hertz = np.float32([*band, *rng.uniform(*band, count - 2)]).astype(float)
    observed = noisy(pressure(places, AMPLITUDES, microphones, hertz[:, None, None]), 25)
    ((served, _),) = cpp_session.run(
        folder,
        [("serving_default", {"pressure": to_pairs(observed), "frequency": hertz})],
        is_optimised=array == "sphere",
    )
    assert served["valid"].all()
    same = 0
    for row in range(count):
        own = sfd.decompose(
            observed[[row]],
            microphones,
            hertz[row],
            2,
            region,
            method="gridless",
            background="white",
        )
        if miss(served["positions"][row], own.positions[0]) < 1e-3:
            same += 1
            np.testing.assert_allclose(served["position_std"][row], own.position_std[0], rtol=0.02)
    assert same >= count - 1


def test_snapshots_the_field_and_bad_rows(exported):
    signals = gaussian((40, 2)) * AMPLITUDES
    observed = noisy(signals @ green(PLACES, hertz=640), 10)
    one, points = to_pairs(pressure(hertz=640)), np.array([[0.1, 0.2, 0.3]])
    calls = [
        ("snapshots", {"pressure": to_pairs(observed)[None], "frequency": [640]}),
        ("field", {"pressure": [one], "frequency": [640], "points": [points]}),
        (
            "serving_default",
            {"pressure": [one] * 4 + [0 * one], "frequency": [640, 149, 801, np.nan, 640]},
        ),
        ("serving_default", {"pressure": np.zeros((0, 64, 2)), "frequency": []}),
        ("describe", {"query": [0]}),
    ]
    several, field, mixed, empty, facts = (
        outputs for outputs, _ in cpp_session.run(exported / "sfd_gridless_2src/1", calls)
    )
    own = sfd.decompose(sfd.Measurement.from_snapshots(observed, SPHERE, 640), sources=2)
    np.testing.assert_allclose(several["positions"][0], own.positions, atol=1e-4)
    np.testing.assert_allclose(several["position_std"][0], own.position_std, rtol=0.02)
    np.testing.assert_allclose(several["amplitudes"][0] @ [1, 1j], signals.T, atol=0.25)
    np.testing.assert_allclose(
        field["field"][0] @ [1, 1j], pressure(microphones=points, hertz=640), rtol=1e-4
    )
    assert mixed["valid"].tolist() == [True, False, False, False, False]
    assert miss(mixed["positions"][0], PLACES) < 1e-5
    assert empty["positions"].shape == (0, 2, 3)
    assert facts["band_hz"].tolist() == [[150, 800]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--method gridless --rigid-sphere", "free field"),
        ("--method gridless --background diffuse", "white noise"),
        ("--method gridless --freq 500", "--band"),
        ("--method gridless --band 900:100", "rising"),
        ("--method gridless --band 100:90000", "smaller --region"),
        ("--band 100:2000", "--method gridless"),
    ],
)
def test_what_is_not_covered_is_refused(cli, tmp_path, options, words):
    assert_refused(cli("export", "out", *options.split()), words)
    assert not (tmp_path / "out").exists()
