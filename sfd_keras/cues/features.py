"""The networks' inputs: how well each bin of a window matches each proposed place.

These inputs are called *cues*. A *place* is a candidate source position, a *take* is one recording,
and a *window* is a block of 128 of its STFT frames.

For each place, the cues give each bin's *likeness*: the squared normalised inner product of the bin
with the place's steering vector (see ``likeness.py``). They give the bin's *pull*: which way, and
how far, the place would have to move to match the bin better. They also give the likeness of the
bin's *remainder*, which is the bin less the strongest source and its early echoes (see
``remainder.py``).

A *spread* array is so wide that one sound falls into different frames in different channels, so its
channels are first aligned to each place. It has no remainder, and has the agreement of its onset
envelopes as a cue instead (see ``envelopes.py``).

``ProposalBeams.cues_of`` lists the cues of a window, and ``ProposalBeams.take_cues`` those of the
whole take.

In shapes, P counts the proposed places, F frequencies, T frames and M microphones.
"""

from dataclasses import dataclass
from typing import NamedTuple

from sfd_keras.cues import envelopes, likeness, take_cues
from sfd_keras.cues.framing import BINS, FRAMES, Framing
from sfd_keras.cues.ops import SQUARE_FLOOR, Ops, Tensor
from sfd_keras.cues.remainder import remainder_of
from sfd_keras.cues.search import PROPOSALS, Proposals, resolution
from sfd_keras.cues.site import LocalAxes, Site

#: The shape of each cue that a window has.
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
#: The shape of each cue that holds for the whole take.
TAKE_SHAPES = {
    "by_frequency": (PROPOSALS, BINS, 6),
    "slopes": (PROPOSALS, 3, BINS),
    "leanings": (PROPOSALS, 3, 4),
    "by_place": (PROPOSALS, 15),
    "by_pair": (PROPOSALS, PROPOSALS, 4),
}
#: The divisor that turns the natural logarithm of a bin's relative power into its *level*.
LEVEL_UNIT = 4.0
#: The floor that is added to a bin's relative power before its logarithm is taken.
_QUIETEST_POWER = 1e-6
#: The limits to which the remainder's share of a bin's power is clipped.
_REMAINDER_LIMITS = (1e-3, 3.0)
#: The step of the finite differences of steering vectors, as about this much phase at the highest
#: frequency. A *probe* is a point that lies one such step from a place.
_PROBE_RADIANS = 0.3
#: The regulariser in the division by a probe's likeness to its place.
_OVERLAP_FLOOR = 1e-6
#: The regulariser in the division by a derivative's length. An axis along which the steering vector
#: does not change gets a zero vector.
_SLOPE_FLOOR = 1e-5
#: The regulariser in a pull's division by the likeness. It damps the pull of a bin that hardly
#: matches the place.
_LEAST_PULLING_LIKENESS = 0.05
#: The least margin by which the denominator of a residual likeness exceeds its numerator. It keeps
#: the ratio below 1.
_RESIDUAL_FLOOR = 1e-3


class WindowView(NamedTuple):
    """One window's bins, aligned to each place for a spread array, and otherwise shared by all."""

    spectra: Tensor  #: The bins, complex (F, P, T, M) for a spread array, and else (F, 1, T, M).
    agreement: Tensor  #: The agreement of a spread array's envelopes, and zero for any other array.


def _places_first(ops: Ops, values: Tensor) -> Tensor:
    """Return (F, P, T) values as (P, F, T), which is the order that the networks take."""
    return ops.transpose(values, (1, 0, 2))


