"""Tracks from made-up detections, whose true owners are known."""

import numpy as np
import pytest

from recordings import at
from sfd_keras.tracking.association import Detection, Tracker
from sfd_keras.tracking.paths import trajectories_of

HOP = 0.375


def tracks(seconds, *ways):
    """Each way gives an azimuth at a time, or None in a pause."""
    tracker, rng, found = Tracker(), np.random.default_rng(0), []
    for now in np.arange(0, seconds, HOP):
        heard = [way(now) + 0.5 * rng.normal() for way in ways if way(now) is not None]
        places = at(np.array(heard), distance=1)
        found += tracker.add([Detection(now, now, p, p, np.zeros(3), 1, 0.6, 0.5) for p in places])
    return [
        (path.times, np.degrees(np.arctan2(path.positions[:, 1], path.positions[:, 0])))
        for path in trajectories_of(found, HOP)
    ]


@pytest.mark.parametrize("pause", [(0.7, 1.7), (1.3, 4.2), (2.2, 3.8)])
def test_a_walk_is_whole_across_a_pause_and_another_talkers_seat(pause):
    def walker(now):
        return None if pause[0] < now < pause[1] else 20 * now - 60

    seated, (times, azimuths) = sorted(tracks(7, lambda _: 0, walker), key=lambda t: np.ptp(t[1]))
    assert np.abs(seated[1]).max() < 8
    assert azimuths == pytest.approx(20 * times - 60, abs=8)
    assert np.ptp(times) > 6


@pytest.mark.parametrize(
    "way",
    [
        lambda now: 70 * np.sin(now / 4),
        lambda now: np.interp(now, [0, 4, 10, 14, 30, 38], [-80, 0, 0, 80, 80, -60]),
        lambda now: 2 * now - 60,
    ],
    ids=["paces", "stops", "creeps"],
)
def test_one_talker_is_one_track(way):
    ((times, azimuths),) = tracks(60, way)
    assert azimuths == pytest.approx(way(times), abs=5)


def test_neighbours_who_take_turns_are_no_walk():
    found = tracks(6, lambda now: 30 * (now // 1.5))
    assert [np.median(azimuths) for _, azimuths in found] == pytest.approx([0, 30, 60, 90], abs=2)
