"""The scenes of a study: fresh ones in a free field or in rooms, or those of a data set.

A study's *conditions* say how its scenes are made. A *setup* is an array with its frequency, region
and propagation. A *trial* is the scenes for one setup, one number of sources and one SNR. The
*bound* is the Cramér-Rao bound.

In shapes, B counts scenes, S sources, M microphones and N points.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.evaluation.scores import whole_field_points
from sfd_keras.simulation.imperfections import NO_IMPERFECTIONS, Imperfections
from sfd_keras.simulation.room_scenes import draw_in_rooms, with_noise
from sfd_keras.simulation.scenes import Scenes, draw_left_out, draw_scenes, with_imperfections

#: The limit on an SNR's magnitude, in dB. It is also the SNR reported for a noise-free data set.
_MAX_SNR_DB = 200


class Trial(NamedTuple):
    """B scenes at one SNR, with what is known of them besides."""

    snr_db: float  #: The scenes' SNR in dB. For a data set it is their mean, rounded.
    scenes: Scenes  #: The true sources, and the pressures at the microphones.
    patterns: Patterns | None = None  #: The patterns of any directional sources.
    #: In rooms, the field with its reverberation at the ``whole_field_points``, in Pa, (B, N).
    whole_field: np.ndarray | None = None
    #: The sources' fields at the microphones in Pa, (B, S, M), if a data set stores them. Such a
    #: set has these in place of patterns.
    stored_fields: np.ndarray | None = None

    def true_fields(self, setup: TrainingSetup) -> np.ndarray:
        """Return each source's direct sound at the microphones, complex (B, S, M) in Pa.

        Unless a data set stores the fields, they are computed for the nominal array.

        Args:
            setup: The array, the frequency and the propagation that the scenes were made for.
        """
        if self.stored_fields is not None:
            return self.stored_fields
        site = replace(setup.site, patterns=self.patterns or {})
        green = site.green(self.scenes.positions, setup.wavenumbers)[:, 0]
        return self.scenes.amplitudes[..., None] * green


def _stored_trial(data: DataSet) -> Trial:
    """Return a data set's scenes as a trial."""
    # All that the sources' own fields do not explain counts as noise in the SNR.
    channels = data.pressure.shape[1]
    clean_power = energy(data.own_fields.sum(axis=1)) / channels
    min_noise_power = clean_power * 10 ** (-_MAX_SNR_DB / 10)
    noise_power = np.maximum(data.residual_power, min_noise_power)
    snrs_db = 10 * np.log10(clean_power / noise_power)
    snr_db = float(np.round(np.mean(snrs_db)))

    # The methods work in double precision, whatever the set was stored in.
    scenes = Scenes(
        data.positions.astype(float),
        data.amplitudes.astype(complex),
        data.pressure.astype(complex),
        noise_power.astype(float),
    )
    return Trial(snr_db, scenes, stored_fields=data.fields)


@dataclass(frozen=True, eq=False)
class Conditions:
    """All that decides a study's scenes, but for their setup and their number of sources."""

    scenes: int  #: The number of scenes in each trial, or in all for a data set.
    seed: int  #: The same seed gives the same scenes.
    snrs_db: list[float]  #: The SNRs of fresh scenes in dB, each of which makes a trial.
    #: Whether the count is left open, so that the network that also estimates the count is used.
    is_open: bool = False
    t60: float | None = None  #: The reverberation time in seconds, if each scene is in a room.
    #: How directional the sources are, and how far the array is from its nominal form.
    imperfections: Imperfections = NO_IMPERFECTIONS
    data: DataSet | None = None  #: Stored scenes, in place of fresh ones.
    is_held_out: bool = False  #: Whether those are from the part that no model has learned from.

    @property
    def is_imperfect(self) -> bool:
        """Whether the sources are directional, or the array has errors of any kind."""
        return self.imperfections != NO_IMPERFECTIONS

    def _why_no_bound(self, setup: TrainingSetup) -> str | None:
        """Return why the Cramér-Rao bound does not hold, with the remedy, or None if it holds."""
        if not setup.propagation.is_default:
            return "--transfer is scored on the table's own rows; drop the bound"
        if self.t60 is not None:
            return "the bound holds only in white noise; drop it or --t60"
        if self.is_imperfect:
            return "the bound holds only for monopoles at a perfect array; drop it"
        if self.data is not None and not self.data.is_ideal:
            return f"the bound holds only in white noise, which {self.data.name} may lack; drop it"
        return None

    def has_bound(self, setup: TrainingSetup) -> bool:
        """Return whether the Cramér-Rao bound holds for the scenes.

        Args:
            setup: The study's setup, whose propagation must be the free field for that.
        """
        return self._why_no_bound(setup) is None

    def check(self, setup: TrainingSetup, wants_bound: bool) -> None:
        """Refuse conditions that cannot be simulated, or for which a wanted bound does not hold.

        Args:
            setup: The array, the region and the propagation of the scenes.
            wants_bound: Whether the user has asked for the Cramér-Rao bound by name.
        """
        if wants_bound:
            reason = self._why_no_bound(setup)
            if reason:
                raise InputError(reason)

        # A table of transfer functions is used as it is, so nothing can be added to it.
        if not setup.propagation.is_default and self.is_imperfect:
            raise InputError(
                "--transfer is scored on the table's own rows; drop --directivity and the errors"
            )
        is_in_rooms = self.t60 is not None
        if is_in_rooms and not setup.propagation.suits_rooms:
            raise InputError("--transfer holds all of the surroundings; drop --t60")

        self.imperfections.check(setup.site, is_in_rooms)
        if any(abs(snr_db) > _MAX_SNR_DB for snr_db in self.snrs_db):
            raise InputError(f"an SNR is beyond ±{_MAX_SNR_DB} dB; give --snr within that")

    def trials(self, setup: TrainingSetup, sources: int) -> Iterator[Trial]:
        """Yield a trial for each SNR, or just one for a data set.

        Args:
            setup: The array, the frequency, the region and the propagation of fresh scenes.
            sources: The number of sources in each scene.
        """
        if self.data is not None:
            yield _stored_trial(self.data.with_count(sources))
        elif self.t60 is not None:
            yield from self._trials_in_rooms(setup, sources, self.t60)
        else:
            yield from self._trials_without_rooms(setup, sources)

    def _trials_in_rooms(self, setup: TrainingSetup, sources: int, t60: float) -> Iterator[Trial]:
        """Yield a trial for each SNR. The rooms are simulated once, and only the noise changes."""
        points = whole_field_points(setup)
        rooms = draw_in_rooms(
            setup, sources, self.scenes, t60, points, self.seed, wanted=self.imperfections
        )
        for snr_db in self.snrs_db:
            scenes = with_noise(rooms.scenes, snr_db, self.seed)
            yield Trial(snr_db, scenes, whole_field=rooms.field_at_points)

    def _trials_without_rooms(self, setup: TrainingSetup, sources: int) -> Iterator[Trial]:
        """Yield a trial for each SNR, in a free field or from the left-out rows of a table."""
        draw = draw_scenes if setup.propagation.is_default else draw_left_out
        for snr_db in self.snrs_db:
            scenes = draw(setup, sources, self.scenes, snr_db, self.seed)
            patterns = None
            if self.is_imperfect:
                scenes, patterns = with_imperfections(setup, scenes, self.imperfections, self.seed)
            yield Trial(snr_db, scenes, patterns)
