"""A user's program that touches every public name, option and JSON key of release 1.

It runs in the unpacked fixtures' folder, and prints what it got as JSON.
"""

import contextlib
import io
import json

import h5py
import numpy as np

import sfd_keras as sfd
from sfd_keras.cli.main import main

SETTING = "--mics mics.csv --mic-unit m --region -.4:.4,-.4:.4,-.4:.4 --speed-of-sound 343"
RESULT = "positions position_std position_covariance amplitudes levels_db spectra_db explained"
RESULT += " method model frequencies speed_of_sound has_phase calibrated microphones channels"
RESULT += " misfit warnings"
MEASUREMENT = "microphones frequencies has_phase channels calibrated speed_of_sound warnings"


def command(line):
    """The exit code, or the document that --json printed."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main(line.split())
        except SystemExit as stop:
            return stop.code
    return json.loads(out.getvalue()) if "--json" in line else 0


def values(owner, names):
    arrays = {name: np.asarray(getattr(owner, name)) for name in names.split()}
    return {k: (abs(v) if v.dtype == complex else v).tolist() for k, v in arrays.items()}


got = {}
rng = np.random.default_rng(0)
mics = sfd.paper_array()[::4]
distance = np.linalg.norm(mics - [0.3, -0.2, 0.1], axis=1)
snapshots = np.exp(-2j * np.pi * (300 / 343 * distance + rng.random((30, 1)))) / distance
snapshots += rng.normal(size=(30, 16, 2)) @ [0.01, 0.01j]
ball = sfd.Ball(centre=(0, 0, 0), radius=0.7)
got["ball"] = [list(ball.centre), ball.radius, ball.to_dict()]

result = sfd.decompose(snapshots[0], mics, 300.0, 1, ball, 343.0, "gridless")
assert isinstance(result, sfd.Decomposition)
assert result.region == ball
got["positional"] = values(result, RESULT)
got["field"] = abs(result.field(points=[[0, 0, 0.5]])).tolist()
result = sfd.decompose(
    pressure=snapshots[:2],
    microphones=mics,
    frequency=300,
    sources=1,
    region=((-0.5, 0.5),) * 3,
    speed_of_sound=None,
    method="sparse",
    models="models",
    server=None,
    timeout=5,
)
got["batch"] = values(result, RESULT)
where = {"microphones": mics, "frequency": 300}
for name, measurement in {
    "pressure": sfd.Measurement.from_pressure(pressure=snapshots[0], **where),
    "snapshots": sfd.Measurement.from_snapshots(snapshots=snapshots, **where),
    "csm": sfd.Measurement.from_csm(csm=snapshots.T @ snapshots.conj() / 60, **where),
}.items():
    got[name] = [values(measurement, MEASUREMENT), values(sfd.decompose(measurement), RESULT)]
    got[name].append([measurement.data.shape, len(measurement.notes)])

time = np.arange(2000)[:, None] / 2000
signals = (snapshots[0] * np.exp(600j * np.pi * time)).real + rng.normal(size=(2000, 16)) / 100
np.savez("time.npz", signals=signals, other=signals, where=mics * 100)
np.savetxt("factors.csv", np.full(16, 2.0))
measurement = sfd.read_recording(
    paths="time.npz",
    microphones=None,
    frequency=300,
    band=None,
    sample_rate=2000,
    time=(0, 0.8),
    channels=range(1, 17),
    exclude=[3],
    calibration="factors.csv",
    sensitivity=None,
    mic_unit="cm",
    variable="signals",
    mic_variable="where",
    take=None,
    conjugate=False,
    progress=False,
)
got["read"] = values(sfd.decompose(measurement), RESULT)
try:
    sfd.decompose(snapshots[0], mics, -1)
except sfd.InputError as error:
    got["error"] = isinstance(error, ValueError)

with h5py.File("a.sofa", "w") as file:
    file.attrs["Conventions"] = "SOFA"
    stored = snapshots[:2, :, None].conj()
    file["Data.Real"], file["Data.Imag"], file["N"] = stored.real, stored.imag, [300.0]
    file["ReceiverPosition"] = mics
    file["ReceiverPosition"].attrs["Type"] = "cartesian"

reading = "time.npz --variable signals --mic-variable where --mic-unit cm --sample-rate 2000 --json"
for line in (
    "--version",
    f"decompose {reading} --freq 300 --calibration factors.csv --channels 1-16 --exclude 2,8",
    f"decompose {reading} --band 250:350 --sensitivity 2 --time 0:0.9 --region ball:0,0,0,0.7",
    "decompose a.sofa --take 2 --conjugate --sources auto --method rgf-5 --json",
    "decompose take.wav --mics take_mics.csv --sources 1 --speed-of-sound 343 --json",
    "decompose scene.npz --sources 1 --models models --method network --json",
    "decompose scene.npz --sources 1 --plot a.png --out a.csv --force",
    "decompose scene.npz --server ftp://127.0.0.1 --timeout 1",
    f"simulate b.wav {SETTING} --freq 200 --sources 1 --snr 30 --seed 3 --duration 1"
    " --sample-rate 1000 --signal noise --force",
    f"evaluate {SETTING} --freq 150 --sources 1,2 --snr 40 --scenes 4 --seed 2 --models models"
    " --method network,sparse,sparse-0.2 --method rgf,rgf-6,bound --json",
    f"evaluate {SETTING} --freq 150 --sources 1 --snr 40 --scenes 2 --method gridless,hybrid"
    " --models models --plot figures --force --json",
    f"train {SETTING} --freq 150 --sources 2 --preset standard --method network --layers complex"
    " --effort 0.002 --seed 0 --models models --tensorboard logs --warm-start",
    "export export --freq 150 --sources 1 --models models",
    "serve export --port 1 --grpc-port 1 --timeout 1",
):
    got[line] = command(line)
with open("b_truth.json") as file:  # noqa: PTH123
    got["truth"] = json.load(file)
print(json.dumps(got))
