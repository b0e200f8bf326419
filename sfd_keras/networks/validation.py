"""The figures on a model's card: the networks alone, on scenes that training never saw."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.simulation.scenes import Stream, diffuse_mixing, draw_scenes

SCENES = 500
SNR_DB = 20.0
#: For a model of reverberant scenes, the direct sound's power over the reverberation's.
DIRECT_DB = 0.0
#: A model that counts leads its card with its figures for so many sources, as the paper does.
_LEADING_COUNT = 2


class Found(NamedTuple):
    """A model's answer to B scenes."""

    positions: np.ndarray  #: (B, S, 3) in m
    presence: np.ndarray | None = None  #: (B, S) from 0 to 1, falling, if the model counts

    @property
    def counts(self) -> np.ndarray:
        """(B,) how many sources are more likely there than not."""
        assert self.presence is not None
        return np.asarray((self.presence > 0.5).sum(axis=1))


#: From a frequency in Hz and complex pressures (B, M) in Pa.
Predictor = Callable[[float, np.ndarray], Found]


def _at_one_setting(
    predict: Predictor, setup: TrainingSetup, sources: int, reverberant: bool
) -> dict[str, float]:
    scenes = draw_scenes(setup, sources, SCENES, SNR_DB, stream=Stream.VALIDATION)
    pressure = scenes.pressure
    if reverberant:
        white = np.random.default_rng(Stream.VALIDATION).normal(size=(*pressure.shape, 2)) @ [1, 1j]
        power = scenes.noise_variance[:, None] * 10 ** ((SNR_DB - DIRECT_DB) / 10)
        pressure = pressure + np.sqrt(power / 2) * (white @ diffuse_mixing(setup).T)
    found = predict(setup.frequency, pressure)
    positions, array = found.positions[:, :sources], setup.site.array
    green = setup.site.green(positions, setup.wavenumbers)[:, 0]
    amplitudes = solve_amplitudes(green, pressure[:, None])[0][:, 0]
    errors = metrics.rmse(positions, scenes.positions)
    ratios = metrics.sdr(setup, (scenes.positions, scenes.amplitudes), (positions, amplitudes))
    figures = {
        "rmse_m": round(float(errors.mean()), 6),
        "median_rmse_m": round(float(np.median(errors)), 6),
        "sdr_db": round(float(ratios.mean()), 2),
    }
    if array.dimensions == 2:
        angles, ranges = metrics.angle_and_range(positions, scenes.positions, array.centre)
        figures["angle_error_deg"] = round(float(angles.mean()), 3)
        figures["range_error_m"] = round(float(ranges.mean()), 6)
    if found.presence is not None:
        figures["count_right"] = round(float(np.mean(found.counts == sources)), 4)
    return figures


def _for_one_count(
    predict: Predictor, setup: TrainingSetup, reverberant: bool, sources: int
) -> dict[str, Any]:
    """For a band, the figures at nine frequencies are ``by_frequency``, beside their means."""
    if not setup.lowest:
        return _at_one_setting(predict, setup, sources, reverberant)
    frequencies = np.linspace(*setup.band, 9).tolist()
    rows = [_at_one_setting(predict, setup.at(hertz), sources, False) for hertz in frequencies]
    means = {key: round(float(np.mean([row[key] for row in rows])), 6) for key in rows[0]}
    scenes = {"scenes": SCENES, "snr_db": SNR_DB}
    named = zip(frequencies, rows, strict=True)
    return {**means, "by_frequency": [{"frequency_hz": f, **scenes, **row} for f, row in named]}


def validation_figures(
    predict: Predictor, setup: TrainingSetup, sources: int, counts: bool, reverberant: bool = False
) -> dict[str, Any]:
    """Mean and median RMSE in m and mean SDR in dB, with the count given.

    A model that ``counts`` has them ``by_count``, from 1 up to ``sources``.
    """
    scenes = {
        "scenes": SCENES,
        "snr_db": SNR_DB,
        **({"direct_db": DIRECT_DB} if reverberant else {}),
    }
    figures = functools.partial(_for_one_count, predict, setup, reverberant)
    if not counts:
        return {**scenes, **figures(sources)}
    rows = [{"sources": count, **figures(count)} for count in range(1, sources + 1)]
    return {**scenes, **rows[min(_LEADING_COUNT, sources) - 1], "by_count": rows}
