"""Detections by envelopes, where the microphones are spread over many wavelengths."""

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.stft import phat
from sfd_keras.pipeline.detection import Detection, Findings, Part
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.solvers import envelope_count


def by_arrivals(
    front: StftFrontEnd,
    part: Part,
    spectra: np.ndarray,
    weights: np.ndarray,
    share: float,
    wanted: int | None,
) -> Findings:
    """In (F, T, M) spectra with (F, T) weights, which hold that ``share`` of the energy."""
    k = front.site.wavenumbers(front.sketch.stft.frequencies)
    count = envelope_count.count_by_envelopes(front.site, phat(spectra), weights, k, wanted)
    wavenumber = float(np.average(k, weights=energy(weights) + 1e-30))
    prominence = sum(max(each.prominence, 1e-3) for each in count.sources)
    # A part that does not lead also holds what leaks from the others, which is not quite random.
    leads = front.is_steady == (part is Part.FLOOR) and not front.is_led_by_tones
    least = 0 if leads else envelope_count.TUNING.prominence
    detections = [
        Detection(
            each.fit.position,
            each.fit.covariance,
            part,
            share * max(each.prominence, 1e-3) / prominence,
            wavenumber,
            counts=each.counts and each.prominence > least,
            is_clear=each.is_clear,
            path_error=each.fit.path_error,
            in_phase=each.fit.in_phase and wavenumber * each.fit.path_error < 1,
        )
        for each in count.sources
    ]
    return Findings(
        detections, rivals=count.rivals if leads else [], has_common_signal=count.has_common_signal
    )
