from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread

import sfd_keras as sfd
from recordings import RATE, RING, at, babble, free_field, hiss
from sfd_keras.output import views
from sfd_keras.output.plots.marks import label_offsets
from sfd_keras.pipeline.track import Track
from support import PLACES, SPHERE, gaussian, noisy, pressure

CASES = {
    "tone": lambda: sfd.decompose(noisy(pressure(), 20), SPHERE, 500),
    "nothing": lambda: sfd.decompose(gaussian((64,)), SPHERE, 500),
    "talkers": lambda: sfd.decompose(
        sfd.Measurement.from_signals(
            hiss(free_field(at([30, 200]), RING, babble(2)).sum(0)), RING, RATE
        )
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_nothing_is_cut_off_and_the_marks_are_explained(case):
    figure = CASES[case]().plot("a.png")
    pixels = imread("a.png")
    assert pixels[:, [0, 1, -2, -1]].min() == pixels[[0, -1]].min() == 1
    drawn = {line.get_label() for panel in figure.axes if panel.images for line in panel.lines}
    assert drawn == {text.get_text() for text in figure.legends[0].get_texts()}
    assert ("source found" if case == "talkers" else "microphone") in drawn


def test_a_plot_replaces_no_file_unasked_and_takes_no_batch(tmp_path):
    (tmp_path / "a.png").write_text("mine")
    with pytest.raises(sfd.InputError, match="exists"):
        CASES["tone"]().plot("a.png")
    with pytest.raises(sfd.InputError, match="batch"):
        sfd.decompose([pressure()], SPHERE, 500, 2, method="gridless").plot()


def test_what_is_left_shows_a_missed_source_and_no_side_lobe():
    one, both = (sfd.decompose(pressure(), SPHERE, 500, n, method="gridless") for n in (1, 2))
    observed, left = views.beamformer(one, PLACES)
    assert left[1] > 0.5 * observed[1]
    assert views.beamformer(both, both._site.probes)[1].max() < 1e-6 * observed[0]


def test_labels_of_crowded_sources_do_not_overlap():
    places = 100 + np.random.default_rng(0).normal(size=(6, 2))
    centres = places + label_offsets(places, np.full(6, 5))
    assert all((np.abs(a - b) >= [5, 10]).any() for a, b in combinations(centres, 2))


def test_a_still_talker_at_zero_degrees_does_not_jump_across_the_chart():
    angles = np.array([358.0, 1.0, 359.5, 2.0])
    track = Track(np.arange(4.0), angles, 0 * angles, np.zeros((4, 3)), 0 * angles)
    tracking = SimpleNamespace(tracks=[track], _by_direction=True, calibrated=True)
    assert views.series(tracking, track)["azimuth (°)"] == pytest.approx([-2, 1, -0.5, 2])
