"""The warnings and the notes on a recording's result. Making them never changes the result.

A warning says what is doubtful about the input, the fit or a source. A note says what was chosen
for the user. Start with ``caveats_of`` and ``notes_of``, at the end.

A *take* is one recording. A *place* is a candidate position, which has a row in the networks'
findings, and its *presence* is the probability that it is a source. An array's width in radians is
that width times the wavenumber. The ``TRAINED`` limits describe the networks' training scenes, and
the other thresholds are heuristic choices.

In shapes, S counts sources.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import azimuth_deg
from sfd_keras.cues.analysis import PRESENCE_THRESHOLD
from sfd_keras.cues.site import MOST_MICROPHONES
from sfd_keras.dsp.stft import phat
from sfd_keras.pipeline.diagnostics.bands import unexplained_warning, unshared_note
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, caveats_about, place_in_words
from sfd_keras.pipeline.diagnostics.fit import POOR_FIT_CAUSES, place_warnings, poor_fit_warning
from sfd_keras.pipeline.diagnostics.mistakes import speed_warnings
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.recordings.hearing import HeardTake
from sfd_keras.pipeline.recordings.results import SourceListing
from sfd_keras.pipeline.recordings.sources import (
    SURE_PRESENCE,
    Source,
    are_loud_enough,
    gaps_between,
)
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.pipeline.result import Measured
from sfd_keras.solvers.count import FEW_CHANNELS
from sfd_keras.solvers.floors import are_images
from sfd_keras.solvers.solution import Solution

#: The warning for a take without sources.
NO_SOURCE_WARNING = (
    f"no source found above the noise and the reverberation; likely causes: {POOR_FIT_CAUSES}"
)
#: The warning for a take whose sources all have a doubtful presence.
_NONE_SURE = f"none of the sources is sure; likely causes: {POOR_FIT_CAUSES}"
#: The warning for a signal that is the same in all channels.
COMMON_SIGNAL_WARNING = (
    "a signal common to all channels (electrical hum, hiss or buzz) is no source, and was passed "
    "over"
)
#: The warning for Ambisonics channels that were stated to be microphones at separate places.
_B_FORMAT = (
    "the channels are in or out of phase at all frequencies, as in Ambisonics, so these directions "
    "are wrong; give --mics ambix, ambix-n3d or fuma"
)

#: A common signal is warned of if it makes over this share of the sound.
_NOTICED_COMMON_SHARE = 0.025
#: The tolerance within which a source's paths to all microphones are equal, as a share of the
#: array's width.
_EQUAL_PATHS_SHARE = 0.02
#: The number of bins in its mask above which a sound that is too faint to be listed gets a note.
_NOTICED_BINS = 30.0
#: A fit is poor if its sources explain less than this share of the sound that was analysed.
_MIN_EXPLAINED_SHARE = 0.03
#: From this presence on, a source's poor fit to a point is put down to the array or the room.
_CERTAIN_PRESENCE = 0.99
#: A place that is not listed is named as a possible source if its presence is over this.
_POSSIBLE_PRESENCE = 0.25
#: A place is apart from a source if their paths differ by over this share of the array's width.
_APART_SHARE = 0.05
#: The networks' probability of a missing source above which the user is warned.
_LIKELY_OMISSION = 0.4

#: The training scenes' arrays are at least this many wavelengths wide at the highest frequency.
_MIN_TRAINED_WAVELENGTHS = 0.25
#: The training scenes' arrays are at most this many wavelengths wide at the highest frequency.
_MAX_TRAINED_WAVELENGTHS = 21_000.0
#: The training scenes have at least this many frames.
_MIN_TRAINED_FRAMES = 12
#: In the training scenes, the band that the networks hear holds at least this share of the sound.
_MIN_TRAINED_SHARE_IN_BAND = 0.02
#: The number of frequency bins that a lone tone is allowed to fill.
_TONE_FREQUENCIES = 4
#: A source is a lone tone if its few strongest frequencies hold over this share of its power.
_TONAL_SHARE = 0.95

#: The numbers of channels in Ambisonics of the orders 1 to 4.
_AMBISONIC_CHANNELS = (4, 9, 16, 25)
#: The array's width in radians above which separate microphones are expected to differ in phase.
_RESOLVING_WIDTH_RAD = 2
#: The threshold for Ambisonics on each channel's mean cosine of twice its phase against the first.
_MIN_DOUBLED_COSINE = 0.05
#: The threshold for Ambisonics on that cosine, averaged over the channels.
_MIN_MEAN_DOUBLED_COSINE = 0.3
#: A channel counts as reversed at times if the mean cosine of its phase is under this share of the
#: smallest of those doubled cosines.
_REVERSED_SHARE = 0.8


class _UnlistedPlace(NamedTuple):
    """A place that may be a source, but that the result does not list."""

    position: np.ndarray  #: (3,) in m.
    presence: float  #: How likely it is to be a source, from 0 to 1.


def presence_warnings(presence: np.ndarray) -> list[str]:
    """Return a warning for each listed source whose presence is doubtful.

    Args:
        presence: The sources' presences in the result's order, (S,). NaN gives no warning.
    """
    return [
        f"source {index + 1} has a presence of only {presence[index]:.2f}, and may not be real"
        for index in np.flatnonzero(presence < SURE_PRESENCE)
    ]


def _poor_point_warnings(sources: list[Source]) -> list[str]:
    """Return a warning for each source of high but not certain presence that no point fits."""
    return [
        f"source {number} fits a point poorly, and may be only an echo or reverberation"
        for number, source in enumerate(sources, 1)
        if SURE_PRESENCE <= source.presence < _CERTAIN_PRESENCE and not source.fits_own_bins
    ]


def _faint_source_warnings(listing: SourceListing) -> list[str]:
    """Return a warning for each source that is so faint that only a stated count lists it."""
    received = listing.levels.direct.sum(axis=2)
    is_loud = are_loud_enough(received, listing.measured.frequencies)
    # A source with a doubtful presence has its warning already. One with NaN has not.
    return [
        f"source {index + 1} is far fainter than the others, and may not be real"
        for index in np.flatnonzero(~is_loud)
        if not listing.sources[index].presence < SURE_PRESENCE
    ]


def _spare_rows(heard: HeardTake, listing: SourceListing) -> list[int]:
    """Return the rows of the findings that belong to no source, and lie apart from the listed ones.

    A place beside a source is only the flank of that source's beam, or the start of its fit. A
    place at a source's image in the floor is its reflection.
    """
    site = heard.site
    places = site.array.centre + heard.findings.positions
    listed_positions = listing.measured.positions
    gaps = gaps_between(site, places, listed_positions)

    # Pass over the sources' own rows, and the places that are their images.
    explained_rows = {row for source in listing.all_sources for row in source.rows}
    if heard.floor:
        for row, place in enumerate(places):
            is_image = are_images(site, heard.floor, np.vstack([listed_positions, place]))[-1]
            if is_image:
                explained_rows.add(row)

    min_gap = _APART_SHARE * site.array.aperture
    return [
        row
        for row, gaps_to_sources in enumerate(gaps)
        if row not in explained_rows and (gaps_to_sources > min_gap).all()
    ]


def _unlisted_places(heard: HeardTake, listing: SourceListing) -> list[_UnlistedPlace]:
    """Return the sources that a stated count leaves out, and then other places by presence."""
    findings = heard.findings
    places = [_UnlistedPlace(source.position, source.presence) for source in listing.unlisted]
    likeliest_first = sorted(_spare_rows(heard, listing), key=lambda row: -findings.presence[row])
    places += [
        _UnlistedPlace(heard.site.array.centre + findings.positions[row], findings.presence[row])
        for row in likeliest_first
        if findings.presence[row] <= PRESENCE_THRESHOLD
    ]
    return places


def _count_warnings(heard: HeardTake, listing: SourceListing) -> list[str]:
    """Return the warnings that a listed source may not be real, or that another may be missing."""
    # Say which of the listed sources may be no sources of their own.
    warnings = presence_warnings(np.array([source.presence for source in listing.sources]))
    warnings += _poor_point_warnings(listing.sources)
    if heard.opened.request.sources is not None:
        warnings += _faint_source_warnings(listing)
    warnings += [
        f"source {number} is a reflection of source {parent}: the same sound, a little later, as "
        "from a wall, a ceiling or a table"
        for number, parent in enumerate(listing.measured.reflection_of or [], 1)
        if parent
    ]

    # Name the place that would be listed next.
    unlisted = _unlisted_places(heard, listing)
    if unlisted and unlisted[0].presence > _POSSIBLE_PRESENCE:
        runner_up = unlisted[0]
        where = place_in_words(heard.site.array, runner_up.position)
        warnings.append(
            f"another source may be at {where}, with a "
            f"presence of {runner_up.presence:.2f}; --sources {len(listing.sources) + 1} lists it"
        )

    # Sources may be missing if every place is one, or if the networks themselves say so.
    findings = heard.findings
    if (findings.presence > PRESENCE_THRESHOLD).all() or findings.omission > _LIKELY_OMISSION:
        warnings.append(
            "there may be more sources than are listed: the networks list up to "
            f"{len(findings.presence)}, and only those that they can tell apart; try a shorter "
            "--time or a narrower --band"
        )
    return warnings


def _training_warnings(heard: HeardTake) -> list[str]:
    """Return a warning for each way in which the take is unlike all the training scenes."""
    opened = heard.opened
    findings = heard.findings
    top_hz = float(findings.frequencies[-1])
    differences = []

    # Check the array's width, which has no meaning for sensors at one place.
    wavelengths = top_hz * float(opened.cue_site.crossing)
    has_trained_width = _MIN_TRAINED_WAVELENGTHS < wavelengths < _MAX_TRAINED_WAVELENGTHS
    if not (has_trained_width or heard.site.propagation.is_coincident):
        differences.append(f"the array is {wavelengths:,.2f} wavelengths wide at {top_hz:.4g} Hz")

    # Check the sound's length.
    frame_count = findings.activity.shape[1]
    if frame_count < _MIN_TRAINED_FRAMES:
        differences.append(f"the sound lasts only {np.ptp(opened.span_s):.2g} s")

    # Check how much of a whole recording's sound was in the band that the networks heard.
    is_whole = not (opened.band or opened.request.responses)
    if is_whole and findings.total.sum() < _MIN_TRAINED_SHARE_IN_BAND * opened.request.total_power:
        bottom_hz = findings.frequencies[0]
        differences.append(
            f"nearly all the sound lies outside {bottom_hz:.3g} to {top_hz:.4g} Hz, which was heard"
        )
    return [
        f"{difference}, which is far from the networks' training, so do not trust them here; check "
        "the units, or give --method gridless"
        for difference in differences
    ]


def _lone_tone_warnings(measured: Measured) -> list[str]:
    """Return a warning for each source that is one tone, which the networks alone place badly."""
    ascending_powers = np.sort(measured._fit.signals[:, 0] ** 2, axis=0)
    peak_power = ascending_powers[-_TONE_FREQUENCIES:].sum(axis=0)
    is_tone = peak_power > _TONAL_SHARE * ascending_powers.sum(axis=0)
    return [
        f"source {index + 1} is a lone tone, which is at the edge of the networks' training: a "
        "room or a side lobe can mislead them; --method auto fits a tone exactly"
        for index in np.flatnonzero(is_tone)
    ]


def _is_b_format(opened: OpenTake) -> bool:
    """Return whether channels that are stated to lie apart are only ever in or out of phase."""
    site = opened.array_model
    if site.propagation.is_coincident or len(site.array) not in _AMBISONIC_CHANNELS:
        return False

    # Use only the frequencies at which microphones at those places would differ in phase.
    sound = opened.draw.sound
    is_resolved = site.wavenumbers(sound.frequencies) * site.array.aperture > _RESOLVING_WIDTH_RAD
    weights = sound.weights * is_resolved[:, None]
    weights = weights / (weights.sum() + 1e-30)

    # Take each channel's phase against the first. Doubling 0° or 180° gives 0°, whichever it was.
    phasors = phat(sound.spectra[..., 1:] * sound.spectra[..., :1].conj())
    doubled_cosines = np.tensordot(weights, (phasors**2).real, 2)
    cosines = np.tensordot(weights, phasors.real, 2)
    differ_in_sign_only = (
        doubled_cosines.min() > _MIN_DOUBLED_COSINE
        and doubled_cosines.mean() > _MIN_MEAN_DOUBLED_COSINE
    )

    # Channels that are always in phase pass that test too, so one must be reversed at times.
    return bool(differ_in_sign_only and cosines.min() < _REVERSED_SHARE * doubled_cosines.min())


def has_common_signal(listing: SourceListing) -> bool:
    """Return whether all channels share a signal, such as hum, that is no listed source's.

    Args:
        listing: The measured sources. One that is equally far from all microphones, as on a ring's
            axis, would make such a signal itself.
    """
    site = listing.measured._site
    path_spreads = np.linalg.norm(site.delay_pattern(listing.measured.positions), axis=1)
    has_source_on_axis = (path_spreads < _EQUAL_PATHS_SHARE * site.array.aperture).any()
    return listing.levels.common_share > _NOTICED_COMMON_SHARE and not has_source_on_axis


def scale_warnings(heard: HeardTake) -> list[str]:
    """Return a warning if the array was taken to be of another size than its geometry says.

    Args:
        heard: The take, with the networks' findings, which give the factor on the geometry.
    """
    scale = heard.findings.scale
    warning = (
        f"the delays fit an array about {scale:.1f} times as large as the geometry says, so that "
        "was taken; unless a solid body does this, check the geometry and the medium"
    )
    return [] if np.isclose(scale, 1) else [warning]


def _input_warnings(heard: HeardTake, listing: SourceListing) -> list[str]:
    """Return the warnings about the channels and the geometry."""
    warnings = []
    if has_common_signal(listing):
        warnings.append(COMMON_SIGNAL_WARNING)
    if _is_b_format(heard.opened):
        warnings.append(_B_FORMAT)
    if listing.sources:
        warnings += scale_warnings(heard)
    return warnings


def _position_warnings(heard: HeardTake, listing: SourceListing) -> list[str]:
    """Return the warnings that a source moves, or that a fixed one's position is doubtful."""
    warnings = [
        f"source {number} moves, so its position is the middle of its way; sfd track follows it"
        for number, source in enumerate(listing.sources, 1)
        if source.moves
    ]

    # Moving sources and echoes have their own warnings, so only the other sources' places are
    # judged.
    measured = listing.measured
    site = measured._site
    mean_wavenumber = site.wavenumbers(heard.findings.frequencies).mean()
    is_judged = np.array([not (source.moves or source.is_echo) for source in listing.sources])
    warnings += place_warnings(
        site, mean_wavenumber, measured.positions, measured.position_covariance, is_judged
    )
    return warnings


