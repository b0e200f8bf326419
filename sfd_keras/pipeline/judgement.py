"""Which of a recording's sources are direct, which are echoes, and which are listed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import unit
from sfd_keras.pipeline.detection import Detection


@dataclass(frozen=True)
class JudgementTuning:
    """Shares are of the recording's energy."""

    #: Beside a talker or the like, steady sound or a click with less is background.
    faint: float = 0.05
    click_frames: float = 6.0  #: a click is heard in fewer frames than this
    #: A ceiling's or a table's echo has less than this share of the bins while it sounds,
    own: float = 0.45
    #: and comes from within this, in radians, of the upright plane through the direct sound.
    upright: float = 0.15


TUNING = JudgementTuning()


class Verdict(NamedTuple):
    """The sources, by their evidence."""

    listed: list[Detection]  #: the direct ones, and then the echoes
    unlisted: list[Detection]  #: faint sound in the background, and what does not count


def _is_above_or_below(site: ArrayModel, echo: Detection, direct: Detection) -> bool:
    """Whether the ``echo`` comes the way that the ``direct`` sound would by a level surface."""
    heard, straight = (unit(each.position - site.array.centre) for each in (echo, direct))
    ahead = unit(straight * [1, 1, 0] + 1e-12)
    aside = abs(np.cross(ahead, heard)[2])
    return bool(aside < TUNING.upright and heard @ ahead > -TUNING.upright)


def _with_echoes(site: ArrayModel, sources: list[Detection]) -> list[Detection]:
    """Of sources, strongest first. An echo never has its moments to itself."""
    judged: list[Detection] = []
    for each in sources:
        for direct in judged if site.looks_outward and not each.is_echo else ():
            is_shared = min(each.own, direct.own) < TUNING.own or not each.is_clear
            is_like = direct.part is each.part and direct.counts and not direct.is_echo
            if is_shared and is_like and _is_above_or_below(site, each, direct):
                each = replace(each, echo_of=direct.position)
                break
        judged.append(each)
    return judged


def judge(site: ArrayModel, sources: list[Detection], count: int | None) -> Verdict:
    """A ``count`` takes so many from the front of the order, and changes nothing else."""
    sources = _with_echoes(site, sorted(sources, key=lambda each: -each.share))
    events = [each for each in sources if each.counts and not each.is_steady]
    is_sustained = any(each.frames >= TUNING.click_frames for each in events)
    steady_share = sum(each.share for each in sources if each.is_steady)

    def is_background(source: Detection) -> bool:
        if source.is_steady:
            return bool(events) and steady_share < TUNING.faint
        return is_sustained and source.frames < TUNING.click_frames and source.share < TUNING.faint

    def rank(source: Detection) -> tuple[bool, bool, bool]:
        return not source.counts, is_background(source), source.is_echo

    ordered = sorted(sources, key=rank)
    if count is None:
        count = sum(each.counts and not is_background(each) for each in ordered)
    return Verdict(ordered[:count], ordered[count:])
