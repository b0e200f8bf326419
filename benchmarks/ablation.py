"""What each part of each shipped model adds, on ideal scenes and on rough ones.

A scene is right if it has the true count, with each source within 15 cm. Only the model that counts
is given no count. The threshold for plain peaks is the best of a few on tuning scenes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.common import show
from benchmarks.directivity import rough_scenes
from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.networks import inference
from sfd_keras.networks.stages import (
    LOCALIZER,
    SEPARATOR,
    build_two_stage,
    finds_count,
    main_output,
)
from sfd_keras.networks.validation import Predictions
from sfd_keras.pipeline.methods import METHODS
from sfd_keras.simulation.scenes import draw_scenes
from sfd_keras.store import catalogue

Locate = Callable[[np.ndarray], Predictions]
_THRESHOLDS = (0.25, 0.35, 0.45, 0.55)
_PEAKS, _NO_LOCALIZER = "plain peaks for its U-Net", "without its localizer"


class Trial(NamedTuple):
    """Scenes with each one's true (S, 3) places."""

    places: list[np.ndarray]
    pressure: np.ndarray  #: (B, M)


class PlainPeaks(keras.layers.Layer):
    """Logits from the local maxima of a first-order map's power, with even odds at a threshold."""

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.threshold = threshold

    def call(self, maps: tf.Tensor) -> tf.Tensor:
        _, x, y, z, _ = maps.shape
        blocks = tf.transpose(
            tf.reshape(maps[..., :8], (-1, x, y, z, 2, 2, 2)), (0, 1, 4, 2, 5, 3, 6)
        )
        power = tf.reshape(blocks, (-1, 2 * x, 2 * y, 2 * z, 1))
        is_peak = power >= tf.nn.max_pool3d(power, 3, 1, "SAME")
        logits = tf.where(is_peak, 5 * (power - self.threshold), -20.0)
        blocks = tf.transpose(tf.reshape(logits, (-1, x, 2, y, 2, z, 2)), (0, 1, 3, 5, 2, 4, 6))
        return tf.reshape(blocks, (-1, x, y, z, 8))


def _with_scorer(separator: keras.Model, scorer: Callable[[Any], Any]) -> keras.Model:
    """The separator with a function of its first map in the place of its U-Net."""

    def call(layer: keras.layers.Layer, *given: Any, **named: Any) -> Any:
        return scorer(given[0][0]) if layer.name == "unet" else layer(*given, **named)

    return keras.models.clone_model(separator, clone_function=lambda each: each, call_function=call)


def _running(network: keras.Model, hertz: float) -> Locate:
    predict = inference.predictor(network)
    return lambda pressure: predict(hertz, pressure)


