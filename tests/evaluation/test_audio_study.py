"""``sfd evaluate --audio``, and how it judges an answer."""

import numpy as np
import pytest

from recordings import CUBE, RING, at
from sfd_keras.evaluation.audio_scenes import Talk
from sfd_keras.evaluation.audio_scores import Answer, score
from support import assert_refused, strict_json


@pytest.mark.parametrize(
    ("microphones", "listed", "is_right"),
    [
        (RING, at([107, 353], elevation=60), True),
        (RING, at([109, 0]), False),
        (RING, at([100, 0, 200]), False),
        (RING, at([100]), False),
        (RING, at([1, 2]), False),
        (CUBE, at([100, 0], elevation=22), True),
        (CUBE, at([100, 0], elevation=24), False),
    ],
)
def test_an_answer_is_right_with_each_talker_once_within_8_degrees(microphones, listed, is_right):
    talk = Talk("small", "plain", microphones, at([0, 100]), np.zeros(0))
    assert score(talk, Answer(listed)).is_right == is_right


def test_an_interval_reaches_two_standard_deviations():
    talk = Talk("small", "plain", RING, at([0]), np.zeros(0))
    answer = Answer(at([358.1], elevation=17), np.ones((1, 3)), np.ones((1, 2)))
    assert score(talk, answer).is_covered.tolist() == [True, False]


def test_all_four_methods_find_a_lone_talker(cli):
    pytest.importorskip("pyroomacoustics")
    rows = strict_json(cli("evaluate", "--audio", "--scenes", 1, "--json").out)["rows"]
    methods = ["network", "broadband", "srp", "normmusic", "network", "broadband"]
    assert [(row["method"], row["right"]) for row in rows] == [(name, 1) for name in methods]
    assert rows[0]["model"] == "sfd_audio (shipped)"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--audio --freq 500", "takes no --freq"),
        ("--audio --method hybrid", "choose from network"),
        ("--audio --speech nowhere", "no WAV or FLAC"),
        ("--speech .", "add --audio"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(cli, options, words):
    assert_refused(cli("evaluate", *options.split()), words)
