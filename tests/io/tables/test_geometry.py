import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from sfd_keras import InputError
from sfd_keras.io.tables.calibration import read_calibration
from sfd_keras.io.tables.geometry import read_geometry, read_geometry_with_notes

POINTS = np.array([[0.125, -0.25, 0], [-0.5, 0.375, 0], [0.75, 0.5, 0], [0.25, -1.125, 0]])


def lines(form, scale=1):
    return "".join(form.format(*(point * scale), n=n) + "\n" for n, point in enumerate(POINTS, 1))


CLEAN = "x,y,z\n" + lines("{},{},{}")
XML = "<MicArray>" + lines('<pos Name="P{n}" x="\t{}" y="{}" z="{}"/>') + "</MicArray>"
TEXTS = {
    "clean": CLEAN,
    "bare": lines("{} {}  {}"),
    "tabs and CRLF": lines("{}\t{}\t{}\r"),
    "semicolons": "X;Y;Z\n" + lines("{};{};{}").replace(".", ","),
    "spaces and decimal commas": lines("{} {} {}").replace(".", ","),
    "quoted commas": lines('"{}","{}","{}"').replace(".", ","),
    "title": "Ring of 50 cm, 2024\n\n" + CLEAN,
    "comment": "# x y z\n" + lines("{} {} {}"),
    "order": "Z,Name,x,Y\n" + lines("{2},mic {n},{0},{1}"),
    "index": lines("{n},{},{},{}"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "total row": "name,x,y,z\n" + lines("m{n},{},{},{}") + "Total,0.625,-0.5,0",
    "grouped digits": "x mm;y mm;z mm\n" + lines("{:,.0f};{:,.0f};{:,.0f}", 1000).replace(",", " "),
    "x and y": lines("{},{}"),
    "mm header": "x (mm),y (mm),z (mm)\n" + lines("{},{},{}", 1000),
    "mm spaced": "x [mm] y [mm] z [mm]\n" + lines("{} {} {}", 1000),
    "cm row": "pos_x,pos_y,pos_z\ncm,cm,cm\n" + lines("{},{},{}", 100),
    "mm title": "Positions in millimetres\n" + lines("{},{},{}", 1000),
    "transposed": "\n".join(",".join(map(str, row)) for row in POINTS.T),
    "units in cells": "name,x,y,z\n" + lines("mic{n},{},{},{} mm", 1000),
    "spaced units in cells": lines("{} cm {} cm {} cm", 100),
    "mixed units": "x (mm);y (cm);z (ft)\n"
    + "".join(f"{1e3 * x};{100 * y};0\n" for x, y, _ in POINTS),
    "feet": "x [ft],y [ft],z [ft]\n" + lines("{},{},{}", 1 / 0.3048),
    "row names of R": '"y" "x" "z"\n' + lines('"{n}" {1} {0} {2}'),
    "labelled rows": "".join(f"{'xyz'[n]},{','.join(map(str, POINTS[:, n]))}\n" for n in (1, 0, 2)),
    "northing first": "northing,easting,height\n" + lines("{1},{0},{2}"),
    "odas": "mics = (\n"
    + lines("{{ mu = ( {:+}, {:+}, {:+} ); # mu = (9, 9, 9)\n }},")
    + ");\nmu = 0.3;",
    **{
        name: header
        + "".join(
            f"\n{np.angle(x + 1j * y, 'deg' in header)},{up},{np.hypot(x, y)}" for x, y, _ in POINTS
        )
        for name, header, up in (
            ("elevation", "azimuth (deg),elevation (deg),radius", 0),
            ("colatitude", "azimuth [rad],colatitude [rad],r [m]", np.pi / 2),
        )
    },
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "xml": '<?xml version="1.1" encoding="utf-8"?>' + XML,
    "json rows": json.dumps(POINTS.tolist()),
    "json objects": json.dumps(
        {"unit": "mm", "mics": [dict(zip("XYZ", p * 1e3, strict=True)) for p in POINTS]}
    ),
    "json columns": json.dumps(dict(zip("xyz", POINTS.T.tolist(), strict=True))),
}


def read(text, encoding="utf-8", **options):
    Path("mics.txt").write_bytes(text.encode(encoding))
    return read_geometry(Path("mics.txt"), **options)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_text_as_people_save_it(name, encoding):
    np.testing.assert_allclose(read(TEXTS[name], encoding), POINTS, atol=1e-12)


def test_binary_geometries():
    np.save("a.npy", POINTS.T)
    savemat("a.mat", {"Pmic": POINTS, "other": np.ones((5, 3))})
    for name in ("a.npy", "a.mat"):
        np.testing.assert_array_equal(read_geometry(Path(name)), POINTS)


def test_millimetres_without_a_unit_are_noticed():
    with pytest.raises(InputError, match="--mic-unit mm"):
        read(lines("{},{},{}", 1000))
    np.testing.assert_allclose(read(lines("{},{},{}", 1000), unit="mm"), POINTS)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("0.375", ""), "line 3"),
        (CLEAN.replace("0.125,", "n/a,"), "line 2"),
        (CLEAN.replace("0.125,", "#DIV/0!,"), "line 2"),
        ("x,y,z\n1,2,\n3,4,0.5\n5,6,\n7,9,", "line 2"),
        (CLEAN.replace("0.75", "nan"), "microphone 3"),
        ("x;y\n1,250;0.5\n1;2\n3;4", "decimal marks"),
        ("azimuth,elevation,r\n" + lines("{},{},{}"), "angles"),
        ("theta,phi,r\n" + lines("{},{},{}", 50), "convention"),
        ("x,y,z\n" + lines(",{1},{2}"), "column 'x'"),
        ("x,y,z\n" + lines("{},{},{} furlongs"), "column 'z'"),
        (lines("{},{},{} furlongs"), "unknown unit"),
        ("x (px),y (px)\n" + lines("{},{}"), "'px'"),
        ("x,y,z\n" + lines("{},{},1.5").replace(".", ","), "3 columns in its header"),
        ('[{"y": 1, "z": 2}, {"y": 2, "z": 1}]', "list of positions"),
        ('<Calib><pos factor="1"/></Calib>', "--calibration"),
        ('<!DOCTYPE a [<!ENTITY b "1">]>' + XML, "entities"),
        (XML.replace('y="0.5"', ""), "number 3"),
        ('{"mics": [[1, 2], [3]]}', "list of positions"),
        ("", "empty"),
    ],
)
def test_a_faulty_geometry_is_never_misread(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "2\n0.5\n4\n",
        "2\n0,5\n4\n",
        "2,0.5,4",
        "factor\n2,0\n0,5\n4,0",
        "channel,sensitivity (mV/Pa)\n1,500\n2,2000\n3,250",
        "factor,channel\n4.000,3\n2.000,1\n0.500,2",
        "name,sensitivity\nmic 1,500 mV/Pa\nmic 2,2 V/Pa\nmic 3,250 mV/Pa",
        "channel sensitivity (mPa/mV)\n1 2\n2 0,5\n3 4",
        "channel,factor\n2,0.5\n1,2\n3,4\n",
        "sensor;Sensitivity (mV/Pa)\n1;500\n2;2000\n3;250\n",
        '<Calib><pos factor="2"/><pos factor="0.5"/><pos factor="4"/></Calib>',
    ],
)
def test_calibrations(text):
    Path("c.txt").write_text(text)
    np.testing.assert_allclose(read_calibration("c.txt"), [2, 0.5, 4])


