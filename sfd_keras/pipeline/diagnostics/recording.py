"""What is to be said of the sources of a whole recording."""

import numpy as np

from sfd_keras.acoustics.units import azimuth_deg
from sfd_keras.pipeline.common_signal import COMMON
from sfd_keras.pipeline.detection import Detection, Findings, parents_of
from sfd_keras.pipeline.detectors.tracks import gates_from
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, about, place_in_words
from sfd_keras.pipeline.diagnostics.fit import CAUSES, place_warnings, poor_fit
from sfd_keras.pipeline.diagnostics.mistakes import speed_warnings
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.result import Measured

#: A fit is poor if its sources predict less than this share of the phases that they were fitted to,
_LEAST_COHERENCE = 0.2
#: or explain less than this share of the energy at the frequencies that were analysed.
_LEAST_EXPLAINED = 0.03
#: The same for least squares, which any source takes a little from.
_LEAST_FITTED = 0.08
NOTHING_FOUND = f"no source found above the noise and the reverberation; likely causes: {CAUSES}"
_B_FORMAT = (
    "the channels are in or out of phase at all frequencies, as in Ambisonics, "
    "so these directions are wrong; give --mics ambix, ambix-n3d or fuma"
)


def _of_sources(front: StftFrontEnd, measured: Measured, sources: list[Detection]) -> list[str]:
    said = []
    for number, (each, parent) in enumerate(zip(sources, parents_of(sources), strict=True), 1):
        if each.path:
            said.append(
                f"source {number} moves, so its position is the middle of its "
                "way; sfd track follows it"
            )
        elif parent is not None:
            said.append(
                f"source {number} is a reflection of source {parent + 1}: the same sound, a "
                "little later, as from a wall, a ceiling or a table"
            )
        elif not (each.counts and each.is_clear):
            said.append(
                f"source {number} hardly stands out from the rest and may not be real; try fewer"
            )
    is_fixed = np.array([not (each.path or each.is_echo) for each in sources], bool)
    places = measured.positions, measured.position_covariance
    return said + place_warnings(measured._site, front.cacg.k.mean(), *places, is_fixed)


def _of_rivals(
    front: StftFrontEnd, sources: list[Detection], rivals: list[np.ndarray]
) -> list[str]:
    new = [each for each in rivals if gates_from(front.site, sources, each) > 1]
    if not new or front.request.sources:
        return []
    where = place_in_words(front.site.array, new[-1])
    return [
        f"another source or a reflection may be at {where}; --sources {len(sources) + 1} "
        "looks for it"
    ]


def _of_tones(parts: list[Findings]) -> list[Caveat]:
    listed = ", ".join(f"{each.unplaced_hz:.0f}" for each in parts if each.unplaced_hz)
    text = (
        f"the tone at {listed} Hz was not located: the region is too many wavelengths wide to "
        "search for a tone; give a smaller --region"
    )
    return [Caveat(Topic.SOURCE, text)] if listed else []


def mixture_caveats(
    front: StftFrontEnd,
    measured: Measured,
    sources: list[Detection],
    lead: Findings,
    parts: list[Findings],
    in_band: float,
) -> list[Caveat]:
    """For ``broadband``, whose sources explain ``in_band`` of the frequencies analysed.

    ``lead`` is the one of the ``parts`` that holds most of the sound.
    """
    caveats = about(Topic.INPUT, front.warnings)
    if any(each.has_common_signal for each in parts):
        caveats.append(Caveat(Topic.INPUT, COMMON))
    if lead.is_b_format:  # a faint part's few bins may seem so by chance
        caveats.append(Caveat(Topic.INPUT, _B_FORMAT))
    caveats += _of_tones(parts)
    if not sources:
        return [*caveats, Caveat(Topic.SOURCE, NOTHING_FOUND)]
    is_by_phases = any(each.path_error is None and not each.path for each in lead.detections)
    is_incoherent = lead.coherence is not None and lead.coherence < _LEAST_COHERENCE
    if is_by_phases and (is_incoherent or in_band < _LEAST_EXPLAINED):
        caveats.append(Caveat(Topic.FIT, poor_fit(measured.explained)))
    rivals = [place for each in parts for place in each.rivals]
    said = _of_sources(front, measured, sources) + _of_rivals(front, sources, rivals)
    return caveats + about(Topic.SOURCE, said)


def spectrum_caveats(
    front: StftFrontEnd,
    measured: Measured,
    sources: list[Detection],
    misfits: tuple[str, ...],
    parts: list[Findings],
    in_band: float,
) -> list[Caveat]:
    """The same for least squares over the whole spectrum, which left out the ``misfits``."""
    caveats = about(Topic.INPUT, [*front.warnings, *misfits]) + _of_tones(parts)
    if not sources:
        return [*caveats, Caveat(Topic.SOURCE, NOTHING_FOUND)]
    if in_band < _LEAST_FITTED:
        caveats.append(Caveat(Topic.FIT, poor_fit(measured.explained)))
    speeds = [text for each in parts if each.solution for text in speed_warnings(each.solution)]
    return caveats + about(Topic.SOURCE, _of_sources(front, measured, sources) + speeds)


def notes_of(front: StftFrontEnd, sources: list[Detection], unlisted: list[Detection]) -> list[str]:
    """What was chosen, and what was heard and is not listed."""
    notes = list(front.notes)
    if errors := [each.path_error for each in sources if each.path_error is not None]:
        note = (
            "the microphones are many wavelengths apart, so took the times of arrival (GCC-PHAT), "
            f"which agree to {max(errors):.2g} m"
        )
        if not all(each.in_phase for each in sources):
            note += "; phases do not hold, so levels include any reverberation"
        notes.append(note)
    for each in unlisted:
        if each.counts and not each.is_echo:
            what = "steady sound, such as a fan," if each.is_steady else "sound"
            angle = azimuth_deg(each.position - front.site.array.centre)
            notes.append(f"a fainter {what} at azimuth {angle:.0f}° is not listed")
    return notes
