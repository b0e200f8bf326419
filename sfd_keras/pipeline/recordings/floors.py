"""A floor as part of a take's site, where a flat array's sources reveal one."""

from dataclasses import replace

from sfd_keras.pipeline.recordings.analysis import Analysed
from sfd_keras.pipeline.recordings.joint_fit import extent_spectra, telling_bins
from sfd_keras.pipeline.recordings.sources import positions_of
from sfd_keras.solvers.floors import fitted_floor, proposed_floor


def over_any_floor(found: Analysed) -> Analysed:
    """Return a take's sources at a site with a floor, if that explains clearly more of its sound.

    A floor's reflections are then part of each source's field. None is a source of its own.
    """
    heard, sources = found
    site = heard.site
    is_open = site.propagation.is_default and site.array.dimensions == 2
    if not (is_open and sources) or any(each.moves or not each.is_in_phase for each in sources):
        return found
    spectrum = heard.opened.spectrum
    resolved = extent_spectra(site, spectrum, telling_bins(site, spectrum))
    if resolved is None:
        return found

    # One source's strongest reflection proposes the floor, and all of them then test it.
    positions = positions_of(sources)
    wavenumbers = site.wavenumbers(spectrum.measurement.frequencies)
    proposal = proposed_floor(site, wavenumbers, spectrum.measurement.data, positions)
    fit = fitted_floor(resolved[0], proposal, positions) if proposal else None
    if fit is None:
        return found
    over = [
        replace(sources[row], position=at) for row, at in zip(fit.rows, fit.positions, strict=True)
    ]
    return Analysed(replace(heard, floor=fit.floor), over)
