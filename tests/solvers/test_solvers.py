import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import sfd_keras as sfd
from sfd_keras.api.evaluate import run_study
from support import (
    AMPLITUDES,
    BALL,
    LEVELS,
    PLACES,
    SPHERE,
    gaussian,
    green,
    miss,
    noisy,
    pressure,
)


def rows(hertz, sources, snr, methods, scenes):
    _, found = run_study(freq=hertz, sources=sources, snr=snr, methods=methods, scenes=scenes)
    return {row.method: row for row in found}


@given(st.integers(0, 10**6), st.integers(1, 3), st.floats(200, 900))
def test_noiseless_sources_are_recovered_exactly(seed, count, hertz):
    rng = np.random.default_rng(seed)
    places = BALL.sample(rng, (count,))
    amplitudes = np.linspace(1, 0.5, count) * np.exp(2j * np.pi * rng.random(count))
    observed = pressure(places, amplitudes, hertz=hertz)
    result = sfd.decompose(observed, SPHERE, hertz, count, method="gridless")
    np.testing.assert_allclose(result.positions, places, atol=1e-6)
    np.testing.assert_allclose(result.amplitudes, amplitudes, atol=1e-5)


def test_fit_agrees_with_a_general_purpose_optimiser():
    observed = noisy(pressure(), 15)

    def residual(values):
        return (pressure(values[:6].reshape(2, 3), values[6:8] + 1j * values[8:]) - observed).view(
            float
        )

    start = np.concatenate([PLACES.ravel(), AMPLITUDES.real, AMPLITUDES.imag])
    expected = least_squares(residual, start, xtol=1e-14, ftol=1e-14).x[:6].reshape(2, 3)
    assert (
        miss(sfd.decompose(observed, SPHERE, 500, 2, method="gridless").positions, expected) < 5e-5
    )


@pytest.mark.parametrize(
    ("hertz", "sources", "snr", "least"),
    [
        (500, 1, 20, 0.99),
        (500, 2, 20, 0.99),
        (500, 2, 40, 0.99),
        (100, 4, 40, 0.97),
        (500, 6, 20, 0.97),
    ],
)
def test_gridless_reaches_the_best_fit(hertz, sources, snr, least):
    assert rows(hertz, sources, snr, ["gridless"], 150)["gridless"].best_fit >= least


def test_gridless_is_at_the_bound():
    table = rows(500, 1, 20, ["gridless", "bound"], 500)
    assert table["bound"].rmse_m == pytest.approx(2.9e-3, rel=0.05)
    assert table["gridless"].rmse_m / table["bound"].rmse_m == pytest.approx(0.92, abs=0.05)


@pytest.mark.parametrize("count", [1, 2])
def test_95_percent_intervals_cover_the_truth(count):
    rng = np.random.default_rng(count)
    places = BALL.sample(rng, (1000, count))
    amplitudes = np.array([1, 0.6])[:count] * np.exp(2j * np.pi * rng.random((1000, count)))
    result = sfd.decompose(
        noisy(pressure(places, amplitudes), 20), SPHERE, 500, count, method="gridless"
    )
    assert 0.93 < (np.abs(result.positions - places) < 1.96 * result.position_std).mean() < 0.97


def test_count_is_right():
    rng, right = np.random.default_rng(5), 0
    for scene in range(60):
        count = scene % 5
        amplitudes = rng.uniform(0.5, 1, count) * np.exp(2j * np.pi * rng.random(count))
        clean = pressure(BALL.sample(rng, (count,)), amplitudes)
        observed = noisy(clean, 20, scene) if count else gaussian((64,), scene)
        right += len(sfd.decompose(observed, SPHERE, 500).positions) == count
    assert right >= 57


@pytest.mark.parametrize("coherent", [True, False])
def test_snapshots_and_their_matrix_give_positions_and_levels(coherent):
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((200, 1 if coherent else 2)))
    snapshots = noisy((turns * AMPLITUDES) @ green(PLACES), 20)
    csm = snapshots.T @ snapshots.conj() / 400
    for measurement in (
        sfd.Measurement.from_snapshots(snapshots, SPHERE, 500),
        sfd.Measurement.from_csm(csm, SPHERE, 500),
    ):
        result = sfd.decompose(measurement)
        assert miss(result.positions, PLACES) < 1e-3
        np.testing.assert_allclose(result.levels_db, LEVELS, atol=0.05)


def test_more_snapshots_do_not_hide_model_error():
    gains = 1 + 0.1 * gaussian((64,))

    def std(count):
        snapshots = noisy(gaussian((count, 1), 1) * green(PLACES[:1]) * gains, 40)
        measurement = sfd.Measurement.from_snapshots(snapshots, SPHERE, 500)
        return sfd.decompose(measurement, sources=1).position_std

    np.testing.assert_allclose(std(1000), std(4), rtol=0.1)


@pytest.mark.parametrize(("method", "step"), [("sparse", 0.1), ("sparse-0.2", 0.2)])
def test_sparse_errs_by_half_a_step(method, step):
    assert rows(500, 1, 40, [method], 300)[method].rmse_m == pytest.approx(0.49 * step, rel=0.1)


@pytest.mark.parametrize(
    ("hertz", "snr", "expected"), [(100, 40, 6.4), (100, 20, 49), (500, 20, 407)]
)
def test_rgf_suffers_from_noise_and_aliasing_as_known(hertz, snr, expected):
    assert rows(hertz, 1, snr, ["rgf"], 400)["rgf"].rmse_m * 1e3 == pytest.approx(
        expected, rel=0.15
    )


@pytest.mark.parametrize("count", [1, 2])
def test_rgf_is_exact_on_a_dense_noiseless_sphere(count):
    index = np.arange(1000) + 0.5
    z = 1 - index / 500
    ring = np.sqrt(1 - z * z) * np.exp(1j * np.pi * (1 + 5**0.5) * index)
    dense = np.column_stack([ring.real, ring.imag, z])
    observed = pressure(PLACES[:count], AMPLITUDES[:count], dense, 100)
    assert (
        miss(sfd.decompose(observed, dense, 100, count, method="rgf").positions, PLACES[:count])
        < 1e-3
    )


def test_rgf_refuses_other_arrays():
    with pytest.raises(sfd.InputError, match="sphere"):
        sfd.decompose(pressure(), SPHERE * [1, 1, 1.5], 500, 2, method="rgf")
