"""The random draws that all parts of a scene share, and the scenes' sample rate."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

#: Every scene has this sample rate in Hz. One rate is enough for training, since another rate or
#: medium only rescales times and lengths.
RATE = 16_000

#: A source of random draws.
Rng = np.random.Generator
_Option = TypeVar("_Option")


def happens(rng: Rng, probability: float) -> bool:
    """Return whether a random event happens.

    Args:
        rng: The source of the draw.
        probability: The event's probability, from 0 to 1.
    """
    return bool(rng.random() < probability)


def log_uniform(rng: Rng, low: float, high: float) -> float:
    """Return a random value whose logarithm is uniformly distributed.

    Args:
        rng: The source of the draw.
        low: The lowest value, which is above 0.
        high: The highest value.
    """
    return float(low * (high / low) ** rng.random())


def one_of(rng: Rng, weights: Mapping[_Option, float]) -> _Option:
    """Return one of some options at random.

    Args:
        rng: The source of the draw.
        weights: The relative frequency of each option. They need not add up to 1.
    """
    options = list(weights)
    frequencies = np.array(list(weights.values()), float)
    index = rng.choice(len(options), p=frequencies / frequencies.sum())
    return options[index]


def amplitude(decibels: float | np.ndarray) -> np.ndarray:
    """Return the factor on a signal that changes its level by a given amount.

    Args:
        decibels: The change in dB, in any shape.
    """
    return np.asarray(10 ** (decibels / 20))


def smooth_curve(rng: Rng, points: int, knots: int) -> np.ndarray:
    """Return a random curve that is linear between evenly spaced, standard normal knots.

    Args:
        rng: The source of the draws.
        points: The number of values in the curve.
        knots: The number of knots, of which the first and the last are at the curve's ends.
    """
    knot_values = rng.normal(size=knots)
    return np.interp(np.linspace(0, knots - 1, points), np.arange(knots), knot_values)
