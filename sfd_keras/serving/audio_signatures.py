"""The signatures of the export for recordings. docs/serving.md lists their inputs and outputs.

The graph is the library's own analysis, traced with TensorFlow's operations. Each row of a request
is a take of its own, with its own array, and the rows are analysed one after another.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import limits
from sfd_keras.cues.analysis import MOST_SOURCES, Findings, Networks, Tensors, analyse
from sfd_keras.cues.framing import BINS, Take, can_frame
from sfd_keras.cues.site import Site, used_channels
from sfd_keras.graph.ops import GRAPH
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.graph.wav import decode_wav
from sfd_keras.networks.audio.model import in_windows
from sfd_keras.serving.layout import AUDIO_FACTS, AUDIO_ROWS, AUDIO_SAMPLES
from sfd_keras.serving.rows import Endpoint, Outputs, answer, describing

#: The shape of each of a take's findings. Those by frame are as long as the take.
_SHAPES = Findings(
    presence=(MOST_SOURCES,),
    omission=(),
    positions=(MOST_SOURCES, 3),
    covariance=(MOST_SOURCES, 3, 3),
    frequencies=(BINS,),
    direct=(MOST_SOURCES, BINS),
    total=(BINS,),
    level_db=(MOST_SOURCES,),
    activity=(MOST_SOURCES, None),
    loudness=(MOST_SOURCES, None),
    hop_seconds=(),
    proposal=(MOST_SOURCES,),
    scale=(),
)._asdict()
#: A take has at least so many samples, and its array is at least so wide in m.
_FEWEST_SAMPLES, _NARROWEST = 64, 1e-4
#: Its sample rate lies between these, in Hz, and its samples are smaller than this.
_RATES, _LOUDEST = (1e-3, 1e8), 1e15
#: A WAV file may have so many bytes besides its samples.
_HEADER_BYTES = 2**16

_MICROPHONES = tf.TensorSpec((None, None, 3), name="microphones")
_SAMPLE_RATE = tf.TensorSpec((None,), name="sample_rate")


class _RequestedTake(NamedTuple):
    """One take of a request, in float32."""

    samples: tf.Tensor  #: (N, M)
    rate: tf.Tensor  #: In Hz.
    microphones: tf.Tensor  #: (M, 3) in m.
    speed: tf.Tensor  #: The speed of sound in m/s.


def _frozen(model: keras.Model) -> Networks:
    """Return a model's layers with constant weights, so that the export has no variables."""
    constants = [(weight, tf.constant(weight.numpy())) for weight in model.weights]

    def frozen(function: Callable[[Tensors], Tensors]) -> Callable[[Tensors], Tensors]:
        def run(tensors: Tensors) -> Tensors:
            with keras.StatelessScope(constants):
                return function(tensors)

        return run

    return Networks(*map(frozen, in_windows(model)))


def _is_well_formed(row: _RequestedTake) -> tf.Tensor:
    """Return whether a row's numbers are finite and in range, and whether its shapes agree."""
    length, channels = tf.unstack(tf.shape(row.samples), 2)
    width = tf.reduce_max(tf.abs(row.microphones - row.microphones[:1]))
    checks = [
        length >= _FEWEST_SAMPLES,
        (channels >= 2) & (channels <= limits.CHANNELS),
        channels == tf.shape(row.microphones)[0],
        tf.reduce_all(tf.abs(row.samples) < _LOUDEST),
        tf.reduce_all(tf.abs(row.microphones) < limits.COORDINATE) & (width > _NARROWEST),
        (row.rate > _RATES[0]) & (row.rate < _RATES[1]),
        (row.speed > 0) & tf.math.is_finite(row.speed),
    ]
    return tf.reduce_all(checks)


def _nothing() -> Outputs:
    """Return the findings of a row that cannot be analysed."""
    zeros = {name: tf.zeros([size or 0 for size in shape]) for name, shape in _SHAPES.items()}
    return {**zeros, "centre": tf.zeros(3), "valid": tf.constant(False)}


def _analyser(model: keras.Model) -> Callable[[_RequestedTake], Outputs]:
    """Return the function from a row to its findings, with its array's ``centre`` and ``valid``."""
    networks = _frozen(model)

    def analysed(row: _RequestedTake) -> Outputs:
        used = used_channels(GRAPH, tf.shape(row.samples)[1])
        microphones = GRAPH.double(row.microphones)
        centre = tf.reduce_mean(microphones, axis=0)
        site = Site.free(GRAPH, tf.gather(microphones, used) - centre, row.speed)
        take = Take.of(GRAPH, tf.gather(row.samples, used, axis=1), row.rate)

        def found() -> Outputs:
            findings = {**analyse(take, site, networks)._asdict(), "centre": centre}
            singles = {name: GRAPH.single(values) for name, values in findings.items()}
            return {**singles, "valid": tf.constant(True)}

        return tf.cond(can_frame(take, site), found, _nothing)

    def checked(row: _RequestedTake) -> Outputs:
        return tf.cond(_is_well_formed(row), lambda: analysed(row), _nothing)

    # A function of its own, so that the signatures share one copy of the analysis.
    spec = _RequestedTake(*map(tf.TensorSpec, [(None, None), (), (None, 3), ()]))
    return tf.function(checked, [spec], autograph=False)


