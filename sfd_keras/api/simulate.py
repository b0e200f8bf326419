"""``sfd.simulate``."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sfd_keras.acoustics.propagation import as_propagation
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.api.settings import speed_or_default, with_table
from sfd_keras.common import claims, files
from sfd_keras.common.errors import InputError, whole
from sfd_keras.io.layout import geometry, layout_of
from sfd_keras.simulation import recordings, sounds
from sfd_keras.simulation.imperfections import Imperfections
from sfd_keras.simulation.workshop_files import write_workshop


def _signal(signal: str | None, paths: list[Path], is_wav: bool, in_room: bool) -> str | list[Path]:
    if signal not in (None, *recordings.SIGNALS):
        raise InputError(
            f"there is no signal {signal!r}; choose from {', '.join(recordings.SIGNALS)}"
        )
    if paths and signal:
        raise InputError("--sound and --signal exclude each other; give one")
    if not is_wav and (paths or signal in (*sounds.NONSTATIONARY, recordings.WORKSHOP)):
        raise InputError("an NPZ file holds one snapshot of a tone; end the name in .wav")
    return paths or signal or ("speech" if in_room and is_wav else "tone")


@claims.run()
def simulate(
    out: str | Path,
    *,
    freq: float = 500.0,
    sources: int | None = None,
    snr: float = 20.0,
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
) -> dict[str, Any]:
    """Write a random scene, and return its truth in the form of ``sfd decompose --json``.

    Args:
        out: NAME.npz for one snapshot, or NAME.wav, which comes with NAME_mics.csv and
            NAME_truth.json.
        freq: The tone's frequency, or the middle of the noise's octave, in Hz.
        sources: How many. By default one for each ``sound``, or else 2.
        snr: In dB.
        seed: The same seed gives the same scene.
        microphones: A geometry file, a board's name, or (M, 3) in m. By default the paper's array.
        region, speed_of_sound, propagation: As for ``decompose``.
        transfer: As for ``decompose``. The array and the region are then the table's by default.
        directivity: The highest multipole order of a source. A third stay monopoles.
        gain_error, phase_error, position_error: Standard deviations of the array's mismatch: in dB,
            in degrees at the frequency, and in m along each axis. It is the same for every seed.
        t60: Puts the scene in a random room with this reverberation time, in seconds.
        signal: "tone", "noise", "speech", "meeting" (talkers in turn) or "clap". By default
            speech in a room, else the tone. "workshop" is a machine of four parts on a hard floor
            in a hall, before a flat array. It has its own places, levels and noise.
        sound: An audio file for each source, in place of ``signal``.
        duration: In seconds. By default 1 for a steady signal, 20 for a meeting, and otherwise 4.
        sample_rate: In Hz. By default 48,000 for a steady signal, and otherwise 16,000.
        force: Whether to replace files that exist.
    """
    out = Path(out)
    paths = [Path(sound)] if isinstance(sound, str | os.PathLike) else list(map(Path, sound))
    is_wav = out.suffix.lower() == ".wav"
    read = [*paths, Path(microphones) if isinstance(microphones, str | os.PathLike) else None]
    files.check_writable(out, force, (".npz", ".wav"), read)
    for path in recordings.companions(out) if is_wav else ():
        files.check_writable(path, force)
    emitted = _signal(signal, paths, is_wav, t60 is not None)
    if emitted == recordings.WORKSHOP:
        others = [sources, region, speed_of_sound, transfer]
        errors = [directivity, gain_error, phase_error, position_error]
        has_body = not as_propagation(propagation).is_default
        if any(each is not None for each in others) or any(errors) or has_body:
            raise InputError(
                "a workshop has its own parts and surroundings; give it only --mics, --seed, "
                "--t60, --duration and --sample-rate"
            )
        points = TrainingSetup.create(freq, geometry(microphones)).microphones
        return write_workshop(out, points, seed, t60, duration, sample_rate)
    count = (len(paths) or 2) if sources is None else sources
    if paths and count != len(paths):
        raise InputError(f"there are {len(paths)} sounds for {count} sources; give a --sound each")
    speed = speed_or_default(speed_of_sound)
    plain = TrainingSetup.create(freq, geometry(microphones, on_body=True), region, speed)
    stated = as_propagation(propagation)
    body = layout_of(microphones).propagation if stated.is_default else stated
    setup = recordings.staged(plain, body, region)
    if transfer is not None:
        if not stated.is_default:
            raise InputError(f"--transfer holds all of the surroundings; drop {stated}")
        (setup,) = with_table(freq, microphones, region, speed_of_sound, transfer)
    wanted = Imperfections.create(gain_error, phase_error, position_error, directivity)
    if t60 is None:
        scene = recordings.Scene.draw(setup, count, snr, seed)
    else:
        scene = recordings.Scene.in_room(setup, count, snr, seed, t60, region is not None)
    scene = scene.with_imperfections(wanted)
    if is_wav:
        seconds, rate = (1.0, 48_000) if emitted in ("tone", "noise") else (4.0, 16_000)
        seconds = 20.0 if emitted == "meeting" else seconds
        rate = rate if sample_rate is None else whole(sample_rate, "the sample rate", 1, 10**7)
        return scene.write_wav(out, seconds if duration is None else duration, rate, emitted)
    scene.write_npz(out)
    return scene.truth()
