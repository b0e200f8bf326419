"""Finding the sources in a recording: frame, propose, separate, localize and measure.

A *take* is one recording, and a *window* is a block of 128 of its STFT frames. A *place* is a
candidate source position, and the *proposals* are the eight places that a search picks. The *cues*
are the networks' inputs, which say how well each time-frequency bin matches each proposal.

``analyse`` runs all the steps. ``beams_for_take`` is its first half, which frames the take and
proposes places. ``findings_of`` is the second, which runs the networks on those places. Nothing
here refines the places afterwards.

The take is read three times, a piece at a time: to choose the frames, to draw the bins that propose
places, and for the networks. So its length hardly changes the memory that is needed. Each place is
judged on the four windows in which it dominates most bins.

In shapes, P counts proposals, S the places that are returned, W windows, F frequencies, T frames
and N places from other searches.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from sfd_keras.acoustics.units import REFERENCE_PRESSURE
from sfd_keras.cues.features import LEVEL_UNIT, ProposalBeams
from sfd_keras.cues.framing import Framing, Take, choose_framing
from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.cues.placing import place_sources
from sfd_keras.cues.sampling import WeightedBins, draw_bins
from sfd_keras.cues.search import PROPOSALS, likeliest_scale, propose
from sfd_keras.cues.site import Site

#: The largest number of sources that the networks list by themselves.
MOST_SOURCES = 6
#: The threshold on a place's *presence*, its probability of being a source.
PRESENCE_THRESHOLD = 0.5
#: The number of windows on which a place is judged: those in which it dominates most bins.
JUDGED_WINDOWS = 4
#: This is added to the mean square pressure re (20 µPa)², so that silence has a finite level.
_MEAN_SQUARE_FLOOR = 1e-100

#: Arrays by their names, as the networks take and give them.
Tensors = dict[str, Tensor]


class Networks(NamedTuple):
    """The learned layers, split into a part that runs on each window and a part that runs once."""

    #: The function that runs on each window. Its inputs are the window's cues and the whole take's.
    #: It returns ``masks``, (P, F, T): the share of each bin's power that is each place's direct
    #: sound. It also returns ``separator_sums`` and ``localizer_sums``: each place's hidden
    #: features, pooled as sums so that the caller can add them over windows.
    listen: Callable[[Tensors], Tensors]
    #: The function that runs once. Its inputs are those sums and the whole take's cues. It returns
    #: ``presence``, (P,), and one ``omission``, as in ``Findings``. It also returns ``moves`` and
    #: ``deviations``, each (P, 3), which ``placing.py`` turns into positions and covariances.
    decide: Callable[[Tensors], Tensors]


class Findings(NamedTuple):
    """The networks' result for a take: S places, with the likeliest source first."""

    presence: Tensor  #: How likely each place is to be a source, from 0 to 1, (S,).
    omission: Tensor  #: How likely it is that the take has a source which is not among them.
    positions: Tensor  #: The places in m from the array's centre, (S, 3).
    covariance: Tensor  #: The covariance of each position in m², (S, 3, 3).
    frequencies: Tensor  #: The frequencies that were analysed, in Hz, (F,).
    #: The squared peak amplitude of each place's direct sound, averaged over frames and
    #: microphones, in Pa², (S, F).
    direct: Tensor
    total: Tensor  #: The same average for all the sound, in Pa², (F,).
    level_db: Tensor  #: The level of each place's RMS pressure at 1 m, in dB re 20 µPa, (S,).
    activity: Tensor  #: About how many bins each place dominates in each frame, (S, T).
    loudness: Tensor  #: Each place's direct power in each frame, on an arbitrary scale, (S, T).
    #: The time from one frame to the next. The first frame is centred on the take's first sample.
    hop_seconds: Tensor
    scale: Tensor  #: The factor on the array's stated size that fitted the take best.
    proposal: Tensor  #: The index of each place among the proposals, (S,).


def analyse(
    take: Take, site: Site, networks: Networks, band: tuple[float, float] | None = None
) -> Findings:
    """Return the ``MOST_SOURCES`` places in a take that are likeliest to be sources.

    Args:
        take: The recording, with a channel for each of the site's microphones.
        site: The array with its propagation and search region.
        networks: The learned layers.
        band: The lowest and the highest frequency that are analysed, in Hz. By default the band
            follows the sound.
    """
    return findings_of(beams_for_take(take, site, band), networks)


def beams_for_take(
    take: Take, site: Site, band: tuple[float, float] | None = None, others: Tensor = None
) -> ProposalBeams:
    """Frame a take, propose places in it, and return the beams on those places.

    Args:
        take: The recording, with a channel for each of the site's microphones.
        site: The array with its propagation and search region. The result's site has the scale that
            fits the take.
        band: The lowest and the highest frequency that are analysed, in Hz. By default the band
            follows the sound.
        others: Places that other searches have found, (N, 3) in m from the array's centre.
    """
    framing = choose_framing(take, site, band)
    draw = draw_bins(site, framing)
    return beams_for_drawn_bins(
        site, framing, draw.voting_bins(site, framing), draw.reference, others
    )


def beams_for_drawn_bins(
    site: Site, framing: Framing, drawn: WeightedBins, reference: Tensor, others: Tensor = None
) -> ProposalBeams:
    """Propose places from bins that have been drawn, and return the beams on those places.

    Args:
        site: The array with its propagation and search region. The result's site has the scale that
            fits the take.
        framing: The take with its frames.
        drawn: The bins that ``sampling.py`` has drawn, which vote for places.
        reference: The mean power of a bin in the take's loudest window, as the framing scales it.
        others: Places that other searches have found, (N, 3) in m from the array's centre.
    """
    top = framing.frequencies[-1]

    # Enlarging the array changes the delays as slowing the sound would.
    scale = likeliest_scale(site, drawn, top)
    site = replace(site, speed=site.speed / scale)

    proposals = propose(site, drawn, top, others)
    return ProposalBeams.of(site, framing, proposals, reference, scale)


