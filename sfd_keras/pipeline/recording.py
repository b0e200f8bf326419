"""A whole recording: detect in each part, associate, judge, measure, and say what is doubtful."""

from dataclasses import dataclass, field, replace

import numpy as np

from sfd_keras.models.strangers import MOST_MISFITS
from sfd_keras.pipeline.association import associate
from sfd_keras.pipeline.common_signal import without_common
from sfd_keras.pipeline.detection import Detection, Findings, Part, positions_of
from sfd_keras.pipeline.detectors.events import detect_events
from sfd_keras.pipeline.detectors.floor import detect_floor
from sfd_keras.pipeline.detectors.spectrum import (
    WholeSpectrum,
    asks_for_least_squares,
    suits_least_squares,
)
from sfd_keras.pipeline.detectors.tones import detect_tones
from sfd_keras.pipeline.diagnostics.recording import mixture_caveats, notes_of, spectrum_caveats
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.judgement import Verdict, judge
from sfd_keras.pipeline.measuring.mixture import measure_powers
from sfd_keras.pipeline.measuring.spectrum import measure_spectrum
from sfd_keras.pipeline.result import Result, result_of


@dataclass(frozen=True, eq=False)
class Detected:
    """What the detectors have found."""

    front: StftFrontEnd
    above: StftFrontEnd  #: the same, with any of the floor's sources whitened away
    floor: Findings
    events: Findings = field(default_factory=Findings)
    tones: tuple[Findings, ...] = ()
    spectrum: WholeSpectrum | None = None  #: if the floor is fitted by least squares

    @property
    def parts(self) -> list[Findings]:
        """Each search's findings."""
        return [self.floor, self.events, *self.tones]

    @property
    def broad(self) -> list[Detection]:
        """The detections that count, of all but the tones."""
        return [each for each in (*self.floor.detections, *self.events.detections) if each.counts]

    @property
    def leading(self) -> Part:
        """The part that holds most of the sound."""
        if not self.front.is_steady:
            return Part.EVENTS
        is_tonal = self.front.is_led_by_tones or not self.floor.detections
        return Part.TONES if self.tones and is_tonal else Part.FLOOR

    @property
    def lead(self) -> Findings:
        """That part's findings."""
        if self.leading is Part.TONES:
            return self.tones[0]
        return self.events if self.leading is Part.EVENTS else self.floor

    @property
    def sources(self) -> list[Detection]:
        """One detection for each."""
        return associate(self.front.site, [each.detections for each in self.parts])

    def with_more(self, lacking: int) -> "Detected":
        """The same once the leading part has been searched for so many more sources."""
        wanted = len(self.lead.detections) + lacking
        if self.leading is Part.EVENTS:
            above, events = detect_events(self.front, self.floor.detections, wanted)
            return replace(self, above=above, events=events)
        if self.leading is Part.TONES:
            return replace(self, tones=detect_tones(self.front, self.broad, wanted))
        if self.spectrum:
            start = positions_of(self.floor.detections)
            return replace(self, floor=self.spectrum.detect(start, wanted))
        return replace(self, floor=detect_floor(self.front, wanted))


def _floor_and_events(front: StftFrontEnd) -> Detected:
    front = without_common(front)
    floor = detect_floor(front)
    if front.is_steady and not front.request.choice.changes:
        return Detected(front, front, floor)
    above, events = detect_events(front, floor.detections)
    return Detected(front, above, floor, events)


def detect_broad_sound(front: StftFrontEnd) -> Detected:
    """The floor and the events, without any channel that misfits their sources."""
    found = _floor_and_events(front)
    for _ in range(MOST_MISFITS):
        if found.lead.misfit_row is None:
            break
        front = front.without(np.array([found.lead.misfit_row]))
        found = _floor_and_events(front)
    sources = [each for each in found.sources if each.counts]
    if not suits_least_squares(found.front, found.floor, sources):
        return found
    known = positions_of([each for each in sources if not each.is_echo])
    # No source hides behind microphones that surround it, so they need search no farther.
    front = found.front.narrowed(known) if front.site.array.dimensions == 3 else found.front
    spectrum = WholeSpectrum.create(front, known)
    is_in_phase = all(each.in_phase for each in sources)
    if not (is_in_phase or asks_for_least_squares(front.request) or spectrum.holds_phases):
        return found
    spectrum = spectrum.with_hidden_sources()
    floor = spectrum.detect(spectrum.known)
    if len(floor.monopoles) > len(spectrum.known) and not spectrum.background.is_default:
        spectrum = replace(spectrum, known=floor.monopoles)  # they may have passed for a background
        floor = spectrum.detect(spectrum.known)
    return Detected(front, front, floor, spectrum=spectrum)


def with_tones(found: Detected) -> Detected:
    """The same with the sources of the tones."""
    return replace(found, tones=detect_tones(found.front, found.broad))


def counted(found: Detected, count: int | None) -> tuple[Detected, Verdict]:
    """The verdict. Only if the recording shows fewer than ``count`` sources are more sought."""
    sources = found.sources
    for _ in range(count or 0):
        if count is None or len(sources) >= count:
            break
        found = found.with_more(count - len(sources))
        sources = found.sources
    return found, judge(found.front.site, sources, count)


def measured_result(found: Detected, verdict: Verdict, leading: int = 0) -> Result:
    """So many ``leading`` sources keep their places. The others go by level, echoes last."""
    front = found.above.narrowed(positions_of(verdict.listed))
    if spectrum := found.spectrum:
        request = replace(spectrum.request, region=front.site.region)
        measured, sources, in_band = measure_spectrum(request, verdict, spectrum.background)
        caveats = spectrum_caveats(
            front, measured, sources, spectrum.warnings, found.parts, in_band
        )
    else:
        measured, sources, in_band = measure_powers(front, verdict.listed, leading)
        caveats = mixture_caveats(front, measured, sources, found.lead, found.parts, in_band)
    return result_of(front.request, measured, caveats, notes_of(front, sources, verdict.unlisted))
