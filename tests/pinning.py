"""Comparing what a release wrote with what is written now."""

import contextlib
import csv
import io
import json
import runpy
import tarfile
from pathlib import Path

import numpy as np
import pytest

#: A recording's numbers may move so far, where it is of steady sound in a free field.
WITHIN = {
    "azimuth_deg": 0.4,
    "elevation_deg": 3.0,
    "position_m": 0.08,
    "positions": 0.08,
    "level_db": 0.7,
    "levels_db": 0.7,
    "explained": 0.06,
    "direct_to_reverberant_db": 1.0,
    "misfit": 0.06,
    "frequencies_hz": 1e-6,
    "window_s": 1e-6,
}
#: Talkers in a room may move by the error bars that the releases gave them, which were about these.
#: Error bars themselves are held to their coverage, in tests/pipeline.
TALKERS_WITHIN = WITHIN | {
    "azimuth_deg": 1.0,
    "elevation_deg": 9.0,
    "position_m": 0.25,
    "positions": 0.25,
    "level_db": 1.0,
    "levels_db": 1.0,
    # The releases took early reflections for direct sound, and explained about 0.08 too much.
    "explained": 0.12,
    "misfit": 0.12,
    "direct_to_reverberant_db": 2.0,
}
SYLLABLE_S = 0.35


def unpack(fixtures):
    with tarfile.open(fixtures / "stored.tar.xz") as archive:
        archive.extractall(filter="data")


def answers(fixtures):
    """What the release's program prints now, and what it printed then."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(fixtures / "program.py"), run_name="__main__")
    now = json.loads(printed.getvalue().splitlines()[-1])
    return now, json.loads((fixtures / "answers.json").read_text())


def alike(now, then, where):
    assert now == pytest.approx(then, rel=2e-3, abs=1e-6, nan_ok=True), where


def assert_holds(now, then, where="", numbers=alike):
    """Everything in ``then`` is in ``now``, which may have gained keys.

    What holds for every recording of an array has moved from the warnings to the notes.
    """
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key], f"{where}/{key}", numbers)
    elif where.endswith("/model") and then is None:
        # A recording's result has come to name the networks that heard it.
        assert now is None or now.startswith("sfd_audio"), where
    elif where.endswith("/notes"):
        assert set(then) <= set(now), where
    elif where.endswith("/warnings"):
        now, then = (each.split(" | ") if isinstance(each, str) else each for each in (now, then))
        general = ("the range of", "the array is planar", "a small array follows")
        assert [line.split(":")[0] for line in now if line and not line.startswith(general)] == [
            line.split(":")[0] for line in then if line and not line.startswith(general)
        ], where
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, where, numbers)
    elif isinstance(then, float):
        numbers(now, then, where)
    else:
        assert now == then, where


def rows(path):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    lines = csv.DictReader(Path(path).read_text().splitlines())
    return [{key: value(cell) for key, cell in row.items()} for row in lines]


def assert_same_surface(now, then):
    """Every function keeps its arguments, and every command its flags."""
    for name, arguments in then["arguments"].items():
        today = now["arguments"][name]
        positional = [each for each in arguments if not each[1]]
        assert today[: len(positional)] == positional, name
        assert {each[0] for each in arguments} <= {each[0] for each in today}, name
    for name, flags in then["flags"].items():
        assert set(flags) <= set(now["flags"][name]), name


def of_talkers(now, then, where):
    key = where.rsplit("/", 1)[1]
    if "std" in key:
        assert 0.25 < now / then < 4, where
    elif key not in ("position_covariance_m2", "spectrum_db"):
        assert now == pytest.approx(then, abs=TALKERS_WITHIN.get(key, 1e-6), nan_ok=True), where


def assert_same_turns(now, then):
    """The same start, and nothing is lost but the length of one syllable.

    Shorter pauses are now part of a turn. The masks give a faint syllable under another talker's
    voice to that talker, which can end a turn early.
    """
    now = np.array(now)
    then = np.array(then)
    assert now[0, 0] == pytest.approx(then[0, 0], abs=0.1)
    assert -SYLLABLE_S < now[-1, 1] - then[-1, 1] < 0.1
    times = np.concatenate([np.arange(start, end, 0.01) for start, end in then])[:, None]
    is_kept = ((now[:, 0] - 0.1 <= times) & (times <= now[:, 1] + 0.1)).any(axis=1)
    assert 0.01 * (~is_kept).sum() < SYLLABLE_S


def assert_same_tracks(now, then):
    """Each talker has a track with the same keys, at the same place and level."""
    assert len(now) == len(then)
    by_place = (sorted(each, key=lambda t: np.median(t["azimuth_deg"])) for each in (now, then))
    for new, old in zip(*by_place, strict=True):
        assert list(new)[: len(old)] == list(old)
        assert len(new["times_s"]) >= len(old["times_s"]) - 1
        for key, within in (("azimuth_deg", 1.5), ("elevation_deg", 6), ("level_db", 3)):
            assert np.median(new[key]) == pytest.approx(np.median(old[key]), abs=within), key


def octave_levels(hertz, levels_db):
    """Return a spectrum's levels in the octaves from 250 Hz to 4 kHz, whatever its bins are."""
    hertz = np.array(hertz)
    below = np.cumsum(10 ** (np.array(levels_db) / 10))
    upper_edges = hertz + (hertz[1] - hertz[0]) / 2
    return 10 * np.log10(np.diff(np.interp(177 * 2.0 ** np.arange(6), upper_edges, below)) + 1e-9)


def assert_same_talkers(now, then):
    """For a document of ``decompose`` or ``track``, or anything else."""
    if isinstance(then, dict) and "tracks" in then:
        assert_same_tracks(now["tracks"], then.pop("tracks"))
    if isinstance(then, dict) and "sources" in then:
        for new, old in zip(now["sources"], then["sources"], strict=True):
            assert_same_turns(new["active_s"], old.pop("active_s"))
            new_levels = octave_levels(now["frequencies_hz"], new["spectrum_db"])
            old_levels = octave_levels(then["frequencies_hz"], old.pop("spectrum_db"))
            loud = old_levels > old_levels.max() - 15
            assert np.median(np.abs(new_levels - old_levels)[loud]) < 1
        then.pop("frequencies_hz")
    assert_holds(now, then, numbers=of_talkers)
