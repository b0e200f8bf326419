"""Using a recording of the background alone, made with the sources of interest switched off.

Such a recording shows which of the networks' sources belong to the background, and whether the
joint fit has to allow for the background at all. The *take* is the recording with the sources
switched on, and the *joint fit* is that of all sources together.
"""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.cues.analysis import PRESENCE_THRESHOLD
from sfd_keras.models.backgrounds import Background
from sfd_keras.pipeline.recordings.hearing import HeardTake
from sfd_keras.pipeline.recordings.measuring import levels_of
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.request import Request

#: The share of a source's energy that must remain once the background is subtracted. With less, the
#: source belongs to the background.
_MIN_FOREGROUND_SHARE = 0.5
#: The share of the take's energy from which a background counts as loud.
_LOUD_BACKGROUND_SHARE = 0.25


def foreground_sources(heard: HeardTake, sources: list[Source]) -> list[Source]:
    """Return the sources that are present, and that do not belong to a recorded background.

    Args:
        heard: The take, with the networks' findings.
        sources: The sources, which may include doubtful ones that make up a stated count.
    """
    sources = [source for source in sources if source.presence > PRESENCE_THRESHOLD]
    spectrum = heard.opened.spectrum
    if spectrum.background_recording is None or not sources:
        return sources

    unknown_shares = np.full((len(spectrum.wavenumbers), len(sources)), np.nan)

    def direct_energy(cross_spectra: Request) -> np.ndarray:
        """Return the energy of each source's direct sound in Pa², with no help from the masks."""
        levels = levels_of(heard.site, cross_spectra, sources, unknown_shares)
        return levels.direct.sum(axis=(0, 2))

    # Measure the sources with the background taken out, and with it left in.
    without_background = direct_energy(spectrum)
    with_background = direct_energy(replace(spectrum, background=None))
    are_foreground = without_background > _MIN_FOREGROUND_SHARE * with_background
    return [source for source, is_kept in zip(sources, are_foreground, strict=True) if is_kept]


def spectrum_for_placing(spectrum: Request) -> Request:
    """Return the cross-spectra to which the sources' positions are fitted together.

    A loud recorded background stays the fit's model of the noise. A faint one is subtracted and
    then dropped, because the sources' own reverberation disturbs their fit more, and the recorded
    background lacks that reverberation. In both cases the levels are measured with the background
    taken out.

    Args:
        spectrum: The whole take's cross-spectra, with any recorded background.
    """
    background = spectrum.background
    if not isinstance(background, Background):
        return spectrum
    cleaned = background.cleaned(spectrum.data)
    is_faint = energy(cleaned, None) > (1 - _LOUD_BACKGROUND_SHARE) * energy(spectrum.data, None)
    if not is_faint:
        return spectrum
    measurement = replace(spectrum.measurement, data=cleaned[0])
    return replace(spectrum, measurement=measurement, data=cleaned, background=None)
