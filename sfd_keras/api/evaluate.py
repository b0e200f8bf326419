"""This module has ``sfd.evaluate``, which scores methods on the same scenes.

Such a comparison is a "study", and the methods and models in it are its "entrants". There is one
kind of study for recordings of talkers. The other is for snapshots (complex pressures at one
frequency), as in "the paper", Matsuda and Otani (2023). A "case" of that study is one frequency and
source count.
"""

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
from sfd_keras.common.errors import (
    InputError,
    as_list,
    checked_array,
    checked_integer,
    checked_seed,
)
from sfd_keras.evaluation import tables
from sfd_keras.evaluation.audio_scenes import read_voices
from sfd_keras.evaluation.audio_study import METHODS as AUDIO_METHODS
from sfd_keras.evaluation.audio_study import AudioRow, AudioStudy
from sfd_keras.evaluation.conditions import Conditions
from sfd_keras.evaluation.planning import Entrants, plan_study, spelled_out_counts
from sfd_keras.evaluation.scores import BOUND
from sfd_keras.evaluation.study import Row, Study
from sfd_keras.io.setups import training_setups
from sfd_keras.pipeline.methods import METHODS
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.store import catalogue
from sfd_keras.store.card import SEPARATOR_KIND

#: The default number of scenes in a free field, or from a stored set.
SCENES = 1000
#: The default number of scenes in rooms.
ROOM_SCENES = 100
#: The default number of recordings.
AUDIO_SCENES = 60
#: The default source counts, which are the paper's.
_DEFAULT_COUNTS = (1, 2)
#: The default SNRs in dB, which are the paper's.
_DEFAULT_SNRS = (20.0, 40.0)


class StudyRows(list[dict[str, Any]]):
    """This is a list of a study's rows, which a notebook shows as the command's table.

    Args:
        rows: Each method's scores in each case, as JSON values.
        text: The table that ``sfd evaluate`` prints for them.
    """

    def __init__(self, rows: Sequence[dict[str, Any]] = (), text: str = "") -> None:
        super().__init__(rows)
        self._text = text

    def _repr_pretty_(self, printer: Any, _is_cycle: bool) -> None:
        """Give the table to IPython, which calls this to show a value."""
        printer.text(self._text.rstrip())


def _method_names(methods: str | Sequence[str]) -> list[str]:
    """Return the names in one text or several, each of which may list some with commas."""
    return [name.strip() for text in as_list(methods or ()) for name in str(text).split(",")]


def _checked_scenes(scenes: int | None, default: int) -> int:
    """Return the user's number of scenes, or the default for None."""
    return checked_integer(
        default if scenes is None else scenes, "the number of scenes", 1, limits.SCENES
    )


def _entrants(methods: Any, custom: Any, models: Path | None, setup: TrainingSetup) -> Entrants:
    """Return the entrants: the methods that were named, and the user's ``custom`` ones."""
    if not isinstance(custom, Mapping | None):
        raise InputError('custom is no dictionary; give it like {"mine": locate}')
    entrants = Entrants(_method_names(methods), models)
    for name, method in (custom or {}).items():
        # A study may add a row NAME-white for a built-in method, so those names are taken too.
        if not isinstance(name, str) or name.removesuffix("-white") in (*METHODS, BOUND):
            raise InputError(f"the custom name {name!r} is taken or no text; choose another")
        if not callable(method):
            raise InputError(f"{name} cannot be called; give a function or a Keras model")

        # A Keras model is recognised by its attributes, so that a plain function needs no
        # TensorFlow.
        is_keras_model = hasattr(method, "input_shape") and hasattr(method, "layers")
        if not is_keras_model:
            entrants.locators[name] = method
            continue
        from sfd_keras.networks import inference

        # The shape of its output shows whether it gives each source's field, or its position.
        if inference.card_kind_of(name, method, len(setup.microphones)) == SEPARATOR_KIND:
            entrants.separators[name] = inference.as_function(method)
        else:
            entrants.locators[name] = inference.as_function(method)
    return entrants


