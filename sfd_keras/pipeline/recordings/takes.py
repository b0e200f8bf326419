"""Opening a request's samples, and describing them and their site as the analysis needs them.

A *take* is one recording or one set of impulse responses. Its *site* is the array with its search
region and its propagation, and a *body* is a solid that carries the microphones.

Silence or faint noise before and after the sound is left out. A recording stays in its files, and
each step reads it again a block of frames at a time, so that memory hardly grows with its length.
The networks *hear*, or take as input, at most 32 channels, while the levels are measured with all
of them.

In shapes, M counts the take's channels.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import space_around_and_among
from sfd_keras.common.errors import InputError
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.cues.framing import Framing, Take, can_frame, choose_framing
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.sampling import KeptBins, draw_bins
from sfd_keras.cues.site import Site, used_channels
from sfd_keras.cues.stated_site import site_of
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.statistics import Wanted
from sfd_keras.io.raw import Responses
from sfd_keras.pipeline.request import Request

#: The factor by which the analysed band reaches below and above a stated tone's frequency.
_TONE_BAND_FACTOR = 1.25


def only_looks_outward(request: Request) -> bool:
    """Return whether an array has no room among its microphones in which to search for sources.

    Args:
        request: It gives the array, and whether all of its sensors are at one place.
    """
    array = request.array
    return array.is_small or array.dimensions == 1 or request.propagation.is_coincident


@dataclass(frozen=True, eq=False)
class OpenTake:
    """A request's samples while their files are open, with all that was chosen for them so far."""

    #: The request, with the channels that are used, and any region, body and channel order that was
    #: chosen.
    request: Request
    all_channels: Take  #: The samples of all those channels, times the gains.
    gains: np.ndarray  #: (M,) the factors that match the channels to each other.
    start_s: float  #: The time of the first sample, in seconds from the recording's start.
    notes: tuple[str, ...] = ()  #: What the user is told of the choices.
    warnings: tuple[str, ...] = ()  #: The warnings about channels that were left out or amplified.

    @functools.cached_property
    def array_model(self) -> ArrayModel:
        """The site of all the channels.

        Without a stated region, sources may be around the array or among its microphones. An array
        that ``only_looks_outward`` gets its default region instead.
        """
        request = self.request
        fallback_region = (
            None if only_looks_outward(request) else space_around_and_among(request.array)
        )
        return request.site(fallback_region)

    @property
    def used(self) -> np.ndarray:
        """The indices of the channels that the networks hear."""
        return np.asarray(used_channels(NUMPY, len(self.gains)))

    @functools.cached_property
    def take(self) -> Take:
        """The samples of the channels that the networks hear."""
        return _keeping_channels(self.all_channels, self.used, len(self.gains))

    @functools.cached_property
    def cue_site(self) -> Site:
        """The site of the channels that the networks hear, as ``cues`` describes it."""
        return site_of(self.array_model, self.request.region is not None)

    @property
    def band(self) -> Band | None:
        """The band in Hz to which the user has limited the analysis, or None for all the sound."""
        choice = self.request.choice
        if not choice.stated:
            return None
        if isinstance(choice.leading, float):
            tone = choice.leading
            nyquist = float(self.all_channels.rate) / 2
            return tone / _TONE_BAND_FACTOR, min(tone * _TONE_BAND_FACTOR, nyquist)
        if choice.is_one_part or self.request.responses:
            return choice.leading
        return choice.band

    @functools.cached_property
    def framing(self) -> Framing:
        """How the channels that the networks hear are cut into frames."""
        return choose_framing(self.take, self.cue_site, self.band)

    @functools.cached_property
    def draw(self) -> KeptBins:
        """The clearest bins of the take, in all the channels. They vote for source positions."""
        return draw_bins(self.cue_site, replace(self.framing, take=self.all_channels))

    @property
    def span_s(self) -> tuple[float, float]:
        """When the take starts and ends, in seconds from the recording's start."""
        seconds = float(self.all_channels.length / self.all_channels.rate)
        return self.start_s, self.start_s + seconds

    def _cross_spectra(self, wanted: Wanted) -> Request:
        """Return a request that holds the whole take's cross-spectra in a band, with the gains."""
        (part,) = self.request.parts(wanted)
        all_rows = np.arange(len(self.gains))
        return part.with_channels(all_rows, self.gains)

    @functools.cached_property
    def spectrum(self) -> Request:
        """A request that holds the whole take's cross-spectra, in all the bins with its sound."""
        return self._cross_spectra(self.band or self.request.choice.spectrum)

    @functools.cached_property
    def low_spectrum(self) -> tuple[Request, float] | None:
        """The cross-spectra of the low third octaves, and their long frames' length in seconds.

        It is None if the take has no bands that are measured in long frames.
        """
        bands = self.request.recording.low_bands(self.band or self.request.choice.spectrum)
        if not bands:
            return None
        return self._cross_spectra(bands), bands.frame_s

    @property
    def responses(self) -> Responses:
        """All the take's samples as impulse responses, which have no delays left to correct."""
        values = self.all_channels.read(0, self.all_channels.length).T.astype(float)
        delays = np.zeros(len(values))
        return Responses(values, float(self.all_channels.rate), delays)

    def part(self, first: int, length: int) -> "OpenTake":
        """Return a stretch of the samples, read into memory, as a take of its own.

        Its ``spectrum`` is still that of the whole recording.

        Args:
            first: The index of the stretch's first sample in this take.
            length: The number of samples in the stretch.
        """
        rate = self.all_channels.rate
        stretch = Take.of(NUMPY, self.all_channels.read(first, length), rate)
        return replace(self, all_channels=stretch, start_s=self.start_s + first / float(rate))

    def without_channels(self, numbers: np.ndarray, warning: str) -> "OpenTake":
        """Return the take without some of its channels.

        Args:
            numbers: The channels' numbers as the user knows them, or one such number.
            warning: What the user is told of why they are left out.
        """
        kept_rows = np.flatnonzero(~np.isin(self.request.measurement.channels, numbers))
        return replace(
            self,
            request=self.request.with_channels(kept_rows),
            all_channels=_keeping_channels(self.all_channels, kept_rows, len(self.gains)),
            gains=self.gains[kept_rows],
            warnings=(*self.warnings, warning),
        )

    def amplified(self, factors: np.ndarray, warnings: list[str]) -> "OpenTake":
        """Return the take with each channel's samples multiplied by a factor.

        Args:
            factors: The factors on the channels' amplitudes, (M,).
            warnings: What the user is told of why they are applied.
        """
        read = self.all_channels.read
        # The samples are in single precision, and must stay so.
        single_factors = factors.astype(np.float32)
        amplified_channels = self.all_channels._replace(
            read=lambda start, count: read(start, count) * single_factors
        )
        return replace(
            self,
            all_channels=amplified_channels,
            gains=self.gains * factors,
            warnings=(*self.warnings, *warnings),
        )

    def restated(self, request: Request, note: str | None = None) -> "OpenTake":
        """Return the same samples at another site.

        Args:
            request: This take's request, with another region, body or channel order.
            note: What the user is told of that choice, if anything.
        """
        notes = (*self.notes, note) if note else self.notes
        other = replace(self, request=request, notes=notes)
        # The frames and their bins are the same, so fill those cached properties in advance.
        vars(other).update(framing=self.framing, draw=self.draw)
        return other


