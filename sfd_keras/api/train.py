"""This module has ``sfd.train``, which trains the networks for snapshots or for recordings.

A "job" is one model to train. The options that say how it is trained are its "recipe". A "snapshot"
is one complex pressure for each microphone, at one frequency.
"""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sfd_keras.api.settings import changed_arguments, check_audio_options, counts_of, stored_scenes
from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError
from sfd_keras.io.setups import training_setups
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.store.audio_models import AudioModel
from sfd_keras.store.catalogue import DEFAULT_FOLDER, ONLY_SHIPPED, Model

#: The default number of sources in simulated scenes.
_DEFAULT_COUNT = 2


def _check_folder(models: str | Path) -> None:
    """Refuse to save in a folder whose name stands for the shipped models."""
    if str(models) == ONLY_SHIPPED:
        raise InputError(
            f"--models {ONLY_SHIPPED} means those that come with sfd; name another folder"
        )


def _file_options(microphones: Any, transfer: Any, data: Any) -> dict[str, str]:
    """Return those options that name a file, by their flags, and quoted for a shell.

    A model's card, its JSON description, records the command that repeats the training. That
    command names these files as the user did.
    """
    values = {"--mics": microphones, "--transfer": transfer, "--data": data}
    return {
        flag: shlex.quote(str(value))
        for flag, value in values.items()
        if isinstance(value, str | os.PathLike)
    }


def train_for_recordings(
    *, models: str | Path = DEFAULT_FOLDER, tensorboard: str | Path | None = None, **recipe: Any
) -> list[tuple[AudioModel, bool]]:
    """Train the networks for recordings, unless that training is already finished.

    Args:
        models: The folder to save them in.
        tensorboard: A folder for TensorBoard's logs, or None.
        **recipe: Any of ``preset``, ``seed`` and ``effort``, as for ``train``. Others are refused.

    Returns:
        A list with one pair: the model, and whether it was newly trained.
    """
    check_audio_options(recipe, ("preset", "seed", "effort"))
    _check_folder(models)
    from sfd_keras.training.audio_job import AudioJob  # imports TensorFlow
    from sfd_keras.training.audio_run import train_audio

    job = AudioJob(**recipe)
    files.make_folder(Path(models))
    logs = None if tensorboard is None else Path(tensorboard)
    return train_audio(job, Path(models), logs)


def train_for_snapshots(
    *,
    freq: Any = None,
    band: tuple[float, float] | None = None,
    data: str | Path | None = None,
    sources: Any = None,
    method: str = "network",
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    transfer: str | Path | None = None,
    directivity: int = 0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    position_error: float = 0.0,
    models: str | Path = DEFAULT_FOLDER,
    tensorboard: str | Path | None = None,
    **recipe: Any,
) -> Iterator[tuple[Model, bool]]:
    """Train models for snapshots. ``train`` describes the arguments and their defaults in full.

    Args:
        freq: One frequency or several, in Hz.
        band: The lowest and the highest frequency in Hz, in place of ``freq``.
        data: The file of a stored set, in place of fresh scenes.
        sources: One source count or several, each a number or "auto".
        method: The kind of model: "network", "baseline" or "position-loss".
        microphones: A geometry file, a board's name, or positions in m, (M, 3).
        region: Where the sources are, in m.
        speed_of_sound: The speed in m/s.
        transfer: A file of transfer functions, in place of the free field.
        directivity: The highest multipole order of a source.
        gain_error: The standard deviation of the microphones' gains, in dB.
        phase_error: The standard deviation of the microphones' phases, in degrees.
        position_error: The standard deviation of the microphones' coordinates, in m.
        models: The folder to save the models in.
        tensorboard: A folder for TensorBoard's logs, or None.
        **recipe: Any of ``preset``, ``layers``, ``background``, ``effort``, ``warm_start`` and
            ``seed``, which every job gets.

    Returns:
        An iterator that gives each model as it is finished, together with whether it is new.
    """
    _check_folder(models)
    imperfections = Imperfections.create(gain_error, phase_error, position_error, directivity)

    # The scenes are either simulated afresh, or taken from a stored set.
    if data is None:
        stored = None
        setups = training_setups(freq, band, microphones, region, speed_of_sound, transfer)
        default_count: int | None = _DEFAULT_COUNT
    else:
        stored = stored_scenes(
            data,
            region,
            speed_of_sound,
            freq=freq,
            band=band,
            microphones=microphones,
            transfer=transfer,
            directivity=directivity,
            gain_error=gain_error,
            phase_error=phase_error,
            position_error=position_error,
        )
        setups = [stored.setup]
        default_count = stored.common_count
    counts = [default_count] if sources is None else counts_of(sources)
    file_options = _file_options(microphones, transfer, data)
    from sfd_keras.training.campaign import train_all  # imports TensorFlow
    from sfd_keras.training.job import Job

    # There is a job for each frequency and count. All are checked before any folder is made.
    shared_options = {
        "imperfections": imperfections,
        "data": stored,
        "files": file_options,
        **recipe,
    }
    jobs = [Job(setup, count, method, **shared_options) for setup in setups for count in counts]
    files.make_folder(Path(models))
    logs = None if tensorboard is None else Path(tensorboard)
    return train_all(jobs, Path(models), logs, may_choose_layers=recipe.get("layers") is None)


