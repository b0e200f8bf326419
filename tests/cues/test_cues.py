"""The physics in front of the networks for recordings, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.special import expit

from recordings import BOARD, CUBE, RATE, RING, at, babble, band_noise, free_field, hiss, in_room
from sfd_keras.acoustics.units import azimuth_deg, unit
from sfd_keras.cues.analysis import beams_for_take
from sfd_keras.cues.chart import Chart
from sfd_keras.cues.features import LEVEL_UNIT, TAKE_SHAPES, WINDOW_SHAPES, ProposalBeams
from sfd_keras.cues.framing import Take, choose_framing
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.site import MOST_MICROPHONES, Site, used_channels
from support import ball, ring, spiral

LINE = np.linspace(-0.14, 0.14, 8)[:, None] * [1.0, 0, 0]


def site_of(microphones, speed=343.0):
    return Site.free(NUMPY, microphones - microphones.mean(axis=0), speed)


def lookout_of(samples, microphones, rate=RATE, speed=343.0):
    return beams_for_take(Take.of(NUMPY, samples, rate), site_of(microphones, speed))


def degrees_to_nearest(places, true):
    cosines = unit(np.asarray(true)) @ unit(places).T
    return np.degrees(np.arccos(cosines.max(axis=1).clip(-1, 1)))


@given(st.integers(0, 10**6), st.sampled_from([(CUBE, 3), (RING, 2), (LINE, 1)]))
def test_a_chart_keeps_all_that_the_array_hears_of_a_point(seed, array):
    rng = np.random.default_rng(seed)
    microphones = array[0] @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    chart = Chart.of(NUMPY, microphones)
    points = rng.normal(size=(5, 3)) * 10 ** rng.uniform(-1.5, 1)
    again = chart.points(chart.coordinates(points))

    def distances(places):
        return np.linalg.norm(places[:, None] - microphones, axis=-1)

    assert chart.dimensions == array[1]
    np.testing.assert_allclose(distances(again), distances(points), rtol=1e-6)


@given(st.integers(2, 1024))
def test_the_used_channels_rise_from_the_first(count):
    used = used_channels(NUMPY, count)
    assert len(used) == min(count, MOST_MICROPHONES)
    assert used[0] == 0
    assert (np.diff(used) > 0).all()
    assert used[-1] < count


@pytest.mark.parametrize("microphones", [spiral(128, 1.0), ball(110, 1.0), ring(64, 1.0)])
def test_the_used_channels_cover_the_whole_array(microphones):
    used = microphones[used_channels(NUMPY, len(microphones))]
    assert np.linalg.norm(used.mean(axis=0)) < 0.25


@pytest.mark.parametrize("rate", [100, 8000, 44_100, 250_000])
def test_the_bins_add_up_to_a_tones_squared_peak_at_any_rate(rate):
    hertz = min(0.11 * rate, 3000)
    tone = 3 * np.cos(2 * np.pi * hertz / rate * np.arange(30 * 178 * rate // int(hertz))) + 50
    framing = choose_framing(Take.of(NUMPY, np.column_stack(4 * [tone]), rate), site_of(BOARD))
    power = np.abs(framing.spectra(framing.samples(0))[:, 5:15] / framing.gain) ** 2
    assert power.sum(axis=0) == pytest.approx(9, rel=0.02)
    peak = framing.frequencies[power.sum(axis=(1, 2)).argmax()]
    assert peak == pytest.approx(hertz, abs=np.diff(framing.frequencies)[0])


def test_the_frames_follow_a_sound_far_above_speech():
    samples = np.column_stack(4 * [band_noise(3000, 5000, 0)])
    framing = choose_framing(Take.of(NUMPY, samples, 12 * RATE), site_of(BOARD / 12))
    assert framing.frequencies[-1] > 12 * 5000


@pytest.mark.parametrize("microphones", [RING, CUBE, LINE], ids=["ring", "cube", "line"])
def test_every_talker_is_among_the_proposals(microphones):
    places = at([25, 70, 150], elevation=0 if microphones is LINE else 20)
    samples = hiss(free_field(places, microphones, babble(3)).sum(axis=0))
    assert degrees_to_nearest(lookout_of(samples, microphones).proposals.places, places).max() < 4


def test_a_talker_inside_the_microphones_is_proposed_to_a_millimetre():
    microphones = ball(20, 1.0) - ball(20, 1.0).mean(axis=0)
    place = np.array([[0.3, -0.2, 0.4]])
    beams = lookout_of(hiss(free_field(place, microphones, babble(1))[0]), microphones)
    assert np.linalg.norm(beams.proposals.places[0] - place) < 1e-3


def test_the_cues_are_the_same_in_water_and_at_any_level():
    samples = hiss(free_field(at([40, 200]), CUBE, babble(2, 1)).sum(axis=0))
    in_air = lookout_of(samples, CUBE, RATE / 2, 343 / 2)
    in_water = lookout_of(1e-7 * samples, CUBE * 1484 / 343, RATE / 2, 1484 / 2)
    assert (
        degrees_to_nearest(in_water.proposals.places[:2], in_air.proposals.places[:2]).max() < 0.5
    )
    np.testing.assert_allclose(
        in_water.window_cues(0)["level"], in_air.window_cues(0)["level"], atol=1e-2
    )


def test_the_bins_pull_a_proposal_to_its_source():
    place = at([50], 2.0, 30)
    beams = lookout_of(free_field(place, CUBE, [band_noise(0, 8000, 1)])[0], CUBE)

    # Move the first proposal off the source by a known step along its two sharp axes.
    chart = beams.site.chart
    step = np.array([0, 0.3, -0.2])
    aside = chart.points(chart.coordinates(place) - step @ beams.axes.steps[0])
    proposals = beams.proposals._replace(places=np.vstack([aside, beams.proposals.places[1:]]))
    moved = ProposalBeams.of(beams.site, beams.framing, proposals, beams.reference, beams.scale)

    pulls = moved.window_cues(0)["pulls"][0].mean(axis=2)
    slopes = moved.take_cues()["slopes"][0]
    move = (slopes * pulls).sum(axis=1) / (slopes**2).sum(axis=1)
    back = chart.points(chart.coordinates(aside) + move[1:] @ moved.axes.steps[0, 1:])
    assert degrees_to_nearest(back, place) < 0.15 * degrees_to_nearest(aside, place)


@pytest.mark.parametrize("samples", [np.zeros((300, 4)), np.ones((9000, 4)), 1e12 * np.eye(900, 4)])
def test_the_cues_of_silence_an_offset_and_a_spike_are_finite(samples):
    beams = lookout_of(samples, BOARD)
    cues = {**beams.window_cues(0), **beams.take_cues()}
    assert {name: each.shape for name, each in cues.items()} == {**WINDOW_SHAPES, **TAKE_SHAPES}
    assert all(np.isfinite(each).all() for each in cues.values())


def remainder_beside(second_sound, second_place):
    """Return the mean remainder's share in dB, and its likeness to the second place."""
    places = np.vstack([at([40]), second_place])
    sounds = [band_noise(0, 8000, 1), 0.4 * second_sound]
    beams = lookout_of(hiss(free_field(places, CUBE, sounds).sum(axis=0), 30), CUBE)
    row = (unit(beams.proposals.places) @ unit(places[1])).argmax()
    cues = beams.window_cues(0)
    share_db = 10 * np.log10(np.exp(LEVEL_UNIT * cues["remainder_share"][0, 40:]).mean())
    return share_db, cues["remainder_likeness"][row, 40:].mean()


def test_another_source_stays_in_the_remainder_and_an_echo_does_not():
    elsewhere = at([170])
    other_db, likeness_to_other = remainder_beside(band_noise(0, 8000, 2), elsewhere)
    echo_db, _ = remainder_beside(np.roll(band_noise(0, 8000, 1), 384), elsewhere)

    # The second sound holds 0.16 / 1.16 of the power, which is -8.6 dB.
    assert other_db == pytest.approx(-8.6, abs=2)
    # The cue is half the log odds, and a likeness by chance is 1 / 7.
    assert expit(2 * likeness_to_other) > 0.8
    assert echo_db < other_db - 6


def test_a_talker_far_under_a_fan_is_among_the_proposals():
    places = at([200, 60])
    fan = lfilter([1], [1, -0.7], np.random.default_rng(5).normal(size=3 * RATE))
    sounds = [babble(1, 3)[0], 3 * fan / fan.std()]
    beams = lookout_of(hiss(in_room(places, RING, sounds).sum(axis=0), 25), RING)
    assert np.abs(azimuth_deg(beams.proposals.places) - 200).min() < 8
