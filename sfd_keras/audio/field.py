"""What ``render`` writes, a block at a time: the sources alone, or the whole field.

The *whole field* is the sources' sound together with all the rest, such as the room's
reverberation, which is interpolated from the microphones by kernel regression. The *ears* are the
receivers: microphones, a head or Ambisonics.

In shapes, S counts sources, C the channels that are written, and n the samples of one block.
"""

from collections.abc import Iterator

import numpy as np

from sfd_keras.audio.render import Ears
from sfd_keras.audio.streams import Streams
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.channels import finite_blocks
from sfd_keras.io.source import in_equal_blocks
from sfd_keras.models.whole_field import ResponseField
from sfd_keras.pipeline.result import Result

#: A recording's whole field is rendered in blocks of this many samples, over all channels.
_BLOCK_VALUES = 2**21
#: Impulse responses are rendered in groups of points that have about this many samples in all.
_GROUP_VALUES = 2**24
#: A head's filters reach this many samples beyond the length of its measured responses.
_HEAD_MARGIN = 64


def _binaural_responses(field: ResponseField, ears: Ears, observed: np.ndarray) -> np.ndarray:
    """Return the (2, samples) responses at a head's ears to the arrivals that (S,) flags mark."""
    from scipy.signal import fftconvolve

    assert ears.head is not None
    length = field.values.shape[1]
    total = np.zeros((2, length))
    lead = round(ears.head.seconds * field.rate) + _HEAD_MARGIN
    positions = np.vstack([arrival.positions for arrival in field.arrivals])
    for index, position in enumerate(positions):
        # Take this source alone, at the middle of the head.
        gains = observed * np.eye(len(observed))[index]
        response = field.sources_at(ears.at, gains[:, None])

        # The sound may reach an ear before the middle of the head, so the filters are delayed by
        # the lead, which is then taken off their output.
        transfer = ears.head_transfer(position, field.rate, 2 * lead)
        ear_filters = np.roll(np.fft.irfft(transfer), lead, axis=1)
        total += fftconvolve(response, ear_filters)[:, lead : lead + length]
    return total


def _of_responses(
    field: ResponseField, ears: Ears, observed: np.ndarray, whole: bool
) -> np.ndarray:
    """Return the (C, samples) impulse responses that the ears would have measured."""
    length = field.values.shape[1]
    if ears.channels * length > limits.RESPONSE_VALUES:
        raise InputError(
            f"{ears.channels} responses of {length:,} samples are over the limit of "
            f"{limits.RESPONSE_VALUES:,} in all; give fewer points, or shorten them with --time"
        )
    if ears.order is not None:
        return field.ambisonic(ears.at[0], ears.order, ears.turn, whole, observed)
    if ears.head:
        return _binaural_responses(field, ears, observed)

    # Many points are taken a group at a time, which bounds the memory.
    groups = np.array_split(ears.at, len(ears.at) * length // _GROUP_VALUES + 1)
    if whole:
        return np.vstack([field.at(points) for points in groups])
    return np.vstack([field.sources_at(points, observed[:, None]) for points in groups])


def _whole_recording(result: Result, ears: Ears) -> Iterator[np.ndarray]:
    """Return the (n, C) blocks in Pa of a recording's whole field at the ears."""
    kernels, _ = result._recorded_field
    sound = result._sound
    stft = kernels.stft
    frequency_count = len(stft.frequencies)
    microphone_count = len(result.channels)
    if frequency_count * microphone_count * ears.channels > limits.RESPONSE_VALUES:
        raise InputError(
            f"{ears.channels} points are too many for this array's whole field; give fewer"
        )

    # The kernels are linear, so their response to each microphone alone gives the filters, whose
    # shape is (frequencies, microphones, C).
    shape = (frequency_count, microphone_count, microphone_count)
    impulses = np.broadcast_to(np.eye(microphone_count), shape)
    if ears.order is None:
        filters = kernels.filtered(impulses, ears.at)
    else:
        filters = kernels.ambisonic(impulses, ears.at[0], ears.order, ears.turn)

    # Apply the filters to the recording, a block at a time.
    block_size = max(_BLOCK_VALUES // max(microphone_count, ears.channels), stft.size)
    blocks = in_equal_blocks(finite_blocks(sound.blocks("rendering")), block_size)
    filtered_spectra = (spectra @ filters for spectra in stft.forward(blocks))
    return (block.T for block in stft.inverse(filtered_spectra, sound.frames))


def rendered(
    result: Result, ears: Ears, observed: np.ndarray, whole: bool
) -> tuple[float, int, Iterator[np.ndarray]]:
    """Return the signals that the ears would have received from a decomposition's sources.

    Args:
        result: The decomposition of a recording or of impulse responses.
        ears: Where and how to listen.
        observed: (S,) whether each source is to be heard.
        whole: Whether to render the whole field, and not only the sources. The caller must then
            mute no source and give no head, which is not checked here.

    Returns:
        The sample rate in Hz, the length in samples, and the (n, C) blocks of samples in Pa.
    """
    if result._response_field:
        field = result._response_field.lengthened_for(ears.at)
        samples = _of_responses(field, ears, observed, whole).T
        return field.rate, len(samples), iter([samples])
    if whole:
        return result._sound.rate, result._sound.frames, _whole_recording(result, ears)

    # An echo that is listed as a source may have no separated signal. Such echoes come last in the
    # list, and their sound stays in their parent sources' signals.
    streams = Streams.of(result)
    blocks = ears.blocks(streams, observed[: len(streams.positions)])
    return streams.sound.rate, streams.sound.frames, blocks
