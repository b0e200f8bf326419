"""``sfd.simulate``."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sfd_keras.acoustics.propagation import as_propagation
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.api.data_sets import simulate_set
from sfd_keras.common import claims, files, limits
from sfd_keras.common.errors import InputError, checked_seed, numeric, positive, snr_range, whole
from sfd_keras.io import data_sets
from sfd_keras.io.layout import geometry, layout_of
from sfd_keras.io.setups import USUAL_FREQUENCY, speed_or_default, table_setups
from sfd_keras.simulation import recordings, sounds
from sfd_keras.simulation.data_sets import SetRecipe
from sfd_keras.simulation.imperfections import NONE, Imperfections
from sfd_keras.simulation.workshop_files import write_workshop


def _signal(signal: str | None, paths: list[Path], is_wav: bool, in_room: bool) -> str | list[Path]:
    if signal not in (None, *recordings.SIGNALS):
        raise InputError(
            f"there is no signal {signal!r}; choose from {', '.join(recordings.SIGNALS)}"
        )
    if paths and signal:
        raise InputError("--sound and --signal exclude each other; give one")
    if not is_wav and (paths or signal in (*sounds.NONSTATIONARY, recordings.WORKSHOP)):
        raise InputError("an NPZ or HDF5 file holds snapshots of a tone; end the name in .wav")
    return paths or signal or ("speech" if in_room and is_wav else "tone")


def _check_size(out: Path, is_set: bool, scenes: int | None, sources: Any, snr: Any) -> None:
    """Refuse a set without its size, and for one scene the options that only a set takes."""
    if is_set and scenes is None:
        raise InputError(f"{out} would be a data set; give its size, as --scenes 10000")
    for_sets = {
        "--scenes": scenes is not None,
        "--sources auto": isinstance(sources, str) and sources == "auto",
        "a range of SNRs": numeric(snr, "the SNR").ndim > 0,
    }
    for option, is_given in for_sets.items():
        if is_given and not is_set:
            raise InputError(f"{out} holds one scene, and {option} is for a set; end it in .h5")


def _setup(
    freq: float | None,
    microphones: Any,
    region: Any,
    speed_of_sound: float | None,
    propagation: Any,
    transfer: str | Path | None,
    is_set: bool,
) -> TrainingSetup:
    """Return the setting of the scenes. A set in a free field has the region of a training."""
    stated = as_propagation(propagation)
    if transfer is not None:
        if not stated.is_default:
            raise InputError(f"--transfer holds all of the surroundings; drop {stated}")
        hertz = None if freq is None else positive(freq, "the frequency", "Hz")
        (setup,) = table_setups(hertz, microphones, region, speed_of_sound, transfer)
        return setup
    points = geometry(microphones, on_body=True)
    hertz = USUAL_FREQUENCY if freq is None else freq
    plain = TrainingSetup.create(hertz, points, region, speed_or_default(speed_of_sound))
    body = layout_of(microphones).propagation if stated.is_default else stated
    return plain if is_set and body.is_default else recordings.staged(plain, body, region)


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
    """Write a random scene, and return its truth in the form of ``sfd decompose --json``.

    For a data set, it returns how that was made.

    Args:
        out: NAME.npz for one snapshot; NAME.wav, which comes with NAME_mics.csv and
            NAME_truth.json; or NAME.h5 for a data set of snapshots.
        freq: The tone's frequency, or the middle of the noise's octave, in Hz. By default 500, or
            a table's only one.
        sources: How many. By default one for each ``sound``, or else 2. A set also takes "auto",
            for the scenes of the model that counts.
        snr: In dB. A set also takes a range to draw from.
        seed: The same seed gives the same scene.
        microphones: A geometry file, a board's name, or (M, 3) in m. By default the paper's array.
        region, speed_of_sound, propagation: As for ``decompose``.
        transfer: As for ``decompose``. The array and the region are then the table's by default.
        directivity: The highest multipole order of a source. A third stay monopoles.
        gain_error, phase_error, position_error: Standard deviations of the array's mismatch: in dB,
            in degrees at the frequency, and in m along each axis. It is the same for every seed,
            but in a set each scene has its own.
        t60: Puts the scene in a random room with this reverberation time, in seconds.
        signal: "tone", "noise", "speech", "meeting" (talkers in turn) or "clap". By default
            speech in a room, else the tone. "workshop" is a machine of four parts on a hard floor
            in a hall, before a flat array. It has its own places, levels and noise.
        sound: An audio file for each source, in place of ``signal``.
        duration: In seconds. By default 1 for a steady signal, 20 for a meeting, and otherwise 4.
        sample_rate: In Hz. By default 48,000 for a steady signal, and otherwise 16,000.
        force: Whether to replace files that exist.
        scenes: How many a data set has.
    """
    out = Path(out)
    paths = [Path(sound)] if isinstance(sound, str | os.PathLike) else list(map(Path, sound))
    is_wav = out.suffix.lower() == ".wav"
    is_set = out.suffix.lower() in data_sets.SUFFIXES
    named = [each for each in (microphones, transfer) if isinstance(each, str | os.PathLike)]
    files.check_writable(
        out, force, (".npz", ".wav", *data_sets.SUFFIXES), map(Path, paths + named)
    )
    for path in recordings.companions(out) if is_wav else ():
        files.check_writable(path, force)
    _check_size(out, is_set, scenes, sources, snr)
    emitted = _signal(signal, paths, is_wav, t60 is not None)
    wanted = Imperfections.create(gain_error, phase_error, position_error, directivity)

    # A workshop brings nearly everything itself.
    if emitted == recordings.WORKSHOP:
        others = [sources, region, speed_of_sound, transfer]
        has_body = not as_propagation(propagation).is_default
        if any(each is not None for each in others) or wanted != NONE or has_body:
            raise InputError(
                "a workshop has its own parts and surroundings; give it only --mics, --seed, "
                "--t60, --duration and --sample-rate"
            )
        points = TrainingSetup.create(USUAL_FREQUENCY, geometry(microphones)).microphones
        return write_workshop(out, points, seed, t60, duration, sample_rate)

    setup = _setup(freq, microphones, region, speed_of_sound, propagation, transfer, is_set)
    count: Any = (len(paths) or 2) if sources is None else sources
    if scenes is not None:
        count = None if count == "auto" else whole(count, "the source count", 1, limits.SOURCES)
        recipe = SetRecipe(setup, count, snr_range(snr), checked_seed(seed), wanted, t60)
        return simulate_set(out, recipe, scenes)

    if paths and count != len(paths):
        raise InputError(f"there are {len(paths)} sounds for {count} sources; give a --sound each")
    snr_db = float(numeric(snr, "the SNR"))
    if t60 is None:
        scene = recordings.Scene.draw(setup, count, snr_db, seed)
    else:
        scene = recordings.Scene.in_room(setup, count, snr_db, seed, t60, region is not None)
    scene = scene.with_imperfections(wanted)
    if is_wav:
        seconds, rate = (1.0, 48_000) if emitted in ("tone", "noise") else (4.0, 16_000)
        seconds = 20.0 if emitted == "meeting" else seconds
        rate = rate if sample_rate is None else whole(sample_rate, "the sample rate", 1, 10**7)
        return scene.write_wav(out, seconds if duration is None else duration, rate, emitted)
    scene.write_npz(out)
    return scene.truth()
