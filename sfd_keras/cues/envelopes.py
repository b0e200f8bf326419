"""Onset envelopes, for microphones that are too far apart for their phases to be reliable.

An *onset envelope* says how sharply a channel's level rises, in a few bands and in fine *steps* of
time. It has the same delays as the sound, but unlike the phase it tolerates errors in the
microphones' positions, wind and reverberation.

A *spread* array, which sound takes a large part of an STFT frame to cross, uses the envelopes
twice. Their spectra vote for *places* (candidate source positions), as the bins of the sound itself
do. Their *agreement* across the channels, once they are aligned to a place, is an input of the
networks.

A *window* is a block of 128 STFT frames. The constants are empirical.

In shapes, N counts samples or steps, M microphones, P places and K columns of spectra.
"""

from typing import NamedTuple

from sfd_keras.cues.framing import FRAMES, Framing, fourier_kernel, short_time_spectra
from sfd_keras.cues.ops import POWER_FLOOR, Tensor
from sfd_keras.cues.site import Site

#: An envelope has this many bands, which divide the framing's band evenly.
BANDS = 4
#: A band's power is the sum over this many frequencies.
_BINS_IN_BAND = 3
#: The lowest of all those frequencies is this share of their spacing, clear of any rumble.
_FIRST_BIN = 0.7
#: An envelope has about this many steps to one of the framing's hops.
_STEPS_IN_HOP = 16
#: The time over which a level is averaged, as a share of the time that sound takes to cross the
#: array.
_SMOOTHING_CROSSINGS = 0.015
#: The lower limit on that averaging time, in steps.
_LEAST_SMOOTHING_STEPS = 2
#: A level is compared with the mean level before it, over this many averaging times.
_LOOK_BACK = 4
#: The floor that is added to both levels, as a share of the mean power, so that near-silence shows
#: no rises.
_SILENT_SHARE = 1e-3
#: The threshold that is subtracted from each rise, in the natural logarithm of the power. Smaller
#: rises are taken for random fluctuation.
_CHANCE_RISE = 0.6
#: The regulariser that is added to the rises' mean square, so that faint rises show no agreement.
_FAINT_RISE_ENERGY = 0.01

#: The envelopes' spectra have this many frequencies.
FREQUENCIES = 56
#: The lowest of them is this multiple of their spacing.
_FIRST_FREQUENCY = 2
#: The approximate limit on the highest of those frequencies, in cycles a step.
_MOST_CYCLES = 0.35
#: The length of the frames of the envelopes' spectra, in times that sound takes to cross the array.
_FRAME_CROSSINGS = 4.0


class Envelopes(NamedTuple):
    """The onset envelopes of one window with its margins."""

    #: The rise at each step, in the natural logarithm of the power, (N, BANDS, M). It is 0 or more.
    rises: Tensor
    step: Tensor  #: The number of samples from one step to the next.


