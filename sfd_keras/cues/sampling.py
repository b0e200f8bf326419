"""Drawing the bins that vote in the search, in one pass and in bounded memory.

A *bin* is a time-frequency cell with a value for each channel. The search for sources uses only a
sample of the bins, each of which *votes* for the positions that it matches. A *take* is one
recording, and a *window* is a block of 128 of its STFT frames.

A bin is likelier to be drawn if it is loud, and if it rises over the frames before it, since an
onset contains no echo yet. Its *clarity* measures that. It is also likelier to be drawn if it comes
from another direction than most of its frequency's sound, which its *novelty* measures. The draw is
partly pseudo-random, so that stationary sound gets votes too.

Each bin gets a *key* from all of these, and a *reservoir* keeps the bins with the highest keys at
each frequency. A *spread* array, which sound takes a large part of a frame to cross, has a second
reservoir for the spectra of its onset envelopes (see ``envelopes.py``). The constants are
empirical.

In shapes, F counts a window's frequencies, T its frames, M microphones, R the frequencies that are
kept, and K the bins at each of those.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.cues import envelopes, likeness
from sfd_keras.cues.framing import BINS, FRAMES, RUMBLE_SHARE, Framing
from sfd_keras.cues.ops import POWER_FLOOR, Ops, Tensor
from sfd_keras.cues.site import Site

#: This many bins are drawn at each frequency.
_DRAWN_PER_FREQUENCY = 32
#: The power at which a bin's clarity is halved, over its frequency's geometric mean power.
_AUDIBLE_RATIO = 2.0
#: The clarity of a loud bin that does not rise, where a sharp onset has about 1.
_STEADY_CLARITY = 0.02
#: The exponent in the clarity, on the share of a bin's power that is new.
_ONSET_EXPONENT = 3
#: The factor by which the power of earlier sound is assumed to decay in each frame.
_RINGING = 0.8
#: A bin's key and its weight also grow as its power to this exponent.
_LOUDNESS_EXPONENT = 0.1
#: The novelty is computed from at most this many channels, the first ones.
_COMPARED_CHANNELS = 8
#: The diagonal loading of the covariance that the novelty is measured against, as a share of its
#: trace.
_USUAL_LOAD = 0.03
#: This is added to a whitened bin's power, so that silence has a novelty too.
_WHITENED_FLOOR = 1e-6
#: The threshold of silence, as a share of the mean power in the loudest window.
_SILENT_SHARE = 1e-6
#: This share of the votes is dealt out by the frequencies' energy, so that a tone gets enough.
_SHARE_BY_ENERGY = 0.25
#: This is added to each random number, which bounds how far chance can raise a key.
_RANDOM_FLOOR = 0.1
#: A fixed random number for each bin of a window, (F, T).
_RANDOM_NUMBERS = np.random.default_rng(0).exponential(size=(BINS, FRAMES))
#: The random divisor of each bin's key, (F, T). It is the same for every window.
_KEY_DIVISORS = np.sqrt(_RANDOM_NUMBERS + _RANDOM_FLOOR).astype("float32")


class WeightedBins(NamedTuple):
    """K weighted bins at each of R frequencies."""

    frequencies: Tensor  #: The frequencies in Hz, (R,).
    spectra: Tensor  #: The bins' values in each channel, complex (R, K, M).
    weights: Tensor  #: How much each bin's vote counts, (R, K). The weights add up to 1.


class _Reservoir(NamedTuple):
    """K bins at each frequency, with the keys by which they compete to be kept."""

    keys: Tensor  #: The higher a bin's key is, the sooner it is kept, (F, K).
    weights: Tensor  #: What each bin's vote counts for, before the frequencies are weighed, (F, K).
    spectra: Tensor  #: The bins' values in each channel, complex (F, K, M).


class _DrawState(NamedTuple):
    """What is carried from one window to the next."""

    sound: _Reservoir  #: The best of the STFT's bins so far.
    envelopes: _Reservoir  #: The best of the envelopes' bins so far. Only a spread array has any.
    spectrum: Tensor  #: The power at each frequency, summed over the frames so far, (F,).
    loudest: Tensor  #: The mean power of a bin in the loudest window so far.


def _empty_reservoir(ops: Ops, frequencies: int, channels: Tensor) -> _Reservoir:
    """Return a reservoir of zeros, for the given numbers of frequencies and channels."""
    zeros = ops.zeros((frequencies, _DRAWN_PER_FREQUENCY), "float32")
    spectra = ops.zeros((frequencies, _DRAWN_PER_FREQUENCY, channels), "complex64")
    return _Reservoir(keys=zeros, weights=zeros, spectra=spectra)


def _merged(ops: Ops, kept: _Reservoir, new: _Reservoir) -> _Reservoir:
    """Return the bins of two reservoirs that have the highest keys at each frequency."""
    keys = ops.concatenate([kept.keys, new.keys], 1)
    weights = ops.concatenate([kept.weights, new.weights], 1)
    spectra = ops.concatenate([kept.spectra, new.spectra], 1)
    best = ops.largest(keys, _DRAWN_PER_FREQUENCY)
    return _Reservoir(
        keys=ops.take_by_row(keys, best),
        weights=ops.take_by_row(weights, best),
        spectra=ops.take_by_row(spectra, best),
    )


def _clarity(ops: Ops, power: Tensor) -> Tensor:
    """Return how likely bins of some (F, T) power are to hold direct sound, from 0 to about 1."""

    def delayed(values: Tensor, frames: int) -> Tensor:
        """Return (F, T) values delayed by some frames. Their first frame fills the gap."""
        padding = frames * [values[:, :1]]
        return ops.concatenate([*padding, values[:, :-frames]], 1)

    # Find the largest decayed power of the last eight frames, by doubling a span of two twice.
    ringing = ops.maximum(delayed(power, 1), delayed(power, 2))
    for span in (2, 4):
        ringing = ops.maximum(ringing, _RINGING**span * delayed(ringing, span))

    # A clear bin rises over that decaying sound, and stands out of its frequency's floor.
    new_share = ops.maximum(1 - ringing / power, 0.0)
    floor = ops.exp(ops.mean(ops.log(power), axis=1, keepdims=True))
    audibility = power / (power + _AUDIBLE_RATIO * floor)
    return audibility * (_STEADY_CLARITY + new_share**_ONSET_EXPONENT)


def _novelty(ops: Ops, spectra: Tensor) -> Tensor:
    """Return how unlike its frequency's usual sound each of complex (F, T, M) bins is.

    It is (F, T), and 1 on average. A bin of a talker under a louder fan has much more.
    """
    # The usual sound is the spatial covariance, (F, M, M), of the window's normalised bins.
    bins = likeness.normalized(ops, spectra[..., :_COMPARED_CHANNELS])
    channels = ops.size(bins, 2)
    load = ops.cast(_USUAL_LOAD / ops.double(channels) * ops.eye(channels), "complex64")
    covariance = ops.matrix_transpose(bins) @ ops.conj(bins) / FRAMES + load

    # Whitening by it weakens the bins that come from the usual directions.
    whitened = bins @ ops.matrix_transpose(ops.inv(ops.cholesky(covariance)))
    power = ops.total(ops.power(whitened))[..., 0] + _WHITENED_FLOOR
    return power / ops.mean(power, axis=1, keepdims=True)


def _window_bins(framing: Framing, samples: Tensor) -> tuple[_Reservoir, Tensor]:
    """Return all the bins in a window's samples, without its margins, and their (F, T) power."""
    ops = framing.ops
    start = framing.margin * framing.hop
    end = start + (FRAMES + 1) * framing.hop
    spectra = framing.spectra(samples[start:end])
    channels = ops.size(samples, 1)
    power = ops.total(ops.power(spectra))[..., 0] / ops.single(channels) + POWER_FLOOR

    # A bin that becomes novel counts as an onset, even if its power does not rise.
    novelty = _novelty(ops, spectra)
    weights = _clarity(ops, novelty * power) * ops.sqrt(novelty)
    loudness = ops.exp(_LOUDNESS_EXPONENT * ops.log(power))
    keys = weights * loudness / _KEY_DIVISORS
    return _Reservoir(keys, weights, spectra), power


