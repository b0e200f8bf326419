"""The channel check: what the samples and their spectra show of each channel, before any fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.io.source import SampleSource

CLIPPED, NOT_FINITE, SILENT = "clipped", "NaN or infinite", "silent"


@dataclass(frozen=True)
class ChannelTuning:
    """When a channel is faulty."""

    silent: float = 1e-7  #: of the median channel's energy
    clipped: float = 1e-3  #: the share of its samples that lie on a flat top
    broken: float = 0.01  #: the share of its samples that are not finite
    largest: float = 1e15  #: a sample beyond this counts as infinite: its square would overflow
    agreement: float = 0.5  #: of the usual channel's agreement in phase with the others
    usual: float = 0.4  #: nothing can be told from channels that agree less than this
    #: A frequency this much weaker than the strongest may hold only its leakage.
    leakage: float = 3e-4
    lone: float = 2.0  #: a microphone so many of the others' widths away may be a slip of the pen,
    beside: float = 0.7  #: and is if its phases agree so well with one of theirs
    gain_db: float = 10.0  #: from the level of neighbours that hear the same pressure


TUNING = ChannelTuning()


def name_channels(numbers: Any) -> str:
    """Such as "channel 3" or "channels 2, 8"."""
    listed = [str(number) for number in numbers]
    more = f" and {len(listed) - 12} more" if len(listed) > 12 else ""
    return f"{'channel' if len(listed) == 1 else 'channels'} {', '.join(listed[:12])}{more}"


def _clipped_samples(row: np.ndarray, peak: float, full_scale: float) -> int:
    """How many samples sit on a flat top. Clipping piles them up there, in runs."""
    size = np.abs(row)
    top = size >= peak * (1 - 1e-4)
    count = int(np.count_nonzero(top))
    if count < 3 or 3 * count < np.count_nonzero(size > 0.9 * peak):
        return 0
    pairs = top[1:] & (row[1:] == row[:-1])
    if peak > 0.999 * full_scale:
        return count if pairs.any() else 0
    steps = np.diff(np.unique(row))
    coarse = not steps.size or peak < 200 * steps.min()  # rounding flattens a faint signal too
    return count if (pairs[1:] & pairs[:-1]).any() and not coarse else 0


def _peaks(block: np.ndarray) -> np.ndarray:
    return np.maximum(block.max(axis=1), -block.min(axis=1))


def finite(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The blocks, with zeros for the samples that are not finite."""
    for block in blocks:
        sound = max(block.max(), -block.min()) < TUNING.largest
        yield block if sound else np.where(np.abs(block) < TUNING.largest, block, 0)


