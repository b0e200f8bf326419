"""The times of arrival at spread microphones, which are many wavelengths apart.

An array is spread if it is over 40 wavelengths wide, which is 1.8 m for speech. The surveyed
positions are then too rough to predict the phases, but they still predict the peak of the envelope
of each pair's correlation. Three searches propose *places*, or candidate positions, which the
networks judge with the other proposals:

1. The correlations of the sound itself (GCC-PHAT; Knapp and Carter, 1976) give a few places. Their
   peaks are sharp, and they work on steady sound too.
2. The correlations of the sound's onsets give one more. Their peaks are broader, but they work over
   hundreds of metres and in clipped channels, where two microphones' sounds have nothing else in
   common.
3. If the first search shows that the survey is good enough to predict the phases, a mixture of
   complex angular central Gaussians is fitted to the whole recording, or *take*. This search by
   phases finds a talker whom two others mask.

Phases *hold* where a point source predicts them. A fit's *contrast* is the height of the median
pair's envelope at its place, where chance gives about 1. A *site* is the array with its search
region and its propagation. The thresholds are heuristic choices, not derived values. In shapes, N
counts places.
"""

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import box_among, contains
from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import JUDGED_WINDOWS
from sfd_keras.cues.envelopes import onset_envelopes
from sfd_keras.dsp.bins import onset_bins
from sfd_keras.dsp.onsets import SPREAD_RADIANS
from sfd_keras.models.mixture import TfObservations
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.recordings import channels
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.solvers.arrival_times import ArrivalFit, fit_arrivals, fit_in_phase
from sfd_keras.solvers.envelope_places import places_in_frames
from sfd_keras.solvers.envelope_search import PairEnvelopes, strongest_place
from sfd_keras.solvers.mixture_count import find_mixture

#: The highest frequency at which the onsets are correlated, in cycles across the array. It about
#: matches their sharpness.
_MAX_ONSET_CYCLES = 80
#: The onsets' spectra are divided by their mean power to this exponent, which narrows the peaks.
_WHITENING_EXPONENT = 0.35
#: The contrast from which the sound's correlations are accepted as a source without the networks.
_CERTAIN_CONTRAST = 8.0
#: The limit on the phase error from the survey, in radians, for the search by phases to be trusted.
_MAX_PHASE_ERROR = 0.8


class ArrivalTimes(NamedTuple):
    """What the correlations show in a take. Every field is empty if the array is not spread."""

    #: A few places from the sound's correlations, the strongest first, and then the ``phase_fits``.
    fits: list[ArrivalFit]
    #: The correlations of the onsets, if the array is also too wide for the networks' frames.
    onset_correlations: PairEnvelopes | None = None
    #: The places that the search by phases takes for sources.
    phase_fits: tuple[ArrivalFit, ...] = ()

    def proposals(self, site: ArrayModel) -> np.ndarray:
        """Return the places that all three searches propose, (N, 3) in m.

        Args:
            site: The site of those channels that the networks hear.
        """
        places = [fit.position for fit in self.fits]
        if self.onset_correlations is not None:
            start = strongest_place(site, self.onset_correlations)
            onset_fit = fit_arrivals(site, self.onset_correlations, start)
            places.append(onset_fit.position)
        return np.reshape(places, (-1, 3))

    def beyond_doubt(self) -> list[Source]:
        """Return the strongest place as a source if its contrast is far above chance, or nothing.

        At spread microphones the networks use only the onsets. They can miss a faint call without
        onsets, which the correlations over the call's whole length still show.
        """
        if not self.fits or self.fits[0].contrast < _CERTAIN_CONTRAST:
            return []
        strongest = self.fits[0]
        source = Source(
            strongest.position,
            strongest.covariance,
            presence=np.nan,
            rows=(),
            path_error=strongest.path_error,
            is_in_phase=False,
        )
        return [source]


def is_spread(opened: OpenTake) -> bool:
    """Return whether a take's microphones are too many wavelengths apart to rely on phases.

    ``Framing.is_spread`` is another test: whether a sound falls into other frames in each channel.

    Args:
        opened: The take, whose highest analysed frequency sets the wavelength.
    """
    site = opened.array_model
    highest_wavenumber = site.wavenumbers(opened.framing.frequencies)[-1]
    return bool(highest_wavenumber * site.array.aperture > SPREAD_RADIANS)


