"""A request's samples and site, in the form that the networks' analysis takes."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.regions import anywhere
from sfd_keras.common.errors import InputError
from sfd_keras.cues.analysis import MOST_SOURCES, look_out
from sfd_keras.cues.framing import Take, can_frame
from sfd_keras.cues.ops import NUMPY
from sfd_keras.cues.site import Site, used_channels
from sfd_keras.cues.stated_site import site_of
from sfd_keras.dsp.onsets import Band
from sfd_keras.pipeline.request import Request

#: A stated tone that is not steady is heard within this factor on either side.
_AROUND_TONE = 1.25
#: Channel orders are compared by the votes of so many places, and another must win so much more.
_ORDER_PICKS, _CLEARLY_MORE = 3, 1.1


@dataclass(frozen=True, eq=False)
class OpenTake:
    """A request's samples, while their files are open."""

    whole: Take  #: With all the channels.
    model: ArrayModel
    has_region: bool  #: Whether the user stated the model's region.
    band: Band | None  #: The band in Hz that the user stated.
    start_s: float  #: When the first sample is, in the recording.
    #: The squared peak pressure in Pa² of all that a result should explain, also of what lies
    #: outside the networks' band. It is 0 where only that band counts.
    all_sound: float
    notes: tuple[str, ...] = ()

    @functools.cached_property
    def take(self) -> Take:
        """The channels that the networks hear."""
        used = used_channels(NUMPY, len(self.model.array))
        if len(used) == len(self.model.array):
            return self.whole
        return self.whole._replace(read=lambda start, count: self.whole.read(start, count)[:, used])

    @functools.cached_property
    def site(self) -> Site:
        """The site of those channels, as the cues see it."""
        return site_of(self.model, self.has_region)

    @property
    def span_s(self) -> tuple[float, float]:
        """When it starts and ends, in seconds from the recording's start."""
        return self.start_s, self.start_s + float(self.take.length / self.take.rate)

    def part(self, first: int, length: int) -> "OpenTake":
        """Return so many samples from the ``first`` on, as a take of their own."""
        whole = Take.of(NUMPY, self.whole.read(first, length), self.whole.rate)
        return replace(self, whole=whole, start_s=self.start_s + first / float(self.take.rate))


def _check(request: Request) -> None:
    """Refuse the options that the networks for recordings have no use for."""
    if not request.propagation.has_any_frequency:
        fault = "hear all frequencies, and a table has only some; give --freq, or drop --transfer"
    elif request.background:
        fault = "have learned their backgrounds; drop --background"
    elif request.directivity:
        fault = "give no patterns; drop --directivity"
    elif (request.sources or 0) > MOST_SOURCES:
        fault = f"list up to {MOST_SOURCES} sources; give fewer as --sources"
    else:
        return
    raise InputError(f"the networks for recordings {fault}, or use another --method")


def _stated_band(request: Request) -> Band | None:
    choice = request.choice
    if not choice.stated:
        return None
    if isinstance(choice.leading, float):
        return choice.leading / _AROUND_TONE, choice.leading * _AROUND_TONE
    return choice.leading if choice.is_one_part or request.responses else choice.band


def _model(request: Request, microphones: np.ndarray) -> ArrayModel:
    """Return the request's site with (M, 3) microphones. By default sources may be anywhere."""
    array = array_of(microphones)
    stated = replace(request, array=array)
    is_outward = array.is_small or array.dimensions == 1 or request.propagation.is_coincident
    return stated.site(None if is_outward else anywhere(array))


def _in_likeliest_order(request: Request, opened: OpenTake) -> OpenTake:
    """Return the take in the channel order, of those that its format allows, that fits best."""
    if not request.channel_orders:
        return opened

    def votes_won(candidate: OpenTake) -> float:
        proposals = look_out(candidate.take, candidate.site, candidate.band).proposals
        return float(proposals.gains[:_ORDER_PICKS].sum())

    # The stated order stays unless another wins clearly more votes.
    best = opened
    most_votes = _CLEARLY_MORE * votes_won(opened)
    for order, microphones in request.channel_orders.items():
        note = f"took the channel order {order}, which fits the sound best"
        candidate = replace(opened, model=_model(request, microphones), notes=(note,))
        if (votes := votes_won(candidate)) > most_votes:
            best = candidate
            most_votes = votes
    return best


@contextlib.contextmanager
def open_take(request: Request) -> Iterator[OpenTake]:
    """Open a request's time signals or impulse responses."""
    _check(request)
    measurement = request.measurement
    with contextlib.ExitStack() as files:
        # Responses are in memory. A recording is read without its quiet ends.
        if responses := request.responses:
            take = Take.of(NUMPY, responses.values.T, responses.rate)
            start_s = 0.0
        else:
            sound = request.recording.sounding.keeping(request.recording.rows(measurement.channels))
            take = Take(sound.reader(files), sound.frames, np.float64(sound.rate))
            start_s = sound.offset
        model = _model(request, measurement.microphones)
        has_region = request.region is not None
        band = _stated_band(request)
        all_sound = 0.0 if band or responses else request.all_sound
        opened = OpenTake(take, model, has_region, band, start_s, all_sound)
        if not can_frame(take, opened.site):
            raise InputError(
                f"sound takes {opened.site.crossing:.3g} s to cross this array, which is too many "
                "samples for the networks; check --mic-unit and --speed-of-sound, or resample it"
            )
        yield _in_likeliest_order(request, opened)
