"""A simulated scene as a training example: its cues, and what the networks should make of them."""

import numpy as np

from sfd_keras.cues.analysis import JUDGED_WINDOWS, MOST_SOURCES, look_out
from sfd_keras.cues.features import LEVEL_UNIT, Lookout
from sfd_keras.cues.framing import BINS, FRAMES, Take
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.search import PROPOSALS, resolution
from sfd_keras.cues.stated_site import site_of
from sfd_keras.simulation.audio.chance import RATE
from sfd_keras.simulation.audio.scenes import AudioScene

#: The listing policy: a source's direct sound is at most so many dB under the strongest one's.
LISTED_DB = 15.0
#: It must also be heard: the squares of its shares of the bins add up to at least this.
_AUDIBLE_MASS = 6.0
#: An array with more than so many microphones hears a share as that much larger.
_USUAL_MICROPHONES = 8
#: A proposal can stand for a source whose pattern is within this share of the array's radius,
_REACH_RADII = 0.24
#: or, if that is less, within so many units of resolution.
_REACH_UNITS = 9.0
#: An axis that is shorter than this share of the longest leads nowhere, as a line's third does.
_IDLE_AXIS = 1e-4
#: A window is left out if it holds less than this share of the loudest one's energy.
_FAINT_WINDOW = 0.01

#: The targets have a row for each emitter that is heard, and empty rows up to so many.
ROWS = PROPOSALS
#: The shape of each target that a window has, and of each that holds for the whole take.
WINDOW_TARGETS = {"shares": (ROWS, BINS, FRAMES)}
TAKE_TARGETS = {
    "is_heard": (ROWS,),
    "is_source": (ROWS,),
    "has_omission": (1,),
    "gaps": (ROWS, PROPOSALS),
    "true_moves": (ROWS, PROPOSALS, 3),
}


def _loud_windows(lookout: Lookout) -> np.ndarray:
    """Return the indices of the windows that the networks would judge the take on."""
    framing = lookout.framing
    energy = np.array([np.var(framing.samples(index)) for index in range(int(framing.windows))])
    loudest = np.argsort(-energy)[:JUDGED_WINDOWS]
    return np.sort(loudest[energy[loudest] >= _FAINT_WINDOW * energy.max()])


def _direct_power(scene: AudioScene, lookout: Lookout, windows: np.ndarray) -> np.ndarray:
    """Return each emitter's (W, E, F, T) direct power, on the scale of the cues' levels."""
    framing = lookout.framing
    direct = Take.of(NUMPY, scene.direct, RATE)
    powers = []
    for window in windows:
        samples = direct.read((window * FRAMES - 1) * framing.hop, (FRAMES + 1) * framing.hop)
        spectra = framing.spectra(samples * np.float32(framing.gain))
        powers.append(NUMPY.power(spectra).transpose(2, 0, 1) / lookout.reference)
    return np.array(powers)


def _gaps(lookout: Lookout, places: np.ndarray) -> np.ndarray:
    """Return (E, P) distances of (E, 3) places from the proposals, over a proposal's reach."""
    site = lookout.site
    unit = resolution(site, lookout.framing.frequencies[-1])
    offsets = site.pattern(places)[:, None] - site.pattern(lookout.proposals.places)
    return np.linalg.norm(offsets, axis=-1) / min(_REACH_RADII * site.radius, _REACH_UNITS * unit)


def _moves(lookout: Lookout, places: np.ndarray) -> np.ndarray:
    """Return the (E, P, 3) steps along each proposal's axes that lead to (E, 3) places."""
    chart = lookout.site.chart
    offsets = chart.coordinates(places)[:, None] - chart.coordinates(lookout.proposals.places)
    return np.einsum("epc,pca->epa", offsets, np.linalg.pinv(lookout.axes.steps, _IDLE_AXIS))


def _has_omission(gaps: np.ndarray) -> bool:
    """Return whether no list could hold all the sources that have these (S, P) gaps."""
    from scipy.optimize import linear_sum_assignment

    is_near = gaps < 1
    is_proposed = is_near[linear_sum_assignment(is_near, maximize=True)]
    return len(gaps) > MOST_SOURCES or not is_proposed.all()


def _targets(
    scene: AudioScene, lookout: Lookout, windows: np.ndarray, levels: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the targets for some windows with (W, P, F, T) ``levels``.

    - ``shares`` is each emitter's direct share of each bin.
    - ``is_heard`` is 1 for the rows that hold an emitter.
    - ``is_source`` is 1 for those that are loud enough to be listed.
    - ``has_omission`` is 1 if a source has no proposal, or if there are too many to list.
    - ``gaps`` is its distance from each proposal, where 1 is as far as a proposal reaches.
    - ``true_moves`` says where it is from each proposal, along that one's axes.
    """
    targets = {name: np.zeros(shape, np.float32) for name, shape in TAKE_TARGETS.items()}
    targets["shares"] = np.zeros((len(windows), *WINDOW_TARGETS["shares"]), np.float32)
    if not len(scene.positions):
        return targets

    # An emitter's share of a bin is its direct power over all that is heard there.
    places = scene.positions - scene.site.array.centre
    gaps = _gaps(lookout, places)
    direct = _direct_power(scene, lookout, windows)
    shares = np.minimum(direct / np.exp(LEVEL_UNIT * levels[:, gaps.argmin(axis=1)]), 1)

    # The listing policy: a source is loud enough, and owns enough of the plane.
    energy = direct.sum(axis=(0, 2, 3))
    is_loud = energy > energy.max() * 10 ** (-LISTED_DB / 10)
    array_gain = max(len(lookout.site.microphones) / _USUAL_MICROPHONES, 1)
    masses = (np.minimum(array_gain * shares, 1) ** 2).sum(axis=(0, 2, 3))
    heard = np.flatnonzero(masses > _AUDIBLE_MASS)[:ROWS]

    rows = slice(len(heard))
    targets["shares"][:, rows] = shares[:, heard]
    targets["is_heard"][rows] = 1
    targets["is_source"][rows] = is_loud[heard]
    targets["has_omission"][0] = _has_omission(gaps[heard][is_loud[heard]])
    targets["gaps"][rows] = gaps[heard]
    targets["true_moves"][rows] = _moves(lookout, places)[heard]
    return targets


def example_of(scene: AudioScene, others: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Return a scene's cues and targets. Those of a window have a first axis for the windows.

    ``others`` are (N, 3) places from other searches, in m from the array's centre.
    """
    take = Take.of(NUMPY, scene.samples, RATE)
    lookout = look_out(take, site_of(scene.site, has_region=False), others=others)
    windows = _loud_windows(lookout)
    each_window = [lookout.window_cues(window) for window in windows]
    cues = {name: np.stack([each[name] for each in each_window]) for name in each_window[0]}
    return {**cues, **lookout.take_cues(), **_targets(scene, lookout, windows, cues["level"])}
