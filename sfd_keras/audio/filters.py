"""Two ways to pull sources out of short-time spectra, once their positions are known.

Spectra are (F, T, M), and the sources' Green's functions (F, S, M). Each way gives (F, S, T): what
``readout``, (F, S, M), makes of each source's own part of the spectra, as Σ conj(readout) · part.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy, unit

#: Rounds of expectation and maximisation.
_LINEAR_ROUNDS, _ROUNDS = 4, 16
#: What the start is worth, in frames, and the diagonal load on a covariance of unit trace.
_PRIOR, _LOADING = 0.1, 0.05
#: Shares are averaged over all bins and over so many neighbours. The last class's is cut by this.
_NEIGHBOURS, _REST = 151, 0.4
#: This much of the output is the masked mixture, and the rest is filtered.
_MASKED = 0.25
#: The mixture is fitted to so many frequencies at a time.
_GROUP = 1025
#: What the whole recording has shown of a source is worth at most so many frames of a stretch.
_MOST_ALONE = 60
#: So many frames alone count for nothing: they may be a turn's edge, with another's sound in it.
_LEAST_ALONE = 25


@dataclass(frozen=True)
class Alone:
    """Each source's spatial covariance, from the frames of a whole recording in which it is alone.

    The last class is what remains when all are silent.
    """

    scatter: np.ndarray  #: (F, S + 1, M, M)
    frames: np.ndarray  #: (S + 1,)

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Alone":
        """For Green's functions of that shape."""
        bins, count, channels = shape
        return cls(np.zeros((bins, count + 1, channels, channels), complex), np.zeros(count + 1))

    def add(self, spectra: np.ndarray, guide: np.ndarray, is_steady: np.ndarray) -> None:
        """Take in (F, T, M) spectra, with (S, T) whether each source may sound.

        A source that (S,) ``is_steady`` never stops, so the others count as alone beside it.
        """
        turns = guide & ~is_steady[:, None]
        for index, columns in enumerate([*(turns & (turns.sum(axis=0) == 1)), ~guide.any(axis=0)]):
            own = spectra[:, columns].astype(complex)
            self.scatter[:, index] += own.mT @ own.conj()
            self.frames[index] += columns.sum()

    def rows(self, rows: slice) -> "Alone":
        """The same at some frequencies."""
        return Alone(self.scatter[rows], self.frames)


def wiener_filter(spectra: np.ndarray, green: np.ndarray, readout: np.ndarray) -> np.ndarray:
    """The Wiener filter for x = Gs + white noise. It holds where the model holds: with no room."""
    frames, channels = spectra.shape[1:]
    gram = green.conj() @ green.mT
    beams = (spectra @ green.conj().mT.astype(spectra.dtype)).mT.astype(complex)
    total, identity = energy(spectra, (1, 2)).astype(float) / frames + 1e-60, np.eye(len(gram[0]))
    moments = beams @ beams.conj().mT / frames
    powers = total[:, None] / gram.diagonal(0, 1, 2).real.clip(1e-60)
    noise = 1e-6 * total
    for _ in range(_LINEAR_ROUNDS):
        inverse = np.linalg.inv(gram + (noise[:, None] / powers)[..., None] * identity)
        fitted = inverse @ moments @ inverse.conj().mT
        left = total - (2 * inverse @ moments - fitted @ gram).trace(0, 1, 2).real
        freedom = channels - (inverse @ gram).trace(0, 1, 2).real
        noise = np.maximum(left / np.maximum(freedom, 0.5), 1e-7 * total)
        powers = (fitted + noise[:, None, None] * inverse).diagonal(0, 1, 2).real + 1e-100
    return (inverse @ beams) * np.vecdot(readout, green)[..., None]


class _Outer:
    """Hermitian (M, M) matrices as M² real numbers, so that traces are real matrix products."""

    def __init__(self, channels: int) -> None:
        self.size, (self.rows, self.columns) = channels, np.triu_indices(channels, 1)

    def of(self, vectors: np.ndarray) -> np.ndarray:
        """z zᴴ of (F, M, T) vectors, as (F, M², T)."""
        cross = vectors[:, self.rows] * vectors[:, self.columns].conj()
        return np.concatenate([np.abs(vectors) ** 2, cross.real, cross.imag], axis=1)

    def matrices(self, packed: np.ndarray) -> np.ndarray:
        """(..., M, M) from (..., M²)."""
        real, imaginary = np.split(packed[..., self.size :], 2, axis=-1)
        upper = np.zeros((*packed.shape[:-1], self.size, self.size), complex)
        upper[..., self.rows, self.columns] = real + 1j * imaginary
        return upper + upper.conj().mT + packed[..., : self.size, None] * np.eye(self.size)

    def weights(self, matrices: np.ndarray) -> np.ndarray:
        """(..., M²) whose product with z zᴴ is zᴴ A z."""
        cross = 2 * matrices[..., self.rows, self.columns]
        parts = [matrices.diagonal(0, -2, -1).real, cross.real, cross.imag]
        return np.concatenate(parts, axis=-1, dtype=np.float32)


