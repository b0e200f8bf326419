"""Counting the votes of time-frequency bins for *places*, which are candidate source positions.

A bin's *likeness* to a place is its squared normalised inner product with the place's steering
vector (see ``likeness.py``). Its *vote* is that likeness raised to an exponent, from 0 to 1. A
place's *tally* is the weighted sum of all bins' votes for it. A place's *gain* is the votes that it
adds to those of its *rivals*, which are the places that were picked before it. The constants are
empirical.

In shapes, R counts the frequencies that vote, K the bins at each, M microphones, N places and P
rivals.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from sfd_keras.cues import likeness
from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.cues.sampling import WeightedBins
from sfd_keras.cues.site import Site

#: A vote's exponent is 1 + this / M. It sharpens the wide beams of an array with few microphones.
_SHARPNESS = 10.0
#: This is added to a likeness, so that it has a logarithm.
_LIKENESS_FLOOR = 1e-4
#: The regulariser that is added to the power left in a unit bin or steering vector after the rivals
#: are projected out. It keeps a small residual from being magnified.
_RESIDUAL_FLOOR = 0.15


class Ballot(NamedTuple):
    """The votes of K bins at each of R frequencies for N places."""

    places: Tensor  #: Their positions in m from the array's centre, (N, 3).
    steering: Tensor  #: Their whitened steering vectors, complex (R, N, M).
    votes: Tensor  #: Each bin's vote for each place, from 0 to 1, (R, K, N).

    def with_places(self, ops: Ops, indices: Tensor) -> "Ballot":
        """Return the ballot for some of the places.

        Args:
            ops: The array operations, NumPy's or TensorFlow's.
            indices: The places that are kept, in their new order.
        """
        return Ballot(
            places=ops.take(self.places, indices, 0),
            steering=ops.take(self.steering, indices, 1),
            votes=ops.take(self.votes, indices, 2),
        )

    def joined(self, ops: Ops, other: "Ballot") -> "Ballot":
        """Return the ballot for these places and then for those of another ballot.

        Args:
            ops: The array operations, NumPy's or TensorFlow's.
            other: A ballot of the same bins.
        """
        return Ballot(
            places=ops.concatenate([self.places, other.places], 0),
            steering=ops.concatenate([self.steering, other.steering], 1),
            votes=ops.concatenate([self.votes, other.votes], 2),
        )


@dataclass(frozen=True, eq=False)
class Voters:
    """K whitened bins at each of R wavenumbers, which are ready to vote."""

    site: Site  #: The array that recorded them, with its propagation.
    wavenumbers: Tensor  #: The wavenumbers in rad/m, (R,).
    whitening: Tensor  #: The matrices that whiten a diffuse field, complex (R, M, M).
    #: The bins, compressed in magnitude, whitened and at unit length, complex (R, K, M).
    bins: Tensor
    weights: Tensor  #: How much each bin's vote counts, (R, K).

    @staticmethod
    def of(site: Site, drawn: WeightedBins) -> "Voters":
        """Return drawn bins as voters.

        Args:
            site: The array, with a microphone for each of the bins' channels.
            drawn: The bins with their frequencies and weights.
        """
        wavenumbers = site.wavenumbers(drawn.frequencies)
        whitening = likeness.whitening(site, wavenumbers)
        bins = likeness.whitened(site.ops, drawn.spectra, whitening)
        return Voters(site, wavenumbers, whitening, bins, drawn.weights)

    def _votes(self, likenesses: Tensor) -> Tensor:
        """Return the votes that some likenesses give, in the same shape."""
        ops = self.site.ops
        channels = ops.size(self.bins, 2)
        exponent = 1 + _SHARPNESS / ops.single(channels)
        return ops.exp(exponent * ops.log(likenesses + _LIKENESS_FLOOR))

    def ballot(self, places: Tensor) -> Ballot:
        """Return each bin's vote for each of some places.

        Args:
            places: Positions in m from the array's centre, (N, 3).
        """
        ops = self.site.ops
        steering = likeness.steering(self.site, places, self.wavenumbers, self.whitening)
        likenesses = ops.power(likeness.beams(ops, self.bins, steering))
        return Ballot(places, steering, self._votes(likenesses))

    def tally(self, votes: Tensor) -> Tensor:
        """Return the weighted sum of the votes for each place, (N,).

        Args:
            votes: Each bin's vote for each place, (R, K, N).
        """
        ops = self.site.ops
        weights_as_row = ops.reshape(self.weights, (1, -1))
        votes_by_bin = ops.reshape(votes, (-1, ops.size(votes, 2)))
        return (weights_as_row @ votes_by_bin)[0]

    def gains(
        self, ballot: Ballot, rival_votes: Tensor, rivals: Tensor, is_rival: Tensor
    ) -> Tensor:
        """Return the votes that each of a ballot's places adds to those of some rivals, (N,).

        With few microphones a bin belongs to one place, and a new place gains only the excess of
        its vote over the rivals' highest. With many, a bin may contain several sources, so the
        rivals are projected out of it and the residual votes again. Between few and many, the two
        counts are blended.

        Args:
            ballot: The N places with their votes.
            rival_votes: Each bin's highest vote for any rival of each place, (R, K, N). It is
                (R, K, 1) if all places have the same rivals.
            rivals: The rivals' steering vectors, complex (R, P, M).
            is_rival: 1 where a rival counts for a place and otherwise 0, (N, P), or one number for
                all. The rivals that count for a place come before those that do not.
        """
        ops = self.site.ops
        by_excess = self.tally(ops.maximum(ballot.votes - rival_votes, 0.0))
        sharing = likeness.bin_sharing(ops, ops.size(self.bins, 2))

        def blended() -> Tensor:
            by_residuals = self._residual_tally(ballot, rivals, is_rival)
            return by_excess + sharing * (by_residuals - by_excess)

        return ops.choose(sharing > 0, blended, lambda: by_excess)

    def _residual_tally(self, ballot: Ballot, rivals: Tensor, is_rival: Tensor) -> Tensor:
        """Return each place's tally, (N,), with its rivals projected out of the bins."""
        ops = self.site.ops
        basis = likeness.orthogonalizer(ops, rivals) @ rivals

        # Project the rivals out of each place's steering vector, and roughly renormalise it.
        overlaps = ops.scaled(ballot.steering @ ops.matrix_transpose(ops.conj(basis)), is_rival)
        steering = ballot.steering - overlaps @ basis
        steering_lengths = ops.sqrt(ops.total(ops.power(steering)) + _RESIDUAL_FLOOR)
        steering = ops.scaled(steering, 1 / steering_lengths)

        # Find the share of each bin's power that each place's rivals leave, (R, K, N).
        rival_shares = ops.power(likeness.beams(ops, self.bins, basis))
        is_rival = ops.broadcast_to(is_rival, [ops.size(ballot.places), ops.size(rivals, 1)])
        residual_shares = 1 - rival_shares @ ops.matrix_transpose(is_rival)

        # That residual votes as a whole bin would.
        beam_power = ops.power(likeness.beams(ops, self.bins, steering))
        likenesses = beam_power / (residual_shares + _RESIDUAL_FLOOR)
        return self.tally(self._votes(likenesses))

    def blurred(self, step: Tensor) -> "Voters":
        """Return the voters with less weight on the waves that are too short for a coarse search.

        Args:
            step: The search's spacing, as the RMS change of the relative path lengths in m.
        """
        attenuation = 1 / (1 + (self.wavenumbers * step) ** 2)
        return replace(self, weights=self.weights * self.site.ops.single(attenuation)[:, None])

    def _at_rows(self, rows: Tensor) -> "Voters":
        """Return the voters at the wavenumbers that have these indices."""
        ops = self.site.ops
        return Voters(
            site=self.site,
            wavenumbers=ops.take(self.wavenumbers, rows, 0),
            whitening=ops.take(self.whitening, rows, 0),
            bins=ops.take(self.bins, rows, 0),
            weights=ops.take(self.weights, rows, 0),
        )

    def heaviest(self, count: Tensor) -> "Voters":
        """Return the voters at the wavenumbers that have most weight.

        Args:
            count: How many wavenumbers are kept at most.
        """
        ops = self.site.ops
        row_weights = ops.sum(self.weights, axis=1)
        return self._at_rows(ops.largest(row_weights, count))

    def thinned(self, step: int) -> "Voters":
        """Return the voters at the heaviest wavenumber of each group, with weights that add to 1.

        Args:
            step: How many neighbouring wavenumbers make a group. It must divide R.
        """
        ops = self.site.ops
        row_weights = ops.sum(self.weights, axis=1)
        groups = ops.reshape(row_weights, (-1, step))
        group_starts = step * ops.arange(ops.size(groups))
        kept = self._at_rows(group_starts + ops.largest(groups, 1)[:, 0])
        return replace(kept, weights=kept.weights / ops.sum(kept.weights))
