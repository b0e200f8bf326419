"""The method ``broadband``: talkers, claps and other sound that comes and goes."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bins import Bins
from sfd_keras.acoustics.regions import DoaRegion, room_around
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.frames import BAND, Stft, onsets, phat, weighed
from sfd_keras.models import powers as levels
from sfd_keras.models.cacg import CacgModel, cacg_at
from sfd_keras.models.mixture import TfObservations
from sfd_keras.pipeline.diagnostics import phases
from sfd_keras.pipeline.diagnostics.fit import CAUSES, place_warnings
from sfd_keras.pipeline.diagnostics.geometry import ambiguities
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Decomposition
from sfd_keras.solvers.mixture_count import find, merits
from sfd_keras.solvers.mixture_errors import Fitted, finish

#: Of a larger array, so many microphones are used.
MOST_CHANNELS = 64
#: Activity is resolved to this many seconds.
_TICK_SECONDS = 0.03


@dataclass(frozen=True, eq=False)
class Listener:
    """The microphones that are used, and the frames that their sound is cut into."""

    request: Request
    site: ArrayModel
    kept: np.ndarray  #: indices into the measurement's channels
    warnings: tuple[str, ...] = ()

    @classmethod
    def create(cls, request: Request) -> "Listener":
        """For a request whose measurement holds time signals."""
        if request.measurement._sound is None:
            raise InputError(
                "this needs time signals, and the data are spectra or impulse responses; give the "
                "recording itself, or decompose these with --method gridless"
            )
        array = request.array
        site = request.site()
        if not isinstance(site.region, DoaRegion):
            site = request.site(room_around(array))
        kept = np.arange(len(array))
        if len(kept) > MOST_CHANNELS:
            kept = np.sort(
                [0, *np.random.default_rng(0).permutation(kept[1:])[: MOST_CHANNELS - 1]]
            )
        return cls(request, site.keeping(kept), kept)

    @functools.cached_property
    def framing(self) -> Stft:
        """Of the kept channels. Its size does not depend on which those are."""
        measurement = self.request.measurement
        assert measurement._sound is not None
        sound = measurement._sound.keeping(self.kept)
        return Stft.create(sound, self.request.array.aperture, measurement._band or BAND)

    @functools.cached_property
    def cacg(self) -> CacgModel:
        """At the framing's frequencies."""
        wavenumbers = 2 * np.pi * self.framing.frequencies / self.site.speed_of_sound
        site = replace(self.site, propagation=self.site.propagation.at_onset(self.site.array))
        return cacg_at(site.at(wavenumbers), tuple(wavenumbers))

    def without(self, rows: np.ndarray) -> tuple["Listener", Bins]:
        """Itself less the faulty channels with those indices, and the best bins of the rest."""
        rest = np.delete(np.arange(len(self.kept)), rows)
        warning = phases.stranger_warning(self.request.measurement.channels[self.kept[rows]])
        listener = Listener(
            self.request, self.site.keeping(rest), self.kept[rest], (*self.warnings, warning)
        )
        return listener, onsets(listener.framing)

    def checked(self) -> tuple["Listener", Bins]:
        """Itself without the channels that are plainly faulty, and the sound's best bins."""
        bins = onsets(self.framing)
        odd = phases.unlike_their_neighbours(self.site, bins)
        return self.without(odd) if odd.size else (self, bins)

    def powers(
        self, cacg: CacgModel, positions: np.ndarray, csm: np.ndarray, shares: np.ndarray
    ) -> levels.Powers:
        """See ``levels.powers``."""
        frame = 2 * self.framing.hop_seconds * self.site.speed_of_sound
        return levels.powers(cacg, positions, csm, shares, frame)


def _fit(listener: Listener, bins: Bins) -> tuple[TfObservations, Fitted]:
    evidence = TfObservations.create(listener.cacg, bins)
    mixture = find(evidence, listener.request.sources)[0]
    if not mixture.mixture_weights.size:
        return evidence, Fitted(mixture, np.zeros((0, 3, 3)))
    fitted = finish(evidence, listener.site.to_front(mixture.positions))
    moved = listener.site.to_front(fitted.mixture.positions)
    if not np.allclose(moved, fitted.mixture.positions):
        fitted = finish(evidence, moved, np.inf)
    return evidence, fitted


