"""The scenes of a study: fresh ones in a free field or in rooms, or those of a data set."""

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
from sfd_keras.simulation.imperfections import NONE, Imperfections
from sfd_keras.simulation.room_scenes import draw_in_rooms, with_noise
from sfd_keras.simulation.scenes import Scenes, draw_left_out, draw_scenes, imperfect

#: An SNR lies within so many dB of 0.
_WIDEST_SNR = 200


class Trial(NamedTuple):
    """B scenes at one SNR, with what is known of them besides."""

    snr_db: float
    scenes: Scenes
    patterns: Patterns | None = None  #: Those of the directional sources.
    whole: np.ndarray | None = None  #: In rooms, the (B, N) field at the ``whole_field_points``.
    #: A set's (B, S, M) fields at the microphones. It has these in place of patterns.
    fields: np.ndarray | None = None

    def true_fields(self, setup: TrainingSetup) -> np.ndarray:
        """Return each source's direct sound at the microphones, complex (B, S, M) in Pa."""
        if self.fields is not None:
            return self.fields
        site = replace(setup.site, patterns=self.patterns or {})
        green = site.green(self.scenes.positions, setup.wavenumbers)[:, 0]
        return self.scenes.amplitudes[..., None] * green


def _trial_of(data: DataSet) -> Trial:
    """Return a set's scenes. All that their sources do not explain counts as noise in the SNR."""
    clean_power = energy(data.own_fields.sum(axis=1)) / data.pressure.shape[1]
    noise_power = np.maximum(data.rest_power, clean_power * 10 ** (-_WIDEST_SNR / 10))
    snr_db = float(np.round(np.mean(10 * np.log10(clean_power / noise_power))))
    scenes = Scenes(
        data.positions.astype(float),
        data.amplitudes.astype(complex),
        data.pressure.astype(complex),
        noise_power.astype(float),
    )
    return Trial(snr_db, scenes, fields=data.fields)


@dataclass(frozen=True, eq=False)
class Conditions:
    """All that decides a study's scenes, but for their setting and their count."""

    scenes: int
    seed: int
    snrs_db: list[float]
    is_open: bool = False  #: Whether the model that counts is to be scored.
    t60: float | None = None  #: In seconds, for scenes that are each in a room.
    imperfections: Imperfections = NONE
    data: DataSet | None = None  #: The scenes themselves, in place of fresh ones.
    is_held_out: bool = False  #: Whether those are from the part that no model has learned from.

    @property
    def is_imperfect(self) -> bool:
        """Whether the sources are directional, or the array is not as drawn."""
        return self.imperfections != NONE

    def _why_no_bound(self, setup: TrainingSetup) -> str | None:
        """Return why the Cramér-Rao bound does not hold, with the remedy."""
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
        """Return whether the Cramér-Rao bound holds for the scenes."""
        return self._why_no_bound(setup) is None

    def check(self, setup: TrainingSetup, wants_bound: bool) -> None:
        """Refuse conditions that cannot be simulated in a setting, or that have no bound."""
        if wants_bound and (reason := self._why_no_bound(setup)):
            raise InputError(reason)
        if not setup.propagation.is_default and self.is_imperfect:
            raise InputError(
                "--transfer is scored on the table's own rows; drop --directivity and the errors"
            )
        if self.t60 is not None and not setup.propagation.suits_rooms:
            raise InputError("--transfer holds all of the surroundings; drop --t60")
        self.imperfections.check(setup.site, self.t60 is not None)
        if any(abs(snr_db) > _WIDEST_SNR for snr_db in self.snrs_db):
            raise InputError(f"an SNR is beyond ±{_WIDEST_SNR} dB; give --snr within that")

    def trials(self, setup: TrainingSetup, sources: int) -> Iterator[Trial]:
        """Yield the scenes with so many sources, at each SNR."""
        if self.data is not None:
            yield _trial_of(self.data.with_count(sources))
        elif self.t60 is not None:
            points = whole_field_points(setup)
            rooms = draw_in_rooms(
                setup, sources, self.scenes, self.t60, points, self.seed, wanted=self.imperfections
            )
            for snr_db in self.snrs_db:
                yield Trial(snr_db, with_noise(rooms.scenes, snr_db, self.seed), whole=rooms.whole)
        else:
            draw = draw_scenes if setup.propagation.is_default else draw_left_out
            for snr_db in self.snrs_db:
                scenes = draw(setup, sources, self.scenes, snr_db, self.seed)
                if self.is_imperfect:
                    yield Trial(snr_db, *imperfect(setup, scenes, self.imperfections, self.seed))
                else:
                    yield Trial(snr_db, scenes)
