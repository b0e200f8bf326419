"""From a recording's sources to the measured part of its result."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.cues.analysis import PRESENT
from sfd_keras.models.backgrounds import Background, reverberation
from sfd_keras.models.wiener import wiener_amplitudes
from sfd_keras.pipeline.bands import Bands
from sfd_keras.pipeline.recordings.hearing import Heard
from sfd_keras.pipeline.recordings.measuring import Levels, expected_shares, levels_of
from sfd_keras.pipeline.recordings.sources import Source, are_loud_enough, parents_of, positions_of
from sfd_keras.pipeline.recordings.third_octaves import bands_of
from sfd_keras.pipeline.recordings.turns import are_steady, by_source, turns_of
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import FittedSignals, Measured
from sfd_keras.solvers.directivity import with_patterns

#: No ratio of direct to reverberant sound beyond this can be told.
_MOST_RATIO = 1e4
#: The whole third octaves stand for a spectrum if they hold this share of its sound.
_NEARLY_ALL = 0.8


class Listed(NamedTuple):
    """A recording's sources in the order of its result."""

    sources: list[Source]
    measured: Measured
    levels: Levels
    unlisted: list[Source]  #: Those that a stated count leaves out.
    bands: Bands

    @property
    def all_sources(self) -> list[Source]:
        """Those that are listed, and then the others."""
        return self.sources + self.unlisted


def ratio_db(direct: float, reverberant: float) -> float:
    """Return the ratio of two energies in dB, as far as it can be told."""
    ratio = np.clip(direct / (reverberant + 1e-300), 1 / _MOST_RATIO, _MOST_RATIO)
    return float(10 * np.log10(ratio))


def site_with_patterns(site: ArrayModel, spectrum: Request, sources: list[Source]) -> ArrayModel:
    """Return the site with the directional sources' patterns at all of a spectrum's bins."""
    orders = tuple(each.order for each in sources)
    if not any(orders):
        return site
    problem = replace(spectrum.problem(site.region), site=site).leading(len(sources))
    return with_patterns(problem, positions_of(sources), orders).site


def _explained(levels: Levels, bands: Bands) -> float:
    """Return the sources' share of a spectrum's sound, to which its third octaves add up."""
    if bands.heard.sum() > _NEARLY_ALL * levels.heard.sum():
        return float(1 - bands.left.sum() / bands.heard.sum())
    return float(min(levels.direct.sum() / levels.heard.sum(), 1))


def measured_with(
    site: ArrayModel,
    spectrum: Request,
    sources: list[Source],
    levels: Levels,
    bands: Bands,
    background: Background | None,
    method: str,
) -> Measured:
    """Return what the cross-spectra tell of some sources with their levels.

    The sources have phases if they were fitted together in a ``background``, and else only powers.
    """
    measurement = spectrum.measurement
    data = measurement.data
    positions = positions_of(sources)
    signals = np.sqrt(levels.sources)[:, None]
    if background is not None:
        green = site.green(positions, site.wavenumbers(measurement.frequencies))
        amplitudes = wiener_amplitudes(green, data)
        signals = amplitudes * signals / np.sqrt(energy(amplitudes, 1) + 1e-300)[:, None]

    # Compare the direct sound with all that the microphones heard.
    heard = energy(data, 1)
    direct = levels.direct.sum(axis=1)
    has_room = bool(sources) and (method != "gridless" or background is None or background.is_sound)
    recorded = spectrum.background if spectrum.alone else None
    spreads = [np.zeros((3, 3)) if each.spread is None else each.spread for each in sources]
    return Measured(
        positions=positions,
        position_covariance=np.reshape([each.covariance for each in sources], (-1, 3, 3)),
        explained=_explained(levels, bands) * spectrum.share_of_all,
        method=method,
        frequencies=measurement.frequencies,
        channels=measurement.channels,
        misfit=np.abs((heard - direct).sum(axis=0)) / heard.sum(axis=0).mean(),
        background=(recorded or background or reverberation).name,
        direct_to_reverberant_db=ratio_db(direct.sum(), levels.diffuse.sum()) if has_room else None,
        reflection_of=parents_of(sources),
        _fit=FittedSignals(
            signals,
            data,
            is_coherent=background is not None,
            apart_from=recorded.apart_from if recorded else "",
            bands=bands,
            spreads=np.reshape(spreads, (-1, 3, 3)),
        ),
        _site=site,
    )


def _in_order(sources: list[Source], levels: Levels, count: int | None, leading: int) -> list[int]:
    """Return the indices of the sources that are listed. So many ``leading`` ones come first."""
    heard = levels.direct.sum(axis=(0, 2))
    emitted = levels.sources.sum(axis=0)

    # A stated count keeps the sources that are heard most, and then the likeliest other places.
    def rank(index: int) -> tuple[float, bool, float]:
        doubt = np.fmax(PRESENT - sources[index].presence, 0)
        return doubt, sources[index].is_echo, -heard[index]

    others = sorted(range(leading, len(sources)), key=rank)
    kept = others[: max((count or len(sources)) - leading, 0)]
    kept.sort(key=lambda index: (sources[index].is_echo, -emitted[index]))
    return [*range(leading), *kept]


def listed(
    heard: Heard,
    site: ArrayModel,
    sources: list[Source],
    background: Background | None,
    method: str,
    leading: int = 0,
) -> Listed:
    """Measure a take's sources, and list as many as were asked for, the loudest first.

    Args:
        heard: What the networks made of the take.
        site: Its site, with the region that the result names.
        sources: All that sound in it. Those that are not listed keep their sound from the others.
        background: That of their joint fit, if they had one.
        method: The result's.
        leading: So many of the first sources keep their places in the list.
    """
    opened = heard.opened
    spectrum = opened.spectrum
    site = site_with_patterns(site, spectrum, sources)
    expected = expected_shares(heard.findings, sources, spectrum.measurement.frequencies)
    levels = levels_of(site, spectrum, sources, expected)

    kept = _in_order(sources, levels, opened.request.sources, leading)
    unlisted = [each for index, each in enumerate(sources) if index not in kept]
    if background is not None and opened.request.sources is None:
        is_loud = are_loud_enough(levels.direct.sum(axis=2), spectrum.measurement.frequencies)
        kept = [index for index in kept if is_loud[index]]
    bands = bands_of(heard, site, sources, levels, kept)
    sources = [sources[index] for index in kept]
    levels = levels._replace(sources=levels.sources[:, kept], direct=levels.direct[:, kept])

    # Only sources that sound throughout have phases that hold for the whole take.
    is_steady = are_steady(by_source(heard.findings.loudness, sources))
    is_coherent = background is not None and not opened.request.choice.nonstationary
    measured = measured_with(
        site, spectrum, sources, levels, bands, background if is_coherent else None, method
    )
    turns = turns_of(opened, heard.findings, sources, is_steady | is_coherent)
    measured = replace(
        measured,
        presence=np.array([each.presence for each in sources]),
        activity_s=None if is_coherent and method == "gridless" else turns,
        _fit=replace(measured._fit, is_steady=is_steady, gains=opened.gains),
    )
    return Listed(sources, measured, levels, unlisted, bands)
