"""Two ways to separate sources in short-time spectra, once their positions are known.

``wiener_filter`` is for a free field, and ``cacgmm_mwf`` for a room. Each splits the spectra into
*parts*, which are each source's contribution at all the microphones, and gives one signal for each
source: Σ conj(readout) · part, summed over the microphones. So the *readout* says what is wanted of
a part, such as one microphone's pressure.

The method for rooms fits a complex angular central Gaussian mixture model (cACGMM). It has one
*class* for each source, and a last one for the *rest* of the sound. A class's *shape* is its
spatial covariance, up to a factor. The *guide* says in which frames each source may be active.

The numbers of rounds, weights and regularisers are empirical. Tiny terms, such as 1e-30, only keep
silence from causing a division by zero.

In arrays' shapes, F counts frequencies, T frames, M microphones and S sources.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy, unit

#: The number of expectation-maximisation (EM) iterations for the Wiener filter's powers.
_WIENER_ROUNDS = 4
#: The initial noise power, as a share of the power in all microphones together.
_FIRST_NOISE_SHARE = 1e-6
#: The lower limit on the noise power, as a share of the same total.
_MIN_NOISE_SHARE = 1e-7
#: The lower limit on the degrees of freedom of the Wiener filter's residual.
_MIN_FREEDOM = 0.5

#: The number of EM iterations for the mixture.
_MIXTURE_ROUNDS = 16
#: The mixture is fitted to this many frequencies at a time.
_GROUP_FREQUENCIES = 1025
#: The diagonal loading of a covariance of unit trace, which keeps it invertible.
_LOADING = 0.05
#: The trace of the uncorrelated noise that is added to the diffuse field's prior shape.
_NOISE_TRACE = 0.01
#: The weight of the shapes that the Green's functions predict, where a frame has the weight M.
_PRIOR_WEIGHT = 0.1
#: The number of a class's solo frames that are discounted. They may lie at the edge of a talker's
#: turn, and contain another's sound.
_IGNORED_ALONE_FRAMES = 25
#: The number of frames that cover each sample, and so count as one independent frame.
_FRAME_OVERLAP = 4
#: The limit on the weight of a class's solo covariance in the prior, in frames.
_MAX_ALONE_WORTH = 60
#: The lower limit on a bin's *distance* from a class of shape B, the quadratic form zᴴB⁻¹z.
_MIN_DISTANCE = 1e-3
#: This is taken off a class's log-likelihood where the guide says that it is silent.
_SILENCE_PENALTY = 1e4
#: A class's mixture weight, or *share*, in a frame is its mean posterior over all frequencies, plus
#: its mean over this many neighbouring frequencies. Both are taken within one fitted group.
_NEIGHBOUR_BINS = 151
#: This is added to each class's share, so that none dies out.
_SHARE_FLOOR = 1e-3
#: The factor that reduces the mixture weight of the last class, the rest.
_REST_FACTOR = 0.4
#: The weight of the time-frequency mask's output in ``cacgmm_mwf``. The output of its multichannel
#: Wiener filter has 1 minus this.
_MASKED_SHARE = 0.25
#: The diagonal loading of the covariance that a filter inverts, as a share of its trace.
_FILTER_LOADING = 1e-6


@dataclass(frozen=True)
class SoloCovariances:
    """Each source's spatial covariance, from the frames of a whole recording in which it is alone.

    The last class is what remains when all sources are silent.
    """

    scatter: np.ndarray  #: (F, S + 1, M, M) the sum of x xᴴ over each class's frames
    frame_counts: np.ndarray  #: (S + 1,) the number of those frames

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "SoloCovariances":
        """Return covariances that have seen no frame yet.

        Args:
            shape: (F, S, M), the shape of the sources' Green's functions.
        """
        frequency_count, source_count, channels = shape
        scatter = np.zeros((frequency_count, source_count + 1, channels, channels), complex)
        return cls(scatter, np.zeros(source_count + 1))

    def add(self, spectra: np.ndarray, guide: np.ndarray, is_steady: np.ndarray) -> None:
        """Add, in place, the frames in which one source or none sounds.

        Args:
            spectra: (F, T, M) spectra.
            guide: (S, T) whether each source may sound in each frame.
            is_steady: (S,) whether each source never stops. Such a source is ignored in deciding
                whether another source is alone.
        """
        has_turn = guide & ~is_steady[:, None]
        is_alone = has_turn & (has_turn.sum(axis=0) == 1)
        is_pause = ~guide.any(axis=0)
        for index, is_in_class in enumerate([*is_alone, is_pause]):
            class_spectra = spectra[:, is_in_class].astype(complex)
            self.scatter[:, index] += class_spectra.mT @ class_spectra.conj()
            self.frame_counts[index] += is_in_class.sum()

    def rows(self, rows: slice) -> "SoloCovariances":
        """Return the covariances at some of the frequencies.

        Args:
            rows: A slice of the F frequencies.
        """
        return SoloCovariances(self.scatter[rows], self.frame_counts)


def wiener_filter(spectra: np.ndarray, green: np.ndarray, readout: np.ndarray) -> np.ndarray:
    """Return the sources' (F, S, T) spectra, by the Wiener filter for x = Gs + white noise.

    The model assumes uncorrelated sources and no reverberation.

    Args:
        spectra: The microphones' (F, T, M) spectra, x.
        green: The sources' (F, S, M) Green's functions, G.
        readout: (F, S, M) weights that turn each source's part into its signal.
    """
    # The fit needs the spectra only through their power and the beams Gᴴx.
    frame_count, channels = spectra.shape[1:]
    gram = green.conj() @ green.mT
    identity = np.eye(len(gram[0]))
    beams = (spectra @ green.conj().mT.astype(spectra.dtype)).mT.astype(complex)
    beam_covariance = beams @ beams.conj().mT / frame_count
    total_power = energy(spectra, (1, 2)).astype(float) / frame_count + 1e-60

    # At the start, each source is strong enough to make all of the sound.
    source_powers = total_power[:, None] / gram.diagonal(0, 1, 2).real.clip(1e-60)
    noise_power = _FIRST_NOISE_SHARE * total_power
    for _ in range(_WIENER_ROUNDS):
        # With the powers so far, this inverse turns the beams into the sources' signals.
        noise_over_sources = noise_power[:, None] / source_powers
        inverse = np.linalg.inv(gram + noise_over_sources[..., None] * identity)
        signal_covariance = inverse @ beam_covariance @ inverse.conj().mT

        # The noise's power is what those signals s leave, for each degree of freedom. They leave
        # |x - Gs|² = |x|² - (2 Re sᴴGᴴx - sᴴGᴴGs).
        explained = 2 * inverse @ beam_covariance - signal_covariance @ gram
        residual_power = total_power - explained.trace(0, 1, 2).real
        freedom = np.maximum(channels - (inverse @ gram).trace(0, 1, 2).real, _MIN_FREEDOM)
        noise_power = np.maximum(residual_power / freedom, _MIN_NOISE_SHARE * total_power)

        # A source's power is that of its signal, plus that signal's uncertainty.
        uncertainty = noise_power[:, None, None] * inverse
        source_powers = (signal_covariance + uncertainty).diagonal(0, 1, 2).real + 1e-100
    return (inverse @ beams) * np.vecdot(readout, green)[..., None]


class _HermitianPacking:
    """Writes Hermitian (M, M) matrices as M² real numbers, so that traces are real matrix products.

    The numbers are the diagonal, the real parts above it, and the imaginary parts above it.
    """

    def __init__(self, channels: int) -> None:
        self._size = channels
        self._rows, self._columns = np.triu_indices(channels, 1)

    def outer_products(self, vectors: np.ndarray) -> np.ndarray:
        """Return z zᴴ of (F, M, T) vectors z, packed as (F, M², T)."""
        upper = vectors[:, self._rows] * vectors[:, self._columns].conj()
        return np.concatenate([np.abs(vectors) ** 2, upper.real, upper.imag], axis=1)

    def unpacked(self, packed: np.ndarray) -> np.ndarray:
        """Return the (..., M, M) matrices that are packed as (..., M²)."""
        diagonal = packed[..., : self._size]
        real, imaginary = np.split(packed[..., self._size :], 2, axis=-1)
        upper = np.zeros((*packed.shape[:-1], self._size, self._size), complex)
        upper[..., self._rows, self._columns] = real + 1j * imaginary
        return upper + upper.conj().mT + diagonal[..., None] * np.eye(self._size)

    def quadratic_weights(self, matrices: np.ndarray) -> np.ndarray:
        """Return, for (..., M, M) matrices A, (..., M²) weights on a packed z zᴴ that give zᴴAz."""
        # An entry above the diagonal counts twice, since it also stands for its conjugate below.
        upper = 2 * matrices[..., self._rows, self._columns]
        parts = [matrices.diagonal(0, -2, -1).real, upper.real, upper.imag]
        return np.concatenate(parts, axis=-1, dtype=np.float32)


def _loaded(matrices: np.ndarray) -> np.ndarray:
    """Return (..., M, M) covariances scaled to unit trace, and then loaded on the diagonal."""
    trace = matrices.trace(0, -2, -1).real[..., None, None] + 1e-30
    return matrices / trace + _LOADING * np.eye(matrices.shape[-1])


def _prior_scatter(
    green: np.ndarray, diffuse: np.ndarray, solos: SoloCovariances, whitening: np.ndarray
) -> np.ndarray:
    """Return the prior on each class's shape, as (F, S + 1, M, M) scatter matrices.

    Args:
        green: The sources' (F, S, M) Green's functions.
        diffuse: The room's (F, M, M) coherence.
        solos: Each class's covariance from the frames of the recording in which it is alone.
        whitening: (F, M, M) matrices that whiten the spectra from the left. The result is whitened
            too.
    """
    # A source is modelled as direct sound plus a diffuse field, and the rest as diffuse alone.
    channels = green.shape[2]
    steering = unit(green)
    direct = steering[..., None] * steering[..., None, :].conj()
    room = _loaded(diffuse)[:, None] + _NOISE_TRACE / channels * np.eye(channels)
    modelled = np.concatenate([direct + room, room], 1)
    modelled = _loaded(whitening[:, None] @ modelled @ whitening[:, None].conj().mT)

    # The frames in which a class was alone count for more, the more of them there are.
    learned = whitening[:, None] @ solos.scatter @ whitening[:, None].conj().mT
    learned /= learned.trace(0, 2, 3).real[..., None, None] + 1e-30
    independent_frames = (solos.frame_counts - _IGNORED_ALONE_FRAMES) / _FRAME_OVERLAP
    worth = np.clip(independent_frames, 0, _MAX_ALONE_WORTH)
    return _PRIOR_WEIGHT * modelled + channels * worth[:, None, None] * learned


def _posteriors(
    outer_products: np.ndarray, prior_scatter: np.ndarray, may_sound: np.ndarray
) -> np.ndarray:
    """Fit the mixture, and return the (F, S + 1, T) probability that each class made each bin.

    Args:
        outer_products: (F, M², T) each bin's packed z zᴴ, with z whitened and of unit length.
        prior_scatter: (F, S + 1, M, M) the prior on the classes' shapes.
        may_sound: (S + 1, T) whether each class may sound in each frame.
    """
    from scipy.ndimage import uniform_filter1d

    channels = prior_scatter.shape[-1]
    packing = _HermitianPacking(channels)
    shapes = _loaded(prior_scatter)
    shares = may_sound.astype(np.float32)
    for _ in range(_MIXTURE_ROUNDS):
        # With a shape B, a class's density goes as 1 / (det B · distanceᴹ), at distance zᴴB⁻¹z.
        weights = packing.quadratic_weights(np.linalg.inv(shapes))
        distance = np.maximum(weights @ outer_products, _MIN_DISTANCE)
        log_determinant = np.linalg.slogdet(shapes).logabsdet[..., None].astype(np.float32)
        log_density = -channels * np.log(distance) - log_determinant
        log_density -= np.float32(_SILENCE_PENALTY) * ~may_sound
        posterior = shares * np.exp(log_density - log_density.max(axis=1, keepdims=True))
        posterior /= posterior.sum(axis=1, keepdims=True)

        # The mixture weights are averaged across frequencies, so that a class stands for the same
        # source at all of them. That counters the permutation problem.
        frame_shares = posterior.mean(axis=0)
        shares = frame_shares + uniform_filter1d(posterior, _NEIGHBOUR_BINS, axis=0) + _SHARE_FLOOR
        shares[:, -1] *= _REST_FACTOR

        # Each class's new shape is the scatter of the bins, weighted by its posterior, together
        # with its prior.
        scatter = packing.unpacked((posterior / distance) @ outer_products.mT)
        shapes = _loaded(channels * scatter + prior_scatter)
    return posterior


def _filtered_sources(
    white: np.ndarray,
    posterior: np.ndarray,
    covariances: np.ndarray,
    white_readout: np.ndarray,
    may_sound: np.ndarray,
) -> np.ndarray:
    """Return the sources' (F, S, T) spectra, as a blend of masking and multichannel Wiener filters.

    Args:
        white: The (F, M, T) whitened spectra.
        posterior: (F, S + 1, T) the probability that each class made each bin.
        covariances: (F, S + 1, M, M) each class's whitened covariance while it may sound.
        white_readout: (F, S, M) conjugated readouts, which act on whitened spectra.
        may_sound: (S + 1, T) whether each class may sound in each frame.
    """
    source_count, channels = white_readout.shape[1:]
    masks = _MASKED_SHARE * posterior[:, :source_count]
    output = masks * (white_readout.astype(white.dtype) @ white)

    # A filter is the correlation of a source's signal with the microphones, over the covariance of
    # all that sounds. So each set of classes that sound at once has filters of its own.
    correlations = (white_readout[:, :, None] @ covariances[:, :source_count])[:, :, 0]
    class_sets, set_of_frame = np.unique(may_sound, axis=1, return_inverse=True)
    for index, is_active in enumerate(class_sets.T):
        covariance = covariances[:, is_active].sum(axis=1)
        loading = _FILTER_LOADING * covariance.trace(0, 1, 2).real + 1e-30
        covariance += loading[:, None, None] * np.eye(channels)
        active_correlations = correlations * is_active[:source_count, None]
        filters = (active_correlations @ np.linalg.inv(covariance)).astype(white.dtype)
        is_in_set = set_of_frame.ravel() == index
        output[..., is_in_set] += (1 - _MASKED_SHARE) * (filters @ white[..., is_in_set])
    return output


def _separate_group(
    spectra: np.ndarray,
    green: np.ndarray,
    diffuse: np.ndarray,
    readout: np.ndarray,
    guide: np.ndarray,
    solos: SoloCovariances,
) -> np.ndarray:
    """Run ``cacgmm_mwf`` on one group of frequencies. Every source must be active at times."""
    # Whitening sets the classes apart at low frequencies, where the channels are nearly equal.
    covariance = _loaded(spectra.mT @ spectra.conj().astype(complex))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    whitening = (eigenvectors / np.sqrt(eigenvalues)[:, None]).conj().mT
    white = whitening.astype(spectra.dtype) @ spectra.mT

    # The mixture is fitted to the bins at unit length. The rest may sound in every frame.
    packing = _HermitianPacking(spectra.shape[2])
    power = energy(white, 1) + np.float32(1e-30)
    outer_products = packing.outer_products(white / np.sqrt(power)[:, None])
    prior_scatter = _prior_scatter(green, diffuse, solos, whitening)
    may_sound = np.vstack([guide, np.ones(guide.shape[1], bool)])
    posterior = _posteriors(outer_products, prior_scatter, may_sound)

    # A class's covariance is that of the bins weighted by its posterior, at their true powers.
    covariances = packing.unpacked((posterior * power[:, None]) @ outer_products.mT)
    covariances /= np.maximum(may_sound.sum(axis=1), 1)[:, None, None]

    # The readout is meant for the microphones' own spectra, so it must undo the whitening.
    unwhitening = eigenvectors * np.sqrt(eigenvalues)[:, None]
    white_readout = readout.conj() @ unwhitening
    return _filtered_sources(white, posterior, covariances, white_readout, may_sound)


def cacgmm_mwf(
    spectra: np.ndarray,
    green: np.ndarray,
    diffuse: np.ndarray,
    readout: np.ndarray,
    guide: np.ndarray,
    solos: SoloCovariances,
) -> np.ndarray:
    """Return the (F, S, T) spectra of non-stationary sources in a room.

    This is guided source separation (Boeddeker et al., CHiME-5, 2018). A cACGMM starts from the
    Green's functions and from each source's covariance while it is alone. A multichannel Wiener
    filter (MWF) is then built from the classes' posteriors.

    Args:
        spectra: The microphones' (F, T, M) spectra.
        green: The sources' (F, S, M) Green's functions.
        diffuse: The (F, M, M) coherence of the room's diffuse field.
        readout: (F, S, M) weights that turn each source's part into its signal.
        guide: (S, T) whether each source may sound in each frame. Elsewhere its class is off.
        solos: Each source's covariance from the frames of the recording in which it is alone.
    """
    separated = np.zeros((len(spectra), *guide.shape), spectra.dtype)

    # A source that is silent in all of these frames gets no class.
    sounding = np.flatnonzero(guide.any(axis=1))
    if not sounding.size:
        return separated
    classes = [*sounding, -1]
    solos = SoloCovariances(solos.scatter[:, classes], solos.frame_counts[classes])

    for first in range(0, len(spectra), _GROUP_FREQUENCIES):
        group = slice(first, first + _GROUP_FREQUENCIES)
        separated[group, sounding] = _separate_group(
            spectra[group],
            green[group, sounding],
            diffuse[group],
            readout[group, sounding],
            guide[sounding],
            solos.rows(group),
        )
    return separated
