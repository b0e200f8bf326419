"""The public functions of ``sfd_keras.networks``. Complex values are pairs on a last axis of 2."""

from pathlib import Path
from typing import Any

from sfd_keras.acoustics.regions import PAPER_REGION, as_region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric, positive, whole
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.io.layout import geometry
from sfd_keras.networks import inference
from sfd_keras.networks import scenes as drawing
from sfd_keras.networks.conv_mlp import build_localizer
from sfd_keras.networks.stages import build_two_stage
from sfd_keras.networks.unet import BLOCKS, build_separator
from sfd_keras.store import catalogue
from sfd_keras.store.stage import BACKGROUNDS, DIRECT_DB, LAYERS, Stage


def _one_of(value: str, known: tuple[str, ...]) -> str:
    if value not in known:
        raise InputError(f"there is no {value!r}; choose from {', '.join(known)}")
    return value


def _channels(count: int) -> int:
    return whole(count, "the microphone count", 3, limits.TRAINED_CHANNELS)


def _sources(count: int) -> int:
    return whole(count, "the source count", 1, limits.TRAINED_SOURCES)


def _drawn(
    region: Any, sources: int, size: int, snr: Any, seed: int, direct: Any
) -> tf.data.Dataset:
    ends = numeric(snr, "the SNR").ravel()
    if ends.size not in (1, 2) or not -100 <= ends[0] <= ends[-1] <= 300:
        raise InputError(f"the SNR is {snr!s:.40}; give one value or a rising pair, in dB")
    size, span = whole(size, "the batch size", 1, 2**16), (float(ends[0]), float(ends[-1]))
    stage = Stage("dataset", None, 0, "mse", 0.0, span, size, direct_db=direct)
    return drawing.scene_dataset(
        region, stage, _sources(sources), whole(seed, "the seed", 0, 2**32 - 1)
    )


def dataset(
    frequency: float = 500.0,
    sources: int = 2,
    batch_size: int = 32,
    *,
    target: str = "fields",
    snr: float | tuple[float, float] = (20.0, 60.0),
    background: str = "white",
    seed: int = 0,
    microphones: Any = None,
    region: Any = None,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> tf.data.Dataset:
    """Endless simulated batches of (pressure, target). None is among ``sfd.evaluate``'s scenes.

    Args:
        frequency: In Hz.
        sources: How many in each scene.
        batch_size: B. The pressure is (B, M, 2) in Pa, with noise.
        target: "fields", (B, S, M, 2) in Pa, or "positions", (B, S, 3) in m.
        snr: In dB: one value, or the range to draw from.
        background: "white", or "diffuse" for rooms.
        seed: The same seed gives the same batches. Give validation data another.
        microphones: A geometry file, or (M, 3) positions in m. By default the paper's array.
        region, speed_of_sound: As for ``sfd.decompose``.
    """
    setup = TrainingSetup.create(frequency, geometry(microphones), region, speed_of_sound)
    target = _one_of(target, ("fields", "positions"))
    direct = DIRECT_DB if _one_of(background, BACKGROUNDS) == "diffuse" else None

    def pair(batch: dict[str, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        scenes = drawing.render(batch, setup)
        return scenes["pressure"], scenes[target]

    return _drawn(setup.region, sources, batch_size, snr, seed, direct).map(pair).prefetch(2)


def scene_dataset(
    sources: int = 2,
    batch_size: int = 32,
    *,
    snr: float | tuple[float, float] = (20.0, 60.0),
    seed: int = 0,
    region: Any = None,
) -> tf.data.Dataset:
    """``dataset``'s scenes before they are rendered, for a model that holds a ``RenderField``.

    A batch has ``positions`` (B, S, 3) in m, ``amplitudes`` (B, S, 2) in Pa·m and ``snr_db`` (B,).
    """
    where = PAPER_REGION if region is None else as_region(region)
    scenes = _drawn(where, sources, batch_size, snr, seed, None)
    return scenes.map(
        lambda batch: {key: batch[key] for key in ("positions", "amplitudes", "snr_db")}
    )


def separator(
    microphones: int = 64, sources: int = 2, *, layers: str = "beams", blocks: int = BLOCKS
) -> keras.Model:
    """An untrained U-Net from pressures (B, M, 2) to one field for each source, (B, S, M, 2).

    ``layers`` is "beams", with so many ``blocks`` at the bottom, "complex" or "paper".
    """
    depth = whole(blocks, "the number of blocks", 1, 64)
    return build_separator(
        _channels(microphones), _sources(sources), _one_of(layers, LAYERS), depth
    )


def localizer(microphones: int = 64, *, region: Any = None, layers: str = "beams") -> keras.Model:
    """An untrained network from one source's field, (B, M, 2), to its position, (B, 1, 3) in m.

    It is scaled to the ``region``, by default the paper's. ``layers`` is "beams" or "paper".
    """
    where = PAPER_REGION if region is None else as_region(region)
    return build_localizer(_channels(microphones), where, 1, _one_of(layers, LAYERS))


def two_stage(separator: keras.Model, localizer: keras.Model) -> keras.Model:
    """Both stages as one model, from pressures (B, M, 2) to positions (B, S, 3) in m."""
    if tuple(separator.output_shape[2:]) != tuple(localizer.input_shape[1:]):
        raise InputError(
            f"the separator gives {separator.output_shape} and the localizer takes "
            f"{localizer.input_shape}; build both for the same microphones"
        )
    return build_two_stage(separator, localizer)


def load(
    frequency: float = 500.0,
    sources: int = 2,
    *,
    background: str = "white",
    models: str | Path | None = None,
) -> keras.Model:
    """A fresh copy of a trained model, from pressures (B, M, 2) to positions (B, S, 3) in m.

    With several sources, its stages are ``get_layer("separator")`` and ``get_layer("localizer")``.
    ``models`` is a folder to look in before the shipped ones, by default ``./saved_models``.
    """
    hertz, kind = positive(frequency, "the frequency", "Hz"), _one_of(background, BACKGROUNDS)
    return inference.load(catalogue.at_frequency(hertz, [_sources(sources)], models, kind)[0])
