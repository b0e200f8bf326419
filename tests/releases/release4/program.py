"""A user's program that touches every public name, option and JSON key that release 4 added.

It runs in the unpacked fixtures' folder, and prints what it got as JSON, in these sections:

- ``surface`` has the functions' arguments and the commands' flags.
- ``exact`` has the answers for single tones and snapshots.
- ``learned`` has the networks' answers, which are rounded to float32 at every layer.
- ``heard`` has the answers for recordings, which may move within their error bars.
- ``calibrated`` has the calibrations, which may do so too.
"""

import contextlib
import inspect
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile

import sfd_keras as sfd
from sfd_keras import networks
from sfd_keras.cli.main import main
from sfd_keras.cli.main import sfd as commands
from sfd_keras.graph.runtime import keras

REGION = ((-0.4, 0.4),) * 3
SETTING = {"microphones": "mics.csv", "region": REGION}
MISMATCH = {"directivity": 1, "gain_error": 1, "phase_error": 5, "position_error": 0.005}
MISMATCH_FLAGS = "--directivity 1 --gain-error 1 --phase-error 5 --position-error 0.005"
MACHINE = "--mics spiral.csv --sensitivity 1"
TAKES = [f"t{number}.wav" for number in range(1, 9)]


def command(line):
    """The document that --json printed, or else the exit code."""
    code = 0
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main(line.split())
        except SystemExit as stop:
            code = stop.code
    if "--json" in line:
        return json.loads(out.getvalue())
    assert not code, line
    return code


def pairs(values):
    return np.stack([np.real(values), np.imag(values)], axis=-1)


def new_attributes(result):
    names = ["positions", "order", "sound_power_db", "level_dba", "share", "extent_m"]
    names += ["third_octaves_hz", "third_octaves_db", "third_octaves_unexplained"]
    return {name: np.asarray(getattr(result, name)).tolist() for name in names}


def surface():
    public = {name: getattr(module, name) for module in (sfd, networks) for name in module.__all__}
    return {
        "arguments": {
            name: [
                [each.name, each.kind == each.KEYWORD_ONLY]
                for each in inspect.signature(function).parameters.values()
                if not each.name.startswith("_") and each.kind != each.VAR_KEYWORD
            ]
            for name, function in public.items()
        },
        "flags": {
            name: sorted(flag for option in each.params for flag in option.opts if flag[0] == "-")
            for name, each in commands.commands.items()
        },
    }


def exact():
    factors = np.exp(0.1 + 0.02j * np.arange(16))
    np.savetxt("factors.csv", pairs(factors), delimiter=",", header="real,imag", comments="")
    study = "--freq 200 --sources 1 --snr 30 --method gridless --scenes 3 --json"
    found = {
        line: command(line)
        for line in (
            "decompose cabinet.npz --verbose --json",
            "decompose cabinet.npz --directivity 0 --sources 1 --json",
            "decompose in_room.npz --transfer room.npz --json",
            "decompose one.npz --calibration factors.csv --sources 1 --json",
            "decompose one.npz absent.npz cabinet.npz --each --json",
            "decompose t1.wav --mics rig.json --json",
            f"simulate real.npz --mics mics.csv --seed 2 {MISMATCH_FLAGS}",
            "simulate tabled.npz --freq 200 --transfer room.npz",
            "simulate rigged.npz --mics rig.json",
            f"evaluate --mics mics.csv {study} {MISMATCH_FLAGS}",
            f"evaluate --transfer room.npz {study}",
        )
    }
    found["truth"] = sfd.simulate("python.npz", freq=200, seed=3, **SETTING, **MISMATCH)
    found["table's truth"] = sfd.simulate("python_tabled.npz", freq=200, transfer="room.npz")
    for name in ("real.npz", "tabled.npz", "rigged.npz", "python.npz", "python_tabled.npz"):
        found[name] = pairs(np.load(name)["pressure"]).tolist()
    cabinet = sfd.decompose(sfd.read_recording("cabinet.npz"), directivity=1)
    found["cabinet"] = new_attributes(cabinet)
    found["intensity in uW/m2"] = (1e6 * cabinet.intensity(np.array([[2.0, 1, 1]]))).tolist()
    in_room = sfd.decompose(sfd.read_recording("in_room.npz"), transfer="room.npz")
    found["in room"] = new_attributes(in_room)
    found["study"] = sfd.evaluate(
        freq=200, sources=1, snr=30, methods=["gridless"], scenes=3, **SETTING, **MISMATCH
    )
    return found


def by_networks(name, **options):
    result = sfd.decompose(sfd.read_recording(name), method="network", **options)
    return {"model": result.model, "positions": result.positions.tolist()}


