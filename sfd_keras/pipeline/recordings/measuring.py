"""The sources' levels and spectra, from one fit of the whole take's cross-spectra.

In each bin, the cross-spectra are fitted with the sources, a diffuse field, each channel's noise
and a signal common to all channels (Yardibi et al., 2008; ``sfd_keras.models.covariance_fit``).
Where the array cannot resolve the sources, the shares that the networks' masks give them are the
prior. Where a point source does not predict the phases, a source's level may include the room's
reverberation.

A source is fitted as one or more *pieces*, each a point or a Gaussian cloud of monopoles, which are
mutually incoherent. A *take* is one recording, and its *site* is the array with its propagation.

In shapes, S counts sources, N pieces, M microphones and F bins.
"""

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
from sfd_keras.pipeline.recordings.turns import summed_by_source
from sfd_keras.pipeline.request import Request

#: The floor on a source's share of a bin, as a fraction of what its masks give it.
_MIN_FRACTION_OF_EXPECTED = 1e-3
#: The share of a bin that stands in for zero, which would have no level in dB.
_NEGLIGIBLE_SHARE = 1e-12
#: The array's width times the wavenumber above which a common signal is distinguished from sound.
_RESOLVING_WIDTH_RAD = 5.0


class Levels(NamedTuple):
    """The parts of a take's sound in each bin. Powers are squared peak values."""

    source_powers: np.ndarray  #: (F, S) each source's squared amplitude, in Pa²·m².
    direct: np.ndarray  #: (F, S, M) each source's direct sound at each microphone, in Pa².
    diffuse: np.ndarray  #: (F,) the reverberation, summed over the microphones, in Pa².
    #: (F,) all the sound less any recorded background, summed over the microphones, in Pa².
    total: np.ndarray
    common_share: float  #: The share of the sound that is the same in all channels.


def expected_shares(
    findings: Findings, sources: list[Source], frequencies: np.ndarray
) -> np.ndarray:
    """Return each source's share of the sound by its masks, (F, S), or NaN if it has no mask.

    Args:
        findings: What the networks found in the take, at their own frequencies.
        sources: The sources, each of which names its rows of the findings.
        frequencies: The frequencies in Hz at which the shares are wanted, (F,).
    """
    # Find the shares at the networks' frequencies, and interpolate between those.
    has_sound = findings.total > 0
    direct = summed_by_source(findings.direct, sources)
    mask_shares = direct[:, has_sound] / findings.total[has_sound]
    mask_frequencies = findings.frequencies[has_sound]
    interpolated = [np.interp(frequencies, mask_frequencies, shares) for shares in mask_shares]
    expected = np.reshape(interpolated, (len(sources), len(frequencies))).T

    # The sources together cannot have more than all of the sound.
    expected /= np.maximum(expected.sum(axis=1, keepdims=True), 1)
    has_mask = [bool(source.rows) for source in sources]
    return np.where(has_mask, expected, np.nan)


def _emitters(sources: list[Source]) -> tuple[Emitters, np.ndarray]:
    """Return all the sources' pieces, and an (N, S) matrix with a 1 at each piece's source."""
    # Join the pieces field by field. The empty set keeps the shapes right if there are no sources.
    no_pieces = Clouds.of_points(np.zeros((0, 3)))
    pieces_by_source = [source.pieces for source in sources]
    fields = zip(no_pieces, *pieces_by_source, strict=True)
    clouds = Clouds(*map(np.concatenate, fields))

    piece_counts = [len(pieces.centres) for pieces in pieces_by_source]
    owners = np.repeat(np.arange(len(sources)), piece_counts)
    path_errors = np.array([source.path_error for source in sources])[owners]
    ownership = np.eye(len(sources))[owners]
    return Emitters(clouds, path_errors), ownership


def levels_of(
    site: ArrayModel,
    spectrum: Request,
    sources: list[Source],
    expected: np.ndarray,
    frame_s: float | None = None,
) -> Levels:
    """Return the powers of the sources and of the rest of the sound, in each bin of a spectrum.

    Args:
        site: The take's site, with the patterns of any directional sources.
        spectrum: The take's cross-spectra in all of its F bins.
        sources: All the sources that sound in the take, whether they are listed or not.
        expected: The sources' shares of the sound by the masks, (F, S), or NaN where unknown.
        frame_s: The length of the spectrum's frames in seconds. None takes it from the bins'
            spacing.
    """
    frequencies = spectrum.measurement.frequencies
    data = spectrum.measurement.data
    # A background that is already an instance was recorded, and can be taken out.
    if isinstance(spectrum.background, Background):
        data = spectrum.background.cleaned(spectrum.data)[0]
    total = energy(data, (1, 2))

    # Fit each piece's share of each bin. A source's pieces are expected to have equal shares.
    emitters, ownership = _emitters(sources)
    owners = ownership.argmax(axis=1) if sources else np.zeros(0, int)
    piece_counts = ownership.sum(axis=0)
    expected_by_piece = (expected / piece_counts)[:, owners]
    frame_s = frame_s or 1 / np.diff(frequencies).min(initial=frequencies[0])
    shares = fit_shares(site, frequencies, data, emitters, expected_by_piece, frame_s)

    # Turn the shares into energies at the array. No piece is silent, and none emits electrical hum.
    min_shares = np.fmax(_MIN_FRACTION_OF_EXPECTED * expected_by_piece, _NEGLIGIBLE_SHARE)
    received = np.maximum(shares.direct, min_shares) * total[:, None]
    is_electrical = filled_by(spectrum.choice.electrical, frequencies, total)
    received[is_electrical] *= _NEGLIGIBLE_SHARE

    # Refer each energy to its piece, by the (F, N, M) auto-spectra that it would give at unit
    # power.
    wavenumbers = site.wavenumbers(frequencies)
    channels = np.arange(len(site.array))
    diagonal = (channels, channels)
    frame_m = frame_s * site.speed_of_sound
    gains = cross_spectra_of(site, wavenumbers, emitters.clouds, diagonal, frame_m).real
    piece_powers = received / (gains.sum(axis=2, dtype=float) + 1e-300)

    # Average the common signal's share over the bins that resolve it, weighted by their amplitudes.
    is_resolved = wavenumbers * site.array.aperture > _RESOLVING_WIDTH_RAD
    weights = np.sqrt(total) * is_resolved
    return Levels(
        source_powers=piece_powers @ ownership,
        direct=ownership.T @ (piece_powers[..., None] * gains),
        diffuse=shares.diffuse * total,
        total=total,
        common_share=float(shares.common @ weights / (weights.sum() + 1e-300)),
    )
