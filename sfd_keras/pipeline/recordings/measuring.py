"""Levels and spectra, from one fit of the whole take's cross-spectra."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.cues.analysis import Findings
from sfd_keras.dsp.choice import filled_by
from sfd_keras.models.backgrounds import Background
from sfd_keras.models.clouds import Clouds, cross_spectra_of
from sfd_keras.models.covariance_fit import Emitters, fit_shares
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.turns import by_source
from sfd_keras.pipeline.request import Request

#: No source has less than this share of what its masks give it, so that its level is finite.
_LEAST_OF_EXPECTED = 1e-3
#: A common signal can be told from sound where the array is so many radians wide.
_RESOLVING = 5.0


class Levels(NamedTuple):
    """The parts of a take's sound. Powers are squared peak values."""

    sources: np.ndarray  #: (F, S) each source's power, in Pa²·m².
    direct: np.ndarray  #: (F, S, M) its direct sound at each microphone, in Pa².
    diffuse: np.ndarray  #: (F,) the reverberation, summed over the microphones, in Pa².
    heard: np.ndarray  #: (F,) the same for all the sound, less any recorded background.
    common_share: float  #: The share of the sound that is the same in all channels.


def expected_shares(findings: Findings, sources: list[Source], hertz: np.ndarray) -> np.ndarray:
    """Return each source's (F, S) share of the sound at some frequencies, by its masks.

    It is NaN for a source that has none.
    """
    is_heard = findings.total > 0
    shares = by_source(findings.direct, sources)[:, is_heard] / findings.total[is_heard]
    by_bin = [np.interp(hertz, findings.frequencies[is_heard], each) for each in shares]
    expected = np.reshape(by_bin, (len(sources), len(hertz))).T
    expected /= np.maximum(expected.sum(axis=1, keepdims=True), 1)
    return np.where([bool(each.rows) for each in sources], expected, np.nan)


def _emitters(sources: list[Source]) -> tuple[Emitters, np.ndarray]:
    """Return all the sources' N pieces, and an (N, S) matrix that says whose each is."""
    pieces = [Clouds.of_points(np.zeros((0, 3))), *(each.pieces for each in sources)]
    clouds = Clouds(*map(np.concatenate, zip(*pieces, strict=True)))
    owners = np.repeat(np.arange(len(sources)), [len(each.centres) for each in pieces[1:]])
    path_errors = np.array([each.path_error for each in sources])[owners]
    return Emitters(clouds, path_errors), np.eye(len(sources))[owners]


def levels_of(
    site: ArrayModel,
    spectrum: Request,
    sources: list[Source],
    expected: np.ndarray,
    frame_s: float | None = None,
) -> Levels:
    """Return the sources' levels.

    Args:
        site: The array, with the patterns of any directional sources.
        spectrum: The take's cross-spectra in all of its F bins.
        sources: All that sound in it, listed or not.
        expected: (F, S) their shares of the sound by the masks.
        frame_s: How long the frames are in seconds, unless the bins' spacing says so.
    """
    frequencies = spectrum.measurement.frequencies
    data = spectrum.measurement.data
    if isinstance(spectrum.background, Background):  # it was recorded, and can be taken out
        data = spectrum.background.cleaned(spectrum.data)[0]
    total = energy(data, (1, 2))
    emitters, ownership = _emitters(sources)
    owners = ownership.argmax(axis=1) if sources else np.zeros(0, int)
    by_piece = (expected / ownership.sum(axis=0))[:, owners]
    frame_s = frame_s or 1 / np.diff(frequencies).min(initial=frequencies[0])
    shares = fit_shares(site, frequencies, data, emitters, by_piece, frame_s)

    # The Green's function refers each piece's direct sound to the piece itself.
    wavenumbers = site.wavenumbers(frequencies)
    channels = np.arange(len(site.array))
    frame_m = frame_s * site.speed_of_sound
    gains = cross_spectra_of(site, wavenumbers, emitters.clouds, (channels, channels), frame_m).real
    direct = (
        np.maximum(shares.direct, np.fmax(_LEAST_OF_EXPECTED * by_piece, 1e-12)) * total[:, None]
    )
    direct[filled_by(spectrum.choice.electrical, frequencies, total)] *= 1e-12
    powers = direct / (gains.sum(axis=2, dtype=float) + 1e-300)

    resolved = np.sqrt(total) * (wavenumbers * site.array.aperture > _RESOLVING)
    return Levels(
        sources=powers @ ownership,
        direct=ownership.T @ (powers[..., None] * gains),
        diffuse=shares.diffuse * total,
        heard=total,
        common_share=float(shares.common @ resolved / (resolved.sum() + 1e-300)),
    )