def _stored_conditions(
    data: DataSet, sources: Any, scenes: int | None, models: Path | None
) -> tuple[list[int], Conditions]:
    """Return the source counts and the conditions for a study on a set's first scenes."""
    # A model must not be scored on scenes that it was trained on. Its card (its stored description)
    # has the hash of its training set. If any card names this set, only the held-out part is used.
    was_learned = any(model.card.data == data.digest for model in catalogue.available(models))
    if was_learned:
        _, data = data.split()

    # Take the first scenes that have a wanted count. For "auto", that is any count but 0.
    stated_counts = [data.common_count] if sources is None else counts_of(sources)
    is_count_open = None in stated_counts
    is_wanted = data.counts > 0 if is_count_open else np.isin(data.counts, np.array(stated_counts))
    wanted_rows = np.flatnonzero(is_wanted)
    chosen = data.rows(wanted_rows[: _checked_scenes(scenes, SCENES)])
    if not len(chosen):
        raise InputError(
            f"{data.name} has no scene to score with {sources} source(s); drop --sources"
        )

    # A simulated set says with which options it was made. Its noise is already in its scenes.
    made_with = data.made
    imperfections = Imperfections.create(
        made_with.get("gain_error", 0),
        made_with.get("phase_error", 0),
        made_with.get("position_error", 0),
        made_with.get("directivity", 0),
    )
    seed = made_with.get("seed", 0)
    conditions = Conditions(len(chosen), seed, [], is_count_open, None, imperfections)
    counts = np.unique(chosen.counts).tolist()
    return counts, replace(conditions, data=chosen, is_held_out=was_learned)