def _checked_rows(inputs: list[tf.Tensor], ranks: list[int], samples: tf.Tensor) -> tf.Tensor:
    """Return a request's number of rows, or fail at once if it is misshapen or too long.

    The session itself checks no input's shape. The last of the ``inputs`` is the microphones.
    """
    shapes = [
        tf.shape(tf.raw_ops.PlaceholderWithDefault(input=each, shape=None)) for each in inputs
    ]
    padded = [tf.pad(shape, [[0, 3]]) for shape in shapes]
    rows = padded[0][0]

    # Each input has its rank and as many rows as the first, and a microphone has x, y and z.
    fits = [tf.size(shape) == rank for shape, rank in zip(shapes, ranks, strict=True)]
    fits += [shape[0] == rows for shape in padded] + [padded[-1][2] == 3]
    misshapen = "each input needs one row for each take, and microphones must be (takes, M, 3)"
    too_long = (
        f"a request may hold {AUDIO_ROWS} takes, and {AUDIO_SAMPLES:,} samples over all takes and "
        "channels; send it in parts"
    )
    is_short = (rows <= AUDIO_ROWS) & (samples <= AUDIO_SAMPLES)
    checks = [
        tf.debugging.Assert(tf.reduce_all(fits), [misshapen]),
        tf.debugging.Assert(is_short, [too_long]),
    ]
    with tf.control_dependencies(checks):
        return tf.identity(rows)


def _total_bytes(strings: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.cast(tf.strings.length(tf.reshape(strings, [-1])), tf.int64))


def _sources(found: Outputs) -> Outputs:
    """Return the public outputs of one take."""
    x, y, z = tf.unstack(found["positions"], 3, axis=-1)
    variances = tf.linalg.diag_part(found["covariance"])
    return {
        "positions": found["positions"] + found["centre"],
        "position_std": tf.sqrt(tf.abs(variances)),
        "azimuth_deg": tf.atan2(y, x) * (180 / math.pi) % 360,
        "elevation_deg": tf.atan2(z, tf.sqrt(x * x + y * y)) * (180 / math.pi),
        "presence": found["presence"],
        "level_db": found["level_db"],
        "omission": found["omission"],
        "valid": found["valid"],
    }


def _for_each_row(find: Callable[[tf.Tensor], Outputs], rows: tf.Tensor) -> Outputs:
    """Return the public outputs of so many rows, given what finds a row by its index."""
    specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, _sources(_nothing()))

    def sources(index: tf.Tensor) -> Outputs:
        found = _sources(find(index))
        return {name: tf.ensure_shape(found[name], spec.shape) for name, spec in specs.items()}

    outputs = tf.map_fn(sources, tf.range(rows), fn_output_signature=specs, parallel_iterations=1)
    return answer(outputs.pop("valid"), **outputs)


def audio_endpoints(model: keras.Model) -> dict[str, Endpoint]:
    """Return the export's functions with their inputs, by name."""
    find = _analyser(model)
    in_air = np.float32(SPEED_OF_SOUND)

    def from_samples(audio: tf.Tensor, sample_rate: tf.Tensor, microphones: tf.Tensor) -> Outputs:
        rows = _checked_rows([audio, sample_rate, microphones], [3, 1, 3], tf.size(audio, tf.int64))
        return _for_each_row(
            lambda row: find(
                _RequestedTake(audio[row], sample_rate[row], microphones[row], in_air)
            ),
            rows,
        )

    def from_files(wav: tf.Tensor, microphones: tf.Tensor) -> Outputs:
        def found_in(row: tf.Tensor) -> Outputs:
            decoded = decode_wav(wav[row])
            return find(_RequestedTake(decoded.samples, decoded.rate, microphones[row], in_air))

        samples = (_total_bytes(wav) - _HEADER_BYTES) // 2
        return _for_each_row(found_in, _checked_rows([wav, microphones], [1, 3], samples))

    def findings(
        samples: tf.Tensor,
        sample_rate: tf.Tensor,
        speed_of_sound: tf.Tensor,
        microphones: tf.Tensor,
    ) -> Outputs:
        """All that ``sfd decompose --server`` needs of one take, whose samples are raw float32."""
        inputs = [samples, sample_rate, speed_of_sound, microphones]
        first = 0 * _checked_rows(inputs, [1, 1, 1, 3], _total_bytes(samples) // 4)
        values = tf.io.decode_raw(samples[first], tf.float32)
        values = tf.reshape(values, (-1, tf.shape(microphones)[1]))
        found = find(_RequestedTake(values, sample_rate[0], microphones[0], speed_of_sound[0]))
        shapes = {**_SHAPES, "valid": ()}
        found["positions"] += found["centre"]
        found = {name: tf.ensure_shape(found[name], shape)[None] for name, shape in shapes.items()}
        return answer(found.pop("valid"), **found)

    audio = tf.TensorSpec((None, None, None), name="audio")
    raw = tf.TensorSpec((None,), tf.string, "samples")
    speed = tf.TensorSpec((None,), name="speed_of_sound")
    return {
        "serving_default": (from_samples, [audio, _SAMPLE_RATE, _MICROPHONES]),
        "wav": (from_files, [tf.TensorSpec((None,), tf.string, "wav"), _MICROPHONES]),
        "findings": (findings, [raw, _SAMPLE_RATE, speed, _MICROPHONES]),
        "describe": describing({name: np.int32(value) for name, value in AUDIO_FACTS.items()}),
    }
