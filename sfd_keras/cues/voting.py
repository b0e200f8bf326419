"""The votes of drawn bins for places. A bin votes with a power of its likeness to the place."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from sfd_keras.cues import likeness
from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.cues.sampling import Drawn
from sfd_keras.cues.site import Site

#: A vote is the likeness to the power 1 + this / M, since few microphones make wide beams.
_SHARPNESS = 10.0
#: A bin, or a steering vector, of which less than this share is left counts for less.
_LEAST_LEFT = 0.15


class Ballot(NamedTuple):
    """The votes of K bins at each of R frequencies for N places."""

    places: Tensor  #: (N, 3) in m from the array's centre.
    steering: Tensor  #: Complex (R, N, M).
    votes: Tensor  #: (R, K, N) from 0 to 1.

    def keeping(self, ops: Ops, indices: Tensor) -> "Ballot":
        """Return the ballot for the places with those indices."""
        return Ballot(*(ops.take(each, indices, axis) for axis, each in enumerate(self)))

    def joined(self, ops: Ops, other: "Ballot") -> "Ballot":
        """Return the ballot for these places and then another's."""
        pairs = enumerate(zip(self, other, strict=True))
        return Ballot(*(ops.concatenate(pair, axis) for axis, pair in pairs))


@dataclass(frozen=True, eq=False)
class Voters:
    """K whitened bins at each of R wavenumbers."""

    site: Site
    wavenumbers: Tensor  #: (R,) in rad/m.
    whitening: Tensor  #: Complex (R, M, M).
    bins: Tensor  #: Complex (R, K, M), at unit length.
    weights: Tensor  #: (R, K)

    @staticmethod
    def of(site: Site, drawn: Drawn) -> "Voters":
        """Return the drawn bins as voters at a site."""
        wavenumbers = site.wavenumbers(drawn.frequencies)
        whitening = likeness.whitening(site, wavenumbers)
        bins = likeness.whitened(site.ops, drawn.spectra, whitening)
        return Voters(site, wavenumbers, whitening, bins, drawn.weights)

    def _votes(self, alike: Tensor) -> Tensor:
        ops = self.site.ops
        exponent = 1 + _SHARPNESS / ops.single(ops.size(self.bins, 2))
        return ops.exp(exponent * ops.log(alike + 1e-4))

    def ballot(self, places: Tensor) -> Ballot:
        """Return each bin's vote for each of (N, 3) places."""
        ops = self.site.ops
        steering = likeness.steering(self.site, places, self.wavenumbers, self.whitening)
        alike = ops.power(likeness.beams(ops, self.bins, steering))
        return Ballot(places, steering, self._votes(alike))

    def tally(self, votes: Tensor) -> Tensor:
        """Return the weighted sums, (N,), of (R, K, N) votes."""
        ops = self.site.ops
        return (ops.reshape(self.weights, (1, -1)) @ ops.reshape(votes, (-1, ops.size(votes, 2))))[
            0
        ]

    def gains(self, ballot: Ballot, won: Tensor, rivals: Tensor, is_rival: Tensor) -> Tensor:
        """Return what each of a ballot's N places adds to some rivals, (N,).

        With few microphones a bin belongs to one place, and another gains only by outdoing it. With
        many, a bin may hold several sources, and what the rivals leave of it votes again.

        Args:
            ballot: The places.
            won: (R, K, N) the rivals' highest votes.
            rivals: Their steering vectors, complex (R, P, M).
            is_rival: (N, P) which of them each place has to reckon with. Those come first.
        """
        ops = self.site.ops
        outdoing = self.tally(ops.maximum(ballot.votes - won, 0.0))
        sharing = likeness.sharing(ops, ops.size(self.bins, 2))

        def with_residuals() -> Tensor:
            # Take the rivals out of each place's steering vector, and out of each bin.
            basis = likeness.orthogonalizer(ops, rivals) @ rivals
            overlaps = ops.scaled(ballot.steering @ ops.flipped(ops.conj(basis)), is_rival)
            steering = ballot.steering - overlaps @ basis
            steering = ops.scaled(
                steering, 1 / ops.sqrt(ops.total(ops.power(steering)) + _LEAST_LEFT)
            )
            taken = ops.power(likeness.beams(ops, self.bins, basis))
            left = 1 - taken @ ops.flipped(
                ops.broadcast_to(is_rival, [ops.size(ballot.places), ops.size(rivals, 1)])
            )
            alike = ops.power(likeness.beams(ops, self.bins, steering)) / (left + _LEAST_LEFT)
            return outdoing + sharing * (self.tally(self._votes(alike)) - outdoing)

        return ops.choose(sharing > 0, with_residuals, lambda: outdoing)

    def blurred(self, step: Tensor) -> "Voters":
        """Return the voters with less weight on the waves that a step in m is too long for."""
        fading = 1 / (1 + (self.wavenumbers * step) ** 2)
        return replace(self, weights=self.weights * self.site.ops.single(fading)[:, None])

    def _at_rows(self, rows: Tensor) -> "Voters":
        parts = (self.wavenumbers, self.whitening, self.bins, self.weights)
        return Voters(self.site, *(self.site.ops.take(each, rows, 0) for each in parts))

    def strongest(self, count: Tensor) -> "Voters":
        """Return the voters at those wavenumbers, so many of them, that weigh most."""
        ops = self.site.ops
        return self._at_rows(ops.largest(ops.sum(self.weights, axis=1), count))

    def thinned(self, step: int) -> "Voters":
        """Return the voters at the heaviest of each so many wavenumbers, with the whole weight."""
        ops = self.site.ops
        groups = ops.reshape(ops.sum(self.weights, axis=1), (-1, step))
        kept = self._at_rows(step * ops.arange(ops.size(groups)) + ops.largest(groups, 1)[:, 0])
        return replace(kept, weights=kept.weights / ops.sum(kept.weights))
