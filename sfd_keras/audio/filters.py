"""Two ways to pull sources out of short-time spectra, once their positions are known.

``wiener_filter`` is for a free field, and ``cacgmm_mwf`` for a room. Each splits the spectra into
the sources' own parts, and gives one signal for each source: Σ conj(readout) · part, summed over
the microphones. So the *readout* says what is wanted of a part, such as one microphone's pressure.

The way for rooms fits a complex angular central Gaussian mixture model (cACGMM). It has one *class*
for each source, and a last one for the *rest* of the sound. A class's *shape* is its spatial
covariance, up to a factor. The *guide* says in which frames each source may sound.

In arrays' shapes, F counts frequencies, T frames, M microphones and S sources.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy, unit

#: The Wiener filter's powers take so many rounds of expectation and maximisation.
_WIENER_ROUNDS = 4
#: Its noise power starts at this share of the power in all microphones together.
_FIRST_NOISE_SHARE = 1e-6
#: Its noise power never falls below this share of that.
_MIN_NOISE_SHARE = 1e-7
#: Its residual is taken to have at least so many degrees of freedom.
_MIN_FREEDOM = 0.5

#: The mixture takes so many rounds of expectation and maximisation.
_MIXTURE_ROUNDS = 16
#: The mixture is fitted to so many frequencies at a time.
_GROUP_FREQUENCIES = 1025
#: This is added to the diagonal of a covariance of unit trace, which keeps it invertible.
_LOADING = 0.05
#: The room's first shape also gets uncorrelated noise of this trace.
_NOISE_TRACE = 0.01
#: The weight of the shapes that the Green's functions predict, where a frame has the weight M.
_PRIOR_WEIGHT = 0.1
#: So many frames alone count for nothing: they may be a turn's edge, with another's sound in it.
_IGNORED_ALONE_FRAMES = 25
#: So many frames hold each sample, so they are worth only one independent frame.
_FRAME_OVERLAP = 4
#: What the whole recording has shown of a source is worth at most so many frames of a stretch.
_MAX_ALONE_WORTH = 60
#: A bin's distance from a class is taken to be at least this.
_MIN_DISTANCE = 1e-3
#: This is taken off a class's log-likelihood where the guide says that it is silent.
_SILENCE_PENALTY = 1e4
#: A class's share of a frame is averaged over all frequencies, and over so many neighbouring ones.
_NEIGHBOUR_BINS = 151
#: This is added to each class's share, so that none dies out.
_SHARE_FLOOR = 1e-3
#: The share of the rest is cut by this factor.
_REST_FACTOR = 0.4
#: This share of the output is the masked mixture, and the remainder is filtered.
_MASKED_SHARE = 0.25
#: This share of its trace is added to the diagonal of the covariance that a filter inverts.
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
            is_steady: (S,) whether each source never stops. The others count as alone beside it.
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

    The filter holds where that model holds, which is with no room.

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

        # The noise's power is what those signals leave, for each degree of freedom.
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
    """Return what is known of each class's shape before the fit, as (F, S + 1, M, M) scatter.

    Args:
        green: The sources' (F, S, M) Green's functions.
        diffuse: The room's (F, M, M) coherence.
        solos: What the whole recording has shown of each class.
        whitening: (F, M, M) matrices that whiten the spectra from the left, and so the result.
    """
    # The model gives each source its direct sound and the room, and the rest the room alone.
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
        prior_scatter: (F, S + 1, M, M) what is known of the classes' shapes beforehand.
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

        # A frame's shares hold across frequencies, which keeps the classes in step.
        frame_shares = posterior.mean(axis=0)
        shares = frame_shares + uniform_filter1d(posterior, _NEIGHBOUR_BINS, axis=0) + _SHARE_FLOOR
        shares[:, -1] *= _REST_FACTOR

        # Each class's new shape is the scatter of the bins that it took, together with its prior.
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
    """Do the work of ``cacgmm_mwf`` for one group of frequencies, and sources that all sound."""
    # Whitening sets the classes apart at low frequencies, where all channels sound alike.
    covariance = _loaded(spectra.mT @ spectra.conj().astype(complex))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    whitening = (eigenvectors / np.sqrt(eigenvalues)[:, None]).conj().mT
    white = whitening.astype(spectra.dtype) @ spectra.mT

    # The mixture sees only each bin's direction. The rest may sound in every frame.
    packing = _HermitianPacking(spectra.shape[2])
    power = energy(white, 1) + np.float32(1e-30)
    outer_products = packing.outer_products(white / np.sqrt(power)[:, None])
    prior_scatter = _prior_scatter(green, diffuse, solos, whitening)
    may_sound = np.vstack([guide, np.ones(guide.shape[1], bool)])
    posterior = _posteriors(outer_products, prior_scatter, may_sound)

    # A class's covariance is that of the bins which it took, with their powers put back.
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
    """Return the (F, S, T) spectra of sources that come and go in a room.

    This is guided source separation (Boeddeker et al., CHiME-5, 2018). A cACGMM starts from the
    Green's functions and from what each source sounds like alone. A multichannel Wiener filter
    (MWF) is then built from the bins that each class takes.

    Args:
        spectra: The microphones' (F, T, M) spectra.
        green: The sources' (F, S, M) Green's functions.
        diffuse: The (F, M, M) coherence of the room's diffuse field.
        readout: (F, S, M) weights that turn each source's part into its signal.
        guide: (S, T) whether each source may sound in each frame. Elsewhere its class is off.
        solos: What the whole recording has shown of each source alone.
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