def caveats_of(heard: HeardTake, listing: SourceListing, solution: Solution | None) -> list[Caveat]:
    """Return the warnings about a recording's measured sources, each with its topic.

    Args:
        heard: The take, with the networks' findings.
        listing: The measured sources, in the result's order.
        solution: The sources' joint fit, or None if they had none.
    """
    measured = listing.measured
    caveats = caveats_about(Topic.FIT, _training_warnings(heard))
    caveats += caveats_about(Topic.INPUT, _input_warnings(heard, listing))
    source_warnings = _count_warnings(heard, listing)
    if not listing.sources:
        return caveats + caveats_about(Topic.SOURCE, [NO_SOURCE_WARNING, *source_warnings])

    # Judge the answer as a whole.
    if measured.explained < _MIN_EXPLAINED_SHARE * heard.opened.spectrum.share_of_all:
        caveats.append(Caveat(Topic.FIT, poor_fit_warning(measured.explained)))
    elif all(source.presence < SURE_PRESENCE for source in listing.sources):
        caveats.append(Caveat(Topic.FIT, _NONE_SURE))

    # Judge the sources' spectra, and then their positions.
    if measured.method == NETWORK:
        source_warnings += _lone_tone_warnings(measured)
    if len(measured.channels) >= FEW_CHANNELS and np.any(measured._fit.is_steady):
        electrical_tones = heard.opened.request.choice.electrical
        source_warnings += unexplained_warning(listing.bands, electrical_tones)
    source_warnings += _position_warnings(heard, listing)
    if solution:
        source_warnings += speed_warnings(solution)
    return caveats + caveats_about(Topic.SOURCE, source_warnings)


