"""Reading a 16-bit WAV file inside a graph.

TensorFlow's own ``decode_wav`` refuses the extensible header, which most files of more than two
channels have, and fails a whole request for one damaged file.

After its own header, a WAV file is a sequence of *chunks*. Each has a name, a size and a content.
A *frame* is one sample of every channel. In shapes, N counts frames and M channels.
"""

from typing import NamedTuple

from sfd_keras.graph.runtime import tf

#: The length in bytes of the file's own header: "RIFF", the file's size, and "WAVE".
_FILE_HEADER_BYTES = 12
#: The length in bytes of a name, such as "RIFF" or a chunk's.
_NAME_BYTES = 4
#: The length in bytes of a size field.
_SIZE_BYTES = 4
#: A chunk's header is its name and its size.
_CHUNK_HEADER_BYTES = _NAME_BYTES + _SIZE_BYTES
#: The limit on the number of chunks that are skipped in the search for one.
_MAX_CHUNKS = 64
#: The placeholder that a streaming recorder writes as the size of its data.
_UNKNOWN_SIZE = 0xFFFFFFFF

#: The format code of plain PCM.
_PCM = 1
#: The format code of the extensible header, which gives the real code further on.
_EXTENSIBLE = 0xFFFE
#: The fields of the format chunk, each as its first byte and its number of bytes.
_CODE_FIELD = (0, 2)
_CHANNELS_FIELD = (2, 2)
_RATE_FIELD = (4, 4)
_BITS_FIELD = (14, 2)
_EXTENSIBLE_CODE_FIELD = (24, 2)

#: The only bit depth that is read.
_SAMPLE_BITS = 16
#: The length in bytes of such a sample.
_SAMPLE_BYTES = 2
#: The magnitude of such a sample at full scale.
_FULL_SCALE = 2**15


class Wav(NamedTuple):
    """A decoded file. One that is not valid has no samples."""

    samples: tf.Tensor  #: (N, M) in float32, where full scale is 1
    rate: tf.Tensor  #: the sample rate in Hz, as a float32 scalar
    is_valid: tf.Tensor  #: whether the file is a whole WAV file of 16-bit PCM, as a scalar


def _length(data: tf.Tensor) -> tf.Tensor:
    """Return the number of bytes in a string, as int64."""
    return tf.cast(tf.strings.length(data), tf.int64)


def _bytes_at(data: tf.Tensor, start: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """Return up to ``count`` bytes from ``start`` on, which may lie beyond the end."""
    start = tf.minimum(tf.cast(start, tf.int64), _length(data))
    return tf.strings.substr(data, start, tf.cast(count, tf.int64))


def _number_at(data: tf.Tensor, start: tf.Tensor, count: int) -> tf.Tensor:
    """Return the unsigned little-endian integer in ``count`` bytes, or 0 beyond the end."""
    digits = tf.io.decode_raw(_bytes_at(data, start, count), tf.uint8, fixed_length=count)
    weights = tf.constant([256**place for place in range(count)], tf.int64)
    return tf.reduce_sum(tf.cast(digits, tf.int64) * weights)


def _chunk(data: tf.Tensor, name: str) -> tuple[tf.Tensor, tf.Tensor]:
    """Return where the named chunk's content starts, and its stated size, which is 0 if missing."""

    def has_other_name(start: tf.Tensor) -> tf.Tensor:
        """Return whether the chunk at that byte is not the one that is sought."""
        return _bytes_at(data, start, _NAME_BYTES) != name

    def stated_size(start: tf.Tensor) -> tf.Tensor:
        """Return the size that the chunk at that byte states for its content."""
        return _number_at(data, start + _NAME_BYTES, _SIZE_BYTES)

    def next_start(start: tf.Tensor) -> list[tf.Tensor]:
        """Return where the next chunk starts. A content of odd size is padded by one byte."""
        size = stated_size(start)
        return [start + _CHUNK_HEADER_BYTES + size + size % 2]

    first = [tf.constant(_FILE_HEADER_BYTES, tf.int64)]
    (start,) = tf.while_loop(has_other_name, next_start, first, maximum_iterations=_MAX_CHUNKS)
    is_found = ~has_other_name(start)
    return start + _CHUNK_HEADER_BYTES, stated_size(start) * tf.cast(is_found, tf.int64)


def decode_wav(data: tf.Tensor) -> Wav:
    """Return the samples in a WAV file. A file that is cut short, or has no data, is not valid.

    Args:
        data: The file's bytes, as a scalar string.
    """
    # The format chunk says how the samples are coded.
    header = _bytes_at(data, *_chunk(data, "fmt "))
    code = _number_at(header, *_CODE_FIELD)
    code = tf.where(code == _EXTENSIBLE, _number_at(header, *_EXTENSIBLE_CODE_FIELD), code)
    channels = _number_at(header, *_CHANNELS_FIELD)
    bits = _number_at(header, *_BITS_FIELD)
    rate = tf.cast(_number_at(header, *_RATE_FIELD), tf.float32)

    # The data chunk holds the samples. If its size is not known, it runs to the end of the file.
    start, size = _chunk(data, "data")
    size = tf.where(size == _UNKNOWN_SIZE, _length(data) - start, size)

    is_riff = _bytes_at(data, 0, _NAME_BYTES) == "RIFF"
    is_wave = _bytes_at(data, _NAME_BYTES + _SIZE_BYTES, _NAME_BYTES) == "WAVE"
    is_readable = (code == _PCM) & (bits == _SAMPLE_BITS) & (channels > 0)
    is_complete = (size > 0) & (start + size <= _length(data))
    is_valid = is_riff & is_wave & is_readable & is_complete

    # Read whole frames only, and none of a file that is not valid.
    channels = tf.maximum(channels, 1)
    frame_bytes = _SAMPLE_BYTES * channels
    frames = size // frame_bytes * tf.cast(is_valid, tf.int64)
    values = tf.io.decode_raw(_bytes_at(data, start, frame_bytes * frames), tf.int16)
    samples = tf.reshape(tf.cast(values, tf.float32) / _FULL_SCALE, (frames, channels))
    return Wav(samples, rate, is_valid)
