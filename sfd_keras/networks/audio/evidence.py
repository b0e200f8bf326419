"""The evidence for each proposed place, as sums that add up over the windows of a take.

A *place* is a candidate position, a *take* is one recording, and a *window* is a block of 128 STFT
frames. A place's *mask* is its direct sound's share of each time-frequency bin, and it *owns* the
bins in which that share is large.

The judge, which decides which places are sources, sees the windows only through these sums. So a
take of any length can be processed a window at a time. Most of the sums are weighted by the masks,
so that silence adds nothing and a lone clap is not averaged away.

A *mass* is a sum over a window's bins, such as that of a place's mask. A *trace* is the mean of a
learned feature over all bins, weighted by the fourth root of their power. That weight is named
``audible``. A *profile* is a place's sound laid out in one way, such as along the time, by which it
is compared with other places. In the shapes, B counts the takes, N the windows, P the places, F the
frequencies, T the frames and C the features.
"""

from sfd_keras.cues.features import LEVEL_UNIT
from sfd_keras.cues.framing import BINS, FRAMES
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.audio.patches import PATCH_BINS, PATCH_FRAMES, WIDTH
from sfd_keras.networks.layers import Float32Layer, register

#: The number of learned features that the U-Net gives for a place's own bins. It gives as many
#: again for all the bins.
EVIDENCE = 12
#: The number of a place's masses: four that are weighted by its mask, and two that are not.
_MASSES = 6
#: The index of the sum of the squared mask among the masses.
_SURE_MASS = slice(1, 2)
#: The index of the sum of the power's fourth root among the masses.
_AUDIBLE_MASS = slice(-1, None)
#: The number of the sums that concern one place alone.
_PLACE_SUMS = _MASSES + 2 * EVIDENCE
#: The number of profiles by which two places are compared.
_PROFILES = 8
#: The profiles whose energies are compared too: the direct sound in patches, and the masks in bins.
_SIZED_PROFILES = slice(2, 4)
#: The number of bands into which one of the profiles parts the frequencies.
_BANDS = 11
#: The number of all a place's sums. For each profile it has a product with every place's, and every
#: place's square.
SUMS = _PLACE_SUMS + 2 * _PROFILES * PROPOSALS
#: The regulariser that is added to a mass, in bins at the cues' reference power.
_MASS_FLOOR = 0.1
#: The offset that centres the masses' scaled logarithms.
_LOG_MASS_OFFSET = 1.5
#: The regulariser that is added to a trace before its logarithm is taken.
_TRACE_FLOOR = 1e-3
#: This share of the mean over the places is subtracted from the logarithm of each place's trace.
_RELATIVE_SHARE = 0.8


