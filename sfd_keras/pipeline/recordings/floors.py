"""Adding a reflecting floor to the propagation, where a large flat array's data reveal one.

``sfd_keras.solvers.floors`` finds and fits the plane. Each source's field then includes its image.
The image in effect doubles the array, which gives even a motor's few tones a range. The floor's
reflection factor is one real number for all frequencies, so a floor that scatters or absorbs much
is not found.

A *take* is one recording, and its *site* is the array with its search region and its propagation.
"""

from dataclasses import replace

from sfd_keras.pipeline.recordings.analysis import TakeAnalysis
from sfd_keras.pipeline.recordings.joint_fit import extent_spectra, placing_bins
from sfd_keras.pipeline.recordings.sources import positions_of
from sfd_keras.solvers.floors import fitted_floor, proposed_floor


def over_any_floor(analysis: TakeAnalysis) -> TakeAnalysis:
    """Return a take's sources at a site with a floor, if that explains clearly more of its sound.

    The floor's reflections are then part of each source's field, and any source that was only such
    a reflection is dropped.

    Args:
        analysis: The take and its sources, which come back as they are if no floor is found.
    """
    heard = analysis.heard
    sources = analysis.sources
    site = heard.site

    # The search needs a flat array in a free field, and fixed sources whose phases a point source
    # predicts.
    is_flat_in_free_field = site.propagation.is_default and site.array.dimensions == 2
    if not (is_flat_in_free_field and sources):
        return analysis
    if any(source.moves or not source.is_in_phase for source in sources):
        return analysis

    # It also needs as many microphones, and as fine a resolution, as the estimate of a source's
    # extent does.
    spectrum = heard.opened.spectrum
    resolved = extent_spectra(site, spectrum, placing_bins(site, spectrum))
    if resolved is None:
        return analysis

    # One source's strongest reflection proposes the floor, and all of the sources then test it.
    positions = positions_of(sources)
    wavenumbers = site.wavenumbers(spectrum.measurement.frequencies)
    proposal = proposed_floor(site, wavenumbers, spectrum.measurement.data, positions)
    fit = fitted_floor(resolved.cross_spectra, proposal, positions) if proposal else None
    if fit is None:
        return analysis
    sources_over_floor = [
        replace(sources[row], position=position)
        for row, position in zip(fit.rows, fit.positions, strict=True)
    ]
    return TakeAnalysis(replace(heard, floor=fit.floor), sources_over_floor)
