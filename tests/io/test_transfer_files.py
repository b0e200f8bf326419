"""What a file of transfer functions says beside them: emitters, receivers, temperature, units."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras.io.transfer import read_transfer_table
from support import BALL, PLACES, SPHERE, assert_refused, green, miss, noted, pressure, strict_json

HERTZ = np.array([300.0])
STANDS = 0.7 * BALL.sample(np.random.default_rng(0), (20,))


def write_sofa(places, speed=343.0, receivers="cartesian", data_type="TF", **variables):
    """Write the free field from (takes, 3) or (takes, emitters, 3) places."""
    values = green(places, SPHERE, 300, speed)
    values = values[..., None] if values.ndim == 2 else values.mT[:, :, None]
    if data_type == "TFE":
        values = values.mT
    with h5py.File("a.sofa", "w") as file:
        file.attrs.update(Conventions="SOFA", DataType=data_type)
        file.update({"Data.Real": values.real, "Data.Imag": values.imag, "N": HERTZ})
        file.create_dataset("ReceiverPosition", data=SPHERE).attrs["Type"] = receivers
        for name, value in variables.items():
            file.create_dataset(name, data=value).attrs["Type"] = "cartesian"


def assert_rows_are_from(places):
    table = read_transfer_table(Path("a.sofa"), HERTZ)
    np.testing.assert_allclose(table.positions, places.reshape(-1, 3), atol=1e-12)
    np.testing.assert_allclose(table.values[0], green(table.positions, SPHERE, 300), atol=1e-12)


def test_an_emitter_lies_where_its_source_carries_it():
    # The source looks along +y, so an emitter ahead of it is further along +y.
    places = STANDS + np.array([0, 0.15, 0])
    write_sofa(
        places,
        SourcePosition=STANDS,
        SourceView=[[0, 1.0, 0]],
        EmitterPosition=[[[0.15], [0], [0]]],
    )
    assert_rows_are_from(places)


@pytest.mark.parametrize("data_type", ["TF-E", "TFE"])
def test_each_of_two_emitters_has_its_own_rows(data_type):
    emitters = np.array([[0, 0, 0.1], [0.1, 0, -0.1]])
    places = STANDS[:, None] + emitters
    write_sofa(places, data_type=data_type, SourcePosition=STANDS, EmitterPosition=emitters)
    assert_rows_are_from(places)


def test_a_still_source_may_have_many_emitters_or_one_that_moves():
    write_sofa(STANDS[None], data_type="TF-E", SourcePosition=[[0.0, 0, 0]], EmitterPosition=STANDS)
    assert_rows_are_from(STANDS)
    for moving in (STANDS.T[None], STANDS):
        write_sofa(STANDS, SourcePosition=[[0.0, 0, 0]], EmitterPosition=moving)
        assert_rows_are_from(STANDS)


def test_a_sofa_file_that_cannot_be_a_table_is_one_line(cli):
    np.savez("a.npz", pressure=pressure(hertz=300), microphones=SPHERE, frequency=300)
    command = ["decompose", "a.npz", "--transfer=a.sofa"]
    write_sofa(STANDS, receivers="spherical harmonics", SourcePosition=STANDS)
    assert_refused(cli(*command), "receivers", "spherical harmonics")
    write_sofa(np.stack([STANDS, -STANDS], 1), data_type="TF-E", SourcePosition=STANDS)
    assert_refused(cli(*command), "EmitterPosition", "2 emitters")
    write_sofa(STANDS, SourcePosition=STANDS[:9])
    assert_refused(cli(*command), "SourcePosition", "20 measurements")


def test_the_rooms_temperature_sets_the_speed_unless_it_is_given(cli):
    warm = 331.3 * np.sqrt(308.15 / 273.15)
    write_sofa(STANDS, warm, SourcePosition=STANDS, RoomTemperature=[308.15])
    heard = pressure(0.5 * PLACES, hertz=300, speed=warm)
    result = sfd.decompose(heard, SPHERE, 300, 2, transfer="a.sofa")
    assert result.speed_of_sound == pytest.approx(warm)
    assert miss(result.positions, 0.5 * PLACES) < 1e-4
    assert noted(result, "RoomTemperature")
    stated = sfd.decompose(heard, SPHERE, 300, 2, speed_of_sound=343, transfer="a.sofa")
    assert stated.speed_of_sound == 343 and not noted(stated, "RoomTemperature")

    # A simulated scene has the same speed, and so has a model that is trained on such scenes.
    command = ["simulate", "b.npz", "--transfer=a.sofa", "--freq=300", "--force"]
    for extra, speed in (([], warm), (["--speed-of-sound=343"], 343)):
        assert cli(*command, *extra).code == 0
        found = strict_json(cli("decompose", "b.npz", "--sources=1", "--json").out)
        assert found["speed_of_sound_m_s"] == pytest.approx(speed)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"frequency": np.nan}, ("frequency 1", "nan")),
        ({"frequency": -300}, ("frequency 1", "-300")),
        ({"positions": 1000 * STANDS}, ("m wide", "metres")),
        ({"microphones": 1000 * SPHERE}, ("m wide", "metres")),
        ({"positions": 1000 * STANDS, "microphones": 1000 * SPHERE}, ("m wide", "metres")),
    ],
)
def test_a_table_with_impossible_numbers_is_one_line(cli, changes, words):
    np.savez("a.npz", pressure=pressure(hertz=300), microphones=SPHERE, frequency=300)
    good = {"transfer": green(STANDS), "positions": STANDS, "microphones": SPHERE, "frequency": 300}
    np.savez("bad.npz", **(good | changes))
    assert_refused(cli("decompose", "a.npz", "--transfer=bad.npz"), "bad.npz", *words)
    assert_refused(cli("simulate", "b.npz", "--freq=300", "--transfer=bad.npz"), *words)


def test_a_wide_table_of_long_waves_is_read():
    places, sensors = 200 * STANDS, 200 * SPHERE
    rows = green(places, sensors, 10, 1480)
    np.savez("sea.npz", transfer=rows, positions=places, microphones=sensors, frequency=10)
    np.testing.assert_array_equal(
        read_transfer_table(Path("sea.npz"), np.array([10.0])).positions, places
    )
