"""Transfer functions from a table, in a room of image sources."""

import itertools
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import cpp_session
import sfd_keras as sfd
from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.units import to_pairs
from support import (
    BALL,
    PLACES,
    SPHERE,
    assert_refused,
    gaussian,
    green,
    miss,
    noisy,
    noted,
    warned,
)

LOW, HIGH = np.array([-2.3, -1.9, -1.3]), np.array([2.9, 2.4, 1.6])


def in_room(places, hertz=300.0):
    """(N, M), with up to two reflections along each axis."""
    total = 0
    for counts in itertools.product(range(-2, 3), repeat=3):
        n = np.array(counts)
        images = np.where(
            n % 2, 2 * LOW - places + (n + 1) * (HIGH - LOW), places + n * (HIGH - LOW)
        )
        total = total + 0.85 ** np.abs(n).sum() * green(images, SPHERE, hertz)
    return total


def table(count=200, hertz=300.0):
    """Noisy rows of unknown gain, whose places are surveyed to 5 mm."""
    rng = np.random.default_rng(0)
    places = BALL.sample(rng, (count,))
    rows = noisy(in_room(places, hertz), 30) * np.exp(gaussian((count, 1)))
    surveyed = places + 0.003 * rng.normal(size=places.shape)
    return {"transfer": rows, "positions": surveyed, "microphones": SPHERE, "frequency": hertz}


OBSERVED = noisy(np.array([1, 0.6j]) @ in_room(PLACES), 30)


def test_a_table_makes_the_rooms_reflections_evidence():
    np.savez("room.npz", **table())
    result = sfd.decompose(OBSERVED, SPHERE, 300, transfer="room.npz")
    assert miss(result.positions, PLACES) < 0.008
    assert np.abs(result.amplitudes) == pytest.approx([1, 0.6], rel=0.1)
    assert (result.propagation.name, result.warnings) == ("transfer", [])
    assert noted(result, "room.npz predicts a row left out")
    assert miss(sfd.decompose(OBSERVED, SPHERE, 300, 2, method="gridless").positions, PLACES) > 0.02
    inside = 0.9 * SPHERE[:5]
    assert np.isfinite([result.field(inside), result.field(inside, reverberation=True)]).all()


def test_the_jacobian_is_the_finite_difference():
    np.savez("room.npz", **table(60))
    used = sfd.decompose(OBSERVED, SPHERE, 300, 2, transfer="room.npz").propagation
    k = 2 * np.pi * 300 / 343
    ahead, behind = (used.transfer(PLACES[0] + d * np.eye(3), SPHERE, k) for d in (1e-6, -1e-6))
    np.testing.assert_allclose(
        used.gradient(PLACES, SPHERE, k)[0], (ahead - behind) / 2e-6, atol=1e-6
    )


def test_a_table_that_is_too_sparse_says_so():
    np.savez("room.npz", **table(40, 700))
    result = sfd.decompose(in_room(PLACES[:1], 700)[0], SPHERE, 700, 1, transfer="room.npz")
    assert warned(result, "too sparse", "700 Hz")


