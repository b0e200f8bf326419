"""What each of the networks for recordings adds to the fixed steps before it.

The U-Net is compared with the best threshold on the same proposals, and that threshold is chosen on
the very scenes that it is scored on. The localizer is compared with the peak of a source's own map:
the votes of the bins that its mask gives it, climbed to their top.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.audio import voices
from benchmarks.common import show
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.cues import search
from sfd_keras.cues.analysis import PRESENCE_THRESHOLD, Networks, analyse, beams_for_take
from sfd_keras.cues.features import ProposalBeams
from sfd_keras.cues.framing import Take
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.sampling import WeightedBins
from sfd_keras.cues.site import Site
from sfd_keras.cues.voting import Voters
from sfd_keras.evaluation.audio_scenes import RATE, Talk, small_array_talk, sphere_talk
from sfd_keras.evaluation.audio_scores import (
    Answer,
    errors_of,
    pair_with_talkers,
    score,
    tolerance_of,
)
from sfd_keras.pipeline.recordings.running import networks_of
from sfd_keras.store.audio_models import find_audio

#: A map counts so many of a source's bins at each frequency.
_MAP_BINS = 48
#: What a threshold may be put on.
_MEASURES: dict[str, Callable[[search.Proposals], np.ndarray]] = {
    "gain": lambda proposals: proposals.gains,
    "gain over the first": lambda proposals: proposals.gains / proposals.gains[0],
    "votes": lambda proposals: proposals.votes,
    "votes over the first": lambda proposals: proposals.votes / proposals.votes[0],
}


class Stages(NamedTuple):
    """One talk's answer after each step."""

    talk: Talk
    proposals: search.Proposals
    chosen: np.ndarray  #: (S, 3) the proposals that the separator takes for sources.
    peaks: np.ndarray  #: (S, 3) the peaks of their own maps.
    localized: np.ndarray  #: (S, 3) where the localizer puts them.


def _peak_of_map(
    beams: ProposalBeams, spectra: np.ndarray, mask: np.ndarray, start: np.ndarray
) -> Any:
    """Return the (3,) peak of the votes of (F, T, M) spectra under an (F, T) mask."""
    surest = NUMPY.largest(mask, _MAP_BINS)
    weights = NUMPY.take_by_row(mask, surest) ** 2
    frequencies = beams.framing.frequencies
    drawn = WeightedBins(frequencies, NUMPY.take_by_row(spectra, surest), weights / weights.sum())
    unit = search.resolution(beams.site, frequencies[-1])
    return search.at_peaks(Voters.of(beams.site, drawn), start[None], 2 * unit, unit / 8)[0]


def stages_of(talk: Talk, networks: Networks) -> Stages:
    """Run the analysis, and keep what it knows on its way."""
    masks = []
    verdict = {}

    def listen(cues: dict[str, Any]) -> dict[str, Any]:
        heard = networks.listen(cues)
        masks.append(heard["masks"])
        return heard

    def decide(sums: dict[str, Any]) -> dict[str, Any]:
        verdict.update(networks.decide(sums))
        return verdict

    take = Take.of(NUMPY, talk.samples, RATE)
    site = Site.free(NUMPY, talk.microphones, SPEED_OF_SOUND)
    findings = analyse(take, site, Networks(listen, decide))
    rows = NUMPY.largest(verdict["presence"], int((findings.presence > PRESENCE_THRESHOLD).sum()))

    beams = beams_for_take(take, site)
    framing = beams.framing
    frames = slice(framing.margin, framing.margin + masks[0].shape[-1])
    windows = [framing.spectra(framing.samples(index))[:, frames] for index in range(len(masks))]
    spectra = np.concatenate(windows, axis=1)
    chosen = beams.proposals.places[rows]
    own_masks = np.concatenate(masks, axis=2)[rows]
    peaks = [_peak_of_map(beams, spectra, *each) for each in zip(own_masks, chosen, strict=True)]
    localized = findings.positions[: len(rows)]
    return Stages(talk, beams.proposals, chosen, np.reshape(peaks, (-1, 3)), localized)


def _right(results: list[Stages], places: Callable[[Stages], np.ndarray]) -> float:
    return 100 * np.mean([score(each.talk, Answer(places(each))).is_right for each in results])


def _best_threshold(results: list[Stages]) -> tuple[float, str]:
    """Return the highest share of scenes, in %, that any threshold gets right, and its measure."""
    best = []
    for name, measure in _MEASURES.items():
        for bar in np.geomspace(0.003, 0.9, 60):

            def above(each: Stages, measure: Any = measure, bar: float = bar) -> np.ndarray:
                return each.proposals.places[measure(each.proposals) > bar]

            best.append((_right(results, above), name))
    return max(best)


def _errors(results: list[Stages], field: str) -> np.ndarray:
    """Return a step's errors, for the talkers whom a chosen proposal is within 3 tolerances of."""
    errors = []
    for each in results:
        talkers, sources, gaps = pair_with_talkers(each.talk, each.chosen)
        is_near = gaps < 3 * tolerance_of(each.talk)
        own = errors_of(each.talk, getattr(each, field))
        errors += list(own[talkers[is_near], sources[is_near]])
    return np.array(errors)


def table(title: str, results: list[Stages], error_unit: str, scale: float) -> None:
    """Print one set's table. ``scale`` turns its errors into that unit."""
    by_threshold, measure = _best_threshold(results)
    rows: list[list[Any]] = [[f"proposals, best threshold ({measure})", by_threshold, "", ""]]
    for name, field in (
        ("proposals, the separator's choice", "chosen"),
        ("the same at their own maps' peaks", "peaks"),
        ("the same by the localizer", "localized"),
    ):
        errors = scale * _errors(results, field)
        right = _right(results, lambda each, field=field: getattr(each, field))
        rows.append([name, right, float(errors.mean()), float(np.median(errors))])
    header = ["steps", "right (%)", f"mean error ({error_unit})", f"median ({error_unit})"]
    show(f"{title}, {len(results)} simulated scenes", header, rows)


def run(small: bool) -> None:
    """Print the tables."""
    networks = networks_of(find_audio())
    spoken = voices()
    talks = (small_array_talk(index, spoken) for index in range(2 if small else 300))
    table("Small arrays", [stages_of(talk, networks) for talk in talks], "°", 1)
    talks = (sphere_talk(index, spoken) for index in range(1 if small else 75))
    table("Inside the sphere", [stages_of(talk, networks) for talk in talks], "mm", 1e3)
