"""What is doubtful about the networks' answer. These only read it."""

import numpy as np

from sfd_keras.acoustics.units import azimuth_deg
from sfd_keras.cues.analysis import PRESENT
from sfd_keras.cues.site import MOST_MICROPHONES
from sfd_keras.dsp.stft import phat
from sfd_keras.pipeline.diagnostics.bands import unexplained_warning, unshared_note
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, about, place_in_words
from sfd_keras.pipeline.diagnostics.fit import CAUSES, place_warnings, poor_fit
from sfd_keras.pipeline.diagnostics.mistakes import speed_warnings
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.recordings.hearing import Heard
from sfd_keras.pipeline.recordings.results import Listed
from sfd_keras.pipeline.recordings.sources import SURE, Source, are_loud_enough, gaps_between
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.pipeline.result import Measured
from sfd_keras.solvers.count import FEW_CHANNELS
from sfd_keras.solvers.floors import are_images
from sfd_keras.solvers.solution import Solution

NOTHING_FOUND = f"no source found above the noise and the reverberation; likely causes: {CAUSES}"
_NONE_SURE = f"none of the sources is sure; likely causes: {CAUSES}"
COMMON = (
    "a signal common to all channels (electrical hum, hiss or buzz) is no source, and was passed "
    "over"
)
_B_FORMAT = (
    "the channels are in or out of phase at all frequencies, as in Ambisonics, so these directions "
    "are wrong; give --mics ambix, ambix-n3d or fuma"
)
#: A common signal is named from this share of the sound on.
_NOTICED_COMMON = 0.025
#: A source is the same in all channels if its paths agree to this share of the array's width.
_ON_AXIS = 0.02
#: A sound that is too faint to be listed is named if it owns so many bins.
_NOTICED_BINS = 30.0
#: A fit is poor if its sources explain less than this share of the sound that was analysed.
_LEAST_EXPLAINED = 0.03
#: From this presence on, a source that no point fits is put down to the array or the room.
_CERTAIN = 0.99
#: A place that is not listed is named from this presence on.
_UNLIKELY = 0.25
#: It is another place than a listed one if their paths differ by this share of the width.
_APART = 0.05
#: An omission is warned of from this likelihood on.
_OMITTED = 0.4
#: The training scenes' arrays are so many wavelengths wide at the highest frequency.
_TRAINED_WAVELENGTHS = (0.25, 21_000.0)
#: Their takes have at least so many frames.
_FEWEST_FRAMES = 12
#: Their band holds at least this share of the sound.
_LEAST_IN_BAND = 0.02
#: A source is a lone tone if this share of it lies in so many frequencies.
_TONAL_SHARE, _TONAL_BINS = 0.95, 4
#: Channels differ in sign only if the cosine of their doubled phase is over this in each, and
#: over this on average. One is reversed at times if its plain cosine has under this share of that.
_LEAST_REAL, _MEAN_REAL, _REVERSED_SHARE = 0.05, 0.3, 0.8


def of_presence(presence: np.ndarray) -> list[str]:
    """Return a warning for each of the listed sources whose presence, of (S,), is doubtful."""
    return [
        f"source {index + 1} has a presence of only {presence[index]:.2f}, and may not be real"
        for index in np.flatnonzero(presence < SURE)
    ]


def _of_own_bins(sources: list[Source]) -> list[str]:
    """Return a warning for each source that is likely but not certain, and that no point fits."""
    return [
        f"source {number} fits a point poorly, and may be only an echo or reverberation"
        for number, each in enumerate(sources, 1)
        if SURE <= each.presence < _CERTAIN and not each.fits_own_bins
    ]


def _of_made_up(shown: Listed) -> list[str]:
    """Return a warning for each source that is faint, and that only a stated count has listed."""
    is_loud = are_loud_enough(shown.levels.direct.sum(axis=2), shown.measured.frequencies)
    return [
        f"source {index + 1} is far fainter than the others, and may not be real"
        for index in np.flatnonzero(~is_loud)
        if not shown.sources[index].presence < SURE
    ]


