"""Ranking a machine's parts: dB(A), third octaves, extents and the report."""

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

import sfd_keras as sfd
from benchmarks import ranking
from benchmarks.machine import MICROPHONES, RATE, heard
from benchmarks.real_world import band_noise
from sfd_keras.acoustics.weighting import ThirdOctaves, a_weights
from sfd_keras.output import maps
from sfd_keras.output.photo import read_photo
from sfd_keras.output.reports import Report
from sfd_keras.pipeline.history import history_of
from support import ROOT, SPHERE, assert_refused, miss, pressure

NOMINAL = [100, 125, 160, 200, 250, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000, 2500, 3150]


def test_the_weighting_is_the_standards_table():
    exact = 100 * 10 ** (np.arange(len(ranking.A_TABLE)) / 10)
    np.testing.assert_allclose(10 * np.log10(a_weights(exact)), ranking.A_TABLE, atol=0.06)


def test_the_bands_are_the_standards():
    hertz = np.arange(90.0, 3540, 0.5)
    bands = ThirdOctaves.of(hertz)
    assert bands.nominal_hz.tolist() == NOMINAL
    np.testing.assert_allclose(bands.shares.sum(axis=1), 1)
    inside = hertz[bands.shares[:, NOMINAL.index(1000)] > 0]
    assert inside[[0, -1]] == pytest.approx([891.25, 1122.02], abs=0.5)


def test_a_tone_has_its_weighted_level_and_its_one_band():
    result = sfd.decompose(pressure(hertz=251.2), SPHERE, 251.2)
    assert result.level_dba == pytest.approx(result.levels_db - 8.6, abs=0.05)
    assert (result.third_octaves_hz, result.third_octaves_db[:, 0]) == (
        250,
        pytest.approx(result.levels_db),
    )
    assert result.share == pytest.approx(np.array([1, 0.36]) / 1.36)
    assert np.isnan(result.extent_m).all()


@pytest.fixture(scope="module")
def machine():
    drawn = ranking.draw(2, stream=0)
    return drawn, ranking.decomposed(drawn)


def test_five_parts_are_five_sources_and_only_the_panel_has_an_extent(machine):
    drawn, result = machine
    assert len(result.positions) == 5
    assert (np.abs(ranking.errors(drawn, result)) < [0.03, 0.5]).all()
    panel = np.linalg.norm(result.positions - drawn.places[4], axis=1).argmin()
    assert np.flatnonzero(np.isfinite(result.extent_m)) == [panel]
    assert result.extent_m[panel] == pytest.approx(drawn.sides.max(), rel=0.25)
    total = 10 * np.log10(np.nansum(10 ** (result.third_octaves_db / 10), axis=1))
    # The low bands have frames of their own, and so another estimate.
    assert total == pytest.approx(result.levels_db, abs=0.1)
    unexplained = dict(zip(result.third_octaves_hz, result.third_octaves_unexplained, strict=True))
    assert unexplained[2000] < 0.03 and unexplained[50] > 0.5


def test_the_table_and_the_plot_lead_with_the_ranking(machine):
    _, result = machine
    lines = Report(result, ("m.wav",), ()).table().splitlines()
    assert [int(line.split()[0]) - 1 for line in lines[3:8]] == np.argsort(
        -result.level_dba
    ).tolist()
    assert any(line.startswith("unexplained") for line in lines)
    first, second, *_ = result.plot().axes
    assert (first.get_title(), second.get_xscale()) == ("Ranking", "log")


def test_a_bands_map_peaks_on_its_source_at_its_level(machine):
    drawn, result = machine
    plane, band = maps.Plane.of(result, None), result.third_octaves_hz.tolist().index(8000)
    levels = maps.band_map(result, plane, band).levels
    assert np.linalg.norm(plane.points.reshape(-1, 3)[levels.argmax()] - drawn.places[2]) < 0.03
    assert levels.max() == pytest.approx(np.nanmax(result.third_octaves_db[:, band]), abs=0.7)


