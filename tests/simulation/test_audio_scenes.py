"""The scenes that train the networks for recordings."""

from dataclasses import replace

import numpy as np
import pytest

from recordings import CUBE
from sfd_keras.acoustics.array_model import array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.cues.examples import example_of
from sfd_keras.simulation.audio import arrays, rooms, scenes, stating
from sfd_keras.simulation.audio.chance import RATE

RIG = arrays.DrawnArray(arrays.Use.AROUND, CUBE)
SOURCE = rooms.Radiator(np.array([1.2, 0.7, 0.3]), np.eye(3)[0], 0.0, 0.0)
ANECHOIC = rooms.Shoebox(np.array([[-2.0, -2, -1], [4, 3, 2]]), np.zeros((2, 3)), 0.0)


def response_in(room):
    return rooms.response(np.random.default_rng(0), RIG, CUBE, room, SOURCE, RATE)


def closed_form(place, hertz):
    distance = np.linalg.norm(place - CUBE, axis=1)[:, None]
    delay = distance / 343 + rooms.LATENCY / RATE
    return np.exp(-2j * np.pi * hertz * delay) / (4 * np.pi * distance)


def test_a_floor_adds_its_image_to_the_direct_sound():
    hertz = np.arange(200, 6000, 50)
    floor = replace(ANECHOIC, reflections=np.array([[0, 0, 0.7], [0, 0, 0]]))
    image = SOURCE.position * [1, 1, -1] + [0, 0, -2]
    expected = closed_form(SOURCE.position, hertz) + 0.7 * closed_form(image, hertz)
    found = np.fft.rfft(response_in(floor).early, RATE)[:, hertz]
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


def test_the_tail_decays_at_the_stated_rate():
    power = (response_in(replace(ANECHOIC, t60=0.6)).tail ** 2).mean(axis=0)
    early, late = power[1600:2400].mean(), power[4800:5600].mean()
    assert 10 * np.log10(early / late) == pytest.approx(60 * 0.2 / 0.6, abs=1)


def test_a_flutter_holds_its_share_of_the_tails_energy():
    room = replace(ANECHOIC, t60=0.6)
    flutter = rooms.Flutter(np.array([1.0, 0, 0]), spread=0.05, share=0.2)
    plain = response_in(room)
    fluttering = response_in(replace(room, flutter=flutter))
    added = (fluttering.early**2).sum() - (plain.early**2).sum()

    # Sabine's theory gives the tail's energy, for G = 1 / (4πr).
    volume = np.ptp(room.corners, axis=0).prod()
    tail_energy = 343 * 0.6 / 13.8 / (4 * np.pi * volume)
    assert added / len(plain.early) == pytest.approx(0.2 * tail_energy, rel=0.25)


def test_a_seed_gives_the_same_scene():
    first, again, other = (scenes.draw_scene(np.random.default_rng(seed)) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.samples, again.samples)
    assert not np.array_equal(first.samples, other.samples)


@pytest.mark.parametrize("kind", arrays.KINDS, ids=lambda kind: kind.__name__)
def test_every_kind_of_array_gives_a_sound_example(kind, monkeypatch):
    monkeypatch.setattr(arrays, "KINDS", {kind: 1})
    monkeypatch.setattr(scenes, "_COUNTS", {1: 1})
    monkeypatch.setattr(scenes, "_LENGTHS", {24_300: 1})
    example = example_of(scenes.draw_scene(np.random.default_rng(1)))
    assert all(np.isfinite(each).all() for each in example.values())
    assert example["is_source"].sum() == 1
    assert 0 <= example["shares"].min() < example["shares"].max() <= 1


@pytest.mark.parametrize("kind", [arrays._camera, arrays._small], ids=["turned", "magnified"])
def test_a_scene_sounds_the_same_however_it_is_stated(kind):
    restated = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rig = kind(rng)
        site = array_model_of(array_of(rig.stated))
        places = rig.radius * rng.normal(size=(3, 3)) * 2
        stated, positions = stating.as_stated(rng, rig, site, places)
        restated += stated is not site
        np.testing.assert_allclose(
            stated.paths(positions) / stated.speed_of_sound, site.paths(places) / 343
        )
    assert restated > 10
