"""This module has ``sfd.simulate``, which writes a random scene or a data set of many.

A scene's "truth" is its sources, in the form in which ``sfd decompose --json`` would give them. A
"snapshot" is one complex pressure for each microphone, at one frequency. A "set" is a data set, and
a "table" is a file of transfer functions.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sfd_keras.acoustics.propagation import as_propagation
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.api.data_sets import simulate_set
from sfd_keras.common import claims, files, limits
from sfd_keras.common.errors import (
    InputError,
    checked_array,
    checked_integer,
    checked_positive,
    checked_seed,
    snr_range,
)
from sfd_keras.io import data_sets
from sfd_keras.io.layout import layout_of, microphone_positions
from sfd_keras.io.setups import USUAL_FREQUENCY, speed_or_default, table_setups
from sfd_keras.simulation import recordings, sounds
from sfd_keras.simulation.data_sets import SetRecipe
from sfd_keras.simulation.imperfections import NO_IMPERFECTIONS, Imperfections
from sfd_keras.simulation.workshop_files import write_workshop

#: The default number of sources, if the user gives neither a count nor sound files.
_DEFAULT_COUNT = 2
#: The stationary signals. Speech, meetings, claps and sound files count as non-stationary.
_STEADY_SIGNALS = ("tone", "noise")
#: The default duration of a stationary signal, in seconds.
_STEADY_SECONDS = 1.0
#: The default duration of a meeting, in seconds.
_MEETING_SECONDS = 20.0
#: The default duration of any other non-stationary signal, in seconds.
_NONSTATIONARY_SECONDS = 4.0
#: The default sample rate of a stationary signal, in Hz.
_STEADY_RATE = 48_000
#: The default sample rate of a non-stationary signal, in Hz.
_NONSTATIONARY_RATE = 16_000
#: The upper limit on the sample rate, in Hz.
_MAX_RATE = 10**7


def _check_outputs(out: Path, is_wav: bool, force: bool, inputs: list[Path]) -> None:
    """Refuse an output that cannot be written, and likewise the files that go beside a WAV file."""
    files.check_writable(out, force, (".npz", ".wav", *data_sets.SUFFIXES), inputs)
    if is_wav:
        for path in recordings.companion_paths(out):
            files.check_writable(path, force)


def _check_set_options(out: Path, is_set: bool, scenes: int | None, sources: Any, snr: Any) -> None:
    """Refuse a set with no number of scenes, and a single scene with an option for sets."""
    if is_set and scenes is None:
        raise InputError(f"{out} would be a data set; give its size, as --scenes 10000")
    set_options = {
        "--scenes": scenes is not None,
        "--sources auto": isinstance(sources, str) and sources == "auto",
        "a range of SNRs": checked_array(snr, "the SNR").ndim > 0,
    }
    for option, is_given in set_options.items():
        if is_given and not is_set:
            raise InputError(f"{out} holds one scene, and {option} is for a set; end it in .h5")


def _emitted_signal(
    signal: str | None, sound_paths: list[Path], is_wav: bool, in_room: bool
) -> str | list[Path]:
    """Return what the sources emit: a signal's name, or an audio file for each of them."""
    if signal not in (None, *recordings.SIGNALS):
        raise InputError(
            f"there is no signal {signal!r}; choose from {', '.join(recordings.SIGNALS)}"
        )
    if sound_paths and signal:
        raise InputError("--sound and --signal exclude each other; give one")
    needs_samples = bool(sound_paths) or signal in (*sounds.NONSTATIONARY, recordings.WORKSHOP)
    if needs_samples and not is_wav:
        raise InputError("an NPZ or HDF5 file holds snapshots of a tone; end the name in .wav")
    default_signal = "speech" if in_room and is_wav else "tone"
    return sound_paths or signal or default_signal


def _scene_setup(
    freq: float | None,
    microphones: Any,
    region: Any,
    speed_of_sound: float | None,
    propagation: Any,
    transfer: str | Path | None,
    is_set: bool,
) -> TrainingSetup:
    """Return the scenes' array, frequency, region and propagation."""
    stated_propagation = as_propagation(propagation)
    if transfer is not None:
        if not stated_propagation.is_default:
            raise InputError(f"--transfer holds all of the surroundings; drop {stated_propagation}")
        hertz = None if freq is None else checked_positive(freq, "the frequency", "Hz")
        (setup,) = table_setups(hertz, microphones, region, speed_of_sound, transfer)
        return setup

    # ``on_body`` also admits a named array on a rigid sphere, which brings its own propagation.
    points = microphone_positions(microphones, on_body=True)
    hertz = USUAL_FREQUENCY if freq is None else freq
    free_field_setup = TrainingSetup.create(hertz, points, region, speed_or_default(speed_of_sound))
    used_propagation = (
        layout_of(microphones).propagation if stated_propagation.is_default else stated_propagation
    )

    # A set in a free field keeps the region that ``train`` would use, since it is meant for
    # training. Any other scene gets the region that ``decompose`` would search. The two differ if
    # no region is given and the array resolves only directions: the sources then lie all around it.
    if is_set and used_propagation.is_default:
        return free_field_setup
    return recordings.with_propagation(free_field_setup, used_propagation, region)


