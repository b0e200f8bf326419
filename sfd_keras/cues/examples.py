"""A simulated scene as a training example: the networks' inputs (*cues*) and targets.

An *emitter* is anything in a scene that has a position and makes direct sound. It is *heard* if it
dominates enough time-frequency bins. A heard emitter is a *source*, which the networks learn to
list, if its direct sound is within 15 dB of the strongest emitter's. Echoes are not emitters, and
so are never listed.

A *proposal* is a candidate position that the search has picked. The distance between an emitter and
a proposal is the RMS difference of their relative path lengths to the microphones. A proposal can
stand for the emitters within a distance called its *reach*, and a *gap* is a distance divided by
the reach.

A *take* is one recording, and a *window* is a block of 128 of its STFT frames. The thresholds are
empirical.

In shapes, E counts emitters, S sources, P proposals, W windows, F frequencies and T frames.
"""

import numpy as np

from sfd_keras.cues.analysis import JUDGED_WINDOWS, MOST_SOURCES, beams_for_take
from sfd_keras.cues.features import LEVEL_UNIT, ProposalBeams
from sfd_keras.cues.framing import BINS, FRAMES, Take
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.search import PROPOSALS, resolution
from sfd_keras.cues.stated_site import site_of
from sfd_keras.simulation.audio.chance import RATE
from sfd_keras.simulation.audio.scenes import AudioScene

#: The limit in dB on how far a source's direct sound may be under the strongest emitter's.
LISTED_DB = 15.0
#: The threshold above which an emitter is heard, on the sum of its squared shares of the bins.
_AUDIBLE_BINS = 6.0
#: With more microphones than this, the shares are first raised in proportion, for the array gain.
_USUAL_MICROPHONES = 8
#: The reach in radii of the array. The smaller of this and the next is used.
_REACH_RADII = 0.24
#: The reach in units of resolution, which ``search.py`` defines.
_REACH_UNITS = 9.0
#: The pseudo-inverse's relative tolerance. It drops an axis of nearly no length, as a line array
#: has.
_IDLE_AXIS_SHARE = 1e-4
#: The threshold under which a window is left out, as a share of the loudest window's energy.
_FAINT_WINDOW_SHARE = 0.01

#: The number of rows in the targets. Each emitter that is heard fills one, while any is left.
_TARGET_ROWS = PROPOSALS
#: The shape of each target that a window has.
WINDOW_TARGETS = {"shares": (_TARGET_ROWS, BINS, FRAMES)}
#: The shape of each target that holds for the whole take.
TAKE_TARGETS = {
    "is_heard": (_TARGET_ROWS,),
    "is_source": (_TARGET_ROWS,),
    "has_omission": (1,),
    "gaps": (_TARGET_ROWS, PROPOSALS),
    "true_moves": (_TARGET_ROWS, PROPOSALS, 3),
}


def _loud_windows(beams: ProposalBeams) -> np.ndarray:
    """Return the rising indices of the loudest windows, at most as many as a place is judged on."""
    framing = beams.framing
    windows = range(int(framing.windows))
    energy = np.array([np.var(framing.samples(window)) for window in windows])
    loudest = np.argsort(-energy)[:JUDGED_WINDOWS]
    is_loud_enough = energy[loudest] >= _FAINT_WINDOW_SHARE * energy.max()
    return np.sort(loudest[is_loud_enough])


def _direct_power(scene: AudioScene, beams: ProposalBeams, windows: np.ndarray) -> np.ndarray:
    """Return each emitter's direct power, (W, E, F, T), relative to ``beams.reference``."""
    framing = beams.framing

    # The emitters' direct sounds are framed as if they were the channels of a take.
    direct = Take.of(NUMPY, scene.direct, RATE)
    powers = []
    for window in windows:
        start = (window * FRAMES - 1) * framing.hop
        samples = direct.read(start, (FRAMES + 1) * framing.hop)
        spectra = framing.spectra(samples * np.float32(framing.gain))
        powers.append(NUMPY.power(spectra).transpose(2, 0, 1) / beams.reference)
    return np.array(powers)


def _gaps(beams: ProposalBeams, places: np.ndarray) -> np.ndarray:
    """Return the gap, (E, P), between each of (E, 3) places in m and each proposal."""
    site = beams.site
    resolution_unit = resolution(site, beams.framing.frequencies[-1])
    reach = min(_REACH_RADII * site.radius, _REACH_UNITS * resolution_unit)
    offsets = site.delay_pattern(places)[:, None] - site.delay_pattern(beams.proposals.places)
    return np.linalg.norm(offsets, axis=-1) / reach


