"""Each channel's sensitivity, from recordings of a calibrator on each microphone in turn.

The *take* is the recording that is to be calibrated.
"""

import functools
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.units import REFERENCE_PRESSURE
from sfd_keras.common.errors import InputError, checked_array
from sfd_keras.dsp.calibrator import Tones, tones_in
from sfd_keras.dsp.channels import name_channels
from sfd_keras.io.raw import ReadingHints, Signals
from sfd_keras.io.readers import read_raw
from sfd_keras.io.source import BLOCK_VALUES

#: The level of most calibrators in dB re 20 µPa, which is 1 Pa.
USUAL_LEVEL_DB = 94.0
#: The lowest calibrator level that is accepted, in dB.
_MIN_LEVEL_DB = 40.0
#: The highest calibrator level that is accepted, in dB.
_MAX_LEVEL_DB = 180.0
#: A tone this many dB under the loudest channel's is taken for leakage from a calibrator that sat
#: on another microphone.
_FROM_AFAR_DB = 25.0
#: The deviation from the median sensitivity, in dB, above which a channel gets a warning.
_FAR_FROM_OTHERS_DB = 3.0
#: The number of files whose tones are cached.
_CACHED_FILES = 1024


def _deviation_warnings(deviations_db: np.ndarray, kept: np.ndarray) -> list[str]:
    """Return a warning if the sensitivity of any channel is far from the median.

    Args:
        deviations_db: Each kept channel's sensitivity over the median, in dB.
        kept: The indices of those channels in the take.
    """
    deviant = np.flatnonzero(np.abs(deviations_db) > _FAR_FROM_OTHERS_DB)
    if not deviant.size:
        return []
    worst_db = deviations_db[np.abs(deviations_db).argmax()]
    up_to = "up to " if len(deviant) > 1 else ""
    return [
        f"{name_channels(kept[deviant] + 1)}: the sensitivity is far from the others', by "
        f"{up_to}{worst_db:+.1f} dB; check that the calibrator sat "
        "tightly there, or give --exclude"
    ]


