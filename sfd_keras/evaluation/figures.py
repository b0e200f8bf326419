"""The study's figures, each as PNG and PDF with its numbers as CSV."""

import csv
import itertools
import math
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np

from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.common.files import write_csv
from sfd_keras.evaluation.examples import plot_examples
from sfd_keras.evaluation.scores import BOUND
from sfd_keras.evaluation.study import Row, Study
from sfd_keras.evaluation.tables import FORMAT_VERSION, write_rows
from sfd_keras.output.plots import style
from sfd_keras.store.card import HISTORY_FILE, OWN_LAYERS
from sfd_keras.store.catalogue import PAPER_LAYERS, Model

_PATTERNS = ("results.csv", "loss.*", "rmse_*src.*", "sdr_*src.*", "whole_sdr_*src.*", "example*")
#: Colour, marker and line. The marker alone tells methods apart in print.
_LINES = {
    "network": (style.VERMILION, "o", "-"),
    "hybrid": (style.BLUE, "s", "-"),
    "gridless": (style.SKY, "x", "--"),
    "paper-layers": (style.VERMILION, "h", ":"),
    "baseline": (style.PURPLE, "D", "-"),
    "position-loss": (style.GREY, "P", "-"),
    "sparse": (style.GREEN, "^", "-"),
    "sparse-0.2": (style.GREEN, "v", "--"),
    "rgf": (style.ORANGE, "*", "-"),
    "rgf-6": (style.ORANGE, ">", "--"),
    "rgf-5": (style.ORANGE, "<", ":"),
    BOUND: ("black", "_", ":"),
}
_MEASURES = {
    "rmse": "mean RMSE (mm)",
    "sdr": "mean SDR (dB)",
    "whole_sdr": "mean SDR of the whole field (dB)",
}
_LOSS_LABELS = {
    "distance": "mean distance (m)",
    "log-distance": "mean distance (dB re 1 m)",
    "log": "relative error (dB)",
    "mse": "squared error",
}
_STEERED_LOSS = "sum of the map's and slots' losses"
_PANELS_ACROSS = 3
#: A loss's panel is so wide and so high, and the legend so wide, in inches.
_PANEL_WIDTH, _PANEL_HEIGHT, _LEGEND_WIDTH = 3.0, 2.9, 1.2
#: The curves' shades go this far along the colour map, whose end is too pale on white.
_PALEST_SHADE = 0.9
#: The training loss has a line so thin, in points, since the validation loss matters more.
_TRAINING_LINE_WIDTH = 0.8


def check_folder(folder: Path, overwrite: bool) -> None:
    """Make the folder, and refuse one that holds earlier figures."""
    files.make_folder(folder)
    claims.claim_folder(folder)
    for pattern in _PATTERNS:
        for path in folder.glob(pattern):
            files.check_writable(path, overwrite)


def _lines(rows: list[Row]) -> dict[str, tuple[str, str, str]]:
    """A user's own methods are black, and one that ignores the room is dotted and hollow."""
    lines, markers = {}, itertools.cycle("hXd12p")
    for name in dict.fromkeys(row.method for row in rows):
        usual = _LINES.get(name.removesuffix("-white"))
        lines[name] = _LINES.get(name) or (
            (*usual[:2], ":") if usual else ("black", next(markers), "-.")
        )
    return lines


def _value(row: Row, measure: str) -> float | None:
    """Return a row's figure in the unit of its axis."""
    if measure == "rmse":
        return row.rmse_m and 1e3 * row.rmse_m
    return getattr(row, f"{measure}_db")


def _against_frequency(rows: list[Row], measure: str, folder: Path) -> None:
    count, snrs = rows[0].sources, sorted({row.snr_db for row in rows}, reverse=True)
    room = f", T60 {rows[0].t60_s:g} s" if rows[0].t60_s else ""
    stem = folder / f"{measure}_{count}src"
    size = (1.5 + 3.1 * len(snrs), 3.4)
    with style.figure(*size, stem.with_suffix(".png"), stem.with_suffix(".pdf")) as figure:
        panels = figure.subplots(1, len(snrs), sharey=True, squeeze=False)[0]
        for panel, snr in zip(panels, snrs, strict=True):
            for name, (colour, marker, line) in _lines(rows).items():
                points = sorted(
                    (row.frequency_hz, _value(row, measure))
                    for row in rows
                    if (row.method, row.snr_db) == (name, snr)
                )
                if points[0][1] is not None:
                    hertz, values = zip(*points, strict=True)
                    face = "white" if name.endswith("-white") else colour
                    look = {"color": colour, "marker": marker, "ls": line, "mfc": face}
                    panel.plot(hertz, values, label=name, **look)
            panel.set(xlabel="frequency (Hz)", yscale="log" if measure == "rmse" else "linear")
            panel.set_title(f"{count} source{'s' * (count > 1)}, SNR {snr:g} dB{room}")
            panel.grid()
        panels[0].set_ylabel(_MEASURES[measure])
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")