def test_two_parts_that_the_array_tells_apart_stay_two_and_a_run_up_shows():
    rng, places = np.random.default_rng(0), np.array([[0.05, 0, 1], [-0.05, 0, 1]])
    sounds = np.array([band_noise(rng, RATE, RATE, (1000, 5000)) for _ in places])
    sounds[0] *= np.linspace(0.4, 1.3, RATE)
    signals = heard(sounds, places, MICROPHONES)
    signals += 0.03 * signals.std() * rng.normal(size=signals.shape)
    result = sfd.decompose(sfd.Measurement.from_signals(signals, MICROPHONES, RATE))
    assert miss(result.positions, places) < 0.02
    assert np.isnan(result.extent_m).all()
    history, rising = history_of(result), result.positions[:, 0].argmax()
    assert np.flatnonzero(history.changes) == [rising]
    true = 20 * np.log10(0.4 + 0.9 * history.times_s)
    assert np.ptp(history.levels_dba[rising] - true) < 1.5
    assert result.plot().axes[-1].get_title() == "Levels against time"


def test_a_photograph_stays_as_it_was_taken(machine):
    picture = Image.new("RGB", (30, 60), "black")
    picture.paste("red", (0, 0, 30, 30))
    tags = Image.Exif()
    tags[0x0112] = 6  # the camera was turned, so the stored top is the right
    picture.save("turned.jpg", exif=tags)
    area = [(0.6, -0.6), (-0.3, 0.3)]
    pixels = read_photo("turned.jpg", area).pixels
    assert (pixels.shape, pixels[15, 50, 0] > 200) == ((30, 60, 3), True)
    panel = next(
        each for each in machine[1].plot(photo="turned.jpg", photo_area=area).axes if each.images
    )
    assert (panel.get_xlim(), panel.images[0].get_extent()) == ((0.6, -0.6), [0.6, -0.6, -0.3, 0.3])


def test_an_area_without_a_source_stays_blank_and_says_so(machine):
    _, result = machine
    Image.new("RGB", (60, 60)).save("p.png")
    photo = read_photo("p.png", [(2, 4), (0, 1)])
    plane = maps.Plane.of(result, photo)
    levels, lowest, highest = maps.source_map(result, plane)
    assert (levels == lowest).all() and highest == np.ceil(result.level_dba.max())
    *outside, stretched = plane.warnings(result, photo)
    assert len(outside) == 5 and "outside the photograph" in outside[0]
    assert "1.00 times as wide as high, and its area 2.00" in stretched


@pytest.mark.parametrize(("dtype", "white"), [("uint16", 65535), ("uint16", 4095), ("float32", 1)])
def test_a_deep_photograph_is_shown(dtype, white):
    Image.fromarray((np.tile(np.linspace(0, white, 2000), (20, 1))).astype(dtype)).save("p.tif")
    pixels = read_photo("p.tif", [(0, 1), (0, 1)]).pixels
    assert pixels[0, [0, 700, -1], 0] == pytest.approx([0, 128, 255], abs=2)


def test_a_photograph_of_200_megapixels_is_decoded_small(recwarn):
    Image.new("L", (16_320, 12_240), 90).save("p.jpg", quality=10)
    pixels = read_photo("p.jpg", [(0, 4), (0, 3)]).pixels
    assert pixels.shape == (1050, 1400, 3) and abs(pixels.mean() - 90) < 5
    assert not recwarn.list


def test_no_text_of_the_still_report_is_under_8_points(machine):
    figure = machine[1].plot()
    assert min(each.get_fontsize() for each in figure.findobj(Text) if each.get_text()) >= 8


def test_a_photograph_that_cannot_be_used_is_one_line_before_any_work(cli, tmp_path):
    (tmp_path / "p.jpg").write_text("no picture")
    given, area = ["decompose", "absent.wav", "--plot=a.png"], "--photo-area=-1:1,-1:1"
    assert_refused(cli(*given, "--photo=p.jpg", area), "cannot read the photograph p.jpg")
    assert_refused(cli(*given, "--photo=p.jpg"), "--photo-area")
    assert_refused(cli(*given, area), "--photo")
    assert_refused(cli(*given, "--photo=p.jpg", "--photo-area=1:1,0:1"), "no width")
    assert_refused(cli(*given[:2], "--photo=p.jpg", area), "--plot")


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_half_a_second_of_steady_noise_holds_no_event_and_no_background(seed):
    setting = {"microphones": ROOT / "examples/spiral_24.csv", "region": [(-1, 1), (-1, 1), (1, 1)]}
    truth = sfd.simulate("a.wav", signal="noise", freq=2000, duration=0.5, seed=seed, **setting)
    result = sfd.decompose(sfd.read_recording("a.wav", setting["microphones"]))
    assert miss(result.positions, [each["position_m"] for each in truth["sources"]]) < 0.02
