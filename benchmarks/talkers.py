"""Talkers and claps in simulated rooms, beside pyroomacoustics' SRP and NormMUSIC, on one thread.

sfd gets the recording and the geometry. The others get the count too, 32 ms frames from 300 to
7,000 Hz, and a 3° grid of directions, which for a ring is the upper half.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

import sfd_keras as sfd
from benchmarks import rooms
from benchmarks.common import show, timed
from sfd_keras.acoustics.units import azimuth_deg, direction, elevation_deg, unit
from sfd_keras.simulation import sounds
from sfd_keras.simulation.recordings import Scene

SAMPLES, T60 = 3 * rooms.RATE, (0.3, 0.7)
COMPARED, PEERS = ("ring of 6", "20 cm cube"), ("SRP", "NormMUSIC")


def _recordings(
    array: str, seed: int, order: int
) -> Iterator[tuple[str, Scene, np.ndarray, np.ndarray]]:
    """One room's cases: a name, the scene, the true positions and the signals."""
    scene, rng = rooms.scene(array, 3, seed, T60, order), np.random.default_rng(seed)
    observed = scene.observed(rooms.voices(3, SAMPLES, rng), rooms.RATE)[..., :SAMPLES]
    for count in (1, 2, 3):
        yield (
            str(count),
            scene,
            scene.positions[:count],
            rooms.noisy(observed[:count].sum(axis=0), rng),
        )
    alone = Scene(scene.setup, scene.positions[:1], scene.amplitudes[:1], 0, seed, scene.room)
    clap = alone.observed([sounds.clap(rng, rooms.RATE, rooms.RATE)], rooms.RATE)[
        0, :, : rooms.RATE
    ]
    yield "clap", scene, alone.positions, rooms.noisy(clap, rng)


def _errors(found: np.ndarray, true: np.ndarray, by_position: bool) -> tuple[np.ndarray, ...]:
    """Each true source's two errors, which are infinite if it is missed, and the paired indices."""
    first = second = 100 * np.linalg.norm(found[:, None] - true, axis=-1)
    if not by_position:
        first = np.abs((azimuth_deg(found)[:, None] - azimuth_deg(true) + 180) % 360 - 180)
        second = np.degrees(np.arccos((unit(found) @ unit(true).T).clip(-1, 1)))
    rows, columns = linear_sum_assignment(first + second)
    errors = np.full((len(true), 2), np.inf)
    errors[columns] = np.column_stack([first[rows, columns], second[rows, columns]])
    return errors, rows, columns


def _ours(scene: Scene, signals: np.ndarray, by_position: bool) -> sfd.Decomposition:
    measurement = sfd.Measurement.from_signals(signals, scene.setup.microphones, rooms.RATE)
    region = scene.room.box if by_position else None
    return sfd.decompose(measurement, region=region, propagation=scene.setup.propagation)


def _peer(name: str, microphones: np.ndarray) -> object:
    """A function from signals and a count to (S, 3) directions. It is set up once."""
    import pyroomacoustics as pra

    lowest = -90 if np.ptp(microphones[:, 2]) else 0
    azimuth, polar = np.radians(np.arange(0, 360, 3)), np.radians(np.arange(1.5, 90 - lowest, 3))
    doa = pra.doa.algorithms[name](
        microphones.T, rooms.RATE, 512, dim=3, azimuth=azimuth, colatitude=polar
    )

    def locate(signals: np.ndarray, count: int) -> np.ndarray:
        spectra = pra.transform.stft.analysis(signals, 512, 256, pra.hann(512)).transpose(2, 1, 0)
        doa.locate_sources(spectra, count, freq_range=[300, 7000])
        return direction(doa.azimuth_recon, np.pi / 2 - doa.colatitude_recon)

    return locate


def _covered(
    result: sfd.Decomposition, rows: np.ndarray, true: np.ndarray, by_position: bool
) -> np.ndarray:
    if by_position:
        return np.abs(result.positions[rows] - true) < 1.96 * result.position_std[rows]
    turn = (result.azimuth_deg[rows] - azimuth_deg(true) + 180) % 360 - 180
    misses = np.column_stack([turn, result.elevation_deg[rows] - elevation_deg(true)])
    return np.abs(misses) < 1.96 * result.direction_std_deg[rows]


def _array(array: str, scenes: int, shared: int, order: int) -> None:
    by_position, kept = array == rooms.SPREAD, defaultdict(lambda: defaultdict(list))
    peers = {name: _peer(name, rooms.ARRAYS[array]) for name in PEERS if array in COMPARED}
    for seed in range(scenes):
        for case, scene, true, signals in _recordings(array, seed, order):
            centre = 0 if by_position else scene.setup.microphones.mean(axis=0)
            result, seconds = timed(lambda s=scene, x=signals: _ours(s, x, by_position))
            errors, rows, columns = _errors(result.positions - centre, true - centre, by_position)
            runs = {"broadband": (errors, seconds)}
            kept[case, "broadband"]["right"].append(len(result.positions) == len(true))
            kept[case, "broadband"]["covered"] += (
                _covered(result, rows, true[columns] - centre, by_position).ravel().tolist()
            )
            if peers and seed < shared and case != "clap":
                runs[f"broadband, first {shared}"] = errors, seconds
                for name, locate in peers.items():
                    found, seconds = timed(lambda f=locate, x=signals, t=true: f(x, len(t)))
                    runs[f"{name}, first {shared}"] = _errors(found, true, False)[0], seconds
            for name, (errors, seconds) in runs.items():
                kept[case, name]["errors"].append(errors)
                kept[case, name]["seconds"].append(seconds)
    rows = []
    for (case, name), each in kept.items():
        errors = np.vstack(each["errors"])
        shares = [100 * np.mean(each[key]) if each[key] else "" for key in ("right", "covered")]
        found = [*(100 * np.mean(errors < 10, axis=0)), *np.median(errors, axis=0)]
        rows.append(
            [name, case, *found[:: 1 + by_position], *shares, 1e3 * np.median(each["seconds"])]
        )
    measures = ["azimuth < 10° (%)", "direction < 10° (%)", "median azimuth (°)", "direction (°)"]
    measures = ["within 10 cm (%)", "median (cm)"] if by_position else measures
    header = ["method", "talkers", *measures, "count right (%)", "covered (%)", "ms"]
    show(f"{array}, {scenes} rooms, T60 0.3 to 0.7 s, {rooms.SNR_DB} dB, 3 s", header, rows)


def run(small: bool) -> None:
    """Print a table for each array."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        for array in [rooms.SPREAD] if small else [*rooms.ARRAYS, rooms.SPREAD]:
            _array(array, *((1, 0, 2) if small else (50, 15, rooms.ORDER)))
