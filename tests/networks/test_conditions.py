"""``networks.dataset`` has every condition that ``sfd train`` has."""

import inspect

import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras import networks
from support import BALL, SPHERE, green


def first_batch(**options):
    batch = next(iter(networks.dataset(batch_size=200, target="all", snr=100, **options)))
    batch = {name: values.numpy() for name, values in batch.items()}
    return batch | {name: batch[name] @ [1, 1j] for name in ("pressure", "fields")}


def departure(fields, waves):
    """The share of each of (..., M) fields' energy that is no multiple of its wave."""
    along = np.abs(np.vecdot(waves, fields)) ** 2 / np.vecdot(waves, waves).real
    return 1 - along / np.vecdot(fields, fields).real


def test_it_takes_each_option_of_train_that_shapes_the_scenes():
    not_of_scenes = {"audio", "data", "preset", "method", "layers", "effort", "warm_start"}
    not_of_scenes |= {"models", "tensorboard"}
    taken = {"freq", *inspect.signature(networks.dataset).parameters}
    assert set(inspect.signature(sfd.train).parameters) - not_of_scenes <= taken


def test_the_channels_have_the_stated_errors():
    batch = first_batch(gain_error=2, phase_error=10)
    gains = batch["pressure"] / batch["fields"].sum(axis=1)
    assert np.std(20 * np.log10(np.abs(gains))) == pytest.approx(2, rel=0.03)
    assert np.std(np.degrees(np.angle(gains))) == pytest.approx(10, rel=0.03)


def test_a_shift_of_the_microphones_turns_the_phases_by_k_times_it():
    batch = first_batch(position_error=0.01)
    shares = departure(batch["fields"], green(batch["positions"]))
    assert np.median(shares) == pytest.approx((0.01 * 2 * np.pi * 500 / 343) ** 2, rel=0.15)


def test_a_third_of_the_directional_sources_stay_monopoles():
    batch = first_batch(directivity=2)
    shares = departure(batch["fields"], green(batch["positions"]))
    assert np.mean(shares < 1e-4) == pytest.approx(1 / 3, abs=0.07)


def test_a_bands_rows_are_each_at_their_own_frequency():
    batch = first_batch(band=(200, 800))
    assert batch["frequency"].min() < 400 < 600 < batch["frequency"].max()
    waves = green(batch["positions"], hertz=batch["frequency"][:, None, None])
    assert departure(batch["fields"], waves).max() < 1e-4
    inputs, fields = next(iter(networks.dataset(band=(200, 800))))
    assert (set(inputs), fields.shape) == ({"pressure", "frequency"}, (32, 2, 64, 2))


def test_an_open_count_has_none_to_four_sources_and_fits_the_model_that_counts(tiny):
    batch = first_batch(sources="auto")
    assert set(batch["present"].sum(axis=1)) == {0, 1, 2, 3, 4}
    np.testing.assert_array_equal(batch["fields"].any(axis=2), batch["present"] == 1)
    setting = {"microphones": SPHERE[::4], "region": BALL}
    separator = networks.separator(
        sources="auto", layers="steered", frequency=(100, 200), **setting
    )
    data = networks.dataset(None, "auto", 4, band=(100, 200), target="all", **setting)
    assert np.isfinite(networks.with_losses(separator)(next(iter(data)))).all()


def test_a_table_gives_its_own_frequency_and_its_reflections():
    places = BALL.sample(np.random.default_rng(0), (300,))

    def by_a_floor(places):
        return green(places, hertz=200) + green(places * [1, 1, -1] - [0, 0, 3], hertz=200)

    np.savez(
        "a.npz", transfer=by_a_floor(places), positions=places, microphones=SPHERE, frequency=200
    )
    batch = first_batch(transfer="a.npz", sources=1, region=BALL)
    in_free_field = departure(batch["fields"], green(batch["positions"], hertz=200))
    with_floor = departure(batch["fields"], by_a_floor(batch["positions"]))
    assert np.median(with_floor) < 0.01 < 0.05 < np.median(in_free_field)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"frequency": 300, "band": (100, 200)}, "excludes"),
        ({"frequency": [300, 400]}, "one frequency"),
        ({"sources": "auto", "target": "positions"}, "no position"),
        ({"gain_error": -1}, "standard deviation"),
    ],
)
def test_conditions_that_conflict_get_one_line(options, words):
    with pytest.raises(sfd.InputError, match=words):
        networks.dataset(**options)
