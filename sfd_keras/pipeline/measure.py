"""From a file's content, cut to its channels and time, to a Measurement."""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.dsp import spectra as transforms
from sfd_keras.dsp.blocks import CLIPPED, Excerpt
from sfd_keras.dsp.choice import Choice, choose_for_responses, choose_for_signals, select_bins
from sfd_keras.dsp.spectra import Band
from sfd_keras.io.raw import Responses, Spectra
from sfd_keras.io.source import Files, SampleSource
from sfd_keras.pipeline.measurement import Measurement, assemble, name_channels


def _of_signals(
    excerpt: Excerpt, sound: SampleSource, points: np.ndarray, wanted: float | Band | None
) -> tuple[Spectra, Choice]:
    array = array_of(points)
    choice = choose_for_signals(excerpt, sound, array) if wanted is None else Choice(wanted)
    read = f"read {sound.seconds:.4g} s of {len(points)} channels at {sound.rate:g} Hz"
    choice = choice._replace(notes=(read, *choice.notes))
    if isinstance(choice.steady, tuple):
        spectra = transforms.band(excerpt, choice.steady, array.aperture)
    else:
        spectra = transforms.tone(excerpt, choice.steady)
    clipped = [index for index, cause in spectra.faults.items() if cause == CLIPPED]
    if choice.passing and clipped:  # clipped peaks leave the phases of the other bins alone
        named = name_channels(sound.columns[sorted(clipped)] + 1)
        warning = f"{named}: clipped, so levels are too low; record with less gain"
        faults = {index: cause for index, cause in spectra.faults.items() if cause != CLIPPED}
        return replace(spectra, faults=faults), choice._replace(
            warnings=(*choice.warnings, warning)
        )
    return spectra, choice


def measure(
    content: Excerpt | Responses | Spectra,
    origin: Files | np.ndarray,
    points: np.ndarray,
    columns: np.ndarray,
    gains: np.ndarray,
    wanted: float | Band | None,
    conjugate: bool = False,
) -> Measurement:
    """``columns`` index the M channels in ``origin``, and ``gains`` are their Pa per unit."""
    sound = None
    if isinstance(content, Excerpt):
        start, rate = content.start, content.rate
        sound = SampleSource(
            origin, columns, gains, start, content.frames, rate, start / rate, content.progress
        )
        spectra, choice = _of_signals(content, sound, points, wanted)
    elif isinstance(content, Responses):
        choice = (
            choose_for_responses(content, array_of(points)) if wanted is None else Choice(wanted)
        )
        spectra = transforms.transfer(content, choice.steady)
    else:
        spectra, notes = select_bins(content, wanted)
        choice = Choice(0.0, tuple(notes))
    values = spectra.values * gains * (gains[:, None] if spectra.is_csm else 1)
    measurement = assemble(
        values.conj() if conjugate else values,
        points,
        spectra.frequencies,
        spectra.is_csm,
        columns + 1,
        spectra.faults,
        spectra.snapshots,
    )
    if sound is not None:
        sound = sound.keeping(np.flatnonzero(np.isin(columns + 1, measurement.channels)))
    return replace(
        measurement,
        notes=choice.notes,
        warnings=(*measurement.warnings, *choice.warnings),
        _sound=sound.held() if sound and choice.passing else sound,
        _band=choice.passing or (wanted if isinstance(wanted, tuple) else None),
        _steady=choice.steady,
        _passing=choice.passing is not None,
    )
