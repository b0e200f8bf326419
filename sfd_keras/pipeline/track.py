"""Following sources through a recording, window by window."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bins import Bins
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, level_db, unit
from sfd_keras.common.errors import InputError, positive
from sfd_keras.dsp.frames import Block, Stft, Weighed, kept_of, weighed
from sfd_keras.models.cacg import nominal_range
from sfd_keras.models.mixture import TfObservations
from sfd_keras.pipeline.diagnostics.fit import CAUSES
from sfd_keras.pipeline.diagnostics.geometry import ambiguities
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.nonstationary import Listener
from sfd_keras.pipeline.request import Request, as_measurement
from sfd_keras.solvers.mixture_count import find
from sfd_keras.solvers.mixture_errors import finish
from sfd_keras.tracking.association import Detection, Tracker

#: For speed, a small array is followed at this many frequencies, where the window has most.
_FREQUENCIES = 56
#: From one window to the next, as a share of its length.
_HOP = 0.75
_LEAST_FRAMES, _LONGEST_WINDOW = 4, 30.0


@dataclass(frozen=True, eq=False)
class Track:
    """One source, in the n windows in which it was heard."""

    times_s: np.ndarray  #: (n,) each window's centre
    azimuth_deg: np.ndarray  #: (n,) seen from the microphones' centroid
    elevation_deg: np.ndarray  #: (n,)
    position_m: np.ndarray  #: (n, 3); around a small array only its direction holds
    level_db: np.ndarray  #: (n,) RMS at 1 m


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracking:
    """What ``track`` returns."""

    tracks: list[Track]  #: in the order in which they began
    warnings: list[str]
    window_s: float
    calibrated: bool  #: False if levels are relative to a file's full scale
    _site: ArrayModel
    _span_s: tuple[float, float]

    @property
    def _by_direction(self) -> bool:
        return isinstance(self._site.region, DoaRegion)


def _windows(framing: Stft, length: int, hop: int) -> Iterator[Weighed]:
    """Runs of ``length`` frames, ``hop`` apart. The last may be shorter."""
    held, seen = None, 0
    for each in weighed(framing, "tracking"):
        held = each if held is None else held.joined(each)
        while len(held.block.times) >= length:
            yield held.frames(slice(length))
            held, seen = held.frames(slice(hop, None)), length - hop + 1
    if held is not None and len(held.block.times) > seen:
        yield held


def _sightings(listener: Listener, bins: Bins, block: Block, seconds: float) -> list[Detection]:
    evidence, most = TfObservations.create(listener.cacg, bins), listener.request.sources
    if listener.site.array.is_small:
        evidence = evidence.heaviest(_FREQUENCIES)
    bins = evidence.bins
    mixture, judged = find(evidence, None, spare=1)
    if not mixture.mixture_weights.size:
        return []
    mixture, covariance = finish(evidence, listener.site.to_front(mixture.positions), np.inf, False)
    weights = mixture.posterior * bins.weights[:, None]
    times = np.einsum("fsk,fk->s", weights, bins.times) / (weights.sum(axis=(0, 2)) + 1e-30)
    csm = block.spectra.mT @ block.spectra.conj() * (listener.framing.hop_seconds / seconds)
    shares = np.tile(1e-3 * mixture.mixture_weights, (len(csm), 1))
    shares[evidence.rows] += weights.sum(axis=2)
    loud = np.sort(np.argsort(-(power := csm.trace(0, 1, 2).real))[: len(power) // 3 + 1])
    parts = listener.powers(evidence.whole.part(loud), mixture.positions, csm[loud], shares[loud])
    powers = parts.sources.sum(axis=0) * power.sum() / power[loud].sum()
    centre = float(block.times[0] + seconds / 2)
    # One sighting makes a track only if it is beyond doubt, as that of a clap is.
    credit = np.minimum(judged.gain, 0.6) * np.where(judged.gain < judged.gain.max(), 0.7, 1)
    credit *= 1 + ((len(credit) == 1) & (judged.breadth > 5))
    return [
        Detection(centre, times[s], mixture.positions[s], covariance[s], powers[s], credit[s])
        for s in np.argsort(-judged.gain)[:most]
    ]


def track(
    recording: Any,
    microphones: Any = None,
    *,
    window: float = 0.5,
    sources: int | None = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    propagation: Any = None,
) -> Tracking:
    """Follow talkers and other passing sounds through a recording, which is read in blocks.

    Args:
        recording: A ``Measurement`` of time signals, or the file or files to read one from.
        microphones: With files: a geometry file, or (M, 3) positions in m.
        window: The length in seconds that each position is found from. Windows overlap a little.
        sources: The most that sound at once. By default there is no limit.
        region, speed_of_sound, propagation: As for ``decompose``.

    Raises:
        InputError: If the input cannot be used.
    """
    window, measurement = (
        positive(window, "the window", "seconds"),
        as_measurement(recording, microphones),
    )
    request = Request.create(
        measurement, None, None, sources, region, speed_of_sound, propagation, BROADBAND
    )
    listener = Listener.create(request).checked()[0]
    framing, site = listener.framing, listener.site
    if not _LEAST_FRAMES * framing.hop_seconds <= window <= _LONGEST_WINDOW:
        raise InputError(
            f"the window is {window:g} s; give --window from "
            f"{_LEAST_FRAMES * framing.hop_seconds:.2g} to {_LONGEST_WINDOW:g}, in seconds"
        )
    length, tracker = round(window / framing.hop_seconds), Tracker(site)
    hop = round(_HOP * length)
    for each in _windows(framing, length, hop):
        seconds = min(len(each.block.times) * framing.hop_seconds, framing.sound.seconds)
        bins = each.bins(framing.frequencies, kept_of(length))
        tracker.add(_sightings(listener, bins, each.block, seconds))
    tracks, centre, is_shell = [], site.array.centre, isinstance(site.region, DoaRegion)
    for trail in tracker.trails:
        times, positions, powers = trail.smoothed(hop * framing.hop_seconds)
        rays = nominal_range(site) * unit(positions - centre) if is_shell else positions - centre
        levels = level_db(np.sqrt(powers))
        tracks.append(Track(times, azimuth_deg(rays), elevation_deg(rays), centre + rays, levels))
    warnings = [*measurement.warnings, *listener.warnings]
    if not tracks:
        warnings.append(
            f"no source found above the noise and the reverberation; likely causes: {CAUSES}"
        )
    elif is_shell:
        warnings.append(
            "a small array follows directions only; positions and levels assume a range of "
            f"{nominal_range(site):g} m"
        )
    sound = framing.sound
    return Tracking(
        tracks=tracks,
        warnings=[*warnings, *ambiguities(site, region is not None)],
        window_s=length * framing.hop_seconds,
        calibrated=measurement.calibrated,
        _site=site,
        _span_s=(sound.offset, sound.offset + sound.seconds),
    )
