"""Other people's measurements and files."""

import h5py
import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

import sfd_keras as sfd
from benchmarks import corpus
from recordings import BOARD
from sfd_keras.io.tables.calibration import read_calibration
from sfd_keras.io.tables.geometry import read_geometry
from support import KNOWN_MISS, assert_refused, spiral, strict_json, warned

#: Gilles Chardon's positions for his four loudspeakers.
REFERENCE = [
    [-1.606, -0.470, 4.599],
    [-0.833, -0.491, 4.617],
    [-0.687, -0.725, 4.650],
    [0.148, -0.497, 4.526],
]


@pytest.mark.parametrize("name", ["data_sfw.mat", "damasdata2D.mat"])
@pytest.mark.parametrize("sources", ["auto", "4"])
def test_four_loudspeakers(cli, data, name, sources):
    options = ["--speed-of-sound", 344, "--region", "-2:1,-1:0,4:5", "--sources", sources, "--json"]
    found = strict_json(cli("decompose", data / "four_loudspeakers" / name, *options).out)[
        "sources"
    ]
    assert len(found) == 4
    errors = np.abs(np.array(sorted(source["position_m"] for source in found)) - REFERENCE)
    assert (errors < [0.04, 0.04, 0.15]).all()
    assert found[0]["amplitude"] is None


@pytest.mark.parametrize("count", [1, 2, 3])
def test_talkers_at_a_four_microphone_board(cli, data, count):
    np.savetxt("board.csv", BOARD, delimiter=",")
    path = (
        data / "respeaker" / ["one_talker.wav", "two_talkers.wav", "three_talkers.wav"][count - 1]
    )
    found = strict_json(cli("decompose", path, "--mics", "board.csv", "--json").out)["sources"]
    angles = sorted([source["azimuth_deg"], source["elevation_deg"]] for source in found)
    assert len(angles) == count
    assert (np.abs(np.subtract(angles, [[180, 20], [225, 35], [270, 50]][:count])) < [1, 5]).all()


def test_airfoil_sources_lie_on_the_trailing_edge(data):
    folder = data / "airfoil"
    measurement = sfd.read_recording(
        folder / "example_data.h5",
        folder / "array_56.xml",
        calibration=folder / "example_calib.xml",
        exclude=[2, 8],
        band=(3560, 4490),
    )
    region = [(-0.6, 0), (-0.3, 0.3), (-0.68, -0.68)]
    x, y, _ = sfd.decompose(
        measurement, sources=3, region=region, speed_of_sound=346.04
    ).positions.T
    assert (np.abs(x + 0.25) < 0.015).all()
    assert (np.abs(y) < 0.2).all()


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("array_64.xml", 64),
        ("gfai_ring32.xml", 32),
        ("minidsp_uma-16.xml", 16),
        ("56_spiral_array.mat", 56),
    ],
)
def test_geometries(data, name, count):
    points = read_geometry(data / "formats" / name)
    assert points.shape == (count, 3)
    assert np.ptp(points[:, 2]) == 0 < np.ptp(points[:, 0])


def test_calibration(data):
    factors = read_calibration(data / "formats" / "calib_vw_ring32.xml")
    assert (len(factors), *factors[:3]) == (32, 0.011, 0.010, 0.009)


@pytest.mark.parametrize("name", ["b11aCsmEss.h5", "b11aTimeSeries.h5"])
def test_array_benchmark_files_bring_their_geometry(data, name):
    measurement = sfd.read_recording(data / "formats" / name, frequency=8000)
    assert measurement.data.shape[2] == len(measurement.microphones) == 8


def test_flac_and_sofa(data):
    assert (
        len(
            sfd.read_recording(data / "formats/flac_8ch.flac", spiral(8), band=(200, 2000)).channels
        )
        > 3
    )
    assert sfd.read_recording(data / "formats/dechorate_5rx.sofa", frequency=1000).data.shape == (
        1,
        1,
        5,
    )


@pytest.mark.parametrize(
    ("name", "count", "words"),
    [
        ("nuendo_8ch.wav", 8, "all zero"),
        ("matlab_v73_complex.mat", 8, "error"),
    ],
)
def test_files_without_a_usable_recording(cli, data, name, count, words):
    np.save("mics.npy", spiral(8))
    assert_refused(
        cli("decompose", data / "formats" / name, *["--mics", "mics.npy"] * bool(count)), words
    )


def test_a_bird_above_six_recorders(data):
    folder = data / "outdoors"
    result = sfd.decompose(sfd.read_recording(list(folder.glob("*.wav")), folder / "recorders.csv"))
    (ray,), true = result.positions - result.microphones.mean(0), [-3, 27, 113]
    true = true - result.microphones.mean(0)
    assert ray @ true / np.linalg.norm(ray) / np.linalg.norm(true) > np.cos(np.radians(3))
    assert np.isnan(result.range_m).all()


