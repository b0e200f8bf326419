"""Steady sound in rooms and in wind, with the background left to ``auto``."""

import os
from pathlib import Path

import numpy as np

import sfd_keras as sfd
from benchmarks.common import show
from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.evaluation.scores import whole_field_points
from sfd_keras.simulation.room_scenes import draw_in_rooms, with_noise
from sfd_keras.simulation.scenes import SeedStream, draw_scenes

T60, SNR_DB, SNAPSHOTS = 0.4, 30, 1000


def _solve(
    setup: TrainingSetup, pressure: np.ndarray, sources: int | None, background: str = "auto"
) -> sfd.Decomposition:
    where = setup.microphones, setup.frequency
    order = 0 if background == "white" else "auto"  # the first is the paper's model
    return sfd.decompose(
        pressure, *where, sources, method="gridless", background=background, directivity=order
    )


def _room(hertz: float, sources: int, count: int) -> list:
    setup = TrainingSetup.create(hertz)
    points = whole_field_points(setup)
    drawn = draw_in_rooms(setup, sources, count, T60, points)
    scenes, row = with_noise(drawn.scenes, SNR_DB, 0), [hertz, sources]
    for background in ("white", "auto"):
        results = [_solve(setup, each, sources, background) for each in scenes.pressure]
        found = np.array([each.positions for each in results])
        fields = np.array([each.field(points, background == "auto") for each in results])
        ratios = 10 * np.log10(
            energy(drawn.field_at_points) / energy(fields - drawn.field_at_points)
        )
        row += [1e3 * np.median(metrics.rmse(found, scenes.positions)), np.median(ratios)]
    true = np.take_along_axis(
        scenes.positions, metrics.best_pairing(scenes.positions, found)[..., None], 1
    )
    covered = np.abs(found - true) < 1.96 * np.array([each.position_std for each in results])
    right = (
        np.array([len(_solve(setup, each, None).positions) for each in scenes.pressure]) == sources
    )
    sizes = np.abs(scenes.amplitudes)
    alike = sizes.min(axis=1) > 0.5 * sizes.max(axis=1)
    return [
        *row,
        100 * covered.mean(),
        100 * right.mean(),
        100 * right[alike].sum() / max(alike.sum(), 1),
    ]


def _free_field(count: int) -> None:
    rows = []
    for hertz in (150, 500):
        setup = TrainingSetup.create(hertz)
        for sources in (1, 2):
            observed = draw_scenes(setup, sources, count, 20).pressure
            kinds = [
                [_solve(setup, each, told).background for each in observed]
                for told in (sources, None)
            ]
            rows.append([hertz, sources, *(100 * np.mean(np.array(kinds) == "white", axis=1))])
    header = ["Hz", "sources", "white, count given (%)", "white, count estimated (%)"]
    show(f"A free field at 20 dB, {count} scenes each", header, rows)


def _bound(
    setup: TrainingSetup, places: np.ndarray, powers: np.ndarray, noise: np.ndarray
) -> float:
    """The RMS of Cramér-Rao's bound in m, for Gaussian sources of unknown power in known noise."""
    green, jacobian = (each[0] for each in setup.site.green_and_jacobian(places, setup.wavenumbers))
    inverse = np.linalg.inv((green.T * powers) @ green.conj() + np.diag(noise))
    moves = [
        p * np.outer(d, g.conj())
        for p, g, slope in zip(powers, green, jacobian, strict=True)
        for d in slope
    ]
    changes = inverse @ np.array(
        [*(m + m.conj().T for m in moves), *(np.outer(g, g.conj()) for g in green)]
    )
    fisher = SNAPSHOTS * np.einsum("aij,bji->ab", changes, changes).real
    return float(np.sqrt(np.linalg.inv(fisher).diagonal()[: places.size].sum() / len(places)))