def _sum_over_best_windows(ops: Ops, sums: Tensor, activity: Tensor) -> Tensor:
    """Return each place's sums, added over the windows in which it is most active, (P, D).

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        sums: The D sums of each place in each window, (W, P, D).
        activity: About how many bins each place dominates in each window, (W, P).
    """
    best_windows = ops.largest(ops.matrix_transpose(activity), JUDGED_WINDOWS)
    sums_by_place = ops.transpose(sums, (1, 0, 2))
    return ops.sum(ops.take_by_row(sums_by_place, best_windows), axis=1)


def _level_db(beams: ProposalBeams, positions: Tensor, direct: Tensor) -> Tensor:
    """Return the level of each place's RMS pressure at 1 m, in dB re 20 µPa, (P,).

    Args:
        beams: The proposals with their site and framing.
        positions: The places in m from the array's centre, (P, 3).
        direct: Their direct sound's mean squared peak amplitude at the microphones, in Pa², (P, F).
    """
    site = beams.site
    ops = site.ops

    # The Green's function takes the pressure at the microphones back to the source's amplitude.
    green = site.green(positions, site.wavenumbers(beams.framing.frequencies))
    mean_green_power = ops.matrix_transpose(ops.double(ops.mean(ops.power(green), 2)))
    squared_amplitude = ops.sum(direct / mean_green_power, 1)

    # An amplitude a gives a peak of a / 4π at 1 m, and the mean square is half the squared peak.
    mean_square = squared_amplitude / (2 * (4 * math.pi * REFERENCE_PRESSURE) ** 2)
    return 10 / math.log(10) * ops.log(mean_square + _MEAN_SQUARE_FLOOR)


def findings_of(
    beams: ProposalBeams,
    networks: Networks,
    count: int = MOST_SOURCES,
    watch: Callable[[Tensor, Tensor], None] | None = None,
) -> Findings:
    """Run the networks on a take's proposals, and return the likeliest of them, measured.

    The powers and levels come from the masks alone, which is all that an exported model has. The
    library goes on to measure with the cross-spectra, in ``pipeline/recordings/measuring.py``.

    Args:
        beams: The proposals with their take.
        networks: The learned layers.
        count: How many of the likeliest places are returned, S.
        watch: A function that is called for each window, with the spectra of its ``WindowView``
            and its masks, (P, F, T).
    """
    ops = beams.site.ops
    framing = beams.framing
    take = framing.take
    take_cues = beams.take_cues()

    # Separate: the masks share each window's sound out among the places. Only sums are kept.
    def listen(window: Tensor) -> Tensors:
        view = beams.view(window)
        cues = beams.cues_of(view)
        outputs = networks.listen({**cues, **take_cues})
        masks = outputs["masks"]
        if watch:
            watch(view.spectra, masks)

        # Undo the logarithm of the cue ``level`` for each bin's power, (P, F, T). A mask is the
        # share of that power which is a place's direct sound.
        power = ops.exp(LEVEL_UNIT * cues["level"])
        direct_power = masks * power
        return {
            "separator_sums": outputs["separator_sums"],
            "localizer_sums": outputs["localizer_sums"],
            "activity": ops.sum(masks * masks, axis=1),
            "direct": ops.sum(direct_power, axis=2),
            "loudness": ops.sum(direct_power, axis=1),
            "total": ops.sum(power[0], axis=1),
        }

    windows = ops.stack_results(listen, framing.windows)

    # Judge and localize each place from the windows in which it dominates most bins.
    activity = ops.sum(windows["activity"], axis=2)
    sums = {
        "separator_sums": _sum_over_best_windows(ops, windows["separator_sums"], activity),
        "localizer_sums": _sum_over_best_windows(ops, windows["localizer_sums"], activity),
    }
    decision = networks.decide({**sums, **take_cues})
    positions, covariance = place_sources(beams, decision["moves"], decision["deviations"])

    # Measure: the masked power is the direct sound. Bring it to Pa², as a mean over the frames,
    # of which there are about ``take.length / framing.hop``.
    to_squared_pascals = ops.double(beams.reference) / framing.gain**2
    sum_to_mean = to_squared_pascals * ops.double(framing.hop) / ops.double(take.length)
    direct = sum_to_mean * ops.double(ops.sum(windows["direct"], axis=0))
    total = sum_to_mean * ops.double(ops.sum(windows["total"], axis=0))
    level_db = _level_db(beams, positions, direct)

    likeliest = ops.largest(decision["presence"], count)

    def by_frame(name: str) -> Tensor:
        """Return one of the windows' results for the likeliest places, up to the take's end."""
        all_frames = ops.reshape(ops.transpose(windows[name], (1, 0, 2)), (PROPOSALS, -1))
        frames_in_take = take.length // framing.hop + 1
        return ops.take(all_frames[:, :frames_in_take], likeliest, 0)

    return Findings(
        presence=ops.take(decision["presence"], likeliest, 0),
        omission=decision["omission"],
        positions=ops.take(positions, likeliest, 0),
        covariance=ops.take(covariance, likeliest, 0),
        frequencies=framing.frequencies,
        direct=ops.take(direct, likeliest, 0),
        total=total,
        level_db=ops.take(level_db, likeliest, 0),
        activity=by_frame("activity"),
        loudness=by_frame("loudness"),
        hop_seconds=framing.hop_seconds,
        scale=beams.scale,
        proposal=likeliest,
    )
