"""``sfd.evaluate``."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.api.settings import changed_arguments, check_audio_options, counts_of, stored_scenes
from sfd_keras.common import claims, limits
from sfd_keras.common.errors import InputError, checked_seed, listed, numeric, whole
from sfd_keras.evaluation import tables
from sfd_keras.evaluation.audio_scenes import read_voices
from sfd_keras.evaluation.audio_study import METHODS as AUDIO_METHODS
from sfd_keras.evaluation.audio_study import AudioRow, AudioStudy
from sfd_keras.evaluation.conditions import Conditions
from sfd_keras.evaluation.planning import Entrants, every_count, plan_study
from sfd_keras.evaluation.scores import BOUND
from sfd_keras.evaluation.study import Row, Study
from sfd_keras.io.setups import training_setups
from sfd_keras.pipeline.methods import METHODS
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.store import catalogue
from sfd_keras.store.card import SEPARATOR_KIND

#: The default number of scenes in a free field, in rooms, and of recordings.
SCENES, ROOM_SCENES, AUDIO_SCENES = 1000, 100, 60
#: The paper's source counts, and its SNRs in dB.
_USUAL_COUNTS = (1, 2)
_USUAL_SNRS = (20.0, 40.0)


class StudyRows(list[dict[str, Any]]):
    """A list of a study's rows, which a notebook shows as the command's table."""

    def __init__(self, rows: Sequence[dict[str, Any]] = (), text: str = "") -> None:
        super().__init__(rows)
        self._text = text

    def _repr_pretty_(self, printer: Any, _is_cycle: bool) -> None:
        printer.text(self._text.rstrip())


def _names(methods: str | Sequence[str]) -> list[str]:
    return [name.strip() for each in listed(methods or ()) for name in str(each).split(",")]


def _checked_scenes(scenes: int | None, default: int) -> int:
    return whole(default if scenes is None else scenes, "the number of scenes", 1, limits.SCENES)


def _entrants(methods: Any, custom: Any, models: Path | None, setup: TrainingSetup) -> Entrants:
    """Return who takes part. A Keras model is a method or a separator, by what it gives."""
    if not isinstance(custom, Mapping | None):
        raise InputError('custom is no dictionary; give it like {"mine": locate}')
    entrants = Entrants(_names(methods), models)
    for name, given in (custom or {}).items():
        if not isinstance(name, str) or name.removesuffix("-white") in (*METHODS, BOUND):
            raise InputError(f"the custom name {name!r} is taken or no text; choose another")
        if not callable(given):
            raise InputError(f"{name} cannot be called; give a function or a Keras model")
        if hasattr(given, "input_shape") and hasattr(given, "layers"):
            from sfd_keras.networks import inference

            is_separator = inference.kind_of(name, given, len(setup.microphones)) == SEPARATOR_KIND
            functions = entrants.separators if is_separator else entrants.locators
            functions[name] = inference.as_function(given)
        else:
            entrants.locators[name] = given
    return entrants


def _on_stored_scenes(
    data: DataSet, sources: Any, scenes: int | None, models: Path | None
) -> tuple[list[int], Conditions]:
    """Return the counts and the conditions for a set's first scenes.

    If any of the user's models has learned from the set, they are the first that were held out.
    """
    is_learned = any(model.card.data == data.digest for model in catalogue.available(models))
    if is_learned:
        _, data = data.split()
    stated = [data.common_count] if sources is None else counts_of(sources)
    is_open = None in stated
    is_wanted = data.counts > 0 if is_open else np.isin(data.counts, np.array(stated))
    chosen = data.rows(np.flatnonzero(is_wanted)[: _checked_scenes(scenes, SCENES)])
    if not len(chosen):
        raise InputError(
            f"{data.name} has no scene to score with {sources} source(s); drop --sources"
        )
    made = data.made
    options = ("gain_error", "phase_error", "position_error", "directivity")
    imperfections = Imperfections.create(*(made.get(option, 0) for option in options))
    conditions = Conditions(len(chosen), made.get("seed", 0), [], is_open, None, imperfections)
    return np.unique(chosen.counts).tolist(), replace(
        conditions, data=chosen, is_held_out=is_learned
    )


@claims.run()
def run_study(
    *,
    freq: Any = None,
    data: str | Path | None = None,
    sources: Any = None,
    snr: Any = None,
    methods: str | Sequence[str] = (),
    custom: Mapping[str, Any] | None = None,
    scenes: int | None = None,
    seed: int = 0,
    t60: float | None = None,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    transfer: str | Path | None = None,
    directivity: int = 0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    position_error: float = 0.0,
    models: str | Path | None = None,
    plot: str | Path | None = None,
    force: bool = False,
    progress: bool = False,
    speech: str | Path | None = None,
) -> tuple[Study, list[Row]]:
    """Return the study for snapshots and its rows. See ``evaluate``."""
    if speech is not None:
        raise InputError("only recordings have voices; add --audio, or drop --speech")
    folder = None if models is None else Path(models)
    if data is None:
        setups = training_setups(freq, None, microphones, region, speed_of_sound, transfer)
        stated = counts_of(_USUAL_COUNTS if sources is None else sources)
        snrs_db = numeric(_USUAL_SNRS if snr is None else snr, "the SNR").ravel()
        if not (setups and stated and snrs_db.size and np.isfinite(snrs_db).all()):
            raise InputError(
                "freq, sources or snr is empty or not finite; give one or more numbers"
            )
        counts = every_count(stated)
        conditions = Conditions(
            _checked_scenes(scenes, SCENES if t60 is None else ROOM_SCENES),
            checked_seed(seed),
            snrs_db.tolist(),
            None in stated,
            t60,
            Imperfections.create(gain_error, phase_error, position_error, directivity),
        )
    else:
        stored = stored_scenes(
            data,
            region,
            speed_of_sound,
            freq=freq,
            snr=snr,
            seed=seed,
            t60=t60,
            microphones=microphones,
            transfer=transfer,
            directivity=directivity,
            gain_error=gain_error,
            phase_error=phase_error,
            position_error=position_error,
        )
        setups = [stored.setup]
        counts, conditions = _on_stored_scenes(stored, sources, scenes, folder)

    study = plan_study(setups, counts, conditions, _entrants(methods, custom, folder, setups[0]))
    if plot is not None:
        from sfd_keras.evaluation.figures import check_folder, plot_study

        check_folder(Path(plot), force)
    rows = study.run(progress)
    if plot is not None:
        plot_study(study, rows, Path(plot))
    return study, rows


def run_audio_study(
    *,
    methods: str | Sequence[str] = (),
    scenes: int | None = None,
    seed: int = 0,
    speech: str | Path | None = None,
    models: str | Path | None = None,
    progress: bool = False,
    **others: Any,
) -> tuple[AudioStudy, list[AudioRow]]:
    """Return the study for recordings and its rows. See ``evaluate``."""
    check_audio_options(others, ())
    study = AudioStudy(
        list(dict.fromkeys(_names(methods))) or AUDIO_METHODS,
        _checked_scenes(scenes, AUDIO_SCENES),
        checked_seed(seed),
        [] if speech is None else read_voices(Path(speech)),
        models,
    )
    return study, study.run(progress)


def evaluate(
    *,
    audio: bool = False,
    freq: Any = None,
    data: str | Path | None = None,
    sources: Any = None,
    snr: Any = None,
    methods: str | Sequence[str] = (),
    custom: Mapping[str, Any] | None = None,
    scenes: int | None = None,
    seed: int = 0,
    t60: float | None = None,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    transfer: str | Path | None = None,
    directivity: int = 0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    position_error: float = 0.0,
    models: str | Path | None = None,
    plot: str | Path | None = None,
    force: bool = False,
    progress: bool = False,
    speech: str | Path | None = None,
) -> list[dict[str, Any]]:
    """Score methods on the same scenes. Return the rows of ``sfd evaluate --json``.

    Args:
        audio: Whether to score the methods for recordings, on talkers in simulated rooms. That
            takes only ``methods``, ``scenes`` (60), ``seed``, ``speech``, ``models``, ``progress``.
        freq: One frequency or several, in Hz. By default 500, or a table's only one.
        data: A stored set, in place of fresh scenes. If one of your models has learned from it,
            only its held-out tenth is used.
        sources: One count or several. By default 1 and 2, or the set's. The count "auto" scores the
            model that counts, on scenes of one to four sources.
        snr: One value or several, in dB. By default 20 and 40.
        methods: Their names, with "bound" for Cramér-Rao's. By default all that can run.
        custom: Your own methods by name. Each is a function from complex pressures (B, M) in Pa
            to positions (B, S, 3) in m, or a Keras model from pressures (B, M, 2) to positions. A
            Keras separator is scored by its fields.
        scenes: How many. By default 1,000, or 100 in rooms.
        seed: The same seed gives the same scenes.
        t60: It puts each scene in a room with this reverberation time, in seconds.
        microphones: A geometry file, or (M, 3) positions in m. By default the paper's array.
        region, speed_of_sound: As for ``decompose``.
        transfer: As for ``decompose``. The array and the region are then the table's by default,
            and the scenes are made of the tenth of its rows that neither training nor the fit sees.
        directivity: The highest multipole order of a source. A third stay monopoles.
        gain_error, phase_error, position_error: Standard deviations of the array's mismatch: in dB,
            in degrees at the frequency, and in m along each axis. Each scene has its own.
        models: The folder of your own models. Each that suits gets a row, and so does the shipped.
        plot: A folder for the figures and their numbers.
        force: Whether to replace figures that exist.
        progress: Whether to show a bar on a terminal.
        speech: With ``audio``, a folder of dry speech, in place of synthetic voices.
    """
    options = changed_arguments(evaluate, locals())
    options.pop("audio", None)
    if audio:
        talks, scores = run_audio_study(**options)
        remarks = talks.remarks
        shown = StudyRows([asdict(score) for score in scores], talks.text(scores))
    else:
        study, rows = run_study(**options)
        remarks = study.remarks
        shown = StudyRows([asdict(row) for row in rows], tables.text(study, rows))
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return shown
