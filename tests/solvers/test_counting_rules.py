"""The rules that decide whether a source counts, each on a few numbers and with no search."""

import numpy as np
import pytest

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.models.gaussian import Fit, Problem
from sfd_keras.solvers import count
from sfd_keras.solvers.mixture_count import Merits
from sfd_keras.solvers.scan import false_alarm_threshold, grid_for
from sfd_keras.solvers.stepwise import stepwise
from support import PLACES, SPHERE, ball, gaussian, green, noisy, pressure


class Scripted:
    """A search whose fits are their own sizes. It counts sources at the sizes that it is given."""

    def __init__(self, real_sizes, largest=9):
        self.real_sizes = real_sizes
        self.largest = largest
        self.tried = 0

    def grown(self, size, uncounted, is_needed):
        if size == self.largest:
            return None
        self.tried = size + 1
        return size + 1

    def counted(self, size):
        return size if size in self.real_sizes else 0

    def pruned(self, size, is_needed):
        return size - 1 if is_needed or size not in self.real_sizes else None


@pytest.mark.parametrize(
    ("real_sizes", "look_ahead", "listed", "tried"),
    [
        (set(), 3, 0, 3),
        ({1, 2}, 1, 2, 3),
        ({1, 2}, 3, 2, 5),
        # Of three equal sources, only the last one lowers the residual much.
        ({3}, 3, 3, 6),
        ({3}, 2, 0, 2),
    ],
)
def test_the_search_looks_beyond_the_last_source_that_counted(
    real_sizes, look_ahead, listed, tried
):
    search = Scripted(real_sizes)
    assert stepwise(search, 0, max_size=8, look_ahead=look_ahead, spares=1) == listed
    assert search.tried == tried


@pytest.mark.parametrize("real_sizes", [set(), {1}, {1, 2, 3, 4, 5}])
def test_a_stated_count_is_kept_whatever_counts(real_sizes):
    assert stepwise(Scripted(real_sizes), 0, max_size=8, look_ahead=1, spares=1, wanted=3) == 3


def test_the_search_ends_at_its_limit_or_when_nothing_is_left():
    every_size = set(range(1, 10))
    assert stepwise(Scripted(every_size), 0, max_size=4, look_ahead=3, spares=1) == 4
    assert stepwise(Scripted(every_size, largest=2), 0, max_size=4, look_ahead=3, spares=1) == 2


def problem_of(snapshots, microphones=SPHERE):
    """The problem for (K, M) snapshots at 500 Hz."""
    setup = TrainingSetup.create(500, microphones)
    data = np.asarray(snapshots)[None, None]
    return Problem.create(setup.site, setup.wavenumbers, data, snapshots=len(snapshots))


def fit_at(places, snapshots, microphones):
    """The least-squares fit of sources that stay at these places."""
    fields = green(places, microphones).T
    residual = snapshots.T - fields @ np.linalg.lstsq(fields, snapshots.T)[0]
    cost = np.sum(np.abs(residual) ** 2) / np.sum(np.abs(snapshots) ** 2)
    return Fit(places[None], np.array([cost]))


def second_counts(snapshots, places=PLACES, microphones=SPHERE):
    snapshots = np.atleast_2d(snapshots)
    one, both = (fit_at(places[:size], snapshots, microphones) for size in (1, 2))
    return count._extra_source_is_real(problem_of(snapshots, microphones), one, both)


@pytest.mark.parametrize(("level_db", "counts"), [(0, True), (-17, True), (-23, False)])
def test_a_source_counts_within_twenty_decibels_of_the_strongest(level_db, counts):
    assert second_counts(noisy(pressure(amplitudes=[1, 10 ** (level_db / 20)]), 60)) == counts


@pytest.mark.parametrize(("snr_db", "counts"), [(20, True), (3, False)])
def test_a_source_must_stand_out_of_the_noise(snr_db, counts):
    assert second_counts(noisy(pressure(amplitudes=[1, 0.2]), snr_db)) == counts


def test_a_source_that_mends_only_one_channel_does_not_count():
    beside_a_microphone = np.array([PLACES[0], 0.99 * SPHERE[7]])
    faulty = green(PLACES[0])
    faulty[7] *= 5
    assert not second_counts(noisy(faulty, 40), beside_a_microphone)


@pytest.mark.parametrize(("snapshots", "counts"), [(1, False), (200, True)])
def test_few_microphones_need_several_snapshots_for_a_second_source(snapshots, counts):
    few = ball(8, 1.0)
    observed = noisy(gaussian((snapshots, 2), seed=3) @ green(PLACES, few), 10)
    assert second_counts(observed, microphones=few) == counts


def test_noise_alone_passes_the_threshold_no_more_often_than_was_asked():
    problem = problem_of(gaussian((1, 64)))
    fields = green(grid_for(problem).grid.points)
    fields /= np.linalg.norm(fields, axis=1, keepdims=True)
    noise = gaussian((2000, 64), seed=1)
    noise /= np.linalg.norm(noise, axis=1, keepdims=True)
    best_shares = np.max(np.abs(noise @ fields.conj().T) ** 2, axis=1)

    # Neighbouring points are no independent chances, so the threshold is a cautious one.
    assert 0.02 < np.mean(best_shares > false_alarm_threshold(problem, 0, 0.1)) < 0.1


def beside_a_clear_source(gain=0.1, breadth=5, moment_share=0.6, likeness=0.1):
    return Merits(*np.array([[0.5, 7, 0.9, likeness], [gain, breadth, moment_share, likeness]]).T)


@pytest.mark.parametrize(
    ("merits", "is_real"),
    [
        pytest.param({}, True, id="a second talker"),
        pytest.param({"gain": 0.01}, False, id="too faint"),
        pytest.param({"breadth": 1.5}, False, id="heard in one band"),
        pytest.param({"moment_share": 0.1}, False, id="an echo, with no moments of its own"),
        pytest.param({"likeness": 0.8}, False, id="a weak copy of its neighbour"),
        pytest.param({"likeness": 0.8, "gain": 0.3}, True, id="a close neighbour"),
        pytest.param({"likeness": 0.8, "gain": 0.3, "moment_share": 0.4}, False, id="half of one"),
    ],
)
def test_a_mixtures_second_source_is_judged_by_its_merits(merits, is_real):
    assert beside_a_clear_source(**merits).real.tolist() == [True, is_real]


@pytest.mark.parametrize(
    ("gain", "breadth", "is_real"),
    [(0.1, 4, True), (0.1, 2.5, False), (0.3, 2.5, True), (0.3, 1.9, False), (1, 1.9, True)],
)
def test_a_lone_source_may_be_narrower_the_more_it_gains(gain, breadth, is_real):
    assert Merits(*np.array([[gain], [breadth], [1], [0]])).real.tolist() == [is_real]
