"""Reading a 16-bit WAV file inside a graph.

TensorFlow's own ``decode_wav`` refuses the extensible header, which most files of more than two
channels have, and fails a whole request for one damaged file.
"""

from typing import NamedTuple

from sfd_keras.graph.runtime import tf

#: The format codes of plain PCM, and of the extensible header, which names its own further on.
_PCM, _EXTENSIBLE = 1, 0xFFFE
#: A recorder that was streaming states this size for its data.
_UNKNOWN_SIZE = 0xFFFFFFFF
#: The samples are looked for among so many chunks.
_MOST_CHUNKS = 64
#: The file's own header has so many bytes, and each chunk's so many.
_FILE_HEADER, _CHUNK_HEADER = 12, 8


class Wav(NamedTuple):
    """A decoded file. One that is not valid has no samples."""

    samples: tf.Tensor  #: (N, M) in float32, where full scale is 1.
    rate: tf.Tensor  #: In Hz, in float32.
    is_valid: tf.Tensor


def _length(data: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.strings.length(data), tf.int64)


def _bytes_at(data: tf.Tensor, start: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """Return up to so many bytes from a start on, which may lie beyond the end."""
    start = tf.minimum(tf.cast(start, tf.int64), _length(data))
    return tf.strings.substr(data, start, tf.cast(count, tf.int64))


def _number_at(data: tf.Tensor, start: tf.Tensor, count: int) -> tf.Tensor:
    """Return the unsigned little-endian integer in so many bytes, or 0 beyond the end."""
    digits = tf.io.decode_raw(_bytes_at(data, start, count), tf.uint8, fixed_length=count)
    weights = tf.constant([256**place for place in range(count)], tf.int64)
    return tf.reduce_sum(tf.cast(digits, tf.int64) * weights)


def _chunk(data: tf.Tensor, name: str) -> tuple[tf.Tensor, tf.Tensor]:
    """Return where the content of the chunk with a name starts, and its stated size; else 0."""

    def is_another(start: tf.Tensor) -> tf.Tensor:
        return _bytes_at(data, start, 4) != name

    def after(start: tf.Tensor) -> list[tf.Tensor]:
        size = _number_at(data, start + 4, 4)
        return [start + _CHUNK_HEADER + size + size % 2]

    first = [tf.constant(_FILE_HEADER, tf.int64)]
    (start,) = tf.while_loop(is_another, after, first, maximum_iterations=_MOST_CHUNKS)
    size = _number_at(data, start + 4, 4) * tf.cast(~is_another(start), tf.int64)
    return start + _CHUNK_HEADER, size


def decode_wav(data: tf.Tensor) -> Wav:
    """Return the samples in a file's bytes. A file that is cut short is not valid."""
    # The format chunk says how the samples are coded.
    header = _bytes_at(data, *_chunk(data, "fmt "))
    code = _number_at(header, 0, 2)
    code = tf.where(code == _EXTENSIBLE, _number_at(header, 24, 2), code)
    channels = _number_at(header, 2, 2)
    bits = _number_at(header, 14, 2)

    start, size = _chunk(data, "data")
    size = tf.where(size == _UNKNOWN_SIZE, _length(data) - start, size)
    is_valid = (_bytes_at(data, 0, 4) == "RIFF") & (_bytes_at(data, 8, 4) == "WAVE")
    is_valid &= (code == _PCM) & (bits == 16) & (channels > 0)
    is_valid &= (size > 0) & (start + size <= _length(data))

    # Read whole frames only, and none of a file that is not valid.
    channels = tf.maximum(channels, 1)
    frames = size // (2 * channels) * tf.cast(is_valid, tf.int64)
    values = tf.io.decode_raw(_bytes_at(data, start, 2 * channels * frames), tf.int16)
    samples = tf.reshape(tf.cast(values, tf.float32) / 2**15, (frames, channels))
    return Wav(samples, tf.cast(_number_at(header, 4, 4), tf.float32), is_valid)