def _pooled(planes: tf.Tensor, bins: int, frames: int) -> tf.Tensor:
    """Return (N, P, F, T) planes as (N, P, cells), summed in cells of ``bins`` by ``frames``."""
    by_band = tf.reshape(planes, (-1, BINS // bins, bins, FRAMES))
    band_sums = tf.reduce_sum(by_band, axis=2)

    # Each row is one cell's frames, and a product with ones sums it.
    rows = tf.reshape(band_sums, (-1, frames))
    cell_sums = tf.matmul(rows, tf.ones((frames, 1)))
    cells = BINS * FRAMES // (bins * frames)
    return tf.reshape(cell_sums, (-1, PROPOSALS, cells))


def _less_mean_in_time(cells: tf.Tensor, steps: int) -> tf.Tensor:
    """Return (N, P, cells) values less the mean of each band, which has ``steps`` cells in time."""
    rows = tf.reshape(cells, (-1, steps))
    return tf.reshape(rows - tf.reduce_mean(rows, axis=1, keepdims=True), tf.shape(cells))


def _products_and_squares(profiles: tf.Tensor, other_profiles: tf.Tensor) -> tf.Tensor:
    """Return the sums from which the correlations of two sets of (N, P, values) profiles follow.

    They are (N, P, 2P): each profile's products with all of ``other_profiles``, and then the
    product of each of ``other_profiles`` with itself.
    """
    products = tf.matmul(profiles, other_profiles, transpose_b=True)
    squares = tf.reduce_sum(other_profiles * other_profiles, axis=2)
    squares_for_each_place = tf.tile(squares[:, None], (1, PROPOSALS, 1))
    return tf.concat([products, squares_for_each_place], 2)


def _comparisons(masks: tf.Tensor, direct_power: tf.Tensor) -> list[tf.Tensor]:
    """Return the ``_products_and_squares`` of each profile. No gradient passes through them.

    Args:
        masks: Each place's share of each bin, (N, P, F, T).
        direct_power: Each bin's power times the place's mask, (N, P, F, T).
    """
    direct_power = tf.stop_gradient(direct_power)
    masks = tf.stop_gradient(masks)

    # An echo sounds when its source does, and has its spectrum.
    in_time = tf.sqrt(tf.reduce_sum(direct_power, axis=2))
    in_frequency = tf.sqrt(tf.reduce_sum(direct_power, axis=3))
    in_patches = tf.sqrt(_pooled(direct_power, PATCH_BINS, PATCH_FRAMES))
    in_bins = tf.reshape(masks, (-1, PROPOSALS, BINS * FRAMES))
    profiles = (in_time, in_frequency, in_patches, in_bins)
    comparisons = [_products_and_squares(profile, profile) for profile in profiles]

    # An echo may also lag its source, so each place is compared with all places one frame earlier.
    comparisons.append(_products_and_squares(in_time[..., 1:], in_time[..., :-1]))

    # Two talkers' masks alternate in time, whereas those of two places of one talker rise together.
    by_frame = _pooled(masks, BINS, 1)
    by_band = _pooled(masks, BINS // _BANDS, PATCH_FRAMES)
    by_patch = _pooled(masks, PATCH_BINS, PATCH_FRAMES)
    for shares, steps in ((by_frame, FRAMES), (by_band, WIDTH), (by_patch, WIDTH)):
        changes = _less_mean_in_time(tf.sqrt(shares), steps)
        comparisons.append(_products_and_squares(changes, changes))
    return comparisons


@register
class GatherEvidence(Float32Layer):
    """A layer that sums one window's evidence for each place."""

    def call(self, logits: tf.Tensor, level: tf.Tensor, evidence: tf.Tensor) -> tf.Tensor:
        """Return what each window adds to the sums of its take, (N, P, SUMS).

        Args:
            logits: The masks' logits, (N, P, F, T).
            level: The cue ``level``, which is a quarter of the logarithm of each bin's power.
            evidence: The learned features at the U-Net's middle level, from 0 to 1, with the shape
                (N·P, HEIGHT/2, WIDTH/2, 2·EVIDENCE).
        """
        # A squared mask favours the bins that the place surely owns.
        masks = tf.sigmoid(logits)
        power = tf.exp(LEVEL_UNIT * level)
        sure = masks * masks
        direct_power = masks * power

        # The masses say how much of the window the place owns, by bins and by energy. The last sums
        # the fourth root of the power, in which faint bins count too.
        audible = tf.exp(level)
        planes = [masks, sure, direct_power, sure * power, power, audible]
        masses = tf.stack([tf.reduce_sum(plane, axis=(2, 3)) for plane in planes], -1)

        # Half of the learned features are summed over the place's own bins, and half over all bins.
        # A source under a louder one owns hardly a bin, but leaves a trace in many.
        learned = []
        for weights, features in zip((sure, audible), tf.split(evidence, 2, -1), strict=True):
            cell_weights = _pooled(weights, 2 * PATCH_BINS, 2 * PATCH_FRAMES)
            features = tf.reshape(features, (-1, PROPOSALS, cell_weights.shape[2], EVIDENCE))
            learned.append(tf.matmul(cell_weights[:, :, None], features)[:, :, 0])

        return tf.concat([masses, *learned, *_comparisons(masks, direct_power)], -1)


def _place_features(masses: tf.Tensor, in_own_bins: tf.Tensor, in_all_bins: tf.Tensor) -> tf.Tensor:
    """Return each place's features, (B, P, C), from its masses and its two sets of learned sums."""
    # The masses count by themselves, against the strongest place's, and against each other.
    log_masses = tf.math.log(masses + _MASS_FLOOR)
    behind_best = log_masses - tf.reduce_max(log_masses, axis=1, keepdims=True)
    log_ratios = log_masses[..., 1:] - log_masses[..., :-1]

    # Divided by the masses that weighted them, the learned sums become means.
    own_means = in_own_bins / (masses[..., _SURE_MASS] + _MASS_FLOOR)
    traces = in_all_bins / (masses[..., _AUDIBLE_MASS] + _MASS_FLOOR)

    # A trace is small, so its logarithm is compared with the other places'.
    log_traces = tf.math.log(traces + _TRACE_FLOOR)
    log_traces -= _RELATIVE_SHARE * tf.reduce_mean(log_traces, axis=1, keepdims=True)

    # Each feature is shifted and scaled to about the size of the others.
    features = [
        log_masses / 4 - _LOG_MASS_OFFSET,
        behind_best / 2 + 1,
        log_ratios / 2,
        4 * own_means - 2,
        2 * log_traces,
    ]
    return tf.concat(features, -1)


def _pair_features(comparisons: tf.Tensor) -> tf.Tensor:
    """Return the features of each pair of places, (B, P, P, C), from the summed comparisons."""
    # Both parts of the sums become (B, P, P, profiles): a place, another place, and a profile.
    comparisons = tf.reshape(comparisons, (-1, PROPOSALS, _PROFILES, 2, PROPOSALS))
    products = tf.transpose(comparisons[:, :, :, 0], (0, 1, 3, 2))
    other_squares = tf.transpose(comparisons[:, :, :, 1], (0, 1, 3, 2)) + _MASS_FLOOR

    # A place's own square is on the diagonal, and so is summed over the same windows.
    diagonal = tf.eye(PROPOSALS)[..., None]
    squares = tf.reduce_sum(other_squares * diagonal, axis=2, keepdims=True)

    # Each profile gives a correlation, and two of them also the ratio of the places' energies.
    correlations = products * tf.math.rsqrt(squares * other_squares)
    log_ratios = tf.math.log(other_squares / squares)[..., _SIZED_PROFILES]
    return tf.concat([4 * correlations - 1, log_ratios / 3], -1)


@register
class ReadEvidence(Float32Layer):
    """A layer that turns a take's sums into the judge's features, which are of a size near 1."""

    def call(self, sums: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the features of each place, (B, P, C), and of each pair of places, (B, P, P, C).

        Args:
            sums: The outputs of ``GatherEvidence``, summed over the windows, (B, P, SUMS).
        """
        sizes = [_MASSES, EVIDENCE, EVIDENCE, SUMS - _PLACE_SUMS]
        masses, in_own_bins, in_all_bins, comparisons = tf.split(sums, sizes, axis=2)
        return _place_features(masses, in_own_bins, in_all_bins), _pair_features(comparisons)