def _moves(beams: ProposalBeams, places: np.ndarray) -> np.ndarray:
    """Return the steps, (E, P, 3), along each proposal's axes that lead to (E, 3) places in m."""
    chart = beams.site.chart
    offsets = chart.coordinates(places)[:, None] - chart.coordinates(beams.proposals.places)
    chart_to_axes = np.linalg.pinv(beams.axes.steps, _IDLE_AXIS_SHARE)
    return np.einsum("epc,pca->epa", offsets, chart_to_axes)


def _has_omission(gaps: np.ndarray) -> bool:
    """Return whether some source cannot be listed, given the sources' (S, P) gaps."""
    from scipy.optimize import linear_sum_assignment

    # Each source needs a proposal of its own that reaches it.
    is_in_reach = gaps < 1
    pairing = linear_sum_assignment(is_in_reach, maximize=True)
    is_proposed = is_in_reach[pairing]
    return len(gaps) > MOST_SOURCES or not is_proposed.all()


def _heard_emitters(shares: np.ndarray, channels: int) -> np.ndarray:
    """Return the indices of the emitters that are heard, by their (W, E, F, T) shares of bins.

    If more are heard than the targets have rows, only the first are returned.
    """
    array_gain = max(channels / _USUAL_MICROPHONES, 1)
    heard_shares = np.minimum(array_gain * shares, 1)
    owned_bins = (heard_shares**2).sum(axis=(0, 2, 3))
    return np.flatnonzero(owned_bins > _AUDIBLE_BINS)[:_TARGET_ROWS]


def _targets(
    scene: AudioScene, beams: ProposalBeams, windows: np.ndarray, levels: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the training targets for some windows of a scene.

    - ``shares`` is each emitter's direct share of each bin.
    - ``is_heard`` is 1 for the rows that hold an emitter.
    - ``is_source`` is 1 for those that are loud enough to be listed.
    - ``has_omission`` is 1 if a source has no proposal of its own, or if too many are to be listed.
    - ``gaps`` is each emitter's gap to each proposal, which is under 1 within reach.
    - ``true_moves`` says where each emitter is from each proposal, along the proposal's local axes.

    Args:
        scene: The simulated take with its truth.
        beams: The proposals for that take.
        windows: The windows' indices, (W,).
        levels: Their cue ``level``, (W, P, F, T).
    """
    targets = {name: np.zeros(shape, np.float32) for name, shape in TAKE_TARGETS.items()}
    targets["shares"] = np.zeros((len(windows), *WINDOW_TARGETS["shares"]), np.float32)
    if not len(scene.positions):
        return targets

    # An emitter's share of a bin is its direct power over the bin's total power. A very wide
    # array's channels are aligned to each proposal, which changes the total, so the nearest
    # proposal's is taken.
    places = scene.positions - scene.site.array.centre
    gaps = _gaps(beams, places)
    nearest_proposals = gaps.argmin(axis=1)
    direct = _direct_power(scene, beams, windows)
    shares = np.minimum(direct / np.exp(LEVEL_UNIT * levels[:, nearest_proposals]), 1)

    # A source is loud enough beside the strongest emitter, and dominates enough bins.
    energy = direct.sum(axis=(0, 2, 3))
    is_loud = energy > energy.max() * 10 ** (-LISTED_DB / 10)
    heard = _heard_emitters(shares, len(beams.site.microphones))
    is_source = is_loud[heard]
    heard_gaps = gaps[heard]

    # The emitters that are heard fill the first rows.
    rows = slice(len(heard))
    targets["shares"][:, rows] = shares[:, heard]
    targets["is_heard"][rows] = 1
    targets["is_source"][rows] = is_source
    targets["has_omission"][0] = _has_omission(heard_gaps[is_source])
    targets["gaps"][rows] = heard_gaps
    targets["true_moves"][rows] = _moves(beams, places)[heard]
    return targets


def example_of(scene: AudioScene, others: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Return the cues and the targets of a scene's loudest windows, by their names.

    The arrays that belong to a window are stacked on a first axis for the windows.

    Args:
        scene: The simulated take with its truth.
        others: Positions that other searches have found, (N, 3) in m from the array's centre.
    """
    take = Take.of(NUMPY, scene.samples, RATE)
    beams = beams_for_take(take, site_of(scene.site, has_region=False), others=others)

    windows = _loud_windows(beams)
    cues_by_window = [beams.window_cues(window) for window in windows]
    window_cues = {}
    for name in cues_by_window[0]:
        window_cues[name] = np.stack([cues[name] for cues in cues_by_window])

    take_cues = beams.take_cues()
    targets = _targets(scene, beams, windows, window_cues["level"])
    return {**window_cues, **take_cues, **targets}
