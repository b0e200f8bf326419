"""Whether a sound is steady (stationary) or not, and in which band it lies.

A bin's *ratio* is its mean power over its squared mean magnitude, both over time. It is 1 in a
tone's bin, 4/π in steady Gaussian noise, and more where the sound is non-stationary. The thresholds
are empirical.

In shapes, F counts frequencies, M a recording's channels, C the few that are measured, and n the
samples of one block.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import SPEED_OF_SOUND, wavenumber
from sfd_keras.dsp.onsets import SPEECH_HIGH_HZ, SPEECH_LOW_HZ, SPREAD_RADIANS, Band
from sfd_keras.dsp.stft import Framer, Frames, Stft

#: The ratio of steady Gaussian noise.
_NOISE_RATIO = 4 / np.pi


@dataclass(frozen=True)
class SteadinessTuning:
    """The thresholds by which sound counts as non-stationary."""

    #: A frame lasts about this many seconds.
    frame_s: float = 0.032
    #: The factor on the frames' length for the frequencies below the usual frames' first bin.
    long_frame_factor: int = 12
    #: The sound must last about this many frames, which overlap by half.
    min_frames: int = 4
    #: At most this many channels are measured.
    measured_channels: int = 5
    #: The threshold on a bin's ratio above which its sound counts as non-stationary. Half of the
    #: bin's ``chance`` is added to it.
    unsteady_ratio: float = 1.6
    #: The whole sound counts as non-stationary if more than this share of its energy is.
    nonstationary_share: float = 0.08
    #: Non-stationary sound with less than this share of the energy is ignored.
    faint_share: float = 0.005
    #: The band's top is raised until the array is this many wavelengths wide there, if
    #: non-stationary sound reaches that high.
    wavelengths: float = 1.3
    #: The corner frequency in Hz of the first-order high-pass weighting that turns rumble down.
    rumble_hz: float = 500.0
    #: An intermittent tone, or *beep*, still counts as a tone if it has this share of the energy.
    beep_share: float = 0.7
    #: If this share of the energy lies below 200 Hz, the sources are sought in a low band.
    low_share: float = 0.8


TUNING = SteadinessTuning()

#: Above this sample rate in Hz, frames get no more samples.
_HIGHEST_RATE = 192_000
#: A frame has at least this many samples.
_MIN_FRAME_SIZE = 32
#: The first bin that is used, in frames of either length.
_FIRST_ROW = 3
#: The tolerance on steady noise's ratio over n frames is this over √n.
_CHANCE_SCALE = 1.5
#: The number of bins that may exceed that tolerance in a sound that still counts as steady.
_MAX_CHANCE_BINS = 2
#: A tone is silenced within this many bins of its frequency.
_SILENCED_BINS = 3
#: A tone's energy is counted within this many bins of its frequency.
_TONE_BINS = 2
#: A tone counts as a beep if more than this share of its own energy is non-stationary.
_BEEP_UNSTEADY_SHARE = 0.1

#: The quantile of the energy, over frequency, at which a sound's band starts.
_BOTTOM_SHARE = 0.02
#: The quantile of the non-stationary energy at which its *bulk* ends.
_BULK_SHARE_IF_NONSTATIONARY = 0.85
#: That quantile, for a sound that is steady on the whole.
_BULK_SHARE_IF_STEADY = 0.6
#: Non-stationary sound counts as high if its bulk ends above this share of the speech band's top.
_HIGH_SOUND_FROM = 0.9
#: The quantile of the non-stationary energy at which that sound is taken to end.
_UNSTEADY_TOP_SHARE = 0.97
#: A steady sound's band leaves speech out if under this share of its energy lies there.
_STEADY_SPEECH_SHARE = 0.3
#: The quantile of a steady sound's energy at which that sound is taken to end.
_STEADY_TOP_SHARE = 0.95
#: A band reaches beyond the sound's end by this factor on the frequency.
_HEADROOM = 1.1
#: The band for a tiny or a very wide array ends at this percentile of the unsteady bins'
#: frequencies.
_TOP_PERCENTILE = 90


class _EnergyShares(NamedTuple):
    """How a typical channel's energy is spread over the frequencies, with rumble turned down."""

    total: np.ndarray  #: (F,) each bin's share. They add up to 1.
    unsteady: np.ndarray  #: (F,) the part of each share that is non-stationary