def _duration_and_rate(
    emitted: str | list[Path], duration: float | None, sample_rate: int | None
) -> tuple[float, int]:
    """Return the duration in s and the sample rate in Hz: the user's, or the signal's defaults."""
    if emitted in _STEADY_SIGNALS:
        seconds = _STEADY_SECONDS
        rate = _STEADY_RATE
    else:
        seconds = _MEETING_SECONDS if emitted == "meeting" else _NONSTATIONARY_SECONDS
        rate = _NONSTATIONARY_RATE
    if duration is not None:
        seconds = duration
    if sample_rate is not None:
        rate = checked_integer(sample_rate, "the sample rate", 1, _MAX_RATE)
    return seconds, rate


# ``claims.run`` keeps the outputs that a call claims locked against other runs until it ends.
@claims.run()
def simulate(
    out: str | Path,
    *,
    freq: float | None = None,
    sources: int | str | None = None,
    snr: float | tuple[float, float] = 20.0,
    seed: int = 0,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    propagation: Any = None,
    transfer: str | Path | None = None,
    directivity: int = 0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    position_error: float = 0.0,
    t60: float | None = None,
    signal: str | None = None,
    sound: str | Path | Sequence[str | Path] = (),
    duration: float | None = None,
    sample_rate: int | None = None,
    force: bool = False,
    scenes: int | None = None,
) -> dict[str, Any]:
    """Write a random scene with its truth, or a data set of many scenes.

    The truth of one scene has the form of ``sfd decompose --json``. Each of its ``sources`` has a
    ``position_m``, an ``azimuth_deg``, an ``elevation_deg`` and a ``level_db``, among other keys.

    A snapshot is one complex pressure for each microphone, at one frequency. A data set holds many,
    for the ``data`` of ``train`` and ``evaluate``. It has a random stream of its own, so its scenes
    differ from those that ``train`` and ``evaluate`` simulate themselves, even with the same seed.

    Args:
        out: The file to write, whose suffix says what it holds. ``NAME.npz`` is one snapshot.
            ``NAME.wav`` is a recording with float samples in Pa, which comes with ``NAME_mics.csv``
            and ``NAME_truth.json``. ``NAME.h5`` is a data set. A snapshot and a data set ignore
            ``duration`` and ``sample_rate``, and treat ``signal="noise"`` as the tone.
        freq: The tone's frequency, or the middle of the noise's octave, in Hz. By default it is
            500, or the frequency in the file ``transfer`` if that has only one.
        sources: How many sources a scene has. By default there is one for each ``sound``, or else
            there are 2. A data set also takes "auto", which gives 0 to 4 sources, for the network
            that also estimates their number.
        snr: The signal-to-noise ratio in dB: the mean power of all the sound over the microphones,
            divided by the power of the added white noise. In a recording, that noise fills the
            whole band up to half the sample rate. A data set also takes a ``(low, high)`` range to
            draw from.
        seed: The seed of the scene or the set. The same seed gives the same scenes.
        microphones: The array: a geometry file, a name from ``sfd arrays``, or the positions of its
            M microphones in m, (M, 3). By default it is the array of Matsuda and Otani (2023), with
            64 microphones on an open sphere of radius 1 m.
        region: Where the sources are, in m: a box ``((x0, x1), (y0, y1), (z0, z1))`` or a ``Ball``.
            By default it is one that suits the array.
        speed_of_sound: The speed in m/s. By default it is the speed in the file ``transfer``, or
            else 343.
        propagation: How the sound travels, as for ``decompose``. By default it is the free field,
            or ``RigidSphere()`` for a named array whose microphones lie on a solid sphere.
        transfer: A file of transfer functions, as for ``decompose``, in place of ``propagation``.
            The array and the region are then by default those of that file.
        directivity: The highest multipole order of a source. A third of the sources stay monopoles,
            and the others get random patterns up to that order. This cannot be used in a room.
        gain_error: The standard deviation of the microphones' gains, in dB. For a single scene, the
            errors of gain, phase and position do not depend on ``seed``, so that recordings with
            different seeds can serve to calibrate one array. In a data set, by contrast, each scene
            has its own errors.
        phase_error: The standard deviation of the microphones' delays, as a phase in degrees at the
            frequency.
        position_error: The standard deviation of the microphones' positions along each axis, in m.
        t60: A reverberation time in seconds, which puts the scene in a random room.
        signal: What the sources of a recording emit: "tone", "noise", "speech", "meeting" (talkers
            in turn) or "clap". By default it is speech in a room, and otherwise the tone. It may
            also be "workshop": a machine of four parts on a hard floor in a hall, in front of a
            flat array. A workshop has its own source positions, levels and noise. It uses only
            ``microphones``, ``seed``, ``t60``, ``duration`` and ``sample_rate``, ignores ``freq``
            and ``snr``, and refuses the other options that describe a scene.
        sound: An audio file for each source of a recording, in place of ``signal``.
        duration: A recording's length in seconds. By default it is 1 for a tone or noise, 20 for a
            meeting, 2 for a workshop, and otherwise 4.
        sample_rate: A recording's sample rate in Hz. By default it is 48,000 for a tone or noise,
            24,000 for a workshop, and otherwise 16,000.
        force: Whether to replace files that exist.
        scenes: How many scenes a data set has. A set needs this, and nothing else takes it.

    Returns:
        The scene's truth, or for a data set how it was made, as a dictionary.
    """
    out = Path(out)
    sound_paths = [Path(sound)] if isinstance(sound, str | os.PathLike) else list(map(Path, sound))
    is_wav = out.suffix.lower() == ".wav"
    is_set = out.suffix.lower() in data_sets.SUFFIXES

    # Refuse what can be refused before anything is simulated.
    other_inputs = [
        Path(value) for value in (microphones, transfer) if isinstance(value, str | os.PathLike)
    ]
    _check_outputs(out, is_wav, force, sound_paths + other_inputs)
    _check_set_options(out, is_set, scenes, sources, snr)
    emitted = _emitted_signal(signal, sound_paths, is_wav, in_room=t60 is not None)
    imperfections = Imperfections.create(gain_error, phase_error, position_error, directivity)

    # A workshop defines its own sources and surroundings.
    if emitted == recordings.WORKSHOP:
        scene_options = [sources, region, speed_of_sound, transfer]
        has_scene_option = any(value is not None for value in scene_options)
        has_propagation = not as_propagation(propagation).is_default
        if has_scene_option or imperfections != NO_IMPERFECTIONS or has_propagation:
            raise InputError(
                "a workshop has its own parts and surroundings; give it only --mics, --seed, "
                "--t60, --duration and --sample-rate"
            )
        # The setup serves only to check the positions, and to supply the default array.
        points = TrainingSetup.create(
            USUAL_FREQUENCY, microphone_positions(microphones)
        ).microphones
        return write_workshop(out, points, seed, t60, duration, sample_rate)

    setup = _scene_setup(freq, microphones, region, speed_of_sound, propagation, transfer, is_set)
    default_count = len(sound_paths) or _DEFAULT_COUNT
    count: Any = default_count if sources is None else sources

    # A data set's settings go into a ``SetRecipe``, in which a count of None stands for "auto".
    if scenes is not None:
        count = (
            None
            if count == "auto"
            else checked_integer(count, "the source count", 1, limits.SOURCES)
        )
        recipe = SetRecipe(setup, count, snr_range(snr), checked_seed(seed), imperfections, t60)
        return simulate_set(out, recipe, scenes)

    # Draw a single scene.
    if sound_paths and count != len(sound_paths):
        raise InputError(
            f"there are {len(sound_paths)} sounds for {count} sources; give a --sound each"
        )
    snr_db = float(checked_array(snr, "the SNR"))
    if t60 is None:
        scene = recordings.Scene.draw(setup, count, snr_db, seed)
    else:
        is_region_given = region is not None
        scene = recordings.Scene.in_room(setup, count, snr_db, seed, t60, is_region_given)
    scene = scene.with_imperfections(imperfections)

    # Write it as a recording, or as one snapshot.
    if is_wav:
        seconds, rate = _duration_and_rate(emitted, duration, sample_rate)
        return scene.write_wav(out, seconds, rate, emitted)
    scene.write_npz(out)
    return scene.truth()
