"""A take's way through the networks: frame, propose, separate, localize.

The take is read three times, a window at a time: to choose the frames, to draw the bins that
propose places, and for the networks. So its length hardly changes the memory that is needed.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from sfd_keras.acoustics.units import REFERENCE_PRESSURE
from sfd_keras.cues.features import LEVEL_UNIT, Lookout
from sfd_keras.cues.framing import Framing, Take, choose_framing
from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.cues.placing import place
from sfd_keras.cues.sampling import Drawn, draw_bins
from sfd_keras.cues.search import PROPOSALS, likeliest_scale, propose
from sfd_keras.cues.site import Site

#: The most sources that are listed.
MOST_SOURCES = 6
#: A place is a source if its presence is above this.
PRESENT = 0.5
#: A place is judged on so many windows, those in which it is heard most.
JUDGED_WINDOWS = 4

Tensors = dict[str, Tensor]


class Networks(NamedTuple):
    """The learned layers, cut so that they can go through a take a window at a time."""

    #: From a window's and the take's cues to ``masks`` (P, F, T), and to each place's
    #: ``separator_sums`` and ``localizer_sums``, which add up over windows.
    listen: Callable[[Tensors], Tensors]
    #: From those sums and the take's cues to ``presence`` (P,) and ``omission`` (), and to
    #: ``moves`` and ``deviations``, each (P, 3).
    decide: Callable[[Tensors], Tensors]


class Findings(NamedTuple):
    """What the networks make of a take: ``MOST_SOURCES`` places, the likeliest source first."""

    presence: Tensor  #: (S,) how likely each is to be a source, from 0 to 1.
    omission: Tensor  #: How likely it is that the take has a source which is not among them.
    positions: Tensor  #: (S, 3) in m from the array's centre.
    covariance: Tensor  #: (S, 3, 3) in m².
    frequencies: Tensor  #: (F,) in Hz.
    #: (S, F) the direct sound's mean squared peak at the mean microphone, in Pa².
    direct: Tensor
    total: Tensor  #: (F,) the same for all the sound.
    level_db: Tensor  #: (S,) the RMS pressure at 1 m, re 20 µPa.
    activity: Tensor  #: (S, N) about how many bins each one owns in each frame.
    loudness: Tensor  #: (S, N) its direct sound's power in each frame, on any one scale.
    hop_seconds: Tensor  #: The time from one frame to the next. The first is at the take's start.
    scale: Tensor  #: The factor on the geometry that was taken.
    proposal: Tensor  #: (S,) the index of each one among the proposals.


def look_out(
    take: Take, site: Site, band: tuple[float, float] | None = None, others: Tensor = None
) -> Lookout:
    """Return the beams on a take's proposals. Their site has the scale that fits the take."""
    framing = choose_framing(take, site, band)
    draw = draw_bins(site, framing)
    return look_out_at(site, framing, draw.voting(site, framing), draw.reference, others)


def look_out_at(
    site: Site, framing: Framing, drawn: Drawn, reference: Tensor, others: Tensor = None
) -> Lookout:
    """Return the same from the bins that were drawn, and the loudest window's mean power.

    ``others`` are (N, 3) places from other searches, in m from the array's centre.
    """
    top = framing.frequencies[-1]
    # A larger array hears what the stated one would in a slower medium.
    scale = likeliest_scale(site, drawn, top)
    site = replace(site, speed=site.speed / scale)
    return Lookout.of(site, framing, propose(site, drawn, top, others), reference, scale)


def _sum_of_best(ops: Ops, sums: Tensor, heard: Tensor) -> Tensor:
    """Return each place's (W, P, D) sums, added over its best windows by the (W, P) measure."""
    best = ops.largest(ops.flipped(heard), JUDGED_WINDOWS)
    return ops.sum(ops.take_each(ops.transpose(sums, (1, 0, 2)), best), axis=1)


def analyse(
    take: Take, site: Site, networks: Networks, band: tuple[float, float] | None = None
) -> Findings:
    """Return what the networks find in a take at a site, perhaps within a ``band`` in Hz."""
    return findings_of(look_out(take, site, band), networks)


def findings_of(
    lookout: Lookout,
    networks: Networks,
    count: int = MOST_SOURCES,
    watch: Callable[[Tensor, Tensor], None] | None = None,
) -> Findings:
    """Return what the networks make of some proposals.

    Args:
        lookout: The proposals with their take.
        networks: The learned layers.
        count: So many of the likeliest places are returned.
        watch: It is shown each window's spectra, as a ``View`` has them, and its masks.
    """
    site = lookout.site
    ops = site.ops
    framing = lookout.framing
    take = framing.take
    take_cues = lookout.take_cues()

    # Separate: the masks share each window's sound out among the places.
    def listen(window: Tensor) -> Tensors:
        view = lookout.view(window)
        cues = lookout.cues_of(view)
        heard = networks.listen({**cues, **take_cues})
        if watch:
            watch(view.spectra, heard["masks"])
        power = ops.exp(LEVEL_UNIT * cues["level"])
        direct = heard["masks"] * power
        return {
            "separator_sums": heard["separator_sums"],
            "localizer_sums": heard["localizer_sums"],
            "activity": ops.sum(heard["masks"] * heard["masks"], axis=1),
            "direct": ops.sum(direct, axis=2),
            "loudness": ops.sum(direct, axis=1),
            "total": ops.sum(power[0], axis=1),
        }

    windows = ops.each(listen, framing.windows)

    # Judge and localize each place from the windows in which it is heard most.
    sums = {
        name: _sum_of_best(ops, windows[name], ops.sum(windows["activity"], axis=2))
        for name in ("separator_sums", "localizer_sums")
    }
    verdict = networks.decide({**sums, **take_cues})
    positions, covariance = place(lookout, verdict["moves"], verdict["deviations"])

    # Measure: the masked power is the direct sound, and the Green's function refers it to 1 m.
    to_pascals = ops.double(lookout.reference) / framing.gain**2
    to_mean = to_pascals * ops.double(framing.hop) / ops.double(take.length)
    direct = to_mean * ops.double(ops.sum(windows["direct"], axis=0))
    green = site.green(positions, site.wavenumbers(framing.frequencies))
    squared_amplitude = ops.sum(direct / ops.flipped(ops.double(ops.mean(ops.power(green), 2))), 1)
    mean_square = squared_amplitude / (2 * (4 * math.pi * REFERENCE_PRESSURE) ** 2)
    level_db = 10 / math.log(10) * ops.log(mean_square + 1e-100)

    order = ops.largest(verdict["presence"], count)

    def by_frame(name: str) -> Tensor:
        frames = ops.reshape(ops.transpose(windows[name], (1, 0, 2)), (PROPOSALS, -1))
        return ops.take(frames[:, : take.length // framing.hop + 1], order, 0)

    return Findings(
        presence=ops.take(verdict["presence"], order, 0),
        omission=verdict["omission"],
        positions=ops.take(positions, order, 0),
        covariance=ops.take(covariance, order, 0),
        frequencies=framing.frequencies,
        direct=ops.take(direct, order, 0),
        total=to_mean * ops.double(ops.sum(windows["total"], axis=0)),
        level_db=ops.take(level_db, order, 0),
        activity=by_frame("activity"),
        loudness=by_frame("loudness"),
        hop_seconds=framing.hop_seconds,
        scale=lookout.scale,
        proposal=order,
    )
