"""What the networks see: how well each bin of a window matches each proposed place."""

from dataclasses import dataclass
from typing import NamedTuple

from sfd_keras.cues import envelopes, likeness
from sfd_keras.cues.chart import length, unit
from sfd_keras.cues.framing import BINS, FRAMES, Framing
from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.cues.remainder import remainder_of
from sfd_keras.cues.search import PROPOSALS, Proposals, resolution
from sfd_keras.cues.site import LocalAxes, Site

#: The shape of each cue that a window has, and of each that holds for the whole take.
WINDOW_SHAPES = {
    "likeness": (PROPOSALS, BINS, FRAMES),
    "raw_likeness": (PROPOSALS, BINS, FRAMES),
    "residual_likeness": (PROPOSALS, BINS, FRAMES),
    "remainder_likeness": (PROPOSALS, BINS, FRAMES),
    "remainder_share": (1, BINS, FRAMES),
    "level": (PROPOSALS, BINS, FRAMES),
    "pulls": (PROPOSALS, 3, BINS, FRAMES),
    "agreement": (PROPOSALS, envelopes.BANDS, FRAMES, 2),
}
TAKE_SHAPES = {
    "by_frequency": (PROPOSALS, BINS, 6),
    "slopes": (PROPOSALS, 3, BINS),
    "leanings": (PROPOSALS, 3, 4),
    "by_place": (PROPOSALS, 15),
    "by_pair": (PROPOSALS, PROPOSALS, 4),
}
#: A level is the natural logarithm of a bin's relative power, over this.
LEVEL_UNIT = 4.0
#: The relative power below which all bins are alike.
_QUIETEST = 1e-6
#: A bin's remainder is taken to hold between these shares of it.
_REMAINDER_LIMITS = (1e-3, 3.0)
#: Steering vectors are differenced over about so many radians at the highest frequency.
_PROBE_RADIANS = 0.3
#: A bin's pull on a place is damped where their likeness is below this.
_LEAST_LIKENESS = 0.05
#: Lags under this share of the array's radius are as good as none.
_NO_LAGS = 0.01
#: Shares that are nearer than this to 0 or to 1 are hardly told apart.
_ODDS_FLOOR = 0.01


def _log_odds(ops: Ops, share: Tensor) -> Tensor:
    """Return shares from 0 to 1 on a scale from about -2 to 2, which is fine at both ends."""
    return 0.5 * ops.log((share + _ODDS_FLOOR) / (1 + _ODDS_FLOOR - share))


class View(NamedTuple):
    """One window. A spread array has it aligned to each place, and a compact one once for all."""

    spectra: Tensor  #: Complex (F, P or 1, T, M).
    agreement: Tensor  #: That of a spread array's envelopes, and zero for any other array.