class Health:
    """Watches the blocks of a source go by, whose (M,) channels have those numbers."""

    def __init__(self, source: SampleSource, channels: np.ndarray) -> None:
        self._source, self._channels, self._samples, self._gaps = source, channels, 0, 0
        self._full_scale = (source.full_scale or np.inf) * np.abs(source.gains)
        self._clipped, self._squares, self._offset, self._broken = np.zeros((4, len(channels)))
        self._broken_span: list[int] = []

    def watch(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The (M, n) blocks, with zeros in place of the samples that are not finite."""
        for block in blocks:
            if not ((peak := _peaks(block)) < TUNING.largest).all():
                block = self._mended(block)
                peak = _peaks(block)
            for index in np.flatnonzero(peak > 0):
                self._clipped[index] += _clipped_samples(
                    block[index], peak[index], self._full_scale[index]
                )
            stretches = np.array_split(block, min(8, block.shape[1]), axis=1)
            means = np.array([each.mean(axis=1) for each in stretches])
            squares = energy(block)
            self._offset += energy(means, 0) * block.shape[1] / len(means)
            self._gaps += self._dropouts(block, float(np.sqrt(squares.mean() / block.shape[1])))
            self._squares += squares
            self._samples += block.shape[1]
            yield block

    def _mended(self, block: np.ndarray) -> np.ndarray:
        is_broken = ~(np.abs(block) < TUNING.largest)
        self._broken += is_broken.sum(axis=1)
        first, last = (self._samples + np.flatnonzero(is_broken.any(axis=0))[[0, -1]]).tolist()
        self._broken_span = [min([first, *self._broken_span]), last]
        return np.where(is_broken, 0, block)

    @staticmethod
    def _dropouts(block: np.ndarray, rms: float) -> int:
        """How often all channels fall from sound to a run of zeros in one sample."""
        falls = np.flatnonzero((block[0, :-16] != 0) & (block[0, 1:-15] == 0))[:4096]
        falls = falls[~block[:, falls + 1].any(axis=0) & ~block[:, falls + 8].any(axis=0)]
        return (
            int((np.median(np.abs(block[:, falls]), axis=0) > 0.05 * rms).sum())
            if falls.size
            else 0
        )

    @property
    def power(self) -> np.ndarray:
        """(M,) each channel's mean square, without its offset."""
        return np.maximum(self._squares - self._offset, 0) / self._samples

    @property
    def _is_lost(self) -> np.ndarray:
        """(M,) whether a channel has too many broken samples, beyond those that all have."""
        shared = self._broken.min() if self._broken.min() < self._samples else 0
        return self._broken - shared > TUNING.broken * self._samples

    @property
    def faults(self) -> dict[int, str]:
        """Why each channel, by its index, is faulty."""
        clipped = np.flatnonzero(self._clipped > TUNING.clipped * self._samples).tolist()
        lost = np.flatnonzero(self._is_lost).tolist()
        return dict.fromkeys(clipped, CLIPPED) | dict.fromkeys(lost, NOT_FINITE)

    @property
    def warnings(self) -> list[str]:
        """Of the samples that were left out, and of what all channels share and is no sound."""
        warnings, common = [], []
        if (mended := self._channels[(self._broken > 0) & ~self._is_lost]).size:
            first, last = map(self._source.time_of, self._broken_span)
            warnings.append(
                f"left out {name_channels(mended)} where samples are {NOT_FINITE}, "
                f"between {first:.3f} and {last:.3f} s"
            )
        if np.median(self._offset / (self._squares + 1e-300)) > 0.2:
            common.append("a DC offset")
        if self._gaps > 1:
            common.append(f"{self._gaps} runs of zeros, as from dropped frames")
        return warnings + [
            f"a signal common to all channels ({what}) is no source, and was passed over"
            for what in common
        ]


def silent(power: np.ndarray) -> np.ndarray:
    """(M,) whether each channel, of that energy, holds nothing."""
    return power <= TUNING.silent * np.sort(power)[len(power) // 2]


def strangers(agreement: np.ndarray, usual: float) -> np.ndarray:
    """Indices of the channels whose (M,) agreement is far below the ``usual``: fewer than half."""
    worst = np.argsort(agreement)[: (len(agreement) - 1) // 2]
    return np.sort(worst[(agreement[worst] < TUNING.agreement * usual) & (usual > TUNING.usual)])


def far_from_its_place(points: np.ndarray, k: np.ndarray, spectra: np.ndarray) -> int | None:
    """The index of a lone microphone that is said to be far from the others, but is among them.

    Where they hear nearly one pressure, it does too. ``points`` are (M, 3) in m, and the (F, T, M)
    spectra are at wavenumbers ``k`` in rad/m.
    """
    gaps = np.linalg.norm(points[:, None] - points, axis=-1)
    nearest = np.sort(gaps, axis=1)[:, 1]
    far = int(nearest.argmax())
    rest = np.delete(np.arange(len(points)), far)
    if len(rest) < 3 or nearest[far] < TUNING.lone * gaps[rest][:, rest].max():
        return None
    rows = (k * np.median(nearest[rest]) < 1.5) & (k * nearest[far] > 2 * np.pi)
    crossed = (spectra[rows][..., rest] * spectra[rows][..., [far]].conj()).sum(axis=1)
    cosines = np.cos(np.angle(crossed))
    return far if rows.sum() >= 3 and cosines.mean(axis=0).max() > TUNING.beside else None


def against_neighbours(
    gaps: np.ndarray, spectra: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Indices of the channels that are no microphone at their place, and each one's (M,) gain.

    Microphones within a radian of each other hear nearly the same pressure, whatever the field.
    ``gaps`` are their (F, M, M) distances in radians, and ``weights`` those of (F, K, M) spectra.
    """
    count = gaps.shape[1]
    near = (gaps < 1) & ~np.eye(count, dtype=bool)
    power = np.median(energy(spectra, 1), axis=1)
    rows = near.any(axis=(1, 2)) & (power > TUNING.leakage * power.max())
    spectra, weights, near = spectra[rows], weights[rows], near[rows]
    weights = weights / np.sqrt(
        np.maximum(weights.mean(axis=1, keepdims=True), 0.02)
    )  # a tone must not rule
    size = np.abs(spectra) + np.float32(1e-30)
    mass = np.tensordot(weights.sum(axis=1), near, 1)
    judged, gains = (mass > 5).any(axis=1), np.ones(count)
    if judged.sum() < 3:
        return np.zeros(0, int), gains
    crossed = ((spectra * (weights[..., None] / size)).mT @ (spectra.conj() / size)).real
    agreement = np.where(mass > 5, (crossed * near).sum(axis=0) / (mass + 1e-9), -1).max(axis=1)
    doubt = 1 / np.sqrt(mass.max(axis=1) + 1)  # few bins agree or disagree by chance
    usual = float(np.median(agreement[judged]))
    levels = np.einsum("fk,fkm->fm", weights, 20 * np.log10(size))
    over = ((levels[..., None] - levels[:, None]) * near).sum(axis=0) / (mass + 1e-9)
    for index in np.flatnonzero(judged):
        step = np.median([0, *over[index, mass[index] > 5]])
        gains[index] = 10 ** (step / 20) if abs(step) > TUNING.gain_db else 1
    return strangers(np.where(judged, agreement + doubt / 2, usual), usual), gains
