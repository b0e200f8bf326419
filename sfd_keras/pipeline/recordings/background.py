"""What a recording of the background alone says of a take's sources."""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.cues.analysis import PRESENT
from sfd_keras.models.backgrounds import Background
from sfd_keras.pipeline.recordings.hearing import Heard
from sfd_keras.pipeline.recordings.measuring import levels_of
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.request import Request

#: A source is the background's own if less than this share of its sound is left without that.
_LEFT_OVER = 0.5
#: A background is loud if it makes this share of the sound.
_LOUD = 0.25


def in_foreground(heard: Heard, sources: list[Source]) -> list[Source]:
    """Return those of some places that are sources, and not a recorded background's."""
    sources = [each for each in sources if each.presence > PRESENT]
    spectrum = heard.opened.spectrum
    if spectrum.alone is None or not sources:
        return sources

    # Measure them with the background taken out, and with it left in.
    unknown = np.full((len(spectrum.wavenumbers), len(sources)), np.nan)
    without, whole = (
        levels_of(heard.site, each, sources, unknown).direct.sum(axis=(0, 2))
        for each in (spectrum, replace(spectrum, background=None))
    )
    return [
        each for each, is_own in zip(sources, without > _LEFT_OVER * whole, strict=True) if is_own
    ]


def for_placing(spectrum: Request) -> Request:
    """Return a take's spectrum without its recorded background, if that is faint.

    The sources' own reverberation then disturbs their fit more, and the background lacks it. Their
    levels are still measured with the background taken out.
    """
    background = spectrum.background
    if not isinstance(background, Background):
        return spectrum
    cleaned = background.cleaned(spectrum.data)
    is_faint = energy(cleaned, None) > (1 - _LOUD) * energy(spectrum.data, None)
    if not is_faint:
        return spectrum
    measurement = replace(spectrum.measurement, data=cleaned[0])
    return replace(spectrum, measurement=measurement, data=cleaned, background=None)
