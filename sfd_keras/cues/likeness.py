"""How like a place a time-frequency bin is.

A bin's *likeness* to a place is the squared inner product of two unit vectors: the channels'
values, and the place's steering vector. Both are first evened and whitened. Evening makes gains and
shadows matter less, and whitening makes a diffuse field look like no place in particular.
"""

from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.cues.site import Site

#: The uncorrelated noise that the whitening allows for, relative to the diffuse field.
_LOAD = 0.1
#: A channel with less than this share of the mean channel's power keeps its relative size.
_KNEE = 0.3
#: Evening mixes the sources that share a bin, so the knee rises by this for a large array.
_FURTHER_KNEE = 3.0
#: Between these numbers of microphones, an array begins to hear several sources in one bin.
_FEW, _MANY = 8.0, 24.0
#: Places that sound alike are orthogonalised only as far as this load on their products allows.
_ORTHOGONAL_LOAD = 0.02


def sharing(ops: Ops, channels: Tensor) -> Tensor:
    """Return how far so many channels can tell several sources in one bin, from 0 to 1."""
    return ops.clip((ops.single(channels) - _FEW) / (_MANY - _FEW), 0.0, 1.0)


def normalized(ops: Ops, vectors: Tensor) -> Tensor:
    """Return complex (..., M) vectors at unit length. A zero vector stays zero."""
    return ops.scaled(vectors, 1 / ops.sqrt(ops.total(ops.power(vectors)) + 1e-30))


def whitening(site: Site, wavenumbers: Tensor) -> Tensor:
    """Return the complex (F, M, M) matrices that whiten rows of a diffuse field."""
    ops = site.ops
    load = ops.cast(_LOAD * ops.eye(ops.size(site.microphones)), "complex64")
    return ops.flipped(ops.inv(ops.cholesky(site.coherence(wavenumbers) + load)))


def whitened(ops: Ops, vectors: Tensor, matrices: Tensor) -> Tensor:
    """Return complex (F, N, M) vectors evened, whitened by (F, M, M) matrices, at unit length."""
    power = ops.power(vectors)
    channels = ops.size(vectors, -1)
    knee_share = _KNEE + _FURTHER_KNEE * sharing(ops, channels)
    knee = knee_share / ops.single(channels) * ops.total(power) + 1e-30
    evened = ops.scaled(vectors, 1 / ops.sqrt(power + knee))
    return normalized(ops, evened @ matrices)


def steering(site: Site, points: Tensor, wavenumbers: Tensor, matrices: Tensor) -> Tensor:
    """Return the whitened steering vectors, complex (F, N, M), of (N, 3) points."""
    return whitened(site.ops, site.green(points, wavenumbers), matrices)


def beams(ops: Ops, steering_vectors: Tensor, bins: Tensor) -> Tensor:
    """Return the inner products, (..., N, T), of (..., N, M) steering and (..., T, M) bins."""
    return ops.conj(steering_vectors) @ ops.flipped(bins)


def orthogonalizer(ops: Ops, steering_vectors: Tensor) -> Tensor:
    """Return (F, P, P) matrices that make (F, P, M) vectors orthogonal to those before them."""
    products = steering_vectors @ ops.flipped(ops.conj(steering_vectors))
    load = ops.cast(_ORTHOGONAL_LOAD * ops.eye(ops.size(steering_vectors, 1)), "complex64")
    return ops.inv(ops.cholesky(products + load))