def _onset_correlations(opened: OpenTake) -> PairEnvelopes | None:
    """Return the onsets' correlations in the networks' channels, or None if there are no onsets."""
    framing = opened.framing
    site = opened.cue_site

    # Keep the windows with the most onsets. Each band of each window becomes one column.
    envelopes_by_window = (
        onset_envelopes(site, framing, framing.samples(window))
        for window in range(int(framing.windows))
    )
    busiest = heapq.nlargest(
        JUDGED_WINDOWS, envelopes_by_window, key=lambda envelopes: envelopes.rises.sum()
    )
    rises = np.concatenate([envelopes.rises for envelopes in busiest], axis=1)
    if not rises.any():
        return None

    # Take their spectra, with time measured by the distance that sound travels.
    step_m = float(busiest[0].step / framing.take.rate * site.speed)
    cycles_per_m = np.fft.rfftfreq(len(rises), step_m)
    cycles_across_array = cycles_per_m * 2 * site.radius
    is_kept = (cycles_per_m > 0) & (cycles_across_array < _MAX_ONSET_CYCLES)
    spectra = np.fft.rfft(rises, axis=0)[is_kept]

    # Whiten the spectra in part, and correlate each pair of channels.
    power = np.mean(np.abs(spectra) ** 2, axis=(1, 2), keepdims=True)
    whitened = spectra / (power + 1e-30) ** _WHITENING_EXPONENT
    weights = np.ones(spectra.shape[:2], np.float32)
    wavenumbers = 2 * np.pi * cycles_per_m[is_kept]
    return PairEnvelopes.of(whitened, weights, wavenumbers)


def _places_by_phases(front: StftFrontEnd, fits: list[ArrivalFit]) -> list[ArrivalFit]:
    """Return the sources of a mixture of the onsets' bins, if any of the fits had phases that hold.

    The search covers the stated region, or else the space among the microphones.
    """
    region = front.request.region or box_among(front.site.array)
    fits_in_phase = [fit for fit in fits if fit.in_phase and contains(region, fit.position)]
    if not fits_in_phase:
        return []

    # Fit the mixture to the clearest onsets of the whole take, and let it count its sources. The
    # ``sketch`` is the take's STFT, and ``merits.real`` flags the mixture's sources that count.
    front = replace(front, site=replace(front.site, region=region))
    sketch = front.sketch
    frames = front.followed_frames(sketch.onsets, sketch.pool)
    frequencies = sketch.stft.frequencies[front.rows]
    bins = onset_bins(frames, sketch.stft, frequencies, sketch.pool)
    mixture, merits = find_mixture(TfObservations.create(front.cacg, bins), None)

    # Each source's phases must hold at the mean wavenumber of its bins, which bounds its error.
    survey_error = min(fit.path_error for fit in fits_in_phase)
    weights = (mixture.posterior * bins.weights[:, None]).sum(axis=2)
    mean_wavenumbers = front.cacg.k @ weights / weights.sum(axis=0)
    phases_hold = mean_wavenumbers * survey_error < _MAX_PHASE_ERROR
    return [
        fit_in_phase(front.site, mixture.positions[row], mean_wavenumbers[row], survey_error)
        for row in np.flatnonzero(merits.real & phases_hold)
    ]


def arrivals_in(opened: OpenTake) -> tuple[OpenTake, ArrivalTimes]:
    """Return a take's times of arrival, if it is a recording by spread microphones in a free field.

    Args:
        opened: The take at its settled site.

    Returns:
        The take without any microphone that the strongest place's sound reaches at a wrong time,
        and the times of arrival at the others.
    """
    request = opened.request
    if not (
        is_spread(opened) and opened.array_model.propagation.is_default and request.has_recording
    ):
        return opened, ArrivalTimes([])
    try:
        front = StftFrontEnd.of(request, opened.array_model, opened.gains)
    except InputError:  # The sound is too short for frames that hold all the delays.
        return opened, ArrivalTimes([])

    # Search by the sound's correlations, and start again if that shows a channel to be faulty.
    fits = places_in_frames(front.site, front.sketch.stft, front.sketch.onsets)
    remaining = channels.without_mistimed(opened, front, fits[0].position)
    if remaining is not opened:
        return arrivals_in(remaining)

    onset_correlations = _onset_correlations(opened) if opened.framing.is_spread else None
    phase_fits = _places_by_phases(front, fits)
    return opened, ArrivalTimes(fits + phase_fits, onset_correlations, tuple(phase_fits))
