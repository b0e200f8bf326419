"""A user's program that touches every public name, option and JSON key that release 3 added.

It runs in the unpacked fixtures' folder, and prints what it got as JSON.
"""

import contextlib
import inspect
import io
import json

import numpy as np
import soundfile

import sfd_keras as sfd
from sfd_keras import networks
from sfd_keras.cli.main import main
from sfd_keras.cli.main import sfd as commands

SETTING = {"microphones": "mics.csv", "region": ((-0.4, 0.4),) * 3}
TALK = "talk.wav --mics respeaker-usb"


def command(line):
    """The exit code, or the document that --json printed."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main(line.split())
        except SystemExit as stop:
            return stop.code
    return json.loads(out.getvalue()) if "--json" in line else 0


def sound(path):
    samples = soundfile.read(path, always_2d=True)[0]
    return {"shape": list(samples.shape), "level_db": float(20 * np.log10(samples.std()))}


public = {name: getattr(module, name) for module in (sfd, networks) for name in module.__all__}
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

exact = {"arrays": command("arrays")}
exact["band"] = sfd.evaluate(
    freq=130, sources=1, snr=30, methods=["network"], scenes=4, seed=1, models="models", **SETTING
)
exact["trained"] = [
    path.name
    for path in sfd.train(band=(100, 150), sources=1, effort=0.004, models="models", **SETTING)
]
scenes = next(iter(networks.scene_dataset(sources=2, batch_size=3, snr=300, seed=4)))
exact["rendered"] = networks.RenderField(150.0, "mics.csv", 343.0, 1)(scenes)[0].numpy().tolist()
for line in (
    "simulate tone.wav --sources 2 --snr 40 --duration 0.5 --sample-rate 4000",
    "decompose tone.wav --mics tone_mics.csv --json",
):
    exact[line] = command(line)

signals, rate = soundfile.read("talk.wav")
heard = {"live": list(sfd.live(np.array_split(signals, 7), "respeaker-usb", rate, sources=2))}
for line in (
    f"decompose {TALK} --out new.rttm --json",
    "decompose responses.wav --mics sphere.csv --json",
    f"separate {TALK} ahead --toward 170",
    "render responses.wav there.wav --mics sphere.csv --at 0,0.02,0 --reverberation",
    f"render {TALK} ambix.wav --at 0,0,0 --ambisonics 1",
):
    heard[line] = command(line)
heard["audio"] = [sound(path) for path in ("there.wav", "ambix.wav")]

print(json.dumps({"surface": surface, "exact": exact, "heard": heard}))
