"""The figures of the study of snapshots, each as PNG and PDF with its numbers as CSV.

They show each measure against the frequency, the models' losses during training, and the paper's
examples, which ``examples.py`` draws. A *measure* is one of a row's results, such as its RMSE. "The
paper" is Matsuda and Otani (2023), and a *card* is a trained model's JSON description.
"""

import csv
import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np

from sfd_keras.acoustics.units import MM_PER_M
from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.common.files import write_csv
from sfd_keras.evaluation.examples import plot_examples
from sfd_keras.evaluation.scores import BOUND
from sfd_keras.evaluation.study import Row, Study
from sfd_keras.evaluation.tables import FORMAT_VERSION, sources_text, write_rows
from sfd_keras.output.plots import style
from sfd_keras.store.card import HISTORY_FILE, OWN_LAYERS
from sfd_keras.store.catalogue import PAPER_LAYERS, Model

#: The names of all files that a study may write, as patterns.
_FILE_PATTERNS = (
    "results.csv",
    "loss.*",
    "rmse_*src.*",
    "sdr_*src.*",
    "whole_sdr_*src.*",
    "example*",
)


class _MethodStyle(NamedTuple):
    """How a method's curve is drawn, in Matplotlib's terms."""

    colour: str  #: The colour of its line and its markers.
    marker: str  #: Its marker, which distinguishes the methods without colour.
    line: str  #: Whether its line is solid, dashed or dotted.


#: The style of each of our methods, by name.
_METHOD_STYLES = {
    "network": _MethodStyle(style.VERMILION, "o", "-"),
    "hybrid": _MethodStyle(style.BLUE, "s", "-"),
    "gridless": _MethodStyle(style.SKY, "x", "--"),
    "paper-layers": _MethodStyle(style.VERMILION, "h", ":"),
    "baseline": _MethodStyle(style.PURPLE, "D", "-"),
    "position-loss": _MethodStyle(style.GREY, "P", "-"),
    "sparse": _MethodStyle(style.GREEN, "^", "-"),
    "sparse-0.2": _MethodStyle(style.GREEN, "v", "--"),
    "rgf": _MethodStyle(style.ORANGE, "*", "-"),
    "rgf-6": _MethodStyle(style.ORANGE, ">", "--"),
    "rgf-5": _MethodStyle(style.ORANGE, "<", ":"),
    BOUND: _MethodStyle("black", "_", ":"),
}
#: Any other entries, such as the user's own methods, take these markers in turn.
_OTHER_MARKERS = "hXd12p"
#: The label of each measure's axis, by the name that its files begin with.
_MEASURE_LABELS = {
    "rmse": "mean RMSE (mm)",
    "sdr": "mean SDR (dB)",
    "whole_sdr": "mean SDR of the whole field (dB)",
}
#: The width of a measure's panel for one SNR, in inches.
_MEASURE_PANEL_WIDTH = 3.1
#: The width of the legend beside those panels, in inches.
_MEASURE_LEGEND_WIDTH = 1.5
#: The height of a measure's figure, in inches.
_MEASURE_FIGURE_HEIGHT = 3.4

#: The label of a loss's axis, by the kind of loss that a card names.
_LOSS_LABELS = {
    "distance": "mean distance (m)",
    "log-distance": "mean distance (dB re 1 m)",
    "log": "relative error (dB)",
    "mse": "squared error",
}
#: The label for a stage of the steered networks, whose loss is a sum of several.
_STEERED_LOSS_LABEL = "sum of the map's and slots' losses"
#: The maximum number of panels side by side in the figure of losses.
_LOSS_PANELS_ACROSS = 3
#: The width of a loss's panel, in inches.
_LOSS_PANEL_WIDTH = 3.0
#: The height of a loss's panel, in inches.
_LOSS_PANEL_HEIGHT = 2.9
#: The width of the legend beside those panels, in inches.
_LOSS_LEGEND_WIDTH = 1.2
#: The share of the colour map that the curves use. Its end is too pale on white.
_PALEST_SHADE = 0.9
#: The width of the training loss's line, in points. It is thin, since validation matters more.
_TRAINING_LINE_WIDTH = 0.8


def check_folder(folder: Path, overwrite: bool) -> None:
    """Make the folder for a study's figures, and refuse earlier ones that may not be replaced.

    Args:
        folder: Where the figures are to go.
        overwrite: Whether earlier figures may be replaced.
    """
    files.make_folder(folder)
    # Within a ``claims.run``, this locks the folder against other runs of sfd until this one ends.
    claims.claim_folder(folder)
    for pattern in _FILE_PATTERNS:
        for path in folder.glob(pattern):
            files.check_writable(path, overwrite)