def _steering_derivatives(
    site: Site, axes: LocalAxes, steering: Tensor, wavenumbers: Tensor, whitening: Tensor
) -> Tensor:
    """Return how each place's steering vector changes along each axis, complex (F, P, 3, M).

    Args:
        site: The array in its surroundings.
        axes: The three local axes at each place.
        steering: The places' whitened unit steering vectors, complex (F, P, 1, M).
        wavenumbers: Wavenumbers in rad/m, (F,).
        whitening: The matrices that whiten a diffuse field, complex (F, M, M).
    """
    ops = site.ops

    # Each place has six probes, which lie on either side of it in three pairs.
    probe_points = ops.reshape(axes.probes, (-1, 3))
    probes = likeness.steering(site, probe_points, wavenumbers, whitening)
    probes = ops.reshape(probes, (BINS, PROPOSALS, 6, -1))

    # A steering vector's common phase is arbitrary. Divide each probe's vector, (F, P, 6, M), by
    # its inner product with the place's vector. The probes then differ only orthogonally to the
    # place's vector.
    overlaps = ops.total(probes * ops.conj(steering))
    probes = probes * ops.scaled(ops.conj(overlaps), 1 / (ops.power(overlaps) + _OVERLAP_FLOOR))

    # Take central differences, (F, P, 3, M), and mix them from the chart's axes to the local ones.
    differences = probes[:, :, ::2] - probes[:, :, 1::2]
    return ops.cast(axes.mixing, "complex64") @ differences


