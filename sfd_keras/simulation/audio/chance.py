"""Random draws that the scenes share, and their sample rate."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

#: Every scene has this sample rate in Hz. Other rates and media differ from it only in scale.
RATE = 16_000

Rng = np.random.Generator
_Option = TypeVar("_Option")


def happens(rng: Rng, probability: float) -> bool:
    """Return True with that probability."""
    return bool(rng.random() < probability)


def log_uniform(rng: Rng, low: float, high: float) -> float:
    """Return a value whose logarithm is uniform between those of the limits."""
    return float(low * (high / low) ** rng.random())


def one_of(rng: Rng, weights: Mapping[_Option, float]) -> _Option:
    """Return one of the keys, each as often as its weight says."""
    shares = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(shares), p=shares / shares.sum())]


def amplitude(decibels: float | np.ndarray) -> np.ndarray:
    """Return the factor on a signal that changes its level by so many dB."""
    return np.asarray(10 ** (decibels / 20))


def smooth_curve(rng: Rng, points: int, knots: int) -> np.ndarray:
    """Return a random curve of so many points, straight between standard normal knots."""
    return np.interp(np.linspace(0, knots - 1, points), np.arange(knots), rng.normal(size=knots))
