"""The paper's two example scenes: true and reconstructed fields, and errors, at z = 0.

"The paper" is Matsuda and Otani (2023). A figure has a column for the truth, and one for each
method. Its top row shows the fields, and its bottom row their errors. In the example with one
source, that source lies 2 cm from one of the points over which the signal-to-distortion ratio (SDR)
is summed, so that point dominates the SDR. In shapes, S counts sources.
"""

from pathlib import Path
from typing import Any, NamedTuple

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

#: The paper's source positions in m, by the number of sources. Each source has unit amplitude.
_PAPER_POSITIONS = {1: [[-0.05, -0.17, -0.45]], 2: [[-0.54, 0.04, -0.04], [0.44, 0.61, 0.06]]}
#: The frequency of the paper's examples, in Hz.
_PAPER_HZ = 500.0
#: The SNR of the paper's examples, in dB.
_SNR_DB = 20.0
#: These methods are shown, in this order, if the study has them.
_SHOWN_METHODS = ("network", "paper-layers", "position-loss", "baseline", "sparse", "rgf", "hybrid")
#: The columns of ``examples.csv``, which has a row for each true and each estimated source.
_CSV_HEADER = [
    "sources",
    "frequency_hz",
    "method",
    "x_m",
    "y_m",
    "z_m",
    "amplitude_re",
    "amplitude_im",
    "sdr_db",
    "format_version",
]

#: The lowest and the highest corner of what the panels show, in m. The array just fits inside.
_PANEL_BOUNDS = np.array([[-1.1] * 3, [1.1] * 3])
#: The axes of the plane that they show.
_XY = (0, 1)
#: The number of pixels along each side of a panel.
_PIXELS = 160
#: The percentile of a field's magnitude at which its colours end. The maximum would not do, since
#: the magnitude is unbounded near a source.
_COLOUR_PERCENTILE = 95
#: The colours of an error span this range, in dB.
_ERROR_RANGE_DB = (-40, 0)
#: The floor that is added to a relative error, so that its level in dB is finite.
_ERROR_FLOOR = 1e-9
#: The width of a column of panels, in inches.
_COLUMN_WIDTH = 1.75
#: The width of all that is beside the panels, in inches.
_MARGIN_WIDTH = 1.3
#: The figure's height, in inches.
_FIGURE_HEIGHT = 4.5
#: The gap between the panels and a colour bar, as a share of the panels' width.
_COLOUR_BAR_PAD = 0.01
#: The number of points through which the array's circle is drawn.
_CIRCLE_POINTS = 200
#: The width of the circle's line, in typographic points.
_CIRCLE_LINE_WIDTH = 0.9
#: The width of the white outline that sets a marker off from the field, in typographic points.
_OUTLINE_WIDTH = 2.5


class _ExampleSources(NamedTuple):
    """The true or the estimated sources of an example, as a batch of one scene."""

    positions: np.ndarray  #: Their positions in m, (1, S, 3).
    amplitudes: np.ndarray  #: Their complex amplitudes in Pa·m, (1, S).


def _mark_sources(panel: Any, truth: _ExampleSources, estimate: _ExampleSources | None) -> None:
    """Draw the array's circle, the true sources and any estimates on a panel, seen from above."""
    angles = np.linspace(0, 2 * np.pi, _CIRCLE_POINTS)
    panel.plot(np.cos(angles), np.sin(angles), "k", linewidth=_CIRCLE_LINE_WIDTH, label="array")

    outline = [withStroke(linewidth=_OUTLINE_WIDTH, foreground="white")]
    marker_style = {"linestyle": "", "path_effects": outline, "color": "black"}
    x, y, _ = truth.positions[0].T
    panel.plot(x, y, "o", fillstyle="none", markersize=8, label="true source", **marker_style)
    if estimate is not None:
        x, y, _ = estimate.positions[0].T
        panel.plot(x, y, "x", label="estimate", **marker_style)
    panel.label_outer()


