import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from sfd_keras import InputError
from sfd_keras.formats.tables.calibration import read_calibration
from sfd_keras.formats.tables.geometry import read_geometry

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
    np.testing.assert_allclose(read(TEXTS[name], encoding), POINTS)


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
