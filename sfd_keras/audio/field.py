"""What ``render`` writes, a block at a time: the sources alone, or the whole field."""

from collections.abc import Iterator

import numpy as np

from sfd_keras.audio.render import Ears
from sfd_keras.audio.streams import Streams
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.channels import finite
from sfd_keras.io.source import regular
from sfd_keras.models.whole_field import ResponseField
from sfd_keras.pipeline.result import Result

_VALUES = 2**21


def _of_responses(
    field: ResponseField, ears: Ears, observed: np.ndarray, whole: bool
) -> np.ndarray:
    if ears.channels * field.values.shape[1] > limits.RESPONSE_VALUES:
        raise InputError(
            f"{ears.channels} responses of {field.values.shape[1]:,} samples are over the limit of "
            f"{limits.RESPONSE_VALUES:,} in all; give fewer points, or shorten them with --time"
        )
    if ears.order is not None:
        return field.ambisonic(ears.at[0], ears.order, ears.turn, whole, observed)
    if ears.head:
        from scipy.signal import fftconvolve

        total, length = np.zeros((2, field.values.shape[1])), field.values.shape[1]
        lead = round(ears.head.seconds * field.rate) + 64
        for index, source in enumerate(np.vstack([each.positions for each in field.arrivals])):
            own = field.sources_at(ears.at, (observed * np.eye(len(observed))[index])[:, None])
            pair = np.roll(np.fft.irfft(ears.heard(source, field.rate, 2 * lead)), lead, axis=1)
            total += fftconvolve(own, pair)[:, lead : lead + length]
        return total
    parts = np.array_split(ears.at, len(ears.at) * field.values.shape[1] // (8 * _VALUES) + 1)
    return np.vstack(
        [field.at(each) if whole else field.sources_at(each, observed[:, None]) for each in parts]
    )


def _whole_recording(result: Result, ears: Ears) -> Iterator[np.ndarray]:
    kernels, sound = result._recorded_field[0], result._sound
    stft, count = kernels.stft, len(result.channels)
    if len(stft.frequencies) * count * ears.channels > limits.RESPONSE_VALUES:
        raise InputError(
            f"{ears.channels} points are too many for this array's whole field; give fewer"
        )
    impulses = np.broadcast_to(np.eye(count), (len(stft.frequencies), count, count))
    if ears.order is None:
        filters = kernels.filtered(impulses, ears.at)
    else:
        filters = kernels.ambisonic(impulses, ears.at[0], ears.order, ears.turn)
    blocks = regular(
        finite(sound.blocks("rendering")), max(_VALUES // max(count, ears.channels), stft.size)
    )
    return (
        each.T
        for each in stft.inverse((part @ filters for part in stft.forward(blocks)), sound.frames)
    )


def rendered(
    result: Result, ears: Ears, observed: np.ndarray, whole: bool
) -> tuple[float, int, Iterator[np.ndarray]]:
    """The rate, the length, and (n, channels) samples in Pa of the sources that (S,) flags mark."""
    if result._response_field:
        field = result._response_field.lengthened_for(ears.at)
        samples = _of_responses(field, ears, observed, whole).T
        return field.rate, len(samples), iter([samples])
    if whole:
        return result._sound.rate, result._sound.frames, _whole_recording(result, ears)
    streams = Streams.of(result)
    return (
        streams.sound.rate,
        streams.sound.frames,
        ears.blocks(streams, observed[: len(streams.positions)]),
    )
