"""Finding the channels of a take that are no microphone at their place, or that are too weak."""

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.channels import against_neighbours, far_from_its_place, name_channels, strangers
from sfd_keras.dsp.stft import phat
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.recordings.hearing import Heard
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.solvers.arrival_times import out_of_place
from sfd_keras.solvers.envelope_places import envelopes_in_frames

#: So many channels may be left out for their misfit with the sources, one at a time.
MOST_MISFITS = 3
#: Fewer microphones than this can bend a source to suit any one of them.
_FEWEST_JUDGED = 5
#: The same by their times of arrival alone.
_FEWEST_TIMED = 7
#: A drawn bin counts for this share of a clear onset when neighbours are compared.
_BIN_WEIGHT = 0.1
#: A bin is silent below this share of the loudest at its frequency.
_SILENT_SHARE = 1e-6
#: A frequency counts half if a source has this share of its mean weight there.
_FAINT_SHARE = 0.1


def without_misfits(opened: OpenTake, rows: np.ndarray) -> OpenTake:
    """Return the take without the faulty channels that have those indices."""
    channels = opened.request.measurement.channels
    warning = (
        f"left out {name_channels(channels[rows])}: misfit with the other channels (a wrong "
        "position, a dead microphone, reversed polarity, or a board's processed or loopback "
        "channel)"
    )
    return opened.without(channels[rows], warning)


def without_misplaced(opened: OpenTake) -> OpenTake:
    """Return the take without a lone microphone that is said to be far from where it is."""
    sound = opened.draw.sound
    wavenumbers = opened.model.wavenumbers(sound.frequencies)
    row = far_from_its_place(opened.model.microphones, wavenumbers, sound.spectra)
    if row is None:
        return opened
    channels = opened.request.measurement.channels
    warning = (
        f"left out channel {channels[row]}: it hears what the others hear, though its position is "
        "far from theirs; check the geometry"
    )
    return opened.without(channels[row], warning)


def without_latecomers(opened: OpenTake, front: StftFrontEnd, position: np.ndarray) -> OpenTake:
    """Return the take without the spread microphones that hear a (3,) place too late or early."""
    if len(front.site.array) < _FEWEST_TIMED:
        return opened
    envelopes = envelopes_in_frames(front.site, front.sketch.stft, front.sketch.onsets)
    for row, metres in out_of_place(front.site, envelopes, position).items():
        channel = front.sketch.channels[row]
        warning = (
            f"left out channel {channel}: its path is {abs(metres):.2g} m "
            f"{'longer' if metres > 0 else 'shorter'} than its position implies; check the "
            "geometry, and its clock"
        )
        opened = opened.without(channel, warning)
    return opened


def _against_neighbours(opened: OpenTake) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the channels that are unlike their neighbours, and each one's gain."""
    model = opened.model
    # A pulse falls into other parts of a short frame in each channel, which changes its level.
    if model.propagation.is_coincident or opened.request.responses:
        return np.zeros(0, int), np.ones(len(model.array))
    sound = opened.draw.sound
    distances = np.linalg.norm(model.microphones[:, None] - model.microphones, axis=-1)
    radians = model.wavenumbers(sound.frequencies)[:, None, None] * distances
    # A short take has fewer frames than bins are drawn, and the others are silent.
    power = energy(sound.spectra)
    weights = _BIN_WEIGHT * (power > _SILENT_SHARE * power.max(axis=1, keepdims=True))
    return against_neighbours(radians, sound.spectra, weights)


def without_strangers(opened: OpenTake) -> OpenTake:
    """Return the take without the channels that do not hear what their neighbours do."""
    unlike, _ = _against_neighbours(opened)
    return without_misfits(opened, unlike) if unlike.size else opened


def with_equal_gains(opened: OpenTake) -> OpenTake:
    """Return the take with any channel that is far weaker or stronger matched to its neighbours."""
    _, gains = _against_neighbours(opened)
    # Directional capsules differ in level by design.
    if (gains == 1).all() or not opened.model.propagation.is_default:
        return opened
    channels = opened.request.measurement.channels
    warnings = [
        f"channel {channel} is {abs(step):.0f} dB {'weaker' if step < 0 else 'stronger'} than its "
        "neighbours, so its gain was matched to theirs; check it, or give --calibration"
        for channel, step in zip(channels, 20 * np.log10(gains), strict=True)
        if step
    ]
    return opened.amplified(1 / gains, warnings)


def unlike_the_sources(heard: Heard, sources: list[Source]) -> int | None:
    """Return the index of a channel whose phases do not follow the sources that the others hear.

    It has bent the fit, so another is judged only by a fit without it.
    """
    site = heard.own_site
    sources = [each for each in sources if each.is_sure]
    # Of spread microphones, the far ones hear little but the room.
    is_comparable = not (site.propagation.is_coincident or heard.opened.framing.is_spread)
    if not (sources and is_comparable and len(site.array) >= _FEWEST_JUDGED):
        return None
    wavenumbers = site.wavenumbers(heard.findings.frequencies)

    # Turn each source's own bins back by its delays, and compare each channel with all the others.
    agreement = np.zeros(len(site.array))
    total_weight = 1e-30
    for source in sources:
        field = heard.field_of(source)
        aligned = phat(field.spectra * site.green(source.position[None], wavenumbers).conj())
        others = aligned.sum(axis=2, keepdims=True) - aligned
        cosines = (aligned * others.conj()).real / (np.abs(others) + 1e-9)
        # The masks favour the frequencies at which a faulty channel does least harm, so undo that.
        by_frequency = field.weights.sum(axis=1, keepdims=True)
        weights = field.weights / (by_frequency + _FAINT_SHARE * by_frequency.mean() + 1e-30)
        weights *= wavenumbers[:, None]
        agreement += np.tensordot(weights, cosines, 2)
        total_weight += weights.sum()
    agreement /= total_weight

    # A few channels may be at fault. If many disagree, the sources are no points.
    usual = float(np.sort(agreement)[min(MOST_MISFITS, len(agreement) // 2)])
    return int(heard.opened.used[agreement.argmin()]) if strangers(agreement, usual).size else None