@dataclass(frozen=True, eq=False)
class Lookout:
    """The beams that watch P proposed places through a take."""

    site: Site
    framing: Framing
    proposals: Proposals
    reference: Tensor  #: The mean power of a bin in the take's loudest window.
    scale: Tensor  #: The factor on the geometry that the site stands for.
    axes: LocalAxes  #: Along which the localizer moves each place, in units of resolution.
    whitening: Tensor  #: Complex (F, M, M).
    green: Tensor  #: Complex (F, P, M), in 1/m.
    #: Complex (F, P, 4, M): each place's whitened steering vector, and then the unit vectors in
    #: which that turns along each of the axes.
    steering: Tensor
    slopes: Tensor  #: (F, P, 3) how fast it turns, in radians for each unit of resolution.
    #: Complex (F, P, P), which takes from each place's beam what the places before it hear.
    orthogonalizer: Tensor

    @staticmethod
    def of(
        site: Site, framing: Framing, proposals: Proposals, reference: Tensor, scale: Tensor
    ) -> "Lookout":
        """Return the beams for a take's proposals."""
        ops = site.ops
        wavenumbers = site.wavenumbers(framing.frequencies)
        whitening = likeness.whitening(site, wavenumbers)
        green = site.green(proposals.places, wavenumbers)
        steering = likeness.whitened(ops, green, whitening)[:, :, None]

        # Difference the steering vectors across each place, with their common phase taken out.
        step = resolution(site, framing.frequencies[-1])
        axes = site.local_axes(proposals.places, step, _PROBE_RADIANS / wavenumbers[-1])
        probes = likeness.steering(site, ops.reshape(axes.probes, (-1, 3)), wavenumbers, whitening)
        probes = ops.reshape(probes, (BINS, PROPOSALS, 6, -1))
        overlap = ops.total(probes * ops.conj(steering))
        probes = probes * ops.scaled(ops.conj(overlap), 1 / (ops.power(overlap) + 1e-6))
        turns = ops.cast(axes.mixing, "complex64") @ (probes[:, :, ::2] - probes[:, :, 1::2])

        slopes = ops.sqrt(ops.total(ops.power(turns)))
        turns = ops.scaled(turns, 1 / (slopes + 1e-5))
        return Lookout(
            site=site,
            framing=framing,
            proposals=proposals,
            reference=reference,
            scale=scale,
            axes=axes,
            whitening=whitening,
            green=green,
            steering=ops.concatenate([steering, turns], 2),
            slopes=slopes[..., 0],
            orthogonalizer=ops.conj(likeness.orthogonalizer(ops, steering[:, :, 0])),
        )

    def _aligned(self, spectra: Tensor) -> Tensor:
        """Return (F, P, FRAMES, M) spectra, with each channel shifted to each place's time.

        The shift is by whole frames, and the phases are left as if there had been none.
        """
        site = self.site
        ops = site.ops
        framing = self.framing
        channels = ops.size(spectra, 2)
        shifts = ops.whole(site.lags(self.proposals.places) / site.speed / framing.hop_seconds)
        shifts = ops.clip(shifts, -framing.margin, framing.margin)
        frames = framing.margin + ops.arange(FRAMES)[:, None] + shifts[:, None]
        flat = ops.reshape(spectra, (BINS, -1))
        shifted = ops.take(flat, frames * channels + ops.arange(channels), 1)
        delays = ops.double(shifts) * framing.hop_seconds * site.speed
        phases = site.wavenumbers(framing.frequencies)[:, None, None] * delays
        return shifted * ops.phasor(-phases)[:, :, None]

    def view(self, window: Tensor) -> View:
        """Return one window as each place hears it."""
        site = self.site
        samples = self.framing.samples(window)
        spectra = self.framing.spectra(samples)

        def spread() -> View:
            rises = envelopes.onset_envelopes(site, self.framing, samples)
            lags = site.lags(self.proposals.places)
            agreement = envelopes.agreement(site, self.framing, rises, lags)
            return View(self._aligned(spectra), agreement)

        def compact() -> View:
            return View(spectra[:, None], site.ops.zeros(WINDOW_SHAPES["agreement"], "float32"))

        return View(*site.ops.choose(self.framing.is_spread, spread, compact))

    def window_cues(self, window: Tensor) -> dict[str, Tensor]:
        """Return the cues of the window with that index."""
        return self.cues_of(self.view(window))

    def cues_of(self, view: View) -> dict[str, Tensor]:
        """Return the cues of one window, with the ``WINDOW_SHAPES``.

        - ``likeness`` is each bin's to each place, as log odds.
        - ``raw_likeness`` is the same without evening or whitening.
        - ``residual_likeness`` is that of what the places before it leave of the bin.
        - ``remainder_likeness`` is that of what does not follow from the first place's sound.
        - ``remainder_share`` is that remainder's share of the bin, on the scale of the levels.
        - ``level`` is the bin's power at the mean channel, on a logarithmic scale.
        - ``pulls`` says how far the bin would turn the place's steering vector along each axis.
        - ``agreement`` is that of a spread array's envelopes, and zero for any other array.
        """
        ops = self.site.ops
        views, agreement = view
        channels = ops.size(views, 3)
        count = ops.size(views, 1)
        power = ops.total(ops.power(views))[..., 0] + 1e-30
        level = ops.log(power / (ops.single(channels) * self.reference) + _QUIETEST) / LEVEL_UNIT

        def beams(steering: Tensor, bins: Tensor) -> Tensor:
            steering = ops.reshape(steering, (BINS, count, -1, channels))
            bins = ops.reshape(bins, (BINS, count, FRAMES, channels))
            return ops.reshape(likeness.beams(ops, steering, bins), (BINS, PROPOSALS, -1, FRAMES))

        raw = ops.power(beams(likeness.normalized(ops, self.green), views))[:, :, 0] / power
        bins = likeness.whitened(ops, ops.reshape(views, (BINS, -1, channels)), self.whitening)
        heard = beams(self.steering, bins)
        alike = ops.power(heard[:, :, :1])
        pulls = ops.real(heard[:, :, 1:] * ops.conj(heard[:, :, :1])) / (alike + _LEAST_LIKENESS)
        return {
            "likeness": ops.transpose(_log_odds(ops, alike[:, :, 0]), (1, 0, 2)),
            "raw_likeness": ops.transpose(_log_odds(ops, raw), (1, 0, 2)),
            "residual_likeness": ops.transpose(self._residual_likeness(heard[:, :, 0]), (1, 0, 2)),
            "level": ops.broadcast_to(ops.transpose(level, (1, 0, 2)), WINDOW_SHAPES["level"]),
            "pulls": ops.transpose(pulls, (1, 2, 0, 3)),
            "agreement": agreement,
            **self._remainder_cues(views[:, 0]),
        }

    def _remainder_cues(self, spectra: Tensor) -> dict[str, Tensor]:
        """Return the remainder's two cues, for complex (F, T, M) spectra.

        They are zero for a spread array, whose channels do not hear a source in the same frame.
        """
        ops = self.site.ops
        names = ("remainder_likeness", "remainder_share")

        def compact() -> tuple[Tensor, ...]:
            steering = likeness.normalized(ops, self.green @ self.whitening)
            left = remainder_of(ops, spectra @ self.whitening, steering)
            level = ops.log(ops.clip(left.share, *_REMAINDER_LIMITS)) / LEVEL_UNIT
            return ops.transpose(_log_odds(ops, left.likeness), (1, 0, 2)), level[None]

        def spread() -> tuple[Tensor, ...]:
            return tuple(ops.zeros(WINDOW_SHAPES[name], "float32") for name in names)

        return dict(zip(names, ops.choose(self.framing.is_spread, spread, compact), strict=True))

    def _residual_likeness(self, beams: Tensor) -> Tensor:
        """Return the (F, P, T) likeness to each place of what those before it leave, as log odds.

        It shows a weak source under a strong one. ``beams`` are the places' own, complex (F, P, T).
        """
        ops = self.site.ops
        taken = ops.power(self.orthogonalizer @ beams)
        order = ops.arange(PROPOSALS)
        left = 1 - ops.single(order < order[:, None]) @ taken
        return _log_odds(ops, taken / ops.maximum(left, taken + 1e-3))

    def take_cues(self) -> dict[str, Tensor]:
        """Return the cues that hold for the whole take, with the ``TAKE_SHAPES``."""
        return {
            "by_frequency": self._by_frequency(),
            "slopes": self.site.ops.transpose(self.slopes, (1, 2, 0)),
            "leanings": self._leanings(),
            "by_place": self._by_place(),
            "by_pair": self._by_pair(),
        }

    def _by_frequency(self) -> Tensor:
        """Return what each place's beam can tell at each frequency."""
        site = self.site
        ops = site.ops
        wavenumbers = site.wavenumbers(self.framing.frequencies)
        channels = ops.single(ops.size(site.microphones))

        # How like the place are its nearest rival and a diffuse field?
        steering = self.steering[:, :, 0]
        mutual = ops.power(likeness.beams(ops, steering, steering))
        rival = ops.max(mutual * ops.single(1 - ops.eye(PROPOSALS)), axis=2)
        raw = likeness.normalized(ops, self.green)
        diffuse = ops.real(ops.total((ops.conj(raw) @ site.coherence(wavenumbers)) * raw))[..., 0]

        # The other columns say where the frequency lies, for this array and in this band.
        columns = [
            _log_odds(ops, rival),
            _log_odds(ops, ops.clip(diffuse / channels, 0.0, 1.0)),
            ops.single(ops.clip(ops.log(wavenumbers * site.radius), -3.0, 7.0) / 3)[:, None],
            ops.single(ops.arange(BINS))[:, None] / BINS,
            ops.log(channels) - 2,
            self._frame_length(),
        ]
        columns = [ops.broadcast_to(each, (BINS, PROPOSALS)) for each in columns]
        return ops.transpose(ops.stack(columns, -1), (1, 0, 2))

    def _frame_length(self) -> Tensor:
        """Return the logarithm of a frame's length over the usual one, which is 0 or less."""
        ops = self.site.ops
        spacing = self.framing.frequencies[1] - self.framing.frequencies[0]
        return ops.single(ops.log(2 * self.framing.hop_seconds * spacing))

    def _leanings(self) -> Tensor:
        """Return how far each axis leads outwards, up, to longer lags and to the array's plane.

        A room biases a place along these, and so does the search where it cannot tell the range,
        or the height over a nearly level array.
        """
        site = self.site
        ops = site.ops
        places = self.proposals.places
        ends = ops.reshape(
            site.chart.compact(ops.reshape(self.axes.probes, (-1, 3))), (-1, 3, 2, 3)
        )
        ways = unit(ops, self.axes.mixing @ (ends[:, :, 0] - ends[:, :, 1]))
        outwards = ops.total(ways * unit(ops, places)[:, None])
        to_longer_lags = ops.total(self.axes.patterns * unit(ops, site.pattern(places))[:, None])
        compact = site.chart.compact(places)
        to_plane = ops.total(ways * (compact @ self._breadth() - compact)[:, None])
        columns = [outwards, ways[..., 2:], to_longer_lags, 4 * to_plane]
        return ops.single(ops.concatenate(columns, -1))

    def _breadth(self) -> Tensor:
        """Return the microphones' (3, 3) scatter, scaled so that a ring's projects on its plane."""
        ops = self.site.ops
        microphones = self.site.microphones
        return 2 * ops.flipped(microphones) @ microphones / ops.sum(microphones * microphones)

    def _by_place(self) -> Tensor:
        """Return what the search found of each place, and how the array hears it."""
        site = self.site
        ops = site.ops
        places, votes, gains = self.proposals
        width = site.wavenumbers(self.framing.frequencies[-1]) * site.radius
        directions = unit(ops, places)
        lag_size = length(ops, site.pattern(places))[:, 0] / site.radius

        # Each column is shifted and scaled to lie between about -2 and 2.
        axis_lengths = ops.log(length(ops, self.axes.steps)[..., 0] + 1e-3) / 2 + 1
        columns = [
            ops.log(votes + 1e-3) / 2 + 1,
            ops.log(ops.maximum(gains, 0.0) + 1e-4) / 2 + 2,
            votes / (votes[0] + 1e-9),
            ops.sqrt(ops.maximum(gains, 0.0) / (gains[0] + 1e-9)),
            length(ops, site.chart.compact(places))[:, 0],
            # A signal that is common to all channels has no lags at all, as hardly a source has.
            lag_size - ops.exp(-lag_size / _NO_LAGS),
            # The array is narrow along the direction of a place that lies off its plane.
            2 * ops.total((directions @ self._breadth()) * directions)[:, 0] - 1,
            ops.single(self.framing.is_spread),
            axis_lengths[:, 0],
            axis_lengths[:, 1],
            axis_lengths[:, 2],
            site.chart.dimensions - 2,
            ops.minimum(ops.log(width), 8.0) / 2 - 2,
            ops.log(ops.single(ops.size(site.microphones))) - 2,
            self._frame_length(),
        ]
        return ops.stack([ops.broadcast_to(ops.single(each), [PROPOSALS]) for each in columns], -1)

    def _by_pair(self) -> Tensor:
        """Return how far apart each two places are, in four ways."""
        site = self.site
        ops = site.ops
        places = self.proposals.places
        patterns = site.pattern(places)
        gaps = length(ops, patterns[:, None] - patterns)[..., 0]
        directions = unit(ops, places)
        # An echo from a floor or a ceiling has its source's azimuth.
        bearings = unit(ops, places[:, :2])
        columns = [
            gaps / site.radius,
            ops.log(1 + gaps / resolution(site, self.framing.frequencies[-1])) / 2,
            length(ops, directions[:, None] - directions)[..., 0],
            length(ops, bearings[:, None] - bearings)[..., 0],
        ]
        return ops.single(ops.stack(columns, -1))
