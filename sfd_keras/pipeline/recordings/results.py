"""Measuring a recording's sources, and choosing which of them the result lists and in what order.

The listing policy is this. The networks list a source whose direct sound is within about 15 dB of
the strongest one's. A fit of all sources together lists one that is within 20 dB, unweighted or in
dB(A). A stated count is listed however faint its sources are.

A *take* is one recording, and its *site* is the array with its search region and its propagation. A
*place* is a candidate position, and its *presence* is the probability that it is a source.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.cues.analysis import PRESENCE_THRESHOLD
from sfd_keras.models.backgrounds import Background, reverberation
from sfd_keras.models.wiener import wiener_amplitudes
from sfd_keras.pipeline.bands import Bands
from sfd_keras.pipeline.recordings.hearing import HeardTake
from sfd_keras.pipeline.recordings.measuring import Levels, expected_shares, levels_of
from sfd_keras.pipeline.recordings.sources import Source, are_loud_enough, parents_of, positions_of
from sfd_keras.pipeline.recordings.third_octaves import bands_of
from sfd_keras.pipeline.recordings.turns import are_steady, summed_by_source, turns_of
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import FittedSignals, Measured
from sfd_keras.solvers.directivity import with_patterns

#: The limit on the ratio of direct to reverberant energy, and on its inverse. It is 40 dB.
_MAX_ENERGY_RATIO = 1e4
#: The share of a spectrum's sound that the third octaves must contain to give its explained share.
_MIN_SHARE_IN_BANDS = 0.8


class SourceListing(NamedTuple):
    """A recording's measured sources, in the order of its result."""

    sources: list[Source]  #: The sources that are listed.
    measured: Measured  #: The measured part of the result.
    levels: Levels  #: The powers of the listed sources, and of the rest of the sound, in each bin.
    unlisted: list[Source]  #: The sources that a stated count leaves out.
    bands: Bands  #: The listed sources' third octaves.

    @property
    def all_sources(self) -> list[Source]:
        """The sources that are listed, and then those that a stated count leaves out."""
        return self.sources + self.unlisted


def ratio_db(direct: float, reverberant: float) -> float:
    """Return the direct-to-reverberant ratio in dB, limited to ±40 dB.

    Args:
        direct: The direct sound's energy, in any unit.
        reverberant: The reverberation's energy, in the same unit.
    """
    ratio = np.clip(direct / (reverberant + 1e-300), 1 / _MAX_ENERGY_RATIO, _MAX_ENERGY_RATIO)
    return float(10 * np.log10(ratio))


def _site_with_patterns(site: ArrayModel, spectrum: Request, sources: list[Source]) -> ArrayModel:
    """Return the site, with the directional sources' patterns fitted in each bin of a spectrum."""
    orders = tuple(source.order for source in sources)
    if not any(orders):
        return site
    problem = replace(spectrum.problem(site.region), site=site).with_leading_columns(len(sources))
    return with_patterns(problem, positions_of(sources), orders).site


def _explained_share(levels: Levels, bands: Bands) -> float:
    """Return the sources' share of a spectrum's sound.

    It is taken from the third octaves if they contain most of the sound, so that it agrees with the
    bands' own shares.
    """
    if bands.total_energy.sum() > _MIN_SHARE_IN_BANDS * levels.total.sum():
        return float(1 - bands.residual_energy.sum() / bands.total_energy.sum())
    return float(min(levels.direct.sum() / levels.total.sum(), 1))


def _measured_part(
    site: ArrayModel,
    spectrum: Request,
    sources: list[Source],
    levels: Levels,
    bands: Bands,
    background: Background | None,
    method: str,
) -> Measured:
    """Return the part of the result that the take's cross-spectra give.

    Args:
        site: The site that the result names.
        spectrum: The whole take's cross-spectra.
        sources: The sources that are listed, in order.
        levels: Those sources' powers in each bin.
        bands: Those sources' third octaves.
        background: The background of the sources' joint fit, if that fit gives phases for the whole
            take. With None, their signals have only magnitudes.
        method: The name of the method that the result reports.
    """
    measurement = spectrum.measurement
    data = measurement.data
    positions = positions_of(sources)

    # The signals have the measured powers. A Wiener filter gives them phases, after a joint fit.
    signals = np.sqrt(levels.source_powers)[:, None]
    if background is not None:
        green = site.green(positions, site.wavenumbers(measurement.frequencies))
        amplitudes = wiener_amplitudes(green, data)
        magnitudes = np.sqrt(energy(amplitudes, 1) + 1e-300)[:, None]
        signals = amplitudes * signals / magnitudes

    # Compare the direct sound with all the sound at each microphone.
    observed_energy = energy(data, 1)
    direct_energy = levels.direct.sum(axis=1)
    excess_by_channel = (observed_energy - direct_energy).sum(axis=0)
    misfit = np.abs(excess_by_channel) / observed_energy.sum(axis=0).mean()

    # A ``gridless`` result whose background is only noise says nothing of a room.
    direct_to_reverberant_db = None
    if sources and (method != "gridless" or background is None or background.is_sound):
        direct_to_reverberant_db = ratio_db(direct_energy.sum(), levels.diffuse.sum())

    recorded_background = spectrum.background if spectrum.background_recording else None
    named_background = recorded_background or background or reverberation
    covariances = [source.covariance for source in sources]
    spreads = [np.zeros((3, 3)) if source.spread is None else source.spread for source in sources]
    return Measured(
        positions=positions,
        position_covariance=np.reshape(covariances, (-1, 3, 3)),
        explained=_explained_share(levels, bands) * spectrum.share_of_all,
        method=method,
        frequencies=measurement.frequencies,
        channels=measurement.channels,
        misfit=misfit,
        background=named_background.name,
        direct_to_reverberant_db=direct_to_reverberant_db,
        reflection_of=parents_of(sources),
        _fit=FittedSignals(
            signals,
            data,
            is_coherent=background is not None,
            apart_from=recorded_background.apart_from if recorded_background else "",
            bands=bands,
            spreads=np.reshape(spreads, (-1, 3, 3)),
        ),
        _site=site,
    )


