"""Drawing the bins that vote in the search, in one pass over a take and in bounded memory.

A bin is likelier to be drawn if it is loud and if it rises over the frames before it, since an
onset holds no echo yet. So it is if it comes from elsewhere than most of its frequency's sound. The
draw has an element of chance, so that steady sound gets its votes too.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.cues import envelopes, likeness
from sfd_keras.cues.framing import BINS, FRAMES, RUMBLE_SHARE, Framing
from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.cues.site import Site

#: So many bins are drawn at each frequency.
COLUMNS = 32
#: A bin has half its weight at so many times its frequency's geometric mean power.
_AUDIBLE = 2.0
#: The weight of a bin that does not rise, where a sharp onset has 1.
_STEADY_WEIGHT = 0.02
#: An onset's weight is this power of the share of the bin that is new.
_ONSET_POWER = 3
#: Earlier sound is taken to ring on, with this factor on its power in each frame.
_RINGING = 0.8
#: A bin's weight also grows as this power of its power.
_LOUDNESS = 0.1
#: A bin is compared with its frequency's usual sound in so many channels, with this load on that.
_COMPARED_CHANNELS, _USUAL_LOAD = 8, 0.03
#: A whitened bin has at least this power, so that silence has a novelty too.
_LEAST_WHITENED = 1e-6
#: A bin is silent below this share of the mean power in the loudest window.
_SILENCE = 1e-6
#: This share of the votes is dealt out by the frequencies' energy, so that a tone gets enough.
_BY_ENERGY = 0.25
#: Fixed lots for a window's bins. Those with the highest weight over their lot are drawn.
_LOTS = np.sqrt(np.random.default_rng(0).exponential(size=(BINS, FRAMES)) + 0.1).astype("float32")


class Drawn(NamedTuple):
    """K bins at each of R frequencies."""

    frequencies: Tensor  #: (R,) in Hz.
    spectra: Tensor  #: Complex (R, K, M).
    weights: Tensor  #: (R, K), which add up to 1.


class _Reservoir(NamedTuple):
    """The bins with the highest keys so far, at each frequency."""

    keys: Tensor
    weights: Tensor
    spectra: Tensor


class _Pass(NamedTuple):
    """What is carried from one window to the next."""

    sound: _Reservoir
    envelopes: _Reservoir
    spectrum: Tensor  #: (BINS,) the summed power.
    loudest: Tensor  #: The mean power of a bin in the loudest window.


def _empty(ops: Ops, rows: int, channels: Tensor) -> _Reservoir:
    nothing = ops.zeros((rows, COLUMNS), "float32")
    return _Reservoir(nothing, nothing, ops.zeros((rows, COLUMNS, channels), "complex64"))


def _merged(ops: Ops, kept: _Reservoir, new: _Reservoir) -> _Reservoir:
    both = [ops.concatenate(pair, 1) for pair in zip(kept, new, strict=True)]
    best = ops.largest(both[0], COLUMNS)
    return _Reservoir(*(ops.take_each(each, best) for each in both))


def _clarity(ops: Ops, power: Tensor) -> Tensor:
    """Return how likely each of (F, T) bins of that power is to hold direct sound, up to 1."""

    def delayed(values: Tensor, frames: int) -> Tensor:
        return ops.concatenate([*frames * [values[:, :1]], values[:, :-frames]], 1)

    # Find what rings on from the last eight frames, by doubling the span twice.
    before = ops.maximum(delayed(power, 1), delayed(power, 2))
    for span in (2, 4):
        before = ops.maximum(before, _RINGING**span * delayed(before, span))

    rising = ops.maximum(1 - before / power, 0.0)
    floor = ops.exp(ops.mean(ops.log(power), axis=1, keepdims=True))
    audible = power / (power + _AUDIBLE * floor)
    return audible * (_STEADY_WEIGHT + rising**_ONSET_POWER)


def _novelty(ops: Ops, spectra: Tensor) -> Tensor:
    """Return how unlike its frequency's usual sound each of complex (F, T, M) bins is.

    It is (F, T), and about 1 on average. A bin of a talker under a louder fan has much more.
    """
    bins = likeness.normalized(ops, spectra[..., :_COMPARED_CHANNELS])
    channels = ops.size(bins, 2)
    load = ops.cast(_USUAL_LOAD / ops.double(channels) * ops.eye(channels), "complex64")
    usual = ops.flipped(bins) @ ops.conj(bins) / FRAMES + load
    whitened = bins @ ops.flipped(ops.inv(ops.cholesky(usual)))
    power = ops.total(ops.power(whitened))[..., 0] + _LEAST_WHITENED
    return power / ops.mean(power, axis=1, keepdims=True)


def _candidates(framing: Framing, samples: Tensor) -> tuple[_Reservoir, Tensor]:
    """Return all the bins in a window's samples, without its margins, and their (F, T) power."""
    ops = framing.ops
    first = framing.margin * framing.hop
    spectra = framing.spectra(samples[first : first + (FRAMES + 1) * framing.hop])
    power = ops.total(ops.power(spectra))[..., 0] / ops.single(ops.size(samples, 1)) + 1e-20
    novelty = _novelty(ops, spectra)
    clarity = _clarity(ops, novelty * power) * ops.sqrt(novelty)
    keys = clarity * ops.exp(_LOUDNESS * ops.log(power)) / _LOTS
    return _Reservoir(keys, clarity, spectra), power


