"""A recording's levels by third octaves, and which of them the array can resolve.

The lowest bands are only a few of the usual bins wide. They are fitted again in long frames, which
``sfd_keras.dsp.low_bands`` provides.

The networks' masks separate non-stationary sounds, but steady sounds differ only in their
directions. So with two or more steady sources, a level is given if it is over twice the *leakage*:
what the best beam on its source passes of the other sources and the room (Capon, 1969). A band is
shared out only if such levels make up half of the sources' sound in it. Any other level is NaN,
unless its leakage is negligible. The thresholds are heuristic choices, not derived values.

A *take* is one recording, and its *site* is the array with its propagation.

In shapes, S counts sources and N third octaves.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.weighting import ThirdOctaves, a_weights
from sfd_keras.models.resolution import leaked_shares
from sfd_keras.pipeline.bands import Bands
from sfd_keras.pipeline.recordings.hearing import HeardTake
from sfd_keras.pipeline.recordings.measuring import Levels, expected_shares, levels_of
from sfd_keras.pipeline.recordings.sources import Source, positions_of
from sfd_keras.pipeline.recordings.turns import are_steady, summed_by_source

#: A source's share of a band is clear if it is over this many times its leakage.
_MIN_OVER_LEAKAGE = 2.0
#: A source's level is given in any case if its leakage is under this share of the band's sound.
_NEGLIGIBLE_LEAKAGE = 0.001
#: A band is shared out if its clear shares make up over this much of all the sources' sound.
_MIN_CLEAR_SHARE = 0.5


def _are_resolved(
    site: ArrayModel,
    sources: list[Source],
    levels: Levels,
    thirds: ThirdOctaves,
    unexplained_share: float,
) -> np.ndarray:
    """Return whether the array resolves each source's level in each band, (S, N).

    Args:
        site: The take's site.
        sources: All the sources that sound in the take.
        levels: Their powers in each bin of a spectrum.
        thirds: The bands that those bins fall in.
        unexplained_share: The share of the whole take's sound that no source explains. A band has
            at least that much reverberation, and as much model error, even where the fit has taken
            those for the sources' sound.
    """
    # Divide each band's sound among the sources, the reverberation and the noise.
    band_energy = levels.total @ thirds.shares + 1e-300
    direct_energy = levels.direct.sum(axis=2).T @ thirds.shares
    source_shares = (direct_energy / band_energy).T
    diffuse_shares = np.maximum(levels.diffuse @ thirds.shares / band_energy, unexplained_share)
    noise_shares = np.maximum(1 - source_shares.sum(axis=1) - diffuse_shares, unexplained_share)

    # Compare each source's share with what may have leaked into it.
    wavenumbers = site.wavenumbers(thirds.nominal_hz)
    leakage = leaked_shares(site, wavenumbers, positions_of(sources), diffuse_shares, noise_shares)
    is_clear = source_shares > _MIN_OVER_LEAKAGE * leakage
    clear_shares = (source_shares * is_clear).sum(axis=1)
    is_shared_out = clear_shares > _MIN_CLEAR_SHARE * source_shares.sum(axis=1)
    is_resolved = (is_clear & is_shared_out[:, None]) | (leakage < _NEGLIGIBLE_LEAKAGE)
    return np.asarray(is_resolved).T


def bands_of(
    heard: HeardTake, site: ArrayModel, sources: list[Source], levels: Levels, kept: list[int]
) -> Bands:
    """Return the third octaves of a take's listed sources, with NaN for unresolved levels.

    Args:
        heard: The take, with the networks' findings.
        site: The take's site, with the patterns of any directional sources.
        sources: All the sources that sound in the take, whether they are listed or not.
        levels: The powers of all those sources, in the bins of the take's spectrum.
        kept: The indices of the sources that are listed, in the result's order.
    """
    is_steady = are_steady(summed_by_source(heard.findings.loudness, sources))

    # Find how much of the sound no source explains. The A-weighting passes over the low bins, in
    # which a room's sound passes for the sources'.
    frequencies = heard.opened.spectrum.measurement.frequencies
    weights = a_weights(frequencies)
    explained_share = weights @ levels.direct.sum(axis=(1, 2)) / (weights @ levels.total)
    unexplained_share = max(1 - explained_share, 0)

    def summed_to_bands(bin_levels: Levels, thirds: ThirdOctaves) -> Bands:
        """Return the listed sources' third octaves from the levels in one spectrum's bins."""
        listed_direct = bin_levels.direct[:, kept].sum(axis=(1, 2))
        residual = np.maximum(bin_levels.total - listed_direct, 0)
        bands = Bands.of(thirds, bin_levels.source_powers[:, kept], bin_levels.total, residual)
        # Only steady sources can be confused with each other.
        if is_steady.sum() < 2 or not thirds.nominal_hz.size:
            return bands
        is_resolved = _are_resolved(site, sources, bin_levels, thirds, unexplained_share)[kept]
        return bands._replace(powers=np.where(is_resolved, bands.powers, np.nan))

    usual_bands = summed_to_bands(levels, ThirdOctaves.of(frequencies))
    if heard.opened.low_spectrum is None:
        return usual_bands

    # Fit the low bands again, in their own long frames. Each of these bins lies within one band.
    low_spectrum, frame_s = heard.opened.low_spectrum
    low_frequencies = low_spectrum.measurement.frequencies
    expected = expected_shares(heard.findings, sources, low_frequencies)
    low_levels = levels_of(site, low_spectrum, sources, expected, frame_s)
    low_bands = summed_to_bands(low_levels, ThirdOctaves.of_tones(low_frequencies))
    return usual_bands.with_lower_bands(low_bands)
