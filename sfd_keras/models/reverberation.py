"""The reverberant part of a field between the microphones, by kernel ridge regression.

With Γ a diffuse field's coherence and r the measured pressures less the sources' direct sound, the
field at other points is Γ(points, microphones) (Γ + ρI)⁻¹ r, where ρ is diagonal loading. If they
can be estimated, the first reflections are subtracted from r before this, and added at the points
afterwards. All of this is at one frequency.

In shapes, B counts scenes, K snapshots, M microphones, S sources and N points.
"""

import functools

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.models.backgrounds import Observed, reverberation
from sfd_keras.models.images import are_images_worth_estimating, expected_images

#: The points are taken in blocks whose matrices have about this many values, to bound the memory.
_BLOCK_VALUES = 2**18
#: ``rebuilt_share`` is a mean over this many random points.
_PROBE_COUNT = 200
#: ``rebuilt_share`` assumes noise with this share of the field's power.
_PROBE_LOAD = 0.01
#: How many rounds of updates over the room's six surfaces estimate the first reflections.
_IMAGE_ROUNDS = 2
#: The threshold for keeping an image source, as a share of the strongest one's amplitude.
_MIN_IMAGE_AMPLITUDE = 1e-3


def _kernel(site: ArrayModel, points: np.ndarray, k: float) -> np.ndarray:
    """Return a diffuse field's (N, M) coherence between (N, 3) points and the microphones."""
    return site.propagation.coherence(points, site.microphones, np.array([k]))[0]


@functools.lru_cache(maxsize=8)
def rebuilt_share(site: ArrayModel, k: float) -> float:
    """Return the share of a diffuse field's power that can be rebuilt between the microphones.

    Args:
        site: The array and its propagation.
        k: The wavenumber in rad/m.
    """
    # Draw points on the lines between random pairs of microphones. ``confine`` moves any that lie
    # behind a wall or inside a body to where a source could be.
    rng = np.random.default_rng(0)
    microphones = site.microphones
    starts, ends = microphones[rng.integers(len(microphones), size=(2, _PROBE_COUNT))]
    fractions = rng.random((_PROBE_COUNT, 1))
    points = site.propagation.confine(fractions * starts + (1 - fractions) * ends)

    # The regression explains the power γ (Γ + ρI)⁻¹ γᴴ at a point whose coherences are γ.
    gram = _kernel(site, microphones, k)
    coherences = _kernel(site, points, k)
    power = gram.diagonal().real.mean()
    loaded = gram + _PROBE_LOAD * power * np.eye(len(gram))
    weights = np.linalg.solve(loaded, coherences.conj().T)
    explained_power = np.einsum("nm,mn->", coherences, weights).real
    return float(explained_power / (len(points) * power))


def _first_reflections(
    observed: Observed,
    whitening: np.ndarray,
    sources: np.ndarray,
    data: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """Return the (N,) field of one scene's first reflections, in its first snapshot.

    Args:
        observed: The scenes, of which only the array model and the one wavenumber are used.
        whitening: The matrix that whitens the reverberation, (M, M).
        sources: The scene's sources in m, (S, 3).
        data: The scene's complex pressures, (K, M).
        points: Where the field is wanted, in m, (N, 3).
    """
    site = observed.site
    wavenumbers = observed.wavenumbers
    k = float(wavenumbers[0])
    images = None
    for _ in range(_IMAGE_ROUNDS):
        images = expected_images(site, k, whitening, data @ whitening, sources, images)
    assert images is not None

    # Images in unlikely walls are too faint to be worth the work.
    magnitudes = np.abs(images.amplitudes[0])
    is_kept = magnitudes > _MIN_IMAGE_AMPLITUDE * magnitudes.max()
    positions = images.positions[is_kept]
    amplitudes = images.amplitudes[0, is_kept].astype(np.complex64)

    block_count = len(points) * is_kept.sum() // _BLOCK_VALUES + 1
    fields = []
    for block in np.array_split(points, block_count):
        green = site.propagation.green(positions, block, wavenumbers, np.complex64)[0]
        fields.append(amplitudes @ green)
    return np.concatenate(fields)


def reverberant_field(
    observed: Observed, sources: np.ndarray, residual: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return the reverberation's complex pressure in Pa at some points, (B, N).

    Args:
        observed: The scenes and their sources, at one frequency.
        sources: The sources' positions in m, (B, S, 3).
        residual: What the sources' direct sound leaves at the microphones, in Pa, (B, M).
        points: Where the field is wanted, in m, (N, 3).
    """
    site = observed.site
    k = float(observed.wavenumbers[0])
    microphone_count = len(site.array)
    background = reverberation.fitted(observed)

    # Estimate the first reflections if the sources are monopoles and the room outweighs the noise.
    receivers = np.vstack([site.microphones, points])
    reflections = np.zeros((len(sources), len(receivers)), complex)
    are_monopoles = sources.size and not site.orders(sources).any()
    if (
        are_monopoles
        and background.load < 1
        and are_images_worth_estimating(site, observed.wavenumbers)
    ):
        whitening = background.whitening[0]
        for scene, (positions, data) in enumerate(zip(sources, observed.data[:, 0], strict=True)):
            reflections[scene] = _first_reflections(observed, whitening, positions, data, receivers)
    reflections_at_microphones = reflections[:, :microphone_count]
    reflections_at_points = reflections[:, microphone_count:]

    # Interpolate what the reflections leave as a diffuse field.
    gram = _kernel(site, site.microphones, k)
    power = gram.diagonal().real.mean()
    loaded = gram + background.load * power * np.eye(microphone_count)
    weights = np.linalg.solve(loaded, (residual - reflections_at_microphones).T)
    blocks = np.array_split(points, len(points) * microphone_count // _BLOCK_VALUES + 1)
    diffuse = np.concatenate([_kernel(site, block, k) @ weights for block in blocks])
    return reflections_at_points + diffuse.T