def _with_window(site: Site, framing: Framing, so_far: _Pass, window: Tensor) -> _Pass:
    ops = site.ops
    samples = framing.samples(window)
    candidates, power = _candidates(framing, samples)

    # A spread array's envelopes are drawn by their strength alone.
    def with_envelopes() -> _Reservoir:
        rises = envelopes.onset_envelopes(site, framing, samples)
        columns = envelopes.envelope_spectra(site, framing, rises)
        strength = ops.total(ops.power(columns))[..., 0]
        return _merged(ops, so_far.envelopes, _Reservoir(strength, strength, columns))

    return _Pass(
        _merged(ops, so_far.sound, candidates),
        ops.choose(framing.is_spread, with_envelopes, lambda: so_far.envelopes),
        so_far.spectrum + ops.sum(power, axis=1),
        ops.maximum(so_far.loudest, ops.mean(power)),
    )


def _sound_bins(ops: Ops, frequencies: Tensor, whole: _Pass) -> Drawn:
    """Return the sound's own bins, at the louder of each two neighbouring frequencies."""
    power = ops.mean(ops.power(whole.sound.spectra), axis=2) + 1e-20
    loudness = ops.exp(_LOUDNESS * ops.log(power / ops.max(power, axis=1, keepdims=True)))
    is_heard = power / (power + _SILENCE * whole.loudest)
    weights = whole.sound.weights * loudness * is_heard

    # The frequencies that hold most of the energy, rumble apart, get further votes.
    relative = ops.single(frequencies / frequencies[-1]) ** 2
    energy = whole.spectrum * relative / (relative + RUMBLE_SHARE**2)
    row_weights = ops.total(weights) + 1e-20
    shares = (1 - _BY_ENERGY) * row_weights / ops.sum(row_weights)
    shares = shares + _BY_ENERGY * energy[:, None] / ops.sum(energy)
    weights = weights / row_weights * shares

    rows = 2 * ops.arange(BINS // 2) + ops.whole(ops.single(shares[1::2, 0] > shares[::2, 0]))
    weights = ops.take(weights, rows, 0)
    return Drawn(
        ops.take(frequencies, rows, 0),
        ops.take(whole.sound.spectra, rows, 0),
        weights / (ops.sum(weights) + 1e-20),
    )


def _with_envelope_bins(site: Site, framing: Framing, sound: Drawn, kept: _Reservoir) -> Drawn:
    """Return the sound's bins and the envelopes'. The wider the array, the more those weigh."""
    ops = site.ops
    overlap = ops.single(ops.exp(-((site.crossing / framing.hop_seconds) ** 2) / 2))
    weights = kept.weights / (ops.total(kept.weights) + 1e-20) / envelopes.FREQUENCIES
    return Drawn(
        ops.concatenate([sound.frequencies, envelopes.envelope_frequencies(site, framing)], 0),
        ops.concatenate([sound.spectra, kept.spectra], 0),
        ops.concatenate([overlap * sound.weights, (1 - overlap) * weights], 0),
    )


class Draw(NamedTuple):
    """What one pass over a take keeps of it."""

    sound: Drawn  #: The sound's own bins.
    envelopes: _Reservoir  #: Those of a spread array's envelopes.
    reference: Tensor  #: The mean power of a bin in the take's loudest window.

    def voting(self, site: Site, framing: Framing, channels: Tensor = None) -> Drawn:
        """Return the bins that vote at a site, which may have only some of the ``channels``."""
        ops = site.ops
        sound = self.sound
        kept = self.envelopes
        if channels is not None:
            sound = sound._replace(spectra=ops.take(sound.spectra, channels, 2))
            kept = kept._replace(spectra=ops.take(kept.spectra, channels, 2))
        return Drawn(
            *ops.choose(
                framing.is_spread,
                lambda: _with_envelope_bins(site, framing, sound, kept),
                lambda: sound,
            )
        )


def draw_bins(site: Site, framing: Framing) -> Draw:
    """Return the bins of a take that are to vote."""
    ops = site.ops
    channels = ops.size(framing.take.read(0, 1), 1)
    start = _Pass(
        _empty(ops, BINS, channels),
        _empty(ops, envelopes.FREQUENCIES, channels),
        ops.zeros([BINS], "float32"),
        ops.single(1e-20),
    )
    whole = ops.fold(
        lambda so_far, window: _with_window(site, framing, so_far, window), start, framing.windows
    )
    return Draw(_sound_bins(ops, framing.frequencies, whole), whole.envelopes, whole.loudest)