def _loaded(matrices: np.ndarray) -> np.ndarray:
    size = matrices.trace(0, -2, -1).real[..., None, None] + 1e-30
    return matrices / size + _LOADING * np.eye(matrices.shape[-1])


def _group(
    spectra: np.ndarray,
    green: np.ndarray,
    diffuse: np.ndarray,
    readout: np.ndarray,
    guide: np.ndarray,
    alone: Alone,
) -> np.ndarray:
    from scipy.ndimage import uniform_filter1d

    channels, count = spectra.shape[2], green.shape[1]
    # Whitening sets the classes apart at low frequencies, where all channels sound alike.
    values, vectors = np.linalg.eigh(_loaded(spectra.mT @ spectra.conj().astype(complex)))
    whiten = (vectors / np.sqrt(values)[:, None]).conj().mT
    white = whiten.astype(spectra.dtype) @ spectra.mT
    power, outer = energy(white, 1) + np.float32(1e-30), _Outer(channels)
    features = outer.of(white / np.sqrt(power)[:, None])
    heading = unit(green)
    room = _loaded(diffuse)[:, None] + 0.01 / channels * np.eye(channels)
    start = np.concatenate([heading[..., None] * heading[..., None, :].conj() + room, room], 1)
    start = _loaded(whiten[:, None] @ start @ whiten[:, None].conj().mT)
    learned = whiten[:, None] @ alone.scatter @ whiten[:, None].conj().mT
    learned /= learned.trace(0, 2, 3).real[..., None, None] + 1e-30
    worth = np.clip((alone.frames - _LEAST_ALONE) / 4, 0, _MOST_ALONE)  # frames overlap fourfold
    start = _PRIOR * start + channels * worth[:, None, None] * learned
    shapes, guide = _loaded(start), np.vstack([guide, np.ones(guide.shape[1], bool)])
    shares = guide.astype(np.float32)
    for _ in range(_ROUNDS):
        distance = np.maximum(outer.weights(np.linalg.inv(shapes)) @ features, 1e-3)
        score = -channels * np.log(distance) - np.linalg.slogdet(shapes)[1][..., None].astype("f")
        score -= np.float32(1e4) * ~guide
        posterior = shares * np.exp(score - score.max(axis=1, keepdims=True))
        posterior /= posterior.sum(axis=1, keepdims=True)
        # A frame's shares hold across frequencies, which keeps the classes in step.
        shares = posterior.mean(axis=0) + uniform_filter1d(posterior, _NEIGHBOURS, axis=0) + 1e-3
        shares[:, -1] *= _REST
        scatter = outer.matrices((posterior / distance) @ features.mT)
        shapes = _loaded(channels * scatter + start)
    parts = outer.matrices((posterior * power[:, None]) @ features.mT)
    parts /= np.maximum(guide.sum(axis=1), 1)[:, None, None]
    readers = readout.conj() @ (vectors * np.sqrt(values)[:, None])
    wanted = (readers[:, :, None] @ parts[:, :count])[:, :, 0]
    output = _MASKED * posterior[:, :count] * (readers.astype(white.dtype) @ white)
    kinds, which = np.unique(guide, axis=1, return_inverse=True)
    for index, active in enumerate(kinds.T):  # a filter for each set of sources that sound at once
        total, columns = parts[:, active].sum(axis=1), which.ravel() == index
        total += (1e-6 * total.trace(0, 1, 2).real + 1e-30)[:, None, None] * np.eye(channels)
        filters = (wanted * active[:count, None] @ np.linalg.inv(total)).astype(white.dtype)
        output[..., columns] += (1 - _MASKED) * (filters @ white[..., columns])
    return output


def cacgmm_mwf(
    spectra: np.ndarray,
    green: np.ndarray,
    diffuse: np.ndarray,
    readout: np.ndarray,
    guide: np.ndarray,
    alone: Alone,
) -> np.ndarray:
    """For sound that comes and goes in a room, whose (F, M, M) coherence is ``diffuse``.

    Guided source separation (Boeddeker et al., CHiME-5, 2018): a cACGMM with a class for each
    source and one for the rest starts from the Green's functions and from what each sounds like
    ``alone``. A class is off where the (S, T) ``guide`` says that its source is silent. A
    multichannel Wiener filter (MWF) is built from the bins that each class takes.
    """
    parts = np.zeros((len(spectra), *guide.shape), spectra.dtype)
    if (live := np.flatnonzero(guide.any(axis=1))).size:
        alone = Alone(alone.scatter[:, [*live, -1]], alone.frames[[*live, -1]])
        for f in (slice(first, first + _GROUP) for first in range(0, len(spectra), _GROUP)):
            own = green[f, live], diffuse[f], readout[f, live], guide[live], alone.rows(f)
            parts[f, live] = _group(spectra[f], *own)
    return parts
