"""What should not matter to a recording's answer does not."""

import numpy as np
import pytest

import sfd_keras as sfd
from recordings import BOARD, RATE, at, babble, band_noise, free_field, hiss, in_room
from support import ball, miss, ring, spiral, warned


def found(signals, microphones, **options):
    return sfd.decompose(sfd.Measurement.from_signals(signals, microphones, RATE), **options)


def random_scene(seed):
    """Return one to three sources in a room, at an array whose last microphone is a spare."""
    rng = np.random.default_rng([3, seed])
    count = 1 + seed % 3
    layout = [ring(6, 0.05), ball(8, 0.1), ring(4, 0.04), ball(16, 0.15)][seed % 4]
    microphones = np.vstack([layout, 0.3 * layout[0]])
    azimuths = rng.uniform(0, 360) + 110 * np.arange(count) + rng.uniform(-15, 15, count)
    emitted = babble(count)
    if seed % 2:
        emitted[0] = 0.7 * band_noise(100, 7000, seed)
    signals = in_room(at(azimuths), microphones, emitted, t60=0.3).sum(axis=0)
    return hiss(signals, 30), microphones, count


@pytest.mark.parametrize("seed", range(6))
def test_the_count_bears_a_microphone_a_crop_and_a_millimetre(seed):
    signals, microphones, count = random_scene(seed)
    usual = signals[:, :-1]
    layout = microphones[:-1]
    errors = np.random.default_rng(seed).normal(size=layout.shape)
    errors *= 1e-3 / np.linalg.norm(errors, axis=1, keepdims=True)
    results = {
        "as it is": found(usual, layout),
        "one more microphone": found(signals, microphones),
        "a tenth cropped": found(usual[len(usual) // 10 :], layout),
        "a millimetre off": found(usual, layout + errors),
    }
    counts = {name: each.reflection_of.count(None) for name, each in results.items()}
    assert counts == dict.fromkeys(results, count)


@pytest.mark.parametrize("count", [16, 17])
def test_two_noises_in_a_room_on_sixteen_and_on_seventeen_microphones(count):
    places = np.array([[0.3, 0.1, 1.0], [-0.3, -0.1, 1.1]])
    microphones = spiral(17, 0.4)[:count]
    emitted = [band_noise(200, 7000, 1), 0.5 * band_noise(200, 7000, 2)]
    result = found(hiss(in_room(places, microphones, emitted).sum(axis=0), 30), microphones)
    assert miss(result.positions[:2], places) < 0.03
    assert result.reflection_of.count(None) == 2


@pytest.mark.parametrize("height", [5e-4, -5e-4])
def test_a_nearly_flat_array_is_a_flat_one(height):
    signals = hiss(in_room(at([70], elevation=20), BOARD, babble(1))[0], 30)
    uneven = BOARD.copy()
    uneven[0, 2] = height
    flat = found(signals, BOARD)
    result = found(signals, uneven)
    assert result.elevation_deg == pytest.approx(flat.elevation_deg, abs=2)
    assert result.direction_std_deg == pytest.approx(flat.direction_std_deg, rel=0.3)
    assert any("planar" in note for note in result.notes)


def test_a_geometry_that_is_too_small_keeps_its_directions_and_is_named():
    triangle = ring(3, 0.12)
    signals = hiss(in_room(at([30, 150]), triangle, babble(2, 3), t60=0.3).sum(axis=0), 30)
    result = found(signals, 0.85 * triangle)
    assert np.sort(result.azimuth_deg) == pytest.approx([30, 150], abs=5)
    assert warned(result, "times as large")


@pytest.mark.parametrize("hertz", [1000, 1007, 2510])
def test_a_tone_beside_a_noise_is_as_exact_between_two_bins_as_on_one(hertz):
    places = np.array([[0.3, 0.1, 1.0], [-0.25, -0.15, 1.0]])
    tone = np.sin(2 * np.pi * hertz * np.arange(2 * RATE) / RATE)
    microphones = spiral(16, 0.5)
    signals = free_field(places, microphones, [band_noise(1200, 2200, 1), tone]).sum(axis=0)
    result = found(hiss(signals, 40), microphones)
    assert miss(result.positions, places) < 0.002
    np.testing.assert_allclose(result.activity_s, [[[0, 2]], [[0, 2]]], atol=0.01)


def test_a_far_region_loses_no_part_of_a_machine():
    places = np.array([[0.3, 0.1, 1.0], [-0.25, 0.2, 1.1], [0.0, -0.3, 0.9]])
    emitted = [band_noise(300, 1800, 1), band_noise(1500, 4000, 2), band_noise(4500, 7500, 3)]
    microphones = spiral(32, 0.4)
    signals = hiss(free_field(places, microphones, emitted).sum(axis=0), 30)
    result = found(signals, microphones, region=[(-30, 30), (-30, 30), (0.5, 30)])
    assert miss(result.positions, places) < 0.02


def test_a_source_that_is_thirty_decibels_down_is_not_listed_unless_it_is_asked_for():
    places = np.array([[0.3, 0.1, 1.0], [-0.25, 0.2, 1.1]])
    emitted = [band_noise(300, 3000, 1), 0.03 * band_noise(3500, 7000, 2)]
    microphones = spiral(32, 0.4)
    signals = hiss(free_field(places, microphones, emitted).sum(axis=0), 60)
    assert miss(found(signals, microphones).positions, places[:1]) < 0.01
    assert miss(found(signals, microphones, sources=2).positions, places) < 0.01
