"""The measure of how well a time-frequency bin matches a place.

A *place* is a candidate source position. A bin's *likeness* to a place is the squared inner product
of two unit vectors: the channels' values, and the place's steering vector. Both are first evened
and whitened. *Evening* compresses the channels' magnitudes, so that gain errors and shadowing
matter less. *Whitening* decorrelates the channels of a diffuse field, so that reverberation favours
no place. The constants are empirical.

In shapes, F counts frequencies, M microphones, N vectors or points, P places and T frames.
"""

from sfd_keras.cues.ops import SQUARE_FLOOR, Ops, Tensor
from sfd_keras.cues.site import Site

#: The diagonal loading of the diffuse field's coherence. It stands for uncorrelated noise of this
#: relative power.
_WHITENING_LOAD = 0.1
#: The *knee* of the compression, as a share of the mean channel's power. Channels well below the
#: knee keep their relative magnitudes.
_KNEE_SHARE = 0.3
#: Compression is non-linear and mixes the sources that share a bin, so the knee's share rises by up
#: to this much for an array with many microphones.
_FURTHER_KNEE_SHARE = 3.0
#: With up to this many microphones, a bin is taken to belong to one source.
_FEW_MICROPHONES = 8.0
#: With at least this many, an array is taken to resolve several sources in one bin.
_MANY_MICROPHONES = 24.0
#: The diagonal loading of the steering vectors' Gram matrix. It limits the orthogonalisation of
#: nearly parallel vectors.
_ORTHOGONAL_LOAD = 0.02
#: The regulariser that keeps the log odds of 0 and of 1 finite.
_ODDS_FLOOR = 0.01


def bin_sharing(ops: Ops, channels: Tensor) -> Tensor:
    """Return how far an array can resolve several sources in one bin, from 0 to 1.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        channels: The number of microphones.
    """
    share = (ops.single(channels) - _FEW_MICROPHONES) / (_MANY_MICROPHONES - _FEW_MICROPHONES)
    return ops.clip(share, 0.0, 1.0)


def log_odds(ops: Ops, share: Tensor) -> Tensor:
    """Return half the log odds of each share, which run from about -2 to 2.

    The networks get likenesses on this scale, since it is fine both near 0 and near 1.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        share: Numbers from 0 to 1, of any shape.
    """
    return 0.5 * ops.log((share + _ODDS_FLOOR) / (1 + _ODDS_FLOOR - share))


def normalized(ops: Ops, vectors: Tensor) -> Tensor:
    """Return complex vectors at unit length, in the same shape. A zero vector stays zero.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        vectors: A value for each microphone, complex (..., M).
    """
    lengths = ops.sqrt(ops.total(ops.power(vectors)) + SQUARE_FLOOR)
    return ops.scaled(vectors, 1 / lengths)


def whitening(site: Site, wavenumbers: Tensor) -> Tensor:
    """Return the matrices W, complex (F, M, M), for which ``row @ W`` whitens a diffuse field.

    Args:
        site: The array, which gives the diffuse field's coherence.
        wavenumbers: Wavenumbers in rad/m, (F,).
    """
    ops = site.ops
    channels = ops.size(site.microphones)
    loading = ops.cast(_WHITENING_LOAD * ops.eye(channels), "complex64")
    factor = ops.cholesky(site.coherence(wavenumbers) + loading)
    return ops.matrix_transpose(ops.inv(factor))


def whitened(ops: Ops, vectors: Tensor, matrices: Tensor) -> Tensor:
    """Return vectors evened, whitened and at unit length, complex (F, N, M).

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        vectors: Bins or Green's functions, complex (F, N, M).
        matrices: The matrices from ``whitening``, complex (F, M, M).
    """
    power = ops.power(vectors)
    channels = ops.size(vectors, -1)

    # The channels that are well above the knee come out with nearly the same magnitude.
    knee_share = _KNEE_SHARE + _FURTHER_KNEE_SHARE * bin_sharing(ops, channels)
    knee = knee_share / ops.single(channels) * ops.total(power) + SQUARE_FLOOR
    evened = ops.scaled(vectors, 1 / ops.sqrt(power + knee))
    return normalized(ops, evened @ matrices)


def steering(site: Site, points: Tensor, wavenumbers: Tensor, matrices: Tensor) -> Tensor:
    """Return each point's steering vector, evened, whitened and at unit length, complex (F, N, M).

    Args:
        site: The array, which gives the Green's function.
        points: Positions in m from the array's centre, (N, 3).
        wavenumbers: Wavenumbers in rad/m, (F,).
        matrices: The matrices from ``whitening`` at those wavenumbers, complex (F, M, M).
    """
    return whitened(site.ops, site.green(points, wavenumbers), matrices)


def beams(ops: Ops, steering_vectors: Tensor, bins: Tensor) -> Tensor:
    """Return the inner product of each steering vector with each bin, complex (..., N, T).

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        steering_vectors: The steering vectors, complex (..., N, M), which are conjugated.
        bins: The channels' values, complex (..., T, M).
    """
    return ops.conj(steering_vectors) @ ops.matrix_transpose(bins)


def orthogonalizer(ops: Ops, steering_vectors: Tensor) -> Tensor:
    """Return the matrices, complex (F, P, P), that make each vector orthogonal to those before it.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        steering_vectors: Unit vectors, complex (F, P, M). The matrices multiply them from the left.
            Because of the diagonal loading, the products are only nearly orthonormal.
    """
    gram_matrix = steering_vectors @ ops.matrix_transpose(ops.conj(steering_vectors))
    places = ops.size(steering_vectors, 1)
    loading = ops.cast(_ORTHOGONAL_LOAD * ops.eye(places), "complex64")
    return ops.inv(ops.cholesky(gram_matrix + loading))