def _other_places(heard: Heard, shown: Listed) -> list[int]:
    """Return the rows of the findings that are no source's, and that lie apart from the sources.

    One that lies beside a source is only its flank, or the start of its fit. One at a source's
    image in the floor is its reflection.
    """
    site = heard.site
    places = site.array.centre + heard.findings.positions
    gaps = gaps_between(site, places, shown.measured.positions)
    taken = {row for each in shown.all_sources for row in each.rows}
    if heard.floor:
        listed = shown.measured.positions
        taken |= {
            row
            for row, place in enumerate(places)
            if are_images(site, heard.floor, np.vstack([listed, place]))[-1]
        }
    least_gap = _APART * site.array.aperture
    return [row for row, own in enumerate(gaps) if row not in taken and (own > least_gap).all()]


def _of_count(heard: Heard, shown: Listed) -> list[str]:
    """Return the doubts about which sources there are."""
    findings = heard.findings
    said = of_presence(np.array([each.presence for each in shown.sources]))
    said += _of_own_bins(shown.sources)
    if heard.opened.request.sources is not None:
        said += _of_made_up(shown)
    said += [
        f"source {number} is a reflection of source {parent}: the same sound, a little later, as "
        "from a wall, a ceiling or a table"
        for number, parent in enumerate(shown.measured.reflection_of or [], 1)
        if parent
    ]

    # Those that a stated count leaves out come first. The others go by their presence.
    rivals = [(each.position, each.presence) for each in shown.unlisted]
    rivals += [
        (heard.site.array.centre + findings.positions[row], findings.presence[row])
        for row in sorted(_other_places(heard, shown), key=lambda row: -findings.presence[row])
        if findings.presence[row] <= PRESENT
    ]
    if rivals and rivals[0][1] > _UNLIKELY:
        position, presence = rivals[0]
        said.append(
            f"another source may be at {place_in_words(heard.site.array, position)}, with a "
            f"presence of {presence:.2f}; --sources {len(shown.sources) + 1} lists it"
        )
    if (findings.presence > PRESENT).all() or findings.omission > _OMITTED:
        said.append(
            "there may be more sources than are listed: the networks list up to "
            f"{len(findings.presence)}, and only those that they can tell apart; try a shorter "
            "--time or a narrower --band"
        )
    return said


def _far_from_training(heard: Heard) -> list[str]:
    """Return the ways in which the array or the sound is unlike all the training scenes."""
    opened = heard.opened
    findings = heard.findings
    top = float(findings.frequencies[-1])
    wavelengths = top * float(opened.site.crossing)
    fewest, most = _TRAINED_WAVELENGTHS

    # Check the array's width, the sound's length, and how much of the sound was in the band.
    ways = []
    if not (fewest < wavelengths < most or heard.site.propagation.is_coincident):
        ways.append(f"the array is {wavelengths:,.2f} wavelengths wide at {top:.4g} Hz")
    if findings.activity.shape[1] < _FEWEST_FRAMES:
        ways.append(f"the sound lasts only {np.ptp(opened.span_s):.2g} s")
    is_whole = not (opened.band or opened.request.responses)
    if is_whole and findings.total.sum() < _LEAST_IN_BAND * opened.request.all_sound:
        low = findings.frequencies[0]
        ways.append(f"nearly all the sound lies outside {low:.3g} to {top:.4g} Hz, which was heard")
    return [
        f"{way}, which is far from the networks' training, so do not trust them here; check the "
        "units, or give --method gridless"
        for way in ways
    ]


def _of_tones(measured: Measured) -> list[str]:
    powers = np.sort(measured._fit.signals[:, 0] ** 2, axis=0)
    is_tone = powers[-_TONAL_BINS:].sum(axis=0) > _TONAL_SHARE * powers.sum(axis=0)
    return [
        f"source {index + 1} is a lone tone, which is at the edge of the networks' training: a "
        "room or a side lobe can mislead them; --method auto fits a tone exactly"
        for index in np.flatnonzero(is_tone)
    ]


def _is_b_format(opened: OpenTake) -> bool:
    """Return whether channels that are said to lie apart differ in sign only."""
    site = opened.model
    if site.propagation.is_coincident or len(site.array) not in (4, 9, 16, 25):
        return False
    sound = opened.draw.sound
    is_resolved = site.wavenumbers(sound.frequencies) * site.array.aperture > 2
    weights = sound.weights * is_resolved[:, None]
    weights = weights / (weights.sum() + 1e-30)

    # Doubling a phase difference of 0 or 180° gives 0, whichever it was.
    turns = phat(sound.spectra[..., 1:] * sound.spectra[..., :1].conj())
    either_way = np.tensordot(weights, (turns**2).real, 2)
    in_phase = np.tensordot(weights, turns.real, 2)
    is_real = either_way.min() > _LEAST_REAL and either_way.mean() > _MEAN_REAL
    return bool(is_real and in_phase.min() < _REVERSED_SHARE * either_way.min())


