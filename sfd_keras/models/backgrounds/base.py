"""The base class of all backgrounds, and the linear algebra that they share.

A *background* is the sound that belongs to no source. Data are stored as *rows*: complex vectors x
over the microphones, whose outer products add up to the cross-spectral matrix. The rows are
snapshots, or that matrix's eigenvectors times the square roots of its eigenvalues. A *scene* is one
set of sources with its data.

In shapes, B counts scenes, F frequency bins, K rows, M microphones and S sources.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel


class Observed(NamedTuple):
    """What a background is estimated from: scenes, and the sources found in them so far."""

    #: The array and its propagation.
    site: ArrayModel
    #: The bins' wavenumbers in rad/m, (F,).
    wavenumbers: np.ndarray
    #: The complex pressures, not whitened, (B, F, K, M).
    data: np.ndarray
    #: G from the sources to the microphones, in 1/m, (B, F, S, M). S may be 0.
    green: np.ndarray
    #: How many snapshots the rows of each bin stand for.
    snapshots: float
    #: False if the cross-spectral matrices' diagonals are not the measured ones, as after diagonal
    #: removal.
    has_diagonal: bool


class Background:
    """The sound that belongs to no source. The defaults here are those of white noise.

    The data and the sources' Green's functions are whitened by the background's covariance, and
    then fitted by least squares.
    """

    #: The kind's name, as options and results spell it.
    name: ClassVar[str]
    #: Whether this is white noise, as Matsuda and Otani (2023) assume.
    is_default: ClassVar[bool] = False
    #: Whether it is sound in the room, as opposed to noise in the channels.
    is_sound: ClassVar[bool] = False
    #: Whether ``cleaned`` subtracts the background's power, and leaves a row for each independent
    #: sound.
    is_subtracted: ClassVar[bool] = False
    #: Whether ``fitted`` depends on the sources found so far.
    follows_sources: ClassVar[bool] = False
    #: The threshold for a poor fit, on the share of the whitened energy that the sources explain.
    poor_fit: ClassVar[float] = 0.85
    #: The allowed probability that the background alone is counted as one more source, if it is
    #: exactly as modelled.
    false_alarm: ClassVar[float] = 2e-3
    #: The background's name in messages that say which sound the explained share leaves out.
    apart_from: ClassVar[str] = ""

    @classmethod
    def evidence(cls, observed: Observed) -> float:
        """Return how strongly the data favour this kind over white noise. Above 1 is clear.

        Args:
            observed: The data, and the sources found in them so far.
        """
        return 0.0

    @classmethod
    def fitted(cls, observed: Observed) -> "Background":
        """Return the background of this kind that best explains what the sources leave.

        Args:
            observed: The data, and the sources found in them so far.
        """
        return cls()

    @property
    def whitening(self) -> np.ndarray | None:
        """The (F, M, M) matrices W that make the background's rows x·W white, or None if white."""
        return None

    @property
    def is_only_noise(self) -> bool:
        """Whether nothing stands out of the background in the data that it was fitted to."""
        return False

    def with_channels(self, channels: np.ndarray) -> "Background":
        """Return a recorded background at some of the microphones. Other kinds stay as they are.

        Args:
            channels: An index into the M microphones, which picks those to keep.
        """
        return self

    def at(self, bins: np.ndarray, sizes: np.ndarray) -> "Background":
        """Return a recorded background at some bins, rescaled. Other kinds stay as they are.

        Args:
            bins: An index into the bins, which picks the F to keep.
            sizes: The factor by which the data in each of those bins were divided, (F,).
        """
        return self

    def rows_of(self, bins: np.ndarray) -> "Background":
        """Return a background that only whitens, as this one does at some of its bins.

        This is for data that are whitened already, so that only the Green's functions remain to be
        whitened.

        Args:
            bins: An index into the F bins, which picks those to keep.
        """
        return self if self.whitening is None else _Whitening(self.whitening[bins])

    def cleaned(self, data: np.ndarray) -> np.ndarray:
        """Return data without whatever power of the background can be taken out.

        Args:
            data: The complex pressures, not whitened, (B, F, K, M).

        Returns:
            Rows that are not whitened either, (B, F, K, M). Their number K may have changed.
        """
        return data

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Return rows times the ``whitening``, in the same shape.

        Args:
            rows: Data or Green's functions, (..., F, K, M).
        """
        return rows if self.whitening is None else rows @ self.whitening

    def colour(self, rows: np.ndarray) -> np.ndarray:
        """Return whitened rows as they were before ``whiten``, in the same shape.

        Args:
            rows: Whitened data or Green's functions, (..., F, K, M).
        """
        return rows if self.whitening is None else rows @ np.linalg.inv(self.whitening)


class _Whitening(Background):
    """A background that has nothing but another one's (F, M, M) whitening matrices."""

    def __init__(self, matrices: np.ndarray) -> None:
        self._matrices = matrices

    @property
    def whitening(self) -> np.ndarray:
        return self._matrices


def inverse_root(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the (F, M, M) matrices that whiten rows with given covariances.

    They are the Hermitian inverse square roots, with which each whitened channel stays closest to
    the original channel.

    Args:
        values: The covariances' eigenvalues, all positive, (F, M).
        vectors: Their eigenvectors, as columns, (F, M, M).
    """
    scaled_vectors = vectors / np.sqrt(values)[:, None]

    # The matrices multiply rows from the right, so they are transposed.
    return (scaled_vectors @ vectors.conj().mT).mT


def covariance(data: np.ndarray) -> np.ndarray:
    """Return the sum Σ x xᴴ over the rows x of data, (..., M, M).

    Args:
        data: Complex rows, (..., K, M).
    """
    return data.mT @ data.conj()


def as_rows(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return (F, K, M) rows, strongest first, whose ``covariance`` is the matrices' positive part.

    Args:
        values: The matrices' eigenvalues, with the positive ones last and rising, (F, M).
        vectors: Their eigenvectors, as columns, (F, M, M).
    """
    positive_counts = (values > 0).sum(axis=1)
    rank = max(int(positive_counts.max()), 1)
    magnitudes = np.sqrt(np.maximum(values, 0))
    rows = (vectors * magnitudes[:, None]).mT
    strongest_first = rows[:, ::-1]
    return strongest_first[:, :rank]
