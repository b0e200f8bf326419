"""The figures on a model's card: the networks alone, on scenes that training never saw.

A *card* is a stored model's JSON description. A model that *counts* also estimates the number of
sources. A scene's RMSE is that of its positions, and the SDR is the signal-to-distortion ratio of
the field. In the shapes, B counts the scenes, S the sources and M the microphones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.simulation.scenes import Scenes, SeedStream, diffuse_mixing, draw_scenes

#: The number of validation scenes for each frequency and count.
SCENES = 500
#: The signal-to-noise ratio of the validation scenes, in dB.
SNR_DB = 20.0
#: For a model of reverberant scenes, the direct sound's power over the reverberation's, in dB.
DIRECT_DB = 0.0
#: The card of a model that counts leads with its figures for this count, as the paper does.
_LEADING_COUNT = 2
#: The number of evenly spaced frequencies at which a model for a band is scored.
_BAND_FREQUENCIES = 9


class Predictions(NamedTuple):
    """A model's answer to B scenes."""

    #: The sources' positions in m, (B, S, 3).
    positions: np.ndarray
    #: Each source's probability of being there, (B, S), the likeliest first. It is None unless the
    #: model counts.
    presence: np.ndarray | None = None

    @property
    def counts(self) -> np.ndarray:
        """The number of sources in each scene that are more likely there than not, (B,)."""
        assert self.presence is not None
        return np.asarray((self.presence > 0.5).sum(axis=1))


#: A function from a frequency in Hz and complex pressures (B, M) in Pa to a model's predictions.
Predictor = Callable[[float, np.ndarray], Predictions]


def _checked_finite(outputs: np.ndarray) -> np.ndarray:
    """Return a model's outputs, or refuse the model if any of them is NaN or infinite."""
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
    """Return the scenes' (B, M) pressures with a diffuse field added at ``DIRECT_DB``."""
    # Mixing white noise between the channels gives it a diffuse field's coherence.
    rng = np.random.default_rng(SeedStream.VALIDATION)
    white = rng.normal(size=(*scenes.pressure.shape, 2)) @ [1, 1j]
    diffuse = white @ diffuse_mixing(setup).T

    # The noise lies ``SNR_DB`` below the direct sound, so its variance gives the direct power. The
    # real and the imaginary part each have a variance of 1 so far, so the power is halved.
    power = scenes.noise_variance[:, None] * 10 ** ((SNR_DB - DIRECT_DB) / 10)
    return scenes.pressure + np.sqrt(power / 2) * diffuse


def _at_one_setting(
    predict: Predictor, setup: TrainingSetup, sources: int, is_reverberant: bool
) -> dict[str, float]:
    """Return the figures for one frequency and one count."""
    scenes = draw_scenes(setup, sources, SCENES, SNR_DB, stream=SeedStream.VALIDATION)
    pressure = _with_reverberation(scenes, setup) if is_reverberant else scenes.pressure
    predictions = predict(setup.frequency, pressure)
    positions = _checked_finite(predictions.positions[:, :sources])

    # The field is rebuilt with the least-squares amplitudes, as in the paper.
    green = setup.site.green(positions, setup.wavenumbers)[:, 0]
    amplitudes, _ = solve_amplitudes(green, pressure[:, None])
    true_sources = (scenes.positions, scenes.amplitudes)
    estimated_sources = (positions, amplitudes[:, 0])
    sdrs_db = metrics.sdr(setup, true_sources, estimated_sources)
    figures = _position_figures(metrics.rmse(positions, scenes.positions))
    figures["sdr_db"] = round(float(sdrs_db.mean()), 2)

    # A planar array estimates range poorly, so the errors of angle and range are also given apart.
    array = setup.site.array
    if array.dimensions == 2:
        angles, ranges = metrics.angle_and_range(positions, scenes.positions, array.centre)
        figures["angle_error_deg"] = round(float(angles.mean()), 3)
        figures["range_error_m"] = round(float(ranges.mean()), 6)
    if predictions.presence is not None:
        is_count_right = predictions.counts == sources
        figures["count_right"] = round(float(np.mean(is_count_right)), 4)
    return figures


