"""A request's samples and site, in the form that the networks' analysis takes."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import anywhere
from sfd_keras.common.errors import InputError
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.cues.framing import Framing, Take, can_frame, choose_framing
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.sampling import Draw, draw_bins
from sfd_keras.cues.site import Site, used_channels
from sfd_keras.cues.stated_site import site_of
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.statistics import Wanted
from sfd_keras.io.raw import Responses
from sfd_keras.pipeline.request import Request

#: A stated tone that is not steady is heard within this factor on either side.
_AROUND_TONE = 1.25


def only_looks_outward(request: Request) -> bool:
    """Return whether a request's array has no room among its microphones to search for sources."""
    array = request.array
    return array.is_small or array.dimensions == 1 or request.propagation.is_coincident


@dataclass(frozen=True, eq=False)
class OpenTake:
    """A request's samples, while their files are open."""

    #: It states the channels that are used, and any region, body and channel order that was chosen.
    request: Request
    whole: Take  #: With all of those channels, times the gains.
    gains: np.ndarray  #: (M,) the factors that match the channels to each other.
    start_s: float  #: When the first sample is, in the recording.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @functools.cached_property
    def model(self) -> ArrayModel:
        """The request's site. Unless it has a region, sources may be anywhere."""
        request = self.request
        return request.site(None if only_looks_outward(request) else anywhere(request.array))

    @property
    def used(self) -> np.ndarray:
        """The indices of the channels that the networks hear."""
        return np.asarray(used_channels(NUMPY, len(self.gains)))

    @functools.cached_property
    def take(self) -> Take:
        """Those channels."""
        return _of_channels(self.whole, self.used, len(self.gains))

    @functools.cached_property
    def site(self) -> Site:
        """The site of those channels, as the cues see it."""
        return site_of(self.model, self.request.region is not None)

    @property
    def band(self) -> Band | None:
        """The band in Hz that the user stated."""
        choice = self.request.choice
        if not choice.stated:
            return None
        if isinstance(choice.leading, float):
            highest = min(choice.leading * _AROUND_TONE, float(self.whole.rate) / 2)
            return choice.leading / _AROUND_TONE, highest
        return choice.leading if choice.is_one_part or self.request.responses else choice.band

    @functools.cached_property
    def framing(self) -> Framing:
        """How the networks' channels are cut into frames."""
        return choose_framing(self.take, self.site, self.band)

    @functools.cached_property
    def draw(self) -> Draw:
        """The clearest bins of all the channels."""
        return draw_bins(self.site, replace(self.framing, take=self.whole))

    @property
    def span_s(self) -> tuple[float, float]:
        """When it starts and ends, in seconds from the recording's start."""
        return self.start_s, self.start_s + float(self.whole.length / self.whole.rate)

    def _part(self, wanted: Wanted) -> Request:
        """Return the request for the whole take's cross-spectra in one part of its sound."""
        (part,) = self.request.parts(wanted)
        return part.keeping(np.arange(len(self.gains)), self.gains)

    @functools.cached_property
    def spectrum(self) -> Request:
        """The request for the whole take's cross-spectra, in all the bins that hold its sound."""
        return self._part(self.band or self.request.choice.spectrum)

    @functools.cached_property
    def low_spectrum(self) -> tuple[Request, float] | None:
        """The same for any third octaves that need long frames, and those frames' seconds."""
        bands = self.request.recording.low_bands(self.band or self.request.choice.spectrum)
        return (self._part(bands), bands.frame_s) if bands else None

    @property
    def responses(self) -> Responses:
        """Its samples as impulse responses."""
        values = self.whole.read(0, self.whole.length).T.astype(float)
        return Responses(values, float(self.whole.rate), np.zeros(len(values)))

    def part(self, first: int, length: int) -> "OpenTake":
        """Return so many samples from the ``first`` on, as a take of their own."""
        whole = Take.of(NUMPY, self.whole.read(first, length), self.whole.rate)
        return replace(self, whole=whole, start_s=self.start_s + first / float(self.whole.rate))

    def without(self, numbers: np.ndarray, warning: str) -> "OpenTake":
        """Return the take without the channels of those numbers, and a warning that says why."""
        rows = np.flatnonzero(~np.isin(self.request.measurement.channels, numbers))
        return replace(
            self,
            request=self.request.keeping(rows),
            whole=_of_channels(self.whole, rows, len(self.gains)),
            gains=self.gains[rows],
            warnings=(*self.warnings, warning),
        )

    def amplified(self, factors: np.ndarray, warnings: list[str]) -> "OpenTake":
        """Return the take with (M,) factors on its channels, and warnings that say why."""
        read = self.whole.read
        single = factors.astype(np.float32)
        whole = self.whole._replace(read=lambda start, count: read(start, count) * single)
        warned = (*self.warnings, *warnings)
        return replace(self, whole=whole, gains=self.gains * factors, warnings=warned)

    def restated(self, request: Request, note: str | None = None) -> "OpenTake":
        """Return the same samples with another region, body or channel order."""
        other = replace(self, request=request, notes=(*self.notes, *filter(None, [note])))
        # The frames and their bins are the same, and need not be worked out again.
        vars(other).update(framing=self.framing, draw=self.draw)
        return other


def _of_channels(take: Take, rows: np.ndarray, count: int) -> Take:
    """Return a take of so many channels with only those rows."""
    if len(rows) == count:
        return take
    return take._replace(read=lambda start, length: take.read(start, length)[:, rows])


@contextlib.contextmanager
def open_take(request: Request) -> Iterator[OpenTake]:
    """Open a request's time signals or impulse responses."""
    channels = request.measurement.channels
    with one_blas_thread(with_scipy=True), contextlib.ExitStack() as files:
        # Responses are in memory. A recording is read without its quiet ends.
        if responses := request.responses:
            take = Take.of(NUMPY, responses.values.T, responses.rate)
            start_s = 0.0
        else:
            sound = request.recording.sounding.keeping(request.recording.rows(channels))
            take = Take(sound.reader(files), sound.frames, np.float64(sound.rate))
            start_s = sound.offset
        opened = OpenTake(request, take, np.ones(len(channels)), start_s)
        if not can_frame(take, opened.site):
            raise InputError(
                f"sound takes {opened.site.crossing:.3g} s to cross this array, which is too many "
                "samples for the networks; check --mic-unit and --speed-of-sound, or resample it"
            )
        yield opened
