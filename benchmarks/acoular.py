"""``gridless`` beside Acoular's GridlessOrth and CLEAN-SC, on the same scenes, on one thread.

Acoular gets its "true location" steering, the whole diagonal, the source count, and a warm-up that
compiles its kernels. Its objects are built once, and its grid is cut to the sources' ball.
"""

import importlib.util
from collections.abc import Callable
from functools import partial

import numpy as np

import sfd_keras as sfd
from benchmarks.common import show, timed
from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.regions import lattice
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.simulation.scenes import draw_scenes

SETTING = TrainingSetup.create(500)
SNR_DB, SNAPSHOTS = 20, 200
Locate = Callable[[np.ndarray], np.ndarray]


def _peers(sources: int, step: float) -> dict[str, Locate]:
    """Functions from a cross-spectral matrix to (S, 3) positions."""
    import acoular as ac
    import numba

    numba.set_num_threads(1)
    ac.config.global_caching = "none"
    points = lattice(SETTING.region, step)
    steer = ac.SteeringVector(
        grid=ac.ImportGrid(pos=points.T),
        mics=ac.MicGeom(pos_total=SETTING.microphones.T),
        env=ac.Environment(c=SETTING.speed_of_sound),
        steer_type="true location",
        ref=1.0,
    )
    orth = ac.BeamformerGridlessOrth(steer=steer, n=sources, bounds=[(-0.8, 0.8)] * 3, r_diag=False)
    clean = ac.BeamformerCleansc(steer=steer, r_diag=False, n_iter=sources, damp=1.0)

    def solved(beamformer: ac.BeamformerBase, csm: np.ndarray) -> np.ndarray:
        beamformer.freq_data = ac.PowerSpectraImport(csm=csm[None], frequencies=SETTING.frequency)
        return beamformer.result[0]

    def gridless_orth(csm: np.ndarray) -> np.ndarray:
        solved(orth, csm)
        return orth.pos.T.copy()

    def clean_sc(csm: np.ndarray) -> np.ndarray:
        levels = solved(clean, csm)
        peaks = np.argsort(-levels)[:sources]
        return points[np.where(levels[peaks] > 0, peaks, peaks[0])]

    return {"GridlessOrth": gridless_orth, f"CLEAN-SC, {step * 100:g} cm": clean_sc}


def _incoherent(positions: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """(B, M, M) cross-spectra of independent Gaussian sources in noise."""
    rng, shape = np.random.default_rng(0), (len(positions), SNAPSHOTS)
    signals = rng.normal(size=(*shape, amplitudes.shape[1], 2)) @ [1, 1j] * amplitudes[:, None]
    observed = signals @ SETTING.site.green(positions, SETTING.wavenumbers)[:, 0]
    variance = np.mean(np.abs(observed) ** 2, (1, 2), keepdims=True) * 10 ** (-SNR_DB / 10)
    observed += np.sqrt(variance / 2) * (rng.normal(size=(*observed.shape, 2)) @ [1, 1j])
    return observed.mT @ observed.conj() / (2 * SNAPSHOTS)


def _compare(sources: int, incoherent: bool, shared: int, batch: int, step: float) -> None:
    scenes = draw_scenes(SETTING, sources, batch, SNR_DB)
    truth, observed = scenes.positions[:shared], scenes.pressure[:shared]
    ours = partial(sfd.decompose, sources=sources, region=SETTING.region, method="gridless")
    where = SETTING.microphones, SETTING.frequency
    if incoherent:
        matrices = _incoherent(truth, scenes.amplitudes[:shared])
        own = (lambda csm: ours(sfd.Measurement.from_csm(csm, *where)).positions, matrices)
    else:
        matrices = observed[:, :, None] * observed[:, None].conj() / 2
        own = (lambda pressure: ours(pressure, *where).positions, observed)
    entries = {name: (locate, matrices) for name, locate in _peers(sources, step).items()}
    results = {}
    for name, (locate, given) in {**entries, "gridless, a scene a call": own}.items():
        locate(given[-1])
        found, seconds = timed(
            lambda f=locate, x=given: list(map(f, x)), 1 if name in entries else 5
        )
        results[name] = np.array(found), seconds / shared
    if not incoherent:
        result, seconds = timed(lambda: ours(scenes.pressure, *where), 5)
        results[f"gridless, {batch} a call"] = result.positions[:shared], seconds / batch
    rows = []
    for name, (found, seconds) in results.items():
        errors = metrics.rmse(found, truth) * 1e3
        rate = results["GridlessOrth"][1] / seconds
        rows.append([name, errors.mean(), np.median(errors), seconds * 1e3, rate])
    kind = f"incoherent, {SNAPSHOTS} snapshots" if incoherent else "one snapshot"
    show(
        f"{sources} source(s), {kind}; 500 Hz, {SNR_DB} dB; errors on the same {shared} scenes",
        ["method", "RMSE (mm)", "median (mm)", "ms a scene", "rate re GridlessOrth"],
        rows,
    )


def run(small: bool) -> None:
    """Print the comparison."""
    if not importlib.util.find_spec("acoular"):
        raise SystemExit("Acoular is not installed; run: pip install '.[benchmark]'")
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        for sources, incoherent in ((1, False), (2, False), (2, True)):
            _compare(sources, incoherent, *((1, 2, 0.4) if small else (50, 1000, 0.05)))