def _with_window(site: Site, framing: Framing, so_far: _DrawState, window: Tensor) -> _DrawState:
    """Return the state of the draw after the window with that index has been added."""
    ops = site.ops
    samples = framing.samples(window)
    window_bins, power = _window_bins(framing, samples)

    # A spread array's envelopes are drawn by their strength alone.
    def with_envelopes() -> _Reservoir:
        onsets = envelopes.onset_envelopes(site, framing, samples)
        spectra = envelopes.envelope_spectra(site, framing, onsets)
        strength = ops.total(ops.power(spectra))[..., 0]
        envelope_bins = _Reservoir(keys=strength, weights=strength, spectra=spectra)
        return _merged(ops, so_far.envelopes, envelope_bins)

    return _DrawState(
        sound=_merged(ops, so_far.sound, window_bins),
        envelopes=ops.choose(framing.is_spread, with_envelopes, lambda: so_far.envelopes),
        spectrum=so_far.spectrum + ops.sum(power, axis=1),
        loudest=ops.maximum(so_far.loudest, ops.mean(power)),
    )


def _sound_bins(ops: Ops, frequencies: Tensor, state: _DrawState) -> WeightedBins:
    """Return the STFT's drawn bins with their final weights, at half of the (F,) frequencies."""
    # A bin weighs a little less if it is faint for its frequency, and far less if it is silent.
    power = ops.mean(ops.power(state.sound.spectra), axis=2) + POWER_FLOOR
    relative_power = power / ops.max(power, axis=1, keepdims=True)
    loudness = ops.exp(_LOUDNESS_EXPONENT * ops.log(relative_power))
    audibility = power / (power + _SILENT_SHARE * state.loudest)
    weights = state.sound.weights * loudness * audibility

    # The frequencies that have most of the energy, rumble apart, get further votes.
    squared_frequency = ops.single(frequencies / frequencies[-1]) ** 2
    energy = state.spectrum * squared_frequency / (squared_frequency + RUMBLE_SHARE**2)
    row_weights = ops.total(weights) + POWER_FLOOR
    shares_by_weight = (1 - _SHARE_BY_ENERGY) * row_weights / ops.sum(row_weights)
    shares_by_energy = _SHARE_BY_ENERGY * energy[:, None] / ops.sum(energy)
    shares = shares_by_weight + shares_by_energy
    weights = weights / row_weights * shares

    # Of each two neighbouring frequencies, keep the one with the larger share of the votes.
    is_upper_heavier = shares[1::2, 0] > shares[::2, 0]
    rows = 2 * ops.arange(BINS // 2) + ops.nearest_int(ops.single(is_upper_heavier))
    weights = ops.take(weights, rows, 0)
    return WeightedBins(
        frequencies=ops.take(frequencies, rows, 0),
        spectra=ops.take(state.sound.spectra, rows, 0),
        weights=weights / (ops.sum(weights) + POWER_FLOOR),
    )


def _with_envelope_bins(
    site: Site, framing: Framing, sound: WeightedBins, envelope_bins: _Reservoir
) -> WeightedBins:
    """Return the STFT's bins and the envelopes'. The latter weigh more for a wider array."""
    ops = site.ops

    # The STFT's bins count as far as one frame covers the same sound in all channels. A Gaussian
    # of the time that sound takes to cross the array, in hops, stands for that share.
    crossing_hops = site.crossing / framing.hop_seconds
    sound_share = ops.single(ops.exp(-(crossing_hops**2) / 2))
    sound_weights = sound_share * sound.weights

    # The envelopes' frequencies share the rest equally.
    row_weights = ops.total(envelope_bins.weights) + POWER_FLOOR
    envelope_weights = envelope_bins.weights / row_weights / envelopes.FREQUENCIES
    envelope_weights = (1 - sound_share) * envelope_weights
    envelope_frequencies = envelopes.envelope_frequencies(site, framing)
    return WeightedBins(
        frequencies=ops.concatenate([sound.frequencies, envelope_frequencies], 0),
        spectra=ops.concatenate([sound.spectra, envelope_bins.spectra], 0),
        weights=ops.concatenate([sound_weights, envelope_weights], 0),
    )


class KeptBins(NamedTuple):
    """What one pass over a take keeps of it."""

    sound: WeightedBins  #: The STFT's bins.
    envelopes: _Reservoir  #: The bins of a spread array's envelopes, and zeros for any other array.
    reference: Tensor  #: The mean power of a bin in the take's loudest window.

    def voting_bins(self, site: Site, framing: Framing, channels: Tensor = None) -> WeightedBins:
        """Return the bins that vote: the STFT's, and for a spread array the envelopes' too.

        Args:
            site: The array at which they vote.
            framing: The framing with which they were drawn.
            channels: The indices of the channels that the site has, if it has only some of them.
        """
        ops = site.ops
        sound = self.sound
        envelope_bins = self.envelopes
        if channels is not None:
            sound_spectra = ops.take(sound.spectra, channels, 2)
            envelope_spectra = ops.take(envelope_bins.spectra, channels, 2)
            sound = sound._replace(spectra=sound_spectra)
            envelope_bins = envelope_bins._replace(spectra=envelope_spectra)

        def with_envelopes() -> WeightedBins:
            return _with_envelope_bins(site, framing, sound, envelope_bins)

        return WeightedBins(*ops.choose(framing.is_spread, with_envelopes, lambda: sound))


def draw_bins(site: Site, framing: Framing) -> KeptBins:
    """Return the bins of a take that are to vote. The take is read once, a window at a time.

    Args:
        site: The array, whose width sets the envelopes' frames.
        framing: The take with its frames.
    """
    ops = site.ops
    channels = ops.size(framing.take.read(0, 1), 1)
    start = _DrawState(
        sound=_empty_reservoir(ops, BINS, channels),
        envelopes=_empty_reservoir(ops, envelopes.FREQUENCIES, channels),
        spectrum=ops.zeros([BINS], "float32"),
        loudest=ops.single(POWER_FLOOR),
    )

    def add_window(so_far: _DrawState, window: Tensor) -> _DrawState:
        return _with_window(site, framing, so_far, window)

    end = ops.fold(add_window, start, framing.windows)
    return KeptBins(_sound_bins(ops, framing.frequencies, end), end.envelopes, end.loudest)
