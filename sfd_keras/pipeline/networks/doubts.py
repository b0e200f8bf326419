"""What is doubtful about the networks' answer. These only read it."""

import numpy as np

from sfd_keras.cues.analysis import MOST_SOURCES, PRESENT, Findings
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, about, place_in_words
from sfd_keras.pipeline.diagnostics.fit import place_warnings
from sfd_keras.pipeline.diagnostics.recording import NOTHING_FOUND
from sfd_keras.pipeline.networks.takes import OpenTake
from sfd_keras.pipeline.result import Measured

#: A presence is doubtful between these.
_UNLIKELY, _SURE = 0.25, 0.8
#: An omission is warned of from this likelihood on.
_OMITTED = 0.4
#: The training scenes' arrays are so many wavelengths wide at the highest frequency.
_TRAINED_WAVELENGTHS = (0.25, 11_000.0)
#: Their takes have at least so many frames.
_FEWEST_FRAMES = 12
#: Their band holds at least this share of the sound.
_LEAST_IN_BAND = 0.02
#: A source is a lone tone if this share of it lies in so many frequencies.
_TONAL_SHARE, _TONAL_BINS = 0.95, 4


def _of_count(opened: OpenTake, findings: Findings, presence: np.ndarray) -> list[str]:
    """Return the doubts about which sources there are. ``presence`` is that of the listed ones."""
    said = [
        f"source {index + 1} has a presence of only {presence[index]:.2f}, and may not be real"
        for index in np.flatnonzero(presence < _SURE)
    ]

    # The findings go by presence, so the one after the listed is the likeliest of the rest.
    count = len(presence)
    if count < MOST_SOURCES and findings.presence[count] > _UNLIKELY:
        array = opened.model.array
        where = place_in_words(array, array.centre + findings.positions[count])
        said.append(
            f"another source may be at {where}, with a presence of "
            f"{findings.presence[count]:.2f}; --sources {count + 1} lists it"
        )
    if (findings.presence > PRESENT).all() or findings.omission > _OMITTED:
        said.append(
            f"there may be more sources than are listed: the networks list up to {MOST_SOURCES}, "
            "and only those that they can tell apart; try a shorter --time or a narrower --band"
        )
    return said


def _far_from_training(opened: OpenTake, findings: Findings) -> list[str]:
    """Return the ways in which the array or the sound is unlike all the training scenes."""
    top = float(findings.frequencies[-1])
    wavelengths = top * float(opened.site.crossing)
    fewest, most = _TRAINED_WAVELENGTHS
    ways = []
    if not fewest < wavelengths < most:
        ways.append(f"the array is {wavelengths:,.2f} wavelengths wide at {top:.4g} Hz")
    if findings.activity.shape[1] < _FEWEST_FRAMES:
        ways.append(f"the sound lasts only {np.ptp(opened.span_s):.2g} s")
    if findings.total.sum() < _LEAST_IN_BAND * opened.all_sound:
        low = findings.frequencies[0]
        ways.append(f"nearly all the sound lies outside {low:.3g} to {top:.4g} Hz, which was heard")
    return [
        f"{way}, which is far from the networks' training, so do not trust them here; check the "
        "units, or use --method auto"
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


def network_caveats(opened: OpenTake, findings: Findings, measured: Measured) -> list[Caveat]:
    """Return all the warnings about a measured answer."""
    assert measured.presence is not None
    caveats = about(Topic.FIT, _far_from_training(opened, findings))
    said = _of_count(opened, findings, measured.presence)
    if not measured.positions.size:
        return caveats + about(Topic.SOURCE, [NOTHING_FOUND, *said])

    # The rest is about sources that were found.
    if not np.isclose(findings.scale, 1):
        scale = (
            f"the delays fit an array about {findings.scale:.1f} times as large as the geometry "
            "says, so that was taken; unless a solid body does this, check the geometry and medium"
        )
        caveats.append(Caveat(Topic.INPUT, scale))
    wavenumber = opened.model.wavenumbers(measured.frequencies).mean()
    places = measured.positions, measured.position_covariance
    said += _of_tones(measured) + place_warnings(opened.model, wavenumber, *places)
    return caveats + about(Topic.SOURCE, said)