def _wind(count: int) -> None:
    setup, rng, rows = TrainingSetup.create(500), np.random.default_rng([SeedStream.TEST, 2]), []
    for sources in (1, 2):
        misses, bounds, levels, right = [], [], [], []
        for _ in range(count):
            places, powers = setup.site.sample(rng, (sources,)), rng.uniform(0.5, 1, sources)
            green = setup.site.green(places, setup.wavenumbers)[0]
            noise = 10 ** rng.uniform(-0.5, 0.5, 64)
            noise *= 10 * powers @ energy(green) / noise.sum()
            signals, own = (
                rng.normal(size=(SNAPSHOTS, len(p), 2)) @ [1, 1j] * np.sqrt(p / 2)
                for p in (powers, noise)
            )
            measurement = sfd.Measurement.from_snapshots(
                signals @ green + own, setup.microphones, 500
            )
            result = sfd.decompose(measurement, sources=sources)
            order = metrics.best_pairing(result.positions[None], places[None])[0]
            misses.append(metrics.rmse(result.positions[None], places[None])[0])
            bounds.append(_bound(setup, places, powers, noise))
            levels += list(10 * np.log10(np.abs(result.amplitudes[order]) ** 2 / powers))
            right.append(len(sfd.decompose(measurement).positions) == sources)
        ratio = np.sqrt(np.mean(np.square(np.divide(misses, bounds))))
        rows.append(
            [
                sources,
                ratio,
                np.std(levels),
                100 * np.mean(np.abs(levels) < 0.5),
                100 * np.mean(right),
            ]
        )
    header = [
        "sources",
        "RMS error / bound",
        "level: std (dB)",
        "within 0.5 dB (%)",
        "count right (%)",
    ]
    show(
        f"Unequal noise 10 dB above the sources, {SNAPSHOTS} snapshots, {count} scenes",
        header,
        rows,
    )


def _airfoil(folder: Path) -> None:
    import acoular as ac

    ac.config.global_caching = "none"
    region, speed = [(-0.6, 0), (-0.3, 0.3), (-0.68, -0.68)], 346.04
    measurement = sfd.read_recording(
        folder / "example_data.h5",
        folder / "array_56.xml",
        calibration=folder / "example_calib.xml",
        exclude=[2, 8],
        band=(3560, 4490),
    )
    grid = ac.RectGrid(x_min=-0.6, x_max=0, y_min=-0.3, y_max=0.3, z=-0.68, increment=0.02)
    steer = ac.SteeringVector(
        grid=grid,
        mics=ac.MicGeom(pos_total=measurement.microphones.T),
        env=ac.Environment(c=speed),
        ref=1.0,
    )
    csm = measurement.data.mT @ measurement.data.conj() / 2
    spectra = ac.PowerSpectraImport(csm=csm, frequencies=measurement.frequencies)
    clean = ac.BeamformerCleansc(freq_data=spectra, steer=steer, r_diag=True)
    maps = {
        "CLEAN-SC": (grid.pos.T, np.sum([clean.result[n] for n in range(len(csm))], axis=0) / 4e-10)
    }
    for background, count in (("auto", None), ("channels", None), ("channels", 6)):
        result = sfd.decompose(measurement, None, None, count, region, speed, background=background)
        name = f"gridless, {background} ({result.background}), {len(result.positions)} sources"
        maps[name] = result.positions, 10 ** (result.levels_db / 10)
    rows = []
    for name, (points, powers) in maps.items():
        edge = (np.abs(points[:, 0] + 0.25) < 0.051) & (np.abs(points[:, 1]) < 0.21)
        levels = 10 * np.log10([powers.sum(), powers[edge].sum()])
        rows.append([name, *levels, *np.average(points[edge, :2], 0, powers[edge])])
    header = ["method", "all (dB at 1 m)", "trailing edge (dB)", "its mean x (m)", "y (m)"]
    show("Acoular's airfoil in the 4 kHz third octave, from the same cross-spectra", header, rows)


def run(small: bool) -> None:
    """Print the tables. The airfoil needs SFD_TEST_DATA."""
    cases = (
        [(300, 1)] if small else [(hertz, count) for hertz in (150, 300, 500) for count in (1, 2)]
    )
    count = 1 if small else 100
    header = [
        "Hz",
        "sources",
        "white: mm",
        "dB",
        "auto: mm",
        "dB",
        "covered (%)",
        "count right (%)",
        "if within 6 dB",
    ]
    title = (
        f"Medians of the RMSE and the whole field's SDR, {count} rooms, T60 {T60} s, {SNR_DB} dB"
    )
    show(title, header, [_room(*case, count) for case in cases])
    _free_field(1 if small else 200)
    _wind(1 if small else 50)
    if not small and (folder := Path(os.environ.get("SFD_TEST_DATA", ""), "airfoil")).is_dir():
        _airfoil(folder)
