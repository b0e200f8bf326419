"""Finding a take's faulty channels, and matching the gain of one that is far too weak or strong.

A channel is left out, with a warning, if it is far from its stated position, if its signal is
unlike its neighbours', or if the sources' sound reaches it at other times or phases than its
position implies. A channel's *row* is its index among the take's channels. Its *number* is the one
that the user knows, which stays the same when others are left out.

A *take* is one recording, and its *site* is the array with its search region and its propagation.
Its *drawn bins* are a sample of its clearest time-frequency bins, and a source's *own bins* are
those that the source dominates. *Spread* microphones are too many wavelengths apart for their
phases to be predicted. The thresholds are heuristic choices, not derived values.

In shapes, M counts microphones, F frequencies, and K the bins at each frequency.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.channels import (
    compare_with_neighbours,
    disagreeing_channels,
    misplaced_microphone,
    name_channels,
)
from sfd_keras.dsp.stft import phat
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.recordings.hearing import HeardTake
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.solvers.arrival_times import misplaced_channels
from sfd_keras.solvers.envelope_places import envelopes_in_frames

#: The most channels that are left out for their misfit with the sources, one at a time.
MAX_MISFITS = 3
#: The fewest channels for a test of their phases. With fewer, a fitted source can absorb any fault.
_MIN_CHANNELS_FOR_PHASES = 5
#: The fewest channels for a test of their times of arrival, for the same reason.
_MIN_CHANNELS_FOR_TIMES = 7
#: The weight of a drawn bin when neighbours are compared, where a clear onset would have 1.
_DRAWN_BIN_WEIGHT = 0.1
#: A bin is silent below this share of the power of the loudest bin at its frequency.
_SILENT_SHARE = 1e-6
#: The regulariser with which a source's weights are equalised over frequency, as a share of their
#: mean.
_FAINT_FREQUENCY_SHARE = 0.1


class _NeighbourComparison(NamedTuple):
    """How each channel compares with the microphones that are close to it."""

    unlike_rows: np.ndarray  #: The rows of the channels that are unlike their neighbours.
    gains: np.ndarray  #: (M,) each channel's amplitude over its neighbours', or 1 if it is usual.


def without_misfits(opened: OpenTake, rows: np.ndarray) -> OpenTake:
    """Return the take without some channels that do not fit the others, and with a warning.

    Args:
        opened: The take that has those channels.
        rows: The indices of the faulty channels among the take's.
    """
    numbers = opened.request.measurement.channels[rows]
    warning = (
        f"left out {name_channels(numbers)}: misfit with the other channels (a wrong "
        "position, a dead microphone, reversed polarity, or a board's processed or loopback "
        "channel)"
    )
    return opened.without_channels(numbers, warning)


def without_misplaced(opened: OpenTake) -> OpenTake:
    """Return the take without a lone microphone that is stated to be far off, but sounds near.

    Args:
        opened: The take, which comes back as it is if it has no such microphone.
    """
    sound = opened.draw.sound
    wavenumbers = opened.array_model.wavenumbers(sound.frequencies)
    row = misplaced_microphone(opened.array_model.microphones, wavenumbers, sound.spectra)
    if row is None:
        return opened
    number = opened.request.measurement.channels[row]
    warning = (
        f"left out channel {number}: it hears what the others hear, though its position is "
        "far from theirs; check the geometry"
    )
    return opened.without_channels(number, warning)


def without_mistimed(opened: OpenTake, front: StftFrontEnd, position: np.ndarray) -> OpenTake:
    """Return the take without the spread microphones that a source reaches too late or too early.

    Args:
        opened: The take. The very same object comes back if no microphone is left out.
        front: The take's frames, in which the pairs of channels are correlated.
        position: The strongest source's position in m, (3,).
    """
    if len(front.site.array) < _MIN_CHANNELS_FOR_TIMES:
        return opened
    envelopes = envelopes_in_frames(front.site, front.sketch.stft, front.sketch.onsets)
    for row, excess_path_m in misplaced_channels(front.site, envelopes, position).items():
        number = front.sketch.channels[row]
        comparative = "longer" if excess_path_m > 0 else "shorter"
        warning = (
            f"left out channel {number}: its path is {abs(excess_path_m):.2g} m "
            f"{comparative} than its position implies; check the geometry, and its clock"
        )
        opened = opened.without_channels(number, warning)
    return opened


def _compare_neighbours(opened: OpenTake) -> _NeighbourComparison:
    """Return how each channel compares with its neighbours, in the bins drawn from the take."""
    site = opened.array_model
    # Sensors at one place differ by design. An impulse response's pulse falls into another part of
    # a short frame in each channel, which changes its level. So neither can be compared.
    if site.propagation.is_coincident or opened.request.responses:
        return _NeighbourComparison(np.zeros(0, int), np.ones(len(site.array)))
    sound = opened.draw.sound
    distances = np.linalg.norm(site.microphones[:, None] - site.microphones, axis=-1)
    distances_rad = site.wavenumbers(sound.frequencies)[:, None, None] * distances

    # A short take has fewer frames than bins are drawn. The surplus bins are silent.
    power = energy(sound.spectra)
    has_sound = power > _SILENT_SHARE * power.max(axis=1, keepdims=True)
    weights = _DRAWN_BIN_WEIGHT * has_sound
    return _NeighbourComparison(*compare_with_neighbours(distances_rad, sound.spectra, weights))


def without_unlike_neighbours(opened: OpenTake) -> OpenTake:
    """Return the take without the channels whose signals are unlike their neighbours'.

    Args:
        opened: The take, which comes back as it is if it has no such channel.
    """
    rows = _compare_neighbours(opened).unlike_rows
    return without_misfits(opened, rows) if rows.size else opened


def with_equal_gains(opened: OpenTake) -> OpenTake:
    """Return the take with any channel that is far weaker or stronger matched to its neighbours.

    Args:
        opened: The take at its likeliest site. Gains are matched only in a free field.
    """
    gains = _compare_neighbours(opened).gains
    # Directional capsules, and microphones on a solid body, differ in level by design.
    if (gains == 1).all() or not opened.array_model.propagation.is_default:
        return opened

    warnings = []
    numbers = opened.request.measurement.channels
    for number, gain_db in zip(numbers, 20 * np.log10(gains), strict=True):
        if gain_db:
            comparative = "weaker" if gain_db < 0 else "stronger"
            warnings.append(
                f"channel {number} is {abs(gain_db):.0f} dB {comparative} than its "
                "neighbours, so its gain was matched to theirs; check it, or give --calibration"
            )
    return opened.amplified(1 / gains, warnings)


def _phase_agreement(heard: HeardTake, sources: list[Source]) -> np.ndarray:
    """Return how well each channel that the networks heard agrees in phase with the others, (M,).

    The agreement is the mean cosine of the phase difference in the sources' own bins, after each
    source's delays are taken out. It is 1 for a perfect channel, and -1 for a reversed one.
    """
    site = heard.direct_sound_site
    wavenumbers = site.wavenumbers(heard.findings.frequencies)
    agreement = np.zeros(len(site.array))
    total_weight = 1e-30
    for source in sources:
        # Undo the source's delays, and compare each channel with the sum of all the others.
        bins = heard.own_bins_of(source)
        aligned = phat(bins.spectra * site.green(source.position[None], wavenumbers).conj())
        other_channels = aligned.sum(axis=2, keepdims=True) - aligned
        cosines = (aligned * other_channels.conj()).real / (np.abs(other_channels) + 1e-9)

        # The masks favour the frequencies at which a faulty channel does least harm, so undo that.
        # Each frequency then counts in proportion to its wavenumber.
        weight_by_frequency = bins.weights.sum(axis=1, keepdims=True)
        faint_weight = _FAINT_FREQUENCY_SHARE * weight_by_frequency.mean()
        weights = bins.weights / (weight_by_frequency + faint_weight + 1e-30)
        weights *= wavenumbers[:, None]
        agreement += np.tensordot(weights, cosines, 2)
        total_weight += weights.sum()
    agreement /= total_weight
    return agreement


def misfit_channel(heard: HeardTake, sources: list[Source]) -> int | None:
    """Return the row of a channel whose phases do not follow the sources, or None if all do.

    Only the worst channel is named. It has biased the fit, so the others can be judged only by a
    new fit without it. The answer is None too if the phases cannot be tested: with no sure source,
    with few channels, or with spread or coincident microphones.

    Args:
        heard: The take, with the networks' findings and each place's own bins.
        sources: The take's sources, of which only the sure ones are used.
    """
    site = heard.direct_sound_site
    sure_sources = [source for source in sources if source.is_sure]
    # Of spread microphones, the far ones receive little but reverberation.
    is_comparable = not (site.propagation.is_coincident or heard.opened.framing.is_spread)
    if not (sure_sources and is_comparable and len(site.array) >= _MIN_CHANNELS_FOR_PHASES):
        return None
    agreement = _phase_agreement(heard, sure_sources)

    # Only a few channels may be at fault, so the next worst one sets the standard. If many
    # disagree, the cause is that the sources are not points.
    max_faulty = min(MAX_MISFITS, len(agreement) // 2)
    usual_agreement = float(np.sort(agreement)[max_faulty])
    if disagreeing_channels(agreement, usual_agreement).size:
        return int(heard.opened.used[agreement.argmin()])
    return None