@given(st.data())
@pytest.mark.parametrize("name", ["order", "semicolons", "xml", "json objects", "json columns"])
def test_damaged_text_gives_a_result_or_an_input_error(name, data):
    text = TEXTS[name]
    at, cut = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 9))
    damaged = text[:at] + data.draw(st.text('\n\0,;."-e9<{[ é', max_size=4)) + text[at + cut :]
    with contextlib.suppress(InputError):
        assert np.isfinite(read(damaged)).all()
    with contextlib.suppress(InputError):
        assert np.isfinite(read_calibration("mics.txt")).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,50\n2,50\n3,49", "with or without commas"),
        ("1.012,1\n0.998,2", "with or without commas|head one"),
        ("1 250\n2 250\n3 250", "with or without spaces"),
        ("n/a\n1.1\n0.9", "line 1"),
        ("channel,factor\n1,n/a\n2,1\n3,1", "line 2"),
        ("1.1\noops\n0.9", "line 2"),
        ("sensitivity (pC/Pa)\n1\n2", "unknown unit"),
        ("-26 dB\n-27 dB", "in dB"),
    ],
)
def test_a_doubtful_calibration_is_never_misread(text, words):
    Path("c.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        read_calibration("c.txt")


def test_a_plane_other_than_xy_keeps_its_axes():
    np.testing.assert_allclose(read("x,z\n" + lines("{},{}")), POINTS[:, [0, 2, 1]])


def test_latitude_and_longitude_become_local_metres():
    # At 45°, a degree is 111,132 m northwards and 78,847 m eastwards.
    points = read("latitude,longitude,elevation\n45,7,0\n45.0001,7,0\n45,7.0001,2")
    np.testing.assert_allclose(points, [[0, 0, 0], [0, 11.1132, 0], [7.8847, 0, 2]], atol=1e-3)


def test_a_map_grid_is_in_metres_and_keeps_its_height():
    places = np.array(
        [[371296.0, 5934638, 738], [371435.9, 5934641, 739.5], [371300, 5934500, 741]]
    )
    rows = [f"S{n},12,{east},{north},{up}" for n, (east, north, up) in enumerate(places)]
    Path("stations.csv").write_text("\n".join(["Station,Zone,Easting,Northing,Elevation", *rows]))
    found = read_geometry_with_notes(Path("stations.csv"), None, None)
    np.testing.assert_array_equal(found.values, places)
    assert found.notes == ("did not use the numbers under 'zone' in stations.csv",)


def test_a_calibration_with_a_very_long_number_is_one_line():
    Path("c.txt").write_text("1" * 200_000 + "\n2\n")  # a search that backtracks would take days
    with pytest.raises(InputError):
        read_calibration(Path("c.txt"))
