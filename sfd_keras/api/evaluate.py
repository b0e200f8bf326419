"""``sfd.evaluate``."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.api.settings import (
    check_audio_options,
    counts_of,
    listed,
    settings,
    with_table,
    without_rows_left_out,
)
from sfd_keras.common import claims, limits
from sfd_keras.common.errors import InputError, numeric, whole
from sfd_keras.evaluation.audio_scenes import read_voices
from sfd_keras.evaluation.audio_study import METHODS as AUDIO_METHODS
from sfd_keras.evaluation.audio_study import AudioRow, AudioStudy
from sfd_keras.evaluation.entries import Locate
from sfd_keras.evaluation.scores import BOUND
from sfd_keras.evaluation.study import Row, Study
from sfd_keras.pipeline.methods import METHODS
from sfd_keras.simulation.imperfections import Imperfections

#: The default number of scenes in a free field, in rooms, and of recordings.
SCENES, ROOM_SCENES, AUDIO_SCENES = 1000, 100, 60


def _names(methods: str | Sequence[str]) -> list[str]:
    return [name.strip() for each in listed(methods or ()) for name in str(each).split(",")]


def _custom(given: Mapping[str, Any] | None, setup: TrainingSetup) -> dict[str, Locate]:
    if not isinstance(given, Mapping | None):
        raise InputError('custom is no dictionary; give it like {"mine": locate}')
    functions = {}
    for name, each in (given or {}).items():
        if not isinstance(name, str) or name.removesuffix("-white") in (*METHODS, BOUND):
            raise InputError(f"the custom name {name!r} is taken or no text; choose another")
        if not callable(each):
            raise InputError(f"{name} cannot be called; give a function or a Keras model")
        if hasattr(each, "input_shape") and hasattr(each, "layers"):
            from sfd_keras.networks.inference import as_locator

            each = as_locator(name, each, len(setup.microphones))
        functions[name] = each
    return functions


@claims.run()
def run_study(
    *,
    freq: Any = 500.0,
    sources: Any = (1, 2),
    snr: Any = (20.0, 40.0),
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
    """See ``evaluate``."""
    if speech is not None:
        raise InputError("only recordings have voices; add --audio, or drop --speech")
    cases, counts, snrs = (
        settings(freq, microphones, region, speed_of_sound),
        counts_of(sources),
        numeric(snr, "the SNR").ravel(),
    )
    if transfer is not None:
        tabled = with_table(freq, microphones, region, speed_of_sound, transfer)
        cases = [without_rows_left_out(each) for each in tabled]
    if not (cases and counts and snrs.size and np.isfinite(snrs).all()):
        raise InputError("freq, sources or snr is empty or not finite; give one or more numbers")
    scenes = (SCENES if t60 is None else ROOM_SCENES) if scenes is None else scenes
    study = Study.plan(
        cases,
        counts,
        snrs.tolist(),
        _names(methods),
        whole(scenes, "the number of scenes", 1, limits.SCENES),
        whole(seed, "the seed", 0, 2**32 - 1),
        None if models is None else Path(models),
        t60,
        _custom(custom, cases[0]),
        Imperfections.create(gain_error, phase_error, position_error, directivity),
    )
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
    """See ``evaluate``."""
    check_audio_options(others, ())
    study = AudioStudy(
        list(dict.fromkeys(_names(methods))) or AUDIO_METHODS,
        whole(AUDIO_SCENES if scenes is None else scenes, "the number of scenes", 1, limits.SCENES),
        whole(seed, "the seed", 0, 2**32 - 1),
        [] if speech is None else read_voices(Path(speech)),
        models,
    )
    return study, study.run(progress)


def evaluate(*, audio: bool = False, **options: Any) -> list[dict[str, Any]]:
    """Score methods on the same simulated scenes. Returns the rows of ``sfd evaluate --json``.

    Keyword Args:
        audio: Whether to score the methods for recordings, on talkers in simulated rooms. That
            takes only ``methods``, ``scenes`` (60), ``seed``, ``speech``, ``models``, ``progress``.
        speech: With ``audio``: a folder of dry speech, in place of synthetic voices.
        freq, sources, snr: One value or several: in Hz (500), counts (1, 2), and in dB (20, 40).
            The count "auto" scores the model that counts, on scenes of one to four sources.
        methods: Their names, with "bound" for Cramér-Rao's. By default all that can run.
        custom: Your own methods by name. Each is a function from complex pressures (B, M) in Pa
            to positions (B, S, 3) in m, or a Keras model from pressures (B, M, 2) to positions.
        scenes: How many. By default 1,000, or 100 in rooms.
        seed: The same seed gives the same scenes.
        t60: Puts each scene in a room with this reverberation time, in seconds.
        microphones: A geometry file, or (M, 3) positions in m. By default the paper's array.
        region, speed_of_sound, models: As for ``decompose``.
        transfer: As for ``decompose``. The array and the region are then the table's by default,
            and the scenes are made of the tenth of its rows that neither training nor the fit sees.
        directivity: The highest multipole order of a source. A third stay monopoles.
        gain_error, phase_error, position_error: Standard deviations of the array's mismatch: in dB,
            in degrees at the frequency, and in m along each axis. Each scene has its own.
        plot: A folder for the figures and their numbers.
        force: Whether to replace figures that exist.
        progress: Whether to show a bar on a terminal.
    """
    study, rows = run_audio_study(**options) if audio else run_study(**options)
    for remark in study.remarks:
        warnings.warn(remark, stacklevel=2)
    return [asdict(row) for row in rows]
