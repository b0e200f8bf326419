"""The figures on a model's card: the networks alone, on scenes that training never saw."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.linear_model import solve_amplitudes
from sfd_keras.acoustics.setting import Setting
from sfd_keras.simulation.scenes import Stream, draw_scenes

SCENES = 500
SNR_DB = 20.0


def validation_figures(
    locate: Callable[[np.ndarray], np.ndarray], setting: Setting, sources: int
) -> dict[str, Any]:
    """Mean and median RMSE in m and mean SDR in dB of a function from pressures to positions."""
    scenes = draw_scenes(setting, sources, SCENES, SNR_DB, stream=Stream.VALIDATION)
    positions = locate(scenes.pressure)
    waves = setting.site.waves(positions, setting.wavenumbers)[:, 0]
    amplitudes = solve_amplitudes(waves, scenes.pressure[:, None])[0][:, 0]
    errors = metrics.rmse(positions, scenes.positions)
    ratios = metrics.sdr(setting, (scenes.positions, scenes.amplitudes), (positions, amplitudes))
    return {
        "scenes": SCENES,
        "snr_db": SNR_DB,
        "rmse_m": round(float(errors.mean()), 6),
        "median_rmse_m": round(float(np.median(errors)), 6),
        "sdr_db": round(float(ratios.mean()), 2),
    }
