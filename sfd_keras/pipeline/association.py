"""Detections at one place are one source.

Two places are compared as the array hears them: by the RMS difference of their paths to the
microphones, less the mean. That one length serves for directions and for positions.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import unit
from sfd_keras.pipeline.detection import Detection, Part


@dataclass(frozen=True)
class AssociationTuning:
    """Two detections are one within the lesser of two lengths, plus their own errors."""

    of_width: float = 0.035  #: of the array: about 6° for a ring
    radians: float = 0.6  #: at the lower of their wavenumbers: about half a beam
    #: A tone places a source as well as broad sound with this share of its energy does.
    tonal: float = 0.03


TUNING = AssociationTuning()


def _std_along(site: ArrayModel, detection: Detection, way: np.ndarray) -> float:
    """Of a detection's pattern along a unit vector, in m."""
    step = 1e-4 * site.array.aperture
    moved = site.pattern(detection.position + step * np.eye(3))
    slope = (moved - site.pattern(detection.position[None])) @ way / step
    return float(np.sqrt(max(slope @ detection.covariance @ slope, 0)))


def separation(site: ArrayModel, first: Detection, second: Detection) -> float:
    """How far apart two detections are, over how far those of one source may be."""
    steps = site.pattern(first.stations)[:, None] - site.pattern(second.stations)
    step = min(steps.reshape(-1, steps.shape[-1]), key=np.linalg.norm)
    beam = TUNING.radians / min(first.wavenumber, second.wavenumber)
    allowed = min(TUNING.of_width * site.array.aperture, beam)
    allowed += 2 * max(first.path_error or 0, second.path_error or 0)
    still = [each for each in (first, second) if not each.path]
    allowed += 3 * float(np.linalg.norm([_std_along(site, each, unit(step)) for each in still]))
    return float(np.linalg.norm(step)) / allowed


def _merged(group: list[Detection]) -> Detection:
    """The place comes from the first. A source is steady if most of its sound is."""
    share = sum(each.share for each in group)
    loudest = max(group, key=lambda each: each.share)
    is_direct = not all(each.is_echo for each in group)
    return replace(
        group[0],
        share=share,
        part=loudest.part,
        counts=any(each.counts for each in group),
        is_clear=any(each.is_clear for each in group),
        order=max(each.order for each in group),
        own=max(each.own for each in group),
        frames=max(each.frames for each in group),
        echo_of=None if is_direct else group[0].echo_of,
    )


def associate(site: ArrayModel, found: list[list[Detection]]) -> list[Detection]:
    """One detection for each source, from those of each search.

    What one search has told apart stays apart, and one that moves is no steady source that it
    passes. A place is taken from broad sound before a tone, which a room can bend unseen.
    """
    ranked = sorted(
        ((each, search) for search, own in enumerate(found) for each in own),
        key=lambda pair: -pair[0].share * (TUNING.tonal if pair[0].part is Part.TONES else 1),
    )
    groups: list[dict[int, Detection]] = []
    for each, search in ranked:
        gaps = [
            np.inf
            if search in group or each.path or (head := next(iter(group.values()))).path
            else separation(site, head, each)
            for group in groups
        ]
        if min(gaps, default=np.inf) < 1:
            groups[int(np.argmin(gaps))][search] = each
        else:
            groups.append({search: each})
    return [_merged(list(group.values())) for group in groups]
