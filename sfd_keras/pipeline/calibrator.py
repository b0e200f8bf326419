"""Each channel's sensitivity, from recordings of a calibrator on each microphone in turn."""

import functools
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.units import REFERENCE_PRESSURE
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.dsp.calibrator import Tones, tones_in
from sfd_keras.dsp.channels import name_channels
from sfd_keras.io.raw import Hints, Signals
from sfd_keras.io.readers import read_raw
from sfd_keras.io.source import BLOCK_VALUES

#: Most calibrators give so many dB, which is 1 Pa.
USUAL_LEVEL_DB = 94.0
#: No calibrator's level lies outside these, in dB.
_LEVELS_DB = (40.0, 180.0)
#: A channel whose tone is so many dB under the loudest one's has only heard it from afar.
_FROM_AFAR_DB = 25.0
#: A channel is named if its sensitivity is so many dB from the median.
_FAR_FROM_OTHERS_DB = 3.0


class Calibrator(NamedTuple):
    """Recordings of a calibrator, and its level."""

    paths: tuple[Path, ...]
    tones: tuple[Tones, ...]  #: One for each recording.
    level_db: float  #: Re 20 µPa.

    def __str__(self) -> str:
        others = f" and {len(self.paths) - 1} more" if len(self.paths) > 1 else ""
        return f"a calibrator of {self.level_db:g} dB, in {self.paths[0].name}{others}"

    def _by_channel(self, channels: int) -> tuple[np.ndarray, np.ndarray, list[Path]]:
        """Return each channel's RMS tone, whether that is clipped, and the file that holds it."""
        counts = [len(each.rms) for each in self.tones]
        if counts == [1] * channels:  # a file for each channel, in their order
            rms, is_clipped = map(np.concatenate, zip(*self.tones, strict=True))
            return rms, is_clipped, list(self.paths)
        for path, count in zip(self.paths, counts, strict=True):
            if count != channels:
                raise InputError(
                    f"the calibrator's recording {path} has {count} channel{'s' * (count != 1)}, "
                    f"and the take has {channels}; record it as the take was, or give one mono "
                    "file for each channel"
                )

        # Each channel is loudest in the recording in which the calibrator sat on it.
        rms, is_clipped = map(np.array, zip(*self.tones, strict=True))
        loudest = rms.argmax(axis=0)
        own = loudest, np.arange(channels)
        return rms[own], is_clipped[own], [self.paths[index] for index in loudest]

    def factors(self, channels: int, kept: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Return the factors in Pa per recorded unit of some channels, and warnings about those.

        Args:
            channels: How many the take has.
            kept: The indices of those that are used.
        """
        rms, is_clipped, paths = self._by_channel(channels)
        is_heard = (rms > rms.max() * 10 ** (-_FROM_AFAR_DB / 20))[kept]
        if not is_heard.any():
            raise InputError(
                "the calibrator was heard on none of the channels that are used; check "
                "--channels, or record it on those"
            )
        if (clipped := kept[is_clipped[kept] & is_heard]).size:
            raise InputError(
                f"the calibrator's tone is clipped on {name_channels(clipped + 1)} of "
                f"{paths[clipped[0]]}; record it and the take with less gain, or at a lower level"
            )

        # A channel that was missed gets the median sensitivity.
        usual = np.median(rms[kept][is_heard])
        own = np.where(is_heard, rms[kept], usual)
        warnings = []
        if not is_heard.all():
            warnings.append(
                f"{name_channels(kept[~is_heard] + 1)}: the calibrator was never heard there, so "
                "took the others' median sensitivity; record it there too, or give --exclude"
            )
        deviations_db = 20 * np.log10(own / usual)
        if (far := np.flatnonzero(np.abs(deviations_db) > _FAR_FROM_OTHERS_DB)).size:
            worst_db = deviations_db[np.abs(deviations_db).argmax()]
            warnings.append(
                f"{name_channels(kept[far] + 1)}: the sensitivity is far from the others', by "
                f"{'up to ' * (len(far) > 1)}{worst_db:+.1f} dB; check that the calibrator sat "
                "tightly there, or give --exclude"
            )
        return REFERENCE_PRESSURE * 10 ** (self.level_db / 20) / own, warnings


@functools.lru_cache(maxsize=1024)
def _tones_in(path: Path, sample_rate: float | None, version: tuple[int, ...]) -> Tones:
    """Return the tones in a file. Many takes share it, so each ``version`` of it is read once."""
    with ExitStack() as stack, np.errstate(all="ignore"):
        signals = read_raw([path], Hints(), stack).content
        if not isinstance(signals, Signals):
            raise InputError(
                f"{path} holds no time signals; give a recording of the calibrator, or give "
                "factors as --calibration"
            )
        rate = signals.rate or sample_rate
        if rate is None:
            raise InputError(f"{path} does not state its sample rate; give --sample-rate")
        size = max(BLOCK_VALUES // signals.channels, 1)
        starts = range(0, signals.frames, size)
        blocks = (signals.read(start, min(start + size, signals.frames)).T for start in starts)
        return tones_in(blocks, signals.channels, rate, signals.full_scale)


def _version_of(path: Path) -> tuple[int, ...]:
    """Return what tells a file from any other, and from itself once it is changed."""
    try:
        status = path.stat()
    except OSError:  # the reader says what is wrong
        return ()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def read_calibrator(
    given: str | Path | Iterable[str | Path] | None, level_db: Any, sample_rate: float | None
) -> Calibrator | None:
    """Return the calibrator in one or several recordings, or None if there are none.

    Args:
        given: The files.
        level_db: The calibrator's level, re 20 µPa.
        sample_rate: In Hz, for a file that does not state its own.
    """
    names = [given] if isinstance(given, str | os.PathLike) else list(given or ())
    if not names:
        if level_db != USUAL_LEVEL_DB:
            raise InputError("--calibrator-level has no recording; give that as --calibrator")
        return None
    level = numeric(level_db, "--calibrator-level")
    if level.shape or not _LEVELS_DB[0] <= level <= _LEVELS_DB[1]:
        raise InputError(f"--calibrator-level is {level_db}; give it in dB, such as 94 or 114")

    # One of several files may well have no tone, but not all of them.
    paths = tuple(map(Path, names))
    tones = tuple(_tones_in(path, sample_rate, _version_of(path)) for path in paths)
    if not any(each.rms.any() for each in tones):
        others = ", nor do the other files" if len(paths) > 1 else ""
        raise InputError(
            f"{paths[0]} holds no calibrator's tone{others}; record a steady second of it on each "
            "microphone"
        )
    return Calibrator(paths, tones, float(level))