def _keeping_channels(take: Take, rows: np.ndarray, channel_count: int) -> Take:
    """Return a take that reads only some rows of the ``channel_count`` channels in another."""
    if len(rows) == channel_count:
        return take
    return take._replace(read=lambda start, length: take.read(start, length)[:, rows])


@contextlib.contextmanager
def open_take(request: Request) -> Iterator[OpenTake]:
    """Open a request's samples for a ``with`` block, in which linear algebra uses one thread.

    Args:
        request: What the user asked for. Its data must be time signals or impulse responses.

    Raises:
        InputError: If sound takes too many samples to cross the array.
    """
    channels = request.measurement.channels
    with one_blas_thread(with_scipy=True), contextlib.ExitStack() as files:
        # Responses are in memory. A recording is read from its files, without its quiet ends.
        responses = request.responses
        if responses:
            take = Take.of(NUMPY, responses.values.T, responses.rate)
            start_s = 0.0
        else:
            sound = request.recording.sounding.with_channels(request.recording.rows(channels))
            take = Take(sound.reader(files), sound.frames, np.float64(sound.rate))
            start_s = sound.offset

        opened = OpenTake(request, take, np.ones(len(channels)), start_s)
        if not can_frame(take, opened.cue_site):
            raise InputError(
                f"sound takes {opened.cue_site.crossing:.3g} s to cross this array, which is "
                "too many samples for the networks; check --mic-unit and --speed-of-sound, or "
                "resample it"
            )
        yield opened