def has_common_signal(shown: Listed) -> bool:
    """Return whether all channels share a signal that is no listed source's."""
    site = shown.measured._site
    delays = np.linalg.norm(site.pattern(shown.measured.positions), axis=1)
    is_on_axis = (delays < _ON_AXIS * site.array.aperture).any()
    return shown.levels.common_share > _NOTICED_COMMON and not is_on_axis


def of_scale(heard: Heard) -> list[str]:
    """Return a warning if the geometry was taken at another scale."""
    scale = heard.findings.scale
    warning = (
        f"the delays fit an array about {scale:.1f} times as large as the geometry says, so that "
        "was taken; unless a solid body does this, check the geometry and the medium"
    )
    return [] if np.isclose(scale, 1) else [warning]


def _of_input(heard: Heard, shown: Listed) -> list[str]:
    said = [COMMON] * has_common_signal(shown) + [_B_FORMAT] * _is_b_format(heard.opened)
    return said + (of_scale(heard) if shown.sources else [])


def caveats_of(heard: Heard, shown: Listed, solution: Solution | None) -> list[Caveat]:
    """Return all the warnings about a measured answer. ``solution`` is its joint fit, if any."""
    measured = shown.measured
    caveats = about(Topic.FIT, _far_from_training(heard))
    caveats += about(Topic.INPUT, _of_input(heard, shown))
    said = _of_count(heard, shown)
    if not shown.sources:
        return caveats + about(Topic.SOURCE, [NOTHING_FOUND, *said])

    # The rest is about sources that were found.
    if measured.explained < _LEAST_EXPLAINED * heard.opened.spectrum.share_of_all:
        caveats.append(Caveat(Topic.FIT, poor_fit(measured.explained)))
    elif all(each.presence < SURE for each in shown.sources):
        caveats.append(Caveat(Topic.FIT, _NONE_SURE))
    if measured.method == NETWORK:
        said += _of_tones(measured)
    if len(measured.channels) >= FEW_CHANNELS and np.any(measured._fit.is_steady):
        said += unexplained_warning(shown.bands, heard.opened.request.choice.electrical)
    site = measured._site
    wavenumber = site.wavenumbers(heard.findings.frequencies).mean()
    said += [
        f"source {number} moves, so its position is the middle of its way; sfd track follows it"
        for number, each in enumerate(shown.sources, 1)
        if each.moves
    ]
    is_fixed = np.array([not (each.moves or each.is_echo) for each in shown.sources])
    places = measured.positions, measured.position_covariance
    said += place_warnings(site, wavenumber, *places, is_fixed)
    said += speed_warnings(solution) if solution else []
    return caveats + about(Topic.SOURCE, said)


def notes_of(heard: Heard, shown: Listed) -> list[str]:
    """Return what was chosen for the user, and how the sources were placed."""
    notes = list(heard.opened.notes)
    if len(heard.site.array) > MOST_MICROPHONES:
        notes.append(f"the networks heard {MOST_MICROPHONES} of the microphones")
    if errors := [each.path_error for each in shown.sources if each.path_error]:
        note = (
            "the microphones are many wavelengths apart, so took the times of arrival (GCC-PHAT), "
            f"which agree to {max(errors):.2g} m"
        )
        if not all(each.is_in_phase for each in shown.sources):
            note += "; phases do not hold, so levels may include reverberation"
        notes.append(note)

    notes += unshared_note(shown.bands.nominal_hz, shown.bands.are_shared)

    # The masks also know of sounds that are too faint to be listed.
    findings = heard.findings
    is_faint = (findings.presence <= _UNLIKELY) & (findings.activity.sum(axis=1) > _NOTICED_BINS)
    for row in _other_places(heard, shown):
        if is_faint[row]:
            azimuth = azimuth_deg(findings.positions[row])
            notes.append(f"a fainter sound at azimuth {azimuth:.0f}° is not listed")
    return notes
