"""These are the signatures of the export for recordings, which docs/reference/exports.md lists.

The graph is the library's own analysis, traced with TensorFlow's operations. Each row of a request
is one *take*, or recording, with its own array, and the rows are analysed one after another. A
take's *findings* are the networks' raw outputs, which ``cues.analysis.Findings`` describes. The
limits on a take's values are sanity checks, far outside normal use.

In shapes, B counts takes, N samples and M microphones.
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
from sfd_keras.serving.layout import AUDIO_FACTS, MAX_AUDIO_SAMPLES, MAX_AUDIO_TAKES
from sfd_keras.serving.rows import (
    Endpoint,
    Outputs,
    cleaned_outputs,
    describe_endpoint,
    without_static_shape,
)

#: The shape of each of a take's findings, by name. None stands for the take's number of frames.
_FINDING_SHAPES = Findings(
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
#: The minimum number of samples in each channel of a take.
_MIN_SAMPLES = 64
#: The lower limit on the largest offset of a microphone from the first along any axis, in m.
_MIN_ARRAY_WIDTH_M = 1e-4
#: The lower limit on a take's sample rate, in Hz.
_MIN_RATE_HZ = 1e-3
#: The upper limit on a take's sample rate, in Hz.
_MAX_RATE_HZ = 1e8
#: The upper limit on a sample's magnitude.
_MAX_SAMPLE_MAGNITUDE = 1e15
#: The allowance for the headers of all the WAV files in a request, in bytes. It is deducted before
#: the samples are counted against their limit.
_HEADER_BYTES = 2**16
#: The size of one sample in a 16-bit WAV file, in bytes.
_WAV_SAMPLE_BYTES = 2
#: The size of one raw float32 sample, in bytes.
_RAW_SAMPLE_BYTES = 4

#: The input of each take's microphone positions in m, (B, M, 3).
_MICROPHONES = tf.TensorSpec((None, None, 3), name="microphones")
#: The input of each take's sample rate in Hz, (B,).
_SAMPLE_RATE = tf.TensorSpec((None,), name="sample_rate")


class _RequestedTake(NamedTuple):
    """One take of a request, in float32."""

    samples: tf.Tensor  #: The recording, (N, M).
    rate: tf.Tensor  #: The sample rate in Hz.
    microphones: tf.Tensor  #: The microphones' positions in m, (M, 3).
    speed: tf.Tensor  #: The speed of sound in m/s.


def _frozen_networks(model: keras.Model) -> Networks:
    """Return a model's layers with constant weights, so that the export has no variables."""
    constants = [(weight, tf.constant(weight.numpy())) for weight in model.weights]

    def frozen(function: Callable[[Tensors], Tensors]) -> Callable[[Tensors], Tensors]:
        def run(tensors: Tensors) -> Tensors:
            with keras.StatelessScope(constants):
                return function(tensors)

        return run

    # ``in_windows`` cuts the model into two functions: one for each window of a take, and one that
    # decides from the sums over those windows.
    return Networks(*map(frozen, in_windows(model)))


def _is_well_formed(row: _RequestedTake) -> tf.Tensor:
    """Return whether a row's numbers are finite and in range, and whether its shapes agree."""
    length, channels = tf.unstack(tf.shape(row.samples), 2)
    width = tf.reduce_max(tf.abs(row.microphones - row.microphones[:1]))

    # Any comparison with NaN is false, so these checks refuse NaN too.
    checks = [
        length >= _MIN_SAMPLES,
        (channels >= 2) & (channels <= limits.CHANNELS),
        channels == tf.shape(row.microphones)[0],
        tf.reduce_all(tf.abs(row.samples) < _MAX_SAMPLE_MAGNITUDE),
        tf.reduce_all(tf.abs(row.microphones) < limits.COORDINATE) & (width > _MIN_ARRAY_WIDTH_M),
        (row.rate > _MIN_RATE_HZ) & (row.rate < _MAX_RATE_HZ),
        (row.speed > 0) & tf.math.is_finite(row.speed),
    ]
    return tf.reduce_all(checks)


def _empty_findings() -> Outputs:
    """Return the findings of a row that cannot be analysed: zeros, with no frames."""
    zeros = {
        name: tf.zeros([size or 0 for size in shape]) for name, shape in _FINDING_SHAPES.items()
    }
    return {**zeros, "centre": tf.zeros(3), "valid": tf.constant(False)}


