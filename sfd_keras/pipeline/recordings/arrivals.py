"""The times of arrival at microphones that are many wavelengths apart.

Two kinds of correlation give them. Those of the sound itself (GCC-PHAT) are sharp, and hear steady
sound too. Those of its onsets are blunter, but they hold over hundreds of metres and in clipped
channels, where two microphones' sounds have nothing else in common. If they show that the survey is
good enough for phases to hold, a search by phases follows, which hears a talker under two others.
"""

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import among, contains
from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import JUDGED_WINDOWS
from sfd_keras.cues.envelopes import onset_envelopes
from sfd_keras.dsp.bins import onset_bins
from sfd_keras.dsp.onsets import SPREAD
from sfd_keras.models.mixture import TfObservations
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.recordings import channels
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.solvers.arrival_times import ArrivalFit, fit_arrivals, fit_in_phase
from sfd_keras.solvers.envelope_places import places_in_frames
from sfd_keras.solvers.envelope_search import PairEnvelopes, strongest_place
from sfd_keras.solvers.mixture_count import find

#: The onsets are correlated up to so many cycles across the array, which is about their sharpness.
_MOST_CYCLES = 80
#: Their spectra are divided by this power of their mean power, which narrows the peaks.
_WHITENING = 0.35
#: The sound's correlations show a source by themselves from this contrast on.
_BEYOND_DOUBT = 8.0
#: A search by phases is trusted where the survey's errors turn them by less than this, in radians.
_MOST_PHASE_ERROR = 0.8


class Arrivals(NamedTuple):
    """What the correlations show. A compact array has none of the parts."""

    fits: list[ArrivalFit]  #: A few places by the sound's own correlations, the strongest first.
    onsets: PairEnvelopes | None = None  #: The onsets' correlations.
    #: The places that count by their phases, if those hold. They are also among the ``fits``.
    by_phases: tuple[ArrivalFit, ...] = ()

    def proposals(self, site: ArrayModel) -> np.ndarray:
        """Return the (N, 3) places in m that they propose."""
        places = [each.position for each in self.fits]
        if self.onsets is not None:
            start = strongest_place(site, self.onsets)
            places.append(fit_arrivals(site, self.onsets, start).position)
        return np.reshape(places, (-1, 3))

    def beyond_doubt(self) -> list[Source]:
        """Return the strongest place as a source, if no chance could have made it.

        The networks hear spread microphones by their onsets. They can miss a faint call that has
        none, which the correlations over its whole length still show.
        """
        if not self.fits or self.fits[0].contrast < _BEYOND_DOUBT:
            return []
        fit = self.fits[0]
        source = Source(
            fit.position, fit.covariance, np.nan, (), path_error=fit.path_error, is_in_phase=False
        )
        return [source]


def is_spread(opened: OpenTake) -> bool:
    """Return whether a take's microphones are too many wavelengths apart for a search by phases."""
    site = opened.model
    return bool(site.wavenumbers(opened.framing.frequencies)[-1] * site.array.aperture > SPREAD)


def _onset_correlations(opened: OpenTake) -> PairEnvelopes | None:
    """Return the onsets' correlations in the networks' channels, or None if there are no onsets."""
    framing = opened.framing
    site = opened.site

    # Keep the windows with the most onsets. Each of their bands is one column.
    each_window = (
        onset_envelopes(site, framing, framing.samples(window))
        for window in range(int(framing.windows))
    )
    busiest = heapq.nlargest(JUDGED_WINDOWS, each_window, key=lambda each: each.rises.sum())
    rises = np.concatenate([each.rises for each in busiest], axis=1)
    if not rises.any():
        return None

    # Take their spectra over the distance that sound travels.
    step_m = float(busiest[0].step / framing.take.rate * site.speed)
    cycles_each_metre = np.fft.rfftfreq(len(rises), step_m)
    is_kept = (cycles_each_metre > 0) & (cycles_each_metre * 2 * site.radius < _MOST_CYCLES)
    spectra = np.fft.rfft(rises, axis=0)[is_kept]
    power = np.mean(np.abs(spectra) ** 2, axis=(1, 2), keepdims=True)
    weights = np.ones(spectra.shape[:2], np.float32)
    wavenumbers = 2 * np.pi * cycles_each_metre[is_kept]
    return PairEnvelopes.of(spectra / (power + 1e-30) ** _WHITENING, weights, wavenumbers)


def _places_by_phases(front: StftFrontEnd, fits: list[ArrivalFit]) -> list[ArrivalFit]:
    """Return the places that own the onsets' bins, if any of the fits shows that phases hold."""
    region = front.request.region or among(front.site.array)
    in_phase = [each for each in fits if each.in_phase and contains(region, each.position)]
    if not in_phase:
        return []

    # Count the sources of a mixture, among the microphones.
    front = replace(front, site=replace(front.site, region=region))
    sketch = front.sketch
    frames = front.weighed(sketch.onsets, sketch.pool)
    bins = onset_bins(frames, sketch.stft, sketch.stft.frequencies[front.rows], sketch.pool)
    mixture, merits = find(TfObservations.create(front.cacg, bins), None)

    # Each one's phases must hold at the mean wavenumber of its bins, which then bounds its error.
    survey_error = min(each.path_error for each in in_phase)
    weights = (mixture.posterior * bins.weights[:, None]).sum(axis=2)
    wavenumbers = front.cacg.k @ weights / weights.sum(axis=0)
    holds = wavenumbers * survey_error < _MOST_PHASE_ERROR
    return [
        fit_in_phase(front.site, mixture.positions[row], wavenumbers[row], survey_error)
        for row in np.flatnonzero(merits.real & holds)
    ]


def arrivals_in(opened: OpenTake) -> tuple[OpenTake, Arrivals]:
    """Return a take's times of arrival, if its microphones are spread.

    The take comes back without any microphone that hears the strongest place at a wrong time.
    """
    request = opened.request
    if not (is_spread(opened) and opened.model.propagation.is_default and request.has_recording):
        return opened, Arrivals([])
    try:
        front = StftFrontEnd.of(request, opened.model, opened.gains)
    except InputError:  # the sound is too short for frames that hold all the delays
        return opened, Arrivals([])
    fits = places_in_frames(front.site, front.sketch.stft, front.sketch.onsets)
    rest = channels.without_latecomers(opened, front, fits[0].position)
    if rest is not opened:
        return arrivals_in(rest)
    onsets = _onset_correlations(opened) if opened.framing.is_spread else None
    by_phases = _places_by_phases(front, fits)
    return opened, Arrivals(fits + by_phases, onsets, tuple(by_phases))