def notes_of(heard: HeardTake, listing: SourceListing) -> list[str]:
    """Return the notes on what was chosen for the user, and on how the sources were placed.

    Args:
        heard: The take, with the networks' findings.
        listing: The measured sources, in the result's order.
    """
    notes = list(heard.opened.notes)
    if len(heard.site.array) > MOST_MICROPHONES:
        notes.append(f"the networks heard {MOST_MICROPHONES} of the microphones")

    # Sources have a path error only if the microphones are too far apart to rely on phases.
    path_errors = [source.path_error for source in listing.sources if source.path_error]
    if path_errors:
        note = (
            "the microphones are many wavelengths apart, so took the times of arrival (GCC-PHAT), "
            f"which agree to {max(path_errors):.2g} m"
        )
        if not all(source.is_in_phase for source in listing.sources):
            note += "; phases do not hold, so levels may include reverberation"
        notes.append(note)

    notes += unshared_note(listing.bands.nominal_hz, listing.bands.are_shared)

    # The masks also show sounds that are too faint to be listed.
    findings = heard.findings
    is_unlikely = findings.presence <= _POSSIBLE_PRESENCE
    has_many_bins = findings.activity.sum(axis=1) > _NOTICED_BINS
    is_faint_sound = is_unlikely & has_many_bins
    for row in _spare_rows(heard, listing):
        if is_faint_sound[row]:
            azimuth = azimuth_deg(findings.positions[row])
            notes.append(f"a fainter sound at azimuth {azimuth:.0f}° is not listed")
    return notes
