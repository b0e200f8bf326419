"""Why the tuned constants are what they are: each is halved and doubled on the tuning seeds.

A constant is well chosen if neither change is better by more than a scene or two.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from types import ModuleType

import numpy as np

import sfd_keras as sfd
from benchmarks import meetings, real_world, suite, world
from benchmarks.common import show
from sfd_keras.dsp import bins, channels, onsets
from sfd_keras.solvers import arrival_times, mixture_count, spectrum
from sfd_keras.tracking import association, turns

_ON_SCENES = {
    channels: ("agreement",),
    arrival_times: ("survey_error",),
    spectrum: ("min_energy_share", "min_residual_share"),
}
_ON_MEETINGS = {turns: ("active", "share", "pause_s"), association: ("gate",)}
_ON_TRACKS = {
    onsets: ("power", "audible"),
    bins: ("share",),
    mixture_count: ("min_gain", "min_moment_share"),
}


@contextlib.contextmanager
def _scaled(module: ModuleType, name: str, factor: float) -> Iterator[None]:
    usual = module.TUNING
    module.TUNING = dataclasses.replace(usual, **{name: factor * getattr(usual, name)})
    try:
        yield
    finally:
        module.TUNING = usual


def _sweep(title: str, constants: dict[ModuleType, tuple[str, ...]], score: object) -> None:
    rows, usual = [], score()
    for module, names in constants.items():
        for name in names:
            scores = []
            for factor in (0.5, 2):
                with _scaled(module, name, factor):
                    scores.append(score())
            rows.append(
                [
                    f"{module.__name__.split('.')[-1]}.{name}",
                    getattr(module.TUNING, name),
                    scores[0],
                    usual,
                    scores[1],
                ]
            )
    show(title, ["constant", "value", "halved", "as it is", "doubled"], rows)


def _is_tracked(meeting: meetings.Meeting) -> bool:
    recording = sfd.Measurement.from_signals(meeting.signals, meeting.microphones, meetings.RATE)
    return len(sfd.track(recording).tracks) == len(meeting.azimuths)


def run(small: bool) -> None:
    """Print the tables."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        scenes = [world.draw(seed, 0) for seed in range(2 if small else 100)]
        scenes += [real_world.draw(seed, 0) for seed in range(0 if small else 40)]
        constants = {channels: ("agreement",)} if small else _ON_SCENES
        _sweep(
            f"Right answers, of {len(scenes)}",
            constants,
            lambda: sum(suite.judged(each)["verdict"] == "right" for each in scenes),
        )
        if not small:
            held = [meetings.draw(seed, 0) for seed in (1, 2, 5)]
            _sweep(
                "Diarization error (%)",
                _ON_MEETINGS,
                lambda: np.mean([100 * meetings.diarized(each)[0] for each in held]),
            )
            _sweep("Meetings with a track each", _ON_TRACKS, lambda: sum(map(_is_tracked, held)))