@dataclass(frozen=True, eq=False)
class Steadiness:
    """How strong and how steady the sound in a few channels is, at each frequency."""

    frequencies: np.ndarray  #: (F,) in Hz, rising
    widths: np.ndarray  #: (F,) each bin's width in Hz
    power: np.ndarray  #: (F, C) the mean squared magnitude
    ratio: np.ndarray  #: (F, C) that power over the squared mean magnitude
    chance: np.ndarray  #: (F,) how far steady noise's ratio may stray

    def within(self, band: Band) -> "Steadiness":
        """Return a copy with silence in the bins that lie outside a band.

        Args:
            band: The frequencies to keep, in Hz.
        """
        to_band = np.abs(self.frequencies - np.clip(self.frequencies, *band))
        touches_band = to_band < self.widths / 2
        return replace(self, power=self.power * touches_band[:, None])

    def without(self, tones: list[float]) -> "Steadiness":
        """Return a copy with silence in the bins around some tones.

        Args:
            tones: The tones' frequencies in Hz.
        """
        to_tones = np.abs(self.frequencies[:, None] - tones)
        is_near = (to_tones < _SILENCED_BINS * self.widths[:, None]).any(axis=1)
        return replace(self, power=self.power * ~is_near[:, None])

    def _shares(self) -> _EnergyShares:
        """Return each bin's share of the energy, and the non-stationary part of it."""
        total = self.power / (1 + (TUNING.rumble_hz / self.frequencies[:, None]) ** 2)
        total /= total.sum(axis=0) + 1e-300

        # The more a bin's ratio exceeds that of noise, the more of its energy is non-stationary.
        is_unsteady = self.ratio > TUNING.unsteady_ratio + self.chance[:, None] / 2
        beyond_noise = 1 - _NOISE_RATIO / np.maximum(self.ratio, _NOISE_RATIO)
        unsteady = total * is_unsteady * beyond_noise

        # The median channel is taken, so that a faulty one does not decide.
        typical = np.argsort(unsteady.sum(axis=0))[unsteady.shape[1] // 2]
        return _EnergyShares(total[:, typical], unsteady[:, typical])

    @property
    def changes(self) -> bool:
        """Whether more bins than chance explains, however weak, are not steady."""
        is_beyond_chance = np.median(self.ratio, axis=1) > _NOISE_RATIO + self.chance
        has_sound = self.power.any(axis=1)
        return bool((is_beyond_chance & has_sound).sum() > _MAX_CHANCE_BINS)

    def changes_beside(self, tone: float | None) -> bool:
        """Return whether any part of the sound is not steady, ignoring changes that a tone dwarfs.

        A tone's own start is such a faint change.

        Args:
            tone: The strongest tone's frequency in Hz, or None if the sound has no tone.
        """
        if not self.changes:
            return False
        return tone is None or bool(self._shares().unsteady.sum() > TUNING.faint_share)

    def is_steady_at(self, tone: float) -> bool:
        """Return whether the sound at a frequency is steadier than noise.

        Args:
            tone: The frequency in Hz.
        """
        row = np.abs(self.frequencies - tone).argmin()
        return bool(np.median(self.ratio[row]) < _NOISE_RATIO)

    def is_nonstationary(self, tone: float | None) -> bool:
        """Return whether enough of the sound is non-stationary, and outweighs its tone.

        Args:
            tone: The strongest tone's frequency in Hz, or None if the sound has no tone.
        """
        shares = self._shares()
        unsteady_share = shares.unsteady.sum()
        if tone is None:
            return bool(unsteady_share > TUNING.nonstationary_share)

        # An intermittent tone stays a tone if it makes most of the sound.
        is_near = np.abs(self.frequencies - tone) < _TONE_BINS * self.widths
        tone_share = shares.total[is_near].sum()
        is_beep = shares.unsteady[is_near].sum() > _BEEP_UNSTEADY_SHARE * tone_share
        if is_beep:
            return bool(
                unsteady_share > TUNING.nonstationary_share and tone_share < TUNING.beep_share
            )
        return bool(unsteady_share > max(TUNING.nonstationary_share, tone_share))

    def _quantiles(self, shares: np.ndarray, *levels: float) -> list[float]:
        """Return the frequencies in Hz below which each level, 0 to 1, of (F,) shares lies."""
        rows = np.searchsorted(np.cumsum(shares), shares.sum() * np.array(levels))
        return self.frequencies[np.minimum(rows, len(shares) - 1)].tolist()

    def band(self, nonstationary: bool, aperture: float) -> Band:
        """Return the band in Hz in which to seek the sources.

        It is that of speech, unless much of the sound lies above or below that. Its top may also be
        raised for a tiny or a very wide array.

        Args:
            nonstationary: Whether the sound as a whole is non-stationary.
            aperture: The array's width in m.
        """
        shares = self._shares()

        # A sound that lies mostly below speech gets a band of its own, two octaves wide or more.
        main_shares = shares.unsteady if nonstationary else shares.total
        bottom, bulk_end = self._quantiles(main_shares, _BOTTOM_SHARE, TUNING.low_share)
        if bulk_end < 2 * SPEECH_LOW_HZ:
            return min(bottom, bulk_end / 2), 2 * bulk_end

        # So does a high non-stationary sound, with an octave or more.
        bulk_share = _BULK_SHARE_IF_NONSTATIONARY if nonstationary else _BULK_SHARE_IF_STEADY
        bottom, bulk_end, top = self._quantiles(
            shares.unsteady, _BOTTOM_SHARE, bulk_share, _UNSTEADY_TOP_SHARE
        )
        is_high = bulk_end > _HIGH_SOUND_FROM * SPEECH_HIGH_HZ
        if is_high and shares.unsteady.sum() > TUNING.faint_share:
            above_bulk = 2 * bulk_end if nonstationary else 0
            return min(bottom, top / 2), max(_HEADROOM * top, above_bulk)

        # Steady sound widens the band to all that it fills.
        if not nonstationary:
            bottom, bulk_start, top = self._quantiles(
                shares.total, _BOTTOM_SHARE, _STEADY_SPEECH_SHARE, _STEADY_TOP_SHARE
            )
            if top > _HEADROOM * SPEECH_HIGH_HZ:
                low = min(bottom, top / 2) if bulk_start > SPEECH_HIGH_HZ else SPEECH_LOW_HZ
                return low, _HEADROOM * top

        return SPEECH_LOW_HZ, max(SPEECH_HIGH_HZ, self._highest_useful_hz(aperture))

    def _highest_useful_hz(self, aperture: float) -> float:
        """Return how high the band should reach for an array of that width in m.

        For a very wide array, the band reaches as high as the non-stationary sound does. For any
        other, it reaches only as high as the array needs to resolve directions, which is above
        speech if the array is tiny.
        """
        is_unsteady = np.median(self.ratio, axis=1) > TUNING.unsteady_ratio + self.chance / 2
        top = np.percentile([0, *self.frequencies[is_unsteady]], _TOP_PERCENTILE)
        if wavenumber(SPEECH_HIGH_HZ) * aperture < SPREAD_RADIANS:
            top = min(TUNING.wavelengths * SPEED_OF_SOUND / aperture, top)
        return float(top)


class _Moments:
    """Gathers the sums of each bin's magnitude and power, over frames of one length."""

    def __init__(self, stft: Stft) -> None:
        self._stft = stft
        self._framer = Framer(stft)
        self._frame_count = 0
        self._magnitude_sum = np.zeros(())
        self._power_sum = np.zeros(())

    def _add(self, frames: Frames) -> None:
        """Add the frames to the sums."""
        magnitude = np.abs(self._stft.spectra(frames.samples))
        self._magnitude_sum = self._magnitude_sum + magnitude.sum(axis=1)
        self._power_sum = self._power_sum + np.square(magnitude, dtype=float).sum(axis=1)
        self._frame_count += len(frames.starts)

    def push(self, block: np.ndarray) -> None:
        """Take in the next (C, n) samples."""
        self._add(self._framer.push(block))

    def finish(self) -> Steadiness:
        """Return the steadiness at this transform's frequencies."""
        self._add(self._framer.finish())

        # The frames that overhang the two ends lack about one frame of sound between them.
        filled_frames = self._frame_count - 1
        power = self._power_sum / filled_frames
        ratio = self._power_sum * filled_frames / (self._magnitude_sum**2 + 1e-300)

        frequencies = self._stft.frequencies
        widths = np.full_like(frequencies, self._stft.rate / self._stft.size)
        chance = np.full_like(frequencies, _CHANCE_SCALE / self._frame_count**0.5)
        return Steadiness(frequencies, widths, power, ratio, chance)


class SteadinessMeter:
    """Gathers the ``Steadiness`` of a recording from its blocks.

    Args:
        sample_count: The recording's length in samples.
        rate: The sample rate in Hz.
        channels: The number of channels.
    """

    def __init__(self, sample_count: int, rate: float, channels: int) -> None:
        evenly_spaced = np.linspace(0, channels - 1, TUNING.measured_channels)
        self._rows = np.unique(evenly_spaced.round().astype(int))

        # The long frames' bins end half a usual bin below the first of the usual ones.
        exponent = round(np.log2(TUNING.frame_s * min(rate, _HIGHEST_RATE)))
        size = max(2**exponent, _MIN_FRAME_SIZE)
        long_size = size * TUNING.long_frame_factor
        long_rows = range(_FIRST_ROW, round((_FIRST_ROW - 0.5) * TUNING.long_frame_factor))

        # Frames of each length are used if the sound is long enough. It must last twice as many of
        # the long frames as of the usual ones. Frames overlap by half, so about two fit in each
        # frame's length.
        min_lengths = TUNING.min_frames // 2
        self._moments = []
        if sample_count >= 2 * min_lengths * long_size:
            self._moments.append(_Moments(Stft(long_size, rate, long_rows)))
        if sample_count >= min_lengths * size:
            self._moments.append(_Moments(Stft(size, rate, range(_FIRST_ROW, size // 2))))

    def push(self, block: np.ndarray) -> None:
        """Take in the next samples.

        Args:
            block: (M, n) samples in Pa.
        """
        measured = block[self._rows].astype(np.float32)
        for moments in self._moments:
            moments.push(measured)

    def finish(self) -> Steadiness | None:
        """Return the steadiness of all that was pushed, or None if that is too short to tell."""
        parts = [moments.finish() for moments in self._moments]
        if not parts:
            return None
        return Steadiness(
            frequencies=np.concatenate([part.frequencies for part in parts]),
            widths=np.concatenate([part.widths for part in parts]),
            power=np.concatenate([part.power for part in parts]),
            ratio=np.concatenate([part.ratio for part in parts]),
            chance=np.concatenate([part.chance for part in parts]),
        )