def _styles(rows: list[Row]) -> dict[str, _MethodStyle]:
    """Return the style of each method in some rows, by name, in the order of the rows."""
    styles = {}
    other_markers = itertools.cycle(_OTHER_MARKERS)
    for name in dict.fromkeys(row.method for row in rows):
        base_name = name.removesuffix("-white")
        if name in _METHOD_STYLES:
            styles[name] = _METHOD_STYLES[name]
        elif base_name in _METHOD_STYLES:
            # An entry that ignores the room looks like its method, but is dotted.
            styles[name] = _METHOD_STYLES[base_name]._replace(line=":")
        else:
            styles[name] = _MethodStyle("black", next(other_markers), "-.")
    return styles


def _value(row: Row, measure: str) -> float | None:
    """Return one of a row's measures in the unit of its axis, or None if the row lacks it."""
    if measure == "rmse":
        return None if row.rmse_m is None else MM_PER_M * row.rmse_m
    return getattr(row, f"{measure}_db")


def _plot_method(
    panel: Any, name: str, method_style: _MethodStyle, rows: list[Row], measure: str
) -> None:
    """Draw a measure against the frequency for one method's rows at one SNR, if they have it."""
    points = sorted((row.frequency_hz, _value(row, measure)) for row in rows)
    _, first_value = points[0]
    if first_value is None:
        return

    # An entry that ignores the room has hollow markers.
    face_colour = "white" if name.endswith("-white") else method_style.colour
    frequencies, values = zip(*points, strict=True)
    panel.plot(
        frequencies,
        values,
        label=name,
        color=method_style.colour,
        marker=method_style.marker,
        linestyle=method_style.line,
        markerfacecolor=face_colour,
    )


def _plot_against_frequency(rows: list[Row], measure: str, folder: Path) -> None:
    """Write the figure of one measure, for rows that all have the same number of sources."""
    count = rows[0].sources
    t60 = rows[0].t60_s
    room_text = f", T60 {t60:g} s" if t60 else ""
    scale = "log" if measure == "rmse" else "linear"
    styles = _styles(rows)

    # Each SNR has a panel, the highest first.
    snrs_db = sorted({row.snr_db for row in rows}, reverse=True)
    width = _MEASURE_LEGEND_WIDTH + _MEASURE_PANEL_WIDTH * len(snrs_db)
    stem = folder / f"{measure}_{count}src"
    paths = [stem.with_suffix(".png"), stem.with_suffix(".pdf")]
    with style.figure(width, _MEASURE_FIGURE_HEIGHT, *paths) as figure:
        panels = figure.subplots(1, len(snrs_db), sharey=True, squeeze=False)[0]
        for panel, snr_db in zip(panels, snrs_db, strict=True):
            for name, method_style in styles.items():
                curve_rows = [row for row in rows if row.method == name and row.snr_db == snr_db]
                _plot_method(panel, name, method_style, curve_rows, measure)
            panel.set(xlabel="frequency (Hz)", yscale=scale)
            panel.set_title(f"{sources_text(count)}, SNR {snr_db:g} dB{room_text}")
            panel.grid()
        panels[0].set_ylabel(_MEASURE_LABELS[measure])
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")


def _read_history(model: Model) -> dict[str, np.ndarray]:
    """Return each stage's rows of scenes seen, training loss and validation loss, by its name."""
    path = model.folder / HISTORY_FILE
    stages: dict[str, list[list[float]]] = {}
    try:
        lines = list(csv.reader(path.read_text().splitlines()))
        # The first line is the header.
        for stage, *numbers in lines[1:]:
            stages.setdefault(stage, []).append([float(number) for number in numbers])
        return {stage: np.array(rows).reshape(-1, 3) for stage, rows in stages.items()}
    except (OSError, ValueError):
        raise InputError(f"the loss history {path} is missing or damaged; restore it") from None


def _legend_label(model: Model) -> str:
    """Return what the legend of losses calls a model: its frequency or band, and its layers."""
    band_text = " to ".join(f"{hertz:g}" for hertz in dict.fromkeys(model.card.setup.band))
    layers_text = ", paper's layers" if model.is_a(PAPER_LAYERS) else ""
    return f"{band_text} Hz{layers_text}"


class _LossCurve(NamedTuple):
    """The losses during one stage of one model's training."""

    model: Model  #: The model that was trained.
    stage: str  #: The stage's name.
    loss: str  #: The kind of loss, as the card names it.
    #: The scenes seen, the training loss and the validation loss at each of N moments, (N, 3).
    rows: np.ndarray

    @property
    def title(self) -> str:
        """The title of its panel, which gives the stage and the number of sources."""
        return f"{self.stage}, {sources_text(self.model.card.sources)}"

    @property
    def axis_label(self) -> str:
        """The label of its panel's axis, which says what the loss measures."""
        from sfd_keras.networks.families import SNAPSHOT_FAMILIES

        family = SNAPSHOT_FAMILIES.get(self.model.card.layers)
        return _STEERED_LOSS_LABEL if family and family.is_steered else _LOSS_LABELS[self.loss]


