"""A recording's levels by third octaves, and which of them the array can tell."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.weighting import ThirdOctaves, a_weights
from sfd_keras.models.resolution import leaked_shares
from sfd_keras.pipeline.bands import Bands
from sfd_keras.pipeline.recordings.hearing import Heard
from sfd_keras.pipeline.recordings.measuring import Levels, expected_shares, levels_of
from sfd_keras.pipeline.recordings.sources import Source, positions_of
from sfd_keras.pipeline.recordings.turns import are_steady, by_source

#: A source's share of a band is told if it is so many times what may leak into it,
_OVER_LEAKAGE = 2.0
#: or if no more than this share of the band's sound can leak.
_SURELY_SMALL = 0.001
#: A band is shared out if the shares that are told make up this much of all the sources' sound.
_MOSTLY_TOLD = 0.5


def _told(
    site: ArrayModel, sources: list[Source], levels: Levels, thirds: ThirdOctaves, room: float
) -> np.ndarray:
    """Return (S, N) whether the array tells each source's level in each band.

    The ``room`` is the share of the whole take's sound that no source explains. A band has at least
    that much reverberation and model error, even where the fit has taken it for the sources' sound.
    """
    heard = levels.heard @ thirds.shares + 1e-300
    shares = (levels.direct.sum(axis=2).T @ thirds.shares / heard).T
    diffuse = np.maximum(levels.diffuse @ thirds.shares / heard, room)
    noise = np.maximum(1 - shares.sum(axis=1) - diffuse, room)
    wavenumbers = site.wavenumbers(thirds.nominal_hz)
    leaked = leaked_shares(site, wavenumbers, positions_of(sources), diffuse, noise)

    is_clear = shares > _OVER_LEAKAGE * leaked
    is_shared = (shares * is_clear).sum(axis=1) > _MOSTLY_TOLD * shares.sum(axis=1)
    return np.asarray((is_clear & is_shared[:, None]) | (leaked < _SURELY_SMALL)).T


def bands_of(
    heard: Heard, site: ArrayModel, sources: list[Source], levels: Levels, kept: list[int]
) -> Bands:
    """Return the third octaves of some of a take's sources.

    Args:
        heard: What the networks made of the take.
        site: Its site, with the patterns of any directional sources.
        sources: All that sound in it, listed or not.
        levels: Theirs, in the bins of the take's spectrum.
        kept: The indices of those that are listed.
    """
    # The masks tell sounds apart that come and go. Steady ones have only their directions.
    is_steady = are_steady(by_source(heard.findings.loudness, sources))

    # The A-weighting passes over the low bins, in which a room's sound passes for the sources'.
    hertz = heard.opened.spectrum.measurement.frequencies
    weights = a_weights(hertz)
    room = max(1 - weights @ levels.direct.sum(axis=(1, 2)) / (weights @ levels.heard), 0)

    def summed(own: Levels, thirds: ThirdOctaves) -> Bands:
        left = np.maximum(own.heard - own.direct[:, kept].sum(axis=(1, 2)), 0)
        bands = Bands.of(thirds, own.sources[:, kept], own.heard, left)
        if is_steady.sum() < 2 or not thirds.nominal_hz.size:
            return bands
        is_told = _told(site, sources, own, thirds, room)[kept]
        return bands._replace(powers=np.where(is_told, bands.powers, np.nan))

    usual = summed(levels, ThirdOctaves.of(hertz))
    low = heard.opened.low_spectrum
    if low is None:
        return usual

    # Fit the narrow bands again, in their own long frames.
    spectrum, frame_s = low
    pools = spectrum.measurement.frequencies
    expected = expected_shares(heard.findings, sources, pools)
    low_levels = levels_of(site, spectrum, sources, expected, frame_s)
    return usual.over(summed(low_levels, ThirdOctaves.of_tones(pools)))