def _replay(
    listener: Listener, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The (F, M, M) cross-spectra, each source's (F, S) part of the power, and its activity."""
    framing, cacg = listener.framing, listener.cacg
    sound, count = framing.sound, len(listener.kept)
    csm = np.zeros((len(cacg.k), count, count), complex)
    shares, tick = (
        np.zeros((len(csm), len(positions))),
        max(_TICK_SECONDS, framing.hop_seconds * 1.001),
    )
    observed = np.zeros(
        (len(positions), int((sound.seconds + 2 * framing.hop_seconds) / tick) + 1), "f"
    )
    frames = np.zeros(observed.shape[1], "f")
    for (times, spectra), audible, rising, _ in weighed(framing, "measuring"):
        csm += spectra.mT @ spectra.conj()
        if len(positions):
            weights = audible**2 * (0.3 + rising)
            posterior = levels.owners(cacg, positions, phat(spectra), weights)
            shares += np.einsum("fst,ft->fs", posterior, energy(spectra))
            ticks = ((times - sound.offset) / tick).astype(int)
            np.add.at(observed.T, ticks, np.einsum("fst,ft->ts", posterior, weights))
            np.add.at(frames, ticks, 1)
    span = sound.offset, sound.offset + sound.seconds
    activity = [
        levels.intervals(each / np.maximum(frames, 1), span[0] + tick / 2, tick).clip(*span)
        for each in observed
    ]
    return csm * framing.hop_seconds / sound.seconds, shares, activity


def _warnings(evidence: TfObservations, fitted: Fitted, order: np.ndarray) -> list[str]:
    if not order.size:
        return [f"no source found above the noise and the reverberation; likely causes: {CAUSES}"]
    cacg, real = evidence.cacg, merits(evidence, fitted.mixture).real[order]
    positions, covariance = fitted.mixture.positions[order], fitted.covariance[order]
    return [
        f"source {index + 1} hardly stands out from the rest and may not be real; try fewer"
        for index in np.flatnonzero(~real)
    ] + place_warnings(cacg.site, cacg.k.mean(), positions, covariance)


def decompose_nonstationary(request: Request) -> Decomposition:
    """Fit sources to the bins at the sound's onsets, then measure each over the whole of it."""
    listener, bins = Listener.create(request).checked()
    evidence, fitted = _fit(listener, bins)
    if fitted.covariance.size and (odd := phases.unlike_the_sources(evidence, fitted.mixture)).size:
        listener, bins = listener.without(odd)
        evidence, fitted = _fit(listener, bins)
    site, measurement, positions = listener.site, request.measurement, fitted.mixture.positions
    csm, shares, activity = _replay(listener, positions)
    observed = csm.diagonal(0, 1, 2).real.sum(axis=0)
    powers = levels.Powers(shares, 0 * observed, 0.0)
    if positions.size:
        powers = listener.powers(listener.cacg, positions, csm, shares)
    order = np.argsort(-powers.sources.sum(axis=0))
    ratio = np.clip(powers.direct.mean() / (powers.reverberant + 1e-300), 1e-4, 1e4)
    return Decomposition(
        positions=positions[order],
        position_covariance=fitted.covariance[order],
        explained=float(min(powers.direct.sum() / observed.sum(), 1)),
        warnings=[
            *measurement.warnings,
            *listener.warnings,
            *_warnings(evidence, fitted, order),
            *ambiguities(site, request.region is not None, positions[order]),
        ],
        method=BROADBAND,
        model=None,
        region=site.region,
        frequencies=bins.frequencies,
        speed_of_sound=request.speed_of_sound,
        has_phase=False,
        calibrated=measurement.calibrated,
        microphones=site.microphones,
        channels=measurement.channels[listener.kept],
        misfit=np.abs(observed - powers.direct) / observed.mean(),
        background=evidence.cacg.background.name,
        direct_to_reverberant_db=float(10 * np.log10(ratio)) if positions.size else None,
        reflection_of=[None] * len(order),
        activity_s=[activity[index] for index in order],
        _signals=np.sqrt(powers.sources[:, None, order]).astype(complex),
        _heard=evidence.bins.phases * np.sqrt(evidence.weights)[..., None],
        _site=site,
        _measurement=measurement,
    )
