"""A machine on a hard floor, in a hall and beside a background."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pyoctaveband import weighting_filter
from scipy.spatial.transform import Rotation

import sfd_keras as sfd
from benchmarks import workshops
from benchmarks.machine import RATE, heard
from benchmarks.real_world import band_noise
from sfd_keras.acoustics.propagation.floor import Floor
from sfd_keras.output.reports import Report
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.simulation.workshops import RATE as WORKSHOP_RATE
from support import ROOT, assert_refused, green, miss, noted, spiral, strict_json, warned

ARRAY = spiral(24, 0.4)
PLACES = np.array([[0.3, 0.2, 1.0], [-0.2, -0.1, 1.0]])


def noises(*bands, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([band_noise(rng, RATE, RATE, band) for band in bands])


def found(signals, microphones=ARRAY, **options):
    hiss = 0.03 * signals.std() * np.random.default_rng(1).normal(size=signals.shape)
    return sfd.decompose(sfd.Measurement.from_signals(signals + hiss, microphones, RATE), **options)


@pytest.fixture(scope="module")
def hall():
    workshop = workshops.draw(1, SeedStream.VALIDATION)
    signals = workshop.record().signals
    return workshop, signals, workshops.decomposed(workshop, signals)


def test_a_floors_field_is_the_source_and_its_image():
    floor = Floor(foot=(0, -1, 0), upward=(0, 1, 0), factor=0.8)
    images = PLACES * [1, -1, 1] - [0, 2, 0]
    expected = green(PLACES, ARRAY) + 0.8 * green(images, ARRAY)
    np.testing.assert_allclose(floor.transfer(PLACES, ARRAY, 2 * np.pi * 500 / 343), expected)
    assert floor.solid(np.vstack([PLACES, images])).tolist() == [False, False, True, True]


def test_a_workshops_parts_have_the_levels_that_it_states():
    workshop = workshops.draw(0, SeedStream.VALIDATION)
    emitted = workshop.record(0.5, 48_000).emitted
    weighted = np.array([weighting_filter(each, 48_000, curve="A") for each in emitted])
    assert 20 * np.log10(weighted.std(axis=1) / 2e-5) == pytest.approx(workshop.levels_dba, abs=0.5)


def test_every_part_is_listed_and_the_floor_is_named(hall):
    workshop, _, result = hall
    assert workshops.judged(workshop, result).is_right
    floor = result.propagation.parameters()
    assert floor["point_m"][1] == pytest.approx(workshop.floor_y, abs=0.02)
    assert floor["reflection_factor"] == pytest.approx(workshop.hall.reflections[0, 1], abs=0.1)
    assert noted(result, "a floor at y = -1.1")
    assert not warned(result, "no source explains")


def test_the_total_and_the_powers_follow_from_the_levels(hall):
    workshop, _, result = hall
    total = 10 * np.log10(np.sum(10 ** (workshop.levels_dba / 10)))
    assert result.total_dba == pytest.approx(total, abs=0.3)
    # A monopole's power is its level at 1 m over a sphere of 4π m², in air of about 413 Pa·s/m.
    offset = 10 * np.log10(4 * np.pi * 400 / 413)
    assert result.sound_power_dba == pytest.approx(result.level_dba + offset, abs=0.05)

    report = Report(result, ("a.wav",), (), held_out=False)
    lines = report.table().splitlines()
    assert lines[7].split() == [
        "total",
        f"{result.total_dba:.1f}",
        f"{result.total_dba + offset:.1f}",
    ]
    assert "assumes a monopole" in lines[9]
    document = report.document()
    assert document["total_dba"] == result.total_dba
    assert all(each["power_assumes_monopole"] for each in document["sources"])


def test_low_bands_are_not_shared_out_in_a_hall(hall):
    _, _, result = hall
    leak = np.nanargmax(result.third_octaves_db[:, -1])
    assert np.isnan(result.third_octaves_db[leak, result.third_octaves_hz < 800]).all()
    assert noted(result, "cannot tell the sources apart")
    assert "?" in Report(result, ("a.wav",), ()).table()


def test_a_recorded_background_does_no_harm(hall):
    workshop, signals, _ = hall
    silent = replace(workshop, levels_dba=workshop.levels_dba - 200).record(take=1).signals
    take, alone = (
        sfd.Measurement.from_signals(each, workshop.microphones, WORKSHOP_RATE)
        for each in (signals, silent)
    )
    result = sfd.decompose(take, background=alone)
    assert workshops.judged(workshop, result).is_right
    assert result.explained > 0.7


def test_a_tilted_floor_is_found_and_its_images_are_no_sources():
    sounds = noises((300, 5000), (2000, 9000))
    images = PLACES * [1, -1, 1] - [0, 1.8, 0]
    turn = Rotation.from_euler("x", 12, degrees=True).as_matrix()
    signals = heard(np.vstack([sounds, 0.9 * sounds]), np.vstack([PLACES, images]) @ turn.T, ARRAY)
    result = found(signals)
    assert miss(result.positions, PLACES @ turn.T) < 0.02
    assert result.levels_db == pytest.approx(20 * np.log10(1 / (4 * np.pi * 2e-5)), abs=0.3)
    assert result.propagation.parameters()["normal"] == pytest.approx(turn[:, 1], abs=0.02)
    assert "tilted by 12°" in str(result.propagation)


def test_a_second_source_where_an_image_could_be_is_no_floor():
    places = np.array([[0.1, 0.2, 1], [0.1, -1.2, 1]])
    result = found(heard(noises((500, 5000), (500, 5000)), places, ARRAY))
    assert result.propagation.name == "free-field"
    assert miss(result.positions, places) < 0.03


def test_a_reflection_has_no_share_and_no_rank(hall):
    result = replace(hall[2], reflection_of=[None, None, None, 1])
    assert (result.share[3], result.share.sum()) == (0, pytest.approx(1))
    assert result.total_dba == pytest.approx(
        10 * np.log10(np.sum(10 ** (result.level_dba[:3] / 10)))
    )
    assert Report(result, ("a.wav",), ()).table().splitlines()[6].split()[0] == "4"


def test_a_source_off_the_stated_plane_stays_one():
    places = PLACES + np.outer([0.05, 0], [0, 0, 1])
    signals = heard(noises((1000, 10_000), (300, 4000)), places, ARRAY)
    assert miss(found(signals, region=[(-1, 1), (-1, 1), (1, 1)]).positions, PLACES) < 0.03


def test_a_rumble_and_two_noises_each_have_their_own_spectrum():
    places = np.vstack([PLACES, [0, -0.4, 1.1]])
    sounds = noises((30, 250), (500, 4000), (5000, 11_000)) * [[3], [1], [1]]
    result = found(heard(sounds, places, ARRAY))
    peaks = result.third_octaves_hz[np.nanargmax(result.third_octaves_db, axis=1)]
    assert sorted(np.digitize(peaks, [300, 4500])) == [0, 1, 2]
    assert result._is_steady.all()


def test_a_panel_with_a_seventh_of_the_sound_is_found():
    rng, centre = np.random.default_rng(0), np.array([0.2, -0.35, 1])
    patches = centre + rng.uniform(-1, 1, (30, 3)) * [0.15, 0.1, 0]
    panel = heard(noises(*[(800, 4000)] * 30, seed=2), patches, ARRAY)
    rest = heard(noises((300, 5000), (2000, 10_000)), PLACES, ARRAY)
    result = found(rest + 0.42 * panel * rest.std() / panel.std())
    assert miss(result.positions[:, :2], np.vstack([PLACES, patches.mean(axis=0)])[:, :2]) < 0.04


def test_a_loud_band_that_no_part_explains_is_a_warning():
    signals = heard(noises((300, 2000), (4000, 9000)), PLACES, ARRAY)
    from_nowhere = noises(*[(2300, 2800)] * len(ARRAY), seed=3).T
    result = found(signals + 0.45 * signals.std() * from_nowhere)
    assert warned(result, "no source explains most of the third octave at 2500 Hz")


def test_a_simulated_workshop_comes_with_its_truth(cli):
    given = ["simulate", "w.wav", "--signal=workshop", "--duration=1"]
    assert_refused(cli(*given), "flat array", "--mics")
    given.append(f"--mics={ROOT / 'examples/spiral_24.csv'}")
    assert_refused(cli(*given, "--sources=2"), "its own parts")
    assert cli(*given).code == 0
    true = strict_json(Path("w_truth.json").read_text())["sources"]
    listed = strict_json(cli("decompose", "w.wav", "--mics=w_mics.csv", "--json").out)["sources"]
    assert miss(*([each["position_m"][:2] for each in own] for own in (listed, true))) < 0.06
