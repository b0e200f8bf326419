"""The reverberant part of a field between the microphones: kernel ridge regression.

With Γ the reverberation's covariance and r what the sources leave at the microphones, the field at
other points is Γ(points, microphones) (Γ + ρI)⁻¹ r. The first reflections are taken out of r
before, and added at the points after.
"""

import functools

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.models.backgrounds import Observed, reverberation
from sfd_keras.models.images import can_tell, expected_images

_BLOCK_VALUES = 2**18


def _kernel(site: ArrayModel, points: np.ndarray, k: float) -> np.ndarray:
    return site.propagation.coherence(points, site.microphones, np.array([k]))[0]


@functools.lru_cache(maxsize=8)
def rebuilt_share(site: ArrayModel, k: float) -> float:
    """The share of a diffuse field's power that the microphones fix, on average among them."""
    rng, microphones = np.random.default_rng(0), site.microphones
    pairs, along = microphones[rng.integers(len(microphones), size=(2, 200))], rng.random((200, 1))
    points = site.propagation.confine(along * pairs[0] + (1 - along) * pairs[1])
    gram, crossed = _kernel(site, microphones, k), _kernel(site, points, k)
    power = gram.diagonal().real.mean()
    weights = np.linalg.solve(gram + 0.01 * power * np.eye(len(gram)), crossed.conj().T)
    return float(np.einsum("nm,mn->", crossed, weights).real / (len(points) * power))


def _early(
    observed: Observed,
    whitening: np.ndarray,
    sources: np.ndarray,
    data: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """(N,) the first reflections at (N, 3) points, for (S, 3) sources and (K, M) data."""
    site, k, images = observed.site, float(observed.wavenumbers[0]), None
    for _ in range(2):
        images = expected_images(site, k, whitening, data @ whitening, sources, images)
    assert images is not None
    size = np.abs(images.amplitudes[0])
    kept = size > 1e-3 * size.max()
    blocks = np.array_split(points, len(points) * kept.sum() // _BLOCK_VALUES + 1)
    green = (
        site.propagation.green(images.positions[kept], at, observed.wavenumbers, np.complex64)[0]
        for at in blocks
    )
    return np.concatenate(
        [images.amplitudes[0, kept].astype(np.complex64) @ each for each in green]
    )


def reverberant_field(
    observed: Observed, sources: np.ndarray, residual: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """(B, N) in Pa at (N, 3) points, from the (B, M) residuals of (B, S, 3) sources.

    ``observed`` has one frequency.
    """
    site, k, count = observed.site, float(observed.wavenumbers[0]), len(observed.site.array)
    background, where = reverberation.fitted(observed), np.vstack([site.microphones, points])
    early = np.zeros((len(sources), len(where)), complex)
    are_monopoles = sources.size and not site.orders(sources).any()
    if are_monopoles and background.load < 1 and can_tell(site, observed.wavenumbers):
        scenes = zip(sources, observed.data[:, 0], strict=True)
        early[:] = [_early(observed, background.whitening[0], *scene, where) for scene in scenes]
    gram = _kernel(site, site.microphones, k)
    gram = gram + background.load * gram.diagonal().real.mean() * np.eye(count)
    weights = np.linalg.solve(gram, (residual - early[:, :count]).T)
    blocks = np.array_split(points, len(points) * count // _BLOCK_VALUES + 1)
    return early[:, count:] + np.concatenate([_kernel(site, at, k) @ weights for at in blocks]).T