@dataclass(frozen=True, eq=False)
class ProposalBeams:
    """The beams on a take's P proposed places, from which all of the cues are computed."""

    site: Site  #: The array in its surroundings, with the ``scale`` already applied.
    framing: Framing  #: The take with its frames.
    proposals: Proposals  #: The places, with their votes in the search.
    reference: Tensor  #: The mean power of a bin in the take's loudest window.
    scale: Tensor  #: The factor on the array's stated size that fitted the take best.
    #: The three axes along which the localizer moves each place, scaled to units of resolution (see
    #: ``search.py``).
    axes: LocalAxes
    whitening: Tensor  #: The matrices that whiten a diffuse field, complex (F, M, M).
    green: Tensor  #: The places' Green's functions in 1/m, complex (F, P, M).
    #: Each place's whitened steering vector, followed by its normalised derivatives along the three
    #: axes, complex (F, P, 4, M).
    steering: Tensor
    #: The lengths of those derivatives before normalising, in radians for each unit of resolution,
    #: (F, P, 3).
    slopes: Tensor
    #: The matrices that remove from each place's beam the components along the earlier places'
    #: steering vectors, complex (F, P, P).
    orthogonalizer: Tensor

    @staticmethod
    def of(
        site: Site, framing: Framing, proposals: Proposals, reference: Tensor, scale: Tensor
    ) -> "ProposalBeams":
        """Return the beams on a take's proposals.

        Args:
            site: The array in its surroundings, with the ``scale`` already applied.
            framing: The take with its frames.
            proposals: The ``PROPOSALS`` places.
            reference: The mean power of a bin in the take's loudest window, as the framing scales
                it.
            scale: The factor on the array's stated size. It is only recorded.
        """
        ops = site.ops
        wavenumbers = site.wavenumbers(framing.frequencies)
        whitening = likeness.whitening(site, wavenumbers)
        green = site.green(proposals.places, wavenumbers)
        steering = likeness.whitened(ops, green, whitening)[:, :, None]

        # Find how the steering vectors turn as each place moves along its local axes.
        step = resolution(site, framing.frequencies[-1])
        axes = site.local_axes(proposals.places, step, _PROBE_RADIANS / wavenumbers[-1])
        derivatives = _steering_derivatives(site, axes, steering, wavenumbers, whitening)
        slopes = ops.sqrt(ops.total(ops.power(derivatives)))
        unit_derivatives = ops.scaled(derivatives, 1 / (slopes + _SLOPE_FLOOR))
        return ProposalBeams(
            site=site,
            framing=framing,
            proposals=proposals,
            reference=reference,
            scale=scale,
            axes=axes,
            whitening=whitening,
            green=green,
            steering=ops.concatenate([steering, unit_derivatives], 2),
            slopes=slopes[..., 0],
            orthogonalizer=ops.conj(likeness.orthogonalizer(ops, steering[:, :, 0])),
        )

    def _aligned(self, spectra: Tensor) -> Tensor:
        """Return a window's spectra with the channels aligned to each place, (F, P, FRAMES, M).

        Args:
            spectra: The window with its margins, complex (F, T, M).
        """
        site = self.site
        ops = site.ops
        framing = self.framing
        channels = ops.size(spectra, 2)

        # Each channel is shifted by the whole number of frames that is nearest to its relative
        # delay. The shifts are (P, M), and the frames that are read (P, FRAMES, M).
        lags = site.lags(self.proposals.places)
        shifts = ops.nearest_int(lags / site.speed / framing.hop_seconds)
        shifts = ops.clip(shifts, -framing.margin, framing.margin)
        frames = framing.margin + ops.arange(FRAMES)[:, None] + shifts[:, None]

        # Frames and channels share one axis, so that each channel can be read at its own frames.
        by_frequency = ops.reshape(spectra, (BINS, -1))
        shifted = ops.take(by_frequency, frames * channels + ops.arange(channels), 1)

        # Put back the phases that the shifts have taken, so that the steering vectors still hold.
        shifted_paths = ops.double(shifts) * framing.hop_seconds * site.speed
        phases = site.wavenumbers(framing.frequencies)[:, None, None] * shifted_paths
        return shifted * ops.phasor(-phases)[:, :, None]

    def view(self, window: Tensor) -> WindowView:
        """Return one window's bins, aligned to each place if the array is spread.

        Args:
            window: The window's index in the take.
        """
        site = self.site
        ops = site.ops
        samples = self.framing.samples(window)
        spectra = self.framing.spectra(samples)

        def if_spread() -> WindowView:
            onsets = envelopes.onset_envelopes(site, self.framing, samples)
            lags = site.lags(self.proposals.places)
            agreement = envelopes.agreement(site, self.framing, onsets, lags)
            return WindowView(self._aligned(spectra), agreement)

        def otherwise() -> WindowView:
            return WindowView(spectra[:, None], ops.zeros(WINDOW_SHAPES["agreement"], "float32"))

        return WindowView(*ops.choose(self.framing.is_spread, if_spread, otherwise))

    def window_cues(self, window: Tensor) -> dict[str, Tensor]:
        """Read one window of the take, and return the cues that ``cues_of`` describes.

        Args:
            window: The window's index in the take.
        """
        return self.cues_of(self.view(window))

    def cues_of(self, view: WindowView) -> dict[str, Tensor]:
        """Return the cues of one window, in float32 and with the ``WINDOW_SHAPES``.

        All likenesses are on the scale of ``likeness.log_odds``.

        - ``likeness`` is each bin's likeness to each place.
        - ``raw_likeness`` is the same without compressing the magnitudes or whitening.
        - ``residual_likeness`` is the likeness after the earlier places are projected out of the
          bin.
        - ``remainder_likeness`` is the likeness of the bin's remainder.
        - ``remainder_share`` is that remainder's share of the bin, on the scale of the levels.
        - ``level`` is the bin's level, averaged over the channels and relative to the
          ``reference``.
        - ``pulls`` says how far the bin would turn the place's steering vector along each axis.
        - ``agreement`` is that of a spread array's envelopes, and zero for any other array.

        Args:
            view: The window, as ``view`` returns it.
        """
        ops = self.site.ops
        spectra = view.spectra
        channels = ops.size(spectra, 3)
        alignments = ops.size(spectra, 1)

        def beams(vectors: Tensor, bins: Tensor) -> Tensor:
            """Return each place's V beams on the bins aligned to it, complex (F, P, V, T)."""
            vectors = ops.reshape(vectors, (BINS, alignments, -1, channels))
            bins = ops.reshape(bins, (BINS, alignments, FRAMES, channels))
            return ops.reshape(likeness.beams(ops, vectors, bins), (BINS, PROPOSALS, -1, FRAMES))

        # The level and the raw likeness come from the bins as they are.
        power = ops.total(ops.power(spectra))[..., 0] + SQUARE_FLOOR
        relative_power = power / (ops.single(channels) * self.reference)
        level = ops.log(relative_power + _QUIETEST_POWER) / LEVEL_UNIT
        raw_steering = likeness.normalized(ops, self.green)
        raw_likeness = ops.power(beams(raw_steering, spectra))[:, :, 0] / power

        # Each place has four beams on the whitened bins: its own, and one for each of its axes.
        bins = likeness.whitened(ops, ops.reshape(spectra, (BINS, -1, channels)), self.whitening)
        all_beams = beams(self.steering, bins)
        place_beams = all_beams[:, :, :1]
        axis_beams = all_beams[:, :, 1:]
        place_likeness = ops.power(place_beams)
        residual_likeness = self._residual_likeness(all_beams[:, :, 0])

        # A pull is the real part of an axis's beam over the place's beam, as in monopulse radar.
        in_phase = ops.real(axis_beams * ops.conj(place_beams))
        pulls = in_phase / (place_likeness + _LEAST_PULLING_LIKENESS)
        return {
            "likeness": _places_first(ops, likeness.log_odds(ops, place_likeness[:, :, 0])),
            "raw_likeness": _places_first(ops, likeness.log_odds(ops, raw_likeness)),
            "residual_likeness": _places_first(ops, likeness.log_odds(ops, residual_likeness)),
            "level": ops.broadcast_to(_places_first(ops, level), WINDOW_SHAPES["level"]),
            "pulls": ops.transpose(pulls, (1, 2, 0, 3)),
            "agreement": view.agreement,
            **self._remainder_cues(spectra[:, 0]),
        }

    def _remainder_cues(self, spectra: Tensor) -> dict[str, Tensor]:
        """Return the remainder's two cues, for complex (F, T, M) spectra.

        They are zero for a spread array, whose channels do not receive a sound in the same frame.
        """
        ops = self.site.ops

        def if_spread() -> tuple[Tensor, Tensor]:
            return (
                ops.zeros(WINDOW_SHAPES["remainder_likeness"], "float32"),
                ops.zeros(WINDOW_SHAPES["remainder_share"], "float32"),
            )

        def otherwise() -> tuple[Tensor, Tensor]:
            # The prediction is linear, so these vectors are whitened but not compressed.
            steering = likeness.normalized(ops, self.green @ self.whitening)
            remainder = remainder_of(ops, spectra @ self.whitening, steering)
            log_odds = _places_first(ops, likeness.log_odds(ops, remainder.likeness))
            level = ops.log(ops.clip(remainder.share, *_REMAINDER_LIMITS)) / LEVEL_UNIT
            return log_odds, level[None]

        log_odds, level = ops.choose(self.framing.is_spread, if_spread, otherwise)
        return {"remainder_likeness": log_odds, "remainder_share": level}

    def _residual_likeness(self, place_beams: Tensor) -> Tensor:
        """Return each place's likeness with the earlier places projected out, (F, P, T).

        It shows a weak source under a strong one.

        Args:
            place_beams: Each place's beam on the whitened bins, complex (F, P, T).
        """
        ops = self.site.ops

        # Find the share of each bin that each place adds, and the share that is left before it.
        added_shares = ops.power(self.orthogonalizer @ place_beams)
        order = ops.arange(PROPOSALS)
        is_earlier = ops.single(order < order[:, None])
        residual_shares = 1 - is_earlier @ added_shares
        return added_shares / ops.maximum(residual_shares, added_shares + _RESIDUAL_FLOOR)

    def take_cues(self) -> dict[str, Tensor]:
        """Return the cues that hold for the whole take, in float32 and with the ``TAKE_SHAPES``.

        - ``by_frequency`` says how selective each place's beam is at each frequency.
        - ``slopes`` says how fast its steering vector turns along each axis, at each frequency.
        - ``leanings`` gives each axis's components along four directions in which positions are
          often biased.
        - ``by_place`` gives each place's votes in the search, and how well the array resolves it.
        - ``by_pair`` says how far apart each two places are.

        ``take_cues.py`` has their columns.
        """
        site = self.site
        framing = self.framing
        places = self.proposals.places
        steering = self.steering[:, :, 0]
        return {
            "by_frequency": take_cues.by_frequency(site, framing, self.green, steering),
            "slopes": site.ops.transpose(self.slopes, (1, 2, 0)),
            "leanings": take_cues.leanings(site, places, self.axes),
            "by_place": take_cues.by_place(site, framing, self.proposals, self.axes),
            "by_pair": take_cues.by_pair(site, framing, places),
        }
