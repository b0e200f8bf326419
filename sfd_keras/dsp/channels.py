"""The channel check: what the samples and their spectra show of each channel, before any fit.

``Health`` watches the samples for clipping, dropouts and offsets. A sample is *broken* if it is
NaN, infinite, or absurdly large. The functions after ``Health`` compare the channels with one
another. A channel's *agreement* is the mean cosine of its difference in phase from the others. A
distance *in radians* is the wavenumber times the distance in m. The thresholds are empirical.

A channel's *number* is the one that the user knows, from 1. Its *index* is its row, from 0.
In shapes, M counts channels, F frequencies, T frames, K bins, and n the samples of one block.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.io.source import SampleSource

#: The faults of a channel, as the user is told of them.
CLIPPED = "clipped"
NOT_FINITE = "NaN or infinite"
SILENT = "silent"


@dataclass(frozen=True)
class ChannelTuning:
    """The thresholds at which a channel is faulty."""

    #: A channel is silent at or below this share of the median channel's energy.
    silent_share: float = 1e-7
    #: A channel is clipped if more than this share of its samples lie on a flat top.
    clipped_share: float = 1e-3
    #: A channel is lost if its broken samples exceed the best channel's by more than this share of
    #: all its samples. If every sample of every channel is broken, all are lost.
    broken_share: float = 0.01
    #: A sample beyond this counts as infinite, since sums of such squares could overflow float32.
    largest_sample: float = 1e15
    #: The threshold on a channel's agreement, as a share of a typical channel's.
    agreement: float = 0.5
    #: The least typical agreement at which channels are judged by their agreement at all.
    min_usual_agreement: float = 0.4
    #: A frequency is skipped below this share of the strongest frequency's power, since it may
    #: contain only spectral leakage.
    leakage_share: float = 3e-4
    #: A microphone is *lone*, and its position is suspect, if its nearest neighbour is this many
    #: times as far away as the rest of the array is wide.
    lone_widths: float = 2.0
    #: The agreement with any other channel above which a lone microphone's stated position is taken
    #: to be wrong.
    lone_agreement: float = 0.7
    #: The tolerance in dB on a channel's level against neighbours that receive the same pressure.
    gain_db: float = 10.0


TUNING = ChannelTuning()

#: A message lists at most this many channels by their numbers.
_MAX_LISTED = 12

#: A sample lies on the *top* if its magnitude is within this share of the block's peak.
_TOP_TOLERANCE = 1e-4
#: The least number of samples on the top for a block to count as clipped.
_MIN_TOP_SAMPLES = 3
#: A sample is near the top from this share of the peak on.
_NEAR_TOP = 0.9
#: For a block to count as clipped, at most this many samples may be near the top for each that lies
#: on it.
_MAX_NEAR_PER_TOP = 3
#: A peak above this share of the full scale has reached the full scale.
_AT_FULL_SCALE = 0.999
#: The least peak, in quantisation steps, at which a flat top counts as clipping. Rounding alone
#: flattens a fainter signal.
_COARSE_STEPS = 200

#: A block's DC offset is measured in this many stretches of it.
_OFFSET_STRETCHES = 8
#: The user is warned if an offset holds more than this share of the median channel's energy.
_MAX_OFFSET_SHARE = 0.2
#: A *dropout* is a sudden run of zeros in all channels. It must still last at this sample after the
#: last one with sound.
_DROPOUT_SAMPLES = 8
#: Dropouts are not sought in a block's last this many samples.
_DROPOUT_MARGIN = 16
#: At most this many falls to zero are examined in each block.
_MAX_FALLS = 4096
#: The least height from which the median channel must fall at a dropout, as a share of the block's
#: RMS.
_MIN_FALL = 0.05

#: Channels are compared only where there are at least this many to compare.
_MIN_COMPARED = 3
#: A lone microphone is judged at frequencies where the others' median distance to their nearest
#: neighbours is under this many radians.
_COMPACT_RADIANS = 1.5
#: A lone microphone is judged only if there are at least this many such frequencies.
_MIN_LONE_FREQUENCIES = 3
#: Microphones are neighbours at the frequencies where they are under this many radians apart.
_NEIGHBOUR_RADIANS = 1
#: Two neighbours are compared if the weights of their bins add up to more than this.
_MIN_PAIR_WEIGHT = 5
#: The lower limit on a frequency's mean weight, when the weights are balanced across frequencies.
_MIN_MEAN_WEIGHT = 0.02


def name_channels(numbers: Any) -> str:
    """Return a phrase for a message, such as "channel 3" or "channels 2, 8".

    Args:
        numbers: The channels' numbers, in any iterable.
    """
    texts = [str(number) for number in numbers]
    noun = "channel" if len(texts) == 1 else "channels"
    more = f" and {len(texts) - _MAX_LISTED} more" if len(texts) > _MAX_LISTED else ""
    return f"{noun} {', '.join(texts[:_MAX_LISTED])}{more}"


def _clipped_samples(samples: np.ndarray, peak: float, full_scale: float) -> int:
    """Return how many of one channel's (n,) samples sit on a flat top.

    Args:
        samples: One block of the channel.
        peak: The largest magnitude among them.
        full_scale: The magnitude at which the recorder clips, or infinity if that is not known.
    """
    # Clipping piles the samples up on the top, whereas an unclipped waveform only touches it.
    magnitude = np.abs(samples)
    is_on_top = magnitude >= peak * (1 - _TOP_TOLERANCE)
    top_count = int(np.count_nonzero(is_on_top))
    if top_count < _MIN_TOP_SAMPLES:
        return 0
    if _MAX_NEAR_PER_TOP * top_count < np.count_nonzero(magnitude > _NEAR_TOP * peak):
        return 0

    # At the full scale, two equal samples in a row on the top are proof enough.
    is_repeat = is_on_top[1:] & (samples[1:] == samples[:-1])
    if peak > _AT_FULL_SCALE * full_scale:
        return top_count if is_repeat.any() else 0

    # Below it there must be three, in a signal that is not so faint that rounding flattens it.
    steps = np.diff(np.unique(samples))
    is_coarse = not steps.size or peak < _COARSE_STEPS * steps.min()
    has_three_in_a_row = (is_repeat[1:] & is_repeat[:-1]).any()
    return top_count if has_three_in_a_row and not is_coarse else 0


def _peaks(block: np.ndarray) -> np.ndarray:
    """Return each channel's largest magnitude, (M,), in (M, n) samples."""
    return np.maximum(block.max(axis=1), -block.min(axis=1))