def _analyser(model: keras.Model) -> Callable[[_RequestedTake], Outputs]:
    """Return the function from a row to its findings, with its array's ``centre`` and ``valid``."""
    networks = _frozen_networks(model)

    def analyse_well_formed(row: _RequestedTake) -> Outputs:
        # Of a large array, only some channels are used. Positions are relative to the array's
        # centre.
        channels = used_channels(GRAPH, tf.shape(row.samples)[1])
        microphones = GRAPH.double(row.microphones)
        centre = tf.reduce_mean(microphones, axis=0)
        site = Site.free(GRAPH, tf.gather(microphones, channels) - centre, row.speed)
        take = Take.of(GRAPH, tf.gather(row.samples, channels, axis=1), row.rate)

        def run_networks() -> Outputs:
            findings = {**analyse(take, site, networks)._asdict(), "centre": centre}
            in_float32 = {name: GRAPH.single(values) for name, values in findings.items()}
            return {**in_float32, "valid": tf.constant(True)}

        # A take is not analysed if sound needs too many samples to cross the array, which bounds
        # the memory.
        return tf.cond(can_frame(take, site), run_networks, _empty_findings)

    def analyse_row(row: _RequestedTake) -> Outputs:
        return tf.cond(_is_well_formed(row), lambda: analyse_well_formed(row), _empty_findings)

    # This is a graph function of its own, so that the signatures share one copy of the analysis.
    spec = _RequestedTake(
        samples=tf.TensorSpec((None, None)),
        rate=tf.TensorSpec(()),
        microphones=tf.TensorSpec((None, 3)),
        speed=tf.TensorSpec(()),
    )
    return tf.function(analyse_row, [spec], autograph=False)


def _checked_row_count(
    inputs: list[tf.Tensor], ranks: list[int], sample_count: tf.Tensor
) -> tf.Tensor:
    """Return a request's number of rows, or fail at once if it is misshapen or too long.

    The server's session itself checks no input's shape.

    Args:
        inputs: The request's inputs, of which the last is the microphones.
        ranks: How many axes each of them must have.
        sample_count: The number of samples over all takes and channels.
    """
    # The shapes are padded with zeros, so that three axes can be read whatever the rank is.
    shapes = [tf.shape(without_static_shape(tensor)) for tensor in inputs]
    padded_shapes = [tf.pad(shape, [[0, 3]]) for shape in shapes]
    row_count = padded_shapes[0][0]
    microphones_shape = padded_shapes[-1]

    # Each input must have its stated rank and as many rows as the first input, and each microphone
    # must have three coordinates.
    fits = [tf.size(shape) == rank for shape, rank in zip(shapes, ranks, strict=True)]
    fits += [shape[0] == row_count for shape in padded_shapes]
    fits.append(microphones_shape[2] == 3)
    is_within_limits = (row_count <= MAX_AUDIO_TAKES) & (sample_count <= MAX_AUDIO_SAMPLES)

    # The count depends on the checks, so whatever uses it waits for them.
    misshapen = "each input needs one row for each take, and microphones must be (takes, M, 3)"
    too_long = (
        f"a request may hold {MAX_AUDIO_TAKES} takes, and {MAX_AUDIO_SAMPLES:,} samples over "
        "all takes and channels; send it in parts"
    )
    checks = [
        tf.debugging.Assert(tf.reduce_all(fits), [misshapen]),
        tf.debugging.Assert(is_within_limits, [too_long]),
    ]
    with tf.control_dependencies(checks):
        return tf.identity(row_count)


def _total_bytes(strings: tf.Tensor) -> tf.Tensor:
    """Return the summed length of a tensor's byte strings, as int64."""
    lengths = tf.strings.length(tf.reshape(strings, [-1]))
    return tf.reduce_sum(tf.cast(lengths, tf.int64))


def _public_outputs(findings: Outputs) -> Outputs:
    """Return the outputs of ``serving_default`` and ``wav`` for one take, given its findings."""
    x, y, z = tf.unstack(findings["positions"], 3, axis=-1)
    variances = tf.linalg.diag_part(findings["covariance"])
    return {
        "positions": findings["positions"] + findings["centre"],
        "position_std": tf.sqrt(tf.abs(variances)),
        "azimuth_deg": tf.atan2(y, x) * (180 / math.pi) % 360,
        "elevation_deg": tf.atan2(z, tf.sqrt(x * x + y * y)) * (180 / math.pi),
        "presence": findings["presence"],
        "level_db": findings["level_db"],
        "omission": findings["omission"],
        "valid": findings["valid"],
    }