@pytest.mark.parametrize("band", [pytest.param(None, marks=KNOWN_MISS), (500, 2000)])
def test_a_noise_at_a_line_with_dead_channels(data, band):
    line = np.outer(np.arange(8) * 0.12, [1, 0, 0])
    result = sfd.decompose(sfd.read_recording(data / "line/noise_rec_two.wav", line, band=band))
    assert result.azimuth_deg == pytest.approx([37], abs=1.5)


def test_all_but_the_noise_at_that_line_is_doubted(data):
    line = np.outer(np.arange(8) * 0.12, [1, 0, 0])
    result = sfd.decompose(sfd.read_recording(data / "line/noise_rec_two.wav", line))
    assert result.azimuth_deg[0] == pytest.approx(37, abs=1.5)
    for number in range(2, len(result.positions) + 1):
        assert warned(result, f"source {number} fits a point poorly")


@pytest.mark.parametrize(
    ("name", "microphones"),
    [
        ("cough_b_format.wav", "ambix-n3d"),
        (
            "cough_tetrahedron.wav",
            0.0243 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
        ),
    ],
)
def test_a_cough(data, name, microphones):
    result = sfd.decompose(sfd.read_recording(data / "ambisonics" / name, microphones))
    assert [*result.azimuth_deg, *result.elevation_deg] == pytest.approx([350, -10], abs=4)
    assert not result.warnings


@pytest.mark.parametrize(("name", "azimuths"), [("A2", [15, 45, 315, 345]), ("A4", [180])])
def test_loudspeakers_around_a_sphere(data, name, azimuths):
    result = sfd.decompose(sfd.read_recording(data / f"responses/SOFiA_{name}_struct.mat"))
    assert sorted(result.azimuth_deg) == pytest.approx(azimuths, abs=4)


QUICK = ["claps/snr15_0", "beacon/at_100_100", "beacon/at_233_235", "beacon/at_400_100"]
QUICK += ["forest/vireo", "line_of_six/at_120", "ring_of_six/meeting_a", "ring_of_six/room_a"]
QUICK += ["in_turn/four", "ear/left", "infrasound/events"]


@pytest.mark.parametrize("name", QUICK)
def test_a_real_take_is_right_with_no_options(cli, data, monkeypatch, name):
    monkeypatch.chdir(data)
    monkeypatch.setattr(sfd.Decomposition, "held_out_db", 0.0)  # slow, and not what is judged
    case = corpus.cases(data)[name]
    is_right, *details = corpus.judged(
        case, strict_json(cli("decompose", *case["arguments"], "--json").out)
    )
    assert is_right, details


@pytest.mark.parametrize(("before", "after"), [(30, 0), (0, 60)])
def test_real_talkers_are_the_same_beside_a_long_quiet(data, before, after):
    signals, rate = soundfile.read(data / "respeaker/three_talkers.wav")
    rng, size = np.random.default_rng(0), 0.01 * signals.std()
    parts = [size * rng.normal(size=(seconds * rate, 4)) for seconds in (before, after)]
    recording = sfd.Measurement.from_signals(np.vstack([parts[0], signals, parts[1]]), BOARD, rate)
    assert np.sort(sfd.decompose(recording).azimuth_deg) == pytest.approx([180, 225, 270], abs=2)
    azimuths = [np.median(each.azimuth_deg) for each in sfd.track(recording).tracks]
    assert np.sort(azimuths) == pytest.approx([180, 225, 270], abs=4)


@pytest.mark.parametrize(("zeros", "rate"), [(1, 48_000), (0, 192_000)])
def test_a_cough_is_the_same_after_zeros_and_at_another_rate(data, zeros, rate):
    signals, own = soundfile.read(data / "ambisonics/cough_b_format.wav")
    signals = np.pad(resample_poly(signals, rate, own), ((zeros * rate, 0), (0, 0)))
    soundfile.write("a.wav", signals, rate, "FLOAT")
    result = sfd.decompose(sfd.read_recording("a.wav", "ambix-n3d"))
    assert result.azimuth_deg == pytest.approx([350], abs=4)


def test_the_airfoils_trailing_edge_is_found_with_no_options(data):
    folder = data / "airfoil"
    files = folder / "example_data.h5", folder / "array_56.xml"
    result = sfd.decompose(sfd.read_recording(*files, calibration=folder / "example_calib.xml"))
    x, y, z = result.positions.T
    assert ((np.abs(x + 0.25) < 0.05) & (np.abs(y) < 0.2) & (np.abs(z - 0.68) < 0.15)).any()
    assert result.levels_db.max() < 90
    edge = np.abs(x + 0.25).argmin()
    assert (np.abs(x + 0.25) < 0.05).sum() == 1
    assert 0.25 < result.extent_m[edge] < 0.5
    # CLEAN-SC's sums over that edge from 2 to 4 kHz; benchmarks/ranking.py has them to 8 kHz.
    bands = np.isin(result.third_octaves_hz, [2000, 2500, 3150, 4000])
    assert result.third_octaves_db[edge, bands] == pytest.approx([57.4, 55.3, 53.3, 51.2], abs=2)