def _loss_curves(models: list[Model]) -> list[_LossCurve]:
    """Return a curve for each stage of each model."""
    curves = []
    for model in models:
        loss_by_stage = {stage["name"]: stage["loss"] for stage in model.card.training["stages"]}
        for stage, rows in _read_history(model).items():
            curves.append(_LossCurve(model, stage, loss_by_stage[stage], rows))
    return curves


def _write_losses(curves: list[_LossCurve], folder: Path) -> None:
    """Write the curves' numbers as ``loss.csv``."""
    write_csv(
        folder / "loss.csv",
        ["model", "stage", "loss", "samples", "training_loss", "validation_loss", "format_version"],
        (
            [curve.model.folder.name, curve.stage, curve.loss, int(seen), *losses, FORMAT_VERSION]
            for curve in curves
            for seen, *losses in curve.rows.tolist()
        ),
    )


def _plot_losses(curves: list[_LossCurve], folder: Path) -> None:
    """Write the figure of losses. Curves with the same title and axis label share a panel."""
    curves_by_panel: dict[tuple[str, str], list[_LossCurve]] = {}
    for curve in curves:
        curves_by_panel.setdefault((curve.title, curve.axis_label), []).append(curve)

    # A model's frequency and layers give it one shade in all panels.
    labels = sorted({_legend_label(curve.model) for curve in curves})
    shades = matplotlib.colormaps["viridis"](np.linspace(0, _PALEST_SHADE, len(labels)))

    # The panels fill rows, with the legend to their right.
    across = min(len(curves_by_panel), _LOSS_PANELS_ACROSS)
    down = math.ceil(len(curves_by_panel) / _LOSS_PANELS_ACROSS)
    width = _LOSS_LEGEND_WIDTH + _LOSS_PANEL_WIDTH * across
    height = _LOSS_PANEL_HEIGHT * down

    with style.figure(width, height, folder / "loss.png", folder / "loss.pdf") as figure:
        line_by_label = {}
        for index, ((title, axis_label), panel_curves) in enumerate(curves_by_panel.items(), 1):
            panel = figure.add_subplot(down, across, index)
            for curve in panel_curves:
                label = _legend_label(curve.model)
                shade = shades[labels.index(label)]
                seen, training, validation = curve.rows.T
                panel.plot(seen, training, "--", color=shade, linewidth=_TRAINING_LINE_WIDTH)
                (line_by_label[label],) = panel.plot(seen, validation, color=shade)
            panel.set(title=title, xlabel="scenes seen", ylabel=axis_label, xscale="log")
            panel.tick_params("x", which="minor", labelbottom=False)

            # A loss in dB is a logarithm already.
            is_in_db = panel_curves[0].loss.startswith("log")
            panel.set_yscale("linear" if is_in_db else "log")
            panel.grid()
        handles = [line_by_label[label] for label in labels]
        key = "solid: validation\ndashed: training"
        figure.legend(handles, labels, loc="outside right center", title=key, title_fontsize=8)


def _models_with_history(study: Study) -> list[Model]:
    """Return each model that the study runs, once, except those with the user's own layers."""
    entries = [entry for case in study.cases for entry in case.entries.values()]
    models_by_folder = {
        entry.model.folder: entry.model.stored
        for entry in entries
        if entry.model and entry.model.card.layers != OWN_LAYERS
    }
    return list(models_by_folder.values())


def plot_study(study: Study, rows: list[Row], folder: Path) -> None:
    """Write a study's rows as ``results.csv``, and every figure that its cases allow.

    Args:
        study: The study that was run.
        rows: What its ``run`` returned.
        folder: Where the files go. It has passed ``check_folder``.
    """
    write_rows(folder / "results.csv", rows)

    # Each number of sources gets a figure for each measure. A separator's rows have no measure.
    located_rows = [row for row in rows if row.rmse_m is not None]
    for count in {row.sources for row in located_rows}:
        rows_of_count = [row for row in located_rows if row.sources == count]
        for measure in _MEASURE_LABELS:
            if any(_value(row, measure) is not None for row in rows_of_count):
                _plot_against_frequency(rows_of_count, measure, folder)

    models = _models_with_history(study)
    if models:
        curves = _loss_curves(models)
        _write_losses(curves, folder)
        _plot_losses(curves, folder)

    # The paper's examples are fresh scenes with no room.
    if study.conditions.t60 is None and study.conditions.data is None:
        plot_examples(study, folder)
