"""The networks' inputs (*cues*) that are constant over a *take*, which is one recording.

They describe each proposed *place*, or candidate source position, and each pair of places. The
*likeness* of two vectors is their squared normalised inner product. A place's *votes* and *gain*
are its scores in the search (see ``voting.py``). Its *lags* are its path lengths to the microphones
less their mean, and its *pattern* is the lags over √M.

Each cue is a table with a few columns. The columns are shifted and scaled to lie between about -2
and 2, which is all that the bare numbers in their formulas do. Trained weights depend on each
formula and on the order of the columns.

In shapes, P counts places, F frequencies and M microphones.
"""

from sfd_keras.cues import likeness
from sfd_keras.cues.chart import length, unit
from sfd_keras.cues.framing import BINS, Framing
from sfd_keras.cues.ops import Tensor
from sfd_keras.cues.search import PROPOSALS, Proposals, resolution
from sfd_keras.cues.site import LocalAxes, Site

#: The limits on ln(kR) at each frequency, where k is the wavenumber and R the array's radius.
_LOG_HELMHOLTZ_LIMITS = (-3.0, 7.0)
#: The upper limit on ln(kR) at the highest frequency, which is among each place's cues.
_LARGEST_TOP_LOG_HELMHOLTZ = 8.0
#: This is added to a place's share of the votes, before its logarithm is taken.
_VOTES_FLOOR = 1e-3
#: This is added to a place's gain, before its logarithm is taken.
_GAIN_FLOOR = 1e-4
#: This is added to the first place's votes and gain, before the others' are divided by them.
_FIRST_PLACE_FLOOR = 1e-9
#: This is added to a local axis's length in the chart, before its logarithm is taken.
_AXIS_FLOOR = 1e-3
#: The RMS lag, as a share of the array's radius, under which a place counts as having no lags.
_NO_LAGS_SHARE = 0.01


def _log_frame_length(framing: Framing) -> Tensor:
    """Return ln(frame length · frequency spacing), which is about 0 unless frames are shortened."""
    ops = framing.ops
    spacing = framing.frequencies[1] - framing.frequencies[0]
    return ops.single(ops.log(2 * framing.hop_seconds * spacing))


def _scatter(site: Site) -> Tensor:
    """Return the microphones' (3, 3) scatter matrix, scaled to a trace of 2.

    With that scale, a ring's matrix is the projector on the ring's plane.
    """
    ops = site.ops
    microphones = site.microphones
    return 2 * ops.matrix_transpose(microphones) @ microphones / ops.sum(microphones * microphones)


def by_frequency(site: Site, framing: Framing, green: Tensor, steering: Tensor) -> Tensor:
    """Return how selective each place's beam is at each frequency, (P, F, 6).

    Args:
        site: The array in its surroundings.
        framing: The take's framing.
        green: The places' Green's functions in 1/m, complex (F, P, M).
        steering: Their whitened unit steering vectors, complex (F, P, M).
    """
    ops = site.ops
    wavenumbers = site.wavenumbers(framing.frequencies)
    channels = ops.single(ops.size(site.microphones))

    # Find each place's likeness to the other place whose steering vector is most like its own.
    mutual_likeness = ops.power(likeness.beams(ops, steering, steering))
    is_other_place = ops.single(1 - ops.eye(PROPOSALS))
    rival_likeness = ops.max(mutual_likeness * is_other_place, axis=2)

    # Find its likeness to a diffuse field, without compressing the magnitudes or whitening.
    raw_steering = likeness.normalized(ops, green)
    diffuse_terms = (ops.conj(raw_steering) @ site.coherence(wavenumbers)) * raw_steering
    diffuse_power = ops.real(ops.total(diffuse_terms))[..., 0]
    diffuse_likeness = ops.clip(diffuse_power / channels, 0.0, 1.0)

    # Say where the frequency lies, for this array and in this band.
    log_helmholtz = ops.clip(ops.log(wavenumbers * site.radius), *_LOG_HELMHOLTZ_LIMITS)
    share_of_band = ops.single(ops.arange(BINS))[:, None] / BINS

    columns = [
        likeness.log_odds(ops, rival_likeness),
        likeness.log_odds(ops, diffuse_likeness),
        ops.single(log_helmholtz / 3)[:, None],
        share_of_band,
        ops.log(channels) - 2,
        _log_frame_length(framing),
    ]
    columns = [ops.broadcast_to(column, (BINS, PROPOSALS)) for column in columns]
    return ops.transpose(ops.stack(columns, -1), (1, 0, 2))


