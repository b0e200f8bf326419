"""What a window says of each proposal, as sums that add up over the windows of a take.

The judge sees only these sums, so a take of any length goes through a window at a time. They are
weighted by the masks, so that silence adds nothing and a lone clap is not averaged away.
"""

from sfd_keras.cues.features import LEVEL_UNIT
from sfd_keras.cues.framing import BINS, FRAMES
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import tf
from sfd_keras.networks.audio.patches import PATCH_BINS, PATCH_FRAMES, WIDTH
from sfd_keras.networks.layers import Float32Layer, register

#: The U-Net gives so many learned features for a place's own bins, and as many for all the bins.
EVIDENCE = 12
#: A place has so many sums of its own: four masses, two of all the sound, and those features.
_MASSES = 6
_OWN_SUMS = _MASSES + 2 * EVIDENCE
#: Two places are compared in so many ways.
_WAYS = 8
#: One of them parts the frequencies into so many bands.
_BANDS = 11
#: Each way has a product with each place, and each place's own square.
SUMS = _OWN_SUMS + 2 * _WAYS * PROPOSALS
#: A mass of less than this many bins of the usual power is as good as none.
_LEAST_MASS = 0.1
#: The same for a feature's mean over all the bins. This share of the places' mean is taken from it.
_LEAST_TRACE, _RELATIVE_SHARE = 1e-3, 0.8


def _pooled(planes: tf.Tensor, bins: int, frames: int) -> tf.Tensor:
    """Return (N, P, F, T) planes as (N, P, cells), summed in cells of that size."""
    images = tf.reshape(planes, (-1, BINS // bins, bins, FRAMES))
    rows = tf.reshape(tf.reduce_sum(images, axis=2), (-1, frames))
    cells = BINS * FRAMES // (bins * frames)
    return tf.reshape(tf.matmul(rows, tf.ones((frames, 1))), (-1, PROPOSALS, cells))


def _less_mean_in_time(cells: tf.Tensor, steps: int) -> tf.Tensor:
    """Return (N, P, cells) values less the mean of each row, which has so many steps in time."""
    rows = tf.reshape(cells, (-1, steps))
    return tf.reshape(rows - tf.reduce_mean(rows, axis=1, keepdims=True), tf.shape(cells))


def _compared(ours: tf.Tensor, theirs: tf.Tensor) -> tf.Tensor:
    """Return (N, P, 2P): each place's products with all P profiles, and those profiles' squares."""
    products = tf.matmul(ours, theirs, transpose_b=True)
    squares = tf.reduce_sum(theirs * theirs, axis=2)
    return tf.concat([products, tf.tile(squares[:, None], (1, PROPOSALS, 1))], 2)


@register
class GatherEvidence(Float32Layer):
    """Gives (N, P, SUMS) from a window's mask logits, its levels and the U-Net's evidence."""

    def call(self, logits: tf.Tensor, level: tf.Tensor, evidence: tf.Tensor) -> tf.Tensor:
        masks = tf.sigmoid(logits)
        power = tf.exp(LEVEL_UNIT * level)
        sure = masks * masks
        direct = masks * power

        # How much of the window does the place own, by bins and by energy?
        audible = tf.exp(level)
        masses = [masks, sure, direct, sure * power, power, audible]
        masses = tf.stack([tf.reduce_sum(each, axis=(2, 3)) for each in masses], -1)

        # What does the U-Net make of the parts that it owns, and of all that is heard?
        # A source that lies under another owns hardly a bin, but leaves a trace in many.
        learned = []
        for weights, features in zip((sure, audible), tf.split(evidence, 2, -1), strict=True):
            cells = _pooled(weights, 2 * PATCH_BINS, 2 * PATCH_FRAMES)
            features = tf.reshape(features, (-1, PROPOSALS, cells.shape[2], EVIDENCE))
            learned.append(tf.matmul(cells[:, :, None], features)[:, :, 0])

        # An echo sounds when its source does, or just after it, and has its spectrum.
        owned = tf.stop_gradient(direct)
        in_time = tf.sqrt(tf.reduce_sum(owned, axis=2))
        in_frequency = tf.sqrt(tf.reduce_sum(owned, axis=3))
        in_cells = tf.sqrt(_pooled(owned, PATCH_BINS, PATCH_FRAMES))
        in_bins = tf.reshape(tf.stop_gradient(masks), (-1, PROPOSALS, BINS * FRAMES))
        ways = [_compared(each, each) for each in (in_time, in_frequency, in_cells, in_bins)]
        ways.append(_compared(in_time[..., 1:], in_time[..., :-1]))

        # Two talkers take the plane in turns, where the halves of one talker take it together.
        shares = tf.stop_gradient(masks)
        in_frames = _pooled(shares, BINS, 1)
        in_bands = _pooled(shares, BINS // _BANDS, PATCH_FRAMES)
        in_patches = _pooled(shares, PATCH_BINS, PATCH_FRAMES)
        for profile, steps in ((in_frames, FRAMES), (in_bands, WIDTH), (in_patches, WIDTH)):
            changes = _less_mean_in_time(tf.sqrt(profile), steps)
            ways.append(_compared(changes, changes))
        return tf.concat([masses, *learned, *ways], -1)


@register
class ReadEvidence(Float32Layer):
    """Turns a take's (B, P, SUMS) into features of each place, and of each pair of places.

    They are (B, P, C) and (B, P, P, C), and are of a size near 1.
    """

    def call(self, sums: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        sizes = [_MASSES, EVIDENCE, EVIDENCE, SUMS - _OWN_SUMS]
        masses, in_own_bins, in_all_bins, ways = tf.split(sums, sizes, axis=2)

        # The masses count by themselves, against the strongest place's, and against each other.
        logs = tf.math.log(masses + _LEAST_MASS)
        behind_best = logs - tf.reduce_max(logs, axis=1, keepdims=True)
        ratios = logs[..., 1:] - logs[..., :-1]
        own_means = in_own_bins / (masses[..., 1:2] + _LEAST_MASS)
        # A trace is small, so its logarithm is compared with the other places'.
        traces = tf.math.log(in_all_bins / (masses[..., -1:] + _LEAST_MASS) + _LEAST_TRACE)
        traces -= _RELATIVE_SHARE * tf.reduce_mean(traces, axis=1, keepdims=True)
        # Each feature is shifted and scaled to about the size of the others.
        own = [logs / 4 - 1.5, behind_best / 2 + 1, ratios / 2, 4 * own_means - 2, 2 * traces]
        own = tf.concat(own, -1)

        # Each way gives a correlation, and the two places' sizes over the same windows.
        ways = tf.reshape(ways, (-1, PROPOSALS, _WAYS, 2, PROPOSALS))
        products = tf.transpose(ways[:, :, :, 0], (0, 1, 3, 2))
        theirs = tf.transpose(ways[:, :, :, 1], (0, 1, 3, 2)) + _LEAST_MASS
        ours = tf.reduce_sum(theirs * tf.eye(PROPOSALS)[..., None], axis=2, keepdims=True)
        correlations = products * tf.math.rsqrt(ours * theirs)
        return own, tf.concat([4 * correlations - 1, tf.math.log(theirs / ours)[..., 2:4] / 3], -1)
