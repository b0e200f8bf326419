"""The paper's two example scenes: true and rebuilt fields, and their error, in the x-y plane."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke

from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.arrays import paper_array
from sfd_keras.acoustics.regions import PAPER_REGION
from sfd_keras.common.files import write_csv
from sfd_keras.evaluation.entries import Case
from sfd_keras.evaluation.study import Study
from sfd_keras.evaluation.tables import FORMAT_VERSION
from sfd_keras.output.plots import style
from sfd_keras.simulation.scenes import SeedStream, observe

#: Source positions in m, by count. The paper gives them unit amplitude, at 500 Hz and 20 dB.
SCENES = {1: [[-0.05, -0.17, -0.45]], 2: [[-0.54, 0.04, -0.04], [0.44, 0.61, 0.06]]}
_HERTZ, _SNR_DB = 500.0, 20.0
_SHOWN = ("network", "paper-layers", "position-loss", "baseline", "sparse", "rgf", "hybrid")
_WINDOW, _XY = np.array([[-1.1] * 3, [1.1] * 3]), (0, 1)

Sources = tuple[np.ndarray, np.ndarray]


def _mark(panel: Any, true: np.ndarray, estimated: np.ndarray | None) -> None:
    outline = [withStroke(linewidth=2.5, foreground="white")]
    angles = np.linspace(0, 2 * np.pi, 200)
    panel.plot(np.cos(angles), np.sin(angles), "k", linewidth=0.9, label="array")
    marks = {"linestyle": "", "path_effects": outline, "color": "black"}
    panel.plot(*true[:, :2].T, "o", fillstyle="none", markersize=8, label="true source", **marks)
    if estimated is not None:
        panel.plot(*estimated[:, :2].T, "x", label="estimate", **marks)
    panel.label_outer()


def _draw(
    case: Case, true: Sources, found: dict[str, Sources], sdr: np.ndarray, stem: Path
) -> None:
    points, k = style.plane(np.zeros(3), _XY, _WINDOW, 160), case.setup.wavenumber
    truth = case.setup.site.field(*true, points, k)[0]
    limit = np.percentile(np.abs(truth), 95)
    size = (1.3 + 1.75 * (len(found) + 1), 4.5)
    with style.figure(*size, stem.with_suffix(".png"), stem.with_suffix(".pdf")) as figure:
        top, bottom = figure.subplots(2, len(found) + 1)
        signed = {"cmap": style.SIGNED, "vmin": -limit, "vmax": limit}
        style.show(top[0], truth.real, _XY, _WINDOW, **signed)
        _mark(top[0], true[0][0], None)
        top[0].set_title("true")
        for column, (name, sources) in enumerate(found.items(), 1):
            rebuilt = case.setup.site.field(*sources, points, k)[0]
            error = 20 * np.log10(np.abs(rebuilt / truth - 1) + 1e-9)
            field = style.show(top[column], rebuilt.real, _XY, _WINDOW, **signed)
            errors = style.show(bottom[column], error, _XY, _WINDOW, cmap=style.LEVELS)
            errors.set_clim(-40, 0)
            for panel in (top[column], bottom[column]):
                _mark(panel, true[0][0], sources[0][0])
            top[column].set_title(name, parse_math=False)
            bottom[column].set_title(f"SDR {sdr[column - 1]:z.1f} dB")
        bottom[0].axis("off")
        bottom[0].legend(*top[1].get_legend_handles_labels(), loc="center left")
        bottom[1].set_ylabel("y (m)")
        bottom[1].tick_params(labelleft=True)
        figure.colorbar(field, ax=top, label="Re p (Pa)", extend="both", pad=0.01)
        figure.colorbar(errors, ax=bottom, label="normalised error (dB)", extend="both", pad=0.01)
        figure.suptitle(f"{case.setup.frequency:g} Hz, SNR {_SNR_DB:g} dB, the plane z = 0")


def plot_examples(study: Study, folder: Path) -> None:
    """At the study's frequency nearest to 500 Hz; only for the paper's array and region."""
    table = []
    for count, places in SCENES.items():
        cases = [
            case
            for case in study.cases
            if case.sources == count and case.setup.fits(paper_array(), None, PAPER_REGION)
        ]
        case = min(cases, key=lambda each: abs(each.setup.frequency - _HERTZ), default=None)
        if case is None or not case.methods:
            continue
        true = np.array([places]), np.ones((1, count), complex)
        rng = np.random.default_rng([SeedStream.TEST, study.conditions.seed])
        pressure = observe(case.setup, *true, _SNR_DB, rng).pressure
        found = {}
        shown = [name for name in _SHOWN if name in case.methods]
        shown += [name for name, entry in case.methods.items() if entry.custom]
        for name in shown or list(case.methods):
            located, amplitudes, *_ = case.solve(case.methods[name], pressure)
            found[name] = located.positions, amplitudes
        sdr = metrics.sdr(case.setup, true, *found.values())[:, 0]
        _draw(case, true, found, sdr, folder / f"example_{count}src")
        for (name, sources), ratio in zip({"true": true, **found}.items(), ["", *sdr], strict=True):
            for place, a in zip(sources[0][0].tolist(), sources[1][0].tolist(), strict=True):
                cells = [*place, a.real, a.imag, ratio, FORMAT_VERSION]
                table.append([count, case.setup.frequency, name, *cells])
    if table:
        header = ["sources", "frequency_hz", "method", "x_m", "y_m", "z_m", "amplitude_re"]
        header += ["amplitude_im", "sdr_db", "format_version"]
        write_csv(folder / "examples.csv", header, table)
