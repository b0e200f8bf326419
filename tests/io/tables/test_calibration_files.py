"""A calibration is read as its maker meant it, or its trouble is named."""

from pathlib import Path

import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras.io.tables.calibration import read_calibration
from support import PLACES, SPHERE, assert_refused, miss, pressure, strict_json


def read(text):
    Path("c.txt").write_text(text)
    return read_calibration("c.txt")


@pytest.mark.parametrize(
    "text",
    [
        "sensitivity\n-26.1\n-25.8\n-26.4\n",
        "-26.1\n-25.8\n-26.4\n",
        "Measured 12/03\n-26.1\n-25.8\n-26.4\n",
        "-26.1;-25.8;-26.4\n",
        "channel,sensitivity,phase\n1,-38,2\n2,0,0\n3,-37.5,-1\n",
        "channel,gain\n1,-170.2\n2,-169.5\n3,-171\n",
    ],
)
def test_levels_without_a_unit_are_not_taken_for_linear(text):
    with pytest.raises(sfd.InputError, match=r"look like dB.*mV/Pa"):
        read(text)


@pytest.mark.parametrize(
    ("text", "factors"),
    [
        ("factor\n-20\n-25\n", [-20, -25]),
        ("sensitivity (mV/Pa)\n-50\n-40\n", [-20, -25]),
        ("-1.0\n-1.1\n", [-1, -1.1]),
        ("20\n-25\n21\n", [20, -25, 21]),
    ],
)
def test_reversed_polarity_is_not_taken_for_levels(text, factors):
    assert read(text) == pytest.approx(factors)


@pytest.mark.parametrize(
    "text",
    [
        "sensitivity (mV/Pa),phase\n50,0\n25,90\n40,-90\n",
        "mV/Pa,phase\n50,0\n25,90\n40,-90\n",
        "V/Pa,angle (deg)\n0.05,0\n0.025,90\n0.04,-90\n",
        "mV/Pa,phi\n50,0\n25,90\n40,-90\n",
        "value,phase\n50 mV/Pa,0 rad\n25 mV/Pa,1.57079633 rad\n40 mV/Pa,-1.57079633 rad\n",
        "Pa/V,arg (rad)\n20,0\n40,-1.57079633\n25,1.57079633\n",
        "factor,phase,channel\n25,90,3\n20,0,1\n40,-90,2\n",
        "real (mV/Pa),imag (mV/Pa)\n50,0\n0,25\n0,-40\n",
        "sensitivity (mV/Pa)\n50+0j\n0+25j\n0-40j\n",
    ],
)
def test_a_phase_is_undone_under_any_header(text):
    np.testing.assert_allclose(read(text), [20, -40j, 25j], atol=1e-6)


def test_small_angles_without_a_unit_are_refused():
    with pytest.raises(sfd.InputError, match="degrees or radians"):
        read("factor,phi\n1,0.1\n1,-0.2\n")


def test_a_column_that_is_not_used_is_named():
    np.savez("a.npz", pressure=pressure(), microphones=SPHERE, frequency=500)
    Path("c.csv").write_text("channel,factor,lag\n" + "".join(f"{n},2,7\n" for n in range(1, 65)))
    notes = sfd.read_recording("a.npz", calibration="c.csv").notes
    assert "did not use the numbers under 'lag' in c.csv" in notes


@pytest.mark.parametrize(
    ("header", "dead"), [("factor", "0"), ("factor", "nan"), ("sensitivity (V/Pa)", "0")]
)
def test_a_dead_channels_factor_is_harmless_once_it_is_excluded(cli, header, dead):
    np.savez("a.npz", pressure=pressure(), microphones=SPHERE, frequency=500)
    Path("c.csv").write_text("\n".join([header, "1", "1", dead, *["1"] * 61]))
    command = ["decompose", "a.npz", "--calibration=c.csv", "--sources=2", "--method=gridless"]
    assert_refused(cli(*command, "--exclude=2"), "factor 3", "--exclude 3")
    done = cli(*command, "--exclude=3", "--json")
    assert done.code == 0, done.err
    assert miss([each["position_m"] for each in strict_json(done.out)["sources"]], PLACES) < 1e-3


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ('"Sens Factor =-1.234dB, SERNO: 7001234"\n', "{:.3f}\t-0.31\n"),
        ("*1000Hz\t-38.5\n\n", "{:.2f}\t0.1\n"),
        ("* Freq(Hz) SPL(dB) Phase(degrees)\n", "{:.1f} -0.2 3.5\n"),
        ("Frequency (Hz);Sensitivity (mV/Pa)\n", "{:.0f};49,8\n"),
        ("", "{:.1f},0.4\n"),
    ],
)
def test_a_makers_frequency_response_is_named_as_such(head, row):
    with pytest.raises(sfd.InputError, match=r"frequency response.*20 to 20000 Hz"):
        read(head + "".join(map(row.format, np.geomspace(20, 20_000, 31))))


def test_rising_serial_numbers_are_no_frequencies():
    rows = "".join(f"{serial},2\n" for serial in (112, 340, 977, 1500, 2210, 4800))
    assert read("serial,factor\n" + rows) == pytest.approx([2] * 6)
