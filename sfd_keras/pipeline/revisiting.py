"""The levels at places where another take had sources, and this one lists none."""

import numpy as np

from sfd_keras.acoustics.units import energy, level_db
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.models.clouds import Clouds
from sfd_keras.models.covariance_fit import Emitters, fit_shares
from sfd_keras.pipeline.result import Result


def levels_dba_at(result: Result, places: np.ndarray) -> np.ndarray:
    """Return the (N,) levels in dB(A) at 1 m of points at (N, 3) places, beside a result's sources.

    The result must be a recording's, with its evenly spaced bins.
    """
    fit = result._fit
    hertz = result.frequencies
    site = result._site
    listed = len(result.positions)

    # Fit them together with the listed sources, and expect nothing of either.
    clouds = Clouds.of_points(np.vstack([result.positions, places]))
    if fit.spreads is not None:
        clouds.spreads[:listed] = fit.spreads
    emitters = Emitters(clouds, np.zeros(len(clouds.centres)))
    unknown = np.full((len(hertz), len(clouds.centres)), np.nan)
    frame_s = 1 / (hertz[1] - hertz[0])
    shares = fit_shares(site, hertz, fit.observed, emitters, unknown, frame_s).direct[:, listed:]

    # The Green's function refers their sound to 1 m.
    gains = energy(site.green(places, site.wavenumbers(hertz)))
    powers = shares * energy(fit.observed, (1, 2))[:, None] / gains
    return level_db(np.sqrt(a_weights(hertz) @ powers + 1e-30))