class Calibrator(NamedTuple):
    """Recordings of a calibrator, and its level."""

    paths: tuple[Path, ...]  #: The recordings' files.
    tones: tuple[Tones, ...]  #: For each file, the calibrator's tone in each channel.
    level_db: float  #: The calibrator's level in dB re 20 µPa.

    def __str__(self) -> str:
        """Return the words by which a report names this calibration."""
        others = f" and {len(self.paths) - 1} more" if len(self.paths) > 1 else ""
        return f"a calibrator of {self.level_db:g} dB, in {self.paths[0].name}{others}"

    def _by_channel(self, channel_count: int) -> tuple[np.ndarray, np.ndarray, list[Path]]:
        """Return each channel's RMS tone, whether that is clipped, and the file that holds it."""
        rms_by_file, clipped_by_file = zip(*self.tones, strict=True)
        counts = [len(rms) for rms in rms_by_file]

        # There may be a mono file for each channel, in their order.
        if counts == [1] * channel_count:
            return np.concatenate(rms_by_file), np.concatenate(clipped_by_file), list(self.paths)

        # Otherwise every file must have all the channels.
        for path, count in zip(self.paths, counts, strict=True):
            if count != channel_count:
                plural = "s" if count != 1 else ""
                raise InputError(
                    f"the calibrator's recording {path} has {count} channel{plural}, and the take "
                    f"has {channel_count}; record it as the take was, or give one mono file for "
                    "each channel"
                )

        # Each channel is loudest in the recording in which the calibrator sat on it.
        loudest_files = np.array(rms_by_file).argmax(axis=0)
        channels = np.arange(channel_count)
        rms = np.array(rms_by_file)[loudest_files, channels]
        is_clipped = np.array(clipped_by_file)[loudest_files, channels]
        return rms, is_clipped, [self.paths[index] for index in loudest_files]

    def factors(self, channel_count: int, kept: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Return the factors in Pa per recorded unit of some channels, and warnings about those.

        Args:
            channel_count: How many channels the take has.
            kept: The indices of the channels that are used. Each gets a factor.
        """
        # Refuse a calibrator that sat on none of the kept channels, or whose tone is clipped.
        rms, is_clipped, paths = self._by_channel(channel_count)
        faintest_rms = rms.max() * 10 ** (-_FROM_AFAR_DB / 20)
        is_heard = (rms > faintest_rms)[kept]
        if not is_heard.any():
            raise InputError(
                "the calibrator was heard on none of the channels that are used; check "
                "--channels, or record it on those"
            )
        clipped = kept[is_clipped[kept] & is_heard]
        if clipped.size:
            raise InputError(
                f"the calibrator's tone is clipped on {name_channels(clipped + 1)} of "
                f"{paths[clipped[0]]}; record it and the take with less gain, or at a lower level"
            )

        # A channel that was missed gets the median sensitivity.
        median_rms = np.median(rms[kept][is_heard])
        kept_rms = np.where(is_heard, rms[kept], median_rms)
        warnings = []
        if not is_heard.all():
            warnings.append(
                f"{name_channels(kept[~is_heard] + 1)}: the calibrator was never heard there, so "
                "took the others' median sensitivity; record it there too, or give --exclude"
            )
        deviations_db = 20 * np.log10(kept_rms / median_rms)
        warnings += _deviation_warnings(deviations_db, kept)

        calibrator_pa = REFERENCE_PRESSURE * 10 ** (self.level_db / 20)
        return calibrator_pa / kept_rms, warnings


@functools.lru_cache(maxsize=_CACHED_FILES)
def _tones_in_file(path: Path, sample_rate: float | None, version: tuple[int, ...]) -> Tones:
    """Return the tones in a file. ``version`` is only a cache key, which changes with the file."""
    with ExitStack() as stack, np.errstate(all="ignore"):
        signals = read_raw([path], ReadingHints(), stack).content
        if not isinstance(signals, Signals):
            raise InputError(
                f"{path} holds no time signals; give a recording of the calibrator, or give "
                "factors as --calibration"
            )
        rate = signals.rate or sample_rate
        if rate is None:
            raise InputError(f"{path} does not state its sample rate; give --sample-rate")

        # The file is read a block at a time, which bounds the memory.
        length = max(BLOCK_VALUES // signals.channels, 1)
        starts = range(0, signals.frames, length)
        blocks = (signals.read(start, min(start + length, signals.frames)).T for start in starts)
        return tones_in(blocks, signals.channels, rate, signals.full_scale)


def _version_of(path: Path) -> tuple[int, ...]:
    """Return a file's device, inode, size and time of change, or () if it cannot be read."""
    try:
        status = path.stat()
    except OSError:  # The reader will say what is wrong.
        return ()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def read_calibrator(
    given: str | Path | Iterable[str | Path] | None, level_db: Any, sample_rate: float | None
) -> Calibrator | None:
    """Return the calibrator in one or several recordings, or None if there are none.

    Args:
        given: The file or the files that the user gave, or None.
        level_db: The calibrator's level in dB re 20 µPa.
        sample_rate: The sample rate in Hz, for a file that does not state its own.
    """
    names = [given] if isinstance(given, str | os.PathLike) else list(given or ())
    if not names:
        if level_db != USUAL_LEVEL_DB:
            raise InputError("--calibrator-level has no recording; give that as --calibrator")
        return None
    level = checked_array(level_db, "--calibrator-level")
    if level.shape or not _MIN_LEVEL_DB <= level <= _MAX_LEVEL_DB:
        raise InputError(f"--calibrator-level is {level_db}; give it in dB, such as 94 or 114")

    # One of several files may well have no tone, but not all of them.
    paths = tuple(map(Path, names))
    tones = tuple(_tones_in_file(path, sample_rate, _version_of(path)) for path in paths)
    if not any(file_tones.rms.any() for file_tones in tones):
        others = ", nor do the other files" if len(paths) > 1 else ""
        raise InputError(
            f"{paths[0]} holds no calibrator's tone{others}; record a steady second of it on each "
            "microphone"
        )
    return Calibrator(paths, tones, float(level))
