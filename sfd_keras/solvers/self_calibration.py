"""An array's positions, delays and gains, and the speed of sound, from sources at T places.

Each take gives the path d to each microphone, as its time of arrival times the stated speed:

    d = (1 + s) |p - x| + δ + a constant for the take

Gauss-Newton fits the microphones x, their delays δ, the slowness s and the places p together (as in
Rockah and Schultheiss, IEEE Trans. ASSP 35, 1987). A prior at the drawing fixes the frame and the
scale. Its width and the noise are estimated too (MacKay, Neural Computation 4, 1992), so an array
that is as drawn stays so.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, unit


@dataclass(frozen=True)
class CalibrationTuning:
    """Lengths are shares of the array's width."""

    usual_error: float = 0.004  #: of a position or a delay, from which its estimate starts
    slowness: float = 0.025  #: the speed of sound may be off by this share
    least_slowness: float = 3e-4  #: and is kept if it is off by less
    stated_place: float = 0.002  #: the error of a place that the user gave
    least_noise: float = 2e-6
    #: What the takes leave more than this share of the usual error is undetermined.
    undetermined: float = 0.75
    rounds: int = 25


TUNING = CalibrationTuning()
#: The groups of unknowns, besides the places.
GROUPS = ("x", "y", "z", "delays", "speed")


class Observations(NamedTuple):
    """What M microphones heard of a source at each of T places."""

    places: np.ndarray  #: (T, 3) in m, roughly
    paths: np.ndarray  #: (T, M) in m, each row less any constant; NaN where it was not heard
    levels: np.ndarray  #: (T, M) logarithms of the amplitude, likewise
    wavenumbers: np.ndarray  #: (T,) typical of each take, in rad/m

    def without(self, index: int) -> "Observations":
        """The others."""
        return Observations(*(np.delete(each, index, axis=0) for each in self))