def _for_one_count(
    predict: Predictor, setup: TrainingSetup, sources: int, is_reverberant: bool
) -> dict[str, Any]:
    """Return the figures for one count. A band has them ``by_frequency``, beside their means."""
    if not setup.is_band:
        return _at_one_setting(predict, setup, sources, is_reverberant)
    frequencies = np.linspace(*setup.band, _BAND_FREQUENCIES).tolist()
    rows = [
        _at_one_setting(predict, setup.at(hertz), sources, is_reverberant=False)
        for hertz in frequencies
    ]

    # The card leads with each figure's mean over the band.
    means = {}
    for name in rows[0]:
        values = [row[name] for row in rows]
        means[name] = round(float(np.mean(values)), 6)
    by_frequency = [
        {"frequency_hz": hertz, "scenes": SCENES, "snr_db": SNR_DB, **row}
        for hertz, row in zip(frequencies, rows, strict=True)
    ]
    return {**means, "by_frequency": by_frequency}


def validation_figures(
    predict: Predictor, setup: TrainingSetup, sources: int, counts: bool, is_reverberant: bool
) -> dict[str, Any]:
    """Return a model's mean and median RMSE in m and its mean SDR in dB, as its card has them.

    The positions are scored with the true count given, also where the model could find it.

    Args:
        predict: The model, as ``inference.predictor`` wraps it.
        setup: The array, the frequency or band, and the region of the scenes.
        sources: The number of sources that the model gives.
        counts: Whether the model finds the count. It then gets its figures ``by_count``, from 1 up
            to ``sources``.
        is_reverberant: Whether the scenes at one frequency get a diffuse field. A band's never do.
    """
    conditions = {"scenes": SCENES, "snr_db": SNR_DB}
    if is_reverberant:
        conditions["direct_db"] = DIRECT_DB
    if not counts:
        return {**conditions, **_for_one_count(predict, setup, sources, is_reverberant)}
    by_count = [
        {"sources": count, **_for_one_count(predict, setup, count, is_reverberant)}
        for count in range(1, sources + 1)
    ]
    leading_count = min(_LEADING_COUNT, sources)
    return {**conditions, **by_count[leading_count - 1], "by_count": by_count}


def separator_figures(
    separate: Callable[[np.ndarray], np.ndarray], setup: TrainingSetup, sources: int
) -> dict[str, float]:
    """Return the mean SDR in dB of a separator's fields at the microphones, as its card has it.

    Args:
        separate: A function from complex pressures (B, M) to complex fields (B, S, M), in Pa.
        setup: The array, the frequency and the region of the scenes.
        sources: The number of sources in each scene.
    """
    scenes = draw_scenes(setup, sources, SCENES, SNR_DB, stream=SeedStream.VALIDATION)
    green = setup.site.green(scenes.positions, setup.wavenumbers)[:, 0]
    fields = _checked_finite(separate(scenes.pressure)[:, :sources])
    true_fields = scenes.amplitudes[..., None] * green
    sdrs_db = metrics.separation_sdr(fields, true_fields)
    return {"scenes": SCENES, "snr_db": SNR_DB, "field_sdr_db": round(float(sdrs_db.mean()), 2)}


def held_out_figures(
    predict: Predictor, held_out: DataSet, sources: int, counts: bool
) -> dict[str, float]:
    """Return the mean and median RMSE in m on a data set's scenes, with their counts given.

    Only the scenes that suit the model and have a source are scored. For a one-source model, each
    source is heard alone.

    Args:
        predict: The model, as ``inference.predictor`` wraps it.
        held_out: The scenes that the training left out.
        sources: The number of sources that the model gives.
        counts: Whether the model finds the count, and so takes scenes with fewer sources too.
    """
    scenes = held_out.for_model(sources, counts)
    scenes = scenes.rows(scenes.counts > 0)
    predictions = predict(scenes.setup.frequency, scenes.pressure)

    # The scenes of each count are scored together, on that many of the likeliest positions.
    errors = np.empty(len(scenes))
    for count in np.unique(scenes.counts):
        rows = scenes.counts == count
        estimates = predictions.positions[rows, :count]
        errors[rows] = metrics.rmse(estimates, scenes.positions[rows, :count])
    return {"scenes": len(scenes), **_position_figures(errors)}