def _step_samples(framing: Framing) -> Tensor:
    """Return the number of samples from one step of an envelope to the next."""
    return framing.ops.maximum(framing.hop // _STEPS_IN_HOP, 1)


def onset_envelopes(site: Site, framing: Framing, samples: Tensor) -> Envelopes:
    """Return the onset envelopes of a window.

    Args:
        site: The array. The wider it is, the more the levels are smoothed.
        framing: The take's framing, which sets the bands and the steps.
        samples: The window's samples from ``Framing.samples``, (N, M).
    """
    ops = site.ops
    step = _step_samples(framing)
    rate = framing.take.rate

    # Very short frames give each band's power in each step.
    bins = BANDS * _BINS_IN_BAND
    top = framing.frequencies[-1]
    frequencies = top * (ops.double(ops.arange(bins)) + _FIRST_BIN) / bins
    kernel = fourier_kernel(ops, frequencies / rate, step)
    power = ops.power(short_time_spectra(ops, samples, kernel))
    steps = ops.size(power, 1)
    power = ops.sum(ops.reshape(power, (BANDS, _BINS_IN_BAND, steps, -1)), axis=1)
    cumulative = ops.cumsum(ops.double(ops.transpose(power, (1, 0, 2))), 0)

    def mean_power(first: Tensor, last: Tensor) -> Tensor:
        """Return the mean power from ``first`` steps after each step until ``last`` after it."""
        start = ops.clip(ops.arange(steps) + first, 0, steps - 2)
        end = ops.clip(ops.arange(steps) + last, start + 1, steps - 1)
        energy = ops.take(cumulative, end, 0) - ops.take(cumulative, start, 0)
        return ops.single(energy) / ops.single(end - start)[:, None, None]

    # Compare the level just after each step with that before it.
    smoothing = ops.nearest_int(_SMOOTHING_CROSSINGS * site.crossing * rate / ops.double(step))
    smoothing = ops.maximum(smoothing, _LEAST_SMOOTHING_STEPS)
    floor = _SILENT_SHARE * ops.mean(power) + POWER_FLOOR
    power_after = mean_power(0, smoothing) + floor
    power_before = mean_power(-_LOOK_BACK * smoothing, 0) + floor
    rises = ops.maximum(ops.log(power_after / power_before) - _CHANCE_RISE, 0.0)
    return Envelopes(rises, step)


def envelope_frequencies(site: Site, framing: Framing) -> Tensor:
    """Return the frequencies of the envelopes' spectra, (FREQUENCIES,) in Hz.

    Args:
        site: The array. The wider it is, the lower the frequencies are.
        framing: The take's framing, whose steps bound the frequencies.
    """
    ops = site.ops
    highest = _MOST_CYCLES * framing.take.rate / ops.double(_step_samples(framing))
    frame_seconds = _FRAME_CROSSINGS * site.crossing
    spacing = ops.minimum(1 / frame_seconds, highest / FREQUENCIES)
    return spacing * ops.double(_FIRST_FREQUENCY + ops.arange(FREQUENCIES))


def envelope_spectra(site: Site, framing: Framing, envelopes: Envelopes) -> Tensor:
    """Return the short-time spectra of a window's envelopes, complex (FREQUENCIES, K, M).

    There is a column for each band in each frame.

    Args:
        site: The array, whose width sets the length of these frames.
        framing: The take's framing.
        envelopes: The envelopes of one window.
    """
    ops = site.ops
    steps_per_second = framing.take.rate / ops.double(envelopes.step)
    # These frames overlap by half, so their hop is half their length.
    hop = ops.nearest_int(_FRAME_CROSSINGS / 2 * site.crossing * steps_per_second)
    cycles_per_step = envelope_frequencies(site, framing) / steps_per_second
    kernel = fourier_kernel(ops, cycles_per_step, hop)

    # Each band of each channel is transformed as a signal of its own.
    steps = ops.size(envelopes.rises)
    channels = ops.size(envelopes.rises, 2)
    signals = ops.reshape(envelopes.rises, (steps, -1))
    spectra = short_time_spectra(ops, signals, kernel)
    return ops.reshape(spectra, (FREQUENCIES, -1, channels))


def agreement(site: Site, framing: Framing, envelopes: Envelopes, lags: Tensor) -> Tensor:
    """Return how well the channels' envelopes agree once they are aligned to each of P places.

    Args:
        site: The array, with its speed of sound.
        framing: The take's framing.
        envelopes: The envelopes of one window.
        lags: The path lengths from each place to the microphones, less their mean, (P, M) in m.

    Returns:
        Two numbers for each band in each frame, (P, BANDS, FRAMES, 2): the share of the envelopes'
        energy that all channels have in common, and the RMS of that common rise.
    """
    ops = site.ops
    step = ops.double(envelopes.step)
    channels = ops.size(lags, 1)

    # Lay evenly spaced moments over the window's frames, and express them in the envelopes' steps.
    # The first frame is centred ``margin + 1`` hops into the samples, and its moments begin half a
    # hop earlier. The rise with the index i is centred i + 1 steps into the samples.
    moments_in_hops = ops.double(ops.arange(FRAMES * _STEPS_IN_HOP)) / _STEPS_IN_HOP
    moments_in_hops = moments_in_hops + ops.double(framing.margin) + 0.5
    moments = moments_in_hops * ops.double(framing.hop) / step - 1

    # Find the step at which each moment's sound reaches each microphone, (P, moments, M).
    delays = lags / site.speed * framing.take.rate / step
    arrivals = ops.nearest_int(moments[:, None] + delays[:, None])
    arrivals = ops.clip(arrivals, 0, ops.size(envelopes.rises) - 1)

    # Read the rises there, as (BANDS, P, moments, M). Steps and channels share one axis for that.
    by_band = ops.reshape(ops.transpose(envelopes.rises, (1, 0, 2)), (BANDS, -1))
    aligned = ops.take(by_band, arrivals * channels + ops.arange(channels), 1)

    def mean_in_frames(values: Tensor) -> Tensor:
        """Return the mean over the moments of each frame, (P, BANDS, FRAMES)."""
        by_frame = ops.reshape(values, (BANDS, -1, FRAMES, _STEPS_IN_HOP))
        return ops.transpose(ops.total(by_frame)[..., 0], (1, 0, 2)) / _STEPS_IN_HOP

    # The mean over the channels has all of the energy only if the channels are equal.
    common_rise = ops.total(aligned) / ops.single(channels)
    common_energy = mean_in_frames(common_rise**2)
    energy = mean_in_frames(ops.total(aligned * aligned) / ops.single(channels))
    common_share = common_energy / (energy + _FAINT_RISE_ENERGY)
    return ops.stack([common_share, ops.sqrt(common_energy)], -1)