def learned():
    found = {
        "steered": by_networks("one.npz", sources=1, models="steered"),
        "counting": by_networks("one.npz", models="counting"),
        "table": by_networks("in_room.npz", sources=1, models="table", transfer="room.npz"),
        "own": by_networks("one.npz", sources=1, models="own"),
    }
    counting = networks.load(200.0, "auto", models="counting")
    outputs = counting(pairs(np.load("one.npz")["pressure"])[None])
    found["loaded"] = {name: np.asarray(each[0]).tolist() for name, each in outputs.items()}
    rows = sfd.evaluate(
        freq=200, sources="auto", snr=30, methods="network", scenes=2, models="counting", **SETTING
    )
    found["study's keys"] = {row["sources"]: dict.fromkeys(row, True) for row in rows}

    # Both trainings are known as finished, so neither runs again.
    same = {"freq": 200, "sources": 1}
    folders = sfd.train(effort=0.02, models="steered", **same, **SETTING, **MISMATCH)
    folders += sfd.train(effort=0.05, models="table", transfer="room.npz", **same)
    found["trained"] = [each.as_posix() for each in folders]

    # A later release may ship better weights, so only the count is recorded.
    sfd.simulate("paper.npz", sources=2, snr=40, seed=1)
    shipped = by_networks("paper.npz", models="shipped")
    found["shipped"] = {"model": shipped["model"], "count": len(shipped["positions"])}
    return found | built()


def built():
    """What the builders, the optimiser and ``save`` give for networks that are not trained."""
    microphones = np.loadtxt("mics.csv", delimiter=",")
    setting = {"frequency": 200.0, "region": REGION, "speed_of_sound": 343.0}
    separator = networks.separator(microphones, "auto", layers="steered", **setting)
    found = {"separator": {name: list(each.shape) for name, each in separator.output.items()}}
    localizers = {
        layers: networks.localizer(microphones, layers=layers, **setting)
        for layers in ("steered", "beams", "complex", "paper")
    }
    found["localizers"] = {name: list(each.output.shape) for name, each in localizers.items()}
    batch = next(iter(networks.dataset(200.0, 1, 4, target="all", **SETTING)))
    trainer = networks.with_losses(localizers["steered"])
    trainer(batch)
    found["has losses"] = bool(trainer.losses)

    weights = keras.Variable(np.zeros((2, 2), "float32"))
    networks.Soap(learning_rate=0.1).apply([keras.ops.array([[1.0, -2], [3, -4]])], [weights])
    found["soap's first step"] = weights.numpy().tolist()

    own = networks.load(200.0, 1, models="own")
    folder = networks.save(own, "again", microphones=microphones, **setting)
    found["saved"] = by_networks("one.npz", sources=1, models=folder)
    return found


def azimuth_in_an_odas_stream():
    """The median azimuth in raw samples whose channels, bits and rate only ODAS's file gives."""
    command("simulate talk.wav --mics respeaker-usb --signal meeting --sources 1 --duration 2")
    signals, rate = soundfile.read("talk.wav")
    microphones = np.loadtxt("talk_mics.csv", delimiter=",", skiprows=1)
    listed = ", ".join(f"{{ mu = ({x:f}, {y:f}, {z:f}); }}" for x, y, z in microphones)
    Path("odas.cfg").write_text(
        f"raw: {{ fS = {rate}; nBits = 32; nChannels = 5; }}\n"
        "mapping: { map: (2, 3, 4, 5); }\n"
        f"general: {{ mics = ({listed}); }}\n"
    )
    samples = np.pad(2**30 * signals / abs(signals).max(), ((0, 0), (1, 0))).astype("<i4")
    program = [sys.executable, "-c", "from sfd_keras.cli.main import main; main()"]
    arguments = ["live", "-", "--mics", "odas.cfg", "--json"]
    lines = subprocess.check_output([*program, *arguments], input=samples.tobytes()).splitlines()
    angles = [each["azimuth_deg"] for line in lines for each in json.loads(line)["sources"]]
    return float(np.median(angles))


def heard():
    photo = "--photo photo.png --photo-area -0.6:0.6,-0.4:0.4"
    found = {
        line: command(line)
        for line in (
            f"decompose machine1.wav {MACHINE} --plot report.html {photo} --json",
            f"decompose machine1.wav machine2.wav --each {MACHINE} --out new.csv --json",
            "decompose b.amb --json",
            "decompose b.caf --mics ambix --json",
            "decompose level.wav --mics fuma --json",
            "separate t1.wav parts --mics rig.json --directivity 0 --verbose",
            "render t1.wav there.wav --mics rig.json --at 0,0,0 --directivity 0 --verbose",
            "track machine1.wav --mics spiral.csv --verbose",
        )
    }
    machine = sfd.decompose(sfd.read_recording("machine1.wav", "spiral.csv", sensitivity=1))
    found["machine"] = new_attributes(machine)
    figure = machine.plot(photo="photo.png", photo_area=((-0.6, 0.6), (-0.4, 0.4)))
    extents = [list(image.get_extent()) for axes in figure.axes for image in axes.images]
    found["has the photograph"] = [-0.6, 0.6, -0.4, 0.4] in extents
    found["odas"] = {"azimuth_deg": azimuth_in_an_odas_stream()}
    return found


def calibrated():
    takes = " ".join(TAKES)
    places = np.loadtxt("places.csv", delimiter=",")
    return {
        "unknown places": command(f"calibrate {takes} --mics mics.csv --out new_rig.json --json"),
        "known places": sfd.calibrate(
            TAKES, "mics.csv", at=places, speed_of_sound=345, out="a.json"
        ),
    }


sections = (surface, exact, learned, heard, calibrated)
print(json.dumps({section.__name__: section() for section in sections}))