@dataclass(frozen=True, eq=False)
class PathFit:
    """The unknowns as one vector: each microphone's x, y, z and δ, then s, then each place."""

    takes: Observations
    mean: np.ndarray  #: the prior's
    prior: np.ndarray  #: its standard deviations; 0 holds an unknown
    noise: float  #: of a path, in m
    values: np.ndarray
    std: np.ndarray  #: the posterior's

    @property
    def count(self) -> int:
        """M."""
        return self.takes.paths.shape[1]

    def group(self, name: str) -> slice:
        """Where one of the ``GROUPS`` lies in the vector."""
        if name == "speed":
            return slice(4 * self.count, 4 * self.count + 1)
        return slice(GROUPS.index(name), 4 * self.count, 4)

    def parts(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """The (M, 3) positions, (M,) delays, slowness and (T, 3) places in such a vector."""
        own, rest = vector[: 4 * self.count].reshape(-1, 4), vector[4 * self.count :]
        return own[:, :3], own[:, 3], float(rest[0]), rest[1:].reshape(-1, 3)

    @property
    def distances(self) -> np.ndarray:
        """(T, M) in m."""
        positions, _, _, places = self.parts(self.values)
        return np.linalg.norm(places[:, None] - positions, axis=2)

    @property
    def misses(self) -> np.ndarray:
        """(T, M) of the paths, in m."""
        _, delays, slowness, _ = self.parts(self.values)
        misses = self.takes.paths - (1 + slowness) * self.distances - delays
        return misses - np.nanmedian(misses, axis=1, keepdims=True)

    def _jacobian(self) -> np.ndarray:
        """(T, M, unknowns)."""
        positions, _, slowness, places = self.parts(self.values)
        rays, own = (1 + slowness) * unit(places[:, None] - positions), np.arange(self.count)
        jacobian = np.zeros((len(places), self.count, len(self.values)))
        for axis in range(3):
            jacobian[:, own, 4 * own + axis] = -rays[..., axis]
        jacobian[:, own, 4 * own + 3] = 1
        jacobian[..., 4 * self.count] = self.distances
        for take in range(len(places)):
            jacobian[take, :, 4 * self.count + 1 + 3 * take :][:, :3] = rays[take]
        return jacobian

    def stepped(self, learns: bool) -> "PathFit":
        """After one step. If it ``learns``, the noise and the priors' widths follow the data."""
        is_heard, misses = np.isfinite(self.takes.paths), np.nan_to_num(self.misses)
        weights = (is_heard / (1 + (misses / (4 * self.noise)) ** 2))[..., None]  # Cauchy's loss
        rows = np.concatenate([self._jacobian() * self.prior, misses[..., None]], axis=2)
        rows -= (weights * rows).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        rows = (np.sqrt(weights) * rows).reshape(-1, rows.shape[2]) / self.noise
        jacobian, misses = rows[:, :-1], rows[:, -1]
        # The unknowns are in units of their priors.
        offset = (self.values - self.mean) / np.where(self.prior > 0, self.prior, np.inf)
        covariance = np.linalg.inv(jacobian.T @ jacobian + np.eye(len(offset)))
        step = covariance @ (jacobian.T @ misses - offset)
        values, told = self.mean + self.prior * (offset + step), 1 - covariance.diagonal()
        fit = replace(self, values=values, std=self.prior * np.sqrt(covariance.diagonal()))
        if not learns:
            return fit
        prior = self.prior.copy()
        for names in (GROUPS[:3], GROUPS[3:4]):
            own = np.concatenate([np.arange(len(prior))[self.group(name)] for name in names])
            own = own[prior[own] > 0]
            if own.size:
                spread = energy((values - self.mean)[own]) / max(told[own].sum(), 1e-3)
                prior[own] = max(np.sqrt(spread), 1e-2 * self.noise)
        freedom = max(is_heard.sum() - len(is_heard) - told.sum(), 1)
        noise = self.noise * np.sqrt(energy(misses - jacobian @ step) / freedom)
        least = TUNING.least_noise * self.distances.max()
        return replace(fit, prior=prior, noise=float(max(noise, 0.3 * self.noise, least)))

    def settled(self, rounds: int, learns: bool = False) -> "PathFit":
        """After so many steps."""
        fit = self
        for _ in range(rounds):
            fit = fit.stepped(learns)
        return fit

    def at_its_own_paths(self) -> "PathFit":
        """The same for takes that it fits exactly."""
        return replace(self, takes=self.takes._replace(paths=self.takes.paths - self.misses))

    def holding(self, names: list[str]) -> "PathFit":
        """The same with some of the ``GROUPS`` as they were stated."""
        prior, values = self.prior.copy(), self.values.copy()
        for rows in map(self.group, names):
            prior[rows], values[rows] = 0, self.mean[rows]
        return replace(self, prior=prior, values=values)

    def for_takes(self, takes: Observations, rows: np.ndarray) -> "PathFit":
        """The same for other ``takes``, which are those of its own with some indices."""
        first = 4 * self.count + 1
        kept = np.append(np.arange(first), first + (3 * rows[:, None] + np.arange(3)))
        mean, prior, values, std = (v[kept] for v in (self.mean, self.prior, self.values, self.std))
        return PathFit(takes, mean, prior, self.noise, values, std)


def fit_paths(
    takes: Observations, drawn: np.ndarray, are_stated: bool
) -> tuple[PathFit, list[str]]:
    """For microphones ``drawn`` at (M, 3) in m, and the ``GROUPS`` that the takes cannot determine.

    If the places ``are_stated``, they are nearly held.
    """
    width = float(np.linalg.norm(np.ptp(drawn, axis=0)) / np.sqrt(3))
    ranges = np.maximum(np.linalg.norm(takes.places - drawn.mean(axis=0), axis=1), width)
    mean = np.concatenate([np.c_[drawn, np.zeros(len(drawn))].ravel(), [0], takes.places.ravel()])
    usual = np.full(4 * len(drawn), TUNING.usual_error * width)
    places = np.repeat(ranges * (TUNING.stated_place if are_stated else 0.3), 3)
    prior = np.concatenate([usual, [TUNING.slowness], places])
    fit = PathFit(takes, mean, prior, TUNING.usual_error * width, mean, prior)
    fit = fit.settled(3).settled(TUNING.rounds, learns=True)
    # What the takes can determine must not depend on how good the array happens to be.
    as_drawn = np.where(np.arange(len(mean)) < len(usual), mean, fit.values)
    plain = replace(fit, prior=np.maximum(prior, fit.prior), values=as_drawn)
    plain = plain.at_its_own_paths().stepped(False)
    left = plain.std / plain.prior
    unknown = [name for name in GROUPS if np.median(left[fit.group(name)]) > TUNING.undetermined]
    speed = fit.group("speed")
    is_as_stated = abs(fit.values[speed]) < max(2 * fit.std[speed][0], TUNING.least_slowness)
    held = [*unknown, "speed"] if is_as_stated else unknown
    final = fit.holding(held).settled(5, learns=True)
    return replace(final, std=np.where(final.prior > 0, final.std, fit.std)), unknown


def fit_gains(levels: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each microphone's (M,) logarithmic gain and its standard deviation, from (T, M) levels.

    They are shrunk towards none by as much as the takes disagree (James and Stein, 1961).
    """
    excess = levels + np.log(distances)
    gains = np.zeros(excess.shape[1])
    for _ in range(3):
        own = excess - np.nanmean(excess - gains, axis=1, keepdims=True)
        counts = np.maximum(np.isfinite(own).sum(axis=0), 1)
        gains = np.nansum(own, axis=0) / counts
    noise = np.nansum((own - gains) ** 2) / max(counts.sum() - len(gains), 1) / counts
    spread = max(gains.var() - noise.mean(), 0)
    kept = spread / (spread + noise + 1e-300)
    return kept * (gains - gains.mean()), np.sqrt(noise * np.maximum(kept, 0.25))


def left_out_shares(fit: PathFit) -> tuple[float, float]:
    """The mean share of a take's direct sound that a point source leaves unexplained: with the
    array as drawn, and with the array that the other takes give."""
    takes, shares = fit.takes, []
    for index in range(len(takes.places)):
        others = fit.for_takes(takes.without(index), np.delete(np.arange(len(takes.places)), index))
        others = others.settled(2)
        gains = fit_gains(others.takes.levels, others.distances)[0]
        alone = fit.for_takes(Observations(*(each[[index]] for each in takes)), np.array([index]))
        known = np.append(others.values[: 4 * fit.count + 1], alone.mean[-3:])
        for own, own_gains in ((alone, 0), (replace(alone, mean=known), gains)):
            own = own.holding(list(GROUPS))
            own = replace(own, noise=max(fit.noise, float(np.nanstd(own.misses)))).settled(4)
            levels = takes.levels[index] + np.log(own.distances[0]) - own_gains
            ratios = np.exp(
                levels - np.nanmean(levels) + 1j * takes.wavenumbers[index] * own.misses[0]
            )
            shares.append(1 - abs(np.nanmean(ratios)) ** 2 / np.nanmean(np.abs(ratios) ** 2))
    before, after = np.reshape(shares, (-1, 2)).mean(axis=0)
    return float(before), float(after)
