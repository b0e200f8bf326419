"""The figures on a model's card: the networks alone, on scenes that training never saw."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.simulation.scenes import Scenes, SeedStream, diffuse_mixing, draw_scenes

SCENES = 500
SNR_DB = 20.0
#: For a model of reverberant scenes, the direct sound's power over the reverberation's.
DIRECT_DB = 0.0
#: A model that counts leads its card with its figures for so many sources, as the paper does.
_LEADING_COUNT = 2
#: A band's model is scored at so many frequencies.
_BAND_FREQUENCIES = 9


class Predictions(NamedTuple):
    """A model's answer to B scenes."""

    positions: np.ndarray  #: (B, S, 3) in m.
    presence: np.ndarray | None = None  #: (B, S) from 0 to 1 and falling, if the model counts.

    @property
    def counts(self) -> np.ndarray:
        """How many sources are more likely there than not, (B,)."""
        assert self.presence is not None
        return np.asarray((self.presence > 0.5).sum(axis=1))


#: A function from a frequency in Hz and complex pressures (B, M) in Pa to what is found.
Predictor = Callable[[float, np.ndarray], Predictions]


def _finite(outputs: np.ndarray) -> np.ndarray:
    """Return a model's outputs, if they can be scored."""
    if not np.isfinite(outputs).all():
        raise InputError(
            "the model gives NaN or infinity for ordinary scenes; look for a division or a "
            "logarithm in it that has no floor"
        )
    return outputs


def _position_figures(errors: np.ndarray) -> dict[str, float]:
    """Return the mean and the median of the scenes' RMSEs in m."""
    return {
        "rmse_m": round(float(errors.mean()), 6),
        "median_rmse_m": round(float(np.median(errors)), 6),
    }


def _with_reverberation(scenes: Scenes, setup: TrainingSetup) -> np.ndarray:
    """Return the scenes' (B, M) pressures with a diffuse field at ``DIRECT_DB``."""
    rng = np.random.default_rng(SeedStream.VALIDATION)
    white = rng.normal(size=(*scenes.pressure.shape, 2)) @ [1, 1j]
    power = scenes.noise_variance[:, None] * 10 ** ((SNR_DB - DIRECT_DB) / 10)
    return scenes.pressure + np.sqrt(power / 2) * (white @ diffuse_mixing(setup).T)


def _at_one_setting(
    predict: Predictor, setup: TrainingSetup, sources: int, is_reverberant: bool
) -> dict[str, float]:
    """Return the figures for one frequency and count."""
    scenes = draw_scenes(setup, sources, SCENES, SNR_DB, stream=SeedStream.VALIDATION)
    pressure = _with_reverberation(scenes, setup) if is_reverberant else scenes.pressure
    found = predict(setup.frequency, pressure)
    positions = _finite(found.positions[:, :sources])

    # The field is rebuilt with the least-squares amplitudes, as in the paper.
    green = setup.site.green(positions, setup.wavenumbers)[:, 0]
    amplitudes = solve_amplitudes(green, pressure[:, None])[0][:, 0]
    ratios = metrics.sdr(setup, (scenes.positions, scenes.amplitudes), (positions, amplitudes))
    figures = _position_figures(metrics.rmse(positions, scenes.positions))
    figures["sdr_db"] = round(float(ratios.mean()), 2)

    # A flat array's range is poor, which would hide how good its directions are.
    array = setup.site.array
    if array.dimensions == 2:
        angles, ranges = metrics.angle_and_range(positions, scenes.positions, array.centre)
        figures["angle_error_deg"] = round(float(angles.mean()), 3)
        figures["range_error_m"] = round(float(ranges.mean()), 6)
    if found.presence is not None:
        figures["count_right"] = round(float(np.mean(found.counts == sources)), 4)
    return figures


def _for_one_count(
    predict: Predictor, setup: TrainingSetup, sources: int, is_reverberant: bool
) -> dict[str, Any]:
    """Return the figures for one count. A band has them ``by_frequency``, beside their means."""
    if not setup.is_band:
        return _at_one_setting(predict, setup, sources, is_reverberant)
    frequencies = np.linspace(*setup.band, _BAND_FREQUENCIES).tolist()
    rows = [_at_one_setting(predict, setup.at(hertz), sources, False) for hertz in frequencies]
    means = {key: round(float(np.mean([row[key] for row in rows])), 6) for key in rows[0]}
    by_frequency = [
        {"frequency_hz": hertz, "scenes": SCENES, "snr_db": SNR_DB, **row}
        for hertz, row in zip(frequencies, rows, strict=True)
    ]
    return {**means, "by_frequency": by_frequency}


def validation_figures(
    predict: Predictor, setup: TrainingSetup, sources: int, counts: bool, is_reverberant: bool
) -> dict[str, Any]:
    """Return the mean and median RMSE in m and the mean SDR in dB, with the count given.

    A model that ``counts`` has them ``by_count``, from 1 up to ``sources``.
    """
    conditions = {"scenes": SCENES, "snr_db": SNR_DB}
    if is_reverberant:
        conditions["direct_db"] = DIRECT_DB
    if not counts:
        return {**conditions, **_for_one_count(predict, setup, sources, is_reverberant)}
    rows = [
        {"sources": count, **_for_one_count(predict, setup, count, is_reverberant)}
        for count in range(1, sources + 1)
    ]
    return {**conditions, **rows[min(_LEADING_COUNT, sources) - 1], "by_count": rows}


def separator_figures(
    separate: Callable[[np.ndarray], np.ndarray], setup: TrainingSetup, sources: int
) -> dict[str, float]:
    """Return the mean SDR in dB of a separator's fields at the microphones."""
    scenes = draw_scenes(setup, sources, SCENES, SNR_DB, stream=SeedStream.VALIDATION)
    green = setup.site.green(scenes.positions, setup.wavenumbers)[:, 0]
    fields = _finite(separate(scenes.pressure)[:, :sources])
    ratios = metrics.field_sdr(fields, scenes.amplitudes[..., None] * green)
    return {"scenes": SCENES, "snr_db": SNR_DB, "field_sdr_db": round(float(ratios.mean()), 2)}


def held_out_figures(
    predict: Predictor, held_out: DataSet, sources: int, counts: bool
) -> dict[str, float]:
    """Return the mean and median RMSE in m on a data set's scenes, with their counts given."""
    scenes = held_out.for_model(sources, counts)
    scenes = scenes.rows(scenes.counts > 0)
    found = predict(scenes.setup.frequency, scenes.pressure)
    errors = np.empty(len(scenes))
    for count in np.unique(scenes.counts):
        rows = scenes.counts == count
        errors[rows] = metrics.rmse(found.positions[rows, :count], scenes.positions[rows, :count])
    return {"scenes": len(scenes), **_position_figures(errors)}