# ``claims.run`` keeps the outputs that a call claims locked against other runs until it ends.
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
    """Run the study for snapshots. ``evaluate`` describes the arguments and their defaults in full.

    Args:
        freq: One frequency or several, in Hz.
        data: The file of a stored set, in place of fresh scenes.
        sources: One source count or several, each a number or "auto".
        snr: One SNR or several, in dB.
        methods: The names of the built-in methods to score.
        custom: The user's own functions or Keras models, by name.
        scenes: How many scenes each case has.
        seed: The seed of the scenes.
        t60: The rooms' reverberation time in seconds. None gives a free field.
        microphones: A geometry file, a board's name, or positions in m, (M, 3).
        region: Where the sources are, in m.
        speed_of_sound: The speed in m/s.
        transfer: A file of transfer functions, in place of the free field.
        directivity: The highest multipole order of a source.
        gain_error: The standard deviation of the microphones' gains, in dB.
        phase_error: The standard deviation of the microphones' phases, in degrees.
        position_error: The standard deviation of the microphones' coordinates, in m.
        models: The folder of the user's own models.
        plot: A folder for the figures and their numbers.
        force: Whether to replace figures that exist.
        progress: Whether to show a progress bar on a terminal.
        speech: Any value but None is refused, since only recordings have voices.

    Returns:
        The study, and a row for each of its cases, SNRs and methods.
    """
    if speech is not None:
        raise InputError("only recordings have voices; add --audio, or drop --speech")
    models_folder = None if models is None else Path(models)

    # The scenes are either simulated afresh, or taken from a stored set.
    if data is None:
        setups = training_setups(freq, None, microphones, region, speed_of_sound, transfer)
        stated_counts = counts_of(_DEFAULT_COUNTS if sources is None else sources)
        snrs_db = checked_array(_DEFAULT_SNRS if snr is None else snr, "the SNR").ravel()
        if not (setups and stated_counts and snrs_db.size and np.isfinite(snrs_db).all()):
            raise InputError(
                "freq, sources or snr is empty or not finite; give one or more numbers"
            )

        # "auto", which is None here, becomes each count that the counting network is scored on.
        counts = spelled_out_counts(stated_counts)
        is_count_open = None in stated_counts
        default_scenes = SCENES if t60 is None else ROOM_SCENES
        conditions = Conditions(
            _checked_scenes(scenes, default_scenes),
            checked_seed(seed),
            snrs_db.tolist(),
            is_count_open,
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
        counts, conditions = _stored_conditions(stored, sources, scenes, models_folder)
    entrants = _entrants(methods, custom, models_folder, setups[0])
    study = plan_study(setups, counts, conditions, entrants)

    # The figures' folder is checked first, so that a long study does not end in a refusal.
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
    """Run the study for recordings, on talkers in simulated rooms.

    Args:
        methods: The names of the methods to score. With none, all are scored.
        scenes: How many recordings to simulate. None gives ``AUDIO_SCENES``.
        seed: The seed of the scenes.
        speech: A folder of dry speech, in place of synthetic voices.
        models: The folder of the user's own models.
        progress: Whether to show a progress bar on a terminal.
        **others: Any other option of ``evaluate`` that the user gave, which is refused.

    Returns:
        The study, and a row for each method and kind of array.
    """
    check_audio_options(others, ())
    distinct_names = list(dict.fromkeys(_method_names(methods)))
    scene_count = _checked_scenes(scenes, AUDIO_SCENES)
    seed = checked_seed(seed)
    voices = [] if speech is None else read_voices(Path(speech))
    study = AudioStudy(distinct_names or AUDIO_METHODS, scene_count, seed, voices, models)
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
    """Score methods, your own models and the Cramér-Rao bound on the same scenes.

    In the shapes, B counts the scenes, S the sources and M the microphones. Remarks, such as on the
    choice of a model, are issued as Python warnings.

    A snapshot is one complex pressure for each microphone, at one frequency. For snapshots there is
    a row for each ``method``, ``frequency_hz``, count of ``sources`` and ``snr_db``. Among its
    scores are the positions' ``rmse_m`` and ``median_rmse_m``, and the reconstructed field's
    signal-to-distortion ratio (SDR), ``sdr_db``. A score that does not apply is None.

    With ``audio`` there is a row for each ``method`` and kind of ``arrays``. Among its scores are
    ``right``, the share of scenes with the right count and every talker found, and ``count_right``.

    Args:
        audio: Whether to score the methods for recordings instead, on talkers in simulated rooms.
            That study takes only ``methods``, ``scenes``, ``seed``, ``speech``, ``models`` and
            ``progress``.
        freq: One frequency or several, in Hz. By default it is 500, or the ``transfer`` table's
            frequency if it has only one.
        data: The file of a stored set, in place of fresh scenes; ``train`` describes its layout.
            Its first scenes are used. If one of your models has learned from the set, the first
            scenes of the set's held-out tenth are used.
        sources: One source count or several. By default they are 1 and 2, or the set's. The count
            "auto" scores the network that also estimates the number of sources, on scenes of one to
            four sources.
        snr: One SNR or several, in dB. By default they are 20 and 40. A scene's SNR is the mean of
            the noise-free |p|² over its microphones, divided by the noise's variance.
        methods: The names of the methods, as for ``decompose``, with "bound" for the Cramér-Rao
            bound. With ``audio`` they are "network", "broadband", and pyroomacoustics' "srp" and
            "normmusic". By default they are all that can run.
        custom: Your own methods by name, as in ``{"mine": locate}``. Each is a function from
            complex pressures in Pa, (B, M), to positions in m, (B, S, 3). Or it is a Keras model
            from the pressures' real and imaginary parts, (B, M, 2), to such positions. A Keras
            separator is scored by the SDR of its fields at the microphones, ``field_sdr_db``.
        scenes: How many scenes to score on. By default it is 1,000, or 100 in rooms, or 60 with
            ``audio``. A stored set that has fewer suitable scenes gives only those.
        seed: The seed of the scenes. The same seed gives the same scenes.
        t60: A reverberation time in seconds, which puts each scene in a room.
        microphones: The array: a geometry file, a name from ``sfd arrays``, or positions in m,
            (M, 3). By default it is the array of Matsuda and Otani (2023), with 64 microphones on
            an open sphere of radius 1 m.
        region: Where the sources are, in m: a box ``((x0, x1), (y0, y1), (z0, z1))`` or a ``Ball``.
            By default they are inside the array, ahead of it, or in the room that it is spread
            over.
        speed_of_sound: The speed in m/s. By default it is the set's or the table's, or else 343.
        transfer: A file of transfer functions, as for ``decompose``. The array and the region are
            then by default those of this table. The scenes are made of the tenth of the table's
            rows that neither training nor the fit sees.
        directivity: The highest multipole order of a source. A third of the sources stay monopoles,
            and the others get random patterns up to that order. This cannot be used in rooms.
        gain_error: The standard deviation of the microphones' gains, in dB. Each scene has its own
            errors of gain, phase and position.
        phase_error: The standard deviation of the microphones' delays, as a phase in degrees at the
            frequency.
        position_error: The standard deviation of the microphones' positions along each axis, in m.
        models: The folder of your own models, by default ``./saved_models``. Each suitable model
            gets a row, and so does the shipped model. The row "network" is the model that
            ``decompose`` would take, and the others are "network:FOLDER" and "network:shipped".
        plot: A folder in which to write the figures, and their numbers as CSV files.
        force: Whether to replace figures that exist.
        progress: Whether to show a progress bar on a terminal.
        speech: With ``audio``, a folder of dry speech to use in place of synthetic voices.

    Returns:
        The rows of ``sfd evaluate --json``, which a notebook shows as the command's table.
    """
    # Only the arguments that were changed go on, so that a study can refuse those it does not take.
    # This must come first, while the arguments are the only local names.
    options = changed_arguments(evaluate, locals())
    options.pop("audio", None)
    if audio:
        audio_study, audio_rows = run_audio_study(**options)
        remarks = audio_study.remarks
        study_rows = StudyRows([asdict(row) for row in audio_rows], audio_study.text(audio_rows))
    else:
        study, rows = run_study(**options)
        remarks = study.remarks
        study_rows = StudyRows([asdict(row) for row in rows], tables.text(study, rows))
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return study_rows