def _draw(
    case: Case,
    truth: _ExampleSources,
    estimates: dict[str, _ExampleSources],
    sdrs_db: np.ndarray,
    stem: Path,
) -> None:
    """Write one example's figure as PNG and PDF, given each method's estimate and its SDR."""
    points = style.plane_points(np.zeros(3), _XY, _PANEL_BOUNDS, _PIXELS)

    def field_of(sources: _ExampleSources) -> np.ndarray:
        site = case.setup.site
        return site.field(sources.positions, sources.amplitudes, points, case.setup.wavenumber)[0]

    # All fields are shown on the true field's scale.
    true_field = field_of(truth)
    limit = np.percentile(np.abs(true_field), _COLOUR_PERCENTILE)
    field_colours = {"cmap": style.SIGNED, "vmin": -limit, "vmax": limit}

    column_count = len(estimates) + 1
    width = _MARGIN_WIDTH + _COLUMN_WIDTH * column_count
    paths = [stem.with_suffix(".png"), stem.with_suffix(".pdf")]
    with style.figure(width, _FIGURE_HEIGHT, *paths) as figure:
        top, bottom = figure.subplots(2, column_count)
        style.show_plane(top[0], true_field.real, _XY, _PANEL_BOUNDS, **field_colours)
        _mark_sources(top[0], truth, None)
        top[0].set_title("true")

        # Each method's column has its rebuilt field, and under that its relative error.
        for column, (name, estimate) in enumerate(estimates.items(), 1):
            rebuilt = field_of(estimate)
            error_db = 20 * np.log10(np.abs(rebuilt / true_field - 1) + _ERROR_FLOOR)
            field_image = style.show_plane(
                top[column], rebuilt.real, _XY, _PANEL_BOUNDS, **field_colours
            )
            error_image = style.show_plane(
                bottom[column], error_db, _XY, _PANEL_BOUNDS, cmap=style.LEVELS
            )
            error_image.set_clim(*_ERROR_RANGE_DB)
            _mark_sources(top[column], truth, estimate)
            _mark_sources(bottom[column], truth, estimate)
            top[column].set_title(name, parse_math=False)
            bottom[column].set_title(f"SDR {sdrs_db[column - 1]:z.1f} dB")

        # The truth has no error, so the legend takes that place, and the next panel gets the axis.
        bottom[0].axis("off")
        bottom[0].legend(*top[1].get_legend_handles_labels(), loc="center left")
        bottom[1].set_ylabel("y (m)")
        bottom[1].tick_params(labelleft=True)

        bar_style: dict[str, Any] = {"extend": "both", "pad": _COLOUR_BAR_PAD}
        figure.colorbar(field_image, ax=top, label="Re p (Pa)", **bar_style)
        figure.colorbar(error_image, ax=bottom, label="normalised error (dB)", **bar_style)
        figure.suptitle(f"{case.setup.frequency:g} Hz, SNR {_SNR_DB:g} dB, the plane z = 0")


def _nearest_case(study: Study, count: int) -> Case | None:
    """Return the case nearest to 500 Hz with the paper's array and region and a count, if any."""
    cases = [
        case
        for case in study.cases
        if case.sources == count and case.setup.fits(paper_array(), None, PAPER_REGION)
    ]
    return min(cases, key=lambda case: abs(case.setup.frequency - _PAPER_HZ), default=None)


def _estimates(case: Case, pressure: np.ndarray) -> dict[str, _ExampleSources]:
    """Return what each shown method finds in an example's pressures, by the method's name."""
    # The usual methods and the user's own are shown. If there are none, all the others are.
    usual_names = [name for name in _SHOWN_METHODS if name in case.entries]
    custom_names = [name for name, entry in case.entries.items() if entry.custom]
    names = (usual_names + custom_names) or list(case.entries)

    estimates = {}
    for name in names:
        solved = case.solve(case.entries[name], pressure)
        estimates[name] = _ExampleSources(solved.located.positions, solved.amplitudes)
    return estimates


def _csv_rows(case: Case, name: str, sources: _ExampleSources, sdr_cell: Any) -> list[list[Any]]:
    """Return a row of ``examples.csv`` for each of the truth's or of one method's sources."""
    first_cells = [case.sources, case.setup.frequency, name]
    positions = sources.positions[0].tolist()
    amplitudes = sources.amplitudes[0].tolist()
    return [
        [*first_cells, *position, amplitude.real, amplitude.imag, sdr_cell, FORMAT_VERSION]
        for position, amplitude in zip(positions, amplitudes, strict=True)
    ]


def plot_examples(study: Study, folder: Path) -> None:
    """Draw the paper's examples at the study's frequency that is nearest to 500 Hz.

    Args:
        study: The study whose methods are run. An example is drawn only if it has a case with the
            paper's array and region, and with that number of sources.
        folder: Where the figures go, and ``examples.csv`` with their sources.
    """
    table = []
    for count, positions in _PAPER_POSITIONS.items():
        case = _nearest_case(study, count)
        if case is None or not case.entries:
            continue

        # Every method gets the same noisy pressures.
        truth = _ExampleSources(np.array([positions]), np.ones((1, count), complex))
        rng = np.random.default_rng([SeedStream.TEST, study.conditions.seed])
        pressure = observe(case.setup, truth.positions, truth.amplitudes, _SNR_DB, rng).pressure
        estimates = _estimates(case, pressure)
        sdrs_db = metrics.sdr(case.setup, truth, *estimates.values())[:, 0]
        _draw(case, truth, estimates, sdrs_db, folder / f"example_{count}src")

        # The truth comes first in the table, and has no SDR.
        listed = {"true": truth, **estimates}
        sdr_cells = ["", *sdrs_db]
        for (name, sources), sdr_cell in zip(listed.items(), sdr_cells, strict=True):
            table += _csv_rows(case, name, sources, sdr_cell)
    if table:
        write_csv(folder / "examples.csv", _CSV_HEADER, table)
