"""Calibrating an array's positions, delays and gains, and the speed of sound, from recordings.

A *take* is one recording of one source, and its *place* is that source's position. A take gives the
path d to each microphone, as the time of arrival times the stated speed of sound:

    d = (1 + s) |p - x| + δ + a constant for the take

Gauss-Newton fits the microphones x, their delays δ, the *slowness* s and the places p together (as
in Rockah and Schultheiss, IEEE Trans. ASSP 35, 1987). Here s is the share by which sound takes
longer than at the stated speed. A Gaussian prior at the *drawing*, which is the stated geometry,
fixes the coordinate frame and the scale. The prior's *width* (its standard deviation) and the noise
are estimated too (MacKay, Neural Computation 4, 1992), so an array that matches its drawing is left
nearly unchanged.

Shapes: T takes, M microphones, and U = 4M + 1 + 3T unknowns.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, unit


@dataclass(frozen=True)
class CalibrationTuning:
    """The tuned constants for calibration."""

    #: The first guess of the error of a position, a delay or a path, over the array's size.
    usual_error: float = 0.004
    #: The standard deviation of the slowness: the speed of sound may be off by about this share.
    slowness_error: float = 0.025
    #: The stated speed of sound is kept if it is off by less than this share.
    min_slowness: float = 3e-4
    #: The error of a place that the user gave, as a share of its range.
    stated_place_error: float = 0.002
    #: The noise of a path is at least this share of the longest distance.
    min_noise: float = 2e-6
    #: The threshold for an undetermined unknown: its posterior's width over its prior's.
    undetermined_share: float = 0.75
    #: The number of steps in which the noise and the priors' widths are learnt.
    rounds: int = 25


TUNING = CalibrationTuning()

#: The groups of unknowns, besides the places. The first four are in the order of the vector.
GROUPS = ("x", "y", "z", "delays", "speed")
#: The groups whose priors share one learnt width.
_GROUPS_WITH_ONE_WIDTH = (("x", "y", "z"), ("delays",))
#: Each microphone has this many unknowns: x, y, z and its delay.
_PER_MICROPHONE = 4

#: The error of a place that was only estimated, as a share of its range.
_ESTIMATED_PLACE_ERROR = 0.3
#: The scale of Cauchy's loss, in standard deviations of the noise.
_LOSS_DEVIATIONS = 4
#: The lower limit on the number of well-determined unknowns, in the estimate of a prior's width.
_MIN_DETERMINED = 1e-3
#: A prior's width is at least this share of the noise.
_MIN_PRIOR_OVER_NOISE = 1e-2
#: One step lowers the noise to no less than this share of what it was.
_MIN_NOISE_RATIO = 0.3

#: The fit takes this many steps before it starts to learn the noise and the priors' widths.
_FIRST_STEPS = 3
#: The fit takes this many more steps once the undetermined groups are held.
_LAST_STEPS = 5
#: The array is fitted for this many steps after a take is left out.
_STEPS_WITHOUT_TAKE = 2
#: The place of the take that was left out is fitted for this many steps.
_STEPS_FOR_PLACE = 4

#: The microphones' gains and the takes' levels are estimated in turn this many times.
_GAIN_ROUNDS = 3
#: However far a gain is shrunk, its variance is at least this share of that before shrinking.
_MIN_GAIN_VARIANCE_SHARE = 0.25


class Observations(NamedTuple):
    """The paths and levels at M microphones from a source at each of T places."""

    places: np.ndarray  #: (T, 3) roughly where each source was, in m.
    #: (T, M) in m, each row less any constant. A path is NaN where a channel did not pick up the
    #: take.
    paths: np.ndarray
    #: (T, M) natural logarithms of the amplitude, with constants and NaN as for the paths.
    levels: np.ndarray
    wavenumbers: np.ndarray  #: (T,) typical of each take, in rad/m.

    def without(self, index: int) -> "Observations":
        """Return all takes but one.

        Args:
            index: The take that is left out.
        """
        return Observations(*(np.delete(field, index, axis=0) for field in self))

    def only(self, index: int) -> "Observations":
        """Return a single take, with T = 1.

        Args:
            index: The take that is kept.
        """
        return Observations(*(field[[index]] for field in self))


class CalibrationUnknowns(NamedTuple):
    """A vector of unknowns, or of their standard deviations, taken apart."""

    positions: np.ndarray  #: (M, 3) the microphones, in m.
    delays: np.ndarray  #: (M,) each channel's delay as a length of path, in m.
    slowness: float  #: The share by which sound takes longer than at the stated speed.
    places: np.ndarray  #: (T, 3) the takes' sources, in m.


@dataclass(frozen=True, eq=False)
class PathFit:
    """A fit to the takes' paths.

    The unknowns are one vector: each microphone's x, y, z and δ, then s, then each take's place.
    """

    takes: Observations  #: The paths that are fitted.
    mean: np.ndarray  #: (U,) the prior's mean.
    prior: np.ndarray  #: (U,) the prior's standard deviations. A zero fixes an unknown at its mean.
    noise: float  #: The standard deviation of a measured path, in m.
    values: np.ndarray  #: (U,) the estimate.
    std: np.ndarray  #: (U,) the posterior's standard deviations.

    @property
    def microphone_count(self) -> int:
        """The number of microphones, M."""
        return self.takes.paths.shape[1]

    @property
    def slowness_index(self) -> int:
        """The index of the slowness in the vector. The microphones come before it."""
        return _PER_MICROPHONE * self.microphone_count

    @property
    def first_place_index(self) -> int:
        """The index in the vector at which the takes' places start."""
        return self.slowness_index + 1

    def group(self, name: str) -> slice:
        """Return where a group of unknowns lies in the vector.

        Args:
            name: One of the ``GROUPS``.
        """
        if name == "speed":
            return slice(self.slowness_index, self.slowness_index + 1)
        return slice(GROUPS.index(name), self.slowness_index, _PER_MICROPHONE)

    def parts(self, vector: np.ndarray) -> CalibrationUnknowns:
        """Return the positions, delays, slowness and places in a vector.

        Args:
            vector: (U,) in the order of the unknowns, such as ``values``, ``mean`` or ``std``.
        """
        by_microphone = vector[: self.slowness_index].reshape(-1, _PER_MICROPHONE)
        return CalibrationUnknowns(
            positions=by_microphone[:, :3],
            delays=by_microphone[:, 3],
            slowness=float(vector[self.slowness_index]),
            places=vector[self.first_place_index :].reshape(-1, 3),
        )

    @property
    def distances(self) -> np.ndarray:
        """The (T, M) distances in m from the fitted places to the fitted microphones."""
        fitted = self.parts(self.values)
        return np.linalg.norm(fitted.places[:, None] - fitted.positions, axis=2)

    @property
    def misfits(self) -> np.ndarray:
        """The (T, M) measured paths less the fitted ones in m, with a median of 0 in each take."""
        fitted = self.parts(self.values)
        misfits = self.takes.paths - (1 + fitted.slowness) * self.distances - fitted.delays
        return misfits - np.nanmedian(misfits, axis=1, keepdims=True)

    def _jacobian(self) -> np.ndarray:
        """Return the (T, M, U) derivatives of the fitted paths by the unknowns."""
        fitted = self.parts(self.values)
        rays = (1 + fitted.slowness) * unit(fitted.places[:, None] - fitted.positions)
        jacobian = np.zeros((len(fitted.places), self.microphone_count, len(self.values)))

        # A path depends on its own microphone's position and delay, and on no other's.
        microphones = np.arange(self.microphone_count)
        for axis in range(3):
            jacobian[:, microphones, _PER_MICROPHONE * microphones + axis] = -rays[..., axis]
        jacobian[:, microphones, _PER_MICROPHONE * microphones + 3] = 1

        # It also depends on the slowness, and on its own take's place.
        jacobian[..., self.slowness_index] = self.distances
        for take in range(len(fitted.places)):
            first = self.first_place_index + 3 * take
            jacobian[take, :, first : first + 3] = rays[take]
        return jacobian

    def _weighted_system(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (T·M, U) Jacobian and the (T·M,) misfits of one step's least squares.

        The misfits are in units of the noise, and the unknowns in units of their priors' widths.
        """
        # These weights make least squares follow Cauchy's loss. A missing path gets no weight.
        is_heard = np.isfinite(self.takes.paths)
        misfits = np.nan_to_num(self.misfits)
        relative_misfits = misfits / (_LOSS_DEVIATIONS * self.noise)
        weights = (is_heard / (1 + relative_misfits**2))[..., None]

        # Append the misfits as a last column, (T, M, U + 1). Subtracting each take's weighted mean
        # removes its unknown constant.
        rows = np.concatenate([self._jacobian() * self.prior, misfits[..., None]], axis=2)
        rows -= (weights * rows).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        rows = (np.sqrt(weights) * rows).reshape(-1, rows.shape[2]) / self.noise
        return rows[:, :-1], rows[:, -1]

    def _learnt_prior(self, values: np.ndarray, determined: np.ndarray) -> np.ndarray:
        """Return the (U,) priors' widths that suit how far new values lie from the drawing.

        Args:
            values: The (U,) estimate after a step.
            determined: (U,) how far the takes determine each unknown, from 0 to 1.
        """
        prior = self.prior.copy()
        indices = np.arange(len(prior))
        for names in _GROUPS_WITH_ONE_WIDTH:
            members = np.concatenate([indices[self.group(name)] for name in names])
            free = members[prior[members] > 0]
            if free.size:
                # By MacKay's rule, only the unknowns that the data determine count in the mean.
                squared_offsets = energy((values - self.mean)[free])
                variance = squared_offsets / max(determined[free].sum(), _MIN_DETERMINED)
                prior[free] = max(np.sqrt(variance), _MIN_PRIOR_OVER_NOISE * self.noise)
        return prior

    def _learnt_noise(self, remaining_misfits: np.ndarray, determined: np.ndarray) -> float:
        """Return the new noise in m, from the misfits after a step in units of the old noise."""
        # Each take's constant uses up one path, and so does each unknown that is determined.
        is_heard = np.isfinite(self.takes.paths)
        freedom = max(is_heard.sum() - len(is_heard) - determined.sum(), 1)
        noise = self.noise * np.sqrt(energy(remaining_misfits) / freedom)
        min_noise = TUNING.min_noise * self.distances.max()
        return float(max(noise, _MIN_NOISE_RATIO * self.noise, min_noise))

    def stepped(self, learns: bool) -> "PathFit":
        """Return the fit after one Gauss-Newton step.

        Args:
            learns: Whether the noise and the priors' widths follow the data too.
        """
        # In units of the priors' widths, the prior adds the identity to the normal equations.
        jacobian, misfits = self._weighted_system()
        widths = np.where(self.prior > 0, self.prior, np.inf)
        offset = (self.values - self.mean) / widths
        covariance = np.linalg.inv(jacobian.T @ jacobian + np.eye(len(offset)))
        step = covariance @ (jacobian.T @ misfits - offset)

        values = self.mean + self.prior * (offset + step)
        std = self.prior * np.sqrt(covariance.diagonal())
        fit = replace(self, values=values, std=std)
        if not learns:
            return fit

        # An unknown is determined as far as its posterior is narrower than its prior.
        determined = 1 - covariance.diagonal()
        prior = self._learnt_prior(values, determined)
        noise = self._learnt_noise(misfits - jacobian @ step, determined)
        return replace(fit, prior=prior, noise=noise)

    def settled(self, rounds: int, learns: bool = False) -> "PathFit":
        """Return the fit after several steps.

        Args:
            rounds: The number of steps, all of which are taken.
            learns: Whether the noise and the priors' widths follow the data too.
        """
        fit = self
        for _ in range(rounds):
            fit = fit.stepped(learns)
        return fit

    def with_exact_paths(self) -> "PathFit":
        """Return the fit with its takes' paths replaced by those that it predicts."""
        exact_paths = self.takes.paths - self.misfits
        return replace(self, takes=self.takes._replace(paths=exact_paths))

    def holding(self, names: list[str]) -> "PathFit":
        """Return the fit with some groups of unknowns put back to the prior's mean, and held there.

        Args:
            names: Some of the ``GROUPS``.
        """
        prior = self.prior.copy()
        values = self.values.copy()
        for name in names:
            rows = self.group(name)
            prior[rows] = 0
            values[rows] = self.mean[rows]
        return replace(self, prior=prior, values=values)

    def for_takes(self, takes: Observations, rows: np.ndarray) -> "PathFit":
        """Return the fit for only some of its takes, with the array's unknowns as they are.

        Args:
            takes: The takes that are kept.
            rows: Their indices among this fit's takes.
        """
        array_indices = np.arange(self.first_place_index)
        place_indices = self.first_place_index + (3 * rows[:, None] + np.arange(3))
        kept = np.append(array_indices, place_indices)
        return PathFit(
            takes, self.mean[kept], self.prior[kept], self.noise, self.values[kept], self.std[kept]
        )


def _fit_at_drawing(takes: Observations, drawn: np.ndarray, are_stated: bool) -> PathFit:
    """Return the fit from which a calibration starts, with every unknown at its prior's mean."""
    # The microphones are as drawn, with no delays, and the speed of sound is as stated.
    by_microphone = np.c_[drawn, np.zeros(len(drawn))]
    mean = np.concatenate([by_microphone.ravel(), [0], takes.places.ravel()])

    # The array's errors grow with its size, and a place's error with its range. Here ``width`` is
    # that size: the RMS of the three sides of the array's bounding box.
    width = float(np.linalg.norm(np.ptp(drawn, axis=0)) / np.sqrt(3))
    usual_error = TUNING.usual_error * width
    microphone_errors = np.full(_PER_MICROPHONE * len(drawn), usual_error)
    ranges = np.maximum(np.linalg.norm(takes.places - drawn.mean(axis=0), axis=1), width)
    place_share = TUNING.stated_place_error if are_stated else _ESTIMATED_PLACE_ERROR
    place_errors = np.repeat(ranges * place_share, 3)
    prior = np.concatenate([microphone_errors, [TUNING.slowness_error], place_errors])
    return PathFit(takes, mean, prior, noise=usual_error, values=mean, std=prior)


def _undetermined_groups(start: PathFit, fit: PathFit) -> list[str]:
    """Return the ``GROUPS`` that the takes cannot determine, from a fit and its start."""
    # The answer must not depend on how good the array happens to be. So the posterior is worked out
    # for the array as drawn, with paths that it fits exactly, and with priors no narrower than the
    # first ones.
    is_of_microphone = np.arange(len(start.mean)) < start.slowness_index
    values = np.where(is_of_microphone, start.mean, fit.values)
    as_drawn = replace(fit, prior=np.maximum(start.prior, fit.prior), values=values)
    as_drawn = as_drawn.with_exact_paths().stepped(learns=False)

    remaining_share = as_drawn.std / as_drawn.prior
    return [
        name
        for name in GROUPS
        if np.median(remaining_share[fit.group(name)]) > TUNING.undetermined_share
    ]


def fit_paths(
    takes: Observations, drawn: np.ndarray, are_stated: bool
) -> tuple[PathFit, list[str]]:
    """Fit the microphones' positions and delays, the speed of sound and the takes' places.

    Args:
        takes: The paths that each take gave, and roughly where its source was.
        drawn: The microphones' stated (M, 3) positions, in m.
        are_stated: Whether the user gave the places, which are then nearly fixed.

    Returns:
        The fit, and the ``GROUPS`` that the takes cannot determine. Those stay as they were stated.
    """
    start = _fit_at_drawing(takes, drawn, are_stated)
    fit = start.settled(_FIRST_STEPS).settled(TUNING.rounds, learns=True)
    undetermined = _undetermined_groups(start, fit)

    # The stated speed of sound is also kept if the fitted one is within two standard deviations of
    # it, or within ``min_slowness``.
    slowness = fit.parts(fit.values).slowness
    slowness_std = fit.parts(fit.std).slowness
    is_speed_as_stated = abs(slowness) < max(2 * slowness_std, TUNING.min_slowness)
    held = [*undetermined, "speed"] if is_speed_as_stated else undetermined
    final = fit.holding(held).settled(_LAST_STEPS, learns=True)

    # Fixing an unknown does not make it better known, so it keeps its earlier error bar.
    std = np.where(final.prior > 0, final.std, fit.std)
    return replace(final, std=std), undetermined


def fit_gains(levels: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each microphone's (M,) gain in nepers, and its (M,) standard deviation.

    The gains are shrunk towards 0 nepers, the more so the more the takes disagree (James and Stein,
    1961).

    Args:
        levels: The (T, M) natural logarithms of the amplitudes, each row less any constant. A level
            is NaN where a channel did not pick up the take.
        distances: The (T, M) distances from the takes' sources to the microphones, in m.
    """
    # Without the fall with distance, a level is its microphone's gain plus its take's loudness.
    levels_at_1_m = levels + np.log(distances)
    gains = np.zeros(levels_at_1_m.shape[1])
    for _ in range(_GAIN_ROUNDS):
        loudness = np.nanmean(levels_at_1_m - gains, axis=1, keepdims=True)
        gain_by_take = levels_at_1_m - loudness
        take_counts = np.maximum(np.isfinite(gain_by_take).sum(axis=0), 1)
        gains = np.nansum(gain_by_take, axis=0) / take_counts

    # The takes' disagreement gives each gain's noise, and the rest of the gains' variance is real.
    freedom = max(take_counts.sum() - len(gains), 1)
    noise_variance = np.nansum((gain_by_take - gains) ** 2) / freedom / take_counts
    true_variance = max(gains.var() - noise_variance.mean(), 0)
    kept_share = true_variance / (true_variance + noise_variance + 1e-300)
    std = np.sqrt(noise_variance * np.maximum(kept_share, _MIN_GAIN_VARIANCE_SHARE))
    return kept_share * (gains - gains.mean()), std


def _unexplained_share(single: PathFit, gains: np.ndarray | float) -> float:
    """Return the share of one take's direct sound that a point source leaves unexplained.

    Args:
        single: A fit with only that take, whose prior's mean is the array that is tested.
        gains: That array's (M,) gains in nepers, or 0 if it has none.
    """
    # Only the take's place is fitted, with a noise that is wide enough for this array's misfits.
    fit = single.holding(list(GROUPS))
    noise = max(single.noise, float(np.nanstd(fit.misfits)))
    fit = replace(fit, noise=noise).settled(_STEPS_FOR_PLACE)

    # Divide each measured pressure by the point source's. The ratios' mean is the explained part.
    levels = fit.takes.levels[0] + np.log(fit.distances[0]) - gains
    ratios = np.exp(levels - np.nanmean(levels) + 1j * fit.takes.wavenumbers[0] * fit.misfits[0])
    return 1 - abs(np.nanmean(ratios)) ** 2 / np.nanmean(np.abs(ratios) ** 2)


def left_out_shares(fit: PathFit) -> tuple[float, float]:
    """Return how much a calibration helps a take that it has not seen.

    Args:
        fit: The calibration from all takes. Each of them is left out in turn.

    Returns:
        The mean share of a take's direct sound that a point source leaves unexplained: first with
        the array as drawn, and then with the array that the other takes give.
    """
    takes = fit.takes
    indices = np.arange(len(takes.places))
    shares = []
    for index in range(len(takes.places)):
        # Calibrate the array without this take.
        others = fit.for_takes(takes.without(index), np.delete(indices, index))
        others = others.settled(_STEPS_WITHOUT_TAKE)
        gains, _ = fit_gains(others.takes.levels, others.distances)

        # Test both arrays on it, with the same prior for its place.
        as_drawn = fit.for_takes(takes.only(index), np.array([index]))
        array_values = others.values[: fit.first_place_index]
        place = as_drawn.mean[fit.first_place_index :]
        calibrated = replace(as_drawn, mean=np.append(array_values, place))
        shares.append([_unexplained_share(as_drawn, 0), _unexplained_share(calibrated, gains)])
    drawn_share, calibrated_share = np.mean(shares, axis=0)
    return float(drawn_share), float(calibrated_share)