def _history(model: Model) -> dict[str, np.ndarray]:
    """Each stage's rows of samples, training loss and validation loss."""
    path = model.folder / HISTORY_FILE
    stages: dict[str, list[list[float]]] = {}
    try:
        for stage, *numbers in list(csv.reader(path.read_text().splitlines()))[1:]:
            stages.setdefault(stage, []).append([float(number) for number in numbers])
        return {stage: np.array(rows).reshape(-1, 3) for stage, rows in stages.items()}
    except (OSError, ValueError):
        raise InputError(f"the loss history {path} is missing or damaged; restore it") from None


def _label(model: Model) -> str:
    hertz = " to ".join(f"{each:g}" for each in dict.fromkeys(model.card.setup.band))
    return f"{hertz} Hz" + ", paper's layers" * model.is_a(PAPER_LAYERS)


class _Curve(NamedTuple):
    """One stage of one model's training."""

    model: Model
    stage: str
    loss: str  #: Its kind, as the card has it.
    rows: np.ndarray  #: (N, 3) the samples seen, the training loss and the validation loss.

    @property
    def title(self) -> str:
        """The stage and the count."""
        count = self.model.card.sources
        return f"{self.stage}, {count} source{'s' * (count > 1)}"

    @property
    def measure(self) -> str:
        """What its loss measures. A steered stage has a sum of several losses."""
        from sfd_keras.networks.families import SNAPSHOT_FAMILIES

        family = SNAPSHOT_FAMILIES.get(self.model.card.layers)
        return _STEERED_LOSS if family and family.is_steered else _LOSS_LABELS[self.loss]


def _curves(models: list[Model]) -> list[_Curve]:
    """Return each stage of each model."""
    curves = []
    for model in models:
        kinds = {stage["name"]: stage["loss"] for stage in model.card.training["stages"]}
        curves += [_Curve(model, name, kinds[name], rows) for name, rows in _history(model).items()]
    return curves


def _write_losses(curves: list[_Curve], folder: Path) -> None:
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


def _plot_losses(curves: list[_Curve], folder: Path) -> None:
    """Draw the curves. Those of one stage, count and measure share a panel."""
    panels: dict[tuple[str, str], list[_Curve]] = {}
    for curve in curves:
        panels.setdefault((curve.title, curve.measure), []).append(curve)

    # A model's frequency and layers give it one shade in all panels.
    labels = sorted({_label(curve.model) for curve in curves})
    shades = matplotlib.colormaps["viridis"](np.linspace(0, _PALEST_SHADE, len(labels)))

    # The panels fill rows, with the legend to their right.
    across = min(len(panels), _PANELS_ACROSS)
    down = math.ceil(len(panels) / _PANELS_ACROSS)
    width = _LEGEND_WIDTH + _PANEL_WIDTH * across
    height = _PANEL_HEIGHT * down

    with style.figure(width, height, folder / "loss.png", folder / "loss.pdf") as figure:
        lines = {}
        for index, ((title, measure), shown) in enumerate(panels.items(), 1):
            panel = figure.add_subplot(down, across, index)
            for curve in shown:
                label = _label(curve.model)
                shade = shades[labels.index(label)]
                seen, training, validation = curve.rows.T
                panel.plot(seen, training, "--", color=shade, linewidth=_TRAINING_LINE_WIDTH)
                (lines[label],) = panel.plot(seen, validation, color=shade)
            panel.set(title=title, xlabel="scenes seen", ylabel=measure, xscale="log")
            panel.tick_params("x", which="minor", labelbottom=False)
            panel.set_yscale("linear" if shown[0].loss.startswith("log") else "log")
            panel.grid()
        handles = [lines[label] for label in labels]
        key = "solid: validation\ndashed: training"
        figure.legend(handles, labels, loc="outside right center", title=key, title_fontsize=8)


def plot_study(study: Study, rows: list[Row], folder: Path) -> None:
    """Write every figure that the study's cases allow."""
    write_rows(folder / "results.csv", rows)
    located = [row for row in rows if row.rmse_m is not None]
    for count in {row.sources for row in located}:
        chosen = [row for row in located if row.sources == count]
        _against_frequency(chosen, "rmse", folder)
        for measure in ("sdr", "whole_sdr"):
            if any(getattr(row, f"{measure}_db") is not None for row in chosen):
                _against_frequency(chosen, measure, folder)
    entries = [entry for case in study.cases for entry in case.methods.values()]
    models = {
        entry.model.folder: entry.model.stored
        for entry in entries
        if entry.model and entry.model.card.layers != OWN_LAYERS
    }
    if models:
        curves = _curves(list(models.values()))
        _write_losses(curves, folder)
        _plot_losses(curves, folder)
    if study.conditions.t60 is None and study.conditions.data is None:
        plot_examples(study, folder)
