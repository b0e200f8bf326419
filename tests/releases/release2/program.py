"""A user's program that touches every public name, option and JSON key that release 2 added.

It runs in the unpacked fixtures' folder, and prints what it got as JSON.
"""

import contextlib
import inspect
import io
import json
from pathlib import Path

import numpy as np
import soundfile

import sfd_keras as sfd
from sfd_keras import networks
from sfd_keras.cli.main import main
from sfd_keras.cli.main import sfd as commands

SETTING = {"microphones": "mics.csv", "region": ((-0.4, 0.4),) * 3, "speed_of_sound": 343}
RESULT = "positions position_std levels_db azimuth_deg elevation_deg range_m direction_std_deg"
RESULT += " explained method background reflection_of direct_to_reverberant_db channels"
TALK = "talk.wav --mics talk_mics.csv"


def command(line):
    """The exit code, or the document that --json printed."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main(line.split())
        except SystemExit as stop:
            return stop.code
    return json.loads(out.getvalue()) if "--json" in line else 0


def values(owner, names):
    return {name: np.asarray(getattr(owner, name)).tolist() for name in names.split()}


def level_db(path):
    return float(20 * np.log10(soundfile.read(path)[0].std()))


class Own:
    def transfer(self, sources, receivers, wavenumber):
        distance = np.linalg.norm(sources[..., None, :] - receivers, axis=-1)
        return np.exp(-1j * wavenumber * distance) / (4 * np.pi * distance)


public = {name: getattr(module, name) for module in (sfd, networks) for name in module.__all__}
public["from_signals"] = sfd.Measurement.from_signals
public["field"], public["plot"] = sfd.Decomposition.field, sfd.Decomposition.plot
surface = {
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

steady, rng, mics = {}, np.random.default_rng(0), sfd.paper_array()[::2]
for name, (array, place, propagation) in {
    "sphere": (0.05 * mics, [0.2, 0.3, 0.1], sfd.RigidSphere()),
    "walls": (mics, [0.3, -0.2, 0.1], sfd.Walls("z=-1.2", x=(1.5, 0.8))),
    "flow": (mics, [0.3, -0.2, 0.1], sfd.UniformFlow(velocity=(30, 0, 0))),
    "own": (mics, [0.3, -0.2, 0.1], Own()),
}.items():
    clean = propagation.transfer(np.array([place]), array, 2 * np.pi * 700 / 343)[0]
    noise = rng.normal(size=(len(clean), 2)) @ [1, 1j] * abs(clean).mean() / 300
    result = sfd.decompose(clean + noise, array, 700, propagation=propagation, background="white")
    steady[name] = values(result, RESULT) | {"propagation": result.propagation.name}

steady["truth"] = sfd.simulate("room.npz", freq=300, sources=1, snr=30, seed=1, t60=0.4)
result = sfd.decompose(sfd.read_recording("room.npz"), background="diffuse")
steady["room"] = values(result, RESULT)
steady["field"] = abs(result.field([[0, 0, 0.5]], reverberation=True)).tolist()
steady["figure"] = type(result.plot(path="room.png", force=True)).__name__
steady["study"] = sfd.evaluate(
    freq=150,
    sources=1,
    snr=30,
    methods=["network", "bound"],
    custom={"centre": lambda pressure: np.zeros((len(pressure), 1, 3))},
    scenes=4,
    seed=1,
    models="models",
    **SETTING,
)
steady["trained"] = [
    path.name for path in sfd.train(freq=150, sources=1, effort=0.002, models="models", **SETTING)
]
pressure, fields = next(iter(networks.dataset(150, 2, 3, snr=(20, 30), seed=4, **SETTING)))
steady["dataset"] = [pressure.numpy()[0].tolist(), list(fields.shape)]
loaded = networks.load(500, sources=2, background="white")
steady["loaded"] = [
    [list(stage.input_shape), list(stage.output_shape)]
    for stage in (loaded, loaded.get_layer("separator"), loaded.get_layer("localizer"))
]
for line in (
    "simulate wall.npz --wall z=-1.2:0.8 --sources 1 --snr 40",
    "decompose wall.npz --wall z=-1.2:0.8 --background white --method gridless --json",
    "simulate noise.wav --signal noise --sources 1 --duration 0.5 --sample-rate 4000 --flow 9,0,0",
    "decompose noise.wav --mics noise_mics.csv --flow 9,0,0 --background channels --json",
    f"simulate again.wav --mics talk_mics.csv --sound {TALK.split()[0]} --rigid-sphere",
    "export refused --method gridless --background diffuse",
):
    steady[line] = command(line)

signals, rate = soundfile.read("talk.wav")
ring = np.loadtxt("talk_mics.csv", delimiter=",", skiprows=1)
result = sfd.decompose(sfd.Measurement.from_signals(signals, ring, rate, frequency=None, band=None))
talkers = {"signals": values(result, RESULT), "active_s": [a.tolist() for a in result.activity_s]}
tracking = sfd.track("talk.wav", ring, window=0.5, sources=2, region=None, speed_of_sound=343)
talkers["tracking"] = values(tracking, "window_s calibrated") | {
    "tracks": [
        values(each, "times_s azimuth_deg elevation_deg position_m level_db")
        for each in tracking.tracks
    ]
}
sfd.separate("talk.wav", "own", ring, force=True, sources=2, propagation=None)
sfd.render("talk.wav", "own.wav", ring, at=(0.1, 0, 0), hrtf=None, facing=0, mute=[2], force=True)
talkers["audio"] = [
    {"level_db": level_db(path)} for path in ("own/source1.wav", "own/source2.wav", "own.wav")
]
for line in (
    f"decompose {TALK} --method broadband --band 200:6000 --plot view.html --json",
    f"track {TALK} --window 0.5 --out new.csv --plot tracks.png --json",
    f"separate {TALK} new --time 0:2 --plot new/view.html --force",
    f"render {TALK} new.wav --at 0,0.1,0 --mute 1 --force",
):
    talkers[line] = command(line)
talkers["sources.json"] = json.loads(Path("new/sources.json").read_text())

print(json.dumps({"surface": surface, "steady": steady, "talkers": talkers}))
