"""Measuring the levels at positions where another recording had sources, and this one has none.

The fit is that of ``sfd_keras.models.covariance_fit``, which divides each bin's cross-spectral
matrix among sources at given positions.
"""

import numpy as np

from sfd_keras.acoustics.units import energy, level_db
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.models.clouds import Clouds
from sfd_keras.models.covariance_fit import Emitters, fit_shares
from sfd_keras.pipeline.result import Result


def levels_dba_at(result: Result, places: np.ndarray) -> np.ndarray:
    """Return the levels at 1 m, in dB(A), of N point sources beside a result's own, (N,).

    Args:
        result: The result for a recording, whose bins must be evenly spaced.
        places: The positions of those point sources in m, (N, 3).
    """
    fit = result._fit
    frequencies = result.frequencies
    site = result._site
    listed_count = len(result.positions)

    # Fit the points together with the listed sources, with no prior on any level (NaN).
    clouds = Clouds.of_points(np.vstack([result.positions, places]))
    if fit.spreads is not None:
        clouds.spreads[:listed_count] = fit.spreads
    path_errors = np.zeros(len(clouds.centres))
    emitters = Emitters(clouds, path_errors)
    expected_shares = np.full((len(frequencies), len(clouds.centres)), np.nan)
    frame_s = 1 / (frequencies[1] - frequencies[0])
    all_shares = fit_shares(site, frequencies, fit.observed, emitters, expected_shares, frame_s)
    shares = all_shares.direct[:, listed_count:]

    # The Green's function refers the (F, N) shares of the sound at the microphones to 1 m.
    green_energy = energy(site.green(places, site.wavenumbers(frequencies)))
    powers = shares * energy(fit.observed, (1, 2))[:, None] / green_energy
    return level_db(np.sqrt(a_weights(frequencies) @ powers + 1e-30))
