"""The figures on a model's card: the networks alone, on scenes that training never saw."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.simulation.scenes import Stream, diffuse_mixing, draw_scenes

SCENES = 500
SNR_DB = 20.0
#: For a model of reverberant scenes, the direct sound's power over the reverberation's.
DIRECT_DB = 0.0


def validation_figures(
    locate: Callable[[np.ndarray], np.ndarray],
    setup: TrainingSetup,
    sources: int,
    reverberant: bool = False,
) -> dict[str, Any]:
    """Mean and median RMSE in m and mean SDR in dB of a function from pressures to positions."""
    scenes = draw_scenes(setup, sources, SCENES, SNR_DB, stream=Stream.VALIDATION)
    pressure, room = scenes.pressure, {"direct_db": DIRECT_DB} if reverberant else {}
    if reverberant:
        white = np.random.default_rng(Stream.VALIDATION).normal(size=(*pressure.shape, 2)) @ [1, 1j]
        power = scenes.noise_variance[:, None] * 10 ** ((SNR_DB - DIRECT_DB) / 10)
        pressure = pressure + np.sqrt(power / 2) * (white @ diffuse_mixing(setup).T)
    positions = locate(pressure)
    green = setup.site.green(positions, setup.wavenumbers)[:, 0]
    amplitudes = solve_amplitudes(green, pressure[:, None])[0][:, 0]
    errors = metrics.rmse(positions, scenes.positions)
    ratios = metrics.sdr(setup, (scenes.positions, scenes.amplitudes), (positions, amplitudes))
    return {
        "scenes": SCENES,
        "snr_db": SNR_DB,
        **room,
        "rmse_m": round(float(errors.mean()), 6),
        "median_rmse_m": round(float(np.median(errors)), 6),
        "sdr_db": round(float(ratios.mean()), 2),
    }


def band_figures(
    locate: Callable[[float, np.ndarray], np.ndarray], setup: TrainingSetup, sources: int
) -> dict[str, Any]:
    """The same at nine frequencies of a band, as ``by_frequency``, and their means."""
    rows = [
        {"frequency_hz": hertz}
        | validation_figures(functools.partial(locate, hertz), setup.at(hertz), sources)
        for hertz in np.linspace(*setup.band, 9).tolist()
    ]
    keys = ("rmse_m", "median_rmse_m", "sdr_db")
    means = {key: round(float(np.mean([row[key] for row in rows])), 6) for key in keys}
    return {"scenes": SCENES, "snr_db": SNR_DB, **means, "by_frequency": rows}