def _for_each_row(findings_of: Callable[[tf.Tensor], Outputs], row_count: tf.Tensor) -> Outputs:
    """Return the public outputs of all rows, given a function from a row's index to findings."""
    specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, _public_outputs(_empty_findings()))

    def outputs_of(index: tf.Tensor) -> Outputs:
        outputs = _public_outputs(findings_of(index))
        return {name: tf.ensure_shape(outputs[name], spec.shape) for name, spec in specs.items()}

    indices = tf.range(row_count)
    stacked = tf.map_fn(outputs_of, indices, fn_output_signature=specs, parallel_iterations=1)
    valid = stacked.pop("valid")
    return cleaned_outputs(valid, **stacked)


def audio_endpoints(model: keras.Model) -> dict[str, Endpoint]:
    """Return the endpoints of the export for recordings, by their signatures' names.

    Args:
        model: The Keras model for recordings, with the layers ``separator`` and ``localizer``.
    """
    analyse_take = _analyser(model)
    speed_in_air = np.float32(SPEED_OF_SOUND)

    def from_samples(audio: tf.Tensor, sample_rate: tf.Tensor, microphones: tf.Tensor) -> Outputs:
        """Return the sources in takes that come as (B, N, M) numbers."""

        def findings_of(row: tf.Tensor) -> Outputs:
            take = _RequestedTake(audio[row], sample_rate[row], microphones[row], speed_in_air)
            return analyse_take(take)

        sample_count = tf.size(audio, tf.int64)
        row_count = _checked_row_count([audio, sample_rate, microphones], [3, 1, 3], sample_count)
        return _for_each_row(findings_of, row_count)

    def from_files(wav: tf.Tensor, microphones: tf.Tensor) -> Outputs:
        """Return the sources in takes that come as the bytes of 16-bit WAV files, (B,)."""

        def findings_of(row: tf.Tensor) -> Outputs:
            decoded = decode_wav(wav[row])
            take = _RequestedTake(decoded.samples, decoded.rate, microphones[row], speed_in_air)
            return analyse_take(take)

        sample_count = (_total_bytes(wav) - _HEADER_BYTES) // _WAV_SAMPLE_BYTES
        row_count = _checked_row_count([wav, microphones], [1, 3], sample_count)
        return _for_each_row(findings_of, row_count)

    def for_client(
        samples: tf.Tensor,
        sample_rate: tf.Tensor,
        speed_of_sound: tf.Tensor,
        microphones: tf.Tensor,
    ) -> Outputs:
        """Return all that ``sfd decompose --server`` needs of one take of raw float32 samples."""
        inputs = [samples, sample_rate, speed_of_sound, microphones]
        sample_count = _total_bytes(samples) // _RAW_SAMPLE_BYTES
        row_count = _checked_row_count(inputs, [1, 1, 1, 3], sample_count)

        # Only the first row is read. Its index comes from the count, so that the checks run first.
        first_row = 0 * row_count
        interleaved = tf.io.decode_raw(samples[first_row], tf.float32)
        recording = tf.reshape(interleaved, (-1, tf.shape(microphones)[1]))
        take = _RequestedTake(recording, sample_rate[0], microphones[0], speed_of_sound[0])
        findings = analyse_take(take)

        # The answer is in the microphones' own coordinates, and is a batch of one row.
        findings["positions"] += findings["centre"]
        shapes = {**_FINDING_SHAPES, "valid": ()}
        batch = {
            name: tf.ensure_shape(findings[name], shape)[None] for name, shape in shapes.items()
        }
        valid = batch.pop("valid")
        return cleaned_outputs(valid, **batch)

    audio_spec = tf.TensorSpec((None, None, None), name="audio")
    wav_spec = tf.TensorSpec((None,), tf.string, "wav")
    raw_spec = tf.TensorSpec((None,), tf.string, "samples")
    speed_spec = tf.TensorSpec((None,), name="speed_of_sound")
    facts = {name: np.int32(value) for name, value in AUDIO_FACTS.items()}
    return {
        "serving_default": Endpoint(from_samples, [audio_spec, _SAMPLE_RATE, _MICROPHONES]),
        "wav": Endpoint(from_files, [wav_spec, _MICROPHONES]),
        "findings": Endpoint(for_client, [raw_spec, _SAMPLE_RATE, speed_spec, _MICROPHONES]),
        "describe": describe_endpoint(facts),
    }
