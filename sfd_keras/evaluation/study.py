"""Running every method on the same scenes. ``planning.py`` makes a study."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics import metrics
from sfd_keras.common import progress
from sfd_keras.common.errors import InputError
from sfd_keras.evaluation.conditions import Conditions, Trial
from sfd_keras.evaluation.entries import Case, Entry
from sfd_keras.evaluation.scores import BOUND, Scores, in_free_field, in_rooms

#: So many scenes are solved at a time.
_GROUP = 1000


@dataclass(frozen=True)
class Row:
    """One method's figures over all scenes. The field names are the JSON keys."""

    method: str
    frequency_hz: float
    sources: int
    snr_db: float
    rmse_m: float | None = None  #: A separator alone has none.
    median_rmse_m: float | None = None
    sdr_db: float | None = None
    best_fit: float | None = None  #: The share of scenes that reach it.
    searched_again: float | None = None  #: The share of scenes in which that changed the answer.
    model: str | None = None
    t60_s: float | None = None  #: None in a free field.
    background: str = "white"  #: The one that the method allowed for.
    whole_sdr_db: float | None = None  #: In a room, that of the field with its reverberation.
    median_whole_sdr_db: float | None = None
    count_right: float | None = None  #: The share of scenes, when the method is given no count.
    angle_error_deg: float | None = None  #: For a flat array, as seen from its centre.
    range_error_m: float | None = None
    field_sdr_db: float | None = None  #: For a separator, that of its fields at the microphones.


def _scores(case: Case, trial: Trial) -> Scores:
    """Return each method's figures for each of a trial's scenes."""
    if trial.whole is not None:
        return in_rooms(case, trial.scenes, trial.whole)
    firsts = range(0, len(trial.scenes.pressure), _GROUP)
    parts = (trial.scenes.part(slice(first, first + _GROUP)) for first in firsts)
    groups = [in_free_field(case, part, trial.patterns) for part in parts]
    scores = {
        name: {key: np.concatenate([group[name][key] for group in groups]) for key in figures}
        for name, figures in groups[0].items()
    }

    # A set knows such sources' fields only at the microphones, and not all over the region.
    if trial.fields is not None:
        for figures in scores.values():
            figures.pop("sdr_db", None)
    return scores


def _figures(scores: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the means of a method's scores over the scenes, and the medians of two of them."""
    figures = {key: float(values.mean()) for key, values in scores.items()}
    for key in {"rmse_m", "whole_sdr_db"} & set(scores):
        figures[f"median_{key}"] = float(np.median(scores[key]))
    return figures


def _separator_rows(case: Case, trial: Trial, shared: dict[str, Any]) -> Iterator[Row]:
    """Yield a row for each separator, which is scored by its fields alone."""
    for name, separator in case.separators.items():
        truth = trial.true_fields(case.setup)
        fields = separator.separate(trial.scenes.pressure)
        if fields.shape != truth.shape or not np.isfinite(fields).all():
            raise InputError(
                f"{name} gave fields of shape {fields.shape}, or NaN; make it give finite ones of "
                f"{truth.shape}, or ask for its count as sources"
            )
        model = str(separator.model) if separator.model else None
        ratio_db = float(metrics.field_sdr(fields, truth).mean())
        yield Row(name, model=model, field_sdr_db=ratio_db, **shared)


@dataclass(frozen=True, eq=False)
class Study:
    """What is to be compared, and on which scenes."""

    cases: list[Case]
    conditions: Conditions
    with_bound: bool
    left_out: list[str]  #: Why each method that was not asked for by name cannot run.

    @property
    def remarks(self) -> list[str]:
        """What is to be said of the choice of its models, and of a data set's truth."""
        models = [entry.model for case in self.cases for entry in case.methods.values()]
        remarks = [remark for model in models if model for remark in model.remarks]
        data = self.conditions.data
        if data is not None and data.disagreement:
            remarks.append(f"the SNR and the SDRs are wrong, since {data.disagreement}")
        return list(dict.fromkeys(remarks))

    def run(self, show_progress: bool = False) -> list[Row]:
        """Return a row for each case, SNR and method."""
        rows: list[Row] = []
        with progress.bar("evaluating", len(self.cases), " cases", show_progress) as bar:
            for case in self.cases:
                for trial in self.conditions.trials(case.setup, case.sources):
                    rows += self._rows(case, trial)
                bar.update()
        return rows

    def _rows(self, case: Case, trial: Trial) -> Iterator[Row]:
        shared: dict[str, Any] = {
            "frequency_hz": case.setup.frequency,
            "sources": case.sources,
            "snr_db": trial.snr_db,
            "t60_s": self.conditions.t60,
        }
        scores = _scores(case, trial)

        # A method's further models come after the bound, so that no other row moves.
        names = [*case.methods, BOUND] if self.with_bound else list(case.methods)
        for name in sorted(names, key=case.is_further_model):
            figures = _figures(scores[name])
            entry = case.methods.get(name, Entry(name))
            model = str(entry.model) if entry.model else None
            yield Row(name, model=model, background=entry.background, **shared, **figures)
        yield from _separator_rows(case, trial, shared)
