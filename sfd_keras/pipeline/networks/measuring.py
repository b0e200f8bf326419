"""From the networks' findings to what a result holds: levels, spectra, turns and the misfit."""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.cues.analysis import PRESENT, Findings
from sfd_keras.cues.framing import choose_framing, is_within
from sfd_keras.cues.sampling import clearest_bins
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.networks.takes import OpenTake
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Fit, Measured
from sfd_keras.tracking import turns

#: Steadiness is judged in stretches of so many frames.
_STRETCH = 8
#: A steady source has over this share of its mean power in nine stretches of ten.
_STEADY_SHARE = 0.55
#: No level is lower than this, in Pa²·m², so that an empty band has a finite one.
_NOTHING = 1e-40
#: The masks cannot show a ratio of direct to other sound beyond this.
_MOST_RATIO = 1e4


def listed(findings: Findings, count: int | None) -> np.ndarray:
    """Return the indices of the sources, or of so many of the likeliest places, loudest first."""
    count = int((findings.presence > PRESENT).sum()) if count is None else count
    return np.argsort(-findings.level_db[:count], kind="stable")


def _summed(frames: np.ndarray, size: int) -> np.ndarray:
    """Return (S, N) values, summed over each so many frames."""
    return np.add.reduceat(frames, np.arange(0, frames.shape[1], size), axis=1)


def are_steady(findings: Findings) -> np.ndarray:
    """Return whether each of the (S,) places sounds throughout."""
    stretches = _summed(findings.loudness, _STRETCH)
    # The last stretch may be cut short.
    whole = stretches[:, : max(stretches.shape[1] - 1, 1)]
    is_level = np.percentile(whole, 10, axis=1) > _STEADY_SHARE * whole.mean(axis=1)
    return is_level & (whole.shape[1] > 1)


def _turns(
    findings: Findings, rows: np.ndarray, is_steady: np.ndarray, opened: OpenTake
) -> list[np.ndarray]:
    """Return the (n, 2) times in seconds from and until which each of some places sounds."""
    if not len(rows):
        return []
    span = np.array([opened.span_s])
    hop = float(findings.hop_seconds)
    size = max(round(turns.TUNING.tick_s / hop), 1)
    # A steady source sets no bar for the others.
    evidence = _summed(findings.activity[rows], size) * np.where(is_steady, 1e-9, 1)[:, None]
    found = turns.turns(evidence + 1e-30, opened.start_s + (size - 1) * hop / 2, size * hop)
    pairs = zip(found, is_steady, strict=True)
    return [span if steady else own.clip(*opened.span_s) for own, steady in pairs]


def _misfit(bins: np.ndarray, green: np.ndarray) -> np.ndarray:
    """Return what (F, S, M) sources leave of (F, K, M) bins, in each channel over the mean one.

    Each bin is given to the source that explains most of it.
    """
    left = bins
    if green.shape[1]:
        steering = unit(green)
        beams = bins @ steering.conj().mT
        beams = beams * (np.abs(beams) == np.abs(beams).max(axis=2, keepdims=True))
        left = bins - beams @ steering
    return np.asarray(energy(left, (0, 1)) / (energy(bins, (0, 1)).mean() + 1e-300))


def measure(
    request: Request, opened: OpenTake, findings: Findings, rows: np.ndarray, model: str
) -> Measured:
    """Return the measured part of a result, whose sources are those rows of the findings."""
    site = opened.model
    is_heard = is_within(findings.frequencies, opened.band or (0, np.inf))
    frequencies = findings.frequencies[is_heard]
    total = findings.total[is_heard]
    direct = findings.direct[rows][:, is_heard]

    # The Green's function refers the direct sound at the mean microphone to the source.
    positions = findings.positions[rows] + site.array.centre
    green = np.zeros((len(frequencies), 0, len(site.array)), complex)
    if len(rows):
        green = site.green(positions, site.wavenumbers(frequencies))
    squared_amplitudes = direct.T / (energy(green) / len(site.array) + 1e-300) + _NOTHING

    # The maps are drawn from the clearest bins, at each frequency's own power.
    framing = replace(choose_framing(opened.take, opened.site, opened.band), take=opened.whole)
    bins = clearest_bins(framing)[is_heard].astype(complex)
    bins *= np.sqrt(len(site.array) * total / (energy(bins, (1, 2)) + 1e-300))[:, None, None]

    # What the masks give to no source is reverberation and noise.
    owned = np.minimum(direct.sum(axis=0), total)
    ratio = np.clip(
        owned.sum() / (total.sum() - owned.sum() + 1e-300), 1 / _MOST_RATIO, _MOST_RATIO
    )
    all_sound = max(total.sum(), opened.all_sound)

    # An impulse response has no turns, and nothing in it is steady.
    has_turns = not request.responses
    is_steady = are_steady(findings)[rows] & has_turns
    return Measured(
        positions=positions,
        position_covariance=findings.covariance[rows],
        presence=findings.presence[rows].astype(float),
        explained=float(owned.sum() / (all_sound + 1e-300)),
        method=NETWORK,
        model=model,
        frequencies=frequencies,
        channels=request.measurement.channels,
        misfit=_misfit(bins, green),
        background="diffuse",
        direct_to_reverberant_db=float(10 * np.log10(ratio)) if len(rows) else None,
        activity_s=_turns(findings, rows, is_steady, opened) if has_turns else None,
        reflection_of=[None] * len(rows),
        _fit=Fit(
            np.sqrt(squared_amplitudes)[:, None],
            bins,
            is_coherent=False,
            is_steady=is_steady,
            left=len(site.array) * (total - owned),
        ),
        _site=site,
    )
