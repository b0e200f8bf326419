"""Which of a recording's sources are listed, decided on a few numbers and with no recording."""

import numpy as np
import pytest

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.pipeline.recordings.sources import (
    Source,
    are_loud_enough,
    parents_of,
    without_twins,
)
from support import PLACES

SITE = TrainingSetup.create(500).site


def source_at(position, std_m=0.01, presence=0.4, row=0, **others):
    return Source(np.array(position), std_m**2 * np.eye(3), presence, (row,), **others)


def test_a_fit_lists_a_source_within_twenty_decibels():
    powers = 10 ** (np.array([[0, -19, -21]]) / 10)
    assert are_loud_enough(powers, np.array([1000.0])).tolist() == [True, True, False]


def test_a_hum_does_not_hide_a_hiss_nor_the_hiss_the_hum():
    """The A-weighting takes 30 dB off 50 Hz, so each is the strongest by one measure."""
    hertz = np.array([50.0, 2000.0])
    hum, hiss, faint_hum = [1, 0], [0, 1e-3], [1e-3, 0]
    powers = np.transpose([hum, hiss, faint_hum])
    assert are_loud_enough(powers, hertz).tolist() == [True, True, False]


@pytest.mark.parametrize(("stds_m", "count"), [((0.02, 0.02), 1), ((0.02, 0.001), 2)])
def test_two_places_are_one_only_within_the_error_bars_of_both(stds_m, count):
    pair = [source_at(PLACES[0], stds_m[0]), source_at(PLACES[0] + [0.01, 0, 0], stds_m[1])]
    assert len(without_twins(SITE, pair)) == count


def test_twins_pool_their_presence_and_their_masks():
    places = [PLACES[0], PLACES[1], PLACES[0] + 1e-3]
    sources = [source_at(place, row=row) for row, place in enumerate(places)]
    joined, other = without_twins(SITE, sources)
    assert (joined.presence, joined.rows) == (pytest.approx(0.8), (0, 2))
    assert (other.presence, other.rows) == (0.4, (1,))
    np.testing.assert_array_equal(joined.position, PLACES[0])


def test_an_echo_belongs_to_the_direct_source_nearest_to_its_origin():
    echo = source_at(PLACES[0] + 0.01, echo_of=PLACES[1] + 0.05)
    assert parents_of([source_at(PLACES[0]), source_at(PLACES[1]), echo]) == [None, None, 2]
    assert parents_of([echo]) == [None]