def _count_dropouts(block: np.ndarray, rms: float) -> int:
    """Return how often all channels fall at once from sound to a run of zeros.

    Args:
        block: (M, n) samples.
        rms: Their RMS over all channels.
    """
    # The first channel alone finds the candidates, which is quick.
    has_sound = block[0, :-_DROPOUT_MARGIN] != 0
    is_next_zero = block[0, 1 : -(_DROPOUT_MARGIN - 1)] == 0
    falls = np.flatnonzero(has_sound & is_next_zero)[:_MAX_FALLS]

    # All channels must be zero right after the fall, and again some samples on.
    is_zero_at_once = ~block[:, falls + 1].any(axis=0)
    is_zero_later = ~block[:, falls + _DROPOUT_SAMPLES].any(axis=0)
    falls = falls[is_zero_at_once & is_zero_later]
    if not falls.size:
        return 0

    # A sound that fades to zero is no dropout.
    heights = np.median(np.abs(block[:, falls]), axis=0)
    return int((heights > _MIN_FALL * rms).sum())


def finite_blocks(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the blocks, with zeros in place of the broken samples.

    Args:
        blocks: (M, n) samples, which are not changed.
    """
    for block in blocks:
        is_intact = max(block.max(), -block.min()) < TUNING.largest_sample
        yield block if is_intact else np.where(np.abs(block) < TUNING.largest_sample, block, 0)


class Health:
    """The check of a recording's samples, which notes each channel's faults as the blocks pass.

    Args:
        source: The recording, which gives the full scale and the times for messages.
        channels: The (M,) numbers of its channels.
    """

    def __init__(self, source: SampleSource, channels: np.ndarray) -> None:
        self._source = source
        self._channels = channels
        self._full_scale = (source.full_scale or np.inf) * np.abs(source.gains)
        self._sample_count = 0
        self._dropout_count = 0
        self._clipped_counts = np.zeros(len(channels))
        self._broken_counts = np.zeros(len(channels))
        self._energy = np.zeros(len(channels))
        self._offset_energy = np.zeros(len(channels))
        # This holds the first and the last sample that is broken in any channel, once there is one.
        self._broken_span: list[int] = []

    def watch(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the blocks, with zeros in place of the broken samples, and note their faults.

        Args:
            blocks: The recording's (M, n) samples, in order.
        """
        for block in blocks:
            # A broken sample shows in its channel's peak.
            peaks = _peaks(block)
            if not (peaks < TUNING.largest_sample).all():
                block = self._mended(block)
                peaks = _peaks(block)

            for index in np.flatnonzero(peaks > 0):
                self._clipped_counts[index] += _clipped_samples(
                    block[index], peaks[index], self._full_scale[index]
                )

            # The offset is the mean of each short stretch, so it may drift.
            stretches = np.array_split(block, min(_OFFSET_STRETCHES, block.shape[1]), axis=1)
            offsets = np.array([stretch.mean(axis=1) for stretch in stretches])
            block_energy = energy(block)
            self._offset_energy += energy(offsets, 0) * block.shape[1] / len(offsets)

            rms = float(np.sqrt(block_energy.mean() / block.shape[1]))
            self._dropout_count += _count_dropouts(block, rms)
            self._energy += block_energy
            self._sample_count += block.shape[1]
            yield block

    def _mended(self, block: np.ndarray) -> np.ndarray:
        """Return the (M, n) block with zeros for its broken samples, and note where those are."""
        is_broken = ~(np.abs(block) < TUNING.largest_sample)
        self._broken_counts += is_broken.sum(axis=1)
        columns = np.flatnonzero(is_broken.any(axis=0))
        first, last = (self._sample_count + columns[[0, -1]]).tolist()
        self._broken_span = [min([first, *self._broken_span]), last]
        return np.where(is_broken, 0, block)

    @property
    def power(self) -> np.ndarray:
        """Each channel's mean square without its offset, (M,) in Pa²."""
        return np.maximum(self._energy - self._offset_energy, 0) / self._sample_count

    @property
    def _is_lost(self) -> np.ndarray:
        """Whether each channel, (M,), has too many more broken samples than the best channel."""
        fewest_broken = self._broken_counts.min()
        shared_count = fewest_broken if fewest_broken < self._sample_count else 0
        return self._broken_counts - shared_count > TUNING.broken_share * self._sample_count

    @property
    def faults(self) -> dict[int, str]:
        """The fault of each clipped or lost channel, by its index. Silence is not judged here."""
        is_clipped = self._clipped_counts > TUNING.clipped_share * self._sample_count
        clipped = np.flatnonzero(is_clipped).tolist()
        lost = np.flatnonzero(self._is_lost).tolist()
        return dict.fromkeys(clipped, CLIPPED) | dict.fromkeys(lost, NOT_FINITE)

    @property
    def warnings(self) -> list[str]:
        """Warnings of samples that were left out, and of signals that all channels share."""
        # A channel with only a few broken samples stays in use.
        warnings = []
        mended_channels = self._channels[(self._broken_counts > 0) & ~self._is_lost]
        if mended_channels.size:
            first_s, last_s = map(self._source.time_of, self._broken_span)
            warnings.append(
                f"left out {name_channels(mended_channels)} where samples are {NOT_FINITE}, "
                f"between {first_s:.3f} and {last_s:.3f} s"
            )

        # An offset and dropouts are the same in all channels, and are no sound.
        common_signals = []
        offset_shares = self._offset_energy / (self._energy + 1e-300)
        if np.median(offset_shares) > _MAX_OFFSET_SHARE:
            common_signals.append("a DC offset")
        if self._dropout_count > 1:
            common_signals.append(f"{self._dropout_count} runs of zeros, as from dropped frames")
        return warnings + [
            f"a signal common to all channels ({signal}) is no source, and was passed over"
            for signal in common_signals
        ]


def are_silent(power: np.ndarray) -> np.ndarray:
    """Return whether each channel, (M,), has negligible power beside the median channel.

    Args:
        power: Each channel's (M,) power or energy, in any unit.
    """
    median_power = np.sort(power)[len(power) // 2]
    return power <= TUNING.silent_share * median_power


def disagreeing_channels(agreement: np.ndarray, usual: float) -> np.ndarray:
    """Return the rising indices of the channels that agree far less than is usual.

    They are always fewer than half of the channels. There are none if ``usual`` is itself too low
    to judge by.

    Args:
        agreement: Each channel's (M,) agreement in phase, which is 1 at best.
        usual: The agreement of a channel that works.
    """
    worst = np.argsort(agreement)[: (len(agreement) - 1) // 2]
    is_far_below = agreement[worst] < TUNING.agreement * usual
    can_tell = usual > TUNING.min_usual_agreement
    return np.sort(worst[is_far_below & can_tell])


def misplaced_microphone(points: np.ndarray, k: np.ndarray, spectra: np.ndarray) -> int | None:
    """Return the index of a lone microphone stated to be far away but really among the others.

    Args:
        points: The microphones' stated (M, 3) positions in m.
        k: The (F,) wavenumbers of the spectra, in rad/m.
        spectra: The (F, T, M) spectra that the microphones recorded.

    Returns:
        The index, or None if there is no such microphone.
    """
    # The suspect is the microphone that is farthest from its nearest neighbour.
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    to_nearest = np.sort(distances, axis=1)[:, 1]
    suspect = int(to_nearest.argmax())
    others = np.delete(np.arange(len(points)), suspect)
    if len(others) < _MIN_COMPARED:
        return None
    others_width = distances[others][:, others].max()
    if to_nearest[suspect] < TUNING.lone_widths * others_width:
        return None

    # Take the frequencies at which the other microphones receive nearly the same pressure, while
    # the suspect is stated to be over a wavelength away. If the suspect is in phase with one of
    # them there, it is really among them.
    are_others_close = k * np.median(to_nearest[others]) < _COMPACT_RADIANS
    is_suspect_far = k * to_nearest[suspect] > 2 * np.pi
    is_used = are_others_close & is_suspect_far
    cross_spectra = (spectra[is_used][..., others] * spectra[is_used][..., [suspect]].conj()).sum(
        axis=1
    )
    cosines = np.cos(np.angle(cross_spectra))
    if (
        is_used.sum() >= _MIN_LONE_FREQUENCIES
        and cosines.mean(axis=0).max() > TUNING.lone_agreement
    ):
        return suspect
    return None


def compare_with_neighbours(
    gaps: np.ndarray, spectra: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the channels whose phases are unlike their neighbours', and each channel's gain.

    Microphones within a radian of each other (kd < 1) receive nearly the same pressure, whatever
    the field.

    Args:
        gaps: The (F, M, M) distances between the microphones, in radians at each frequency.
        spectra: The (F, K, M) bins that the microphones recorded.
        weights: How much each of the (F, K) bins counts.

    Returns:
        The indices of the channels whose phases do not fit their stated positions, and the (M,)
        factors by which the channels' amplitudes exceed their neighbours'. A factor is exactly 1
        unless the channel's level is off by more than ``TUNING.gain_db``. If too few channels have
        neighbours, there are no indices and all factors are 1.
    """
    # Use the frequencies at which there are neighbours, and which hold more than leakage.
    channel_count = gaps.shape[1]
    is_near = (gaps < _NEIGHBOUR_RADIANS) & ~np.eye(channel_count, dtype=bool)
    power = np.median(energy(spectra, 1), axis=1)
    is_used = is_near.any(axis=(1, 2)) & (power > TUNING.leakage_share * power.max())
    spectra = spectra[is_used]
    weights = weights[is_used]
    is_near = is_near[is_used]

    # Balance the weights across frequencies, so that a tone does not decide alone.
    mean_weights = np.maximum(weights.mean(axis=1, keepdims=True), _MIN_MEAN_WEIGHT)
    weights = weights / np.sqrt(mean_weights)

    # A channel is judged if it shares enough bins with at least one neighbour.
    pair_weights = np.tensordot(weights.sum(axis=1), is_near, 1)
    is_compared = pair_weights > _MIN_PAIR_WEIGHT
    is_judged = is_compared.any(axis=1)
    gains = np.ones(channel_count)
    if is_judged.sum() < _MIN_COMPARED:
        return np.zeros(0, int), gains

    # A channel's agreement is the highest of its (M, M) agreements with its neighbours.
    magnitude = np.abs(spectra) + np.float32(1e-30)
    weighted_phases = spectra * (weights[..., None] / magnitude)
    cosine_sums = (weighted_phases.mT @ (spectra.conj() / magnitude)).real
    pair_agreement = (cosine_sums * is_near).sum(axis=0) / (pair_weights + 1e-9)
    agreement = np.where(is_compared, pair_agreement, -1).max(axis=1)
    usual = float(np.median(agreement[is_judged]))

    # A channel's gain is its level over the median of its own and its neighbours'.
    level_sums = np.einsum("fk,fkm->fm", weights, 20 * np.log10(magnitude))
    level_differences = level_sums[..., None] - level_sums[:, None]
    pair_excess_db = (level_differences * is_near).sum(axis=0) / (pair_weights + 1e-9)
    for index in np.flatnonzero(is_judged):
        excess_db = np.median([0, *pair_excess_db[index, is_compared[index]]])
        gains[index] = 10 ** (excess_db / 20) if abs(excess_db) > TUNING.gain_db else 1

    # An agreement from few bins is uncertain, so it is raised by about half its standard error.
    uncertainty = 1 / np.sqrt(pair_weights.max(axis=1) + 1)
    lenient_agreement = np.where(is_judged, agreement + uncertainty / 2, usual)
    return disagreeing_channels(lenient_agreement, usual), gains
