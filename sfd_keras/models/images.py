"""The first reflections in a room whose walls are unknown: their expected field.

Floor, ceiling and four walls are taken to be square to the axes. Each gives an image of every
source, with the source's own signal. The data are too weak to fix a wall, so its distance and its
reflection factor are averaged over by their likelihood. With no such wall, little is left.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy

#: How far beyond the microphones and sources a wall is sought along x, y and z, in m.
_REACH = (2.5, 2.5, 1.5)
#: The reflection factors that are tried, and the places for a wall in each wavelength.
_FACTORS, _STEPS = np.array([0, 0.5, 0.75, 0.9])[:, None], 16
_LEAST_PLACES, _MOST_PLACES, _LEAST_MICROPHONES = 24, 130, 16


class Images(NamedTuple):
    """Point sources that stand for the reflections."""

    positions: np.ndarray  #: (N, 3) in m
    amplitudes: np.ndarray  #: (K, N), on the scale of the data
    observed: np.ndarray  #: (6, K, M) each side's whitened field at the microphones


def can_tell(site: ArrayModel, wavenumbers: np.ndarray) -> bool:
    """Whether images are worth estimating: at one low frequency, on a wide array."""
    places = _STEPS * max(_REACH) * wavenumbers.max() / (2 * np.pi)
    is_wide = not site.array.is_small and len(site.array) >= _LEAST_MICROPHONES
    return bool(
        site.propagation.is_default and is_wide and len(wavenumbers) == 1 and places <= _MOST_PLACES
    )


def expected_images(
    site: ArrayModel,
    k: float,
    whitening: np.ndarray,
    data: np.ndarray,
    sources: np.ndarray,
    before: Images | None,
) -> Images:
    """One round over the six sides, for whitened (K, M) data and (S, 3) sources."""
    wavenumbers, inside = np.array([k]), np.vstack([site.microphones, sources])
    green = site.green(sources, wavenumbers)[0] @ whitening
    unmix = np.linalg.pinv(green)
    rest = np.eye(len(whitening)) - unmix @ green
    observed = np.zeros((6, *data.shape), complex) if before is None else before.observed.copy()
    signals, places, weights = (data - observed.sum(axis=0)) @ unmix, [], []
    for side, (axis, sign) in enumerate((axis, sign) for axis in (2, 0, 1) for sign in (-1, 1)):
        count = max(int(_STEPS * _REACH[axis] * k / (2 * np.pi)), _LEAST_PLACES)
        walls = sign * ((sign * inside[:, axis]).max() + np.linspace(0.03, _REACH[axis], count))
        images = np.repeat(sources[None], count, axis=0)
        images[..., axis] = 2 * walls[:, None] - sources[:, axis]
        fields = signals @ (site.green(images, wavenumbers)[:, 0] @ whitening)
        new, left = (
            (fields @ rest).reshape(count, -1),
            ((data - observed.sum(0) + observed[side]) @ rest).ravel(),
        )
        cost = energy(left) - 2 * _FACTORS * (new.conj() @ left).real + _FACTORS**2 * energy(new)
        likelihood = (cost.min() / np.maximum(cost, 1e-300)).clip(0) ** (
            len(rest) - len(sources)
        ) + 1e-300
        factors = (likelihood * _FACTORS).sum(axis=0) / likelihood.sum()
        observed[side] = np.tensordot(factors, fields, 1)
        places.append(images.reshape(-1, 3))
        weights.append((factors[:, None] * signals[:, None]).reshape(len(data), -1))
    return Images(np.vstack(places), np.hstack(weights), observed)
