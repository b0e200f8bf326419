"""Aliasing, few microphones, and other causes of silent wrong answers."""

import re

import numpy as np
import pytest

import sfd_keras as sfd
from recordings import CUBE, RATE, RING, at, free_field, hiss
from support import gaussian, green, miss, noisy, pressure, ring, spiral, warned


def grid(side, pitch):
    steps = pitch * (np.arange(side) - (side - 1) / 2)
    return np.array([[x, y, 0] for x in steps for y in steps])


def steady(microphones, places, snr_db=30, seconds=1):
    emitted = np.random.default_rng(1).normal(size=(len(places), seconds * RATE))
    return hiss(free_field(places, microphones, emitted).sum(axis=0), snr_db)


@pytest.mark.parametrize(
    ("microphones", "hertz", "place", "region"),
    [
        (grid(4, 0.042), 10_000, [1.2, 0.2, 1.5], None),
        (grid(3, 0.04), 22_000, [0.7, 0.2, 1.2], [(-1, 1), (-1, 1), (0.5, 2)]),
        (ring(8, 0.1), 9_000, [-0.5, 0.6, 0.9], None),
    ],
)
def test_the_right_lobe_is_found_or_named(microphones, hertz, place, region):
    for seed in range(4):
        observed = noisy(pressure([place], [1], microphones, hertz), 40, seed)
        result = sfd.decompose(observed, microphones, hertz, region=region)
        near = sfd.decompose(observed, microphones, hertz, 1, sfd.Ball(place, 0.1))
        assert len(result.positions) == 1
        assert 1 - result.explained <= (1 - near.explained) * 1.001
        assert miss(result.positions, [place]) < 0.3 or warned(result, "aliasing")


def test_a_lobe_that_fits_as_well_is_given():
    microphones, place = grid(4, 0.042), np.array([3.0, 0.5, 5])
    observed = noisy(pressure([place], [1], microphones, 10_000), 20)
    result = sfd.decompose(observed, microphones, 10_000, 1)
    rival = re.search(r"aliasing.*?at \((.*?)\) m", " ".join(result.warnings))[1].split(",")
    alike = green(np.vstack([result.positions, np.array(rival, float)]), microphones, 10_000)
    assert abs(np.vdot(*alike)) > 0.97 * np.prod(np.linalg.norm(alike, axis=1))
    assert miss(result.positions, [np.array(rival, float)]) > 1
    assert warned(sfd.decompose([observed] * 2, microphones, 10_000, 1), "2 of 2", "aliasing")


@pytest.mark.parametrize(
    ("microphones", "snr"), [(ring(4, 0.032), 30), (ring(3, 0.577), 30), (ring(7, 0.046), 10)]
)
def test_few_microphones_count_a_plain_source_and_no_noise(microphones, snr):
    def solve(signals):
        return sfd.decompose(
            sfd.Measurement.from_signals(signals, microphones, RATE, band=(1000, 4000))
        )

    signals = steady(microphones, [[1.2, 0.9, 0.5]], snr)
    result = solve(signals)
    assert result.azimuth_deg == pytest.approx([36.87], abs=1)
    assert not warned(result, "may not be real")
    assert not solve(np.random.default_rng(0).normal(size=signals.shape)).positions.size


def test_snapshots_allow_more_sources_than_one_does():
    observed = noisy(gaussian((200, 3)) @ green(at([20, 140, 250]), RING, 3000), 20)
    result = sfd.decompose(sfd.Measurement.from_snapshots(observed, RING, 3000))
    assert np.sort(result.azimuth_deg) == pytest.approx([20, 140, 250], abs=1)


def test_two_microphones_give_the_angle_from_their_axis():
    pair = np.array([[0.04, 0, 0], [-0.04, 0, 0]])
    for given in ({"band": (500, 2000)}, {}):
        result = sfd.decompose(
            sfd.Measurement.from_signals(steady(pair, [[1, 1, 1]]), pair, RATE, **given)
        )
        angle = re.search(r"ambiguous.*\+x end holds \((.*?)°", " ".join(result.notes))[1]
        assert float(angle) == pytest.approx(54.7, abs=1)


@pytest.mark.parametrize("hertz", [50, 6800])
def test_an_electrical_tone_is_named_and_passed_over(hertz):
    microphones, place = spiral(16, 0.3), [[0.4, -0.3, 1.0]]
    signals = steady(microphones, place)
    signals += 3 * signals.std() * np.sin(2 * np.pi * hertz * np.arange(RATE) / RATE)[:, None]
    result = sfd.decompose(sfd.Measurement.from_signals(signals, microphones, RATE))
    assert warned(result, f"{hertz} Hz", "electrical")
    assert miss(result.positions, place) < 0.02


@pytest.mark.parametrize("microphones", [RING, spiral(16, 0.1)])
def test_a_tone_on_the_axis_is_a_source(microphones):
    tone = np.sin(2 * np.pi * 3000 * np.arange(RATE) / RATE)
    signals = hiss(free_field([[0, 0, 1.5]], microphones, [tone])[0], 30)
    result = sfd.decompose(sfd.Measurement.from_signals(signals, microphones, RATE))
    assert result.elevation_deg == pytest.approx([90], abs=0.5)


@pytest.mark.parametrize("start", [20, 8000, 15980])
def test_a_click_in_a_band_counts_at_the_edges(start):
    click = np.zeros((1, RATE))
    click[0, start] = 1
    signals = hiss(np.roll(free_field(at([40]), CUBE, click)[0], -70, axis=0), 15)
    result = sfd.decompose(sfd.Measurement.from_signals(signals, CUBE, RATE, band=(1000, 3000)))
    assert result.azimuth_deg == pytest.approx([40], abs=1)


def test_a_half_plane_through_a_line_leaves_no_ambiguity():
    line = np.linspace(-0.5, 0.5, 16)[:, None] * [1, 0, 0]
    observed = noisy(pressure([[0.3, 1.2, 0]], [1], line, 2000), 40)
    assert not sfd.decompose(observed, line, 2000, region=[(-1, 1), (0.5, 2), (0, 0)]).warnings
    assert warned(
        sfd.decompose(observed, line, 2000, region=[(-1, 1), (-2, 2), (0, 0)]), "ambiguous"
    )


def test_clocks_that_differ_are_among_the_causes():
    signals = steady(CUBE, at([40]))
    signals = np.column_stack([np.roll(each, 16 * n) for n, each in enumerate(signals.T)])
    assert warned(sfd.decompose(sfd.Measurement.from_signals(signals, CUBE, RATE)), "clocks")


def test_sources_far_apart_in_azimuth_are_resolved_whatever_their_elevations():
    grid = 0.042 * np.array([[x, y, 0] for x in range(4) for y in range(4)]) - [0.063, 0.063, 0]
    observed = pressure([[0.2, -0.27, 0.22], [-0.06, -0.6, 0.002]], [1, 0.6j], grid, 3000)
    assert not warned(sfd.decompose(noisy(observed, 30), grid, 3000, 2), "not resolved")