def leanings(site: Site, places: Tensor, axes: LocalAxes) -> Tensor:
    """Return each local axis's components along four directions in which places are often biased.

    The directions are outwards, upwards, towards longer lags, and towards the array's plane.
    Reverberation biases a place along them. So does the search, where it cannot resolve the range,
    or the height over a nearly horizontal array.

    Args:
        site: The array in its surroundings.
        places: Positions in m from the array's centre, (P, 3).
        axes: The three local axes at each of them.

    Returns:
        The four components of each axis, (P, 3, 4).
    """
    ops = site.ops

    # Find the direction of each axis in the compact coordinates, (P, 3, 3).
    probes = site.chart.compact(ops.reshape(axes.probes, (-1, 3)))
    probes = ops.reshape(probes, (-1, 3, 2, 3))
    axis_directions = unit(ops, axes.mixing @ (probes[:, :, 0] - probes[:, :, 1]))

    # Project it on the ray from the centre, and on the vertical.
    outwards = ops.total(axis_directions * unit(ops, places)[:, None])
    upwards = axis_directions[..., 2:]

    # An axis leads to longer lags as far as it changes the pattern along the pattern itself.
    pattern_directions = unit(ops, site.delay_pattern(places))
    to_longer_lags = ops.total(axes.patterns * pattern_directions[:, None])

    # The scatter takes a place towards the plane in which the array is widest.
    compact = site.chart.compact(places)
    offsets_to_plane = compact @ _scatter(site) - compact
    to_plane = ops.total(axis_directions * offsets_to_plane[:, None])

    columns = [outwards, upwards, to_longer_lags, 4 * to_plane]
    return ops.single(ops.concatenate(columns, -1))


def by_place(site: Site, framing: Framing, proposals: Proposals, axes: LocalAxes) -> Tensor:
    """Return each place's scores in the search, and how well the array resolves it, (P, 15).

    Args:
        site: The array in its surroundings.
        framing: The take's framing.
        proposals: The places with their votes and gains.
        axes: The three local axes at each place.
    """
    ops = site.ops
    places = proposals.places
    votes = proposals.votes

    # Give each place's votes and gain, both as they are and beside the first place's.
    gains = ops.maximum(proposals.gains, 0.0)
    log_votes = ops.log(votes + _VOTES_FLOOR)
    log_gains = ops.log(gains + _GAIN_FLOOR)
    relative_votes = votes / (votes[0] + _FIRST_PLACE_FLOOR)
    relative_gains = gains / (proposals.gains[0] + _FIRST_PLACE_FLOOR)

    # A signal that is common to all channels has no lags, which is rare for a real source.
    rms_lag = length(ops, site.delay_pattern(places))[:, 0] / site.radius
    lacks_lags = ops.exp(-rms_lag / _NO_LAGS_SHARE)

    # The array is narrow along the direction of a place that lies off its plane.
    directions = unit(ops, places)
    width_along_ray = ops.total((directions @ _scatter(site)) * directions)[:, 0]

    # The longer a local axis is, the worse the array resolves along it.
    log_axis_lengths = ops.log(length(ops, axes.steps)[..., 0] + _AXIS_FLOOR)
    axis_columns = log_axis_lengths / 2 + 1

    compact_range = length(ops, site.chart.compact(places))[:, 0]
    top_helmholtz = site.wavenumbers(framing.frequencies[-1]) * site.radius
    log_top_helmholtz = ops.minimum(ops.log(top_helmholtz), _LARGEST_TOP_LOG_HELMHOLTZ)
    channels = ops.single(ops.size(site.microphones))
    columns = [
        log_votes / 2 + 1,
        log_gains / 2 + 2,
        relative_votes,
        ops.sqrt(relative_gains),
        compact_range,
        rms_lag - lacks_lags,
        2 * width_along_ray - 1,
        ops.single(framing.is_spread),
        axis_columns[:, 0],
        axis_columns[:, 1],
        axis_columns[:, 2],
        site.chart.dimensions - 2,
        log_top_helmholtz / 2 - 2,
        ops.log(channels) - 2,
        _log_frame_length(framing),
    ]

    # The columns that describe the array or the take are the same for all places.
    columns = [ops.broadcast_to(ops.single(column), [PROPOSALS]) for column in columns]
    return ops.stack(columns, -1)


def by_pair(site: Site, framing: Framing, places: Tensor) -> Tensor:
    """Return how far apart each two places are, in four ways, (P, P, 4).

    Args:
        site: The array in its surroundings.
        framing: The take's framing, whose highest frequency sets the unit of resolution.
        places: Positions in m from the array's centre, (P, 3).
    """
    ops = site.ops

    def distances(vectors: Tensor) -> Tensor:
        """Return the distance between each two of P vectors, (P, P)."""
        return length(ops, vectors[:, None] - vectors)[..., 0]

    pattern_distances = distances(site.delay_pattern(places))
    in_resolution_units = pattern_distances / resolution(site, framing.frequencies[-1])
    directions = unit(ops, places)

    # An echo from a floor or a ceiling has its source's azimuth.
    horizontal_directions = unit(ops, places[:, :2])
    columns = [
        pattern_distances / site.radius,
        ops.log(1 + in_resolution_units) / 2,
        distances(directions),
        distances(horizontal_directions),
    ]
    return ops.single(ops.stack(columns, -1))
