"""The study of snapshots: running every method on the same scenes, and averaging its scores.

``planning.py`` makes a ``Study``, which is a list of cases and the conditions of their scenes. Its
``run`` gives a ``Row`` for each case, SNR and method. A *case* is one frequency and number of
sources, a *trial* is a case's scenes at one SNR, and an *entry* is one method with its model. A
row's *statistics* are the means and medians of the scores that ``scores.py`` gives each scene. The
SDR is the signal-to-distortion ratio.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics import metrics
from sfd_keras.common import progress
from sfd_keras.common.errors import InputError
from sfd_keras.evaluation.conditions import Conditions, Trial
from sfd_keras.evaluation.entries import Case, Entry
from sfd_keras.evaluation.scores import BOUND, Scores, scores_in_rooms, scores_without_rooms

#: The number of scenes that are solved and scored together, outside rooms.
_SCENES_PER_GROUP = 1000
#: A row gives the median of these scores, as well as their mean.
_SCORES_WITH_MEDIAN = ("rmse_m", "whole_sdr_db")


@dataclass(frozen=True)
class Row:
    """One method's statistics over all scenes of a trial. The field names are the JSON keys.

    A statistic is a mean over the scenes unless it is called a median, and is None where it does
    not apply. The fields' order is that of the columns in ``results.csv``.
    """

    method: str  #: The name of the entry or of the separator, or "bound".
    frequency_hz: float  #: The scenes' frequency in Hz.
    sources: int  #: The number of sources in each scene.
    snr_db: float  #: The scenes' SNR in dB.
    rmse_m: float | None = None  #: The RMS error of the positions in m. A separator has none.
    median_rmse_m: float | None = None  #: The median of that error, in m.
    sdr_db: float | None = None  #: The SDR of the direct sound that is rebuilt in the region.
    #: The share of scenes whose residual energy is at most 1 % above that of a fit which starts
    #: from the true positions.
    best_fit: float | None = None
    #: The share of scenes in which a second search, after a doubtful fit, changed the answer.
    searched_again: float | None = None
    model: str | None = None  #: The name of the trained model that was used.
    t60_s: float | None = None  #: The rooms' reverberation time in seconds.
    background: str = "white"  #: The kind of noise that the method allowed for.
    whole_sdr_db: float | None = None  #: In rooms, the SDR of the field with its reverberation.
    median_whole_sdr_db: float | None = None  #: The median of that SDR.
    #: The share of scenes in which the method finds the right count, when it is given none. The
    #: method ``gridless`` is tried on only some of the scenes (see ``scores.COUNTED_SCENES``).
    count_right: float | None = None
    #: For a flat array, the RMS error in direction as seen from its centre, in degrees.
    angle_error_deg: float | None = None
    range_error_m: float | None = None  #: For a flat array, the RMS error in range, in m.
    field_sdr_db: float | None = None  #: For a separator, the SDR of its fields at the microphones.


def _joined(groups: list[Scores]) -> Scores:
    """Return the scores of several groups of scenes as those of one."""
    scores: Scores = {}
    for name, first_scores in groups[0].items():
        scores[name] = {
            key: np.concatenate([group[name][key] for group in groups]) for key in first_scores
        }
    return scores


def _trial_scores(case: Case, trial: Trial) -> Scores:
    """Return each entry's scores for each of a trial's scenes."""
    if trial.whole_field is not None:
        return scores_in_rooms(case, trial.scenes, trial.whole_field)

    groups = []
    for first in range(0, len(trial.scenes.pressure), _SCENES_PER_GROUP):
        scenes = trial.scenes.part(slice(first, first + _SCENES_PER_GROUP))
        groups.append(scores_without_rooms(case, scenes, trial.patterns))
    scores = _joined(groups)

    # A data set's stored fields are known only at the microphones, so the region has no SDR.
    if trial.stored_fields is not None:
        for entry_scores in scores.values():
            entry_scores.pop("sdr_db", None)
    return scores


def _statistics(entry_scores: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the means and the medians of an entry's scores, by their fields in a ``Row``."""
    statistics = {key: float(values.mean()) for key, values in entry_scores.items()}
    for key in _SCORES_WITH_MEDIAN:
        if key in entry_scores:
            statistics[f"median_{key}"] = float(np.median(entry_scores[key]))
    return statistics


def _separator_rows(case: Case, trial: Trial, common_cells: dict[str, Any]) -> Iterator[Row]:
    """Yield a row for each separator, with the trial's ``common_cells`` and its fields' SDR."""
    for name, separator in case.separators.items():
        truth = trial.true_fields(case.setup)
        fields = separator.separate(trial.scenes.pressure)
        if fields.shape != truth.shape or not np.isfinite(fields).all():
            raise InputError(
                f"{name} gave fields of shape {fields.shape}, or NaN; make it give finite ones of "
                f"{truth.shape}, or ask for its count as sources"
            )
        model = str(separator.model) if separator.model else None
        sdr_db = float(metrics.separation_sdr(fields, truth).mean())
        yield Row(name, model=model, field_sdr_db=sdr_db, **common_cells)


@dataclass(frozen=True, eq=False)
class Study:
    """The methods that are to be compared, and the scenes for that comparison."""

    cases: list[Case]  #: Each setup and number of sources, with the entries that can run on it.
    conditions: Conditions  #: How the scenes are made.
    with_bound: bool  #: Whether the Cramér-Rao bound gets a row in each trial.
    #: For each method that can run in no case, its name and the reason. A method that needs more
    #: sources than any case has is not listed.
    left_out: list[str]

    @property
    def remarks(self) -> list[str]:
        """What the user should know of the choice of the models, and of a data set's truth."""
        models = [entry.model for case in self.cases for entry in case.entries.values()]
        remarks = [remark for model in models if model for remark in model.remarks]
        data = self.conditions.data
        if data is not None and data.disagreement:
            remarks.append(f"the SNR and the SDRs are wrong, since {data.disagreement}")
        return list(dict.fromkeys(remarks))

    def run(self, show_progress: bool = False) -> list[Row]:
        """Return a row for each case, SNR and method.

        Args:
            show_progress: Whether to show a bar on a terminal.
        """
        rows: list[Row] = []
        with progress.bar("evaluating", len(self.cases), " cases", show_progress) as bar:
            for case in self.cases:
                for trial in self.conditions.trials(case.setup, case.sources):
                    rows += self._rows(case, trial)
                bar.update()
        return rows

    def _rows(self, case: Case, trial: Trial) -> Iterator[Row]:
        """Yield one trial's rows: those of the entries and the bound, and then the separators'."""
        common_cells: dict[str, Any] = {
            "frequency_hz": case.setup.frequency,
            "sources": case.sources,
            "snr_db": trial.snr_db,
            "t60_s": self.conditions.t60,
        }
        scores = _trial_scores(case, trial)

        # The rows for a method's other models ("method:model") come after the bound, so that they
        # move no other row.
        names = [*case.entries, BOUND] if self.with_bound else list(case.entries)
        for name in sorted(names, key=case.is_further_model):
            statistics = _statistics(scores[name])

            # The bound has no entry, so it gets an entry's defaults.
            entry = case.entries.get(name, Entry(name))
            model = str(entry.model) if entry.model else None
            yield Row(name, model=model, background=entry.background, **common_cells, **statistics)
        yield from _separator_rows(case, trial, common_cells)