def _listed_indices(
    sources: list[Source], levels: Levels, count: int | None, leading: int
) -> list[int]:
    """Return the indices of the sources that a stated ``count`` keeps, in the result's order.

    The first ``leading`` sources are always kept, and stay first.
    """
    received = levels.direct.sum(axis=(0, 2))
    emitted = levels.source_powers.sum(axis=0)

    def claim_to_be_kept(index: int) -> tuple[float, bool, float]:
        """Return a key that sorts sources before doubted places, and echoes after other sources.

        Doubted places go by their presence, and sources by their energy at the array.
        """
        missing_presence = np.fmax(PRESENCE_THRESHOLD - sources[index].presence, 0)
        return missing_presence, sources[index].is_echo, -received[index]

    candidates = sorted(range(leading, len(sources)), key=claim_to_be_kept)
    vacancies = max((count or len(sources)) - leading, 0)
    kept = candidates[:vacancies]

    # List them by the power that they emit, with the echoes last.
    kept.sort(key=lambda index: (sources[index].is_echo, -emitted[index]))
    return [*range(leading), *kept]


def list_sources(
    heard: HeardTake,
    site: ArrayModel,
    sources: list[Source],
    background: Background | None,
    method: str,
    leading: int = 0,
) -> SourceListing:
    """Measure a take's sources, and return those to be listed, the strongest first and echoes last.

    Args:
        heard: The take, with the networks' findings.
        site: The take's site, with the region that the result names.
        sources: All the sources that sound in the take. Those that are not listed are measured too,
            which keeps their sound out of the others' levels.
        background: The background of the sources' joint fit, or None if they had no such fit.
        method: The name of the method that the result reports.
        leading: How many of the first sources stay at the head of the list, whatever their
            strength.
    """
    # Measure all the sources together.
    opened = heard.opened
    spectrum = opened.spectrum
    frequencies = spectrum.measurement.frequencies
    site = _site_with_patterns(site, spectrum, sources)
    expected = expected_shares(heard.findings, sources, frequencies)
    levels = levels_of(site, spectrum, sources, expected)

    # Keep as many as were asked for. Without a count, a joint fit's faintest sources are dropped.
    stated_count = opened.request.sources
    kept = _listed_indices(sources, levels, stated_count, leading)
    unlisted = [source for index, source in enumerate(sources) if index not in kept]
    if background is not None and stated_count is None:
        is_loud = are_loud_enough(levels.direct.sum(axis=2), frequencies)
        kept = [index for index in kept if is_loud[index]]
    bands = bands_of(heard, site, sources, levels, kept)
    sources = [sources[index] for index in kept]
    levels = levels._replace(
        source_powers=levels.source_powers[:, kept], direct=levels.direct[:, kept]
    )

    # Only sources that were fitted together in steady sound have phases for the whole take.
    is_coherent = background is not None and not opened.request.choice.nonstationary
    coherent_background = background if is_coherent else None
    measured = _measured_part(site, spectrum, sources, levels, bands, coherent_background, method)

    # Add the networks' estimates for each source: its presence, and when it sounds.
    is_steady = are_steady(summed_by_source(heard.findings.loudness, sources))
    turns = turns_of(opened, heard.findings, sources, is_steady | is_coherent)
    measured = replace(
        measured,
        presence=np.array([source.presence for source in sources]),
        activity_s=None if is_coherent and method == "gridless" else turns,
        _fit=replace(measured._fit, is_steady=is_steady, gains=opened.gains),
    )
    return SourceListing(sources, measured, levels, unlisted, bands)
