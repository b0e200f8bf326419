"""Under each propagation: how often the search ends on the best fit, and the intervals' coverage.

The best fit is taken to be the better of the search's and of a refinement from the truth.
"""

from dataclasses import replace

import numpy as np

from benchmarks.common import best_fits, show
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation import PROPAGATIONS
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import unit
from sfd_keras.simulation.recordings import with_propagation
from sfd_keras.simulation.scenes import SeedStream, observe


def _setting(name: str) -> TrainingSetup:
    """The paper's, or for the sphere 32 microphones on a radius of 42 mm at 2.5 kHz."""
    if name == "rigid-sphere":
        return with_propagation(
            TrainingSetup.create(2500, 0.042 * fibonacci_spiral(32)), PROPAGATIONS[name], None
        )
    return replace(TrainingSetup.create(500), propagation=PROPAGATIONS[name])


def run(small: bool) -> None:
    """Print the table."""
    count, rows = 2 if small else 500, []
    for name in PROPAGATIONS:
        setup = _setting(name)
        for sources, snr in (
            [(1, 20)] if small else [(s, snr) for s in (1, 2, 3) for snr in (20, 40)]
        ):
            rng, shape = np.random.default_rng([SeedStream.TEST, sources]), (count, sources)
            places = setup.site.sample(rng, shape)
            if isinstance(setup.region, DoaRegion):
                centre = array_of(setup.microphones).centre
                places = centre + unit(places - centre) * rng.uniform(0.1, 0.3, (*shape, 1))
            amplitudes = rng.uniform(0.5, 1, shape) * np.exp(2j * np.pi * rng.random(shape))
            result, best, errors = best_fits(setup, observe(setup, places, amplitudes, snr, rng))
            covered = np.abs(errors) < 1.96 * result.position_std
            rows.append([name, sources, snr, 100 * best.mean(), 100 * covered.mean()])
    header = ["propagation", "sources", "SNR (dB)", "best fit (%)", "95 % intervals cover (%)"]
    show(f"gridless, {count} scenes each", header, rows)