# ``claims.run`` keeps the outputs that a call claims locked against other runs until it ends.
@claims.run()
def train(
    *,
    audio: bool = False,
    freq: Any = None,
    band: tuple[float, float] | None = None,
    data: str | Path | None = None,
    sources: Any = None,
    preset: str = "standard",
    method: str = "network",
    layers: str | None = None,
    background: str = "white",
    effort: float = 1.0,
    warm_start: bool = False,
    seed: int = 0,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    transfer: str | Path | None = None,
    directivity: int = 0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    position_error: float = 0.0,
    models: str | Path = DEFAULT_FOLDER,
    tensorboard: str | Path | None = None,
) -> list[Path]:
    """Train a localizer and then a separator, on simulated scenes or on a stored set.

    The separator splits the pressure at the microphones into each source's field, and the localizer
    finds a source's position from its field. "The paper" is Matsuda and Otani (2023), whose method
    this is.

    The same call resumes an interrupted training, and skips a finished one. No model is ever
    replaced: another recipe for the same problem gets a suffix such as ``-2``. All local GPUs are
    used, or the cluster that ``TF_CONFIG`` names.

    A stored set comes from ``simulate``, or is an HDF5 or NPZ file of your own. With N scenes, S
    sources and M microphones, it holds these arrays:

    - ``pressure``: complex peak pressures in Pa, with time going as exp(+jωt), (N, M).
    - ``positions``: the sources' positions in m, (N, S, 3).
    - ``amplitudes``: their complex amplitudes in Pa·m, (N, S), for p = a exp(-jkd) / (4πd). A
      source with an amplitude of 0 is absent.
    - ``microphones``: the microphones' positions in m, (M, 3).
    - ``frequency``: one number in Hz.
    - ``speed_of_sound``, optional: one number in m/s, by default 343.
    - ``fields``, optional: each source's own complex pressure, (N, S, M), for sources that are not
      monopoles in a free field. The separator then learns these fields.

    If neither you nor the set states a region, the array's default region is used if that contains
    the sources, and otherwise a box around them. Each scene gets a new overall phase whenever it is
    drawn.

    Args:
        audio: Whether to train the networks for recordings instead, which serve any array. They
            take only ``preset``, ``effort``, ``seed``, ``models`` and ``tensorboard``.
        freq: One frequency or several, in Hz, each of which gets its own models. By default it is
            500, or the ``transfer`` table's frequency if it has only one.
        band: In place of ``freq``, the lowest and the highest frequency in Hz. One pair of networks
            then serves the whole band.
        data: The file of a stored set, in place of fresh scenes. It brings its array and its
            frequency, and its last tenth is held out. For a set that was measured in a room, give
            ``layers="beams"``.
        sources: One source count or several, up to 8. By default it is 2, or the set's. The count
            "auto" makes one model for 0 to 4 sources, which finds the count too. That model learns
            from ideal scenes, and from scenes with directional sources, a mismatched array and a
            diffuse field.
        preset: How long to train. "standard" takes about 20 minutes on two cores, and "quick" takes
            15 % of its samples. "paper" is the paper's own recipe, which takes days.
        method: What to train: "network", or one of the two methods with which the paper compares
            it, "baseline" and "position-loss".
        layers: The family of the networks. "steered" has fixed layers that are built on the free
            field's Green's function. "beams" learns its beams, and assumes no propagation model.
            "paper" has the paper's layers, and "complex" has the same shape with complex
            convolutions. By default it is "paper" for the preset "paper", and otherwise "steered"
            where that can do the job, or else "beams".
        background: What the scenes contain besides the sources: "white" noise, or for rooms a
            "diffuse" field, from 4 dB above the sources to 10 dB below.
        effort: A factor on the preset's numbers of samples.
        warm_start: Whether to start from the model of the nearest frequency in ``models``, which
            needs far less ``effort``.
        seed: The seed of the training. The same seed gives the same scenes.
        microphones: The array: a geometry file, a name from ``sfd arrays``, or positions in m,
            (M, 3). By default it is the paper's array, with 64 microphones on an open sphere of
            radius 1 m.
        region: Where the sources are, in m: a box ``((x0, x1), (y0, y1), (z0, z1))`` or a ``Ball``.
            By default they are inside the array, ahead of it, or in the room that it is spread
            over.
        speed_of_sound: The speed in m/s. By default it is the set's or the table's, or else 343.
        transfer: A file of transfer functions, as for ``decompose``, whose room or rig is to be
            learned. This table is interpolated, so it may be small and noisy. A tenth of its rows
            is left out, for ``evaluate`` to score on. With the "white" background, the scenes also
            contain a diffuse field 18 to 45 dB below the sources, which stands for a temperature
            drift of about 1 °C.
        directivity: The highest multipole order of a source. A third of the sources stay monopoles,
            and the others get random patterns up to that order.
        gain_error: The standard deviation of the microphones' gains, in dB. Each scene has its own
            errors of gain, phase and position.
        phase_error: The standard deviation of the microphones' delays, as a phase in degrees at the
            frequency.
        position_error: The standard deviation of the microphones' positions along each axis, in m.
        models: The folder to save the models in, by default ``./saved_models``.
        tensorboard: A folder for TensorBoard's logs. By default none are written.

    Returns:
        Each model's folder, which holds ``model.keras``, ``history.csv`` and ``card.json``.
    """
    # Only the arguments that were changed go on, so that ``audio`` can refuse those it does not
    # take. This must come first, while the arguments are the only local names.
    options = changed_arguments(train, locals())
    options.pop("audio", None)
    trained = train_for_recordings(**options) if audio else train_for_snapshots(**options)
    return [model.folder for model, _ in trained]