def _steered(network: keras.Model, hertz: float, tuning: Trial) -> dict[str, Locate]:
    """Return a steered model with plain peaks for its U-Net, and without its localizer."""
    separator = network.get_layer(SEPARATOR)
    localizer = network.get_layer(LOCALIZER)
    plain = [
        _running(build_two_stage(_with_scorer(separator, PlainPeaks(each)), localizer), hertz)
        for each in _THRESHOLDS[: len(tuning.places) // 2]
    ]

    # Without the localizer, the places are those of the separator's likeliest slots.
    *_, last_look = (each for each in separator.layers if each.name.startswith("slots_"))
    foci, _, logits = last_look.output
    logits, order = keras.ops.top_k(logits, main_output(network.output).shape[1])
    outputs = keras.ops.take_along_axis(foci, keras.ops.expand_dims(order, 2), axis=1)
    if finds_count(network):
        outputs = {"positions": outputs, "presence": keras.ops.sigmoid(logits)}
    return {
        _PEAKS: max(plain, key=lambda locate: _right(tuning, locate(tuning.pressure))),
        _NO_LOCALIZER: _running(keras.Model(separator.input, outputs), hertz),
    }


def _learned(network: keras.Model, setup: TrainingSetup) -> dict[str, Locate]:
    """These have no map, so the peaks are those of beams to a 0.1 m grid, one after the other."""
    separator, localizer = map(network.get_layer, (SEPARATOR, LOCALIZER))

    def peaks(pressure: np.ndarray, count: int) -> np.ndarray:
        problem = Problem.create(setup.site, setup.wavenumbers, pressure[:, None, None])
        return METHODS["sparse"].locate(problem, count).positions

    def with_peaks(pressure: np.ndarray) -> Predictions:
        green = setup.site.green(peaks(pressure, 2), setup.wavenumbers)[:, 0]
        amplitudes, residual = solve_amplitudes(green, pressure[:, None])
        fields = amplitudes[:, 0, :, None] * green + residual / 2
        places = localizer.predict(to_pairs(fields.reshape(-1, fields.shape[2])), 256, verbose=0)
        return Predictions(places.reshape(-1, 2, 3))

    def without_localizer(pressure: np.ndarray) -> Predictions:
        fields = separator.predict(to_pairs(pressure), 256, verbose=0) @ [1, 1j]
        return Predictions(peaks(fields.reshape(-1, fields.shape[2]), 1).reshape(-1, 2, 3))

    return {_PEAKS: with_peaks, _NO_LOCALIZER: without_localizer}


def _right(trial: Trial, found: Predictions) -> float:
    """In %."""
    found_counts = [2] * len(trial.places) if found.presence is None else found.counts
    right = []
    for true, places, count in zip(trial.places, found.positions, found_counts, strict=True):
        gaps = np.linalg.norm(true[:, None] - places[:count], axis=2)
        right.append(len(true) == count and gaps[linear_sum_assignment(gaps)].max() < 0.15)
    return 100 * float(np.mean(right))


@functools.cache
def _real(count: int, stream: int, sources: int | None = None) -> Trial:
    drawn = (rough_scenes(seed, stream) for seed in range(100 * count))
    fitting = (each for each in drawn if sources in (None, len(each[0])))
    scenes = [next(fitting) for _ in range(count)]
    places = [np.array([source.centre for source in each]) for each, _ in scenes]
    return Trial(places, np.array([pressure for _, pressure in scenes]))


def _ideal(locate: Locate, setup: TrainingSetup, count: int) -> list[float]:
    """Two sources at 20 dB: the median RMSE in mm, and the SDR in dB."""
    scenes = draw_scenes(setup, 2, count, 20)
    positions = locate(scenes.pressure).positions[:, :2]
    green = setup.site.green(positions, setup.wavenumbers)[:, 0]
    amplitudes = solve_amplitudes(green, scenes.pressure[:, None])[0][:, 0]
    ratios = metrics.sdr(setup, (scenes.positions, scenes.amplitudes), (positions, amplitudes))
    return [1e3 * float(np.median(metrics.rmse(positions, scenes.positions))), float(ratios.mean())]


def run(small: bool) -> None:
    """Print the table, for the two-stage models at 500 Hz, and that for rooms at its own 300 Hz."""
    count, rows = 2 if small else 500, []
    models = [each for each in catalogue.available("shipped") if each.card.kind != "baseline"]
    for model in sorted(models, key=lambda each: (not each.card.counts, each.folder.name))[
        : 1 if small else None
    ]:
        card = model.card
        hertz = 500.0 if card.background == "white" else card.setup.frequency
        if card.sources == 1 or not card.setup.holds(hertz):
            continue
        network, setup = inference.load(model), card.setup.at(hertz)
        given = None if card.counts else card.sources
        if card.setup.is_band:
            tuning = _real(min(count, 300), 0, given)
            parts = _steered(network, hertz, tuning)
        else:
            parts = _learned(network, setup)
        trial = _real(4 * count if card.counts else count, 1, given)
        for name, locate in {"whole": _running(network, hertz), **parts}.items():
            right = _right(trial, locate(trial.pressure)) if hertz == 500 else ""
            rows.append([model.folder.name, name, *_ideal(locate, setup, count), right])
    header = ["model", "", "ideal: median RMSE (mm)", "SDR (dB)", "rough scenes: right (%)"]
    show(f"{count} scenes, and {4 * count} with no count", header, rows)