def test_a_table_of_short_waves_takes_little_work_and_memory(monkeypatch):
    np.savez("room.npz", **table(300, 2000))
    differentiated = []
    original = Tabulated.green_and_jacobian

    def counting(self, sources, *where):
        differentiated.append(sources.size // 3)
        return original(self, sources, *where)

    monkeypatch.setattr(Tabulated, "green_and_jacobian", counting)
    observed = np.array([1, 0.6j]) @ in_room(PLACES, 2000)
    tracemalloc.start()
    try:
        result = sfd.decompose(observed, SPHERE, 2000, 2, transfer="room.npz", directivity=0)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert miss(result.positions, PLACES) < 0.02
    # The search has some 100,000 cells, and a derivative sums over 2,000 plane waves.
    assert 0 < sum(differentiated) < 5000
    assert peak_bytes < 250e6


def test_every_format_gives_the_same_answer():
    one, other = table(80), table(80, 350)
    both = one | {
        "transfer": np.array([one["transfer"], other["transfer"]]),
        "frequency": [300, 350],
    }
    np.savez("a.npz", **one)
    savemat("a.mat", both)
    with h5py.File("a.h5", "w") as file:
        file.update(both)
    with h5py.File("a.sofa", "w") as file:
        file.attrs["Conventions"] = "SOFA"
        values = both["transfer"].transpose(1, 2, 0)
        file.update({"Data.Real": values.real, "Data.Imag": values.imag, "N": [300.0, 350]})
        for name, points in (("SourcePosition", one["positions"]), ("ReceiverPosition", SPHERE)):
            file[name] = points
            file[name].attrs["Type"] = "cartesian"
    found = [
        sfd.decompose(OBSERVED, SPHERE, 300, 2, transfer=f"a.{suffix}").positions
        for suffix in ("npz", "mat", "h5", "sofa")
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 3, atol=1e-6)


def test_scenes_are_simulated_and_studied_through_a_table(cli):
    np.savez("room.npz", **table())
    options = ["--transfer", "room.npz", "--freq", 300]
    assert cli("simulate", "a.wav", *options, "--snr", 40, "--sample-rate", 4000).code == 0
    done = cli(
        "decompose", "a.wav", "--mics", "a_mics.csv", "--transfer", "room.npz", "--plot", "a.png"
    )
    assert "2 sources" in done.out and "transfer functions from 200 places" in done.out
    rows = sfd.evaluate(freq=300, transfer="room.npz", sources=1, snr=30, scenes=10)
    errors = {row["method"]: row["rmse_m"] for row in rows}
    assert errors["gridless"] < 0.01 < 0.5 * errors["gridless-no-table"]


def test_a_table_that_cannot_be_used_is_one_line(cli):
    np.savez("a.npz", pressure=OBSERVED, microphones=SPHERE, frequency=300)
    good = table(20)
    for changes, words in (
        ({"frequency": 400}, ("no transfer functions at 300 Hz", "--freq 400")),
        ({"microphones": 1.1 * SPHERE}, ("another array",)),
        ({"transfer": good["transfer"][:, :9]}, ("shape", "(20, 64)")),
        ({"transfer": good["transfer"] * np.r_[1, np.nan, [1] * 18][:, None]}, ("row 2",)),
        ({"positions": 0 * good["positions"]}, ("too few places",)),
    ):
        np.savez("bad.npz", **(good | changes))
        assert_refused(cli("decompose", "a.npz", "--transfer", "bad.npz"), *words)
    assert_refused(cli("decompose", "a.npz", "--transfer", "a.npz"), "no variable 'transfer'")
    assert_refused(
        cli("decompose", "a.npz", "--transfer", "bad.npz", "--wall", "z=-2"), "drop wall"
    )


def test_a_room_is_learned_scored_on_places_left_out_and_exported(cli):
    np.savez("room.npz", **table())
    setting = ["--sources=1", "--transfer=room.npz"]  # the table has just one frequency
    assert cli("train", *setting, "--effort=0.06").code == 0
    rows = sfd.evaluate(freq=300, transfer="room.npz", sources=1, snr=30, scenes=20)
    errors = {row["method"]: row["median_rmse_m"] for row in rows}
    assert errors["hybrid"] < 0.01 and errors["network"] < errors["gridless-no-table"]
    observed = noisy(0.5j * in_room(PLACES[:1])[0], 30)
    result = sfd.decompose(observed, SPHERE, 300, 1, method="network", transfer="room.npz")
    warmer = sfd.decompose(observed, SPHERE, 300, 1, None, 350, "network", transfer="room.npz")
    assert warmer.model == result.model
    assert result.model == "saved_models/sfd_300hz_1src_transfer"
    assert "100-900hz" in sfd.decompose(observed, SPHERE, 300, 1, method="network").model
    np.savez("other.npz", **table(100))
    with pytest.raises(sfd.InputError, match="adding your --transfer"):
        sfd.decompose(observed, SPHERE, 300, 1, method="network", transfer="other.npz")
    with pytest.raises(sfd.InputError, match=r"1src_transfer was trained on a table.*--transfer"):
        sfd.decompose(observed, SPHERE, 300, 1, [(-0.5, 0.5)] * 3, method="network")
    (folder,) = sfd.export("out", freq=300, sources=1)
    if sys.platform == "linux":
        given = {"pressure": to_pairs(observed)[None]}
        ((served, _),) = cpp_session.run(folder, [("serving_default", given)])
        assert miss(served["positions"][0], PLACES[:1]) < 0.008
        assert served["amplitudes"][0, 0] @ [1, 1j] == pytest.approx(0.5j, abs=0.05)
