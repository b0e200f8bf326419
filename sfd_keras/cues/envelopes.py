"""Onset envelopes, for microphones that are too far apart for their phases to hold.

An onset envelope says how sharply a channel's level rises, in a few bands and in fine steps of
time. It is delayed as the sound is, but it survives a rough survey, wind and reverberation.
"""

from typing import NamedTuple

from sfd_keras.cues.framing import FRAMES, Framing, fourier_kernel, short_time_spectra
from sfd_keras.cues.ops import Tensor
from sfd_keras.cues.site import Site

#: An envelope has so many bands, each of so many bins, and about so many steps to a hop.
BANDS, _BINS_IN_BAND, _STEPS_IN_HOP = 4, 3, 16
#: The lowest bin lies at this share of the bins' spacing, clear of any rumble.
_FIRST_BIN = 0.7
#: No rise is heard below this share of the mean power.
_SILENCE = 1e-3
#: Rises with less than this energy agree only by chance.
_FAINT_RISE = 0.01
#: A level is a mean over this share of the time that sound takes to cross the array,
_SMOOTHING = 0.015
#: and is compared with the mean over so many times as long before it.
_LOOK_BACK = 4
#: A rise by less than this, in the natural logarithm of the power, is taken for chance.
_CHANCE_RISE = 0.6
#: The envelopes' spectra have so many frequencies, in frames of so many crossings.
FREQUENCIES, _FRAME_CROSSINGS = 56, 4.0
#: The highest of them has at most so many cycles a step.
_MOST_CYCLES = 0.35


class Envelopes(NamedTuple):
    """The onset envelopes of one window with its margins."""

    rises: Tensor  #: (N, BANDS, M) in the natural logarithm of the power.
    step: Tensor  #: The samples from one to the next.


def _step(framing: Framing) -> Tensor:
    return framing.ops.maximum(framing.hop // _STEPS_IN_HOP, 1)


def onset_envelopes(site: Site, framing: Framing, samples: Tensor) -> Envelopes:
    """Return the envelopes of a window's (N, M) samples."""
    ops = site.ops
    step = _step(framing)
    rate = framing.take.rate

    # Very short frames give each band's power in each step.
    bins = BANDS * _BINS_IN_BAND
    hertz = framing.frequencies[-1] * (ops.double(ops.arange(bins)) + _FIRST_BIN) / bins
    power = ops.power(short_time_spectra(ops, samples, fourier_kernel(ops, hertz / rate, step)))
    steps = ops.size(power, 1)
    power = ops.sum(ops.reshape(power, (BANDS, _BINS_IN_BAND, steps, -1)), axis=1)
    running = ops.cumsum(ops.double(ops.transpose(power, (1, 0, 2))), 0)

    def mean_power(first: Tensor, last: Tensor) -> Tensor:
        """Return the mean from so many steps after each step until so many after it."""
        start = ops.clip(ops.arange(steps) + first, 0, steps - 2)
        end = ops.clip(ops.arange(steps) + last, start + 1, steps - 1)
        energy = ops.take(running, end, 0) - ops.take(running, start, 0)
        return ops.single(energy) / ops.single(end - start)[:, None, None]

    # Compare the level just after each step with that before it.
    width = ops.maximum(ops.whole(_SMOOTHING * site.crossing * rate / ops.double(step)), 2)
    floor = _SILENCE * ops.mean(power) + 1e-20
    ratio = (mean_power(0, width) + floor) / (mean_power(-_LOOK_BACK * width, 0) + floor)
    return Envelopes(ops.maximum(ops.log(ratio) - _CHANCE_RISE, 0.0), step)


def envelope_frequencies(site: Site, framing: Framing) -> Tensor:
    """Return the (FREQUENCIES,) frequencies in Hz of the envelopes' spectra."""
    ops = site.ops
    highest = _MOST_CYCLES * framing.take.rate / ops.double(_step(framing))
    spacing = ops.minimum(1 / (_FRAME_CROSSINGS * site.crossing), highest / FREQUENCIES)
    return spacing * ops.double(2 + ops.arange(FREQUENCIES))


def envelope_spectra(site: Site, framing: Framing, envelopes: Envelopes) -> Tensor:
    """Return complex (FREQUENCIES, K, M) spectra, with a column for each band in each frame."""
    ops = site.ops
    steps_per_second = framing.take.rate / ops.double(envelopes.step)
    hop = ops.whole(_FRAME_CROSSINGS / 2 * site.crossing * steps_per_second)
    kernel = fourier_kernel(ops, envelope_frequencies(site, framing) / steps_per_second, hop)
    signals = ops.reshape(envelopes.rises, (ops.size(envelopes.rises), -1))
    spectra = short_time_spectra(ops, signals, kernel)
    return ops.reshape(spectra, (FREQUENCIES, -1, ops.size(envelopes.rises, 2)))


def agreement(site: Site, framing: Framing, envelopes: Envelopes, lags: Tensor) -> Tensor:
    """Return how well the envelopes agree once they are aligned to each of P places.

    Args:
        site: The site.
        framing: The take's framing.
        envelopes: Those of one window.
        lags: (P, M) each place's paths less their mean, in m.

    Returns:
        (P, BANDS, FRAMES, 2): the share of the envelopes' energy that all channels have in common,
        and the size of that common rise.
    """
    ops = site.ops
    step = ops.double(envelopes.step)
    channels = ops.size(lags, 1)

    # Find the step at which each channel hears each moment of the window's frames.
    hops = ops.double(ops.arange(FRAMES * _STEPS_IN_HOP)) / _STEPS_IN_HOP
    moments = (hops + ops.double(framing.margin) + 0.5) * ops.double(framing.hop) / step - 1
    delays = lags / site.speed * framing.take.rate / step
    heard_at = ops.whole(moments[:, None] + delays[:, None])
    heard_at = ops.clip(heard_at, 0, ops.size(envelopes.rises) - 1)
    by_band = ops.reshape(ops.transpose(envelopes.rises, (1, 0, 2)), (BANDS, -1))
    aligned = ops.take(by_band, heard_at * channels + ops.arange(channels), 1)

    def mean_in_frames(values: Tensor) -> Tensor:
        frames = ops.reshape(values, (BANDS, -1, FRAMES, _STEPS_IN_HOP))
        return ops.transpose(ops.total(frames)[..., 0], (1, 0, 2)) / _STEPS_IN_HOP

    common = mean_in_frames((ops.total(aligned) / ops.single(channels)) ** 2)
    energy = mean_in_frames(ops.total(aligned * aligned) / ops.single(channels))
    return ops.stack([common / (energy + _FAINT_RISE), ops.sqrt(common)], -1)
