"""What every background offers. The defaults are those of white noise."""

from typing import ClassVar, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel


class Observed(NamedTuple):
    """What a background is estimated from: scenes, and the sources found in them so far."""

    site: ArrayModel
    wavenumbers: np.ndarray  #: (F,) in rad/m
    data: np.ndarray  #: (B, F, K, M)
    green: np.ndarray  #: (B, F, S, M)
    snapshots: float  #: how many the columns of each bin stand for
    has_diagonal: bool  #: False if the cross-spectra's diagonal is not the measured one


class Background:
    """The sound that is no source. Data and waves are whitened by it, and then fitted as ever."""

    name: ClassVar[str]
    #: Whether this is the white noise that the paper assumes.
    is_default: ClassVar[bool] = False
    #: Whether it is sound in the room, as opposed to noise in the channels.
    is_sound: ClassVar[bool] = False
    #: Whether ``cleaned`` takes its power out, and leaves a row for each independent sound.
    is_subtracted: ClassVar[bool] = False
    #: Whether ``fitted`` depends on the sources found so far.
    follows_sources: ClassVar[bool] = False
    #: A fit that explains less than this share of the whitened energy is poor.
    poor_fit: ClassVar[float] = 0.85
    #: How often the background alone may pass for one more source, if it is just as modelled.
    false_alarm: ClassVar[float] = 2e-3
    #: What the share of the energy that is explained leaves out, for people.
    apart_from: ClassVar[str] = ""

    @classmethod
    def evidence(cls, observed: Observed) -> float:
        """How much likelier this kind is than white noise. Above 1 is clear."""
        return 0.0

    @classmethod
    def fitted(cls, observed: Observed) -> "Background":
        """The instance that explains the residual best."""
        return cls()

    @property
    def whitening(self) -> np.ndarray | None:
        """(F, M, M) matrices W for which rows x·W of the background are white; None if they are."""
        return None

    @property
    def is_all(self) -> bool:
        """Whether nothing stands out of it in the data that it was fitted to."""
        return False

    def keeping(self, channels: np.ndarray) -> "Background":
        """The same at some of the microphones, for one that was recorded and not fitted."""
        return self

    def at(self, bins: np.ndarray, sizes: np.ndarray) -> "Background":
        """The same for data at some bins that were divided by (F,) sizes, if it was recorded."""
        return self

    def rows_of(self, bins: np.ndarray) -> "Background":
        """One that whitens as this does at some of its bins, for data that are whitened already."""
        return self if self.whitening is None else _Whitening(self.whitening[bins])

    def holds(self, data: np.ndarray) -> bool:
        """Whether most of the sound in (B, F, K, M) data is its own, if it was recorded."""
        return False

    def cleaned(self, data: np.ndarray) -> np.ndarray:
        """(B, F, K, M) data without whatever power of the background can be taken out."""
        return data

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """(..., F, N, M) rows, whitened."""
        return rows if self.whitening is None else rows @ self.whitening

    def colour(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of ``whiten``."""
        return rows if self.whitening is None else rows @ np.linalg.inv(self.whitening)


class _Whitening(Background):
    """No more than another's (F, M, M) whitening."""

    def __init__(self, matrices: np.ndarray) -> None:
        self._matrices = matrices

    @property
    def whitening(self) -> np.ndarray:
        return self._matrices


def inverse_root(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The whitening for covariances with (F, M) eigenvalues and (F, M, M) eigenvectors.

    It is the Hermitian root, under which each whitened channel is still mostly its own.
    """
    return ((vectors / np.sqrt(values)[:, None]) @ vectors.conj().mT).mT


def covariance(data: np.ndarray) -> np.ndarray:
    """Σ x xᴴ, (..., M, M), over the rows of (..., K, M) data."""
    return data.mT @ data.conj()


def as_rows(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(F, K, M) rows, strongest first, whose ``covariance`` has the positive eigenvalues."""
    rank = max(int((values > 0).sum(axis=1).max()), 1)
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None]).mT[:, ::-1][:, :rank]