@pytest.mark.parametrize("change", ["cropped", "resampled"])
def test_the_airfoils_count_bears_a_crop_and_another_rate(data, change):
    folder = data / "airfoil"
    with h5py.File(folder / "example_data.h5") as file:
        signals = file["time_data"][:] * read_calibration(folder / "example_calib.xml")
    microphones = read_geometry(folder / "array_56.xml")

    def count(samples, rate):
        return len(
            sfd.decompose(sfd.Measurement.from_signals(samples, microphones, rate)).positions
        )

    if change == "cropped":
        assert count(signals[len(signals) // 10 :], 51_200) == count(signals, 51_200)
    else:
        assert count(resample_poly(signals, 15, 16), 48_000) == count(signals, 51_200)


@pytest.mark.parametrize(("name", "row", "shift"), [("35_4", 7, -4.6), ("25_0", 13, 4.6)])
def test_a_spread_microphone_that_is_metres_out_of_place_is_named(data, name, row, shift):
    microphones = read_geometry(data / "claps/mics.csv").copy()
    microphones[row, 1] += shift
    result = sfd.decompose(sfd.read_recording(data / f"claps/snr{name}.wav", microphones))
    assert warned(result, f"left out channel {row + 1}:", "shorter than its position implies")


def test_four_spread_microphones_give_an_honest_height(data):
    files = data / "beacon/at_400_100.flac", data / "beacon/mics.csv"
    usual = sfd.decompose(sfd.read_recording(*files))
    result = sfd.decompose(sfd.read_recording(*files, exclude=[4]))
    assert (np.abs(result.positions - usual.positions) < 2 * result.position_std).all()


@KNOWN_MISS
def test_a_fishs_calls_lie_along_its_way(data):
    folder = data / "fish"
    recording = sfd.read_recording(
        folder / "calls.flac", folder / "hydrophones.csv", band=(40, 600)
    )
    result = sfd.decompose(recording, speed_of_sound=1484)
    way = np.linspace([-0.44, -0.27, -1.38], [-1.14, 0.51, -1.18], 50)
    assert len(result.positions)
    assert np.linalg.norm(result.positions[:, None] - way, axis=2).min(axis=1).max() < 0.3


@pytest.mark.parametrize("mode", [3, 6, 9])
def test_a_plates_near_field_keeps_the_peaks_that_point_sources_miss(data, mode):
    lines = (data / "plate/pressure_Data.csv").read_text().splitlines()
    hertz = float(lines[0].split(",")[2 + mode].split("=")[1])
    table = np.array(
        [[complex(cell.replace("i", "j")) for cell in x.split(",")] for x in lines[1:]]
    )
    points = np.column_stack([table[:, :2].real, np.zeros(64)])
    pressure = table[:, 2 + mode]
    order = np.random.default_rng(1).permutation(64)
    given, held = np.sort(order[:48]), order[48:]

    # A Gaussian kernel of one spacing is the yardstick.
    kernel = np.exp(-0.5 * (np.linalg.norm(points[:, None] - points, axis=2) / 0.05) ** 2)
    weights = np.linalg.solve(kernel[np.ix_(given, given)] + 1e-3 * np.eye(48), pressure[given])
    plain = np.linalg.norm(kernel[np.ix_(held, given)] @ weights - pressure[held])
    result = sfd.decompose(pressure[given], points[given], hertz)
    own = np.linalg.norm(result.field(points[held], reverberation=True) - pressure[held])
    assert own < 1.2 * plain


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        (
            "workshop",
            [(-0.35, 0.24, 82), (0.08, 0.3, 79), (-0.31, -0.43, 76), (0.43, -0.1, 73)],
        ),
        ("blow_off", [(-0.3, 0, 75), (0.3, 0.2, 72)]),
        ("hum", [(0.4, -0.1, 82), (-0.35, -0.45, 79)]),
    ],
)
def test_machines_from_another_simulator(data, name, parts):
    folder = data / "machines"
    take = sfd.read_recording(folder / f"{name}.wav", folder / "mics.csv", sensitivity=0.2)
    result = sfd.decompose(take)
    found = np.column_stack([result.positions[:, :2], result.level_dba])
    assert (np.abs(found[np.argsort(-result.level_dba)] - parts) < [0.02, 0.02, 0.5]).all()
    assert (result.propagation.name == "floor") == (name == "workshop")
